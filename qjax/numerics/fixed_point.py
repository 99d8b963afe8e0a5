"""The one fixed-point driver: safeguarded Anderson acceleration, an error estimate, and the implicit derivative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qjax.numerics.arrays import Array, Tree, select
from qjax.numerics.linalg import occupancy
from qjax.numerics.loops import any_lane

ROUNDING = 2e-16


class Control(NamedTuple):
    tol: Array
    max_iterations: Array


_SETBACK = 8.0  # a step that raises the residual this much is taken back
_MILESTONES = 3  # earlier iterates, a decade of residual apart, that the error estimate compares with
_SAFETY = 10.0
_PATIENCE = 600  # iterations without progress after which a lane gives up
_DERIVATIVE = Control(tol=1e-9, max_iterations=2_000)


class Review(NamedTuple):
    """A method's view of an iterate."""

    observed: Array  # a few numbers whose absolute errors are the relative errors that matter
    setting: Tree = ()  # what the method adapts as it goes, such as a cut-off
    bias: Array = 0.0  # the error that the present setting causes
    changed: Array = False  # the setting has moved the fixed point, so the history is void
    hopeless: Array = False


class Result(NamedTuple):
    x: Array
    setting: Tree
    error: Array
    iterations: Array
    hopeless: Array


class _History(NamedTuple):
    """The last changes in the residual and in the image, as rings, with the former's inner products."""

    residuals: Array
    images: Array
    gram: Array
    overlap: Array  # with the newest residual
    usable: Array


class _Milestones(NamedTuple):
    observed: Array
    residual: Array


class _State(NamedTuple):
    result: Result  # x is the newest image that was accepted
    running: Array
    trial: Array
    residual: Array  # of that image
    size: Array
    best: Array
    stalled: Array
    history: _History
    milestones: _Milestones
    turn: Array


def _remember(history: _History, slot: Array, change: Array, image_change: Array, residual: Array) -> _History:
    residuals = lax.dynamic_update_index_in_dim(history.residuals, change, slot, 0)
    products, newest = residuals @ change, jnp.arange(len(residuals)) == slot
    return _History(
        residuals,
        lax.dynamic_update_index_in_dim(history.images, image_change, slot, 0),
        jnp.where(newest[:, None], products, jnp.where(newest, products[:, None], history.gram)),
        residuals @ residual,
        history.usable | newest,
    )


def _correction(history: _History) -> Array:
    """Return the mix of remembered steps whose residuals best cancel the newest one."""
    norms = jnp.diagonal(history.gram)
    usable = history.usable & (norms > 0)
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, norms, 1)), 0)
    gram = jnp.where(jnp.eye(len(norms), dtype=bool), 1 + 1e-10, history.gram * scale * scale[:, None])
    weights = scale * (occupancy(-gram, gram.sum(1)) * scale * history.overlap).sum(1)
    return weights @ history.images


def _estimate(milestones: _Milestones, observed: Array, size: Array) -> tuple[_Milestones, Array]:
    """Return the error left at this residual.

    How far an earlier iterate lies from the present one, over its residual, measures how much the slow modes
    amplify a residual. The size of the last step alone would miss that factor, which reaches thousands.
    """
    gain = jnp.max(jnp.abs(milestones.observed - observed).max(1) / milestones.residual)
    error = _SAFETY * jnp.maximum(gain, 1.0) * jnp.maximum(size, ROUNDING)
    informed = jnp.isfinite(milestones.residual[-1]) | (size < 100 * ROUNDING)
    newer = _Milestones(*(jnp.concatenate([new[None], old[:-1]]) for new, old in zip((observed, size), milestones)))
    reached = (size < milestones.residual[0] / 10) & (size > 0)
    return select(reached, newer, milestones), jnp.where(informed, error, jnp.inf)


def iterate(
    step: Callable[[Array, Tree], Array],
    review: Callable[[Array, Tree, Array], Review] | None,
    start: Array,
    control: Control,
    setting: Tree = (),
    depth: int = 8,
) -> Result:
    """Find x = step(x, setting), without derivatives.

    `review(x, setting, residual)` says what must be accurate. Without it, the residual must be small beside x.
    `depth` is the number of steps that the acceleration remembers.
    """

    def advance(state: _State) -> _State:
        old = state.result
        mapped = step(state.trial.reshape(start.shape), old.setting).ravel()
        residual = mapped - state.trial
        size = jnp.linalg.norm(residual)
        plain = ~state.history.usable.any()
        accepted = state.running & (size < jnp.where(plain, jnp.inf, _SETBACK * state.size))
        image = jnp.where(accepted, mapped, old.x)
        residual, size = jnp.where(accepted, residual, state.residual), jnp.where(accepted, size, state.size)

        if review is None:
            seen, milestones = Review(jnp.zeros(1)), state.milestones
            error = jnp.where(size > 0, size * lax.rsqrt(image @ image), 0)
        else:
            seen = review(image.reshape(start.shape), old.setting, size)
            milestones, error = _estimate(state.milestones, seen.observed, size)
            error += seen.bias

        history = _remember(state.history, state.turn % depth, residual - state.residual, image - old.x, residual)
        fresh = ~accepted | ~jnp.isfinite(state.size)
        history = history._replace(usable=history.usable & ~(fresh | seen.changed))
        improved = (size < 0.9 * state.best) | seen.changed
        stalled = jnp.where(improved, 0, state.stalled + 1)
        done = (error <= control.tol) & accepted
        report = Result((), select(done, old.setting, seen.setting), error, old.iterations + 1, seen.hopeless & ~done)
        report = select(state.running, report, old._replace(x=()))
        failed = seen.hopeless | (plain & ~accepted) | (stalled > _PATIENCE)
        size = jnp.where(seen.changed, jnp.inf, size)
        return _State(
            report._replace(x=image),
            state.running & ~done & ~failed & (report.iterations < control.max_iterations),
            image - _correction(history),
            residual,
            size,
            jnp.where(improved, size, state.best),
            stalled,
            history,
            select(seen.changed, blank, milestones),
            state.turn + 1,
        )

    flat, infinity, zero, no = start.ravel(), jnp.float64(jnp.inf), jnp.int64(0), jnp.bool_(False)
    observations = 1 if review is None else jax.eval_shape(review, start, setting, infinity).observed.size
    blank = _Milestones(jnp.zeros((_MILESTONES, observations)), jnp.full(_MILESTONES, infinity))
    ring = jnp.zeros((depth, flat.size))
    history = _History(ring, ring, jnp.zeros((depth, depth)), jnp.zeros(depth), jnp.zeros(depth, bool))
    result = Result(flat, setting, infinity, zero, no)
    state = _State(result, ~no, flat, jnp.zeros_like(flat), infinity, infinity, zero, history, blank, zero)
    result = lax.while_loop(lambda state: any_lane(state.running), advance, state).result
    return result._replace(x=result.x.reshape(start.shape))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def as_fixed_point(step: Callable[[Tree, Array], Array], passes: int, params: Tree, x: Array, scale: Array) -> Array:
    """Return `x`, found without derivatives, as the function of `params` that solves x = step(params, x).

    Differentiating that equation gives (I - d step / dx) dx = d step / d params. That is solved by the same
    iteration, `passes` steps at a time, for dx / scale. So memory does not grow with the iterations. If it fails,
    the derivative is NaN.
    """
    return x


@as_fixed_point.defjvp
def _as_fixed_point_jvp(step: Callable, passes: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    params, _, scale = primals
    x = as_fixed_point(step, passes, *primals)
    pushed = jax.jvp(lambda params: step(params, x), (params,), (tangents[0],))[1]
    _, jacobian = jax.linearize(lambda x: step(params, x), x)

    def solve(matrix: Callable[[Array], Array], right: Array) -> Array:
        size = jnp.abs(right).max()
        unit = right / jnp.where(size > 0, size, 1)

        def steps(v: Array, _: Tree) -> Array:
            return lax.fori_loop(0, passes, lambda _, v: v - matrix(v) + unit, v)

        found = iterate(steps, None, unit, _DERIVATIVE, depth=8 if passes > 1 else 20)
        return jnp.where(found.error <= _DERIVATIVE.tol, found.x * size, jnp.nan)

    return x, scale * lax.custom_linear_solve(lambda v: v - jacobian(v * scale) / scale, pushed / scale, solve, solve)
