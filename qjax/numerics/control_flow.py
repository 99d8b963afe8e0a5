"""Control flow that stays cheap under `vmap` and can be differentiated in reverse."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from qjax.numerics.arrays import Array, Count, Flag, Tree, select
from qjax.numerics.jax_compat import any_over_vmaps, result_shapes

_PLAIN_STEPS = 1024  # For its derivative, a loop of more steps keeps the state only once a block of steps.


def any_lane(flag: Array) -> Flag:
    """Return whether the flag is set in any lane of the enclosing `vmap`s.

    The answer is not batched, so a `cond` on it runs one branch and a `while_loop` on it updates in place.
    """
    return any_over_vmaps(lax.stop_gradient(flag))


def masked_cond(needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` in the lanes that need it, and skip it if none does."""
    return lax.cond(any_lane(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise)


def fusion_barrier(true: Flag, compute: Callable[[], Tree]) -> Tree:
    """Return `compute()` as a stage of its own. `true` is a flag that the compiler cannot see through.

    XLA's CPU back end otherwise fuses a stage into each of its readers, and so computes it many times over. It drops
    `optimization_barrier` before it fuses, but it does not fuse across a branch.
    """
    jitted = jax.jit(compute)  # to be traced once
    like = result_shapes(jitted)
    return lax.cond(true, jitted, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))


def masked_while(active: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree, bound: int | None) -> Tree:
    """Apply `body` to each lane while it is `active`. A `bound` on the steps allows reverse-mode derivatives."""

    def step(state: Tree) -> Tree:
        return select(active(state), body(state), state)

    def steps(advance: Callable[[Tree], Tree], count: int, state: Tree) -> Tree:
        return lax.scan(lambda state, _: (advance(state), None), state, length=count)[0]

    def skipping(advance: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
        return lambda state: lax.cond(any_lane(active(state)), advance, lambda state: state, state)

    if bound is None:
        return lax.while_loop(lambda state: any_lane(active(state)), step, state)
    # Storing a step's intermediates for the derivative takes longer than computing them again.
    if bound <= _PLAIN_STEPS:
        return steps(jax.checkpoint(skipping(step), prevent_cse=False), bound, state)
    block = math.isqrt(bound)
    blocks = skipping(lambda state: steps(jax.checkpoint(skipping(step), prevent_cse=False), block, state))
    return steps(jax.checkpoint(blocks, prevent_cse=False), -(-bound // block), state)


@jax.custom_jvp
def nan_unless(good: Array, value: Array, source: Array) -> Array:
    """Return the value where `good`. Elsewhere it is NaN, and so is its derivative in whatever moves `source`."""
    return jnp.where(good, value, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    good, (_, moved, source_moved) = primals[0], tangents

    # Multiplying by NaN would also spoil a zero tangent, and through it the derivatives of other lanes. This map
    # keeps zero at zero, and declaring it a linear solve lets JAX transpose it.
    def spoil(_: Callable, tangent: Array) -> Array:
        return jnp.where(good | (tangent == 0), 0.0, jnp.nan)

    spoilt = lax.custom_linear_solve(lambda x: x, jnp.broadcast_to(source_moved, moved.shape), spoil, spoil)
    return nan_unless(*primals), jnp.where(good, moved, spoilt)


def differentiable_where(known: Array, value: Array, source: Array) -> Array:
    """Return the value. Where its derivative is not `known`, that is NaN in whatever moves `source`."""
    return _with_derivative_of(lax.stop_gradient(value), nan_unless(known, value, source))


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _with_derivative_of_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_result_of(function: Callable[[Tree], Array], arguments: Tree, value: Array) -> Array:
    """Return `value`, found without derivatives, as `function(arguments)`, which is traced only for a derivative.

    The function must close over nothing that is traced.
    """
    return value


@functools.partial(as_result_of.defjvp, symbolic_zeros=True)
def _as_result_of_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals[0])
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {place: change for place, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(structure, [moving.get(place, leaf) for place, leaf in enumerate(leaves)]))

    moving = {place: leaves[place] for place in changes}
    return as_result_of(function, *primals), jax.jvp(of_moving, (moving,), (changes,))[1]


def over_lanes(lane: Callable[..., Tree], *arguments: Any, in_turn: Count | None = None) -> Tree:
    """Map over the first axis: side by side, or else one after another over the first `in_turn`, with 0 for the rest.

    A single lane needs no `vmap`, which takes as long to trace as all else.
    """
    lanes = len(jax.tree.leaves(arguments)[0])

    def one(index: Count | int) -> Tree:
        return jax.tree.map(jnp.asarray, lane(*jax.tree.map(lambda leaf: leaf[index], arguments)))

    if lanes == 1:
        return jax.tree.map(lambda leaf: leaf[None], one(0))
    if in_turn is None:
        return jax.vmap(lane)(*arguments)
    traced_once = jax.jit(one)

    def add(index: Count, results: Tree) -> Tree:
        return jax.tree.map(lambda every, of_lane: every.at[index].set(of_lane), results, traced_once(index))

    nothing = jax.tree.map(
        lambda of_lane: jnp.zeros((lanes, *of_lane.shape), of_lane.dtype), jax.eval_shape(traced_once, in_turn)
    )
    return lax.fori_loop(jnp.zeros_like(in_turn), in_turn, add, nothing)
