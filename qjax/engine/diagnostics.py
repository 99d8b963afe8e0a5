"""Telling the user why a queue has no answer, or only an approximate one."""

import numpy as np

from qjax import limits
from qjax.engine.evaluation import Evaluation
from qjax.errors import SolveError, Status, figure, option, warn
from qjax.metrics.error_estimate import ACCEPTABLE, ZEROED
from qjax.numerics.arrays import Array, concrete_or_none, is_traced, to_numpy
from qjax.solvers import Exactness
from qjax.solvers.options import Options
from qjax.solvers.registry import AUTO, METHODS, candidates
from qjax.validation import MOST_LOAD, ONE_UNIT

_ROUNDING_LOAD_GAP = 1e-5  # distance of the load from 1, within which rounding is the likely cause of a failure

_LAST_RESORTS = " or ".join(repr(method.name) for method in METHODS if method.automatic and method.approximation)
_LAST_RESORTS_ERROR = "; ".join(method.approximation.error for method in candidates(AUTO) if method.approximation)
APPROXIMATED = f"too large for the exact methods, so the approximation {_LAST_RESORTS} was used"


def instability(load: float) -> str:
    """Return the message for a queue with unlimited room and this load per server."""
    remedy = ONE_UNIT.capitalize() if load > MOST_LOAD else "Add servers, or give a capacity or a patience"
    cause = f"its load per server is {figure(load, 4)}, and unlimited room needs it below 1"
    return f"the queue is unstable: {cause}. {remedy}"


def explain(evaluation: Evaluation, options: Options, row: int) -> str:
    """Return the cause of a queue's failure, and the remedy."""
    report = evaluation.report
    status, load = to_numpy(report.status)[row], to_numpy(report.load)[row]
    if status == Status.TOO_LARGE or (status == Status.UNSTABLE and row in evaluation.refused):
        return evaluation.refused[row]
    if status == Status.UNSTABLE:
        return instability(load)
    if status == Status.INVALID:
        return "a law has a negative, zero or undefined rate, or a probability out of range"
    method, more_iterations = METHODS[evaluation.method[row]], f"raise {option('max_iterations')}"
    if method.exactness == Exactness.CONVERGENT and to_numpy(report.error)[row] == np.inf:
        capped = to_numpy(report.iterations)[row] >= options.max_iterations
        remedy = more_iterations if capped else "use a law with fewer phases, or simulate"
        return f"method {method.name!r} did not converge: no degree gave a usable answer; {remedy}"
    if to_numpy(report.truncated)[row]:
        remedy = f"the queue grows past the limit of {limits.LEVELS:,} levels; add servers, or shorten any patience"
    elif to_numpy(report.iterations)[row] >= options.max_iterations:
        remedy = more_iterations
    elif abs(1 - load) < _ROUNDING_LOAD_GAP:
        remedy = f"the load is so near 1 that rounding limits the accuracy; raise {option('tol')}"
    else:
        remedy = f"raise {option('tol')} or try another method"
    error = to_numpy(report.error)[row]
    cause = f"the error is about {error:.2g}, above {option('tol', options.tol)}"
    if not options.tol < error < np.inf:
        cause = "it stopped before its error could be estimated" if error == np.inf else "its result is not finite"
    return f"method {method.name!r} did not converge: {cause}; {remedy}"


def raise_failure(evaluation: Evaluation, options: Options, batch: tuple, index: np.ndarray, query: str = "") -> None:
    """Raise for the first queue that failed, if any. `index` has the queues' places in the user's batch."""
    if is_traced(evaluation.report, evaluation.answers):
        return
    failed = np.flatnonzero(evaluation.report.status)
    if len(failed):
        row = int(failed[0])
        where = tuple(map(int, np.unravel_index(index[row], batch)))
        place = f"{len(failed)} of {len(index)} queues failed (throw=False keeps the rest); at index {where}, "
        raise SolveError(
            (place if batch else "") + explain(evaluation, options, row), Status(int(evaluation.report.status[row]))
        )
    if query and np.isnan(evaluation.answers[query]).any():
        raise SolveError(f"{query} did not converge at some of these points: use simulate for this queue")


def exactness(methods: np.ndarray, kind: Exactness) -> np.ndarray:
    """Return whether each of these places in `METHODS` holds a method of this kind."""
    return np.array([method.exactness == kind for method in METHODS])[methods]


def stated_error(evaluation: Evaluation) -> np.ndarray:
    """Return the error against the exact chain, or NaN where that is unknown."""
    report, stated = evaluation.report, ~exactness(evaluation.method, Exactness.APPROXIMATE)
    return np.where(stated & (to_numpy(report.status) == Status.OK), to_numpy(report.error), np.nan)


def _these(count: int, total: int) -> str:
    return "this queue is" if total == 1 else f"{count:,} of {total:,} queues {'is' if count == 1 else 'are'}"


def warn_of_approximation(count: int, total: int) -> None:
    """Tell that `auto` has approximated this many of the queues, if any."""
    if count:
        warn(f"{_these(count, total)} {APPROXIMATED}: {_LAST_RESORTS_ERROR}")


def warn_of_expected_error(choice: str) -> None:
    """Tell what to expect of an approximation that was asked for by name."""
    (method,) = candidates(choice)
    assert method.approximation is not None
    message = f"method {choice!r} approximates: {method.approximation.error}. simulate gives a check"
    warn(message)


def warn_of_error(errors: np.ndarray, total: int, allowed: float = ACCEPTABLE, of: str = "a value") -> None:
    """Tell of the relative errors above those allowed, if there are any."""
    if rare := int((errors == ZEROED).sum()):
        message = (
            f"{_these(rare, total)} so lightly loaded that under 1e-9 of arrivals wait: the mean wait is given as 0"
        )
        warn(message)
    if len(large := errors[(errors > allowed) & (errors != ZEROED)]):
        message = (
            f"{_these(len(large), total)} not solved exactly: the error may be {figure(large.max(), 2)} of {of}. "
            "simulate gives a check, and phase-type laws converge further with fewer phases"
        )
        warn(message)


def warn_if_worse(
    evaluation: Evaluation, exact: Array, scalar_error: Array, options: Options, index: np.ndarray, query: str
) -> None:
    """Tell of a query's answers that are less accurate than the scalar metrics have led the user to expect.

    `exact` and `scalar_error` are those of a whole batch, in which the evaluated queues have the places `index`.
    """
    if all(concrete_or_none(each) is not None for each in (exact, scalar_error, evaluation.report.error)):
        expected = np.where(to_numpy(exact), options.tol, np.fmax(to_numpy(scalar_error), ACCEPTABLE)).ravel()[index]
        errors = stated_error(evaluation)
        warn_of_error(np.where(errors > expected, errors, 0), len(index), allowed=0, of=query)


def warn_if_approximated(options: Options, methods: np.ndarray, errors: np.ndarray | None, approximate: bool) -> None:
    """Tell of any approximation. `errors` is None under `jit`."""
    if options.method == AUTO:
        warn_of_approximation(int(exactness(methods.astype(int), Exactness.APPROXIMATE).sum()), len(methods))
    elif approximate:
        warn_of_expected_error(options.method)
    if errors is not None:
        warn_of_error(errors, len(methods), max(ACCEPTABLE, options.tol))


def warn_of_inexact(evaluation: Evaluation, options: Options) -> None:
    """Tell of any approximation in a flat batch, and of any large error if the errors can be seen."""
    errors = None if concrete_or_none(evaluation.report.error) is None else stated_error(evaluation)
    warn_if_approximated(options, evaluation.method, errors, bool(evaluation.approximate.any()))
