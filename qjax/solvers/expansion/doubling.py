"""Crossing the expansion's repeating levels by doubling.

Once the levels between two others are eliminated, those two see each other as neighbours do: through a block that goes
up, one that goes down, and the excursions that come back to the same end. Two such *segments* join into one when the
level between them is eliminated too. This is cyclic reduction, so k like levels cost about log2(k) joins.

One of the two blocks shrinks exponentially with the length, so each is kept with the logarithm of its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator
from qjax.numerics.dense import inverse
from qjax.solvers import Task
from qjax.solvers.expansion.blocks import Block, Blocks, conserved, kron, regularised

MOST_DOUBLINGS = 61  # No more doublings are needed, since lengths are 64-bit integers.
SUMS = len(Totals._fields) + 1  # The sums are the totals, and last the time at the lowest level that is solved.
_QUEUED = indicator(np.arange(SUMS) == Totals._fields.index("queued"))
_FAR_END_SHARE = 1e-5  # A segment counts as unlimited once the relative mass at its far end is this share of `tol`.


class Segment(NamedTuple):
    """Two levels that are `length` apart. The sums count the queue as if the lower one were `steady_from`."""

    length: Count
    up: Float[Array, "crossing crossing"]  # from the crossings out of the lower level to those into the upper one
    log_up: Scalar
    down: Block
    log_down: Scalar
    lower_returns: Float[Array, "crossing state"]  # from a crossing out of the lower level, back to it
    upper_returns: Float[Array, "state crossing"]  # from the upper level, to a crossing back into it
    lower_sums: Float[Array, "crossing sum"]  # what accrues in between, after a crossing out of the lower level
    upper_sums: Float[Array, "state sum"]  # the same for a unit of each state of the upper level
    log_upper_sums: Scalar


def _with_longer_queue(sums: Array, customers: Count) -> Array:
    """Return the sums if that many more customers had been waiting all the time."""
    return sums + customers * sums[:, :1] * _QUEUED


def neighbours(level: Blocks) -> Segment:
    """Return the segment of length 1. In this file, `level` is the first one above `steady_from`."""
    shape = level.shape
    crossings, zero = shape.terms * shape.channels, jnp.float64(0)
    return Segment(
        length=jnp.int64(1),
        up=kron(level.same_term, np.eye(shape.channels)),
        log_up=zero,
        down=level.down,
        log_down=zero,
        lower_returns=jnp.zeros((crossings, shape.width)),
        upper_returns=jnp.zeros((shape.width, crossings)),
        lower_sums=jnp.zeros((crossings, SUMS)),
        upper_sums=jnp.zeros((shape.width, SUMS)),
        log_upper_sums=zero,
    )


def block_between(level: Blocks, returns: Float[Array, "state crossing"], upper: Segment) -> Block:
    """Return K of a level that has these returns from below, and a segment above it."""
    return -level.until_an_arrival - level.times_enter(returns) - level.leave(upper.lower_returns)


def _normalised(block: Array, log_scale: Scalar) -> tuple[Array, Scalar]:
    size = lax.stop_gradient(jnp.abs(block).max())
    return block / size, log_scale + jnp.log(size)


def join(level: Blocks, lower: Segment, upper: Segment) -> Segment:
    """Return the two as one. All the levels under some level are a lower segment too, whose `log_down` is -inf."""
    shape, crossings = level.shape, len(upper.up)
    between = _with_longer_queue(jnp.pad(level.totals, ((0, 0), (0, 1))), lower.length - 1)
    above = _with_longer_queue(level.leave(upper.lower_sums), lower.length)
    accruing = lower.upper_sums + (between + above) * jnp.exp(-lower.log_upper_sums)
    columns = jnp.concatenate([level.leave(upper.up), lower.down, accruing], 1)
    solved = inverse(block_between(level, regularised(level, lower.upper_returns), upper)) @ columns

    # Mass leaves the level between them by either end. `solved` becomes K^-1 columns times the scale of that rate.
    log_leak = jnp.maximum(upper.log_up, lower.log_down)
    rises = solved[:, : shape.channels].sum(1) * jnp.exp(upper.log_up - log_leak)
    falls = solved[:, crossings : crossings + shape.arrival_phases].sum(1) * jnp.exp(lower.log_down - log_leak)
    solved = conserved(level, solved, rises + falls, jnp.exp(log_leak))
    log_rising, log_falling = lower.log_up - log_leak, upper.log_down - log_leak

    borders = [crossings, crossings + shape.width]
    further_up, back_down, sums_from_below = jnp.split(lower.up @ level.enter(solved), borders, 1)
    back_up, further_down, sums_from_above = jnp.split(upper.down @ solved, borders, 1)
    up, log_up = _normalised(further_up, log_rising + upper.log_up)
    down, log_down = _normalised(further_down, log_falling + lower.log_down)
    log_from_above = log_falling + lower.log_upper_sums
    log_upper_sums = jnp.maximum(log_from_above, 0)
    inside = _with_longer_queue(upper.upper_sums, lower.length) * jnp.exp(upper.log_upper_sums - log_upper_sums)
    return Segment(
        length=lower.length + upper.length,
        up=up,
        log_up=log_up,
        down=down,
        log_down=log_down,
        lower_returns=lower.lower_returns + jnp.exp(log_rising + lower.log_down) * back_down,
        upper_returns=upper.upper_returns + jnp.exp(upper.log_down + (upper.log_up - log_leak)) * back_up,
        lower_sums=lower.lower_sums + jnp.exp(log_rising + lower.log_upper_sums) * sums_from_below,
        upper_sums=inside + jnp.exp(log_from_above - log_upper_sums) * sums_from_above,
        log_upper_sums=log_upper_sums,
    )


def is_unlimited(level: Blocks, segment: Segment, task: Task) -> Flag:
    """Return whether the upper level has so little mass that the segment stands for an unlimited room."""
    log_ratio = segment.log_up + jnp.log(lax.stop_gradient(level.offered.max())) - segment.log_down
    return (segment.length > 2) & ~(log_ratio > jnp.log(_FAR_END_SHARE * task.control.tol))
