"""From a `Queue` to a batch of chains."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import limits
from qjax.distributions.families import exponential
from qjax.distributions.laws import Discrete, MarkovArrivals, PhaseType, common_batch
from qjax.errors import SolveError, Status
from qjax.model.chain import Arrivals, Chain, Constants, Service, Shape
from qjax.model.queue import UNLIMITED, Queue
from qjax.model.states import busy_servers, configurations, count_configurations
from qjax.numerics.arrays import Array, Tree, is_traced, namespace, peek
from qjax.numerics.linalg import exit_rates, off_diagonal


class Problem(NamedTuple):
    """A batch of queues: every leaf of `chain` leads with the batch axes."""

    chain: Chain
    shape: Shape
    impatient: np.ndarray
    features: frozenset[str]  # what a method must cover; see `solvers.methods`
    counts: tuple[Array, Array] | None = None  # traced servers and capacity; the chain's are then upper bounds

    def actual(self) -> Chain:
        """Return the chain to solve."""
        if self.counts is None:
            return self.chain
        return self.chain._replace(servers=self.counts[0], capacity=self.counts[1], steady_from=self.counts[0])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.chain.abandon_rate.shape)

    def lanes(self, index: Array) -> "Problem":
        """Return the queues at these positions of the flattened batch."""
        axes = len(self.batch_shape)
        where = np.unravel_index(index, self.batch_shape) if axes else (np.newaxis,)

        def take(leaf: Array) -> Array:
            return leaf[where] if axes else leaf[where][np.zeros_like(index)]

        return self._replace(
            chain=jax.tree.map(take, self.chain), impatient=take(self.impatient), counts=jax.tree.map(take, self.counts)
        )


def _moves(law: PhaseType | MarkovArrivals) -> np.ndarray:
    """Return which phases have a rate between them. Every traced entry may move, unless the law rules it out."""
    rates = law.generator if isinstance(law, PhaseType) else law.d0
    support, others = getattr(law, "_support", None), ~np.eye(law._size, dtype=bool)
    if is_traced(rates):
        return others if support is None else support
    return others & (np.asarray(rates) != 0).reshape(-1, *others.shape).any(0)


def _tabulate(name: str, function: Callable, ns: np.ndarray, states: np.ndarray) -> PhaseType:
    """Return a state-dependent law with the batch axes [..., n, state]. An axis that it ignores has length 1."""
    supports = []

    def law(n: Array, state: Array) -> tuple[Array, Array]:
        result = function(n, state)
        if not isinstance(result, PhaseType):
            raise ValueError(f"the {name} function must return a PhaseType, not {result!r}")
        supports.append(result._support)
        return result.initial, result.generator

    try:
        per_state = jax.vmap(law, (None, 0))
        initial, generator = jax.vmap(per_state)(ns, states)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(f"the {name} function must be written with jax.numpy: use jnp.where, not if") from error
    initial, generator = (
        table if is_traced(table) else np.asarray(table)
        for table in (jnp.moveaxis(initial, (0, 1), (-3, -2)), jnp.moveaxis(generator, (0, 1), (-4, -3)))
    )
    return PhaseType._trusted(initial, generator, supports[0])


def _reads_state(function: Callable, example: np.ndarray) -> bool:
    """Return whether the function's result can depend on its second argument."""
    try:
        jax.eval_shape(jax.vmap(function, (None, 0), None), np.int64(1), example[None])
    except (ValueError, TypeError):  # a fault of the function's own comes back when it is tabulated
        return True
    return False


def _phases(name: str, law: Tree, example: np.ndarray) -> int:
    if not callable(law):
        return 1 if isinstance(law, Discrete) else int(law._size)
    return _tabulate(name, law, np.ones(1, np.int64), example[None, None])._size


def _state_tables(queue: Queue, servers: np.ndarray, top: np.ndarray) -> tuple[Tree, Tree]:
    """Return both laws with the batch axes [..., n, state], for queues whose laws can change up to level `top`."""
    service_phases = _phases("service", queue.service, np.int64(0))
    idle = np.zeros(service_phases, np.int64)
    reads_busy = callable(queue.arrival) and _reads_state(queue.arrival, idle)
    most = int(np.minimum(servers, top).max())
    rows = 1 << int(top.max()).bit_length()
    size = rows * (count_configurations(most, service_phases) if reads_busy else 1)
    if size > limits.STATES or rows > limits.LEVELS:
        raise SolveError(
            f"the state-dependent laws have {size:,} states to tabulate, past the limit of {limits.STATES:,} in "
            f"{limits.LEVELS:,} levels: use fewer servers, less capacity or steady_from",
            Status.TOO_LARGE,
        )

    def arrival_table(servers: int, top: int) -> PhaseType:
        ns = np.minimum(np.arange(rows), top)
        if not reads_busy:
            return _tabulate("arrival", queue.arrival, ns, np.tile(idle, (rows, 1, 1)))
        counts = configurations(most, service_phases)
        busy = np.stack([busy_servers(counts, min(n, servers)) for n in range(rows)]).astype(np.int64)
        return _tabulate("arrival", queue.arrival, ns, busy)

    def service_table(servers: int, top: int) -> PhaseType:
        phases = _phases("arrival", queue.arrival, idle) if _reads_state(queue.service, np.int64(0)) else 1
        ns, states = np.minimum(np.arange(rows), top), np.tile(np.arange(phases), (rows, 1))
        # Nobody is served at n = 0, where a law such as 1 / n is undefined; only its starting phase is used.
        law = _tabulate("service", queue.service, np.maximum(ns, 1), states)
        start = _tabulate("service", queue.service, ns, states).initial
        start = namespace(start, law).where(start >= 0, start, law.initial)
        return PhaseType._trusted(start, law.generator, law._support)

    def over_batch(law: Tree, table: Callable[[int, int], PhaseType]) -> Tree:
        if not callable(law):
            return _with_state_axes(law)
        pairs = np.stack(np.broadcast_arrays(servers, top), -1)
        distinct = np.unique(pairs.reshape(-1, 2), axis=0).tolist()
        tables = [table(*pair) for pair in distinct]
        initial, generator = tables[0].initial, tables[0].generator
        for pair, other in zip(distinct[1:], tables[1:]):
            mask, xp = (pairs == pair).all(-1)[..., None, None, None], namespace(tables)
            initial, generator = (
                xp.where(mask, other.initial, initial),
                xp.where(mask[..., None], other.generator, generator),
            )
        return PhaseType._trusted(initial, generator, tables[0]._support)

    return over_batch(queue.arrival, arrival_table), over_batch(_phase_type(queue.service), service_table)


def _phase_type(service: Tree) -> Tree:
    return exponential(mean=service.mean) if isinstance(service, Discrete) else service


def _with_state_axes(law: PhaseType | MarkovArrivals) -> Tree:
    axes = len(law._batch_shape)
    widened = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:axes], 1, 1, *leaf.shape[axes:]), law)
    return (
        PhaseType._trusted(widened.initial, widened.generator, law._support) if isinstance(law, PhaseType) else widened
    )


def _shares(initial: Array) -> Array:
    return initial / initial.sum(-1, keepdims=True)


def _arrivals(law: PhaseType | MarkovArrivals, channel_per_phase: bool) -> Arrivals:
    xp, unit = namespace(law), np.eye(law._size)
    if isinstance(law, PhaseType):
        moves, exits, restart = law.generator, exit_rates(law.generator)[..., None], _shares(law.initial)[..., None, :]
    else:
        moves, exits, restart = law.d0, law.d1, np.broadcast_to(unit, law.d1.shape)
    if channel_per_phase:  # the service that an arrival starts depends on the phase that it leaves
        exits = (unit[..., None] * exits[..., None, :]).reshape(*exits.shape[:-1], -1)
        restart = xp.concatenate([restart] * law._size, -2)
    return Arrivals(off_diagonal(moves), exits, restart)


def _reachable(arrivals: Arrivals, capacity: np.ndarray) -> np.ndarray:
    """Return the capacity, lowered to the first level at which arrivals stop."""
    exits = peek(arrivals.exits)
    if exits is None or exits.shape[-4] == 1:
        return capacity
    silent = (exits == 0).all((-3, -2, -1))
    if silent[..., 0].any():
        raise ValueError("the arrival function must give a positive rate at n = 0")
    return np.where(silent.any(-1), np.minimum(capacity, silent.argmax(-1)), capacity)


def _check_tables(**tables: Tree) -> None:
    for name, law in tables.items():
        known = [peek(leaf) for leaf in jax.tree.leaves(law)]
        if any(leaf is None for leaf in known):
            continue
        wrong = ~np.isfinite(known[0]).all(-1) | ~np.isfinite(known[1]).all((-2, -1))
        if wrong.any():
            n = np.argwhere(wrong)[0, -2]
            raise ValueError(
                f"the {name} function gives a negative or NaN rate, or an impossible probability, at n = {n}"
            )


def describe(queue: Queue) -> Problem:
    """Return the queue's batch as chains."""
    if not isinstance(queue, Queue):
        raise ValueError(f"queue must be a Queue, not {queue!r}")
    if not jax.config.jax_enable_x64:
        raise ValueError("jax_enable_x64 is off, and qjax needs 64-bit floats: leave it as `import qjax` sets it")
    servers, capacity, sources = queue._counts()
    capacity, steady_from = np.minimum(capacity, sources), servers
    if queue._state_dependent:
        top = np.where(capacity == UNLIMITED, np.maximum(servers, queue.steady_from or 0), capacity)
        if queue.steady_from is not None:
            top = np.minimum(top, np.maximum(servers, queue.steady_from))
        arrival, service = _state_tables(queue, servers, top)
        laws = {"arrival": arrival, "service": service}
        _check_tables(**{name: law for name, law in laws.items() if callable(getattr(queue, name))})
        steady_from = np.maximum(servers, top)
    else:
        arrival, service = _with_state_axes(queue.arrival), _with_state_axes(_phase_type(queue.service))

    arrivals = _arrivals(arrival, channel_per_phase=service._batch_shape[-1] > 1)
    patience = np.inf if queue.patience is None else queue.patience
    abandon_rate = 1 / namespace(patience).asarray(patience)
    impatient = np.asarray(True) if is_traced(patience) else abandon_rate > 0
    constants = Constants(*queue.service._arrays()) if isinstance(queue.service, Discrete) else None
    chain = Chain(
        arrivals,
        Service(_shares(service.initial), off_diagonal(service.generator), exit_rates(service.generator)),
        constants,
        *(abandon_rate, servers, _reachable(arrivals, capacity), sources, steady_from),
    )
    own_axes = Chain(Arrivals(4, 4, 4), Service(3, 4, 3), constants and Constants(1, 1), 0, 0, 0, 0, 0)
    batch = common_batch(
        queue=queue._batch_shape(), arrival=arrival._batch_shape[:-2], service=service._batch_shape[:-2]
    )
    chain = jax.tree.map(
        lambda leaf, axes: namespace(leaf).broadcast_to(leaf, batch + np.shape(leaf)[np.ndim(leaf) - axes :]),
        chain,
        own_axes,
    )
    shape = Shape(
        arrival_phases=arrival._size,
        channels=arrivals.exits.shape[-1],
        service_phases=service._size,
        arrival_moves=bool(_moves(arrival).any()),
        service_moves=tuple(map(tuple, np.argwhere(_moves(service)).tolist())),
        blocking=queue.when_full == "block",
        coupled=arrival._batch_shape[-1] > 1 or service._batch_shape[-1] > 1,
        finite_source=bool((sources < UNLIMITED).any()),
    )
    if shape.finite_source and (sources == UNLIMITED).any():
        raise ValueError("sources must be finite for every queue of a batch, or for none")
    present = {
        "correlated arrivals": isinstance(arrival, MarkovArrivals),
        "discrete service": constants is not None,
        "state-dependent arrivals": callable(queue.arrival),
        "state-dependent service": callable(queue.service),
        "laws that depend on each other's phases": shape.coupled,
        "sources": shape.finite_source,
        "blocking": shape.blocking and math.prod(batch) > 0 and bool((capacity < UNLIMITED).any()),
    }
    features = frozenset(name for name, there in present.items() if there)
    return Problem(chain, shape, np.broadcast_to(impatient, batch), features)
