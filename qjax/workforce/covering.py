"""The people on each pattern who cover a need at least cost: Dantzig's set-covering programme, solved by HiGHS."""

import functools
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from qjax.errors import SolveError, TargetError, option
from qjax.numerics.devices import run_interruptibly
from qjax.workforce.shift_patterns import Patterns

_OPTIMAL, _INFEASIBLE = 0, 2  # `milp` ends with these statuses.
# A programme whose relaxation takes over this share of the time is too large for a search of all its unknowns to help.
_LARGE_SHARE = 0.1
# If a search of all unknowns is to follow, those that the relaxation uses get this share of the time.
_SUPPORT_SHARE = 0.25
_SUPPORT_GAP = 2e-3  # At this gap, that first search has done its part.
_TIE_SHARE = 0.1  # Each search among schedules that are equally good so far gets this share of the time.
_SAME_COST = 1e-9  # Costs that differ by less are equal.
_ROUNDING = 1e-7  # HiGHS leaves this relative error in a sum.


class Covering(NamedTuple):
    """A schedule, and how far it is from being proved the best."""

    people: np.ndarray  # on each pattern
    cost: float
    lower_bound: float  # on the cost of any schedule that leaves no more of the need uncovered
    is_least_shortfall: bool  # whether it is proved that no schedule leaves less
    was_stopped: bool  # whether the time ran out


class _Minimum(NamedTuple):
    """What a search for whole numbers has found in its time."""

    found: list[np.ndarray]  # solutions, of which any may be the best
    bound: float  # on the objective; infinite if there is no solution
    is_proved: bool
    relaxed: np.ndarray | None = None  # the solution in which the unknowns may be fractions, if that was found


def _minimum(objective: np.ndarray, constraints: list[Any], most: np.ndarray, seconds: float) -> _Minimum:
    """Search for the whole numbers from 0 to `most` that make an objective least.

    The relaxation uses few of the unknowns. A search of those alone comes within a few percent of the bound, long
    before a search of all has anything as good.
    """
    started = time.monotonic()

    def search(most: np.ndarray, is_whole: bool, share: float, gap: float = 0) -> scipy.optimize.OptimizeResult:
        left = max(seconds - (time.monotonic() - started), 0)
        options = {"time_limit": share * left, "mip_rel_gap": gap, "presolve": is_whole}
        bounds = scipy.optimize.Bounds(0, most)
        call = functools.partial(
            scipy.optimize.milp, constraints=constraints, integrality=is_whole, bounds=bounds, options=options
        )
        return run_interruptibly(call, [objective])[0]

    relaxed = search(most, is_whole=False, share=1)
    if relaxed.status != _OPTIMAL:
        return _Minimum([], np.inf if relaxed.status == _INFEASIBLE else 0.0, is_proved=False)
    is_large = time.monotonic() - started > _LARGE_SHARE * seconds
    results = [
        search(np.where(relaxed.x > 0, most, 0), True, share=1 if is_large else _SUPPORT_SHARE, gap=_SUPPORT_GAP)
    ]
    bound, is_proved = relaxed.fun, results[0].x is not None and results[0].fun <= relaxed.fun * (1 + _ROUNDING)
    if not (is_proved or (is_large and results[0].x is not None)):
        results.append(whole := search(most, True, share=1))
        bound = np.inf if whole.status == _INFEASIBLE else max(bound, whole.get("mip_dual_bound") or 0)
        is_proved = whole.status == _OPTIMAL
    found = [np.round(result.x) for result in results if result.x is not None]
    return _Minimum(found, float(bound), is_proved, relaxed.x)


def _least_idle(patterns: Patterns, people: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """Return the people, moved from patterns that reach into hours without need to ones that are as good and do not.

    Such patterns cost the same, so the programme would as soon start a shift in the night before the first call,
    or have someone work on past the forecast's last day.
    """
    costs, useful = patterns.costs, patterns.cover[np.flatnonzero(is_needed)]
    idle = patterns.cover.sum(0) - useful.sum(0) + np.array([pattern.days_outside for pattern in patterns.each])
    limited, people = patterns.limited, people.copy()
    for own in np.flatnonzero(people * idle):
        rows, limits = useful[:, [own]].toarray()[:, 0], limited[:, [own]].toarray()[:, 0]
        under_the_same_limits = (limits @ limited == limits.sum()) & (limited.sum(0) == limits.sum())
        as_good = np.flatnonzero((rows @ useful == rows.sum()) & (costs == costs[own]) & under_the_same_limits)
        if idle[best := as_good[idle[as_good].argmin()]] < idle[own]:
            people[best], people[own] = people[best] + people[own], 0
    return people


def _greedy(patterns: Patterns, required: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return people who cover the need, with no regard for any limits.

    From those at the `start`, each row that is short takes the best buy in turn. Then all go who can be spared.
    """
    by_row, by_pattern, costs, people = patterns.cover, patterns.cover.T.tocsr(), patterns.costs, start.copy()
    left = required - by_row @ people

    def members(matrix: scipy.sparse.csr_array, line: int | np.integer) -> np.ndarray:
        return matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]]

    for row in np.flatnonzero(left > 0):
        while left[row] > 0:
            choices = members(by_row, row)
            best = choices[(costs[choices] / (by_pattern[choices] @ (left > 0))).argmin()]
            rows = members(by_pattern, best)
            count = left[rows][left[rows] > 0].min()
            people[best] += count
            left[rows] -= count
    for pattern in sorted(np.flatnonzero(people), key=lambda pattern: -costs[pattern]):
        rows = members(by_pattern, pattern)
        spare = min(people[pattern], -left[rows].max())
        people[pattern] -= spare
        left[rows] += spare
    return people


def _at_the_best_price(patterns: Patterns, costs: np.ndarray, required: np.ndarray, hours: np.ndarray) -> float:
    """Return the cost of the hours that are needed, if each cost as little as any pattern's does."""
    return float((required @ hours) * (costs / (hours @ patterns.cover)).min())


class _Programme:
    """The covering programme of one need, whose objectives are made least one after another.

    The unknowns are the people on each pattern; then each row's shortfall, but for the last people, who keep one agent
    on the phones; and then how many of those are missing too.
    """

    def __init__(self, patterns: Patterns, required: np.ndarray, hours: np.ndarray, for_one_agent: int) -> None:
        self.count, rows = len(patterns.each), len(required)
        no_patterns, no_rows = np.zeros(self.count), np.zeros(rows)
        self.costs = np.concatenate([patterns.costs, no_rows, no_rows])
        self.people = np.concatenate([np.ones(self.count), no_rows, no_rows])
        self.shortfall = np.concatenate([no_patterns, hours, hours])
        self.unstaffed = np.concatenate([no_patterns, no_rows, hours])

        last_people = np.minimum(required, for_one_agent)
        most_people = np.full(self.count, max(required.max(initial=0), patterns.least.max(initial=0)))
        self.most = np.concatenate([most_people, required - last_people, last_people])
        covering = scipy.sparse.hstack([patterns.cover, scipy.sparse.identity(rows), scipy.sparse.identity(rows)])
        self.constraints = [scipy.optimize.LinearConstraint(covering, required)]
        if len(patterns.least):
            limited = scipy.sparse.hstack([patterns.limited, scipy.sparse.csr_array((len(patterns.least), 2 * rows))])
            self.constraints.append(scipy.optimize.LinearConstraint(limited, patterns.least, patterns.most))

    def minimum(self, objective: np.ndarray, seconds: float) -> _Minimum:
        return _minimum(objective, self.constraints, self.most, seconds)

    def allow_no_more(self, objective: np.ndarray, solution: np.ndarray) -> None:
        """Allow from now on only solutions that are as good in this objective as this one."""
        most = objective @ solution * (1 + _ROUNDING)
        self.constraints.append(scipy.optimize.LinearConstraint(objective[None], 0, most))

    def allow_no_shortfall(self) -> None:
        self.most[self.count :] = 0


def _least_shortfall(programme: _Programme, time_limit: float) -> _Minimum:
    """Return a solution with the least shortfall, spread to leave the fewest hours with nobody, and allow no worse."""
    closest = programme.minimum(programme.shortfall, time_limit / 2)
    if closest.bound == np.inf:
        remedy = f"lower a shift's min, or raise its max or {option('max_agents')}"
        raise TargetError(f"the limits on the people contradict each other: {remedy}")
    found = sorted(closest.found, key=programme.shortfall.dot)[:1]
    if not found or programme.shortfall @ found[0] == 0:
        programme.allow_no_shortfall()
        return closest._replace(found=found)
    programme.allow_no_more(programme.shortfall, found[0])
    if programme.unstaffed @ found[0] > 0:
        found += programme.minimum(programme.unstaffed, _TIE_SHARE * time_limit).found
    best = min(found, key=programme.unstaffed.dot)
    programme.allow_no_more(programme.unstaffed, best)
    return closest._replace(found=[best])


def _fewest_people(programme: _Programme, best: np.ndarray, is_proved: bool, time_limit: float) -> np.ndarray:
    """Return a solution with the fewest people that costs no more than `best`.

    Unless that is proved cheapest, the programme is a hard one, and only the patterns that it uses are searched.
    """
    prices = np.unique(programme.costs[: programme.count])
    if not best.any() or (len(prices) == 1 and prices[0] > 0):  # the cost then counts the people
        return best
    programme.allow_no_more(programme.costs, best)
    if not is_proved:
        programme.most[: programme.count] = np.where(best > 0, programme.most, 0)[: programme.count]
    others = programme.minimum(programme.people, _TIE_SHARE * time_limit).found
    as_cheap = [other for other in others if programme.costs @ (other - best) <= _SAME_COST]
    return min([best, *as_cheap], key=programme.people.dot)


def cheapest_cover(
    patterns: Patterns, required: np.ndarray, hours: np.ndarray, time_limit: float, for_one_agent: int = 1
) -> Covering:
    """Return the cheapest schedule that has `required` people at work in each row, and of those the fewest people.

    If the limits allow none, it is the cheapest of those whose shortfall is least, with each row's weighted by its
    `hours`, and which among those leave the fewest hours short of the people `for_one_agent` on the phones.
    """
    programme, deadline = _Programme(patterns, required, hours, for_one_agent), time.monotonic() + time_limit
    count, costs = programme.count, programme.costs
    if np.isfinite(patterns.most).any():
        closest = _least_shortfall(programme, time_limit)
    else:
        closest = _Minimum([], 0, is_proved=True)
        programme.allow_no_shortfall()
    cheapest = programme.minimum(costs, max(deadline - time.monotonic(), time_limit / 2))
    found, bound = cheapest.found + closest.found, cheapest.bound
    if not (cheapest.is_proved or len(patterns.least)):  # the time may have run out before anything was found
        start = np.zeros(count) if cheapest.relaxed is None else np.floor(cheapest.relaxed[:count] + _ROUNDING)
        found.append(np.append(_greedy(patterns, required, start), np.zeros(len(costs) - count)))
        bound = max(bound, _at_the_best_price(patterns, costs[:count], required, hours))
    if not found:
        raise SolveError(f"no schedule was found in time: raise {option('time_limit')}, or schedule fewer days at once")
    best = _fewest_people(programme, min(found, key=costs.dot), cheapest.is_proved, time_limit)
    cost = float(costs @ best)
    return Covering(
        people=_least_idle(patterns, best[:count].astype(np.int64), required > 0),
        cost=cost,
        lower_bound=cost if cheapest.is_proved else min(float(bound), cost),
        is_least_shortfall=closest.is_proved,
        was_stopped=not cheapest.is_proved,
    )


def relaxed_cost(
    patterns: Patterns, costs: np.ndarray, required: np.ndarray, hours: np.ndarray, seconds: float
) -> float:
    """Return a lower bound on covering a need at these costs: that with fractions of people, if it is found in time."""
    call = functools.partial(
        scipy.optimize.milp,
        constraints=scipy.optimize.LinearConstraint(patterns.cover, required),
        options={"time_limit": seconds, "presolve": False},
    )
    relaxed = run_interruptibly(call, [costs])[0]
    return float(relaxed.fun) if relaxed.status == _OPTIMAL else _at_the_best_price(patterns, costs, required, hours)
