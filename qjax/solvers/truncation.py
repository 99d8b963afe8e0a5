"""Where a room is cut off: the first guess, the error that it causes, and how far a query reaches."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Levels, Totals, truncation_error
from qjax.model.chain import Chain, Shape
from qjax.model.generator import Level
from qjax.model.tail import Tail, product_form
from qjax.numerics.arrays import Array, Count, Scalar, ratio, select
from qjax.solvers.cost import Sizes, level_states

LEAST_ROOM = 16  # The cut-off starts this many levels above `steady_from` at least, and moves by as many.
_QUEUE_DEVIATIONS = 6  # So many standard deviations of an impatient queue's length leave a chance of about 1e-9.
_TAIL_E_FOLDS = 30  # So many e-folds of a geometric decay leave about 1e-13.
_UNSETTLED_SAFETY = 4  # The effect of unsettled rates is multiplied by this.

# The first guess at the levels above `steady_from`. `benchmarks/costs.py` counts how often it is too low.
_MARKOV_ROOM = 20  # Exponential times get this many levels, since their tail is geometric from the start.
_BASE_ROOM = 100  # Other times get this many levels.
_ROOM_A_ROOT = 40  # Each unit of the root of the servers adds this many levels.
_ABSTRACT_FACTOR = 8  # Under `jit`, where there is no second attempt, the guess is multiplied by this.
_ABSTRACT_STATES = 5e5  # Under `jit`, the guess is raised only until the room has this many states.

_REACH_MARGIN = 1.5  # An unlimited room must reach this many times the highest level that a query asks about.
_FURTHEST_REACH = 4  # One more attempt may go to this many times the present last level.


def likely_levels(shape: Shape, sizes: Sizes, abstract: bool) -> np.ndarray:
    """Return the levels to provide for each unlimited room. `abstract` says that no second attempt can follow."""
    room = _BASE_ROOM + _ROOM_A_ROOT * np.sqrt(sizes.steady_from)
    if shape.geometric and shape.arrival_phases == shape.service_phases == 1:
        room = np.full(len(room), _MARKOV_ROOM)
    elif abstract:
        room = np.clip(_ABSTRACT_STATES / level_states(shape, sizes.servers), room, _ABSTRACT_FACTOR * room)
    room = room * sizes.growth
    if shape.impatient and not shape.finite_source:  # an overload lasts until abandonment ends it
        backlog = np.nan_to_num((sizes.load - 1) * sizes.servers * sizes.patience)
        room = np.maximum(room, np.minimum(backlog, 2.0**60))
    return np.maximum(sizes.steady_from + room.astype(np.int64), sizes.least + 2)


def level_to_reach(levels: Levels, highest: np.ndarray, tol: float) -> np.ndarray:
    """Return for each queue of a batch the level that a further solve must reach for p(`highest`) to be right, or 0.

    Far levels have too little mass to move the cut-off, but a query about them needs their own probabilities.
    """
    last = levels.last
    wanted = np.minimum(_REACH_MARGIN * highest, _FURTHEST_REACH * last).astype(np.int64) + LEAST_ROOM
    representable = levels.mass[np.arange(len(last)), last] > 1e-290
    return np.where((_REACH_MARGIN * highest > last) & (levels.unsettled > tol) & representable, wanted, 0)


class Frame(NamedTuple):
    """The system that is solved: levels 0 to `last`. With a geometric tail, `last` is held at the tail's phases."""

    chain: Chain
    tail: Tail
    last: Count


def level_of(frame: Frame, shape: Shape, n: Array) -> Level:
    """Return level n of the frame. Those past the last stand in for it."""
    return Level(frame.chain, shape, jnp.minimum(n, frame.last), False if shape.geometric else n >= frame.last)


def first_cutoff(chain: Chain, shape: Shape, tail: Tail) -> Count:
    """Return the level to start from. For an impatient queue it lies past the point where abandonment ends overload."""
    if not shape.unlimited:
        return chain.capacity
    if shape.geometric:
        return chain.steady_from + LEAST_ROOM
    level = Level(chain, shape, chain.steady_from)
    x = product_form(level, tail)
    arrivals = (x * level.offered_rate).sum()
    completions = (x * level.completion_rate).sum()
    surplus = jnp.maximum(arrivals - completions, 0) * chain.mean_patience
    spread = _QUEUE_DEVIATIONS * jnp.sqrt(arrivals * chain.mean_patience)
    if_patient = _TAIL_E_FOLDS / jnp.abs(jnp.log(arrivals / completions))
    room = jnp.where(surplus > 0, surplus + spread, jnp.minimum(spread, if_patient))
    return chain.steady_from + LEAST_ROOM + lax.stop_gradient(jnp.minimum(room, 1e15)).astype(int)


def with_rest_of_room(chain: Chain, totals: Totals, dropped: Count, service_rate: Scalar | None) -> Totals:
    """Return the totals of a unit of time, from those of a room that is `dropped` places shorter and never crossed.

    If it is overloaded, those places are always taken, and each server always works at its `service_rate`, if that is
    known. Saying so keeps the rounding in the flows out of the derivatives, where the queue's length would multiply it.
    """
    saturated = totals._replace(queued=totals.queued + dropped, served_at_once=jnp.float64(0))
    if service_rate is not None:
        completions = chain.servers * service_rate
        saturated = saturated._replace(busy=1.0 * chain.servers, delayed=completions, completions=completions)
    is_overloaded = totals.lost > totals.served_at_once
    return select(is_overloaded & (dropped > 0), saturated, totals)


def cutoff_error(
    frame: Frame,
    shape: Shape,
    totals: Totals,
    mass: Float[Array, " levels"],
    offered: Float[Array, " levels"],
    completions: Float[Array, " levels"],
) -> tuple[Scalar, Scalar]:
    """Return how far the rates just below the cut-off are from the tail's, and the error that the cut-off can cause.

    The last quarter of the levels is examined, since holding the last one at the tail pulls its neighbours there.
    """
    if not shape.unlimited:
        return jnp.float64(0), jnp.float64(0)
    if shape.impatient:
        return jnp.float64(1), truncation_error(totals)
    n, last, geometric = jnp.arange(len(mass)), frame.last, frame.tail.geometric
    high = n >= last - 2 - (last - frame.chain.steady_from) // 4
    distance = jnp.abs(offered / offered[last] - 1) + jnp.abs(completions / completions[last] - 1)
    unsettled = jnp.where(high & (n <= last), distance, 0).max()
    waiting = jnp.maximum(n - frame.chain.servers, 0) + jnp.where(n == last, geometric.mean_excess, 0)
    queued = geometric.summed(mass, last) * waiting
    return unsettled, _UNSETTLED_SAFETY * unsettled * ratio(jnp.where(high, queued, 0).sum(), queued.sum())
