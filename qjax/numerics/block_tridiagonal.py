"""x (I - gamma Q) = b for a block-tridiagonal generator Q, with one factorisation for many right sides.

Only a window of the levels takes part, and only that costs work. What leaves it is lost. With A = I - gamma local, and
U and D the blocks that go up and down times gamma:

    G(n) = inverse of A(n) - D(n) G(n - 1) U(n - 1)
    z(n) = b(n) + z(n - 1) G(n - 1) U(n - 1)        upwards
    x(n) = z(n) G(n) + x(n + 1) D(n + 1) G(n)       downwards
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from qjax.numerics.arrays import Array, Count, Scalar
from qjax.numerics.dense import inverse
from qjax.numerics.jax_compat import max_over_vmaps

Rows: TypeAlias = Float[Array, "level state"]

_FUSED_PRODUCT = 16  # For up to this many states, the product of two blocks is fused too.
_FUSED_WIDTH = 64  # For up to this many states, a fused multiply and sum is quicker than a call of a matrix product.


class LevelBlocks(NamedTuple):
    """The rates out of one level."""

    down: Float[Array, "state state"]
    local: Float[Array, "state state"]
    up: Float[Array, "state state"] | None  # None if nothing ever goes up


class Window(NamedTuple):
    """The levels from `low` to `high`, without the latter."""

    low: Count
    high: Count

    def holds(self, levels: int) -> Bool[Array, " level"]:
        return (jnp.arange(levels) >= self.low) & (jnp.arange(levels) < self.high)

    def shared(self) -> "Window":
        """Return the window that covers those of all lanes of any `vmap`, whose loops then update in place."""
        low, high = max_over_vmaps(jnp.stack([-self.low, self.high]))
        return Window(-low, high)


class _Factors(NamedTuple):
    rising: Float[Array, "level state state"] | None  # G(n) U(n)
    within: Float[Array, "level state state"]  # G(n)
    falling: Float[Array, "level state state"] | None  # D(n + 1) G(n)


def _at(array: Array, n: Count) -> Array:
    return lax.dynamic_index_in_dim(array, n, keepdims=False, allow_negative_indices=False)


def _put(array: Array, n: Count, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, n, 0, allow_negative_indices=False)


def _times(row: Array, block: Array) -> Array:
    return (row[:, None] * block).sum(0) if len(row) <= _FUSED_WIDTH else row @ block


def _product(left: Array, right: Array) -> Array:
    """Return a matrix product. A small one is a sum of outer products, with which its whole loop is one kernel."""
    if len(left) > _FUSED_PRODUCT:
        return left @ right
    parts = [left[:, inner, None] * right[inner] for inner in range(len(left))]
    return sum(parts[1:], parts[0])


def _factorise(
    level: Callable[[Count], LevelBlocks], gamma: Scalar, window: Window, levels: int, width: int
) -> _Factors:
    rises = jax.eval_shape(level, window.low).up is not None

    def eliminate(n: Count, carry: tuple[_Factors, Array, Array]) -> tuple[_Factors, Array, Array]:
        (all_rising, all_within, all_falling), within, rising = carry
        down, local, up = lax.stop_gradient(level(n))
        falling = _product(gamma * down, within)
        staying: Array = local + _product(down, rising) if rises else local
        block: Array = jnp.eye(width) - gamma * staying
        within = inverse(block)
        if up is not None and all_rising is not None:
            rising = _product(within, gamma * up)
            all_rising = _put(all_rising, n, rising)
        if all_falling is not None:
            all_falling = _put(all_falling, jnp.maximum(n - 1, 0), falling)
        return _Factors(all_rising, _put(all_within, n, within), all_falling), within, rising

    blank, nothing = jnp.zeros((levels, width, width)), jnp.zeros((width, width))
    start = (_Factors(blank if rises else None, blank, blank), nothing, nothing)
    return lax.fori_loop(window.low, window.high, eliminate, start)[0]


def _substitute(factors: _Factors, window: Window, b: Rows, times: Callable[[Array, Array], Array]) -> Rows:
    """Each sweep reads one array and writes another. XLA would copy an array that served for both, at every level."""

    def rise(n: Count, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
        z, below = carry
        assert factors.rising is not None
        row = _at(b, n) + times(below, _at(factors.rising, jnp.maximum(n - 1, 0)))
        return _put(z, n, row), row

    def fall(turn: Count, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
        (x, above), n = carry, window.high - 1 - turn
        row = times(_at(z, n), _at(factors.within, n))
        if factors.falling is not None:
            row += times(above, _at(factors.falling, n))
        return _put(x, n, row), row

    start = (b, jnp.zeros_like(b[0]))
    z = b if factors.rising is None else lax.fori_loop(window.low, window.high, rise, start)[0]
    return lax.fori_loop(0, window.high - window.low, fall, start)[0]


def resolvent(
    level: Callable[[Count], LevelBlocks], gamma: Scalar, window: Window, like: Rows, traced: bool
) -> Callable[[Rows], Rows]:
    """Return the function from b to x. If it is `traced`, its derivatives in either mode use the same factors."""
    levels, width = like.shape
    factors = _factorise(level, lax.stop_gradient(gamma), window, levels, width)
    if not traced:
        return lambda rows: _substitute(factors, window, rows, _times)
    transposed = _Factors(rising=factors.falling, within=factors.within, falling=factors.rising)
    blocks, inside = jax.vmap(level)(jnp.arange(levels)), window.holds(levels)[:, None]  # only a derivative reads them

    def matrix(rows: Rows) -> Rows:
        def through(block: Array) -> Rows:
            return ((rows * inside)[:, :, None] * block).sum(1)

        flow = through(blocks.local) + jnp.pad(through(blocks.down)[1:], ((0, 1), (0, 0)))
        if blocks.up is not None:
            flow += jnp.pad(through(blocks.up)[:-1], ((1, 0), (0, 0)))
        return rows - gamma * flow * inside

    def solve(_: Callable, rows: Rows) -> Rows:
        return _substitute(factors, window, rows, _times)

    def solve_transposed(_: Callable, rows: Rows) -> Rows:
        return _substitute(transposed, window, rows, lambda column, block: (block * column).sum(1))

    return lambda rows: lax.custom_linear_solve(matrix, rows, solve, solve_transposed)
