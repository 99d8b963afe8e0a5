"""Solving a search's candidates, each only as accurately as its part in the plan needs.

A candidate is the user's queue with one trial value, such as a count of servers. Most need only enough digits to tell
on which side of a target they lie; those that are reported need a relative error under `ACCEPTABLE`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.engine.diagnostics import explain, stated_error, unanswered_queries
from qjax.engine.evaluation import evaluate
from qjax.engine.selection import exactness, require_answerable
from qjax.errors import SolveError, Status, warn
from qjax.metrics.error_estimate import ACCEPTABLE, LEAST_PROBABILITY
from qjax.metrics.measures import SERVICE_LEVELS, shortfall
from qjax.metrics.result import Points, Result
from qjax.model.priority import AnyQueue, build_problem
from qjax.sizing.targets import Key, Measures, Targets, key_of
from qjax.solvers import Exactness
from qjax.solvers.direct.cost import FEW_SERVERS
from qjax.solvers.options import Evaluate, Need, Options

# The most terms of the expansion that a forecast's rows spend on digits that no plan needs. More take another program.
_OPTIONAL_TERMS = 32
_UNSTABLE_LOAD_GAP = 2e-6  # This near a load of 1, rounding hides the answer, and a queue is as good as unstable.


class CandidateMetrics(NamedTuple):
    """The results of a flat batch of candidates. Everything has one entry a queue, and an unstable queue has NaN."""

    values: Measures  # the metrics, and the levels that were asked for
    abs_errors: Measures  # their absolute errors, where the method estimates them
    result: Result

    @property
    def error(self) -> np.ndarray:
        """The relative error that a table states."""
        return stated_error(self.result.overall)


def measured(result: Result, targets: Targets) -> CandidateMetrics:
    """Return the metrics of all arrivals, and those that each class may have a target on.

    A class without arrivals has no shortfall, and so meets its targets. The level of all arrivals counts each one
    within the time of its class, and so needs a time for each.
    """
    whole, times = result.overall, targets.times()
    values, abs_errors = Measures(), Measures()
    for metric in whole.metrics:
        values[metric], abs_errors[metric] = whole.metrics[metric], whole.errors[metric]
    for metric in ("mean_wait", "abandon_probability", *result.answers):
        for rank in range(len(targets.classes.names)):
            if metric in times and np.isnan(times[metric][rank]):
                continue
            own = (result.metrics | result.answers)[metric][:, rank].ravel()
            values[metric, rank] = np.where(result.totals.offered[:, rank] == 0, shortfall(metric, 0.0), own)
            abs_errors[metric, rank] = result.errors[metric][:, rank].ravel()
    for metric in whole.answers:
        if not np.isnan(times[metric]).any():
            values[metric], abs_errors[metric] = whole.answers[metric][:, 0], whole.errors[metric][:, 0]
    return CandidateMetrics(values, abs_errors, result)


def _inaccurate(candidates: CandidateMetrics, metrics: Iterable[str], targets: Targets) -> np.ndarray:
    """Return which queues have one of these metrics, of any class or of all, with an error above `ACCEPTABLE`."""
    values, abs_errors, _ = candidates
    is_rare = values["wait_probability"] + abs_errors["wait_probability"] < LEAST_PROBABILITY
    inaccurate = np.zeros(len(is_rare), bool)
    for metric in metrics:
        keys: set[Key] = {metric, *(key_of(metric, part) for part in targets.classes.parts)}
        for key in keys & values.keys():
            least = values[key] - abs_errors[key]
            if metric == "mean_wait":
                inaccurate |= ~(is_rare | (abs_errors[key] <= ACCEPTABLE * np.maximum(least, 0)))
            else:
                inaccurate |= ~(abs_errors[key] <= ACCEPTABLE * np.maximum(least, LEAST_PROBABILITY))
    return inaccurate


def for_a_search(options: Options, service: Any, offered: float, searches: int = 1) -> Options:
    """Return the options of searches over servers, up to this offered load. They choose their method once.

    `direct` needs a program for each count of servers from three phases on, and is slow on many servers with two.
    """
    phases = service._size if isinstance(service, PhaseType) else math.inf
    many_servers = offered + math.sqrt(offered) > FEW_SERVERS
    options = dataclasses.replace(options, job_size=searches, convergent_first=bool(phases > 2 or many_servers))
    return options if searches == 1 else dataclasses.replace(options, optional_terms=_OPTIONAL_TERMS)


class CandidateEvaluator:
    """Solves the candidates of one search, each only as accurately as its part in the search needs."""

    def __init__(self, targets: Targets, options: Options, evaluate: Evaluate = evaluate) -> None:
        require_answerable(targets.classes.features, targets.times())
        self.targets, self.options, self.evaluate = targets, options, evaluate
        self.estimated = False  # whether any result so far has been that of a convergent method

    def roughly(self, queue: AnyQueue) -> CandidateMetrics:
        """Solve at one narrow width, unless an exact method goes first. What fails counts as unstable."""
        return self._measure(queue, True, None)

    def decide(self, queue: AnyQueue, waits: bool = True) -> CandidateMetrics:
        """Solve until it is clear whether each queue meets the targets."""

        def need(so_far: CandidateMetrics) -> np.ndarray:
            return np.where(self.targets.unclear(so_far.values, so_far.abs_errors), Need.REQUIRED, Need.NONE)

        return self._measure(queue, waits, need)

    def confirm(self, queue: AnyQueue) -> CandidateMetrics:
        """Solve until it is clear whether each queue meets the targets, and those that do can be reported."""

        def need(so_far: CandidateMetrics) -> np.ndarray:
            is_missed = self.targets.surely_missed(so_far.values, so_far.abs_errors)
            is_unclear = self.targets.unclear(so_far.values, so_far.abs_errors)
            is_inaccurate = _inaccurate(so_far, ("mean_wait", *SERVICE_LEVELS), self.targets)
            return np.select([is_missed, is_unclear | is_inaccurate], [Need.NONE, Need.REQUIRED], Need.IF_CHEAP)

        return self._measure(queue, True, need)

    def report(self, queue: AnyQueue) -> CandidateMetrics:
        """Solve until the wait and every metric with a target can be shown."""

        def need(so_far: CandidateMetrics) -> np.ndarray:
            is_inaccurate = _inaccurate(so_far, {"mean_wait", *self.targets.metrics}, self.targets)
            return np.where(is_inaccurate, Need.REQUIRED, Need.IF_CHEAP)

        return self._measure(queue, True, need)

    def _measure(
        self, queue: AnyQueue, waits: bool, need: Callable[[CandidateMetrics], np.ndarray] | None
    ) -> CandidateMetrics:
        """Return the queues' metrics, with their levels if `waits`. Without a function for the `Need`, it is rough."""
        problem, queries = build_problem(queue).flat(), Points()
        for metric, times in self.targets.times().items() if waits else ():
            queries[metric] = np.tile(np.nan_to_num(times).reshape(-1, 1), (len(problem.impatient), 1, 1))
        options = dataclasses.replace(self.options, rough=True)
        if need is not None:
            options = dataclasses.replace(
                self.options, stopping_rule=lambda so_far: need(measured(so_far, self.targets))
            )
        result = self.evaluate(problem, options, queries)
        self._raise_unless_solved(result, options)
        return measured(result, self.targets)

    def _raise_unless_solved(self, result: Result, options: Options) -> None:
        """Raise for any failure but instability, since a search that skipped it could miss the answer."""
        status, is_estimated = (
            np.asarray(result.overall.status),
            exactness(result.diagnosis.method, Exactness.CONVERGENT),
        )
        self.estimated |= bool(is_estimated.any())
        excused = (np.abs(result.diagnosis.load - 1) < _UNSTABLE_LOAD_GAP) | (is_estimated & options.rough)
        if len(failed := np.flatnonzero((status > Status.UNSTABLE) & ~(excused & (status == Status.NOT_CONVERGED)))):
            row = int(failed[0])
            raise SolveError(
                f"with {result.servers[row]} servers, {explain(result, options, row)}", Status(status[row])
            )
        for query in unanswered_queries(result.overall, ~excused):
            raise SolveError(f"the {query.replace('_', ' ')} did not converge: use simulate for this queue")


def warn_of_close_call(subject: str, remedy: str) -> None:
    """Warn that the error of a solve is too large to tell on which side of a target a plan lies."""
    message = f"{subject} too close to call: the error estimate straddles a target, so {remedy}"
    warn(message)
