"""A batch of queues with one kind of room: screening it once, sizing its queues, and running chunks of them."""

import collections
import dataclasses
import enum
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from qjax import progress
from qjax.engine.batching import Chunk, lanes_a_chunk
from qjax.engine.journal import current_journal, key_of
from qjax.engine.kernels import (
    Report,
    Screened,
    answer_chunk,
    derivative_underflows,
    needs_whole_level,
    screen,
    solve_chunk,
)
from qjax.errors import Status, warn
from qjax.metrics.measures import Levels
from qjax.metrics.queries import COUNTS
from qjax.metrics.result import Points
from qjax.model.chain import Chain, Shape
from qjax.model.phases import resized, with_phases
from qjax.model.problem import Problem
from qjax.numerics.arrays import (
    Array,
    Tree,
    concrete_or_none,
    distinct_rows,
    is_traced,
    joined,
    namespace,
    on_host,
    stop_gradient,
    take,
    to_numpy,
    without_derivatives,
)
from qjax.numerics.compilation import brief, staging
from qjax.numerics.control_flow import as_result_of
from qjax.numerics.devices import run_all
from qjax.numerics.fixed_point import Control
from qjax.numerics.jax_compat import current_trace
from qjax.solvers import Resolutions, Solver, Truncation
from qjax.solvers.cost import Sizes
from qjax.solvers.options import Options
from qjax.solvers.truncation import level_to_reach, likely_levels

_log = logging.getLogger(__name__)

_LONGEST_KEY = 1000  # If a queue's laws have more numbers, comparing queues costs more than it saves.
_KEPT_BYTES = 2**28  # A `Solution` holds solved chunks of up to this size.
_BRIEF_SECONDS = 2e-3  # In a shorter differentiated job, the many small operations on the host outlast the programs.
_SOLO_NUMBERS = 10**7  # Chunks that work on more numbers run one at a time, to bound the memory.

_UNDERFLOWING_DERIVATIVE = (
    "the derivatives of a queue are NaN: it has a slow phase that is all but never entered, and entering it would take "
    "the queue to lengths whose probability underflows. Give that phase at least 1e-4 of the time"
)


class Mode(enum.Enum):
    """How much of a batch's values Python can see, which is decided once on entry."""

    CONCRETE = enum.auto()
    DIFFERENTIATED = enum.auto()  # values are known, and have derivatives
    ABSTRACT = enum.auto()  # values are unknown, as under `jit` and `vmap`, so nothing can be decided by results


def mode_of(*trees: object) -> Mode:
    """Return the mode of a solve with these arguments."""
    if staging() or is_traced(stop_gradient(trees)):
        return Mode.ABSTRACT
    return Mode.DIFFERENTIATED if is_traced(trees) else Mode.CONCRETE


def _capacity_groups(chain: Chain) -> np.ndarray:
    """Return a label from 0 that is equal for queues that differ in capacity alone."""
    count = len(chain.servers)
    parts = jax.tree.leaves(chain._replace(capacity=np.minimum(chain.capacity, chain.servers)))
    if sum(part[0].size for part in parts) > _LONGEST_KEY:
        return np.arange(count)
    return distinct_rows(np.concatenate([part.reshape(count, -1).astype(float) for part in parts], 1))[1]


class SolvedChunk(NamedTuple):
    """What `solve_chunk` was given and returned, which is all that a query needs."""

    screened: Screened
    report: Report
    detail: Any


class Memory:
    """Solved chunks, kept up to a fixed size so that a further query does not solve them again.

    A traced chunk means something only within its own trace.
    """

    def __init__(self) -> None:
        self.chunks: dict[tuple, tuple[SolvedChunk, object]] = {}  # each with its trace, or None if it is concrete
        self.size = 0

    def keep(self, key: tuple, solved: SolvedChunk) -> None:
        if solved.detail is not None:
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(solved) if not is_traced(leaf))
            if self.size + size <= _KEPT_BYTES:
                self.chunks[key] = solved, current_trace() if is_traced(solved) else None
                self.size += size

    def recall(self, key: tuple) -> SolvedChunk | None:
        solved, trace = self.chunks.get(key, (None, None))
        return solved if trace is None or trace == current_trace() else None


class Call(NamedTuple):
    """One chunk, with what its lanes solve."""

    chunk: Chunk
    rows: Int[np.ndarray, " lane"]  # places in the batch
    steps: Int[np.ndarray, " lane"]  # of refinement
    truncation: Truncation
    inputs: Callable[[Chain], Any]  # from the lanes' chains to their `Task.inputs`
    completed: int  # queues that count as solved once it has run


@dataclasses.dataclass(frozen=True)
class Batch:
    """Queues with one kind of room and patience, whose phases in use come first. Made by `screened_batch`."""

    problem: Problem
    options: Options
    queries: Points
    mode: Mode
    memory: Memory | None
    capacity_groups: Int[np.ndarray, " queue"]  # equal for queues that differ in capacity alone
    screened: Screened  # of the largest queue of each capacity group
    with_derivatives: bool = True

    def without_derivatives(self) -> "Batch":
        """Return the same batch with its derivatives dropped, for solves that only choose a width."""
        chain, counts = without_derivatives((self.problem.chain, self.problem.counts))
        problem = self.problem._replace(chain=chain, counts=counts, shape=self.problem.shape.but(traced=False))
        queries = {name: without_derivatives(points) for name, points in self.queries.items()}
        screened = without_derivatives(self.screened._replace(unused=None))
        return dataclasses.replace(self, problem=problem, queries=queries, screened=screened, with_derivatives=False)

    def laws(self, shape: Shape, rows: np.ndarray) -> Chain:
        """Return these queues with the phases of their shape, and a valid service law in place of one that failed."""
        service = take(self.screened.chain.service, self.capacity_groups[rows])
        return with_phases(take(self.problem.chain, rows)._replace(service=service), shape)

    def resolutions(self, method: Solver, shape: Shape, rows: np.ndarray) -> Resolutions:
        """Return the ever finer solves that a method offers for these queues."""
        return method.refinement.resolutions(shape, self.laws(shape, rows), self.options.max_iterations)

    def sizes(self, shape: Shape, rows: np.ndarray, truncation: Truncation) -> Sizes:
        """Return what decides the cost of these queues, whose laws have this shape."""
        chain, capacity_groups = self.problem.chain, self.capacity_groups[rows]
        load, patience = (
            np.full(len(rows), np.nan) if (values := concrete_or_none(part)) is None else values[capacity_groups]
            for part in (self.screened.load, self.screened.patience)
        )
        if shape.traced_counts or chain.arrivals.exits.shape[1] > 1:  # the load says nothing of which levels matter
            load = np.full(len(rows), np.nan)
        capacities_per_lane = np.bincount(self.capacity_groups)[capacity_groups]
        busiest = np.minimum(chain.servers, chain.capacity)
        sizes = Sizes(
            servers=busiest[rows],
            steady_from=np.asarray(chain.steady_from)[rows],
            levels=np.asarray(chain.capacity)[rows] + 1,
            capacities_per_lane=capacities_per_lane,
            job_lanes=-(-self.options.job_size // capacities_per_lane),
            load=load,
            patience=patience,
            least=np.asarray(truncation.least),
            growth=np.asarray(truncation.growth),
            terms=np.zeros(len(rows), np.int64),
            cells=np.zeros(len(rows), np.int64),
        )
        if shape.unlimited:
            sizes = sizes._replace(levels=likely_levels(shape, sizes, self.mode == Mode.ABSTRACT))
        if chain.arrivals.exits.shape[2] > 1:  # a table of arrivals by configuration has those of the largest queue
            sizes = sizes._replace(servers=np.full(len(rows), busiest.max()))
        return sizes

    def _padded(self, call: Call) -> tuple[Screened, Any]:
        """Return the call's queues with the phases of its program, and their `Task.inputs`."""
        shape, screened = call.chunk.shape, take(self.screened, self.capacity_groups[call.rows])
        if needs_whole_level(shape):
            screened = screen(shape, take(self.problem.actual(), call.rows))
        chain, tail = screened.chain, screened.tail
        capacity = namespace(chain.capacity).minimum(chain.capacity, call.chunk.capacities.max(1))
        tail = tail._replace(
            arrival_phase=resized(tail.arrival_phase, shape.arrival_phases),
            service_phase=resized(tail.service_phase, shape.service_phases),
        )
        padded = screened._replace(chain=with_phases(chain._replace(capacity=capacity), shape), tail=tail)
        return padded, call.inputs(chain)

    def _solve(self, call: Call, screened: Screened, inputs: Any) -> SolvedChunk:
        """Return the solved chunk of the queues and inputs that `_padded` gave."""
        chunk = call.chunk
        control = Control(np.asarray(self.options.tol), np.asarray(self.options.max_iterations))
        arguments = screened, control, chunk.capacities, call.truncation, inputs, chunk.in_turn
        job_seconds = float(np.max(chunk.cost.seconds)) * self.options.job_size
        with brief(self.mode == Mode.DIFFERENTIATED and job_seconds < _BRIEF_SECONDS):
            return SolvedChunk(screened, *solve_chunk(chunk.method, chunk.shape, *arguments))

    def _answers(self, chunk: Chunk, query: str, solved: SolvedChunk, points: Array) -> Float[Array, "lane point"]:
        """Return the answers to one query. They are NaN if every lane is about to be solved again with more levels."""
        truncated = concrete_or_none(solved.report.truncated)
        if truncated is not None and truncated.all():
            return np.full(points.shape, np.nan)
        shape = chunk.shape.but(traced=chunk.shape.traced or (self.with_derivatives and is_traced(points)))
        *quicker, surest = chunk.method.answer_programs(shape, solved.detail, points)
        for program in quicker:
            answers = np.asarray(answer_chunk(chunk.method, program, query, *solved, points))
            if not np.isnan(answers[np.asarray(solved.report.status)[:, 0] == Status.OK]).any():
                return answers
        return answer_chunk(chunk.method, surest, query, *solved, points)

    def _report(self, call: Call, solved: SolvedChunk, queries: Points) -> Report:
        """Return the report of the chunk's members, with their answers at the lanes' points."""
        chunk = call.chunk
        answers = [self._answers(chunk, query, solved, queries[query]) for query in self.queries]
        report, answers = on_host((solved.report, answers))
        report = take(Report._make(part.reshape(-1, *part.shape[2:]) for part in report), chunk.places)
        if not answers:
            return report
        columns = [report.values, *take(answers, chunk.member_lanes)]
        return report._replace(values=namespace(columns).concatenate(columns, 1))

    def _reach(self, rows: np.ndarray, detail: Any) -> Int[np.ndarray, " lane"]:
        """Return the level that each lane must reach for the queries about counts of customers, or 0."""
        parts = jax.tree.leaves(detail, is_leaf=lambda part: isinstance(part, Levels))
        levels = next((part for part in parts if isinstance(part, Levels)), None)
        counting = COUNTS & self.queries.keys()
        if levels is None or not (counting and self.problem.shape.unlimited) or self.mode == Mode.ABSTRACT:
            return np.zeros(len(rows), np.int64)
        servers = self.problem.chain.servers[rows]
        counted_from = {"queue_tail": servers}  # which counts only those who wait
        highest = [to_numpy(self.queries[query][rows]).max(1) + counted_from.get(query, 0) for query in counting]
        return level_to_reach(without_derivatives(levels), np.max(highest, 0), self.options.tol)

    def _run_chunk(self, advance: Callable[[int], None], call: Call) -> tuple[Report, np.ndarray]:
        """Return the results of the chunk's members, and the level that each of them must reach."""
        chunk = call.chunk
        progress.note(f"{chunk.method} with {chunk.shape.terms} terms" if chunk.shape.terms else str(chunk.method))
        key = (chunk.method, chunk.shape, np.stack([call.rows, call.steps, *call.truncation]).tobytes())
        solved = self.memory.recall(key) if self.memory else None
        if solved is None:
            _log.debug("solving a chunk of %d queues", len(chunk.members))
            solved = self._solve(call, *self._padded(call))
            if self.memory:
                self.memory.keep(key, solved)
        underflows = derivative_underflows(chunk.method, chunk.shape, solved.screened)
        if self.mode == Mode.DIFFERENTIATED and np.any(underflows):
            warn(_UNDERFLOWING_DERIVATIVE)
        report = self._report(call, solved, self._points(call))
        advance(call.completed)
        return report, self._reach(call.rows, solved.detail)[chunk.member_lanes]

    def _points(self, call: Call) -> Points:
        return {query: points[call.rows] for query, points in self.queries.items()}

    def _run_or_look_up(self, advance: Callable[[int], None], call: Call) -> tuple[Report, np.ndarray]:
        """Return what `_run_chunk` does, from the journal of a sweep's part if it was run before an interruption."""
        chunk, journal = call.chunk, current_journal()
        if journal is None or self.mode != Mode.CONCRETE:
            return self._run_chunk(advance, call)
        description = repr(
            (chunk.method.name, chunk.shape, self.options.tol, self.options.max_iterations, [*self.queries])
        )
        queues = take((self.problem.chain, self.queries), call.rows)
        key = key_of(description, (queues, call.steps, call.truncation, chunk.capacities, chunk.places))
        if key in journal.chunks:
            advance(call.completed)
        else:
            report, reach = self._run_chunk(advance, call)
            journal.chunks[key] = list(map(np.asarray, (*report, reach)))
        *fields, reach = journal.chunks[key]
        return Report._make(fields), reach

    def run(self, calls: list[Call], advance: Callable[[int], None]) -> tuple[Report, Int[np.ndarray, " request"]]:
        """Return the results of all the calls' members, by their numbers, and the level that each must reach."""
        by_program = collections.defaultdict(list)
        for call in calls:
            by_program[call.chunk.method, call.chunk.shape, len(call.rows)].append(call)
        for (method, shape, lanes), alike in by_program.items():
            queues = sum(len(call.chunk.members) for call in alike)
            _log.info("%s: %d queues of %s, in %d chunks of %d", method, queues, shape, len(alike), lanes)
        # Each program's first chunk goes first, so that the programs are compiled side by side.
        calls = [alike[0] for alike in by_program.values()]
        calls += [call for alike in by_program.values() for call in alike[1:]]

        run_chunk = functools.partial(self._run_or_look_up, advance)
        if self.mode == Mode.ABSTRACT or is_traced(self.screened, self.queries):  # other threads would miss the trace
            results = list(map(run_chunk, calls))
        else:
            results = run_all(run_chunk, calls, max(np.max(call.chunk.cost.working) for call in calls) < _SOLO_NUMBERS)
        return _in_order(calls, results)

    def differentiable(self, calls: list[Call], known: Array) -> Float[Array, "request column"]:
        """Return `known`, the columns of these calls' members, with their derivatives.

        Under `jit` it is not known whether any are wanted. Their programs are traced and compiled only if they are.
        """

        def columns(arguments: list[tuple[Screened, Any, Points]]) -> Array:
            results = [
                self._report(call, self._solve(call, screened, inputs), points)
                for call, (screened, inputs, points) in zip(calls, arguments)
            ]
            return jnp.asarray(_in_order(calls, results).values)

        return as_result_of(columns, [(*self._padded(call), self._points(call)) for call in calls], known)


def _in_order(calls: list[Call], results: list[Tree]) -> Tree:
    """Return the results of the calls as one, by their members' numbers."""
    return take(joined(results), np.argsort(np.concatenate([call.chunk.members for call in calls])))


def screened_batch(problem: Problem, options: Options, queries: Points, mode: Mode, memory: Memory | None) -> Batch:
    """Return the batch screened. Queues that differ in capacity alone are screened once, and share a pass."""
    chain, shape, count = problem.actual(), problem.shape, len(problem.impatient)
    capacity_groups = np.arange(count) if shape.traced or queries else _capacity_groups(chain)
    by_capacity = np.lexsort((problem.chain.capacity, capacity_groups))
    largest = by_capacity[np.r_[np.diff(capacity_groups[by_capacity]) != 0, True]]
    numbers = sum(leaf.size for leaf in jax.tree.leaves(chain)) / count
    job_lanes = -(-options.job_size * len(largest) // count)
    lanes = len(largest) if mode == Mode.ABSTRACT else lanes_a_chunk(numbers, len(largest), job_lanes)
    pieces = list(np.resize(largest, (-(-len(largest) // lanes), lanes)))
    cheap = shape.but(unlimited=False) if needs_whole_level(shape) else shape  # each chunk then finds its own tails

    def screen_piece(rows: np.ndarray) -> Screened:
        return on_host(screen(cheap, take(chain, rows)))

    screened = run_all(screen_piece, pieces) if mode == Mode.CONCRETE else list(map(screen_piece, pieces))
    return Batch(problem, options, queries, mode, memory, capacity_groups, joined(screened))
