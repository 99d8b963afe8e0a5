"""Cutting the queues of one compiled shape into calls of bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from qjax.model.chain import Chain, Shape
from qjax.model.cost import Cost, Sizes
from qjax.numerics.devices import working_bytes
from qjax.solvers import Effort, Method

MANY = 64  # queues, from which a program that fits them exactly beats one that later calls can reuse

_LEAST_LANE_BYTES = 512  # lanes narrower than this gain nothing from more of them side by side
_LANES_A_CALL = 16  # that amortise the start of a call,
_HEAVY_LANE = 2**17  # unless a lane works on this many numbers, and so takes far longer than that start
_LEAST_SLOTS = 64  # capacities that a lane has room for, if it has several; spare ones are skipped at no cost
_HEIGHT_CLASS = 0.25  # octaves of capacity within which lanes finish at about the same time
_LONGEST_KEY = 1000  # numbers in a queue's laws, past which comparing queues costs more than it saves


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


def padded_count(count: int) -> int:
    """Return the next power of 16, so that batches of many sizes share a few programs."""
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
    in_cache = max(working_bytes() / max(8 * numbers, _LEAST_LANE_BYTES), 1)
    abreast = min(2 ** int(np.log2(in_cache)), padded_count(count))
    amortise = count >= MANY and numbers < _HEAVY_LANE
    return max(abreast, _LANES_A_CALL) if amortise else abreast, abreast


def chunks_of(
    method: Method, shape: Shape, cost: Cost, chain: Chain, rows: np.ndarray, family: np.ndarray, sizes: Sizes
) -> Iterator[Chunk]:
    """Yield the calls that solve these queues. Those of one `family` share a lane, with a slot for each capacity."""
    capacity = np.asarray(chain.capacity)[rows]
    order = np.lexsort((capacity, family))
    rows, family, capacity, sizes = rows[order], family[order], capacity[order], sizes.subset(order)
    opens_family = np.r_[True, family[1:] != family[:-1]]
    closes_family = np.r_[opens_family[1:], True]
    family = np.cumsum(opens_family) - 1
    distinct_so_far = np.cumsum(opens_family | np.r_[True, capacity[1:] != capacity[:-1]])
    slot = distinct_so_far - distinct_so_far[opens_family][family]
    slots = 1 if slot.max() == 0 else max(_LEAST_SLOTS, 4 ** int(np.ceil(np.log2(slot.max() + 1) / 2)))

    # Lanes of like height side by side, since a chunk runs until its slowest lane is done.
    tallest = np.flatnonzero(closes_family)
    by_height = np.lexsort((sizes.servers[tallest], np.log2(capacity[tallest]) // _HEIGHT_CLASS))
    lane = np.argsort(by_height)[family]
    capacities = np.zeros((len(tallest), slots), np.int64)
    capacities[lane, slot] = capacity

    # Queues leave a ladder one by one, and those that remain must not need a program for fewer lanes.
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
