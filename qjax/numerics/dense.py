"""Linear algebra of matrices whose entries have any sign, without LAPACK.

Nothing here pivots. That is stable for the matrices that it is meant for, whose symmetric part is positive definite.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Inexact

from qjax.numerics.arrays import Array, Count, Flag, indicator
from qjax.numerics.control_flow import masked_while

_BY_ROWS = 16  # For up to about this many rows, eliminating one at a time beats matrix products.
_ONE_STAGE = 128  # For up to this many rows the blocks are that small. Each further stage lengthens the compiling.
_WIDE_BLOCKS = 4  # A larger matrix has this many blocks, since each block takes a pass over all of it.
_JACOBI_SWEEPS = 12  # Sweeps over all pairs of columns converge quadratically, and 256 columns need about ten.
_SERIES_NORM = 0.25  # A matrix is scaled down to this norm before its exponential series is summed.
_SERIES_TERMS = 12  # So many terms of the exponential series reach rounding at `_SERIES_NORM`.
_MOST_SQUARINGS = 64  # An exponential that needs more squarings is NaN.


def _invert_by_rows(matrix: Array) -> Array:
    size = len(matrix)

    def eliminate(turn: Count, matrix: Array) -> Array:
        k = size - 1 - turn
        row = lax.dynamic_index_in_dim(matrix, k, 0, keepdims=False, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 0, keepdims=False, allow_negative_indices=False)
        here = jnp.arange(size) == k
        rest = jnp.where(here[:, None] | here, 0, matrix)
        return rest + (jnp.where(here, 1, -column) / pivot)[:, None] * jnp.where(here, 1, row)

    return lax.fori_loop(0, size, eliminate, matrix)


@jax.jit
def _invert(matrix: Array) -> Array:
    """Gauss-Jordan elimination in place, from the last row to the first, a block at a time."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    if size <= _BY_ROWS:
        return _invert_by_rows(matrix)
    blocks = -(-size // _BY_ROWS) if size <= _ONE_STAGE else _WIDE_BLOCKS
    width = -(-size // blocks)
    index = jnp.arange(blocks * width)

    def eliminate(turn: Count, matrix: Array) -> Array:
        first = (blocks - 1 - turn) * width

        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, width, axis, allow_negative_indices=False)

        rows = cut(matrix, 0)
        inside = (index >= first) & (index < first + width)
        unit = index[:, None] - first == jnp.arange(width)
        columns = jnp.where(inside[:, None], unit, -cut(matrix, 1)) @ _invert(cut(rows, 1))
        rest = jnp.where(inside[:, None] | inside, 0, matrix)
        return rest + columns @ jnp.where(inside, unit.T, rows)

    padded = jnp.pad(matrix, (0, len(index) - size)) + jnp.diag(indicator(index >= size))
    return lax.fori_loop(0, blocks, eliminate, padded)[:size, :size]


@jax.custom_jvp
def inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Return the inverse. The first rows are eliminated last, so a direction that is nearly singular belongs there."""
    return _invert(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


def orthogonal_columns(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the orthogonal V for which the columns of `matrix @ V` are orthogonal: the right singular vectors.

    They come in no particular order. This is the one-sided Jacobi method, which rotates disjoint pairs at once.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def rotate(turn: Count, stacked: Array) -> Array:
        partner = (turn - index) % size
        columns = stacked[:size]
        squares = (columns**2).sum(0)
        overlap = (columns * columns[:, partner]).sum(0)
        gap = squares - squares[partner]
        side = jnp.sign(jnp.where(gap == 0, partner - index, gap))  # opposite within a pair, and 0 without a partner
        angle = side * jnp.arctan2(2 * overlap, jnp.abs(gap)) / 2
        return stacked * jnp.cos(angle) + stacked[:, partner] * jnp.sin(angle)

    return lax.fori_loop(0, _JACOBI_SWEEPS * size, rotate, jnp.concatenate([matrix, jnp.eye(size)]))[size:]


def exponential(matrix: Inexact[Array, "n n"], traced: bool) -> Inexact[Array, "n n"]:
    """Return exp(matrix). `traced` allows reverse-mode derivatives."""
    return jnp.eye(len(matrix)) + exponential_less_unit(matrix, traced)


def exponential_less_unit(matrix: Inexact[Array, "n n"], traced: bool) -> Inexact[Array, "n n"]:
    """Return exp(matrix) - I, by a short series and repeated squaring."""
    if len(matrix) == 1:
        return jnp.expm1(matrix)
    unit = jnp.eye(len(matrix))
    norm = lax.stop_gradient(jnp.abs(matrix).sum(1).max())
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SERIES_NORM, 1)))
    small = matrix / 2**squarings

    # The identity is left out until the end. Beside it, the slow rates of a stiff matrix would round away.
    def add_term(series: Array, order: Array) -> tuple[Array, None]:
        return small @ (unit + series) / order, None

    def unfinished(state: tuple[Array, Count]) -> Flag:
        return state[1] < jnp.minimum(squarings, _MOST_SQUARINGS)

    def square(state: tuple[Array, Count]) -> tuple[Array, Count]:
        change, done = state
        return 2 * change + change @ change, done + 1

    zero: Array = jnp.zeros_like(small)
    start: tuple[Array, Count] = (lax.scan(add_term, zero, jnp.arange(_SERIES_TERMS, 0.0, -1))[0], jnp.int64(0))
    change, _ = masked_while(unfinished, square, start, _MOST_SQUARINGS if traced else None)
    return jnp.where(squarings <= _MOST_SQUARINGS, change, jnp.nan)
