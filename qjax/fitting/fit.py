"""`fit`: choosing among candidate laws by the Bayesian information criterion."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qjax import limits
from qjax.display import Printable
from qjax.distributions.laws import MarkovArrivals, PhaseType
from qjax.errors import warn
from qjax.fitting import acyclic, diagnostics, mixtures, modulated, samples
from qjax.fitting import censored as censoring
from qjax.fitting.diagnostics import clustering
from qjax.progress import note, working
from qjax.units import Unit, unit_seconds
from qjax.validation import as_counts

_MOST_PHASES = 8  # A fit has at most this many phases, unless the data's cv needs more.
_MOST_STATES = 5  # Markov-modulated arrivals have at most this many states.
_POLISHED = 10  # All acyclic laws are searched for up to this many phases.
_WORTHWHILE = 5e-4  # A phase must gain this much log-likelihood a sample, since each makes a queue far larger.
_MOST_FORMS = 24  # So many mixtures of one size are tried.
_RANKING_STEPS = 20  # The starts are ranked after this many steps of EM from each.
_FINALISTS = 3  # So many of the best starts go on, beside the plainest forms.
_LEAST_LEFT = 200  # While this many times are left, censored or not, they show the distribution function to about 0.05.
_FAR_FROM_ESTIMATE = 0.1  # A censored fit warns if it is further than this from that estimate.
_FEW_ENDED = 30  # With fewer times that are not censored, even the mean is off by a fifth.
_FINAL_STEPS = 500  # Each start that goes on gets at most this many steps of EM.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """A fitted law, and how well it fits. Made by `fit`.

    Attributes:
        distribution: A `PhaseType`, or `MarkovArrivals` for a Markov-modulated fit.
        log_likelihood: Of the data. A rounded value counts with the mean density over its tick.
        ks_distance: The largest difference between the law's distribution function and the data's.
        bic: The Bayesian information criterion; lower is better.
        data: The durations or gaps that were fitted.
        dropped: The rows that could not be used.
        independent: False if successive times were found to depend on each other.
    """

    distribution: Any
    log_likelihood: float
    ks_distance: float
    bic: float
    data: np.ndarray
    dropped: int
    independent: bool

    @property
    def phases(self) -> int:
        """The number of phases."""
        return int(self.distribution._size)

    _units = {"mean": Unit.TIME} | dict.fromkeys(("cv", "sample_cv", "ks_distance"), Unit.NUMBER)

    def _rows(self) -> list[tuple[str, Any]]:
        law, data = self.distribution, self.data
        shown = {"samples": len(data), "dropped": self.dropped, "phases": self.phases, "mean": law.mean, "cv": law.cv}
        shown["sample_cv"] = data.std() / data.mean()
        return [
            *shown.items(),
            *((name, getattr(self, name)) for name in ("log_likelihood", "bic", "ks_distance", "independent")),
        ]


class _Candidate(NamedTuple):
    law: Any
    log_likelihood: float
    parameters: int

    def bic(self, count: int) -> float:
        return float(self.parameters * np.log(count) - 2 * self.log_likelihood)


def _candidate_of(mixture: mixtures.Mixture) -> _Candidate:
    parameters = 2 * len(mixture.stages) - 1 + int((mixture.stages > 1).sum())
    return _Candidate(mixture.law(), mixture.log_likelihood, parameters)


def _candidates(summary: samples.Summary, phases: int) -> Iterator[_Candidate]:
    """Yield the best laws of several forms with this many phases."""
    note(f"{phases} phases")
    forms = list(mixtures.partitions(phases, phases if phases <= _MOST_PHASES else 2))[:_MOST_FORMS]
    if phases > _MOST_PHASES:
        forms.append((1,) * phases)
    tried = [
        mixtures.improve(summary, start, _RANKING_STEPS)
        for stages in forms
        for start in mixtures.starts(summary, stages)
    ]
    tried.sort(key=lambda mixture: -mixture.log_likelihood)
    finalists = tried[:_FINALISTS] + [mixture for mixture in tried[_FINALISTS:] if len(mixture.stages) in (1, phases)]
    finished = [mixtures.improve(summary, mixture, _FINAL_STEPS) for mixture in finalists]
    yield from map(_candidate_of, finished)
    if 1 < phases <= _POLISHED:
        best = max(finished, key=lambda mixture: mixture.log_likelihood)
        law, value = acyclic.polish(summary, best.law())
        if value > best.log_likelihood + 1e-2:
            yield _Candidate(law, value, 2 * phases - 1)


def _sizes(times: np.ndarray, most: int | None) -> list[int]:
    """Return the numbers of phases to try. Times with a low cv need about 1 / cv^2."""
    needed = min(1 / max(times.var(), 1e-9), limits.PHASES)
    extra = [round(needed * factor) for factor in (0.9, 1, 1.1, 1.3)] + [round(needed) - 1, round(needed) + 1]
    sizes = {*range(1, (most or _MOST_PHASES) + 1), *extra} - {0, -1}
    return sorted(size for size in sizes if size <= (most or limits.PHASES))


def _best(candidates: Iterator[_Candidate], count: int) -> _Candidate:
    """Return the candidate with the least criterion, from ones in rising size."""
    best = next(candidates)
    for other in candidates:
        margin = 2 * _WORTHWHILE * count if other.law._size > best.law._size else 0
        best = other if other.bic(count) < best.bic(count) - margin else best
    return best


def _rising(best_with: Callable[[int], _Candidate], sizes: Iterable[int], count: int) -> Iterator[_Candidate]:
    """Yield the best candidate of each size, until two more phases have not helped."""
    scores: list[float] = []
    for size in sizes:
        if scores and np.argmin(scores) < len(scores) - 2:
            return
        yield (candidate := best_with(size))
        scores.append(candidate.bic(count))


def _independent(times: np.ndarray, tick: float, phases: int | None, most: int | None) -> _Candidate:
    summary = samples.summarise(times, tick)
    if phases is not None:
        return max(_candidates(summary, phases), key=lambda candidate: candidate.log_likelihood)

    def best_with(size: int) -> _Candidate:
        return min(_candidates(summary, size), key=lambda candidate: candidate.bic(len(times)))

    return _best(_rising(best_with, _sizes(times, most), len(times)), len(times))


def _modulated(times: np.ndarray, tick: float, phases: int | None, most: int | None) -> _Candidate:
    summary = samples.summarise(times, tick)

    def candidate(states: int) -> _Candidate:
        start = mixtures.improve(summary, next(mixtures.starts(summary, (1,) * states)), 30)
        law = modulated.fit_states(times, start.probs, start.rates)
        return _Candidate(law, modulated.log_likelihood(times, law), states**2)

    return _best(
        map(candidate, [phases] if phases else range(1, min(most or _MOST_STATES, _MOST_STATES) + 1)), len(times)
    )


def _goodness(law: PhaseType, times: np.ndarray, tick: float) -> tuple[float, float]:
    """Return the log-likelihood of independent times, and the Kolmogorov-Smirnov distance."""
    values, counts = np.unique(times, return_counts=True)
    low, high = samples.intervals(values, counts, tick)
    above = law.cdf(high)
    below, density = law.cdf(low) if tick else np.where(values > 0, above, 0), law.pdf(values)
    wide = (high - low > 1e-3 * high) & (above - below > 1e-9)
    density[wide] = (above - below)[wide] / (high - low)[wide]
    above = above if tick else below
    seen = np.cumsum(counts) / len(times)
    distance = max(np.abs(seen - above).max(), np.abs(seen - counts / len(times) - below).max())
    return float(counts @ np.log(np.maximum(density, 1e-300))), float(distance)


def fit(
    samples: Any,
    phases: int | None = None,
    *,
    max_phases: int | None = None,
    timestamps: bool = False,
    markov: bool = False,
    unit: str | None = None,
    censored: Any = None,
) -> Fit:
    """Return the maximum-likelihood phase-type law of measured times. It has exactly their mean.

    Rounded values count as the intervals that they stand for. Empty and negative values are dropped with a warning.
    Other warnings tell if the law is far from the times, or if successive times depend on each other.

    Args:
        samples: Durations, or time stamps. Dates and time differences are taken in seconds.
        phases: The number of phases. By default the Bayesian information criterion chooses it.
        max_phases: The most that it may choose: by default 8, or what a low cv needs. Many servers need few.
        timestamps: Whether numbers are points in time, whose gaps are to be fitted. Dates always are.
        markov: Fit `MarkovArrivals`, in which a hidden state sets the rate, to gaps in their order.
        unit: Of bare numbers, such as "days". The law is then in seconds, and so says its file.
        censored: Which durations are only lower bounds, as the wait of an answered caller is of the patience. The
            law's mean is then not theirs, and past the longest of them the law is a guess.

    >>> fit(np.random.default_rng(1).exponential(2, 5000)).phases
    1
    """
    if censored is not None and (mask := _mask(samples, censored)).any():
        if timestamps or markov:
            raise ValueError("censored is for durations: leave out timestamps and markov")
        return _fit_censored(samples, mask, *_counts(phases, max_phases), unit)
    fitted, findings = fit_and_findings(samples, phases, max_phases, timestamps, markov, unit)
    for finding in findings:
        warn(". ".join(filter(None, finding)))
    return fitted


def fit_and_findings(
    values: Any,
    phases: int | None,
    max_phases: int | None,
    timestamps: bool,
    markov: bool = False,
    unit: str | None = None,
) -> tuple[Fit, list[diagnostics.Finding]]:
    """Return what `fit` does, and what it would warn of."""
    phases, most = _counts(phases, max_phases)
    times, dropped, stamped, in_seconds = _prepare(values, timestamps, unit)
    with working("Fitting"):
        fitted, findings = _fit(times, dropped, stamped, phases, most, markov)
    if in_seconds:
        fitted.distribution._marked_in_seconds()
    return fitted, findings


def _counts(phases: int | None, max_phases: int | None) -> tuple[int | None, int | None]:
    def checked(name: str, count: int | None) -> int | None:
        return None if count is None else int(as_counts(name, count, 1, limits.PHASES))

    return checked("phases", phases), checked("max_phases", max_phases)


def _mask(values: Any, given: Any) -> np.ndarray:
    mask = np.asarray(given)
    if mask.shape != np.shape(values) or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"censored must hold True or False for each of the {np.size(values):,} samples")
    return mask.astype(bool)


@working("Fitting")
def _fit_censored(values: Any, mask: np.ndarray, phases: int | None, most: int | None, unit: str | None) -> Fit:
    """Return the fit of durations of which those in the mask are lower bounds."""
    times, kind = samples.in_seconds("samples", values)
    if kind == "dates":
        raise ValueError("censored is for durations, and samples holds dates")
    kept = samples.usable(times, signed=False)
    times, mask = times[kept] * (1 if unit is None or kind != "numbers" else unit_seconds(unit)), mask[kept]
    if not times[~mask].any():
        raise ValueError("every time above 0 is censored, so none shows when the times end: give some that are not")
    tick, ended = samples.resolution(times), int((~mask).sum())
    data = censoring.summarise(times, mask, tick)

    def best_with(size: int) -> _Candidate:
        candidates = map(_candidate_of, censoring.mixtures_of(data, size))
        return min(candidates, key=lambda each: -each.log_likelihood if phases else each.bic(ended))

    best = (
        best_with(phases) if phases else _best(_rising(best_with, range(1, (most or _MOST_PHASES) + 1), ended), ended)
    )
    distance = censoring.distance(best.law, times, mask, tick, _LEAST_LEFT)
    if ended < _FEW_ENDED:
        warn(f"only {ended} of the {len(times):,} times are not censored, so the law is a rough guess")
    elif distance > _FAR_FROM_ESTIMATE:
        warn(f"the {best.law._size}-phase law fits the times poorly: KS distance {distance:.2f}. Allow more phases")
    law = best.law if unit is None and kind == "numbers" else best.law._marked_in_seconds()
    return Fit(law, best.log_likelihood, distance, best.bic(ended), times, int((~kept).sum()), independent=True)


def _prepare(values: Any, timestamps: bool, unit: str | None) -> tuple[np.ndarray, int, bool, bool]:
    """Return the times to fit, the count dropped, whether they are gaps, and whether they are in seconds."""
    times, kind = samples.in_seconds("samples", values)
    stamped = kind == "dates" or timestamps
    times = times * unit_seconds(unit) if unit is not None and kind == "numbers" else times
    kept = samples.usable(times, signed=stamped)
    times = times[kept]
    if len(times) < (3 if stamped else 2) or (np.ptp(times) if stamped else times.max()) == 0:
        raise ValueError("samples must hold at least two durations or three time stamps, and not only zeros")
    times = samples.gaps_between(times) if stamped else times
    if times.std() < 1e-9 * times.mean():
        raise ValueError(f"samples are all {times[0]:g} long, which no phase-type law fits: use discrete() or erlang()")
    return times, int((~kept).sum()), stamped, unit is not None or kind != "numbers"


def _fit(
    times: np.ndarray, dropped: int, stamped: bool, phases: int | None, most: int | None, markov: bool
) -> tuple[Fit, list[diagnostics.Finding]]:
    mean, tick = times.mean(), samples.resolution(times)
    best = (_modulated if markov else _independent)(times / mean, tick / mean, phases, most)
    law = best.law.with_mean(mean)
    value, distance = _goodness(law._gap if isinstance(law, MarkovArrivals) else law, times, tick)
    best = best._replace(log_likelihood=modulated.log_likelihood(times, law) if markov else value)
    evidence = clustering(times)
    findings = [] if markov else diagnostics.check_independence(times, evidence, stamped)
    findings += diagnostics.check_zeros(times, tick, stamped)
    findings += diagnostics.check_fit(law, times, tick, distance, stamped)
    return Fit(law, best.log_likelihood, distance, best.bic(len(times)), times, dropped, evidence is None), findings
