"""The states of the servers.

A configuration counts the busy servers in each service phase. Only phases 1 and up are stored: phase 0 holds
whatever remains of min(n, servers). Sorted by their sum, the configurations of any level of any queue are then a
prefix of one list, so queues of different sizes share one padded shape.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qjax.numerics.arrays import Array, namespace


def count_configurations(servers: int, phases: int) -> int:
    """Return in how many ways busy servers can be spread over the phases."""
    return math.comb(servers + phases - 1, phases - 1)


@functools.lru_cache(maxsize=16)
def configurations(servers: int, phases: int) -> np.ndarray:
    """Return the busy servers in phases 1 and up, as [configuration, phase - 1]."""
    counts = np.zeros((1, 0), np.int32)
    for _ in range(phases - 1):
        options = servers + 1 - counts.sum(1)
        last = np.arange(options.sum()) - np.repeat(np.cumsum(options) - options, options)
        counts = np.column_stack([np.repeat(counts, options, axis=0), last]).astype(np.int32)
    return counts[np.argsort(_rank(counts, servers))]


def _rank(counts: np.ndarray, servers: int) -> np.ndarray:
    """Return positions in the list: the combinatorial number system, applied to the partial sums."""
    rank, multisets = np.zeros(len(counts), np.int64), np.arange(servers + 1)
    for partial_sum in np.cumsum(counts, axis=1).T:
        rank += multisets[partial_sum]
        multisets = np.cumsum(multisets)
    return rank


def position(busy: Array) -> Array:
    """Return the place in `configurations` of one traced configuration, given with all its phases."""
    rank = 0 * busy[0]
    for size, partial_sum in enumerate(busy[1:].cumsum(), 1):
        rank += math.prod(partial_sum + k for k in range(size)) // math.factorial(size)
    return rank


class Shifts(NamedTuple):
    """Where each of several moves leads, as [move, configuration]; -1 where it leaves the list."""

    target: np.ndarray
    source: np.ndarray
    offsets: tuple[int, ...] | None  # target minus position, if that is the same for all configurations


@functools.lru_cache(maxsize=64)
def shifts(servers: int, phases: int, moves: tuple[tuple[int, int], ...]) -> Shifts:
    """Return the effect of taking one server from a phase to another. Being idle counts as phase 0."""
    counts, unit = configurations(servers, phases), np.eye(phases, dtype=np.int32)[:, 1:]

    def positions(change: np.ndarray) -> np.ndarray:
        moved = counts + change
        listed = (moved >= 0).all(1) & (moved.sum(1) <= servers)
        return np.where(listed, _rank(moved * listed[:, None], servers), -1).astype(np.int32)

    return Shifts(
        np.array([positions(unit[to] - unit[left]) for left, to in moves]),
        np.array([positions(unit[left] - unit[to]) for left, to in moves]),
        tuple(to - left for left, to in moves) if phases <= 2 else None,
    )


def busy_servers(counts: np.ndarray, busy: int) -> np.ndarray:
    """Return all phases' counts for `busy` busy servers. Configurations that need more are replaced by the first."""
    counts = namespace(counts, busy).where(counts.sum(1, keepdims=True) <= busy, counts, 0)
    return np.column_stack([busy - counts.sum(1), counts])
