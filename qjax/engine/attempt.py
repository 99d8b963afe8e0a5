"""One attempt at a batch: each queue is solved by one method, at as many of that method's resolutions as it needs.

An exact method has one resolution, and is solved again only for more levels. A convergent method has several *steps*,
each with more terms than the one before. They are tried without derivatives, and only the final one is solved with
them. A *request* is one queue at one step.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax import limits
from qjax.engine import accuracy
from qjax.engine.accuracy import ExactFallback, Widening
from qjax.engine.batch import Batch, Call, Mode
from qjax.engine.batching import Requests, plan
from qjax.engine.kernels import Report
from qjax.engine.refinement import DEPTH, Latest, Solves
from qjax.engine.results import Provenance, Solved, result_of
from qjax.errors import Status
from qjax.metrics.error_estimate import ACCEPTABLE, LEAST_PROBABILITY, Estimate, estimate, is_probability
from qjax.metrics.measures import METRICS
from qjax.metrics.result import column_names
from qjax.model.chain import Shape
from qjax.numerics.arrays import (
    Array,
    clipped,
    is_traced,
    joined,
    namespace,
    row_groups,
    row_labels,
    take,
    to_numpy,
    without_derivatives,
)
from qjax.numerics.control_flow import nan_unless
from qjax.solvers import Exactness, Resolutions, Solver, Truncation
from qjax.solvers.cost import QUICK_SECONDS, Sizes
from qjax.solvers.options import AUTO

_GROWTH = 3  # The levels are multiplied by this each time that a solve needs more.
_MOST_GROWTH = _GROWTH**12  # This much growth takes the least first guess to the limit on levels.
_NO_GROUP = -1


class Group(NamedTuple):
    """Queues of a batch that share a method and the structure of their laws."""

    method: Solver
    shape: Shape
    rows: Int[np.ndarray, " queue"]


class _Offered(NamedTuple):
    """What each queue's method offers it. `Resolutions` explains the fields from `least_error` on."""

    group: Int[np.ndarray, " queue"]  # its place among the groups; `_NO_GROUP` if it has no part in the attempt
    place: Int[np.ndarray, " queue"]  # among the rows of that group
    converges: Bool[np.ndarray, " queue"]
    iterates: Bool[np.ndarray, " queue"]
    least_error: Float[Array, " queue"]  # traced, if the laws are
    optional_terms: Int[np.ndarray, " queue"]
    terms: Int[np.ndarray, "queue step"]  # with a last step that no queue has, so that each has a next one to look at
    degrees: Int[np.ndarray, "queue step"]
    cells: Int[np.ndarray, "queue step"]
    repeats: Bool[np.ndarray, "queue step"]
    paces: Float[np.ndarray, "queue step"]

    @classmethod
    def of(cls, count: int, groups: list[Group], resolutions: list[Resolutions]) -> "_Offered":
        """Return the resolutions of all groups as one table, for a batch of this many queues."""
        by_step = count, max(each.terms.shape[1] for each in resolutions) + 1
        table = cls(
            group=np.full(count, _NO_GROUP),
            place=np.zeros(count, np.int64),
            converges=np.zeros(count, bool),
            iterates=np.zeros(count, bool),
            least_error=np.zeros(count),
            optional_terms=np.zeros(count, np.int64),
            terms=np.full(by_step, -1),
            degrees=np.full(by_step, -1),
            cells=np.full(by_step, -1),
            repeats=np.zeros(by_step, bool),
            paces=np.zeros(by_step),
        )
        for number, ((method, _, rows), own) in enumerate(zip(groups, resolutions)):
            table.group[rows] = number
            table.place[rows] = np.arange(len(rows))
            table.converges[rows] = method.exactness == Exactness.CONVERGENT
            table.iterates[rows] = method.iterates
            table.optional_terms[rows] = own.optional_terms
            for name in ("terms", "degrees", "cells", "repeats", "paces"):
                getattr(table, name)[rows, : own.terms.shape[1]] = getattr(own, name)
        places = np.zeros(count, np.int64)
        places[np.concatenate([group.rows for group in groups])] = np.arange(sum(len(group.rows) for group in groups))
        return table._replace(least_error=take(joined([own.least_error for own in resolutions]), places))


class _LastSolve(NamedTuple):
    """Each queue's latest solve."""

    step: Int[np.ndarray, " queue"]
    reach: Int[np.ndarray, " queue"]  # the level that a further solve must reach for the queries
    at_limit: Bool[np.ndarray, " queue"]  # whether it had all the levels that the limits allow

    @classmethod
    def none(cls, count: int) -> "_LastSolve":
        return cls(step=np.zeros(count, np.int64), reach=np.zeros(count, np.int64), at_limit=np.zeros(count, bool))


class _BestSolve(NamedTuple):
    """Each queue's best solve so far."""

    step: Int[np.ndarray, " queue"]
    request: Int[np.ndarray, " queue"]  # its row among the reports of all requests
    estimate: Int[np.ndarray, " queue"]  # its row among the estimates of all reviews
    is_usable: Bool[np.ndarray, " queue"]

    @classmethod
    def none(cls, count: int) -> "_BestSolve":
        zeros = functools.partial(np.zeros, count)
        return cls(step=zeros(np.int64), request=zeros(np.int64), estimate=zeros(np.int64), is_usable=zeros(bool))


class Attempt:
    """The client of `refine` for steady states. Its arrays have an entry for each queue of the batch."""

    def __init__(self, batch: Batch, groups: list[Group], exact: ExactFallback, advance: Callable[[int], None]) -> None:
        self.batch, self.groups, self.options, self.advance = batch, groups, batch.options, advance
        self.primal = batch if batch.mode == Mode.CONCRETE else batch.without_derivatives()
        self.names = column_names(batch.queries, batch.problem.split_into)
        count = len(batch.capacity_groups)
        self.truncation = Truncation.first(count)
        self.resolutions = [self.primal.resolutions(*group) for group in groups]
        self.offered = _Offered.of(count, groups, self.resolutions)
        self.rows = np.flatnonzero(self.offered.group != _NO_GROUP)
        stands_alone = self.options.method != AUTO or all(group.method.refinement.stands_alone for group in groups)
        self.exact = self._last_step_as_fallback() if stands_alone else exact

        self.reports: list[Report] = []  # of all requests so far
        self.estimates: list[Estimate] = []  # of all reviews so far
        self.last, self.best = _LastSolve.none(count), _BestSolve.none(count)
        self.fell_short = np.zeros(count, bool)  # another method should try

    def _by_group(self, rows: np.ndarray, steps: np.ndarray) -> Iterator[tuple[Group, np.ndarray, Sizes]]:
        """Yield each group that has some of these requests, with their positions and their sizes."""
        for index in row_groups(self.offered.group[rows]):
            members = rows[index]
            group = self.groups[self.offered.group[members[0]]]
            sizes = self.batch.sizes(group.shape, members, take(self.truncation, members))
            at_step = members, steps[index]
            yield group, index, sizes._replace(terms=self.offered.terms[at_step], cells=self.offered.cells[at_step])

    def _seconds(self, rows: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, " request"]:
        """Return what each of these solves would take alone; infinity for one that is past the size limits."""
        seconds = np.zeros(len(rows))
        for (method, shape, _), index, sizes in self._by_group(rows, steps):
            cost = method.cost(shape, sizes._replace(capacities_per_lane=np.ones_like(sizes.capacities_per_lane)))
            seconds[index] = np.where(method.fits(cost), cost.seconds, np.inf)
        return seconds

    def _last_step_as_fallback(self) -> ExactFallback:
        """Return the cost of a last step that is the exact chain, where that is quick, for lack of an exact method."""
        rows, steps = np.nonzero(self.offered.repeats)
        seconds = np.full(len(self.offered.group), np.inf)
        seconds[rows] = self._seconds(rows, steps)
        return ExactFallback(np.where(seconds <= QUICK_SECONDS, seconds, np.inf), bytes=np.zeros_like(seconds))

    def first_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last of the steps that each queue starts with."""
        offered = self.offered
        last = (offered.terms[:, :DEPTH] >= 0).sum(1) - 1
        # Under `jit` these are the only steps, so they go as far as is cheap.
        rows = self.rows if self.batch.mode == Mode.ABSTRACT else self.rows[:0]
        while len(rows := rows[offered.terms[rows, last[rows] + 1] >= 0]):
            steps = last[rows] + 1
            rows = rows[
                accuracy.is_worth_fixing(self.options, offered.degrees[rows, steps], self._seconds(rows, steps))
            ]
            last[rows] += 1
        if self.options.rough:
            return np.maximum(last, 0), last
        before = np.where(offered.repeats[np.arange(len(last)), last], 1, DEPTH - 1)
        return np.maximum(last - before, 0), last

    def _calls(self, batch: Batch, rows: np.ndarray, steps: np.ndarray) -> list[Call]:
        """Return the compiled calls that solve each of these rows at its step."""
        # Capacities share one pass only at the same step, and with the same levels.
        passes = row_labels(self.truncation.growth[rows], steps, batch.capacity_groups[rows])
        capacities, traced = np.asarray(batch.problem.chain.capacity)[rows], batch.problem.shape.traced
        requests = [
            Requests(method, shape.but(traced=traced), index, passes[index], capacities[index], sizes)
            for (method, shape, _), index, sizes in self._by_group(rows, steps)
        ]
        calls = []
        abstract = batch.mode == Mode.ABSTRACT
        for chunk in plan(requests, one_off=abstract and traced, inlined=abstract):
            lanes, lane_steps, members = rows[chunk.leaders], steps[chunk.leaders], rows[chunk.members]
            resolutions = self.resolutions[self.offered.group[lanes[0]]]
            inputs = functools.partial(resolutions.inputs, chunk.shape, self.offered.place[lanes], lane_steps)
            completed = int((~self.offered.converges[members] & (self.truncation.growth[members] == 1)).sum())
            calls.append(Call(chunk, lanes, lane_steps, take(self.truncation, lanes), inputs, completed))
            self.last.at_limit[members] = chunk.shape.levels >= limits.LEVELS
        return calls

    def solve(self, rows: np.ndarray, steps: np.ndarray) -> Solves:
        """Solve each row at its step. Only results that are sure to be the final ones are given derivatives."""
        self.last.step[rows] = steps
        is_final = ~self.offered.converges[rows] | (self.batch.mode == Mode.ABSTRACT and self.options.rough)
        parts, pieces = row_groups(is_final & (self.primal is not self.batch)), []
        for part in parts:
            batch = self.batch if is_final[part[0]] else self.primal
            piece, self.last.reach[rows[part]] = batch.run(self._calls(batch, rows[part], steps[part]), self.advance)
            pieces.append(piece)
        report = pieces[0] if len(parts) == 1 else take(joined(pieces), np.argsort(np.concatenate(parts)))
        self.reports.append(report)
        truncated = np.zeros(len(rows), bool)
        if self.batch.mode != Mode.ABSTRACT:
            truncated = to_numpy(report.truncated) | (self.last.reach > self.truncation.least)[rows]
        repeats, paces = self.offered.repeats[rows, steps], self.offered.paces[rows, steps]
        return Solves(without_derivatives(report.values), repeats, paces, truncated)

    def enlarge(self, rows: np.ndarray) -> Bool[np.ndarray, " row"]:
        """Give these queues more levels, and return which of them then stay within the limits."""
        growth, least = self.truncation.growth, self.truncation.least
        may_grow = ~self.last.at_limit[rows] & (growth[rows] < _MOST_GROWTH)
        growth[rows[may_grow]] *= _GROWTH
        least[rows] = np.maximum(least[rows], self.last.reach[rows])
        return may_grow & (self._seconds(rows, self.last.step[rows]) < np.inf)

    def review(self, latest: Latest) -> Bool[np.ndarray, " row"]:
        """Keep these results where they are of use, and return which queues go on to their next step."""
        position = latest.requests - sum(len(each.status) for each in self.reports[:-1])
        report = take(without_derivatives(self.reports[-1]), position)
        converges, onward = self.offered.converges[latest.rows], np.zeros(len(latest.rows), bool)
        self.best.request[latest.rows[~converges]] = latest.requests[~converges]
        if self.batch.mode != Mode.ABSTRACT:
            stalled = (report.status == Status.NOT_CONVERGED) & ~report.truncated
            self.fell_short[latest.rows] = stalled & self.offered.iterates[latest.rows]
        if converges.any():
            latest, report = take((latest, report), np.flatnonzero(converges))
            errors = self._keep_if_usable(latest, report)
            if self.batch.mode != Mode.ABSTRACT and not self.options.rough:
                onward[converges] = self._go_on(latest, report, errors)
        return onward

    def _keep_if_usable(self, latest: Latest, report: Report) -> Estimate:
        """Return the errors of the latest steps. Each replaces its queue's best one, unless only that is usable."""
        rows, best = latest.rows, self.best
        errors = estimate(latest.values, latest.errors, report.error + take(self.offered.least_error, rows), self.names)
        accepted = np.ones(len(rows), bool)
        if self.batch.mode != Mode.ABSTRACT:
            accepted = (errors.error < np.inf) | ~best.is_usable[rows]
            best.is_usable[rows] |= errors.error < np.inf
        best.step[rows[accepted]] = latest.steps[accepted]
        best.request[rows[accepted]] = latest.requests[accepted]
        best.estimate[rows[accepted]] = sum(len(each.error) for each in self.estimates) + np.flatnonzero(accepted)
        self.estimates.append(errors)
        return errors

    def _needs(self, rows: np.ndarray, report: Report, errors: Estimate) -> Int[np.ndarray, " row"]:
        """Return each of these queues' `Need`, by the options' stopping rule or else by `tol`."""
        if self.options.stopping_rule is None:
            return accuracy.needs_by_tol(self.options, errors, self.exact.subset(rows))
        solved = Solved(report, np.asarray(errors.abs_errors))
        result = result_of(self.primal.problem.take(rows), self.names, solved, Provenance.blank(len(rows)))
        return accuracy.needs_by_rule(self.options, errors, result)

    def _go_on(self, latest: Latest, report: Report, errors: Estimate) -> Bool[np.ndarray, " row"]:
        """Return which of these queues are worth their next step, and note which of them another method should try."""
        rows, steps, options = latest.rows, latest.steps, self.options
        exact, need = self.exact.subset(rows), self._needs(rows, report, errors)
        solvable = (report.status == Status.OK) | (report.status == Status.NOT_CONVERGED)
        self.fell_short[rows] = solvable & accuracy.falls_short(options, need, errors, exact)

        # No step helps where rounding rules out `tol`, or where an answer fails although the metrics are good.
        is_rounded = (report.error > options.tol) & (report.error < ACCEPTABLE)
        metrics, answers = np.split(latest.values, [len(METRICS)], 1)
        is_good = (errors.abs_errors[:, : len(METRICS)] <= ACCEPTABLE * np.abs(metrics) + LEAST_PROBABILITY).all(1)
        next_terms = self.offered.terms[rows, steps + 1]
        onward = solvable & (next_terms > 0) & ~is_rounded & ~(is_good & np.isnan(answers).any(1))
        widening = Widening(
            terms=next_terms[onward],
            seconds=self._seconds(rows[onward], steps[onward] + 1),
            optional_terms=self.offered.optional_terms[rows[onward]],
            error=np.asarray(errors.strict)[onward],
        )
        onward[onward] = accuracy.may_widen(options, need[onward], widening, exact.subset(onward))
        self.advance(int((~onward).sum()))
        return onward

    def results(self) -> Iterator[tuple[np.ndarray, Solved]]:
        """Yield rows with their final results, once `refine` has ended."""
        if len(rows := self.rows[~self.offered.converges[self.rows]]):
            report = take(joined(self.reports), self.best.request[rows])
            yield rows, Solved(report, np.zeros((len(rows), len(self.names))))
        if len(rows := np.flatnonzero(self.offered.converges)):
            yield rows, self._with_estimates(rows, self._at_best_steps(rows))

    def _at_best_steps(self, rows: np.ndarray) -> Report:
        """Return a convergent method's reports for these rows at their best steps, with any derivatives."""
        batch, steps = self.batch, self.best.step[rows]
        while batch.mode == Mode.DIFFERENTIATED:  # a derivative may need more levels than the values did
            report, _ = batch.run(self._calls(batch, rows, steps), self.advance)
            if not self.enlarge(rows[to_numpy(report.truncated)]).any():
                return report
        report = take(joined(self.reports), self.best.request[rows])
        if batch.mode == Mode.ABSTRACT and not self.options.rough:
            return report._replace(values=batch.differentiable(self._calls(batch, rows, steps), report.values))
        return report

    def _with_estimates(self, rows: np.ndarray, report: Report) -> Solved:
        """Return a convergent method's results with their verdict, and with probabilities inside their range."""
        errors = take(joined(self.estimates), self.best.estimate[rows])
        xp = namespace(report.values, errors)
        usable = (report.status == Status.OK) & ((errors.error < np.inf) | self.options.rough)
        highest = np.where(is_probability(self.names), 1, np.inf)
        values = clipped(xp.nan_to_num(report.values, nan=0, posinf=np.inf), 0, highest)
        values = xp.where(errors.zeroed, 0, values)
        if is_traced(report.values):
            values = nan_unless(usable[:, None], values, report.values)
        else:
            values = xp.where(usable[:, None], values, np.nan)
        started = (report.status == Status.OK) | (report.status == Status.NOT_CONVERGED)
        report = report._replace(
            values=values,
            status=xp.where(started & ~usable, Status.NOT_CONVERGED, report.status),
            iterations=xp.where(started, self.offered.degrees[rows, self.best.step[rows]], 0),
            error=xp.where(report.status == Status.OK, errors.error, report.error),
            exact=usable & (errors.strict <= self.options.tol),
        )
        return Solved(report, np.zeros(values.shape) if is_traced(errors) else np.asarray(errors.abs_errors))
