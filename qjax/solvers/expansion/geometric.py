"""The expansion with unlimited room and no patience, for its distributions and its derivatives.

Let f(n) = x(n) leave be the flow of crossings out of level n. From the first level c on which the blocks no longer
change, a crossing spends the times Y in the states of the level above before it comes back, and so

    x(n + 1) = f(n) Y,    f(n + 1) = f(n) R,    Y = enter (-L - leave G)^-1,    R = Y leave,

where G gives the state to which a crossing comes back. It is that of a segment so long that it is never passed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.model.chain import Keep, Shape
from qjax.numerics.arrays import Array, Flag
from qjax.numerics.control_flow import masked_while
from qjax.numerics.dense import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.centring import centred, per_unit_time
from qjax.solvers.expansion import doubling, elimination
from qjax.solvers.expansion.blocks import Blocks, Model, from_entry, model_of, regularised
from qjax.solvers.expansion.doubling import MOST_DOUBLINGS, Segment


class Matrices(NamedTuple):
    """The distribution of an unlimited room."""

    lower: Float[Array, "levels state"] | None  # x(n) from n = 0 up to c, if that was kept
    first: Float[Array, " crossing"]  # f(c)
    onward: Float[Array, " crossing"]  # the sum of f(n) from c on
    step: Float[Array, "crossing crossing"]  # R
    time_above: Float[Array, " crossing"]  # Y, summed to the probability of the level
    totals: Totals  # in the same scale
    model: Model


def unlimited_segment(level: Blocks, task: Task) -> Segment:
    """Return a segment of repeating levels so long that it is never passed. Its `lower_returns` are G."""

    def too_short(segment: Segment) -> Flag:
        return ~doubling.is_unlimited(level, segment, task) & (segment.length < 2**MOST_DOUBLINGS)

    bound = MOST_DOUBLINGS if level.shape.traced else None
    segment = masked_while(
        too_short, lambda segment: doubling.join(level, segment, segment), doubling.neighbours(level), bound
    )
    return segment._replace(
        lower_returns=jnp.where(doubling.is_unlimited(level, segment, task), segment.lower_returns, jnp.nan)
    )


def solve(shape: Shape, task: Task) -> Outcome:
    """Return the totals, and the matrices that the distributions follow from."""
    chain, model = task.chain, model_of(task.chain, task.inputs)
    below = elimination.nothing_below(shape, task)

    def active(below: elimination.EliminatedLevels) -> Flag:
        return below.n < chain.steady_from

    if shape.keep == Keep.LEVELS:
        below, descents = elimination.eliminate_and_keep(model, shape, below, active)
    else:
        below = elimination.eliminate_levels(model, shape, below, active)
    border, higher = Blocks(model, shape, chain.steady_from), Blocks(model, shape, chain.steady_from + 1)
    room = unlimited_segment(higher, task)
    at_border = doubling.block_between(border, regularised(border, below.returns), room)
    at_higher = doubling.block_between(higher, 0 * below.returns, room)
    to_invert = jnp.stack([at_border, at_higher, at_higher - higher.times_enter(higher.leaving)])
    closing, staying, summing = lax.map(inverse, to_invert)  # one loop compiles faster than three
    x = border.pace * from_entry(border, closing)
    first = border.times_leaving(x[None])[0] * jnp.exp(-below.log_scale)
    sums = x @ elimination.accrued_at(border, below) + first @ centred(room.lower_sums, below.means)
    time, lower = sums[0], None
    sums = per_unit_time(sums, below.means)
    totals = Totals._make(sums[:-1])

    if shape.keep == Keep.LEVELS:
        lower = elimination.substitute(descents, x, chain.steady_from)
        with_a_free_server = jnp.arange(len(lower)) < chain.servers
        lower = lower * totals.served_at_once / (with_a_free_server @ lower @ border.on_mass(border.offered))
    times = higher.enter(staying)
    detail = Matrices(
        lower=lower,
        first=first / time,
        onward=(first + first @ higher.times_leaving(higher.enter(summing))) / time,
        step=higher.times_leaving(times),
        time_above=times @ higher.mass,
        totals=totals,
        model=model,
    )
    return elimination.outcome_of(task, sums, below.n, elimination.stopped_short(active, below), detail)
