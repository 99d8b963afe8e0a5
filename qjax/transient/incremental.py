"""A day whose servers are changed one interval at a time, and solved again only as far as a change is felt.

A piece's result depends on the distribution that it starts from, and on the servers from the interval before it to the
last one that its waiting customers reach. Each piece remembers its latest results with those inputs. So after a change,
pieces are solved until the distribution is again one that they have seen, and from there on they are looked up.
"""

import collections
from typing import NamedTuple

import jax
import numpy as np

from qjax.errors import Status
from qjax.numerics.arrays import Array
from qjax.numerics.block_tridiagonal import Rows
from qjax.transient.day import Day, basis_of
from qjax.transient.integration import COLUMNS, PieceResult, Pieces, one_piece, prepare, sums_of, tabulate
from qjax.transient.refinement import QUEUE_GROWTH, DayOptions, failure, fits, start_load
from qjax.transient.resolution import EMPTY, PERIODIC, DaySizes, deadline_nodes, first_max_queue, rounded

_SERVER_HEADROOM = 1.2  # A program has room for this many times the servers, so that later plans fit it too.
_SPARE_SERVERS = 4  # It has room for this many more, which matters with few servers.
_ACCURACIES = (1e-10, 1e-5)  # These are the finest and the coarsest accuracy of a step in time.
_REMEMBERED = (
    4  # results of each piece: those of a count of servers and of its neighbour, each before and after a change
)


class _SolvedPiece(NamedTuple):
    """One piece's inputs and results."""

    x: Rows
    intervals: np.ndarray  # whose servers it met
    servers: Array  # of those intervals
    end: Rows
    outcome: PieceResult


class IntervalMetrics(NamedTuple):
    """The metrics of one interval, in the order of `COLUMNS`."""

    values: Array  # NaN if the day has no start with these servers
    truncated: bool  # the line outgrew its places, so that the waits are too short


class IncrementalDay:
    """One day, solved without an estimate of its error. `accuracy` is that of a step in time.

    Unless it `follows` the waiting customers to their end, only the service level and the utilisation are right.
    """

    def __init__(self, options: DayOptions, day: Day, within: float, accuracy: float, follows: bool) -> None:
        self.options, self.day, self.within, self.follows = options, day, np.asarray(within, float), follows
        self.accuracy, self.basis = float(np.clip(accuracy, *_ACCURACIES)), basis_of(day)
        places = first_max_queue(day, [day], options.start, options.tol)
        self._resize(
            DaySizes(options.shape, options.start, self._room(), places, deadline_nodes(day, within), by_pieces=True)
        )

    def _room(self) -> int:
        return int(_SERVER_HEADROOM * self.day.chain.servers.max()) + _SPARE_SERVERS

    def _resize(self, sizes: DaySizes) -> None:
        """Take a program of these sizes, and forget what was solved with any other."""
        self.sizes, (self.config, self.settings) = sizes, sizes.for_a_search(self.accuracy)
        if not fits(self.config):
            raise failure(Status.TOO_LARGE)
        self.prepared = prepare(self.config, self.settings, self.basis, self.day, self.within)
        pieces = self.prepared.pieces._replace(follows=self.prepared.pieces.follows & self.follows)
        self.pieces = [Pieces._make(piece) for piece in zip(*pieces)]
        self.firsts = np.flatnonzero(pieces.opens)  # each interval's first piece, and the one that closes the day
        self.shared = jax.device_put((self.settings, self.basis, self.day, self.prepared.to_go))
        self.remembered = collections.defaultdict[tuple[int, bool], list[_SolvedPiece]](list)
        self.current: list[_SolvedPiece] = []  # of the first pieces, with the present servers
        self.start: Rows | None = self.prepared.x
        self.lookahead = 0  # the most intervals past its own that a piece has met

    def enlarge(self) -> None:
        """Make room for a longer line."""
        self._resize(self.sizes._replace(max_queue=rounded(QUEUE_GROWTH * self.sizes.max_queue)))

    def set_servers(self, servers: np.ndarray) -> None:
        """Make these the servers. A periodic day keeps its start until `settle_start` is called."""
        changed = np.flatnonzero(servers != self.day.chain.servers)
        self.day = self.day._replace(chain=self.day.chain._replace(servers=servers, steady_from=servers))
        if servers.max() > self.sizes.servers:
            self._resize(self.sizes._replace(servers=self._room()))
        elif len(changed):
            wraps = self.options.start == PERIODIC and changed[-1] == len(servers) - 1
            del self.current[0 if wraps else self.firsts[max(changed[0] - self.lookahead, 0)] :]
            if self.options.start != PERIODIC and changed[0] == 0:  # the start depends on the first servers
                self.settle_start()

    def has_a_start(self) -> bool:
        """Return whether the present servers keep up, so that a steady or a periodic state exists."""
        return bool(start_load(self.options, self.day) < 1)

    def settle_start(self) -> bool:
        """Find the start that goes with the present servers, and return whether it differs from the one before."""
        if self.options.start == EMPTY:
            return False
        found = prepare(self.config, self.settings, self.basis, self.day, self.within) if self.has_a_start() else None
        x = None if found is None or found.unsettled else found.x
        if x is not None and self.start is not None and self._is_same(x, self.start):
            return False
        self.start, self.current = x, []
        return True

    def restore_start(self, start: Rows | None) -> None:
        """Go back to a start that was found before, with the servers that it goes with."""
        if start is not self.start:
            self.start, self.current = start, []
            if start is None or start.shape != self.prepared.x.shape:  # the program has changed since
                self.start = None
                self.settle_start()

    def _is_same(self, x: Rows, other: Rows) -> bool:
        return x is other or bool(np.abs(x - other).sum() <= self.accuracy)

    def _solved(self, number: int, x: Rows, only_opens: bool = False) -> _SolvedPiece:
        """Return a piece's results from this distribution; or with `only_opens`, those of its first instant."""
        servers, remembered = self.day.chain.servers, self.remembered[number, only_opens]
        for solved in remembered:
            if np.array_equal(servers[solved.intervals], solved.servers) and self._is_same(x, solved.x):
                return solved
        piece = self.pieces[number]._replace(length=np.zeros(())) if only_opens else self.pieces[number]
        settings, basis, day, to_go = self.shared
        day = day._replace(chain=day.chain._replace(servers=servers, steady_from=servers))
        end, outcome = jax.device_get(one_piece(self.config, settings, basis, day, to_go, self.within, x, piece))
        if outcome.failed:
            raise failure(Status.NOT_CONVERGED)
        onward = max(int(outcome.segments) - 1, 0)  # a line's first segment is in the piece's own interval
        self.lookahead = max(self.lookahead, onward + 1 if self.follows else onward)
        met = int(piece.interval) + np.arange(-1, onward + 1)
        met = met % len(servers) if self.options.start == PERIODIC else np.clip(met, 0, len(servers) - 1)
        remembered[:] = [
            _SolvedPiece(x=x, intervals=met, servers=servers[met], end=end, outcome=outcome),
            *remembered[: _REMEMBERED - 1],
        ]
        return remembered[0]

    def metrics(self, interval: int) -> IntervalMetrics:
        """Return one interval's metrics with the present servers."""
        if self.start is None:
            return IntervalMetrics(np.full(len(COLUMNS), np.nan), truncated=False)
        first, following = self.firsts[interval : interval + 2]
        while len(self.current) < following:
            self.current.append(self._solved(len(self.current), self.current[-1].end if self.current else self.start))
        outcomes = [solved.outcome for solved in self.current[first:following]]
        if self.follows:
            outcomes.append(self._solved(following, self.current[following - 1].end, only_opens=True).outcome)
        stacked = jax.tree.map(lambda *parts: np.array(parts), *outcomes)
        own, servers = slice(interval, interval + 1), self.day.chain.servers
        sums = sums_of(np.arange(len(outcomes)) // (following - first), stacked, servers[own], servers[own])
        return IntervalMetrics(tabulate(self.day.at(own), sums)[0], bool(stacked.truncated.any()))
