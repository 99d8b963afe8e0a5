"""How accurate a queue's result must be, what its next width may cost, and when an exact method takes over.

A convergent method is solved at growing widths, each with more terms than the last, until its estimated error is small
enough. Probabilities too small to matter may be excused from that error: `Estimate.strict` excuses none, and
`Estimate.lenient` also excuses the waits of those rare customers. `ACCEPTABLE` is the error above which users are
warned.

All of it follows from the queue, the options and the size of the job. Seconds are those of the cost model, which
counts operations, so a result repeats on any machine.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.errors import Status
from qjax.metrics.error_estimate import ACCEPTABLE, Estimate
from qjax.metrics.result import Result
from qjax.solvers.cost import COMPILE_SECONDS, QUICK_SECONDS
from qjax.solvers.options import AUTO, Need, Options

_SLOW_SECONDS = 60.0  # If an exact method takes longer for one queue, an `ACCEPTABLE` error is enough.
_LARGE_BYTES = 2e9  # If an exact method takes more memory, an `ACCEPTABLE` error is enough too.
_ENOUGH_ERROR = 1e-6  # This relative error is enough where an exact method is neither quick nor slow.

# One width may take this long for a result that is already enough. A job shares `QUICK_SECONDS`.
_OPTIONAL_SECONDS = 0.5
_ALWAYS_TRIED_TERMS = 64  # A width of up to this many terms is tried for the sake of `tol`, however large the job.
_LAST_STEP_GAIN = 1e3  # Near `tol`, twice the terms may divide the estimated error by this.
_LAST_STEP_SECONDS = 3.0  # A job may spend this on such a step, which is about what compiling it takes.
_WIDTH_PREFERENCE = 10  # A width may take this many times an exact method's cost, since that compiles for each size.
# One width of a queue that has no other way may take this long: in a large job, and alone.
_REQUIRED_SECONDS = (1.0, 15.0)
_FIXED_SECONDS = 0.1  # The finest width under `jit` may take this long. It is paid for even if it is not needed.
_ROUGH_SECONDS = 0.01  # The single width of a rough solve under `jit` may take this long.
_MOST_FIXED_DEGREE = 24  # Terms under `jit` go up to this degree, which reaches the default `tol` on nearly all queues.
_MOST_ROUGH_DEGREE = 15  # A rough solve under `jit` goes up to this degree. Its caller corrects it by a full one.


class ExactFallback(NamedTuple):
    """For each queue, the cost of solving it exactly; infinite seconds where nothing can."""

    seconds: Float[np.ndarray, " queue"]
    bytes: Float[np.ndarray, " queue"]

    def subset(self, index: np.ndarray) -> "ExactFallback":
        """Return the costs of these queues."""
        return ExactFallback._make(part[index] for part in self)


def is_enough(options: Options, estimate: Estimate, exact: ExactFallback) -> Bool[np.ndarray, " queue"]:
    """Return which results are good enough not to turn to an exact method, whatever that costs."""
    quick = options.job_size * exact.seconds <= QUICK_SECONDS
    slow = (exact.seconds > _SLOW_SECONDS) | (exact.bytes > _LARGE_BYTES)
    allowed = np.maximum(np.where(slow, ACCEPTABLE, _ENOUGH_ERROR), options.tol)
    return np.where(quick | (options.tol < Options.tol), estimate.strict <= options.tol, estimate.lenient <= allowed)


def needs_by_tol(options: Options, estimate: Estimate, exact: ExactFallback) -> Int[np.ndarray, " queue"]:
    """Return each queue's `Need`, where the options have no stopping rule."""
    misses_users_tol = (options.tol != Options.tol) & (estimate.lenient > options.tol)
    need = np.where(misses_users_tol | ~is_enough(options, estimate, exact), Need.REQUIRED, Need.IF_CHEAP)
    return np.where(estimate.strict <= options.tol, Need.NONE, need)


def needs_by_rule(options: Options, estimate: Estimate, result: Result) -> Int[np.ndarray, " queue"]:
    """Return each queue's `Need` by the options' stopping rule. No step makes an unstable queue stable."""
    assert options.stopping_rule is not None
    with np.errstate(invalid="ignore"):
        need = options.stopping_rule(result)
    need = np.where((estimate.error == np.inf) & (need != Need.NONE), Need.REQUIRED, need)
    return np.where((estimate.strict <= options.tol) | (result.overall.status == Status.UNSTABLE), Need.NONE, need)


class Widening(NamedTuple):
    """The next step of some queues."""

    terms: Int[np.ndarray, " queue"]
    seconds: Float[np.ndarray, " queue"]
    optional_terms: Int[np.ndarray, " queue"]  # the most that its method gives to a result that is good enough
    error: Float[np.ndarray, " queue"]  # relative, before this step


def may_widen(options: Options, need: np.ndarray, step: Widening, exact: ExactFallback) -> Bool[np.ndarray, " queue"]:
    """Return which queues should go on to their next step."""
    is_cheap = step.seconds <= min(_OPTIONAL_SECONDS, QUICK_SECONDS / options.job_size)
    if options.stopping_rule is None:
        is_cheap |= (step.terms <= _ALWAYS_TRIED_TERMS) & (step.seconds <= _OPTIONAL_SECONDS)
    is_cheap &= step.terms <= np.minimum(step.optional_terms, options.optional_terms)  # more take another program
    if options.method != AUTO and options.stopping_rule is None:  # one more program may make the answer exact
        is_last = (step.error <= _LAST_STEP_GAIN * options.tol) & (step.terms <= 2 * step.optional_terms)
        is_cheap |= is_last & (step.seconds <= _LAST_STEP_SECONDS / options.job_size)
    without_other = np.clip(_SLOW_SECONDS / options.job_size, *_REQUIRED_SECONDS)
    beside_exact = np.minimum(_WIDTH_PREFERENCE * exact.seconds, exact.seconds + COMPILE_SECONDS)
    allowed = np.where(exact.seconds < np.inf, beside_exact, without_other)
    return np.where(need == Need.REQUIRED, is_cheap | (step.seconds <= allowed), is_cheap & (need == Need.IF_CHEAP))


def falls_short(
    options: Options, need: np.ndarray, estimate: Estimate, exact: ExactFallback
) -> Bool[np.ndarray, " queue"]:
    """Return which queues should turn to their exact method if they get no further width."""
    return (need == Need.REQUIRED) & (options.stopping_rule is not None or ~is_enough(options, estimate, exact))


def is_worth_fixing(options: Options, degrees: np.ndarray, seconds: np.ndarray) -> Bool[np.ndarray, " queue"]:
    """Return which widths are cheap enough for a solve that must fix its width in advance, as under `jit`.

    Each width has the terms up to a polynomial degree in `degrees`, and takes these `seconds`.
    """
    if options.rough:
        return (seconds <= min(_ROUGH_SECONDS, COMPILE_SECONDS / options.job_size)) & (degrees <= _MOST_ROUGH_DEGREE)
    return (seconds <= _FIXED_SECONDS) & (degrees <= _MOST_FIXED_DEGREE)
