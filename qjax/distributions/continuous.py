"""SciPy's frozen distributions, and phase-type laws that are close to them.

The phases stand in a row, the slowest first, and the law says where the row is entered. For given rates the survival
function is linear in those chances, so least squares without negative weights finds them. A search sets the rates.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qjax import limits
from qjax.distributions.families import erlang, series
from qjax.distributions.laws import PhaseType, check_phases
from qjax.distributions.moments import from_moments
from qjax.errors import option, unknown, warn
from qjax.numerics.arrays import Numbers, is_traced
from qjax.numerics.expm import propagate, with_absorption
from qjax.validation import POSITIVE, as_counts, one_number, positive

FAMILIES = ("lognormal", "gamma", "weibull")

_PHASES = 24  # So many phases follow a usual law to three digits of a queue's mean wait.
_PHASES_A_STAGE = 4  # A steady law needs this many phases for each of the 1 / cv^2 stages of its Erlang law.
_MOST_PHASES = 64  # A law gets more phases than this only if the user asks.
_SHORTEST = 0.01  # Below this share of the mean, the distribution functions may differ.
_FAR = 0.01  # The user is warned if the distribution functions differ by more.
_POINTS = 120  # The survival functions are compared at this many points.
_RAREST = 1e-10  # A time lies beyond the last of those points with this chance.
_MOMENT_WEIGHT = 1e3  # The total, the mean and the second moment weigh this much, and are then made exact.
_NORMAL_P95 = 1.6448536269514722  # This is the 95th percentile of the standard normal law.
_RATIO_DIGITS = 12  # Laws whose percentiles have one ratio, but for rounding, share their fit.
_TRIES = 45  # The search tries this many sets of rates.
_EXACT = 1e-10  # This is the relative error within which a moment counts as matched.


def is_scipy_law(value: object) -> bool:
    """Return whether this looks like a frozen SciPy distribution. SciPy is not imported to find out."""
    return all(hasattr(value, name) for name in ("cdf", "ppf", "isf", "support", "stats"))


class _RandomVariable:
    """One of SciPy's newer distribution objects, with the methods of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.cdf, self.sf, self.pdf = variable.cdf, variable.ccdf, variable.pdf
        self.ppf, self.isf = variable.icdf, variable.iccdf
        self.support, self.mean = variable.support, variable.mean

    def stats(self, moments: str) -> tuple[Any, Any]:
        assert moments == "mv"
        return self.variable.mean(), self.variable.variance()

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.variable.sample(size, rng=random_state)

    def __repr__(self) -> str:
        return repr(self.variable)


def frozen(law: Any) -> Any:
    """Return one of SciPy's newer continuous distributions as a frozen one, and anything else as it is."""
    is_newer = all(hasattr(law, name) for name in ("ccdf", "icdf", "iccdf", "variance"))
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return _RandomVariable(law) if is_newer and not is_discrete else law


def mean_and_cv(name: str, law: Any) -> tuple[float, float]:
    """Return those of a frozen SciPy distribution, or raise unless it is one law of times."""
    example = "a frozen SciPy distribution with a density, such as scipy.stats.lognorm(1, scale=180)"
    try:
        lowest, (mean, variance) = law.support()[0], law.stats(moments="mv")
        has_density = hasattr(law, "pdf") and not hasattr(getattr(law, "dist", law), "pmf")
    except (AttributeError, TypeError):
        raise ValueError(f"{name} must be {example}, not {law!r}") from None
    if not has_density or np.ndim(mean) or math.isnan(lowest):
        raise ValueError(
            f"{name} must be {example}, with one valid value for each parameter. For a few times, use discrete"
        )
    if lowest < -_EXACT * abs(mean):  # a law that is cut at 0 may begin a rounding error below it
        raise ValueError(
            f"{name} has negative times: cut it off at 0, as scipy.stats.truncnorm does, or take a gamma law"
        )
    if not 0 < variance < np.inf:
        remedy = "cut it off at a longest time, as scipy.stats.truncpareto does, or take a lognormal law"
        raise ValueError(f"{name} has an infinite variance: {remedy}")
    return float(mean), float(np.sqrt(variance) / mean)


class _SampledLaw(NamedTuple):
    """A law with mean 1, as far as the fit looks at it."""

    times: np.ndarray
    survival: np.ndarray
    weights: np.ndarray
    second_moment: float


class _Row(NamedTuple):
    """Phases in a row, with the chances of entering that suit a target best."""

    means: np.ndarray  # of the phases
    initial: np.ndarray
    residual: float

    def law(self) -> PhaseType:
        first = int(np.argmax(self.initial > 0))
        return series(self.initial[first:], 1 / self.means[first:], np.ones(len(self.means) - first - 1))


def _moments(means: np.ndarray, target: _SampledLaw) -> np.ndarray:
    """Return the moments 0 to 2 of the time from each phase on, over the target's."""
    mean, variance = (np.cumsum(means[::-1] ** power)[::-1] for power in (1, 2))
    return np.array([np.ones(len(means)), mean, (variance + mean**2) / target.second_moment])


def _entered(means: np.ndarray, target: _SampledLaw) -> _Row:
    import scipy.optimize

    generator = np.diag(-1 / means) + np.diag(1 / means[:-1], 1)
    alive = np.append(np.ones(len(means)), 0)
    survival = propagate(alive, np.asarray(with_absorption(generator)), target.times, backward=True)[:, :-1]
    matrix = np.vstack([survival * target.weights[:, None], _MOMENT_WEIGHT * _moments(means, target)])
    wanted = np.append(target.survival * target.weights, np.full(3, _MOMENT_WEIGHT))
    sizes = np.linalg.norm(matrix, axis=0)
    scaled, residual = scipy.optimize.nnls(matrix / sizes, wanted, maxiter=100 * len(means))
    return _Row(means=means, initial=scaled / sizes, residual=residual)


def _best_row(target: _SampledLaw, phases: int, base: float, slowest: float) -> _Row:
    """Search the rows whose means fall geometrically from about `slowest` towards a `base`."""
    import scipy.optimize

    def row(logs: np.ndarray) -> _Row:
        floor, first, last = np.exp(logs)
        return _entered(floor + np.geomspace(first, last, phases), target)

    start = np.log([base, slowest, base / 2])
    options = {"maxfev": _TRIES, "initial_simplex": start + np.vstack([np.zeros(3), np.diag([-0.3, -0.7, -1.5])])}
    return row(scipy.optimize.minimize(lambda logs: row(logs).residual, start, method="Nelder-Mead", options=options).x)


def _with_exact_moments(row: _Row, target: _SampledLaw) -> _Row | None:
    """Return the row with each chance changed by the least share that matches the moments; None if none does."""
    moments = _moments(row.means, target)
    shift = np.linalg.lstsq(moments * row.initial @ moments.T, 1 - moments @ row.initial, rcond=None)[0]
    initial = row.initial * (1 + shift @ moments)
    return (
        row._replace(initial=initial) if initial.min() >= 0 and np.abs(moments @ initial - 1).max() < _EXACT else None
    )


def _close_law(law: Any, mean: float, cv: float, phases: int) -> PhaseType:
    """Return a law with mean 1 and the same cv."""
    shortest, longest = max(law.ppf(1e-3) / mean, 1e-3) / 4, law.isf(_RAREST) / mean
    bulk = law.ppf(np.linspace(0.02, 0.98, _POINTS // 4)) / mean
    times = np.sort(np.append(np.geomspace(shortest / 4, 1.5 * longest, _POINTS), bulk[bulk > shortest]))
    # An error counts by the work that it moves, and in the tail by the second moment.
    target = _SampledLaw(times, law.sf(times * mean), np.sqrt(np.gradient(times) * (1 + times)), 1 + cv**2)
    stages = round(cv**-2)
    if 0 < stages <= phases and np.abs(1 - erlang(stages, mean=1).cdf(times) - target.survival).max() < _EXACT:
        return erlang(stages, mean=1)
    base = min(max(shortest, min(cv**-2 / phases, 1) ** 2 * cv**2), cv**2)
    row = _with_exact_moments(_best_row(target, phases, base, longest / -math.log(_RAREST)), target)
    return from_moments(1, cv) if row is None else row.law()


def from_distribution(law: Any, *, phases: int | None = None) -> PhaseType:
    """Return a phase-type law that is close to a frozen SciPy distribution, and has its mean and cv.

    It warns if their distribution functions differ by over 0.01 anywhere above a hundredth of the mean.

    Args:
        law: Of positive times, with a finite variance.
        phases: The most that the law may have: by default 24, and up to 64 for a cv under 0.4.

    >>> import scipy.stats
    >>> from_distribution(scipy.stats.gamma(3, scale=2))
    PhaseType(3 phases, mean=6, cv=0.5774)
    """
    law = frozen(law)
    mean, cv = mean_and_cv("law", law)
    least = math.ceil(cv**-2 - 1e-9)
    check_phases(least, f"cv = {cv:g}")
    most = min(max(_PHASES, math.ceil(_PHASES_A_STAGE / cv**2)), max(_MOST_PHASES, least))
    if phases is not None:
        for_the_cv = 2 if abs(cv - 1) > _EXACT else 1
        most = int(as_counts("phases", phases, max(least, for_the_cv), limits.PHASES))
    close = _close_law(law, mean, cv, most).with_mean(mean)
    times = np.maximum(law.ppf(np.linspace(0, 1, 4 * _POINTS)[:-1]), _SHORTEST * mean)
    if (distance := np.abs(close.cdf(times) - law.cdf(times)).max()) > _FAR:
        cause = f"a law of {close._size} phases cannot follow this distribution, and is {distance:.2g} from it"
        warn(f"{cause}: it has its mean and cv, and more phases bring it closer")
    return close


def scipy_law(family: str, cv: float) -> Any:
    """Return a frozen SciPy distribution of one of `FAMILIES`, with this cv."""
    import scipy.optimize
    import scipy.stats

    def weibull_excess(shape: float) -> float:
        return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - math.log1p(cv**2)

    if family == "weibull":
        return scipy.stats.weibull_min(scipy.optimize.brentq(weibull_excess, 0.01, 1e4, xtol=1e-15))
    return scipy.stats.gamma(cv**-2) if family == "gamma" else scipy.stats.lognorm(math.sqrt(math.log1p(cv**2)))


@functools.lru_cache(maxsize=1024)
def _of_family(family: str, cv: float) -> PhaseType:
    """Return the family's law with mean 1."""
    check_phases(math.ceil(cv**-2 - 1e-9), f"cv = {cv:g}")
    return from_distribution(scipy_law(family, cv)).with_mean(1)


def of_family(family: str | None, mean: Numbers, cv: Numbers, skewness: Numbers | None = None) -> Any:
    """Return the law of one of `FAMILIES`; or without a family, or for a cv of 0, that of `from_moments`."""
    if family is not None and str(family).lower() not in FAMILIES:
        raise unknown(option("service_family"), family, FAMILIES)
    if family is not None and skewness is not None:
        raise ValueError(f"{option('service_family')} fixes the skewness: give only one of them")
    if family is None or not (is_traced(cv) or np.any(np.asarray(cv))):
        return from_moments(mean, cv, skewness)
    return _of_family(family.lower(), _one_cv(cv)).with_mean(mean)


def _one_cv(cv: Any) -> float:
    if is_traced(cv):
        raise ValueError("the cv of a named family must be a known number, and has no derivative: use from_moments")
    values = np.unique(positive("cv", cv))
    return one_number("cv", values[0] if len(values) == 1 else cv, POSITIVE)


def lognormal_moments(median: Any, p95: Any) -> tuple[Any, np.ndarray]:
    """Return the mean and the cv of the lognormal law with this median and this 95th percentile."""
    sigma = np.round(np.log(p95 / median), _RATIO_DIGITS) / _NORMAL_P95
    return median * np.exp(sigma**2 / 2), np.sqrt(np.expm1(sigma**2))


def lognormal(
    mean: Numbers | None = None, cv: float | None = None, *, median: float | None = None, p95: float | None = None
) -> PhaseType:
    """Return a phase-type law that is close to the lognormal one. The mean may be an array, or traced.

    In place of the mean and the cv it takes the median and the 95th percentile, as a dashboard shows them.

    >>> round(float(lognormal(240, 1.2).cv), 9)
    1.2
    >>> round(float(lognormal(median=100, p95=400).mean), 1)
    142.6
    """
    given = [value is not None for value in (mean, cv, median, p95)]
    if given not in ([True, True, False, False], [False, False, True, True]):
        raise ValueError("lognormal takes a mean and a cv, or else a median and a p95")
    if mean is not None:
        return _of_family("lognormal", _one_cv(cv)).with_mean(mean)
    median, p95 = one_number("median", median, POSITIVE), one_number("p95", p95, POSITIVE)
    if p95 <= median:
        raise ValueError(f"the 95th percentile, {p95:g}, must be above the median, {median:g}")
    own_mean, own_cv = lognormal_moments(median, p95)
    return lognormal(own_mean, float(own_cv))
