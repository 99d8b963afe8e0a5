"""One code path for concrete and traced values.

Concrete values stay in NumPy, where nothing is compiled and a mistake can raise. Traced ones cannot raise, so a
mistake turns them to NaN.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.numerics.jax_compat import is_tracer, known_value

Array: TypeAlias = jax.Array | np.ndarray  # a tracer is a `jax.Array` too
Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Tree = TypeVar("Tree")  # a pytree of arrays, whose structure a function keeps


class _Convertible(Protocol):
    def __array__(self) -> np.ndarray: ...


_Item: TypeAlias = float | jax.Array | _Convertible
Numbers: TypeAlias = _Item | Sequence[_Item] | Sequence[Sequence[_Item]] | Sequence[Sequence[Sequence[_Item]]]
"""What a user may give for an array: a number, any kind of array, or lists of those. Text is not among them."""


def is_traced(*trees: object) -> bool:
    """Return whether a JAX transformation is following any leaf."""
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """Return the array module that can compute with these values."""
    return jnp if is_traced(*trees) else np


def concrete_or_none(value: Numbers) -> np.ndarray | None:
    """Return the value as a NumPy array, also under `grad`; or None where it is unknown, as under `jit`."""
    known = known_value(value)
    return None if known is None else np.asarray(known)


def to_numpy(value: Numbers) -> np.ndarray:
    """Return as a NumPy array a value that is concrete, or traced by `grad` alone."""
    return np.asarray(stop_gradient(value))


def as_floats(name: str, value: Any) -> Array:
    """Return a user's number, array or list of them as 64-bit floats."""
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.stack(jnp.broadcast_arrays(*[as_floats(name, item) for item in value]), axis=-1)
    if is_tracer(value):
        return value.astype(float)
    try:
        if value is None or np.asarray(value).dtype.kind in "USbcMm":
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r}") from None


def select(mask: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Return one of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def stop_gradient(value: Tree) -> Tree:
    """Return the value without its derivative."""

    def of_leaf(leaf: Any) -> Any:
        known = known_value(leaf)
        return jax.lax.stop_gradient(leaf) if known is None else known

    return jax.tree.map(of_leaf, value) if is_traced(value) else value


def clipped(value: Array, low: Array | float, high: Array | float) -> Array:
    """Return the value with rounding errors past its bounds removed, and its derivative kept."""
    return stop_gradient(namespace(value, low, high).clip(value, low, high)) + (value - stop_gradient(value))


def ratio(numerator: Array | float, denominator: Array) -> jax.Array:
    """Return the quotient, or zero where the denominator is; its derivative is finite there too."""
    empty = denominator == 0
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))


def indicator(mask: Array | bool) -> Array:
    """Return 1.0 where the mask holds, and 0.0 elsewhere. A product with it sums over those entries."""
    return namespace(mask).where(mask, 1.0, 0.0)


def round_up(value: np.ndarray, steps: int, least: int) -> np.ndarray:
    """Round up to one of `steps` sizes an octave that is a multiple of `least`."""
    unit = np.maximum(2 ** np.floor(np.log2(np.maximum(value, 1))) // steps, least).astype(np.int64)
    return -(-value // unit) * unit


def _sorted_rows(*columns: Array | int | bool) -> tuple[Int[np.ndarray, " row"], Bool[np.ndarray, " row-1"]]:
    """Return the order that sorts the rows by these columns, and in that order which rows differ from the next."""
    keys = np.stack(np.broadcast_arrays(*columns))
    order = np.lexsort(keys[::-1])
    return order, np.asarray((np.diff(keys[:, order]) != 0).any(0))


def row_groups(*columns: np.ndarray | int | bool) -> list[Int[np.ndarray, " row"]]:
    """Return the positions of the rows that agree in all these columns, for each distinct row."""
    order, differs = _sorted_rows(*columns)
    return np.split(order, np.flatnonzero(differs) + 1) if len(order) else []


def row_labels(*columns: Array) -> Int[np.ndarray, " row"]:
    """Return for each row a number from 0, which is the same for the rows that agree in all these columns."""
    order, differs = _sorted_rows(*columns)
    labels = np.zeros(len(order), np.int64)
    labels[order[1:]] = np.cumsum(differs)
    return labels


def distinct_rows(numbers: Float[np.ndarray, "row column"]) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " row"]]:
    """Return the position of one row of each kind, and each row's kind. Rows of a kind are equal bit for bit."""
    # Sorting a hash of each row is far faster than sorting the rows. The last line checks that none collided.
    words = np.ascontiguousarray(numbers).view(np.uint64)
    factors = np.random.default_rng(0).integers(1, 2**63, words.shape[1], np.uint64)
    mixed = (words ^ (words >> np.uint64(29))) * factors
    _, first, kinds = np.unique((mixed ^ (mixed >> np.uint64(32))).sum(1), return_index=True, return_inverse=True)
    return (first, kinds) if (words[first][kinds] == words).all() else (np.arange(len(words)), np.arange(len(words)))


def one_if_alike(flags: Array) -> Any:
    """Return one bool for flags that are all the same, and otherwise the flags. Traced ones stay as they are."""
    known = concrete_or_none(flags)
    if known is None:
        return flags
    return bool(known.all()) if len(np.unique(known)) <= 1 else known


def take(tree: Tree, index: np.ndarray | int) -> Tree:
    """Return these positions along the first axis of each leaf."""

    def rows_of(leaf: Array) -> Array:
        # Outside `jit`, even a copy of a traced array is compiled, and so is its derivative.
        is_whole = is_tracer(leaf) and np.array_equal(index, np.arange(len(leaf)))
        return leaf if is_whole else leaf[index]

    return jax.tree.map(rows_of, tree)


def unstacked(array: Array) -> list[Array]:
    """Return the slices along the last axis. Those of a traced array take one operation together."""
    return list(jnp.unstack(array, axis=-1) if is_tracer(array) else np.moveaxis(np.asarray(array), -1, 0))


def joined(trees: list[Tree]) -> Tree:
    """Return like trees as one, joined along the first axis of each leaf."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *trees)


def on_host(tree: Tree) -> Tree:
    """Return the tree with each leaf that is not traced as a NumPy array."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def without_derivatives(tree: Tree) -> Tree:
    """Return the tree in NumPy where its values are known."""
    return jax.tree.map(lambda leaf: stop_gradient(leaf) if (value := concrete_or_none(leaf)) is None else value, tree)
