"""`staff` and `assess`: the agents that each interval of a forecast needs, and what given agents achieve."""

import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax import limits
from qjax.distributions.families import exponential
from qjax.distributions.patience import mean_patience
from qjax.engine.diagnostics import warn_if_approximated
from qjax.errors import STATUS_TEXT, Status, TargetError, option, warn
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.class_names import ByClass
from qjax.model.priority import PriorityQueue
from qjax.model.queue import Queue
from qjax.numerics.devices import using_devices
from qjax.progress import working
from qjax.sizing.classes import CLASS_METRICS, ClassTargets, evaluator_for, levels_within, planning_targets
from qjax.sizing.evaluator import Candidate, CandidateEvaluator, for_a_search, warn_of_close_call
from qjax.sizing.search import FewestServers, fewest_servers, first_guess
from qjax.sizing.targets import ARGUMENTS, Targets
from qjax.solvers.options import Options
from qjax.tables.sheet import Dialect, with_results
from qjax.transient.resolution import EMPTY
from qjax.units import in_seconds, spoken
from qjax.validation import SHARE, one_number, warn_of_mixed_units
from qjax.workforce.call_model import MODEL_ARGUMENTS, CallModel, HandleTimes, call_model
from qjax.workforce.reading.columns import forecast_in
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.summary import beside_the_observed
from qjax.workforce.transient_staffing import TransientForecast, min_agents

SHOWN = ("service_level", "mean_wait", "wait_probability", "abandon_probability", "utilization", ERROR_COLUMN)
RESULT = re.compile(f"scheduled|available|status|{'|'.join(SHOWN)}|({'|'.join(CLASS_METRICS)})_.+")  # a plan's column


class _Staffing(NamedTuple):
    """The agents of a forecast and their metrics, with one entry a row."""

    agents: np.ndarray
    metrics: dict[str, np.ndarray]
    unclear: np.ndarray

    @classmethod
    def blank(cls, rows: int, targets: Targets) -> "_Staffing":
        metrics = {name: np.full(rows, np.nan) for name in _shown(targets)}
        return cls(np.zeros(rows, np.int64), metrics, np.zeros(rows, bool))


def _shown(targets: Targets) -> tuple[str, ...]:
    """Return the metrics that a plan shows. A service level needs its time; that of all classes, a time for each."""
    if not isinstance(targets, ClassTargets):
        return tuple(name for name in SHOWN if targets.times or name != "service_level")
    is_timed = targets.within >= 0
    levels = [name for name, timed in zip(targets.classes.columns("service_level"), is_timed) if timed]
    others = [column for name in CLASS_METRICS[1:] for column in targets.classes.columns(name)]
    return *SHOWN[not is_timed.all() :], *levels, *others


def _with_class_calls(forecast: Forecast, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a plan's columns with the calls of each class after them. Without calls, a class has no metrics."""
    if forecast.classes is None or forecast.shares is None:
        return columns
    calls = forecast.calls[:, None] * forecast.shares
    for metric in CLASS_METRICS:
        for name, own in forecast.classes.by_column(metric, calls).items():
            columns |= {name: np.where(own > 0, columns[name], np.nan)} if name in columns else {}
    return columns | forecast.classes.by_column("calls", calls)


class _SteadyStates(NamedTuple):
    """The distinct queues among some rows of a forecast."""

    rate: np.ndarray  # per second
    aht: np.ndarray
    agents: np.ndarray
    shares: np.ndarray | None  # as [queue, class]
    of_row: np.ndarray  # the queue of each of those rows

    @classmethod
    def of(cls, forecast: Forecast, rows: np.ndarray) -> "_SteadyStates":
        by_class = [] if forecast.shares is None else [forecast.shares]
        table = np.column_stack([forecast.calls / forecast.lengths, forecast.aht, forecast.agents, *by_class])
        distinct, back = np.unique(table[rows], axis=0, return_inverse=True)
        rate, aht, agents = distinct.T[:3]
        return cls(rate, aht, agents, distinct[:, 3:] if by_class else None, back.ravel())

    @property
    def offered(self) -> np.ndarray:
        return self.rate * self.aht

    def queues(self, model: CallModel, which: np.ndarray | slice, servers: np.ndarray) -> Candidate:
        """Return some of the queues with these servers."""
        rate, service = self.rate[which], model.handle_times.with_mean(self.aht[which])
        if self.shares is None:
            return Queue(exponential(rate=rate), service, servers, patience=model.patience)
        return PriorityQueue(rate[:, None] * self.shares[which], service, servers, patience=model.patience)

    def evaluator(self, model: CallModel, targets: Targets) -> CandidateEvaluator:
        return evaluator_for(targets, for_a_search(Options(), model.handle_times, self.offered.max(), len(self.rate)))


def _warn_of_the_load(forecast: Forecast, model: CallModel) -> None:
    """Tell of a load that suggests mixed units, and of services too long for a row to forget how it started."""
    if forecast.calls.any():
        warn_of_mixed_units(forecast.load.max())
    long = np.flatnonzero((forecast.calls > 0) & (forecast.aht > forecast.lengths))
    if len(long) and model.initial in (None, EMPTY):
        row = long[0]
        aht, length = spoken(forecast.aht[row]), spoken(forecast.lengths[row])
        cause = f"row {forecast.tidy.index[row]}: a handle time of {aht} is longer than its interval of {length}"
        remedy = f"only {option('carry_over', True)} gives a sound plan"
        if model.initial == EMPTY:
            remedy = f"it matters that the day starts empty, and {option('initial', 'steady')} starts it in use"
        warn(f"{forecast.sheet.source}, {cause}: check its unit; if it is right, {remedy}")


def _agents(steady: _SteadyStates, targets: Targets, model: CallModel) -> FewestServers:
    """Return the fewest agents for each steady state."""
    offered, evaluator = steady.offered, steady.evaluator(model, targets)
    queues = functools.partial(steady.queues, model)
    if name := targets.impossible(model.patience is not None, may_wait=True):
        servers = np.ceil(offered[:1] + 4 * offered[:1] ** 0.5 + 2).astype(np.int64)
        closest = evaluator.report(queues(np.arange(1), servers)).values
        raise TargetError(targets.miss(closest, f"with {servers[0]} agents", name))
    loads = offered if steady.shares is None else offered[:, None] * steady.shares
    least = targets.least_servers(loads, model.patience)
    with working("Staffing"):
        fewest = fewest_servers(queues, evaluator, evaluator.confirm, least, first_guess(offered), limits.SERVERS)
    if fewest.servers.max() > limits.SERVERS:
        names = targets.arguments()
        raise TargetError(f"{names} cannot be met: a load of {offered.max():.3g} needs over {limits.SERVERS:,} agents")
    warn_if_approximated(evaluator.options, fewest.values["method"], fewest.values[ERROR_COLUMN], approximate=False)
    return fewest


def _staff_steady_states(forecast: Forecast, targets: Targets, model: CallModel) -> _Staffing:
    """Return the fewest agents if each row is in steady state. Rows that are alike share a search."""
    busy = forecast.calls > 0
    steady = _SteadyStates.of(forecast, busy)
    fewest, back = _agents(steady, targets, model), steady.of_row
    plan = _Staffing.blank(len(busy), targets)
    plan.agents[busy], plan.unclear[busy] = fewest.servers[back], fewest.unclear[back]
    for name in plan.metrics.keys() & fewest.values.keys():
        plan.metrics[name][busy] = fewest.values[name][back]
    return plan


def transient_for(forecast: Forecast, targets: Targets, model: CallModel) -> TransientForecast:
    """Return the forecast as a day whose queue carries over, or raise if that cannot be planned for these targets."""
    if name := targets.impossible(model.patience is not None, may_wait=True):
        raise TargetError(f"{option(ARGUMENTS[name])} = {targets.bounds[name]:g} cannot be met by any number of agents")
    if targets.bounds.keys() == {"abandon_probability"} and model.patience is None:
        cause = f"without a patience nobody hangs up, so {option('max_abandon')} sets no limit"
        raise ValueError(f"{cause}: give a patience")
    return TransientForecast(forecast, model, targets.times.get("service_level"))


def _staff_with_carry_over(forecast: Forecast, targets: Targets, model: CallModel) -> _Staffing:
    """Return agents with which every row meets the targets, if the queue passes from row to row."""
    transient = transient_for(forecast, targets, model)
    with working("Staffing"), using_devices(None):  # as the precise passes do, whose program is then the same
        agents, day_metrics, unclear = min_agents(transient, targets)
    rows, metrics = transient.timeline.places, transient.columns(agents, day_metrics, _shown(targets))
    return _Staffing(agents=agents[rows], metrics=metrics, unclear=unclear[rows])


def _staffing(forecast: Forecast, targets: Targets, model: CallModel) -> _Staffing:
    """Return the fewest agents for each row, and warn of those that are a close call."""
    if not forecast.calls.any():
        return _Staffing.blank(len(forecast.calls), targets)
    plan = (_staff_with_carry_over if model.initial else _staff_steady_states)(forecast, targets, model)
    if len(close := forecast.tidy.index[plan.unclear]):
        rows = f"row {close[0]} is" if len(close) == 1 else f"{len(close):,} rows, such as row {close[0]}, are"
        warn_of_close_call(rows, "the fewest agents may be one more or one less")
    return plan


def steady_need(forecast: Forecast, targets: Targets, model: CallModel) -> np.ndarray:
    """Return the fewest agents for each row in its steady state, whether or not the model carries a queue over."""
    return _staffing(forecast, targets, model._replace(initial=None)).agents


def share_on_phones(shrinkage: float) -> float:
    """Return the share of paid time that a shrinkage leaves."""
    if one_number("shrinkage", shrinkage, SHARE) == 1:
        raise ValueError("shrinkage must be below 1")
    return 1 - shrinkage


def staffed(forecast: Forecast, targets: Targets, model: CallModel, shrinkage: float) -> dict[str, np.ndarray]:
    """Return the columns that `staff` adds."""
    on_phones = share_on_phones(shrinkage)
    _warn_of_the_load(forecast, model)
    plan = _staffing(forecast, targets, model)
    return _with_class_calls(forecast, {"agents": plan.agents, "scheduled": plan.agents / on_phones} | plan.metrics)


def staff(
    forecast: pd.DataFrame,
    *,
    service_level: ByClass[tuple[float, float]] = None,
    max_mean_wait: ByClass[float] = None,
    max_utilization: float | None = None,
    max_abandon: ByClass[float] = None,
    service: HandleTimes | None = None,
    service_cv: float | None = None,
    patience: Any = None,
    shrinkage: float = 0,
    interval: float | None = None,
    start_column: str | None = None,
    calls_column: str | None = None,
    aht_column: str | None = None,
    agents_column: str | None = None,
    aht: float | None = None,
    where: str | Iterable[str] | None = None,
    day_first: bool | None = None,
    clock: str | None = None,
    carry_over: bool = False,
    initial: str | None = None,
    merge: float | str | None = None,
    pool: bool = False,
    open: str | None = None,
    growth: float | None = None,
    timezone: str | None = None,
    service_family: str | None = None,
    patience_cv: float | None = None,
    classes: Any = None,
    class_column: str | None = None,
) -> pd.DataFrame:
    """Return the forecast with the fewest `agents` that meet the targets, `scheduled`, and the resulting metrics.

    Calls are Poisson, and each interval is taken to be in steady state unless `carry_over` is set. Times are in
    seconds.

    Args:
        forecast: The columns `start`, `calls` and `aht`, the mean handle time; or others that docs/formats.md lists.
        service_level: As in `dimension`, like the other targets and `patience`.
        service: The shape of the handle times, which is rescaled to each `aht`. Or give their `service_cv`, and if
            you know it their `service_family`: "lognormal", "gamma" or "weibull".
        patience_cv: Makes a mean `patience` the law `from_moments(patience, patience_cv)`.
        shrinkage: The share of paid time that is not spent on calls. `scheduled` is `agents / (1 - shrinkage)`.
        interval: The length of each row. By default the table gives it, or the steps in `start` do.
        start_column, calls_column, aht_column, agents_column: For names that are not recognised. "A+B" joins a date
            and a time, or adds two amounts. Agents that the table has are kept as `input_agents`.
        aht: One handle time for all rows.
        where, day_first, clock, timezone: As in `profile`.
        carry_over: Carry the queue from row to row, as `evolve` does. Every row then meets the targets, and no single
            agent can be taken. Gaps and rows without calls are closed: the last agents stay to finish the queue.
        initial: How that day starts: "empty", which is the default, "steady" or "periodic", as `start` of `evolve`.
        merge: Sum the rows into intervals of this length, in seconds or as "30min". Handle times are weighted by calls.
        pool: Sum the rows that share a start: several queues that one team answers.
        open: Hours such as "08:00-18:00", outside which nobody calls or works. A longer row's calls fall within them.
        growth: Multiplies the calls. The table's own are kept as `input_calls`.
        classes: Priority classes, the most urgent first, with their shares: `{"vip": 0.25, "standard": 0.75}`. Each
            target is then one for all, a list, or a dict by name, and columns such as `service_level_vip` follow.
        class_column: The column that names each row's class. `classes` is then a list of those names, and the rows
            that share a start become one.
    """
    laws = service, service_cv, service_family, patience, patience_cv, initial
    model = call_model(dict(zip(MODEL_ARGUMENTS, laws), classes=classes), carry_over)
    columns = start_column, calls_column, aht_column, agents_column
    dialect = Dialect(day_first=day_first, clock=clock, timezone=timezone)
    changes = in_seconds("merge", merge), pool, open, growth
    reading = ForecastOptions(interval, *columns, aht, where, dialect, *changes, classes, class_column)
    targets = planning_targets(
        reading.classes,
        service_level=service_level,
        max_mean_wait=max_mean_wait,
        max_utilization=max_utilization,
        max_abandon=max_abandon,
    )
    parsed = forecast_in(forecast, reading)
    return with_results(parsed.tidy, staffed(parsed, targets, model, shrinkage))


def _assess_steady_states(forecast: Forecast, asked: Targets, model: CallModel) -> dict[str, np.ndarray]:
    """Return the metrics by row if each is in steady state; NaN without calls, or where agents cannot keep up."""
    rate, agents = forecast.calls / forecast.lengths, forecast.agents
    metrics = _Staffing.blank(len(rate), asked).metrics
    if (staffed := (rate > 0) & (agents > 0)).any():
        steady = _SteadyStates.of(forecast, staffed)
        evaluator = steady.evaluator(model, asked)
        with working("Assessing"):
            measured = evaluator.report(steady.queues(model, slice(None), steady.agents))
        warn_if_approximated(evaluator.options, measured.method, measured.error, approximate=False)
        for name, values in (measured.values | {ERROR_COLUMN: measured.error}).items():
            if name in metrics:
                metrics[name][staffed] = values[steady.of_row]
    if model.patience is not None:  # with nobody to answer, every caller waits until hanging up
        unanswered: dict[str, Any] = {
            "service_level": 0,
            "mean_wait": mean_patience(model.patience),
            "wait_probability": 1,
            "abandon_probability": 1,
        }
        for metric, value in (unanswered | {ERROR_COLUMN: 0}).items():
            for name in metrics.keys() & set(asked.by_class([metric])):
                metrics[name][(rate > 0) & (agents == 0)] = value
    unstable = (rate > 0) & np.isnan(metrics["mean_wait"])
    if unstable.any():
        where = f"{unstable.sum():,} of {len(rate):,} rows, from row {forecast.tidy.index[unstable.argmax()]}"
        remedy = "add agents, or give a patience"
        warn(f"in {where}, the agents cannot keep up, so the status is unstable: {remedy}")
    return metrics


def achieved(forecast: Forecast, asked: Targets, model: CallModel) -> dict[str, np.ndarray]:
    """Return the metrics that the forecast's agents achieve. Of `asked`, only the times count."""
    shown, busy = _shown(asked), forecast.calls > 0
    _warn_of_the_load(forecast, model)
    if model.initial and busy.any():
        transient = TransientForecast(forecast, model, asked.times.get("service_level"))
        agents = transient.timeline.spread(forecast.agents)
        metrics = transient.columns(agents, transient.measured(agents), shown)
    else:
        metrics = _assess_steady_states(forecast, asked, model)
    metrics["status"] = np.array(STATUS_TEXT, object)[
        np.where(busy & np.isnan(metrics["mean_wait"]), Status.UNSTABLE, Status.OK)
    ]
    last = shown.index(ERROR_COLUMN)
    return _with_class_calls(forecast, {name: metrics[name] for name in (*shown[:last], "status", *shown[last:])})


def assessed(forecast: Forecast, within: Any, model: CallModel) -> dict[str, np.ndarray]:
    """Return the columns that `assess` adds."""
    predicted = achieved(forecast, levels_within(forecast.classes, within), model)
    return beside_the_observed(forecast, predicted, patient=model.patience is None)


def assess(
    forecast: pd.DataFrame,
    *,
    within: ByClass[float] = None,
    service: HandleTimes | None = None,
    service_cv: float | None = None,
    patience: Any = None,
    interval: float | None = None,
    start_column: str | None = None,
    calls_column: str | None = None,
    aht_column: str | None = None,
    agents_column: str | None = None,
    aht: float | None = None,
    where: str | Iterable[str] | None = None,
    day_first: bool | None = None,
    clock: str | None = None,
    carry_over: bool = False,
    initial: str | None = None,
    merge: float | str | None = None,
    pool: bool = False,
    open: str | None = None,
    growth: float | None = None,
    timezone: str | None = None,
    service_family: str | None = None,
    patience_cv: float | None = None,
    classes: Any = None,
    class_column: str | None = None,
) -> pd.DataFrame:
    """Return the forecast with the metrics that its column `agents` gives: those on the phones, after any shrinkage.

    `within` adds the service level. The other arguments are those of `staff`. A row whose agents cannot keep up has
    the `status` "unstable", and no metrics. With `carry_over` its queue passes to the next row instead, and rows with
    neither calls nor agents are closed. The `observed_` columns of a `profile` are set beside their predictions, with a
    warning if they are far apart overall.

    >>> hour = pd.DataFrame({"calls": [57], "aht": [1110], "agents": [21]})
    >>> assess(hour, within=180, interval=3600).service_level.round(6).tolist()
    [0.806556]
    """
    laws = service, service_cv, service_family, patience, patience_cv, initial
    model = call_model(dict(zip(MODEL_ARGUMENTS, laws), classes=classes), carry_over)
    columns = start_column, calls_column, aht_column, agents_column
    dialect = Dialect(day_first=day_first, clock=clock, timezone=timezone)
    changes = in_seconds("merge", merge), pool, open, growth
    reading = ForecastOptions(interval, *columns, aht, where, dialect, *changes, classes, class_column)
    parsed = forecast_in(forecast, reading, with_agents=True)
    return with_results(parsed.tidy, assessed(parsed, within, model))
