"""Solving a flat batch: plan it, run it, try again where that helps, and put the results back in order."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qjax import limits
from qjax.engine.extrapolating import Solved, extrapolate, goal_of_stand_ins
from qjax.engine.grouping import Attempt, Group, chunks_of_group, plan
from qjax.engine.kernels import Report
from qjax.engine.ladder import climb
from qjax.engine.methods import AUTO, METHODS
from qjax.engine.options import Options
from qjax.engine.progress import working
from qjax.engine.rungs import GROWTH
from qjax.engine.running import Memory, Points, Results, Runner
from qjax.errors import Refusal, Status
from qjax.metrics.scalars import METRICS
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import is_traced, known, namespace, peek
from qjax.solvers import Method


class Evaluation(NamedTuple):
    """The results for a flat batch."""

    report: Report
    answers: Points
    method: Int[np.ndarray, " queue"]  # places in METHODS
    approximate: Bool[np.ndarray, " queue"]  # by a method whose distance from the exact chain is unknown
    refused: dict[int, str]
    doubts: Float[np.ndarray, "queue column"]  # a ladder's absolute errors, in the metrics and then in the answers


def _too_large(questions: Points) -> Results:
    """Return the results of one queue that was refused."""
    report = Report(
        metrics=np.full((1, len(METRICS)), np.nan),
        status=np.full(1, Status.TOO_LARGE),
        iterations=np.zeros(1, np.int64),
        error=np.full(1, np.nan),
        load=np.full(1, np.nan),
        exact=np.zeros(1, bool),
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
        self.doubts = np.zeros((count, len(METRICS) + sum(points.shape[1] for points in questions.values())))
        self.least = np.zeros(count, np.int64)  # a level that an unlimited room must reach
        self.answered = np.zeros(count, bool)  # by a ladder, though not exactly

    def record(self, rows: np.ndarray, method: Method, results: Results, doubts: np.ndarray | float = 0.0) -> None:
        """Take these results, unless they are a failure in place of an answer."""
        status = peek(results.report.status)
        stands = np.ones(len(rows), bool) if status is None else (status == Status.OK) | ~self.answered[rows]
        self.parts.append(results)
        self.source[rows[stands]] = self.length + np.flatnonzero(stands)
        self.method[rows[stands]] = METHODS.index(method)
        self.doubts[rows] = np.where(stands[:, None], doubts, self.doubts[rows])
        self.length += len(rows)

    def refuse(self, row: int, method: Method, reason: str) -> None:
        self.source[row], self.method[row], self.refused[row] = 0, METHODS.index(method), reason

    def results(self) -> Results:
        return jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces)[self.source], *self.parts)


def _run_plain(runner: Runner, ledger: _Ledger, attempt: Attempt, groups: list[Group]) -> Iterator[Attempt]:
    """Solve the groups of the methods that have no ladder, and yield the attempts that must follow."""
    chunks = [chunk for group in groups for chunk in chunks_of_group(group, runner.problem.chain)]
    short, stalled = np.zeros((2, len(ledger.least)), bool)
    for chunk, (results, reach) in zip(chunks, runner.run_all(chunks)):
        rows, cramped = chunk.members, peek(results.report.cramped)
        ledger.record(rows, chunk.method, results)
        if cramped is not None and chunk.shape.levels < limits.LEVELS:
            short[rows] = cramped | (reach > ledger.least[rows])
            ledger.least[rows] = np.maximum(ledger.least[rows], reach)
            failed = (known(results.report.status) == Status.NOT_CONVERGED) & ~short[rows]
            stalled[rows] = failed & (chunk.method.iterates and chunk.method.exact)
    if short.any():
        yield attempt._replace(rows=np.flatnonzero(short), growth=attempt.growth * GROWTH)
    for group in groups:
        if stalled[group.rows].any():
            yield attempt._replace(rows=group.rows[stalled[group.rows]], failed=(*attempt.failed, group.method))


def _run_ladder(runner: Runner, ledger: _Ledger, attempt: Attempt, group: Group) -> Iterator[Attempt]:
    climbed = climb(runner, group)
    ledger.record(group.rows, group.method, climbed.results, climbed.doubts)
    if climbed.unfinished.any():
        ledger.answered[group.rows] = known(climbed.results.report.status) == Status.OK
        yield attempt._replace(rows=group.rows[climbed.unfinished], failed=(*attempt.failed, group.method))


def _run_stand_ins(runner: Runner, ledger: _Ledger, group: Group) -> None:
    assert group.method.stand_ins is not None
    options = dataclasses.replace(runner.options, method=AUTO, goal=goal_of_stand_ins(runner.options.goal))

    def solve(problem: Problem, questions: Points) -> Solved:
        found = evaluate(problem, options, questions)
        if found.approximate.any():
            raise Refusal("this queue is too large to extrapolate to constant times: use a cv of 0.5, or fewer servers")
        ledger.refused |= {int(group.rows[row % len(group.rows)]): why for row, why in found.refused.items()}
        return Solved(results=Results(report=found.report, answers=found.answers), doubts=found.doubts)

    problem = runner.problem.lanes(group.rows)
    questions = {name: points[group.rows] for name, points in runner.questions.items()}
    solved = extrapolate(problem, questions, group.method.stand_ins(problem, group.shape.keep), solve)
    ledger.record(group.rows, group.method, solved.results, solved.doubts)
    if runner.advance:
        runner.advance(len(group.rows))


@working("Solving")
def evaluate(
    problem: Problem,
    options: Options,
    questions: Points | None = None,
    memory: Memory | None = None,
    advance: Callable[[int], None] | None = None,
) -> Evaluation:
    """Solve a flat batch. `questions` maps the names of `Solution`'s functions to points.

    A queue whose unlimited room turns out to need more levels is solved again. So is, by another exact method, one that
    `auto` gave to a method that fell short. `advance` is told of each count of queues that has had its first attempt.
    """
    questions, count = questions or {}, len(problem.impatient)
    shape = problem.shape.but(traced=is_traced(problem.chain, problem.counts), traced_counts=bool(problem.counts))
    problem = problem._replace(shape=shape)
    runner = Runner(problem=problem, options=options, questions=questions, memory=memory, advance=advance)
    ledger, attempts = _Ledger(count, questions), [Attempt(rows=np.arange(count))]
    while attempts:
        attempt = attempts.pop()
        groups, refused = plan(runner, attempt, ledger.least)
        if not attempt.failed:  # a second method that does not fit leaves the first one's verdict
            for row, (method, reason) in refused.items():
                ledger.refuse(row, method, reason)
        attempts += _run_plain(runner, ledger, attempt, [group for group in groups if not group.method.estimates])
        for group in groups:
            attempts += _run_ladder(runner, ledger, attempt, group) if group.method.ladder else ()
            if group.method.stand_ins:
                _run_stand_ins(runner, ledger, group)
        runner = runner._replace(advance=None)
    report, answers = ledger.results()
    has_no_decay = (problem.chain.capacity < UNLIMITED)[:, None] & (np.array(METRICS) == "tail_decay")
    report = report._replace(metrics=namespace(report.metrics).where(has_no_decay, np.nan, report.metrics))
    approximate = np.zeros(count, bool)
    for place, method in enumerate(METHODS):
        if method.approximation:
            exact = method.approximation.happens_to_be_exact(shape, problem.chain)
            approximate |= (ledger.method == place) & np.logical_not(exact)
    return Evaluation(
        report=report,
        answers=answers,
        method=ledger.method,
        approximate=approximate,
        refused=ledger.refused,
        doubts=ledger.doubts,
    )
