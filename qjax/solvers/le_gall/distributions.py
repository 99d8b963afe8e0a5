"""The distributions that Le Gall's approximation gives: the wait, (8), and the queue length.

    P(j or more wait) = P * integral of P(j or more arrivals within t) (-dG(t)).    (22), integrated by parts

At a random time the first of those gaps is a residual one, which makes the mean agree with (23).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Float

from qjax.metrics.queries import WAITS
from qjax.metrics.waits import Wait, answer_by_law
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array, Scalar
from qjax.numerics.control_flow import masked_cond
from qjax.numerics.gth import time_in_states
from qjax.numerics.laplace import abscissae, invert
from qjax.solvers.le_gall.server import (
    NODES_AT_ONCE,
    Server,
    asymptote,
    delayed_tail,
    gap_law,
    gap_transform,
    horizon,
    mean_gap,
    quadrature,
)

ASYMPTOTE = "wait_asymptote"

_COUNT_TERMS = 256  # The count of arrivals is a narrow peak in a long wait, so its inversion takes this many terms.
_AROUND_PEAK = np.linspace(-10, 14, 25)  # The panels have these borders, in standard deviations.


class DelayLaw(NamedTuple):
    """The solved single server, from which the waits and the queue's length follow."""

    server: Server
    delayed: Scalar  # P of (9)
    mass: Float[Array, " levels"]  # p(n) in the loss model, up to n = servers
    offered: Float[Array, " levels"]  # the same as arrivals see it


def _wait_at(detail: DelayLaw, t: Scalar) -> Wait:
    inside = (t > 0) & (t < jnp.inf)
    tail, density = delayed_tail(detail.server, jnp.where(inside, t, 1.0))
    at_the_ends = jnp.where(jnp.isnan(t), jnp.nan, t == 0)
    tail = jnp.where(t < 0, 1, detail.delayed * jnp.where(inside, tail, at_the_ends))
    return Wait(tail=tail, density=detail.delayed * density, served=1 - tail)


def _arrivals_within(chain: Chain, query: str, j: Scalar, t: Scalar) -> Scalar:
    """Return the chance of j or more arrivals within t for "queue_tail", and otherwise of just j."""
    mean = mean_gap(chain)
    if len(gap_law(chain).start) == 1:
        if query == "queue_tail":
            return gammainc(j, t / mean)
        return jnp.exp(j * jnp.log(t / mean) - t / mean - gammaln(j + 1))
    s = abscissae(t, _COUNT_TERMS)
    each = jax.vmap(lambda s: gap_transform(chain, s))(s)
    first = each if query == "arrival_pmf" else (1 - each) / (s * mean)
    at_least = first * each ** jnp.maximum(j - 1, 0)
    just = jnp.where(j == 0, 1 - first, at_least * (1 - each))
    return invert((at_least if query == "queue_tail" else just) / s, t)


def _waiting(detail: DelayLaw, query: str, j: Scalar) -> Scalar:
    """Return the probability that j or more wait; or for a pmf, that all servers are busy and just j wait."""
    server, chain = detail.server, detail.server.chain
    gap = gap_law(chain)
    # The integrand peaks near the time of j gaps, each shortened by the decay of the wait.
    tilted = time_in_states(gap.moves, gap.exits + chain.servers * server.decay_rate)
    mass, first, second = (gap.start @ jnp.linalg.matrix_power(tilted, k) @ gap.exits for k in (1, 2, 3))
    mean = first / mass
    spread = jnp.sqrt((j + 1) * (2 * second / mass - mean**2))
    peak = jnp.maximum(j * mean + spread * _AROUND_PEAK, 0)
    nodes, weights = quadrature(server, jnp.concatenate([horizon(server), peak]))

    def integrand(t: Scalar) -> Scalar:
        return _arrivals_within(chain, query, j, t) * delayed_tail(server, t)[1]

    values = lax.map(integrand, jnp.maximum(nodes, 1e-12 * mean_gap(chain)), batch_size=NODES_AT_ONCE)
    return detail.delayed * jnp.maximum(weights @ values, 0)


def _each_waiting(detail: DelayLaw, query: str, counts: Array) -> Array:
    least = float(query == "queue_tail")

    def one(previous: tuple[Scalar, Scalar], j: Scalar) -> tuple[tuple[Scalar, Scalar], Scalar]:
        previous_j, previous_value = previous
        needed = (j >= least) & (j != previous_j)  # padding repeats the last point
        value = masked_cond(needed, lambda: _waiting(detail, query, jnp.maximum(j, least)), previous_value)
        return (j, value), value

    nothing_yet: tuple[Scalar, Scalar] = (jnp.float64(-1), jnp.float64(0))
    return lax.scan(one, nothing_yet, counts)[1]


def answer(
    shape: Shape, query: str, chain: Chain, detail: DelayLaw, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    server, servers = detail.server, chain.servers
    if query in WAITS:
        return answer_by_law(query, _wait_at, detail, detail.delayed, mean_wait, points)
    if query == ASYMPTOTE:
        log_of_one = jnp.log(asymptote(server) / server.busy) - server.decay_rate * points
        return detail.delayed * jnp.exp(servers * log_of_one)
    if query == "queue_tail":
        return jnp.where(points > 0, _each_waiting(detail, query, points), 1)
    # The paper says nothing of fewer than s customers. Those levels keep the proportions of the loss model.
    shares = detail.offered if query == "arrival_pmf" else detail.mass
    low = (shares * (1 - detail.delayed) / (1 - shares[servers]))[jnp.clip(points, 0, servers).astype(int)]
    high = _each_waiting(detail, query, points - servers)
    return jnp.where(points < 0, 0, jnp.where(points < servers, low, high))
