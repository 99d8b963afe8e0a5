"""Conditional probabilities of the full state description, kept and updated as even and odd levels."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.model.chain import Shape
from qjax.model.level import Crossings, Level, States
from qjax.model.tail import product_form, tail_states
from qjax.numerics.arrays import Array, ratio
from qjax.numerics.loops import any_lane, apart
from qjax.solvers.iteration.cutoff import Frame, level_of
from qjax.solvers.iteration.scheme import Scheme

Halves: TypeAlias = Float[Array, "2 arrival_phase configuration half"]  # the even levels, and the odd ones
Pair: TypeAlias = Halves | tuple[States, States]


class Half(NamedTuple):
    """The levels of one parity, each in a scale of its own, with their flows upward and downward."""

    x: Float[Array, "arrival_phase configuration half"]
    up: Float[Array, " half"]
    down: Float[Array, " half"]


class _Source(NamedTuple):
    """A half, with what it sends to the other one."""

    half: Half
    rising: Crossings  # in the columns of the levels that receive it
    falling: States


# Gets the levels, and the distributions of the states in which they are entered from below and from above.
Update = Callable[[Level, Half, States, States], States]


def _parities(shape: Shape) -> list[Array]:
    return [jnp.arange(parity, shape.levels, 2) for parity in (0, 1)]


def split_levels(x: Float[Array, "arrival_phase configuration levels"]) -> tuple[States, States]:
    """Return the even and the odd levels, which is how conditional probabilities are kept."""
    return x[..., ::2], x[..., 1::2]


def _interleaved(halves: Sequence[Array]) -> Array:
    return jnp.stack(halves, -1).reshape(*halves[0].shape[:-1], -1)


def level_sums(x: Float[Array, "_phase _configuration column"]) -> Float[Array, " column"]:
    """Sum over the states of each level."""
    return x.sum((0, 1))


def independent_start(frame: Frame, shape: Shape) -> Halves:
    """Return probabilities in which all phases are independent."""
    levels = jnp.concatenate(_parities(shape))
    x = product_form(Level(frame.chain, shape, levels), frame.tail)
    if frame.tail.joint is not None:
        x = jnp.where(levels >= frame.chain.servers, frame.tail.joint, x)
    return jnp.stack(jnp.split(x, 2, -1))


def conditional_rates(frame: Frame, shape: Shape, x: Pair) -> tuple[Float[Array, " levels"], Float[Array, " levels"]]:
    """Return the rates of arrivals and completions given n: (3) and (4) of Brandwajn and Begin."""

    def rates(n: Array, x: States) -> Array:
        level = level_of(frame, shape, n)
        return jnp.stack([level_sums(x * level.offered_rate), level_sums(x * level.completion_rate)]) / level_sums(x)

    offered, completions = _interleaved([rates(n, half) for n, half in zip(_parities(shape), x)])
    return offered, completions


def joining_rates(frame: Frame, shape: Shape, x: Pair) -> Float[Array, "levels configuration"]:
    """Return the rate of admissions given n."""
    return _interleaved([(half * level_of(frame, shape, n).up_rate).sum(0) for n, half in zip(_parities(shape), x)]).T


def _shifted(x: Array, by: int) -> Array:
    return lax.pad(x, 0.0, [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)]) if by else x


def make_passes(frame: Frame, shape: Shape, update: Update, passes: int, x: Halves) -> Halves:
    """Update all even levels from their neighbours, and then all odd ones, `passes` times.

    Levels of one parity do not touch each other, so each half is a few wide array operations.
    """
    numbers = _parities(shape)
    levels = [level_of(frame, shape, n).prepared() for n in numbers]
    if shape.geometric:
        beyond = tail_states(frame.chain, shape, frame.tail)
    else:
        beyond = lax.stop_gradient(product_form(level_of(frame, shape, frame.last), frame.tail))
    stage: Callable = functools.partial(apart, any_lane(frame.last >= 0))

    def with_flows(parity: int, compute: Callable[[], States]) -> _Source:
        level = levels[parity]
        free = numbers[parity] < frame.last + (not shape.geometric)
        x = stage(lambda: jnp.where(free, compute(), beyond))
        rising, falling = stage(lambda: (_shifted(level.leave(x, flow=True), parity), level.down(x, flow=True)))
        up = jnp.where(level.full, 0, _shifted(level_sums(rising), -parity))
        return _Source(half=Half(x=x, up=up, down=level_sums(falling)), rising=rising, falling=falling)

    def visit(parity: int, own: Half, other: _Source) -> _Source:
        level = levels[parity]
        in_frame = 1.0 * (numbers[1 - parity] <= frame.last)
        per_rise = _shifted(ratio(1.0, other.half.up), 1 - parity)
        per_fall = _shifted(ratio(in_frame, other.half.down), -parity)

        def updated() -> States:
            from_below = level.enter(other.rising, flow=True) * per_rise
            from_above = _shifted(other.falling, -parity) * per_fall
            return update(level, own, from_below, from_above)

        return with_flows(parity, updated)

    def one_pass(state: tuple[Half, _Source], _: None) -> tuple[tuple[Half, _Source], None]:
        old_even, old_odd = state
        even = visit(0, old_even, old_odd)
        return (even.half, visit(1, old_odd.half, even)), None

    start = with_flows(0, lambda: x[0]).half, with_flows(1, lambda: x[1])
    (even, odd), _ = one_pass(start, None) if passes == 1 else lax.scan(one_pass, start, length=passes)
    return jnp.stack([half.x * (1 / level_sums(half.x)) for half in (even, odd.half)])


def exact_scheme(shape: Shape, update: Update, passes: int) -> Scheme:
    """Return the scheme that passes `update` over the full state description."""
    return Scheme(
        step=lambda passes, frame, x: make_passes(frame, shape, update, passes, x),
        start=lambda frame: independent_start(frame, shape),
        rates=lambda frame, x: conditional_rates(frame, shape, x),
        joining=lambda frame, x: joining_rates(frame, shape, x),
        passes=passes,
    )
