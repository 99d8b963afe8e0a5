"""Padding queues of many sizes to a few compiled shapes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qjax.engine.choice import fits
from qjax.engine.chunks import MANY, SPARE_SECONDS, round_up
from qjax.model.chain import Shape
from qjax.model.cost import COMPILE_SECONDS, Cost, Sizes, seconds
from qjax.numerics.compiling import staging
from qjax.solvers import Method

_HEAVY = 1e5  # states in all levels, from which spare levels cost enough to be padded finely


class _Padded(NamedTuple):
    servers: int
    levels: int


def _merged(
    servers: np.ndarray, levels: np.ndarray, time: Callable[[_Padded], float]
) -> Iterator[tuple[_Padded, np.ndarray]]:
    """Yield sizes with a mask of their queues.

    A size joins a larger one, unless it repays its own compilation or the two would take twice as long together.
    """
    keys, labels, counts = np.unique(servers + 1j * levels, return_inverse=True, return_counts=True)
    kept: dict[_Padded, list[int]] = {}
    for label in reversed(range(len(keys))):
        own = _Padded(servers=int(keys[label].real), levels=int(keys[label].imag))
        options = []
        for other, joined in kept.items():
            both = other._replace(levels=max(other.levels, own.levels))
            waste = (time(both) - time(own)) * counts[label] + (time(both) - time(other)) * counts[joined].sum()
            apart = time(own) * counts[label] + time(other) * counts[joined].sum()
            if waste < np.clip(apart, SPARE_SECONDS, COMPILE_SECONDS):
                options.append((waste, other, both))
        if options:
            _, other, both = min(options)
            joined = kept.pop(other)
            kept.setdefault(both, []).extend([*joined, label])
        else:
            kept[own] = [label]
    for size, joined in kept.items():
        yield size, np.isin(labels, joined)


def shared_shapes(
    method: Method, shape: Shape, sizes: Sizes, servers: np.ndarray, levels: np.ndarray, lanes: np.ndarray
) -> Iterator[tuple[Shape, Cost, np.ndarray]]:
    """Yield shapes that hold these `servers` and `levels`, each with a lane's cost and a mask of its queues.

    `lanes` is equal for the queues that share one pass over the levels.
    """
    typical = Sizes._make(np.mean(part, keepdims=True) for part in sizes)

    def cost(size: _Padded) -> Cost:
        servers = np.array([size.servers])
        lane = (
            typical._replace(degree=servers)
            if method.ladder
            else typical._replace(servers=servers, steady_from=servers)
        )
        if shape.keep and not method.ladder:
            lane = lane._replace(levels=np.array([size.levels]))
        return method.cost(shape.but(**size._asdict()), lane)

    def time(size: _Padded) -> float:
        lane = cost(size)
        skipping = seconds(dispatches=size.levels * bool(shape.keep))
        return np.asarray(lane.seconds + skipping).item() if fits(method, lane).all() else np.inf

    # Only with two phases is a level's width linear in the servers, so that a few spare ones are cheap.
    pads_servers = shape.service_phases == 2 and servers.any() and not (shape.coupled or method.ladder)
    rounded_servers = round_up(servers + 1, steps=16, least=8) - 1 if pads_servers else servers
    heavy = levels * method.cost(shape, sizes).width > _HEAVY
    rounded_levels = np.where(heavy, round_up(levels, steps=8, least=8), round_up(levels, steps=2, least=32))
    one_off = shape.traced and staging()  # a program that is compiled for this call alone
    for size, mask in _merged(rounded_servers, rounded_levels, time):
        if pads_servers and (one_off or len(np.unique(lanes[mask])) >= MANY):
            size = size._replace(servers=int(servers[mask].max()))
        if one_off:
            size = size._replace(levels=int(levels[mask].max() + 1) // 2 * 2)  # as many even levels as odd ones
        yield shape.but(**size._asdict()), cost(size), mask
