"""Numerical inversion of Laplace transforms, by the Euler algorithm of Abate and Whitt (1995)."""

import functools
import math

import numpy as np

from qjax.numerics.arrays import Array

_DAMPING = 24.0  # balances aliasing, exp(-24), against rounding, 1e-16 exp(12)


@functools.cache
def _weights(plain: int, averaged: int, terms: int) -> np.ndarray:
    binomial = np.array([math.comb(averaged, k) / 2**averaged for k in range(averaged + 1)])
    weights = np.zeros(terms)
    weights[:plain] = 1
    weights[plain : plain + averaged + 1] = np.cumsum(binomial[::-1])[::-1]
    weights[0] = 0.5
    return weights * (-1.0) ** np.arange(terms) * math.exp(_DAMPING / 2)


def abscissae(time: Array, terms: int) -> Array:
    """Return the points, on a new last axis, at which `invert` needs the transform."""
    return (_DAMPING / 2 + 1j * np.pi * np.arange(terms)) / time[..., None]


def invert(transform: Array, time: Array, averaged: int = 16, unused: int = 0) -> Array:
    """Return the function at `time`, to about 1e-10 of its size. Leaving terms `unused` gives a cruder value."""
    terms = transform.shape[-1]
    return (transform.real * _weights(terms - averaged - 1 - unused, averaged, terms)).sum(-1) / time
