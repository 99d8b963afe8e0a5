"""Solving rows of inputs: bad ones are marked, and the rest are grouped into batches."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax.batch.columns import (
    CONTINUOUS,
    FAMILY,
    ROOMS,
    Columns,
    Fault,
    capacity_of,
    faults,
    kinds,
    queue_of,
    with_defaults,
    with_lognormal_moments,
)
from qjax.batch.job import CLASS_COLUMNS, Job, quantile_name
from qjax.engine.batching import padded_count
from qjax.engine.diagnostics import APPROXIMATED, expected_errors, explain, stated_error
from qjax.engine.evaluation import evaluate
from qjax.engine.selection import exactness
from qjax.errors import STATUS_TEXT, Refusal, SolveError, Status
from qjax.metrics.measures import ERROR_COLUMN
from qjax.metrics.queries import of_all_arrivals
from qjax.metrics.result import Points, Result
from qjax.model.priority import build_problem
from qjax.model.problem import Problem
from qjax.numerics.arrays import Array, row_groups
from qjax.numerics.devices import advising_on_memory, run_in_threads, using_devices
from qjax.solvers import Exactness
from qjax.solvers.options import AUTO, Options
from qjax.solvers.registry import CHOICES, METHODS, NAMES

# For each of `METHODS`, this is the choice that a row reports.
_RAN = np.array([CHOICES.index(name) for name in NAMES])
_NUMBERS_AT_ONCE = 2**22  # The laws of one batch have at most this many entries.
_PATIENCE_NUMBERS = 1000  # The table of a patience that is a law has about this many entries.
_GROUPS_AT_ONCE = 2  # So many groups of rows run at once, so that one's compiling overlaps another's solving.
_GRADIENT_ROWS = 256  # One call differentiates this many rows, which bounds its memory.
_UNSTABLE = "the load per server is 1 or more with unlimited room: add servers, a capacity or a patience"


class SolvedRows(NamedTuple):
    """The output columns of some rows, and what the user must be told of them."""

    columns: Columns
    refusal: str | None  # why no row could even be tried with this method, if none could
    cautions: frozenset[str]  # to warn of once: what to expect of an approximation, or a derivative that is missing


class _GivenRows(NamedTuple):
    """Rows of inputs, with what is wrong with some, and further columns in which the rows of a batch must agree."""

    columns: Columns
    faults: list[Fault]
    keys: list[np.ndarray]


def _with_classes(columns: Columns, job: Job) -> _GivenRows:
    """Return the rows as their classes can take them: with Poisson arrivals, and apart where nobody can wait."""
    if not job.classes.names:
        return _GivenRows(columns, [], [])
    poisson = np.ones(len(columns["servers"]))
    is_other = (columns.get("arrival_cv", poisson) != 1) | ~np.isnan(columns.get("arrival_skewness", np.nan))
    fault = Fault(is_other, "priority classes need Poisson arrivals: arrival_cv must be 1, with no skewness")
    others = {name: value for name, value in columns.items() if name != "arrival_cv"}
    return _GivenRows(others, [fault], [capacity_of(columns)[0] == columns["servers"]])


def _groups(given: _GivenRows, job: Job, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the positions of those among these rows that make one batch."""
    selected = {name: value[rows] for name, value in given.columns.items()}
    keys, numbers = kinds(selected, job.laws, mixed=not job.gradients)
    if job.patience is not None or "patience_cv" in selected:
        numbers = numbers + _PATIENCE_NUMBERS
    for group in row_groups(selected.get("method", 0), *keys, *(key[rows] for key in given.keys)):
        most = max(_NUMBERS_AT_ONCE // max(int(numbers[group[0]]), 1), 1)
        yield from np.split(rows[group], range(most, len(group), most))


def _answer_columns(job: Job, answers: Points) -> dict[str, Array]:
    """Return the answers of a result, or of its `overall`, with a name for each point."""
    columns = {"service_level": answers["service_level"][..., 0]} if "service_level" in answers else {}
    for time, shares in job.quantiles.items():
        columns |= {quantile_name(time, q): answers[f"{time}_quantile"][..., place] for place, q in enumerate(shares)}
    return columns


def _problem_of(columns: Columns, job: Job) -> Problem:
    """Return rows of one kind as a batch. If their inputs describe no queue, raise with the status `INVALID`."""
    fixed = {"when_full": job.when_full, "steady_from": job.steady_from, "patience": job.patience}
    try:
        with advising_on_memory():
            return build_problem(job.classes.split(queue_of(columns, job.laws, job.means_by_busy, **fixed)))
    except Refusal:
        raise
    except ValueError as error:
        raise SolveError(str(error), Status.INVALID) from error


def _evaluate(columns: Columns, job: Job, options: Options, advance: Callable | None) -> tuple[Columns, Result]:
    """Return the outputs of rows of one kind by their names, and the result that they come from."""
    problem = _problem_of(columns, job)
    count, queries = len(columns["servers"]), Points()
    if "answer_within" in job.settles:
        queries["service_level"] = np.tile(job.class_times, (count, 1))[..., None]
    elif "answer_within" in columns:
        queries["service_level"] = columns["answer_within"][:, None]
    for time, shares in job.quantiles.items():
        query = f"{time}_quantile"
        queries[query] = queries[of_all_arrivals(problem, query)] = np.tile(shares, (count, 1))
    result = evaluate(problem, options, queries, advance=advance)
    outputs = result.overall.metrics | _answer_columns(job, result.overall.answers)
    by_class = {name: result.metrics[name] for name in CLASS_COLUMNS} | _answer_columns(job, result.answers)
    for name, values in by_class.items():
        outputs |= job.classes.by_column(name, values)
    return outputs, result


def _without_a_derivative(block: Columns) -> dict[str, str]:
    """Return the columns in which the outputs of rows of one kind cannot be differentiated, each with its reason."""
    reasons = {name: "at 0" for name in block if name.endswith("_cv") and not block[name].any()}
    if "service_cv" in block and np.any(block.get(FAMILY, 0)):
        reasons["service_cv"] = "with a service_family, whose law is fitted anew for each cv"
    if np.any(block.get("patience_cv", 0) == 1):
        reasons["patience_cv"] = "at 1, where the method changes"
    return reasons


def _gradients(columns: Columns, job: Job, options: Options, rows: np.ndarray) -> Iterator[tuple[str, Array, Array]]:
    """Yield (column, rows, values). Rows are independent, so one pull-back gives a metric's gradient in all of them."""

    def is_wanted(answer: str) -> bool:
        return not {answer, *job.classes.columns(answer)}.isdisjoint(job.gradients)

    wanted = {
        time: tuple(q for q in given if is_wanted(quantile_name(time, q))) for time, given in job.quantiles.items()
    }
    job = dataclasses.replace(job, quantiles={time: shares for time, shares in wanted.items() if shares})
    if not is_wanted("service_level"):
        job = dataclasses.replace(job, class_times=())
        columns = {name: value for name, value in columns.items() if name != "answer_within"}

    def metrics(block: Columns, moving: Columns) -> Array:
        outputs, _ = _evaluate(block | moving, job, options, None)
        return jnp.stack([outputs[metric] for metric in job.gradients])

    for turn, some in enumerate(np.split(rows, range(_GRADIENT_ROWS, len(rows), _GRADIENT_ROWS)) if len(rows) else ()):
        padded = np.resize(some, padded_count(len(some)))
        block = {name: value[padded] for name, value in columns.items()}
        moving = {
            name: block[name] for name in CONTINUOUS if name in block.keys() - _without_a_derivative(block).keys()
        }
        with using_devices(None, turn):
            values, pull_back = jax.vjp(functools.partial(metrics, block), moving)
            pulled = [pull_back(np.broadcast_to(unit[:, None], values.shape)) for unit in np.eye(len(job.gradients))]
        for metric, value, (slopes,) in zip(job.gradients, np.asarray(values), pulled):
            for name, slope in slopes.items():
                yield f"d_{metric}_d_{name}", some, np.where(np.isnan(value), np.nan, slope)[: len(some)]


class _RowResults:
    """The output columns, filled as the groups are solved."""

    def __init__(self, columns: Columns, job: Job) -> None:
        count = len(columns["servers"])
        self.class_names = job.class_outputs(columns)
        self.values = {name: np.full(count, np.nan) for name in job.outputs(columns)}
        slopes = [f"d_{metric}_d_{name}" for metric in job.gradients for name in CONTINUOUS if name in columns]
        self.slopes = {name: np.full(count, np.nan) for name in slopes}
        self.status = np.full(count, Status.OK, np.int64)
        self.iterations = np.zeros(count, np.int64)
        self.method = columns.get("method", np.full(count, CHOICES.index(job.options.method))).copy()
        self.exact = np.array([False, *(method.exactness == Exactness.EXACT for method in METHODS)])[self.method]
        self.error = np.full(count, np.nan)
        self.message = np.full(count, "", object)
        self.cautions: set[str] = set()

    def mark(self, fault: Fault) -> None:
        """Record a fault in the rows that have none yet."""
        new = fault.rows & (self.status == Status.OK)
        self.status[new], self.message[new] = fault.status, fault.message

    def record(self, rows: np.ndarray, outputs: Columns, result: Result, options: Options) -> None:
        """Take the outputs of one batch, and say in a message what became of each row that is not plainly solved."""
        for name in self.values.keys() & outputs.keys():
            self.values[name][rows] = outputs[name]
        status, diagnosis = result.overall.status, result.diagnosis
        self.status[rows] = status
        self.method[rows] = _RAN[diagnosis.method]
        self.iterations[rows] = diagnosis.iterations
        self.exact[rows] = diagnosis.exact | exactness(diagnosis.method, Exactness.EXACT)
        self.error[rows] = stated_error(result.overall)
        self.cautions |= expected_errors(
            diagnosis._replace(approximate=diagnosis.approximate & (status == Status.OK)), options
        )

        if options.method == AUTO:
            self.message[rows[exactness(diagnosis.method, Exactness.APPROXIMATE)]] = APPROXIMATED
        self.message[rows[status == Status.UNSTABLE]] = _UNSTABLE
        for row in np.flatnonzero((status > Status.UNSTABLE) | diagnosis.reason.astype(bool)).tolist():
            self.message[rows[row]] = explain(result, options, row)
        for each in (result, result.overall):
            for query in each.answers:
                unanswered = rows[(status == Status.OK) & each.unanswered(query)]
                self.status[unanswered] = Status.NOT_CONVERGED
                self.message[unanswered] = "the wait's distribution did not converge"

    def columns(self) -> Columns:
        facts = {
            "method": np.array(CHOICES, object)[self.method],
            "exact": self.exact,
            "iterations": self.iterations,
            "status": np.array(STATUS_TEXT, object)[self.status],
            "message": self.message,
            ERROR_COLUMN: np.where(self.status == Status.OK, self.error, np.nan),
        }
        values = dict(self.values)
        by_class = {name: values.pop(name) for name in self.class_names}
        return values | self.slopes | facts | by_class


def solve_rows(
    columns: Columns,
    job: Job,
    known_faults: tuple[Fault, ...] = (),
    advance: Callable[[int], None] | None = None,
    turn: int = 0,
) -> SolvedRows:
    """Return the output columns. `advance` is told of each count of rows that is done; `turn` picks a device."""
    columns = with_lognormal_moments(with_defaults(columns) if job.blanks else columns)
    results, refusals, tried = _RowResults(columns, job), [], False
    with np.errstate(all="ignore"):
        given = _with_classes(columns, job)
        for fault in (*known_faults, *faults(columns, job.laws, job.blanks), *given.faults):
            results.mark(fault)
    good = np.flatnonzero(results.status == Status.OK)
    groups = list(_groups(given, job, good)) if len(good) else []

    def solve_group(number: int) -> None:
        nonlocal tried
        rows = groups[number]
        group_columns = {
            name: value[rows] for name, value in given.columns.items() if np.isfinite(value[rows[0]]) or name in ROOMS
        }
        options = dataclasses.replace(job.options, method=CHOICES[results.method[rows[0]]])
        with using_devices(None, turn + number):
            try:
                outputs, result = _evaluate(group_columns, job, options, advance)
            except (Refusal, SolveError) as error:  # any other failure is not the rows' own, and ends the sweep
                results.status[rows], results.message[rows] = getattr(error, "status", Status.INVALID), str(error)
                if isinstance(error, Refusal):
                    refusals.append(str(error))
                return
            tried = True
            results.record(rows, outputs, result, options)
            solved = np.flatnonzero(results.status[rows] == Status.OK)
            for name, some, slope in _gradients(group_columns, job, options, solved) if results.slopes else ():
                results.slopes[name][rows[some]] = slope
            for name, reason in _without_a_derivative(group_columns).items() if results.slopes else ():
                remedy = "take the difference between the rows of two values"
                results.cautions.add(f"the derivatives in {name} are empty {reason}: {remedy}")

    # Side by side, one group's compiling overlaps another's solving.
    with using_devices(job.device):
        run_in_threads(solve_group, range(len(groups)), _GROUPS_AT_ONCE)
    return SolvedRows(results.columns(), refusals[0] if refusals and not tried else None, frozenset(results.cautions))
