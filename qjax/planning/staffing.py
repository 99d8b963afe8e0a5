"""`staff`: the agents for each interval of a forecast."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from qjax import limits
from qjax.batch.job import ERROR_COLUMN
from qjax.distributions.families import exponential
from qjax.distributions.laws import PhaseType
from qjax.distributions.moments import from_moments
from qjax.engine.messages import warn_if_approximated
from qjax.engine.options import Options
from qjax.engine.progress import working
from qjax.errors import QjaxWarning, TargetError, unknown
from qjax.model.queue import Queue
from qjax.model.rules import warn_of_mixed_units
from qjax.numerics.rules import NON_NEGATIVE, POSITIVE, SHARE, one_number, positive
from qjax.planning.measuring import Gauge, warn_of_close_call
from qjax.planning.search import Fewest, fewest_servers, first_guess
from qjax.planning.targets import ARGUMENTS, Targets, targets_from
from qjax.tables.names import with_results

_SHOWN = ("service_level", "mean_wait", "wait_probability", "abandon_probability", "utilization", ERROR_COLUMN)


def interval_of(starts: pd.Series) -> float:
    """Return the seconds from one start to the next. Longer steps are closed hours, and so are multiples of it."""
    if starts.dtype.kind != "M":
        starts = pd.to_datetime(starts, format="ISO8601", errors="coerce") if starts.dtype.kind == "O" else None
    if starts is None or starts.isna().any():
        raise ValueError("start must hold dates with times, to take the interval from: or give the interval")
    steps = starts.drop_duplicates().sort_values().diff().dropna().dt.total_seconds().round(1).to_numpy()
    if len(steps) == 0:
        raise ValueError("the interval cannot be taken from a single start: give it, as in --interval 30min")
    interval, longer = steps.min(), steps > steps.min()
    # Two long steps in a row are intervals of another length, and not a break.
    if (steps % interval > 0).any() or (longer[1:] & (steps[1:] == steps[:-1]) & (steps[1:] < 4 * 3600)).any():
        raise ValueError(
            f"start has steps of {interval:g} s and of {steps[longer].min():g} s: give the length with --interval"
        )
    if skips := int((longer & (steps <= 3 * interval)).sum()):
        message = f"start skips an interval in {skips} places; every row is taken to last {interval:g} s"
        warnings.warn(message, QjaxWarning, stacklevel=3)
    return float(interval)


def _agents(rate: np.ndarray, aht: np.ndarray, shape: PhaseType, targets: Targets, patience: float | None) -> Fewest:
    offered, gauge = rate * aht, Gauge(targets, Options(), company=len(rate))

    def queues(rows: np.ndarray, servers: np.ndarray) -> Queue:
        return Queue(exponential(rate=rate[rows]), shape.with_mean(aht[rows]), servers, patience=patience)

    if name := targets.impossible(patience is not None, may_wait=True):
        servers = np.ceil(offered[:1] + 4 * offered[:1] ** 0.5 + 2).astype(np.int64)
        closest = gauge.report(queues(np.arange(1), servers)).values
        raise TargetError(targets.miss(closest, f"with {servers[0]} agents", name))
    least = targets.least_servers(offered, patience)
    with working("Staffing"):
        found = fewest_servers(queues, gauge, gauge.confirm, least, first_guess(offered), limits.SERVERS)
    if found.servers.max() > limits.SERVERS:
        names = " and ".join(ARGUMENTS[name] for name in targets.bounds)
        raise TargetError(f"{names} cannot be met: a load of {offered.max():.3g} needs over {limits.SERVERS:,} agents")
    warn_if_approximated(gauge.options, found.values["method"], found.values[ERROR_COLUMN], approximate=False)
    return found


def _column(forecast: pd.DataFrame, name: str) -> pd.Series:
    if name not in forecast.columns:
        raise unknown("column", name, forecast.columns)
    return forecast[name]


def _amounts(forecast: pd.DataFrame, name: str, needed: Any) -> np.ndarray:
    cells = _column(forecast, name)
    values = (cells.dt.total_seconds() if cells.dtype.kind == "m" else pd.to_numeric(cells, errors="coerce")).to_numpy(
        float
    )
    rule = NON_NEGATIVE if name == "calls" else POSITIVE
    if len(bad := np.flatnonzero(~rule.holds(values) & needed)):
        text = rule.text + ("" if name == "calls" else " where there are calls")
        raise ValueError(f"row {forecast.index[bad[0]]}, column {name!r} must be {text}, not {cells.iloc[bad[0]]}")
    return values


def staff(
    forecast: pd.DataFrame,
    *,
    service_level: tuple[float, float] | None = None,
    max_mean_wait: float | None = None,
    max_utilization: float | None = None,
    max_abandon: float | None = None,
    service: PhaseType | None = None,
    service_cv: float | None = None,
    patience: float | None = None,
    shrinkage: float = 0,
    interval: float | None = None,
) -> pd.DataFrame:
    """Return the forecast with the fewest `agents` that meet the targets, `scheduled`, and the resulting metrics.

    Each interval is taken to be in steady state, with Poisson calls. All times are in seconds.

    Args:
        forecast: The columns `start`, `calls` and `aht`, the mean handle time.
        service_level: As in `dimension`, like the other targets and `patience`.
        service: The shape of the handle times, which is rescaled to each `aht`. Or give their `service_cv`.
        shrinkage: The share of paid time that is not spent on calls. `scheduled` is `agents / (1 - shrinkage)`.
        interval: The length of each row. By default it is taken from `start`.
    """
    targets = targets_from(
        service_level, max_mean_wait=max_mean_wait, max_utilization=max_utilization, max_abandon=max_abandon
    )
    if one_number("shrinkage", shrinkage, SHARE) == 1:
        raise ValueError("shrinkage must be below 1")
    if service is not None and (service_cv is not None or not isinstance(service, PhaseType)):
        raise ValueError("service must be a phase-type law, and cannot be combined with service_cv")
    shape = service or from_moments(1, positive("service_cv", 1 if service_cv is None else service_cv))
    length = interval_of(_column(forecast, "start")) if interval is None else float(positive("interval", interval))
    calls = _amounts(forecast, "calls", True)
    busy, aht = calls > 0, _amounts(forecast, "aht", calls > 0)
    agents, metrics = np.zeros(len(calls), np.int64), {name: np.full(len(calls), np.nan) for name in _SHOWN}
    if busy.any():
        warn_of_mixed_units((calls / length * aht)[busy].max())
        distinct, back = np.unique(calls[busy] / length + 1j * aht[busy], return_inverse=True)
        found = _agents(distinct.real, distinct.imag, shape, targets, patience)
        agents[busy] = found.servers[back]
        for name in metrics.keys() & found.values.keys():
            metrics[name][busy] = found.values[name][back]
        if len(close := forecast.index[busy][found.unclear[back]]):
            rows = f"row {close[0]} is" if len(close) == 1 else f"{len(close):,} rows, such as row {close[0]}, are"
            warn_of_close_call(rows, "the fewest agents may be one more or one less")
    if targets.within is None:
        del metrics["service_level"]
    return with_results(forecast, {"agents": agents, "scheduled": agents / (1 - shrinkage)} | metrics)
