"""From a `Queue` to a batch of chains."""

import math
from typing import NamedTuple

import jax
import numpy as np

from qjax.distributions.laws import Discrete, MarkovArrivals, PhaseType, common_batch
from qjax.distributions.patience import PatienceTable, is_law, mean_patience, table_of
from qjax.model import features
from qjax.model.chain import INTEGER_FIELDS, Arrivals, Chain, Constants, Service, Shape, steady_when_busy
from qjax.model.queue import UNLIMITED, Queue
from qjax.model.tabulation import check_tables, phase_type, state_tables, warn_unless_steady, with_state_axes
from qjax.numerics.arrays import Array, concrete_or_none, is_traced, namespace, take
from qjax.numerics.gth import exit_rates, off_diagonal
from qjax.numerics.jax_compat import setting


class Problem(NamedTuple):
    """A batch of queues of any kind: every leaf of `chain` leads with the batch axes."""

    chain: Chain
    shape: Shape
    impatient: np.ndarray
    features: frozenset[str]  # what a method must cover; see `model.features`
    counts: tuple[Array, Array] | None = None  # traced servers and capacity; the chain's are then upper bounds

    def actual(self) -> Chain:
        """Return the chain to solve."""
        if self.counts is None:
            return self.chain
        return self.chain._replace(servers=self.counts[0], capacity=self.counts[1], steady_from=self.counts[0])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.chain.patience_rate.shape)

    @property
    def parts(self) -> tuple[int, ...]:
        """The axis that results have after those of the batch: one entry for each class, or no axis at all."""
        return () if self.chain.classes is None else self.chain.classes.rates.shape[-1:]

    @property
    def split_into(self) -> int:
        """The parts whose mean queues a method must tell apart. There are none if no part overtakes another."""
        return math.prod(self.parts) if features.PRIORITY_CLASSES in self.features else 0

    @property
    def all_features(self) -> frozenset[str]:
        """The `features`, with the kinds of room and of patience that any queue of the batch has."""
        is_unlimited, is_impatient = self.chain.capacity == UNLIMITED, bool(self.impatient.any())
        present = {
            features.UNLIMITED_ROOM: is_unlimited.any(),
            features.FINITE_ROOM: not is_unlimited.all(),
            features.PATIENCE: is_impatient,
            features.ANY_PATIENCE: is_impatient and self.chain.patience is not None,
        }
        return self.features | {name for name, is_there in present.items() if is_there}

    def flat(self) -> "Problem":
        """Return the queues along one axis."""
        return self.take(np.arange(math.prod(self.batch_shape)))

    def without_classes(self) -> "Problem":
        """Return the queues with all their arrivals as one stream."""
        return self._replace(chain=self.chain._replace(classes=None))

    def broadcast_to(self, batch: tuple[int, ...], new_axes: int = 0) -> "Problem":
        """Return the queues repeated to fill this batch, whose last `new_axes` they do not have."""
        places = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape + (1,) * new_axes)
        return self.take(np.broadcast_to(places, batch))

    def take(self, index: Array) -> "Problem":
        """Return the queues at these positions of the flattened batch."""
        axes = len(self.batch_shape)
        where = np.unravel_index(index, self.batch_shape) if axes else (np.newaxis,)

        def rows_of(leaf: Array) -> Array:
            return leaf[where] if axes else take(leaf[where], np.zeros_like(index))

        return self._replace(
            chain=jax.tree.map(rows_of, self.chain),
            impatient=np.asarray(rows_of(self.impatient)),
            counts=jax.tree.map(rows_of, self.counts),
        )


def _moves(law: PhaseType | MarkovArrivals) -> np.ndarray:
    """Return which phases have a rate between them. Every traced entry may move, unless the law rules it out."""
    rates = law.generator if isinstance(law, PhaseType) else law.d0
    support, others = getattr(law, "_support", None), ~np.eye(law._size, dtype=bool)
    if is_traced(rates):
        return others if support is None else support
    return others & (np.asarray(rates) != 0).reshape(-1, *others.shape).any(0)


def _shares(initial: Array) -> Array:
    return initial / initial.sum(-1, keepdims=True)


def arrivals_of(law: PhaseType | MarkovArrivals, channel_per_phase: bool) -> Arrivals:
    """Return a law of arrivals as moves, exits and restarts, with its batch axes in front."""
    xp, unit = namespace(law), np.eye(law._size)
    if isinstance(law, PhaseType):
        moves, exits, restart = law.generator, exit_rates(law.generator)[..., None], _shares(law.initial)[..., None, :]
    else:
        moves, exits, restart = law.d0, law.d1, np.broadcast_to(unit, law.d1.shape)
    if channel_per_phase:  # the service that an arrival starts depends on the phase that it leaves
        exits = (unit[..., None] * exits[..., None, :]).reshape(*exits.shape[:-1], -1)
        restart = xp.concatenate([restart] * law._size, -2)
    return Arrivals(moves=off_diagonal(moves), exits=exits, restart=restart)


def service_of(law: PhaseType) -> Service:
    return Service(start=_shares(law.initial), moves=off_diagonal(law.generator), exits=exit_rates(law.generator))


def _reachable(arrivals: Arrivals, capacity: np.ndarray) -> np.ndarray:
    """Return the capacity, lowered to the first level at which arrivals stop."""
    exits = concrete_or_none(arrivals.exits)
    if exits is None or exits.shape[-4] == 1:
        return capacity
    silent = (exits == 0).all((-3, -2, -1))
    if silent[..., 0].any():
        raise ValueError("the arrival function must give a positive rate at n = 0")
    return np.where(silent.any(-1), np.minimum(capacity, silent.argmax(-1)), capacity)


def _broadcast(chain: Chain, batch: tuple[int, ...]) -> Chain:
    """Return the chain with the batch's axes on every leaf."""

    def spread(leaf: Array, own_axes: int) -> Array:
        return namespace(leaf).broadcast_to(leaf, batch + np.shape(leaf)[np.ndim(leaf) - own_axes :])

    return Chain(
        arrivals=Arrivals._make(spread(part, 4) for part in chain.arrivals),
        service=Service._make(map(spread, chain.service, (3, 4, 3))),
        constants=chain.constants and Constants._make(spread(part, 1) for part in chain.constants),
        classes=None,
        patience=chain.patience and PatienceTable._make(map(spread, chain.patience, (1, 2))),
        **{name: spread(getattr(chain, name), 0) for name in ("patience_rate", *INTEGER_FIELDS)},
    )


def _changes_while_waiting(chain: Chain) -> bool:
    """Return whether later arrivals can change a customer's wait. Under `jit` that is left for the wait to find."""
    parts = [concrete_or_none(part) for part in chain.service]
    reads_arrival_phase = chain.service.exits.shape[-2] > 1
    known = all(part is not None for part in parts) and chain.servers.size > 0
    return reads_arrival_phase or (known and not steady_when_busy(Service._make(parts), chain.servers).all())


def build_chains(queue: Queue) -> Problem:
    """Return the queue's batch as chains."""
    if not isinstance(queue, Queue):
        raise ValueError(f"queue must be a Queue, not {queue!r}")
    if not setting("jax_enable_x64"):
        raise ValueError("jax_enable_x64 is off, and qjax needs 64-bit floats: leave it as `import qjax` sets it")
    servers, capacity, sources = queue._counts()
    capacity, steady_from = np.minimum(capacity, sources), servers
    if queue._state_dependent:
        top = np.where(capacity == UNLIMITED, np.maximum(servers, queue.steady_from or 0), capacity)
        if queue.steady_from is not None:
            top = np.minimum(top, np.maximum(servers, queue.steady_from))
        arrival, service = state_tables(queue, servers, top)
        laws = {"arrival": arrival, "service": service}
        check_tables(**{name: law for name, law in laws.items() if callable(getattr(queue, name))})
        steady_from = np.maximum(servers, top)
        if queue.steady_from and (top < capacity).any():  # a steady_from of 0 asks for laws that stop with the servers
            warn_unless_steady(queue, int(servers.max()), int(top.max()))
    else:
        arrival, service = with_state_axes(phase_type(queue.arrival)), with_state_axes(phase_type(queue.service))

    arrivals = arrivals_of(arrival, channel_per_phase=service._batch_shape[-1] > 1)
    patience = mean_patience(queue.patience)
    patience_rate = 1 / namespace(patience).asarray(patience)
    impatient = np.asarray(True) if is_traced(patience) else patience_rate > 0
    constants = Constants(*queue.service._arrays()) if isinstance(queue.service, Discrete) else None
    chain = Chain(
        arrivals=arrivals,
        service=service_of(service),
        constants=constants,
        patience_rate=patience_rate,
        servers=servers,
        capacity=_reachable(arrivals, capacity),
        sources=sources,
        steady_from=steady_from,
        patience=table_of(queue.patience) if is_law(queue.patience) else None,
    )
    batch = common_batch(
        queue=queue._batch_shape(), arrival=arrival._batch_shape[:-2], service=service._batch_shape[:-2]
    )
    chain = _broadcast(chain, batch)
    shape = Shape(
        arrival_phases=arrival._size,
        channels=arrivals.exits.shape[-1],
        service_phases=service._size,
        arrival_moves=bool(_moves(arrival).any()),
        arrival_cycles=bool(np.tril(_moves(arrival)).any()),
        service_moves=tuple((left, to) for left, to in np.argwhere(_moves(service)).tolist()),
        blocking=queue.when_full == "block",
        coupled=arrival._batch_shape[-1] > 1 or service._batch_shape[-1] > 1,
        constant_gaps=isinstance(queue.arrival, Discrete) and queue.arrival._size == 1,
        finite_source=bool((sources < UNLIMITED).any()),
    )
    if shape.finite_source and (sources == UNLIMITED).any():
        raise ValueError("sources must be finite for every queue of a batch, or for none")
    present = {
        features.CORRELATED_ARRIVALS: isinstance(arrival, MarkovArrivals),
        features.DISCRETE_SERVICE: constants is not None and constants.values.shape[-1] > 1,
        features.CONSTANT_SERVICE: constants is not None and constants.values.shape[-1] == 1,
        features.DISCRETE_GAPS: isinstance(queue.arrival, Discrete) and not shape.constant_gaps,
        features.CONSTANT_GAPS: shape.constant_gaps,
        features.GAPS_BESIDE_PHASES: shape.constant_gaps and shape.service_phases > 1,
        features.ONLY_CONSTANTS: shape.constant_gaps and constants is not None and constants.values.shape[-1] == 1,
        features.CHANGING_QUEUE: callable(queue.service) and _changes_while_waiting(chain),
        features.VARYING_ARRIVALS: callable(queue.arrival),
        features.VARYING_SERVICE: callable(queue.service),
        features.COUPLED_LAWS: shape.coupled,
        features.SOURCES: shape.finite_source,
        features.BLOCKING: shape.blocking and math.prod(batch) > 0 and bool((capacity < UNLIMITED).any()),
    }
    return Problem(
        chain=chain,
        shape=shape,
        impatient=np.broadcast_to(impatient, batch),
        features=frozenset(name for name, there in present.items() if there),
    )
