"""Solving a flat batch: screen it, select the methods, and try each where the one before has fallen short."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.engine.accuracy import ExactFallback
from qjax.engine.attempt import Attempt, Group
from qjax.engine.batch import Batch, Memory, Mode, Points, Results, Solved, mode_of, screened_batch
from qjax.engine.kernels import Report
from qjax.engine.refinement import refine
from qjax.engine.selection import NO_METHOD, able_methods, fits_alone, select, size_message
from qjax.errors import Refusal, Status
from qjax.metrics.measures import METRICS
from qjax.metrics.queries import RESPONSES, needs
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.phases import PhasesInUse, phases_in_use, structures
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import (
    concrete_or_none,
    is_traced,
    joined,
    namespace,
    row_groups,
    take,
    to_numpy,
    without_derivatives,
)
from qjax.progress import working
from qjax.solvers import Exactness, Solver, Truncation
from qjax.solvers.extrapolation import approximants as extrapolation
from qjax.solvers.extrapolation.limit import extrapolate, options_of_approximants
from qjax.solvers.options import Options
from qjax.solvers.registry import METHODS

Advance = Callable[[int], None]  # is told of each count of queues that is solved


class Evaluation(NamedTuple):
    """The results for a flat batch."""

    report: Report
    answers: Points
    method: Int[np.ndarray, " queue"]  # places in METHODS
    approximate: Bool[np.ndarray, " queue"]  # by a method whose distance from the exact chain is unknown
    refused: dict[int, str]  # why a queue has no answer, where its report does not show that
    abs_errors: Float[np.ndarray, "queue column"]  # of a convergent method, in the metrics and then in the answers


class ResultBuffer:
    """All results so far, and which of them is each queue's final one. At first each is too large."""

    def __init__(self, count: int, queries: Points) -> None:
        nan, no = np.full(1, np.nan), np.zeros(1, bool)
        metrics, status = np.full((1, len(METRICS)), np.nan), np.full(1, Status.TOO_LARGE)
        report = Report(metrics, status, np.zeros(1, np.int64), error=nan, load=nan, exact=no, truncated=no)
        answers: Points = {query: np.full((1, points.shape[1]), np.nan) for query, points in queries.items()}
        self.parts = [Results(report=report, answers=answers)]
        self.source, self.method = np.zeros((2, count), np.int64)
        self.approximate, self.answered = np.zeros((2, count), bool)
        self.refused: dict[int, str] = {}
        self.abs_errors = np.zeros((count, self.parts[0].columns(queries).shape[1]))

    def record(self, rows: np.ndarray, methods: np.ndarray, solved: Solved, mode: Mode) -> None:
        """Take these results, unless they are a failure in place of an answer."""
        good = (
            np.ones(len(rows), bool) if mode == Mode.ABSTRACT else to_numpy(solved.results.report.status) == Status.OK
        )
        accepted = good | ~self.answered[rows]
        self.source[rows[accepted]] = sum(len(part.report.status) for part in self.parts) + np.flatnonzero(accepted)
        self.method[rows[accepted]], self.abs_errors[rows[accepted]] = methods[accepted], solved.abs_errors[accepted]
        self.answered[rows] |= good
        self.parts.append(solved.results)

    def evaluation(self, queries: Points) -> Evaluation:
        """Return each queue's final results."""
        if self.source.all():  # no queue is too large
            report, answers = take(joined(self.parts[1:]), self.source - 1)
        else:
            report, answers = take(joined(self.parts), self.source)
        return Evaluation(
            report=report,
            answers={query: answers[query] for query in queries},
            method=self.method,
            approximate=self.approximate,
            refused={row: reason for row, reason in self.refused.items() if not self.answered[row]},
            abs_errors=self.abs_errors,
        )


class _MethodSequence:
    """Solves a batch by one method after another, and puts its results where `places` says."""

    def __init__(self, batch: Batch, phases: PhasesInUse, places: np.ndarray, buffer: ResultBuffer) -> None:
        self.batch, self.places, self.buffer = batch, places, buffer
        self.structures = list(structures(phases, batch.problem.shape))
        able = able_methods(batch.options.method, batch.problem.features, batch.queries)
        count = len(places)
        self.order = np.full((count, len(able)), NO_METHOD)
        self.fallback = ExactFallback._make(np.zeros((2, count)))
        first = Truncation(least=np.zeros(count, np.int64), growth=np.ones(count, np.int64))
        for shape, rows in self.structures:
            sizes = batch.sizes(shape, rows, take(first, rows))
            selection = select(able, shape, sizes, batch.options, batch.mode == Mode.ABSTRACT)
            self.order[rows], buffer.method[places[rows]] = selection.order, selection.nearest
            self.fallback.seconds[rows], self.fallback.bytes[rows] = selection.fallback
            self._refuse(shape, rows[selection.order[:, 0] == NO_METHOD], first)

    def _refuse(self, shape: Shape, rows: np.ndarray, truncation: Truncation) -> None:
        """Record why these queues are too large for the method nearest to taking them."""
        batch, places = self.batch, self.places[rows]
        sizes = batch.sizes(shape, rows, take(truncation, rows))
        self.buffer.source[places] = 0
        for index in row_groups(sizes.servers, sizes.levels, self.buffer.method[places]):
            method = METHODS[self.buffer.method[places[index[0]]]]
            assert isinstance(method, Solver)
            message = size_message(method, shape, sizes.subset(index[:1]), batch.problem.features, batch.queries)
            self.buffer.refused |= dict.fromkeys(places[index].tolist(), message)

    def attempts(self, advance: Advance) -> Iterator[Attempt]:
        """Yield an attempt for each turn of methods, and record its results once the caller has refined it.

        A queue goes on to its next method if this one falls short, and to an approximation only if it is too large.
        """
        approximates = np.array([*(method.exactness == Exactness.APPROXIMATE for method in METHODS), False])
        fell_short, outgrown = np.ones((2, len(self.places)), bool)
        for methods in self.order.T:
            methods = np.where(outgrown | (fell_short & ~approximates[methods]), methods, NO_METHOD)
            groups = [
                Group(method, shape, rows[methods[rows] == place])
                for shape, rows in self.structures
                for place in np.unique(methods[rows]).tolist()
                if place != NO_METHOD and isinstance(method := METHODS[place], Solver)
            ]
            fell_short, outgrown = np.zeros((2, len(methods)), bool)
            if groups:
                attempt = Attempt(self.batch, groups, self.fallback, advance)
                yield attempt
                fell_short, outgrown = attempt.fell_short, self._record(attempt, methods)
            limits = np.flatnonzero(methods == METHODS.index(extrapolation.METHOD))
            for alike in extrapolation.alike(self.batch.problem.take(limits)) if len(limits) else ():
                rows = limits[alike]
                self.buffer.record(self.places[rows], methods[rows], self._extrapolated(rows), self.batch.mode)
                advance(len(rows))
            advance = _ignore  # a queue is counted once

    def _record(self, attempt: Attempt, methods: np.ndarray) -> Bool[np.ndarray, " queue"]:
        """Put an attempt's results into the buffer, and return which queues have outgrown their method's limits."""
        batch, buffer, outgrown = self.batch, self.buffer, np.zeros(len(methods), bool)
        for rows, solved in attempt.results():
            buffer.record(self.places[rows], methods[rows], solved, batch.mode)
        for method, shape, rows in attempt.groups:
            if len(grown := rows[(attempt.truncation.growth[rows] > 1) & ~buffer.answered[self.places[rows]]]):
                outgrown[grown] = ~fits_alone(method, shape, batch.sizes(shape, grown, take(attempt.truncation, grown)))
                self._refuse(shape, grown[outgrown[grown]], attempt.truncation)
            if method.approximation:
                exact = method.approximation.happens_to_be_exact(shape, batch.problem.chain)
                buffer.approximate[self.places[rows]] = ~np.broadcast_to(exact, methods.shape)[rows]
        return outgrown

    def _extrapolated(self, rows: np.ndarray) -> Solved:
        """Return the results of these queues, whose times are constant, as the limit of Erlang approximants."""
        problem, queries = self.batch.problem.take(rows), {name: at[rows] for name, at in self.batch.queries.items()}
        approximants = extrapolation.approximants(problem)

        def solve(problem: Problem, queries: Points) -> Solved:
            evaluation = evaluate(problem, options_of_approximants(self.batch.options, approximants), queries)
            if evaluation.approximate.any():
                remedy = "use a cv of 0.5, or fewer servers"
                raise Refusal(f"this queue is too large to extrapolate to constant times: {remedy}")
            self.buffer.refused |= {self.places[rows[row % len(rows)]]: why for row, why in evaluation.refused.items()}
            return Solved(Results(evaluation.report, evaluation.answers), evaluation.abs_errors)

        return extrapolate(problem, queries, approximants, solve)


def _ignore(count: int) -> None:
    pass


def _nobody_waits(problem: Problem) -> tuple[Bool[np.ndarray, " queue"], Bool[np.ndarray, " queue"]]:
    """Return the queues with constant or discrete times in which nobody waits, and the loss systems among them."""
    chain, none = problem.chain, np.zeros(len(problem.impatient), bool)
    if not problem.features & features.FIXED_TIMES or problem.features & features.REACTIVE or problem.counts:
        return none, none
    no_room = np.asarray(chain.capacity == chain.servers)
    if features.ONLY_CONSTANTS in problem.features:
        load = concrete_or_none(chain.arrivals.exits[:, 0, 0, 0, 0] / chain.service.exits[:, 0, 0, 0])
        return no_room | (none if load is None else load < chain.servers), none
    if chain.constants is None or problem.features & {features.CONSTANT_GAPS, features.DISCRETE_GAPS}:
        return no_room, none
    is_poisson = phases_in_use(without_derivatives(chain), problem.shape).arrival == 1
    return no_room, no_room & is_poisson & (chain.arrivals.exits.shape[-2] == 1 or not is_traced(chain.arrivals))


def with_room(problem: Problem, rows: np.ndarray, is_loss_system: bool) -> Problem:
    """Return the problem of these rows, whose kind of room and patience is noted in its shape and features."""
    unlimited, impatient = bool(problem.chain.capacity[rows[0]] == UNLIMITED), bool(problem.impatient[rows[0]])
    present = {features.UNLIMITED_ROOM if unlimited else features.FINITE_ROOM, *[features.PATIENCE] * impatient}
    present |= {features.ANY_PATIENCE} if impatient and problem.chain.patience is not None else set()
    present |= {features.LOSS_SYSTEM} if is_loss_system else set()
    selected = problem if len(rows) == len(problem.impatient) else problem.take(rows)
    return selected._replace(
        shape=selected.shape.but(unlimited=unlimited, impatient=impatient), features=selected.features | present
    )


@working("Solving")
def evaluate(
    problem: Problem,
    options: Options,
    queries: Points | None = None,
    memory: Memory | None = None,
    advance: Advance | None = None,
) -> Evaluation:
    """Solve a flat batch. `queries` maps the names of `Solution`'s functions to each queue's points."""
    queries, count, chain = queries or {}, len(problem.impatient), problem.chain
    mode = mode_of(chain, problem.counts, queries)
    options = dataclasses.replace(options, job_size=max(options.job_size, count))
    shape = problem.shape.but(
        keep=needs(queries),
        responses=bool(RESPONSES & queries.keys()),
        traced=is_traced(chain, problem.counts),
        traced_service=is_traced(chain.service),
        traced_counts=bool(problem.counts),
    )
    buffer = ResultBuffer(count, queries)
    never_waits, loss_systems = _nobody_waits(problem)
    problem = problem._replace(shape=shape, impatient=problem.impatient & ~never_waits)
    for rows in row_groups(to_numpy(chain.capacity) == UNLIMITED, problem.impatient, loss_systems):
        selected = with_room(problem, rows, bool(loss_systems[rows[0]]))
        able_methods(options.method, selected.features, queries)  # a refusal comes before anything is compiled
        phases = phases_in_use(selected.chain, selected.shape)
        asked = {name: points if len(rows) == count else points[rows] for name, points in queries.items()}
        batch = screened_batch(selected._replace(chain=phases.chain), options, asked, mode, memory)
        for attempt in _MethodSequence(batch, phases, rows, buffer).attempts(advance or _ignore):
            refine(attempt, *attempt.first_steps())

    evaluation = buffer.evaluation(queries)
    has_no_decay = (chain.capacity < UNLIMITED)[:, None] & (np.array(METRICS) == "tail_decay")
    metrics = namespace(evaluation.report.metrics).where(has_no_decay, np.nan, evaluation.report.metrics)
    return evaluation._replace(report=evaluation.report._replace(metrics=metrics))
