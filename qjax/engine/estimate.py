"""The error of a ladder's last degree, from its changes over the degrees before.

Convergence is not monotone: one change can be small by accident, and a small probability can still be growing by
factors. `benchmarks/honesty.py` sets the estimate beside the true error, and is where the numbers below come from.

Everything here works on traced values too. A *column* is a scalar metric, or the answer at one point.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qjax.metrics.questions import COUNTS
from qjax.metrics.scalars import METRICS, SERVICE_LEVELS
from qjax.numerics.arrays import Array, namespace

DEPTH = 4  # degrees that the estimate looks at
LEAST_PROBABILITY = 1e-9  # a smaller one counts as this, unless the result is to be called exact
ZEROED = 1.0  # the relative error of giving a negligible mean as 0

_SAFETY = 4.0
_ROUNDING_SAFETY = 30.0  # on the difference between two roundings of the exact chain
_SLOWEST = 0.8  # pace, the ratio of successive changes, that is assumed at worst,
_FASTEST = 0.25  # at best,
_UNSEEN_PACE = 0.6  # and after a single change
_ACCIDENT = 0.3  # a change below this share of what the pace before foretold is taken to be an accident
# Of the delayed customers, or of all. The other methods too give smaller shares to a fixed precision.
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
_WAITING = ("mean_in_queue", "mean_wait")


class Estimate(NamedTuple):
    doubts: Float[Array, "queue column"]  # absolute errors
    error: Float[Array, " queue"]  # the largest relative one; infinity where the degree is of no use
    strict: Float[Array, " queue"]  # the same with no allowance for small probabilities
    lenient: Float[Array, " queue"]  # the same with that allowance also for the waits of those rare customers
    zeroed: Bool[Array, "queue column"]  # means that are known only to be negligible, and are reported as 0


def column_names(questions: Mapping[str, Array]) -> np.ndarray:
    return np.array([*METRICS, *(name for name, points in questions.items() for _ in range(points.shape[1]))])


def is_probability(names: np.ndarray) -> np.ndarray:
    return np.isin(names, _PROBABILITIES)


def _over(amount: Array, scale: Array) -> Array:
    """Return the quotient, which is 0 without an amount, and infinite without a scale or for NaN."""
    xp = namespace(amount, scale)
    usable = (scale > 0) & (amount < np.inf)
    return xp.where(amount == 0, 0, xp.where(usable, amount / xp.where(usable, scale, 1), np.inf))


def remaining_errors(history: Float[Array, "depth queue column"], tried: Array, again: Array) -> Array:
    """Return absolute errors. `tried` counts the degrees so far, and `again` marks the full degree's second run."""
    xp = namespace(history)
    last, before, earlier = (xp.abs(history[k] - history[k + 1]) for k in range(DEPTH - 1))
    has_before, has_earlier = (tried > 2)[:, None], (tried > 3)[:, None]
    last_pace = xp.where(has_before, _over(last, before), _UNSEEN_PACE)
    pace_before = xp.where(has_earlier, xp.minimum(_over(before, earlier), 1), _FASTEST)
    change = xp.maximum(last, xp.where(has_before, _ACCIDENT * pace_before * before, 0))
    pace = xp.clip(xp.maximum(last_pace, pace_before), _FASTEST, _SLOWEST)
    remaining = _SAFETY * change * pace / (1 - pace)  # the sum of all further changes, if they shrink at that pace
    doubts = xp.where(again[:, None], _ROUNDING_SAFETY * last, remaining)
    return xp.where(xp.isnan(doubts + history[0]) | (tried < 2)[:, None], np.inf, doubts)


def floors(values: Float[Array, "queue column"], names: np.ndarray) -> Float[Array, "queue column"]:
    """Return the least that each column's error is set against."""
    xp = namespace(values)
    delayed, mean_wait = (xp.abs(values[:, METRICS.index(name), None]) for name in ("wait_probability", "mean_wait"))
    of_all = np.isin(names, (*SERVICE_LEVELS, "response_tail"))
    return _WAIT_FLOOR * (of_all + delayed * (names == "wait_tail")) + mean_wait * (names == "wait_quantile")


def estimate(
    history: Float[Array, "depth queue column"], tried: Array, again: Array, own_error: Array, names: np.ndarray
) -> Estimate:
    """Return the errors of `history[0]`. `own_error` is relative, and what the solve itself reports."""
    xp, values = namespace(history, own_error), history[0]

    with np.errstate(all="ignore"):
        doubts = xp.maximum(remaining_errors(history, tried, again), -values) + own_error[:, None] * xp.abs(values)
        at_least = xp.maximum(values - doubts, floors(values, names))
        strict = _over(doubts, at_least)
        relative = xp.where(is_probability(names), _over(doubts, xp.maximum(at_least, LEAST_PROBABILITY)), strict)

        place = METRICS.index("wait_probability")
        rare = (values[:, place] + doubts[:, place] < LEAST_PROBABILITY)[:, None]
        negligible = rare & np.isin(names, _WAITING) & (doubts < np.inf)
        zeroed = negligible & (relative > 1)
    return Estimate(
        doubts=doubts,
        error=xp.where(zeroed, ZEROED, relative).max(1),
        strict=strict.max(1),
        lenient=xp.where(negligible, 0, relative).max(1),
        zeroed=zeroed,
    )
