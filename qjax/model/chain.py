"""A queue as plain arrays, and the static facts that a compiled solver is specialised to."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from qjax.model.states import count_configurations
from qjax.numerics.arrays import Array


class Arrivals(NamedTuple):
    """The arrival process, as [n, configuration, ...]. Either axis has length 1 if nothing depends on it.

    An arrival leaves its phase through a channel and restarts from there. A renewal process has one channel, which
    is why the block that goes up a level has low rank.
    """

    moves: Array  # [phase, phase]: rates without an arrival, zero on the diagonal
    exits: Array  # [phase, channel]: rates of arrivals
    restart: Array  # [channel, phase]: probabilities


class Service(NamedTuple):
    """One server, as [n, arrival phase, ...]. Either axis has length 1 if nothing depends on it."""

    start: Array  # [phase]: probabilities
    moves: Array  # [phase, phase]: rates, zero on the diagonal
    exits: Array  # [phase]: rates of completions


class Constants(NamedTuple):
    """Service that takes one of a few constant times."""

    values: Array
    probs: Array


class Chain(NamedTuple):
    """Everything that may differ between the queues of one compiled batch."""

    arrivals: Arrivals
    service: Service  # for constant times: the exponential law with their mean
    constants: Constants | None
    abandon_rate: Array
    servers: Array
    capacity: Array  # the highest level that can be reached, or UNLIMITED
    sources: Array  # UNLIMITED for an open stream
    steady_from: Array  # from this level on, all servers are busy and the laws do not change


def at_level(table: Arrivals | Service, n: Array) -> Array:
    """Return one level's row of a table, or several along a last axis. The last row holds for all higher levels."""
    rows = len(table.exits)
    if jnp.ndim(n) == 0:
        return type(table)(*(part[0] if rows == 1 else part[jnp.clip(n, 0, rows - 1)] for part in table))
    return type(table)(*(jnp.moveaxis(part if rows == 1 else part[jnp.clip(n, 0, rows - 1)], 0, -1) for part in table))


@dataclasses.dataclass(frozen=True)
class Shape:
    """What is fixed at compile time."""

    arrival_phases: int
    channels: int
    service_phases: int
    arrival_moves: bool  # whether the arrival phase changes between arrivals
    service_moves: tuple[tuple[int, int], ...]  # the pairs of phases with a rate between them
    blocking: bool = False
    coupled: bool = False  # whether a law depends on the other's phases
    finite_source: bool = False
    impatient: bool = False
    unlimited: bool = False
    servers: int = 1  # the most busy servers that a level has room for
    levels: int = 0  # the levels that can be stored, or visited under a derivative; 0 if that needs no bound
    leap: bool = False  # whether `direct` crosses the waiting room by doubling
    traced: bool = False
    abreast: int = 1  # the lanes of a chunk that run side by side

    @property
    def configurations(self) -> int:
        return count_configurations(self.servers, self.service_phases)

    @property
    def width(self) -> int:
        """The states in a level."""
        return self.arrival_phases * self.configurations

    @property
    def geometric(self) -> bool:
        """Whether the distribution ends in a geometric tail."""
        return self.unlimited and not self.impatient

    def but(self, **changes: object) -> "Shape":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]
