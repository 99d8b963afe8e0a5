"""The expansion with a finite room whose levels repeat, for derivatives.

The room is one segment, between the last level that differs from those above it and the full level. Of these two ends
the rarer is eliminated, and the queue is closed at the likelier. So no derivative is measured against a rare level,
however long the room is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.model.chain import Shape
from qjax.numerics.arrays import Array, Count, Flag, Scalar, select
from qjax.numerics.control_flow import masked_while
from qjax.numerics.dense import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.centring import centred, per_unit_time
from qjax.solvers.expansion import doubling, elimination
from qjax.solvers.expansion.blocks import Block, Blocks, model_of
from qjax.solvers.expansion.doubling import MOST_DOUBLINGS, Segment
from qjax.solvers.truncation import with_rest_of_room

_LOG_NEVER = -800.0  # A chance of crossing the room with this logarithm underflows, whatever the unit of time.


class _End(NamedTuple):
    """One end of the room, once every level but the two ends is eliminated."""

    block: Block  # K, which leaks to the other end
    across: Block  # the rates to the other end, times exp(-log_across)
    log_across: Scalar
    sums: Float[Array, "state sum"]  # what a unit of each state adds to them, times exp(-log_sums)
    log_sums: Scalar


def _room(border: Blocks, repeating: Blocks, length: Count) -> Segment:
    """Return the segment from the border to the level `length` above it, or a shorter one that is never crossed."""
    single = doubling.neighbours(repeating)

    def grow(segment: Segment) -> Segment:
        # The length follows the leading binary digits of the wanted one.
        leading = length >> jnp.maximum(lax.clz(segment.length) - lax.clz(length), 0)
        return doubling.join(repeating, segment, select(segment.length < leading, single, segment))

    def too_short(segment: Segment) -> Flag:
        return (segment.length < length) & (jnp.minimum(segment.log_up, segment.log_down) > _LOG_NEVER)

    room = masked_while(too_short, grow, single, 2 * MOST_DOUBLINGS if border.shape.traced else None)
    # Without a waiting room, the one crossing starts the last server.
    return room._replace(up=border.times_start(room.up))


def _ends(border: Blocks, top: Blocks, below: elimination.EliminatedLevels, room: Segment) -> tuple[_End, _End]:
    """Return the lower and the upper end of the room."""
    in_room = centred(border.leave(room.lower_sums), below.means)
    lower = _End(
        block=doubling.block_between(border, below.returns, room),
        across=border.times_enter(border.leave(room.up)),
        log_across=room.log_up,
        sums=elimination.accrued_at(border, below) + in_room * jnp.exp(-below.log_scale),
        log_sums=below.log_scale,
    )
    when_full = jnp.pad(top.totals, ((0, 0), (0, 1))) * jnp.exp(-room.log_upper_sums)
    upper = _End(
        block=-top.local - top.times_enter(room.upper_returns),
        across=room.down,
        log_across=room.log_down,
        sums=centred(when_full + room.upper_sums, below.means),
        log_sums=room.log_upper_sums,
    )
    return lower, upper


def _log_leak(shape: Shape, task: Task, end: _End) -> Scalar:
    """Return the logarithm of the rate from one end to the other, if its phases have their long-run shares."""
    phases = shape.arrival_phases
    return jnp.log(jnp.abs(task.tail.arrival_phase @ end.across[:phases, :phases].sum(1))) + end.log_across


def _closed(level: Blocks, likelier: _End, rarer: _End) -> Float[Array, " sum"]:
    """Return the sums of the whole queue, in any scale."""
    shape = level.shape
    visits = likelier.across @ inverse(rarer.block)  # to the rarer end, times exp(-likelier.log_across)
    block = likelier.block - jnp.exp(likelier.log_across + rarer.log_across) * visits @ rarer.across
    # The block is singular. As in `blocks.regularised`, mass is taken out and enters the states of term 0 again.
    entry = level.mass / shape.arrival_phases
    x = level.pace * entry @ inverse(block + level.pace * level.mass[:, None] * entry)
    log_of_rarer = likelier.log_across + rarer.log_sums
    log_scale = jnp.maximum(likelier.log_sums, log_of_rarer)
    of_likelier = x @ likelier.sums * jnp.exp(likelier.log_sums - log_scale)
    return of_likelier + x @ visits @ rarer.sums * jnp.exp(log_of_rarer - log_scale)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return the totals."""
    chain, model = task.chain, model_of(task.chain, task.inputs)
    border = Blocks(model, shape, jnp.minimum(chain.steady_from, chain.capacity - 1))

    def active(below: elimination.EliminatedLevels) -> Flag:
        return below.n < border.n

    below = elimination.eliminate_levels(model, shape, elimination.nothing_below(shape, task), active)
    room = _room(border, Blocks(model, shape, border.n + 1), chain.capacity - border.n)
    top = Blocks(model, shape, border.n + room.length, full=True)
    lower, upper = _ends(border, top, below, room)
    leak_up, leak_down = (_log_leak(shape, task, lax.stop_gradient(end)) for end in (lower, upper))
    likelier, rarer = select(leak_up > leak_down, (upper, lower), (lower, upper))
    sums = per_unit_time(_closed(top, likelier, rarer), below.means)
    totals = with_rest_of_room(chain, Totals._make(sums[:-1]), chain.capacity - top.n, model.servers.rate)
    sums = jnp.append(jnp.stack(totals), sums[-1])
    return elimination.outcome_of(task, sums, chain.capacity, elimination.stopped_short(active, below))
