"""A forecast as one day whose queue carries over, and its agents: all intervals meet the targets, and none can go.

A forward sweep gives each interval in turn the fewest agents that meet its targets, guessing those of the next. Agents
are then added wherever a target is missed, and taken away wherever none is missed without them. All of that is on an
`IncrementalDay`. A precise solve then gives its error in each interval, which is taken off, until the plan stays.
An interval's *ratio* is a metric over its target, and its *excess* is the amount by which its worst ratio exceeds 1.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from qjax import limits
from qjax.distributions.families import exponential
from qjax.errors import TargetError, option, warn
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array
from qjax.progress import note
from qjax.sizing.search import first_guess
from qjax.sizing.targets import TIE, Key, Measures, Targets
from qjax.transient.day import Day, build_days
from qjax.transient.incremental import IncrementalDay
from qjax.transient.integration import COLUMNS
from qjax.transient.refinement import (
    TOL,
    DayMetrics,
    DayOptions,
    require_a_start,
    solve_days,
    start_load,
    warn_of_errors,
)
from qjax.transient.resolution import EMPTY, PERIODIC, STEADY, DaySizes, Start, backlog_of
from qjax.workforce.call_model import CallModel
from qjax.workforce.reading.forecast import Forecast
from qjax.workforce.reading.timeline import timeline_of

_LARGEST_RATIO = 1e3  # This stands for the ratio of a wait without end, so that differences of ratios stay finite.
_PRECISION = 1e-4  # The search's solves are accurate to this share of the tightest target.
_GAIN = 0.6  # This many times the root of the agents change a wait or a share about e-fold.
# The sweep visits one interval at most this often, since two neighbours may pass an agent back and forth.
_MOST_VISITS = 3
_GUESSED = 8  # The agents of this many intervals after the present one follow it as their first guesses do.
_MOST_CORRECTIONS = 4  # After this many precise solves, agents are only added, so that the search ends.


def _last_open(values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Return the values, with each closed interval's replaced by the last open one's, or else the first one's."""
    return values[np.maximum.accumulate(np.where(is_open, np.arange(len(values)), is_open.argmax()))]


class TransientForecast:
    """A forecast with calls, as one day. Agents are given for each interval of its timeline, gaps included."""

    def __init__(self, forecast: Forecast, model: CallModel, targets: Targets) -> None:
        self.forecast, self.timeline = forecast, timeline_of(forecast)
        self.handle_times, self.patience = model.handle_times, model.patience
        self.within = float(targets.times().get("service_level", 0))
        self.initial = model.initial or EMPTY
        self.rate = self.timeline.spread(forecast.calls / forecast.lengths)
        self.aht = self.timeline.spread(np.nan_to_num(forecast.aht, posinf=0))

    def day(self, agents: np.ndarray) -> tuple[Day, DayOptions]:
        """Return the day with these agents, and how to solve it. In closed hours the last agents stay."""
        is_open = (self.rate > 0) | (agents > 0)
        aht = _last_open(self.aht, is_open & (self.aht > 0))
        queue = Queue(exponential(rate=1), self.handle_times.with_mean(aht), 1, patience=self.patience)
        day, shape = build_days(queue, self.timeline.lengths, self.rate, _last_open(agents, is_open))
        return jax.device_get(day), DayOptions(shape, self.initial, TOL)

    def measured(self, agents: np.ndarray, sizes: DaySizes | None = None) -> DayMetrics:
        """Return each interval's metrics with these agents, to the default tolerance. `sizes` are a search's."""
        day, options = self.day(agents)
        require_a_start(options, day, option("initial", EMPTY))
        day_metrics = solve_days(options, jax.tree.map(lambda leaf: leaf[None], day), np.array([self.within]), sizes)
        return DayMetrics(
            table=day_metrics.table[0, :-1], errors=day_metrics.errors[0, :-1], status=day_metrics.status[0]
        )

    def columns(self, agents: np.ndarray, day_metrics: DayMetrics, keys: list[Key]) -> Measures:
        """Return these metrics and their error, by row. A wait without end is NaN."""
        names = tuple(name for name in COLUMNS if name in keys)
        rows, shown = self.timeline.places, np.isin(COLUMNS, names)
        table = np.where(((self.rate > 0) | (agents > 0))[:, None], day_metrics.table, np.nan)[rows]
        errors = np.where(np.isfinite(table) & shown, day_metrics.errors[rows], np.nan)
        if (endless := np.isinf(table).any(1)).any():
            cause = f"the last calls, from row {self.forecast.tidy.index[endless][0]}, meet no agents"
            remedy = "keep an agent in the last row, or give a patience"
            warn(f"{cause}, so the status is unstable: {remedy}")
        table = np.where(np.isfinite(table), table, np.nan)
        warn_of_errors(DayMetrics(table, np.nan_to_num(errors), day_metrics.status), TOL, names)
        found = dict(zip(COLUMNS, table.T)) | {ERROR_COLUMN: np.fmax.reduce(errors, 1)}
        return {key: found[str(key)] for key in keys}


class DayAgents(NamedTuple):
    """The agents of each interval, and what they achieve."""

    agents: np.ndarray
    metrics: DayMetrics
    unclear: np.ndarray  # whether they, or one fewer, are within their error of a target


def _lagged_load(transient: TransientForecast) -> np.ndarray:
    """Return each interval's mean number of calls in progress, if nobody waited and handle times were exponential."""
    aht = transient.day(np.zeros(len(transient.rate), np.int64))[0].mean
    offered, services = transient.rate * aht, transient.timeline.lengths / aht
    settled: dict[Start, float] = {STEADY: offered[0], PERIODIC: np.average(offered, weights=services)}
    at_start = settled.get(transient.initial, float(backlog_of(transient.initial)))
    load, present = np.zeros(len(offered)), at_start
    for place in range(len(load)):
        load[place] = offered[place] - (present - offered[place]) * np.expm1(-services[place]) / services[place]
        present = offered[place] + (present - offered[place]) * np.exp(-services[place])
    return load


class AgentSearch:
    """The agents of each interval so far."""

    def __init__(self, transient: TransientForecast, targets: Targets) -> None:
        self.transient, self.targets, self.has_calls = transient, targets, transient.rate > 0
        self.places = np.flatnonzero(self.has_calls).tolist()
        self.load = _lagged_load(transient)
        self.guesses = np.maximum(first_guess(self.load), self.load / (targets.bound("utilization", 1) or 1))
        self.agents = np.where(self.has_calls, np.ceil(self.guesses), 0).astype(np.int64)
        day, options = transient.day(self._checked(self.agents))
        while start_load(options, day) >= 1:
            self.agents[self.places] += 1
            day = transient.day(self._checked(self.agents))[0]
        units = {"mean_wait": float(day.mean.max())}
        tightest = min(target.allowed_shortfall / units.get(target.metric, 1) for target in targets.each)
        follows = not targets.metrics <= {"service_level", "utilization"}
        self.day = IncrementalDay(options, day, transient.within, _PRECISION * (tightest or 1), follows)
        self.correction = np.zeros((len(targets.each), len(self.agents)))  # to the ratios, from a precise solve
        self.margins = np.full(len(self.agents), np.inf)  # the excess that one agent fewer was seen to cause

    def _checked(self, agents: np.ndarray) -> np.ndarray:
        """Return the agents, or raise if they are past the limit on servers."""
        if agents.max() > limits.SERVERS:
            raise TargetError(f"{self.targets.arguments()} cannot be met with up to {limits.SERVERS:,} agents")
        return agents

    def set(self, places: int | list[int] | slice, agents: int | np.ndarray) -> None:
        """Give these intervals these agents."""
        self.agents[places] = agents
        self.day.set_servers(_last_open(self._checked(self.agents), self.has_calls | (self.agents > 0)))

    def ratios_in(self, table: Array) -> np.ndarray:
        """Return the ratios by target and interval, from metrics by interval; or by target alone, from one row."""
        metrics: Measures = dict(zip(COLUMNS, table.T))
        ratios = np.nan_to_num([target.ratio(metrics) for target in self.targets.each], nan=np.inf) / (1 + TIE)
        return np.minimum(np.where(np.isinf(metrics["mean_wait"]), np.inf, ratios), _LARGEST_RATIO)

    def ratios(self, place: int) -> np.ndarray:
        """Return an interval's ratios. A line that has outgrown its places matters only if the targets seem met."""
        while True:
            metrics = self.day.metrics(place)
            ratios = self.ratios_in(metrics.values) + self.correction[:, place]
            if ratios.max() > 1 or not metrics.truncated:
                return ratios
            self.day.enlarge()

    def _agents_short(self, place: int) -> float:
        """Return about how many more agents would just meet an interval's targets; negative for fewer."""
        is_busy_share = np.array([target.metric == "utilization" for target in self.targets.each])
        gain = np.where(is_busy_share, self.agents[place], _GAIN * np.sqrt(self.agents[place] + 1))
        return float((gain * np.clip(np.log(np.maximum(self.ratios(place), 1e-300)), -3, 3)).max())

    def _settle(self, place: int, least: int = 1) -> float:
        """Give an interval the fewest agents from `least` on that meet its own targets. Return its fractional need.

        This is a root search on `_agents_short`. It takes Newton steps, each at least as long as a stride that doubles,
        until one count fails and another meets the targets. It then closes that bracket by the secant method.
        """
        failing, meeting = least - 1, None
        short: dict[int, float] = {}  # for each count that was tried
        stride = 1
        while meeting is None or meeting - failing > 1:
            agents = int(self.agents[place])
            short[agents] = self._agents_short(place)
            if self.ratios(place).max() > 1:
                failing = agents
            else:
                meeting = agents

            if meeting is not None and failing in short:
                trial = math.ceil(np.interp(0, [short[meeting], short[failing]], [meeting, failing]))
            elif short[agents] > 0:
                trial = agents + max(math.ceil(short[agents]), stride)
            else:
                trial = agents + min(math.ceil(short[agents]), -stride)
            if meeting is not None:
                trial = min(trial, meeting - 1)
            self.set(place, max(trial, failing + 1))
            if len(short) > 1:
                stride *= 2
        return float(np.interp(0, [short[meeting], short.get(failing, 1)], [meeting, failing]))

    def _guess_later(self, turn: int, need: float, visits: np.ndarray) -> None:
        """Move the guesses of the coming intervals by as much as this one's guess has missed its need."""
        place = self.places[turn]
        # The next interval's guess stays, since this one was settled with it. Only the very first is too poor for that.
        first = 1 if turn == 0 else turn + 2
        turns = range(first, min(turn + 1 + _GUESSED, len(self.places)))
        later = [self.places[each] for each in turns if not visits[each]]
        surplus = (need - self.guesses[place]) * np.sqrt((self.load[later] + 1) / (self.load[place] + 1))
        self.set(later, np.maximum(np.ceil(self.guesses[later] + surplus), 1))

    def sweep(self) -> None:
        """Settle the intervals in the order of time, with backtracking.

        An interval's last callers are answered by the next one's agents, who are only a guess at that point. So where
        an interval is settled at another count than was guessed, the sweep goes back and settles the one before again.
        """
        visits, turn = np.zeros(len(self.places), np.int64), 0
        while turn < len(self.places):
            note(f"interval {turn + 1:,} of {len(self.places):,}")
            place = self.places[turn]
            guessed = self.agents[place]
            need = self._settle(place)
            visits[turn] += 1
            self._guess_later(turn, need, visits)
            if turn > 0 and self.agents[place] != guessed and visits[turn - 1] < _MOST_VISITS:
                turn -= 1
            else:
                turn += 1

    def repair(self, places: list[int] | None = None) -> None:
        """Add agents to these intervals, or to all, until each of them meets the targets."""
        places = self.places if places is None else places
        while not self.day.has_a_start():
            self.set(places, self.agents[places] + 1)
        before = None
        while self.day.settle_start() | (before != self.agents.tolist()):
            before = self.agents.tolist()
            for place in places:
                self.raise_alone(place)

    def raise_alone(self, place: int) -> None:
        """Add agents to one interval until it meets its own targets."""
        self._settle(place, least=int(self.agents[place]))

    def excess(self, place: int) -> float:
        return float(self.ratios(place).max()) - 1

    def first_miss(self, turn: int) -> int | None:
        """Return the first interval found to miss a target, after a change from this one of `places` on; or None."""
        near = self.places[turn : turn + 2] + self.places[max(turn - self.day.lookahead, 0) : turn]
        for place in (*near, *self.places[turn + 2 :]):
            if self.excess(place) > 0:
                return place
        if self.transient.initial != PERIODIC:
            return None
        self.day.settle_start()
        return next((place for place in self.places if self.excess(place) > 0), None)

    def trim(self) -> None:
        """Take agents away until a round through all intervals finds none to spare."""
        before = None
        while before != self.agents.tolist():
            before = self.agents.tolist()
            for turn, place in enumerate(self.places):
                while self.agents[place] > 0:
                    start = self.day.start
                    self.set(place, self.agents[place] - 1)
                    if (missed := self.first_miss(turn)) is not None:
                        self.margins[place] = self.excess(missed)
                        self.set(place, self.agents[place] + 1)
                        self.day.restore_start(start)
                        break

    def correct(self, table: Array, places: list[int] | None = None) -> None:
        """Learn the error of the search's solves, in these intervals or all, from the table of a precise one."""
        for place in self.places if places is None else places:
            self.correction[:, place] += self.ratios_in(table[place]) - self.ratios(place)


def _unclear(search: AgentSearch, day_metrics: DayMetrics) -> np.ndarray:
    """Return the intervals in which the agents, or one fewer, are within their error of a target."""
    errors, ratios = np.where(day_metrics.errors > TOL, day_metrics.errors, 0), search.ratios_in(day_metrics.table)
    abs_errors = np.abs(search.ratios_in(day_metrics.table * (1 + errors)) - ratios)
    return (((ratios + abs_errors).max(0) > 1) | (search.margins < abs_errors.max(0))) & search.has_calls


def min_agents(transient: TransientForecast, targets: Targets) -> DayAgents:
    """Return agents with which every interval meets the targets, and of whom none can be taken away."""
    return fewest_agents(AgentSearch(transient, targets))


def fewest_agents(search: AgentSearch) -> DayAgents:
    """Return what `min_agents` does, by a search that may be used again."""
    transient = search.transient
    search.sweep()
    search.repair()
    search.trim()
    for turn in itertools.count():
        agents = search.agents.copy()
        day_metrics = transient.measured(agents, search.day.sizes)
        search.correct(day_metrics.table)
        search.repair()
        if turn < _MOST_CORRECTIONS:
            search.trim()
        if np.array_equal(agents, search.agents):
            break
    return DayAgents(agents=agents, metrics=day_metrics, unclear=_unclear(search, day_metrics))
