"""Phase-type laws that match two or three moments."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from qjax import limits
from qjax.distributions.families import discrete, exponential, parallel, series
from qjax.distributions.laws import PhaseType, check_phases, common_batch
from qjax.numerics.arrays import (
    Array,
    Numbers,
    as_floats,
    concrete_or_none,
    indicator,
    is_traced,
    namespace,
    stop_gradient,
)
from qjax.validation import Rule, non_negative, positive, require

_NEAR_ONE = 1e-3  # A cv counts as near 1 where (cv^2 - 1) / (cv^2 + 1) is within this.
SKEWNESS = Rule("finite and above cv - 1/cv", lambda skewness, cv: (skewness > cv - 1 / cv) & (skewness < np.inf))


def from_moments(
    mean: Numbers, cv: Numbers, skewness: Numbers | None = None, *, phases: int | None = None
) -> PhaseType | Any:  # `Discrete` for a cv of 0, which a type checker should not hold against every other caller
    """Return a law with this mean and coefficient of variation, and this skewness if one is given.

    Above cv = 1 it is the two-phase hyperexponential with balanced means, at 1 the exponential, and below 1 the mix
    of Erlang(k - 1) and Erlang(k) with one rate and the least k. With `skewness` it is the acyclic law with the
    fewest phases (Bobbio, Horvath and Telek, 2005). At cv = 1, the derivative in cv is the limit from above.
    A cv of 0 gives the constant time `discrete([mean], [1])`.

    Under `jit` or `vmap` a traced cv cannot choose the number of phases. The law then has room for `phases`, by
    default 2, which covers cv >= 1 / sqrt(phases); a lower cv gives the status `INVALID`. With `skewness`, two
    phases are used there.

    >>> from_moments(1, 0.6)
    PhaseType(3 phases, mean=1, cv=0.6)
    """
    mean, cv = positive("mean", mean), non_negative("cv", cv)
    batch = common_batch(mean=mean.shape, cv=cv.shape)
    if (zero := concrete_or_none(cv == 0)) is not None and zero.any():
        if skewness is not None or not zero.all():
            raise ValueError("a cv of 0 has no skewness, and cannot share one batch with other cvs, except in a sweep")
        if is_traced(cv):
            raise ValueError("a cv of 0 has no derivative: keep it out of the differentiated arguments")
        return discrete(namespace(mean).broadcast_to(mean, batch)[..., None], [1])
    if skewness is None:
        law = _two_moments(cv, phases or 2)
    else:
        skewness = as_floats("skewness", skewness)
        common_batch(mean=mean.shape, cv=cv.shape, skewness=skewness.shape)
        law = _three_moments(cv, SKEWNESS.check("skewness", skewness, cv))
    return PhaseType._trusted(law.initial, law.generator / mean[..., None, None], law._support)


def phases_for(cv: Array) -> Array:
    """Return how many phases two moments need, as floats."""
    xp = namespace(cv)
    return xp.where(cv > 1, 2, xp.maximum(xp.ceil(1 / cv**2 - 1e-9), xp.where(cv == 1, 1, 2)))


def _two_moments(cv: Array, room: int) -> PhaseType:
    """Return the law with mean 1. Where a batch mixes kinds, each takes the last phases and never enters the rest."""
    known, xp = concrete_or_none(cv), namespace(cv)
    if known is None:
        size = max(room, 2)
        cv = require("cv", cv, phases_for(cv) <= size, "large enough for phases")
    else:
        needed = max(float(np.max(phases_for(known), initial=1)), 2 if is_traced(cv) else 1)
        check_phases(needed, f"cv = {np.min(known, initial=1):g}")
        size = int(needed)
    if size == 1:
        return exponential(rate=np.ones(cv.shape))
    kinds = [(cv < 1, lambda: _erlang_mix(xp.where(cv < 1, cv, 0.8), size))]
    near = (cv >= 1) & ((cv**2 - 1) < _NEAR_ONE * (cv**2 + 1)) & is_traced(cv)
    kinds.append((near, lambda: _nearly_exponential(xp.where(near, cv, 1.0))))
    rest = ~(cv < 1) & ~near
    kinds.append((rest, lambda: _balanced_means(xp.where(rest, cv, 2.0))))
    return _merge([(mask, build()) for mask, build in kinds if known is None or np.any(stop_gradient(mask))], size)


def _merge(kinds: Sequence[tuple[Array, PhaseType]], size: int) -> PhaseType:
    """Return one batch of `size` phases that takes each law where its mask is set."""
    initial: Any = 0.0
    generator: Any = 0.0
    support = np.zeros((size, size), bool)
    for mask, law in kinds:
        xp, place = namespace(mask, law), np.eye(size)[size - law._size :]
        # Phases that are never entered are the fastest, so that they cannot set the decay of a tail.
        unused = np.diag(1 - place.sum(0)) * 2 * law.generator.min((-2, -1), keepdims=True)
        initial += xp.where(mask[..., None], law.initial @ place, 0)
        generator += xp.where(mask[..., None, None], place.T @ law.generator @ place + unused, 0)
        support |= place.T @ np.asarray(law._support) @ place > 0
    return PhaseType._trusted(initial, generator, support)


def _balanced_means(cv: Array) -> PhaseType:
    xp = namespace(cv)
    rare = 1 / ((cv**2 + 1) * (1 + xp.sqrt((cv**2 - 1) / (cv**2 + 1))))
    probs = xp.stack([1 - rare, rare], -1)
    return parallel(probs, 2 * probs)


def _nearly_exponential(cv: Array) -> PhaseType:
    """Return the balanced-means law in a form that is smooth at cv = 1, where its own rates are not.

    The trace, the determinant and the density at zero fix a two-phase law. This cyclic generator has the same
    three, and is linear in `excess`.
    """
    excess = ((cv**2 - 1) / (cv**2 + 1))[..., None, None]
    generator = np.array([[-1, 0], [0.5, -1]]) + excess * np.array([[-3, 2], [-4.5, 3]])
    return PhaseType._trusted(np.array([1.0, 0.0]), generator, ~np.eye(2, dtype=bool))


def _erlang_mix(cv: Array, size: int) -> PhaseType:
    xp, k = namespace(cv), phases_for(cv)
    shorter = (k * cv**2 - xp.sqrt(k * (1 + cv**2 - k * cv**2))) / (1 + cv**2)
    shorter = xp.where(shorter < 0, 0.0, shorter) if xp is np else shorter
    remaining = size - np.arange(size)
    initial = (1 - shorter[..., None]) * indicator(remaining == k[..., None])
    initial += shorter[..., None] * indicator(remaining == k[..., None] - 1)
    return series(initial, (k - shorter)[..., None] * np.ones(size), np.ones(size - 1))


def _deconvolve(moments: tuple[Array, Array], stages: int, x: Array) -> tuple[Array, Array, Array]:
    """Return the moments, each over its factorial, left after removing Erlang `stages` of mean x each."""
    second, third = moments
    pairs, triples = math.comb(stages, 2), math.comb(stages, 3)
    return (
        1 - stages * x,
        second - stages * x + pairs * x**2,
        third - stages * x * second + pairs * x**2 - triples * x**3,
    )


def _mismatch(moments: tuple[Array, Array], always: int, optional: int, x: Any) -> Any:
    """Return zero if what `always` stages of mean x leave is an Erlang of `optional` stages, or else nothing."""
    first, second, third = _deconvolve(moments, always, x)
    return 3 * (optional + 1) * first * third - 2 * (optional + 2) * second**2


def _two_erlangs(moments: tuple[Array, Array], always: int, optional: int, x: Array) -> PhaseType:
    first, second, _ = _deconvolve(moments, always, x)
    stage_mean = 2 * second / (first * (optional + 1))
    chance = first / (optional * stage_mean)
    phase, xp = np.arange(always + optional), namespace(moments, x)
    chance = xp.minimum(chance, 1) if xp is np else chance
    rates = 1 / xp.where(phase < always, x[..., None], stage_mean[..., None])
    return series(indicator(phase == 0), rates, xp.where(phase[1:] == always, chance[..., None], 1.0))


@functools.lru_cache(maxsize=4096)
def three_moment_form(cv: float, skewness: float) -> tuple[int, int, float]:
    """Return the fewest stages always and optionally taken that match, and the mean of one of the former.

    The least acyclic law is an exponential followed perhaps by an Erlang, or the reverse.
    """
    moments = _reduced_moments(np.array(cv), np.array(skewness))
    least = float(phases_for(np.array(cv)))
    check_phases(least, f"cv = {cv:g}")
    if abs(least * cv**2 - 1) < 1e-9 and abs(skewness - 2 * cv) < 1e-9:
        return int(least), 0, 1 / least
    for size in range(max(int(least), 2), limits.PHASES + 1):
        for always in dict.fromkeys((1, size - 1)):
            for root in _mismatch(moments, always, size - always, Polynomial([0, 1])).roots():
                x = np.asarray(root.real)
                first, second, _ = _deconvolve(moments, always, x)
                optional = size - always
                real = abs(root.imag) < 1e-7 * abs(root) and min(x, first, second) > 1e-12
                if real and first**2 * (optional + 1) <= 2 * optional * second * (1 + 1e-10):
                    return always, optional, float(x)
    raise ValueError(
        f"skewness {skewness:g} with cv {cv:g} needs more than {limits.PHASES} phases: move it off the edge"
    )


def _reduced_moments(cv: Array, skewness: Array) -> tuple[Array, Array]:
    return (1 + cv**2) / 2, (1 + 3 * cv**2 + skewness * cv**3) / 6


def _three_moments(cv: Array, skewness: Array) -> PhaseType:
    xp = namespace(cv, skewness)
    cv, skewness = xp.broadcast_arrays(cv, skewness)
    known_cv, known_skewness = concrete_or_none(cv), concrete_or_none(skewness)
    if known_cv is None or known_skewness is None:
        return _two_phases(_reduced_moments(cv, skewness))
    forms = np.array([three_moment_form(*pair) for pair in zip(known_cv.flat, known_skewness.flat)])
    forms = forms.reshape(*cv.shape, 3)
    kinds = []
    for always, optional in np.unique(forms[..., :2].reshape(-1, 2), axis=0).astype(int).tolist():
        mask = np.asarray((forms[..., :2] == (always, optional)).all(-1))
        # Other lanes copy one of this kind, so that their derivatives stay finite.
        example = np.flatnonzero(mask)[0]
        lane_cv, lane_skewness, x = (xp.where(mask, v, v.reshape(-1)[example]) for v in (cv, skewness, forms[..., 2]))
        kinds.append((mask, _matching(_reduced_moments(lane_cv, lane_skewness), always, optional, x)))
    return _merge(kinds, max(law._size for _, law in kinds))


def _matching(moments: tuple[Array, Array], always: int, optional: int, x: Array) -> PhaseType:
    if optional == 0:
        if is_traced(moments):
            raise ValueError("cv and skewness are exactly an Erlang law's, where the match has no derivative")
        return series(np.eye(always)[0], np.ones(always) / x[..., None], np.ones(always - 1))
    if is_traced(moments):
        # Newton steps from the root leave it in place, and give it its first three derivatives.
        for _ in range(2):
            slope = _mismatch(moments, always, optional, x + 1e-30j).imag / 1e-30
            x = x - _mismatch(moments, always, optional, x) / slope
    return _two_erlangs(moments, always, optional, x)


def _two_phases(moments: tuple[Array, Array]) -> PhaseType:
    """Return the two-phase match in closed form, or NaN where there is none."""
    second, third = moments
    square, linear, offset = second - 1, third - second, third - second**2
    x = (linear - jnp.sign(square) * jnp.sqrt(linear**2 - 4 * square * offset)) / (2 * square)
    return _two_erlangs(moments, 1, 1, jnp.where((x > 0) & (x < 1), x, jnp.nan))
