"""Solving one level's own equations: the time spent in each of its states before the level is left."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from qjax.model.level import Level, States, mix
from qjax.numerics.arrays import Array
from qjax.numerics.linalg import time_in_states
from qjax.numerics.loops import any_lane

_MOST_STEPS = 10**6  # moves in one path, past which a cyclic law gives NaN


def _has_arrival_moves(level: Level) -> bool:
    return level.shape.arrival_phases > 1 and (level.shape.arrival_moves or level.full is not False)


def factor(level: Level) -> Array:
    """Return the inverse of minus the level's own block, in the smallest form that its structure allows."""
    phases, size = level.shape.arrival_phases, level.shape.configurations
    leak, moves = level.leak[..., 0], jnp.broadcast_to(level.arrival_moves, (size, phases, phases))
    if not level.shape.service_moves:
        return jax.vmap(time_in_states)(moves, leak.T) if _has_arrival_moves(level) else 1 / level.leak
    progress = jnp.broadcast_to(level.progress(jnp.eye(size)[None]), (phases, size, size))
    if not _has_arrival_moves(level):
        return jax.vmap(time_in_states)(progress, leak)
    rates = progress[:, :, None] * jnp.eye(phases)[:, None, :, None]
    rates += moves.transpose(1, 0, 2)[..., None] * jnp.eye(size)[:, None]
    return time_in_states(rates.reshape(leak.size, leak.size), leak.ravel())


def stay(level: Level, factors: Array, x: States, flow: bool = False) -> States:
    """Apply that inverse."""
    if not level.shape.service_moves:
        return mix(factors, x, flow) if _has_arrival_moves(level) else factors * x
    matrix = jnp.swapaxes(factors, -1, -2) if flow else factors
    return (matrix @ x.reshape(-1, x.shape[-1])).reshape(x.shape) if _has_arrival_moves(level) else matrix @ x


def settle(moves: Callable[[States], States], total_rate: States, source: States) -> States:
    """Return x = (source + moves(x)) / total_rate, without matrices or subtraction.

    The terms are the paths of 0, 1, 2, ... moves. They end after finitely many for acyclic laws, and shrink
    geometrically otherwise.
    """

    def add_paths(onward: Callable[[Array], Array], source: Array) -> Array:
        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            steps, term, total = state
            size, whole = (jnp.abs(x.real) + jnp.abs(x.imag) for x in (term, total))
            return (size.max((0, 1)) > 1e-17 * whole.max((0, 1))).any()

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, term, total = state
            term = onward(term) / total_rate
            return steps + 1, term, total + term

        first = source / total_rate
        start: tuple[Array, Array, Array] = (jnp.int64(0), first, first)
        state = lax.while_loop(lambda s: any_lane(unfinished(s)) & (s[0] < _MOST_STEPS), add, start)
        return jnp.where(unfinished(state), jnp.nan, state[2])

    def moves_back(x: Array) -> Array:
        return jax.linear_transpose(moves, x)(x)[0]

    return lax.custom_linear_solve(
        lambda x: total_rate * x - moves(x),
        source,
        lambda _, source: add_paths(moves, source),
        lambda _, source: add_paths(moves_back, source),
    )


def relax(level: Level, inflow: States, x: States) -> States:
    """Return probabilities `x` moved towards balance with `inflow`, by about as many steps as there are phases."""
    shape = level.shape
    hops = (shape.arrival_phases - 1) * shape.arrival_moves + (shape.service_phases - 1) * bool(shape.service_moves)
    hold = level.holding_time

    def step(x: Array, _: None = None) -> tuple[Array, None]:
        return (inflow + level.within(x, flow=True)) * hold, None

    return lax.scan(step, x, length=hops + 1)[0] if hops else step(x)[0]
