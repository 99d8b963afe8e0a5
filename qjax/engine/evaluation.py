"""Running a batch of queues chunk by chunk, and putting the results back in order."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from qjax import limits
from qjax.engine.grouping import Chunk, plan
from qjax.engine.kernels import Report, answer_chunk, screen_chunk, solve_chunk
from qjax.engine.methods import NAMES, level_width
from qjax.errors import Status
from qjax.metrics.scalars import METRICS
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import Array, Tree, is_traced, namespace, peek
from qjax.numerics.compiling import staging
from qjax.numerics.devices import run_all
from qjax.numerics.fixed_point import Control

_GROWTH = 3  # of the levels, each time that an unlimited room needs more
_KEPT_BYTES = 2**28
_SOLO_STATES = 2 * 10**6  # chunks larger than this run one at a time


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = "auto"
    tol: float = 1e-9
    max_iterations: int = 10_000


class Evaluation(NamedTuple):
    """The results for a flat batch."""

    report: Report
    answers: dict[str, Array]  # [queue, point] for each question
    method: np.ndarray  # positions in NAMES
    refused: dict[int, str]


class Memory:
    """Solved chunks, kept up to a fixed size so that a further question does not solve them again."""

    def __init__(self) -> None:
        self.chunks: dict[tuple, Tree] = {}
        self.size = 0

    def keep(self, key: tuple, solved: Tree) -> None:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(solved))
        if solved[2] is not None and not is_traced(solved) and self.size + size <= _KEPT_BYTES:
            self.chunks[key] = solved
            self.size += size


def _run(
    problem: Problem, chunk: Chunk, options: Options, questions: dict, least: Array, memory: Memory | None
) -> Tree:
    """Return the report and the answers of the chunk's members, and whether their last levels have settled."""
    distribution = bool(questions) and chunk.method == "direct"
    key = (chunk.method, chunk.shape, chunk.rows.tobytes(), least[chunk.rows].tobytes())
    if memory and key in memory.chunks:
        screened, report, detail = memory.chunks[key]
    else:
        screened = screen_chunk(chunk.shape, jax.tree.map(lambda leaf: leaf[chunk.rows], problem.actual()))
        control = Control(np.float64(options.tol), np.int64(options.max_iterations))
        report, detail = solve_chunk(
            chunk.method, chunk.shape, distribution, screened, control, chunk.capacities, least[chunk.rows]
        )
        if memory:
            memory.keep(key, (screened, report, detail))
    short = peek(report.cramped)
    asked = chunk.shape.but(traced=chunk.shape.traced or is_traced(questions))
    answers = {
        question: np.full(points[chunk.rows].shape, np.nan)
        if short is not None and short.all()
        else answer_chunk(chunk.method, asked, question, screened, report, detail, points[chunk.rows])
        for question, points in questions.items()
    }
    # Far levels have too little mass to move the cut-off, but their own probabilities must be right as well.
    reach = np.zeros(len(chunk.rows), np.int64)
    for question in {"pmf", "arrival_pmf", "queue_tail"} & set(questions) if chunk.method != "le-gall" else ():
        known = [peek(value) for value in (questions[question][chunk.rows], detail.last, detail.unsettled, detail.mass)]
        if chunk.shape.unlimited and all(value is not None for value in known):
            points, last, unsettled, mass = known
            points = points + problem.chain.servers[chunk.rows, None] * (question == "queue_tail")
            wanted = np.minimum(1.5 * points.max(1), 4 * last).astype(np.int64) + 16
            visible = mass[np.arange(len(last)), last] > 1e-290
            doubtful = (points.max(1) > last / 1.5) & (unsettled > options.tol) & visible
            reach = np.maximum(reach, np.where(doubtful, wanted, 0))

    def members(x: Array, axes: int) -> Array:
        x = x if is_traced(x) else np.asarray(x)
        return x.reshape(-1, *x.shape[axes:])[chunk.places]

    slots = chunk.capacities.shape[1]
    return (
        jax.tree.map(lambda x: members(x, 2), report),
        jax.tree.map(lambda x: members(x, 1), answers),
        reach[chunk.places // slots],
    )


def _failures(count: int, questions: dict) -> Tree:
    nan, zero = np.full(count, np.nan), np.zeros(count, np.int64)
    report = Report(np.full((count, len(METRICS)), np.nan), zero + Status.TOO_LARGE, zero, nan, nan, zero > 0)
    return report, {question: np.full((count, points.shape[1]), np.nan) for question, points in questions.items()}


def _run_chunks(run: Callable[[Chunk], Tree], chunks: list[Chunk], traced: bool) -> list[Tree]:
    if traced or staging():  # other threads would not see the trace
        return [run(chunk) for chunk in chunks]
    states = [c.shape.levels * level_width(c.method, c.shape, c.shape.servers) for c in chunks if c.method != "direct"]
    return run_all(run, chunks, side_by_side=max(states, default=0) < _SOLO_STATES)


def evaluate(
    problem: Problem,
    options: Options,
    questions: dict[str, Array] | None = None,
    memory: Memory | None = None,
    advance: Callable[[int], None] | None = None,
) -> Evaluation:
    """Solve a flat batch. `questions` maps the names of `Solution`'s functions to points, as [queue, point].

    A queue whose unlimited room turns out to need more levels is solved again. So is, by elimination, one that `auto`
    gave to an iteration that failed.
    """
    questions, count = questions or {}, len(problem.impatient)
    traced = is_traced(problem.chain, problem.counts)
    problem = problem._replace(shape=problem.shape.but(traced=traced))
    method, least, refused = np.zeros(count, np.int64), np.zeros(count, np.int64), {}
    parts, source, done = [_failures(1, questions)], np.zeros(count, np.int64), 1
    attempts = [(np.arange(count), options.method, 1)]
    while attempts:
        rows, asked, growth = attempts.pop()
        chunks, chosen, too_large = plan(problem, rows, asked, bool(questions), growth, least)
        if asked == options.method:  # a second method that does not fit leaves the first one's verdict
            method[rows], source[list(too_large)] = chosen, 0
            refused.update(too_large)

        def run(chunk: Chunk, first: bool = done == 1) -> Tree:
            result = _run(problem, chunk, options, questions, least, memory)
            if advance and first:
                advance(len(chunk.members))
            return result

        short, stalled = np.zeros((2, count), bool)
        for chunk, (report, answers, reach) in zip(chunks, _run_chunks(run, chunks, traced or is_traced(questions))):
            members, cramped = chunk.members, peek(report.cramped)
            parts.append((report, answers))
            method[members], source[members] = NAMES.index(chunk.method), done + np.arange(len(members))
            done += len(members)
            if cramped is not None and chunk.shape.levels < limits.LEVELS:
                short[members], least[members] = cramped | (reach > least[members]), np.maximum(least[members], reach)
                failed = (peek(report.status) == Status.NOT_CONVERGED) & ~short[members]
                stalled[members] = failed & (asked == "auto" and chunk.method == "conditional")
        again = (short, asked, growth * _GROWTH), (stalled, "direct", growth)
        attempts += [(np.flatnonzero(mask), name, size) for mask, name, size in again if mask.any()]
    report, answers = jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces)[source], *parts)
    finite_decay = (problem.chain.capacity < UNLIMITED)[:, None] & (np.array(METRICS) == "tail_decay")
    report = report._replace(metrics=namespace(report.metrics).where(finite_decay, np.nan, report.metrics))
    return Evaluation(report, answers, method, refused)


def instability(load: float) -> str:
    return (
        f"the queue is unstable: its load per server is {load:.4g}, and unlimited room needs it below 1. "
        "Add servers, or give a capacity or a patience"
    )


def explain(evaluation: Evaluation, options: Options, row: int) -> str:
    """Return the cause of a queue's failure, and the remedy."""
    status, iterations, error, load = (peek(part)[row] for part in evaluation.report[1:5])
    if status == Status.TOO_LARGE:
        return evaluation.refused[row]
    if status == Status.UNSTABLE:
        return instability(load)
    if status == Status.INVALID:
        return "a law has a negative, zero or NaN rate, or a probability out of range"
    method = NAMES[evaluation.method[row]]
    if peek(evaluation.report.cramped)[row]:
        remedy = f"the queue grows past the limit of {limits.LEVELS:,} levels; shorten the patience"
    elif iterations >= options.max_iterations:
        remedy = "raise max_iterations or use method='direct'"
    elif abs(1 - load) < 1e-5:
        remedy = "the load is so near 1 that rounding limits the accuracy; raise tol"
    else:
        remedy = "raise tol or try another method"
    return f"method {method!r} did not converge: the error is about {error:.2g}, above tol={options.tol:g}; {remedy}"
