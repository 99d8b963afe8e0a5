"""Planning targets, and the test of whether a queue meets them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qjax import limits
from qjax.distributions.patience import is_law
from qjax.errors import option, unknown
from qjax.metrics.measures import METRICS, SERVICE_LEVELS, shortfall
from qjax.numerics.arrays import Array, namespace
from qjax.solvers.options import Options
from qjax.validation import NON_NEGATIVE, SHARE, one_number

ARGUMENTS = {
    "loss_probability": "max_loss",
    "mean_wait": "max_mean_wait",
    "utilization": "max_utilization",
    "abandon_probability": "max_abandon",
    **{name: name for name in SERVICE_LEVELS},
}
Measures = dict[str, Any]  # by metric, one entry a queue

TIE = Options.tol  # a metric within this share of its target equals it, for all that a solve can tell
_FULL_UTILIZATION = 1 - 100 * TIE  # above which the servers count as always busy


def _level_and_time(name: str, value: Any) -> tuple[float, float]:
    """Return the share and the time of a user's target on a level."""
    if np.shape(value) != (2,):
        raise ValueError(f"{name} must be (share, time), such as (0.8, 20), not {value!r}")
    return one_number(f"{name}'s share", value[0], SHARE), one_number(f"{name}'s time", value[1])


@dataclasses.dataclass(frozen=True)
class Targets:
    """Bounds on a queue's metrics. The methods take metrics by name, with one entry a queue."""

    bounds: dict[str, float]  # by metric: the most allowed, or for each of `SERVICE_LEVELS` the least
    times: dict[str, float] = dataclasses.field(default_factory=dict)  # of those levels

    def _tie(self, name: str, utilization: Any) -> Any:
        """Return the factor on a bound that keeps rounding from deciding a tie.

        A tie meets it, unless the servers are saturated. Then the metric is at the limit that their work sets, which
        it only tends to, from the wrong side: 99 servers lose more than 1% of 100 erlangs, however large the room.
        """
        at_a_limit = (utilization > _FULL_UTILIZATION) & (name != "utilization")
        return 1 + TIE - 2 * TIE * at_a_limit

    def allowed(self, name: str, utilization: Any) -> Any:
        """Return the largest shortfall that meets a target."""
        return shortfall(name, self.bounds[name]) * self._tie(name, utilization)

    def met(self, measures: Measures, names: Iterable[str] | None = None) -> np.ndarray:
        """Return which queues meet the targets, or those of them that are named. An unstable queue meets none."""
        good = ~np.isnan(measures["mean_wait"])
        for name in self.bounds.keys() & set(self.bounds if names is None else names):
            good = good & (shortfall(name, measures[name]) <= self.allowed(name, measures["utilization"]))
        return good

    def replay_meets(self, metrics: Measures) -> Any:
        """Return whether a replay's metrics meet the targets. It is exact, so a tie does, however busy the servers.

        A class without customers has NaN, and misses nothing. A resampled log with no customers at all shows nothing.
        """
        met = ~np.isnan(metrics["wait_probability"])
        for name, bound in self.bounds.items():
            met &= ~np.greater(shortfall(name, metrics[name]), shortfall(name, bound) * (1 + TIE))
        return met

    def by_class(self, names: Iterable[str]) -> list[str]:
        """Return the names of these metrics, and of their columns for each class if there are classes."""
        return list(names)

    def _beyond_tol(self, name: str, abs_error: np.ndarray) -> np.ndarray:
        """Return the errors, with 0 for those within the default `tol`, which an exact method has too."""
        return np.where(abs_error <= TIE * self.bounds[name], 0, abs_error)

    def _margins(self, values: Measures, abs_errors: Measures, names: Iterable[str] | None) -> list[tuple[Any, Any]]:
        """Return by how much each target that was measured is missed, and the error in that."""
        return [
            (
                shortfall(name, values[name]) - self.allowed(name, values["utilization"]),
                self._beyond_tol(name, abs_errors[name]),
            )
            for name in self.bounds.keys() & values.keys() & set(self.bounds if names is None else names)
        ]

    def surely_missed(self, values: Measures, abs_errors: Measures, names: Iterable[str] | None = None) -> np.ndarray:
        """Return which queues miss a target by more than their error."""
        missed = [margin > abs_error for margin, abs_error in self._margins(values, abs_errors, names)]
        return np.any([np.zeros(len(values["mean_wait"]), bool), *missed], 0)

    def unclear(self, values: Measures, abs_errors: Measures) -> np.ndarray:
        """Return which queues could meet the targets, and could miss them, within their errors."""
        met = [margin + abs_error <= 0 for margin, abs_error in self._margins(values, abs_errors, None)]
        return ~(np.all(met, 0) | self.surely_missed(values, abs_errors))

    def at_worst(self, values: Measures, abs_errors: Measures) -> Measures:
        """Return the metrics with each one that has a target moved against it by its error."""
        return values | {
            name: shortfall(name, shortfall(name, values[name]) + abs_errors[name])
            if abs_errors[name].any()
            else values[name]
            for name in self.bounds
        }

    def ratios(self, measures: Mapping[str, Array]) -> dict[str, Any]:
        """Return each metric's shortfall over its bound's, so that 1 just meets it."""
        return {
            name: (shortfall(name, measures[name]) + 1e-290) / (shortfall(name, bound) + 2e-290)
            for name, bound in self.bounds.items()
        }

    def log_ratios(self, measures: Mapping[str, Array], utilization: Array) -> list[Array]:
        """Return their logarithms, which are near linear where a probability is not. Up to 0 meets the target."""
        return [
            namespace(ratio, utilization).log(ratio / self._tie(name, utilization))
            for name, ratio in self.ratios(measures).items()
        ]

    def worst(self, measures: Measures, name: str | None = None) -> np.ndarray:
        """Return the largest of the ratios, or the named one. An unstable queue's is huge."""
        ratios = self.ratios(measures)
        return np.nan_to_num(ratios[name] if name else np.max(list(ratios.values()), 0), nan=1e300)

    def miss(self, measures: Measures, where: str, name: str | None = None) -> str:
        """Return which target one queue misses most, and its value there."""
        name = name or max(self.bounds, key=lambda name: self.worst(measures, name).item())
        closest = f"the closest value reached is {name} = {measures[name].item():.12g}, {where}"
        if np.isnan(measures[name]).any():
            closest = f"{where}, the queue is unstable or has no solution"
        return f"{option(ARGUMENTS[name])} = {self.bounds[name]:g} cannot be met: {closest}"

    def arguments(self) -> str:
        """Return the arguments that set these targets, for a message."""
        return " and ".join(option(ARGUMENTS[name]) for name in self.bounds)

    def impossible(self, impatient: bool, may_wait: bool, may_lose: bool = True) -> str | None:
        """Return a target that asks for perfection, which rounding could seem to reach."""
        always = {"loss_probability": may_lose, "utilization": True, "service_level": may_wait or may_lose}
        always["response_level"] = may_wait or may_lose
        positive = always | {"mean_wait": may_wait, "abandon_probability": may_wait and impatient}
        return next(
            (name for name, bound in self.bounds.items() if positive[name] and shortfall(name, bound) == 0), None
        )

    def response_target_infeasible(self, service: Any) -> str | None:
        """Return the response level, if too many services alone take longer than its time."""
        if "response_level" not in self.times or callable(service):
            return None
        return "response_level" if service.cdf(self.times["response_level"]) < self.bounds["response_level"] else None

    def least_served(self, patience: Any, may_lose: bool) -> float:
        """Return a share of the arrivals that any system that meets the targets must serve."""
        bound = self.bounds.get
        admitted = 1 - bound("loss_probability", 1.0 * may_lose)
        served = admitted
        if patience is not None:
            served = admitted - bound("abandon_probability", 1)
        if patience is not None and not is_law(patience):  # those who wait give up at a constant rate
            served = max(served, admitted * (1 - bound("mean_wait", math.inf) / patience))
        return max(served, *(bound(name, 0) for name in SERVICE_LEVELS))

    def least_servers(self, offered: Any, patience: Any, may_lose: bool = False) -> Any:
        """Return a lower bound on the servers, from the work that they must carry."""
        work = offered * self.least_served(patience, may_lose)
        carrying = np.floor(work * (1 + TIE)) + 1  # no server is busy all the time
        resting = np.ceil(work * (1 - TIE) / (self.bounds.get("utilization", 1) or 1))
        return np.minimum(np.maximum(carrying, resting), limits.SERVERS + 1).astype(np.int64)


def targets_from(**given: Any) -> Targets:
    """Return the targets among these arguments. Those that are not among them cannot be asked for."""
    bounds, times = {}, {}
    for metric, name in ARGUMENTS.items():
        if given.get(name) is not None and metric in SERVICE_LEVELS:
            bounds[metric], times[metric] = _level_and_time(name, given[name])
        elif given.get(name) is not None:
            bounds[metric] = one_number(name, given[name], NON_NEGATIVE if metric == "mean_wait" else SHARE)
    if not bounds:
        offered = [option(name) for name in ARGUMENTS.values() if name in given]
        raise ValueError(f"give at least one target: {', '.join(offered)}")
    return Targets(bounds, times)


def targets_by_metric(given: Mapping[str, Any]) -> Targets:
    """Return the targets that `optimize` takes as its `limits`."""
    bounds, times = {}, {}
    for name, value in given.items():
        if name in SERVICE_LEVELS:
            bounds[name], times[name] = _level_and_time(name, value)
        elif name in METRICS:
            bounds[name] = one_number(f"limits[{name!r}]", value)
        else:
            raise unknown("metric in limits", name, (*METRICS, *SERVICE_LEVELS))
    return Targets(bounds, times)
