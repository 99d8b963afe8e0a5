"""`check`: fitted models set beside a replay of the log that they came from, and which of them to trust."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from qjax.arguments import taking
from qjax.arguments.files import CheckArguments
from qjax.arguments.plans import ReplayArguments
from qjax.distributions.families import erlang, exponential
from qjax.distributions.laws import MarkovArrivals, PhaseType
from qjax.distributions.moments import from_moments
from qjax.engine.diagnostics import warn_of_error
from qjax.engine.solution import solve_problem
from qjax.errors import STATUS_TEXT, option, warn
from qjax.fitting.arrival_rate import changing_load
from qjax.fitting.fit import Fit, fit_and_findings
from qjax.fitting.samples import gaps_between
from qjax.metrics.measures import ERROR_COLUMN, UNITS
from qjax.metrics.result import Result
from qjax.model.problem import arrivals_of, build_chains
from qjax.model.queue import Queue, check_counts
from qjax.numerics.devices import run_all
from qjax.progress import working
from qjax.simulation.bootstrap import RANGE, Log, resampled
from qjax.simulation.reading import ReadLog, read_customers
from qjax.solvers.options import Need, Options
from qjax.tables.sheet import with_units
from qjax.transient import refinement
from qjax.transient.day import build_days
from qjax.transient.integration import COLUMNS
from qjax.transient.refinement import DayOptions
from qjax.transient.resolution import EMPTY
from qjax.units import Unit, parse_quantity, readable
from qjax.validation import warn_of_mixed_units

NEAR, ROUGH, TOO_LOW, TOO_HIGH, UNTESTED = "near", "rough", "too low", "too high", "untested"
FITTED, MODULATED, TWO_MOMENTS, EXPONENTIAL = "fitted", "fitted, Markov-modulated", "two moments", "exponential"
CHANGING = "changing load"

_NEAR, _FAR = 1.5, 2.0  # A model is near the replay within the first factor, and far beyond the second.
_TIE = 1.1  # Within this factor, the earlier row is preferred to the nearest.
_FEW = 10  # The loss or the wait of fewer customers says little of a model.
_HOW_TO_PLAN = {
    FITTED: "qjax fit gives its laws, for qjax dimension",
    MODULATED: "qjax fit --markov gives its arrivals, for qjax dimension",
    TWO_MOMENTS: "qjax dimension needs only the means, --arrival-cv and --service-cv",
    EXPONENTIAL: "qjax dimension needs only the means",
    CHANGING: "plan with qjax dimension --log",
}

_SHOWN = ("mean_wait", "wait_probability", "loss_probability", "utilization")
_MOST_PHASES = 8  # A service law has at most this many phases.
_MOST_GAP_PHASES = 6  # The gaps have fewer phases, since each multiplies the width of a level.
_ACCURACY = 0.01  # This relative error of a mean wait is far finer than any model agrees with a replay.
_NEGLIGIBLE_WAIT = 0.01  # A mean wait under this share of a mean service is negligible.
_LEAST_CV = 0.58  # Under a changing load the service has at least this cv, which three phases reach.

Row = dict[str, Any]


def _log_ratios(table: pd.DataFrame, customers: int) -> pd.DataFrame:
    """Return each model over the replay, in the mean wait and the loss. NaN is no evidence either way."""
    replay, models = table.iloc[0], table.iloc[1:]
    with np.errstate(all="ignore"):
        wait = np.log(models.mean_wait / replay.mean_wait)
        loss = np.log(models.loss_probability / replay.loss_probability)
    wait = wait.where((replay.mean_wait > 0) | (customers * models.wait_probability >= _FEW))
    loss = loss.where(customers * np.maximum(models.loss_probability, replay.loss_probability) >= _FEW)
    return pd.DataFrame({"mean wait": wait.mask(models.status == "unstable", np.inf), "loss": loss})


def _worst(ratios: pd.DataFrame) -> pd.Series:
    wait, loss = ratios["mean wait"], ratios["loss"]
    return wait.mask(loss.abs() > wait.abs().fillna(-1), loss)


def verdicts(table: pd.DataFrame, customers: int) -> pd.Series:
    """Return a word for each model."""
    worst = _worst(_log_ratios(table, customers))
    cases = [worst.isna(), worst < -np.log(_FAR), worst > np.log(_FAR), worst.abs() > np.log(_NEAR)]
    return pd.Series(np.select(cases, [UNTESTED, TOO_LOW, TOO_HIGH, ROUGH], NEAR), worst.index)


def warn_of_far_models(table: pd.DataFrame, customers: int, unit: str | None, prefix: str) -> None:
    """Warn of the models whose mean wait is far from the replay's. `prefix` begins each warning."""
    ratios, columns = _log_ratios(table, customers), {"mean wait": "mean_wait", "loss": "loss_probability"}
    fitted = table.index[table.model == FITTED][0]
    for name, column in columns.items():
        model, seen = table[column][fitted], table[column][0]
        if abs(ratios[name][fitted]) > np.log(_NEAR) and np.isfinite(model):
            shown = [f"{100 * value:.3g}%" if name == "loss" else readable(value, unit) for value in (model, seen)]
            warn(f"{prefix}the fitted model's {name} is {shown[0]} and the replay's is {shown[1]}: trust the replay")
        far = ratios[name][ratios[name].abs() > np.log(_FAR)]
        sizes = [f"{np.exp(ratio):.2g} times" if ratio < np.inf else "far above" for ratio in far]
        if listed := "; ".join(f"{label} ({size})" for label, size in zip(table.model[far.index], sizes)):
            warn(f"{prefix}do not plan with a model whose {name} is under half or over twice the replay's: {listed}")


def conclusion(table: pd.DataFrame, customers: int) -> str:
    """Return which model to trust, or that none is near."""
    replay, apart = table.iloc[0], _worst(_log_ratios(table, customers)).abs()
    hindered = round(customers * (replay.loss_probability + (1 - replay.loss_probability) * replay.wait_probability))
    if hindered < _FEW:
        return (
            f"{hindered} of {customers:,} customers waited or were lost, too few to trust any model: try fewer servers"
        )
    spread = ""
    if replay.mean_wait > 0 and np.isfinite(replay.mean_wait_high):
        low, high = replay.mean_wait_low / replay.mean_wait, replay.mean_wait_high / replay.mean_wait
        spread = f". Resampling the log moves the replay's mean wait between {low:.2f} and {high:.2f} times"
    if not (apart <= np.log(_NEAR)).any():
        return f"no model is near the replay: trust only the replay, and plan with qjax dimension --log{spread}"
    best = table.loc[apart.index[apart <= min(apart.min() + np.log(_TIE), np.log(_NEAR))][0]]
    at = f", at {best.times_replay:.2f} times the replay's mean wait" if np.isfinite(best.times_replay) else ""
    return f"for this log and these servers, trust the model {best.model!r}{at}: {_HOW_TO_PLAN[best.model]}{spread}"


def _stopping_rule(result: Result) -> np.ndarray:
    """Return each model's `Need`: its mean wait must be known to `_ACCURACY`, unless it is negligible."""
    negligible = _NEGLIGIBLE_WAIT * result.metrics["mean_response"]
    close = result.errors["mean_wait"] <= _ACCURACY * np.maximum(result.metrics["mean_wait"], negligible)
    return np.where(close, Need.NONE, Need.REQUIRED)


def _replay_row(log: Log, servers: int, capacity: int | None) -> Row:
    replay, _ = resampled(log, servers, capacity, {})
    low, high = np.nanquantile(replay.drawn["mean_wait"], RANGE) if replay.has_a_range() else (np.nan, np.nan)
    metrics = {name: replay.observed[name] for name in _SHOWN}
    return metrics | {"status": "ok", ERROR_COLUMN: np.nan, "mean_wait_low": low, "mean_wait_high": high}


def _fit(times: np.ndarray, phases: int | None, most: int | None, stamped: bool, markov: bool = False) -> Fit:
    """Return a fit, and warn of its faults without advising the very comparison that is under way."""
    fitted, findings = fit_and_findings(times, phases, most, stamped, markov)
    for finding in findings:
        warn(finding.message)
    return fitted


def _simple_laws(log: Log) -> list[list[Any]]:
    """Return the laws of arrivals and of service with the log's first two moments, and then with its means alone."""
    samples = (gaps_between(log.arrivals), log.services)
    return [
        [from_moments(x.mean(), max(x.std() / x.mean(), _MOST_PHASES**-0.5)) for x in samples],
        [exponential(mean=x.mean()) for x in samples],
    ]


def _fitted_laws(log: Log, phases: int | None) -> tuple[MarkovArrivals, PhaseType]:
    """Return the fitted arrivals, independent and then Markov-modulated, as one batch; and the fitted service."""
    arrivals, services = log.arrivals, log.services
    gaps = _fit(arrivals, None, _MOST_GAP_PHASES, stamped=True).distribution
    modulated = _fit(arrivals, None, None, stamped=True, markov=True).distribution
    if services.std() <= 1e-9 * services.mean():  # constant times have no fit: the longest Erlang law is the nearest
        service = erlang(_MOST_PHASES, mean=services.mean())
    else:
        service = _fit(services, phases, _MOST_PHASES, stamped=False).distribution
    return _as_one_batch([gaps, modulated]), service


def _as_one_batch(processes: list[PhaseType | MarkovArrivals]) -> MarkovArrivals:
    """Return arrival processes as a batch, which shares one program. A smaller one leaves its spare phases at once."""
    size = max(process._size for process in processes)
    d0 = np.zeros((len(processes), 1, size, size))
    d1 = np.zeros_like(d0)
    for place, process in enumerate(processes):
        moves, exits, restart = arrivals_of(process, channel_per_phase=False)
        own, spare = slice(process._size), slice(process._size, None)
        d0[place, 0, own, own], d1[place, 0, own, own] = moves, exits @ restart
        d1[place, 0, spare, 0] = exits.max()
    return MarkovArrivals(d0 - np.eye(size) * (d0 + d1).sum(-1, keepdims=True), d1)


def _steady_rows(queues: Queue) -> list[list[Row]]:
    """Return the rows of a batch by model and count of servers. The counts lie along its last axis."""
    options = Options(stopping_rule=_stopping_rule, convergent_first=True)
    solution = solve_problem(build_chains(queues), options, throw=False, warns=False)
    columns = {name: np.atleast_2d(getattr(solution, name)) for name in (*_SHOWN, "status", ERROR_COLUMN)}
    columns["status"] = np.array(STATUS_TEXT)[columns["status"]]
    by_model = zip(*(column.tolist() for column in columns.values()))
    return [[dict(zip(columns, row)) for row in zip(*model)] for model in by_model]


def changing_rows(log: Log, servers: list[int], capacity: int | None) -> list[Row]:
    """Return for each count of servers the metrics of Poisson arrivals that follow the log's load, from empty."""
    load, mean = changing_load(log.arrivals, log.services), log.services.mean()
    service = from_moments(mean, max(log.services.std() / mean, _LEAST_CV))
    queue = Queue(exponential(rate=1), service, np.array(servers)[:, None], capacity)
    days, shape = build_days(queue, load.lengths, load.rates, None)
    shown = [COLUMNS.index(name) for name in _SHOWN]
    return [
        dict(zip(_SHOWN, day.table[shown])) | {"status": STATUS_TEXT[day.status], ERROR_COLUMN: day.errors[shown].max()}
        for day in refinement.overall(DayOptions(shape, EMPTY, _ACCURACY), jax.device_get(days))
    ]


def _compared(log: Log, rows: dict[str, Row], unit: str | None, prefix: str) -> pd.DataFrame:
    """Return the table of one count of servers, and warn of the models that are far from its replay."""
    table = pd.DataFrame([{"model": model} | row for model, row in rows.items()])
    table.insert(2, "times_replay", table.mean_wait / (table.mean_wait[0] or np.nan))
    table["verdict"] = verdicts(table, len(log.arrivals))
    matters = table.mean_wait > _NEGLIGIBLE_WAIT * log.services.mean()
    warn_of_error(table[ERROR_COLUMN][matters].to_numpy(), len(table) - 1, _ACCURACY)
    warn_of_far_models(table, len(log.arrivals), unit, prefix)
    return table


@working("Checking")
def beside_replay(log: Log, servers: Any, capacity: Any, phases: int | None, unit: str | None = None) -> pd.DataFrame:
    """Return one row for the replay and one for each model, and warn of those that are far from the replay.

    With several counts of `servers` there are such rows for each, and a last column `servers`. Times are in `unit`.
    """
    counts = list(dict.fromkeys(np.atleast_1d(check_counts(servers, capacity)[0]).tolist()))
    replays = [_replay_row(log, count, capacity) for count in counts]
    warn_of_mixed_units(log.services.sum() / log.arrivals[-1], max(counts))

    def fitted() -> list[list[Row]]:
        return _steady_rows(Queue(*_fitted_laws(log, phases), counts, capacity))

    def simple() -> list[list[Row]]:
        return [_steady_rows(Queue(gaps, service, counts, capacity))[0] for gaps, service in _simple_laws(log)]

    def changing() -> list[list[Row]]:
        return [changing_rows(log, counts, capacity)]

    of_fitted, of_changing, of_simple = run_all(lambda models: models(), [fitted, changing, simple])
    names = "replay", FITTED, MODULATED, TWO_MOMENTS, EXPONENTIAL, CHANGING
    by_model, tables = dict(zip(names, [replays, *of_fitted, *of_simple, *of_changing])), []
    for place, count in enumerate(counts):
        prefix = f"with {count:,} servers, " if len(counts) > 1 else ""
        tables.append(_compared(log, {model: rows[place] for model, rows in by_model.items()}, unit, prefix))
    if len(counts) == 1:
        return tables[0]
    return pd.concat([table.assign(servers=count) for table, count in zip(tables, counts)], ignore_index=True)


def check_customers(log: ReadLog, given: CheckArguments) -> pd.DataFrame:
    """Return what `check` does, for a log that has been read."""
    servers: Any = given.servers
    if isinstance(servers, str):
        servers = [parse_quantity(option("servers"), count) for count in servers.split(",")]
    table = beside_replay(log.customers, servers, given.capacity, given.phases, log.unit)
    customers = len(log.customers.arrivals)
    if "servers" in table:
        by_count = table.groupby("servers", sort=False)
        conclusions = [f"with {count:,} servers: {conclusion(rows, customers)}" for count, rows in by_count]
    else:
        conclusions = [conclusion(table, customers)]
    table.attrs["conclusions"] = conclusions
    own_units = {"mean_wait_low": Unit.TIME, "mean_wait_high": Unit.TIME, "times_replay": Unit.NUMBER}
    return with_units(table, UNITS | own_units)


@taking(CheckArguments)
def check(given: CheckArguments) -> pd.DataFrame:
    """Return a replay of a log beside five models that are fitted to it, with a `verdict` on each model.

    `attrs["conclusions"]` says in words which model to trust. With several counts of `servers` there are such rows for
    each, and a last column `servers`. A model that is far from the replay gives a warning.

    Args: ...
    """
    return check_customers(read_customers(ReplayArguments.among(given)), given)
