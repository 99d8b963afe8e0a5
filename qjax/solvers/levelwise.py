"""What the methods that iterate on conditional probabilities share: the moving cut-off, and reading off p(n)."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Array, Tree, ratio
from qjax.numerics.loops import any_lane, apart
from qjax.solvers.driver import Review, as_fixed_point, iterate
from qjax.solvers.limit import Limit, limit_states, product_form
from qjax.solvers.outcome import ROUNDING, Control, Levels, Outcome, birth_death, truncation_error


class Frame(NamedTuple):
    """The system that is iterated on: levels 0 to `last`. With a geometric tail, `last` is held at the limit."""

    chain: Chain
    limit: Limit
    last: Array


class Scheme(NamedTuple):
    """A method's iteration."""

    step: Callable[[int, Frame, Array], Array]  # makes this many passes
    start: Callable[[Frame], Array]
    rates: Callable[[Frame, Array], tuple[Array, Array]]  # of offered arrivals and of completions, given n
    joining: Callable[[Frame, Array], Array] | None = None  # the rate of admissions by configuration, given n
    probabilities: bool = True  # whether x holds probabilities, and is accelerated through their square roots
    passes: int = 1  # in one accelerated iteration
    depth: int = 8  # of the acceleration


class Half(NamedTuple):
    """The levels of one parity, each in a scale of its own, with their flows upward and downward."""

    x: Array
    up: Array
    down: Array


# Gets the levels, and the distributions of the states in which they are entered from below and from above.
Update = Callable[[Level, Half, Array, Array], Array]


def level_of(frame: Frame, shape: Shape, n: Array) -> Level:
    """Return level n of the frame. Those past the last stand in for it."""
    return Level(frame.chain, shape, jnp.minimum(n, frame.last), False if shape.geometric else n >= frame.last)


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
    """Return the rates of arrivals and completions given n: (3) and (4) of paper 000."""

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


def cutoff_error(frame: Frame, mass: Array, offered: Array, completions: Array) -> tuple[Array, Array]:
    """Return how far the rates are from their limits just below the cut-off, and the error that this can cause.

    The last quarter of the levels is examined, since holding the last one at the limit pulls its neighbours there.
    """
    n, last, tail = jnp.arange(len(mass)), frame.last, frame.limit.tail
    high = n >= last - 2 - (last - frame.chain.steady_from) // 4
    distance = jnp.abs(offered / offered[last] - 1) + jnp.abs(completions / completions[last] - 1)
    unsettled = jnp.where(high & (n <= last), distance, 0).max()
    queued = jnp.maximum(n - frame.chain.servers, 0) * mass
    queued = jnp.where(n == last, (queued + mass * tail.decay / tail.gap) / tail.gap, queued)
    return unsettled, 4 * unsettled * ratio(jnp.where(high, queued, 0).sum(), queued.sum())


def first_cutoff(chain: Chain, shape: Shape, limit: Limit) -> Array:
    """Return the level to start from. For an impatient queue it lies past the point where abandonment ends overload."""
    if not shape.unlimited:
        return chain.capacity
    if shape.geometric:
        return chain.steady_from + 16
    level = Level(chain, shape, chain.steady_from)
    x = product_form(level, limit)
    arrivals, completions = (x * level.offered_rate).sum(), (x * level.completion_rate).sum()
    surplus = jnp.maximum(arrivals - completions, 0) / chain.abandon_rate
    spread = jnp.minimum(6 * jnp.sqrt(arrivals / chain.abandon_rate), 30 / jnp.abs(jnp.log(arrivals / completions)))
    spread = jnp.where(surplus > 0, 6 * jnp.sqrt(arrivals / chain.abandon_rate), spread)
    return chain.steady_from + 16 + lax.stop_gradient(jnp.minimum(surplus + spread, 1e15)).astype(int)


def solve_levels(scheme: Scheme, shape: Shape, chain: Chain, limit: Limit, control: Control, least: Array) -> Outcome:
    """Iterate a scheme to its fixed point, moving the cut-off of an unlimited room up from `least` as far as needed."""
    fixed, ceiling = lax.stop_gradient((chain, limit)), shape.levels - 1
    encode, decode = (lambda x: jnp.sqrt(jnp.abs(x)), jnp.square) if scheme.probabilities else (jnp.asarray,) * 2

    def read(frame: Frame, x: Array) -> tuple[Tree, Array, Array, Array, Array]:
        offered, completions = scheme.rates(frame, x)
        mass, totals = birth_death(frame.chain, offered, completions, frame.last, frame.limit.tail, shape.geometric)
        if shape.geometric:
            return totals, mass, offered, *cutoff_error(frame, mass, offered, completions)
        bias = truncation_error(frame.chain, totals) if shape.unlimited else jnp.float64(0)
        return totals, mass, offered, jnp.float64(shape.unlimited), bias

    def review(coded: Array, last: Array, residual: Array) -> Review:
        totals, *_, bias = read(Frame(*fixed, last), decode(coded))
        shares = jnp.stack(totals._replace(lost=totals.time) if shape.unlimited else totals) / totals.time
        observed = jnp.log(jnp.maximum(shares, 1e-290))
        if not shape.unlimited:
            return Review(observed, last)
        short = bias > jnp.maximum(control.tol / 2, residual if shape.geometric else residual**2)
        further = jnp.where(short, jnp.minimum(last + 16 + (last - chain.steady_from) // 2, ceiling), last)
        hopeless = (last == ceiling) & (bias > jnp.maximum(control.tol / 2, 1e3 * residual))
        return Review(
            observed, further, bias, (further > last) & (shape.impatient or not scheme.probabilities), hopeless
        )

    last = first_cutoff(fixed[0], shape, fixed[1])
    last = jnp.minimum(jnp.maximum(last, least), ceiling) if shape.unlimited else last
    found = iterate(
        lambda coded, last: encode(scheme.step(scheme.passes, Frame(*fixed, last), decode(coded))),
        review,
        encode(scheme.start(Frame(*fixed, last))),
        control,
        last,
        scheme.depth,
    )
    frame, x = Frame(chain, limit, found.setting), decode(found.x)
    x = as_fixed_point(
        functools.partial(scheme.step, 1),
        scheme.passes,
        frame,
        x,
        jnp.sqrt(x + 1e-8) if scheme.probabilities else jnp.ones_like(x),
    )
    totals, mass, offered, unsettled, _ = read(frame, x)
    joining = mass[:, None] * (scheme.joining(frame, x) if scheme.joining else offered[:, None])
    levels = Levels(mass, mass * offered, joining, frame.last, limit.tail, unsettled)
    error = found.error + (ROUNDING / (1 - limit.load) if shape.geometric else 0)
    return Outcome(totals, error, found.iterations, found.hopeless, levels)
