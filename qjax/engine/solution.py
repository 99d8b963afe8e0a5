"""`solve`, and the `Solution` that it returns."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

from qjax.distributions.laws import common_batch
from qjax.engine.display import Printable
from qjax.engine.evaluation import Evaluation, Memory, Options, evaluate, explain
from qjax.engine.methods import METHODS, NAMES, check_name
from qjax.errors import STATUS_TEXT, QjaxWarning, SolveError, Status
from qjax.metrics.scalars import METRICS
from qjax.model.problem import Problem, describe
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array, as_counts, as_floats, is_traced, namespace, peek, positive, require

WAITS = ("wait_tail", "wait_quantile", "service_level")
_ARRAYS = (*METRICS, "status", "iterations", "error_estimate")


def check_options(method: str, tol: float = 1e-9, max_iterations: int | None = None) -> Options:
    """Return the checked arguments that every way of solving takes."""
    check_name(method)
    if np.ndim(tol) or np.ndim(max_iterations or 0):
        raise ValueError("tol and max_iterations must each be one number")
    most = Options.max_iterations if max_iterations is None else as_counts("max_iterations", max_iterations, 1, 10**9)
    return Options(method, float(positive("tol", tol)), int(most))


def wait_refusal(method: str, features: frozenset[str]) -> str | None:
    """Return why this model or method has no distribution of the wait, if it has none."""
    if "state-dependent service" in features:
        return "the wait's distribution is not available with state-dependent service, where later arrivals change it"
    if method != "auto" and not METHODS[method].gives_waits:
        return f"method {method!r} gives no distribution of the wait: use an exact method, 'le-gall' or simulate"
    return None


def warn_of_approximation(count: int, total: int, stacklevel: int) -> None:
    """Tell that `auto` has approximated this many of the queues, if any."""
    if count:
        which = "this queue is" if total == 1 else f"{count:,} queues are"
        message = f"{which} too large for the exact methods, so the approximation 'reduced' was used"
        warnings.warn(message, QjaxWarning, stacklevel=stacklevel)


def warn_if_approximated(options: Options, methods: np.ndarray) -> None:
    if options.method == "auto":
        warn_of_approximation(int((methods == NAMES.index("reduced")).sum()), len(methods), 5)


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

    mean_in_system: Array
    mean_in_queue: Array
    mean_wait: Array
    mean_response: Array
    wait_probability: Array
    loss_probability: Array
    abandon_probability: Array
    throughput: Array
    utilization: Array
    tail_decay: Array
    status: Array
    iterations: Array
    error_estimate: Array
    _chain: Any
    _facts: "_Facts"
    _memory: Memory = dataclasses.field(default_factory=Memory)

    @property
    def method(self) -> Any:
        """The method that ran; an array of names if a batch needed several."""
        used = self._facts.array("methods")
        return NAMES[used.flat[0]] if len(np.unique(used)) == 1 else np.array(NAMES)[used]

    @property
    def exact(self) -> Any:
        """Whether that method is exact; an array if a batch has both kinds."""
        exact = np.array([METHODS[name].exact for name in NAMES])[self._facts.array("methods")]
        return bool(exact.all()) if len(np.unique(exact)) <= 1 else exact

    def pmf(self, n: Array) -> Array:
        """Return the probability of n in the system at a random time."""
        return self._ask("pmf", _whole("n", n))

    def arrival_pmf(self, n: Array) -> Array:
        """Return the probability that an offered arrival finds n in the system."""
        return self._ask("arrival_pmf", _whole("n", n))

    def queue_tail(self, j: Array) -> Array:
        """Return the probability that at least j customers wait, at a random time."""
        return self._ask("queue_tail", _whole("j", j))

    def wait_asymptote(self, t: Array) -> Array:
        """Return the single exponential that `wait_tail` tends to for large t. For `method="le-gall"`."""
        if self._facts.options.method != "le-gall":
            raise ValueError("wait_asymptote is Le Gall's asymptotic form: use method='le-gall', or wait_tail")
        return self._ask("wait_asymptote", check_time(t))

    def wait_tail(self, t: Array) -> Array:
        """Return the share of admitted arrivals whose time in the queue exceeds t."""
        return self._ask("wait_tail", check_time(t))

    def wait_quantile(self, q: Array) -> Array:
        """Return the q-quantile of admitted arrivals' time in the queue, for 0 <= q < 1."""
        return self._ask("wait_quantile", check_quantile("q", q))

    def service_level(self, t: Array) -> Array:
        """Return the share of offered arrivals whose service starts within t. Lost and abandoning ones are misses."""
        return self._ask("service_level", check_time(t))

    def _ask(self, question: str, points: Array) -> Array:
        facts, batch = self._facts, np.shape(self.status)
        methods = np.broadcast_to(facts.array("methods"), batch).ravel()
        for name in {NAMES[code] for code in methods.tolist()} if question in WAITS else ():
            if reason := wait_refusal(name, facts.features):
                raise ValueError(reason)
        shape = common_batch(solution=batch, argument=points.shape)
        if math.prod(shape) == 0:
            return np.zeros(shape)
        # Each queue gets a row of the points that broadcast against it.
        owner = np.broadcast_to(np.arange(len(methods)).reshape(batch), shape).ravel()
        order = np.argsort(owner, kind="stable")
        xp = namespace(points)
        rows = xp.broadcast_to(points, shape).ravel()[order].reshape(len(methods), -1)
        columns = rows.shape[1]
        if question not in WAITS or columns > 4:  # few widths, so few programs
            rows = xp.pad(rows, ((0, 0), (0, -columns % (16 if question in WAITS else 256))), mode="edge")
        problem, pieces = facts.problem(self._chain, batch), []
        approximate = methods == NAMES.index("reduced")
        for mask, method in ((~approximate, facts.options.method), (approximate, "reduced")):
            if mask.any():
                options, index = dataclasses.replace(facts.options, method=method), np.flatnonzero(mask)
                found = evaluate(
                    problem.lanes(index), options, {question: rows[index]}, self._memory if mask.all() else None
                )
                pieces.append(found.answers[question])
                if facts.throw:
                    _raise_failure(found, options, batch, index, question)
        answers = namespace(pieces).concatenate(pieces)[np.argsort(np.argsort(approximate, kind="stable"))]
        return _public(answers[:, :columns].ravel()[np.argsort(order)].reshape(shape))

    def _rows(self) -> list[tuple[str, Any]]:
        status = peek(self.status)
        names = None if status is None else np.array(STATUS_TEXT)[status]
        facts = [("method", self.method), ("exact", self.exact), ("status", names)]
        return [(name, getattr(self, name)) for name in METRICS] + facts


@dataclasses.dataclass(frozen=True)
class _Facts:
    """The part of a `Solution` that transformations leave alone. Integer arrays are kept as bytes, to be hashable."""

    options: Options
    throw: bool
    shape: Any
    features: frozenset[str]
    batch: tuple[int, ...]
    integers: tuple[tuple[str, bytes], ...]

    def array(self, name: str) -> np.ndarray:
        return np.frombuffer(dict(self.integers)[name], np.int64).reshape(self.batch)

    def problem(self, model: Any, batch: tuple[int, ...]) -> Problem:
        """Return the queues again. `batch` has gained leading axes if the solution came out of a `vmap`."""
        counts = {name: np.broadcast_to(self.array(name), batch) for name in (*_COUNTS, "impatient")}
        impatient = counts.pop("impatient") > 0
        chain = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), model[0])
        return Problem(chain._replace(**counts), self.shape, impatient, self.features, model[1])


_COUNTS = ("servers", "capacity", "sources", "steady_from")

jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda solution: (
        [(jax.tree_util.GetAttrKey(name), getattr(solution, name)) for name in (*_ARRAYS, "_chain")],
        solution._facts,
    ),
    lambda facts, leaves: Solution(*leaves, facts),  # type: ignore[call-arg]
)


def _whole(name: str, value: Array) -> Array:
    number = as_floats(name, value)
    return require(name, number, number % 1 == 0, "a whole number")


def check_time(value: Array) -> Array:
    number = as_floats("t", value)
    return require("t", number, number == number, "a number")


def check_quantile(name: str, value: Array) -> Array:
    number = as_floats(name, value)
    return require(name, number, (number >= 0) & (number < 1), "at least 0 and below 1, such as 0.95")


def _public(value: Array) -> Array:
    return value if is_traced(value) else jax.device_put(value)


def _raise_failure(found: Evaluation, options: Options, batch: tuple, index: np.ndarray, question: str = "") -> None:
    if is_traced(found.report, found.answers):
        return
    failed = np.flatnonzero(found.report.status)
    if len(failed):
        row = int(failed[0])
        where = tuple(map(int, np.unravel_index(index[row], batch)))
        place = f"{len(failed)} of {len(index)} queues failed (throw=False keeps the rest); at index {where}, "
        raise SolveError((place if batch else "") + explain(found, options, row), Status(found.report.status[row]))
    if question and np.isnan(found.answers[question]).any():
        raise SolveError(f"{question} did not converge at some of these points: use simulate for this queue")


def solve(
    queue: Queue, method: str = "auto", *, tol: float = 1e-9, max_iterations: int | None = None, throw: bool = True
) -> Solution:
    """Return the steady state of a queue or a batch of queues. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        queue: What to solve.
        method: "conditional", "takahashi-takami" or "direct", which are exact; "reduced", "decomposition" or
            "le-gall", which are not; or "auto": the fastest exact method, and past their limits "reduced" with a
            warning.
        tol: The relative error allowed in the metrics, against the method's own fixed point.
        max_iterations: The most iterations of a fixed point; 10,000 by default.
        throw: Whether a failed solve raises `SolveError`. If not, or if the call is traced, its status says why and
            its metrics are NaN.

    >>> from qjax import Queue, exponential
    >>> round(float(solve(Queue(exponential(rate=1), exponential(rate=2), servers=1)).mean_wait), 9)
    0.5
    """
    options = check_options(method, tol, max_iterations)
    return solve_problem(describe(queue), options, throw)


def solve_problem(problem: Problem, options: Options, throw: bool) -> Solution:
    batch = problem.batch_shape
    index, memory = np.arange(math.prod(batch)), Memory()
    found = evaluate(problem.lanes(index), options, memory=memory)
    if throw:
        _raise_failure(found, options, batch, index)
    warn_if_approximated(options, found.method)
    report = found.report
    values = [*(report.metrics[:, i] for i in range(len(METRICS))), report.status, report.iterations, report.error]
    integers = {name: getattr(problem.chain, name) for name in _COUNTS}
    integers |= {"impatient": problem.impatient, "methods": found.method}
    frozen = tuple((name, np.asarray(value, np.int64).tobytes()) for name, value in integers.items())
    facts = _Facts(options, throw and not is_traced(report), problem.shape, problem.features, batch, frozen)
    chain = problem.chain._replace(servers=None, capacity=None, sources=None, steady_from=None)
    arrays = {name: _public(value.reshape(batch)) for name, value in zip(_ARRAYS, values)}
    return Solution(**arrays, _chain=(chain, problem.counts), _facts=facts, _memory=memory)
