"""The work of the direct method, and its choice between stepping and doubling. See `benchmarks/costs.py`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from qjax import limits
from qjax.model.chain import Keep, Shape
from qjax.numerics.devices import accelerator_bytes
from qjax.solvers import Layout, Prospect
from qjax.solvers.cost import QUICK_SECONDS, Cost, Sizes, count_configurations, level_states, seconds

# Routes: through the waiting room level by level; across it by doubling; and also through the levels under it in pairs.
STEPPING, DOUBLING, PAIR = 0, 1, 2
# From this many configurations on, the narrow low levels get a smaller shape, which halves their time.
NARROW_FROM = 100

FEW_SERVERS = 40  # With two phases on up to this many servers, one exact pass is faster than the expansion's widths.
_MANY_BOUNDED_LEVELS = 1024  # If the bounds of traced sizes allow more levels, the expansion is the faster.
_AT_ONCE_SECONDS = 0.1  # A whole job that takes no longer is solved too soon for a faster method to matter.

_STEP_TOUCHES = 8  # One step has this many array operations over a level's matrix, between its products.
_JOIN_TOUCHES = 6  # One join has this many array operations over a segment's matrices, between its products.
_JOIN_FLOPS = 2.5  # A join takes this many times the cube of the ways in and out of a segment.
_OPEN_JOINS = 12  # An unlimited room typically takes this many joins.
_JOINS_A_DIGIT = 1.5  # Each binary digit of a room's length takes one doubling, and half the time one more level.
_SHORT_ROOM = 64  # For up to this many levels, doubling does not repay its longer program.
_SCALARS = 16  # A lane has this many numbers besides its matrices.
_LEVELS_A_MATRIX = 64  # So many kept levels weigh on the cache like one more working matrix.
_FEW_QUEUES = 16  # In a job of up to this many queues, only their levels side by side fill an accelerator.
_MANY_LEVELS = 32  # From this many servers on, a queue's levels are worth joining in pairs.
_PAIRING_BUFFERS = 12  # Pairing takes this many times the square of its states for each level.
# Pairs take waits up to this many e-folds rare by Erlang's formula. Steady times make them several times as many, and
# 709 overflow.
_RAREST_QUEUE = 150


class DirectSettings(NamedTuple):
    """What a program of the direct method is specialised to."""

    route: Any


def route_of(shape: Shape) -> int:
    """Return a program's route. Other methods that eliminate levels do so one by one."""
    return shape.settings.route if isinstance(shape.settings, DirectSettings) else STEPPING


def goes_first(shape: Shape, prospect: Prospect) -> Bool[np.ndarray, " queue"]:
    """Return the queues for which one exact pass is expected to beat the several widths of a convergent method."""
    sizes, seconds, options = prospect
    is_narrow = (shape.service_phases == 2) & (sizes.servers <= FEW_SERVERS) & (seconds <= QUICK_SECONDS)
    is_done_at_once = options.job_size * seconds <= _AT_ONCE_SECONDS
    first = (is_narrow | is_done_at_once) & (not options.convergent_first)
    first |= shape.service_phases == 1
    if shape.traced_counts:  # it would visit every level up to their bounds, where the expansion skips most
        first &= (sizes.servers if shape.unlimited else sizes.levels) <= _MANY_BOUNDED_LEVELS
    return first


def _step_seconds(shape: Shape, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the time to eliminate a level of `size` configurations that is like the one below, and one that is not."""
    states, crossings = shape.arrival_phases * size, shape.channels * size
    flops = 4 * crossings**3 + 2 * states * crossings**2
    own_block = 0.0 * size
    if shape.service_moves:
        block = states if shape.arrival_moves else size
        flops = flops + 2 * states * block * crossings
        own_block = 4 * states * block**2
    elif shape.arrival_moves:
        flops = flops + 8 * size * shape.arrival_phases**3
    like = seconds(flops=flops, touches=_STEP_TOUCHES * states * crossings, dispatches=1)
    return like, like + seconds(flops=own_block)


def _route_seconds(shape: Shape, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return the time that a queue takes on each route; infinity where that is closed to it."""
    size = count_configurations(shape.service_phases, sizes.servers)
    like, unlike = _step_seconds(shape, size)
    low = np.minimum(sizes.steady_from, sizes.levels) * unlike * np.where(size < NARROW_FROM, 1, 0.5)
    room = np.maximum(sizes.levels - sizes.steady_from, 1.0)
    stepping = (low + room * (like if shape.repeats else unlike)) / sizes.capacities_per_lane + like

    ways = (shape.arrival_phases + shape.channels) * size
    join = seconds(flops=_JOIN_FLOPS * ways**3, touches=_JOIN_TOUCHES * ways**2, dispatches=2)
    doubling = low + (_OPEN_JOINS if shape.unlimited else _JOINS_A_DIGIT * np.log2(room) + 1) * join

    if shape.geometric:
        return np.full_like(doubling, np.inf), doubling
    may_double = (room > _SHORT_ROOM) & (shape.repeats and not shape.keep and not shape.traced_counts)
    return np.where(may_double & (sizes.levels > limits.LEVELS), np.inf, stepping), np.where(
        may_double, doubling, np.inf
    )


def _pairs(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return which queues take the route whose depth is logarithmic in their levels."""
    room = accelerator_bytes()
    if room is None or shape.keep or shape.traced or shape.traced_counts or not shape.repeats:
        return np.zeros(len(sizes.servers), bool)
    load = np.minimum(sizes.load, 1)
    in_range = (sizes.servers * (load - 1 - np.log(load)) < _RAREST_QUEUE) & (sizes.steady_from == sizes.servers)
    fits = 8 * _PAIRING_BUFFERS * sizes.servers * level_states(shape, sizes.servers) ** 2 < room
    worthwhile = (sizes.job_lanes * sizes.capacities_per_lane <= _FEW_QUEUES) & (sizes.servers >= _MANY_LEVELS)
    return in_range & fits & worthwhile & (sizes.levels > sizes.steady_from + 2)


def _keep(shape: Shape, sizes: Sizes) -> Keep:
    """Return what a program keeps. The wait needs every level, unless the whole waiting room repeats for ever."""
    repeats = shape.geometric and (sizes.steady_from <= sizes.servers).all()
    return Keep.LEVELS if shape.keep == Keep.WAITS and not repeats else shape.keep


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    stores = _keep(shape, sizes) == Keep.LEVELS
    stepping, doubling = _route_seconds(shape, sizes)
    width = level_states(shape, sizes.servers)
    matrix = width**2 * shape.channels / shape.arrival_phases
    stored = np.where(shape.geometric, sizes.steady_from, sizes.levels)
    at_once = 1.0  # matrices that weigh on the cache
    if route_of(shape) == PAIR:
        at_once = shape.levels
    elif stores or shape.traced:
        at_once += shape.levels / _LEVELS_A_MATRIX
    return Cost(
        seconds=np.minimum(stepping, doubling),
        working=(matrix + _SCALARS) * at_once,
        width=width,
        levels=sizes.levels if stores else np.where(doubling < stepping, sizes.steady_from, sizes.levels),
        kept=stored * matrix if stores else np.zeros_like(matrix),
    )


def layout(shape: Shape, sizes: Sizes) -> Layout:
    """Return the route of each queue, and the servers and levels that its program needs."""
    stepping, doubling = _route_seconds(shape, sizes)
    doubles, pairs = doubling < stepping, _pairs(shape, sizes)
    keep = _keep(shape, sizes)
    if keep == Keep.LEVELS:
        levels = sizes.levels
    elif shape.traced:  # a loop that is differentiated needs a bound
        levels = np.where(doubles, sizes.steady_from + 2, sizes.levels)
    else:
        levels = np.full_like(sizes.levels, limits.LEVELS if shape.unlimited and shape.impatient else 0)
    return Layout(
        servers=sizes.servers,
        levels=np.where(pairs, sizes.steady_from + 1, levels),
        keep=keep,
        settings=DirectSettings(route=np.select([pairs, doubles], [PAIR, DOUBLING], STEPPING)),
        shares=~(doubles | pairs | shape.unlimited),
    )
