"""From the absolute errors of a queue's columns to the relative error that the user is told.

`result.py` says what the columns are. Everything here works on traced values too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qjax.metrics.measures import METRICS, SERVICE_LEVELS
from qjax.metrics.queries import COUNTS, OVERALL_QUANTILE
from qjax.metrics.result import PART_QUEUE
from qjax.numerics.arrays import Array, namespace

ACCEPTABLE = 1e-3  # A result with a larger relative error warns.
LEAST_PROBABILITY = 1e-9  # A smaller probability counts as this, unless the result is to be called exact.
ZEROED = 1.0  # This is the relative error of giving a negligible mean as 0.

# A smaller share of the delayed customers, or of all, counts as this. Exact methods too give it to a fixed precision.
_WAIT_FLOOR = 1e-3
_PROBABILITIES = (
    "wait_probability",
    "loss_probability",
    "abandon_probability",
    "wait_tail",
    "response_tail",
    *SERVICE_LEVELS,
    *COUNTS,
)
_WAITING = ("mean_in_queue", "mean_wait", PART_QUEUE)


class Estimate(NamedTuple):
    """The errors of some queues' results."""

    abs_errors: Float[Array, "queue column"]
    error: Float[Array, " queue"]  # the largest relative one; infinity where the result is of no use
    strict: Float[Array, " queue"]  # the same with no allowance for small probabilities
    lenient: Float[Array, " queue"]  # the same with that allowance also for the waits of those rare customers
    zeroed: Bool[Array, "queue column"]  # means that are known only to be negligible, and are reported as 0


def relative(amount: Array, scale: Array) -> Array:
    """Return the quotient, which is 0 without an amount, and infinite without a scale or for NaN."""
    xp = namespace(amount, scale)
    usable = (scale > 0) & (amount < np.inf)
    return xp.where(amount == 0, 0, xp.where(usable, amount / xp.where(usable, scale, 1), np.inf))


def is_probability(names: np.ndarray) -> np.ndarray:
    return np.isin(names, _PROBABILITIES)


def floors(values: Float[Array, "queue column"], names: np.ndarray) -> Float[Array, "queue column"]:
    """Return the least that each column's error is set against."""
    xp = namespace(values)
    delayed, mean_wait = (xp.abs(values[:, METRICS.index(name), None]) for name in ("wait_probability", "mean_wait"))
    of_all = np.isin(names, (*SERVICE_LEVELS, "response_tail"))
    is_quantile = np.isin(names, ("wait_quantile", OVERALL_QUANTILE))
    whole = xp.where(names == "wait_tail", delayed, np.where(of_all, 1.0, 0.0))  # of which the column is a share
    return xp.where(is_quantile, mean_wait, _WAIT_FLOOR * whole)


def estimate(
    values: Float[Array, "queue column"], remaining: Array, own_error: Float[Array, " queue"], names: np.ndarray
) -> Estimate:
    """Return the errors of the values. `remaining` is what refinement leaves, and `own_error` what a solve reports."""
    xp = namespace(values, remaining, own_error)
    with np.errstate(all="ignore"):
        errors = xp.maximum(remaining, -values) + own_error[:, None] * xp.abs(values)
        errors = xp.where(xp.isnan(errors), np.inf, errors)
        at_least = xp.maximum(values - errors, floors(values, names))
        strict = relative(errors, at_least)
        floored = xp.where(is_probability(names), relative(errors, xp.maximum(at_least, LEAST_PROBABILITY)), strict)

        place = METRICS.index("wait_probability")
        rare = (values[:, place] + errors[:, place] < LEAST_PROBABILITY)[:, None]
        negligible = rare & np.isin(names, _WAITING) & (errors < np.inf)
        zeroed = negligible & (floored > 1)
    return Estimate(
        abs_errors=errors,
        error=xp.where(zeroed, ZEROED, floored).max(1),
        strict=strict.max(1),
        lenient=xp.where(negligible, 0, floored).max(1),
        zeroed=zeroed,
    )
