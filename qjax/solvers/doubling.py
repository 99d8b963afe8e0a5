"""Crossing many like levels at once.

A stretch of levels is summed up by how the chain leaves it, given how it entered. Two stretches join into one with
products and one small inverse, all of non-negative terms. So k levels cost about log2(k) joins, and an unlimited
room is the limit: this is the doubling algorithm for the matrix-geometric solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Array, select
from qjax.numerics.linalg import occupancy, stationary
from qjax.numerics.loops import repeat
from qjax.solvers.elimination import Below, crossings, flat, padding, round_trip, totals_of, visit_of
from qjax.solvers.outcome import Totals
from qjax.solvers.within import factor, stay

_NEGLIGIBLE = 1e-24  # the chance of getting through, at which a stretch stands for an unlimited room
_MOST_JOINS = 64


class Stretch(NamedTuple):
    """Rows: the crossings by which it is entered from below, then the states in which it is entered from above."""

    rises: Array  # leaves at the top, by each crossing
    falls: Array  # leaves at the bottom, into each state
    totals: Array
    length: Array


def _single(level: Level) -> Stretch:
    shape, visit = level.shape, visit_of(level)
    each_state = jnp.eye(shape.width).reshape(shape.arrival_phases, shape.configurations, -1)
    parts = visit.rises, stay(level, visit.factors, level.down(each_state)), totals_of(level, visit.accrued)
    rises, falls, totals = (jnp.concatenate([flat(level.enter(part)), flat(part)]) for part in parts)
    return Stretch(rises, falls, totals, jnp.int64(1))


def _join(lower: Stretch, upper: Stretch, unused: Array) -> Stretch:
    up, down = lower.rises.shape[1], lower.falls.shape[1]
    # Stacking lengthens the queue at every level of the upper stretch.
    raised = upper.totals + lower.length * upper.totals[:, :1] * (jnp.array(Totals(0, 0, 1, 0, 0, 0, 0)))
    rest = jnp.concatenate([lower.falls, lower.totals], 1)
    # Between the two, the chain goes up and down until it leaves by either end.
    bounces = upper.falls[:up] @ lower.rises[up:]
    escapes = upper.falls[:up] @ rest[up:] + jnp.pad(raised[:up], ((0, 0), (down, 0)))
    escapes = jnp.concatenate([upper.rises[:up], escapes], 1)
    after_rising = occupancy(bounces, escapes[:, : up + down].sum(1) + unused) @ escapes
    from_lower = lower.rises @ after_rising + jnp.pad(rest, ((0, 0), (up, 0)))
    at_once = jnp.concatenate([upper.rises[up:], jnp.zeros((down, down)), raised[up:]], 1)
    joined = jnp.concatenate([from_lower[:up], at_once + upper.falls[up:] @ from_lower[up:]])
    # Rounding in the row sums would otherwise double with the length.
    sums = joined[:, : up + down].sum(1, keepdims=True)
    rises, falls, totals = jnp.split(joined / jnp.where(sums > 0.5, sums, 1), [up, up + down], 1)
    return Stretch(rises, falls, totals, lower.length + upper.length)


def waiting_room(chain: Chain, shape: Shape) -> Stretch:
    """Return the levels above `steady_from` and below the top as one stretch."""
    level = Level(chain, shape, chain.steady_from + 1)
    single, unused = _single(level), padding(level)
    wanted = chain.capacity - chain.steady_from - 1

    def unfinished(stretch: Stretch) -> Array:
        if not shape.unlimited:
            return stretch.length < wanted
        through = jnp.where(unused, 0, stretch.rises[: crossings(shape)].sum(1)).max()
        return ((through > _NEGLIGIBLE) | (stretch.length < 4)) & (stretch.length < wanted // 4)

    def grow(stretch: Stretch) -> Stretch:
        if shape.unlimited:
            return _join(stretch, stretch, unused)
        # The length follows the leading binary digits of the wanted one.
        leading = wanted >> jnp.maximum(lax.clz(stretch.length) - lax.clz(wanted), 0)
        return _join(stretch, select(stretch.length < leading, single, stretch), unused)

    return repeat(unfinished, grow, single, (1 if shape.unlimited else 2) * _MOST_JOINS if shape.traced else None)


def close_across(chain: Chain, shape: Shape, below: Below, stretch: Stretch) -> Totals:
    """Return the totals of the queue made of the levels below, the stretch and a full level.

    The chain is watched at both ends of the stretch. Either may be reached so rarely that its chance underflows.
    """
    up, states = crossings(shape), below.returns.shape[:2]
    onward = jnp.concatenate([stretch.falls @ flat(below.returns), stretch.rises], 1)
    accrues = stretch.totals * jnp.exp(-below.log_scale) + stretch.falls @ flat(below.totals)
    top = Level(chain, shape, chain.steady_from + stretch.length + 1, True)
    inside = (part[up:].reshape(*states, -1) for part in (onward, accrues))
    from_top, accrues_from_top = round_trip(top, factor(top), *inside, below.log_scale)
    shares = stationary(jnp.concatenate([onward[:up], from_top]), jnp.tile(padding(top), 2))
    return Totals(*(shares @ jnp.concatenate([accrues[:up], accrues_from_top])))


def close_unlimited(chain: Chain, shape: Shape, below: Below, stretch: Stretch) -> tuple[Array, Totals]:
    """Return the distribution of the crossings into a stretch that is never passed, and the queue's totals."""
    up = crossings(shape)
    unused = padding(Level(chain, shape, chain.steady_from + 1))
    shares = stationary(stretch.falls[:up] @ flat(below.returns), unused)
    accrued = shares @ stretch.totals[:up] * jnp.exp(-below.log_scale)
    return shares, Totals(*(accrued + shares @ stretch.falls[:up] @ flat(below.totals)))
