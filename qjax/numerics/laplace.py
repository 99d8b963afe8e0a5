"""Numerical inversion of Laplace transforms, by the Euler algorithm of Abate and Whitt (1995).

Source: "Numerical Inversion of Laplace Transforms of Probability Distributions", doi:10.1287/ijoc.7.1.36.

The points lie twice as close as in its basic form. That takes the square root of the factor on rounding errors,
which would otherwise show as noise in differences of the result.
"""

import functools
import math

import numpy as np

from qjax.numerics.arrays import Array

_SHIFT = 7.0  # This shift balances aliasing, exp(-4 * 7), against rounding, 1e-16 exp(7).


@functools.cache
def _weights(plain: int, averaged: int, terms: int) -> np.ndarray:
    binomial = np.array([math.comb(averaged, k) / 2**averaged for k in range(averaged + 1)])
    weights = np.zeros(terms)
    weights[:plain] = 1
    weights[plain : plain + averaged + 1] = np.cumsum(binomial[::-1])[::-1]
    return np.append(0.5, np.repeat(weights, 2)) * np.resize([1, 1j, -1, -1j], 2 * terms + 1) * math.exp(_SHIFT) / 2


def abscissae(time: Array, terms: int) -> Array:
    """Return the points, on a new last axis, at which `invert` needs the transform."""
    return (_SHIFT + 0.5j * np.pi * np.arange(2 * terms + 1)) / time[..., None]


def invert(transform: Array, time: Array, averaged: int = 16, unused: int = 0) -> Array:
    """Return the function at `time`, to about 1e-12 of its size. Leaving terms `unused` gives a cruder value."""
    terms = transform.shape[-1] // 2
    return (transform * _weights(terms - averaged - 1 - unused, averaged, terms)).real.sum(-1) / time
