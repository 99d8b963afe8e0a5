"""What the methods that iterate on conditional probabilities share: the moving cut-off, and reading off p(n)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Levels, Outcome, birth_death, truncation_error
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.tail import Limit, product_form
from qjax.numerics.arrays import Array, Tree, ratio
from qjax.numerics.fixed_point import ROUNDING, Control, Review, as_fixed_point, iterate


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


def level_of(frame: Frame, shape: Shape, n: Array) -> Level:
    """Return level n of the frame. Those past the last stand in for it."""
    return Level(frame.chain, shape, jnp.minimum(n, frame.last), False if shape.geometric else n >= frame.last)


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
    fixed, ceiling = lax.stop_gradient(Frame(chain, limit, least)), shape.levels - 1
    encode, decode = (lambda x: jnp.sqrt(jnp.abs(x)), jnp.square) if scheme.probabilities else (jnp.asarray,) * 2

    def read(frame: Frame, x: Array) -> tuple[Tree, Array, Array, Array, Array]:
        offered, completions = scheme.rates(frame, x)
        mass, totals = birth_death(frame.chain, offered, completions, frame.last, frame.limit.tail, shape.geometric)
        if shape.geometric:
            return totals, mass, offered, *cutoff_error(frame, mass, offered, completions)
        bias = truncation_error(frame.chain, totals) if shape.unlimited else jnp.float64(0)
        return totals, mass, offered, jnp.float64(shape.unlimited), bias

    def review(coded: Array, last: Array, residual: Array) -> Review:
        totals, *_, bias = read(fixed._replace(last=last), decode(coded))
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

    last = first_cutoff(fixed.chain, shape, fixed.limit)
    last = jnp.minimum(jnp.maximum(last, least), ceiling) if shape.unlimited else last
    found = iterate(
        lambda coded, last: encode(scheme.step(scheme.passes, fixed._replace(last=last), decode(coded))),
        review,
        encode(scheme.start(fixed._replace(last=last))),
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
