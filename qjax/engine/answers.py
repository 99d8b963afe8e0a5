"""What a solution needs to answer a query later: its queues again, and a row of points for each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qjax.distributions.laws import common_batch
from qjax.metrics import queries
from qjax.metrics.result import Result
from qjax.model.chain import FrozenCounts, Shape, split_counts, with_counts
from qjax.model.problem import Problem
from qjax.numerics.arrays import Array, is_traced, namespace
from qjax.numerics.sharding import unsharded
from qjax.solvers.options import Options

# The points of a query are padded to few lengths, so that few programs are compiled.
_UNPADDED_TIMES = 4  # Up to this many times are not padded, since each is expensive.
_TIMES_AT_ONCE = 16  # More times are padded to a multiple of this.
_COUNTS_AT_ONCE = 256  # Counts of customers are padded to a multiple of this.


@dataclasses.dataclass(frozen=True)
class StaticFields:
    """The part of a solution that transformations leave alone."""

    options: Options
    throw: bool
    shape: Shape
    features: frozenset[str]
    counts: tuple[FrozenCounts, ...]  # of the chains
    impatient: FrozenCounts
    methods: FrozenCounts

    @classmethod
    def of(cls, problem: Problem, options: Options, throw: bool, result: Result) -> tuple["StaticFields", Any]:
        """Return the static part of a solved batch, and the rest of its problem, which may be traced."""
        (chain, counts), methods = split_counts(problem.chain), result.diagnosis.method
        static = cls(
            options=dataclasses.replace(options, job_size=max(options.job_size, len(methods))),
            throw=throw and not is_traced(result),
            shape=problem.shape,
            features=problem.features,
            counts=counts,
            impatient=FrozenCounts.of(problem.impatient),
            methods=FrozenCounts.of(methods.reshape(problem.batch_shape)),
        )
        return static, (chain, problem.counts)

    def problem(self, model: Any) -> Problem:
        """Return the queues again. They have gained leading axes if the solution came out of a `vmap`."""
        chain, traced_counts = model
        return Problem(
            chain=with_counts(chain, self.counts),
            shape=self.shape,
            impatient=self.impatient.array(chain.patience_rate.shape) > 0,
            features=self.features,
            counts=traced_counts,
        )


def _padded(query: str, rows: Array) -> Array:
    """Return the points, given as [queue, point], with the last repeated up to one of a few lengths."""
    columns = rows.shape[1]
    if query in queries.TIMES and columns <= _UNPADDED_TIMES:
        return rows
    multiple = _TIMES_AT_ONCE if query in queries.TIMES else _COUNTS_AT_ONCE
    return namespace(rows).pad(rows, ((0, 0), (0, -columns % multiple)), mode="edge")


def public(value: Array) -> jax.Array:
    return value if isinstance(value, jax.Array) else jax.device_put(value)


def _at_points(query: str, batch: tuple[int, ...], points: Array, answer: Callable[[Array], Array]) -> jax.Array:
    """Return a query's answers, at points that broadcast against the batch. `answer` takes them as [queue, point]."""
    shape = common_batch(solution=batch, argument=points.shape)
    if math.prod(shape) == 0:
        return public(np.zeros(shape))
    owner = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), shape).ravel()
    order = np.argsort(owner, kind="stable")
    rows = namespace(points).broadcast_to(points, shape).ravel()[order].reshape(math.prod(batch), -1)
    answers = answer(_padded(query, rows))[:, : rows.shape[1]]
    return public(answers.ravel()[np.argsort(order)].reshape(shape))


def ask(solution: Any, query: str, points: Array) -> jax.Array:
    """Return a query's answers from a solution, whose `_answers` takes the query and the points as [queue, point]."""

    def answered(both: tuple[Any, Array]) -> jax.Array:
        solution, points = both
        return _at_points(query, np.shape(solution.status), points, functools.partial(solution._answers, query))

    return unsharded(answered, (solution, points))
