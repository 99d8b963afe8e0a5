"""How finely a pass through a day is computed: its terms, its accuracy, its room and its cost."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from qjax import limits
from qjax.errors import unknown
from qjax.model.chain import Shape
from qjax.model.queue import UNLIMITED
from qjax.numerics import laguerre
from qjax.numerics.arrays import Array, Count, Scalar
from qjax.solvers.expansion.terms import Terms, count_terms, highest_degree, terms_of
from qjax.transient.day import Day
from qjax.validation import as_counts, one_number

EMPTY, STEADY, PERIODIC = STARTS = ("empty", "steady", "periodic")
Start: TypeAlias = str | int  # one of `STARTS`, or a backlog: so many customers, of whom none has been served at all

FLOOR = 1e-3  # A smaller share or count, or time in mean services, counts as this in a relative error.

# Terms for a law of two phases, and for one of more.
# The first two passes have these terms, which are enough for 1e-6 and 1e-4 on most days.
_FIRST_TERMS = ((10, 12), (24, 32))
_ROUGH_TERMS = (8, 24)  # Passes that need only three digits have these terms.
_EXACT_TERMS = (21, 60)  # The exact chain is taken at once if it has no more terms.
_WIDER = 1.5  # Each further pass has this many times the terms of the one before.
_EXACT_PASSES = 4  # The exact chain is passed this often, each time with more accurate steps.
_GAIN = 10.0  # One more degree gains this factor in accuracy.
_SPARE = 0.01  # The steps in time may add this share of a degree's error.
_FINER = 4.0  # Each pass is at least this many times as accurate as the one before.
_BEST_ACCURACY = 1e-13  # Rounding rules out a more accurate step in time.
_MOST_SERIES = 96  # So many terms of Laguerre's series reach the best accuracy.
_STORED_ROWS = 60  # A step keeps this many rows of each level, besides its factors.
_VECTOR = 4  # A CPU takes this many numbers at once. A block of 12 terms takes half the time of one of 11.
_SPANS = (laguerre.SPAN, 0.9 * laguerre.SPAN)
_MOST_NODES = 96  # The first pass's Gauss rule over the times of arrival has at most this many nodes.
_NODES_AT_ONCE = 8  # Those nodes are padded to a multiple of this, so that passes share a program.
_ABSTRACT_QUEUE = 512  # An unlimited room whose rates are not known gets at least this many places.
_ABSTRACT_ROOM = 4096  # A finite room whose rates are not known gets at most this many places.
_TILTS = np.geomspace(1e-4, 2, 30)  # Chernoff's bound is minimised over these exponents.


@dataclasses.dataclass(frozen=True)
class PassConfig:
    """What is fixed at compile time."""

    shape: Shape
    degree: int  # the highest among the shape's terms
    start: Start
    levels: int
    max_queue: int  # in the line, that there is room for
    series: int  # the terms of Laguerre's series that there is room for
    segments: int = 0  # through which a wait can be followed under a derivative; 0 if there is none, and so no bound
    by_interval: bool = True  # or else only the sums over the day are right, and not those of the service level

    @property
    def is_differentiated(self) -> bool:
        return self.segments > 0

    def bound(self, steps: int) -> int | None:
        """Return the bound of a loop, if it needs one."""
        return steps if self.is_differentiated else None

    def untraced(self) -> "PassConfig":
        return dataclasses.replace(self, segments=0)

    def __str__(self) -> str:
        return f"a day of {self.levels} levels, {self.shape.width} states a level"


class PassSettings(NamedTuple):
    """What may differ between the passes of one program."""

    tables: Terms  # of the terms that it keeps
    accuracy: Scalar  # the error in probability that one step may make
    series: Count  # the terms of Laguerre's series that it sums
    span: Scalar  # of Laguerre's series. Two passes that differ in it make different errors
    nodes: Float[Array, " node"]  # of a Gauss rule on [0, 1]
    node_weights: Float[Array, " node"]  # 0 for padding


class Resolution(NamedTuple):
    """How finely one pass is made."""

    config: PassConfig
    settings: PassSettings


def rounded(count: float) -> int:
    """Return the next power of 2, or one and a half times one, so that similar days share a program."""
    power = 2 ** max(math.floor(math.log2(max(count, 1))), 4)
    return next(size for size in (power, 3 * power // 2, 2 * power) if size >= count)


def start_of(name: str, given: Any) -> Start:
    """Return the start in a user's argument: one of `STARTS`, or a count of customers, which may be text."""
    if isinstance(given, str) and given in STARTS:
        return given
    if isinstance(given, str) and not given.strip().lstrip("-").replace(".", "", 1).isdigit():
        raise unknown(name, given, (*STARTS, "a number of customers"))
    return (
        int(as_counts(name, one_number(name, float(given) if isinstance(given, str) else given), 0, limits.LEVELS))
        or EMPTY
    )


def backlog_of(start: Start) -> int:
    return start if isinstance(start, int) else 0


def likely_queue_length(day: Day, start: Start, accuracy: float) -> float:
    """Return a length that the line is unlikely to reach, by Chernoff's bound on a reflected Brownian motion."""
    chain, rarity = day.chain, -math.log(accuracy) + 3
    second_moment = 2 * (day.shares * day.to_go).sum(-1) / day.mean  # over the squared mean
    drift, variance = day.rate - chain.servers / day.mean, day.rate * np.maximum(second_moment, 2)
    growth = _TILTS * drift[:, None] + _TILTS**2 * variance[:, None] / 2
    is_settled = start in (STEADY, PERIODIC)
    logs = np.cumsum(np.tile(growth * day.length[:, None], (2 if is_settled else 1, 1)), 0)
    logs -= np.minimum(np.minimum.accumulate(logs), 0)
    bound = ((logs + rarity) / _TILTS).min(1).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_settled:
            slack = -np.minimum(drift[0], np.average(drift, weights=day.length))
            bound += rarity * variance.mean() / (2 * slack) if slack > 0 else np.inf
        balance = np.nanmax(np.append(np.maximum(drift, 0) * chain.mean_patience, 0))
        impatient = balance + np.sqrt(rarity * np.nanmax(np.append(variance * chain.mean_patience, 0))) + rarity
    return float(np.nan_to_num(min(bound, impatient), posinf=_ABSTRACT_ROOM))


def first_max_queue(days: Day, known: list[Day] | None, start: Start, tol: float) -> int:
    """Return the places to begin with. `known` are the same days in NumPy, if their values are known."""
    room = int((days.chain.capacity - days.chain.servers.min()).max()) + 1
    if known is not None:
        return rounded(
            min(room, backlog_of(start) + max(likely_queue_length(day, start, tol * FLOOR) for day in known))
        )
    if days.chain.capacity.max() < UNLIMITED:
        return rounded(min(room, backlog_of(start) + _ABSTRACT_ROOM))
    return rounded(backlog_of(start) + max(_ABSTRACT_QUEUE, 2 * int(days.chain.servers.max())))


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of Gauss's rule on [0, 1], padded with weights of 0."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    padding = (0, -count % _NODES_AT_ONCE)
    return np.pad((nodes + 1) / 2, padding), np.pad(weights / 2, padding)


def deadline_nodes(day: Day, within: float) -> int:
    """Return the nodes to add for the events between an arrival and its deadline, and for the arrivals concerned."""
    piece = np.minimum(day.length, within)
    events = piece * np.maximum(day.rate, day.chain.servers / day.mean)
    return math.floor(2 * np.sqrt(events * piece / np.maximum(day.length, 1e-300)).max())


class DaySizes(NamedTuple):
    """What the passes of a day, or of several, have in common."""

    shape: Shape
    start: Start
    servers: int  # the most
    max_queue: int
    nodes: int  # see `deadline_nodes`
    by_pieces: bool = False  # whether each piece of the day is a call of its own, as in a search for its servers

    @property
    def _rows(self) -> int:
        """Of the basis, besides row 0."""
        return self.shape.service_phases - 1

    @property
    def all_terms(self) -> int:
        """Those of the exact chain."""
        return count_terms(self._rows, max(self.servers, 1))

    @property
    def rough_terms(self) -> int:
        return min(_ROUGH_TERMS[self._rows > 1], self.all_terms)

    def _degree(self, terms: int) -> int:
        return highest_degree(self._rows, max(self.servers, 1), terms)

    def resolution(self, terms: int, room: int, accuracy: float, turn: int = 0) -> Resolution:
        """Return a pass whose program has `room` for terms."""
        digits, phases = -math.log10(accuracy), self.shape.service_phases
        padded = max(room, phases)  # a line also holds those in service, by phase
        padded += -padded % _VECTOR if padded > _VECTOR // 2 else 0
        config = PassConfig(
            shape=self.shape.but(terms=padded),
            degree=self._degree(room),
            start=self.start,
            levels=rounded(self.servers + 1) + self.max_queue,
            max_queue=self.max_queue,
            series=_MOST_SERIES,
        )
        nodes = min(math.floor(digits / 3 + self.nodes * 1.3**turn + 1e-6) + turn, _MOST_NODES + 2 * turn)
        tables = terms_of(self._rows, max(self.servers, 1), terms, config.shape.terms, phases)
        series = laguerre.GROUP * max(math.floor(digits + 1e-6) - 1, 3)
        steps = np.array(accuracy), np.array(series), np.array(_SPANS[turn % 2])
        return Resolution(config, PassSettings(tables, *steps, *_gauss_rule(nodes)))

    def rough(self, accuracy: float) -> Resolution:
        return self.resolution(self.rough_terms, self.rough_terms, accuracy)

    def for_a_search(self, accuracy: float) -> Resolution:
        """Return a pass with coarse steps in time, whose program is that of the first precise passes."""
        room = next(self._terms())[1]
        return self.resolution(room, room, accuracy)

    def _terms(self) -> Iterator[tuple[int, int]]:
        """Yield each pass's terms, and those that its program has room for."""
        several, whole = self._rows > 1, self.all_terms
        if whole > _EXACT_TERMS[several]:
            first, terms = _FIRST_TERMS[several]
            yield first, terms
            while terms < whole:
                yield terms, terms
                terms = math.ceil(_WIDER * terms)
        yield from itertools.repeat((whole, whole), _EXACT_PASSES)

    def resolution_at(self, step: int, tol: float) -> Resolution | None:
        """Return one of ever finer passes, or None past the last. The first two share a program."""
        accuracy = np.inf
        for turn, (terms, room) in enumerate(self._terms()):
            if room > limits.LEVEL_WIDTH:
                break
            useful = max(tol * FLOOR, 0 if room == self.all_terms else _SPARE * _GAIN ** -self._degree(room))
            accuracy = max(min(useful, accuracy / _FINER, 1e-4), _BEST_ACCURACY)
            if turn == step:
                return self.resolution(terms, room, accuracy, turn)
        return None


def work(resolution: Resolution) -> float:
    """Return the cost of one interval, in units of about a second. It is counted, so that a result repeats."""
    config, width = resolution.config, resolution.config.shape.width
    per_level = int(resolution.settings.series) * (0.1 + 1e-3 * width**2) + 3e-4 * width**3
    return 1e-6 * per_level * config.levels


def stored_numbers(config: PassConfig) -> int:
    """Return the entries of a step's factors and powers."""
    return config.levels * config.shape.width * (3 * config.shape.width + _STORED_ROWS)
