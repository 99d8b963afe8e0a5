"""Laws as tables over the number in the system and the other side's phases."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax import limits
from qjax.distributions.families import exponential
from qjax.distributions.laws import Discrete, Law, MarkovArrivals, PhaseType
from qjax.errors import SolveError, Status, warn
from qjax.model.queue import Queue
from qjax.model.states import busy_servers, configurations, count_configurations
from qjax.numerics.arrays import Array, concrete_or_none, is_traced, namespace

_SAME = 1e-9  # A law has stopped changing if its rates stay within this share.


def _tabulate(name: str, function: Any, ns: np.ndarray, states: np.ndarray) -> PhaseType:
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


def _reads_state(function: Any, example: np.ndarray) -> bool:
    """Return whether the function's result can depend on its second argument."""
    try:
        jax.eval_shape(jax.vmap(function, (None, 0), None), np.int64(1), example[None])
    except (ValueError, TypeError):  # a fault of the function's own comes back when it is tabulated
        return True
    return False


def _phases(name: str, law: Law | Callable, example: np.ndarray) -> int:
    if not callable(law):
        return 1 if isinstance(law, Discrete) else int(law._size)
    return _tabulate(name, law, np.ones(1, np.int64), example[None, None])._size


def _held_from(table: PhaseType, top: np.ndarray) -> PhaseType:
    """Return the table with each queue's row `top` in place of the higher ones."""
    if np.ptp(top) == 0:
        return table
    batch, rows = np.broadcast_shapes(table._batch_shape[:-2], top.shape), table._batch_shape[-2]
    held = np.broadcast_to(np.minimum(np.arange(rows), top[..., None]), (*batch, rows))

    def taken(part: Array, own_axes: int) -> Array:
        whole = namespace(part).broadcast_to(part, batch + part.shape[-own_axes - 2 :])
        return namespace(part).take_along_axis(whole, held.reshape(held.shape + (1,) * (own_axes + 1)), len(batch))

    return PhaseType._trusted(taken(table.initial, 1), taken(table.generator, 2), table._support)


def state_tables(queue: Queue, servers: np.ndarray, top: np.ndarray) -> tuple[PhaseType | MarkovArrivals, PhaseType]:
    """Return both laws with the batch axes [..., n, state], for queues whose laws can change up to level `top`."""
    service_phases = _phases("service", queue.service, np.array(0))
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

    def service_table(top: int) -> PhaseType:
        phases = _phases("arrival", queue.arrival, idle) if _reads_state(queue.service, np.array(0)) else 1
        ns, states = np.minimum(np.arange(rows), top), np.tile(np.arange(phases), (rows, 1))
        # Nobody is served at n = 0, where a law such as 1 / n is undefined; only its starting phase is used.
        law = _tabulate("service", queue.service, np.maximum(ns, 1), states)
        start = _tabulate("service", queue.service, ns, states).initial
        start = namespace(start, law).where(start >= 0, start, law.initial)
        return PhaseType._trusted(start, law.generator, law._support)

    def over_batch(law: Any, table: Callable[[int, int], PhaseType]) -> Any:
        if not callable(law):
            return with_state_axes(law)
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

    service = (
        _held_from(service_table(int(top.max())), top)
        if callable(queue.service)
        else with_state_axes(phase_type(queue.service))
    )
    return over_batch(phase_type(queue.arrival), arrival_table), service


def warn_unless_steady(queue: Queue, servers: int, top: int) -> None:
    """Warn if a law that reads the state changes in the levels just above `top`, where it is taken to stay as it is."""
    ns = top + np.arange(1 << top.bit_length())
    busy = servers * (np.arange(_phases("service", queue.service, np.array(0))) == 0)
    for side, state in (("arrival", np.tile(busy, (len(ns), 1, 1))), ("service", np.zeros((len(ns), 1), np.int64))):
        if not callable(law := getattr(queue, side)):
            continue
        table = _tabulate(side, law, ns, state)
        for part in map(concrete_or_none, (table.initial, table.generator)):
            if part is not None and len(part) == len(ns) and not np.allclose(part, part[:1], rtol=_SAME, atol=0):
                cause = (
                    f"the {side} law still changes past n = {top}, but steady_from = {queue.steady_from} holds it there"
                )
                warn(f"{cause}: raise steady_from, or stop the law yourself with jnp.minimum(n, {top})")
                return


def phase_type(law: Any) -> Any:
    return exponential(mean=law.mean) if isinstance(law, Discrete) else law


def with_state_axes(law: Any) -> Any:
    """Return a plain law as a table, whose axes for n and for the other side's state have length 1."""
    axes = len(law._batch_shape)
    widened = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:axes], 1, 1, *leaf.shape[axes:]), law)
    return (
        PhaseType._trusted(widened.initial, widened.generator, law._support) if isinstance(law, PhaseType) else widened
    )


def check_tables(**tables: PhaseType | MarkovArrivals) -> None:
    """Raise if a state-dependent law has an impossible entry, naming its side and its n."""
    for name, law in tables.items():
        initial, generator = map(concrete_or_none, law._arrays())
        if initial is None or generator is None:
            continue
        wrong = ~np.isfinite(initial).all(-1) | ~np.isfinite(generator).all((-2, -1))
        if wrong.any():
            n = np.argwhere(wrong)[0, -2]
            raise ValueError(
                f"the {name} function gives a negative or undefined rate, or an impossible probability, at n = {n}"
            )
