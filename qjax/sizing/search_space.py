"""Where `optimize` looks: the bounds of its parameters, its candidate sizes, and regions of those.

A *position* is a point of the unit box. It has a coordinate for each entry of the parameters, and then two for the
servers and the waiting places within a region.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qjax import limits
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import Array, as_floats, clipped, namespace
from qjax.validation import as_counts

SIZES = 2  # So many coordinates at the end of a position are its sizes.


def _lows_and_highs(name: str, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a parameter's bounds as two arrays of its shape."""
    subject = f"params[{name!r}]"
    if np.iterable(bounds) and len(ends := list(bounds)) == 2:
        lows, highs = (np.asarray(as_floats(subject, end)) for end in ends)
        if lows.shape == highs.shape or 0 in (lows.ndim, highs.ndim):
            lows, highs = np.broadcast_arrays(lows, highs)
            if np.isfinite([lows, highs]).all() and (lows <= highs).all():
                return lows, highs
    rule = "finite bounds (low, high), or for an array (lows, highs)"
    raise ValueError(f"{subject} must be {rule}, not {bounds!r}")


class Box:
    """The parameters' bounds, mapped to the unit box. Positive ranges are mapped by their logarithm."""

    def __init__(self, params: Mapping[str, Any]) -> None:
        self.bounds = {name: _lows_and_highs(name, bounds) for name, bounds in params.items()}
        self.size = sum(lows.size for lows, _ in self.bounds.values())

    def values(self, x: Float[Array, "*position coordinate"]) -> dict[str, Array]:
        """Return the parameters by name, each with the positions' axes and then its own."""
        by_name, first = {}, 0
        for name, (low, high) in self.bounds.items():
            share = x[..., first : first + low.size].reshape((*x.shape[:-1], *low.shape))
            geometric = low * np.divide(high, low, out=np.ones(low.shape), where=low > 0) ** share
            value = namespace(x).where(low > 0, geometric, low + (high - low) * share)
            by_name[name] = clipped(value, low, high)[()]
            first += low.size
        return by_name

    def columns(self, x: Float[np.ndarray, "*position coordinate"]) -> dict[str, Any]:
        """Return each entry of the parameters. Those of an array are numbered from 1, as in `rates_2`."""
        return {
            "_".join([name, *(str(place + 1) for place in index)]): np.asarray(value)[..., *index][()]
            for name, value in self.values(x).items()
            for index in np.ndindex(self.bounds[name][0].shape)
        }


class Region(NamedTuple):
    """A range of real sizes, ends included; or with arrays, several. An unlimited capacity is infinity."""

    least_servers: Any
    most_servers: Any
    least_capacity: Any
    most_capacity: Any

    @classmethod
    def of_one(cls, servers: Any, capacity: Any) -> "Region":
        """Return the region that holds these sizes alone."""
        return cls(servers, servers, capacity, capacity)

    def _log_places(self, servers: Array) -> tuple[Array, Array]:
        """Return log(1 + places) of the least and the most capacity beside these servers; 0 if it is unlimited."""
        xp = namespace(self, servers)
        is_finite = self.most_capacity < np.inf
        least, most = (xp.where(is_finite, end, 0) - servers for end in (self.least_capacity, self.most_capacity))
        return xp.log1p(xp.where(least >= 0, least, 0)), xp.log1p(xp.where(most >= 0, most, 0))

    def sizes_at(self, x: Float[Array, "*position coordinate"]) -> tuple[Any, Any]:
        """Return the servers and the capacity at these positions. Servers and places rise geometrically."""
        xp = namespace(self, x)
        servers = self.least_servers * (self.most_servers / self.least_servers) ** x[..., -2]
        servers = _exact_at_the_ends(servers, x[..., -2], self.least_servers, self.most_servers)
        low, high = self._log_places(servers)
        capacity = servers + xp.expm1(low + (high - low) * x[..., -1])
        return servers, _exact_at_the_ends(
            capacity, x[..., -1], xp.maximum(self.least_capacity, servers), self.most_capacity
        )

    def position(self, x: np.ndarray, servers: Any, capacity: Any) -> Float[np.ndarray, "*position coordinate"]:
        """Return the positions that have the parameters of x, and are nearest to these sizes."""
        servers = np.clip(servers, self.least_servers, self.most_servers)
        low, high = self._log_places(servers)
        with np.errstate(invalid="ignore", divide="ignore"):
            of_servers = np.log(servers / self.least_servers) / np.log(self.most_servers / self.least_servers)
            of_places = (np.log1p(np.maximum(capacity - servers, 0)) - low) / (high - low)
        shares = np.clip(np.nan_to_num(np.stack([of_servers, of_places], -1)), 0, 1)
        params = np.broadcast_to(x[..., :-SIZES], (*shares.shape[:-1], x.shape[-1] - SIZES))
        return np.concatenate([params, shares], -1)


def _exact_at_the_ends(size: Array, share: Array, least: Array, most: Array) -> Array:
    """Return a size with its derivative, and without the rounding that would make an end of its range a fraction."""
    xp = namespace(size, share, least, most)
    return clipped(size, xp.where(share == 1, most, least), xp.where(share == 0, least, most))


def _choices(name: str, values: Any) -> Float[np.ndarray, " candidate"]:
    """Return the distinct candidates for a size, rising, with infinity for an unlimited capacity."""
    if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        values = [values]
    if len(values) > limits.CANDIDATES:
        raise ValueError(f"{name} has over {limits.CANDIDATES:,} candidates: give a range with a larger step")
    if len(values) == 0:
        raise ValueError(f"{name} has no candidates")
    endless = UNLIMITED if name == "capacity" else None
    listed = [np.inf if value is None else value for value in values]
    counts = np.unique(as_counts(name, listed, 1, limits.CAPACITY, infinite=endless))
    return np.where(counts == UNLIMITED, np.inf, counts)


class SizeGrid:
    """The candidates: each count of servers with each capacity that holds them. They are listed only on demand."""

    def __init__(self, servers: Any, capacity: Any) -> None:
        servers, capacities = _choices("servers", servers), _choices("capacity", capacity)
        self.servers, self.capacities = servers[servers <= capacities[-1]], capacities[capacities >= servers[0]]
        if not len(self.servers):
            raise ValueError("every capacity is below every count of servers; capacity counts those in service too")
        self.count = int((len(self.capacities) - np.searchsorted(self.capacities, self.servers)).sum())

    def coarse_to_fine(self) -> Float[np.ndarray, "candidate 2"]:
        """Return every candidate, in an order whose every beginning is spread over the whole grid."""
        rows, columns = np.nonzero(self.servers[:, None] <= self.capacities)
        steps = (len(self.servers) - 1 - rows) | (len(self.capacities) - 1 - columns)  # counted from the largest
        stride = np.where(steps == 0, math.inf, steps & -steps)
        order = np.argsort(-stride, kind="stable")
        return np.column_stack([self.servers[rows], self.capacities[columns]])[order]

    def around(self, servers: float, capacity: float) -> list[tuple[float, float]]:
        """Return the candidates on either side of these real sizes."""
        return [(count, room) for count in either_side(self.servers, servers) for room in self.rooms(count, capacity)]

    def rooms(self, servers: float, capacity: float) -> list[float]:
        """Return the capacities on either side of a real one, among those that hold these servers."""
        return either_side(self.capacities[self.capacities >= servers], capacity)

    def twice_as_far(self, start: tuple[float, float], end: tuple[float, float]) -> list[tuple[float, float]]:
        """Return the candidate that lies twice as far past `end` as that does past `start`, if there is one."""
        sizes = []
        for values, first, second in zip((self.servers, self.capacities), start, end):
            before, place = np.searchsorted(values, [first, second])
            sizes.append(float(values[np.clip(place + 2 * (place - before), 0, len(values) - 1)]))
        servers, capacity = sizes
        return [(servers, capacity)] if servers <= capacity else []

    def neighbours(self, servers: float, capacity: float) -> list[tuple[float, float]]:
        """Return the candidates that are at most one step from this one in either size."""
        counts, rooms = adjacent(self.servers, servers), adjacent(self.capacities, capacity)
        return [(count, room) for count in counts for room in rooms if count <= room]


def either_side(values: np.ndarray, value: float) -> list[float]:
    """Return the nearest of the rising values from below and from above, or the one that equals this value."""
    below, above = np.searchsorted(values, value, "right") - 1, np.searchsorted(values, value)
    return np.unique(values[np.clip([below, above], 0, len(values) - 1)]).tolist()


def adjacent(values: np.ndarray, value: float) -> list[float]:
    """Return one of the rising values with those before and after it."""
    place = int(np.searchsorted(values, value))
    return values[max(place - 1, 0) : place + 2].tolist()


def plain_sizes(servers: float, capacity: float) -> tuple[int, int | None]:
    """Return a candidate as users write it."""
    return int(servers), None if capacity == np.inf else int(capacity)
