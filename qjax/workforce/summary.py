"""A plan's totals by day and overall, and what was predicted beside what was observed."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qjax.errors import option, warn
from qjax.sizing.classes import CLASS_METRICS
from qjax.workforce.reading.forecast import Forecast
from qjax.workforce.reading.horizon import HOUR, horizon_of
from qjax.workforce.reading.names import OBSERVED

_HOURS = {
    "agents": "agent_hours",
    "scheduled": "scheduled_hours",
    "required": "required_hours",
    "shortfall": "shortfall_hours",
}
_BY_CALL = re.compile(f"({'|'.join(CLASS_METRICS)})(?:_(.+))?")  # and the name of a class
# Differences in a share of all calls from which a planner would come to another plan.
_FAR_APART = {"service_level": 0.05, "abandon_probability": 0.02}
_FEW_CALLS = 1000  # with which chance alone moves those shares about as far again, since waits come in spells


def _weighted(name: str, values: np.ndarray, calls: np.ndarray) -> float:
    """Return a metric's mean over the calls. An unstable row answers nobody in time, and has no mean wait."""
    counted = (calls > 0) & (np.isfinite(values) | (name not in OBSERVED))
    known = values[counted] if name.startswith("mean_wait") else np.nan_to_num(values[counted])
    return float(np.average(known, weights=calls[counted])) if counted.any() else np.nan


def totals(forecast: Forecast, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each day, if there are several, and one for all. `results` are the plan's columns."""
    horizon, hours = horizon_of(forecast), forecast.lengths / HOUR
    people = {"agents": forecast.agents} | {name: results[name] for name in _HOURS if name in results}
    if "scheduled" in people and np.array_equal(people["scheduled"], people["agents"]):
        del people["scheduled"]

    def of(rows: np.ndarray) -> dict[str, float]:
        row = {"calls": forecast.calls[rows].sum()} if "mean_wait" in results else {}
        row |= {_HOURS[name]: float(values[rows] @ hours[rows]) for name, values in people.items()}
        for name, values in results.items():
            metric = _BY_CALL.fullmatch(name)
            is_detail = name.startswith("mean_wait_") and name.replace("mean_wait", "service_level", 1) in results
            if name in OBSERVED or (metric and not is_detail):
                calls = results[f"calls_{metric[2]}"] if metric and metric[2] else forecast.calls
                row[name] = _weighted(name, values[rows], calls[rows])
        return row

    days = pd.Series(horizon.days).groupby(horizon.days).indices
    by_day = [{"day": horizon.day_name(day)} | of(rows) for day, rows in days.items() if len(days) > 1]
    return pd.DataFrame([*by_day, {"day": "all"} | of(np.arange(len(hours)))])


def beside_the_observed(forecast: Forecast, predicted: dict[str, np.ndarray], patient: bool) -> dict[str, np.ndarray]:
    """Return the columns with each observed one after its prediction, and warn if they are far apart overall."""
    observed, columns, apart = dict(forecast.observed or {}), {}, []
    for name, values in predicted.items():
        columns[name] = values
        for own in [own for own in observed if OBSERVED[own] == name]:
            columns[own] = seen = observed.pop(own)
            calls = forecast.calls * np.isfinite(seen)
            expected, found = _weighted(name, values, calls), _weighted(own, seen, calls)
            if abs(expected - found) > _FAR_APART.get(name, np.inf) * (1 + np.sqrt(_FEW_CALLS / max(calls.sum(), 1))):
                apart.append(f"{name} is {expected:.1%}, and {found:.1%} was observed")
    if apart:
        patience = f"whether callers give up, as {option('patience')} says" if patient else option("patience")
        same_time = f"that {option('within')} is the observed level's time"
        remedy = f"check that the agents are those on the phones, {same_time}, {patience}, and {option('service_cv')}"
        warn(f"overall, the predicted {'; and the predicted '.join(apart)}: {remedy}")
    return columns | observed
