"""`staff` and `assess`: the agents that each interval of a forecast needs, and what given agents achieve."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qjax import limits
from qjax.arguments import taking
from qjax.arguments.files import TableOrFile
from qjax.arguments.plans import WORKFORCE_ORDER, AssessArguments, StaffArguments
from qjax.distributions.families import exponential
from qjax.distributions.patience import mean_patience
from qjax.engine.diagnostics import warn_of_error, warn_of_inexact, warn_of_last_resorts
from qjax.errors import STATUS_TEXT, Status, TargetError, option, warn
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.class_names import ClassNames
from qjax.model.priority import AnyQueue
from qjax.model.queue import Queue
from qjax.numerics.devices import using_devices
from qjax.progress import working
from qjax.sizing.evaluator import CandidateEvaluator, for_a_search, warn_of_close_call
from qjax.sizing.search import FewestServers, fewest_servers, first_guess
from qjax.sizing.targets import ARGUMENTS, CLASS_METRICS, Key, Measures, Targets, column_of, levels_within, targets_from
from qjax.solvers.options import Options
from qjax.transient.resolution import EMPTY
from qjax.units import spoken
from qjax.validation import SHARE, one_number, warn_of_mixed_units
from qjax.workforce.call_model import CallModel, call_model
from qjax.workforce.reading.columns import read_forecast
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.summary import Plan, assumptions_of, beside_the_observed
from qjax.workforce.transient_staffing import TransientForecast, min_agents

SHOWN = ("service_level", "mean_wait", "wait_probability", "abandon_probability", "utilization", ERROR_COLUMN)
# This matches the columns that a plan adds.
RESULT = re.compile(f"scheduled|available|status|{'|'.join(SHOWN)}|({'|'.join(CLASS_METRICS)})_.+")

# (table, options, whether it must have agents) -> the forecast. A command's also checks that it can write the result.
Reader: TypeAlias = Callable[[TableOrFile, ForecastOptions, bool], Forecast]


class _Staffing(NamedTuple):
    """The agents of a forecast and their metrics, with one entry a row."""

    agents: np.ndarray
    metrics: Measures
    unclear: np.ndarray

    @classmethod
    def blank(cls, rows: int, targets: Targets) -> "_Staffing":
        metrics = {key: np.full(rows, np.nan) for key in _shown(targets)}
        return cls(np.zeros(rows, np.int64), metrics, np.zeros(rows, bool))


def _shown(targets: Targets) -> list[Key]:
    """Return the metrics that a plan shows. A service level needs its time; that of all classes, a time for each."""
    timed = {target.part for target in targets.levels}
    shown: list[Key] = [name for name in SHOWN if name != "service_level" or timed == set(targets.classes.parts)]
    for metric in CLASS_METRICS:
        ranks = range(len(targets.classes.names))
        shown += [(metric, rank) for rank in ranks if metric != "service_level" or rank in timed]
    return shown


def _columns(forecast: Forecast, metrics: Measures) -> dict[str, np.ndarray]:
    """Return a plan's metrics by their columns' names, and then the calls of each class, which has none without any."""
    calls, columns = forecast.calls[:, None] * forecast.shares, {}
    for key, values in metrics.items():
        has_calls = True if isinstance(key, str) else calls[:, key[1]] > 0
        columns[column_of(key, forecast.classes)] = values if np.all(has_calls) else np.where(has_calls, values, np.nan)
    return columns | forecast.classes.by_column("calls", calls)


class _SteadyStates(NamedTuple):
    """The distinct queues among some rows of a forecast."""

    rate: np.ndarray  # per second
    aht: np.ndarray
    agents: np.ndarray
    shares: np.ndarray  # as [queue, part]
    classes: ClassNames
    of_row: np.ndarray  # the queue of each of those rows

    @classmethod
    def of(cls, forecast: Forecast, rows: np.ndarray) -> "_SteadyStates":
        table = np.column_stack([forecast.calls / forecast.lengths, forecast.aht, forecast.agents, forecast.shares])[
            rows
        ]
        _, first, of_row = np.unique(table, axis=0, return_index=True, return_inverse=True)
        distinct = np.flatnonzero(rows)[first]
        return cls(
            rate=(forecast.calls / forecast.lengths)[distinct],
            aht=forecast.aht[distinct],
            agents=forecast.agents[distinct],
            shares=forecast.shares[distinct],
            classes=forecast.classes,
            of_row=of_row.ravel(),
        )

    @property
    def offered(self) -> np.ndarray:
        return self.rate * self.aht

    def queues(self, model: CallModel, which: np.ndarray | slice, servers: np.ndarray) -> AnyQueue:
        """Return some of the queues with these servers."""
        arrival, service = exponential(rate=self.rate[which]), model.handle_times.with_mean(self.aht[which])
        return self.classes.split(Queue(arrival, service, servers, patience=model.patience), self.shares[which])

    def evaluator(self, model: CallModel, targets: Targets) -> CandidateEvaluator:
        options = for_a_search(Options(), model.handle_times, self.offered.max(), len(self.rate))
        return CandidateEvaluator(targets, options)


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
    if impossible := targets.impossible(model.patience is not None, may_wait=True):
        servers = np.ceil(offered[:1] + 4 * offered[:1] ** 0.5 + 2).astype(np.int64)
        closest = evaluator.report(queues(np.arange(1), servers)).values
        raise TargetError(targets.miss(closest, f"with {servers[0]} agents", impossible))
    least = targets.least_servers(offered[:, None] * steady.shares, model.patience)
    with working("Staffing"):
        fewest = fewest_servers(queues, evaluator, evaluator.confirm, least, first_guess(offered), limits.SERVERS)
    if fewest.servers.max() > limits.SERVERS:
        names = targets.arguments()
        raise TargetError(f"{names} cannot be met: a load of {offered.max():.3g} needs over {limits.SERVERS:,} agents")
    warn_of_last_resorts(fewest.values["method"], evaluator.options)
    warn_of_error(fewest.values[ERROR_COLUMN], len(offered))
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
    if target := targets.impossible(model.patience is not None, may_wait=True):
        raise TargetError(
            f"{option(ARGUMENTS[target.metric])} = {target.bound:g} cannot be met by any number of agents"
        )
    if targets.metrics == {"abandon_probability"} and model.patience is None:
        cause = f"without a patience nobody hangs up, so {option('max_abandon')} sets no limit"
        raise ValueError(f"{cause}: give a patience")
    return TransientForecast(forecast, model, targets)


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
    return {"agents": plan.agents, "scheduled": plan.agents / on_phones} | _columns(forecast, plan.metrics)


def staff_plan(given: StaffArguments, reading: ForecastOptions, read: Reader = read_forecast) -> Plan:
    """Return what `staff` finds, with its summary."""
    targets, model = targets_from(given, reading.classes), call_model(given, given.carry_over, reading.classes)
    forecast = read(given.forecast, reading, False)
    results = staffed(forecast, targets, model, given.shrinkage)
    return Plan.of(forecast, results, assumptions_of(given, forecast, model, targets, given.shrinkage))


@taking(StaffArguments, WORKFORCE_ORDER)
def staff(given: StaffArguments) -> pd.DataFrame:
    """Return the forecast with the fewest `agents` that meet the targets, `scheduled`, and the resulting metrics.

    Calls are Poisson, and times are in seconds. Each interval is taken to be in steady state, unless `carry_over` is
    set: every row then meets the targets, and no single agent can be taken away. `scheduled` is
    `agents / (1 - shrinkage)`. A column of the table that has a result's name is kept with the prefix `input_`.

    The table's `attrs` have the `units` of its columns, the plan's `assumptions` in words, and its `totals`.

    Args: ...
    """
    return staff_plan(given, ForecastOptions.of(given)).table


def _assess_steady_states(forecast: Forecast, asked: Targets, model: CallModel) -> Measures:
    """Return the metrics by row if each is in steady state; NaN without calls, or where agents cannot keep up."""
    rate, agents = forecast.calls / forecast.lengths, forecast.agents
    metrics = _Staffing.blank(len(rate), asked).metrics
    if (staffed := (rate > 0) & (agents > 0)).any():
        steady = _SteadyStates.of(forecast, staffed)
        evaluator = steady.evaluator(model, asked)
        with working("Assessing"):
            measured = evaluator.report(steady.queues(model, slice(None), steady.agents))
        warn_of_inexact(measured.result.overall, evaluator.options)
        for name, values in (measured.values | {ERROR_COLUMN: measured.error}).items():
            if name in metrics:
                metrics[name][staffed] = values[steady.of_row]
    if model.patience is not None:  # with nobody to answer, every caller waits until hanging up
        unanswered: dict[str, Any] = {
            "service_level": 0,
            "mean_wait": mean_patience(model.patience),
            "wait_probability": 1,
            "abandon_probability": 1,
            ERROR_COLUMN: 0,
        }
        for key, values in metrics.items():
            if (metric := key if isinstance(key, str) else key[0]) in unanswered:
                values[(rate > 0) & (agents == 0)] = unanswered[metric]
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
        transient = TransientForecast(forecast, model, asked)
        agents = transient.timeline.spread(forecast.agents)
        metrics = transient.columns(agents, transient.measured(agents), shown)
    else:
        metrics = _assess_steady_states(forecast, asked, model)
    status = np.where(busy & np.isnan(metrics["mean_wait"]), Status.UNSTABLE, Status.OK)
    metrics["status"] = np.array(STATUS_TEXT, object)[status]
    shown.insert(shown.index(ERROR_COLUMN), "status")
    return _columns(forecast, {key: metrics[key] for key in shown})


def assess_plan(given: AssessArguments, reading: ForecastOptions, read: Reader = read_forecast) -> Plan:
    """Return what `assess` finds, with its summary."""
    asked, model = levels_within(reading.classes, given.within), call_model(given, given.carry_over, reading.classes)
    forecast = read(given.forecast, reading, True)
    results = beside_the_observed(forecast, achieved(forecast, asked, model), patient=model.patience is None)
    return Plan.of(forecast, results, assumptions_of(given, forecast, model, asked))


@taking(AssessArguments, WORKFORCE_ORDER)
def assess(given: AssessArguments) -> pd.DataFrame:
    """Return the forecast with the metrics that its column `agents` gives: those on the phones, after any shrinkage.

    A row whose agents cannot keep up has the `status` "unstable", and no metrics. With `carry_over` its queue passes to
    the next row instead, and rows with neither calls nor agents are closed. The `observed_` columns of a `profile` are
    set beside their predictions, with a warning if they are far apart overall. The `attrs` are as in `staff`.

    Args: ...

    >>> hour = pd.DataFrame({"calls": [57], "aht": [1110], "agents": [21]})
    >>> assess(hour, within=180, interval=3600).service_level.round(6).tolist()
    [0.806556]
    """
    return assess_plan(given, ForecastOptions.of(given)).table
