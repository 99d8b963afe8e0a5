"""The passes that a day is tried with: their degrees, their accuracy, their room and their cost."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.model.chain import Shape
from qjax.model.queue import UNLIMITED
from qjax.model.states import count_configurations
from qjax.numerics import laguerre
from qjax.transient.day import Day
from qjax.transient.plan import EMPTY, Effort, Plan

FLOOR = 1e-3  # a smaller share or count, or time in mean services, counts as this in a relative error

_FIRST_DEGREE = 10  # is enough for 1e-6 on most days, if a level then has no more
_FIRST_TERMS = 40  # terms than these
_ROUGH_DEGREE, _ROUGH_TERMS = 6, 24  # the same, for a search
_EXACT_TERMS = 60  # up to which the full degree is taken at once
_GAIN = 10.0  # in accuracy, of one more degree
_SPARE = 0.01  # the share of a degree's error that the steps in time may add
_FINER = 4.0  # than the pass before, is each pass at least
_BEST_ACCURACY = 1e-13
_SPANS = (laguerre.SPAN, 0.9 * laguerre.SPAN)
_MOST_NODES = 96
_NODES_AT_ONCE = 8
_UNSEEN_PLACES = 512  # where the rates are not known, or twice the servers,
_UNSEEN_ROOM = 4096  # or a finite room up to this
_TILTS = np.geomspace(1e-4, 2, 30)


class Rung(NamedTuple):
    plan: Plan
    effort: Effort


def rounded(count: float) -> int:
    """Return the next power of 2, or one and a half times one, so that similar days share a program."""
    power = 2 ** max(math.floor(math.log2(max(count, 1))), 4)
    return next(size for size in (power, 3 * power // 2, 2 * power) if size >= count)


def likely_places(day: Day, start: str, accuracy: float) -> float:
    """Return a length that the line is unlikely to reach, by Chernoff's bound on a reflected Brownian motion."""
    chain, rarity = day.chain, -math.log(accuracy) + 3
    second_moment = 2 * (day.shares * day.to_go).sum(-1) / day.mean  # over the squared mean
    drift, variance = day.rate - chain.servers / day.mean, day.rate * np.maximum(second_moment, 2)
    growth = _TILTS * drift[:, None] + _TILTS**2 * variance[:, None] / 2
    logs = np.cumsum(np.tile(growth * day.length[:, None], (1 if start == EMPTY else 2, 1)), 0)
    logs -= np.minimum(np.minimum.accumulate(logs), 0)
    bound = ((logs + rarity) / _TILTS).min(1).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        if start != EMPTY:
            slack = -np.minimum(drift[0], np.average(drift, weights=day.length))
            bound += rarity * variance.mean() / (2 * slack) if slack > 0 else np.inf
        balance = np.nanmax(np.append(np.maximum(drift, 0) / chain.abandon_rate, 0))
        impatient = balance + np.sqrt(rarity * np.nanmax(np.append(variance / chain.abandon_rate, 0))) + rarity
    return float(np.nan_to_num(min(bound, impatient), posinf=_UNSEEN_ROOM))


def first_places(days: Day, known: list[Day] | None, start: str, tol: float) -> int:
    """Return the places to begin with. `known` are the same days in NumPy, if their values are known."""
    room = int((days.chain.capacity - days.chain.servers.min()).max()) + 1
    if known is not None:
        return rounded(min(room, max(likely_places(day, start, tol * FLOOR) for day in known)))
    if days.chain.capacity.max() < UNLIMITED:
        return rounded(min(room, _UNSEEN_ROOM))
    return rounded(max(_UNSEEN_PLACES, 2 * int(days.chain.servers.max())))


def _degrees(phases: int, servers: int) -> Iterator[tuple[int, int]]:
    """Yield each pass's degree, and the degree that its program has room for."""
    full = max(servers, 1) if phases > 1 else 1
    if count_configurations(full, phases) > _EXACT_TERMS or full > 2 * _FIRST_DEGREE:
        fitting = [d for d in range(2, _FIRST_DEGREE + 1) if count_configurations(d, phases) <= _FIRST_TERMS]
        degree = min(max(fitting, default=2), full)
        yield max(degree - max(degree // 5, 1), 1), degree
        while degree < full:
            yield degree, degree
            wider = 1.5 * count_configurations(degree, phases)
            degree = next(d for d in itertools.count(degree + 1) if count_configurations(d, phases) >= wider)
    yield from itertools.repeat((full, full), 4)


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    padding = (0, -count % _NODES_AT_ONCE)
    return np.pad((nodes + 1) / 2, padding), np.pad(weights / 2, padding)


def deadline_nodes(day: Day, within: float) -> int:
    """Return the nodes to add for the events between an arrival and its deadline, and for the arrivals concerned."""
    piece = np.minimum(day.length, within)
    events = piece * np.maximum(day.rate, day.chain.servers / day.mean)
    return math.floor(2 * np.sqrt(events * piece / np.maximum(day.length, 1e-300)).max())


class Sizes(NamedTuple):
    """What the passes of a day, or of several, have in common."""

    shape: Shape
    start: str
    servers: int  # the most
    places: int
    nodes: int  # see `deadline_nodes`

    def rung(self, degree: int, room: int, accuracy: float, turn: int = 0, finest: float | None = None) -> Rung:
        """Return a pass. `finest` is the accuracy that its program is made for, if that is not its own."""
        digits = -math.log10(finest or accuracy)
        plan = Plan(
            shape=self.shape.but(servers=room),
            start=self.start,
            levels=rounded(self.servers + 1) + self.places,
            places=self.places,
            terms=8 * max(math.floor(digits + 1e-6) - 1, 3),
        )
        nodes = min(math.floor(digits / 3 + self.nodes * 1.3**turn + 1e-6) + turn, _MOST_NODES + 2 * turn)
        effort = Effort(np.array(degree), np.array(accuracy), np.array(_SPANS[turn % 2]), *_gauss_rule(nodes))
        return Rung(plan, effort)

    def rough(self, accuracy: float) -> Rung:
        fitting = [
            degree
            for degree in range(2, _ROUGH_DEGREE + 1)
            if count_configurations(degree, self.shape.service_phases) <= _ROUGH_TERMS
        ]
        degree = min(max(fitting, default=2), self.servers) if self.shape.service_phases > 1 else 1
        return self.rung(degree, degree, accuracy)

    def rungs(self, tol: float) -> Iterator[Rung]:
        """Yield ever finer passes. The first two share a program."""
        degrees = _degrees(self.shape.service_phases, self.servers)
        accuracy = np.inf
        for turn, (degree, room) in enumerate(degrees):
            is_full = room >= self.servers or self.shape.service_phases == 1
            useful = max(tol * FLOOR, 0 if is_full else _SPARE / _GAIN**room)
            accuracy = max(min(useful, accuracy / _FINER, 1e-4), _BEST_ACCURACY)
            yield self.rung(degree, room, accuracy, turn, accuracy * (_FINER if turn == 1 else 1))


def work(plan: Plan) -> float:
    """Return the cost of one interval, in units of about a second. It is counted, so that a result repeats."""
    width = plan.shape.width
    per_level = plan.terms * (0.1 + 1e-3 * width**2) + 3e-4 * width**3
    return 1e-6 * per_level * plan.levels


def stored_numbers(plan: Plan) -> int:
    """Return the entries of a step's factors and powers."""
    return plan.levels * plan.shape.width * (3 * plan.shape.width + plan.terms)
