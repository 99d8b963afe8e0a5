"""Eliminating the expansion's levels upward, and closing a room that is finite or has been cut off.

Once the levels under n are gone, x(n - 1) = x(n) ratio(n), and a fall from level n comes back to it by `returns`:

    ratio(n) = D(n) (-L(n - 1) - returns(n - 1))^-1,    returns(n) = ratio(n) U(n - 1).

Levels far below the offered load hold no mass and are left out, so the cost grows with the root of the servers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax import limits
from qjax.metrics.totals import Levels, Totals
from qjax.model.chain import Keep, Shape
from qjax.model.tail import no_geometric
from qjax.numerics.arrays import Array, Count, Flag, Scalar, ratio
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.loops import repeat, when
from qjax.numerics.signed import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.expansion.terms import Block, Blocks, Model, model_of
from qjax.solvers.expansion.work import depth_of_floor

BASE_ERROR = 256 * ROUNDING  # what rounding leaves even where two degrees agree to the last digit
_TRUNCATION = 1e-3  # the share of `tol` that leaving out levels aims for,
_CRAMPED = 0.1  # and the share past which the queue is solved again with more of them
_QUEUED = Totals._fields.index("queued")


class Below(NamedTuple):
    """All levels under n, seen from level n."""

    n: Count
    returns: Block
    accrued: Float[Array, "state column"]  # the totals and the time at the floor, times exp(-log_scale)
    log_scale: Scalar


class Window(NamedTuple):
    """The distribution of a room that ends, over the levels that were kept."""

    levels: Levels  # from n = 0 if all were kept, and otherwise from the first one with every server busy
    totals: Totals  # in the same scale
    model: Model


def floor_of(shape: Shape, task: Task) -> Count:
    """Return the lowest level that is solved."""
    chain = task.chain
    if shape.keep == Keep.LEVELS or len(chain.arrivals.exits) > 1:
        return jnp.zeros_like(chain.servers)
    offered = lax.stop_gradient(task.tail.load) * chain.servers
    if shape.finite_source:  # that is the load of one idle source
        offered = chain.sources * offered / (1 + offered)
    busy = jnp.minimum(offered, jnp.minimum(chain.servers, chain.capacity))
    return jnp.maximum(busy - depth_of_floor(shape, busy) * task.effort.growth, 0).astype(int)


def nothing_below(shape: Shape, floor: Count) -> Below:
    return Below(
        n=floor,
        returns=jnp.zeros((shape.width, shape.width)),
        accrued=jnp.zeros((shape.width, len(Totals._fields) + 1)),
        log_scale=jnp.float64(0),
    )


def accrued_at(level: Blocks, below: Below, floor: Count) -> Float[Array, "state column"]:
    """Return what a unit of each state of the level adds to the totals, in it and below it."""
    at_floor = level.mass * ((level.n == floor) & (floor > 0))
    return below.accrued + jnp.column_stack([level.totals, at_floor]) * jnp.exp(-below.log_scale)


def _absorb(model: Model, shape: Shape, floor: Count, below: Below) -> tuple[Below, Block]:
    """Eliminate level `below.n`. Also return the ratio of the level above it."""
    level, above = Blocks(model, shape, below.n), Blocks(model, shape, below.n + 1)
    rising = jnp.where(level.offered.max() > 0, level.offered, 1)  # a lane that is done must stay regular
    block = level.conserving(level.local + below.returns, level.on_mass(rising))
    step = above.down_times(inverse(-block))
    accrued = step @ accrued_at(level, below, floor)
    scale = lax.stop_gradient(jnp.abs(accrued[:, 0]).max())
    higher = Below(
        n=above.n, returns=level.times_up(step), accrued=accrued / scale, log_scale=below.log_scale + jnp.log(scale)
    )
    return higher, step


def climb(model: Model, shape: Shape, floor: Count, below: Below, active: Callable[[Below], Flag]) -> Below:
    """Eliminate levels for as long as `active` holds."""
    return repeat(
        active, lambda below: _absorb(model, shape, floor, below)[0], below, shape.levels if shape.traced else None
    )


def climb_keeping(
    model: Model, shape: Shape, floor: Count, below: Below, active: Callable[[Below], Flag]
) -> tuple[Below, Float[Array, "levels state state"]]:
    """Do the same for at most `shape.levels` - 1 levels, and keep their ratios."""
    unused: Array = jnp.zeros((shape.width, shape.width))

    def step(below: Below, _: None) -> tuple[Below, Array]:
        return when(active(below), lambda: _absorb(model, shape, floor, below), (below, unused))

    return lax.scan(jax.checkpoint(step, prevent_cse=False) if shape.traced else step, below, length=shape.levels - 1)


def substitute(ratios: Array, top: Array, steps: Count, log_scale: Scalar) -> Float[Array, "levels state"]:
    """Return x(n) of the levels that were kept, from that of the last one, which is `steps` above the first."""

    def descend(state: tuple[Array, Scalar], item: tuple[Count, Array]) -> tuple[tuple[Array, Scalar], Array]:
        (x, log), (place, step) = state, item
        x = jnp.where(place < steps, x @ step, x)
        size = lax.stop_gradient(jnp.abs(x).max())
        return (x / size, log + jnp.log(size)), x * jnp.exp(log)

    start: tuple[Array, Scalar] = (top, -log_scale)
    _, lower = lax.scan(descend, start, (jnp.arange(len(ratios)), ratios), reverse=True)
    xs = jnp.concatenate([lower, top[None] * jnp.exp(-log_scale)])
    return jnp.where((jnp.arange(len(xs)) <= steps)[:, None], xs, 0)


def regular(level: Blocks, block: Block) -> Block:
    """Return a matrix whose inverse, summed over the rows of term 0, is a solution of x block = 0."""
    pace = lax.stop_gradient(level.model.servers.rate * level.chain.servers)
    return -level.conserving(block, pace * level.mass)


def _close(model: Model, shape: Shape, floor: Count, below: Below) -> tuple[Float[Array, " state"], Array]:
    """Return x(n) of the full level `below.n`, in any scale, and the columns that it gives."""
    top = Blocks(model, shape, below.n, full=True)
    x = top.mass @ inverse(regular(top, top.local + below.returns))
    return x, x @ accrued_at(top, below, floor)


def floor_error(model: Model, columns: Array) -> Scalar:
    """Return the mass of the levels under the floor, which fall off within the root of the servers."""
    return jnp.abs(columns[..., -1] / columns[..., 0]).max() * jnp.sqrt(1.0 * model.chain.servers)


def stopped_short(active: Callable[[Below], Flag], below: Below) -> Scalar:
    """Return an infinite error if the shape had too few levels for a climb to end."""
    return jnp.where(active(below), jnp.inf, 0)


def outcome_of(task: Task, columns: Array, omitted: Scalar, rounding: Scalar | float, detail: object) -> Outcome:
    return Outcome(
        totals=Totals._make(jnp.moveaxis(columns, -1, 0)[:-1]),
        error=omitted + rounding + BASE_ERROR,
        cramped=omitted > _CRAMPED * task.control.tol,
        detail=detail,
    )


def _queueing_cut_off(shape: Shape, task: Task, n: Count) -> Scalar:
    """Return the time in the queue that is missed with each arrival that a cut-off at level n loses."""
    if shape.impatient:
        return 1 / task.chain.abandon_rate
    geometric = task.tail.geometric
    return (n - task.chain.servers + 1 / geometric.complement) / geometric.wait_rate


def _below_the_top(model: Model, shape: Shape, task: Task) -> Callable[[Below], Flag]:
    """Return whether the top has yet to be reached. An unlimited room ends where it is all but never filled."""
    chain = task.chain
    if not shape.unlimited:
        return lambda below: below.n < chain.capacity

    def too_low(below: Below) -> Flag:
        missed = Blocks(model, shape, below.n).offered.max() * _queueing_cut_off(shape, task, below.n)
        queued = jnp.abs(below.accrued[: shape.arrival_phases, _QUEUED]).min()
        allowed = _TRUNCATION * task.control.tol / task.effort.growth**2
        matters = missed * jnp.exp(-below.log_scale) > allowed * queued
        return (matters | (below.n <= jnp.maximum(chain.steady_from, task.effort.least))) & (below.n < limits.LEVELS)

    return too_low


def _each_capacity(model: Model, shape: Shape, task: Task, floor: Count) -> Array:
    """Return the columns for ascending capacities, which share one pass. Zeros are skipped."""

    def answer(below: Below, capacity: Count) -> tuple[Below, Array]:
        def climb_and_close() -> tuple[Below, Array]:
            reached = climb(model, shape, floor, below, lambda below: below.n < capacity)
            return reached, _close(model, shape, floor, reached)[1]

        skipped: Array = 1.0 * (jnp.arange(below.accrued.shape[1]) < len(Totals._fields))
        return when(capacity > 0, climb_and_close, (below, skipped))

    return lax.scan(answer, nothing_below(shape, floor), task.capacities)[1]


def _window(model: Model, shape: Shape, first: Count, last: Count, xs: Array, totals: Totals) -> Window:
    def offered(n: Count) -> Array:
        return jnp.where(n < last, Blocks(model, shape, n).offered, Blocks(model, shape, n, full=True).offered)

    numbers = first + jnp.arange(len(xs))
    xs = xs.reshape(len(xs), -1, shape.arrival_phases) / totals.time
    arriving = (xs * jax.vmap(offered)(numbers)[:, None]).sum(2)
    levels = Levels(
        mass=xs[:, 0].sum(1),
        offered=arriving[:, 0],
        joining=jnp.where((numbers < last)[:, None], arriving, 0),
        last=last - first,
        geometric=no_geometric(),
        unsettled=jnp.float64(shape.unlimited),
    )
    return Window(levels=levels, totals=Totals._make(total / totals.time for total in totals), model=model)


def solve(shape: Shape, task: Task) -> Outcome:
    chain = task.chain
    model, floor = model_of(chain, shape, task.effort.degree), floor_of(shape, task)
    if len(task.capacities) > 1:
        columns = _each_capacity(model, shape, task, floor)
        return outcome_of(task, columns, floor_error(model, columns), 0.0, None)

    below, active = nothing_below(shape, floor), _below_the_top(model, shape, task)
    first = jnp.minimum(chain.servers, chain.capacity) if shape.keep == Keep.WAITS else floor
    if shape.keep == Keep.WAITS:
        below = climb(model, shape, floor, below, lambda below: below.n < first)
    if shape.keep:
        below, ratios = climb_keeping(model, shape, floor, below, active)
    else:
        below = climb(model, shape, floor, below, active)
    x, columns = _close(model, shape, floor, below)
    totals = Totals._make(columns[:-1])
    omitted = floor_error(model, columns)
    if not shape.unlimited:
        omitted += stopped_short(active, below)
    if shape.unlimited:
        cut_off = jnp.abs(ratio(totals.lost * _queueing_cut_off(shape, task, below.n), totals.queued))
        omitted += 2 * jnp.maximum(cut_off, _TRUNCATION * task.control.tol)
    window = None
    if shape.keep:
        xs = substitute(ratios, x, below.n - first, below.log_scale)
        window = _window(model, shape, first, below.n, xs, totals)
    return outcome_of(task, columns, omitted, 0.0, window)
