"""Constant times where no exact method is known: Erlang laws stand in for them.

An Erlang law of k phases has a variance of 1 / k, and tends to the constant time as that goes to 0. `approximants`
makes a few such queues, which other methods solve, and `limit` extrapolates their results to a variance of 0.
"""

import numpy as np

from qjax.metrics.queries import COUNTS, TIMES
from qjax.metrics.result import Points, Result
from qjax.model import features
from qjax.model.problem import Problem
from qjax.numerics.arrays import joined, take
from qjax.solvers import Exactness, Wrapper
from qjax.solvers.extrapolation import approximants, limit
from qjax.solvers.options import Evaluate, Options


def extrapolating(evaluate: Evaluate) -> Evaluate:
    """Return a function that solves queues with constant times, by one that solves queues without."""

    def extrapolated(problem: Problem, options: Options, queries: Points) -> Result:
        groups = approximants.alike(problem)
        results = [limit.extrapolate(evaluate, problem.take(rows), options, take(queries, rows)) for rows in groups]
        return take(joined(results), np.argsort(np.concatenate(groups)))

    return extrapolated


METHOD = Wrapper(
    name="extrapolation",
    exactness=Exactness.CONVERGENT,
    covers=features.MARKOVIAN - {features.COUPLED_LAWS} | features.CONSTANT | features.OF_CONSTANTS,
    needs=features.CONSTANT,
    queries=COUNTS | TIMES,
    automatic=True,
    wrap=extrapolating,
)
