"""One attempt at a batch: each queue is solved by one method, at as many of that method's resolutions as it needs.

An exact method has one resolution, and is solved again only for more levels. The expansion's widths are tried without
derivatives, and only the final one is solved with them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax import limits
from qjax.engine import accuracy
from qjax.engine.accuracy import ExactFallback
from qjax.engine.batch import Batch, Call, Mode, Results, Solved
from qjax.engine.batching import Requests, plan
from qjax.engine.kernels import Report
from qjax.engine.refinement import DEPTH, Latest, Solves
from qjax.errors import Status
from qjax.metrics.error_estimate import ACCEPTABLE, LEAST_PROBABILITY, Estimate, column_names, estimate, is_probability
from qjax.metrics.measures import METRICS
from qjax.model.chain import Shape
from qjax.numerics.arrays import (
    Array,
    clipped,
    is_traced,
    joined,
    namespace,
    row_groups,
    take,
    to_numpy,
    without_derivatives,
)
from qjax.numerics.control_flow import nan_unless
from qjax.solvers import Exactness, Solver, Truncation
from qjax.solvers.cost import Sizes
from qjax.solvers.registry import AUTO

_GROWTH = 3  # of the levels, each time that a solve needs more
_MOST_GROWTH = _GROWTH**12  # which takes the least first guess to the limit on levels


class Group(NamedTuple):
    """Queues of a batch that share a method and the structure of their laws."""

    method: Solver
    shape: Shape
    rows: Int[np.ndarray, " queue"]


class Attempt:
    """The client of `refine` for steady states. Its arrays have an entry for each queue of the batch."""

    def __init__(self, batch: Batch, groups: list[Group], exact: ExactFallback, advance: Callable[[int], None]) -> None:
        self.batch, self.groups, self.options, self.advance = batch, groups, batch.options, advance
        self.primal = batch if batch.mode == Mode.CONCRETE else batch.without_derivatives()
        self.names, count = column_names(batch.queries), len(batch.capacity_groups)
        self.truncation = Truncation(least=np.zeros(count, np.int64), growth=np.ones(count, np.int64))

        self.resolutions = [self.primal.resolutions(*group) for group in groups]
        self.group, self.place = np.full((2, count), -1)  # each queue's group, and its place there
        self.converges, self.iterates = np.zeros((2, count), bool)
        self.least_error = np.zeros(count)
        by_step = count, max(each.terms.shape[1] for each in self.resolutions) + 1  # the fields of `Resolutions`
        self.terms, self.degrees, self.cells = np.full((3, *by_step), -1)
        self.repeats, self.paces = np.zeros(by_step, bool), np.zeros(by_step)
        for number, ((method, _, rows), offered) in enumerate(zip(groups, self.resolutions)):
            self.group[rows], self.place[rows] = number, np.arange(len(rows))
            self.converges[rows], self.iterates[rows] = method.exactness == Exactness.CONVERGENT, method.iterates
            self.least_error[rows] = offered.least_error
            steps = rows, slice(offered.terms.shape[1])
            self.terms[steps], self.degrees[steps], self.cells[steps] = offered.terms, offered.degrees, offered.cells
            self.repeats[steps], self.paces[steps] = offered.repeats, offered.paces
        self.rows = np.flatnonzero(self.group >= 0)
        self.exact = exact if self.options.method == AUTO else self._complete_expansion()

        self.solved: list[Results] = []  # of all requests so far
        self.finest, self.reach = np.zeros((2, count), np.int64)  # the last solve's step, and the level it must reach
        self.at_limit = np.zeros(count, bool)  # the last solve had all the levels that the limits allow
        self.estimates: list[Estimate] = []  # of all reviews so far
        # The best result so far: its step, its place in `solved`, and its place in `estimates`.
        self.step, self.request, self.estimate = np.zeros((3, count), np.int64)
        self.usable = np.zeros(count, bool)
        self.fell_short = np.zeros(count, bool)  # another method should try

    def _by_group(self, rows: np.ndarray, steps: np.ndarray) -> Iterator[tuple[Group, np.ndarray, Sizes]]:
        """Yield each group that has some of these requests, with their positions and their sizes."""
        for index in row_groups(self.group[rows]):
            members = rows[index]
            group = self.groups[self.group[members[0]]]
            sizes = self.batch.sizes(group.shape, members, take(self.truncation, members))
            at_step = members, steps[index]
            yield group, index, sizes._replace(terms=self.terms[at_step], cells=self.cells[at_step])

    def _seconds(self, rows: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, " request"]:
        """Return what each of these solves would take alone; infinity for one that is past the size limits."""
        seconds = np.zeros(len(rows))
        for (method, shape, _), index, sizes in self._by_group(rows, steps):
            cost = method.cost(shape, sizes._replace(capacities_per_lane=np.ones_like(sizes.capacities_per_lane)))
            seconds[index] = np.where(method.fits(cost), cost.seconds, np.inf)
        return seconds

    def _complete_expansion(self) -> ExactFallback:
        """Return the cost of a last step that is the exact chain, where that is quick. A named method has no other."""
        rows, steps = np.nonzero(self.repeats)
        seconds = np.full(len(self.group), np.inf)
        seconds[rows] = self._seconds(rows, steps)
        return ExactFallback(np.where(seconds <= accuracy.QUICK_SECONDS, seconds, np.inf), bytes=np.zeros_like(seconds))

    def first_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last of the steps that each queue starts with."""
        last = (self.terms[:, :DEPTH] >= 0).sum(1) - 1
        rows = self.rows if self.batch.mode == Mode.ABSTRACT else self.rows[:0]
        while len(rows := rows[self.terms[rows, last[rows] + 1] >= 0]):
            steps = last[rows] + 1
            rows = rows[accuracy.is_worth_fixing(self.options, self.degrees[rows, steps], self._seconds(rows, steps))]
            last[rows] += 1
        before = np.where(self.repeats[np.arange(len(last)), last], 1, DEPTH - 1)
        return np.maximum(last - before * (not self.options.rough), 0), last

    def _calls(self, batch: Batch, rows: np.ndarray, steps: np.ndarray) -> list[Call]:
        """Return the compiled calls that solve each of these rows at its step."""
        # Capacities share one pass only at the same step, and with the same levels.
        resolution = self.truncation.growth[rows] * self.terms.shape[1] + steps
        passes = resolution * len(self.group) + batch.capacity_groups[rows]
        capacities, traced = np.asarray(batch.problem.chain.capacity)[rows], batch.problem.shape.traced
        requests = [
            Requests(method, shape.but(traced=traced), index, passes[index], capacities[index], sizes)
            for (method, shape, _), index, sizes in self._by_group(rows, steps)
        ]
        calls = []
        abstract = batch.mode == Mode.ABSTRACT
        for chunk in plan(requests, one_off=abstract and traced, inlined=abstract):
            lanes, lane_steps, members = rows[chunk.leaders], steps[chunk.leaders], rows[chunk.members]
            resolutions = self.resolutions[self.group[lanes[0]]]
            inputs = functools.partial(resolutions.inputs, chunk.shape, self.place[lanes], lane_steps)
            completed = int((~self.converges[members] & (self.truncation.growth[members] == 1)).sum())
            calls.append(Call(chunk, lanes, lane_steps, take(self.truncation, lanes), inputs, completed))
            self.at_limit[members] = chunk.shape.levels >= limits.LEVELS
        return calls

    def solve(self, rows: np.ndarray, steps: np.ndarray) -> Solves:
        """Solve each row at its step. Only results that are sure to be the final ones are given derivatives."""
        self.finest[rows] = steps
        is_final = ~self.converges[rows] | (self.batch.mode == Mode.ABSTRACT and self.options.rough)
        parts, pieces = row_groups(is_final & (self.primal is not self.batch)), []
        for part in parts:
            batch = self.batch if is_final[part[0]] else self.primal
            piece, self.reach[rows[part]] = batch.run(self._calls(batch, rows[part], steps[part]), self.advance)
            pieces.append(piece)
        results = pieces[0] if len(parts) == 1 else take(joined(pieces), np.argsort(np.concatenate(parts)))
        self.solved.append(results)
        truncated = np.zeros(len(rows), bool)
        if self.batch.mode != Mode.ABSTRACT:
            truncated = to_numpy(results.report.truncated) | (self.reach > self.truncation.least)[rows]
        values = without_derivatives(results).columns(self.batch.queries)
        return Solves(values, self.repeats[rows, steps], self.paces[rows, steps], truncated)

    def enlarge(self, rows: np.ndarray) -> Bool[np.ndarray, " row"]:
        """Give these queues more levels, and return which of them then stay within the limits."""
        growth, least = self.truncation.growth, self.truncation.least
        may_grow = ~self.at_limit[rows] & (growth[rows] < _MOST_GROWTH)
        growth[rows[may_grow]] *= _GROWTH
        least[rows] = np.maximum(least[rows], self.reach[rows])
        return may_grow & (self._seconds(rows, self.finest[rows]) < np.inf)

    def review(self, latest: Latest) -> Bool[np.ndarray, " row"]:
        """Keep these results where they are of use, and return which queues go on to their next width."""
        report = self.solved[-1].report
        position = latest.requests - sum(len(each.report.status) for each in self.solved[:-1])
        status, own_error = take(without_derivatives((report.status, report.error)), position)
        converges, onward = self.converges[latest.rows], np.zeros(len(latest.rows), bool)
        self.request[latest.rows[~converges]] = latest.requests[~converges]
        if self.batch.mode != Mode.ABSTRACT:
            stalled = (status == Status.NOT_CONVERGED) & ~to_numpy(report.truncated)[position]
            self.fell_short[latest.rows] = stalled & self.iterates[latest.rows]
        if converges.any():
            onward[converges] = self._review_widths(*take((latest, status, own_error), np.flatnonzero(converges)))
        return onward

    def _review_widths(self, latest: Latest, status: Array, own_error: Array) -> Bool[np.ndarray, " row"]:
        """Estimate the errors of the expansion's latest widths, and return which queues go on to their next.

        `status` and `own_error` are what those solves reported. A result replaces the one before unless it is unusable.
        """
        rows, steps, options = latest.rows, latest.steps, self.options
        errors = estimate(latest.values, latest.errors, own_error + self.least_error[rows], self.names)
        abstract = self.batch.mode == Mode.ABSTRACT
        accepted = np.ones(len(rows), bool) if abstract else (errors.error < np.inf) | ~self.usable[rows]
        self.step[rows[accepted]], self.request[rows[accepted]] = steps[accepted], latest.requests[accepted]
        self.estimate[rows[accepted]] = sum(len(each.error) for each in self.estimates) + np.flatnonzero(accepted)
        self.estimates.append(errors)
        if abstract or options.rough:
            return np.zeros(len(rows), bool)

        self.usable[rows] |= errors.error < np.inf
        exact, solvable = self.exact.subset(rows), (status == Status.OK) | (status == Status.NOT_CONVERGED)
        need = accuracy.needs(options, to_numpy(latest.values), errors, self.names, exact)
        self.fell_short[rows] = solvable & accuracy.falls_short(options, need, errors, exact)
        # No width helps where rounding rules out `tol`, or where an answer fails although the metrics are good.
        rounded = (own_error > options.tol) & (own_error < ACCEPTABLE)
        metrics, answers = np.split(latest.values, [len(METRICS)], 1)
        good = (errors.abs_errors[:, : len(METRICS)] <= ACCEPTABLE * np.abs(metrics) + LEAST_PROBABILITY).all(1)
        following = self.terms[rows, steps + 1]
        onward = solvable & (following > 0) & ~rounded & ~(good & np.isnan(answers).any(1))
        seconds = self._seconds(rows[onward], steps[onward] + 1)
        onward[onward] = accuracy.may_widen(options, need[onward], following[onward], seconds, exact.subset(onward))
        self.advance(int((~onward).sum()))
        return onward

    def _with_estimates(self, rows: np.ndarray, report: Report, columns: Float[Array, "row column"]) -> Solved:
        """Return the expansion's results with their verdict, and with probabilities inside their range."""
        names = self.names
        errors = take(joined(self.estimates), self.estimate[rows])
        xp = namespace(columns, errors)
        usable = (report.status == Status.OK) & ((errors.error < np.inf) | self.options.rough)
        values = clipped(xp.nan_to_num(columns, nan=0, posinf=np.inf), 0, np.where(is_probability(names), 1, np.inf))
        values = xp.where(errors.zeroed, 0, values)
        if is_traced(columns):
            values = nan_unless(usable[:, None], values, columns)
        else:
            values = xp.where(usable[:, None], values, np.nan)
        started = (report.status == Status.OK) | (report.status == Status.NOT_CONVERGED)
        report = report._replace(
            metrics=values[:, : len(METRICS)],
            status=xp.where(started & ~usable, Status.NOT_CONVERGED, report.status),
            iterations=xp.where(started, self.degrees[rows, self.step[rows]], 0),
            error=xp.where(report.status == Status.OK, errors.error, report.error),
            exact=usable & (errors.strict <= self.options.tol),
        )
        answers = {query: values[:, names == query] for query in self.batch.queries}
        abs_errors = np.zeros(columns.shape) if is_traced(errors) else np.asarray(errors.abs_errors)
        return Solved(results=Results(report=report, answers=answers), abs_errors=abs_errors)

    def results(self) -> Iterator[tuple[np.ndarray, Solved]]:
        """Yield rows with their final results, once `refine` has ended."""
        if len(rows := self.rows[~self.converges[self.rows]]):
            yield rows, Solved(take(joined(self.solved), self.request[rows]), np.zeros((len(rows), len(self.names))))
        if len(rows := np.flatnonzero(self.converges)):
            yield rows, self._with_estimates(rows, *self._final_widths(rows))

    def _differentiated(self, rows: np.ndarray) -> Results:
        """Return these rows' results at their best widths with derivatives, which may need more levels than values."""
        while True:
            results, _ = self.batch.run(self._calls(self.batch, rows, self.step[rows]), self.advance)
            if not self.enlarge(rows[to_numpy(results.report.truncated)]).any():
                return results

    def _final_widths(self, rows: np.ndarray) -> tuple[Report, Float[Array, "row column"]]:
        """Return the expansion's best reports for these rows, and their columns with any derivatives."""
        batch, results = self.batch, take(joined(self.solved), self.request[rows])
        if batch.mode == Mode.DIFFERENTIATED:
            results = self._differentiated(rows)
        columns = results.columns(batch.queries)
        if batch.mode == Mode.ABSTRACT and not self.options.rough:
            columns = batch.differentiable(self._calls(batch, rows, self.step[rows]), columns)
        return results.report, columns
