"""Solving rows of inputs: bad ones are marked, and the rest are grouped into batches."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax.batch.columns import CONTINUOUS, FAMILY, ROOMS, Columns, Fault, faults, kinds, phases, queue_of, with_defaults
from qjax.batch.job import CLASS_COLUMNS, Job, quantile_name
from qjax.engine.batch import Points, Results
from qjax.engine.batching import padded_count
from qjax.engine.classes import evaluate_classes
from qjax.engine.diagnostics import APPROXIMATED, exactness, explain, stated_error
from qjax.engine.evaluation import Evaluation, evaluate
from qjax.errors import STATUS_TEXT, Refusal, SolveError, Status
from qjax.metrics.measures import ERROR_COLUMN, MEASURED
from qjax.metrics.queries import OVERALL_QUANTILE
from qjax.model.class_names import split
from qjax.model.priority import PriorityQueue, build_classes
from qjax.model.problem import build_chains
from qjax.model.queue import SIDES
from qjax.numerics.arrays import Array, namespace, to_numpy
from qjax.numerics.devices import run_in_threads, using_devices
from qjax.solvers import Exactness
from qjax.solvers.options import Options
from qjax.solvers.registry import AUTO, CHOICES, METHODS

_NUMBERS_AT_ONCE = 2**22  # entries of the laws in one batch
_PATIENCE_NUMBERS = 1000  # in the table of a patience that is a law
_GROUPS_AT_ONCE = 2  # of rows, so that one group's compiling overlaps another's solving
_GRADIENT_ROWS = 256  # that are differentiated in one call, which bounds its memory
_UNSTABLE = "the load per server is 1 or more with unlimited room: add servers, a capacity or a patience"


class SolvedRows(NamedTuple):
    """The output columns of some rows, and what the user must be told of them."""

    columns: Columns
    refusal: str | None  # why no row could even be tried with this method, if none could
    approximations: frozenset[str]  # the methods that were asked for, and were not exact


def _groups(columns: Columns, job: Job, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the positions of rows that make one batch."""
    selected = {name: value[rows] for name, value in columns.items()}
    keys = [*kinds(selected, job.laws, mixed=not job.gradients), selected.get("method", rows * 0)]
    order = np.lexsort(keys)
    borders = np.flatnonzero(np.any([np.diff(kind[order]) != 0 for kind in keys], axis=0)) + 1
    for group in np.split(order, borders):
        size = sum(phases(job.laws, side, int(kind[group[0]])) ** 2 for side, kind in zip(SIDES, keys))
        size += _PATIENCE_NUMBERS * (job.patience is not None or "patience_cv" in columns)
        most = max(_NUMBERS_AT_ONCE // max(size, 1), 1)
        yield from np.split(rows[group], range(most, len(group), most))


def _evaluate(columns: Columns, job: Job, options: Options, advance: Callable | None) -> tuple[Array, Evaluation]:
    """Return the outputs of rows of one kind, as [row, output]."""
    fixed = {"when_full": job.when_full, "steady_from": job.steady_from, "patience": job.patience}
    count, queries = len(columns["servers"]), {}
    if "answer_within" in columns:
        queries["service_level"] = columns["answer_within"][:, None]
    for time, quantiles in job.asked_quantiles().items():
        queries[f"{time}_quantile"] = np.tile(quantiles, (count, 1))
    if job.classes is not None:
        poisson = {name: value for name, value in columns.items() if name != "arrival_cv"}  # other rows are marked
        queue = split(queue_of(poisson, job.laws, job.means_by_busy, **fixed), job.classes.shares)
        return _evaluate_classes(queue, job, options, queries, advance)
    problem = build_chains(queue_of(columns, job.laws, job.means_by_busy, **fixed))
    evaluation = evaluate(problem, options, queries, advance=advance)
    return Results(evaluation.report, evaluation.answers).columns(queries), evaluation


def _evaluate_classes(
    queue: PriorityQueue, job: Job, options: Options, queries: Points, advance: Callable | None
) -> tuple[Array, Evaluation]:
    """Return what `_evaluate` does for rows with classes. `queries` have the same points for every class."""
    problem = build_classes(queue)
    count, classes = problem.classes.rates.shape
    by_class: Points = {name: np.repeat(points[:, None], classes, 1) for name, points in queries.items()}
    if job.class_times:
        by_class = {"service_level": np.tile(job.class_times, (count, 1))[..., None]} | by_class
    overall = [OVERALL_QUANTILE if name == "wait_quantile" else name for name in by_class]
    asked = by_class | ({OVERALL_QUANTILE: queries["wait_quantile"]} if "wait_quantile" in queries else {})
    evaluation = evaluate_classes(problem, options, asked, advance=advance)
    whole = evaluation.whole
    pieces = [Results(whole.report, whole.answers).columns(overall)]
    pieces += [evaluation.metrics[..., MEASURED.index(name)] for name in CLASS_COLUMNS]
    pieces += [evaluation.answers[name].swapaxes(1, 2).reshape(count, -1) for name in by_class]
    return namespace(pieces).concatenate(pieces, 1), whole


def _class_faults(columns: Columns, job: Job) -> Iterator[Fault]:
    """Yield the rows whose arrivals cannot be split into classes."""
    if job.classes is not None:
        poisson = np.ones(len(columns["servers"]))
        is_other = (columns.get("arrival_cv", poisson) != 1) | ~np.isnan(columns.get("arrival_skewness", np.nan))
        yield Fault(is_other, "priority classes need Poisson arrivals: arrival_cv must be 1, with no skewness")


def _gradients(columns: Columns, job: Job, options: Options, rows: np.ndarray) -> Iterator[tuple[str, Array, Array]]:
    """Yield (column, rows, values). Rows are independent, so one pull-back gives a metric's gradient in all of them."""

    def is_wanted(answer: str) -> bool:
        return not {answer, *(job.classes.columns(answer) if job.classes else ())}.isdisjoint(job.gradients)

    waits, responses = (
        tuple(q for q in job.asked_quantiles().get(time, ()) if is_wanted(quantile_name(time, q)))
        for time in ("wait", "response")
    )
    job = dataclasses.replace(job, quantiles=waits, response_quantiles=responses)
    columns = {name: value for name, value in columns.items() if name != "answer_within" or is_wanted("service_level")}
    names = job.outputs(columns)
    for turn, some in enumerate(np.split(rows, range(_GRADIENT_ROWS, len(rows), _GRADIENT_ROWS)) if len(rows) else ()):
        padded = np.resize(some, padded_count(len(some)))
        block = {name: value[padded] for name, value in columns.items()}
        constant = [name for name in block if name.endswith("_cv") and not block[name].any()]  # which has no derivative
        constant += ["service_cv"] * bool(np.any(block.get(FAMILY, 0)))  # nor has the cv of a fitted law
        constant += ["patience_cv"] * bool(np.any(block.get("patience_cv") == 1))  # where other methods take over
        constant += ["arrival_cv"] * bool(job.classes)  # whose arrivals are Poisson
        moving = {name: block[name] for name in CONTINUOUS if name in block and name not in constant}
        with using_devices(None, turn):
            values, pull_back = jax.vjp(
                lambda moving, block=block: jnp.asarray(_evaluate(block | moving, job, options, None)[0]), moving
            )
            pulled = [
                pull_back(np.broadcast_to(1.0 * (np.array(names) == metric), values.shape)) for metric in job.gradients
            ]
        for metric, (slopes,) in zip(job.gradients, pulled):
            defined = ~np.isnan(np.asarray(values)[:, names.index(metric)])
            for name, slope in slopes.items():
                yield f"d_{metric}_d_{name}", some, np.where(defined, slope, np.nan)[: len(some)]


class _RowResults:
    """The output columns, filled as the groups are solved."""

    def __init__(self, columns: Columns, job: Job) -> None:
        count = len(columns["servers"])
        self.names, self.class_names = job.outputs(columns), job.class_outputs(columns)
        self.values = np.full((len(self.names), count), np.nan)
        slopes = [f"d_{metric}_d_{name}" for metric in job.gradients for name in CONTINUOUS if name in columns]
        self.slopes = {name: np.full(count, np.nan) for name in slopes}
        self.status, self.iterations = np.zeros((2, count), np.int64)
        self.method = columns.get("method", np.full(count, CHOICES.index(job.options.method))).copy()
        self.exact = np.array([False, *(method.exactness == Exactness.EXACT for method in METHODS)])[self.method]
        self.error = np.full(count, np.nan)
        self.message = np.full(count, "", object)
        self.approximations: set[str] = set()

    def mark(self, fault: Fault) -> None:
        """Record a fault in the rows that have none yet."""
        new = fault.rows & (self.status == Status.OK)
        self.status[new], self.message[new] = fault.status, fault.message

    def record(self, rows: np.ndarray, values: np.ndarray, evaluation: Evaluation, options: Options) -> None:
        status = evaluation.report.status
        self.values[:, rows], self.method[rows] = values.T, evaluation.method + 1
        self.status[rows], self.iterations[rows] = status, evaluation.report.iterations
        self.exact[rows] = evaluation.report.exact | exactness(evaluation.method, Exactness.EXACT)
        self.error[rows] = stated_error(evaluation)
        self.message[rows[exactness(evaluation.method, Exactness.APPROXIMATE) & (options.method == AUTO)]] = (
            APPROXIMATED
        )
        if options.method != AUTO and (evaluation.approximate & (status == Status.OK)).any():
            self.approximations.add(options.method)
        self.message[rows[status == Status.UNSTABLE]] = _UNSTABLE
        for row in {*np.flatnonzero(status > Status.UNSTABLE).tolist(), *evaluation.refused}:
            self.message[rows[row]] = explain(evaluation, options, row)
        unanswered = rows[(status == Status.OK) & np.isnan(values[:, evaluation.report.metrics.shape[1] :]).any(1)]
        self.status[unanswered], self.message[unanswered] = (
            Status.NOT_CONVERGED,
            "the wait's distribution did not converge",
        )

    def columns(self) -> Columns:
        facts = {
            "method": np.array(CHOICES, object)[self.method],
            "exact": self.exact,
            "iterations": self.iterations,
            "status": np.array(STATUS_TEXT, object)[self.status],
            "message": self.message,
            ERROR_COLUMN: np.where(self.status == Status.OK, self.error, np.nan),
        }
        values = dict(zip(self.names, self.values))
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
    columns = with_defaults(columns) if job.blanks else columns
    results, refusals, tried = _RowResults(columns, job), [], False
    with np.errstate(all="ignore"):
        for fault in (*known_faults, *faults(columns, job.laws, job.blanks), *_class_faults(columns, job)):
            results.mark(fault)
    good = np.flatnonzero(results.status == Status.OK)
    groups = list(_groups(columns, job, good)) if len(good) else []

    def solve_group(number: int) -> None:
        nonlocal tried
        rows = groups[number]
        group_columns = {
            name: value[rows] for name, value in columns.items() if np.isfinite(value[rows[0]]) or name in ROOMS
        }
        options = dataclasses.replace(job.options, method=CHOICES[results.method[rows[0]]])
        with using_devices(None, turn + number):
            try:
                values, evaluation = _evaluate(group_columns, job, options, advance)
            except (ValueError, SolveError) as error:
                results.status[rows], results.message[rows] = getattr(error, "status", Status.INVALID), str(error)
                refusals.extend([str(error)] * isinstance(error, Refusal))
                return
            tried = True
            results.record(rows, to_numpy(values), evaluation, options)
            solved = np.flatnonzero(results.status[rows] == Status.OK)
            for name, some, slope in _gradients(group_columns, job, options, solved) if results.slopes else ():
                results.slopes[name][rows[some]] = slope

    # Side by side, one group's compiling overlaps another's solving.
    with using_devices(job.device):
        run_in_threads(solve_group, range(len(groups)), _GROUPS_AT_ONCE)
    return SolvedRows(
        results.columns(), refusals[0] if refusals and not tried else None, frozenset(results.approximations)
    )
