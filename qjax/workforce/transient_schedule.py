"""A schedule with which every interval meets its targets, where the queue carries over.

No need by interval describes such a day, since agents in one interval help its neighbours. So this is a local search,
and proves nothing about the least cost. It starts twice: from the fewest agents of the day itself, and from the need of
each interval's steady state. It covers that need with shifts, raises it wherever a target is missed, and covers again.
Then it takes away the people whom the day can spare.
"""

from typing import NamedTuple

import numpy as np

from qjax.progress import note
from qjax.workforce.covering import Covering
from qjax.workforce.covering_problem import CoveringProblem
from qjax.workforce.transient_staffing import StaffedDay

_LATER_SHARE = 0.25  # Each search after the need has been raised gets this share of the time limit.
_MOST_TRIMS = 3  # People are taken away at most this often, if a precise solve then finds a target missed.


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
