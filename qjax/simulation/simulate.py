"""`simulate` and `replay`."""

import math
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax import limits
from qjax.distributions.continuous import is_scipy_law
from qjax.distributions.families import exponential
from qjax.distributions.moments import from_moments
from qjax.distributions.patience import is_law, mean_patience
from qjax.engine.diagnostics import instability
from qjax.engine.limiting import screened
from qjax.errors import SolveError, Status, warn
from qjax.fitting.samples import in_seconds
from qjax.metrics.measures import Totals, metrics_from
from qjax.model import features
from qjax.model.chain import Chain
from qjax.model.coverage import SIMULATION
from qjax.model.priority import PriorityQueue, class_loads, features_of
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import HIGHEST_LOAD, UNLIMITED, Queue, check_counts
from qjax.numerics.arrays import Array, as_floats, is_traced
from qjax.progress import working
from qjax.simulation import ctmc, run_length, trace
from qjax.simulation.results import Replay, Simulation
from qjax.simulation.trace import draw
from qjax.validation import as_counts, non_negative, require

_BATCHES = 20  # The means of this many batches give the confidence intervals.
_WARM_UP = 2  # So many further batches are run first, and discarded.
_LEAST_CV = 0.5  # A run with classes is judged by a first-come queue whose service has at least this cv.
_FOLLOWING = 0.6  # A higher correlation between successive batches shows that a run is too short.


def _at(law: Any, batch: tuple[int, ...], place: tuple) -> Any:
    """Return one queue's law, or its mean patience, from those of a batch."""
    axes = len(law._batch_shape) if hasattr(law, "_batch_shape") else np.ndim(law)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, batch + np.shape(leaf)[axes:])[place], law)


def _patiences(patience: Any, batch: tuple[int, ...], place: tuple, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the times for which successive customers of one queue of a batch are willing to wait."""
    if is_scipy_law(patience):
        return np.asarray(patience.rvs(size=count, random_state=rng))
    if is_law(patience):
        return draw(_at(patience, batch, place), count, rng)
    mean = _at(mean_patience(patience), batch, place)
    return rng.exponential(mean, count) if mean < np.inf else np.full(count, np.inf)


class _Run(NamedTuple):
    """Some customers of one run, after its warm-up."""

    batches: np.ndarray  # the totals of each
    records: trace.Records


def _measured(records: trace.Records, services: np.ndarray, gaps: np.ndarray, counted: np.ndarray) -> _Run:
    """Return what became of the customers who are `counted`, batch by batch."""
    batches = np.array_split(np.arange(len(gaps)), _WARM_UP + _BATCHES)[_WARM_UP:]
    members = [batch[counted[batch]] for batch in batches]
    totals = [trace.totals(records.of(own), services[own], gaps[batch].sum()) for own, batch in zip(members, batches)]
    return _Run(np.array(totals), records.of(np.concatenate(members)))


def _one_queue(queue: Queue, chain: Chain, place: tuple, count: int, seed: int) -> list[_Run]:
    """Return the run of one queue of a batch, alone in a list."""
    batch, streams = chain.servers.shape, np.random.default_rng(seed).spawn(3)
    gaps = draw(_at(queue.arrival, batch, place), count, streams[0])
    services = draw(_at(queue.service, batch, place), count, streams[1])
    patiences = _patiences(queue.patience, batch, place, count, streams[2])
    # A running sum of constant gaps would drift from the departures that they should meet.
    arrivals = gaps[0] * np.arange(1, count + 1) if (gaps == gaps[0]).all() else np.cumsum(gaps)
    records = trace.serve(arrivals, services, patiences, int(chain.servers[place]), int(chain.capacity[place]))
    return [_measured(records, services, gaps, np.ones(count, bool))]


def _one_priority_queue(queue: PriorityQueue, chain: Chain, place: tuple, count: int, seed: int) -> list[_Run]:
    """Return the run of one priority queue of a batch: for all arrivals together, and then for each class."""
    batch, streams = chain.servers.shape, np.random.default_rng(seed).spawn(4)
    rates = class_loads(queue)[0][place]
    gaps = streams[0].exponential(1 / rates.sum(), count)
    ranks = streams[3].choice(len(rates), count, p=rates / rates.sum())
    services, patiences = np.zeros(count), np.zeros(count)
    for rank, (service, patience) in enumerate(zip(queue._by_class("service"), queue._by_class("patience"))):
        own = np.flatnonzero(ranks == rank)
        services[own] = draw(_at(service, batch, place), len(own), streams[1])
        patiences[own] = _patiences(patience, batch, place, len(own), streams[2])
    sizes = int(chain.servers[place]), int(chain.capacity[place])
    records = trace.serve_by_priority(np.cumsum(gaps), services, patiences, ranks, *sizes)
    members = [np.ones(count, bool), *(ranks == rank for rank in range(len(rates)))]
    return [_measured(records, services, gaps, counted) for counted in members]


def _like_first_come(queue: PriorityQueue) -> Queue:
    """Return a first-come queue that settles about as slowly. Raise if the classes that never give up are unstable."""
    rates, means = class_loads(queue)
    shares = rates / rates.sum(-1, keepdims=True)

    def by_class(values: Iterable[Any]) -> np.ndarray:
        return np.stack([np.broadcast_to(value, means.shape[:-1]) for value in values], -1)

    patiences = by_class(map(mean_patience, queue._by_class("patience")))
    is_patient = (patiences == np.inf) & (rates > 0)
    capacity = check_counts(queue.servers, queue.capacity)[1]
    load = np.where(capacity == UNLIMITED, np.sum(rates * means, -1, where=is_patient) / queue.servers, 0)
    if (load >= HIGHEST_LOAD).any():
        raise SolveError(instability(load.max()), Status.UNSTABLE)
    mean = (shares * means).sum(-1)
    second_moment = (shares * by_class(law.moment(2) for law in queue._by_class("service"))).sum(-1)
    service = from_moments(mean, np.sqrt(np.maximum(second_moment / mean**2 - 1, _LEAST_CV**2)))
    longest = np.where(is_patient | (rates == 0), 0, patiences).max(-1)
    patience = np.where(longest > 0, longest, np.inf)
    return Queue(exponential(rate=rates.sum(-1)), service, queue.servers, queue.capacity, patience=patience)


def _estimates(totals: Any, shape: tuple[int, ...], servers: Array, records: list[trace.Records] | None) -> dict:
    """Return the fields of a `Simulation` whose metrics have this shape, from the totals of each run's batches."""
    batches = np.moveaxis(np.array(totals).reshape(*shape, _BATCHES, -1), -1, 0)

    def metrics(totals: np.ndarray) -> dict[str, Array]:
        with np.errstate(invalid="ignore"):  # a class may have no customers
            return metrics_from(Totals(*totals), servers[..., None])

    # Each metric is a ratio of totals, so its standard error comes from leaving out one batch at a time.
    summed = batches.sum(-1, keepdims=True)
    errors = {name: value.std(-1) * np.sqrt(_BATCHES - 1) for name, value in metrics(summed - batches).items()}
    estimates: dict[str, Any] = {name: value[..., 0][()] for name, value in metrics(summed).items()}
    return estimates | {"_records": records, "_errors": errors}


def _warn_if_short(problem: Problem, customers: int, queued: Array) -> None:
    """Judge a flat batch by its models; and by its run, in which batch means must not follow each other closely."""
    chain, constant_gaps = jax.tree.map(np.asarray, problem.chain), problem.shape.constant_gaps
    queues = (jax.tree.map(itemgetter(row), chain) for row in range(len(chain.servers)))
    needed = max((run_length.needed_by_model(queue, constant_gaps) for queue in queues), default=0)
    centred = queued - queued.mean(-1, keepdims=True)
    if ((centred[..., 1:] * centred[..., :-1]).sum(-1) > _FOLLOWING * (centred**2).sum(-1)).any():
        needed = max(needed, 10 * customers)
    if needed > customers:
        remedy = run_length.advice(needed) + (
            ", which is past the limit: use solve" if needed > limits.CUSTOMERS else ""
        )
        message = f"the run is too short for this queue to settle, so its intervals may miss the truth: {remedy}"
        warn(message)


def simulate(queue: Queue | PriorityQueue, customers: int, seed: int = 0) -> Simulation:
    """Return estimates of the metrics from a run of this many arrivals, for a queue or a batch.

    A warm-up of a tenth as many comes first. Confidence intervals come from 20 batch means. Every queue of a batch
    gets the same random numbers, so that their differences are sharp and none depends on the others. A run that is too
    short for its intervals to hold warns, and says how long it should be.

    For a `PriorityQueue` each metric has a last axis of the classes, and `overall` has those of all arrivals.

    >>> from qjax import discrete, exponential
    >>> low, high = simulate(Queue(exponential(rate=0.5), discrete([1], [1]), 1), 100_000).interval("mean_wait")
    >>> bool(low < 0.5 < high)
    True
    """
    customers = int(as_counts("customers", customers, 1_000, limits.CUSTOMERS))
    count = customers * (_WARM_UP + _BATCHES) // _BATCHES
    seed = int(as_counts("seed", seed, 0, 2**53))
    judged_by: Any = queue
    run_one: Callable = _one_queue
    if isinstance(queue, PriorityQueue) and not is_traced(queue):
        judged_by, run_one = _like_first_come(queue), _one_priority_queue
    # A function of the state may close over a traced value.
    if is_traced(queue) or is_traced((problem := build_chains(judged_by)).chain):
        raise ValueError("simulate cannot be traced: call it outside jit, vmap and grad")
    SIMULATION.require(features_of(queue))
    chain, batch, flat = problem.chain, problem.batch_shape, problem.flat()
    of_classes: list[_Run] = []
    with working("Simulating"):
        if len(open_ended := np.flatnonzero((flat.chain.capacity == UNLIMITED) & ~flat.impatient)):
            screened(flat.take(open_ended))
        if problem.features & features.REACTIVE:
            paths, records = ctmc.run(flat.shape, flat.chain, count, np.random.default_rng(seed)), None
            sums = [[piece.sum(0) for piece in np.array_split(path, _WARM_UP + _BATCHES)[_WARM_UP:]] for path in paths]
        else:
            if count * math.prod(batch) > 10 * limits.CUSTOMERS:
                cause = f"customers times queues is past the limit of {10 * limits.CUSTOMERS:,}"
                raise ValueError(f"{cause}: split the batch")
            runs = [run_one(queue, chain, place, count, seed) for place in np.ndindex(batch)]
            sums, records = [list(own[0].batches) for own in runs], [own[0].records for own in runs]
            of_classes = [run for own in runs for run in own[1:]]
    _warn_if_short(flat, customers, Totals(*np.moveaxis(np.array(sums), -1, 0)).queued)
    whole = _estimates(sums, batch, chain.servers, records)
    if not of_classes:
        return Simulation(**whole, _whole=None, _batches=_BATCHES, _customers=customers)
    totals, records = [run.batches for run in of_classes], [run.records for run in of_classes]
    parts = _estimates(totals, (*batch, len(of_classes) // len(sums)), chain.servers[..., None], records)
    return Simulation(**parts, _whole=whole, _batches=_BATCHES, _customers=customers)


def replay(
    arrival_times: Any, service_times: Any, servers: int, capacity: int | None = None, *, priority: Any = None
) -> Replay:
    """Return the metrics of this very trace, run through an empty queue.

    Arrivals may be in any order, and dates are taken in seconds. Time averages are over the time from the first
    arrival to the last departure.

    `priority` gives each customer a rank, and a free server takes the lowest. Each metric then has an entry for each
    distinct rank, in rising order, and `overall` has those of all customers.

    >>> replay([0, 1, 2], [3, 3, 3], servers=1).waits.tolist()
    [0.0, 2.0, 4.0]
    """
    arrivals, services = in_seconds("arrival_times", arrival_times)[0], in_seconds("service_times", service_times)[0]
    if len(arrivals) != len(services) or len(arrivals) == 0:
        raise ValueError(
            f"arrival_times has {len(arrivals)} values and service_times {len(services)}: give one of each a customer"
        )
    require("arrival_times", arrivals, np.isfinite(arrivals), "finite")
    counts = check_counts(servers, capacity)
    if counts[0].ndim or counts[1].ndim:
        raise ValueError("servers and capacity must each be one whole number")
    order = np.argsort(arrivals, kind="stable")
    arrivals, services = arrivals[order] - arrivals.min(), np.asarray(non_negative("service_times", services))[order]
    ranks = np.zeros(len(order), np.int64) if priority is None else _ranks(priority, len(order))[order]
    records = trace.replayed(arrivals, services, ranks, *map(int, counts[:2]))
    time, waits = max(np.nanmax(arrivals + records.waits + services), arrivals[-1]), records.waits[np.argsort(order)]

    def metrics(customers: np.ndarray | slice) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return metrics_from(trace.totals(records.of(customers), services[customers], time), counts[0])

    whole: dict[str, Any] = metrics(slice(None)) | {"_records": [records]}
    if priority is None:
        return Replay(**whole, _whole=None, waits=waits)
    members = [ranks == rank for rank in range(ranks.max() + 1)]
    by_class = jax.tree.map(lambda *values: np.array(values), *map(metrics, members))
    return Replay(**by_class, _records=list(map(records.of, members)), _whole=whole, waits=waits)


def _ranks(priority: Any, customers: int) -> np.ndarray:
    """Return each customer's place among the distinct ranks."""
    is_flags = np.asarray(priority).dtype == bool  # of which False is the more urgent
    given = as_floats("priority", np.asarray(priority, int) if is_flags else priority)
    if given.shape != (customers,):
        raise ValueError(f"priority has {given.size} values for {customers} customers: give each one a rank")
    return np.unique(require("priority", given, np.isfinite(given), "finite"), return_inverse=True)[1]
