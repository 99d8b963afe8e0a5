"""What a user's `build` and `cost` make of the sizes, found without solving a queue.

They are traced, so they see no number. If they take real sizes, the cost and the laws are smooth in them except at
*steps*, such as the price of one more rack. A gradient cannot see a step, so the sizes are cut into regions there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from qjax.engine.fractional import SizeBounds
from qjax.metrics.measures import METRICS
from qjax.numerics.arrays import Array, Numbers, as_floats
from qjax.numerics.jax_compat import compiler_options
from qjax.sizing.objective import Objective
from qjax.sizing.search_space import Region

# So many intervals between the candidates of one size are searched for steps. More candidates share them.
_INTERVALS = 4096
_LINES = 5  # That search is made at this many values of the other size.
_ROUNDING = 1e-9  # A relative change up to this is no step.
_ANY_METRIC = 0.3  # Every metric can have this value.


class NeedsWholeSizes(ValueError):
    """A user's functions have steps that regions cannot keep apart."""


class _FixedSolution:
    """Stands for a `FractionalSolution` that does not depend on the sizes."""

    def __init__(self, batch: tuple[int, ...]) -> None:
        vars(self).update(dict.fromkeys((*METRICS, "error_estimate"), jnp.full(batch, _ANY_METRIC)))
        self.status = jnp.zeros(batch, int)
        self.overall = self

    def wait_tail(self, t: Numbers) -> Array:
        return self.status + jnp.full(as_floats("t", t).shape, _ANY_METRIC)

    wait_quantile = service_level = response_tail = response_quantile = response_level = wait_tail


def _over_candidates(function: Callable[[Array, Array], Any], servers: np.ndarray, capacity: np.ndarray) -> Any:
    """Return a small function of each pair of sizes."""
    mapped = jax.jit(jax.vmap(function), compiler_options=compiler_options(optimised=False))
    return jax.tree.map(np.asarray, mapped(servers, capacity))


def bounds_of_queues(objective: Objective, servers: np.ndarray, capacity: np.ndarray) -> SizeBounds:
    """Return the most servers and capacity of the queues that `build` gives for sizes with one kind of room."""
    is_finite = capacity[0] < np.inf

    def own_sizes(servers: Array, capacity: Array) -> tuple[Array, Array]:
        queue = objective.queue(objective.uniform_position(0.5), servers, capacity if is_finite else None)
        return jnp.max(queue.servers), jnp.max(np.inf if queue.capacity is None else queue.capacity)

    counts, rooms = _over_candidates(own_sizes, servers, capacity if is_finite else servers)
    if rooms.max() == np.inf > rooms.min():
        raise NeedsWholeSizes("build makes some rooms finite and others unlimited")
    most_capacity = None if rooms.max() == np.inf else float(np.ceil(max(rooms.max(), counts.max())))
    return SizeBounds(servers=float(np.ceil(counts.max())), capacity=most_capacity)


def _numbers_and_slopes(objective: Objective, servers: np.ndarray, capacity: np.ndarray) -> tuple[Any, Any]:
    """Return the cost and all numbers of the queue as [size, number], and their slopes as [size, number, 2]."""
    x, is_finite = objective.uniform_position(0.5), capacity[0] < np.inf

    def numbers(sizes: Array) -> Array:
        given = sizes[0], sizes[1] if is_finite else None
        queue = objective.queue(x, *given)
        cost = objective.one_cost(x, *given, _FixedSolution(queue._batch_shape()))
        parts = jax.tree.leaves((cost, queue.arrival, queue.service, queue.servers, queue.capacity))
        patience = [leaf for leaf in jax.tree.leaves(queue.patience) if isinstance(leaf, jax.Array)]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts + patience])

    def with_slopes(servers: Array, capacity: Array) -> tuple[Array, Array]:
        sizes = jnp.stack([servers, capacity])
        return numbers(sizes), jax.jacfwd(numbers)(sizes)

    return _over_candidates(with_slopes, servers, capacity if is_finite else servers)


def _has_step(
    values: Float[np.ndarray, "line point number"], slopes: Float[np.ndarray, "line point number"], points: np.ndarray
) -> Bool[np.ndarray, "line interval"]:
    """Return in which intervals some number changes by more than its slopes explain. Odd points are their middles."""
    change = values[:, 2::2] - values[:, :-2:2]
    by_slopes = np.stack([slopes[:, :-2:2], slopes[:, 1::2], slopes[:, 2::2]]) * np.diff(points[::2])[:, None]
    least, most = by_slopes.min(0), by_slopes.max(0)
    margin = most - least + _ROUNDING * np.abs(values[:, 2::2])
    is_undefined_between = np.isnan(values[:, 1::2]) & ~np.isnan(change)
    return ((change < least - margin) | (change > most + margin) | is_undefined_between).any(-1)


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    """Return at most this many of the values, evenly spaced among them, with the first and the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]


def _with_middles(ends: np.ndarray) -> np.ndarray:
    return np.insert(ends, np.arange(1, len(ends)), (ends[:-1] + ends[1:]) / 2)


def _smooth_ranges(candidates: np.ndarray, ends: np.ndarray, steps: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
    """Return the candidates of one size, cut at the steps that were found as [line, interval] where `valid`."""
    has_step = (steps & valid).any(0)
    if (has_step & ~steps & valid).any():
        raise NeedsWholeSizes("a step lies at a different count of servers for each capacity")
    if has_step.any() and len(ends) < len(candidates):
        raise NeedsWholeSizes("a step lies somewhere among many candidates")
    return np.split(candidates, np.flatnonzero(has_step) + 1)


def smooth_regions(
    objective: Objective, servers: np.ndarray, capacities: np.ndarray
) -> tuple[list[Region], SizeBounds]:
    """Return regions without a step that hold these candidates, and the bounds of their queues.

    The capacities are all finite, or are one that is unlimited. A function that cannot take a real size raises.
    """
    servers = servers[servers <= capacities[-1]]
    ends = _spread(servers, _INTERVALS + 1), _spread(capacities, _INTERVALS + 1)
    points = _with_middles(ends[0]), _with_middles(ends[1])
    # Each is [servers or capacity, line, point]. The first lines run along the servers, and the others across them.
    along_servers = np.stack(np.meshgrid(points[0], _spread(capacities, _LINES)))
    along_capacity = np.stack(np.meshgrid(points[1], _spread(servers, _LINES)))[::-1]
    sizes = np.hstack([along_servers.reshape(2, -1), along_capacity.reshape(2, -1)])
    values, slopes = _numbers_and_slopes(objective, *sizes)

    ranges, first = [], 0
    for axis, (candidates, lines) in enumerate([(servers, along_servers), (capacities, along_capacity)]):
        rows = first + np.arange(lines[0].size).reshape(lines[0].shape)
        holds_the_servers = lines[0] <= lines[1]
        with np.errstate(invalid="ignore"):
            steps = _has_step(values[rows], slopes[rows][..., axis], points[axis])
        valid = holds_the_servers[:, :-2:2] & holds_the_servers[:, 2::2]
        ranges.append(_smooth_ranges(candidates, ends[axis], steps, valid))
        first += rows.size

    regions = [
        Region(counts[0], counts[counts <= rooms[-1]][-1], rooms[0], rooms[-1])
        for counts in ranges[0]
        for rooms in ranges[1]
        if counts[0] <= rooms[-1]
    ]
    return regions, bounds_of_queues(objective, *sizes[:, sizes[0] <= sizes[1]])
