"""One level's blocks of the generator, as operators on the servers' configurations, and the inverse of its own block.

Arrays over a level are [arrival phase, configuration, column]. Each block of the generator can be applied two ways,
without being formed: to values (the block times columns), or with `flow=True` to probabilities (rows times the block).
A `Level` may also stand for many levels, one a column. Its tables then have that axis last.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Shaped

from qjax.model.chain import Arrivals, Chain, Shape
from qjax.model.states import Shifts, configurations, shifts
from qjax.model.transitions import Transitions
from qjax.numerics.arrays import Array, indicator
from qjax.numerics.control_flow import any_lane
from qjax.numerics.gth import time_in_states
from qjax.numerics.jax_compat import current_trace

# A leading underscore lets an axis differ between the arguments of one call.
States: TypeAlias = Shaped[Array, "_arrival_phase configuration _column"]
Crossings: TypeAlias = Shaped[Array, "_channel configuration _column"]
Terms: TypeAlias = list[Array] | Array  # a few arrays, or many along a first axis

_UNROLLED = 12  # More terms than this are summed in a loop, to keep programs small.
# Padding is left at once, which keeps every system regular. At a rate that a real one could exceed, it would amplify
# what a derivative puts into it, by a factor that depends on the unit of time.
_PADDING_LEAK = 1e100

_MOST_STEPS = 10**6  # A cyclic law gives NaN if one path has more moves.


def _cached(compute: Callable[["Level"], Any]) -> Any:
    """A cached property. A value made inside a loop or a branch must not leak out, so each trace has its own."""

    @functools.wraps(compute)
    def get(level: "Level") -> Any:
        trace, known = current_trace(), level.known.setdefault(compute.__name__, [])
        for owner, value in known:
            if owner in (trace, level.trace):
                return value
        known.append((trace, compute(level)))
        return known[-1][1]

    return property(get)


def _slide(x: Array, offset: int) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (-offset, offset, 0), (0, 0, 0)]) if offset else x


def _gather(x: Array, positions: Array) -> Array:
    taken = jnp.asarray(x).at[:, jnp.maximum(positions, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where((positions >= 0)[:, None], taken, 0)


def _hop(x: Array, weights: Terms, moves: Shifts, flow: bool) -> Array:
    """Apply a sum of moves between configurations, each with its weight in the state that it leaves."""
    if moves.offsets is not None:
        terms = [_slide(w * x, -step) if flow else w * _slide(x, step) for w, step in zip(weights, moves.offsets)]
        return sum(terms[1:], terms[0])

    def term(weight: Array, positions: Array) -> Array:
        return _gather(weight * x, positions) if flow else weight * _gather(x, positions)

    tables = moves.source if flow else moves.target
    first = term(weights[0], tables[0])
    if len(tables) <= _UNROLLED:
        return sum(map(term, weights[1:], tables[1:]), first)

    def add(total: Array, move: tuple) -> tuple[Array, None]:
        return total + term(*move), None

    return lax.scan(add, first, (weights[1:], tables[1:]))[0]


def mix(matrix: Array, x: Array, flow: bool) -> Array:
    """Apply `matrix`, which is [configuration or 1, from, to] and perhaps a column axis, along the first axis."""
    matrix = matrix if matrix.ndim == 4 else matrix[..., None]
    matrix = matrix.transpose((1, 2, 0, 3) if flow else (2, 1, 0, 3))
    if len(matrix) <= 4:
        return _total([row * part for row, part in zip(matrix, x)])
    if matrix.shape[3] > 1:
        return (matrix * x[:, None]).sum(0)
    if matrix.shape[2] == 1:
        return jnp.tensordot(matrix[..., 0, 0], x, (0, 0))
    return jnp.einsum("qpm,qmc->pmc", matrix[..., 0], x)


class Level(Transitions):
    """The states with n customers."""

    def __init__(self, chain: Chain, shape: Shape, n: Array, full: Array | bool = False) -> None:
        super().__init__(chain, shape, n, full)
        self.arrivals = Arrivals._make(part[: shape.configurations] for part in self.arrivals)
        self.trace = current_trace()
        self.known: dict[str, list] = {}

    def _columns(self, table: Array) -> Array:
        return table if jnp.ndim(self.n) else table[..., None]

    def _fixed(self, table: np.ndarray) -> np.ndarray:
        return table[..., None] if jnp.ndim(self.n) else table

    def _shifts(self, moves: Sequence[tuple[int, int]]) -> Shifts:
        return shifts(self.shape.servers, self.shape.service_phases, tuple(moves))

    def _per_state(self, rates: Array) -> Array:
        return jnp.broadcast_to(rates, (self.shape.arrival_phases, self.shape.configurations, jnp.size(self.n)))

    def prepared(self) -> "Level":
        """Return the level with its rates computed here, so that a loop does not compute them at each turn."""
        _ = self.holding_time, self._finishing, self.below, self._losing
        return self

    @_cached
    def below(self) -> "Level":
        return Level(self.chain, self.shape, self.n - 1)

    @_cached
    def exists(self) -> Array:
        """Which configurations belong to this level; the others are padding."""
        return self._fixed(configurations(self.shape.servers, self.shape.service_phases).sum(1)) <= self.busy

    @_cached
    def in_phase(self) -> Array:
        """The busy servers, as [service phase, configuration]."""
        later = configurations(self.shape.servers, self.shape.service_phases).T.astype(float)
        first = self._fixed(np.arange(self.shape.service_phases)[:, None] == 0)
        return jnp.where(self.exists, self._fixed(np.vstack([-later.sum(0), later])) + first * self.busy, 0.0)

    def _by_servers(self, rates: Array, phases: np.ndarray) -> Terms:
        """Return the rate of each of some moves by any server, from one server's, as [arrival phase, move]."""
        if len(phases) > _UNROLLED:
            return self._columns(rates.swapaxes(0, 1)[:, :, None] * self.in_phase[phases, None])
        return [self._columns(rates[:, move, None] * self.in_phase[phase]) for move, phase in enumerate(phases)]

    @_cached
    def _finishing(self) -> Terms:
        return self._by_servers(self.service.exits, np.arange(self.shape.service_phases))

    @_cached
    def _progressing(self) -> Terms:
        left, to = np.array(self.shape.service_moves).T
        return self._by_servers(self.service.moves[:, left, to], left)

    @_cached
    def _abandoning(self) -> Array:
        return self._columns(self.abandon_rate * indicator(self.exists))

    @_cached
    def offered_rate(self) -> Array:
        return self._per_state(self._columns(self.arrivals.exits.sum(2)).swapaxes(0, 1))

    @_cached
    def up_rate(self) -> Array:
        return jnp.where(self.full, 0.0, self.offered_rate)

    @_cached
    def completion_rate(self) -> Array:
        return self._per_state(_total(self._finishing))

    @_cached
    def down_rate(self) -> Array:
        return self.completion_rate + self._abandoning if self.shape.impatient else self.completion_rate

    @_cached
    def leak(self) -> Array:
        """The rate of leaving the level."""
        return self.up_rate + self.down_rate + jnp.where(self._columns(self.exists), 0, _PADDING_LEAK)

    @_cached
    def _losing(self) -> Array:
        """Changes of arrival phase by an arrival that is lost, as [configuration or 1, from, to]."""
        return self.arrival_rates * self._fixed(1 - np.eye(self.shape.arrival_phases))

    @_cached
    def arrival_moves(self) -> Array:
        """All changes of arrival phase within the level, in the same form."""
        return (
            self.arrivals.moves if self.full is False else self.arrivals.moves + jnp.where(self.full, self._losing, 0)
        )

    @_cached
    def progress_rate(self) -> Array | float:
        return _total(self._progressing) if self.shape.service_moves else 0.0

    @_cached
    def total_rate(self) -> Array:
        return self.leak + self.progress_rate + self._columns(self.arrival_moves.sum(2)).swapaxes(0, 1)

    @_cached
    def holding_time(self) -> Array:
        return 1 / self.total_rate

    def progress(self, x: States, flow: bool = False) -> States:
        """Apply the moves of servers from one phase to another."""
        if not self.shape.service_moves:
            return jnp.zeros_like(x)
        return _hop(x, self._progressing, self._shifts(self.shape.service_moves), flow)

    def within(self, x: States, flow: bool = False) -> States:
        """Apply all moves that stay in the level."""
        moved = self.progress(x, flow)
        moved += mix(self.arrivals.moves, x, flow) if self.shape.arrival_moves else 0
        return moved if self.full is False else moved + jnp.where(self.full, mix(self._losing, x, flow), 0)

    def _start(self, x: Array, happens: Array, start: Array, flow: bool) -> Array:
        """Put a server to work if that `happens`. `start` is [first axis of x or 1, phase]."""
        phases = range(self.shape.service_phases)
        chances = jnp.where(happens, start, self._fixed(np.array(phases) == 0))
        weights = self._columns(chances).swapaxes(0, 1)[:, :, None]
        return _hop(x, weights, self._shifts([(0, phase) for phase in phases]), flow)

    def down(self, x: States, flow: bool = False) -> States:
        """Apply the block from this level to the one below: a completion and the next start, or an abandonment."""
        finish = self._shifts([(phase, 0) for phase in range(self.shape.service_phases)])
        if flow:
            moved = self._start(_hop(x, self._finishing, finish, flow), self.someone_waits, self.service.start, flow)
        else:
            moved = _hop(self._start(x, self.someone_waits, self.service.start, flow), self._finishing, finish, flow)
        return moved + self._abandoning * x if self.shape.impatient else moved

    def leave(self, x: States | Crossings, flow: bool = False) -> States | Crossings:
        """Apply the first half of an arrival: from this level's states to [channel, configuration]."""
        return mix(self.arrivals.exits, x, flow)

    def enter(self, x: States | Crossings, flow: bool = False) -> States | Crossings:
        """Apply the second half: from [channel, configuration] of the level below to this level's states."""
        origin = self.below
        start, idle = origin.service.start, origin.server_free
        if len(start) > 1:  # each arrival phase has channels of its own
            start = jnp.repeat(start, self.shape.channels // len(start), axis=0)
        restart = origin.arrivals.restart
        if len(restart) == 1 and len(start) == 1:  # the two choices are independent
            if flow:
                return mix(restart, self._start(x, idle, start, flow), flow)
            return self._start(mix(restart, x, flow), idle, start, flow)
        # Both depend on the state that is left, so each channel is followed on its own.
        start = jnp.broadcast_to(start, (self.shape.channels, *start.shape[1:]))
        paths = [(restart[:, q : q + 1], start[q : q + 1]) for q in range(self.shape.channels)]
        if flow:
            entered = [self._start(mix(r, x[q : q + 1], flow), idle, s, flow) for q, (r, s) in enumerate(paths)]
            return sum(entered[1:], entered[0])
        return jnp.concatenate([mix(r, self._start(x, idle, s, flow), flow) for r, s in paths])

    def up_into(self, x: States) -> States:
        """Return the flow into this level from probabilities `x` on the level below."""
        return self.enter(self.below.leave(x, flow=True), flow=True)


def _total(terms: Terms) -> Array:
    """Sum over the first axis, in a form that fuses with its neighbours when it is short."""
    return sum(terms[1:], terms[0]) if len(terms) <= _UNROLLED else jnp.asarray(terms).sum(0)


def _has_arrival_moves(level: Level) -> bool:
    return level.shape.arrival_phases > 1 and (level.shape.arrival_moves or level.full is not False)


def local_inverse(level: Level) -> Array:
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


def apply_local_inverse(level: Level, factors: Array, x: States, flow: bool = False) -> States:
    """Return (-L)^-1 x, or with `flow` x (-L)^-1, from the `factors` of `local_inverse`."""
    if not level.shape.service_moves:
        return mix(factors, x, flow) if _has_arrival_moves(level) else factors * x
    matrix = jnp.swapaxes(factors, -1, -2) if flow else factors
    return (matrix @ x.reshape(-1, x.shape[-1])).reshape(x.shape) if _has_arrival_moves(level) else matrix @ x


def neumann_solve(moves: Callable[[States], States], total_rate: States, source: States) -> States:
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


def jacobi_steps(level: Level, inflow: States, x: States) -> States:
    """Return probabilities `x` moved towards balance with `inflow`, by about as many steps as there are phases."""
    shape = level.shape
    hops = shape.arrival_phases - 1 if shape.arrival_moves else 0
    if shape.service_moves:
        hops += shape.service_phases - 1
    hold = level.holding_time

    def step(x: Array, _: None = None) -> tuple[Array, None]:
        return (inflow + level.within(x, flow=True)) * hold, None

    return lax.scan(step, x, length=hops + 1)[0] if hops else step(x)[0]
