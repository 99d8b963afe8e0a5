"""Totals that are centred on their running means, so that their derivatives do not cancel.

An elimination from n = 0 upward measures all totals against the time in the highest level. If that level is rare, a
small change in the laws can multiply its time many times over: the first customer to enter a slow phase does. Every
total then has the same huge relative derivative, which a ratio of two totals would have to cancel.

So a solve that is differentiated carries the *means*, which are the totals so far for each unit of time, and the
*centred* totals, from which the time multiplied by those means has been taken. Each level moves the means by as much
as its own mass, as in Welford's algorithm, and so does its derivative.

The time is the first entry on the last axis. It is never centred, so its mean is held at 0. Without derivatives the
means are None, and the totals are plain.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.numerics.arrays import Array, indicator, ratio

Means = Float[Array, " total"]


def first_means(totals: int, traced: bool) -> Means | None:
    """Return the means with which an elimination starts."""
    return jnp.zeros(totals) if traced else None


def centred(totals: Float[Array, "*states total"], means: Means | None) -> Float[Array, "*states total"]:
    """Return the totals less their time multiplied by the means."""
    return totals if means is None else totals - totals[..., :1] * means


def moved_means(totals: Float[Array, "*states total"], means: Means | None) -> tuple[Means | None, Means | None]:
    """Return the means of these states' centred totals together, and by how much they differ from the old means."""
    if means is None:
        return None, None
    summed = totals.reshape(-1, totals.shape[-1]).sum(0)
    shift = ratio(summed * indicator(np.arange(len(summed)) > 0), summed[0])
    return means + shift, shift


def per_unit_time(totals: Float[Array, " total"], means: Means | None) -> Float[Array, " total"]:
    """Return the plain totals of a whole queue for one unit of time, from those that are centred on these means."""
    if means is None:
        return totals / totals[0]
    # The time's own derivative is left out of its quotient, where it could only add rounding.
    is_time = np.arange(len(totals)) == 0
    return jnp.where(is_time, 1, totals / totals[0] + means)
