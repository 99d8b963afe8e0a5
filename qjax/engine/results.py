"""Collecting the columns that one method after another gives for a flat batch, and naming them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.engine.kernels import Report
from qjax.errors import Status
from qjax.metrics.classes import by_class
from qjax.metrics.result import Diagnosis, Points, Result, by_name
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import concrete_or_none, joined, namespace, take


class Solved(NamedTuple):
    """The results of some queues, with the absolute error of each column."""

    report: Report
    abs_errors: Float[np.ndarray, "queue column"]  # of a convergent method; 0 for the others, and under `jit`

    @classmethod
    def of(cls, result: Result, queries: Points) -> "Solved":
        """Return a result that has no parts as columns again."""
        (values, abs_errors), diagnosis = result.columns(queries), result.diagnosis
        facts = {name: getattr(diagnosis, name) for name in ("iterations", "error", "load", "exact", "truncated")}
        return cls(Report(values=values, status=result.status, **facts), abs_errors)


class Provenance(NamedTuple):
    """What the engine knows of each queue's result, besides what the solve reported. `Diagnosis` has the meanings."""

    method: Int[np.ndarray, " queue"]
    approximate: Bool[np.ndarray, " queue"]
    reason: np.ndarray

    @classmethod
    def blank(cls, count: int) -> "Provenance":
        return cls(np.zeros(count, np.int64), np.zeros(count, bool), np.full(count, "", object))


def result_of(problem: Problem, names: np.ndarray, solved: Solved, provenance: Provenance) -> Result:
    """Return the columns of a flat batch by their names, with an axis of the classes if the queues have some."""
    report, chain = solved.report, problem.actual()
    metrics, answers = by_name(report.values, names)
    if (has_finite_room := problem.chain.capacity < UNLIMITED).any():
        metrics["tail_decay"] = namespace(report.values).where(has_finite_room, np.nan, metrics["tail_decay"])
    errors = {name: np.asarray(error) for part in by_name(solved.abs_errors, names) for name, error in part.items()}
    diagnosis = Diagnosis(
        iterations=report.iterations,
        error=report.error,
        exact=report.exact,
        load=report.load,
        truncated=report.truncated,
        **provenance._asdict(),
    )
    result = Result(metrics, answers, errors, report.status, chain.servers, diagnosis)
    return result if chain.classes is None else by_class(chain, chain.classes, result)


class ResultBuffer:
    """All results so far, and which of them is each queue's final one. At first each queue is too large."""

    def __init__(self, count: int, columns: int) -> None:
        too_large = Report(
            values=np.full((1, columns), np.nan),
            status=np.full(1, Status.TOO_LARGE),
            iterations=np.zeros(1, np.int64),
            error=np.full(1, np.nan),
            load=np.full(1, np.nan),
            exact=np.zeros(1, bool),
            truncated=np.zeros(1, bool),
        )
        self._reports = [too_large]
        self._source = np.zeros(count, np.int64)  # each queue's row in those reports, if they were joined
        self._abs_errors = np.zeros((count, columns))
        self.provenance = Provenance.blank(count)
        self.answered = np.zeros(count, bool)

    def record(self, rows: np.ndarray, methods: np.ndarray, solved: Solved) -> None:
        """Take these results, unless they are a failure in place of an answer."""
        status = concrete_or_none(solved.report.status)
        good = np.ones(len(rows), bool) if status is None else status == Status.OK
        accepted = good | ~self.answered[rows]
        self._source[rows[accepted]] = sum(len(report.status) for report in self._reports) + np.flatnonzero(accepted)
        self._abs_errors[rows[accepted]] = solved.abs_errors[accepted]
        self._reports.append(solved.report)
        self.provenance.method[rows[accepted]] = methods[accepted]
        self.provenance.reason[rows[good]] = ""
        self.answered[rows] |= good

    def refuse(self, rows: np.ndarray, reason: str) -> None:
        """Mark these queues as too large, with the reason."""
        self._source[rows] = 0
        self.provenance.reason[rows] = reason

    def final(self) -> Solved:
        """Return each queue's final results."""
        if self._source.all():  # joining a traced report to the one for queues that are too large would be compiled
            return Solved(take(joined(self._reports[1:]), self._source - 1), self._abs_errors)
        return Solved(take(joined(self._reports), self._source), self._abs_errors)
