"""Crossing many like levels at once.

A stretch of levels is summed up by how the chain leaves it, given how it entered. Two stretches join into one with
products and one small inverse, all of non-negative terms. So k levels cost about log2(k) joins, and an unlimited
room is the limit: this is the doubling algorithm for the matrix-geometric solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Totals
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor, stay
from qjax.numerics.arrays import Array, select
from qjax.numerics.linalg import occupancy, stationary
from qjax.numerics.loops import repeat
from qjax.solvers.direct.elimination import Below, flat, padding, round_trip, totals_of, visit_of

_NEGLIGIBLE = 1e-19  # the chance of getting through, at which a stretch stands for an unlimited room
_MOST_JOINS = 64


class Exits(NamedTuple):
    """How a stretch is left, and what accrues until then, with a row for each way of entering it."""

    rises: Array  # at the top, by each crossing
    falls: Array  # at the bottom, into each state
    totals: Array

    def after(self, chances: Array) -> "Exits":
        return Exits(*(chances @ part for part in self))

    def chance(self) -> Array:
        return self.rises.sum(1) + self.falls.sum(1)


class Stretch(NamedTuple):
    from_below: Exits  # entered by a crossing
    from_above: Exits  # entered in a state
    length: Array


def _single(level: Level) -> Stretch:
    shape, visit = level.shape, visit_of(level)
    each_state = jnp.eye(shape.width).reshape(shape.arrival_phases, shape.configurations, -1)
    parts = visit.rises, stay(level, visit.factors, level.down(each_state)), totals_of(level, visit.accrued)
    return Stretch(Exits(*(flat(level.enter(part)) for part in parts)), Exits(*map(flat, parts)), jnp.int64(1))


def _join(lower: Stretch, upper: Stretch, unused: Array) -> Stretch:
    def onward(direct: Exits, after_falling: Exits) -> Exits:
        """Return the exits from a start in the upper stretch, whose queue is longer by the lower one's length."""
        longer = lower.length * direct.totals[:, :1] * jnp.array(Totals(0, 0, 1, 0, 0, 0, 0))
        return Exits(direct.rises, after_falling.falls, direct.totals + longer + after_falling.totals)

    def normalised(exits: Exits) -> Exits:
        """Rounding in the row sums would otherwise double with the length."""
        chance = exits.chance()[:, None]
        return Exits(*(part * (1 / jnp.where(chance > 0.5, chance, 1)) for part in exits))

    # Between the two, the chain goes up and down until it leaves by either end.
    bounced = lower.from_above.after(upper.from_below.falls)
    escapes = onward(upper.from_below, bounced)
    after_rising = escapes.after(occupancy(bounced.rises, escapes.chance() + unused))

    def from_lower(direct: Exits) -> Exits:
        risen = after_rising.after(direct.rises)
        return Exits(risen.rises, risen.falls + direct.falls, risen.totals + direct.totals)

    fallen = from_lower(lower.from_above).after(upper.from_above.falls)
    from_above = onward(upper.from_above, fallen)._replace(rises=upper.from_above.rises + fallen.rises)
    return Stretch(normalised(from_lower(lower.from_below)), normalised(from_above), lower.length + upper.length)


def waiting_room(chain: Chain, shape: Shape) -> Stretch:
    """Return the levels above `steady_from` and below the top as one stretch."""
    level = Level(chain, shape, chain.steady_from + 1)
    single, unused = _single(level), padding(level)
    wanted = chain.capacity - chain.steady_from - 1

    def unfinished(stretch: Stretch) -> Array:
        if not shape.unlimited:
            return stretch.length < wanted
        through = jnp.where(unused, 0, stretch.from_below.rises.sum(1)).max()
        return ((through > _NEGLIGIBLE) | (stretch.length < 4)) & (stretch.length < wanted // 4)

    def grow(stretch: Stretch) -> Stretch:
        if shape.unlimited:
            return _join(stretch, stretch, unused)
        # The length follows the leading binary digits of the wanted one.
        leading = wanted >> jnp.maximum(lax.clz(stretch.length) - lax.clz(wanted), 0)
        return _join(stretch, select(stretch.length < leading, single, stretch), unused)

    return repeat(unfinished, grow, single, (1 if shape.unlimited else 2) * _MOST_JOINS if shape.traced else None)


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
    onward, accrues = map(jnp.concatenate, zip(watched(stretch.from_below), from_top))
    return Totals(*(stationary(onward, jnp.tile(padding(top), 2)) @ accrues))


def close_unlimited(chain: Chain, shape: Shape, below: Below, stretch: Stretch) -> tuple[Array, Totals]:
    """Return the distribution of the crossings into a stretch that is never passed, and the queue's totals."""
    unused = padding(Level(chain, shape, chain.steady_from + 1))
    shares = stationary(stretch.from_below.falls @ flat(below.returns), unused)
    return shares, Totals(*_accrued(below, stretch.from_below.after(shares)))
