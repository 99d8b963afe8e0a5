"""What becomes of customers who are waiting, from some moment on.

Nobody who comes later matters to them, so each needs only a place in the line and the servers' phases. A *line* holds
the expected number of them by place and term. Its row 0 holds those who have started since, by service phase.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator, ratio
from qjax.numerics.block_tridiagonal import LevelBlocks, Rows, Window
from qjax.numerics.control_flow import masked_cond, masked_while
from qjax.numerics.dense import exponential, inverse
from qjax.solvers.expansion.blocks import Blocks
from qjax.transient.boundary import DayTerms, change_basis
from qjax.transient.day import Day
from qjax.transient.resolution import PERIODIC, PassConfig, PassSettings
from qjax.transient.stepper import LevelChain, advance

MOST_SEGMENTS = 10**5  # One line is followed through at most this many intervals.
NOT_FOLLOWED = -1.0  # This horizon skips a line.
_GONE = 0.01  # A line counts as empty once its customers are fewer than this share of the accuracy.
_GROWTH = 4.0  # After the last interval, each segment is this many times as long as the one before.


class TaggedTotals(NamedTuple):
    """Sums over the customers of a line."""

    waited: Scalar
    abandoned: Scalar
    started: Scalar
    service: Scalar  # the time that those who start will be served
    stranded: Scalar  # who wait for ever, since the day ends with no servers


class TaggedStart(NamedTuple):
    """Where to follow a line from."""

    interval: Count  # -1 is the one before the first
    left: Scalar  # of that interval
    horizon: Scalar  # how long to follow it, or `NOT_FOLLOWED`


class _Propagation(NamedTuple):
    """The state of the loop that follows a line through the intervals."""

    line: Rows
    at: TaggedStart
    tagged: TaggedTotals
    segments: Count
    failed: Flag


def index_of(config: PassConfig, day: Day, interval: Count) -> Count:
    """Return whose parameters hold in an interval, which may lie outside the day."""
    count = len(day.length)
    return interval % count if config.start == PERIODIC else jnp.clip(interval, 0, count - 1)


def service_to_go(config: PassConfig, day: Day) -> Float[Array, "interval_and_start service_phase"]:
    """Return the mean time that is left of a service in each phase, as each interval ends. Row -1 is before them."""
    phases = config.shape.service_phases

    def back(later: jax.Array, interval: Day) -> tuple[jax.Array, Array]:
        """The map from the times at the day's end to those at this point is affine: the last column is its offset."""
        unfinished = exponential(interval.service_generator * interval.length, traced=config.is_differentiated)
        within = (interval.to_go - unfinished @ interval.to_go)[:, None] * indicator(jnp.arange(phases + 1) == phases)
        return unfinished @ later + within, later

    whole, maps = lax.scan(back, jnp.eye(phases, phases + 1), day, reverse=True)
    at_end = inverse(jnp.eye(phases) - whole[:, :-1]) @ whole[:, -1] if config.start == PERIODIC else day.to_go[-1]
    return jnp.concatenate([maps, whole[None]]) @ jnp.append(at_end, 1)


def _on_terms(by_phase: Array, terms: int) -> Array:
    return jnp.pad(by_phase, [(0, terms - size) for size in by_phase.shape])


def _tagged_chain(terms: DayTerms, interval: Day) -> LevelChain:
    """Return the chain that a line follows in an interval, whose levels are its places."""
    shape, chain = terms.config.shape, interval.chain
    model, size = terms.model(interval), shape.terms
    starts = model.servers.finish(chain.servers)[:, :1] * _on_terms(interval.alpha, size)
    in_service = _on_terms(interval.service_generator, size)
    moves, same_term = model.servers.moves(chain.servers), Blocks(model, shape, chain.servers).same_term

    def level(place: Count) -> LevelBlocks:
        moves_up = model.advance + chain.abandon_rate(place - 1) * same_term
        return LevelBlocks(
            down=jnp.where(place > 1, moves_up, jnp.where(place == 1, starts, 0)),
            local=jnp.where(place > 0, moves - chain.abandon_rate(place) * same_term, in_service),
            up=None,
        )

    top = jnp.int64(terms.config.max_queue + 1)
    return LevelChain(level=level, masses=1, top=top, reach=lambda support, *_: Window(0 * support.low, support.high))


def _apply_boundary(terms: DayTerms, line: Rows, old: Day, new: Day) -> Rows:
    """Return the line just after a boundary. Every server is busy, and new ones take those at its head."""
    size, places = line.shape[1], jnp.arange(len(line))
    staying = jnp.minimum(old.chain.servers, new.chain.servers)
    added = new.chain.servers - staying
    thinning = jnp.diag(ratio(terms.norms(staying), terms.norms(old.chain.servers)))
    moved = jnp.take(line, places + added, 0, mode="fill", fill_value=0) @ change_basis(
        terms, thinning, old, new, staying, added
    )
    taken = line[:, 0] @ ((places > 0) & (places <= added))
    return moved.at[0].set(taken * _on_terms(new.alpha, size))


def within_reach(config: PassConfig, settings: PassSettings, day: Day, within: Scalar) -> Bool[Array, " place"]:
    """Return the places from which a customer has a chance to start in this time, at any hour."""
    chain = day.chain
    fastest = chain.service.exits.max((1, 2, 3)) * chain.servers + chain.abandon_rate(config.max_queue)
    departures = fastest.max() * within
    boundaries = jnp.floor(within / day.length.min()) + 1
    added = (chain.servers - jnp.roll(chain.servers, 1)).max()
    rarity = -jnp.log(_GONE * settings.accuracy)
    surplus = jnp.sqrt(2 * rarity * departures) + rarity / 3 + 1  # Bernstein's bound on a Poisson count
    reach = departures + surplus + jnp.where(added > 0, added * boundaries, 0)
    return ~(jnp.arange(config.max_queue + 1) > lax.stop_gradient(reach))


def propagate_tagged(
    terms: DayTerms, settings: PassSettings, day: Day, to_go: Array, line: Rows, start: TaggedStart
) -> tuple[TaggedTotals, Count, Flag]:
    """Follow the customers of a line up to `start.horizon`.

    Return their totals, the number of intervals that this took, and whether it failed. `to_go` is from `service_to_go`.
    `TaggedTotals.service` is right only for a horizon without end.
    """
    config, count, phases = terms.config, len(day.length), terms.config.shape.service_phases

    def waiting(line: Rows) -> Scalar:
        return line[1:, 0].sum()

    def segment(state: _Propagation) -> _Propagation:
        line, (interval, left, horizon) = state.line, state.at
        onward = (state.segments > 0) | (left <= 0)
        old, interval = day.at(index_of(config, day, interval)), jnp.where(onward, interval + 1, interval)
        index = index_of(config, day, interval)
        new = day.at(index)
        line = masked_cond(onward, lambda: _apply_boundary(terms, line, old, new), line)
        past_the_end = (interval >= count) & (config.start != PERIODIC)
        lasting = lax.stop_gradient(jnp.maximum(new.length, new.mean)) * _GROWTH ** jnp.maximum(interval - count, 0)
        left = jnp.where(onward, jnp.where(past_the_end, lasting, new.length), left)
        last = horizon < left
        time = jnp.where(last, horizon, left)

        result = advance(config, settings, _tagged_chain(terms, new), line, time, jnp.zeros(0))
        waited = time * waiting(result.mean)
        abandoned = new.chain.abandon_rate(1) * waited
        stuck = past_the_end & (new.chain.servers == 0) & ~new.chain.is_impatient
        more = TaggedTotals(
            waited=waited,
            abandoned=abandoned,
            started=waiting(state.line) - waiting(result.end) - abandoned,
            service=time * result.mean[0, :phases].sum() + result.end[0, :phases] @ to_go[index],
            stranded=jnp.where(stuck, waiting(result.end), 0),
        )
        return _Propagation(
            line=jnp.asarray(result.end).at[0].set(0),
            at=TaggedStart(interval, left, jnp.where(last | stuck, NOT_FOLLOWED, horizon - time)),
            tagged=TaggedTotals._make(map(jnp.add, state.tagged, more)),
            segments=state.segments + 1,
            failed=result.failed,
        )

    def unsettled(state: _Propagation) -> Flag:
        return (jnp.abs(state.line[1:, 0]).sum() > _GONE * settings.accuracy) & (state.at.horizon >= 0)

    def going(state: _Propagation) -> Flag:
        return unsettled(state) & ~state.failed & (state.segments < MOST_SEGMENTS)

    nothing = TaggedTotals._make(jnp.zeros(len(TaggedTotals._fields)))
    last = masked_while(
        going,
        segment,
        _Propagation(line, start, nothing, jnp.int64(0), jnp.bool_(False)),
        config.bound(config.segments),
    )
    return last.tagged, last.segments, last.failed | unsettled(last)
