"""One code path for concrete and traced values.

Concrete values stay in NumPy, where nothing is compiled and a mistake can raise. Traced ones cannot raise, so a
mistake turns them to NaN.
"""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
Tree: TypeAlias = Any  # any pytree of those


def is_traced(*trees: Tree) -> bool:
    """Return whether a JAX transformation is following any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Tree) -> ModuleType:
    """Return the array module that can compute with these values."""
    return jnp if is_traced(*trees) else np


def peek(value: Array) -> Array:
    """Return the value as a NumPy array, also under `grad`; or None where it is unknown, as under `jit`."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def as_floats(name: str, value: Any) -> Array:
    """Return a user's number, array or list of them as 64-bit floats."""
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.stack(jnp.broadcast_arrays(*[as_floats(name, item) for item in value]), axis=-1)
    if isinstance(value, jax.core.Tracer):
        return value.astype(float)
    try:
        if value is None or np.asarray(value).dtype.kind in "USbcMm":
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r}") from None


def as_counts(name: str, value: Any, least: int, most: int, *, infinite: int | None = None) -> np.ndarray:
    """Return concrete whole numbers, with `infinite` in place of infinity where that is allowed."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete, not traced: pass an integer or a NumPy array of them")
    number = as_floats(name, value)
    endless = (number == np.inf) & (infinite is not None)
    require(name, number, endless | (np.isfinite(number) & (number == np.round(number))), "a whole number")
    require(name, number, number >= least, f"at least {least}")
    require(name, number, endless | (number <= most), f"at most {most:,}")
    return np.where(endless, infinite or 0, np.where(endless, 0, number).astype(np.int64))


def require(name: str, value: Array, holds: Array, rule: str) -> Array:
    """Return the value if the rule holds. If not, raise; or, where values are unknown, return NaN there."""
    known, shown = peek(holds), peek(value)
    if known is None or shown is None:
        return value + jnp.where(holds, 0.0, jnp.nan)
    if not known.all():
        culprit = np.broadcast_to(shown, known.shape)[~known].flat[0]
        raise ValueError(f"{name} must be {rule}, not {culprit:.10g}")
    return value


def positive(name: str, value: Any) -> Array:
    """Return the value as floats that are finite and above zero."""
    number = as_floats(name, value)
    return require(name, number, (number > 0) & (number < np.inf), "positive and finite")


def non_negative(name: str, value: Any) -> Array:
    """Return the value as floats that are finite and not below zero."""
    number = as_floats(name, value)
    return require(name, number, (number >= 0) & (number < np.inf), "finite and not negative")


def select(mask: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Return one of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def constant(value: Array) -> Array:
    """Return the value without its derivative."""
    return jax.lax.stop_gradient(value) if is_traced(value) else value


def clipped(value: Array, low: Array, high: Array) -> Array:
    """Return the value with rounding errors past its bounds removed, and its derivative kept."""
    return constant(namespace(value, low, high).clip(value, low, high)) + (value - constant(value))


def ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, or zero where the denominator is; its derivative is finite there too."""
    empty = denominator == 0
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))
