"""The targets of a plan, and the test of whether a queue meets them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qjax import limits
from qjax.arguments.plans import TargetArguments
from qjax.distributions.patience import is_law
from qjax.errors import option, unknown
from qjax.metrics.measures import METRICS, SERVICE_LEVELS, shortfall
from qjax.model.class_names import NO_CLASSES, ClassNames
from qjax.numerics.arrays import Array, namespace
from qjax.solvers.options import Options
from qjax.validation import NON_NEGATIVE, SHARE, Rule, one_number

ARGUMENTS = {
    "loss_probability": "max_loss",
    "mean_wait": "max_mean_wait",
    "utilization": "max_utilization",
    "abandon_probability": "max_abandon",
    **{name: name for name in SERVICE_LEVELS},
}
CLASS_METRICS = ("service_level", "mean_wait", "abandon_probability")  # Each class has a target and a column for these.

Key: TypeAlias = str | tuple[str, int]  # a metric of all arrivals, or a metric and the rank of a class
Measures: TypeAlias = dict[Key, Any]  # with one entry a queue

TIE = Options.tol  # A metric within this share of its target equals it, for all that a solve can tell.
_FULL_UTILIZATION = 1 - 100 * TIE  # Above this utilization, the servers count as always busy.
_TINY = 1e-290  # This is added to a shortfall and to its bound, so that their ratio has a logarithm where either is 0.
_UNSTABLE_RATIO = 1e300  # This stands for the ratio of an unstable queue, which is worse than any stable one.


def key_of(metric: str, part: int | None) -> Key:
    """Return what a metric of one class, or for None that of all arrivals, is found under among `Measures`."""
    return metric if part is None else (metric, part)


def column_of(key: Key, classes: ClassNames) -> str:
    """Return the name that a table gives to a measure."""
    return key if isinstance(key, str) else classes.column(*key)


class Target(NamedTuple):
    """A bound on one metric of one class, or of all arrivals."""

    metric: str
    part: int | None  # the rank of the class; None for all arrivals
    bound: float  # the most allowed, or for each of `SERVICE_LEVELS` the least
    time: float | None = None  # within which such a level counts the customers

    @property
    def key(self) -> Key:
        return key_of(self.metric, self.part)

    @property
    def allowed_shortfall(self) -> float:
        return float(shortfall(self.metric, self.bound))

    def shortfall_in(self, measures: Mapping[Key, Any]) -> Any:
        """Return the measured metric in the form in which less is better."""
        return shortfall(self.metric, measures[self.key])

    def tie_factor(self, utilization: Any) -> Any:
        """Return the factor on the allowed shortfall that keeps rounding from deciding a tie.

        A tie meets the target, unless the servers are saturated. Then the metric is at the limit that their work sets,
        which it only tends to, from the wrong side: 99 servers lose more than 1% of 100 erlangs, in any room.
        """
        if self.metric == "utilization":
            return 1 + TIE
        return namespace(utilization).where(utilization > _FULL_UTILIZATION, 1 - TIE, 1 + TIE)

    def excess(self, measures: Measures) -> Any:
        """Return by how much each queue's shortfall passes the allowed one. Up to 0 meets the target."""
        return self.shortfall_in(measures) - self.allowed_shortfall * self.tie_factor(measures["utilization"])

    def ratio(self, measures: Mapping[Key, Any]) -> Any:
        """Return each queue's shortfall over the allowed one, so that 1 just meets the target."""
        return (self.shortfall_in(measures) + _TINY) / (self.allowed_shortfall + 2 * _TINY)

    def error_in(self, abs_errors: Measures) -> np.ndarray:
        """Return the metric's absolute errors. One within the default `tol`, which exact methods have too, is 0."""
        return np.where(abs_errors[self.key] <= TIE * self.bound, 0, abs_errors[self.key])


@dataclasses.dataclass(frozen=True)
class Targets:
    """All the targets of a plan. The methods take `Measures`, and return one entry a queue."""

    each: tuple[Target, ...]
    classes: ClassNames = NO_CLASSES

    @property
    def metrics(self) -> set[str]:
        return {target.metric for target in self.each}

    @property
    def levels(self) -> list[Target]:
        """The targets that have a time."""
        return [target for target in self.each if target.time is not None]

    def on(self, *metrics: str) -> "Targets":
        """Return only the targets on these metrics."""
        return Targets(tuple(target for target in self.each if target.metric in metrics), self.classes)

    def bound(self, metric: str, default: float, part: int | None = None) -> float:
        """Return the bound on a metric that holds for a class, or for all arrivals; or the default if there is none."""
        return next((each.bound for each in self.on(metric).each if each.part in (None, part)), default)

    def times(self) -> dict[str, np.ndarray]:
        """Return the times of each level that has a target, in the classes' shape. A class without one has NaN."""
        by_key = {target.key: target.time for target in self.levels}
        return {
            metric: np.reshape(
                [by_key.get(key_of(metric, part), np.nan) for part in self.classes.parts], self.classes.shape
            )
            for metric in dict.fromkeys(target.metric for target in self.levels)
        }

    def levels_of(self, solution: Any) -> dict[str, Array]:
        """Return a solution's levels at their `times`, with NaN for a class that has no time."""
        levels = {}
        for metric, times in self.times().items():
            level = getattr(solution, metric)(np.nan_to_num(times))
            levels[metric] = namespace(level).where(np.isnan(times), np.nan, level)
        return levels

    def measured_in(self, solution: Any) -> Measures:
        """Return the metrics of a solution that have targets."""
        levels, measures = self.levels_of(solution), {}
        for target in self.each:
            of_whom = solution.overall if target.part is None else solution
            values = levels[target.metric] if target.metric in levels else getattr(of_whom, target.metric)
            measures[target.key] = values if target.part is None else values[..., target.part]
        return measures

    def met(self, measures: Measures) -> np.ndarray:
        """Return which queues meet the targets. An unstable queue meets none."""
        return np.all([~np.isnan(measures["mean_wait"]), *(target.excess(measures) <= 0 for target in self.each)], 0)

    def replay_meets(self, metrics: Measures) -> Any:
        """Return whether a replay's metrics meet the targets. It is exact, so a tie does, however busy the servers.

        A class without customers has NaN, and misses nothing. A resampled log with no customers at all shows nothing.
        """
        met = ~np.isnan(metrics["wait_probability"])
        for target in self.each:
            met &= ~np.greater(target.shortfall_in(metrics), target.allowed_shortfall * (1 + TIE))
        return met

    def _margins(self, values: Measures, abs_errors: Measures) -> list[tuple[Any, Any]]:
        """Return by how much each target that was measured is missed, and the error in that."""
        return [(target.excess(values), target.error_in(abs_errors)) for target in self.each if target.key in values]

    def surely_missed(self, values: Measures, abs_errors: Measures) -> np.ndarray:
        """Return which queues miss a target by more than their error."""
        missed = [margin > abs_error for margin, abs_error in self._margins(values, abs_errors)]
        return np.any([np.zeros(len(values["mean_wait"]), bool), *missed], 0)

    def unclear(self, values: Measures, abs_errors: Measures) -> np.ndarray:
        """Return which queues could meet the targets, and could miss them, within their errors."""
        met = [margin + abs_error <= 0 for margin, abs_error in self._margins(values, abs_errors)]
        return ~(np.all(met, 0) | self.surely_missed(values, abs_errors))

    def at_worst(self, values: Measures, abs_errors: Measures) -> Measures:
        """Return the metrics with each one that has a target moved against it by its error."""
        moved = dict(values)
        for target in self.each:
            if abs_errors[target.key].any():
                moved[target.key] = shortfall(target.metric, target.shortfall_in(values) + abs_errors[target.key])
        return moved

    def log_ratios(self, measures: Measures, utilization: Array) -> list[Array]:
        """Return the logarithm of each target's ratio, which is near linear in the sizes. Up to 0 meets the target."""
        ratios = [target.ratio(measures) / target.tie_factor(utilization) for target in self.each]
        return [namespace(ratio).log(ratio) for ratio in ratios]

    def worst(self, measures: Measures, only: Target | None = None) -> np.ndarray:
        """Return the largest of the targets' ratios, or that of `only` one. An unstable queue's is huge."""
        ratios = np.max([target.ratio(measures) for target in ([only] if only else self.each)], 0)
        return np.where(np.isnan(ratios + measures["mean_wait"]), _UNSTABLE_RATIO, np.nan_to_num(ratios))

    def whose(self, target: Target) -> str:
        """Return the words that start a message about a class's target. There are none for all arrivals."""
        return "" if target.part is None else f"for class {self.classes.names[target.part]}, "

    def miss(self, measures: Measures, where: str, target: Target | None = None) -> str:
        """Return a message on a target that one queue misses, by default the one that it misses most."""
        target = target or max(self.each, key=lambda each: np.nan_to_num(each.ratio(measures)).item())
        closest = f"the closest value reached is {target.metric} = {measures[target.key].item():.12g}, {where}"
        if np.isnan(measures["mean_wait"]).any():
            closest = f"{where}, the queue is unstable or has no solution"
        return f"{self.whose(target)}{option(ARGUMENTS[target.metric])} = {target.bound:g} cannot be met: {closest}"

    def arguments(self) -> str:
        """Return the arguments that set these targets, for a message."""
        return " and ".join(dict.fromkeys(option(ARGUMENTS[target.metric]) for target in self.each))

    def impossible(self, impatient: bool, may_wait: bool, may_lose: bool = True) -> Target | None:
        """Return a target that allows no shortfall where the queue always has some, or None.

        A search must not be given one, since rounding can make a tiny shortfall 0.
        """
        always_falls_short = {
            "loss_probability": may_lose,
            "utilization": True,
            "mean_wait": may_wait,
            "abandon_probability": may_wait and impatient,
            **dict.fromkeys(SERVICE_LEVELS, may_wait or may_lose),
        }
        return next(
            (each for each in self.each if always_falls_short[each.metric] and not each.allowed_shortfall), None
        )

    def response_target_infeasible(self, service: Any) -> Target | None:
        """Return the target on the response level, if too many services alone take longer than its time."""
        targets = () if callable(service) else self.on("response_level").each
        return next((target for target in targets if service.cdf(target.time) < target.bound), None)

    def least_served(self, patience: Any, may_lose: bool, part: int | None = None) -> float:
        """Return a share of a class's arrivals, or of all, that any system that meets the targets must serve."""
        served = admitted = 1 - self.bound("loss_probability", 1 if may_lose else 0)
        if patience is not None:
            served = admitted - self.bound("abandon_probability", 1, part)
        if patience is not None and not is_law(patience):  # those who wait give up at a constant rate
            served = max(served, admitted * (1 - self.bound("mean_wait", math.inf, part) / patience))
        return max(served, *(self.bound(name, 0, part) for name in SERVICE_LEVELS))

    def least_servers(self, loads: Array, patience: Any, may_lose: bool = False) -> Any:
        """Return a lower bound on the servers, from the work that they must carry. `loads` are by part."""
        work = loads @ np.array([self.least_served(patience, may_lose, part) for part in self.classes.parts])
        carrying = np.floor(work * (1 + TIE)) + 1  # no server is busy all the time
        resting = np.ceil(work * (1 - TIE) / (self.bound("utilization", 1) or 1))
        return np.minimum(np.maximum(carrying, resting), limits.SERVERS + 1).astype(np.int64)


def _targets_on(metric: str, argument: str, given: Any, rule: Rule, classes: ClassNames) -> list[Target]:
    """Return the targets in the value of one of the user's arguments, which may be one for each class."""
    if metric in CLASS_METRICS:
        by_part = dict(zip(classes.parts, classes.spread(argument, given, is_pair=metric in SERVICE_LEVELS)))
    elif isinstance(given, Mapping):
        raise ValueError(f"{option(argument)} is for all arrivals together: give one value, and none by class")
    else:
        by_part = {None: given}
    targets = []
    for part, value in by_part.items():
        if value is None:
            continue
        if metric not in SERVICE_LEVELS:
            targets.append(Target(metric, part, one_number(argument, value, rule)))
        elif np.shape(value) != (2,):
            raise ValueError(f"{argument} must be (share, time), such as (0.8, 20), not {value!r}")
        else:
            share, time = one_number(f"{argument}'s share", value[0], SHARE), one_number(f"{argument}'s time", value[1])
            targets.append(Target(metric, part, share, time))
    return targets


def targets_from(arguments: TargetArguments, classes: ClassNames = NO_CLASSES) -> Targets:
    """Return the targets that a user's arguments set, or raise if they set none."""
    offered = {metric: name for metric, name in ARGUMENTS.items() if hasattr(arguments, name)}
    targets = []
    for metric, name in offered.items():
        rule = NON_NEGATIVE if metric == "mean_wait" else SHARE
        targets += _targets_on(metric, name, getattr(arguments, name), rule, classes)
    if not targets:
        raise ValueError(f"give at least one target: {', '.join(map(option, offered.values()))}")
    return Targets(tuple(targets), classes)


def targets_by_metric(given: Mapping[str, Any], classes: ClassNames) -> Targets:
    """Return the targets that `optimize` takes as its `limits`."""
    targets = []
    for metric, value in given.items():
        if metric not in (*METRICS, *SERVICE_LEVELS):
            raise unknown("metric in limits", metric, (*METRICS, *SERVICE_LEVELS))
        argument = metric if metric in SERVICE_LEVELS else f"limits[{metric!r}]"
        if not (own := _targets_on(metric, argument, value, NON_NEGATIVE, classes)):
            raise ValueError(f"{argument} has no bound: give one, or leave it out")
        targets += own
    return Targets(tuple(targets), classes)


def levels_within(classes: ClassNames, within: Any) -> Targets:
    """Return targets that anything meets, and that ask for the service level within a time where one is given."""
    times = zip(classes.parts, classes.spread("within", within))
    levels = [
        Target("service_level", part, 0.0, one_number("within", time)) for part, time in times if time is not None
    ]
    return Targets(tuple(levels), classes)
