"""The distributions that Le Gall's approximation gives: the wait, (8), and the queue length, (22)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaln

from qjax.metrics.waits import Wait, quantile
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array
from qjax.numerics.inversion import abscissae, invert
from qjax.numerics.linalg import occupancy
from qjax.numerics.loops import when
from qjax.solvers.le_gall.server import (
    Detail,
    asymptote,
    delayed_tail,
    gap_law,
    gap_transform,
    horizon,
    mean_gap,
    quadrature,
)


def _wait_at(detail: Detail, t: Array) -> Wait:
    inside = (t > 0) & (t < jnp.inf)
    tail, density = delayed_tail(detail.server, jnp.where(inside, t, 1.0))
    tail = jnp.where(t < 0, 1, detail.delayed * jnp.where(inside, tail, jnp.where(jnp.isnan(t), jnp.nan, t == 0)))
    return Wait(tail, detail.delayed * density, 1 - tail)


def _waiting(detail: Detail, j: Array, question: str) -> Array:
    """Return the probability that j or more wait, (22); or for a pmf, that all servers are busy and just j wait.

    Integrated by parts, that is the chance of j arrivals during a delayed customer's wait. At a random time the
    first of those gaps is a residual one, which makes the mean agree with (23).
    """
    server, chain = detail.server, detail.server.chain
    start, moves, exits = gap_law(chain)
    gap = mean_gap(chain)
    # The integrand peaks near the time of j gaps, each shortened by the decay of the wait.
    tilted = occupancy(moves, exits + chain.servers * server.decay_rate)
    mean, square = (start @ jnp.linalg.matrix_power(tilted, k + 1) @ exits / (start @ tilted @ exits) for k in (1, 2))
    spread = jnp.sqrt((j + 1) * (2 * square - mean**2))
    peak = jnp.maximum(j * mean + spread * np.linspace(-10, 14, 25), 0)
    nodes, weights = quadrature(server, jnp.concatenate([horizon(server), peak]))

    def integrand(t: Array) -> Array:
        t = jnp.maximum(t, 1e-12 * gap)
        if len(start) == 1 and question == "queue_tail":
            count = gammainc(j, t / gap)
        elif len(start) == 1:
            count = jnp.exp(j * jnp.log(t / gap) - t / gap - gammaln(j + 1))
        else:
            s = abscissae(t, 256)
            each = jax.vmap(lambda s: gap_transform(chain, s))(s)
            first = each if question == "arrival_pmf" else (1 - each) / (s * gap)
            at_least = first * each ** jnp.maximum(j - 1, 0)
            count = invert(
                (at_least if question == "queue_tail" else jnp.where(j == 0, 1 - first, at_least * (1 - each))) / s, t
            )
        return count * delayed_tail(server, t)[1]

    return detail.delayed * jnp.maximum(weights @ lax.map(integrand, nodes, batch_size=32), 0)


def answer(shape: Shape, question: str, chain: Chain, detail: Detail, mean_wait: Array, points: Array) -> Array:
    """Return one of `Solution`'s functions at each of the points."""
    if question == "wait_quantile":
        return lax.map(lambda q: quantile(_wait_at, detail, detail.delayed, mean_wait, q), points)
    if question in ("wait_tail", "service_level"):
        wait = lax.map(lambda t: _wait_at(detail, t), points)
        return wait.tail if question == "wait_tail" else wait.served

    if question == "wait_asymptote":
        server = detail.server
        return detail.delayed * jnp.exp(
            chain.servers * (jnp.log(asymptote(server) / server.busy) - server.decay_rate * points)
        )

    def upper(previous: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        needed = (j >= (question == "queue_tail")) & (j != previous[0])  # padding repeats the last point
        value = when(
            needed, lambda: _waiting(detail, jnp.maximum(j, 1.0 * (question == "queue_tail")), question), previous[1]
        )
        return (j, value), value

    servers, start = chain.servers, (jnp.float64(-1), jnp.float64(0))
    if question == "queue_tail":
        return jnp.where(points > 0, lax.scan(upper, start, points)[1], 1)
    # The paper says nothing of fewer than s customers. Those levels keep the proportions of the loss model.
    shares = detail.offered if question == "arrival_pmf" else detail.mass
    low = (shares * (1 - detail.delayed) / (1 - shares[servers]))[jnp.clip(points, 0, servers).astype(int)]
    return jnp.where(points < 0, 0, jnp.where(points < servers, low, lax.scan(upper, start, points - servers)[1]))
