"""The covering problem of a whole forecast, and how a long one is cut into programmes that HiGHS can solve.

Days that share no pattern and no limit are solved apart, which loses nothing. A long stretch that does not fall apart,
as where shifts pass midnight, is solved on a rolling horizon: a few days at a time, with a look at those that follow.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qjax.progress import note
from qjax.workforce.covering import Covering, cheapest_cover, relaxed_cost
from qjax.workforce.shift_patterns import Patterns

_WHOLE = 1e-9  # This allows for rounding, so that 21 agents over 0.7 are 30 people, and not 31.
_RUNS_A_STEP = 3  # One step of the rolling horizon settles this many times the days of one pattern.
_LEAST_STEPS = 3  # A stretch of no more steps than this is solved as one programme.
_STEPS_A_BOUND = 2  # The lower bound is a sum over pieces of this many steps.
_BOUND_SHARE = 0.3  # Finding that bound may take this share of the time.
_NO_LIMITS = np.zeros(0, np.int64)


class _Deadline:
    """Shares a time among searches. What one does not use is left to the others."""

    def __init__(self, seconds: float) -> None:
        self.end = time.monotonic() + seconds

    def share(self, own: float, remaining: float) -> float:
        """Return the seconds of a search of this size, where the sizes of those still to run have this sum."""
        return max(self.end - time.monotonic(), 0) * own / remaining


def _touching(patterns: Patterns, rows: np.ndarray) -> np.ndarray:
    """Return the patterns that are at work in any of these rows."""
    return np.unique(patterns.cover[rows].indices)


def _bound_by_pieces(patterns: Patterns, required: np.ndarray, hours: np.ndarray, days: int, seconds: float) -> float:
    """Return a lower bound on the cost, as a sum over pieces of this many days.

    A pattern's cost is split among the pieces by its hours in each, so every schedule costs the sum of its pieces.
    """
    price_of_an_hour = patterns.costs / (hours @ patterns.cover)
    pieces, deadline, bound = patterns.row_days // days, _Deadline(seconds), 0.0
    numbers = np.unique(pieces[required > 0])
    for done, number in enumerate(numbers):
        rows = np.flatnonzero(pieces == number)
        columns = _touching(patterns, rows)
        piece = patterns.among(columns, rows, _NO_LIMITS)
        costs = price_of_an_hour[columns] * (hours[rows] @ piece.cover)
        # A relaxation that is stopped gives nothing, so each may take more than its share.
        bound += relaxed_cost(piece, costs, required[rows], hours[rows], deadline.share(2, len(numbers) - done + 1))
    return bound


def _on_a_rolling_horizon(patterns: Patterns, required: np.ndarray, hours: np.ndarray, seconds: float) -> Covering:
    """Return a cover of a long stretch without limits on the people."""
    run, deadline = len(patterns.each[0].days), _Deadline(seconds)
    step = _RUNS_A_STEP * run
    bound = _bound_by_pieces(patterns, required, hours, _STEPS_A_BOUND * step, _BOUND_SHARE * seconds)
    days, first_days = patterns.row_days, np.array([pattern.days[0] for pattern in patterns.each])
    first_days = np.maximum(first_days, days.min())  # those who start before the stretch belong to its first step
    people, left, was_stopped = np.zeros(len(first_days), np.int64), required, False
    for day in range(days.min(), days.max() + 1, step):
        note(f"day {day + 1:,} of {days.max() + 1:,}")
        rows = np.flatnonzero((days >= day) & (days < day + step + run))
        columns = _touching(patterns, rows[left[rows] > 0])
        columns = columns[first_days[columns] >= day]
        if not len(columns):
            continue
        days_to_go = days.max() + 1 - day
        own_seconds = deadline.share(min(step, days_to_go), days_to_go)
        found = cheapest_cover(patterns.among(columns, rows, _NO_LIMITS), left[rows], hours[rows], own_seconds)
        was_stopped |= found.was_stopped
        people[columns] = np.where(first_days[columns] < day + step, found.people, 0)
        left = np.maximum(required - (patterns.cover @ people).astype(np.int64), 0)
    cost = float(patterns.costs @ people)
    return Covering(people, cost, lower_bound=min(bound, cost), is_least_shortfall=True, was_stopped=was_stopped)


def _by_independent_parts(
    patterns: Patterns, required: np.ndarray, hours: np.ndarray, seconds: float, for_one_agent: int
) -> Covering:
    """Return the cheapest cover that is found in this time, from one search for each part that stands by itself."""
    rows_and_limits = scipy.sparse.vstack([patterns.cover, patterns.limited])
    graph = scipy.sparse.block_array([[None, rows_and_limits], [rows_and_limits.T, None]])
    of_rows, of_limits, of_patterns = np.split(
        connected_components(graph, directed=False)[1], [len(required), rows_and_limits.shape[0]]
    )
    parts = np.unique(of_patterns)
    if not len(parts):
        return cheapest_cover(patterns, required, hours, seconds, for_one_agent)
    of_limits[~np.isin(of_limits, parts)] = parts[0]  # a least that no pattern can meet must still be refused
    people, found, deadline = np.zeros(len(of_patterns), np.int64), [], _Deadline(seconds)
    for part in parts:
        columns, rows, limits = (np.flatnonzero(labels == part) for labels in (of_patterns, of_rows, of_limits))
        own = patterns.among(columns, rows, limits)
        is_long = len(np.unique(own.row_days)) > _LEAST_STEPS * _RUNS_A_STEP * len(own.each[0].days)
        own_seconds = deadline.share(len(columns), int(np.count_nonzero(of_patterns >= part)))
        if is_long and not len(limits):
            found.append(_on_a_rolling_horizon(own, required[rows], hours[rows], own_seconds))
        else:
            found.append(cheapest_cover(own, required[rows], hours[rows], own_seconds, for_one_agent))
        people[columns] = found[-1].people
    return Covering(
        people=people,
        cost=sum(each.cost for each in found),
        lower_bound=sum(each.lower_bound for each in found),
        is_least_shortfall=all(each.is_least_shortfall for each in found),
        was_stopped=any(each.was_stopped for each in found),
    )


class CoveringProblem(NamedTuple):
    """The patterns of a schedule. A *need* counts agents on the phones, who are a share of the people at work."""

    patterns: Patterns
    hours: np.ndarray  # of each row
    on_phones: float  # the share that a shrinkage leaves
    time_limit: float

    def required(self, need: np.ndarray) -> np.ndarray:
        """Return the people who must be at work in each row for this many to be on the phones."""
        return np.ceil(need / self.on_phones - _WHOLE).astype(np.int64)

    def at_work(self, people: np.ndarray) -> np.ndarray:
        """Return the people at work in each row, from those on each pattern."""
        return (self.patterns.cover @ people).astype(np.int64)

    def available(self, people: np.ndarray) -> np.ndarray:
        """Return how many of those at work in each row are on the phones."""
        return np.floor(self.at_work(people) * self.on_phones + _WHOLE).astype(np.int64)

    def cost(self, people: np.ndarray) -> float:
        return float(self.patterns.costs @ people)

    def cheapest(self, need: np.ndarray, share: float = 1) -> Covering:
        """Return the cheapest cover of a need that is found in this share of the time limit."""
        seconds, for_one_agent = share * self.time_limit, int(self.required(np.array(1)))
        return _by_independent_parts(self.patterns, self.required(need), self.hours, seconds, for_one_agent)
