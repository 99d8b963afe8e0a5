"""`solve`, and the `Solution` or `PrioritySolution` that it returns."""

import dataclasses
import math
from typing import Any, overload

import jax
import numpy as np

from qjax.display import status_names
from qjax.engine.answers import StaticFields, ask, public
from qjax.engine.batch import Memory
from qjax.engine.diagnostics import raise_failure, warn_if_worse, warn_of_inexact
from qjax.engine.evaluation import evaluate
from qjax.engine.selection import able_methods, exactness
from qjax.errors import Refusal
from qjax.metrics import queries
from qjax.metrics.measures import MEASURED, METRICS
from qjax.metrics.reported import Metrics, ResponseFunctions, WaitFunctions, as_pytree
from qjax.metrics.result import Result
from qjax.model.priority import PriorityQueue, build_problem
from qjax.model.problem import Problem
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array, Numbers, namespace, one_if_alike, take, without_derivatives
from qjax.numerics.sharding import unsharded
from qjax.solvers import Exactness
from qjax.solvers.options import AUTO, Options
from qjax.solvers.registry import METHODS, NAMES, check_options

_BY_ANY_METHOD = -1  # This stands in place of the position in `METHODS` of the one method that may answer a query.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Metrics[jax.Array], WaitFunctions[jax.Array]):
    """What the solutions of queues with and without classes share. A query solves the queues again."""

    status: jax.Array
    iterations: jax.Array
    error_estimate: jax.Array
    _exact: jax.Array
    _model: Any
    _static: StaticFields
    _memory: Memory = dataclasses.field(default_factory=Memory, kw_only=True)

    @property
    def method(self) -> Any:
        """The method that ran; an array of names if a batch needed several."""
        used = self._static.methods.array()
        return NAMES[used.flat[0]] if len(np.unique(used)) == 1 else np.array(NAMES)[used]

    @property
    def _estimated(self) -> bool:
        return bool(exactness(self._static.methods.array(), Exactness.CONVERGENT).any())

    @property
    def exact(self) -> Any:
        """Whether the metrics are within `tol` of the exact chain's; an array if a batch has both kinds.

        For `method="expansion"` that is known only once it has run, so under `jit` this may be traced.
        """
        if self._estimated:
            return one_if_alike(self._exact)
        return one_if_alike(exactness(self._static.methods.array(), Exactness.EXACT))

    def _ask(self, query: str, points: Array) -> jax.Array:
        return ask(self, query, points)

    def _options_for(self, query: str, method: int) -> Options:
        """Return how to answer a query about queues that were approximated by this method, or were not approximated."""
        static = self._static
        if method == _BY_ANY_METHOD:
            return static.options
        if static.options.method == AUTO and query not in METHODS[method].queries:
            able_methods(AUTO, static.features, [query])
            raise Refusal("the wait's distribution is not available for an approximated queue: use simulate")
        return dataclasses.replace(static.options, method=NAMES[method])

    def _answers(self, query: str, rows: Array) -> Array:
        """Return the answers at points that have a row for each entry of the metrics, in that same shape."""
        static, problem = self._static, self._static.problem(self._model)
        methods = static.methods.array(problem.batch_shape).ravel()
        points = rows.reshape(len(methods), -1, rows.shape[1])
        asked = queries.of_all_arrivals(problem, query) if self._whole is None else query
        groups, pieces = np.where(exactness(methods, Exactness.APPROXIMATE), methods, _BY_ANY_METHOD), []
        for method in np.unique(groups).tolist():
            index, options = np.flatnonzero(groups == method), self._options_for(query, method)
            memory = self._memory if len(index) == len(methods) else None
            result = evaluate(problem.take(index), options, {asked: take(points, index)}, memory)
            if static.throw:
                raise_failure(result, options, problem.batch_shape, index)
            exact, error = take(without_derivatives((self._exact.ravel(), self.error_estimate.ravel())), index)
            warn_if_worse(result, exact, error, static.options, query)
            pieces.append((result.overall if self._whole is None else result).answers[query])
        in_order = np.argsort(np.argsort(groups, kind="stable"))
        return take(namespace(pieces).concatenate(pieces), in_order).reshape(rows.shape)

    def _rows(self) -> list[tuple[str, Any]]:
        facts = [("method", self.method), ("exact", self.exact), ("status", status_names(self.status))]
        if self._estimated:
            facts.append(("error_estimate", self.error_estimate))
        return [(name, getattr(self, name)) for name in METRICS if hasattr(self, name)] + facts


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(SteadyState, ResponseFunctions[jax.Array]):
    """The steady state of a queue, or of a batch: each metric has the batch's shape. Made by `solve`.

    Attributes:
        mean_in_system, mean_in_queue: Time averages, with and without those in service.
        mean_wait, mean_response: The time in the queue and in the system, per admitted arrival.
        wait_probability: The share of admitted arrivals that find every server busy.
        loss_probability, abandon_probability: Shares of offered arrivals.
        throughput, utilization: Completions per unit of time, and the mean share of busy servers.
        tail_decay: The limit of p(n + 1) / p(n) with unlimited room; NaN with finite room.
        status, iterations, error_estimate: How the solve ended. Unless `status` is `Status.OK`, the metrics are NaN.
        units: What each metric measures, such as "time" or "share".

    The arguments of its functions broadcast against the batch's shape.
    """

    tail_decay: jax.Array

    def pmf(self, n: Numbers) -> jax.Array:
        """Return the probability of n in the system at a random time."""
        return self._ask("pmf", queries.WHOLE.check("n", n))

    def arrival_pmf(self, n: Numbers) -> jax.Array:
        """Return the probability that an offered arrival finds n in the system."""
        return self._ask("arrival_pmf", queries.WHOLE.check("n", n))

    def queue_tail(self, j: Numbers) -> jax.Array:
        """Return the probability that at least j customers wait, at a random time."""
        return self._ask("queue_tail", queries.WHOLE.check("j", j))

    def wait_asymptote(self, t: Numbers) -> jax.Array:
        """Return the single exponential that `wait_tail` tends to for large t. For `method="le-gall"`."""
        return self._ask("wait_asymptote", queries.TIME.check("t", t))


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PrioritySolution(SteadyState):
    """The steady state of a `PriorityQueue`. Each metric has the batch's shape, and then an axis of the classes.

    Attributes:
        mean_wait, mean_response, wait_probability, loss_probability, abandon_probability: As in `Solution`, of each
            class's arrivals. NaN for a class that has none.
        mean_in_system, mean_in_queue, throughput, utilization: Each class's part of the whole queue's.
        status: Of each class. An urgent class can be stable where a later one is not.
        iterations, error_estimate: One for each queue. The error is unknown, and NaN, with a law for each class.
        overall: The same for all arrivals together, with no axis of classes. NaN if any class is unstable.

    Its functions are of each class's arrivals. Their arguments broadcast against the metrics, so a list gives each
    class its own.
    """


@overload
def solve(
    queue: Queue, method: str = ..., *, tol: float = ..., max_iterations: int | None = ..., throw: bool = ...
) -> Solution: ...


@overload
def solve(
    queue: PriorityQueue, method: str = ..., *, tol: float = ..., max_iterations: int | None = ..., throw: bool = ...
) -> PrioritySolution: ...


def solve(
    queue: Queue | PriorityQueue,
    method: str = "auto",
    *,
    tol: float = 1e-9,
    max_iterations: int | None = None,
    throw: bool = True,
) -> Solution | PrioritySolution:
    """Return the steady state of a queue or a batch of queues. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        queue: What to solve. A `PriorityQueue` gives a `PrioritySolution`, by "expansion" if its classes can overtake.
        method: "direct", "conditional" or "takahashi-takami", which are exact; "expansion", which is exact if it meets
            `tol`, and otherwise states its error; or "reduced", "decomposition" or "le-gall", which approximate.
            "auto" takes "direct" for small queues, then "expansion", an exact method where that falls short, and for
            what none of them can take, "reduced" with a warning. It gives constant times to "constant-service",
            "constant-gaps", "deterministic" or "erlang-loss", which are exact, or else to "extrapolation", which
            states its error. A patience that is not exponential goes to "offered-wait", which does as the expansion.
        tol: The relative error allowed in the metrics, against the method's own fixed point.
        max_iterations: The most iterations of a fixed point, or the highest degree of the expansion; 10,000 by default.
        throw: Whether a failed solve raises `SolveError`. If not, or if the call is traced, its status says why and
            its metrics are NaN.

    >>> from qjax import Queue, exponential
    >>> round(float(solve(Queue(exponential(rate=1), exponential(rate=2), servers=1)).mean_wait), 9)
    0.5
    """
    options = check_options(method, tol, max_iterations)
    problem = build_problem(queue)
    return unsharded(lambda chain: solve_problem(problem._replace(chain=chain), options, throw), problem.chain)


def solve_problem(problem: Problem, options: Options, throw: bool, warns: bool = True) -> Any:
    """Return what `solve` does. Without `warns`, the caller tells of inexact results."""
    memory = Memory()
    result = evaluate(problem.flat(), options, memory=memory)
    if throw:
        raise_failure(result, options, problem.batch_shape, np.arange(math.prod(problem.batch_shape)))
    if warns:
        warn_of_inexact(result, options)
    return solution_of(problem, options, throw, result, memory)


def solution_of(problem: Problem, options: Options, throw: bool, result: Result, memory: Memory) -> Any:
    """Return the `Solution` or `PrioritySolution` of a batch, from the result of its queues along one axis."""

    def in_batch_shape(fields: dict[str, Array]) -> dict[str, Any]:
        return {name: public(part.reshape((*problem.batch_shape, *part.shape[1:]))) for name, part in fields.items()}

    diagnosis, (static, model) = result.diagnosis, StaticFields.of(problem, options, throw, result)
    facts = {"iterations": diagnosis.iterations, "error_estimate": diagnosis.error, "_exact": diagnosis.exact}
    fields = in_batch_shape(result.metrics | {"status": result.status} | facts)
    fields |= {"_model": model, "_static": static, "_memory": memory}
    if result.whole is None:
        return Solution(**fields, _whole=None)
    whole = {name: result.whole.metrics[name] for name in MEASURED} | {"status": result.whole.status}
    return PrioritySolution(**fields, _whole=in_batch_shape(whole))
