"""The `PrioritySolution` that `solve` returns for a `PriorityQueue`."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from qjax.display import Printable, status_names
from qjax.engine.answers import StaticFields, ask, public
from qjax.engine.batch import Memory
from qjax.engine.classes import evaluate_classes, warn_of_laws_by_class
from qjax.engine.diagnostics import raise_failure, warn_if_worse, warn_of_error
from qjax.errors import SolveError, Status
from qjax.metrics import queries
from qjax.metrics.error_estimate import ACCEPTABLE
from qjax.metrics.measures import MEASURED, METRICS
from qjax.model.priority import ClassProblem
from qjax.numerics.arrays import Array, Numbers, concrete_or_none, is_traced, namespace, on_host, one_if_alike
from qjax.solvers import expansion
from qjax.solvers.options import Options

_ARRAYS = (*MEASURED, "status", "iterations", "error_estimate", "_exact", "_whole", "_model")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PrioritySolution(Printable):
    """The steady state of a `PriorityQueue`. Each metric has the batch's shape, and then an axis of the classes.

    Attributes:
        mean_wait, mean_response, wait_probability, loss_probability, abandon_probability: As in `Solution`, of each
            class's arrivals. NaN for a class that has none.
        mean_in_system, mean_in_queue, throughput, utilization: Each class's part of the whole queue's.
        status: Of each class. An urgent class can be stable where a later one is not.
        iterations, error_estimate: One for each queue. The error is unknown, and NaN, with a law for each class.

    The arguments of its functions broadcast against the metrics, so a list gives each class its own.
    """

    mean_in_system: jax.Array
    mean_in_queue: jax.Array
    mean_wait: jax.Array
    mean_response: jax.Array
    wait_probability: jax.Array
    loss_probability: jax.Array
    abandon_probability: jax.Array
    throughput: jax.Array
    utilization: jax.Array
    status: jax.Array
    iterations: jax.Array
    error_estimate: jax.Array
    _exact: jax.Array
    _whole: dict[str, jax.Array] | None  # the metrics and the status of all arrivals; None if the others are those
    _model: Any  # the chains without their counts, and the classes
    _static: StaticFields
    _memory: Memory = dataclasses.field(default_factory=Memory)

    @property
    def method(self) -> str:
        """The method that ran."""
        return expansion.METHOD.name

    @property
    def exact(self) -> Any:
        """Whether the metrics are within `tol` of the exact chain's; an array if a batch has both kinds."""
        return one_if_alike(self._exact)

    @property
    def overall(self) -> "PrioritySolution":
        """The metrics and functions of all arrivals together, with no axis of classes. NaN if any class is unstable."""
        whole: dict[str, Any] | None = self._whole
        return self if whole is None else dataclasses.replace(self, _whole=None, **whole)

    def wait_tail(self, t: Numbers) -> jax.Array:
        """Return the share of each class's arrivals whose time in the queue exceeds t."""
        return ask(self, "wait_tail", queries.TIME.check("t", t))

    def wait_quantile(self, q: Numbers) -> jax.Array:
        """Return the q-quantile of each class's time in the queue, for 0 <= q < 1."""
        return ask(self, "wait_quantile", queries.QUANTILE.check("q", q))

    def service_level(self, t: Numbers) -> jax.Array:
        """Return the share of each class's arrivals whose service starts within t. Those who abandon are misses."""
        return ask(self, "service_level", queries.TIME.check("t", t))

    def _answers(self, query: str, rows: Array) -> Array:
        """Return the function at [owner, point]. An owner is a class of a queue, or for `overall` a queue."""
        static, batch = self._static, np.shape(self.iterations)
        index, (chain, classes) = np.arange(math.prod(batch)), on_host(self._model)
        problem = ClassProblem(static.problem((chain, None), batch), classes).take(index)
        points, is_overall = rows.reshape(len(index), -1, rows.shape[1]), self._whole is None
        if is_overall and query == "wait_quantile":
            query = queries.OVERALL_QUANTILE
        else:
            points = namespace(points).broadcast_to(points, (*problem.classes.rates.shape, rows.shape[1]))
        evaluation = evaluate_classes(problem, static.options, {query: points}, self._memory)
        answers = (evaluation.whole if is_overall else evaluation).answers[query].reshape(rows.shape)
        if static.throw and not is_traced(answers):
            raise_failure(evaluation.whole, static.options, batch, index)
            if np.isnan(answers[~np.isnan(np.ravel(self.mean_wait))]).any():
                raise SolveError(f"{query} did not converge at some of these points: use simulate for this queue")
        warn_if_worse(evaluation.whole, self._exact, self.error_estimate, static.options, index, query)
        return answers

    def _rows(self) -> list[tuple[str, Any]]:
        facts = [("method", self.method), ("exact", self.exact), ("status", status_names(self.status))]
        return [*((name, getattr(self, name)) for name in MEASURED), *facts, ("error_estimate", self.error_estimate)]


jax.tree_util.register_pytree_with_keys(
    PrioritySolution,
    lambda solution: (
        [(jax.tree_util.GetAttrKey(name), getattr(solution, name)) for name in _ARRAYS],
        solution._static,
    ),
    lambda static, leaves: PrioritySolution(*leaves, static),  # type: ignore[call-arg]
)


def solve_classes(problem: ClassProblem, options: Options, throw: bool) -> PrioritySolution:
    """Return what `solve` does for a batch of priority queues."""
    batch, memory = problem.first_come.batch_shape, Memory()
    index = np.arange(math.prod(batch))
    evaluation = evaluate_classes(problem.take(index), options, memory=memory)
    whole, report = evaluation.whole, evaluation.whole.report
    if throw:
        raise_failure(whole, options, batch, index)
    warn_of_laws_by_class(whole)
    errors, status = concrete_or_none(report.error), concrete_or_none(evaluation.status)
    if errors is not None and status is not None:
        warn_of_error(errors[(status == Status.OK).any(1)], len(index), max(ACCEPTABLE, options.tol))

    def shaped(values: Array) -> jax.Array:
        return public(values.reshape((*batch, *values.shape[1:])))

    overall = {name: report.metrics[:, METRICS.index(name)] for name in MEASURED} | {"status": report.status}
    static, (chain, _) = StaticFields.of(problem.first_come, options, throw, whole)
    return PrioritySolution(
        **{name: shaped(evaluation.metrics[..., place]) for place, name in enumerate(MEASURED)},
        status=shaped(evaluation.status),
        iterations=shaped(report.iterations),
        error_estimate=shaped(report.error),
        _exact=shaped(report.exact),
        _whole={name: shaped(values) for name, values in overall.items()},
        _model=(chain, problem.classes),
        _static=static,
        _memory=memory,
    )
