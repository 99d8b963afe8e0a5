"""Sorting a batch of queues into chunks of few compiled shapes and bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from qjax import limits
from qjax.engine import methods
from qjax.engine.methods import NAMES, Sizes
from qjax.errors import Refusal
from qjax.model.chain import Chain, Shape
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import Array, peek
from qjax.numerics.compiling import staging
from qjax.numerics.devices import working_bytes

_MANY = 64  # queues, from which a shape that fits them exactly beats one that later calls can reuse
_TIGHT = ("direct", "conditional", "takahashi-takami", "decomposition")
_WORTH_A_SHAPE = 0.5  # seconds of solving that a tighter shape must save to be compiled


class Chunk(NamedTuple):
    """One compiled call. A lane is one queue, or for `direct` all that differ from it in capacity alone."""

    method: str
    shape: Shape
    rows: np.ndarray  # [lane]: the queue that each lane solves; spare lanes repeat one
    capacities: np.ndarray  # [lane, slot]
    members: np.ndarray  # the queues that it answers
    places: np.ndarray  # and where, in the flattened [lane, slot]


class Plan(NamedTuple):
    chunks: list[Chunk]
    method: np.ndarray  # positions in NAMES, for the queues planned
    refused: dict[int, str]  # the queues that are too large, with the reason


def _round_up(value: Array, steps: int, least: int) -> Array:
    """Round up to one of `steps` sizes an octave that is a multiple of `least`."""
    unit = np.maximum(2 ** np.floor(np.log2(np.maximum(value, 1))) // steps, least).astype(np.int64)
    return -(-value // unit) * unit


def padded_count(count: int) -> int:
    """Return the next power of 16, so that batches of many sizes share a few programs."""
    return 16 ** int(np.ceil(np.log2(count) / 4 - 1e-9))


def _families(chain: Chain, rows: np.ndarray) -> np.ndarray:
    """Return a label that is equal for queues that differ in capacity alone."""
    parts = jax.tree.leaves(chain._replace(capacity=np.minimum(chain.capacity, chain.servers)))
    if sum(part[0].size for part in parts) > 1000:
        return np.arange(len(rows))
    words = np.concatenate([part[rows].reshape(len(rows), -1).astype(float) for part in parts], 1).view(np.uint64)
    mixed = (words ^ (words >> np.uint64(29))) * np.random.default_rng(0).integers(1, 2**63, words.shape[1], np.uint64)
    _, first, labels = np.unique((mixed ^ (mixed >> np.uint64(32))).sum(1), return_index=True, return_inverse=True)
    return labels if (words[first][labels] == words).all() else np.arange(len(rows))


def _first_levels(shape: Shape, chain: Chain, rows: np.ndarray, growth: int) -> np.ndarray:
    """Return the levels to make room for. An unlimited room that needs more is planned again with more `growth`."""
    if not shape.unlimited:
        return chain.capacity[rows] + 1
    steady = chain.steady_from[rows]
    width = methods.level_width("conditional", shape, chain.servers[rows])
    if shape.geometric and shape.arrival_phases == shape.service_phases == 1:
        return steady + 20 * growth
    room = (100 + 40 * np.sqrt(steady)) * np.where(width > 2000, 0.65, 1) * growth
    if peek(chain.arrivals.exits) is None or peek(chain.service.exits) is None or peek(chain.abandon_rate) is None:
        # Under `jit` there is no second attempt. The cut-off moves inside the room, so spare levels cost little.
        room = np.maximum(room, np.minimum(8 * room, 5e5 / width))
    return steady + room.astype(np.int64)


def _merge_shapes(servers: Array, levels: Array, seconds: Array, fits: Array) -> Iterator[tuple]:
    """Yield (servers, levels, mask). A padded size joins a larger one unless it saves enough time on its own."""
    keys, labels, counts = np.unique(servers * (1 << 40) + levels, return_inverse=True, return_counts=True)
    sizes = [(int(key) >> 40, int(key) % (1 << 40)) for key in keys]
    kept: dict[tuple[int, int], list[int]] = {}
    for label in reversed(range(len(sizes))):
        own = sizes[label]
        wastes = {}
        for other, joined in kept.items():
            both = (other[0], max(other[1], own[1]))
            waste = (seconds(*both) - seconds(*own)) * counts[label]
            waste += (seconds(*both) - seconds(*other)) * counts[joined].sum()
            if waste < _WORTH_A_SHAPE and fits(*both) and (own[0] > 0 or other[0] == 0):
                wastes[other] = (waste, both)
        if wastes:
            other = min(wastes, key=lambda size: wastes[size][0])
            joined = kept.pop(other)
            kept.setdefault(wastes[other][1], []).extend([*joined, label])
        else:
            kept[own] = [label]
    for size, joined in kept.items():
        yield *size, np.isin(labels, joined)


def _lanes(method: str, shape: Shape, count: int, distribution: bool) -> tuple[int, int]:
    """Return the lanes of a chunk, enough to amortise a call, and how many of them fit the cache side by side."""
    if method == "direct":
        numbers: float = shape.width * shape.configurations * shape.channels + 16
        numbers *= 1 + shape.levels * (distribution or shape.traced) / 64
    elif method == "le-gall":
        numbers = 2**14
    else:
        numbers = methods.level_width(method, shape, np.asarray(shape.servers)) * shape.levels * 5
    abreast = 2 ** int(np.log2(np.clip(working_bytes() / (8 * numbers), 1, working_bytes() / 512)))
    abreast = min(abreast, padded_count(count))
    return max(abreast, 16) if count >= 64 and numbers < 2**17 else abreast, abreast


def _chunks(method: str, shape: Shape, chain: Chain, rows: Array, family: Array, distribution: bool) -> Iterator[Chunk]:
    capacity = chain.capacity[rows]
    order = np.lexsort((capacity, family))
    rows, family, capacity = rows[order], family[order], capacity[order]
    opens = np.r_[True, family[1:] != family[:-1]]
    lane = np.cumsum(opens) - 1
    rank = np.cumsum(opens | np.r_[True, capacity[1:] != capacity[:-1]])
    slot = rank - rank[opens][lane]
    slots = 1 if slot.max() == 0 else max(64, 4 ** int(np.ceil(np.log2(slot.max() + 1) / 2)))
    last = np.r_[opens[1:], True]
    # Lanes of like height side by side, since a chunk runs until its slowest lane is done.
    turn = np.argsort(np.lexsort((chain.servers[rows[last]], np.log2(capacity[last]) // 0.25)))
    lanes, abreast = _lanes(method, shape, len(turn), distribution)
    shape = shape.but(abreast=abreast)
    total = -(-len(turn) // lanes) * lanes
    leaders, capacities = np.empty(total, np.int64), np.zeros((total, slots), np.int64)
    leaders[turn], capacities[turn[lane], slot] = rows[last], capacity
    leaders[len(turn) :], capacities[len(turn) :] = leaders[len(turn) - 1], capacities[len(turn) - 1]
    places = turn[lane] * slots + slot
    order = np.argsort(places, kind="stable")
    borders = np.searchsorted(places[order], np.arange(0, total + 1, lanes) * slots)
    for first, start, stop in zip(range(0, total, lanes), borders, borders[1:]):
        own, mine = slice(first, first + lanes), order[start:stop]
        yield Chunk(method, shape, leaders[own], capacities[own], rows[mine], places[mine] - first * slots)


def _group(
    method: str, shape: Shape, chain: Chain, rows: Array, family: Array, sizes: Sizes, distribution: bool
) -> Iterator[Chunk]:
    """Yield the chunks of queues that share a method and everything static but their size."""
    stores = distribution or method != "direct"
    if shape.service_phases == 1 or method == "reduced":
        servers = np.ones_like(sizes.servers)
    else:
        servers = _round_up(sizes.servers + 1, 16, 8) - 1 if shape.service_phases == 2 else sizes.servers
    if shape.coupled and len(chain.arrivals.exits[0, 0]) > 1:  # the table has these configurations and no more
        servers = np.full_like(servers, np.minimum(chain.servers, chain.capacity).max())
    levels = sizes.steady_from + 2 if shape.leap and not stores else sizes.levels
    if method == "le-gall":  # its only levels are those of the loss model
        levels = sizes.servers + 1
        matters = shape.arrival_phases > 1 and shape.service_phases > 1
        servers = np.where(matters & (methods.level_width("direct", shape, sizes.servers) <= 600), sizes.servers, 0)
    needed, exact = levels, shape.traced and staging()  # a program that is compiled for this call alone
    heavy = levels * methods.level_width(method, shape, servers) > 1e5
    levels = np.where(heavy, _round_up(levels, 8, 8), _round_up(levels, 2, 32))
    if not (stores or shape.traced):
        levels = np.full_like(levels, limits.LEVELS if shape.unlimited and shape.impatient else 0)
    typical, shared = int(np.mean(sizes.levels)), np.mean(sizes.sharing)

    def one(servers: int, levels: int) -> Sizes:
        return Sizes(np.array([servers]), np.array([servers]), np.array([levels]), shared, sizes.repeats)

    def seconds(servers: int, levels: int) -> float:
        if method != "direct":
            return float(methods.iteration_seconds(method, shape, one(servers, levels))[0])
        stepping, leaping = methods.direct_seconds(shape, one(servers, levels if stores else typical))
        return float((leaping if shape.leap else stepping)[0]) + 1e-7 * levels * stores

    def fits(servers: int, levels: int) -> bool:
        return not methods.too_large(method, shape, one(servers, levels), distribution)[0]

    for most_servers, most_levels, mask in _merge_shapes(servers, levels, seconds, fits):
        if shape.service_phases == 2 and method in _TIGHT and (mask.sum() >= _MANY or exact) and not shape.coupled:
            most_servers = int(sizes.servers[mask].max())
        if exact and method != "le-gall":
            most_levels = int(needed[mask].max() + 1) // 2 * 2  # as many even levels as odd ones
        sized = shape.but(servers=most_servers, levels=most_levels)
        yield from _chunks(method, sized, chain, rows[mask], family[mask], distribution)


def _subset(sizes: Sizes, mask: np.ndarray) -> Sizes:
    return Sizes._make([*(part[mask] for part in sizes[:-1]), sizes.repeats])


def plan(problem: Problem, rows: np.ndarray, method: str, distribution: bool, growth: int, least: Array) -> Plan:
    """Plan the solves of these queues of a flat batch. `least` is a level that an unlimited room must reach."""
    chain, chunks, refused = problem.chain, list[Chunk](), {}
    chosen = np.zeros(len(rows), np.int64)
    kinds = 2 * (chain.capacity[rows] == UNLIMITED) + problem.impatient[rows]
    for kind in np.unique(kinds).tolist():
        shape = problem.shape.but(unlimited=kind >= 2, impatient=bool(kind % 2))
        features = problem.features | {"unlimited room" if shape.unlimited else "finite room"}
        features |= {"patience"} if shape.impatient else set()
        if reason := methods.refusal(method, features):
            raise Refusal(reason)
        own = rows[kinds == kind]
        alone = shape.traced or distribution or method not in ("auto", "direct")
        family = np.arange(len(own)) if alone else _families(chain, own)
        levels = _first_levels(shape, chain, own, growth)
        levels = np.maximum(levels, least[own] + 2) if shape.unlimited else levels
        servers = np.minimum(chain.servers[own], chain.capacity[own])
        repeats = not (shape.impatient or shape.finite_source)
        sizes = Sizes(servers, chain.steady_from[own], levels, np.bincount(family)[family], repeats)
        if method == "auto":
            codes = methods.choose(shape, sizes, features, distribution)
        else:
            codes = np.full(len(own), NAMES.index(method))
        chosen[kinds == kind] = codes
        for code in np.unique(codes).tolist():
            name = NAMES[code]
            large = (codes == code) & methods.too_large(name, shape, sizes, distribution)
            for row, size in zip(own[large].tolist(), zip(servers[large].tolist(), levels[large].tolist())):
                refused[row] = (name, shape, *size)
            stepping, leaping = methods.direct_seconds(shape, sizes)
            leaps = (
                (leaping < stepping) & (name == "direct") & (shape.geometric or not (distribution or problem.counts))
            )
            for leap in (False, True):
                mask = (codes == code) & ~large & (leaps == leap)
                shares = name == "direct" and not leap
                if mask.any():
                    labels = family[mask] if shares else np.arange(mask.sum())
                    chunks += _group(
                        name, shape.but(leap=leap), chain, own[mask], labels, _subset(sizes, mask), distribution
                    )
    messages = {size: methods.size_message(*size) for size in set(refused.values())}
    return Plan(chunks, chosen, {row: messages[size] for row, size in refused.items()})
