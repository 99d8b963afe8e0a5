"""Linear algebra of Markov chains, without subtraction and without LAPACK.

A chain is given by its rates (or probabilities) between states, whose diagonal is ignored, and by the rate at which
each state leaks out. Every pivot is rebuilt as a sum of those (Grassmann, Taksar and Heyman, 1985,
doi:10.1287/opre.33.5.1107), so tiny probabilities keep all their digits. Plain array operations also keep batches
clear of jaxlib's threaded LAPACK calls, which can deadlock.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Shaped

from qjax.numerics.arrays import Array, is_traced, namespace, stop_gradient

_BLOCK = 8  # For up to about this many states, pivoting one at a time beats matrix products.
_FAINT_LEAK = 1e-200  # This leak is far below the rounding of any rate, and far above underflow.


def _eliminate_states(rates: Array, leak: Array) -> Array:
    """Gauss-Jordan elimination in place, a state at a time."""
    index = jnp.arange(len(leak))

    def pivot(k: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, leak = work
        row, column, lost = (
            lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)
            for array, axis in ((matrix, 0), (matrix, 1), (leak, 0))
        )
        here = index == k
        column = jnp.where(here, 1, column) / (lost + jnp.where(index > k, row, 0).sum())
        rest = jnp.where(here[:, None] | here, 0, matrix)
        return rest + column[:, None] * jnp.where(here, 1, row), leak + column * lost

    return lax.fori_loop(0, len(leak), pivot, (rates, leak), unroll=len(leak) <= 2)[0]


def _eliminate_halves(rates: Array, leak: Array) -> Array:
    """The same by the Schur complement of the first half."""
    half = len(leak) // 2
    out, back = rates[:half, half:], rates[half:, :half]
    first = _eliminate(rates[:half, :half], leak[:half] + out.sum(1))
    leaving, returning = first @ out, back @ first
    second = _eliminate(rates[half:, half:] + back @ leaving, leak[half:] + (returning * leak[:half]).sum(1))
    across = second @ returning
    return jnp.block([[first + leaving @ across, leaving @ second], [across, second]])


@jax.jit
def _eliminate(rates: Array, leak: Array) -> Array:
    """The same a block at a time, so that most of the work is matrix products."""
    size = len(leak)
    if size == 1:
        return 1 / leak[:, None]
    if size <= 1.5 * _BLOCK:
        return _eliminate_states(rates, leak)
    if size <= 4 * _BLOCK:
        return _eliminate_halves(rates, leak)
    blocks = min(-(-size // (3 * _BLOCK)), 4)  # in a loop from here on, to keep the program small
    width = -(-size // blocks)
    spare = blocks * width - size
    index = jnp.arange(size + spare)

    def pivot(block: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, leak = work
        first = block * width

        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, width, axis, allow_negative_indices=False)

        rows, lost = cut(matrix, 0), cut(leak, 0)
        inside = (index >= first) & (index < first + width)
        unit = index[:, None] - first == jnp.arange(width)
        inner = _eliminate(cut(rows, 1), lost + jnp.where(index >= first + width, rows, 0).sum(1))
        columns = jnp.where(inside[:, None], unit, cut(matrix, 1)) @ inner
        rest = jnp.where(inside[:, None] | inside, 0, matrix)
        return rest + columns @ jnp.where(inside, unit.T, rows), leak + (columns * lost).sum(1)

    padded = jnp.pad(rates, (0, spare)), jnp.pad(leak, (0, spare), constant_values=1)
    return lax.fori_loop(0, blocks, pivot, padded)[0][:size, :size]


def _times_generator(left: Array, rates: Array) -> Array:
    return left @ rates - left * rates.sum(-1)


@jax.custom_jvp
def _time_in_states(rates: Array, leak: Array) -> Array:
    return _eliminate(rates, leak)


@_time_in_states.defjvp
def _time_in_states_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    times = _time_in_states(*primals)
    rates, leak = tangents
    return times, (_times_generator(times, rates) - times * leak) @ times


@jax.jit
def time_in_states(rates: Shaped[Array, "n n"], leak: Shaped[Array, " n"]) -> Shaped[Array, "n n"]:
    """Return the time spent in each state before leaking out, from each state: the inverse of minus the generator."""
    kind = jnp.result_type(rates, leak)
    return _time_in_states(rates.astype(kind), leak.astype(kind))


@jax.custom_jvp
def stationary(rates: Float[Array, "n n"], padding: Bool[Array, " n"]) -> Float[Array, " n"]:
    """Return the stationary distribution of the class that state 0 leads to. `padding` marks states to ignore."""
    # A leak far below rounding makes the time spent before leaking proportional to that distribution, whichever
    # states are transient.
    times = time_in_states(rates, jnp.where(padding, 1.0, _FAINT_LEAK))[0]
    return times / times.sum()


@stationary.defjvp
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating pi Q = 0 gives d(pi) Q = -pi dQ. Leaking from the likeliest state makes that regular, and
    # changes the solution only by a multiple of pi.
    rates, padding = primals
    shares = stationary(rates, padding)
    anchor = jnp.arange(len(shares)) == jnp.argmax(shares)
    pace = lax.stop_gradient(rates.max())
    leak = jnp.where(anchor | padding, jnp.where(pace > 0, pace, 1.0), _FAINT_LEAK)
    moved = _times_generator(shares, tangents[0]) @ time_in_states(rates, leak)
    return shares, moved - shares * moved.sum()


def off_diagonal(matrix: Array) -> Array:
    """Return the matrices with zeros on their diagonals."""
    return matrix * (1 - np.eye(matrix.shape[-1]))


def exit_rates(generator: Array) -> Array:
    """Return minus the row sums, with rounding errors below zero removed and derivatives kept."""
    # Outside `jit`, each operation on a traced array would be compiled alone.
    return _traced_exit_rates(generator) if is_traced(generator) else _exit_rates(generator)


def _exit_rates(generator: Array) -> Array:
    exits = -generator.sum(-1)
    rounding = (exits < 0) & (exits >= -1e-9 * namespace(generator).abs(generator).sum(-1))
    return namespace(exits).where(rounding, exits - stop_gradient(exits), exits)


_traced_exit_rates = jax.jit(_exit_rates)


def solve_transient(generator: Array, values: Array) -> Array:
    """Return the inverse of minus the generator times the vector `values`, over any batch axes."""
    if namespace(generator, values) is np:
        return np.linalg.solve(-generator, values[..., None])[..., 0]
    inverse = jnp.vectorize(time_in_states, signature="(n,n),(n)->(n,n)")(generator, -generator.sum(-1))
    return (inverse * values[..., None, :]).sum(-1)


def long_run_shares(generator: Array) -> Array:
    """Return the stationary distribution, over any batch axes."""
    last = np.arange(generator.shape[-1]) == generator.shape[-1] - 1
    if namespace(generator) is jnp:
        return jnp.vectorize(lambda rates: stationary(rates, last & False), signature="(n,n)->(n)")(generator)
    # One balance equation is redundant: the sum of the probabilities takes its place.
    return np.linalg.solve(np.where(last[:, None], 1.0, np.swapaxes(generator, -1, -2)), 1.0 * last)
