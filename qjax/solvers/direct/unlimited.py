"""An unlimited waiting room whose levels are all alike.

Let G be the state to which each upward crossing returns, and T what accrues until then. One more level under the room
changes neither, so [G T] is a fixed point of joining that level to it. Its derivative therefore solves

    d[G T] = C + A d[G T] B,

where C is the join's own derivative, A gives the crossings one level higher, and B leads down by one level.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.wait_transform import OpenRoom
from qjax.metrics.waits import Flows
from qjax.model.chain import Chain, Shape
from qjax.model.generator import Level, apply_local_inverse
from qjax.model.tail import Tail, tail_states
from qjax.numerics.arrays import Array, Flag
from qjax.numerics.control_flow import any_lane, masked_while
from qjax.numerics.gth import stationary, time_in_states
from qjax.solvers.direct.doubling import MOST_DOUBLINGS, QUEUED, Exits, LevelSegment, accrued_in, join, single_level
from qjax.solvers.direct.elimination import (
    TOTALS,
    BoundarySolution,
    CensoredLevels,
    LevelSojourn,
    flat,
    padding,
    sojourn_of,
)

_IMPASSABLE_CHANCE = 1e-19  # A segment that is crossed with a smaller chance stands for an unlimited room.


def _repeating_level(chain: Chain, shape: Shape) -> Level:
    return Level(chain, shape, chain.steady_from + 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def g_matrix(shape: Shape, chain: Chain) -> Exits:
    """Return how the levels above `steady_from` are left, from each crossing into them."""
    level = _repeating_level(chain, shape)
    unused, longest = padding(level), (chain.capacity - chain.steady_from - 1) // 4

    def passable(segment: LevelSegment) -> Flag:
        through = jnp.where(unused, 0, segment.from_below.rises.sum(1)).max()
        return ((through > _IMPASSABLE_CHANCE) | (segment.length < 4)) & (segment.length < longest)

    return masked_while(passable, lambda segment: join(segment, segment, unused), single_level(level), None).from_below


def _sum_of_powers(left: Array, middle: Array, right: Array) -> Array:
    """Return the sum of left^k middle right^k over all k. Each squaring doubles the terms."""

    def add_up(left: Array, middle: Array, right: Array, transposed: bool) -> Array:
        def double(state: tuple) -> tuple:
            turn, left, total, right = state
            more = left.T @ total @ right.T if transposed else left @ total @ right
            return turn + 1, left @ left, total + more, right @ right

        def unfinished(state: tuple) -> Flag:
            return any_lane(state[1].sum() > _IMPASSABLE_CHANCE) & (state[0] < MOST_DOUBLINGS)

        return lax.while_loop(unfinished, double, (0, left, middle, right))[2]

    return lax.custom_linear_solve(
        lambda x: x - left @ x @ right,
        middle,
        lambda _, middle: add_up(left, middle, right, transposed=False),
        lambda _, middle: add_up(left, middle, right, transposed=True),
    )


@g_matrix.defjvp
def _g_matrix_jvp(shape: Shape, primals: tuple, tangents: tuple) -> tuple[Exits, Exits]:
    room, width = g_matrix(shape, *primals), shape.width
    known = jnp.concatenate([room.falls, room.totals], 1)
    one_more_waits = jnp.eye(TOTALS).at[0].add(QUEUED)
    passing = jnp.concatenate([jnp.zeros((TOTALS, width)), one_more_waits], 1)  # the rows of B for what has accrued

    def joined(chain: Chain) -> tuple[Array, tuple[Array, Array]]:
        level = _repeating_level(chain, shape)
        below, above, _ = single_level(level)
        leaving = jnp.concatenate([jnp.concatenate([above.falls, above.totals], 1), passing])
        returning = known @ leaving
        again = time_in_states(room.falls @ above.rises, returning[:, :width].sum(1) + padding(level))
        higher = below.rises @ again
        lower = leaving.at[:width].add(above.rises @ again @ returning)
        return jnp.concatenate([below.falls, below.totals], 1) + higher @ returning, (higher, lower)

    _, own_change, (higher, lower) = jax.jvp(joined, primals, tangents, has_aux=True)
    change = _sum_of_powers(higher, own_change, lower)
    return room, Exits(rises=jnp.zeros_like(room.rises), falls=change[:, :width], totals=change[:, width:])


def solve_unlimited(chain: Chain, shape: Shape, room: Exits, below: CensoredLevels) -> BoundarySolution:
    """Put a room that is never passed on the levels below."""
    shares = stationary(room.falls @ flat(below.returns), padding(_repeating_level(chain, shape)))
    exits = room.after(shares)
    return BoundarySolution.of(below, shares, exits.falls, accrued_in(below, exits))


def expected_upcrossings(
    level: Level, sojourn: LevelSojourn, falls: Float[Array, "crossing state"]
) -> Float[Array, "crossing crossing"]:
    """Return the crossings upward from a level of an unlimited room, from the first until the chain falls below it.

    `falls` is the state to which each crossing returns.
    """
    descends = falls @ apply_local_inverse(level, sojourn.factors, level.down_rate).ravel()
    return time_in_states(falls @ flat(sojourn.rises), descends + padding(level))


def open_room(chain: Chain, shape: Shape, tail: Tail, room: Exits, solution: BoundarySolution) -> OpenRoom:
    """Return what the wait needs, if the laws are steady from n = servers on."""
    level, totals = _repeating_level(chain, shape), solution.totals
    sojourn = sojourn_of(level)
    limit = level.leave(tail_states(chain, shape, tail), flow=True).ravel()
    return OpenRoom(
        flows=Flows(
            offered=totals.served_at_once + totals.delayed, at_once=totals.served_at_once, delayed=totals.delayed
        ),
        first=solution.rising,
        step=flat(level.enter(sojourn.rises)) @ expected_upcrossings(level, sojourn, room.falls),
        limit=limit / limit.sum(),
        geometric=tail.geometric,
    )
