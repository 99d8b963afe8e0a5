"""Solving a flat batch: plan it, run it, try again where that helps, and put the results back in order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from qjax import limits
from qjax.engine.grouping import Attempt, plan
from qjax.engine.kernels import Report
from qjax.engine.methods import METHODS
from qjax.engine.options import Options
from qjax.engine.running import Memory, Points, Results, Runner
from qjax.errors import Status
from qjax.metrics.scalars import METRICS
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import is_traced, known, namespace, peek

_GROWTH = 3  # of the levels, each time that an unlimited room needs more


class Evaluation(NamedTuple):
    """The results for a flat batch."""

    report: Report
    answers: Points
    method: Int[np.ndarray, " queue"]  # places in METHODS
    refused: dict[int, str]


def _too_large(questions: Points) -> Results:
    """Return the results of one queue that was refused."""
    report = Report(
        metrics=np.full((1, len(METRICS)), np.nan),
        status=np.full(1, Status.TOO_LARGE),
        iterations=np.zeros(1, np.int64),
        error=np.full(1, np.nan),
        load=np.full(1, np.nan),
        cramped=np.zeros(1, bool),
    )
    answers: Points = {question: np.full((1, points.shape[1]), np.nan) for question, points in questions.items()}
    return Results(report=report, answers=answers)


class _Ledger:
    """All results so far, and which of them stands for each queue."""

    def __init__(self, count: int, questions: Points) -> None:
        self.parts, self.length = [_too_large(questions)], 1
        self.source = np.zeros(count, np.int64)
        self.method = np.zeros(count, np.int64)
        self.refused: dict[int, str] = {}

    def record(self, rows: np.ndarray, method: int, results: Results) -> None:
        self.parts.append(results)
        self.source[rows], self.method[rows] = self.length + np.arange(len(rows)), method
        self.length += len(rows)

    def refuse(self, row: int, method: int, reason: str) -> None:
        self.source[row], self.method[row], self.refused[row] = 0, method, reason

    def results(self) -> Results:
        return jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces)[self.source], *self.parts)


def evaluate(
    problem: Problem,
    options: Options,
    questions: Points | None = None,
    memory: Memory | None = None,
    advance: Callable[[int], None] | None = None,
) -> Evaluation:
    """Solve a flat batch. `questions` maps the names of `Solution`'s functions to points.

    A queue whose unlimited room turns out to need more levels is solved again. So is, by another method, one that
    `auto` gave to an iteration that failed. `advance` is told of each count of queues that has had its first attempt.
    """
    questions, count = questions or {}, len(problem.impatient)
    shape = problem.shape.but(traced=is_traced(problem.chain, problem.counts), traced_counts=bool(problem.counts))
    problem, least = problem._replace(shape=shape), np.zeros(count, np.int64)
    runner = Runner(problem=problem, options=options, questions=questions, least=least, memory=memory)
    ledger, attempts = _Ledger(count, questions), [Attempt(rows=np.arange(count))]
    while attempts:
        attempt = attempts.pop()
        chunks, refused = plan(problem, attempt, options.method, frozenset(questions), least)
        if not attempt.failed:  # a second method that does not fit leaves the first one's verdict
            for row, (method, reason) in refused.items():
                ledger.refuse(row, METHODS.index(method), reason)
        short, stalled = np.zeros((2, count), bool)
        for chunk, (results, reach) in zip(chunks, runner.run_all(chunks, advance)):
            rows, cramped = chunk.members, peek(results.report.cramped)
            ledger.record(rows, METHODS.index(chunk.method), results)
            if cramped is not None and chunk.shape.levels < limits.LEVELS:
                short[rows] = cramped | (reach > least[rows])
                least[rows] = np.maximum(least[rows], reach)
                failed = (known(results.report.status) == Status.NOT_CONVERGED) & ~short[rows]
                stalled[rows] = failed & (chunk.method.iterates and chunk.method.exact)
        if short.any():
            attempts.append(attempt._replace(rows=np.flatnonzero(short), growth=attempt.growth * _GROWTH))
        for place in np.unique(ledger.method[stalled]).tolist():
            rows = np.flatnonzero(stalled & (ledger.method == place))
            attempts.append(attempt._replace(rows=rows, failed=(*attempt.failed, METHODS[place])))
        advance = None
    report, answers = ledger.results()
    has_no_decay = (problem.chain.capacity < UNLIMITED)[:, None] & (np.array(METRICS) == "tail_decay")
    report = report._replace(metrics=namespace(report.metrics).where(has_no_decay, np.nan, report.metrics))
    return Evaluation(report=report, answers=answers, method=ledger.method, refused=ledger.refused)
