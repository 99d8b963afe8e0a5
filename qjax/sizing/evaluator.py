"""Solving a search's candidates, each only as accurately as its part in the plan needs.

A candidate is the user's queue with one trial value, such as a count of servers. Most need only enough digits to tell
on which side of a target they lie; those that are reported need a relative error under `ACCEPTABLE`.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.engine.batch import Results
from qjax.engine.class_solution import solve_classes
from qjax.engine.diagnostics import exactness, explain, stated_error
from qjax.engine.evaluation import Evaluation, evaluate
from qjax.engine.selection import FEW_SERVERS
from qjax.engine.solution import solve_problem
from qjax.errors import SolveError, Status, warn
from qjax.metrics.error_estimate import ACCEPTABLE, LEAST_PROBABILITY, by_name, column_names
from qjax.metrics.measures import SERVICE_LEVELS
from qjax.model.priority import PriorityQueue, build_classes
from qjax.model.problem import build_chains
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array
from qjax.sizing.targets import Targets
from qjax.solvers import Exactness
from qjax.solvers.options import ByName, Need, Options, StoppingRule

# The most terms of the expansion that a forecast's rows spend on digits that no plan needs. More take another program.
_OPTIONAL_TERMS = 32
_UNSTABLE_LOAD_GAP = 2e-6  # so near a load of 1 that rounding hides the answer, a queue is as good as unstable

Candidate: TypeAlias = Queue | PriorityQueue


@dataclasses.dataclass
class CandidateMetrics:
    """The results of a flat batch of candidates. Everything has one entry a queue, and an unstable queue has NaN."""

    values: ByName  # the metrics, and the levels of service that were asked for
    abs_errors: ByName  # their absolute errors, where the method estimates them
    error: np.ndarray  # the relative error that a table states
    method: np.ndarray  # places in METHODS
    approximate: np.ndarray  # whether the method is an approximation of unknown error


class Candidates(NamedTuple):
    """What the engine gave for a flat batch of candidates, before it is checked."""

    evaluation: Evaluation
    servers: Array
    values: ByName
    abs_errors: ByName


def _inaccurate(values: ByName, abs_errors: ByName, names: Any) -> np.ndarray:
    """Return which queues have one of these metrics with an error above `ACCEPTABLE`."""
    rare = values["wait_probability"] + abs_errors["wait_probability"] < LEAST_PROBABILITY
    inaccurate = np.zeros(len(rare), bool)
    for name in values.keys() & set(names):
        is_wait = name.startswith("mean_wait")
        least_value = np.maximum(values[name] - abs_errors[name], 0 if is_wait else LEAST_PROBABILITY)
        good = abs_errors[name] <= ACCEPTABLE * least_value
        inaccurate |= ~(good | (rare & is_wait))
    return inaccurate


def for_a_search(options: Options, service: Any, offered: float, searches: int = 1) -> Options:
    """Return the options of searches over servers, up to this offered load. They choose their method once.

    `direct` needs a program for each count of servers from three phases on, and is slow on many servers with two.
    """
    phases = service._size if isinstance(service, PhaseType) else math.inf
    many_servers = offered + math.sqrt(offered) > FEW_SERVERS
    options = dataclasses.replace(options, job_size=searches, expansion_first=phases > 2 or many_servers)
    return options if searches == 1 else dataclasses.replace(options, optional_terms=_OPTIONAL_TERMS)


def _required_where(mask: np.ndarray, otherwise: Need | np.ndarray = Need.IF_CHEAP) -> np.ndarray:
    """Return `Need.REQUIRED` for the queues of the mask, and `otherwise` for the rest."""
    return np.where(mask, Need.REQUIRED, otherwise)


class CandidateEvaluator:
    """Solves the candidates of one search, each only as accurately as its part in the search needs."""

    def __init__(self, targets: Targets, options: Options) -> None:
        self.targets, self.options = targets, options
        self.estimated = False  # whether any result so far has been the expansion's or an extrapolation

    def roughly(self, queue: Candidate) -> CandidateMetrics:
        """Solve at one narrow width, unless an exact method goes first. What fails counts as unstable."""
        return self._measure(queue, True, None)

    def decide(self, queue: Candidate, waits: bool = True) -> CandidateMetrics:
        """Solve until it is clear whether each queue meets the targets."""

        def stopping_rule(values: ByName, abs_errors: ByName) -> np.ndarray:
            return _required_where(self.targets.unclear(values, abs_errors), Need.NONE)

        return self._measure(queue, waits, stopping_rule)

    def confirm(self, queue: Candidate) -> CandidateMetrics:
        """Solve until it is clear whether each queue meets the targets, and those that do can be reported."""

        def stopping_rule(values: ByName, abs_errors: ByName) -> np.ndarray:
            shown = self.targets.by_class(("mean_wait", *SERVICE_LEVELS))
            need = _required_where(self.targets.unclear(values, abs_errors) | _inaccurate(values, abs_errors, shown))
            return np.where(self.targets.surely_missed(values, abs_errors), Need.NONE, need)

        return self._measure(queue, True, stopping_rule)

    def report(self, queue: Candidate) -> CandidateMetrics:
        """Solve until the wait and every metric with a target can be shown."""

        def stopping_rule(values: ByName, abs_errors: ByName) -> np.ndarray:
            shown = self.targets.by_class(("mean_wait", *self.targets.bounds))
            return _required_where(_inaccurate(values, abs_errors, shown))

        return self._measure(queue, True, stopping_rule)

    def _evaluate(self, queue: Any, waits: bool, options: Options) -> Candidates:
        problem = build_chains(queue)
        count = math.prod(problem.batch_shape)
        problem = problem.take(np.arange(count))
        queries: dict = {name: np.full((count, 1), time) for name, time in self.targets.times.items() if waits}
        evaluation = evaluate(problem, options, queries)
        names = column_names(queries)
        values = by_name(Results(evaluation.report, evaluation.answers).columns(queries), names)
        return Candidates(evaluation, problem.chain.servers, values, by_name(evaluation.abs_errors, names))

    def _measure(self, queue: Candidate, waits: bool, stopping_rule: StoppingRule | None) -> CandidateMetrics:
        """Return the queues' metrics, with their service levels if `waits`. Without a rule, the solve is rough.

        Any failure but instability raises, since a search that skipped it could miss the answer.
        """
        options = dataclasses.replace(self.options, stopping_rule=stopping_rule, rough=stopping_rule is None)
        evaluation, servers, values, abs_errors = self._evaluate(queue, waits, options)
        estimated = exactness(evaluation.method, Exactness.CONVERGENT)
        self.estimated |= bool(estimated.any())

        status = np.asarray(evaluation.report.status)
        excused = (np.abs(evaluation.report.load - 1) < _UNSTABLE_LOAD_GAP) | (estimated & (stopping_rule is None))
        if len(failed := np.flatnonzero((status > Status.UNSTABLE) & ~(excused & (status == Status.NOT_CONVERGED)))):
            row = int(failed[0])
            reason = explain(evaluation, self.options, row)
            raise SolveError(f"with {servers[row]} servers, {reason}", Status(status[row]))
        for name, answers in evaluation.answers.items():
            if np.isnan(answers[(status == Status.OK) & ~excused]).any():
                raise SolveError(f"the {name.replace('_', ' ')} did not converge: use simulate for this queue")
        return CandidateMetrics(
            values=values,
            abs_errors=abs_errors,
            error=stated_error(evaluation),
            method=evaluation.method,
            approximate=evaluation.approximate,
        )


def final_solution(queue: Candidate, options: Options) -> Any:
    """Return the `Solution` or `PrioritySolution` of a plan, by the method whose programs its search has compiled."""
    if isinstance(queue, PriorityQueue):
        return solve_classes(build_classes(queue), options, throw=True)
    return solve_problem(build_chains(queue), options, throw=True)


def warn_of_close_call(subject: str, remedy: str) -> None:
    """Warn that the error of a solve is too large to tell on which side of a target a plan lies."""
    message = f"{subject} too close to call: the error estimate straddles a target, so {remedy}"
    warn(message)
