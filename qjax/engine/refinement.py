"""The refinement loop, which steady states, plans and days share: solve ever more finely until the error is accepted.

A *step* counts a row's resolutions from 0, such as the widths of the expansion. A *column* is one number of its result.
The error of a step is estimated from the changes over the steps before it. Convergence is not monotone: one change
can be small by accident. `benchmarks/honesty.py` sets the estimate beside the true error, and gives the numbers below.

The first few steps are solved together. Under `jit` nothing can be decided by their results, so they are the only ones.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.metrics.error_estimate import relative
from qjax.numerics.arrays import Array, namespace, take

DEPTH = 3  # The estimate looks at this many steps.

_REMAINDER_SAFETY = 2.0  # The sum of all further changes is multiplied by this.
_ROUNDING_SAFETY = 30.0  # The difference between two roundings of the exact chain is multiplied by this.
# The *pace* is the ratio of a change to the one before.
_SLOWEST_PACE = 2 / 3  # No higher pace is assumed.
_ALTERNATING_PACE = 0.5  # No higher pace is assumed where changes alternate in sign, and so do not add up.
USUAL_PACE = 1 / 3  # No lower pace is assumed, unless a method knows better and the result has several digits.


class Solves(NamedTuple):
    """The results of some requests, each of which is one row at one step."""

    values: Float[Array, "request column"]  # without derivatives; NaN where a solve failed
    repeats: Bool[np.ndarray, " request"]  # it differs from the step before by rounding alone
    paces: Float[np.ndarray, " request"]  # the lowest to assume
    truncated: Bool[np.ndarray, " request"]  # it needs more levels


class Latest(NamedTuple):
    """Where some rows stand."""

    rows: Int[np.ndarray, " row"]
    steps: Int[np.ndarray, " row"]
    requests: Int[np.ndarray, " row"]  # that gave these results, counted over all calls of `solve`
    values: Float[Array, "row column"]
    errors: Float[Array, "row column"]  # absolute; infinity where nothing is known


class Refinable(Protocol):
    """Rows that can be solved at several resolutions."""

    def solve(self, rows: Int[np.ndarray, " request"], steps: Int[np.ndarray, " request"]) -> Solves:
        """Solve each of these rows at its step. A row may come several times."""

    def enlarge(self, rows: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
        """Give these rows more levels, and return which of them could have more."""

    def review(self, latest: Latest) -> Bool[np.ndarray, " row"]:
        """Take these results, and return which of the rows should go on to their next step."""


def remaining_errors(
    history: Float[Array, "depth row column"], tried: Int[np.ndarray, " row"], solves: Solves
) -> Float[Array, "row column"]:
    """Return the absolute errors of `history[0]`, which are these solves, and the latest of `tried` steps."""
    if (tried < 2).all():
        return np.full(history.shape[1:], np.inf)
    xp = namespace(history)
    with np.errstate(all="ignore"):
        last, before = xp.abs(history[0] - history[1]), xp.abs(history[1] - history[2])
        has_before = (tried > 2)[:, None] & (before < np.inf)
        fastest = xp.maximum(xp.minimum(relative(last, xp.abs(history[0])) ** 0.25, USUAL_PACE), solves.paces[:, None])
        alternates = has_before & (xp.sign(history[0] - history[1]) == xp.sign(history[2] - history[1]))
        slowest = xp.where(alternates, _ALTERNATING_PACE, _SLOWEST_PACE)
        pace = xp.clip(xp.where(has_before, relative(last, before), np.inf), fastest, slowest)
        change = xp.maximum(last, xp.where(has_before, fastest**2 * before, 0))  # a smaller one is an accident
        remaining = _REMAINDER_SAFETY * change * pace / (1 - pace)  # if the changes go on shrinking at that pace
        errors = xp.where(solves.repeats[:, None], _ROUNDING_SAFETY * last, remaining)
        return xp.where(xp.isnan(errors + history[0]) | (tried < 2)[:, None], np.inf, errors)


def refine(client: Refinable, first: Int[np.ndarray, " row"], last: Int[np.ndarray, " row"]) -> None:
    """Solve each row at its steps from `first` to `last`, and then step by step for as long as the client asks.

    A row whose `last` is below its `first` is left out. One whose last solve was truncated is solved again.
    """
    low, high = first.copy(), last.copy()
    active = np.flatnonzero(low <= high)
    solved: list[Array] = []
    history = np.zeros((DEPTH, len(first)), np.int64)  # each row's latest requests, the last one first
    while len(active):
        counts = high[active] - low[active] + 1
        finest = np.cumsum(counts) - 1  # the request of each row's highest step
        steps = np.repeat(high[active] - finest, counts) + np.arange(counts.sum())
        solves = client.solve(np.repeat(active, counts), steps)
        earlier = sum(map(len, solved))
        solved.append(solves.values)

        again = solves.truncated[finest]
        again[again] = client.enlarge(active[again])
        rows, finest, counts = active[~again], finest[~again], counts[~again]
        back = np.arange(DEPTH)[:, None]
        history[:, rows] = np.where(back < counts, earlier + finest - back, history[np.maximum(back - counts, 0), rows])
        values = namespace(solved).concatenate(solved)[history[:, rows]]
        errors = remaining_errors(values, high[rows] - first[rows] + 1, take(solves, finest))
        latest = Latest(rows=rows, steps=high[rows], requests=history[0, rows], values=values[0], errors=errors)

        onward = rows[client.review(latest)] if len(rows) else rows
        low[onward] = high[onward] = high[onward] + 1
        active = np.union1d(active[again], onward)
