"""Telling the user why a queue has no answer, or only an approximate one."""

import warnings

import numpy as np

from qjax import limits
from qjax.engine.evaluation import Evaluation
from qjax.engine.methods import AUTO, METHODS
from qjax.engine.options import Options
from qjax.errors import QjaxWarning, Status
from qjax.numerics.arrays import known

_SATURATED = 1e-5  # distance of the load from 1, within which rounding is the likely cause of a failure


def instability(load: float) -> str:
    return (
        f"the queue is unstable: its load per server is {load:.4g}, and unlimited room needs it below 1. "
        "Add servers, or give a capacity or a patience"
    )


def explain(evaluation: Evaluation, options: Options, row: int) -> str:
    """Return the cause of a queue's failure, and the remedy."""
    report = evaluation.report
    status, load = known(report.status)[row], known(report.load)[row]
    if status == Status.TOO_LARGE:
        return evaluation.refused[row]
    if status == Status.UNSTABLE:
        return instability(load)
    if status == Status.INVALID:
        return "a law has a negative, zero or NaN rate, or a probability out of range"
    if known(report.cramped)[row]:
        remedy = f"the queue grows past the limit of {limits.LEVELS:,} levels; shorten the patience"
    elif known(report.iterations)[row] >= options.max_iterations:
        remedy = "raise max_iterations"
    elif abs(1 - load) < _SATURATED:
        remedy = "the load is so near 1 that rounding limits the accuracy; raise tol"
    else:
        remedy = "raise tol or try another method"
    error = f"the error is about {known(report.error)[row]:.2g}, above tol={options.tol:g}"
    return f"method {METHODS[evaluation.method[row]].name!r} did not converge: {error}; {remedy}"


def is_exact(methods: np.ndarray) -> np.ndarray:
    """Return whether each of these places in `METHODS` holds an exact method."""
    return np.array([method.exact for method in METHODS])[methods]


def warn_of_approximation(count: int, total: int, stacklevel: int) -> None:
    """Tell that `auto` has approximated this many of the queues, if any."""
    if count:
        which = "this queue is" if total == 1 else f"{count:,} queues are"
        names = " or ".join(repr(method.name) for method in METHODS if method.automatic and not method.exact)
        message = f"{which} too large for the exact methods, so the approximation {names} was used"
        warnings.warn(message, QjaxWarning, stacklevel=stacklevel)


def warn_if_approximated(options: Options, methods: np.ndarray) -> None:
    if options.method == AUTO:
        warn_of_approximation(int((~is_exact(methods.astype(int))).sum()), len(methods), 5)
