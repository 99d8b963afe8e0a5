"""Constant gaps with exponential or constant service and unlimited room, exactly.

With exponential service, the number that each arrival finds is a Markov chain. From c on it falls off by the root of

    sigma = exp(-(1 - sigma) / load),

so a delayed customer's wait is exponential, at the rate c mu (1 - sigma). With g(j) = exp(-j mu gap), the odds against
a delay are (1 - sigma) times the sum over j = 1, ..., c of

    binomial(c, j) / (1 - g(j)) * product over i <= j of (1 - g(i)) / g(i) * (c (1 - g(j)) - j) / (c (1 - sigma) - j).

With constant service nobody waits.

Source: Takacs (1962), "Introduction to the Theory of Queues", chapter 2.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.metrics.queries import RESPONSES, TIMES, above_zero
from qjax.metrics.waits import Flows, Wait, answer_by_law
from qjax.model import features
from qjax.model.chain import Chain, Shape, mean_service
from qjax.model.tail import Geometric, no_geometric
from qjax.numerics.arrays import Array, Scalar, indicator
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.roots import as_root, bisect
from qjax.solvers import Exactness, Layout, Outcome, Solver, Task
from qjax.solvers.cost import Cost, Sizes, seconds

_TOUCHES = 50  # Each term of the sum takes this many array operations.
_SERIES = 1e-5  # Below this, three terms of a series reach rounding.
_ROUNDINGS = 16  # One term is rounded this often.


class ArrivalChain(NamedTuple):
    """The solved chain that arrivals see, from which the waits follow."""

    flows: Flows
    wait_rate: Scalar
    service: Scalar  # its mean


def _mean_decay(x: Array) -> Array:
    """Return (1 - exp(-x)) / x, also at 0."""
    small = jnp.abs(x) < _SERIES
    return jnp.where(small, 1 - x / 2 + x**2 / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


def _between(first: Array, second: Array) -> Array:
    """Return (exp(-first) - exp(-second)) / (second - first), also where they are equal or far apart."""
    low, high = jnp.where(first < second, first, second), jnp.where(first < second, second, first)
    return jnp.exp(-low) * _mean_decay(high - low)


def _complement(load: Scalar) -> Scalar:
    """Return 1 - sigma."""

    def excess(load: Scalar, complement: Scalar) -> Scalar:
        return load - _mean_decay(complement / load)

    fixed = lax.stop_gradient(load)
    return as_root(excess, load, bisect(lambda x: excess(fixed, x) > 0, jnp.float64(1e-20), jnp.float64(2)))


def _log_odds(shape: Shape, chain: Chain, load: Scalar, complement: Scalar) -> Scalar:
    counted = np.arange(1, shape.levels + 1)
    j = jnp.minimum(counted, chain.servers)
    departures = j / (chain.servers * load)  # -log g(j)
    log_leaving = jnp.log(-jnp.expm1(-departures))
    products = jnp.cumsum(jnp.log((chain.servers - j + 1) / j) + log_leaving + departures)
    quotient = 1 - _between(departures, complement / load) / load  # the last factor, which is 0 / 0 at one j
    terms = jnp.where(counted <= chain.servers, products - log_leaving + jnp.log(quotient), -jnp.inf)
    return jnp.log(complement) + jax.nn.logsumexp(terms)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals and their error."""
    chain, load, service = task.chain, task.tail.load, mean_service(task.chain)
    one, zero = jnp.float64(1), jnp.float64(0)
    geometric, flows = no_geometric(), Flows(offered=one, at_once=one, delayed=zero)
    error: Scalar = jnp.float64(ROUNDING)
    if chain.constants is None:
        complement = _complement(load)
        log_odds = _log_odds(shape, chain, load, complement)
        flows = Flows(offered=one, at_once=jax.nn.sigmoid(log_odds), delayed=jax.nn.sigmoid(-log_odds))
        wait_rate = chain.servers * complement / service
        geometric = Geometric(decay=jnp.exp(-complement / load), complement=complement, wait_rate=wait_rate)
        error = _ROUNDINGS * ROUNDING * (1 / (1 - load) + chain.servers)
    of_one_arrival = Totals(
        time=service / (chain.servers * load),
        busy=service,
        queued=flows.delayed / geometric.wait_rate,
        served_at_once=flows.at_once,
        delayed=flows.delayed,
        lost=zero,
        completions=one,
        abandoned=0 * one,
    )
    detail = ArrivalChain(flows=flows, wait_rate=geometric.wait_rate, service=service)
    return Outcome(totals=of_one_arrival, error=error, detail=detail, geometric=geometric)


def _wait_at(with_service: bool, detail: ArrivalChain, t: Scalar) -> Wait:
    flows, time = detail.flows, jnp.where((t > 0) & (t < jnp.inf), t, 0)
    waiting = flows.delayed * jnp.exp(-detail.wait_rate * time)
    density = detail.wait_rate * waiting
    if with_service:
        waited, served = detail.wait_rate * time, time / detail.service
        serving = flows.at_once * jnp.exp(-served) + flows.delayed * waited * _between(waited, served)
        flows, waiting, density = flows.in_system(), waiting + serving, serving / detail.service
    return flows.wait(t, waiting, density, flows.delayed - jnp.where(t < jnp.inf, waiting, 0))


def answer(
    shape: Shape, query: str, chain: Chain, detail: ArrivalChain, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    if chain.constants is not None:
        time = chain.constants.values[0] if query in RESPONSES else 0.0
        if query.endswith("quantile"):
            return time + 0 * points
        return indicator(points < time) if query.endswith("tail") else indicator(points >= time)
    delayed, mean = above_zero(query, chain, detail.flows, mean_wait)
    return answer_by_law(query, partial(_wait_at, query in RESPONSES), detail, delayed, mean, points)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    terms = np.maximum(sizes.servers, shape.levels)
    return Cost(seconds=seconds(touches=_TOUCHES * terms), working=terms, width=1.0 + 0 * terms, levels=terms)


METHOD = Solver(
    name="constant-gaps",
    exactness=Exactness.EXACT,
    covers=frozenset({features.UNLIMITED_ROOM, features.ONLY_CONSTANTS, *features.CONSTANT}),
    needs=frozenset({features.CONSTANT_GAPS}),
    cost=cost,
    size_limits=(),
    layout=lambda shape, sizes: Layout(servers=np.zeros_like(sizes.servers), levels=sizes.servers),
    solve=solve,
    answer=answer,
    queries=TIMES,
    automatic=True,
)
