"""Solving a search's candidates, each only as accurately as its part in the plan needs."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qjax.engine.estimate import LEAST_PROBABILITY, column_names
from qjax.engine.evaluation import evaluate
from qjax.engine.messages import estimates_its_error, explain, stated_error
from qjax.engine.options import GOOD, SPARE_WORK, ByName, Goal, Options, Verdict
from qjax.engine.solution import Solution, solve_problem
from qjax.errors import QjaxWarning, SolveError, Status
from qjax.metrics.scalars import METRICS, SERVICE_LEVELS
from qjax.model.problem import describe
from qjax.model.queue import Queue
from qjax.planning.targets import Targets

_SATURATED = 2e-6  # so near a load of 1 that rounding hides the answer, a queue is as good as unstable
_SPARE_FOR_ALL = 4.0  # the spare work that the queues of one plan have between them


@dataclasses.dataclass
class Measured:
    """A flat batch. Everything has one entry a queue, and an unstable queue has NaN."""

    values: ByName  # the metrics, and the levels of service that were asked for
    doubts: ByName  # their absolute errors, where a ladder was climbed
    error: np.ndarray  # as tables state it
    method: np.ndarray  # places in METHODS
    approximate: np.ndarray


def _inaccurate(values: ByName, doubts: ByName, names: Any) -> np.ndarray:
    """Return which queues have one of these metrics with an error above `GOOD`."""
    rare = values["wait_probability"] + doubts["wait_probability"] < LEAST_PROBABILITY
    found = np.zeros(len(rare), bool)
    for name in values.keys() & set(names):
        good = doubts[name] <= GOOD * np.maximum(values[name] - doubts[name], LEAST_PROBABILITY * (name != "mean_wait"))
        found |= ~(good | (rare & (name == "mean_wait")))
    return found


class Gauge:
    """Solves queues for one plan. It remembers whether that has taken a ladder, and if so keeps to it."""

    def __init__(self, targets: Targets, options: Options, company: int = 1) -> None:
        self.targets, self.options, self.company = targets, options, company
        self.climbed = False

    def roughly(self, queue: Queue) -> Measured:
        """Solve at one low degree, unless another method is faster. What fails counts as unstable."""
        return self._measure(queue, True, None)

    def decide(self, queue: Queue, waits: bool = True) -> Measured:
        """Solve until it is clear whether each queue meets the targets."""

        def judge(values: ByName, doubts: ByName) -> Verdict:
            unclear = self.targets.unclear(values, doubts)
            return Verdict(dismissed=~unclear, wanting=unclear)

        return self._measure(queue, waits, judge)

    def confirm(self, queue: Queue) -> Measured:
        """Do the same, and go on with those that meet them until their metrics can be shown."""

        def judge(values: ByName, doubts: ByName) -> Verdict:
            wanting = self.targets.unclear(values, doubts) | _inaccurate(values, doubts, ("mean_wait", *SERVICE_LEVELS))
            return Verdict(dismissed=self.targets.surely_missed(values, doubts), wanting=wanting)

        return self._measure(queue, True, judge)

    def report(self, queue: Queue) -> Measured:
        """Solve until the wait and every metric with a target can be shown."""

        def judge(values: ByName, doubts: ByName) -> Verdict:
            wanting = _inaccurate(values, doubts, ("mean_wait", *self.targets.bounds))
            return Verdict(dismissed=np.zeros_like(wanting), wanting=wanting)

        return self._measure(queue, True, judge)

    def _measure(self, queue: Queue, waits: bool, judge: Callable[[ByName, ByName], Verdict] | None) -> Measured:
        """Any failure but instability raises, since a search that skipped it could miss the answer."""
        problem = describe(queue)
        count = math.prod(problem.batch_shape)
        problem = problem.lanes(np.arange(count))
        spare = min(SPARE_WORK, _SPARE_FOR_ALL / max(self.company, count))
        goal = Goal(judge=judge, rough=judge is None, spare_work=spare, company=self.company, climbing=self.climbed)
        questions: dict = {name: np.full((count, 1), time) for name, time in self.targets.times.items() if waits}
        found = evaluate(problem, dataclasses.replace(self.options, goal=goal), questions)
        climbed = estimates_its_error(found.method)
        self.climbed |= bool(climbed.any())

        status = np.asarray(found.report.status)
        values: dict = dict(zip(METRICS, found.report.metrics.T)) | {
            key: part[:, 0] for key, part in found.answers.items()
        }
        excused = (np.abs(found.report.load - 1) < _SATURATED) | (climbed & (judge is None))
        if len(failed := np.flatnonzero((status > Status.UNSTABLE) & ~(excused & (status == Status.NOT_CONVERGED)))):
            row = int(failed[0])
            reason = explain(found, self.options, row)
            raise SolveError(f"with {problem.chain.servers[row]} servers, {reason}", Status(status[row]))
        for name in questions:
            if np.isnan(values[name][(status == Status.OK) & ~excused]).any():
                raise SolveError(f"the {name.replace('_', ' ')} did not converge: use simulate for this queue")
        doubts = dict(zip(column_names(questions).tolist(), found.doubts.T))
        return Measured(
            values=values, doubts=doubts, error=stated_error(found), method=found.method, approximate=found.approximate
        )


def final_solution(queue: Queue, options: Options, climbed: bool) -> Solution:
    """Return the solution of a plan. One that took a ladder is exact only where that does not take minutes."""
    goal = Goal(climbing=True) if climbed else None
    return solve_problem(describe(queue), dataclasses.replace(options, goal=goal), throw=True)


def warn_of_close_call(subject: str, remedy: str) -> None:
    message = f"{subject} too close to call: the error estimate straddles a target, so {remedy}"
    warnings.warn(message, QjaxWarning, stacklevel=3)
