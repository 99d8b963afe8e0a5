"""Batching: from queues of many sizes to calls of a few compiled programs.

A *lane* is one queue, or all that differ from it in capacity alone if they share one pass, with a *slot* for each
capacity. A *chunk* is one call, mapped over its lanes. There is one way to make them:

1. Put the queues in buckets, whose sizes are rounded up geometrically.
2. Merge a bucket into a larger one if that wastes less time than its own program would take to compile.
3. Sort each bucket's lanes by cost, since a chunk runs as long as its slowest lane, and cut them into chunks.

Nothing here compiles or runs anything, and none of it changes a result by more than rounding.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qjax.model.chain import Shape
from qjax.numerics.arrays import round_up, row_groups
from qjax.numerics.devices import accelerator_bytes
from qjax.solvers import Solver
from qjax.solvers.cost import COMPILE_SECONDS, Cost, Sizes, seconds

_MANY_LANES = 64  # From this many lanes on, a program that fits them exactly beats one that later calls can reuse.
_HEAVY_STATES = 1e5  # With more states in all levels, spare levels cost enough to be padded finely.
_LEAST_SLOTS = 64  # A lane with several capacities has at least this many slots. Spare ones are skipped.
_SLOT_SECONDS = 5e-7  # Filling in the report of a spare slot takes this long.
_FREE_SECONDS = 0.03  # A merge may always waste this long.
_CACHE_BYTES = 2**18  # This is one core's share of the cache.
_LEAST_LANES = 8  # If fewer lanes fit the cache, they run as fast one after another, and then need no `vmap`.
_INLINED_LANES = 12  # So many lanes share a call under `jit`, however wide: three widths of four neighbouring sizes.
_LANES_A_CALL = 16  # Over this many lanes, the fixed cost of a call is small.
_STRAGGLER_RATIO = 4  # Slow lanes are run one by one only if a chunk has room for over this many times as many.

# On an accelerator. `benchmarks/shape.py` sets these beside the buffers of compiled programs.
_COUNTS_AN_OCTAVE = 8  # Lanes come in this many counts an octave, so that at most an eighth are spare.
_BUFFERS = 48  # A lane's buffers take this many times its working numbers.
_KEEPING_BUFFERS = 512  # The buffers of a lane that keeps its levels take this many times its working numbers.
_SLOT_NUMBERS = 64  # The totals and the report of one capacity take this many numbers.


class Requests(NamedTuple):
    """Solves that share a method and the structure of their laws. Each array has one entry a request."""

    method: Solver
    shape: Shape
    numbers: Int[np.ndarray, " request"]  # by which the caller knows them
    capacity_groups: Int[np.ndarray, " request"]  # equal for those that differ in capacity alone
    capacities: Int[np.ndarray, " request"]
    sizes: Sizes

    def subset(self, index: np.ndarray) -> "Requests":
        return self._replace(
            numbers=self.numbers[index],
            capacity_groups=self.capacity_groups[index],
            capacities=self.capacities[index],
            sizes=self.sizes.subset(index),
        )


class Chunk(NamedTuple):
    """One compiled call."""

    method: Solver
    shape: Shape  # of the program
    cost: Cost  # of a typical lane
    leaders: Int[np.ndarray, " lane"]  # the request with each lane's highest capacity; spare lanes repeat one
    capacities: Int[np.ndarray, "lane slot"]
    in_turn: Int[np.ndarray, ""] | None  # the lanes that are not spare, if they run one after another
    members: Int[np.ndarray, " member"]  # the requests that it answers
    places: Int[np.ndarray, " member"]  # and where, in the flattened [lane, slot]

    @property
    def member_lanes(self) -> Int[np.ndarray, " member"]:
        return self.places // self.capacities.shape[1]


class _Program(NamedTuple):
    shape: Shape
    slots: int


class _Bucket(NamedTuple):
    """Requests that need the same program. Those of one capacity group share a lane."""

    requests: Requests
    program: _Program
    servers: int  # the most that the method needs configurations for

    def costs(self, program: _Program, sizes: Sizes) -> Cost:
        """Return the cost of queues of these sizes, once they are padded to a program."""
        unpadded = self.requests.shape
        shape = program.shape.but(unlimited=unpadded.unlimited, impatient=unpadded.impatient)
        stores_all_levels = shape.keep and not shape.terms  # of the program, whatever the queue needs
        levels = np.maximum(sizes.levels, shape.levels) if stores_all_levels else sizes.levels
        return self.requests.method.cost(
            shape, sizes._replace(servers=np.maximum(sizes.servers, shape.servers), levels=levels)
        )

    def typical_cost(self, program: _Program) -> Cost:
        return self.costs(program, Sizes._make(np.mean(part, keepdims=True) for part in self.requests.sizes))

    @property
    def lanes(self) -> int:
        return len(np.unique(self.requests.capacity_groups))

    def seconds(self, program: _Program) -> float:
        """Return the time of all its requests in a program; infinity if that is past the size limits."""
        cost, shape = self.typical_cost(program), program.shape
        skipping = seconds(dispatches=shape.levels if shape.keep else 0) + program.slots * _SLOT_SECONDS
        total = len(self.requests.numbers) * cost.seconds + self.lanes * skipping
        return np.asarray(total).item() if self.requests.method.fits(cost).all() else np.inf


def padded_count(count: int) -> int:
    """Return a count that batches of many sizes share, and with it their programs.

    A CPU takes a few lanes at a time, so there the next power of 16 wastes little.
    """
    if accelerator_bytes():
        return int(round_up(np.array(count), _COUNTS_AN_OCTAVE, least=1))
    return 16 ** int(np.ceil(np.log2(count) / 4 - 1e-9))


def _pads_servers(shape: Shape) -> bool:
    """Return whether a few spare servers are cheap. Only with two phases is a level's width linear in them."""
    return shape.service_phases == 2 and not shape.coupled


def _buckets(requests: Requests) -> Iterator[_Bucket]:
    """Yield the requests in buckets, each of which needs one program."""
    method, shape, sizes = requests.method, requests.shape, requests.sizes
    layout = method.layout(shape, sizes)
    alone = -1 - np.arange(len(requests.numbers))
    requests = requests._replace(capacity_groups=np.where(layout.shares, requests.capacity_groups, alone))
    _, lane, members = np.unique(requests.capacity_groups, return_inverse=True, return_counts=True)
    slots = np.where(members > 1, np.maximum(_LEAST_SLOTS, 4 ** np.ceil(np.log2(members) / 2)), 1)
    slots = np.maximum(slots, layout.slots).astype(np.int64)[lane]

    servers = layout.servers if shape.service_phases > 1 else np.minimum(layout.servers, 1)
    if _pads_servers(shape):
        servers = np.where(servers > 0, round_up(servers + 1, steps=16, least=8) - 1, 0)
    heavy = layout.levels * method.cost(shape, sizes).width > _HEAVY_STATES
    levels = np.where(heavy, round_up(layout.levels, steps=8, least=8), round_up(layout.levels, steps=2, least=32))
    terms = np.broadcast_to(layout.terms, levels.shape)
    settings = [np.broadcast_to(field, levels.shape) for field in layout.settings or ()]
    general = (layout.shape or shape).but(keep=layout.keep, asked=frozenset(), traced_service=False)
    for index in row_groups(*settings, terms, servers, levels, slots):
        first = index[0]
        padded = general.but(terms=int(terms[first]), servers=int(servers[first]), levels=int(levels[first]))
        if settings:
            padded = padded.but(settings=layout.settings._make(field[first].item() for field in settings))
        program = _Program(shape=padded, slots=int(slots[index[0]]))
        yield _Bucket(requests=requests.subset(index), program=program, servers=int(layout.servers[index].max()))


def _holding(program: _Program, bucket: _Bucket) -> _Program | None:
    """Return the least program that holds this one and the bucket, or None if they differ by more than padding."""
    ours, theirs = program.shape, bucket.program.shape
    sizes = ["levels", "service_phases", "servers"]
    if not (ours.terms and ours.levels):  # the levels that are kept on terms depend on the arrivals
        sizes += ["arrival_phases", "arrival_moves", "arrival_cycles"]
    joined = {name: max(getattr(ours, name), getattr(theirs, name)) for name in sizes}
    joined["service_moves"] = tuple(sorted({*ours.service_moves, *theirs.service_moves}))
    if ours.but(**joined) != theirs.but(**joined) or ours.service_phases < theirs.service_phases:
        return None
    if ours.terms and ours.service_phases != theirs.service_phases:  # it has any only for the response time
        return None
    if ours.service_phases > 1:
        joined["servers"] = max(ours.servers, theirs.servers, bucket.servers)
    return _Program(shape=ours.but(**joined), slots=max(program.slots, bucket.program.slots))


def _merged(buckets: list[_Bucket]) -> list[tuple[_Program, list[_Bucket]]]:
    """Return programs, each with its buckets.

    From the largest down, a bucket joins a program unless that doubles their time, or wastes more than compiling takes.
    """
    merged: list[tuple[_Program, list[_Bucket]]] = []

    def size(bucket: _Bucket) -> tuple:
        shape = bucket.program.shape
        return shape.service_phases, shape.arrival_phases, shape.servers, shape.levels, bucket.program.slots

    for bucket in sorted(buckets, key=size, reverse=True):
        offers = []
        for place, (program, members) in enumerate(merged):
            if members[0].requests.method is not bucket.requests.method or not (both := _holding(program, bucket)):
                continue
            if both == program == bucket.program:
                offers.append((0.0, place, both))
                break
            before = sum(each.seconds(program) for each in members)
            apart = before + bucket.seconds(bucket.program)
            after = before if both == program else sum(each.seconds(both) for each in members)
            if (waste := after + bucket.seconds(both) - apart) < np.clip(apart, _FREE_SECONDS, COMPILE_SECONDS):
                offers.append((waste, place, both))
        if offers:
            _, place, both = min(offers, key=lambda offer: offer[0])
            merged[place] = (both, [*merged[place][1], bucket])
        else:
            merged.append((bucket.program, [bucket]))
    return merged


def lanes_a_chunk(numbers: float, count: int, job_lanes: int, slots: int = 1, keeping: bool = False) -> int:
    """Return how many lanes of this many working numbers run side by side, where `count` of them are at hand.

    On a CPU they fill the cache, however few are left of a large job. On an accelerator they make the fewest equal
    chunks that fit its memory. `keeping` says that the lanes keep their levels.
    """
    if room := accelerator_bytes():
        lane_bytes = 8 * ((_KEEPING_BUFFERS if keeping else _BUFFERS) * numbers + _SLOT_NUMBERS * slots)
        most = max(int(room / lane_bytes), 1)
        return min(padded_count(math.ceil(count / math.ceil(count / most))), most)
    in_cache = max(_CACHE_BYTES / (8 * max(numbers, slots, _LEAST_SLOTS)), 1)
    if in_cache < _LEAST_LANES:
        return 1
    return min(max(2 ** int(np.log2(in_cache)), _LANES_A_CALL), padded_count(job_lanes))


class _Lanes(NamedTuple):
    """A bucket's requests, laid out in lanes and slots. The most expensive lane comes first."""

    requests: Requests
    lane: Int[np.ndarray, " request"]
    slot: Int[np.ndarray, " request"]
    leaders: Int[np.ndarray, " lane"]  # the request with each lane's highest capacity
    seconds: Float[np.ndarray, " lane"]


def _laid_out(bucket: _Bucket, program: _Program) -> _Lanes:
    """Return the bucket with a lane for each capacity group, and a slot for each of its distinct capacities."""
    requests = bucket.requests.subset(np.lexsort((bucket.requests.capacities, bucket.requests.capacity_groups)))
    opens_lane = np.r_[True, np.diff(requests.capacity_groups) != 0]
    lane = np.cumsum(opens_lane) - 1
    distinct_so_far = np.cumsum(opens_lane | np.r_[True, np.diff(requests.capacities) != 0])
    slot = distinct_so_far - distinct_so_far[opens_lane][lane]
    leaders = np.flatnonzero(np.r_[opens_lane[1:], True])
    lane_seconds = np.asarray(bucket.costs(program, requests.sizes.subset(leaders)).seconds) * np.bincount(lane)
    by_cost = np.argsort(-lane_seconds, kind="stable")
    return _Lanes(requests, np.argsort(by_cost)[lane], slot, leaders[by_cost], lane_seconds[by_cost])


def _runs_in_turn(side_by_side: int, job_lanes: int, numbers: float, keeping: bool) -> bool:
    """Return whether a call should run several lanes one after another.

    Lanes that are too wide to share the cache gain nothing from `vmap`, but a large job still needs few calls.
    """
    return side_by_side == 1 and job_lanes >= _MANY_LANES and 8 * numbers <= _CACHE_BYTES and not keeping


def _stragglers(lane_seconds: np.ndarray, side_by_side: int) -> int:
    """Return how many of the first lanes get a call of their own.

    Those are the few that would keep a whole chunk on a CPU waiting for longer than another program takes to compile.
    """
    slow = int((lane_seconds * side_by_side > COMPILE_SECONDS).sum())
    return slow if accelerator_bytes() is None and _STRAGGLER_RATIO * slow < side_by_side else 0


def _chunks(bucket: _Bucket, program: _Program, inlined: bool) -> Iterator[Chunk]:
    """Yield the calls of a program that solve a bucket, with its most expensive lanes first."""
    requests, lane, slot, leaders, lane_seconds = _laid_out(bucket, program)
    count = len(leaders)
    capacities = np.zeros((count, program.slots), np.int64)
    capacities[lane, slot] = requests.capacities

    cost, keeping = bucket.typical_cost(program), bool(requests.shape.keep or requests.shape.traced)
    numbers, job_lanes = np.asarray(cost.working).item(), int(requests.sizes.job_lanes[leaders].max())
    if inlined and count <= _INLINED_LANES:  # each further call would be compiled again
        lanes = count
    else:
        lanes = lanes_a_chunk(numbers, count, job_lanes, program.slots, keeping)
    if in_turn := _runs_in_turn(lanes, job_lanes, numbers, keeping):
        lanes, alone = _LANES_A_CALL, 0
    else:
        alone = _stragglers(lane_seconds, lanes)

    firsts = np.r_[:alone, alone:count:lanes]
    by_lane = np.argsort(lane, kind="stable")
    for first, mine in zip(firsts.tolist(), np.split(by_lane, np.searchsorted(lane[by_lane], firsts[1:]))):
        chosen = np.minimum(first + np.arange(1 if first < alone else lanes), count - 1)
        yield Chunk(
            method=requests.method,
            shape=program.shape,
            cost=cost,
            leaders=requests.numbers[leaders[chosen]],
            capacities=capacities[chosen],
            in_turn=np.array(chosen[-1] + 1 - first) if in_turn else None,
            members=requests.numbers[mine],
            places=(lane[mine] - first) * program.slots + slot[mine],
        )


def plan(groups: list[Requests], one_off: bool = False, inlined: bool = False) -> list[Chunk]:
    """Return the calls that solve these requests. A `one_off` program, as under `jit`, serves no later call.

    Calls that are `inlined` into an enclosing program are each compiled again.
    """
    chunks: list[Chunk] = []
    for program, buckets in _merged([bucket for requests in groups for bucket in _buckets(requests)]):
        if _pads_servers(program.shape) and (one_off or sum(bucket.lanes for bucket in buckets) >= _MANY_LANES):
            program = program._replace(shape=program.shape.but(servers=max(bucket.servers for bucket in buckets)))
        chunks += (chunk for bucket in buckets for chunk in _chunks(bucket, program, inlined))
    return chunks
