"""exp(Q t) for the generator Q of a Markov chain, from non-negative terms only."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.numerics.arrays import Array, namespace, stop_gradient
from qjax.numerics.gth import exit_rates

_ORDER = 14  # A series of this order reaches rounding in a step of a quarter of the fastest mean time.
_MOST_SQUARINGS = 64  # A traced matrix is squared at most this often. A longer time gives NaN.


def transition_matrix(generator: Array, time: Array) -> Array:
    """Return exp(generator * time) for generators whose rows sum to zero, however stiff, over any batch axes.

    A short step comes from a series of non-negative terms, and is squared with its rows kept stochastic.
    """
    xp = namespace(generator, time)
    unit = np.eye(generator.shape[-1])
    exponent = generator * xp.asarray(time)[..., None, None]
    pace = stop_gradient(xp.abs(exponent).max((-2, -1), keepdims=True))
    squarings = xp.ceil(xp.log2(xp.maximum(4 * pace, 1)))
    shifted = (exponent + pace * unit) / 2**squarings

    def normalised(matrix: Array) -> Array:
        return matrix / matrix.sum(-1, keepdims=True)

    def add_term(series: Array, order: Array) -> tuple[Array, None]:
        return unit + shifted @ series / order, None

    def square(matrix: Array, done: Array | int) -> tuple[Array, None]:
        return xp.where(done < squarings, normalised(matrix @ matrix), matrix), None

    orders, matrix = np.arange(1.0 * _ORDER, 0, -1), xp.broadcast_to(unit, shifted.shape)
    if xp is jnp:
        matrix = lax.scan(square, normalised(lax.scan(add_term, matrix, orders)[0]), jnp.arange(_MOST_SQUARINGS))[0]
        return jnp.where(squarings <= _MOST_SQUARINGS, matrix, jnp.nan)
    for order in orders:
        matrix, _ = add_term(matrix, order)
    matrix = normalised(matrix)
    for done in range(math.ceil(np.nan_to_num(squarings).max(initial=0))):
        matrix, _ = square(matrix, done)
    return matrix


def propagate(vector: np.ndarray, generator: np.ndarray, time: np.ndarray, backward: bool = False) -> np.ndarray:
    """Return vector exp(generator * time), or `backward` the product the other way round, for one chain at many times.

    The times share the powers of one short step.
    """
    pace, turned = np.abs(generator).max(), np.transpose if backward else np.asarray
    rest, steps = np.modf(4 * pace * time.reshape(-1, 1))
    shifted, states = turned(generator / pace + np.eye(len(vector))) / 4, vector
    for order in range(_ORDER, 0, -1):
        states = vector + states @ shifted * (rest / order)
    states, power = states * np.exp(-rest / 4), transition_matrix(generator, np.array(1 / (4 * pace)))
    while (steps > 0).any():
        steps, odd = np.divmod(steps, 2)
        states, power = np.where(odd > 0, states @ turned(power), states), power @ power
        power /= power.sum(1, keepdims=True)
    return states.reshape(*time.shape, -1)


def with_absorption(generator: Array) -> Array:
    """Return the generators with one more state, which takes what the others leak."""
    xp = namespace(generator)
    rows = xp.concatenate([generator, exit_rates(generator)[..., None]], -1)
    return xp.concatenate([rows, xp.zeros_like(rows[..., :1, :])], -2)
