"""Eliminating the expansion's levels upward, and closing a room that is finite or has been cut off.

Once the levels under n are gone, a fall from level n comes back to it by the crossings `returns`:

    K(n) = -L(n) - returns(n) enter,
    returns(n + 1) = D(n + 1) K(n)^-1 leave T(n),
    x(n) = x(n + 1) D(n + 1) K(n)^-1.

Levels far below the offered load hold no mass and are left out, so the cost grows with the root of the servers. Levels
that repeat are crossed by doubling, and an unlimited room ends where it is all but never filled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from qjax import limits
from qjax.metrics.measures import Levels, Totals, log_weights
from qjax.model.chain import Keep, Shape
from qjax.model.queue import UNLIMITED
from qjax.model.tail import no_geometric
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator, ratio, select
from qjax.numerics.control_flow import masked_cond, masked_while
from qjax.numerics.fixed_point import ROUNDING
from qjax.solvers import Outcome, Task
from qjax.solvers.centring import Means, centred, first_means, moved_means, per_unit_time
from qjax.solvers.expansion import doubling
from qjax.solvers.expansion.blocks import Blocks, Model, conserved, from_entry, model_of, solve_regularised
from qjax.solvers.expansion.cost import DEVIATIONS, DOUBLING, LEAST_DOUBLED, depth_of_floor
from qjax.solvers.expansion.doubling import MOST_DOUBLINGS, SUMS, Segment

_BASE_ERROR = 256 * ROUNDING  # Rounding leaves this even where two widths agree to the last digit.
_TRUNCATION = 1e-3  # Leaving out levels aims for this share of `tol`.
_MOST_OMITTED = 0.1  # A queue that leaves out more than this share of `tol` is solved again with more levels.
_QUEUED = Totals._fields.index("queued")


class EliminatedLevels(NamedTuple):
    """All levels under n, seen from level n."""

    n: Count
    floor: Count  # the lowest level that is solved
    returns: Float[Array, "state crossing"]
    accrued: Float[Array, "state sum"]  # the totals and the time at the floor, times exp(-log_scale)
    log_scale: Scalar
    means: Means | None  # on which the sums are centred


class KeptLevels(NamedTuple):
    """The distribution of a room that ends, over the levels that were kept."""

    levels: Levels  # from n = 0 if all were kept, and otherwise from the first one with every server busy
    totals: Totals  # in the same scale
    model: Model


def _floor_of(shape: Shape, task: Task) -> Count:
    chain = task.chain
    if shape.keep == Keep.LEVELS or len(chain.arrivals.exits) > 1:
        return jnp.zeros_like(chain.servers)
    offered = lax.stop_gradient(task.tail.load) * chain.servers
    if shape.finite_source:  # that is the load of one idle source
        offered = chain.sources * offered / (1 + offered)
    busy = jnp.minimum(offered, jnp.minimum(chain.servers, chain.capacity))
    deviations = jnp.minimum(jnp.sqrt(-2 * jnp.log(_TRUNCATION * jnp.minimum(task.control.tol, 1))), DEVIATIONS)
    floor = jnp.maximum(busy - depth_of_floor(shape, busy, deviations) * task.truncation.growth, 0).astype(int)
    if task.unused is None:
        return floor
    # An unused phase of the arrivals may be a pause in which the queue empties, and a derivative sees that.
    return jnp.where(task.unused.in_arrivals, 0, floor)


def nothing_below(shape: Shape, task: Task) -> EliminatedLevels:
    """Return the start of an elimination, at its floor."""
    floor = _floor_of(shape, task)
    return EliminatedLevels(
        n=floor,
        floor=floor,
        returns=jnp.zeros((shape.width, shape.terms * shape.channels)),
        accrued=jnp.zeros((shape.width, SUMS)),
        log_scale=jnp.float64(0),
        means=first_means(SUMS, shape.traced),
    )


def accrued_at(level: Blocks, below: EliminatedLevels) -> Float[Array, "state sum"]:
    """Return what a unit of each state of level `below.n` adds to the sums, in it and below it."""
    at_floor = level.mass * ((level.n == below.floor) & (below.floor > 0))
    in_level = centred(jnp.column_stack([level.totals, at_floor]), below.means)
    return below.accrued + in_level * jnp.exp(-below.log_scale)


class _LevelSolve(NamedTuple):
    """What solving one level gives. A full level gives the last two, and any other the first two."""

    below: EliminatedLevels  # seen from the next level
    descent: Float[Array, "state _kept"]  # D(n + 1) K(n)^-1, which takes x(n + 1) to x(n), if it is kept
    sums: Float[Array, " sum"]  # of the whole queue, for a unit of time
    x: Float[Array, " _kept"]  # x(n) in any scale, if it is kept


def _solve_level(
    model: Model, shape: Shape, below: EliminatedLevels, full: Flag | bool = False, keeping: bool = False
) -> _LevelSolve:
    """Eliminate level `below.n`, or close the queue there if it is `full`. One solve serves both."""
    level, above = Blocks(model, shape, below.n, full), Blocks(model, shape, below.n + 1)
    columns = jnp.concatenate([accrued_at(level, below), np.eye(shape.width, shape.width * keeping)], 1)
    returns = below.returns + indicator(full) * level.leaving  # an arrival that is lost returns at once
    rises, solved = solve_regularised(level, returns, columns)
    sums, x = jnp.split(from_entry(level, solved) * level.pace, [SUMS])

    # A level that nobody leaves upward is not eliminated, and must only stay finite.
    leak = jnp.where(level.offered.max() > 0, rises[:, : shape.channels].sum(1), level.mass)
    after_falling = above.down_times(conserved(level, jnp.concatenate([rises, solved], 1), leak))
    returns, accrued, descent = jnp.split(after_falling, [rises.shape[1], rises.shape[1] + SUMS], 1)
    scale = lax.stop_gradient(jnp.abs(accrued[:, 0]).max())
    means, shift = moved_means(accrued[: shape.arrival_phases], below.means)
    higher = below._replace(
        n=above.n,
        returns=level.times_start(returns),
        accrued=centred(accrued, shift) / scale,
        log_scale=below.log_scale + jnp.log(scale),
        means=means,
    )
    return _LevelSolve(below=higher, descent=descent, sums=per_unit_time(sums, below.means), x=x)


def eliminate_levels(
    model: Model, shape: Shape, below: EliminatedLevels, active: Callable[[EliminatedLevels], Flag]
) -> EliminatedLevels:
    """Eliminate levels one by one, for as long as `active` holds."""
    bound = shape.levels if shape.traced else None
    return masked_while(active, lambda below: _solve_level(model, shape, below).below, below, bound)


def eliminate_and_keep(
    model: Model, shape: Shape, below: EliminatedLevels, active: Callable[[EliminatedLevels], Flag]
) -> tuple[EliminatedLevels, Float[Array, "levels state state"]]:
    """Eliminate at most `shape.levels` - 1 levels while `active` holds, and keep the matrices that lead down."""
    unused: Array = jnp.zeros((shape.width, shape.width))

    def step(below: EliminatedLevels, _: None) -> tuple[EliminatedLevels, Array]:
        return masked_cond(active(below), lambda: _solve_level(model, shape, below, keeping=True)[:2], (below, unused))

    return lax.scan(jax.checkpoint(step, prevent_cse=False) if shape.traced else step, below, length=shape.levels - 1)


class _Doubling(NamedTuple):
    below: EliminatedLevels
    segment: Segment
    segments_left: Count  # of the present length


def _eliminate_by_doubling(
    model: Model, shape: Shape, task: Task, below: EliminatedLevels, count: Count
) -> EliminatedLevels:
    """Eliminate `count` repeating levels, a segment for each binary digit. In an unlimited room, as many as matter."""
    chain = model.chain
    level, unlimited = Blocks(model, shape, chain.steady_from + 1), chain.capacity == UNLIMITED

    def use_or_double(state: _Doubling) -> _Doubling:
        below, segment, left = state
        left = jnp.where(unlimited & doubling.is_unlimited(level, segment, task), 1, left)
        uses = left % 2 == 1
        levels_below = segment._replace(
            length=below.n - chain.steady_from,
            log_up=jnp.float64(-jnp.inf),
            log_down=jnp.float64(-jnp.inf),
            upper_returns=below.returns,
            upper_sums=below.accrued,
            log_upper_sums=below.log_scale,
        )
        both = doubling.join(level, select(uses, levels_below, segment), segment)
        higher = below._replace(
            n=below.n + segment.length,
            returns=both.upper_returns,
            accrued=both.upper_sums,
            log_scale=both.log_upper_sums,
        )
        return select(uses, _Doubling(higher, segment, left - 1), _Doubling(below, both, left // 2))

    count = jnp.where(unlimited & (count > 0), 2**MOST_DOUBLINGS, count)
    first = _Doubling(below=below, segment=doubling.neighbours(level), segments_left=count)
    return masked_while(lambda state: state.segments_left > 0, use_or_double, first, None).below


def substitute(descents: Array, top: Array, steps: Count) -> Float[Array, "levels state"]:
    """Return x(n) of the levels that were kept, in any scale, from that of the last one, `steps` above the first."""

    def descend(x: jax.Array, item: tuple[Count, Array]) -> tuple[jax.Array, Any]:
        place, descent = item
        lower = jnp.where(place < steps, x @ descent, x)
        size = jnp.where(place < steps, jnp.abs(lower).max(), 1)
        return lower / size, (lower / size, -jnp.log(size))

    unit = jnp.divide(top, jnp.abs(top).max())
    _, (lower, log_ratios) = lax.scan(descend, unit, (jnp.arange(len(descents)), descents), reverse=True)
    weights = jnp.where(jnp.arange(len(descents) + 1) <= steps, jnp.exp(log_weights(log_ratios)), 0)
    return jnp.concatenate([lower, unit[None]]) * weights[:, None]


def stopped_short(active: Callable[[EliminatedLevels], Flag], below: EliminatedLevels) -> Scalar:
    """Return an infinite error if the shape had too few levels for an elimination to end."""
    return jnp.where(active(below), jnp.inf, 0)


def _queueing_cut_off(task: Task, n: Int[Array, " *slots"]) -> Float[Array, " *slots"]:
    """Return the time in the queue that is missed with each arrival that a cut-off at level n loses."""
    chain, geometric = lax.stop_gradient((task.chain, task.tail.geometric))
    if_patient = (n - chain.servers + 1 / geometric.complement) / geometric.wait_rate
    return jnp.where(chain.is_impatient, chain.mean_patience, if_patient)


def outcome_of(task: Task, sums: Array, top: Array, omitted: Array, detail: object = None) -> Outcome:
    """Return the outcome of a queue that was closed at level `top`. All three may lead with an axis of capacities."""
    chain, totals = task.chain, Totals._make(jnp.moveaxis(sums, -1, 0)[:-1])
    unlimited = chain.capacity == UNLIMITED
    # The levels under the floor fall off within the root of the servers.
    omitted += jnp.abs(sums[..., -1] / totals.time) * jnp.sqrt(1.0 * chain.servers)
    omitted += indicator(unlimited) * 2 * jnp.abs(ratio(totals.lost * _queueing_cut_off(task, top), totals.queued))
    # Near a load of 1, rounding in the rates tilts a long room.
    tilted = jnp.minimum(jnp.where(unlimited, jnp.inf, top - chain.servers), 1 / jnp.abs(1 - task.tail.load))
    rounding = ROUNDING * jnp.where(chain.is_impatient, 0, jnp.maximum(tilted, 0))
    return Outcome(
        totals=totals._replace(lost=jnp.where(unlimited, 0, totals.lost)),
        error=omitted + rounding + _BASE_ERROR,
        truncated=jnp.any(omitted > _MOST_OMITTED * task.control.tol),
        detail=detail,
    )


def _under(model: Model, shape: Shape, task: Task, top: Count) -> Callable[[EliminatedLevels], Flag]:
    """Return the test of whether level `top` has yet to be reached. An unlimited room may end before it."""
    chain = task.chain

    def active(below: EliminatedLevels) -> Flag:
        level, log_scale = Blocks(model, shape, below.n), below.log_scale
        if shape.traced:  # at this level's decay, the mass must have been negligible `further_levels` before
            decay = jnp.minimum(task.tail.arrival_phase @ level.offered / level.pace, 1)
            log_scale += task.further_levels * jnp.log(decay)
        missed = level.offered.max() * _queueing_cut_off(task, below.n)
        accrued = below.accrued if below.means is None else centred(below.accrued, -below.means)
        queued = jnp.abs(accrued[: shape.arrival_phases, _QUEUED]).min()
        allowed = _TRUNCATION * task.control.tol / task.truncation.growth**2
        matters = missed * jnp.exp(-log_scale) > allowed * queued
        needed = below.n <= jnp.maximum(chain.steady_from, task.truncation.least)
        return (below.n < top) & ((chain.capacity < UNLIMITED) | ((matters | needed) & (below.n < limits.LEVELS)))

    return active


class _Closing(NamedTuple):
    below: EliminatedLevels
    sums: Float[Array, " sum"]
    closed: Flag


def _close_at(model: Model, shape: Shape, task: Task, below: EliminatedLevels, capacity: Count) -> _Closing:
    """Eliminate the levels under a capacity, and close the queue there. A capacity of 0 is skipped."""
    chain, active = task.chain, _under(model, shape, task, capacity)

    def next_level(state: _Closing) -> _Closing:
        below = state.below
        if shape.settings.route == DOUBLING:
            repeating = (below.n >= chain.steady_from) & ~jnp.asarray(chain.is_impatient)
            doubles = ~state.closed & repeating & (capacity - below.n >= LEAST_DOUBLED)
            count = jnp.where(doubles, capacity - below.n, 0)
            below = masked_cond(doubles, lambda: _eliminate_by_doubling(model, shape, task, state.below, count), below)
        full = ~active(below) | (below.n > state.below.n)
        visit = _solve_level(model, shape, below, full)
        return _Closing(below=select(full, below, visit.below), sums=visit.sums, closed=full)

    first = _Closing(below=below, sums=jnp.zeros(SUMS).at[0].set(1), closed=capacity == 0)
    return masked_while(lambda state: ~state.closed, next_level, first, shape.levels if shape.traced else None)


def _scalars(model: Model, shape: Shape, task: Task) -> Outcome:
    """Solve for ascending capacities, which share one pass."""

    def next_capacity(below: EliminatedLevels, capacity: Count) -> tuple[EliminatedLevels, tuple[Array, Count, Scalar]]:
        below, sums, closed = _close_at(model, shape, task, below, jnp.minimum(capacity, task.chain.capacity))
        return below, (sums, below.n, jnp.where(closed, 0.0, jnp.inf))

    return outcome_of(task, *lax.scan(next_capacity, nothing_below(shape, task), task.capacities)[1])


def _kept_levels(model: Model, shape: Shape, first: Count, last: Count, xs: Array, totals: Totals) -> KeptLevels:
    """Return the levels from `first` to `last`, from their x(n) in any scale and the totals of a unit of time."""

    def offered(n: Count) -> Array:
        return jnp.where(n < last, Blocks(model, shape, n).offered, Blocks(model, shape, n, full=True).offered)

    numbers = first + jnp.arange(len(xs))
    xs = xs.reshape(len(xs), -1, shape.arrival_phases)
    arriving = (xs * jax.vmap(offered)(numbers)[:, None]).sum(2)
    if shape.keep == Keep.LEVELS:
        scale = 1 / xs[:, 0].sum()
    else:  # the levels with a free server were not kept
        scale = ratio(totals.delayed + totals.lost, arriving[:, 0].sum())
    xs, arriving = xs * scale, arriving * scale
    levels = Levels(
        mass=xs[:, 0].sum(1),
        offered=arriving[:, 0],
        joining=jnp.where((numbers < last)[:, None], arriving, 0),
        last=last - first,
        geometric=no_geometric(),
        unsettled=jnp.float64(shape.unlimited),
    )
    return KeptLevels(levels=levels, totals=totals, model=model)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return the totals, and the levels' distribution if the shape keeps it."""
    chain, model = task.chain, model_of(task.chain, task.inputs)
    if not shape.keep:
        return _scalars(model, shape, task)
    below, active = nothing_below(shape, task), _under(model, shape, task, chain.capacity)
    if shape.keep == Keep.WAITS:
        below = eliminate_levels(
            model, shape, below, lambda below: below.n < jnp.minimum(chain.servers, chain.capacity)
        )
    first = below.n
    below, descents = eliminate_and_keep(model, shape, below, active)
    *_, sums, x = _solve_level(model, shape, below, full=True, keeping=True)
    xs = substitute(descents, x, below.n - first)
    window = _kept_levels(model, shape, first, below.n, xs, Totals._make(sums[:-1]))
    if not shape.unlimited:
        return outcome_of(task, sums, below.n, stopped_short(active, below), window)
    outcome = outcome_of(task, sums, below.n, jnp.float64(0), window)
    short_for_derivatives = (task.further_levels > 0) & active(below)
    return outcome._replace(truncated=outcome.truncated | short_for_derivatives)
