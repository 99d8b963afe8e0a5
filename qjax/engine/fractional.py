"""`solve_fractional`: a queue between whole numbers of servers and of waiting places.

Its *neighbours* are the queues at the whole numbers on either side, each at the same total speed: k servers that are
c / k times as fast stand for c servers. All neighbours then have the same load, so they are stable together, and they
differ so little that the logarithms of their waits and probabilities are nearly linear in the sizes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax import limits, validation
from qjax.display import status_names
from qjax.distributions.laws import Discrete, MarkovArrivals, PhaseType, common_batch
from qjax.engine.batch import Memory
from qjax.engine.diagnostics import raise_failure, warn_of_inexact
from qjax.engine.evaluation import evaluate
from qjax.engine.solution import Solution, solution_of
from qjax.errors import Refusal
from qjax.metrics.measures import METRICS, SERVICE_LEVELS, totals_from
from qjax.metrics.reported import Metrics, ResponseFunctions, as_pytree
from qjax.metrics.result import Result
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import UNLIMITED, Queue
from qjax.numerics.arrays import (
    Array,
    Numbers,
    as_floats,
    concrete_or_none,
    is_traced,
    namespace,
    stop_gradient,
    take,
    to_numpy,
    without_derivatives,
)
from qjax.numerics.compilation import program
from qjax.numerics.control_flow import nan_unless
from qjax.numerics.sharding import unsharded
from qjax.solvers.options import Options
from qjax.solvers.registry import check_options
from qjax.validation import Rule, one_number, require

_SERVERS = Rule(f"from 1 to {limits.SERVERS:,}", lambda servers: (servers >= 1) & (servers <= limits.SERVERS))
_ROUNDING = 1e-12  # A throughput may pass the servers' total speed by this share, and keep its own derivative.

ByNeighbour = Float[Array, "*batch servers places"]  # each of the last two axes has length 2, or 1 for a whole number


class Fractions(NamedTuple):
    """How far a batch's sizes lie past their lower neighbours, from 0 up to 1."""

    servers: Float[Array, " *batch"]
    places: Float[Array, " *batch"]


class SizeBounds(NamedTuple):
    """The most that sizes can be, which a solve must be told where their values are unknown."""

    servers: float | None = None
    capacity: float | None = None


def _along_last_axis(values: Array, fraction: Array, query: str) -> Array:
    """Return the value between the neighbours on the last axis: linear in its logarithm, unless either is 0."""
    lower, upper = values[..., 0], values[..., -1]
    linear = lower + fraction * (upper - lower)
    if query.endswith("quantile"):  # that of an exponential tail is linear in the tail's logarithm
        return linear
    # A service level is the complement of a probability that falls like a tail.
    is_level = query in SERVICE_LEVELS
    tails = 1 - values if is_level else values
    is_positive = jnp.all(tails > 0, -1)
    logs = jnp.log(jnp.where(is_positive[..., None], tails, 1))
    growth = fraction * (logs[..., -1] - logs[..., 0])
    geometric = lower - tails[..., 0] * jnp.expm1(growth) if is_level else lower * jnp.exp(growth)
    return jnp.where(is_positive, geometric, linear)


def _between(values: ByNeighbour, fractions: Fractions, query: str = "") -> Array:
    """Return a metric, or a query's answer, at the fractional sizes."""
    return _along_last_axis(_along_last_axis(values, fractions.places[..., None], query), fractions.servers, query)


def _solved(values: ByNeighbour) -> ByNeighbour:
    """Return the values with a harmless one in place of NaN, which would spoil other queues' derivatives."""
    return jnp.where(jnp.isnan(values), 0.5, values)


def _nan_where_unsolved(result: Array, values: ByNeighbour, fractions: Fractions) -> Array:
    """Return the result, or NaN with a derivative of NaN where one of the neighbours' values is."""
    moved_by = values.sum((-2, -1)) + fractions.servers + fractions.places
    return nan_unless(~jnp.isnan(values).any((-2, -1)), result, moved_by)


@program(static=1, optimised=False)
def _answer_between(query: str, answers: ByNeighbour, fractions: Fractions) -> Array:
    """Return a query's answers at the fractional sizes."""
    return _nan_where_unsolved(_between(_solved(answers), fractions, query), answers, fractions)


@program(static=0, optimised=False)
def _metrics_between(given: dict[str, ByNeighbour], servers: Array, fractions: Fractions) -> dict[str, Any]:
    """Return the scalar metrics at the fractional sizes. Those that count customers follow from Little's law."""
    neighbours = {name: _solved(values) for name, values in given.items()}
    interpolated = ("mean_wait", "wait_probability", "loss_probability", "abandon_probability", "tail_decay")
    metrics = {name: _between(neighbours[name], fractions) for name in interpolated}

    totals = totals_from(neighbours, servers=1)  # as if all the servers of a neighbour were one
    offered_rate = _between(totals.offered, fractions)
    total_speed = _between(totals.completions / totals.busy, fractions)
    admitted_rate = offered_rate * (1 - metrics["loss_probability"])
    throughput = admitted_rate - offered_rate * metrics["abandon_probability"]
    # Loss and abandonment are interpolated apart, so in overload they can leave a little more than the servers can do.
    metrics["throughput"] = jnp.where(throughput > total_speed * (1 + _ROUNDING), total_speed, throughput)
    metrics["utilization"] = metrics["throughput"] / total_speed
    metrics["mean_in_queue"] = admitted_rate * metrics["mean_wait"]
    metrics["mean_in_system"] = metrics["mean_in_queue"] + servers * metrics["utilization"]
    metrics["mean_response"] = metrics["mean_in_system"] / admitted_rate
    return {name: _nan_where_unsolved(metrics[name], given[name], fractions) for name in METRICS}


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FractionalSolution(Metrics[jax.Array], ResponseFunctions[jax.Array]):
    """The steady state of a queue with real sizes, or of a batch. Made by `solve_fractional`.

    Attributes:
        mean_in_system, mean_in_queue, mean_wait, mean_response, wait_probability: As in `Solution`.
        loss_probability, abandon_probability, throughput, utilization, tail_decay: Likewise.
        status, error_estimate: The worst of the solves at the neighbouring whole sizes.

    The arguments of its functions broadcast against the batch's shape.
    """

    tail_decay: jax.Array
    status: jax.Array
    error_estimate: jax.Array
    _neighbours: Solution
    _fractions: Fractions

    def _ask(self, query: str, points: Array) -> jax.Array:
        of_neighbours = self._neighbours._ask(query, points[..., None, None])
        return jnp.asarray(_answer_between(query, of_neighbours, self._fractions))

    @property
    def _estimated(self) -> bool:
        return self._neighbours._estimated

    def _rows(self) -> list[tuple[str, Any]]:
        facts = [("status", status_names(self.status)), ("error_estimate", self.error_estimate)]
        return [(name, getattr(self, name)) for name in METRICS] + facts


def _whole_numbers(size: Array) -> tuple[Float[Array, "*batch neighbour"], Float[Array, " *batch"]]:
    """Return the whole numbers on either side of each size, and how far it lies past the lower.

    A size that is whole and has no derivative needs no upper one, and neither does an infinite one.
    """
    fixed = without_derivatives(size)
    xp, is_finite = namespace(fixed), fixed < np.inf
    lower = xp.floor(fixed)
    fraction = namespace(size).where(is_finite, size, 0) - xp.where(is_finite, lower, 0)
    if not is_traced(size) and not fraction.any():
        return lower[..., None], fraction
    return lower[..., None] + np.arange(2), fraction


def _most(name: str, size: Array, bound: float | None) -> np.ndarray:
    """Return the most that a size can be, as a known number."""
    if bound is not None:
        return np.asarray(bound)
    if (known := concrete_or_none(size)) is None:
        raise ValueError(f"under jit or vmap the value of {name} is unknown: give max_{name}, the most that it can be")
    return known


def _neighbours(queue: Queue, servers: Array, capacity: Array | None, bounds: SizeBounds) -> tuple[Problem, Fractions]:
    """Return the neighbours of a queue at these sizes, on two further axes, and the queue's place between them."""
    places = np.asarray(np.inf) if capacity is None else capacity - servers
    counts, server_fraction = _whole_numbers(servers)
    rooms, place_fraction = _whole_numbers(places)
    counts, rooms = counts[..., :, None], rooms[..., None, :]
    # Sizes that are not valid make the speed NaN, and so their queue fails whatever counts stand for them.
    speeds = servers[..., None, None] / counts + namespace(rooms).where(rooms >= 0, 0, np.nan)

    are_known = not is_traced(counts, rooms)
    if are_known:
        most_servers, most_capacity = counts[..., -1, 0], (counts + rooms)[..., -1, -1]
    else:
        most_servers = np.floor(_most("servers", servers, bounds.servers)) + 1
        most_capacity = np.floor(np.inf if capacity is None else _most("capacity", capacity, bounds.capacity)) + 2
    largest = dataclasses.replace(queue, servers=most_servers, capacity=np.maximum(most_capacity, most_servers))
    problem = build_chains(largest)

    batch = common_batch(queue=problem.batch_shape, servers=counts.shape[:-2], capacity=rooms.shape[:-2])
    shape = (*batch, counts.shape[-2], rooms.shape[-1])
    problem = problem.broadcast_to(shape, new_axes=2)
    chain = problem.chain.at_speed(namespace(speeds).broadcast_to(speeds, shape))

    xp = namespace(counts, rooms)
    whole_servers = xp.clip(xp.nan_to_num(counts, nan=1), 1, chain.servers).astype(int)
    whole_rooms = xp.clip(xp.nan_to_num(rooms, nan=0), 0, UNLIMITED).astype(int)
    whole_capacity = xp.minimum(whole_servers + whole_rooms, chain.capacity)
    if are_known:
        chain = chain._replace(servers=whole_servers, capacity=whole_capacity, steady_from=whole_servers)
    problem = problem._replace(chain=chain, counts=None if are_known else (whole_servers, whole_capacity))
    return problem, Fractions(servers=server_fraction, places=place_fraction)


def _worst_neighbours(result: Result, neighbours: int) -> Result:
    """Return for each queue the verdict on its neighbour that failed, or else on that with the largest error."""
    status = to_numpy(result.status).reshape(-1, neighbours)
    errors = to_numpy(result.diagnosis.error).reshape(-1, neighbours)
    rows = np.lexsort((errors, status))[:, -1] + neighbours * np.arange(len(status))
    return take(result._replace(metrics={}), rows)


def solve_between(
    queue: Queue, servers: Array, capacity: Array | None, bounds: SizeBounds, options: Options, throw: bool
) -> FractionalSolution:
    """Return what `solve_fractional` does for the laws of a queue at these sizes, which have been checked.

    A solve that is `rough` gives no warning, since its caller confirms what it finds.
    """
    problem, fractions = _neighbours(queue, servers, capacity, bounds)
    batch, memory = problem.batch_shape[:-2], Memory()
    worst = result = evaluate(problem.flat(), options, memory=memory)
    if concrete_or_none(result.diagnosis.error) is not None:
        worst = _worst_neighbours(result, math.prod(problem.batch_shape[-2:]))
    if throw and not is_traced(result):
        raise_failure(worst, options, batch, np.arange(math.prod(batch)))
    if not options.rough:
        warn_of_inexact(worst, options)

    neighbours = solution_of(problem, options, throw, result, memory)
    fractions = Fractions._make(namespace(part).broadcast_to(part, batch) for part in fractions)
    return FractionalSolution(
        **_metrics_between({name: getattr(neighbours, name) for name in METRICS}, servers, fractions),
        status=neighbours.status.max((-2, -1)),
        error_estimate=stop_gradient(neighbours.error_estimate).max((-2, -1)),
        _whole=None,
        _neighbours=neighbours,
        _fractions=fractions,
    )


def checked_sizes(servers: Numbers, capacity: Numbers | None, bounds: SizeBounds) -> tuple[Array, Array | None]:
    """Return real servers and capacity as arrays. A traced one that is not valid is NaN."""
    servers = _SERVERS.check("servers", servers)
    if bounds.servers is not None:
        servers = require("servers", servers, servers <= bounds.servers, f"at most max_servers, {bounds.servers:g}")
    if capacity is None:
        return servers, None
    capacity = as_floats("capacity", capacity)
    common_batch(servers=servers.shape, capacity=capacity.shape)
    checked = validation.HOLDS_THE_SERVERS.check("capacity", capacity, servers)
    if bounds.capacity is not None:
        checked = require("capacity", checked, checked <= bounds.capacity, f"at most max_capacity, {bounds.capacity:g}")
    return servers, checked


def solve_fractional(
    arrival: PhaseType | MarkovArrivals | Discrete,
    service: PhaseType | Discrete,
    servers: Numbers,
    capacity: Numbers | None = None,
    *,
    patience: Any = None,
    max_servers: float | None = None,
    max_capacity: float | None = None,
    method: str = "auto",
    tol: float = 1e-9,
    throw: bool = True,
) -> FractionalSolution:
    """Return the steady state of a queue whose servers and capacity are real numbers, with derivatives in both.

    At whole numbers it equals `solve`, and has the derivative from above. Between them it is an interpolation, which is
    there to be descended on: no real system has such sizes. The queue is stable where its load is below `servers`.

    Args:
        arrival, service, patience: As in `Queue`, but no law may be a function of the state.
        servers: At least 1. It may be an array, and traced.
        capacity: At least `servers`, since it counts those in service. None is unlimited.
        max_servers, max_capacity: The most that each can be. Needed where `jit` or `vmap` hides their values.
        method, tol, throw: As in `solve`.

    >>> from qjax import exponential
    >>> round(float(solve_fractional(exponential(rate=9.3), exponential(rate=1), 9.6).mean_wait), 3)
    2.971
    """
    if callable(arrival) or callable(service):
        raise Refusal("a law that depends on the state needs whole numbers of servers and places: use solve")
    options, queue = check_options(method, tol), Queue(arrival, service, 1, patience=patience)
    bounds = SizeBounds(
        servers=None if max_servers is None else one_number("max_servers", max_servers, _SERVERS),
        capacity=None if max_capacity is None else one_number("max_capacity", max_capacity, validation.POSITIVE),
    )
    sizes = checked_sizes(servers, capacity, bounds)
    return unsharded(lambda given: solve_between(*given, bounds, options, throw), (queue, *sizes))
