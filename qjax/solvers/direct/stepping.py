"""The direct method's scalar metrics: one pass upward, shared by all the capacities of a queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from qjax.metrics.totals import Totals, truncation_error
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor
from qjax.numerics.arrays import Array, Count, Flag
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.loops import repeat, when
from qjax.solvers import Outcome, Task
from qjax.solvers.direct.doubling import close_across, close_unlimited, open_room, waiting_room
from qjax.solvers.direct.elimination import (
    TOTALS,
    Below,
    Visit,
    absorb,
    close,
    nothing_below,
    steady_visit,
    visit_of,
    visits_repeat,
)
from qjax.solvers.direct.pairing import pair_up
from qjax.solvers.direct.work import HEAD_START, LEAP, PAIR
from qjax.solvers.iteration.cutoff import first_cutoff

BASE_ERROR = 64 * ROUNDING  # of closing a queue and forming its metrics
_LEVELS_THAT_ROUND = 4096  # rounding is taken to add up over the levels, at most this many
_NARROWER = 0.6  # the share of the configurations that a head start has
_TRUNCATION = 1e-3  # the share of `tol` that cutting off an impatient queue may use


def _climb(chain: Chain, shape: Shape, below: Below, target: Count, visit: Visit | None = None) -> Below:
    """Eliminate the levels under `target`, which all have this `visit` if one is given."""

    def step(below: Below) -> Below:
        level = Level(chain, shape, jnp.minimum(below.n, target - 1))  # a lane that is done must stay regular
        return absorb(level, visit or visit_of(level), below).below

    return repeat(lambda below: below.n < target, step, below, shape.levels if shape.traced else None)


def _head_start(chain: Chain, shape: Shape, target: Count) -> Below:
    """Eliminate the levels under `target` that fit a narrower shape, at a fraction of the cost."""
    blank = nothing_below(shape)
    if shape.configurations < HEAD_START:
        return blank
    servers = int(shape.servers * _NARROWER ** (1 / (shape.service_phases - 1)))
    small = shape.but(servers=servers, levels=min(shape.levels, servers))
    # The last of them must not cross into a configuration that the small shape lacks.
    target = jnp.minimum(jnp.minimum(target, chain.servers), servers)
    below = _climb(chain, small, _head_start(chain, small, target), target)
    spare = (0, shape.configurations - small.configurations)
    returns = below.returns.reshape(*below.returns.shape[:2], shape.channels, -1)
    returns = jnp.pad(returns, ((0, 0), spare, (0, 0), spare)).reshape(blank.returns.shape)
    return below._replace(returns=returns, totals=jnp.pad(below.totals, ((0, 0), spare, (0, 0))))


def _each_capacity(chain: Chain, shape: Shape, capacities: Int[Array, " slots"]) -> Totals:
    """Return the totals for ascending capacities. Zeros are skipped."""
    shared_factors = factor(Level(chain, shape, capacities[0], True)) if visits_repeat(chain, shape) else None
    below = _head_start(chain, shape, capacities[0])
    steady = steady_visit(chain, shape)
    if steady is not None:
        below = _climb(chain, shape.but(levels=min(shape.levels, shape.servers)), below, chain.servers)

    def answer(below: Below, capacity: Count) -> tuple[Below, Totals]:
        below = _climb(chain, shape, below, capacity, steady)
        top = Level(chain, shape, capacity, True)
        return below, close(top, factor(top) if shared_factors is None else shared_factors, below)[1]

    if len(capacities) == 1:
        return jax.tree.map(lambda total: total[None], answer(below, capacities[0])[1])

    def unless_zero(below: Below, capacity: Count) -> tuple[Below, Totals]:
        return when(capacity > 0, lambda: answer(below, capacity), (below, Totals._make(jnp.ones(TOTALS))))

    return lax.scan(unless_zero, below, capacities)[1]


class _Room(NamedTuple):
    below: Below
    totals: Totals  # with a capacity of `below.n`
    next_capacity: Count


def enough_room(shape: Shape, task: Task, ceiling: int) -> tuple[Count, Totals]:
    """Return a capacity, up to `ceiling`, that an impatient queue all but never fills, and its totals."""
    chain, tail = lax.stop_gradient((task.chain, task.tail))
    first_capacity = jnp.minimum(first_cutoff(chain, shape, tail), ceiling)
    shape = shape.but(traced=False)

    def too_small(room: _Room) -> Flag:
        return (room.below.n < ceiling) & ~(truncation_error(chain, room.totals) <= task.control.tol * _TRUNCATION)

    def enlarge(room: _Room) -> _Room:
        capacity = room.next_capacity
        below = _climb(chain, shape, room.below, capacity)
        top = Level(chain, shape, capacity, True)
        further = jnp.minimum(capacity + 8 + (capacity - chain.servers) // 4, ceiling)
        return _Room(below=below, totals=close(top, factor(top), below)[1], next_capacity=further)

    first = _Room(
        below=nothing_below(shape),
        totals=Totals._make(jnp.full(TOTALS, jnp.nan)),
        next_capacity=first_capacity,
    )
    room = repeat(too_small, enlarge, first, None)
    return room.below.n, room.totals


def solve(shape: Shape, task: Task) -> Outcome:
    chain, load = task.chain, task.tail.load
    error = BASE_ERROR + ROUNDING * jnp.minimum(chain.capacity, _LEVELS_THAT_ROUND) * (not shape.unlimited)
    if shape.route in (LEAP, PAIR):
        target = chain.steady_from + 1
        if shape.route == PAIR:
            below = pair_up(chain, shape, target)
        else:
            below = _climb(chain, shape, _head_start(chain, shape, target), target)
        stretch = waiting_room(chain, shape)
        if shape.unlimited:
            shares, totals = close_unlimited(chain, shape, below, stretch)
            first = shares * jnp.exp(-below.log_scale)  # in the scale of the totals
            room = open_room(chain, shape, task.tail, stretch, first, totals) if shape.keep else None
            return Outcome(totals=totals, error=error + ROUNDING / (1 - load), detail=room)
        # Near load 1, rounding in the rates tilts a long room by this much.
        error += ROUNDING * jnp.minimum(stretch.length, 1 / jnp.abs(1 - load))
        return Outcome(totals=close_across(chain, shape, below, stretch), error=error)
    if not shape.unlimited:
        return Outcome(totals=_each_capacity(chain, shape, jnp.minimum(task.capacities, chain.capacity)), error=error)
    capacity, totals = enough_room(shape, task, shape.levels)
    error += truncation_error(chain, totals)
    if shape.traced:
        totals = _each_capacity(chain, shape, capacity[None])
    return Outcome(totals=totals, error=error, cramped=(capacity == shape.levels) & (error > task.control.tol))
