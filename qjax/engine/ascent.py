"""The way up a ladder where results can be seen: each queue's next degree, and when it stops."""

import jax
import numpy as np

from qjax.engine.choice import ANOTHER_METHOD, fits, full_degree
from qjax.engine.estimate import DEPTH, LEAST_PROBABILITY, column_names, estimate
from qjax.engine.grouping import Group
from qjax.engine.options import GOOD, NEEDED_WORK, SPARE_WORK, Verdict
from qjax.engine.rungs import GROWTH, LEAST_DEGREES, columns_of, is_rough, ladder_of, solve_group
from qjax.engine.running import Results, Runner
from qjax.errors import Status
from qjax.metrics.scalars import METRICS
from qjax.numerics.arrays import known

_MOST_GROWTH = GROWTH**8
_MOST_STALLS = 3  # degrees in a row that do not lower a small error: rounding has taken over
_SMALL = 1e-6
_LONG_SHOT = 0.25  # of another method's work, that a degree past the usual one is worth
_NEEDY_LANES = 2  # that each get all the work that one queue may need


def _rough_degree(group: Group, highest: np.ndarray) -> np.ndarray:
    """Return the ladder's rough degree, or a lower one where many phases make that dear."""
    found = np.minimum(1, highest)
    for degree in range(2, ladder_of(group).rough + 1):
        cost = group.method.cost(group.shape, group.sizes._replace(degree=np.minimum(degree, highest)))
        found = np.where((cost.seconds <= SPARE_WORK) & fits(group.method, cost), np.minimum(degree, highest), found)
    return found


class Ascent:
    """The state of each queue of a group on its way up."""

    def __init__(self, runner: Runner, group: Group) -> None:
        self.runner, self.names = runner, column_names(runner.questions)
        self.full = full_degree(group.shape, group.sizes)
        self.highest = np.minimum(self.full, runner.options.max_iterations)
        self.degrees = np.array(ladder_of(group).degrees)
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
        self.history[1:, index], self.history[0, index] = self.history[:-1, index], columns_of(self.runner, results)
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
        values = known(columns_of(self.runner, self.results))[index]
        doubts = known(self.estimate.doubts)[index]
        verdict = goal.judge(dict(zip(self.names.tolist(), values.T)), dict(zip(self.names.tolist(), doubts.T)))
        useless = self.estimate.error[index] == np.inf
        return Verdict(dismissed=verdict.dismissed, wanting=(verdict.wanting | useless) & ~verdict.dismissed)

    def _allowed_work(self, group: Group, degree: np.ndarray, wanting: np.ndarray) -> np.ndarray:
        """Return what this degree may cost. Another exact method sets the bound, if there is one."""
        goal, rival = self.runner.options.goal, group.rival_seconds
        usual = degree <= ladder_of(group).usual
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
        dismissed = verdict.dismissed & (self.tried[index] >= LEAST_DEGREES)
        self.wanting[index] = verdict.wanting
        allowed = self._allowed_work(group, following, verdict.wanting)
        if goal := self.runner.options.goal:
            allowed = np.where(verdict.wanting | (cost.width <= goal.spare_width), allowed, 0)
        early = (self.tried[index] < LEAST_DEGREES) & (degree <= full)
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
        rough, sizes = is_rough(self.runner), self.group.sizes
        # The first few degrees are always tried, so if the exact chain is among them the others are of no use.
        first = np.where(self.highest < self.full, 0, self.full) * (self.full <= self.degrees[LEAST_DEGREES - 1])
        sizes.degree[:] = _rough_degree(self.group, self.highest) if rough else first
        active, advance = np.arange(len(self.degree)), self.runner.advance
        while len(active):
            results, reach = solve_group(self.runner._replace(advance=None), self.group.subset(active))
            short = results.report.cramped | (reach > sizes.least[active])
            short[short] = self._grow(active[short], reach[short])
            solved, results = active[~short], jax.tree.map(lambda part, short=short: part[~short], results)
            self._note(solved, results)
            following = np.union1d(active[short], solved[:0] if rough else self._step_up(solved, results.report.status))
            if advance:
                advance(len(active) - len(following))
            active = following
