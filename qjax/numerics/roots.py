"""Roots of scalar equations, with implicit derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from qjax.numerics.arrays import Count, Flag, Scalar, Tree

_HALVINGS = 60  # So many halvings of the bracket's logarithm take 30 decades down to rounding.


def bisect(too_high: Callable[[Scalar], Flag], low: Scalar, high: Scalar) -> Scalar:
    """Return, to rounding, the last point between two positive bounds that is not too high."""

    def halve(_: Count, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = low * jnp.sqrt(high / low)
        above = too_high(middle)
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    return lax.fori_loop(0, _HALVINGS, halve, (low, high))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(equation: Callable[[Tree, Scalar], Scalar], params: Tree, root: Scalar) -> Scalar:
    """Return `root`, found without derivatives, as the function of `params` that keeps the equation at zero."""
    return root


@as_root.defjvp
def _as_root_jvp(equation: Callable, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    params, root = primals[0], as_root(equation, *primals)
    slope = jax.jvp(partial(equation, params), (root,), (jnp.ones_like(root),))[1]
    moved = jax.jvp(lambda params: equation(params, root), (params,), (tangents[0],))[1]
    return root, -moved / slope
