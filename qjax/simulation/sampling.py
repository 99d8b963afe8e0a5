"""Random times from a law."""

import bisect

import numpy as np

from qjax.distributions.laws import Discrete, Law, MarkovArrivals, PhaseType
from qjax.numerics.arrays import Array
from qjax.numerics.linalg import exit_rates, off_diagonal


def _thresholds(rates: Array) -> np.ndarray:
    return (np.cumsum(rates, -1) / rates.sum(-1, keepdims=True))[..., :-1]


def _phase_type(law: PhaseType, count: int, rng: np.random.Generator) -> np.ndarray:
    onward = _thresholds(np.column_stack([off_diagonal(law.generator), exit_rates(law.generator)]))
    times, alive = np.zeros(count), np.arange(count)
    phase = np.searchsorted(_thresholds(law.initial), rng.random(count), "right")
    while len(alive):
        times[alive] -= rng.standard_exponential(len(alive)) / np.diag(law.generator)[phase]
        following, draws = np.empty_like(phase), rng.random(len(alive))
        for each in np.unique(phase):
            following[phase == each] = np.searchsorted(onward[each], draws[phase == each], "right")
        alive, phase = alive[following < law._size], following[following < law._size]
    return times


def _markov(law: MarkovArrivals, count: int, rng: np.random.Generator) -> np.ndarray:
    onward, size = _thresholds(np.hstack([off_diagonal(law.d0), law.d1])).tolist(), law._size
    means, gaps, gap = (-1 / np.diag(law.d0)).tolist(), list[float](), 0.0
    phase = int(np.searchsorted(_thresholds(law._gap.initial), rng.random(), "right"))
    while len(gaps) < count:
        for draw, stay in zip(rng.random(2**14).tolist(), rng.standard_exponential(2**14).tolist()):
            gap += stay * means[phase]
            arrives, phase = divmod(bisect.bisect(onward[phase], draw), size)
            if arrives:
                gaps.append(gap)
                gap = 0.0
    return np.array(gaps[:count])


def draw(law: Law, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return successive times of one law."""
    if isinstance(law, Discrete):
        return rng.choice(law.values, count, p=law.probs)
    return _phase_type(law, count, rng) if isinstance(law, PhaseType) else _markov(law, count, rng)
