"""The cost model. The choice of `auto`, the size of chunks and the size limits all follow from a queue's `Cost`.

A method counts its work, and the constants below turn that into seconds. They describe no machine in particular and
are never measured at run time, so that a result repeats. `benchmarks/costs.py` measures each of them, and sets each
method's estimate beside its time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax import limits
from qjax.model.chain import Shape

FLOP_SECONDS = 2e-11  # One operation inside a matrix product takes this long.
TOUCH_SECONDS = 1e-9  # One entry of an array takes this long in any other operation.
DISPATCH_SECONDS = 1e-7  # Starting one operation in a compiled loop takes this long.
COMPILE_SECONDS = 0.5  # One more compiled shape takes at least this long.
QUICK_SECONDS = 10.0  # If a whole job takes no longer, its answers are made exact.
_WORKING_COPIES = 16  # A solve's buffers hold this many copies of its working numbers at once.

Amount = np.ndarray | float  # one entry a queue


def seconds(flops: Amount = 0.0, touches: Amount = 0.0, dispatches: Amount = 0.0) -> np.ndarray:
    return np.asarray(flops * FLOP_SECONDS + touches * TOUCH_SECONDS + dispatches * DISPATCH_SECONDS)


class Sizes(NamedTuple):
    """What decides a queue's cost besides its shape, one entry a queue."""

    servers: np.ndarray  # that can be busy
    steady_from: np.ndarray
    levels: np.ndarray  # the capacity + 1; for an unlimited room, a first guess at the cut-off
    capacities_per_lane: np.ndarray  # the queues that differ from this one in capacity alone, itself included
    job_lanes: np.ndarray  # of the whole job, if all its queues shared their work like this one
    load: np.ndarray  # offered, per server; NaN under `jit`, and where arrivals change with n
    patience: np.ndarray  # in mean services; NaN under `jit`
    least: np.ndarray  # this and `growth` are the solve's `Truncation`
    growth: np.ndarray
    terms: np.ndarray  # of the expansion; 0 in other methods
    cells: np.ndarray  # of the offered wait; 0 in other methods

    def subset(self, index: np.ndarray) -> "Sizes":
        return Sizes._make(part[index] for part in self)


class Cost(NamedTuple):
    """What solving a queue takes."""

    seconds: Amount
    working: Amount  # numbers that its innermost loop goes over, which should fit the cache
    width: Amount  # states in a level
    levels: Amount  # visited one by one
    kept: Amount = 0.0  # numbers that are stored for all levels together

    @property
    def bytes(self) -> Amount:
        """The memory that a solve takes."""
        return 8 * (self.kept + _WORKING_COPIES * self.working)


def count_configurations(phases: int, servers: np.ndarray) -> np.ndarray:
    """Return the ways of spreading the servers over the phases, as floats, which cannot overflow."""
    count = np.ones(np.shape(servers))
    for phase in range(1, phases):
        count = np.minimum(count * (servers + phase) / phase, 1e60)
    return count


def level_states(shape: Shape, servers: np.ndarray) -> np.ndarray:
    return shape.arrival_phases * count_configurations(shape.service_phases, servers)


class SizeLimit(NamedTuple):
    """A bound on one measure of a `Cost`."""

    measure: Callable[[Cost], Amount]
    most: float
    excess: str  # what is too large, as a format of the cost's fields and of `most`


DENSE_WIDTH = SizeLimit(
    lambda cost: cost.width, limits.LEVEL_WIDTH, "a level has {width:.4g} states, past the limit of {most:,}"
)
VISITED_LEVELS = SizeLimit(
    lambda cost: cost.levels, limits.LEVELS, "{levels:,.0f} levels to visit are past the limit of {most:,}"
)
KEPT_MATRICES = SizeLimit(
    lambda cost: cost.kept,
    limits.STORED_NUMBERS,
    "keeping {levels:,.0f} levels of {width:.4g} states is past the limit of {most:,} numbers",
)
ITERATED_STATES = SizeLimit(
    lambda cost: cost.kept, limits.STATES, "{levels:,.0f} levels of {width:.4g} states are past the limit of {most:,}"
)
