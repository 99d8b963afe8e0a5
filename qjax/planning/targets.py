"""Planning targets, and measuring queues against them."""

import dataclasses
import math
from typing import Any

import numpy as np

from qjax.engine.evaluation import Options, evaluate, explain
from qjax.engine.solution import wait_refusal
from qjax.errors import Refusal, SolveError, Status
from qjax.metrics.scalars import METRICS
from qjax.model.problem import describe
from qjax.model.queue import Queue
from qjax.numerics.arrays import as_floats, require

ARGUMENTS = {
    "loss_probability": "max_loss",
    "mean_wait": "max_mean_wait",
    "utilization": "max_utilization",
    "abandon_probability": "max_abandon",
    "service_level": "service_level",
}
Measures = dict[str, np.ndarray]


def number(name: str, value: Any, most: float = math.inf) -> float:
    """Return one finite number from zero to `most`."""
    checked = as_floats(name, value)
    if checked.ndim:
        raise ValueError(f"{name} must be one number, not {value!r}")
    rule = "a share from 0 to 1, such as 0.8" if most == 1 else "finite and not negative"
    return float(require(name, checked, (checked >= 0) & (checked <= most) & (checked < np.inf), rule))


def level_and_time(value: Any) -> tuple[float, float]:
    if np.shape(value) != (2,):
        raise ValueError(f"service_level must be (share, time), such as (0.8, 20), not {value!r}")
    return number("service_level's share", value[0], 1), number("service_level's time", value[1])


@dataclasses.dataclass(frozen=True)
class Targets:
    bounds: dict[str, float]  # by metric: the most allowed, or for the service level the least
    within: float | None = None

    def met(self, measures: Measures, names: Any = ARGUMENTS) -> np.ndarray:
        """Return which queues meet these targets. An unstable one meets none."""
        good = ~np.isnan(measures["mean_wait"])
        for name in self.bounds.keys() & set(names):
            value, bound = measures[name], self.bounds[name]
            good = good & (value >= bound if name == "service_level" else value <= bound)
        return good

    def ratios(self, measures: Measures) -> dict[str, np.ndarray]:
        """Return each metric over its bound, so that 1 just meets it. The service level counts by its misses."""
        found = {}
        for name, bound in self.bounds.items():
            value, bound = (1 - measures[name], 1 - bound) if name == "service_level" else (measures[name], bound)
            found[name] = np.nan_to_num(value / max(bound, 1e-150), nan=1e300)
        return found

    def worst(self, measures: Measures) -> np.ndarray:
        return np.max(list(self.ratios(measures).values()), 0)

    def miss(self, measures: Measures, where: str, name: str | None = None) -> str:
        """Return which target one queue misses most, and its value there."""
        ratios = self.ratios(measures)
        name = name or max(ratios, key=lambda name: ratios[name].item())
        closest = f"the closest value reached is {name} = {measures[name].item():.12g}, {where}"
        return f"{ARGUMENTS[name]} = {self.bounds[name]:g} cannot be met: {closest}"

    def impossible(self, impatient: bool, may_wait: bool, may_lose: bool = True) -> str | None:
        """Return a target that asks for perfection, which rounding could seem to reach."""
        always = {"loss_probability": may_lose, "utilization": True, "service_level": may_wait or may_lose}
        positive = always | {"mean_wait": may_wait, "abandon_probability": may_wait and impatient}
        return next(
            (name for name, bound in self.bounds.items() if positive[name] and bound == (name == "service_level")), None
        )

    def least_servers(self, offered: Any, patience: float | None) -> Any:
        """Return a lower bound on the servers, from the work that they must carry."""
        bound = self.bounds.get
        admitted = 1 - bound("loss_probability", 0)
        served = admitted
        if patience is not None:
            served = max(
                admitted - bound("abandon_probability", 1), admitted * (1 - bound("mean_wait", math.inf) / patience)
            )
        work = offered * max(served, bound("service_level", 0)) / (bound("utilization", 1) or 1)
        return np.maximum(np.ceil(work * (1 - 1e-9)), 1).astype(np.int64)


def targets_from(service_level: Any = None, **given: Any) -> Targets:
    bounds, within = {}, None
    for metric, name in ARGUMENTS.items():
        if given.get(name) is not None:
            bounds[metric] = number(name, given[name], math.inf if metric == "mean_wait" else 1)
    if service_level is not None:
        bounds["service_level"], within = level_and_time(service_level)
    if not bounds:
        raise ValueError(f"give at least one target: {', '.join(ARGUMENTS.values())}")
    return Targets(bounds, within)


def measure(queue: Queue, within: float | None, options: Options) -> Measures:
    """Return the metrics of a batch, flat, and the `method` of each queue.

    An unstable queue has NaN. Any other failure raises, since a search that skipped it could miss the answer.
    """
    problem = describe(queue)
    count = math.prod(problem.batch_shape)
    if within is not None and (reason := wait_refusal(options.method, problem.features)):
        raise Refusal(reason)
    problem = problem.lanes(np.arange(count))
    found = evaluate(problem, options, {} if within is None else {"service_level": np.full((count, 1), within)})
    measures = dict(zip(METRICS, found.report.metrics.T)) | {name: value[:, 0] for name, value in found.answers.items()}
    status = found.report.status
    # So near a load of 1 that rounding hides the answer, a queue is as good as unstable.
    saturated = (np.abs(found.report.load - 1) < 1e-6) & (status == Status.NOT_CONVERGED)
    if len(failed := np.flatnonzero((status > Status.UNSTABLE) & ~saturated)):
        row = int(failed[0])
        raise SolveError(
            f"with {problem.chain.servers[row]} servers, {explain(found, options, row)}", Status(status[row])
        )
    if np.isnan(measures.get("service_level", measures["mean_wait"])[status == Status.OK]).any():
        raise SolveError("the service level did not converge: use simulate for this queue")
    return measures | {"method": found.method}
