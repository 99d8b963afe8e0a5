"""x exp(Q t), and its integral over t, from repeated solves with one matrix I - gamma Q.

With R the inverse of that matrix, C = 2 R - I and a = t / gamma, the generating function of Laguerre's polynomials is

    exp(Q t) = sum over k of (-1)^k exp(-a) L_k(2 a) 2 R C^k

Fast rates give C eigenvalues near -1, where the sum converges slowly. A smooth filter on the coefficients mends that,
so the terms needed depend on how far the distribution travels, and not on the rates.

Source: Weeks (1966), "Numerical Inversion of Laplace Transforms Using Laguerre Functions", doi:10.1145/321341.321351.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.numerics.arrays import Array, Count, ratio
from qjax.numerics.block_tridiagonal import Rows

# These were found by a search on queues. With them each term gains about a sixth of a digit.
SPAN = 0.5  # The largest a is this share of the number of terms.
_CENTRE = 0.62  # The filter's centre is at this share of the number of terms.
_WIDTH = 0.7  # The filter's width is this many times the root of the number of terms.
GROUP = 8  # So many terms are summed at once, and gain a digit. The number of terms is a multiple of it.
_ROUGHER = 0.9  # A second filter keeps this share of the terms, to show the error.


def _filter(room: int, terms: Count, kept: float) -> Float[Array, " term"]:
    centre, width = _CENTRE * kept * terms, _WIDTH * jnp.sqrt(kept * terms)
    return jnp.where(np.arange(room) < terms, lax.erfc((np.arange(room) - centre) / width) / 2, 0)


def _coefficients(a: Float[Array, " time"], terms: int) -> Float[Array, "time term"]:
    def recur(pair: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Array]:
        before, now = pair
        return (now, ((2 * a - 2 * k - 1) * now - k * before) / (k + 1)), now

    return lax.scan(recur, (jnp.zeros_like(a), jnp.exp(-a)), jnp.arange(terms, dtype=float))[1].T


def weights(
    a: Float[Array, " time"], room: int, terms: Count
) -> tuple[Float[Array, "time term"], Float[Array, "time term"]]:
    """Return the weights of the powers at each time, and what a rougher filter would change in them.

    A last row is for the mean over the times up to the last one. Of the `room` for terms, those past `terms` weigh 0.
    """
    at_times = _coefficients(a, room)
    integral = 1 - 2 * jnp.cumsum(at_times[-1]) + at_times[-1]
    coefficients = jnp.concatenate([at_times, integral[None]])

    def filtered(kept: float) -> Array:
        each = coefficients * _filter(room, terms, kept)
        return ratio(each, 2 * each.sum(1, keepdims=True))  # so that a stationary state stays exactly as it is

    return filtered(1), filtered(_ROUGHER) - filtered(1)


def summed(
    resolve: Callable[[Rows], Rows], x: Rows, weights: Float[Array, "time term"], terms: int | Count
) -> Float[Array, "time level state"]:
    """Return the weighted sums of x 2 R C^k over k below `terms`. A derivative needs that to be an `int`."""

    def next_power(power: Rows, _: None) -> tuple[Rows, Rows]:
        doubled = 2 * resolve(power)
        return doubled - power, doubled

    def add_group(group: Count, state: tuple[Rows, Array]) -> tuple[Rows, Array]:
        power, powers = lax.scan(next_power, state[0], length=GROUP)
        return power, state[1] + jnp.tensordot(lax.dynamic_slice_in_dim(weights, group * GROUP, GROUP, 1), powers, 1)

    return lax.fori_loop(0, terms // GROUP, add_group, (x, jnp.zeros((len(weights), *x.shape))))[1]
