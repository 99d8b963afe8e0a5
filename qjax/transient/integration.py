"""One pass through a day, and the metrics of each interval and of the whole day that follow from its sums.

The time that the arrivals of an interval wait is the time waited within it, plus what those in the line at its end have
yet to wait, less the same for those in the line at its start. Abandonment and time in service go alike.

For the service level the day is cut into pieces, such that the deadlines of a piece's arrivals lie in one interval.
If that is their own, all of them meet the same rates and are followed as one. If not, a Gauss rule sums over them.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import MEASURED, Totals
from qjax.numerics.arrays import Array, Count, Flag, Scalar, clipped, indicator, joined, namespace, ratio, stop_gradient
from qjax.numerics.block_tridiagonal import Rows
from qjax.numerics.compilation import program
from qjax.numerics.control_flow import masked_cond
from qjax.solvers.expansion.basis import Basis
from qjax.transient.boundary import DayTerms, apply_boundary
from qjax.transient.day import Day
from qjax.transient.generator import Interval, first_state
from qjax.transient.resolution import EMPTY, FLOOR, PERIODIC, PassConfig, PassSettings
from qjax.transient.stepper import advance
from qjax.transient.tagged_wait import (
    NOT_FOLLOWED,
    TaggedStart,
    TaggedTotals,
    index_of,
    propagate_tagged,
    service_to_go,
    within_reach,
)

COLUMNS = (*MEASURED, "service_level")
Table: TypeAlias = Float[Array, "interval_and_day column"]  # a last row for the whole day

_SHARES = np.isin(
    COLUMNS, ("wait_probability", "loss_probability", "abandon_probability", "utilization", "service_level")
)
_TIMES = np.isin(COLUMNS, ("mean_wait", "mean_response"))
_NO_NODE = -1  # This stands in place of a time at which the distribution is wanted.
_STRANDED = 1e-9  # If a larger share of arrivals waits for ever, that is not rounding.


class Sums(NamedTuple):
    """What the metrics are made of, by interval. All but the totals are sums over the customers who arrive in it."""

    totals: Totals
    waited: Array
    abandoned: Array
    service: Array
    stranded: Array
    in_time: Array  # who wait, and start by their deadline


class Pass(NamedTuple):
    """The result of one pass through a day."""

    sums: Sums
    segments: Count  # the most that a line was followed through
    truncated: Flag  # the line outgrew its places
    failed: Flag


class Pieces(NamedTuple):
    """The stretches of time that a day is cut into, in order, with one entry a piece."""

    interval: Array  # past the last one for the piece that closes the day
    opens: Array  # whether it is the first of its interval
    length: Array
    left: Array  # of its interval, at its start
    crosses: Array  # whether its deadlines lie in a later interval
    follows: Array  # whether those who wait as it opens an interval are followed to their end


class PieceResult(NamedTuple):
    """What one piece of a day adds to the sums."""

    totals: Totals
    ahead: TaggedTotals  # of those who wait just before it opens an interval
    in_service: Scalar  # the time that those in service then have left
    in_time: Scalar
    segments: Count
    truncated: Flag
    failed: Flag


class _TaggedLines(NamedTuple):
    """Lines of tagged customers, with where each starts, and what it weighs in a piece's service level."""

    lines: Float[Array, "line place term"]
    starts: TaggedStart
    weights: Float[Array, " line"]

    @classmethod
    def of(
        cls, lines: Array, interval: Array, left: Array | float, horizon: Array, weights: Array | float
    ) -> "_TaggedLines":
        """Return these lines, each of whose other fields may be given once for all of them."""
        each = functools.partial(jnp.broadcast_to, shape=len(lines))
        return cls(lines, TaggedStart(each(interval), each(left), each(horizon)), each(weights))


def _pieces(config: PassConfig, day: Day, within: Scalar) -> Pieces:
    """Return the day cut at each interval's start, and `within` before each interval's end."""
    count, ends = len(day.length), jnp.cumsum(day.length)
    starts = jnp.append(0, ends[:-1])
    cuts = ends - within
    if config.start == PERIODIC:
        cuts -= ends[-1] * jnp.floor(lax.stop_gradient(cuts / ends[-1]))
    else:  # nothing changes at the end of the last interval
        cuts = jnp.where(cuts < 0, 0, cuts).at[-1].set(ends[-1])
    times = jnp.concatenate([starts, cuts]) if config.by_interval else starts
    order = jnp.argsort(lax.stop_gradient(times), stable=True)
    times, opens = jnp.append(times[order], ends[-1]), jnp.append(order < count, True)
    interval = jnp.cumsum(opens) - 1
    length, left = jnp.diff(times, append=ends[-1]), ends[jnp.minimum(interval, count - 1)] - times
    crosses = (left - length / 2 < within) & ((interval < count - 1) | (config.start == PERIODIC))
    follows = opens & (config.by_interval | (interval % count == 0))
    return Pieces(interval=interval, opens=opens, length=length, left=left, crosses=crosses, follows=follows)


def _through_piece(
    terms: DayTerms, settings: PassSettings, day: Day, to_go: Array, within: Scalar, x: Rows, piece: Pieces
) -> tuple[Rows, PieceResult]:
    """Return the distribution x, given as [level, state], after a piece, and what the piece adds to the sums."""
    config, before = terms.config, index_of(terms.config, day, piece.interval - 1)
    old, now = Interval(terms, day.at(before)), Interval(terms, day.at(index_of(config, day, piece.interval)))
    present = old.waiting(x)
    in_service = terms.in_phases(old.by_term(x).sum(2), old.day) @ to_go[piece.interval - 1]
    x = masked_cond(piece.opens, lambda: apply_boundary(terms, x, old.day, now.day), x)
    at_nodes = piece.crosses & (settings.node_weights > 0)
    result = advance(config, settings, now.level_chain, x, piece.length, jnp.where(at_nodes, settings.nodes, _NO_NODE))

    # Three kinds of customers are tagged. An arrival's line is scaled to one customer, and cut where none is in time.
    per_arrival = lax.stop_gradient(ratio(1, now.day.rate))
    arriving = jax.vmap(now.joining)(jnp.concatenate([result.mean[None], result.at_nodes]))
    arriving = arriving * per_arrival * indicator(within_reach(config, settings, day, within))[:, None]
    already_waiting = _TaggedLines.of(
        lines=present[None],
        interval=piece.interval - 1,
        left=0.0,
        horizon=jnp.where(piece.follows, jnp.inf, NOT_FOLLOWED),
        weights=0.0,
    )
    # A time of 0 adds nothing to the service level, but it has a derivative.
    deadline = jnp.where(within >= 0 if config.is_differentiated else within > 0, within, NOT_FOLLOWED)
    all_arrivals = _TaggedLines.of(
        lines=arriving[:1],
        interval=piece.interval,
        left=2 * within + now.day.mean,  # so long that they meet no boundary, as their deadlines do not
        horizon=jnp.where(piece.crosses, NOT_FOLLOWED, deadline),
        weights=indicator(~piece.crosses),
    )
    arrivals_at_nodes = _TaggedLines.of(
        lines=arriving[1:],
        interval=piece.interval,
        left=piece.left - piece.length * settings.nodes,
        horizon=jnp.where(at_nodes, deadline, NOT_FOLLOWED),
        weights=jnp.where(at_nodes, settings.node_weights, 0),
    )
    # One loop takes all three kinds, so that it is compiled once.
    lines, starts, weights = joined([already_waiting, all_arrivals, arrivals_at_nodes])
    tagged, segments, failed = lax.map(lambda job: propagate_tagged(terms, settings, day, to_go, *job), (lines, starts))
    return result.end, PieceResult(
        totals=now.totals(piece.length * result.mean),
        ahead=TaggedTotals._make(part[0] for part in tagged),
        in_service=jnp.where(piece.opens, in_service, 0),
        in_time=piece.length * ratio(weights[1:] @ tagged.started[1:], per_arrival),
        segments=segments.max(),
        truncated=result.truncated,
        failed=result.failed | failed.any(),
    )


class Prepared(NamedTuple):
    """What a pass starts from."""

    x: Rows  # the distribution just before the day
    unsettled: Flag  # whether the search for it failed
    to_go: Array  # from `service_to_go`
    pieces: Pieces


def _prepare(config: PassConfig, settings: PassSettings, basis: Basis, day: Day, within: Scalar) -> Prepared:
    x, unsettled = first_state(DayTerms(config, settings.tables, basis), settings, day)
    return Prepared(x=x, unsettled=unsettled, to_go=service_to_go(config, day), pieces=_pieces(config, day, within))


_prepare_empty, _prepare_settled = program(static=1, optimised=False)(_prepare), program(static=1)(_prepare)


def prepare(config: PassConfig, settings: PassSettings, basis: Basis, day: Day, within: Scalar) -> Prepared:
    """Return what a pass through a known day starts from, in NumPy."""
    compiled = _prepare_empty if config.start == EMPTY else _prepare_settled
    return jax.device_get(compiled(config, settings, basis, day, within))


@program(static=1)
def one_piece(
    config: PassConfig,
    settings: PassSettings,
    basis: Basis,
    day: Day,
    to_go: Array,
    within: Scalar,
    x: Rows,
    piece: Pieces,
) -> tuple[Rows, PieceResult]:
    """Return the distribution after one piece of a day, and what the piece adds to the sums."""
    return _through_piece(DayTerms(config, settings.tables, basis), settings, day, to_go, within, x, piece)


def sums_of(interval: Array, outcomes: PieceResult, servers: Array, servers_before: Array) -> Sums:
    """Return the sums of some intervals in a row, from their pieces and the one that opens the next interval.

    `interval` counts each piece's from the first. The servers are those of each interval, and of the one before it.
    """
    xp, count = namespace(interval, outcomes, servers), len(servers)

    def by_interval(part: Array) -> Array:
        if xp is np:
            return np.bincount(interval, part, count + 1)
        return jax.ops.segment_sum(part, interval, count + 1, indices_are_sorted=True)

    totals, ahead, in_service, in_time = jax.tree.map(by_interval, outcomes[:4])
    totals, change = Totals._make(part[:-1] for part in totals), TaggedTotals._make(map(xp.diff, ahead))
    overtime = in_service[:-1] * xp.maximum(servers_before - servers, 0) / xp.maximum(servers_before, 1)
    return Sums(
        totals=totals,
        waited=totals.queued + change.waited,
        abandoned=totals.abandoned + change.abandoned,
        service=totals.busy + change.service + xp.diff(in_service) + overtime,
        stranded=change.stranded,
        in_time=in_time[:-1],
    )


def _pass_of(config: PassConfig, day: Day, prepared: Prepared, outcomes: PieceResult) -> Pass:
    servers = day.chain.servers
    before = namespace(servers).append(servers[-1 if config.start == PERIODIC else 0], servers[:-1])
    sums = sums_of(prepared.pieces.interval, outcomes, servers, before)
    truncated, failed = (namespace(flags).any(flags) for flags in (outcomes.truncated, outcomes.failed))
    return Pass(sums, outcomes.segments.max(), truncated, failed | prepared.unsettled)


def pass_by_pieces(config: PassConfig, settings: PassSettings, basis: Basis, day: Day, within: Scalar) -> Pass:
    """Return what `one_pass` does, by the program that a search for the servers has compiled already."""
    prepared = prepare(config, settings, basis, day, within)
    shared: tuple[PassSettings, Basis, Day, Array, Scalar] = jax.device_put(
        (settings, basis, day, prepared.to_go, within)
    )
    x, outcomes = prepared.x, []
    for piece in zip(*prepared.pieces):
        x, outcome = one_piece(config, *shared, x, Pieces._make(piece))
        outcomes.append(jax.device_get(outcome))
    return _pass_of(config, day, prepared, jax.tree.map(lambda *parts: np.array(parts), *outcomes))


@program(static=1)
def one_pass(config: PassConfig, settings: PassSettings, basis: Basis, day: Day, within: Scalar) -> Pass:
    """Return the sums of one day. `within` is the time of the service level."""
    terms, prepared = DayTerms(config, settings.tables, basis), _prepare(config, settings, basis, day, within)

    @jax.checkpoint
    def carry(x: Rows, piece: Pieces) -> tuple[Rows, PieceResult]:
        return _through_piece(terms, settings, day, prepared.to_go, within, x, piece)

    return _pass_of(config, day, prepared, lax.scan(carry, prepared.x, prepared.pieces)[1])


def tabulate(day: Day, sums: Sums) -> Table:
    """Return the metrics. One that averages over nothing, as the wait where nobody arrives, is NaN."""
    xp = namespace(day, sums)
    staffed = day.chain.servers > 0
    busy_share = xp.where(staffed, sums.totals.busy, 0) / xp.maximum(day.chain.servers, 1)
    sums, busy_share, staffed_time = jax.tree.map(
        lambda part: xp.append(part, part.sum()), (sums, busy_share, xp.where(staffed, sums.totals.time, 0))
    )
    totals = sums.totals
    admitted, offered = totals.admitted, totals.offered

    def over(amount: Array, base: Array) -> Array:
        return xp.where(base > 0, amount / xp.where(base > 0, base, 1), np.nan)

    stranded = (sums.stranded > _STRANDED * admitted) & (admitted > 0)
    values = {
        "mean_in_system": over(totals.busy + totals.queued, totals.time),
        "mean_in_queue": over(totals.queued, totals.time),
        "mean_wait": over(sums.waited, admitted),
        "mean_response": over(sums.waited + sums.service, admitted),
        "wait_probability": over(totals.delayed, admitted),
        "loss_probability": over(totals.lost, offered),
        "abandon_probability": over(sums.abandoned, offered),
        "throughput": over(totals.completions, totals.time),
        "utilization": over(busy_share, staffed_time),
        "service_level": over(totals.served_at_once + sums.in_time, offered),
    }
    table = clipped(xp.stack([values[name] for name in COLUMNS], 1), 0, np.where(_SHARES, 1, np.inf))
    return xp.where(stranded[:, None] & _TIMES, np.inf, table)


def scales(day: Day, table: Table) -> Table:
    """Return what the error of each entry is set against."""
    xp = namespace(day, table)
    mean = stop_gradient(xp.append(day.mean, day.mean.mean()))[:, None]
    units = xp.where(_TIMES, mean, xp.where(np.array(COLUMNS) == "throughput", 1 / mean, 1))
    return xp.maximum(stop_gradient(table), FLOOR * units)
