"""What each method covers, what it costs, and the choice between them."""

from typing import NamedTuple

import numpy as np

from qjax import limits
from qjax.errors import unknown
from qjax.model.chain import Shape
from qjax.numerics.arrays import Array

_FLOPS = 5e10  # this and the other times here are rounded from benchmarks/growth.py
_STATE_DEPENDENT = {"state-dependent arrivals", "state-dependent service"}
_MARKOVIAN = _STATE_DEPENDENT | {
    "finite room",
    "unlimited room",
    "sources",
    "blocking",
    "patience",
    "correlated arrivals",
    "laws that depend on each other's phases",
}


class Method(NamedTuple):
    exact: bool
    covers: set[str]
    gives_waits: bool


METHODS = {
    "direct": Method(True, _MARKOVIAN, True),
    "conditional": Method(True, _MARKOVIAN, True),
    "takahashi-takami": Method(True, _MARKOVIAN, True),
    "reduced": Method(False, _STATE_DEPENDENT | {"finite room", "unlimited room", "sources", "blocking"}, False),
    "decomposition": Method(False, {"finite room"}, False),
    "le-gall": Method(False, {"unlimited room", "discrete service"}, True),
}
NAMES = tuple(METHODS)
CHOICES = ("auto", *NAMES)


def check_name(method: str) -> None:
    if not isinstance(method, str) or method not in CHOICES:
        raise unknown("method", method, CHOICES)


def refusal(method: str, features: frozenset[str]) -> str | None:
    """Return why the method does not cover a model with these features, and what does; None if it covers it."""
    missing = features - METHODS["direct" if method == "auto" else method].covers
    if not missing:
        return None
    able = [name for name, other in METHODS.items() if features <= other.covers]
    remedy = f"use method={able[0]!r}" if able else "method 'le-gall' needs unlimited room; use simulate"
    return f"method {method!r} does not cover {' or '.join(sorted(missing))}: {remedy}"


class Sizes(NamedTuple):
    """What decides a queue's cost, one entry a queue."""

    servers: np.ndarray  # that can be busy
    steady_from: np.ndarray
    levels: np.ndarray  # the capacity + 1; for an unlimited room, a first guess at the cut-off
    sharing: np.ndarray  # the queues that differ from this one in capacity alone, itself included
    repeats: bool  # whether the levels above `steady_from` are alike


def configurations(shape: Shape, servers: Array) -> Array:
    """Return the count as floats, which cannot overflow."""
    count = np.ones(np.shape(servers))
    for phase in range(1, shape.service_phases):
        count = np.minimum(count * (servers + phase) / phase, 1e60)
    return count


def _step_seconds(shape: Shape, servers: Array) -> tuple[Array, Array]:
    """Return the time to eliminate one level, and the time of one that is unlike the level below it."""
    size = configurations(shape, servers)
    down, up = shape.arrival_phases * size, shape.channels * size
    flops = 4 * up**3 + 2 * down * up**2
    rebuild = 0.0
    if shape.service_moves:
        block = down if shape.arrival_moves else size
        flops, rebuild = flops + 2 * down * block * up, 4 * down * block**2
    elif shape.arrival_moves:
        flops = flops + 8 * size * shape.arrival_phases**3
    seconds = 1e-7 + 8e-9 * down * up + flops / _FLOPS
    return seconds, seconds + rebuild / _FLOPS


def _join_seconds(shape: Shape, servers: Array) -> Array:
    size = configurations(shape, servers)
    down, up = shape.arrival_phases * size, shape.channels * size
    return 2e-7 + 6e-9 * (up + down) ** 2 + 2.5 * (up + down) ** 3 / _FLOPS


def direct_seconds(shape: Shape, sizes: Sizes) -> tuple[Array, Array]:
    """Return the time a queue takes level by level, and by doubling. These only need to rank the options."""
    like, unlike = _step_seconds(shape, sizes.servers)
    low, room = np.minimum(sizes.steady_from, sizes.levels) * unlike, np.maximum(sizes.levels - sizes.steady_from, 1.0)
    low = low * np.where(configurations(shape, sizes.servers) < 100, 1, 0.5)  # wide levels get a head start
    stepping = (low + room * (like if sizes.repeats else unlike)) / sizes.sharing + like
    leaping = low + (12 if shape.unlimited else 1.5 * np.log2(room) + 1) * _join_seconds(shape, sizes.servers)
    possible = sizes.repeats & (shape.unlimited | (room > 64))
    stepping = np.where((sizes.levels > limits.LEVELS) | shape.geometric, np.inf, stepping)
    return stepping, np.where(possible, leaping, np.inf)


def level_width(method: str, shape: Shape, servers: Array) -> Array:
    """Return the numbers that an iterative method keeps for a level."""
    if method == "reduced":  # an inverse a level, which weighs about a tenth of an iterated state an entry
        return 2 + (shape.arrival_phases * (shape.service_phases + 1)) ** 2 / 10 + 0 * servers
    return configurations(shape, servers) * (1 if method == "decomposition" else shape.arrival_phases)


def iteration_seconds(method: str, shape: Shape, sizes: Sizes) -> Array:
    hops = shape.arrival_phases * shape.arrival_moves + shape.service_phases * bool(shape.service_moves)
    per_state = 4e-8 + 3e-9 * hops * (shape.arrival_phases + len(shape.service_moves))
    return np.minimum(25 + sizes.servers, 150) * (
        5e-5 + sizes.levels * level_width(method, shape, sizes.servers) * per_state
    )


def too_large(method: str, shape: Shape, sizes: Sizes, distribution: bool) -> Array:
    """Return which queues are past the method's limits."""
    if method == "le-gall":
        return np.zeros(len(sizes.servers), bool)
    tall = sizes.levels > limits.LEVELS
    if method == "direct":
        width = level_width(method, shape, sizes.servers)
        kept = np.where(shape.geometric, sizes.steady_from, sizes.levels) * width**2 * shape.channels
        large = width > limits.LEVEL_WIDTH
        if distribution:
            return large | tall | (kept / shape.arrival_phases > limits.STORED_NUMBERS)
        return large | ~np.isfinite(np.minimum(*direct_seconds(shape, sizes)))
    if method == "reduced" and shape.arrival_phases * (shape.service_phases + 1) > limits.LEVEL_WIDTH:
        return np.ones_like(tall)
    return tall | (sizes.levels * level_width(method, shape, sizes.servers) > limits.STATES)


def choose(shape: Shape, sizes: Sizes, features: frozenset[str], distribution: bool) -> np.ndarray:
    """Return for each queue the position in `NAMES` of the fastest exact method that fits, or else of `reduced`."""
    direct = np.minimum(*direct_seconds(shape, sizes))
    direct = np.where(too_large("direct", shape, sizes, distribution), np.inf, direct)
    iterated = iteration_seconds("conditional", shape, sizes)
    # The estimate of the iterations is rough, so elimination gets the close calls, and all that it does in no time.
    prefer = np.isfinite(direct) & ((direct < 3 * iterated) | (direct < 0.05))
    fits = ~too_large("conditional", shape, sizes, distribution)
    chosen = np.where(prefer | (~fits & np.isfinite(direct)), NAMES.index("direct"), NAMES.index("conditional"))
    if distribution or refusal("reduced", features):
        return chosen
    stranded = ~fits & ~np.isfinite(direct) & ~too_large("reduced", shape, sizes, distribution)
    return np.where(stranded, NAMES.index("reduced"), chosen)


def size_message(method: str, shape: Shape, servers: int, levels: int) -> str:
    """Return which limit a queue passes, and the way out."""
    width = float(level_width(method, shape, np.asarray(servers)))
    fewer = "fewer phases, less room, or simulate"
    if method == "direct" and width > limits.LEVEL_WIDTH:
        size = f"a level has {width:.4g} states, past the limit of {limits.LEVEL_WIDTH:,}"
        return f"{size} for method 'direct': use method='auto', which may approximate, or {fewer}"
    if levels > limits.LEVELS:
        way = "unlimited room (capacity=None)" if not shape.unlimited else "a finite capacity"
        return f"method {method!r} would visit {levels:,} levels, past the limit of {limits.LEVELS:,}: use {way}"
    if method == "direct":
        size = f"keeping {levels:,} levels of {width:.4g} states is past the limit of {limits.STORED_NUMBERS:,} numbers"
        return f"{size}: use method='conditional', {fewer}"
    size = f"{levels:,} levels of {width:.4g} states are past the limit of {limits.STATES:,} for method {method!r}"
    return f"{size}: use {'' if method == 'reduced' else 'method=' + repr('reduced') + ' (approximate), '}{fewer}"
