"""Cutting the queues of one compiled shape into calls of bounded memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from qjax.model.chain import Chain, Shape
from qjax.model.cost import Cost, Sizes
from qjax.numerics.devices import accelerator_bytes
from qjax.solvers import Effort, Method

MANY = 64  # lanes, from which a program that fits them exactly beats one that later calls can reuse
SPARE_SECONDS = 0.03  # that queues may always lose to unlike neighbours, rather than have a program of their own

_CACHE_BYTES = 2**18  # one core's share
_LEAST_LANE_BYTES = 512  # lanes narrower than this gain nothing from more of them side by side
_LANES_A_CALL = 16  # that amortise the start of a call,
_HEAVY_LANE = 2**17  # unless a lane works on this many numbers, and so takes far longer than that start
_LEAST_SLOTS = 64  # capacities that a lane has room for, if it has several; spare ones are skipped
_HEIGHT_CLASS = 0.25  # octaves of capacity within which lanes finish at about the same time
_SLOT_SECONDS = 5e-7  # to fill in the report of a spare slot
_UNLIKE = 8  # a factor in a lane's time
_LONGEST_KEY = 1000  # numbers in a queue's laws, past which comparing queues costs more than it saves

# On an accelerator. `benchmarks/shape.py` sets these beside the buffers of compiled programs.
_COUNTS_AN_OCTAVE = 8  # of lanes, so that at most an eighth are spare
_BUFFERS = 48  # times a lane's working numbers,
_KEEPING_BUFFERS = 512  # or if it keeps its levels for a distribution or a derivative
_SLOT_NUMBERS = 64  # for the totals and the report of one capacity


class Chunk(NamedTuple):
    """One compiled call. A lane is one queue, or all that differ from it in capacity alone if they share their work."""

    method: Method
    shape: Shape
    cost: Cost  # of one lane
    rows: Int[np.ndarray, " lane"]  # the queue that each lane solves; spare lanes repeat one
    capacities: Int[np.ndarray, "lane slot"]
    effort: Effort  # of each lane
    members: Int[np.ndarray, " member"]  # the queues that it answers
    places: Int[np.ndarray, " member"]  # and where, in the flattened [lane, slot]


def round_up(value: np.ndarray, steps: int, least: int) -> np.ndarray:
    """Round up to one of `steps` sizes an octave that is a multiple of `least`."""
    unit = np.maximum(2 ** np.floor(np.log2(np.maximum(value, 1))) // steps, least).astype(np.int64)
    return -(-value // unit) * unit


def padded_count(count: int) -> int:
    """Return a count that batches of many sizes share, and with it their programs.

    A CPU takes a few lanes at a time, so there the next power of 16 wastes little.
    """
    if accelerator_bytes():
        return int(round_up(np.array(count), _COUNTS_AN_OCTAVE, least=1))
    return 16 ** int(np.ceil(np.log2(count) / 4 - 1e-9))


def families(chain: Chain, rows: np.ndarray) -> np.ndarray:
    """Return a label that is equal for queues that differ in capacity alone."""
    parts = jax.tree.leaves(chain._replace(capacity=np.minimum(chain.capacity, chain.servers)))
    if sum(part[0].size for part in parts) > _LONGEST_KEY:
        return np.arange(len(rows))
    # Sorting a hash of each row is far faster than sorting the rows. The last line checks that none collided.
    words = np.concatenate([part[rows].reshape(len(rows), -1).astype(float) for part in parts], 1).view(np.uint64)
    factors = np.random.default_rng(0).integers(1, 2**63, words.shape[1], np.uint64)
    mixed = (words ^ (words >> np.uint64(29))) * factors
    _, first, labels = np.unique((mixed ^ (mixed >> np.uint64(32))).sum(1), return_index=True, return_inverse=True)
    return labels if (words[first][labels] == words).all() else np.arange(len(rows))


def _lanes(cost: Cost, count: int) -> tuple[int, int]:
    """Return the lanes of a chunk, enough to amortise a call, and how many of them fit the cache side by side."""
    numbers = np.asarray(cost.working).item()
    in_cache = max(_CACHE_BYTES / max(8 * numbers, _LEAST_LANE_BYTES), 1)
    abreast = min(2 ** int(np.log2(in_cache)), padded_count(count))
    amortise = count >= MANY and numbers < _HEAVY_LANE
    return max(abreast, _LANES_A_CALL) if amortise else abreast, abreast


def _accelerator_lanes(cost: Cost, count: int, slots: int, room: int, keeping: bool) -> int:
    """Return the lanes of the fewest equal chunks that each fit this many bytes."""
    buffers = _KEEPING_BUFFERS if keeping else _BUFFERS
    lane_bytes = 8 * (buffers * np.asarray(cost.working).item() + _SLOT_NUMBERS * slots)
    most = max(int(room / lane_bytes), 1)
    return min(padded_count(math.ceil(count / math.ceil(count / most))), most)


def _padded_slots(capacities: np.ndarray) -> np.ndarray:
    return np.where(capacities == 1, 1, np.maximum(_LEAST_SLOTS, 4 ** np.ceil(np.log2(capacities) / 2)))


def _outliers(slots: np.ndarray, seconds: np.ndarray, cost: Cost) -> np.ndarray | None:
    """Return the lanes that would make the others pay for their slots or their time, if there are any."""
    if (slots.max() - slots).sum() * _SLOT_SECONDS > SPARE_SECONDS:
        return slots == slots.max()
    lanes, _ = _lanes(cost, len(seconds))
    waiting = lanes * np.sort(seconds)[::-1][::lanes].sum() - seconds.sum()  # each chunk takes its slowest lane's time
    slow = seconds > seconds.max() / _UNLIKE
    return slow if waiting > max(seconds.sum() / 2, SPARE_SECONDS) and not slow.all() else None


def like_queues(
    method: Method, shape: Shape, cost: Cost, family: np.ndarray, sizes: Sizes
) -> Iterator[Int[np.ndarray, " queue"]]:
    """Split the queues of one shape, so that a few dear ones do not set the cost of all."""
    if method.iterates or method.ladder or len(family) == 1:  # then the shape sets the cost
        yield np.arange(len(family))
        return
    _, lane = np.unique(family, return_inverse=True)
    capacities = np.bincount(np.unique(lane + 1j * sizes.levels).real.astype(int))
    if shape.unlimited and shape.impatient:  # an overload lasts until abandonment ends it
        backlog = (sizes.load - 1) * sizes.servers * sizes.patience
        sizes = sizes._replace(levels=np.fmax(sizes.levels, sizes.servers + backlog))
    seconds = np.zeros(len(capacities))
    np.maximum.at(seconds, lane, method.cost(shape, sizes).seconds * np.bincount(lane)[lane])
    rest = np.arange(len(capacities))
    while (apart := _outliers(_padded_slots(capacities[rest]), seconds[rest], cost)) is not None:
        own = np.flatnonzero(np.isin(lane, rest[apart]))
        yield from (own[part] for part in like_queues(method, shape, cost, family[own], sizes.subset(own)))
        rest = rest[~apart]
    yield np.flatnonzero(np.isin(lane, rest))


def chunks_of(
    method: Method,
    shape: Shape,
    cost: Cost,
    chain: Chain,
    rows: np.ndarray,
    family: np.ndarray,
    sizes: Sizes,
    *,
    asked: bool,
) -> Iterator[Chunk]:
    """Yield the calls that solve these queues. Those of one `family` share a lane, with a slot for each capacity.

    `asked` says whether questions about a distribution will follow.
    """
    capacity = np.asarray(chain.capacity)[rows]
    order = np.lexsort((capacity, family))
    rows, family, capacity, sizes = rows[order], family[order], capacity[order], sizes.subset(order)
    opens_family = np.r_[True, family[1:] != family[:-1]]
    closes_family = np.r_[opens_family[1:], True]
    family = np.cumsum(opens_family) - 1
    distinct_so_far = np.cumsum(opens_family | np.r_[True, capacity[1:] != capacity[:-1]])
    slot = distinct_so_far - distinct_so_far[opens_family][family]
    slots = int(_padded_slots(slot.max() + 1))

    # Lanes of like height side by side, since a chunk runs until its slowest lane is done.
    tallest = np.flatnonzero(closes_family)
    by_height = np.lexsort((sizes.servers[tallest], np.log2(capacity[tallest]) // _HEIGHT_CLASS))
    lane = np.argsort(by_height)[family]
    capacities = np.zeros((len(tallest), slots), np.int64)
    capacities[lane, slot] = capacity

    if room := accelerator_bytes():
        lanes = abreast = _accelerator_lanes(cost, len(tallest), slots, room, keeping=asked or shape.traced)
    else:  # queues leave a ladder one by one, and those that remain must not need a program for fewer lanes
        lanes, abreast = _lanes(cost, int(sizes.company[0]) if method.ladder else len(tallest))
    shape = shape.but(abreast=abreast)
    by_lane = np.argsort(lane, kind="stable")
    firsts = np.arange(0, len(tallest), lanes)
    for first, mine in zip(firsts.tolist(), np.split(by_lane, np.searchsorted(lane[by_lane], firsts[1:]))):
        own = np.minimum(np.arange(first, first + lanes), len(tallest) - 1)
        leaders = tallest[by_height[own]]
        yield Chunk(
            method=method,
            shape=shape,
            cost=cost,
            rows=rows[leaders],
            capacities=capacities[own],
            effort=Effort(least=sizes.least[leaders], growth=sizes.growth[leaders], degree=sizes.degree[leaders]),
            members=rows[mine],
            places=(lane[mine] - first) * slots + slot[mine],
        )
