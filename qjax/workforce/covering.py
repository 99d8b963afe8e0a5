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
_ROUNDING = 1e-7  # HiGHS leaves this relative error in a sum.


class Covering(NamedTuple):
    """A schedule, and how far it is from being proved the best."""

    people: np.ndarray  # on each pattern
    cost: float
    lower_bound: float  # on the cost of any schedule that leaves no more of the need uncovered
    is_least_shortfall: bool  # whether it is proved that no schedule leaves less


class _Minimum(NamedTuple):
    """What a search for whole numbers has found in its time."""

    found: list[np.ndarray]  # solutions, of which any may be the best
    bound: float  # on the objective; infinite if there is no solution
    is_proved: bool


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
    return _Minimum([np.round(result.x) for result in results if result.x is not None], float(bound), is_proved)


def _least_idle(patterns: Patterns, people: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """Return the people, moved from patterns that reach into hours without need to ones that are as good and do not.

    Such patterns cost the same, so the programme would as soon start a shift in the night before the first call.
    """
    costs, useful = np.array([pattern.cost for pattern in patterns.each]), patterns.cover[np.flatnonzero(is_needed)]
    idle, limited, people = patterns.cover.sum(0) - useful.sum(0), patterns.limited, people.copy()
    for own in np.flatnonzero(people * idle):
        rows, limits = useful[:, [own]].toarray()[:, 0], limited[:, [own]].toarray()[:, 0]
        under_the_same_limits = (limits @ limited == limits.sum()) & (limited.sum(0) == limits.sum())
        as_good = np.flatnonzero((rows @ useful == rows.sum()) & (costs == costs[own]) & under_the_same_limits)
        if idle[best := as_good[idle[as_good].argmin()]] < idle[own]:
            people[best], people[own] = people[best] + people[own], 0
    return people


def _greedy(patterns: Patterns, required: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return people who cover the need, with no regard for any limits: each row in turn takes the best buy."""
    people, left, by_pattern = np.zeros(len(costs)), required.astype(float), patterns.cover.T.tocsr()
    for row in range(len(left)):
        while left[row] > 0:
            choices = patterns.cover[[row]].indices
            best = choices[(costs[choices] / (by_pattern[choices] @ (left > 0))).argmin()]
            rows = by_pattern[[best]].indices
            count = left[rows][left[rows] > 0].min()
            people[best] += count
            left[rows] -= count
    return people


def cheapest_cover(patterns: Patterns, required: np.ndarray, hours: np.ndarray, time_limit: float) -> Covering:
    """Return the cheapest schedule that has `required` people at work in each row.

    If the limits allow none, it is the cheapest of those whose shortfall is least, with each row's weighted by its
    `hours`. The unknowns are the people on each pattern, and after them each row's shortfall.
    """
    count, rows = len(patterns.each), len(required)
    costs = np.append([pattern.cost for pattern in patterns.each], np.zeros(rows))
    shortfall = np.append(np.zeros(count), hours)
    most_people = np.full(count, max(required.max(), patterns.least.max(initial=0)))
    covering = scipy.sparse.hstack([patterns.cover, scipy.sparse.identity(rows)])
    limited = scipy.sparse.hstack([patterns.limited, scipy.sparse.csr_array((len(patterns.least), rows))])
    constraints = [scipy.optimize.LinearConstraint(covering, required)]
    if len(patterns.least):
        constraints.append(scipy.optimize.LinearConstraint(limited, patterns.least, patterns.most))

    most = np.append(most_people, required)
    found, is_least_shortfall, deadline = [], True, time.monotonic() + time_limit
    if np.isfinite(patterns.most).any():
        closest = _minimum(shortfall, constraints, most, time_limit / 2)
        if closest.bound == np.inf:
            remedy = f"lower a shift's min, or raise its max or {option('max_agents')}"
            raise TargetError(f"the limits on the people contradict each other: {remedy}")
        found, is_least_shortfall = sorted(closest.found, key=shortfall.dot)[:1], closest.is_proved
    if found and (allowed := shortfall @ found[0]):
        constraints.append(scipy.optimize.LinearConstraint(shortfall[None], 0, allowed * (1 + _ROUNDING)))
    else:
        most[count:] = 0
    cheapest = _minimum(costs, constraints, most, max(deadline - time.monotonic(), time_limit / 2))
    found, bound = cheapest.found + found, cheapest.bound
    if not (cheapest.is_proved or len(patterns.least)):  # the time may have run out before anything was found
        found.append(np.append(_greedy(patterns, required, costs[:count]), np.zeros(rows)))
        bound = max(bound, (required @ hours) * (costs[:count] / (hours @ patterns.cover)).min())
    if not found:
        raise SolveError(f"no schedule was found in time: raise {option('time_limit')}, or schedule fewer days at once")
    best = min(found, key=costs.dot)
    cost = float(costs @ best)
    return Covering(
        people=_least_idle(patterns, best[:count].astype(np.int64), required > 0),
        cost=cost,
        lower_bound=cost if cheapest.is_proved else min(float(bound), cost),
        is_least_shortfall=is_least_shortfall,
    )
