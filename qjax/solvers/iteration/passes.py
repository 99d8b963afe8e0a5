"""Conditional probabilities of the full state description, kept and updated as even and odd levels."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Shape
from qjax.model.level import Level
from qjax.model.tail import limit_states, product_form
from qjax.numerics.arrays import Array, Tree, ratio
from qjax.numerics.loops import any_lane, apart
from qjax.solvers.iteration.scheme import Frame, Scheme, level_of


class Half(NamedTuple):
    """The levels of one parity, each in a scale of its own, with their flows upward and downward."""

    x: Array
    up: Array
    down: Array


# Gets the levels, and the distributions of the states in which they are entered from below and from above.
Update = Callable[[Level, Half, Array, Array], Array]


def _parities(shape: Shape) -> list[Array]:
    return [jnp.arange(parity, shape.levels, 2) for parity in (0, 1)]


def split_levels(x: Array) -> tuple[Array, Array]:
    """Return [..., n] as its even and its odd levels, which is how conditional probabilities are kept."""
    return x[..., ::2], x[..., 1::2]


def _interleaved(halves: Sequence[Array]) -> Array:
    return jnp.stack(halves, -1).reshape(*halves[0].shape[:-1], -1)


def level_sums(x: Array) -> Array:
    """Sum over the states of each level."""
    return x.sum((0, 1))


def independent_start(frame: Frame, shape: Shape) -> Array:
    """Return probabilities in which all phases are independent, as [parity, arrival phase, configuration, n // 2]."""
    levels = jnp.concatenate(_parities(shape))
    x = product_form(Level(frame.chain, shape, levels), frame.limit)
    x = x if frame.limit.joint is None else jnp.where(levels >= frame.chain.servers, frame.limit.joint, x)
    return jnp.stack(jnp.split(x, 2, -1))


def conditional_rates(frame: Frame, shape: Shape, x: Array) -> tuple[Array, Array]:
    """Return the rates of arrivals and completions given n: (3) and (4) of Brandwajn and Begin."""

    def rates(n: Array, x: Array) -> Array:
        level = level_of(frame, shape, n)
        return jnp.stack([level_sums(x * level.offered_rate), level_sums(x * level.completion_rate)]) / level_sums(x)

    offered, completions = _interleaved([rates(n, half) for n, half in zip(_parities(shape), x)])
    return offered, completions


def joining_rates(frame: Frame, shape: Shape, x: Array) -> Array:
    """Return the rate of admissions given n, as [n, configuration]."""
    return _interleaved([(half * level_of(frame, shape, n).up_rate).sum(0) for n, half in zip(_parities(shape), x)]).T


def _shifted(x: Array, by: int) -> Array:
    return lax.pad(x, 0.0, [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)]) if by else x


def sweep(frame: Frame, shape: Shape, update: Update, passes: int, x: Array) -> Array:
    """Update all even levels from their neighbours, and then all odd ones, `passes` times.

    Levels of one parity do not touch each other, so each half is a few wide array operations.
    """
    numbers = _parities(shape)
    levels = [level_of(frame, shape, n).prepared() for n in numbers]
    if shape.geometric:
        beyond = limit_states(frame.chain, shape, frame.limit)
    else:
        beyond = lax.stop_gradient(product_form(level_of(frame, shape, frame.last), frame.limit))

    stage = functools.partial(apart, any_lane(frame.last >= 0))

    def with_flows(parity: int, compute: Callable[[], Array]) -> tuple[Half, Array, Array]:
        """Return the new levels, and what rises and falls from them, in the columns of the levels that receive it."""
        free, level = numbers[parity] < frame.last + (not shape.geometric), levels[parity]
        x = stage(lambda: jnp.where(free, compute(), beyond))
        rising, falling = stage(lambda: (_shifted(level.leave(x, flow=True), parity), level.down(x, flow=True)))
        up = jnp.where(level.full, 0, _shifted(level_sums(rising), -parity))
        return Half(x, up, level_sums(falling)), rising, falling

    def visit(parity: int, own: Half, other: Half, rising: Array, falling: Array) -> tuple[Half, Array, Array]:
        level, returns = levels[parity], 1.0 * (numbers[1 - parity] <= frame.last)
        per_rise, per_fall = _shifted(ratio(1.0, other.up), 1 - parity), _shifted(ratio(returns, other.down), -parity)
        return with_flows(
            parity,
            lambda: update(
                level, own, level.enter(rising, flow=True) * per_rise, _shifted(falling, -parity) * per_fall
            ),
        )

    def both(state: Tree, _: None) -> tuple[Tree, None]:
        even, *flows = visit(0, *state)
        return (even, *visit(1, state[1], even, *flows)), None

    start = with_flows(0, lambda: x[0])[0], *with_flows(1, lambda: x[1])
    halves = (both(start, None) if passes == 1 else lax.scan(both, start, length=passes))[0][:2]
    return jnp.stack([half.x * (1 / level_sums(half.x)) for half in halves])


def exact_scheme(shape: Shape, update: Update, passes: int) -> Scheme:
    """Return the scheme that sweeps `update` over the full state description."""
    return Scheme(
        lambda passes, frame, x: sweep(frame, shape, update, passes, x),
        lambda frame: independent_start(frame, shape),
        lambda frame, x: conditional_rates(frame, shape, x),
        lambda frame, x: joining_rates(frame, shape, x),
        passes=passes,
    )
