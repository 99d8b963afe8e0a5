"""Telling the user why a queue has no answer, or only an approximate one."""

import numpy as np

from qjax import limits
from qjax.engine.selection import exactness
from qjax.errors import SolveError, Status, figure, option, warn
from qjax.metrics.error_estimate import ACCEPTABLE, ZEROED
from qjax.metrics.result import Diagnosis, Result, in_any_part
from qjax.numerics.arrays import Array, concrete_or_none, is_traced, take, to_numpy, without_derivatives
from qjax.solvers import Exactness
from qjax.solvers.options import AUTO, Options
from qjax.solvers.registry import METHODS
from qjax.validation import MOST_LOAD, ONE_UNIT

_ROUNDING_LOAD_GAP = 1e-5  # Where the load is this near 1, rounding is the likely cause of a failure.

_LAST_RESORTS = [method for method in METHODS if method.automatic and method.exactness == Exactness.APPROXIMATE]
_LAST_RESORTS_ERROR = "; ".join(method.approximation.error for method in _LAST_RESORTS if method.approximation)
_LAST_RESORTS_NAMES = " or ".join(repr(method.name) for method in _LAST_RESORTS)
APPROXIMATED = f"too large for the exact methods, so the approximation {_LAST_RESORTS_NAMES} was used"


def instability(load: float) -> str:
    """Return the message for a queue with unlimited room and this load per server."""
    remedy = ONE_UNIT.capitalize() if load > MOST_LOAD else "Add servers, or give a capacity or a patience"
    cause = f"its load per server is {figure(load, 4)}, and unlimited room needs it below 1"
    return f"the queue is unstable: {cause}. {remedy}"


def _why_not_converged(facts: Diagnosis, options: Options) -> str:
    """Return the cause and the remedy for one queue whose solve did not converge."""
    more_iterations, is_capped = f"raise {option('max_iterations')}", int(facts.iterations) >= options.max_iterations
    if METHODS[facts.method].exactness == Exactness.CONVERGENT and facts.error == np.inf:
        remedy = more_iterations if is_capped else "use a law with fewer phases, or simulate"
        return f"no degree gave a usable answer; {remedy}"
    if facts.truncated:
        remedy = f"the queue grows past the limit of {limits.LEVELS:,} levels; add servers, or shorten any patience"
    elif is_capped:
        remedy = more_iterations
    elif abs(1 - float(facts.load)) < _ROUNDING_LOAD_GAP:
        remedy = f"the load is so near 1 that rounding limits the accuracy; raise {option('tol')}"
    else:
        remedy = f"raise {option('tol')} or try another method"
    if facts.error == np.inf:
        return f"it stopped before its error could be estimated; {remedy}"
    if facts.error > options.tol:
        return f"the error is about {facts.error:.2g}, above {option('tol', options.tol)}; {remedy}"
    return f"its result is not finite; {remedy}"


def explain(result: Result, options: Options, row: int) -> str:
    """Return the cause of a queue's failure, and the remedy."""
    status, facts = to_numpy(result.overall.status)[row], take(without_derivatives(result.diagnosis), row)
    if status in (Status.TOO_LARGE, Status.UNSTABLE) and facts.reason:
        return str(facts.reason)
    if status == Status.UNSTABLE:
        return instability(float(facts.load))
    if status == Status.INVALID:
        return "a law has a negative, zero or undefined rate, or a probability out of range"
    return f"method {METHODS[facts.method].reported_name!r} did not converge: {_why_not_converged(facts, options)}"


def raise_failure(result: Result, options: Options, batch: tuple, index: np.ndarray) -> None:
    """Raise for the first queue that failed, if any. `index` has the queues' places in the user's batch."""
    if is_traced(result):
        return
    status = np.asarray(result.overall.status)
    if len(failed := np.flatnonzero(status)):
        row = int(failed[0])
        where = tuple(map(int, np.unravel_index(index[row], batch)))
        place = f"{len(failed)} of {len(index)} queues failed (throw=False keeps the rest); at index {where}, "
        raise SolveError((place if batch else "") + explain(result, options, row), Status(int(status[row])))
    for query in unanswered_queries(result):
        raise SolveError(f"{query} did not converge at some of these points: use simulate for this queue")


def unanswered_queries(result: Result, rows: np.ndarray | slice = slice(None)) -> list[str]:
    """Return the queries to which one of these queues has no answer, although it has its metrics."""
    return [query for each in (result, result.overall) for query in each.answers if each.unanswered(query)[rows].any()]


def stated_error(result: Result) -> np.ndarray:
    """Return each queue's relative error against the exact chain, or NaN where that is unknown."""
    is_stated = ~exactness(result.diagnosis.method, Exactness.APPROXIMATE)
    is_solved = in_any_part(to_numpy(result.status) == Status.OK)
    return np.where(is_stated & is_solved, to_numpy(result.diagnosis.error), np.nan)


def _these(count: int, total: int) -> str:
    return "this queue is" if total == 1 else f"{count:,} of {total:,} queues {'is' if count == 1 else 'are'}"


def warn_of_approximation(count: int, total: int) -> None:
    """Tell that `auto` has approximated this many of the queues, if any."""
    if count:
        warn(f"{_these(count, total)} {APPROXIMATED}: {_LAST_RESORTS_ERROR}")


def expected_errors(diagnosis: Diagnosis, options: Options) -> set[str]:
    """Return what to expect of each approximation that the user has asked for, by its name or by the model."""
    messages = set()
    for place in np.unique(diagnosis.method[diagnosis.approximate]).tolist():
        method = METHODS[place]
        assert method.approximation is not None
        if method.approximation.of:
            messages.add(f"{method.approximation.of} is approximated: {method.approximation.error}")
        elif options.method != AUTO:
            messages.add(f"method {method.name!r} approximates: {method.approximation.error}")
    return {f"{message}. simulate gives a check" for message in messages}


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


def warn_if_worse(result: Result, exact: Array, scalar_error: Array, options: Options, query: str) -> None:
    """Tell of a query's answers that are less accurate than the scalar metrics have led the user to expect.

    `exact` and `scalar_error` are those of the scalar metrics of the same queues.
    """
    if all(concrete_or_none(each) is not None for each in (exact, scalar_error, result.diagnosis.error)):
        expected = np.where(to_numpy(exact), options.tol, np.fmax(to_numpy(scalar_error), ACCEPTABLE))
        errors = stated_error(result)
        warn_of_error(np.where(errors > expected, errors, 0), len(errors), allowed=0, of=query)


def warn_of_last_resorts(methods: np.ndarray, options: Options) -> None:
    """Tell of the queues that `auto` has given to an approximation, if these places in `METHODS` have any."""
    if options.method == AUTO:
        warn_of_approximation(int(exactness(methods.astype(int), Exactness.APPROXIMATE).sum()), len(methods))


def warn_of_inexact(result: Result, options: Options) -> None:
    """Tell of any approximation in a flat batch, and of any large error if the errors can be seen."""
    warn_of_last_resorts(result.diagnosis.method, options)
    for message in sorted(expected_errors(result.diagnosis, options)):
        warn(message)
    if concrete_or_none(result.diagnosis.error) is not None:
        warn_of_error(stated_error(result), len(result.diagnosis.method), max(ACCEPTABLE, options.tol))
