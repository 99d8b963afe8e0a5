"""Solving a flat batch of priority queues.

The engine batches and refines their first-come chains. What each class gets is the answer to a query, whose points are
given class by class, so that a queue is refined until all its classes are accurate.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qjax.engine.accuracy import ExactFallback
from qjax.engine.attempt import Attempt, Group
from qjax.engine.batch import Batch, Call, Memory, Mode, Points, SolvedChunk, mode_of, screened_batch
from qjax.engine.evaluation import Advance, Evaluation, ResultBuffer, with_room
from qjax.engine.kernels import Screened
from qjax.engine.refinement import refine
from qjax.engine.selection import fits_alone
from qjax.errors import Refusal, Status, figure, option, warn
from qjax.metrics.error_estimate import by_name, column_names
from qjax.metrics.measures import MEASURED, METRICS
from qjax.metrics.queries import CLASS_QUEUE, CLASS_WAIT, OVERALL_QUANTILE, WAITS
from qjax.model.chain import Keep, Service, Shape
from qjax.model.phases import phases_in_use, structures
from qjax.model.priority import Classes, ClassProblem
from qjax.numerics.arrays import (
    Array,
    clipped,
    concrete_or_none,
    is_traced,
    namespace,
    row_groups,
    take,
    without_derivatives,
)
from qjax.numerics.control_flow import nan_unless
from qjax.progress import working
from qjax.solvers import Resolutions, Solver, Truncation, expansion, priority
from qjax.solvers.expansion.basis import balanced_basis
from qjax.solvers.options import Options
from qjax.solvers.registry import AUTO, METHODS
from qjax.validation import MOST_LOAD, ONE_UNIT

_LINE_ERROR = 1e-13  # relative, that rounding leaves in a merged line. A small class's wait is a difference of two
_ROUNDING = 2e-16  # of a merged line's load, which a load near 1 amplifies
_INVERTED_TERMS = 32  # the most that are spent on digits of a transform that nobody needs

APPROXIMATED_CLASSES = (
    "a service law for each class is approximated: against simulation, the mean waits of half the classes were "
    "within 5%, of nine in ten within 20%, and the worst was 80% off. simulate gives a check"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ClassBatch(Batch):
    """A batch of first-come chains, with their classes."""

    classes: Classes

    def without_derivatives(self) -> Batch:
        return dataclasses.replace(super().without_derivatives(), classes=without_derivatives(self.classes))  # type: ignore[call-arg]

    def resolutions(self, method: Solver, shape: Shape, rows: np.ndarray) -> Resolutions:
        """Return the expansion's widths. Laws that differ by class get one basis that suits every merged line."""
        chain, classes, bases = self.laws(shape, rows), take(self.classes, rows), None
        if classes.starts is not None:
            _, moves, exits = (part[:, 0] for part in chain.service)
            bases = balanced_basis(Service(start=classes.merged_starts, moves=moves, exits=exits))
        offered = expansion.widths.resolutions(shape, chain, self.options.max_iterations, bases, make=lambda *on: on)
        if is_traced(classes):
            return offered
        loads = classes.rates * classes.means * classes.stable / chain.servers[:, None]
        merged = loads.cumsum(1)
        rounding = _LINE_ERROR + _ROUNDING * shape.geometric / np.maximum(1 - merged, _ROUNDING)
        errors = rounding * merged / np.where(loads > 0, loads, np.inf)
        return offered._replace(least_error=offered.least_error + errors.max(1))

    def _given(self, rows: np.ndarray) -> Any:
        return super()._given(rows), take(self.classes, rows)

    def _padded(self, call: Call) -> tuple[Screened, Any]:
        screened, (terms, law, basis) = super()._padded(call)
        return screened, priority.lines.inputs_of(terms, law, basis, take(self.classes, call.rows))

    def _answer(self, method: Solver, shape: Shape, query: str, solved: SolvedChunk, points: Array) -> Array:
        """Return a query's answers. Without patience a line is followed if that is sure to do, or else inverted."""
        if query == CLASS_WAIT:
            return solved.detail.mean_waits
        if query == CLASS_QUEUE:
            return solved.detail.mean_queues
        if not shape.geometric:
            return super()._answer(method, shape, query, solved, points)
        if method is priority.METHOD:
            model = without_derivatives(solved.detail.model)
            completions = (model.chain.servers * model.servers.rate * np.max(points, 1, initial=0)).max()
            if places := priority.waits.places_within(completions):
                answers = np.asarray(super()._answer(method, shape.but(levels=places), query, solved, points))
                if not np.isnan(answers[np.asarray(solved.report.status[:, 0]) == Status.OK]).any():
                    return answers
        return super()._answer(method, shape.but(levels=0), query, solved, points)


class ClassEvaluation(NamedTuple):
    """The results for a flat batch of priority queues. A class that is unstable, or has no arrivals, has NaN."""

    whole: Evaluation  # over all arrivals; unstable if any class is. It has no answer to a class's quantile
    metrics: Float[Array, "queue class metric"]  # in the order of `MEASURED`
    status: Int[Array, "queue class"]
    answers: dict[str, Float[Array, "queue class _point"]]
    abs_errors: dict[str, np.ndarray]  # by the name of a first-come metric or a query, as a stopping rule gets them


def class_options(options: Options) -> Options:
    """Return the options of a solve with classes, or raise if they name a method that has none."""
    if options.method not in (AUTO, expansion.METHOD.name):
        raise Refusal(f"method {options.method!r} does not cover priority classes: use {option('method', AUTO)}")
    terms = min(options.optional_terms, priority.SMALL_JOB_TERMS)
    return dataclasses.replace(options, method=expansion.METHOD.name, optional_terms=terms)


def class_metrics(problem: ClassProblem, wait_probability: Array, answers: Points) -> dict[str, Array]:
    """Return the `MEASURED` metrics as [queue, class], by Little's law. `utilization` is each one's part."""
    chain, classes, mean_waits = problem.first_come.chain, problem.classes, answers[CLASS_WAIT]
    xp = namespace(problem.classes, chain, wait_probability, answers)
    mean_queues = answers.get(CLASS_QUEUE, classes.rates * mean_waits)
    abandoning = clipped(chain.abandon_rate(mean_waits.T).T, 0.0, 1.0)
    throughput = clipped(classes.rates - chain.abandon_rate(mean_queues.T).T, 0.0, np.inf)
    return {
        "mean_in_system": mean_queues + throughput * classes.means,
        "mean_in_queue": mean_queues,
        "mean_wait": mean_waits,
        "mean_response": mean_waits + (1 - abandoning) * classes.means,
        "wait_probability": xp.where(classes.stable[:, -1], wait_probability, 1)[:, None] + 0 * mean_waits,
        "loss_probability": 0 * mean_waits,
        "abandon_probability": abandoning,
        "throughput": throughput,
        "utilization": throughput * classes.means / chain.servers[:, None],
    }


_SUMMED = ("mean_in_system", "mean_in_queue", "throughput", "utilization")  # over the classes, for all arrivals


def overall_metrics(problem: ClassProblem, by_class: dict[str, Array]) -> dict[str, Array]:
    """Return the metrics of all arrivals together. They follow from sums, which an empty class is a smooth part of."""
    sums = {name: by_class[name].sum(1) for name in _SUMMED}
    rate = problem.classes.rates.sum(1)
    mean_wait = sums["mean_in_queue"] / rate
    return sums | {
        "mean_wait": mean_wait,
        "mean_response": sums["mean_in_system"] / rate,
        "wait_probability": by_class["wait_probability"][:, 0],
        "loss_probability": by_class["loss_probability"][:, 0],
        "abandon_probability": clipped(problem.first_come.chain.abandon_rate(mean_wait), 0.0, 1.0),
    }


def _instability(load: float, stable: int) -> str:
    """Return the message for a queue with this load per server, of whose classes this many are stable."""
    remedy = ONE_UNIT.capitalize() if load > MOST_LOAD else "Add servers, or give a patience"
    urgent = "the most urgent class is" if stable == 1 else f"the {stable} most urgent classes are"
    cause = f"its load per server is {figure(load, 4)}, and must be below 1" + f"; only {urgent} stable" * (stable > 0)
    return f"the queue is unstable: {cause}. {remedy}"


def _only_where(good: Array, values: Array) -> Array:
    """Return the values with NaN where they are not `good`, in their derivatives too."""
    return nan_unless(good, values, values) if is_traced(good, values) else np.where(good, values, np.nan)


def _by_class(problem: ClassProblem, first_come: Evaluation, queries: Points) -> ClassEvaluation:
    """Return the results of the classes and of the whole queue, from the first-come queue's answers."""
    classes, report = problem.classes, first_come.report
    xp, count = namespace(classes, report, first_come.answers), len(classes.rates)
    status = xp.where(classes.stable, report.status[:, None], Status.UNSTABLE)
    known, is_ok = (status == Status.OK) & classes.present, status[:, -1] == Status.OK

    wait_probability = report.metrics[:, METRICS.index("wait_probability")]
    by_class = class_metrics(problem, wait_probability, first_come.answers)
    metrics = xp.stack([by_class[name] for name in MEASURED], -1)
    is_flow = np.isin(MEASURED, _SUMMED)  # which is 0 for a class without arrivals
    metrics = _only_where(known[..., None] | ((status == Status.OK)[..., None] & is_flow), metrics)
    overall = overall_metrics(problem, by_class)
    overall["tail_decay"] = report.metrics[:, METRICS.index("tail_decay")] + (0 if classes.starts is None else np.nan)
    whole_metrics = xp.stack([overall[name] for name in METRICS], 1)

    answers: Points = {}
    whole_answers: Points = {}
    for query in queries.keys() & WAITS:
        values = first_come.answers[query].reshape(*classes.rates.shape, -1)
        answers[query] = _only_where(known[..., None], values)
        if not query.endswith("quantile"):
            whole_answers[query] = (values * classes.rates[..., None]).sum(1) / classes.rates.sum(1, keepdims=True)
    whole_answers |= {query: first_come.answers[query] for query in queries.keys() & {OVERALL_QUANTILE}}

    load = without_derivatives((classes.rates * classes.means).sum(1) / problem.first_come.chain.servers)
    refused, stable = dict(first_come.refused), concrete_or_none(classes.stable)
    if stable is not None:
        for row in np.flatnonzero(~stable[:, -1]).tolist():
            refused[row] = _instability(float(load[row]), int(stable[row].sum()))
    is_approximate = classes.starts is not None
    whole = first_come._replace(
        report=report._replace(
            metrics=_only_where(is_ok[:, None], whole_metrics),
            status=status[:, -1],
            load=load,
            exact=report.exact & (not is_approximate),
            error=report.error + (np.nan if is_approximate else 0),
        ),
        answers={query: _only_where(is_ok[:, None], values) for query, values in whole_answers.items()},
        approximate=np.full(count, is_approximate),
        refused=refused,
    )
    abs_errors = by_name(first_come.abs_errors, column_names(first_come.answers))
    return ClassEvaluation(whole=whole, metrics=metrics, status=status, answers=answers, abs_errors=abs_errors)


def _attempt(batch: Batch, groups: list[tuple[Shape, np.ndarray]], inverts: bool, advance: Advance) -> Attempt | None:
    """Return the attempt at those queues of the groups that are within the limits, if any are."""
    count, method, within = len(batch.capacity_groups), priority.INVERTING if inverts else priority.METHOD, []
    for shape, rows in groups:
        sizes = batch.sizes(shape, rows, Truncation(least=0 * rows, growth=0 * rows + 1))
        if len(rows := rows[fits_alone(expansion.METHOD, shape, sizes)]):
            within.append(Group(method, shape, rows))
    return Attempt(batch, within, ExactFallback._make(np.zeros((2, count))), advance) if within else None


@working("Solving")
def evaluate_classes(
    problem: ClassProblem,
    options: Options,
    queries: Points | None = None,
    memory: Memory | None = None,
    advance: Advance | None = None,
) -> ClassEvaluation:
    """Solve a flat batch. `queries` are among `WAITS`, with points as [queue, class, point], or `OVERALL_QUANTILE`."""
    first_come, classes = problem
    count, asked = len(first_come.impatient), queries or {}
    if asked and classes.starts is not None:
        remedy = "use the mean waits, give all classes one law, or use simulate"
        raise Refusal(f"a service law for each class gives no distribution of the wait: {remedy}")
    queries = {CLASS_WAIT: np.zeros(classes.rates.shape)} | {name: at.reshape(count, -1) for name, at in asked.items()}
    if is_traced(classes.rates):  # at a rate of 0, the derivative of a mean queue does not follow from the mean wait
        queries[CLASS_QUEUE] = queries[CLASS_WAIT]
    mode = mode_of(first_come.chain, classes, queries)
    options = dataclasses.replace(class_options(options), job_size=max(options.job_size, count))
    shape = first_come.shape.but(
        keep=Keep.WAITS, traced=is_traced(first_come.chain, classes), traced_service=is_traced(first_come.chain.service)
    )
    buffer = ResultBuffer(count, queries)
    buffer.method[:] = METHODS.index(expansion.METHOD)
    buffer.refused = dict.fromkeys(range(count), "the waiting line is too long to solve: add servers, or use simulate")
    for rows in row_groups(first_come.impatient):
        selected = with_room(first_come._replace(shape=shape), rows, is_loss_system=False)
        groups = [(selected.shape, np.arange(len(rows)))]
        if classes.starts is None:  # or else the classes' starts fix the order of the phases
            phases = phases_in_use(selected.chain, selected.shape)
            selected, groups = selected._replace(chain=phases.chain), list(structures(phases, selected.shape))
        is_short = mode == Mode.CONCRETE and not any(query.endswith("quantile") for query in asked)
        inverts = bool(asked) and selected.shape.geometric and not is_short
        terms = min(options.optional_terms, _INVERTED_TERMS) if inverts else options.optional_terms
        batch = screened_batch(
            selected, dataclasses.replace(options, optional_terms=terms), _in_rows(queries, rows), mode, memory
        )
        batch = _ClassBatch(**vars(batch), classes=take(classes, rows))
        if attempt := _attempt(batch, groups, inverts, advance or (lambda count: None)):
            refine(attempt, *attempt.first_steps())
            for own, solved in attempt.results():
                buffer.record(rows[own], buffer.method[rows[own]], solved, mode)
                for row in rows[own].tolist():
                    del buffer.refused[row]
    return _by_class(problem, buffer.evaluation(queries), queries)


def _in_rows(queries: Points, rows: np.ndarray) -> Points:
    return {name: points[rows] for name, points in queries.items()}


def warn_of_laws_by_class(evaluation: Evaluation) -> None:
    """Tell what to expect of a service law for each class, if the queues have one."""
    if evaluation.approximate.any():
        warn(APPROXIMATED_CLASSES)
