"""Carrying the flows f and g across stretches of the offered wait on which the chance of abandoning is constant.

The jumps g go up and the density f goes down, so each is followed from the side on which it enters. That keeps every
entry bounded, however long the stretch. In overload next to nothing of f gets through, and the density grows by the
inverse of that. So it has a scale of its own, as a logarithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator
from qjax.numerics.control_flow import masked_cond, masked_while
from qjax.numerics.dense import inverse
from qjax.solvers.expansion.blocks import Blocks, kron
from qjax.solvers.offered_wait.cells import Halves

# The integrals of f: of its mass, of its arrivals, and of those times the wait so far.
TIME, ARRIVALS, MOMENT = range(3)
_SHORT = 0.25  # The first stretch's length, times the norm of the equations' matrix, is at most this.
_SERIES_TERMS = 11  # So many terms of that matrix's exponential then reach rounding.
_MOST_DOUBLINGS = 60  # The first stretch is doubled at most this often.
_NO_JUMP = 1e-20  # A stretch counts as endless once only this share of the jumps passes it.


class Rates(NamedTuple):
    """The blocks of the equations. A *state* is that of f, and a *crossing* that of g, as in the expansion."""

    waiting: Float[Array, "state state"]  # D0
    abandoning: Float[Array, "state state"]  # D1
    joining: Float[Array, "state crossing"]  # D1 start(c - 1)
    jumping: Float[Array, "crossing crossing"]  # moves(c)
    landing: Float[Array, "crossing state"]  # finish(c)
    counted: Float[Array, "state 2"]  # the columns that give the mass of f, and its arrivals
    crossing_mass: Float[Array, " crossing"]


def rates_of(last_free: Blocks) -> Rates:
    """Return the blocks, from the level at which one server is free."""
    shape, servers, count = last_free.shape, last_free.model.servers, last_free.chain.servers
    same_term, same_channel = np.eye(shape.terms), np.eye(shape.channels)
    return Rates(
        waiting=kron(same_term, last_free.arrivals_local),
        abandoning=kron(same_term, last_free.arrival_rates[0]),
        joining=kron(servers.start(count - 1), last_free.arrivals.exits[0]),
        jumping=kron(servers.moves(count), same_channel),
        landing=kron(servers.finish(count), last_free.arrivals.restart[0]),
        counted=jnp.column_stack([last_free.mass, last_free.on_mass(last_free.offered)]),
        crossing_mass=jnp.asarray(indicator(np.arange(shape.terms * shape.channels) < shape.channels)),
    )


class _Stretch(NamedTuple):
    """What becomes of g that enters a stretch from below, and of f that enters it from above."""

    length: Scalar
    g_passes: Float[Array, "crossing crossing"]
    g_returns: Float[Array, "crossing state"]
    g_integrals: Float[Array, "crossing 3"]
    f_passes: Float[Array, "state state"]  # times exp(-log_scale)
    f_returns: Float[Array, "state crossing"]
    f_integrals: Float[Array, "state 3"]
    log_scale: Scalar


def _short(matrix: Array, states: int, length: Scalar) -> _Stretch:
    """Return a stretch so short that the exponential of the matrix, which takes (f, g, integrals), is safe."""

    def add_term(series: jax.Array, order: jax.Array) -> tuple[jax.Array, None]:
        return jnp.eye(len(matrix)) + matrix @ series * (length / order), None

    flow = lax.scan(add_term, jnp.eye(len(matrix)), jnp.arange(_SERIES_TERMS, 0.0, -1))[0]
    # The last column has integrated the arrivals twice, which weighs them by their distance from the upper end.
    flow = flow.at[:, -1].set(length * flow[:, -2] - flow[:, -1])
    of_f, of_g = flow[:states], flow[states:-3]
    f_passes = inverse(of_f[:, :states])
    from_f = f_passes @ of_f[:, states:]
    from_g = of_g[:, states:] - of_g[:, :states] @ from_f
    return _Stretch(
        length=length,
        g_passes=from_g[:, :-3],
        g_returns=-of_g[:, :states] @ f_passes,
        g_integrals=from_g[:, -3:],
        f_passes=f_passes,
        f_returns=from_f[:, :-3],
        f_integrals=from_f[:, -3:],
        log_scale=jnp.float64(0),
    )


def _further(integrals: Array, length: Scalar) -> Array:
    """Return a stretch's integrals as seen from this far below it."""
    return integrals + length * integrals[:, ARRIVALS, None] * indicator(np.arange(3) == MOMENT)


def _doubled(half: _Stretch) -> _Stretch:
    """Return two copies of a stretch, one above the other."""
    crossings, scale = len(half.g_passes), jnp.exp(half.log_scale)
    round_trips = inverse(np.eye(crossings) - half.g_returns @ half.f_returns)
    # The jumps across the middle, from below and from above; and the integrals that each of them leads to.
    from_below, from_above = jnp.split(
        jnp.vstack([half.g_passes, half.f_passes @ half.f_returns]) @ round_trips, [crossings]
    )
    falling = half.g_returns @ half.f_passes
    integrals = _further(half.g_integrals, half.length) + half.g_returns @ half.f_integrals
    f_passes = half.f_passes @ half.f_passes + from_above @ falling
    size = lax.stop_gradient(jnp.abs(f_passes).max())
    return _Stretch(
        length=2 * half.length,
        g_passes=from_below @ half.g_passes,
        g_returns=half.g_returns + scale * from_below @ falling,
        g_integrals=half.g_integrals + from_below @ integrals,
        f_passes=f_passes / size,
        f_returns=half.f_returns + scale * from_above @ half.g_passes,
        f_integrals=_further(half.f_integrals, half.length)
        + scale * (half.f_passes @ half.f_integrals + from_above @ integrals),
        log_scale=2 * half.log_scale + jnp.log(size),
    )


def _conserving(rates: Rates, stretch: _Stretch) -> _Stretch:
    """Return the stretch with what rounding has lost of each flow added to its returns. Doubling would multiply it."""
    g_mass, f_mass = rates.crossing_mass, rates.counted[:, TIME]
    g_lost = g_mass - stretch.g_passes @ g_mass - stretch.g_returns @ f_mass
    f_lost = f_mass - jnp.exp(stretch.log_scale) * stretch.f_passes @ f_mass - stretch.f_returns @ g_mass
    return stretch._replace(
        g_returns=stretch.g_returns + g_lost[:, None] * f_mass / f_mass.sum(),
        f_returns=stretch.f_returns + f_lost[:, None] * g_mass / g_mass.sum(),
    )


def _stretch(rates: Rates, abandoning: Scalar, length: Scalar, traced: bool) -> _Stretch:
    """Return a stretch of this length; or if that is infinite, one that no jump passes."""
    states, crossings = rates.joining.shape
    flows = jnp.block(
        [
            [-rates.waiting - abandoning * rates.abandoning, (1 - abandoning) * rates.joining],
            [-rates.landing, rates.jumping],
        ]
    )
    matrix = jnp.pad(flows, (0, 3)).at[:states, -3:-1].set(rates.counted).at[-2, -1].set(1)
    longest = _SHORT / lax.stop_gradient(jnp.abs(flows).sum(1).max())
    endless = length == jnp.inf
    finite = jnp.where(endless, longest, length)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(finite) / longest, 1)))

    def too_short(state: tuple[_Stretch, Count]) -> Flag:
        stretch, done = state
        return (done < _MOST_DOUBLINGS) & jnp.where(
            endless, jnp.abs(stretch.g_passes).max() > _NO_JUMP, done < doublings
        )

    first = (
        _short(matrix, states, jnp.where(doublings <= _MOST_DOUBLINGS, finite / 2**doublings, jnp.nan)),
        jnp.int64(0),
    )
    bound = _MOST_DOUBLINGS if traced else None
    return masked_while(too_short, lambda state: (_conserving(rates, _doubled(state[0])), state[1] + 1), first, bound)[
        0
    ]


class Crossed(NamedTuple):
    """Half cells, each seen by the jumps that enter it from below, with all that lies above it."""

    returns: Float[Array, "*half crossing state"]  # psi at its lower end
    passes: Float[Array, "*half crossing crossing"]  # from g there to g at its upper end, times exp(-log_growth)
    integrals: Float[Array, "*half crossing 3"]  # in the same scale
    log_growth: Float[Array, " *half"]


def _crossed(rates: Rates, stretch: _Stretch, returns: Array) -> Crossed:
    """Put a stretch under all that has these returns.

    A jump above it is all but sure to come back from an overloaded stretch. So its round trips are summed by the
    formula of Sherman and Morrison, whose denominator is taken from what gets through, and not by subtraction.
    """
    mass, scale = rates.crossing_mass, jnp.exp(stretch.log_scale)
    mean, falling = mass / mass.sum(), returns @ stretch.f_passes
    regular = inverse(np.eye(len(mass)) - returns @ stretch.f_returns + mass[:, None] * mean)
    leak = regular @ (falling @ rates.counted[:, TIME])
    passes = stretch.g_passes @ (scale * regular + (mass - scale * leak)[:, None] * (mean @ regular) / (mean @ leak))
    return Crossed(
        returns=stretch.g_returns + passes @ falling,
        passes=passes,
        integrals=scale * stretch.g_integrals + passes @ (returns @ stretch.f_integrals),
        log_growth=-stretch.log_scale,
    )


def downward(rates: Rates, halves: Halves, returns: Float[Array, "crossing state"], traced: bool) -> Crossed:
    """Carry psi down through the halves, from these returns above the last one."""

    def through(returns: Array, half: Halves) -> tuple[Array, Crossed]:
        unchanged = Crossed(returns, jnp.eye(len(returns)), jnp.zeros((len(returns), 3)), jnp.float64(0))
        is_there = half.lengths > 0

        def cross() -> Crossed:
            return _crossed(rates, _stretch(rates, half.abandoning, half.lengths, traced), returns)

        crossed = masked_cond(is_there, cross, unchanged)
        return crossed.returns, crossed

    return lax.scan(jax.checkpoint(through, prevent_cse=False) if traced else through, returns, halves, reverse=True)[1]


class Carried(NamedTuple):
    """The flows in each half cell. All are times exp(-log_scale), which makes the largest about 1."""

    jumps: Float[Array, "half crossing"]  # g at its lower end, in a scale of its own
    log_jumps: Float[Array, " half"]  # that scale
    integrals: Float[Array, "half 3"]
    log_scale: Scalar


def upward(crossed: Crossed, jumps: Float[Array, " crossing"]) -> Carried:
    """Carry g up through the halves, from these jumps into the first one."""

    def through(state: tuple[Array, Scalar], half: Crossed) -> tuple[tuple[Array, Scalar], tuple[Array, ...]]:
        jumps, log_jumps = state
        above = jumps @ half.passes
        size = jnp.maximum(lax.stop_gradient(jnp.abs(above).max()), 1e-300)
        log_integrals = log_jumps + half.log_growth
        return (above / size, log_integrals + jnp.log(size)), (jumps, log_jumps, jumps @ half.integrals, log_integrals)

    each, log_jumps, integrals, logs = lax.scan(through, (jumps, jnp.float64(0)), crossed)[1]
    log_scale = lax.stop_gradient(logs.max())
    return Carried(each, log_jumps - log_scale, integrals * jnp.exp(logs - log_scale)[:, None], log_scale)
