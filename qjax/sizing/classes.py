"""Targets for each priority class, and solving a search's candidates that have classes.

A search sees one flat set of metrics: those of all arrivals under their own names, and each class's as `mean_wait_vip`.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from qjax.engine.batch import Points
from qjax.engine.classes import evaluate_classes
from qjax.errors import Refusal, option
from qjax.metrics.measures import METRICS, shortfall
from qjax.metrics.queries import CLASS_WAIT
from qjax.model.class_names import ClassNames, require_one_value
from qjax.model.priority import build_classes
from qjax.sizing.evaluator import CandidateEvaluator, Candidates
from qjax.sizing.targets import ARGUMENTS, Measures, Targets, targets_from
from qjax.solvers.options import ByName, Options
from qjax.validation import one_number

CLASS_METRICS = ("service_level", "mean_wait", "abandon_probability")  # that each class has a target and a column for
_CLASS_ARGUMENTS = tuple(ARGUMENTS[name] for name in CLASS_METRICS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClassTargets(Targets):
    """The targets of each class. The inherited `bounds` and `times` say which metrics any class has one for."""

    classes: ClassNames
    each: tuple[Targets, ...]
    overall: Targets  # on the utilization

    @classmethod
    def of(cls, classes: ClassNames, each: Iterable[Targets], overall: Targets) -> "ClassTargets":
        each = tuple(each)
        bounds = {name: bound for targets in (*each, overall) for name, bound in targets.bounds.items()}
        times = {name: time for targets in each for name, time in targets.times.items()}
        return cls(bounds, times, classes=classes, each=each, overall=overall)

    @property
    def within(self) -> np.ndarray:
        """The time of each class's service level; NaN for a class without one."""
        return np.array([targets.times.get("service_level", np.nan) for targets in self.each])

    def by_class(self, names: Iterable[str]) -> list[str]:
        names = list(names)
        return names + [column for name in names for column in self.classes.columns(name)]

    def _views(self, *measured: Measures) -> Iterator[tuple[str | None, Targets, list[Measures]]]:
        """Yield each class's name, its targets, and its view of each set of metrics; and last those of all arrivals."""
        for name, targets in zip(self.classes.names, self.each):
            columns = {metric: f"{metric}_{name}" for metric in CLASS_METRICS}
            views = [
                each | {metric: each[column] for metric, column in columns.items() if column in each}
                for each in measured
            ]
            yield name, targets, views
        yield None, self.overall, list(measured)

    def met(self, measures: Measures, names: Iterable[str] | None = None) -> np.ndarray:
        return np.all([targets.met(own, names) for _, targets, (own,) in self._views(measures)], 0)

    def surely_missed(self, values: Measures, abs_errors: Measures, names: Iterable[str] | None = None) -> np.ndarray:
        each = self._views(values, abs_errors)
        return np.any([targets.surely_missed(own, errors, names) for _, targets, (own, errors) in each], 0)

    def unclear(self, values: Measures, abs_errors: Measures) -> np.ndarray:
        unclear = [targets.unclear(*views) for _, targets, views in self._views(values, abs_errors)]
        return np.any(unclear, 0) & ~self.surely_missed(values, abs_errors)

    def _worst_by_class(self, measures: Measures, name: str | None) -> list[tuple[np.ndarray, Any, Targets, Measures]]:
        """Return the worst ratio, the name, the targets and the metrics of each class with such a target."""
        return [
            (targets.worst(own, name), label, targets, own)
            for label, targets, (own,) in self._views(measures)
            if (name in targets.bounds if name else targets.bounds)
        ]

    def worst(self, measures: Measures, name: str | None = None) -> np.ndarray:
        ratios = np.max([ratio for ratio, *_ in self._worst_by_class(measures, name)], 0)
        return np.where(np.isnan(measures["mean_wait"]), np.finfo(float).max, ratios)

    def miss(self, measures: Measures, where: str, name: str | None = None) -> str:
        if np.isnan(measures["mean_wait"]).any():
            return f"{self.arguments()} cannot be met: {where}, the queue is unstable or has no solution"
        _, label, targets, own = max(self._worst_by_class(measures, name), key=lambda entry: entry[0].item())
        return (f"for class {label}, " if label else "") + targets.miss(own, where, name)

    def impossible(self, impatient: bool, may_wait: bool, may_lose: bool = True) -> str | None:
        names = (targets.impossible(impatient, may_wait, may_lose) for targets in (*self.each, self.overall))
        return next(filter(None, names), None)

    def least_servers(self, offered: Any, patience: Any, may_lose: bool = False) -> Any:
        """Return a lower bound on the servers, from the load of each class on the last axis."""
        served = np.array([targets.least_served(patience, may_lose) for targets in self.each])
        return self.overall.least_servers(offered @ served, None)

    def replay_meets(self, metrics: Measures) -> Any:
        return np.all([targets.replay_meets(*views) for _, targets, views in self._views(metrics)], 0)


def planning_targets(classes: ClassNames | None, **given: Any) -> Targets:
    """Return the targets among these arguments. With classes, each is one for all, a list, or a dict by name."""
    if classes is None:
        require_one_value(**given)
        return targets_from(**given)
    for name in given.keys() - {*_CLASS_ARGUMENTS, "max_utilization"}:
        if given[name] is not None:
            offered = ", ".join(map(option, _CLASS_ARGUMENTS))
            raise Refusal(f"priority classes are not planned for {option(name)}: give them {offered}, or use simulate")
    if isinstance(utilization := given.get("max_utilization"), Mapping | list | tuple):
        raise ValueError(f"{option('max_utilization')} is that of all the servers: give one number")
    spread = {name: classes.spread(name, given.get(name), is_pair=name == "service_level") for name in _CLASS_ARGUMENTS}
    by_class = [dict(zip(spread, values)) for values in zip(*spread.values())]
    each = [
        targets_from(**own) if any(value is not None for value in own.values()) else Targets({}) for own in by_class
    ]
    if utilization is None and not any(targets.bounds for targets in each):
        return targets_from(**dict.fromkeys(given))  # which says that a target is missing
    overall = Targets({}) if utilization is None else targets_from(max_utilization=utilization)
    return ClassTargets.of(classes, each, overall)


def levels_within(classes: ClassNames | None, within: Any) -> Targets:
    """Return targets that anything meets, and that ask for the service level within a time, if one is given."""

    def of_one(time: Any) -> Targets:
        return (
            Targets({})
            if time is None
            else Targets({"service_level": 0.0}, {"service_level": one_number("within", time)})
        )

    if classes is None:
        require_one_value(within=within)
        return of_one(within)
    return ClassTargets.of(classes, map(of_one, classes.spread("within", within)), Targets({}))


class ClassEvaluator(CandidateEvaluator):
    """Solves candidates that are priority queues. A class without arrivals has no wait, and so meets its targets."""

    targets: ClassTargets

    def _flat(self, columns: ByName, abandon_rate: float) -> ByName:
        """Return the engine's values or errors with a column for each class in place of its queries."""
        count, classes = len(columns["mean_wait"]), self.targets.classes
        waits = columns[CLASS_WAIT].reshape(count, -1)
        flat = {name: columns[name] for name in METRICS} | classes.by_column("mean_wait", waits)
        flat |= classes.by_column("abandon_probability", abandon_rate * waits if abandon_rate else np.zeros_like(waits))
        if "service_level" in columns:
            levels = classes.by_column("service_level", columns["service_level"].reshape(count, -1))
            flat |= {name: level for (name, level), time in zip(levels.items(), self.targets.within) if time >= 0}
        return flat

    def _evaluate(self, queue: Any, waits: bool, options: Options) -> Candidates:
        problem = build_classes(queue)
        problem = problem.take(np.arange(math.prod(problem.first_come.batch_shape)))
        chain, rates, within = problem.first_come.chain, problem.classes.rates, self.targets.within
        abandon_rate = float(chain.abandon_rate(1)[0])
        queries: Points = {}
        if waits and self.targets.times:
            queries["service_level"] = np.broadcast_to(np.nan_to_num(within)[:, None], (*rates.shape, 1))
        if (rule := options.stopping_rule) is not None:
            options = dataclasses.replace(
                options, stopping_rule=lambda *both: rule(*(self._flat(each, abandon_rate) for each in both))
            )
        evaluation = evaluate_classes(problem, options, queries)

        whole = evaluation.whole
        columns = dict(zip(METRICS, whole.report.metrics.T))
        by_class = {CLASS_WAIT: evaluation.metrics[..., METRICS.index("mean_wait")]}
        by_class |= {name: answers[..., 0] for name, answers in evaluation.answers.items()}
        columns |= {name: np.where(rates > 0, values, shortfall(name, 0.0)) for name, values in by_class.items()}
        values, abs_errors = self._flat(columns, abandon_rate), self._flat(evaluation.abs_errors, abandon_rate)
        if queries and (within >= 0).all():  # the share that is answered within the time of its own class
            values["service_level"] = np.asarray(whole.answers["service_level"][:, 0])
            abs_errors["service_level"] = evaluation.abs_errors["service_level"].reshape(rates.shape).max(1)
        return Candidates(whole, chain.servers, values, abs_errors)


def evaluator_for(targets: Targets, options: Options) -> CandidateEvaluator:
    """Return the evaluator of a search with these targets."""
    return (ClassEvaluator if isinstance(targets, ClassTargets) else CandidateEvaluator)(targets, options)
