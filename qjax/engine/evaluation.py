"""`evaluate`, the one way from a flat batch of queues to its results.

It screens the batch, selects the methods, and tries each where the one before has fallen short.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool

from qjax.engine.accuracy import ExactFallback
from qjax.engine.attempt import Attempt, Group
from qjax.engine.batch import Batch, Memory, Mode, mode_of, screened_batch
from qjax.engine.refinement import refine
from qjax.engine.results import ResultBuffer, Solved, result_of
from qjax.engine.selection import NO_METHOD, able_methods, exactness, fits_alone, select, size_message
from qjax.metrics.queries import OVERALL_QUANTILE, needs
from qjax.metrics.result import Points, Result, column_names
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.phases import PhasesInUse, phases_in_use, structures
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import concrete_or_none, is_traced, namespace, row_groups, take, without_derivatives
from qjax.progress import working
from qjax.solvers import Exactness, Solver, Truncation, Wrapper
from qjax.solvers.options import Options
from qjax.solvers.registry import METHODS

Advance = Callable[[int], None]  # is told of each count of queues that is solved


class _MethodSequence:
    """Solves a batch by one method after another, and puts its results where `places` says."""

    def __init__(self, batch: Batch, phases: PhasesInUse, places: np.ndarray, buffer: ResultBuffer) -> None:
        self.batch, self.places, self.buffer = batch, places, buffer
        self.structures = list(structures(phases, batch.problem.shape))
        able = able_methods(batch.options.method, batch.problem.features, batch.queries)
        count = len(places)
        self.order = np.full((count, len(able)), NO_METHOD)
        self.fallback = ExactFallback(seconds=np.zeros(count), bytes=np.zeros(count))
        first = Truncation.first(count)
        for shape, rows in self.structures:
            sizes = batch.sizes(shape, rows, take(first, rows))
            selection = select(able, shape, sizes, batch.options, batch.mode == Mode.ABSTRACT)
            self.order[rows] = selection.order
            self.fallback.seconds[rows], self.fallback.bytes[rows] = selection.fallback
            buffer.provenance.method[places[rows]] = selection.nearest
            self._refuse(shape, rows[selection.order[:, 0] == NO_METHOD], first)

    def _refuse(self, shape: Shape, rows: np.ndarray, truncation: Truncation) -> None:
        """Record why these queues are too large for the method nearest to taking them."""
        batch, places = self.batch, self.places[rows]
        sizes, nearest = batch.sizes(shape, rows, take(truncation, rows)), self.buffer.provenance.method[places]
        for index in row_groups(sizes.servers, sizes.levels, nearest):
            method = METHODS[nearest[index[0]]]
            assert isinstance(method, Solver)
            message = size_message(method, shape, sizes.subset(index[:1]), batch.problem.features, batch.queries)
            self.buffer.refuse(places[index], message)

    def attempts(self, advance: Advance) -> Iterator[Attempt]:
        """Yield an attempt for each turn of methods, and record its results once the caller has refined it.

        A queue goes on to its next method if this one falls short, and to an approximation only if it is too large.
        """
        fell_short = outgrown = np.ones(len(self.places), bool)
        for methods in self.order.T:
            goes_on = outgrown | (fell_short & ~exactness(methods, Exactness.APPROXIMATE))
            methods = np.where(goes_on, methods, NO_METHOD)
            fell_short = outgrown = np.zeros(len(methods), bool)
            if groups := self._groups(methods):
                attempt = Attempt(self.batch, groups, self.fallback, advance)
                yield attempt
                fell_short, outgrown = attempt.fell_short, self._record(attempt, methods)
            self._solve_by_wrappers(methods, advance)
            advance = _ignore  # a queue is counted once

    def _groups(self, methods: np.ndarray) -> list[Group]:
        """Return the queues whose method is a compiled one, by that method and the structure of their laws."""
        return [
            Group(method, shape, rows[methods[rows] == place])
            for shape, rows in self.structures
            for place in np.unique(methods[rows]).tolist()
            if place != NO_METHOD and isinstance(method := METHODS[place], Solver)
        ]

    def _record(self, attempt: Attempt, methods: np.ndarray) -> Bool[np.ndarray, " queue"]:
        """Put an attempt's results into the buffer, and return which queues have outgrown their method's limits."""
        batch, buffer, outgrown = self.batch, self.buffer, np.zeros(len(methods), bool)
        for rows, solved in attempt.results():
            buffer.record(self.places[rows], methods[rows], solved)
        for method, shape, rows in attempt.groups:
            if len(grown := rows[(attempt.truncation.growth[rows] > 1) & ~buffer.answered[self.places[rows]]]):
                outgrown[grown] = ~fits_alone(method, shape, batch.sizes(shape, grown, take(attempt.truncation, grown)))
                self._refuse(shape, grown[outgrown[grown]], attempt.truncation)
            if method.approximation:
                exact = method.approximation.happens_to_be_exact(shape, batch.problem.chain)
                buffer.provenance.approximate[self.places[rows]] = ~np.broadcast_to(exact, methods.shape)[rows]
        return outgrown

    def _solve_by_wrappers(self, methods: np.ndarray, advance: Advance) -> None:
        """Solve and record the queues whose method derives its results from those of other queues."""
        batch = self.batch
        for place, method in enumerate(METHODS):
            if isinstance(method, Wrapper) and len(rows := np.flatnonzero(methods == place)):
                problem, queries = batch.problem.take(rows).without_classes(), take(batch.queries, rows)
                queries = {name: queries[name] for name in batch.queries}
                result = method.wrap(evaluate)(problem, batch.options, queries)
                self.buffer.record(self.places[rows], methods[rows], Solved.of(result, queries))
                self.buffer.provenance.reason[self.places[rows]] = result.diagnosis.reason
                advance(len(rows))


def _ignore(count: int) -> None:
    pass


def _nobody_waits(problem: Problem) -> tuple[Bool[np.ndarray, " queue"], Bool[np.ndarray, " queue"]]:
    """Return the queues in which nobody waits, where that lets more methods take them; and the loss systems."""
    chain, none = problem.chain, np.zeros(len(problem.impatient), bool)
    if problem.counts:
        return none, none
    no_room = np.asarray(chain.capacity <= chain.servers)
    if not problem.features & features.FIXED_TIMES or problem.features & features.REACTIVE:
        return none if chain.patience is None else no_room, none
    if features.ONLY_CONSTANTS in problem.features:
        load = concrete_or_none(chain.arrivals.exits[:, 0, 0, 0, 0] / chain.service.exits[:, 0, 0, 0])
        return no_room | (none if load is None else load < chain.servers), none
    if chain.constants is None or problem.features & {features.CONSTANT_GAPS, features.DISCRETE_GAPS}:
        return no_room, none
    is_poisson = phases_in_use(without_derivatives(chain), problem.shape).arrival == 1
    return no_room, no_room & is_poisson & (chain.arrivals.exits.shape[-2] == 1 or not is_traced(chain.arrivals))


def _of_one_kind(problem: Problem, rows: np.ndarray, is_loss_system: bool) -> Problem:
    """Return the problem of these rows, whose kind of room and patience is noted in its shape and features."""
    selected = problem if len(rows) == len(problem.impatient) else problem.take(rows)
    present = selected.all_features | ({features.LOSS_SYSTEM} if is_loss_system else set())
    shape = selected.shape.but(unlimited=features.UNLIMITED_ROOM in present, impatient=features.PATIENCE in present)
    return selected._replace(shape=shape, features=present)


def _flat_points(problem: Problem, queries: Points) -> Points:
    """Return each query's points as [queue, point], with those of one part after those of the part before."""
    count, parts, flat = len(problem.impatient), math.prod(problem.parts), {}
    for query, points in queries.items():
        of_each = 1 if query == OVERALL_QUANTILE else parts
        by_part = points[:, None] if points.ndim == 2 else points
        spread = namespace(points).broadcast_to(by_part, (count, of_each, points.shape[-1]))
        flat[query] = spread.reshape(count, of_each * points.shape[-1])
    return flat


@working("Solving")
def evaluate(
    problem: Problem,
    options: Options,
    queries: Points | None = None,
    memory: Memory | None = None,
    advance: Advance | None = None,
) -> Result:
    """Return the results of a flat batch of queues of any kind.

    Args:
        problem: The queues.
        options: How to solve them.
        queries: The points at which each of `metrics.queries` is wanted: [queue, point], or [queue, part, point].
        memory: Keeps solved chunks for later queries about the same queues.
        advance: Is told of the progress.
    """
    queries, count, chain = _flat_points(problem, queries or {}), len(problem.impatient), problem.chain
    mode = mode_of(chain, problem.counts, queries)
    options = dataclasses.replace(options, job_size=max(options.job_size, count))
    shape = problem.shape.but(
        keep=max(needs(queries), problem.shape.keep),
        asked=frozenset(queries),
        traced=is_traced(chain, problem.counts),
        traced_service=is_traced(chain.service),
        traced_counts=bool(problem.counts),
    )
    names = column_names(queries, problem.split_into)
    buffer = ResultBuffer(count, len(names))
    never_waits, loss_systems = _nobody_waits(problem)
    problem = problem._replace(shape=shape, impatient=problem.impatient & ~never_waits)
    for rows in row_groups(np.asarray(chain.capacity) == UNLIMITED, problem.impatient, loss_systems):
        selected = _of_one_kind(problem, rows, bool(loss_systems[rows[0]]))
        able_methods(options.method, selected.features, queries)  # a refusal comes before anything is compiled
        phases = phases_in_use(selected.chain, selected.shape)
        asked = {name: take(points, rows) for name, points in queries.items()}
        batch = screened_batch(selected._replace(chain=phases.chain), options, asked, mode, memory)
        for attempt in _MethodSequence(batch, phases, rows, buffer).attempts(advance or _ignore):
            refine(attempt, *attempt.first_steps())
    return result_of(problem, names, buffer.final(), buffer.provenance)
