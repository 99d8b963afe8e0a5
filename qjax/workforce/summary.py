"""A plan's summary: its assumptions in words, its totals, and what was predicted beside what was observed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.arguments.plans import PlanArguments
from qjax.distributions.patience import is_law, mean_patience
from qjax.errors import option, warn
from qjax.metrics.measures import UNITS
from qjax.model.class_names import ClassNames
from qjax.sizing.targets import CLASS_METRICS, Target, Targets
from qjax.tables.clock import HOUR
from qjax.tables.sheet import with_results, with_units
from qjax.transient.resolution import Start
from qjax.units import Unit, readable, spoken
from qjax.workforce.call_model import CallModel
from qjax.workforce.reading.forecast import Forecast
from qjax.workforce.reading.horizon import horizon_of
from qjax.workforce.reading.names import OBSERVED

_STARTS = {
    "empty": "the day starts empty",
    "steady": "the day starts in the steady state of its first row",
    "periodic": "the day starts as it ends",
}
_HOURS = {
    "agents": "agent_hours",
    "scheduled": "scheduled_hours",
    "required": "required_hours",
    "shortfall": "shortfall_hours",
}
# Differences in a share of all calls from which a planner would come to another plan.
_FAR_APART = {"service_level": 0.05, "abandon_probability": 0.02}
# With this few calls, chance alone moves those shares about as far again, since waits come in spells.
_FEW_CALLS = 1000


def units_of_a_plan(forecast: Forecast) -> dict[str, Unit]:
    """Return the unit of every column that a plan or its totals may have."""
    units = forecast.classes.with_columns(UNITS | {observed: UNITS[name] for observed, name in OBSERVED.items()})
    return units | dict.fromkeys(("scheduled", *_HOURS.values()), Unit.STAFF)


def _weighted(metric: str, values: np.ndarray, calls: np.ndarray) -> float:
    """Return a metric's mean over the calls. An unstable row answers nobody in time, and has no mean wait."""
    counted = (calls > 0) & (np.isfinite(values) | (metric not in OBSERVED))
    known = values[counted] if metric == "mean_wait" else np.nan_to_num(values[counted])
    return float(np.average(known, weights=calls[counted])) if counted.any() else np.nan


def _by_call(forecast: Forecast, results: Mapping[str, np.ndarray]) -> dict[str, tuple[str, np.ndarray]]:
    """Return the columns whose totals are means over calls, each with its metric and those calls."""
    columns = {name: (name, forecast.calls) for name in (*CLASS_METRICS, *OBSERVED)}
    for rank in range(len(forecast.classes.names)):
        has_level = forecast.classes.column("service_level", rank) in results
        for metric in (*CLASS_METRICS, *OBSERVED):
            if OBSERVED.get(metric, metric) != "mean_wait" or not has_level:  # one measure of its wait is enough
                columns[forecast.classes.column(metric, rank)] = metric, forecast.calls_of(rank)
    return {name: columns[name] for name in results if name in columns}


def totals_of(forecast: Forecast, results: Mapping[str, np.ndarray], by_day: bool = True) -> pd.DataFrame:
    """Return the totals of a plan's columns: a row for each day if there are several and `by_day`, and one for all."""
    hours, by_call = forecast.lengths / HOUR, _by_call(forecast, results)
    people = {"agents": forecast.agents} | {name: results[name] for name in _HOURS if name in results}
    if "scheduled" in people and np.array_equal(people["scheduled"], people["agents"]):
        del people["scheduled"]

    def of(rows: np.ndarray) -> dict[str, float]:
        row = {"calls": forecast.calls[rows].sum()} if "mean_wait" in results else {}
        row |= {_HOURS[name]: float(values[rows] @ hours[rows]) for name, values in people.items()}
        return row | {
            name: _weighted(metric, results[name][rows], calls[rows]) for name, (metric, calls) in by_call.items()
        }

    rows = []
    if by_day:
        horizon = horizon_of(forecast)
        days = pd.Series(horizon.days).groupby(horizon.days).indices
        rows = [{"day": horizon.day_name(day)} | of(own) for day, own in days.items() if len(days) > 1]
    return with_units(pd.DataFrame([*rows, {"day": "all"} | of(np.arange(len(hours)))]), units_of_a_plan(forecast))


class Plan(NamedTuple):
    """A forecast with its results, and what those rest on."""

    forecast: Forecast
    results: dict[str, np.ndarray]  # the columns that were added
    assumptions: dict[str, str]
    table: pd.DataFrame

    @classmethod
    def of(cls, forecast: Forecast, results: dict[str, np.ndarray], assumptions: dict[str, str]) -> "Plan":
        table = with_units(with_results(forecast.tidy, results, units_of_a_plan(forecast)), {"aht": Unit.TIME})
        overall = totals_of(forecast, results, by_day=False).drop(columns="day")
        table.attrs |= {"assumptions": assumptions, "totals": overall.iloc[0].dropna().to_dict()}
        return cls(forecast, results, assumptions, table)

    def totals(self) -> pd.DataFrame:
        return totals_of(self.forecast, self.results)


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def _stated(targets: Targets, chosen: list[Target], text: Callable[[Any], str]) -> str | None:
    """Return some targets in words: once if they are the same for all, and otherwise after each class's name."""
    texts = {target.part: text(target) for target in chosen}
    if not texts or None in texts or (len(texts) == len(targets.classes.parts) and len(set(texts.values())) == 1):
        return next(iter(texts.values()), None)
    return ", ".join(f"{targets.classes.names[part or 0]} {own}" for part, own in texts.items())


def _of_the_targets(targets: Targets) -> dict[str, str | None]:
    def bounds(metric: str, text: Callable[[float], str]) -> str | None:
        is_set = [target for target in targets.on(metric).each if target.bound or target.time is None]
        return _stated(targets, is_set, lambda target: text(target.bound))

    return {
        "least service level": bounds("service_level", _percent),
        "answered within": _stated(targets, targets.levels, lambda target: readable(target.time)),
        "longest mean wait": bounds("mean_wait", readable),
        "most abandonment": bounds("abandon_probability", _percent),
        "highest occupancy": bounds("utilization", _percent),
    }


def start_in_words(start: Start) -> str:
    return (
        _STARTS[start] if isinstance(start, str) else f"the day starts with {start:,} calls that are not yet answered"
    )


def _of_the_calls(given: PlanArguments, model: CallModel, classes: ClassNames) -> dict[str, str | None]:
    handle_times = f"cv {float(model.handle_times.cv):.3g}"
    if shape := (given.service if isinstance(given.service, str) else given.service_family):
        handle_times += f", {shape}"
    elif given.service is None and given.service_cv is None:
        handle_times += ", exponential"
    patience = "nobody hangs up"
    if model.patience is not None:
        law = "from its law" if is_law(model.patience) else "exponential"
        law = law if given.patience_cv is None else f"cv {given.patience_cv:g}"
        patience = f"mean {readable(float(mean_patience(model.patience)))}, {law}"
    return {
        "growth": None if given.growth is None else f"calls times {given.growth:g}",
        "classes": classes.in_words(),
        "handle times": handle_times,
        "patience": patience,
        "queue": f"carries over; {start_in_words(model.initial)}" if model.initial else "each interval in steady state",
    }


def _intervals(lengths: np.ndarray) -> str:
    """Return in words how many intervals there are, and how long."""
    if not len(lengths):
        return "no intervals"
    shortest_and_longest = dict.fromkeys([spoken(lengths.min()), spoken(lengths.max())])
    return f"{len(lengths):,} intervals of {' to '.join(shortest_and_longest)}"


def assumptions_of(
    given: PlanArguments, forecast: Forecast, model: CallModel | None, targets: Targets, shrinkage: float = 0
) -> dict[str, str]:
    """Return in words what a plan rests on. It has no `model` if the forecast has no calls."""
    told: dict[str, str | None] = {
        "forecast": f"{Path(forecast.sheet.source).name}: {_intervals(forecast.lengths)}",
        "rows kept": given.where if isinstance(given.where, str) else ", ".join(given.where or ()),
        "open": given.open,
    }
    if model is not None:
        told |= _of_the_calls(given, model, forecast.classes) | _of_the_targets(targets)
    if shrinkage:
        told["shrinkage"] = _percent(shrinkage)
    return {name: text for name, text in told.items() if text}


def beside_the_observed(forecast: Forecast, predicted: dict[str, np.ndarray], patient: bool) -> dict[str, np.ndarray]:
    """Return the columns with each observed one after its prediction, and warn if they are far apart overall."""
    classes, observed, columns, apart = forecast.classes, dict(forecast.observed or {}), {}, []
    beside = {classes.column(OBSERVED[own], part): (own, part) for own, part in observed}
    for name, values in predicted.items():
        columns[name] = values
        if name not in beside:
            continue
        own, part = beside[name]
        columns[classes.column(own, part)] = seen = observed.pop((own, part))
        calls = np.where(np.isfinite(seen), forecast.calls_of(part), 0)
        expected, found = _weighted(OBSERVED[own], values, calls), _weighted(own, seen, calls)
        allowed = _FAR_APART.get(OBSERVED[own], np.inf) * (1 + np.sqrt(_FEW_CALLS / max(calls.sum(), 1)))
        if abs(expected - found) > allowed:
            apart.append(f"{name} is {expected:.1%}, and {found:.1%} was observed")
    if apart:
        patience = f"whether callers give up, as {option('patience')} says" if patient else option("patience")
        same_time = f"that {option('within')} is the observed level's time"
        remedy = f"check that the agents are those on the phones, {same_time}, {patience}, and {option('service_cv')}"
        warn(f"overall, the predicted {'; and the predicted '.join(apart)}: {remedy}")
    return columns | {classes.column(*key): values for key, values in observed.items()}
