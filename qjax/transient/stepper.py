"""Carrying a distribution through a stretch of time in which the rates do not change.

A step is as long as Laguerre's series stays accurate, and visits only the levels that hold mass. It is taken again,
shorter or wider, if its error or what leaked out of its window is too large.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.numerics import laguerre
from qjax.numerics.arrays import Array, Count, Flag, Scalar, select
from qjax.numerics.block_tridiagonal import LevelBlocks, Rows, Window, resolvent
from qjax.numerics.control_flow import masked_while
from qjax.transient.resolution import PassConfig, PassSettings

_MOST_TRIES = 2_000  # One piece of time takes at most this many steps, the rejected ones included.
_TRACED_TRIES = 48  # A derivative keeps the state of each step, and so takes at most this many.
_DROPPED = 0.01  # At the start of a step, a window may leave out a mass of this share of the accuracy.
_LEAKED = 0.1  # During a step, a mass of this share of the accuracy may leave a window.
_SHORTER = 3.0  # After a step that was not accurate, the length is divided by this.
_LONGER = 2.0  # After a step whose error was under `_EASY`, the length is multiplied by this.
_EASY = 0.03  # The next step is longer if the error was under this share of the accuracy.
_WIDER = 3.0  # The margin of a window that leaked is multiplied by this.


class LevelChain(NamedTuple):
    """A chain on levels. The first `masses` states of a level hold its probability, and the rest are signed."""

    level: Callable[[Count], LevelBlocks]
    masses: int
    top: Count  # the first level that there is no room for
    reach: Callable[[Window, Scalar, Scalar], Window]  # from the levels that hold mass, a time and a margin


class StepResult(NamedTuple):
    """Distributions as [level, state]: at the end of a time, averaged over it, and at some times within it."""

    end: Rows
    mean: Rows  # over the time
    at_nodes: Float[Array, "node level state"]
    truncated: Flag  # mass was lost at the top
    failed: Flag


class _Stepper(NamedTuple):
    """The state of the loop over steps."""

    result: StepResult
    done: Scalar  # share of the time
    stride: Scalar  # the longest share that the next step may take
    margin: Scalar
    tries: Count


def _support(mass: Float[Array, " level"], negligible: Scalar) -> Window:
    below, above = jnp.cumsum(mass), jnp.cumsum(mass[::-1])
    return Window(low=(below <= negligible).sum(), high=len(mass) - (above <= negligible).sum())


def _leaks(level_chain: LevelChain, window: Window, time_in: Rows) -> tuple[Scalar, Scalar]:
    """Return the mass that has left the window downwards and upwards."""
    down, up = level_chain.level(window.low).down, level_chain.level(window.high - 1).up
    fallen = time_in[window.low] @ down[:, : level_chain.masses].sum(1)
    risen = jnp.zeros(()) if up is None else time_in[window.high - 1] @ up[:, : level_chain.masses].sum(1)
    return jnp.abs(fallen), jnp.abs(risen)


def advance(
    config: PassConfig,
    settings: PassSettings,
    level_chain: LevelChain,
    x: Rows,
    time: Scalar,
    nodes: Float[Array, " node"],
) -> StepResult:
    """Return the distributions that follow from x. `nodes` are shares of the time; a negative one is skipped."""
    span = settings.span * settings.series
    count = config.series if config.is_differentiated else settings.series

    def mass_of(rows: Array) -> Array:
        return jnp.abs(lax.stop_gradient(rows[..., : level_chain.masses])).sum(-1)

    accuracy = settings.accuracy * jnp.maximum(mass_of(x).sum(), 1)

    def attempt(state: _Stepper) -> _Stepper:
        result, left = state.result, 1 - state.done
        steps = jnp.ceil(left / state.stride - 1e-9)
        share = left / steps
        support = _support(mass_of(result.end), _DROPPED * accuracy)
        low, high = level_chain.reach(support, lax.stop_gradient(share * time), state.margin)
        high = jnp.clip(high, 1, level_chain.top)
        window = Window(jnp.clip(low, 0, high - 1), high).shared()

        places = (nodes - state.done) / share
        wanted = jnp.append((places > 0) & (places <= 1), jnp.ones(2, bool))
        weights, error_weights = laguerre.weights(
            span * jnp.append(jnp.where(wanted[:-2], places, 1), 1), config.series, settings.series
        )
        resolve = resolvent(level_chain.level, share * time / span, window, x, traced=config.is_differentiated)
        start = result.end * window.holds(len(x))[:, None]
        sums = laguerre.summed(resolve, start, jnp.concatenate([weights, error_weights]), count)
        states, error = sums[: len(weights)], mass_of(sums[len(weights) :]).sum(1).max()

        fallen, risen = lax.stop_gradient(_leaks(level_chain, window, share * time * states[-1]))
        at_top, overflows = window.high >= level_chain.top, risen > _LEAKED * accuracy
        leaky = (fallen > _LEAKED * accuracy) | (overflows & ~at_top)
        accurate = error <= accuracy
        accepted = accurate & ~leaky
        onward = result._replace(
            end=states[-2],
            mean=result.mean + share * states[-1],
            at_nodes=jnp.where(wanted[:-2, None, None], states[:-2], result.at_nodes),
            truncated=result.truncated | overflows,
        )
        longer = jnp.where(error < _EASY * accuracy, _LONGER, 1)
        return _Stepper(
            result=select(accepted, onward, result)._replace(failed=~jnp.isfinite(error)),
            done=jnp.where(accepted, jnp.where(steps == 1, 1, state.done + share), state.done),
            stride=jnp.where(accurate, jnp.where(leaky, 1, longer), 1 / _SHORTER) * share,
            margin=jnp.where(accurate & leaky, _WIDER, 1) * state.margin,
            tries=state.tries + 1,
        )

    def unfinished(state: _Stepper) -> Flag:
        return (state.done < 1) & (state.tries < _MOST_TRIES) & ~state.result.failed

    no, one = jnp.bool_(False), jnp.float64(1)
    result = StepResult(
        end=x, mean=jnp.zeros_like(x), at_nodes=jnp.zeros((len(nodes), *x.shape)), truncated=no, failed=no
    )
    # No time at all still has a derivative.
    done = jnp.float64(0) if config.is_differentiated else jnp.where(time > 0, 0.0, one)
    last = masked_while(
        unfinished, attempt, _Stepper(result, done, one, one, jnp.int64(0)), config.bound(_TRACED_TRIES)
    )
    return last.result._replace(failed=last.done < 1)
