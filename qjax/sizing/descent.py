"""Constrained descent in the unit box, by sequential quadratic programming with Optax's L-BFGS.

Each step minimises a quadratic model of the Lagrangian, within the linearised limits and a trust region. The model's
inverse Hessian is the L-BFGS one, which learns from every trial. A step is taken if it lowers an augmented Lagrangian,
which unlike a plain penalty does not resist a valley that curves along a limit.

Every step costs a problem one evaluation, so that many problems can descend side by side and be solved as one batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float
from scipy.optimize import lsq_linear, nnls

from qjax.numerics.arrays import Array, take
from qjax.numerics.compilation import program

_STEPS = 200  # One descent takes at most this many steps.
_MARGIN = 1e-7  # The limits are undercut by this, since the iterates approach them from outside.
_TOLERANCE = 1e-6  # A problem has settled once the scaled gradient of its Lagrangian is this small.
_LEAST_GAIN = 1e-12  # A step must promise this share of the cost.
_LEAST_STEP = 1e-8  # A problem whose step is shorter is stuck, as at a kink.
_LONGEST_STEP = 0.3  # A step spans at most this share of the box, so that a steep start does not jump into instability.
_PENALTY = 10.0  # This is the augmented Lagrangian's penalty, on costs and limits scaled to slopes of about 1.
_SLACK_PRICE = 1e3  # In that scale, passing a linearised limit that no step can keep has this price.
_FLATTEST = 1e4  # An inverse Hessian has no larger eigenvalue, which would cost the quadratic programme its digits.
_LEAST_SHARE = 1e-4  # A step must bring this share of the gain that the slope promises.
# One trial may show no less than this share of the model's own curvature. This is Powell's damping.
_LEAST_CURVATURE = 0.2
_LEAST_PULL = 1e-9  # At the optimum of a least-squares problem, the scaled gradient is under this.
_GRACE = 4  # A problem can be dropped only after this many steps.
_CAUTION = 2.0  # A problem is granted this many times the gain by its tangent, before it is dropped.

_LBFGS = optax.scale_by_lbfgs(memory_size=40, scale_init_precond=False)


class Point(NamedTuple):
    """A position in the unit box, with the scores there and their gradients; or with a leading axis, several."""

    x: Float[np.ndarray, "*problem coordinate"]
    values: Float[np.ndarray, "*problem score"]  # the cost, then the excess over each limit; NaN without a solution
    slopes: Float[np.ndarray, "*problem score coordinate"]

    @property
    def is_defined(self) -> Bool[np.ndarray, " *problem"]:
        return np.isfinite(self.values).all(-1) & np.isfinite(self.slopes).all((-2, -1))


@program(static=0, optimised=False)
def _learn(memory: Any, step: Array, change: Array) -> tuple[Any, Float[Array, "coordinate coordinate"]]:
    """Return the L-BFGS memory after a step that changed the gradient by this much, and its inverse Hessian."""
    origin = jnp.zeros_like(step)
    _, memory = _LBFGS.update(change, memory._replace(params=origin, updates=origin), step)

    def times(vector: Array) -> Array:
        # Optax multiplies a gradient, and learns nothing from one that it takes to be the same as the last.
        return _LBFGS.update(vector, memory._replace(updates=vector), step)[0]

    return memory, jax.vmap(times)(jnp.eye(len(step)))


@program(static=0, optimised=False)
def _blank_memory(x: Array) -> Any:
    """Return an L-BFGS memory that has seen no step, but takes the next as one."""
    return _LBFGS.update(jnp.zeros_like(x), _LBFGS.init(x), x)[1]


def _non_negative_least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the weights of 0 or more with which the columns come nearest to the target.

    The `nnls` of SciPy 1.15 now and then stops short of them, so its answer is checked.
    """
    weights, _ = nnls(matrix, target, maxiter=30 * matrix.shape[1])
    pull = (target - matrix @ weights) @ matrix
    rounding = _LEAST_PULL * np.linalg.norm(matrix, axis=0) * (1 + np.linalg.norm(np.abs(matrix) @ weights))
    if (np.where(weights > 0, np.abs(pull), pull) <= rounding).all():
        return weights
    return lsq_linear(matrix, target, bounds=(0, np.inf), method="bvls", tol=np.finfo(float).eps).x


def _quadratic_programme(
    inverse_hessian: np.ndarray, gradient: np.ndarray, rows: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the d that minimises gradient d + d Hessian d / 2 with rows d <= bounds, and the rows' multipliers.

    It is a problem of least distance, solved as in chapter 23 of Lawson and Hanson, "Solving Least Squares Problems".
    """
    values, vectors = np.linalg.eigh(inverse_hessian)
    root = vectors * np.sqrt(np.maximum(values, np.finfo(float).eps * values.max()))
    newton = -root @ (gradient @ root)
    system = np.vstack([-(rows @ root).T, rows @ newton - bounds])
    system[-1] /= (distance := max(np.linalg.norm(gradient @ root), 1))
    target = np.append(np.zeros(len(gradient)), 1)
    weights = _non_negative_least_squares(system, target)
    multipliers = distance * weights / max(1 - system[-1] @ weights, np.finfo(float).eps)
    return newton - root @ (multipliers @ rows @ root), multipliers


class _Descent:
    """One problem's descent. `trial` is the position that it wants scored next.

    It `is_restoring` while no step within its radius keeps the linearised limits, and then heads for them.
    """

    def __init__(self, start: Point) -> None:
        steepness, cost = np.linalg.norm(start.slopes, axis=1), abs(start.values[0])
        # A start at the edge of stability has a slope that says nothing of the rest, and so has one at an optimum.
        of_cost = np.clip(steepness[0], 1e-3 * cost, max(cost, 1e-3 * steepness[0])) or 1.0
        self.scales = np.append(of_cost, np.maximum(steepness[1:], 1))
        self.point, self.radius = self._scaled(start), _LONGEST_STEP
        self.memory, self.inverse_hessian = _blank_memory(start.x), np.eye(len(start.x))
        self._aim()

    def _scaled(self, point: Point) -> Point:
        values = np.append(point.values[0], point.values[1:] + _MARGIN)
        return Point(x=point.x, values=values / self.scales, slopes=point.slopes / self.scales[:, None])

    def _lagrangian_gradient(self, point: Point) -> np.ndarray:
        return np.append(1, self.multipliers) @ point.slopes

    def _merit(self, point: Point) -> tuple[float, np.ndarray]:
        """Return the augmented Lagrangian and its gradient; or while restoring, the cost with the slack's price."""
        if self.is_restoring:
            gradient = self._lagrangian_gradient(point)
            return point.values[0] + _SLACK_PRICE * point.values[1:].max(initial=0), gradient
        pull = np.maximum(self.multipliers + _PENALTY * point.values[1:], 0)
        return point.values[0] + pull @ pull / (2 * _PENALTY), np.append(1, pull) @ point.slopes

    def _step(self, may_pass_limits: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the step that minimises the model, and the limits' multipliers.

        If it `may_pass_limits`, it may stay past those that it is past, by a slack at a high price, which is one more
        variable. The Hessian, which was learnt at other multipliers, is then left out.
        """
        x, values, slopes = self.point
        size, limits = len(x), len(values) - 1
        rows = np.vstack([slopes[1:], np.eye(size), -np.eye(size)])
        bounds = np.concatenate([-values[1:], np.minimum(1 - x, self.radius), np.minimum(x, self.radius)])
        inverse_hessian, gradient = self.inverse_hessian, slopes[0]
        if may_pass_limits:
            rows, bounds = np.pad(rows, ((0, 1), (0, 1))), np.append(bounds, 0)
            rows[[*np.flatnonzero(values[1:] > 0), -1], -1] = -1
            inverse_hessian, gradient = np.eye(size + 1), np.append(gradient, _SLACK_PRICE)
        step, multipliers = _quadratic_programme(inverse_hessian, gradient, rows, bounds)
        return step[:size], multipliers[:limits]

    def _aim(self) -> None:
        """Choose the next trial, and tell whether it is worth making."""
        x, values, slopes = self.point
        step, self.multipliers = self._step(may_pass_limits=False)
        keeps_limits = (values[1:] + slopes[1:] @ step <= _MARGIN / self.scales[1:] / 2).all()
        self.is_restoring = not keeps_limits or np.abs(step).max() > 2 * self.radius
        if self.is_restoring:
            step, self.multipliers = self._step(may_pass_limits=True)
        trial = np.clip(x + np.clip(step, -self.radius, self.radius), 0, 1)
        self.trial = np.where(np.abs(trial - trial.round()) < _LEAST_STEP, trial.round(), trial)

        unbalanced = np.abs(x - np.clip(x - self._lagrangian_gradient(self.point), 0, 1)).max()
        to_gain = np.abs(self.multipliers @ values[1:])
        is_feasible = (values[1:] * self.scales[1:] <= _MARGIN).all()
        is_stationary = unbalanced <= _TOLERANCE and to_gain <= _MARGIN
        is_futile = -self._merit(self.point)[1] @ (self.trial - x) <= _LEAST_GAIN * abs(values[0])
        is_stuck = np.abs(self.trial - x).max() < _LEAST_STEP
        self.has_settled = is_stuck or (is_feasible and (is_stationary or is_futile))

    def _learn_from(self, trial: Point) -> None:
        step = trial.x - self.point.x
        change = self._lagrangian_gradient(trial) - self._lagrangian_gradient(self.point)
        expected = np.linalg.lstsq(self.inverse_hessian, step, rcond=None)[0]
        seen, modelled = step @ change, step @ expected
        if seen < _LEAST_CURVATURE * modelled:
            weight = (1 - _LEAST_CURVATURE) * modelled / (modelled - seen)
            change = weight * change + (1 - weight) * expected
        self.memory, inverse_hessian = _learn(self.memory, step, change)
        values, vectors = np.linalg.eigh(np.asarray(inverse_hessian))
        self.inverse_hessian = vectors * np.clip(values, 0, _FLATTEST) @ vectors.T

    def advance(self, scored: Point) -> None:
        """Accept or reject the trial, whose scores these are, and choose the next."""
        step = scored.x - self.point.x
        if not scored.is_defined:
            self.radius = np.abs(step).max() / 4
            self._aim()
            return
        trial = self._scaled(scored)
        (before, gradient), (after, _) = self._merit(self.point), self._merit(trial)
        is_accepted = after <= before + _LEAST_SHARE * min(gradient @ step, 0) + _LEAST_GAIN * abs(before) / 100
        if not self.is_restoring:  # or else the multipliers are the price of the slack, and say nothing of the optimum
            self._learn_from(trial)
        if is_accepted:
            self.point = trial
            self.radius = min(max(self.radius, 2 * np.abs(step).max()), _LONGEST_STEP)
        else:
            self.radius = np.abs(step).max() / 3
        self._aim()

    def optimistic_cost(self) -> float:
        """Return a cost that the problem cannot beat if it is convex: the least of its Lagrangian's tangent."""
        x, values, _ = self.point
        slope = self._lagrangian_gradient(self.point)
        gain = np.minimum(-slope * x, slope * (1 - x)).sum()
        return self.scales[0] * (np.append(1, self.multipliers) @ values + _CAUTION * gain)


def descend(evaluate: Callable[[np.ndarray, np.ndarray], Point], start: Point, to_beat: Callable[[], float]) -> bool:
    """Improve each problem from its start, and return whether all have settled or been dropped.

    `evaluate(problems, x)` gives their points and keeps the best. A problem is dropped once it cannot get below
    `to_beat()`.
    """
    movable = start.is_defined & (start.slopes != 0).any((1, 2))
    descents = {problem: _Descent(take(start, problem)) for problem in np.flatnonzero(movable).tolist()}
    for step in range(_STEPS):
        highest = to_beat() if step >= _GRACE else np.inf
        descents = {
            problem: descent
            for problem, descent in descents.items()
            if not descent.has_settled and descent.optimistic_cost() <= highest
        }
        if not descents:
            return True
        points = evaluate(np.array(list(descents)), np.stack([descent.trial for descent in descents.values()]))
        for place, descent in enumerate(descents.values()):
            descent.advance(take(points, place))
    return False
