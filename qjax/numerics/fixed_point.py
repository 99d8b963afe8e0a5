"""The one fixed-point driver: safeguarded Anderson acceleration, an error estimate, and the implicit derivative.

With the residual r(x) = step(x) - x, the next trial is step(x) - sum_i w_i (change i in step(x)), where the weights
minimise |r(x) - sum_i w_i (change i in r)| over the last few changes.

Source: Anderson (1965), "Iterative Procedures for Nonlinear Integral Equations", doi:10.1145/321296.321305.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from qjax.numerics.arrays import Array, Count, Flag, Scalar, Tree, select
from qjax.numerics.control_flow import any_lane
from qjax.numerics.gth import time_in_states

ROUNDING = 2e-16  # One operation on 64-bit floats leaves this relative error.

_SETBACK = 8.0  # A step that raises the residual this much is taken back.
_MILESTONES = 3  # The error estimate compares with this many earlier iterates, a decade of residual apart.
# The error estimate is multiplied by this, since the milestones need not have shown the slowest mode.
_SLOW_MODE_SAFETY = 30.0
_LEAST_RESIDUAL = ROUNDING / 3  # A smaller residual is not believed.
_PROGRESS = 0.9  # A residual below this share of the best so far counts as progress.
_MOST_STALLS = 600  # A lane gives up after this many iterations without progress.
_RIDGE = 1e-10  # This keeps the least-squares problem regular when remembered steps are parallel.


class Control(NamedTuple):
    """When an iteration stops."""

    tol: Scalar | float
    max_iterations: Count | int


_DERIVATIVE = Control(tol=1e-9, max_iterations=2_000)


class Review(NamedTuple):
    """A method's view of an iterate."""

    observed: Float[Array, " observations"]  # a few numbers whose absolute errors are the relative errors that matter
    setting: Any = ()  # what the method adapts as it goes, such as a cut-off
    bias: Scalar | float = 0.0  # the error that the present setting causes
    changed: Flag | bool = False  # the setting has moved the fixed point, so the history is void
    truncation_exceeded: Flag | bool = False


class _Verdict(NamedTuple):
    setting: Any
    error: Scalar
    iterations: Count
    truncation_exceeded: Flag


class FixedPoint(NamedTuple):
    """Where an iteration stopped, with its estimated error."""

    x: Array
    setting: Any
    error: Scalar
    iterations: Count
    truncation_exceeded: Flag


class _Differences(NamedTuple):
    """The last changes in the residual and in the image, as rings, with the former's inner products."""

    residuals: Float[Array, "depth unknowns"]
    images: Float[Array, "depth unknowns"]
    gram: Float[Array, "depth depth"]
    overlap: Float[Array, " depth"]  # with the newest residual
    usable: Bool[Array, " depth"]


class _Milestones(NamedTuple):
    observed: Float[Array, "milestones observations"]
    size: Float[Array, " milestones"]  # of the residual


class _Iteration(NamedTuple):
    image: Array  # the newest one that was accepted
    residual: Array  # of that image
    size: Scalar  # of that residual
    verdict: _Verdict
    running: Flag
    trial: Array
    best_size: Scalar
    stalls: Count
    history: _Differences
    milestones: _Milestones
    turn: Count


def _remember(history: _Differences, slot: Count, change: Array, image_change: Array, residual: Array) -> _Differences:
    residuals = lax.dynamic_update_index_in_dim(history.residuals, change, slot, 0)
    products = residuals @ change
    newest = jnp.arange(len(residuals)) == slot
    return _Differences(
        residuals=residuals,
        images=lax.dynamic_update_index_in_dim(history.images, image_change, slot, 0),
        gram=jnp.where(newest[:, None], products, jnp.where(newest, products[:, None], history.gram)),
        overlap=residuals @ residual,
        usable=history.usable | newest,
    )


def _correction(history: _Differences) -> Array:
    """Return the mix of remembered steps whose residuals best cancel the newest one."""
    norms = jnp.diagonal(history.gram)
    usable = history.usable & (norms > 0)
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, norms, 1)), 0)
    gram = jnp.where(jnp.eye(len(norms), dtype=bool), 1 + _RIDGE, history.gram * scale * scale[:, None])
    inverse = time_in_states(-gram, gram.sum(1))
    weights = scale * (inverse * scale * history.overlap).sum(1)
    return weights @ history.images


def _estimate(milestones: _Milestones, observed: Array, size: Scalar) -> tuple[_Milestones, Scalar]:
    """Return the milestones, with this iterate if it is one, and the error left at a residual of this size.

    How far an earlier iterate lies from the present one, over its residual, measures how much the slow modes
    amplify a residual. The size of the last step alone would miss that factor, which reaches thousands.
    """
    gain = jnp.max(jnp.abs(milestones.observed - observed).max(1) / milestones.size)
    error = _SLOW_MODE_SAFETY * jnp.maximum(gain, 1.0) * jnp.maximum(size, _LEAST_RESIDUAL)
    informed = jnp.isfinite(milestones.size[-1]) | (size < 100 * ROUNDING)
    with_this = _Milestones(
        observed=jnp.concatenate([observed[None], milestones.observed[:-1]]),
        size=jnp.concatenate([size[None], milestones.size[:-1]]),
    )
    reached = (size < milestones.size[0] / 10) & (size > 0)
    return select(reached, with_this, milestones), jnp.where(informed, error, jnp.inf)


def iterate(
    step: Callable[[Array, Any], Array],
    review: Callable[[Array, Any, Scalar], Review] | None,
    start: Array,
    control: Control,
    setting: Any = (),
    depth: int = 8,
) -> FixedPoint:
    """Find x = step(x, setting), without derivatives.

    `review(x, setting, residual)` says what must be accurate. Without it, the residual must be small beside x.
    `depth` is the number of steps that the acceleration remembers.
    """

    def advance(state: _Iteration) -> _Iteration:
        old = state.verdict
        mapped = step(state.trial.reshape(start.shape), old.setting).ravel()
        residual = mapped - state.trial
        size = jnp.linalg.norm(residual)
        unaccelerated = ~state.history.usable.any()
        accepted = state.running & (size < jnp.where(unaccelerated, jnp.inf, _SETBACK * state.size))
        image, residual, size = select(accepted, (mapped, residual, size), (state.image, state.residual, state.size))

        error: Scalar
        if review is None:
            seen, milestones = Review(observed=jnp.zeros(1)), state.milestones
            error = jnp.where(size > 0, size * lax.rsqrt(image @ image), 0)
        else:
            seen = review(image.reshape(start.shape), old.setting, size)
            milestones, error = _estimate(state.milestones, seen.observed, size)
            error = error + seen.bias
        changed = jnp.asarray(seen.changed)

        slot = state.turn % depth
        history = _remember(state.history, slot, residual - state.residual, image - state.image, residual)
        forget = ~accepted | ~jnp.isfinite(state.size) | changed
        history = history._replace(usable=history.usable & ~forget)

        improved = (size < _PROGRESS * state.best_size) | changed
        stalls = jnp.where(improved, 0, state.stalls + 1)
        done = (error <= control.tol) & accepted
        failed = seen.truncation_exceeded | (unaccelerated & ~accepted) | (stalls > _MOST_STALLS)
        new = _Verdict(
            setting=select(done, old.setting, seen.setting),
            error=error,
            iterations=old.iterations + 1,
            truncation_exceeded=seen.truncation_exceeded & ~done,
        )
        verdict = select(state.running, new, old)
        size = jnp.where(changed, jnp.inf, size)
        return _Iteration(
            image=image,
            residual=residual,
            size=size,
            verdict=verdict,
            running=state.running & ~done & ~failed & (verdict.iterations < control.max_iterations),
            trial=image - _correction(history),
            best_size=jnp.where(improved, size, state.best_size),
            stalls=stalls,
            history=history,
            milestones=select(changed, no_milestones, milestones),
            turn=state.turn + 1,
        )

    flat, infinity, zero = start.ravel(), jnp.float64(jnp.inf), jnp.int64(0)
    observations = 1 if review is None else jax.eval_shape(review, start, setting, infinity).observed.size
    no_milestones = _Milestones(observed=jnp.zeros((_MILESTONES, observations)), size=jnp.full(_MILESTONES, infinity))
    no_history = _Differences(
        residuals=jnp.zeros((depth, flat.size)),
        images=jnp.zeros((depth, flat.size)),
        gram=jnp.zeros((depth, depth)),
        overlap=jnp.zeros(depth),
        usable=jnp.zeros(depth, bool),
    )
    first = _Iteration(
        image=flat,
        residual=jnp.zeros_like(flat),
        size=infinity,
        verdict=_Verdict(setting=setting, error=infinity, iterations=zero, truncation_exceeded=jnp.bool_(False)),
        running=jnp.bool_(True),
        trial=flat,
        best_size=infinity,
        stalls=zero,
        history=no_history,
        milestones=no_milestones,
        turn=zero,
    )
    last = lax.while_loop(lambda state: any_lane(state.running), advance, first)
    return FixedPoint(x=last.image.reshape(start.shape), **last.verdict._asdict())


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

        def steps(v: Array, _: object) -> Array:
            return lax.fori_loop(0, passes, lambda _, v: v - matrix(v) + unit, v)

        fixed_point = iterate(steps, None, unit, _DERIVATIVE, depth=8 if passes > 1 else 20)
        return jnp.where(fixed_point.error <= _DERIVATIVE.tol, fixed_point.x * size, jnp.nan)

    return x, scale * lax.custom_linear_solve(lambda v: v - jacobian(v * scale) / scale, pushed / scale, solve, solve)
