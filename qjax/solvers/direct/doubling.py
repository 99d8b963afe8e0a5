"""Crossing many levels at once, by cyclic reduction.

A segment of levels is summed up by how the chain leaves it, given how it entered. Two segments join into one: at
their border the chain goes back and forth until it leaves by either end, so the crossings of that border number

    (I - upper.falls lower.rises)^-1,

and the rest is products of non-negative terms. So k levels cost about log2(k) joins, and an unlimited room is what
ever longer segments tend to: this is the doubling algorithm for the matrix-geometric solution.

Unlike levels join just as like ones do. So all pairs of neighbours are joined side by side, then all pairs of those,
and k levels take log2(k) dependent joins: this is cyclic reduction, without subtraction. It is several times the work
of stepping, and its totals are not rescaled on the way, so `cost` keeps it from queues in which they would overflow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.model.chain import Chain, Shape
from qjax.model.generator import Level, apply_local_inverse, local_inverse
from qjax.numerics.arrays import Array, Count, Flag, indicator, select
from qjax.numerics.control_flow import masked_while
from qjax.numerics.gth import stationary, time_in_states
from qjax.solvers.centring import centred
from qjax.solvers.direct.elimination import (
    BoundarySolution,
    CensoredLevels,
    fall_from,
    flat,
    padding,
    round_trip,
    sojourn_of,
    totals_of,
)

MOST_DOUBLINGS = 64  # No more doublings are needed, since lengths are 64-bit integers.
QUEUED = indicator(np.array(Totals._fields) == "queued")  # This picks the time spent waiting out of the totals.


class Exits(NamedTuple):
    """How a segment is left, and what accrues until then, with a row for each way of entering it."""

    rises: Float[Array, "*entry crossing"]  # at the top
    falls: Float[Array, "*entry state"]  # at the bottom
    totals: Float[Array, "*entry total"]

    def after(self, chances: Array) -> "Exits":
        return Exits._make(chances @ part for part in self)

    def chance(self) -> Array:
        return self.rises.sum(1) + self.falls.sum(1)

    def normalised(self) -> "Exits":
        """Return the exits with chances that sum to 1. Rounding would otherwise double with the length."""
        chance = self.chance()[:, None]
        return Exits._make(part * (1 / jnp.where(chance > 0.5, chance, 1)) for part in self)


class LevelSegment(NamedTuple):
    """Consecutive levels, summed up by how the chain leaves them."""

    from_below: Exits  # entered by a crossing
    from_above: Exits  # entered in a state
    length: Count


def single_level(level: Level) -> LevelSegment:
    """Return the segment of one level."""
    shape, sojourn = level.shape, sojourn_of(level)
    each_state = jnp.eye(shape.width).reshape(shape.arrival_phases, shape.configurations, -1)
    falls = apply_local_inverse(level, sojourn.factors, level.down(each_state))
    exits = Exits(rises=sojourn.rises, falls=falls, totals=totals_of(level, sojourn.accrued))
    return LevelSegment(
        from_below=Exits._make(flat(level.enter(part)) for part in exits),
        from_above=Exits._make(flat(part) for part in exits),
        length=jnp.int64(1),
    )


def join(lower: LevelSegment, upper: LevelSegment, unused: Array) -> LevelSegment:
    """Return two neighbouring segments as one. `unused` marks the crossings between them that do not exist."""

    def from_upper(first_exits: Exits, after_falling: Exits) -> Exits:
        """Return the exits from a start in the upper segment, whose queue is longer by the lower one's length."""
        longer = lower.length * first_exits.totals[:, :1] * QUEUED
        return Exits(
            rises=first_exits.rises,
            falls=after_falling.falls,
            totals=first_exits.totals + longer + after_falling.totals,
        )

    returned = lower.from_above.after(upper.from_below.falls)
    escapes = from_upper(upper.from_below, returned)
    after_rising = escapes.after(time_in_states(returned.rises, escapes.chance() + unused))

    def from_lower(first_exits: Exits) -> Exits:
        risen = after_rising.after(first_exits.rises)
        return Exits(rises=risen.rises, falls=risen.falls + first_exits.falls, totals=risen.totals + first_exits.totals)

    fallen = from_lower(lower.from_above).after(upper.from_above.falls)
    from_above = from_upper(upper.from_above, fallen)._replace(rises=upper.from_above.rises + fallen.rises)
    return LevelSegment(
        from_below=from_lower(lower.from_below).normalised(),
        from_above=from_above.normalised(),
        length=lower.length + upper.length,
    )


def waiting_room(chain: Chain, shape: Shape) -> LevelSegment:
    """Return the levels above `steady_from` and below the top as one segment.

    For derivatives it ends once it is too long ever to be crossed, since their rounding grows with its length.
    """
    level = Level(chain, shape, chain.steady_from + 1)
    single, unused = single_level(level), padding(level)
    wanted = chain.capacity - chain.steady_from - 1

    def grow(segment: LevelSegment) -> LevelSegment:
        # The length follows the leading binary digits of the wanted one.
        leading = wanted >> jnp.maximum(lax.clz(segment.length) - lax.clz(wanted), 0)
        return join(segment, select(segment.length < leading, single, segment), unused)

    def too_short(segment: LevelSegment) -> Flag:
        if not shape.traced:
            return segment.length < wanted
        upward = jnp.where(unused, 0, segment.from_below.rises.sum(1)).max()
        downward = jnp.where(jnp.tile(level.exists, shape.arrival_phases), segment.from_above.falls.sum(1), 0).max()
        return (segment.length < wanted) & (upward > 0) & (downward > 0)

    return masked_while(too_short, grow, single, 2 * MOST_DOUBLINGS if shape.traced else None)


def accrued_in(below: CensoredLevels, exits: Exits) -> Array:
    """Return what accrues in the segment, and after a fall from it until the chain is back."""
    return centred(exits.totals, below.means) * jnp.exp(-below.log_scale) + exits.falls @ flat(below.totals)


def solve_across_segment(chain: Chain, shape: Shape, segment: LevelSegment, below: CensoredLevels) -> BoundarySolution:
    """Put the segment and a full level on the levels below.

    The chain is watched at both ends of the segment. Either may be reached so rarely that its chance underflows.
    """

    def watched(exits: Exits) -> tuple[Array, Array]:
        return jnp.concatenate([exits.falls @ flat(below.returns), exits.rises], 1), accrued_in(below, exits)

    top = Level(chain, shape, chain.steady_from + segment.length + 1, True)
    returns, totals = (part.reshape(*below.returns.shape[:2], -1) for part in watched(segment.from_above))
    factors = local_inverse(top)
    from_top = round_trip(top, factors, below._replace(returns=returns, totals=totals))
    onward, accrues = (jnp.concatenate(pair) for pair in zip(watched(segment.from_below), from_top))
    shares = stationary(onward, jnp.tile(padding(top), 2))
    into_stretch, into_top = jnp.split(shares, 2)
    falling = into_stretch @ segment.from_below.falls + fall_from(top, factors, into_top) @ segment.from_above.falls
    return BoundarySolution.of(below, into_stretch, falling, shares @ accrues)


def _joined_in_pairs(chain: Chain, shape: Shape, segments: LevelSegment, span: int, target: Count) -> LevelSegment:
    """Return segments of twice `span` levels. Those that start at `target` or above are left out."""
    count = len(segments.length)
    lower = np.arange(0, count, 2)
    upper = np.minimum(lower + 1, count - 1)

    def pair(first: LevelSegment, second: LevelSegment, border: Count) -> LevelSegment:
        return select(border < target, join(first, second, padding(Level(chain, shape, border))), first)

    firsts, seconds = (jax.tree.map(lambda part, places=places: part[places], segments) for places in (lower, upper))
    return jax.vmap(pair)(firsts, seconds, (lower + 1) * span)


def pair_up(chain: Chain, shape: Shape, target: Count) -> CensoredLevels:
    """Eliminate the levels under `target`, which is at most `shape.levels`."""
    segments = jax.vmap(lambda n: single_level(Level(chain, shape, n)))(jnp.arange(shape.levels))
    segments = segments._replace(length=0 * segments.length)  # each level has counted its own queue
    span = 1
    while len(segments.length) > 1:
        segments, span = _joined_in_pairs(chain, shape, segments, span, target), 2 * span
    exits, states = segments.from_above, (shape.arrival_phases, shape.configurations, -1)
    totals = exits.totals.reshape(states)
    scale = totals[..., 0].max()
    return CensoredLevels(
        n=target, returns=exits.rises.reshape(states), totals=totals / scale, log_scale=jnp.log(scale)
    )
