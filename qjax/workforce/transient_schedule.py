"""A schedule with which every interval meets its targets, where the queue carries over.

No need by interval describes such a day, since agents in one interval help its neighbours. So this is a local search,
and proves nothing about the least cost. It starts twice: from the fewest agents of the day itself, and from the need of
each interval's steady state. It covers that need with shifts, raises it wherever a target is missed, and covers again.
Then it takes away the people whom the day can spare.
"""

from typing import NamedTuple

import numpy as np

from qjax.progress import note
from qjax.sizing.targets import Targets
from qjax.workforce.covering import Covering
from qjax.workforce.covering_problem import CoveringProblem
from qjax.workforce.transient_staffing import AgentSearch, TransientForecast, fewest_agents

_LATER_SHARE = 0.25  # Each search after the need has been raised gets this share of the time limit.
_FAR_RATIO = 2.0  # The error in a ratio above this tells nothing of that in a ratio near 1.
_MOST_TRIMS = 3  # People are taken away at most this often, if a precise solve then finds a target missed.


class StaffedDay:
    """Tells a schedule what its agents achieve. All arrays have an entry for each row of the forecast."""

    def __init__(self, transient: TransientForecast, targets: Targets) -> None:
        self.search, self.timeline = AgentSearch(transient, targets), transient.timeline
        self.is_tight = np.zeros(len(transient.rate), bool)  # whether an interval is known to need all its agents

    def fewest(self) -> np.ndarray:
        """Return the agents of `min_agents`."""
        return fewest_agents(self.search).agents[self.timeline.places]

    def _by_interval(self, by_row: np.ndarray) -> np.ndarray:
        """Return the agents of each interval. Patient callers need one at the end, or their waits would be endless."""
        agents, last = self.timeline.spread(by_row), self.search.places[-1]
        if self.search.transient.patience is None and not agents[last:].any():
            agents[last] = 1
        return agents

    def start_from(self, by_row: np.ndarray) -> None:
        """Make these the agents."""
        self.search.set(slice(None), self._by_interval(by_row))
        self.search.day.settle_start()
        self.is_tight[:] = False

    def _make_room_for_every_line(self) -> None:
        """Enlarge the day's program until no line is cut short, which would flatter the intervals after it."""
        search = self.search
        while any(search.day.metrics(place).truncated for place in search.places):
            search.day.enlarge()

    def _correct(self) -> None:
        """Learn the search's error from a precise solve, in the intervals that are near enough to their targets."""
        search = self.search
        table = search.transient.measured(search.agents, search.day.sizes).table
        is_near = search.ratios_in(table).max(0) < _FAR_RATIO
        search.correct(table, [place for place in search.places if is_near[place]])

    def missing(self, by_row: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Return how many more agents make every row meet the targets, but for the fixed rows, which get none.

        It gives all zeros only where a precise solve agrees, or where too few agents leave the day without a start.
        """
        search, fixed = self.search, self.timeline.spread(is_fixed)
        free = [place for place in search.places if not fixed[place]]
        self.start_from(by_row)
        if fixed.any():
            if not search.day.has_a_start():
                return np.zeros_like(by_row)
            self._make_room_for_every_line()
        before = search.agents.copy()
        search.repair(free)
        if np.array_equal(before, search.agents):
            self._correct()
            search.repair(free)
        return np.where(is_fixed, 0, search.agents[self.timeline.places] - by_row)

    def shortfall(self, by_row: np.ndarray) -> np.ndarray:
        """Return how many more agents each row would need to meet its targets, if no other row got any."""
        search = self.search
        self.start_from(by_row)
        given, needed = search.agents.copy(), search.agents.copy()
        if not search.day.has_a_start():
            return np.zeros_like(by_row)
        self._make_room_for_every_line()
        for place in search.places:
            search.raise_alone(place)
            needed[place] = search.agents[place]
            search.set(place, given[place])
        return needed[self.timeline.places] - by_row

    def _miss_with(self, agents: np.ndarray) -> int | None:
        """Return an interval in which these fewer agents miss a target. If there is none, they stay."""
        search = self.search
        before, start = search.agents.copy(), search.day.start
        first_changed = np.argmax(agents != before)
        turn = min(int(np.searchsorted(search.places, first_changed)), len(search.places) - 1)
        search.set(slice(None), agents)
        missed = search.first_miss(turn)
        if missed is not None:
            search.set(slice(None), before)
            search.day.restore_start(start)
        return missed

    def lower_to(self, by_row: np.ndarray) -> bool:
        """Return whether every interval that feels it meets the targets with these fewer agents. If so, they stay."""
        search, agents = self.search, self.timeline.spread(by_row)
        is_lowered = agents < search.agents
        if not is_lowered.any():
            return True
        if (is_lowered & self.is_tight).any() or not np.array_equal(agents, self._by_interval(by_row)):
            return False
        missed = self._miss_with(agents)
        if missed is not None and is_lowered[missed]:
            # If that interval cannot even lose an agent alone, no other shift that is at work in it need be tried.
            start = search.day.start
            search.set(missed, search.agents[missed] - 1)
            self.is_tight[missed] = search.excess(missed) > 0
            search.set(missed, search.agents[missed] + 1)
            search.day.restore_start(start)
        return missed is None


class DaySchedule(NamedTuple):
    """The people on each pattern, and by row those who are needed."""

    covering: Covering  # the last that was searched for, before any people were taken away
    people: np.ndarray
    required: np.ndarray  # more than are at work only where a target is missed


def _raised(
    problem: CoveringProblem, day: StaffedDay, need: np.ndarray, covering: Covering
) -> tuple[np.ndarray, Covering]:
    """Return a need and its covering, with which a target is missed only where the limits allow no more people."""
    while True:
        available = problem.available(covering.people)
        more = day.missing(available, is_fixed=available < need)
        if not more.any():
            return need, covering
        note(f"raising the need in {np.count_nonzero(more):,} intervals")
        need = np.where(more > 0, available + more, need)
        covering = problem.cheapest(need, _LATER_SHARE)


def _trimmed(problem: CoveringProblem, day: StaffedDay, people: np.ndarray) -> np.ndarray:
    """Return the people without those whom the day can spare, of whom the dearest go first."""
    patterns, worked = problem.patterns, np.flatnonzero(people)
    day.start_from(problem.available(people))
    for pattern in sorted(worked, key=lambda pattern: -patterns.each[pattern].cost):
        while people[pattern] > 0:
            fewer = people.copy()
            fewer[pattern] -= 1
            if (patterns.limited @ fewer < patterns.least).any() or not day.lower_to(problem.available(fewer)):
                break
            people = fewer
    return people


def _schedule_from(problem: CoveringProblem, day: StaffedDay, need: np.ndarray, covering: Covering) -> DaySchedule:
    """Return the schedule that one start leads to."""
    need, covering = _raised(problem, day, need, covering)
    people = covering.people
    more = day.shortfall(problem.available(people))
    note("taking away the people who can be spared")
    for _ in range(_MOST_TRIMS):
        fewer = _trimmed(problem, day, people)
        if np.array_equal(fewer, people) or not day.missing(problem.available(fewer), is_fixed=more > 0).any():
            people = fewer
            break
    if_met = np.minimum(problem.required(need), problem.at_work(people))
    if_missed = problem.required(problem.available(people) + more)
    return DaySchedule(covering, people, np.where(more > 0, if_missed, if_met))


def schedule_of_the_day(
    problem: CoveringProblem, day: StaffedDay, steady_need: np.ndarray, steady: Covering
) -> DaySchedule:
    """Return the better of the schedules from both starts. `steady` covers the need of the steady states."""

    def shortfall_and_cost(schedule: DaySchedule) -> tuple[float, float]:
        shortfall = np.maximum(schedule.required - problem.at_work(schedule.people), 0)
        return float(shortfall @ problem.hours), problem.cost(schedule.people)

    fewest = day.fewest()
    first = _schedule_from(problem, day, fewest, problem.cheapest(fewest))
    if shortfall_and_cost(first) <= (0, steady.cost):  # the other start would only be raised from there
        return first
    return min(first, _schedule_from(problem, day, steady_need, steady), key=shortfall_and_cost)
