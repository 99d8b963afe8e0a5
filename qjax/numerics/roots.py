"""Roots of scalar equations, with implicit derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from qjax.numerics.arrays import Array, Tree


def bisect(too_high: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return, to rounding, the last point between two positive bounds that is not too high."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low * jnp.sqrt(high / low)
        above = too_high(middle)
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    return lax.fori_loop(0, 60, halve, (low, high))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(equation: Callable[[Tree, Array], Array], params: Tree, root: Array) -> Array:
    """Return `root`, found without derivatives, as the function of `params` that keeps the equation at zero."""
    return root


@as_root.defjvp
def _as_root_jvp(equation: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    params, root = primals[0], as_root(equation, *primals)
    slope = jax.jvp(partial(equation, params), (root,), (jnp.ones_like(root),))[1]
    moved = jax.jvp(lambda params: equation(params, root), (params,), (tangents[0],))[1]
    return root, -moved / slope
