"""The transitions of one level, written once for every exact method.

Arrays over a level are [arrival phase, configuration, column]. Each block of the generator can be applied two ways,
without being formed: to values (the block times columns), or with `flow=True` to probabilities (rows times the block).
A `Level` may also stand for many levels, one a column. Its tables then have that axis last.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from qjax.model.chain import Arrivals, Chain, Shape, at_level
from qjax.model.states import Shifts, configurations, shifts
from qjax.numerics.arrays import Array

_UNROLLED = 12  # more terms than this are summed in a loop, to keep programs small


def _cached(compute: Callable[["Level"], Any]) -> Any:
    """A cached property. A value made inside a loop or a branch must not leak out, so each trace has its own."""

    @functools.wraps(compute)
    def get(level: "Level") -> Any:
        trace, known = get_opaque_trace_state(), level.known.setdefault(compute.__name__, [])
        for owner, value in known:
            if owner in (trace, level.trace):
                return value
        known.append((trace, compute(level)))
        return known[-1][1]

    return property(get)


def _slide(x: Array, offset: int) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (-offset, offset, 0), (0, 0, 0)]) if offset else x


def _gather(x: Array, positions: Array) -> Array:
    taken = x.at[:, jnp.maximum(positions, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where((positions >= 0)[:, None], taken, 0)


def _hop(x: Array, weights: Sequence[Array], moves: Shifts, flow: bool) -> Array:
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
    return lax.scan(lambda total, move: (total + term(*move), None), first, (weights[1:], tables[1:]))[0]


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


class Level:
    """The states with n customers. `full` says that arrivals are not admitted here."""

    def __init__(self, chain: Chain, shape: Shape, n: Array, full: Array = False) -> None:
        self.chain, self.shape, self.n, self.full = chain, shape, n, full
        self.trace, self.known = get_opaque_trace_state(), dict[str, list]()
        self.busy = jnp.minimum(n, chain.servers)
        self.waiting = n - self.busy
        self.service = at_level(chain.service, n)
        arrivals = Arrivals(*(part[: shape.configurations] for part in at_level(chain.arrivals, n)))
        pace = jnp.maximum(chain.sources - n, 0) if shape.finite_source else 1
        self.pace = jnp.where(full, 0, pace) if shape.blocking else pace
        self.arrivals = arrivals._replace(moves=arrivals.moves * self.pace, exits=arrivals.exits * self.pace)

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

    def _by_servers(self, rates: Array, phases: Sequence[int]) -> Sequence[Array]:
        """Return the rate of each of some moves by any server, from one server's, as [arrival phase, move]."""
        if len(phases) > _UNROLLED:
            return self._columns(rates.swapaxes(0, 1)[:, :, None] * self.in_phase[np.array(phases), None])
        return [self._columns(rates[:, move, None] * self.in_phase[phase]) for move, phase in enumerate(phases)]

    @_cached
    def _finishing(self) -> Sequence[Array]:
        return self._by_servers(self.service.exits, range(self.shape.service_phases))

    @_cached
    def _progressing(self) -> Sequence[Array]:
        left, to = np.array(self.shape.service_moves).T
        return self._by_servers(self.service.moves[:, left, to], left)

    @_cached
    def _abandoning(self) -> Array:
        return self._columns(self.chain.abandon_rate * self.waiting * self.exists)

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
        """The rate of leaving the level. Padding leaks too, which keeps every system regular."""
        return self.up_rate + self.down_rate + ~self._columns(self.exists)

    @_cached
    def _losing(self) -> Array:
        """Changes of arrival phase by an arrival that is lost, as [configuration or 1, from, to]."""
        lost = (self.arrivals.exits[:, :, :, None] * self.arrivals.restart[:, None]).sum(2)
        return lost * self._fixed(1 - np.eye(self.shape.arrival_phases))

    @_cached
    def arrival_moves(self) -> Array:
        """All changes of arrival phase within the level, in the same form."""
        return self.arrivals.moves if self.full is False else self.arrivals.moves + self.full * self._losing

    @_cached
    def progress_rate(self) -> Array:
        return _total(self._progressing) if self.shape.service_moves else 0.0

    @_cached
    def total_rate(self) -> Array:
        return self.leak + self.progress_rate + self._columns(self.arrival_moves.sum(2)).swapaxes(0, 1)

    @_cached
    def holding_time(self) -> Array:
        return 1 / self.total_rate

    def progress(self, x: Array, flow: bool = False) -> Array:
        """Apply the moves of servers from one phase to another."""
        if not self.shape.service_moves:
            return jnp.zeros_like(x)
        return _hop(x, self._progressing, self._shifts(self.shape.service_moves), flow)

    def within(self, x: Array, flow: bool = False) -> Array:
        """Apply all moves that stay in the level."""
        moved = self.progress(x, flow)
        moved += mix(self.arrivals.moves, x, flow) if self.shape.arrival_moves else 0
        return moved if self.full is False else moved + self.full * mix(self._losing, x, flow)

    def _start(self, x: Array, happens: Array, start: Array, flow: bool) -> Array:
        """Put a server to work if that `happens`. `start` is [first axis of x or 1, phase]."""
        phases = range(self.shape.service_phases)
        weights = self._columns(jnp.where(happens, start, self._fixed(np.array(phases) == 0))).swapaxes(0, 1)[
            :, :, None
        ]
        return _hop(x, weights, self._shifts([(0, phase) for phase in phases]), flow)

    def down(self, x: Array, flow: bool = False) -> Array:
        """Apply the block from this level to the one below: a completion and the next start, or an abandonment."""
        finish = self._shifts([(phase, 0) for phase in range(self.shape.service_phases)])
        if flow:
            moved = self._start(_hop(x, self._finishing, finish, flow), self.waiting > 0, self.service.start, flow)
        else:
            moved = _hop(self._start(x, self.waiting > 0, self.service.start, flow), self._finishing, finish, flow)
        return moved + self._abandoning * x if self.shape.impatient else moved

    def leave(self, x: Array, flow: bool = False) -> Array:
        """Apply the first half of an arrival: from this level's states to [channel, configuration]."""
        return mix(self.arrivals.exits, x, flow)

    def enter(self, x: Array, flow: bool = False) -> Array:
        """Apply the second half: from [channel, configuration] of the level below to this level's states."""
        origin = self.below
        start, idle = origin.service.start, origin.n < self.chain.servers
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
            return sum(self._start(mix(r, x[q : q + 1], flow), idle, s, flow) for q, (r, s) in enumerate(paths))
        return jnp.concatenate([mix(r, self._start(x, idle, s, flow), flow) for r, s in paths])

    def up_into(self, x: Array) -> Array:
        """Return the flow into this level from probabilities `x` on the level below."""
        return self.enter(self.below.leave(x, flow=True), flow=True)


def _total(terms: Array) -> Array:
    """Sum over the first axis, in a form that fuses with its neighbours when it is short."""
    return sum(terms[1:], terms[0]) if len(terms) <= _UNROLLED else terms.sum(0)
