"""The people on each pattern who cover a need at least cost: Dantzig's set-covering programme, solved by HiGHS."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from qjax.errors import SolveError, TargetError, option
from qjax.planning.shift_patterns import Patterns

_OPTIMAL, _INFEASIBLE = 0, 2  # as `milp` ends
_ROUNDING = 1e-7  # relative, that HiGHS leaves in a sum


class Covering(NamedTuple):
    """A schedule, and how far it is from being proved the best."""

    people: np.ndarray  # on each pattern
    cost: float
    lower_bound: float  # on the cost of any schedule that leaves no more of the need uncovered
    is_least_shortfall: bool  # whether it is proved that no schedule leaves less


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

    def least(objective: np.ndarray, allowed: float, seconds: float) -> scipy.optimize.OptimizeResult:
        """Return the minimum of an objective among the schedules whose shortfall is at most `allowed`."""
        within = [scipy.optimize.LinearConstraint(shortfall[None], 0, allowed * (1 + _ROUNDING))] * (
            0 < allowed < np.inf
        )
        return scipy.optimize.milp(
            objective,
            constraints=constraints + within,
            integrality=np.ones(count + rows),
            bounds=scipy.optimize.Bounds(0, np.append(most_people, required * (allowed > 0))),
            options={"time_limit": seconds, "mip_rel_gap": 0},
        )

    closest, allowed = None, 0.0
    if np.isfinite(patterns.most).any():
        time_limit /= 2
        closest = least(shortfall, np.inf, time_limit)
        if closest.status == _INFEASIBLE:
            remedy = f"lower a shift's min, or raise its max or {option('max_agents')}"
            raise TargetError(f"the limits on the people contradict each other: {remedy}")
        allowed = 0.0 if closest.x is None else float(shortfall @ np.round(closest.x))
    cheapest = least(costs, allowed, time_limit)
    found = [np.round(result.x) for result in (cheapest, closest) if result is not None and result.x is not None]
    bound = max(cheapest.get("mip_dual_bound") or 0.0, 0.0)
    if cheapest.status != _OPTIMAL and not len(patterns.least):  # the time may have run out before anything good
        found.append(np.append(_greedy(patterns, required, costs[:count]), np.zeros(rows)))
        bound = max(bound, (required @ hours) * (costs[:count] / (hours @ patterns.cover)).min())
    if not found:
        raise SolveError(f"no schedule was found in time: raise {option('time_limit')}, or schedule fewer days at once")
    best = min(found, key=lambda unknowns: costs @ unknowns)
    cost = float(costs @ best)
    return Covering(
        people=_least_idle(patterns, best[:count].astype(np.int64), required > 0),
        cost=cost,
        lower_bound=cost if cheapest.status == _OPTIMAL else min(float(bound), cost),
        is_least_shortfall=closest is None or closest.status == _OPTIMAL,
    )
