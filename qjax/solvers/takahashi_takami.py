"""The block iteration of Takahashi and Takami (1976), paper 004.

A level's equations (3.1) are solved whole. With phi and psi the time spent in its states after entering from below
and from above, the level is y phi + psi, where y balances the flows across its two borders, (3.4). Psi comes from
level n + 1, as in (4.2); step (i) of the paper's procedure misprints that.
"""

import jax.numpy as jnp

from qjax.model.chain import Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Array
from qjax.solvers.levelwise import Scheme, exact_scheme
from qjax.solvers.within import settle


def _update(level: Level, x: Array, from_below: Array, from_above: Array) -> Array:
    entries = jnp.concatenate([from_below, from_above], -1)
    times = settle(lambda x: level.within(x, flow=True), level.total_rate, entries)
    phi, psi = times[..., :1], times[..., 1:]
    crossing_down, crossing_up = (psi * level.down_rate).sum(), (phi * level.up_rate).sum()
    return jnp.where((level.n == 0) | level.full, phi + psi, crossing_down * phi + crossing_up * psi)


def scheme(shape: Shape) -> Scheme:
    return exact_scheme(shape, _update)
