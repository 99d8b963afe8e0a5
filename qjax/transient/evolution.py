"""`evolve`, and the `Evolution` that it returns."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from qjax import limits
from qjax.engine.display import Printable
from qjax.engine.messages import instability
from qjax.engine.options import GOOD
from qjax.engine.progress import working
from qjax.errors import STATUS_TEXT, QjaxWarning, SolveError, Status, unknown
from qjax.metrics import questions
from qjax.model.chain import Shape
from qjax.model.queue import UNLIMITED, Queue
from qjax.numerics.arrays import Array, Numbers, constant, is_traced, namespace, peek
from qjax.numerics.compiling import staging
from qjax.numerics.devices import run_all
from qjax.numerics.rules import POSITIVE, one_number
from qjax.transient import ladder, sizing
from qjax.transient.day import Day, describe_day
from qjax.transient.ladder import Found
from qjax.transient.measures import COLUMNS, DAY_METRICS
from qjax.transient.plan import PERIODIC, STARTS, STEADY

TOL = 1e-6
_UNSEEN_NODES = 2  # see `sizing.deadline_nodes`


class Rules(NamedTuple):
    """What a day is solved by, besides its arrays."""

    shape: Shape
    start: str
    tol: float


def _load(rules: Rules, days: Day) -> Array:
    """Return the load per server that must be below 1 for the start to exist, or else 0."""
    xp, chain = namespace(days), days.chain
    weights = days.length if rules.start == PERIODIC else 1.0 * (np.arange(days.length.shape[-1]) == 0)
    bounded = (((chain.abandon_rate > 0) | (chain.capacity < UNLIMITED)) * weights).sum(-1) > 0
    if rules.start == PERIODIC:  # a room that is finite at times throws nobody out, and bounds nothing
        bounded = ((chain.abandon_rate * weights).sum(-1) > 0) | (chain.capacity < UNLIMITED).all(-1)
    admitted = days.rate * (chain.capacity >= UNLIMITED)
    arriving, serving = ((rates * weights).sum(-1) for rates in (admitted, chain.servers / days.mean))
    load = xp.where(bounded, 0, arriving / xp.where(serving > 0, serving, 1e-300))
    return constant(load) * (rules.start in (PERIODIC, STEADY))


def _require_a_start(rules: Rules, days: Day) -> None:
    load = peek(_load(rules, days))
    if load is None or (load < 1).all():
        return
    cause = f"the first interval has no steady state to start from: {instability(load.max())}"
    if rules.start == PERIODIC:
        cause = (
            f"the day is overloaded on average, at {load.max():.4g} of what its servers can do, so the line grows from "
            "day to day and no periodic state exists. Add servers, or give a capacity or a patience"
        )
    raise SolveError(f"{cause}; or take start='empty'", Status.UNSTABLE)


def failure(status: Status, subject: str = "the day") -> SolveError:
    cause = "did not converge: use a law with fewer phases, or a larger tol"
    if status == Status.TOO_LARGE:
        cause = (
            f"needs over {limits.DAY_NUMBERS:,} numbers for its levels: add servers where it is overloaded, give a "
            "capacity or a patience, or use a law with fewer phases"
        )
    return SolveError(f"{subject} {cause}", status)


def measure(rules: Rules, days: Day, within: Array) -> Found:
    """Return the metrics of a flat batch of days. `within` has one time of the service level for each."""
    count, values = len(within), [peek(leaf) for leaf in jax.tree.leaves(days)]
    known = None
    if all(value is not None for value in values):
        in_numpy = jax.tree.unflatten(jax.tree.structure(days), values)
        known = [in_numpy.at(index) for index in range(count)]
    times = peek(within)
    sizes = sizing.Sizes(
        shape=rules.shape,
        start=rules.start,
        servers=int(days.chain.servers.max()),
        places=sizing.first_places(days, known, rules.start, rules.tol),
        nodes=_UNSEEN_NODES if known is None or times is None else max(map(sizing.deadline_nodes, known, times)),
    )
    if known is None or times is None or staging():
        found = lax.map(lambda job: ladder.unseen(sizes, job[0], job[1], rules.tol), (days, within))
        stable = _load(rules, days) < 1
        table = found.table * namespace(found).where(stable, 1, np.nan)[:, None, None]
        return found._replace(table=table, status=namespace(found).where(stable, found.status, Status.UNSTABLE))

    with working("Carrying the queue through the day"):
        climbed = run_all(lambda index: ladder.climb(sizes, known[index], times[index], rules.tol), range(count))
    each_day = [each.found for each in climbed]
    for index in np.flatnonzero([found.status for found in each_day]):
        raise failure(Status(int(each_day[index].status)), "the day" if count == 1 else f"day {index}")
    if is_traced(days, within):
        each_day = [ladder.with_derivatives(climbed[index], days.at(index), within[index]) for index in range(count)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *each_day)


def warn_of_doubts(found: Found, tol: float, columns: tuple[str, ...], stacklevel: int) -> None:
    """Tell of large errors in these columns, and of customers who are never served."""
    table, errors = peek(found.table), peek(found.errors)
    if table is None or errors is None:
        return
    errors = errors * np.isin(COLUMNS, columns)
    if errors.max() > max(GOOD, tol):
        worst = COLUMNS[errors.argmax() % len(COLUMNS)]
        message = (
            f"this day is not solved exactly: in its worst interval, the error of {worst} may be {errors.max():.2g} of "
            "the value. A law with fewer phases converges further"
        )
        warnings.warn(message, QjaxWarning, stacklevel=stacklevel)
    if "mean_wait" in columns and np.isinf(table).any():
        message = "the day ends with no servers, so some customers wait for ever: keep a server in the last interval"
        warnings.warn(message, QjaxWarning, stacklevel=stacklevel)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evolution(Printable):
    """The metrics of each interval of a day, or of a batch of days. Made by `evolve`.

    Attributes:
        mean_wait, mean_response, wait_probability, loss_probability, abandon_probability: As in `Solution`, of the
            customers who arrive in the interval. NaN where none do.
        mean_in_system, mean_in_queue, throughput, utilization: Averages over the interval's time.
        status, exact, error_estimate: One for each day. `exact` says that every metric is within `tol`.
    """

    mean_in_system: jax.Array
    mean_in_queue: jax.Array
    mean_wait: jax.Array
    mean_response: jax.Array
    wait_probability: jax.Array
    loss_probability: jax.Array
    abandon_probability: jax.Array
    throughput: jax.Array
    utilization: jax.Array
    status: jax.Array
    error_estimate: jax.Array
    _whole: jax.Array | None  # the metrics of the whole day, on a last axis; None if the others are those
    _days: Day  # without its counts, which no transformation may trace
    _facts: "_Facts"

    @property
    def exact(self) -> Any:
        exact = (self.error_estimate <= self._facts.rules.tol) & (self.status == Status.OK)
        known = peek(exact)
        return exact if known is None else bool(known.all()) if len(np.unique(known)) <= 1 else known

    @property
    def overall(self) -> "Evolution":
        """The same for the whole day: weighted by arrivals, and the time averages by time."""
        if self._whole is None:
            return self
        whole: dict[str, Any] = {name: self._whole[..., place] for place, name in enumerate(DAY_METRICS)}
        return dataclasses.replace(self, _whole=None, **whole)

    def service_level(self, t: Numbers) -> jax.Array:
        """Return the share of offered arrivals whose service starts within t, which broadcasts against the metrics."""
        t, days = questions.TIME.check("t", t), self._facts.with_counts(self._days)
        *batch, count = days.length.shape
        by_interval = self._whole is not None
        shape = np.broadcast_shapes(t.shape, self.mean_wait.shape)

        # One pass answers for all intervals of a day, so each pair of a day and a time is solved once.
        def spread(index: np.ndarray) -> np.ndarray:
            return np.broadcast_to(index, shape).ravel()

        owner = np.arange(math.prod(batch)).reshape([*batch, *[1] * by_interval])
        first = np.arange(t.size) if is_traced(t) else _first_of_its_value(t.ravel())
        pairs = np.column_stack([spread(owner), spread(first.reshape(t.shape))])
        pairs, back = np.unique(pairs, axis=0, return_inverse=True)
        found = measure(self._facts.rules, _flat(days).at(pairs[:, 0]), t.ravel()[pairs[:, 1]])
        warn_of_doubts(found, self._facts.rules.tol, ("service_level",), stacklevel=3)
        row = spread(np.arange(count)) if by_interval else count
        return jax.device_put(found.table[back.ravel(), row, COLUMNS.index("service_level")].reshape(shape))

    def _rows(self) -> list[tuple[str, Any]]:
        status = peek(self.status)
        names = None if status is None else np.array(STATUS_TEXT)[status]
        facts = [("exact", self.exact), ("status", names), ("error_estimate", self.error_estimate)]
        return [(name, getattr(self, name)) for name in DAY_METRICS] + facts


_COUNTS = ("servers", "capacity")


class _Facts(NamedTuple):
    """The part of an `Evolution` that transformations leave alone. Integer arrays are bytes, to be hashable."""

    rules: Rules
    batch: tuple[int, ...]
    counts: tuple[bytes, ...]

    def with_counts(self, days: Day) -> Day:
        days = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), days)
        servers, capacity = (
            np.broadcast_to(np.frombuffer(count, np.int64).reshape(self.batch), days.length.shape)
            for count in self.counts
        )
        unlimited = np.full_like(servers, UNLIMITED)
        chain = days.chain._replace(servers=servers, capacity=capacity, sources=unlimited, steady_from=servers)
        return days._replace(chain=chain)


jax.tree_util.register_dataclass(
    Evolution, data_fields=[*DAY_METRICS, "status", "error_estimate", "_whole", "_days"], meta_fields=["_facts"]
)


def _first_of_its_value(values: Array) -> np.ndarray:
    _, first, back = np.unique(values, return_index=True, return_inverse=True)
    return first[back]


def _flat(days: Day) -> Day:
    axes = days.length.ndim - 1
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), days)


def evolve(
    queue: Queue,
    lengths: Numbers,
    start: str = "empty",
    tol: float = TOL,
    *,
    arrival_scale: Numbers | None = None,
    servers: Numbers | None = None,
) -> Evolution:
    """Return the metrics of a day whose load changes, with the queue carried from each interval to the next.

    Works under `jit`, `vmap` and `grad`. docs/days.md has the rules at a boundary.

    Args:
        queue: Its last batch axis is the intervals. Other axes are separate days.
        lengths: Of the intervals. They broadcast against the batch.
        start: "empty"; "steady", the first interval's steady state; or "periodic", for a day that repeats for ever.
        tol: The relative error allowed. A share or count below 1e-3, or a time below 1e-3 services, counts as that.
        arrival_scale: Multiplies each interval's rate of arrivals, and may be 0.
        servers: Replaces each interval's servers, and may be 0.

    >>> from qjax import Queue, exponential
    >>> day = evolve(Queue(exponential(rate=[1.5, 3.5]), exponential(mean=1), servers=[2, 4]), lengths=3)
    >>> [round(float(share), 3) for share in day.wait_probability]
    [0.296, 0.383]
    """
    if start not in STARTS:
        raise unknown("start", start, STARTS)
    days, shape = describe_day(queue, lengths, arrival_scale, servers)
    rules, batch = Rules(shape, start, one_number("tol", tol, POSITIVE)), days.length.shape
    _require_a_start(rules, days)
    found = measure(rules, _flat(days), np.zeros(math.prod(batch[:-1])))
    warn_of_doubts(found, rules.tol, DAY_METRICS, stacklevel=3)

    table = found.table.reshape(*batch[:-1], *found.table.shape[1:])
    arrays = {name: table[..., :-1, place] for place, name in enumerate(DAY_METRICS)}
    arrays["_whole"] = table[..., -1, :]
    arrays["status"] = found.status.reshape(batch[:-1])
    arrays["error_estimate"] = found.errors.max((1, 2)).reshape(batch[:-1])
    counts = tuple(np.asarray(getattr(days.chain, name), np.int64).tobytes() for name in _COUNTS)
    no_counts: dict[str, Any] = dict.fromkeys((*_COUNTS, "sources", "steady_from"))
    days = days._replace(chain=days.chain._replace(**no_counts))
    return Evolution(**jax.device_put(arrays), _days=days, _facts=_Facts(rules, batch, counts))
