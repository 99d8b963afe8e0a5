"""The block iteration of Takahashi and Takami (1976).

A level's equations (3.1) are solved whole. With phi and psi the time spent in its states after entering from below
and from above, the level is y phi + psi, where y balances the flows across its two borders, (3.4). Psi comes from
level n + 1, as in (4.2); step (i) of the paper's procedure misprints that.
"""

import jax.numpy as jnp

from qjax.model.chain import Shape
from qjax.model.level import Level
from qjax.model.stay import settle
from qjax.numerics.arrays import Array
from qjax.solvers.iteration.passes import Half, exact_scheme, level_sums
from qjax.solvers.iteration.scheme import Scheme

_PASSES = 4  # over all levels in one accelerated iteration


def _update(level: Level, own: Half, from_below: Array, from_above: Array) -> Array:
    phi, psi = (settle(lambda x: level.within(x, flow=True), level.total_rate, x) for x in (from_below, from_above))
    crossing_down, crossing_up = level_sums(psi * level.down_rate), level_sums(phi * level.up_rate)
    return jnp.where((level.n == 0) | level.full, phi + psi, crossing_down * phi + crossing_up * psi)


def scheme(shape: Shape) -> Scheme:
    return exact_scheme(shape, _update, _PASSES)
