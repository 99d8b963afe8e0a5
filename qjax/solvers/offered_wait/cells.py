"""Cutting the offered waits into cells, and the constant chances of abandoning that stand for the patience in each.

A cell has two halves. Their chances have the true mean over the cell, and the true first moment, so the error falls
with the fourth power of the cell's length. That is the commutator-free method of Blanes and Moan (2006).

With exponential times, the log of the density of the offered wait is the integral of `rate S - speed`. For other
times it is about that over a variability. The cells are placed by it, so a poor guess costs only further refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.distributions.patience import PatienceTable
from qjax.numerics.arrays import Array, Count, Scalar, indicator, ratio
from qjax.numerics.roots import bisect

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # These are the two nodes of Gauss's rule on a cell from 0 to 1.
_SHORT = 1e-6  # For a cell of this share of its distance from 0, the difference of two integrals is mere rounding.
_OFFSETS = 96  # The density is looked at at this many geometric distances on each side of its peak.
_NEAREST = 0.01  # The least of those distances is this share of a mean gap.
_ORDER = 5  # A cell's error has this order in its length. So cells are as dense as that root of the density.
_LEAST_CHANCE = 1e-30  # A smaller chance of abandoning counts as this, so that it has a logarithm.
_EVEN_SHARE = 0.02  # This share of the cells follows the patience, wherever the density lies.


class Halves(NamedTuple):
    """The halves of some cells, in order."""

    lengths: Float[Array, " half"]
    abandoning: Float[Array, " half"]  # the chance of it, 1 - S. It may be a little outside 0 to 1


def halves_of(table: PatienceTable, edges: Float[Array, " edge"], rate: Scalar) -> Halves:
    """Return the halves of the cells between these edges. A cell of a step function is left whole.

    `rate` is that of the arrivals, per mean patience.
    """
    starts, lengths = edges[:-1], jnp.diff(edges)
    if table.is_stepped:
        return Halves(lengths=lengths, abandoning=table.cdf(starts))
    first, second, lowest, highest = table.cdf(starts + lengths * np.array([*_GAUSS, 0, 1])[:, None])
    mean = jnp.where(lengths > _SHORT * starts, ratio(jnp.diff(table.integral(edges)), lengths), (first + second) / 2)
    # In a long cell, a chance beyond the true ones could make the density grow where it falls. They may pass them by
    # as much as moves it once.
    within_range = jnp.minimum(mean - lowest, highest - mean) + ratio(1, lax.stop_gradient(rate * lengths))
    step = jnp.minimum((second - first) / np.sqrt(3), within_range)
    return Halves(lengths=jnp.repeat(lengths / 2, 2), abandoning=jnp.column_stack([mean - step, mean + step]).ravel())


def _shares(amounts: Float[Array, "... step"], logs: Float[Array, "... point"]) -> Float[Array, " step"]:
    """Return the amounts weighted by a root of the density with these logs, as shares of each kind that sum to 1."""
    highest = jnp.maximum(logs[..., 1:], logs[..., :-1])
    weighted = amounts * jnp.exp((highest - highest.max(-1, keepdims=True)) / _ORDER)
    return ratio(weighted, weighted.sum(-1, keepdims=True)).reshape(-1, amounts.shape[-1]).mean(0)


def edges_of(
    table: PatienceTable, rate: Scalar, speed: Scalar, variability: Scalar, cells: Count, room: int
) -> Float[Array, " edge"]:
    """Return the edges of this many cells from 0 to the longest patience, with empty cells up to `room`.

    `rate` is that of the arrivals and `speed` that of all the servers, both per mean patience.
    """
    if table.is_stepped:
        return table.knots
    table, rate, speed, variability = lax.stop_gradient((table, rate, speed, variability))
    end, nearest = table.knots[-1], _NEAREST / (rate + speed + 1)
    peak = bisect(lambda x: rate * (1 - table.cdf(x)) < speed, 1e-6 * nearest, end)
    offsets = nearest * (end / nearest) ** np.linspace(0, 1, _OFFSETS)
    points = jnp.sort(jnp.clip(jnp.concatenate([table.knots, peak - offsets, peak + offsets]), 0, end))

    chances = jnp.clip(table.cdf(points), _LEAST_CHANCE, 1)
    log_density = (rate - speed) * points - rate * table.integral(points)
    log_density = log_density / jnp.stack([1, variability])[:, None]  # of short times, and of long ones
    log_abandoning = log_density + jnp.log(chances)
    curved = jnp.sqrt(jnp.abs(jnp.diff(chances)) * jnp.diff(points))
    steep = jnp.minimum(jnp.abs(jnp.diff(log_density)), _ORDER)
    rising = jnp.minimum(jnp.abs(jnp.diff(jnp.log(chances))), _ORDER)
    shares = _shares(curved, log_density) + _shares(steep, log_density) + _shares(steep + rising, log_abandoning)
    # Up to the second knot nobody abandons, and one cell is exact.
    shares = (shares + _EVEN_SHARE * ratio(curved, curved.sum())) * indicator(points[1:] > table.knots[1])
    cumulative = jnp.cumulative_sum(shares, include_initial=True)
    inner = jnp.interp(np.arange(1, room + 1) / cells * cumulative[-1], cumulative, points)
    return jnp.concatenate([table.knots[:2], jnp.where(np.arange(1, room + 1) < cells, inner, end)])
