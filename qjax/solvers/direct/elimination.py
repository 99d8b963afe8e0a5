"""Eliminating levels upward from n = 0.

The chain is watched when it crosses upward, so the unknowns of a level are its channels times its configurations,
not all its states. The pass knows nothing of the capacity: any level can be closed as the top one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Totals, level_totals
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor, stay
from qjax.numerics.arrays import Array
from qjax.numerics.linalg import occupancy, stationary

TOTALS = len(Totals._fields)


class Below(NamedTuple):
    """All levels under n, seen from the states of level n - 1."""

    n: Array
    returns: Array  # [phase, configuration, crossing]: by which crossing the chain next reaches level n
    totals: Array  # [phase, configuration, total]: what accrues until then, times exp(-log_scale)
    log_scale: Array


class Visit(NamedTuple):
    """One stay in a level, from each of its states."""

    factors: Array
    rises: Array  # [phase, configuration, crossing]: the chance that it ends in each upward crossing
    accrued: Array  # [phase, configuration, 3]: its time, arrivals and completions


def crossings(shape: Shape) -> int:
    """Return the ways of crossing upward from a level: a channel and a configuration."""
    return shape.channels * shape.configurations


def flat(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def padding(level: Level) -> Array:
    """Return which crossings into the level do not exist."""
    return jnp.tile(~level.below.exists, level.shape.channels)


def _accrued(level: Level, factors: Array) -> Array:
    rates = [jnp.ones_like(level.offered_rate), level.offered_rate, level.completion_rate]
    return stay(level, factors, jnp.concatenate(rates, -1) * level.exists[:, None])


def visit_of(level: Level) -> Visit:
    shape, factors = level.shape, factor(level)
    each_crossing = jnp.eye(crossings(shape)).reshape(shape.channels, shape.configurations, -1)
    return Visit(factors, stay(level, factors, level.leave(each_crossing)), _accrued(level, factors))


def totals_of(level: Level, accrued: Array) -> Array:
    """Return a visit's contribution to each total, on the last axis."""
    time, offered, completions = jnp.eye(3)
    weights = jnp.stack(level_totals(level.chain, level.n, time, offered, completions, level.full), -1)
    return sum(accrued[..., i, None] * weights[i] for i in range(3))


def nothing_below(shape: Shape) -> Below:
    states = (shape.arrival_phases, shape.configurations)
    return Below(jnp.int64(0), jnp.zeros((*states, crossings(shape))), jnp.zeros((*states, TOTALS)), jnp.float64(0))


def repeats(chain: Chain, shape: Shape) -> bool:
    """Return whether a visit is the same in every level from n = servers on."""
    return not (shape.impatient or shape.finite_source) and len(chain.arrivals.exits) == len(chain.service.exits) == 1


def steady_visit(chain: Chain, shape: Shape) -> Visit | None:
    """Return that visit, if there is one and it is dear enough to keep."""
    return visit_of(Level(chain, shape, chain.servers)) if shape.service_moves and repeats(chain, shape) else None


def absorb(level: Level, visit: Visit, below: Below) -> tuple[Below, tuple[Array, Array]]:
    """Eliminate the level. Also return the two factors of the expected re-entries from below, from each state."""

    def after_falling(x: Array) -> Array:
        return stay(level, visit.factors, level.down(x))

    # A stay ends in a rise, or in a fall that comes back by some crossing, after which the same holds again.
    comes_back = after_falling(below.returns)
    accrues = totals_of(level, visit.accrued) * jnp.exp(-below.log_scale) + after_falling(below.totals)
    rises = flat(level.enter(visit.rises))
    entries = occupancy(flat(level.enter(comes_back)), rises.sum(1) + padding(level))
    returns = visit.rises + comes_back @ (entries @ rises)
    totals = accrues + comes_back @ (entries @ flat(level.enter(accrues)))
    scale = lax.stop_gradient(totals[..., 0].max())
    return Below(below.n + 1, returns, totals / scale, below.log_scale + jnp.log(scale)), (comes_back, entries)


def round_trip(top: Level, factors: Array, returns: Array, totals: Array, log_scale: Array) -> tuple[Array, Array]:
    """Return, for each crossing into the full level, where the fall from it leads and what accrues on the way."""
    own = totals_of(top, _accrued(top, factors)) * jnp.exp(-log_scale)
    onward, accrues = (stay(top, factors, top.down(x)) for x in (returns, totals))
    return flat(top.enter(onward)), flat(top.enter(own + accrues))


def close(top: Level, factors: Array, below: Below) -> tuple[Array, Totals]:
    """Return the distribution of the crossings into the full level, and the queue's totals."""
    onward, accrues = round_trip(top, factors, below.returns, below.totals, below.log_scale)
    shares = stationary(onward, padding(top))
    return shares, Totals(*(shares @ accrues))
