"""Raising the degree of a method until its answer is exact, or good enough, or the work allowed is spent.

The degrees are tried without derivatives, and only the last is solved again with them. Under `jit` nothing can be
decided on the way, so the cost model fixes the degree beforehand.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from qjax.engine.choice import ANOTHER_METHOD, fits, full_degree
from qjax.engine.estimate import DEPTH, LEAST_PROBABILITY, Estimate, column_names, estimate, is_probability
from qjax.engine.grouping import Group, chunks_of_group
from qjax.engine.options import GOOD, NEEDED_WORK, SPARE_WORK, Verdict
from qjax.engine.running import Results, Runner
from qjax.errors import Status
from qjax.metrics.scalars import METRICS
from qjax.numerics.arrays import Array, clipped, constant, is_traced, known, namespace, peek
from qjax.numerics.loops import void_unless
from qjax.solvers import Ladder

GROWTH = 3  # of the levels, each time that a solve needs more
_MOST_GROWTH = GROWTH**8
_LEAST_DEGREES = 3  # that are tried whatever they cost, since fewer tell little of the error
_MOST_STALLS = 3  # degrees in a row that do not lower a small error: rounding has taken over
_SMALL = 1e-6
_LONG_SHOT = 0.25  # of another method's work, that a degree past the usual one is worth
_NEEDY_LANES = 2  # that each get all the work that one queue may need


class Climbed(NamedTuple):
    """For the queues of a group."""

    results: Results
    doubts: Float[np.ndarray, "queue column"]
    unfinished: Bool[np.ndarray, " queue"]  # another exact method should try


def _ladder(group: Group) -> Ladder:
    assert group.method.ladder is not None
    return group.method.ladder(group.shape)


def _is_rough(runner: Runner) -> bool:
    return runner.options.goal is not None and runner.options.goal.rough


def _at(group: Group, degree: np.ndarray) -> Group:
    return group._replace(sizes=group.sizes._replace(degree=degree))


def _rough_degree(group: Group, highest: np.ndarray) -> np.ndarray:
    """Return the ladder's rough degree, or a lower one where many phases make that dear."""
    found = np.minimum(1, highest)
    for degree in range(2, _ladder(group).rough + 1):
        cost = group.method.cost(group.shape, group.sizes._replace(degree=np.minimum(degree, highest)))
        found = np.where((cost.seconds <= SPARE_WORK) & fits(group.method, cost), np.minimum(degree, highest), found)
    return found


def _solve(runner: Runner, group: Group) -> tuple[Results, np.ndarray]:
    """Return the results in the group's order, and the level that each queue must reach."""
    chunks = list(chunks_of_group(group, runner.problem.chain))
    members = np.concatenate([chunk.members for chunk in chunks])
    order = np.argsort(members)[np.argsort(np.argsort(group.rows))]
    return jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces)[order], *runner.run_all(chunks))


def _columns(runner: Runner, results: Results) -> Array:
    pieces = [results.report.metrics, *(results.answers[question] for question in runner.questions)]
    return namespace(pieces).concatenate(pieces, 1)


def _judged(runner: Runner, group: Group, results: Results, found: Estimate) -> Results:
    """Return the results of the group's degrees with their verdict, and with probabilities inside their range."""
    report, names = results.report, column_names(runner.questions)
    columns = _columns(runner, results)
    xp = namespace(columns, found)
    usable = (report.status == Status.OK) & ((found.error < np.inf) | _is_rough(runner))
    values = clipped(xp.nan_to_num(columns, nan=0, posinf=np.inf), 0, np.where(is_probability(names), 1, np.inf))
    values = xp.where(found.zeroed, 0, values)
    if is_traced(columns):
        values = void_unless(usable[:, None], values, columns)
    else:
        values = xp.where(usable[:, None], values, np.nan)
    started = (report.status == Status.OK) | (report.status == Status.NOT_CONVERGED)
    report = report._replace(
        metrics=values[:, : len(METRICS)],
        status=xp.where(started & ~usable, Status.NOT_CONVERGED, report.status),
        iterations=xp.where(started, np.minimum(group.sizes.degree, full_degree(group.shape, group.sizes)), 0),
        error=xp.where(report.status == Status.OK, found.error, report.error),
        exact=usable & (found.strict <= runner.options.tol),
    )
    return Results(report=report, answers={question: values[:, names == question] for question in runner.questions})


class _Ascent:
    """The state of each queue of a group on its way up."""

    def __init__(self, runner: Runner, group: Group) -> None:
        self.runner, self.names = runner, column_names(runner.questions)
        self.full = full_degree(group.shape, group.sizes)
        self.highest = np.minimum(self.full, runner.options.max_iterations)
        self.degrees = np.array(_ladder(group).degrees)
        self.group = group._replace(sizes=jax.tree.map(np.array, group.sizes))
        count = len(group.rows)
        self.history = np.full((DEPTH, count, len(self.names)), np.nan)
        self.tried, self.stalls = np.zeros((2, count), np.int64)
        # What stands for each queue: its last degree, or an earlier one if only that was of use.
        self.degree = np.zeros(count, np.int64)
        self.results: Results | None = None
        self.estimate = estimate(self.history, self.tried, self.tried > 0, np.zeros(count), self.names)
        self.wanting = np.ones(count, bool)

    def _grow(self, index: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Give these queues more levels, and return those that can have them."""
        sizes = self.group.sizes
        sizes.growth[index] *= GROWTH
        sizes.least[index] = np.maximum(sizes.least[index], reach)
        if self.group.shape.unlimited:
            wider = sizes.steady_from + GROWTH * (sizes.levels - sizes.steady_from)
            sizes.levels[index] = np.maximum(wider, sizes.least + 2)[index]
        method = self.group.method
        return (sizes.growth[index] <= _MOST_GROWTH) & fits(method, method.cost(self.group.shape, sizes.subset(index)))

    def _note(self, index: np.ndarray, results: Results) -> None:
        """Take the results of these queues at their present degrees."""
        degree = self.group.sizes.degree[index]
        self.history[1:, index], self.history[0, index] = self.history[:-1, index], _columns(self.runner, results)
        self.tried[index] += 1
        found = estimate(
            self.history[:, index], self.tried[index], degree > self.full[index], results.report.error, self.names
        )
        before = self.estimate.strict[index]
        rounding = (found.strict >= before) & (before < _SMALL)
        rounding |= (results.report.error > self.runner.options.tol) & (results.report.error < GOOD)
        # An answer that fails although the metrics are good will not come right at a higher degree.
        scalars, answers = np.split(self.history[0, index], [len(METRICS)], 1)
        good = (found.doubts[:, : len(METRICS)] <= GOOD * np.abs(scalars) + LEAST_PROBABILITY).all(1)
        self.stalls[index] = np.where(rounding | (good & np.isnan(answers).any(1)), self.stalls[index] + 1, 0)
        stands = (found.error < np.inf) | (self.estimate.error[index] == np.inf)
        if self.results is None:
            self.results = jax.tree.map(lambda part: np.zeros((len(self.degree), *part.shape[1:]), part.dtype), results)
        kept, new = (
            jax.tree.leaves((self.results, self.estimate, self.degree)),
            jax.tree.leaves((results, found, degree)),
        )
        for whole, part in zip(kept, new):
            whole[index[stands]] = part[stands]

    def _verdict(self, index: np.ndarray) -> Verdict:
        goal = self.runner.options.goal
        if goal is None or goal.judge is None:
            return Verdict(dismissed=np.zeros(len(index), bool), wanting=known(self.estimate.lenient)[index] > GOOD)
        assert self.results is not None
        values = known(_columns(self.runner, self.results))[index]
        doubts = known(self.estimate.doubts)[index]
        verdict = goal.judge(dict(zip(self.names.tolist(), values.T)), dict(zip(self.names.tolist(), doubts.T)))
        useless = self.estimate.error[index] == np.inf
        return Verdict(dismissed=verdict.dismissed, wanting=(verdict.wanting | useless) & ~verdict.dismissed)

    def _allowed_work(self, group: Group, degree: np.ndarray, wanting: np.ndarray) -> np.ndarray:
        """Return what this degree may cost. Another exact method sets the bound, if there is one."""
        goal, rival = self.runner.options.goal, group.rival_seconds
        usual = degree <= _ladder(group).usual
        instead = np.where(usual, rival + ANOTHER_METHOD / group.sizes.company, _LONG_SHOT * rival)
        if goal is not None:
            return np.where(wanting, np.minimum(NEEDED_WORK, instead), goal.spare_work)
        # The capacities of a queue share one pass, and with it its work. A large batch shares what is needed.
        lanes = max((wanting / group.sizes.sharing).sum(), 1)
        needed = np.clip(_NEEDY_LANES * NEEDED_WORK / lanes, SPARE_WORK, NEEDED_WORK)
        own = np.where(wanting, needed, SPARE_WORK) / group.sizes.sharing
        return np.where(rival < np.inf, instead, own)  # only an exact answer can stand in for that method's

    def _step_up(self, index: np.ndarray, status: np.ndarray) -> np.ndarray:
        """Raise the degree of those of these queues that should go on, and return them."""
        group = self.group.subset(index)
        degree, full = group.sizes.degree, self.full[index]
        following = self.degrees[np.minimum(np.searchsorted(self.degrees, degree, "right"), len(self.degrees) - 1)]
        following = np.where(degree == full, full + 1, np.minimum(following, self.highest[index]))
        cost = group.method.cost(group.shape, group.sizes._replace(degree=np.minimum(following, full)))

        verdict = self._verdict(index)
        dismissed = verdict.dismissed & (self.tried[index] >= _LEAST_DEGREES)
        self.wanting[index] = verdict.wanting
        allowed = self._allowed_work(group, following, verdict.wanting)
        if goal := self.runner.options.goal:
            allowed = np.where(verdict.wanting | (cost.width <= goal.spare_width), allowed, 0)
        early = (self.tried[index] < _LEAST_DEGREES) & (degree <= full)
        confirms = (degree == full) & (self.runner.options.goal is None)  # the exact chain has been paid for
        affordable = ((cost.seconds <= allowed) | early | confirms) & fits(group.method, cost)
        exact = (self.estimate.strict[index] <= self.runner.options.tol) & ~early
        solvable = (status == Status.OK) | (status == Status.NOT_CONVERGED)
        goes_on = (
            (following > degree) & affordable & solvable & ~exact & ~dismissed & (self.stalls[index] < _MOST_STALLS)
        )
        self.group.sizes.degree[index[goes_on]] = following[goes_on]
        return index[goes_on]

    def run(self) -> None:
        rough, sizes = _is_rough(self.runner), self.group.sizes
        # The first few degrees are always tried, so if the exact chain is among them the others are of no use.
        first = np.where(self.highest < self.full, 0, self.full) * (self.full <= self.degrees[_LEAST_DEGREES - 1])
        sizes.degree[:] = _rough_degree(self.group, self.highest) if rough else first
        active, advance = np.arange(len(self.degree)), self.runner.advance
        while len(active):
            results, reach = _solve(self.runner._replace(advance=None), self.group.subset(active))
            short = results.report.cramped | (reach > sizes.least[active])
            short[short] = self._grow(active[short], reach[short])
            solved, results = active[~short], jax.tree.map(lambda part, short=short: part[~short], results)
            self._note(solved, results)
            following = np.union1d(active[short], solved[:0] if rough else self._step_up(solved, results.report.status))
            if advance:
                advance(len(active) - len(following))
            active = following


def _fixed_degrees(runner: Runner, group: Group) -> list[np.ndarray]:
    """Return the last few degrees up to the highest that the spare work allows, each for every queue."""
    ladder, full = _ladder(group), full_degree(group.shape, group.sizes)
    goal = runner.options.goal
    steps = [degree for degree in ladder.degrees if degree <= ladder.usual]
    last = np.full(len(full), steps[_LEAST_DEGREES - 1])
    for degree in steps[_LEAST_DEGREES:]:
        cost = group.method.cost(group.shape, group.sizes._replace(degree=np.minimum(degree, full)))
        allowed = NEEDED_WORK if degree <= ladder.rough else goal.spare_work if goal else SPARE_WORK
        last[(cost.seconds <= allowed) & fits(group.method, cost)] = degree
    last = np.minimum(last, runner.options.max_iterations)
    degrees = [np.where(last >= full, full + 1, last)]
    for _ in range(0 if _is_rough(runner) else _LEAST_DEGREES - 1):
        lower = np.array(steps)[np.maximum(np.searchsorted(steps, degrees[-1]) - 1, 0)]
        degrees.append(np.where(last >= full, full, lower))
    return degrees


def _without_derivatives(runner: Runner) -> Runner:
    problem = runner.problem
    chain, counts, questions = jax.tree.map(
        lambda leaf: constant(leaf) if peek(leaf) is None else known(leaf),
        (problem.chain, problem.counts, runner.questions),
    )
    problem = problem._replace(chain=chain, counts=counts, shape=problem.shape.but(traced=False))
    return runner._replace(problem=problem, questions={name: questions[name] for name in runner.questions})


def _climb_blind(runner: Runner, group: Group, plain: Runner) -> Climbed:
    if group.shape.arrival_phases > 1:  # there is no second attempt with more levels
        group = group._replace(sizes=group.sizes._replace(growth=group.sizes.growth * GROWTH))
    degrees = _fixed_degrees(runner, group)
    results, _ = _solve(runner, _at(group, degrees[0]))
    lower = [
        _columns(plain, _solve(plain, _at(group, each)._replace(shape=group.shape.but(traced=False)))[0])
        for each in degrees[1:]
    ]
    history = [constant(_columns(runner, results)), *lower]
    history += history[-1:] * (DEPTH - len(history))
    tried = np.ones(len(group.rows), int) + sum(
        (higher > lower).astype(int) for higher, lower in zip(degrees, degrees[1:])
    )
    again = degrees[0] > full_degree(group.shape, group.sizes)
    found = estimate(
        jax.numpy.stack(history), np.asarray(tried), again, results.report.error, column_names(runner.questions)
    )
    nothing = np.zeros(found.doubts.shape)
    return Climbed(
        results=_judged(runner, _at(group, degrees[0]), results, found), doubts=nothing, unfinished=nothing[:, 0] > 0
    )


def climb(runner: Runner, group: Group) -> Climbed:
    """Solve a group whose method has a ladder."""
    plain = _without_derivatives(runner)
    if runner.blind:
        return _climb_blind(runner, group, plain)
    ascent = _Ascent(plain, group._replace(shape=group.shape.but(traced=False)))
    ascent.run()
    group = _at(group._replace(sizes=ascent.group.sizes), ascent.degree)
    results = ascent.results
    if results is None or is_traced(runner.problem.chain, runner.questions):
        results, _ = _solve(runner._replace(advance=None), group)
    results = _judged(runner, group, results, ascent.estimate)
    status, exact = known(results.report.status), known(results.report.exact)
    goal = runner.options.goal
    if goal is None:
        falls_short = ~exact
    elif goal.judge is None:  # a result to keep, which is worth making exact if that is quick
        falls_short = (ascent.wanting | (~exact & (group.rival_seconds < ANOTHER_METHOD))) & (not goal.rough)
    else:
        falls_short = ascent.wanting
    unfinished = (
        falls_short & (group.rival_seconds < np.inf) & ((status == Status.OK) | (status == Status.NOT_CONVERGED))
    )
    return Climbed(results=results, doubts=np.asarray(ascent.estimate.doubts), unfinished=unfinished)
