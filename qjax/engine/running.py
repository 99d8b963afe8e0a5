"""Running chunks: solve, answer the questions, and take out each member's results."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from qjax.engine.chunks import Chunk
from qjax.engine.kernels import Report, answer_chunk, screen_chunk, solve_chunk
from qjax.engine.options import Options
from qjax.engine.screening import Screened
from qjax.metrics.questions import COUNTS
from qjax.metrics.totals import Levels
from qjax.model.problem import Problem
from qjax.numerics.arrays import Array, constant, is_traced, peek
from qjax.numerics.compiling import staging
from qjax.numerics.devices import run_all
from qjax.numerics.fixed_point import Control

_KEPT_BYTES = 2**28
_SOLO_NUMBERS = 10**7  # chunks that work on more than this run one at a time, to bound the memory
_MARGIN = 1.5  # how far past the highest level that is asked about an unlimited room must reach
_FURTHEST = 4  # times its present last level

Points: TypeAlias = dict[str, Float[Array, "queue _point"]]  # by question


class _Solved(NamedTuple):
    screened: Screened
    report: Report
    detail: Any


class Memory:
    """Solved chunks, kept up to a fixed size so that a further question does not solve them again."""

    def __init__(self) -> None:
        self.chunks: dict[tuple, _Solved] = {}
        self.size = 0

    def keep(self, key: tuple, solved: _Solved) -> None:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(solved))
        if solved.detail is not None and not is_traced(solved) and self.size + size <= _KEPT_BYTES:
            self.chunks[key] = solved
            self.size += size


class Results(NamedTuple):
    """Of some queues."""

    report: Report
    answers: Points


class Runner(NamedTuple):
    """What all the chunks of a batch have in common."""

    problem: Problem
    options: Options
    questions: Points
    memory: Memory | None
    advance: Callable[[int], None] | None = None  # is told of each count of queues that is solved

    @property
    def blind(self) -> bool:
        """Whether results will be unknown, as under `jit` and `vmap`, so that nothing can be decided by them."""
        leaves = jax.tree.leaves((self.problem.chain, self.problem.counts, self.questions))
        return staging() or any(is_traced(constant(leaf)) for leaf in leaves)

    def _solve(self, chunk: Chunk) -> _Solved:
        key = (chunk.method, chunk.shape, np.stack([chunk.rows, *chunk.effort]).tobytes())
        if self.memory and key in self.memory.chunks:
            return self.memory.chunks[key]
        screened = screen_chunk(chunk.shape, jax.tree.map(lambda leaf: leaf[chunk.rows], self.problem.actual()))
        control = Control(tol=np.asarray(self.options.tol), max_iterations=np.asarray(self.options.max_iterations))
        solved = _Solved(
            screened, *solve_chunk(chunk.method, chunk.shape, screened, control, chunk.capacities, chunk.effort)
        )
        if self.memory:
            self.memory.keep(key, solved)
        return solved

    def _answers(self, chunk: Chunk, solved: _Solved) -> Points:
        cramped = peek(solved.report.cramped)
        shape = chunk.shape.but(traced=chunk.shape.traced or is_traced(self.questions))
        return {
            question: np.full(points[chunk.rows].shape, np.nan)
            if cramped is not None and cramped.all()
            else answer_chunk(chunk.method, shape, question, *solved, points[chunk.rows])
            for question, points in self.questions.items()
        }

    def _reach(self, chunk: Chunk, detail: Any) -> np.ndarray:
        """Return a level that each lane must reach, or 0.

        Far levels have too little mass to move the cut-off, but their own probabilities must be right as well.
        """
        reach = np.zeros(len(chunk.rows), np.int64)
        parts = jax.tree.leaves(detail, is_leaf=lambda part: isinstance(part, Levels))
        levels = next((part for part in parts if isinstance(part, Levels)), None)
        if levels is None or not chunk.shape.unlimited:
            return reach
        for question in COUNTS & self.questions.keys():
            points = peek(self.questions[question][chunk.rows])
            last, unsettled, mass = peek(levels.last), peek(levels.unsettled), peek(levels.mass)
            if points is None or last is None or unsettled is None or mass is None:
                continue
            highest = points.max(1) + self.problem.chain.servers[chunk.rows] * (question == "queue_tail")
            wanted = np.minimum(_MARGIN * highest, _FURTHEST * last).astype(np.int64) + 16
            visible = mass[np.arange(len(last)), last] > 1e-290
            doubtful = (_MARGIN * highest > last) & (unsettled > self.options.tol) & visible
            reach = np.maximum(reach, np.where(doubtful, wanted, 0))
        return reach

    def run(self, chunk: Chunk) -> tuple[Results, np.ndarray]:
        """Return the results of the chunk's members, and the level that each must reach."""
        solved = self._solve(chunk)

        def members(x: Array, axes: int) -> Array:
            x = x if is_traced(x) else np.asarray(x)
            return x.reshape(-1, *x.shape[axes:])[chunk.places]

        results = Results(
            report=Report._make(members(part, 2) for part in solved.report),
            answers={question: members(values, 1) for question, values in self._answers(chunk, solved).items()},
        )
        return results, self._reach(chunk, solved.detail)[chunk.places // chunk.capacities.shape[1]]

    def run_all(self, chunks: list[Chunk]) -> list[tuple[Results, np.ndarray]]:
        def run(chunk: Chunk) -> tuple[Results, np.ndarray]:
            result = self.run(chunk)
            if self.advance:
                self.advance(len(chunk.members))
            return result

        if self.problem.shape.traced or is_traced(self.questions) or staging():  # other threads would miss the trace
            return [run(chunk) for chunk in chunks]
        heaviest = max((np.max(chunk.cost.working) for chunk in chunks), default=0)
        return run_all(run, chunks, side_by_side=bool(heaviest < _SOLO_NUMBERS))
