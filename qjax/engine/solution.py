"""`solve`, and the `Solution` that it returns."""

import dataclasses
import math
from typing import Any, overload

import jax
import numpy as np

from qjax.display import Printable, status_names
from qjax.engine.answers import StaticFields, ask, public
from qjax.engine.batch import Memory
from qjax.engine.class_solution import PrioritySolution, solve_classes
from qjax.engine.diagnostics import exactness, raise_failure, warn_if_worse, warn_of_inexact
from qjax.engine.evaluation import Evaluation, evaluate
from qjax.engine.selection import able_methods
from qjax.errors import Refusal
from qjax.metrics import queries
from qjax.metrics.measures import METRICS
from qjax.model.priority import PriorityQueue, build_classes
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array, Numbers, namespace, one_if_alike, unstacked
from qjax.numerics.sharding import unsharded
from qjax.solvers import Exactness
from qjax.solvers.options import Options, check_options
from qjax.solvers.registry import AUTO, METHODS, NAMES

_ARRAYS = (*METRICS, "status", "iterations", "error_estimate", "_exact")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """The steady state of a queue, or of a batch: each metric has the batch's shape. Made by `solve`.

    Attributes:
        mean_in_system, mean_in_queue: Time averages, with and without those in service.
        mean_wait, mean_response: The time in the queue and in the system, per admitted arrival.
        wait_probability: The share of admitted arrivals that find every server busy.
        loss_probability, abandon_probability: Shares of offered arrivals.
        throughput, utilization: Completions per unit of time, and the mean share of busy servers.
        tail_decay: The limit of p(n + 1) / p(n) with unlimited room; NaN with finite room.
        status, iterations, error_estimate: How the solve ended. Unless `status` is `Status.OK`, the metrics are NaN.

    The arguments of its functions broadcast against the batch's shape.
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
    tail_decay: jax.Array
    status: jax.Array
    iterations: jax.Array
    error_estimate: jax.Array
    _exact: jax.Array
    _chain: Any
    _static: StaticFields
    _memory: Memory = dataclasses.field(default_factory=Memory)

    @property
    def method(self) -> Any:
        """The method that ran; an array of names if a batch needed several."""
        used = self._static.array("methods")
        return NAMES[used.flat[0]] if len(np.unique(used)) == 1 else np.array(NAMES)[used]

    @property
    def _estimated(self) -> bool:
        return bool(exactness(self._static.array("methods"), Exactness.CONVERGENT).any())

    @property
    def exact(self) -> Any:
        """Whether the metrics are within `tol` of the exact chain's; an array if a batch has both kinds.

        For `method="expansion"` that is known only once it has run, so under `jit` this may be traced.
        """
        if self._estimated:
            return one_if_alike(self._exact)
        return one_if_alike(exactness(self._static.array("methods"), Exactness.EXACT))

    def pmf(self, n: Numbers) -> jax.Array:
        """Return the probability of n in the system at a random time."""
        return ask(self, "pmf", queries.WHOLE.check("n", n))

    def arrival_pmf(self, n: Numbers) -> jax.Array:
        """Return the probability that an offered arrival finds n in the system."""
        return ask(self, "arrival_pmf", queries.WHOLE.check("n", n))

    def queue_tail(self, j: Numbers) -> jax.Array:
        """Return the probability that at least j customers wait, at a random time."""
        return ask(self, "queue_tail", queries.WHOLE.check("j", j))

    def wait_asymptote(self, t: Numbers) -> jax.Array:
        """Return the single exponential that `wait_tail` tends to for large t. For `method="le-gall"`."""
        return ask(self, "wait_asymptote", queries.TIME.check("t", t))

    def wait_tail(self, t: Numbers) -> jax.Array:
        """Return the share of admitted arrivals whose time in the queue exceeds t."""
        return ask(self, "wait_tail", queries.TIME.check("t", t))

    def wait_quantile(self, q: Numbers) -> jax.Array:
        """Return the q-quantile of admitted arrivals' time in the queue, for 0 <= q < 1."""
        return ask(self, "wait_quantile", queries.QUANTILE.check("q", q))

    def service_level(self, t: Numbers) -> jax.Array:
        """Return the share of offered arrivals whose service starts within t. Lost and abandoning ones are misses."""
        return ask(self, "service_level", queries.TIME.check("t", t))

    def response_tail(self, t: Numbers) -> jax.Array:
        """Return the share of admitted arrivals whose time in the system exceeds t."""
        return ask(self, "response_tail", queries.TIME.check("t", t))

    def response_quantile(self, q: Numbers) -> jax.Array:
        """Return the q-quantile of admitted arrivals' time in the system, for 0 <= q < 1."""
        return ask(self, "response_quantile", queries.QUANTILE.check("q", q))

    def _level(self, name: str, t: float) -> jax.Array:
        """Return the service level, or the share of offered arrivals that are served in full within t."""
        return ask(self, name, np.asarray(t, float))

    def _answers(self, query: str, rows: Array) -> Array:
        """Return the function at [queue, point]. A queue that was approximated is asked by the same method again."""
        static, batch = self._static, np.shape(self.status)
        methods = np.broadcast_to(static.array("methods"), batch).ravel()
        groups = np.where(exactness(methods, Exactness.APPROXIMATE), methods, -1)
        problem, pieces = static.problem(self._chain, batch), []
        for group in np.unique(groups).tolist():
            index = np.flatnonzero(groups == group)
            if group >= 0 and static.options.method == AUTO and query not in METHODS[group].queries:
                able_methods(AUTO, static.features, [query])
                raise Refusal("the wait's distribution is not available for an approximated queue: use simulate")
            options = static.options if group < 0 else dataclasses.replace(static.options, method=NAMES[group])
            memory = self._memory if len(index) == len(rows) else None
            evaluation = evaluate(problem.take(index), options, {query: rows[index]}, memory)
            if static.throw:
                raise_failure(evaluation, options, batch, index, query)
            warn_if_worse(evaluation, self._exact, self.error_estimate, static.options, index, query)
            pieces.append(evaluation.answers[query])
        return namespace(pieces).concatenate(pieces)[np.argsort(np.argsort(groups, kind="stable"))]

    def _rows(self) -> list[tuple[str, Any]]:
        facts = [("method", self.method), ("exact", self.exact), ("status", status_names(self.status))]
        if self._estimated:
            facts.append(("error_estimate", self.error_estimate))
        return [(name, getattr(self, name)) for name in METRICS] + facts


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda solution: (
        [(jax.tree_util.GetAttrKey(name), getattr(solution, name)) for name in (*_ARRAYS, "_chain")],
        solution._static,
    ),
    lambda static, leaves: Solution(*leaves, static),  # type: ignore[call-arg]
)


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
        queue: What to solve. A `PriorityQueue` gives a `PrioritySolution`, always by "expansion".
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
    if isinstance(queue, PriorityQueue):
        return unsharded(lambda queue: solve_classes(build_classes(queue), options, throw), queue)
    problem = build_chains(queue)
    return unsharded(lambda chain: solve_problem(problem._replace(chain=chain), options, throw), problem.chain)


def solve_problem(problem: Problem, options: Options, throw: bool, warns: bool = True) -> Solution:
    """Return what `solve` does. Without `warns`, the caller tells of inexact results."""
    batch = problem.batch_shape
    index, memory = np.arange(math.prod(batch)), Memory()
    evaluation = evaluate(problem.take(index), options, memory=memory)
    if throw:
        raise_failure(evaluation, options, batch, index)
    if warns:
        warn_of_inexact(evaluation, options)
    return solution_of(problem, options, throw, evaluation, memory)


def solution_of(problem: Problem, options: Options, throw: bool, evaluation: Evaluation, memory: Memory) -> Solution:
    """Return the solution of a batch, from the evaluation of its queues in one row."""
    batch, report = problem.batch_shape, evaluation.report
    metrics = unstacked(report.metrics.reshape(*batch, len(METRICS)))
    facts = [fact.reshape(batch) for fact in (report.status, report.iterations, report.error, report.exact)]
    static, model = StaticFields.of(problem, options, throw, evaluation)
    arrays = {name: public(value) for name, value in zip(_ARRAYS, [*metrics, *facts])}
    return Solution(**arrays, _chain=model, _static=static, _memory=memory)
