"""The laws of the five papers, by name. `sweep`, TOML studies and the command line accept the names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qjax.distributions.families import coxian, discrete, erlang, hyperexponential, series
from qjax.distributions.laws import PhaseType
from qjax.distributions.moments import from_moments
from qjax.errors import unknown
from qjax.numerics.arrays import Array, indicator

__all__ = ["NAMES", "get"]

# Brandwajn and Begin (2009), Tables 1 and 2: the two rates, and the chance of going on. Their cvs are about 0.8, 2,
# 4, 8 and 16.
_COXIANS = {
    "service-I": (4.25, 1.308, 1.0),
    "service-II": (1000, 0.4, 0.399),
    "service-III": (1000, 0.118, 0.117),
    "service-IV": (1000, 0.031, 0.031),
    "service-V": (1000, 0.008, 0.008),
    "arrival-I": (4.248, 1.308, 1.0),
    "arrival-II": (10, 0.375, 0.338),
    "arrival-III": (10, 0.107, 0.096),
    "arrival-IV": (10, 0.028, 0.025),
    "arrival-V": (10, 0.007, 0.006),
}
# Atmaca, Begin, Brandwajn and Castel (2014), appendix: probabilities and means. Our copy lacks H-3's figure, so its
# short, medium and long times are our choice, with the stated cv of 1.46.
_MIXTURES = {
    "H-3": ([0.5, 0.4, 0.1], [0.3, 1.5053, 2.4787]),
    "H-4": ([0.5, 0.3, 0.199, 0.001], [1, 10, 100, 1000]),
    "H-8": ([0.5, 0.1, 0.1, 0.1, 0.0101, 0.1, 0.07788, 0.01202], [1, 5, 25, 50, 100, 300, 500, 1000]),
}
# The same appendix: the chance of starting in each phase, and its rate. The first ten are in a row.
_PARETO_LIKE = (
    (1.39201642e-4, 14.9162788),
    (1.77752368e-4, 13.4254874),
    (1.91426701e-5, 10.6568964),
    (3.45978796e-5, 9.00035659),
    (4.75808142e-5, 7.61426145),
    (1.99877132e-5, 4.77130864),
    (7.26038667e-5, 3.75562889),
    (1.39327654e-4, 2.37959901),
    (6.32355379e-2, 1.97633786),
    (2.83641569e-1, 1.76580558),
    (2.00491113e-6, 2.23396046e-5),
    (3.08716391e-5, 1.69138281e-4),
    (4.11347558e-4, 9.82050775e-4),
    (5.33726475e-3, 5.48273618e-3),
    (6.52276871e-2, 3.01135332e-2),
    (5.81463522e-1, 1.55607459e-1),
)


def _pareto_like() -> PhaseType:
    starts, rates = np.array(_PARETO_LIKE).T
    return series(starts / starts.sum(), rates, indicator(np.arange(15) < 9))


def _four_phases(cv: float) -> PhaseType:
    """Return an exponential that an Erlang-3 sometimes follows, each giving half the mean.

    The reduced-state paper uses four-phase laws of this form, and states only their cv.
    """
    chance = 1 / (3 * cv**2)
    return erlang(4, mean=1) if cv == 0.5 else coxian([2, *[6 * chance] * 3], [chance, 1, 1])


def slowing_service(n: Array, arrival_phase: Array) -> PhaseType:
    """The reduced-state paper's Figure 6: cv 3, from full speed at n = 1 down to half speed at n = 128."""
    return from_moments(1 / (1 - (n - 1) / 254), 3)


_MAKERS: dict[str, Callable[[], Any]] = {
    **{name: partial(coxian, law[:2], law[2:]) for name, law in _COXIANS.items()},
    **{name: partial(hyperexponential, probs, 1 / np.array(means)) for name, (probs, means) in _MIXTURES.items()},
    "pareto-like": _pareto_like,
    **{f"four-phase-{cv:g}": partial(_four_phases, cv) for cv in (0.5, 1.5, 2, 2.5, 3, 3.5, 4)},
    **{f"E{phases}": partial(erlang, phases, mean=1) for phases in (2, 4, 5)},
    "packets": partial(discrete, [1, 5, 30], np.array([30, 6, 1]) / 37),  # Le Gall (2000): equal loads
}
NAMES = (*_MAKERS, "slowing-service")


def get(name: str) -> Any:
    """Return the law of this name, rescaled to mean 1, since the papers print rounded parameters.

    >>> get("H-4")
    PhaseType(4 phases, mean=1, cv=3.024)
    """
    if name not in NAMES:
        raise unknown("preset", name, NAMES)
    return _MAKERS[name]().with_mean(1) if name in _MAKERS else slowing_service
