"""The direct method's scalar metrics: one pass upward, shared by all the capacities of a queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from qjax.metrics.measures import Totals, truncation_error
from qjax.model.chain import Chain, Shape, plain_law, time_in_phases
from qjax.model.generator import Level, local_inverse
from qjax.numerics.arrays import Array, Count, Flag
from qjax.numerics.control_flow import masked_cond, masked_while
from qjax.numerics.fixed_point import ROUNDING
from qjax.solvers import Outcome, Task
from qjax.solvers.direct.adjoint import BoundarySolver, eliminate_and_solve
from qjax.solvers.direct.cost import DOUBLING, PAIR, route_of
from qjax.solvers.direct.doubling import Exits, LevelSegment, pair_up, solve_across_segment, waiting_room
from qjax.solvers.direct.elimination import (
    TOTALS,
    BoundarySolution,
    CensoredLevels,
    eliminate_levels,
    first_levels,
    nothing_below,
    sojourns_repeat,
    solve_boundary,
    steady_sojourn,
)
from qjax.solvers.direct.unlimited import g_matrix, open_room, solve_unlimited
from qjax.solvers.truncation import first_cutoff, with_rest_of_room

BASE_ERROR = 64 * ROUNDING  # Closing a queue and forming its metrics leaves this relative error.
_LEVELS_THAT_ROUND = 4096  # Rounding is taken to add up over at most this many levels.
_TRUNCATION = 1e-3  # Cutting off an impatient queue may use this share of `tol`.


def _each_capacity(chain: Chain, shape: Shape, capacities: Int[Array, " slots"]) -> Totals:
    """Return the totals for ascending capacities. Zeros are skipped."""
    if len(capacities) == 1:
        return jax.tree.map(
            lambda total: total[None], eliminate_and_solve(solve_boundary, shape, chain, None, capacities[0]).totals
        )
    shared_factors = local_inverse(Level(chain, shape, capacities[0], True)) if sojourns_repeat(chain, shape) else None
    steady = steady_sojourn(chain, shape)

    def answer(below: CensoredLevels, capacity: Count) -> tuple[CensoredLevels, Totals]:
        below = eliminate_levels(chain, shape, below, capacity, steady)
        return below, solve_boundary(chain, shape, shared_factors, below).totals

    def unless_zero(below: CensoredLevels, capacity: Count) -> tuple[CensoredLevels, Totals]:
        return masked_cond(capacity > 0, lambda: answer(below, capacity), (below, Totals._make(jnp.ones(TOTALS))))

    return lax.scan(unless_zero, first_levels(chain, shape, capacities[0], steady), capacities)[1]


class _Room(NamedTuple):
    below: CensoredLevels
    totals: Totals  # with a capacity of `below.n`
    next_capacity: Count


def enough_room(shape: Shape, task: Task, ceiling: int) -> tuple[Count, Totals]:
    """Return a capacity, up to `ceiling`, that an impatient queue all but never fills, and its totals."""
    chain, tail = lax.stop_gradient((task.chain, task.tail))
    first_capacity = jnp.minimum(first_cutoff(chain, shape, tail), ceiling)
    shape = shape.but(traced=False)

    def too_small(room: _Room) -> Flag:
        return (room.below.n < ceiling) & ~(truncation_error(room.totals) <= task.control.tol * _TRUNCATION)

    def enlarge(room: _Room) -> _Room:
        capacity = room.next_capacity
        below = eliminate_levels(chain, shape, room.below, capacity)
        further = jnp.minimum(capacity + 8 + (capacity - chain.servers) // 4, ceiling)
        return _Room(below=below, totals=solve_boundary(chain, shape, None, below).totals, next_capacity=further)

    first = _Room(
        below=nothing_below(shape),
        totals=Totals._make(jnp.full(TOTALS, jnp.nan)),
        next_capacity=first_capacity,
    )
    room = masked_while(too_small, enlarge, first, None)
    return room.below.n, room.totals


def _close_under_room(
    boundary: BoundarySolver, shape: Shape, chain: Chain, room: Exits | LevelSegment
) -> BoundarySolution:
    border = chain.steady_from + 1
    if route_of(shape) == PAIR:
        return boundary(chain, shape, room, pair_up(chain, shape, border))
    return eliminate_and_solve(boundary, shape, chain, room, border)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals and their error."""
    chain, load = task.chain, task.tail.load
    rounding_levels = jnp.where(shape.unlimited, 0, jnp.minimum(chain.capacity, _LEVELS_THAT_ROUND))
    error = BASE_ERROR + ROUNDING * rounding_levels
    if route_of(shape) in (DOUBLING, PAIR) and shape.unlimited:
        room = g_matrix(shape, chain)
        solution = _close_under_room(solve_unlimited, shape, chain, room)
        detail = open_room(chain, shape, task.tail, room, solution) if shape.keep else None
        return Outcome(totals=solution.totals, error=error + ROUNDING / (1 - load), detail=detail)
    if route_of(shape) in (DOUBLING, PAIR):
        segment = waiting_room(chain, shape)
        # Near load 1, rounding in the rates tilts a long room by this much.
        error += ROUNDING * jnp.minimum(segment.length, 1 / jnp.abs(1 - load))
        totals = _close_under_room(solve_across_segment, shape, chain, segment).totals
        if shape.traced:
            dropped = chain.capacity - chain.steady_from - 1 - segment.length
            rate = None if shape.coupled else 1 / time_in_phases(plain_law(chain.service, chain.steady_from)).sum()
            totals = with_rest_of_room(chain, totals, dropped, rate)
        return Outcome(totals=totals, error=error)
    if not shape.unlimited:
        return Outcome(totals=_each_capacity(chain, shape, jnp.minimum(task.capacities, chain.capacity)), error=error)
    capacity, totals = enough_room(shape, task, shape.levels)
    error += truncation_error(totals)
    truncated = (capacity == shape.levels) & (error > task.control.tol)
    if shape.traced:
        capacity += task.further_levels
        truncated |= capacity > shape.levels
        totals = _each_capacity(chain, shape, jnp.minimum(capacity, shape.levels)[None])
    return Outcome(totals=totals, error=error, truncated=truncated)
