"""What the methods that iterate on conditional probabilities share: the moving cut-off, and reading off p(n)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Array, Tree, ratio
from qjax.numerics.loops import when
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

    step: Callable[[Frame, Array], Array]
    start: Callable[[Frame], Array]
    rates: Callable[[Frame, Array], tuple[Array, Array]]  # of offered arrivals and of completions, given n
    joining: Callable[[Frame, Array], Array] | None = None  # the rate of admissions by configuration, given n
    probabilities: bool = True  # whether x holds probabilities, and is accelerated through their square roots
    damping: float = 0.0


def level_of(frame: Frame, shape: Shape, n: Array) -> Level:
    """Return level n of the frame. Those past the last stand in for it."""
    return Level(frame.chain, shape, jnp.minimum(n, frame.last), False if shape.geometric else n >= frame.last)


def independent_start(frame: Frame, shape: Shape) -> Array:
    """Return conditional probabilities in which all phases are independent, as [n, arrival phase, configuration, 1]."""
    levels = jnp.arange(shape.levels)
    x = jax.vmap(lambda n: product_form(Level(frame.chain, shape, n), frame.limit))(levels)
    if frame.limit.joint is None:
        return x
    return jnp.where((levels >= frame.chain.servers)[:, None, None, None], frame.limit.joint, x)


def conditional_rates(frame: Frame, shape: Shape, x: Array) -> tuple[Array, Array]:
    """Return the rates of arrivals and completions given n: (3) and (4) of paper 000."""

    def at(n: Array, x: Array) -> tuple[Array, Array]:
        level = level_of(frame, shape, n)
        return (x * level.offered_rate).sum() / x.sum(), (x * level.completion_rate).sum() / x.sum()

    return jax.vmap(at)(jnp.arange(len(x)), x)


def sweep(frame: Frame, shape: Shape, update: Callable[[Level, Array, Array, Array], Array], x: Array) -> Array:
    """Update the levels upward and then downward, each from its neighbours' newest values.

    `update(level, x, from_below, from_above)` gets the distributions of the states in which the level is entered.
    """
    levels = jnp.arange(len(x))
    free = levels < frame.last + (not shape.geometric)
    if shape.geometric:
        beyond = limit_states(frame.chain, shape, frame.limit)
    else:
        beyond = lax.stop_gradient(product_form(level_of(frame, shape, frame.last), frame.limit))
    x = jnp.where(free[:, None, None, None], x, beyond)

    def visit(n: Array, lower: Array, own: Array, upper: Array) -> Array:
        level = level_of(frame, shape, n)
        rising = jnp.where(n > 0, level.up_into(lower), 0)
        falling = jnp.where(n < frame.last, Level(frame.chain, shape, n + 1).down(upper, flow=True), 0)
        new = update(level, own / own.sum(), *(flow * ratio(1.0, flow.sum()) for flow in (rising, falling)))
        return new / new.sum()

    def one_way(x: Array, downward: bool) -> Array:
        def advance(carry: tuple[Array, Array], item: tuple[Array, Array, Array]) -> tuple[Tree, Array]:
            (behind, own), (n, is_free, ahead) = carry, item
            lower, upper = (ahead, behind) if downward else (behind, ahead)
            new = when(is_free, lambda: visit(n, lower, own, upper), own)
            return (new, ahead), new

        first = x[-1 if downward else 0]
        return lax.scan(
            advance, (first, first), (levels, free, jnp.roll(x, 1 if downward else -1, 0)), reverse=downward
        )[1]

    return one_way(one_way(x, False), True)


def exact_scheme(shape: Shape, update: Callable[[Level, Array, Array, Array], Array]) -> Scheme:
    """Return the scheme that sweeps `update` over the full state description."""

    def joining(frame: Frame, x: Array) -> Array:
        return jax.vmap(lambda n, x: (x * level_of(frame, shape, n).up_rate).sum((0, 2)))(jnp.arange(len(x)), x)

    return Scheme(
        lambda frame, x: sweep(frame, shape, update, x),
        lambda frame: independent_start(frame, shape),
        lambda frame, x: conditional_rates(frame, shape, x),
        joining,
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
        further = jnp.where(short, jnp.minimum(last + 8 + (last - chain.steady_from) // 4, ceiling), last)
        hopeless = (last == ceiling) & (bias > jnp.maximum(control.tol / 2, 1e3 * residual))
        return Review(observed, further, bias, (further > last) & shape.impatient, hopeless)

    last = first_cutoff(fixed[0], shape, fixed[1])
    last = jnp.minimum(jnp.maximum(last, least), ceiling) if shape.unlimited else last
    found = iterate(
        lambda coded, last: encode(scheme.step(Frame(*fixed, last), decode(coded))),
        review,
        encode(scheme.start(Frame(*fixed, last))),
        control,
        last,
        scheme.damping,
    )
    frame, x = Frame(chain, limit, found.setting), decode(found.x)
    x = as_fixed_point(scheme.step, frame, x, jnp.sqrt(x + 1e-8) if scheme.probabilities else jnp.ones_like(x))
    totals, mass, offered, unsettled, _ = read(frame, x)
    joining = mass[:, None] * (scheme.joining(frame, x) if scheme.joining else offered[:, None])
    levels = Levels(mass, mass * offered, joining, frame.last, limit.tail, unsettled)
    error = found.error + (ROUNDING / (1 - limit.load) if shape.geometric else 0)
    return Outcome(totals, error, found.iterations, found.hopeless, levels)
