"""A queue as plain arrays, and the static facts that a compiled solver is specialised to.

The shapes are those of one queue. In a batch, every array leads with the batch's axes.
"""

import dataclasses
import enum
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from qjax.distributions.patience import PatienceTable
from qjax.model.states import count_configurations
from qjax.numerics.arrays import Array, Count, Scalar, namespace, on_host
from qjax.numerics.gth import time_in_states


class Arrivals(NamedTuple):
    """The arrival process by level and configuration. Either axis has length 1 if nothing depends on it.

    An arrival leaves its phase through a channel and restarts from there. A renewal process has one channel, which
    is why the block that goes up a level has low rank.
    """

    moves: Float[Array, "*arrival_state arrival_phase arrival_phase"]  # rates without an arrival, zero on the diagonal
    exits: Float[Array, "*arrival_state arrival_phase channel"]  # rates of arrivals
    restart: Float[Array, "*arrival_state channel arrival_phase"]  # probabilities


class Service(NamedTuple):
    """One server by level and arrival phase. Either axis has length 1 if nothing depends on it."""

    start: Float[Array, "*service_state service_phase"]  # probabilities
    moves: Float[Array, "*service_state service_phase service_phase"]  # rates, zero on the diagonal
    exits: Float[Array, "*service_state service_phase"]  # rates of completions


class Constants(NamedTuple):
    """Service that takes one of a few constant times."""

    values: Float[Array, " constant"]
    probs: Float[Array, " constant"]


class Classes(NamedTuple):
    """What a priority queue has besides its first-come chain. The most urgent class is first."""

    rates: Float[Array, "*batch class"]
    means: Float[Array, "*batch class"]  # of a service
    stable: Bool[Array, "*batch class"]  # whether the servers keep up with this class and all more urgent ones
    starts: Float[Array, "*batch class phase"] | None  # in the phases of the chain, if each class has its own law

    @property
    def present(self) -> Bool[Array, "*batch class"]:
        """Which classes have a steady state with arrivals, and so have metrics."""
        return self.stable & (self.rates > 0)

    @property
    def merged_starts(self) -> Float[Array, "*batch class phase"]:
        """The start of a service of each class and all more urgent ones together."""
        assert self.starts is not None
        xp, rates = namespace(self), self.rates[..., None]
        merged = xp.cumsum(rates, -2)
        return xp.where(merged > 0, xp.cumsum(rates * self.starts, -2) / xp.where(merged > 0, merged, 1), self.starts)


class Chain(NamedTuple):
    """Everything that may differ between the queues of one compiled batch."""

    arrivals: Arrivals
    service: Service  # for constant times: the exponential law with their mean
    constants: Constants | None
    patience_rate: Scalar  # one over the mean patience, or 0. Only the three functions below compute with it
    servers: Count
    capacity: Count  # the highest level that can be reached, or UNLIMITED
    sources: Count  # UNLIMITED for an open stream
    steady_from: Count  # from this level on, all servers are busy and the laws do not change
    patience: PatienceTable | None = None  # the shape of its law, unless that is exponential
    classes: Classes | None = None  # into which the arrivals are split; the rest then describes them all together

    def abandon_rate(self, waiting: Array | int) -> Array:
        """Return the rate at which this many waiting customers give up, all together, if patience is exponential."""
        return self.patience_rate * waiting

    def at_speed(self, factor: Float[Array, " *batch"]) -> "Chain":
        """Return the queues with servers that are this many times as fast."""
        start, moves, exits = self.service
        service = Service(start, moves * factor[..., None, None, None, None], exits * factor[..., None, None, None])
        constants = self.constants and self.constants._replace(values=self.constants.values / factor[..., None])
        return self._replace(service=service, constants=constants)

    @property
    def mean_patience(self) -> Array:
        """Infinity where nobody gives up. It sets the scale of an impatient queue's length."""
        return 1 / self.patience_rate

    @property
    def is_impatient(self) -> Array:
        return self.patience_rate > 0


INTEGER_FIELDS = ("servers", "capacity", "sources", "steady_from")  # These fields of a `Chain` are always concrete.


class FrozenCounts(NamedTuple):
    """An array of whole numbers in a form that can be hashed, as the static part of a pytree must be."""

    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, counts: Array) -> "FrozenCounts":
        return cls(np.shape(counts), np.asarray(counts, np.int64).tobytes())

    def array(self, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Return the numbers, broadcast to a shape if one is given."""
        return np.broadcast_to(np.frombuffer(self.content, np.int64).reshape(self.shape), shape or self.shape)


def split_counts(chain: Chain) -> tuple[Chain, tuple[FrozenCounts, ...]]:
    """Return a chain that a transformation may trace, since its `INTEGER_FIELDS` are None; and those fields."""
    blanks: dict[str, Any] = dict.fromkeys(INTEGER_FIELDS)
    return chain._replace(**blanks), tuple(FrozenCounts.of(getattr(chain, name)) for name in INTEGER_FIELDS)


def with_counts(chain: Chain, counts: tuple[FrozenCounts, ...]) -> Chain:
    """Return the chain that `split_counts` took apart. It may since have gained leading axes from a `vmap`."""
    batch = np.shape(chain.patience_rate)
    fields: dict[str, Any] = {name: frozen.array(batch) for name, frozen in zip(INTEGER_FIELDS, counts)}
    return on_host(chain)._replace(**fields)


Table = TypeVar("Table", Arrivals, Service)


def at_level(table: Table, n: Array) -> Table:
    """Return one level's row of a table, or several along a last axis. The last row holds for all higher levels."""
    rows = len(table.exits)
    if jnp.ndim(n) == 0:
        return type(table)._make(part[0] if rows == 1 else part[jnp.clip(n, 0, rows - 1)] for part in table)
    return type(table)._make(
        jnp.moveaxis(part if rows == 1 else part[jnp.clip(n, 0, rows - 1)], 0, -1) for part in table
    )


def plain_law(table: Table, n: Array) -> Table:
    """Return the law at level n, of a side that does not depend on the other's phases."""
    return type(table)._make(part[0] for part in at_level(table, n))


def steady_when_busy(service: Service, servers: Array) -> Array:
    """Return whether a table's law is the same from n = servers on. Both may lead with a batch's axes."""
    xp, axis, rows = namespace(service, servers), np.ndim(servers), service.exits.shape[np.ndim(servers)]
    steady = xp.ones(np.shape(servers), bool)
    for part in service if rows > 1 else ():
        by_level = part.reshape(*part.shape[: axis + 1], -1)
        same = (by_level == by_level[..., -1:, :]).all(-1)
        steady &= (same | (np.arange(rows) < servers[..., None])).all(-1)
    return steady


def mean_service(chain: Chain) -> Scalar:
    """Return the mean of a service while every server is busy."""
    service = plain_law(chain.service, chain.servers)
    return (service.start @ time_in_states(service.moves, service.exits)).sum()


def service_generator(law: Service) -> Array:
    """Return S, the moves with the rates of leaving each phase on the diagonal, over any batch axes."""
    return law.moves - np.eye(law.exits.shape[-1]) * (law.moves.sum(-1) + law.exits)[..., None]


def time_in_phases(law: Service) -> Array:
    """Return the mean time that one service spends in each phase, over any batch axes."""
    if namespace(law) is np:
        return np.linalg.solve(-service_generator(law).swapaxes(-1, -2), law.start[..., None])[..., 0]
    times = jnp.vectorize(time_in_states, signature="(n,n),(n)->(n,n)")(law.moves, law.exits)
    return (law.start[..., None] * times).sum(-2)


def squared_cv(law: Service) -> Array:
    """Return the variance of a phase-type time over its squared mean, over any batch axes."""
    times = time_in_phases(law)
    return 2 * time_in_phases(law._replace(start=times)).sum(-1) / times.sum(-1) ** 2 - 1


def gap_law(chains: Chain) -> Service:
    """Return for a flat batch the law of a gap at an empty system. Correlated gaps start from the first channel."""
    moves, exits, restart = (part[:, 0, 0] for part in chains.arrivals)
    return Service(start=restart[:, 0], moves=moves, exits=exits.sum(-1))


class Keep(enum.IntEnum):
    """What a solve must keep besides the scalar metrics. Each includes those before it."""

    NOTHING = 0
    WAITS = 1  # enough for the distribution of the wait
    LEVELS = 2  # p(n)


@dataclasses.dataclass(frozen=True)
class Shape:
    """What is fixed at compile time."""

    arrival_phases: int = 0
    channels: int = 0
    service_phases: int = 0
    arrival_moves: bool = False  # whether the arrival phase changes between arrivals
    arrival_cycles: bool = False  # whether it may then go back to an earlier phase
    service_moves: tuple[tuple[int, int], ...] = ()  # the pairs of phases with a rate between them
    blocking: bool = False
    coupled: bool = False  # whether a law depends on the other's phases
    constant_gaps: bool = False  # if so, `arrivals` is the exponential law with their mean
    finite_source: bool = False
    impatient: bool = False
    unlimited: bool = False
    servers: int = 1  # the most busy servers that a level has room for
    terms: int = 0  # of the expansion, which take the place of the servers' configurations; 0 in other methods
    levels: int = 0  # the levels that can be stored, or visited under a derivative; 0 if that needs no bound
    settings: Any = None  # the method's own static record, which its `layout` fills in
    keep: Keep = Keep.NOTHING
    asked: frozenset[str] = frozenset()  # the queries, which a method may plan for. No program is specialised to them
    traced: bool = False
    traced_service: bool = False  # whether the service law is, in which case a derivative may need all its phases
    traced_counts: bool = False  # whether servers and capacity are, in which case only their bounds are known

    @property
    def configurations(self) -> int:
        return count_configurations(self.servers, self.service_phases)

    @property
    def width(self) -> int:
        """The states in a level."""
        return self.arrival_phases * (self.terms or self.configurations)

    @property
    def geometric(self) -> bool:
        """Whether the distribution ends in a geometric tail."""
        return self.unlimited and not self.impatient

    @property
    def repeats(self) -> bool:
        """Whether the levels above `steady_from` are alike."""
        return not (self.impatient or self.finite_source)

    def but(self, **changes: Any) -> "Shape":
        return dataclasses.replace(self, **changes)

    def __str__(self) -> str:
        room = "unlimited" if self.unlimited else "finite"
        if not self.arrival_phases:
            return f"{room} room"
        if self.terms:
            return f"{self.arrival_phases} arrival phases x {self.terms} terms"
        return f"{self.arrival_phases} x {self.service_phases} phases, {room} room, {self.width} states a level"
