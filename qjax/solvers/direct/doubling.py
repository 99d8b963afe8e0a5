"""Crossing many like levels at once.

A stretch of levels is summed up by how the chain leaves it, given how it entered. Two stretches join into one: at
their border the chain bounces until it leaves by either end, so the crossings of that border number

    (I - upper.falls lower.rises)^-1,

and the rest is products of non-negative terms. So k levels cost about log2(k) joins, and an unlimited room is what
ever longer stretches tend to: this is the doubling algorithm for the matrix-geometric solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.totals import Totals
from qjax.metrics.wait_transform import OpenRoom
from qjax.metrics.waits import Flows
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor, stay
from qjax.model.tail import Tail, tail_states
from qjax.numerics.arrays import Array, Count, Flag, select
from qjax.numerics.linalg import stationary, time_in_states
from qjax.numerics.loops import repeat
from qjax.solvers.direct.elimination import Below, Visit, flat, padding, round_trip, totals_of, visit_of

_NEGLIGIBLE = 1e-19  # the chance of getting through, at which a stretch stands for an unlimited room
_MOST_JOINS = 64  # doublings, since lengths are 64-bit integers
_QUEUED = 1.0 * (np.array(Totals._fields) == "queued")


class Exits(NamedTuple):
    """How a stretch is left, and what accrues until then, with a row for each way of entering it."""

    rises: Float[Array, "*entry crossing"]  # at the top
    falls: Float[Array, "*entry state"]  # at the bottom
    totals: Float[Array, "*entry total"]

    def after(self, chances: Array) -> "Exits":
        return Exits._make(chances @ part for part in self)

    def chance(self) -> Array:
        return self.rises.sum(1) + self.falls.sum(1)

    def normalised(self) -> "Exits":
        """Rounding in the row sums would otherwise double with the length."""
        chance = self.chance()[:, None]
        return Exits._make(part * (1 / jnp.where(chance > 0.5, chance, 1)) for part in self)


class Stretch(NamedTuple):
    from_below: Exits  # entered by a crossing
    from_above: Exits  # entered in a state
    length: Count


def single_level(level: Level) -> Stretch:
    shape, visit = level.shape, visit_of(level)
    each_state = jnp.eye(shape.width).reshape(shape.arrival_phases, shape.configurations, -1)
    falls = stay(level, visit.factors, level.down(each_state))
    exits = Exits(rises=visit.rises, falls=falls, totals=totals_of(level, visit.accrued))
    return Stretch(
        from_below=Exits._make(flat(level.enter(part)) for part in exits),
        from_above=Exits._make(flat(part) for part in exits),
        length=jnp.int64(1),
    )


def join(lower: Stretch, upper: Stretch, unused: Array) -> Stretch:
    def from_upper(own: Exits, after_falling: Exits) -> Exits:
        """Return the exits from a start in the upper stretch, whose queue is longer by the lower one's length."""
        longer = lower.length * own.totals[:, :1] * _QUEUED
        return Exits(rises=own.rises, falls=after_falling.falls, totals=own.totals + longer + after_falling.totals)

    bounced = lower.from_above.after(upper.from_below.falls)
    escapes = from_upper(upper.from_below, bounced)
    after_rising = escapes.after(time_in_states(bounced.rises, escapes.chance() + unused))

    def from_lower(own: Exits) -> Exits:
        risen = after_rising.after(own.rises)
        return Exits(rises=risen.rises, falls=risen.falls + own.falls, totals=risen.totals + own.totals)

    fallen = from_lower(lower.from_above).after(upper.from_above.falls)
    from_above = from_upper(upper.from_above, fallen)._replace(rises=upper.from_above.rises + fallen.rises)
    return Stretch(
        from_below=from_lower(lower.from_below).normalised(),
        from_above=from_above.normalised(),
        length=lower.length + upper.length,
    )


def waiting_room(chain: Chain, shape: Shape) -> Stretch:
    """Return the levels above `steady_from` and below the top as one stretch."""
    level = Level(chain, shape, chain.steady_from + 1)
    single, unused = single_level(level), padding(level)
    wanted = chain.capacity - chain.steady_from - 1

    def unfinished(stretch: Stretch) -> Flag:
        if not shape.unlimited:
            return stretch.length < wanted
        through = jnp.where(unused, 0, stretch.from_below.rises.sum(1)).max()
        return ((through > _NEGLIGIBLE) | (stretch.length < 4)) & (stretch.length < wanted // 4)

    def grow(stretch: Stretch) -> Stretch:
        if shape.unlimited:
            return join(stretch, stretch, unused)
        # The length follows the leading binary digits of the wanted one.
        leading = wanted >> jnp.maximum(lax.clz(stretch.length) - lax.clz(wanted), 0)
        return join(stretch, select(stretch.length < leading, single, stretch), unused)

    bound = _MOST_JOINS if shape.unlimited else 2 * _MOST_JOINS
    return repeat(unfinished, grow, single, bound if shape.traced else None)


def _accrued(below: Below, exits: Exits) -> Array:
    """Return what accrues in the stretch, and after a fall from it until the chain is back."""
    return exits.totals * jnp.exp(-below.log_scale) + exits.falls @ flat(below.totals)


def close_across(chain: Chain, shape: Shape, below: Below, stretch: Stretch) -> Totals:
    """Return the totals of the queue made of the levels below, the stretch and a full level.

    The chain is watched at both ends of the stretch. Either may be reached so rarely that its chance underflows.
    """

    def watched(exits: Exits) -> tuple[Array, Array]:
        return jnp.concatenate([exits.falls @ flat(below.returns), exits.rises], 1), _accrued(below, exits)

    top = Level(chain, shape, chain.steady_from + stretch.length + 1, True)
    returns, totals = (part.reshape(*below.returns.shape[:2], -1) for part in watched(stretch.from_above))
    from_top = round_trip(top, factor(top), returns, totals, below.log_scale)
    onward, accrues = (jnp.concatenate(pair) for pair in zip(watched(stretch.from_below), from_top))
    return Totals._make(stationary(onward, jnp.tile(padding(top), 2)) @ accrues)


def close_unlimited(chain: Chain, shape: Shape, below: Below, stretch: Stretch) -> tuple[Array, Totals]:
    """Return the distribution of the crossings into a stretch that is never passed, and the queue's totals."""
    unused = padding(Level(chain, shape, chain.steady_from + 1))
    shares = stationary(stretch.from_below.falls @ flat(below.returns), unused)
    return shares, Totals._make(_accrued(below, stretch.from_below.after(shares)))


def bounces(level: Level, visit: Visit, falls: Float[Array, "crossing state"]) -> Float[Array, "crossing crossing"]:
    """Return the crossings upward from a level of an unlimited room, from the first until the chain falls below it.

    `falls` is the state to which each crossing returns.
    """
    descends = falls @ stay(level, visit.factors, level.down_rate).ravel()
    return time_in_states(falls @ flat(visit.rises), descends + padding(level))


def open_room(chain: Chain, shape: Shape, tail: Tail, stretch: Stretch, first: Array, totals: Totals) -> OpenRoom:
    """Return what the wait needs, if the laws are steady from n = servers on. `first` crosses into the stretch."""
    level = Level(chain, shape, chain.steady_from + 1)
    visit = visit_of(level)
    limit = level.leave(tail_states(chain, shape, tail), flow=True).ravel()
    return OpenRoom(
        flows=Flows(
            offered=totals.served_at_once + totals.delayed, at_once=totals.served_at_once, delayed=totals.delayed
        ),
        first=first,
        step=flat(level.enter(visit.rises)) @ bounces(level, visit, stretch.from_below.falls),
        limit=limit / limit.sum(),
        geometric=tail.geometric,
    )
