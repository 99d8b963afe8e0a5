"""Constant gaps g beside a constant service s, exactly: from empty, and with departures first at ties.

A service spans m = ceil(s / g) arrivals. With c servers and R waiting places there are three cases.

1. If m <= c, nobody waits or is lost.
2. Otherwise, if R = 0, each server takes every m-th arrival, and c of m are served.
3. Otherwise the room fills, and server i finishes at the times i g + k s. The place that this frees is taken by the
   next arrival, a *lag* later, who starts R departures on. If s / g is p / q in lowest terms, the lag takes the values
   0, g / q, ..., (q - 1) g / q equally often.

The number in the system takes only two values, one apart. The metrics jump where s / g passes a whole number, and the
mean wait at every fraction. So a ratio within rounding of a fraction counts as that fraction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.metrics.queries import COUNTS, RESPONSES, TIMES
from qjax.model import features
from qjax.model.chain import Chain, Shape, mean_service
from qjax.model.tail import no_geometric
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.roots import bisect
from qjax.solvers import Exactness, Layout, Outcome, Solver, Task, constant_gaps

_TIE = 4e-15  # Two times within this relative distance are the same: it is a few roundings of a mean or a rate.
_IRRATIONAL = 2.0**40  # This stands for the denominator of a ratio that is no simple fraction.
_LARGEST_DENOMINATOR = 2.0**20  # With larger denominators, every ratio is within rounding of some fraction.
_CONVERGENTS = 32  # So many convergents suffice, since their denominators grow at least as Fibonacci's numbers do.
_ON_A_STEP = 1e-9  # A time within this share of a step of the wait's distribution counts as reaching it.


class SteadyCycle(NamedTuple):
    """The pattern that the queue repeats, from which the distributions follow."""

    gap: Scalar
    admitted: Scalar  # the share of arrivals
    most: Scalar  # in the system; those admitted find one fewer
    below: Scalar  # the share of time with one fewer
    waits: Flag  # whether it is case 3
    lags: Scalar  # q
    spans: Float[Array, " 2"]  # the times that R departures take, without and with one more long pause between them
    shares: Float[Array, " 2"]  # of the customers for whom they take that


def _denominator(ratio: Scalar) -> Scalar:
    """Return that of the simplest fraction within rounding of the ratio, by its continued fraction."""

    def next_convergent(_: Count, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        rest, before, last = state
        found = (jnp.abs(ratio * last - jnp.round(ratio * last)) <= _TIE * ratio * last) | (last > _LARGEST_DENOMINATOR)
        inverse = 1 / jnp.where(found, 1, rest)
        following = jnp.floor(inverse) * last + before
        return inverse % 1, jnp.where(found, before, last), jnp.where(found, last, following)

    last = lax.fori_loop(0, _CONVERGENTS, next_convergent, (ratio % 1, jnp.float64(0), jnp.float64(1)))[2]
    return jnp.where(last > _LARGEST_DENOMINATOR, _IRRATIONAL, last)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals."""
    chain, service, gap = task.chain, mean_service(task.chain), 1 / task.chain.arrivals.exits.sum()
    ratio, servers = service / gap, chain.servers
    spanned = jnp.ceil(ratio * (1 - _TIE))  # m
    loses, room = spanned > servers, jnp.where(shape.unlimited, 0, chain.capacity - servers)
    waits = loses & (room > 0)
    admitted = jnp.where(loses, servers / jnp.where(waits, ratio, spanned), 1)

    lags = _denominator(lax.stop_gradient(ratio))
    mean_lag = gap * (1 - 1 / lags) / 2
    rounds, rest = jnp.divmod(room, servers)
    shorter = rounds * service + rest * gap
    most = jnp.where(loses, servers + room, spanned)
    cycle = SteadyCycle(
        gap=gap,
        admitted=admitted,
        most=most,
        below=jnp.clip(jnp.where(waits, servers * mean_lag / service, most - admitted * ratio), 0, 1),
        waits=waits,
        lags=lags,
        spans=jnp.stack([shorter, shorter + service - servers * gap]),
        shares=jnp.stack([1 - rest / servers, rest / servers]),
    )
    of_one_arrival = Totals(
        time=gap,
        busy=admitted * service,
        queued=admitted * waits * (room * service / servers - mean_lag),
        served_at_once=jnp.where(waits, 0, admitted),
        delayed=admitted * waits,
        lost=1 - admitted,
        completions=admitted,
        abandoned=0 * admitted,
    )
    return Outcome(totals=of_one_arrival, error=jnp.float64(ROUNDING), detail=cycle, geometric=no_geometric())


def _wait_tail(cycle: SteadyCycle, t: Scalar) -> Scalar:
    shorter_lags = jnp.ceil(cycle.lags * (cycle.spans - t) / cycle.gap - _ON_A_STEP)
    return jnp.where(cycle.waits, cycle.shares @ jnp.clip(shorter_lags / cycle.lags, 0, 1), indicator(t < 0))


def _wait_quantile(cycle: SteadyCycle, share: Scalar) -> Scalar:
    """Return the least wait that this share has at most. It moves as it would if the lag were uniform."""
    fixed = lax.stop_gradient(cycle)
    longest = jnp.maximum(fixed.spans.max(), fixed.gap)

    def is_enough(t: Scalar) -> Flag:
        tail = _wait_tail(fixed, t)
        return (tail <= 1 - share + ROUNDING) & (tail < 1 - ROUNDING)

    found = bisect(is_enough, longest * ROUNDING, 2 * longest) + _ON_A_STEP * fixed.gap / fixed.lags
    knots = jnp.sort(jnp.append(cycle.spans - cycle.gap, cycle.spans))
    smooth = jnp.interp(share, jnp.clip((knots[:, None] - cycle.spans) / cycle.gap + 1, 0, 1) @ cycle.shares, knots)
    return jnp.where(cycle.waits, lax.stop_gradient(found - smooth) + smooth, 0)


def answer(
    shape: Shape, query: str, chain: Chain, detail: SteadyCycle, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    if query in COUNTS:
        below = detail.admitted if query == "arrival_pmf" else detail.below
        counts, shares = detail.most - np.array([1, 0]), jnp.stack([below, 1 - below])
        at_least = jnp.maximum(counts - chain.servers, 0) >= points[:, None]
        return (at_least if query == "queue_tail" else counts == points[:, None]) @ shares
    service = chain.constants.values[0] if query in RESPONSES else 0.0  # type: ignore[union-attr]
    if query.endswith("quantile"):
        return service + lax.map(lambda share: _wait_quantile(detail, share), points)
    tail = lax.map(lambda t: _wait_tail(detail, t), points - service)
    return tail if query.endswith("tail") else detail.admitted * (1 - tail)


METHOD = Solver(
    name="deterministic",
    exactness=Exactness.EXACT,
    covers=frozenset({features.UNLIMITED_ROOM, features.FINITE_ROOM, features.ONLY_CONSTANTS, *features.CONSTANT}),
    needs=frozenset({features.ONLY_CONSTANTS}),
    cost=constant_gaps.cost,
    size_limits=(),
    layout=lambda shape, sizes: Layout(servers=np.zeros_like(sizes.servers), levels=np.zeros_like(sizes.servers)),
    solve=solve,
    answer=answer,
    queries=COUNTS | TIMES,
    automatic=True,
)
