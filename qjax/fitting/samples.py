"""Cleaning measured times, and summing them up so that a fit's cost does not grow with their number."""

from typing import Any, NamedTuple

import numpy as np

from qjax.errors import warn
from qjax.numerics.arrays import as_floats

_BINS = 400  # The times are summed into this many bins.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_INTERVAL_E_FOLDS = 8  # The Gauss rule integrates to 0.1% a density that falls by this many e-folds in one interval.
_SECOND = np.timedelta64(1, "s")

_FINE_TICK = 0.35  # A tick under this share of the standard deviation is fine: ten values in a row have that much.
_LEAST_VALUES = 4  # So many values in a row show a coarse tick of the clock.
_THIN_END = 0.05  # A coarse tick is believed only if the last value has at most this share of the samples.
_INSTANT = 0.01  # Where nothing was rounded, a zero stands for at most this share of the mean.


def in_seconds(name: str, values: Any) -> tuple[np.ndarray, str]:
    """Return times as floats, and whether they were "dates", "durations" or "numbers". Dates count from the first."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = values.to_numpy("datetime64[ns]")
    array = np.asarray(values)
    first = next((cell for cell in array.flat if cell is not None), None) if array.dtype == object else None
    if hasattr(first, "total_seconds") or hasattr(first, "year"):
        array = array.astype("datetime64[us]" if hasattr(first, "year") else "timedelta64[us]")
    dated = array.dtype.kind == "M"
    if dated:
        array = array - (np.nanmin(array) if array.size else np.datetime64(0, "s"))
    times = array / _SECOND if array.dtype.kind == "m" else as_floats(name, array)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a flat list of times, not of shape {times.shape}")
    return np.asarray(times), "dates" if dated else "durations" if array.dtype.kind == "m" else "numbers"


def usable(times: np.ndarray, signed: bool) -> np.ndarray:
    """Return which times can be used, and warn of the others."""
    missing, negative = ~np.isfinite(times), np.isfinite(times) & (times < 0) & (not signed)
    causes = [
        f"{mask.sum():,} {cause}"
        for mask, cause in ((missing, "empty or infinite"), (negative, "negative"))
        if mask.any()
    ]
    if causes:
        dropped = int((missing | negative).sum())
        warn(f"dropped {dropped:,} of {len(times):,} rows: {', '.join(causes)}")
    return ~(missing | negative)


def _spacing(values: np.ndarray, samples: int) -> float:
    """Return the step of which all differences are multiples, if ties show one; or else 0."""
    steps = np.diff(values)
    if len(steps) == 0 or len(values) > 0.98 * samples:
        return 0.0
    tick = np.median(steps[steps < 1.01 * steps.min()])
    return float(tick) if np.abs(steps / tick - np.round(steps / tick))[steps < 100 * tick].max() < 0.02 else 0.0


def distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that the times take, and how often. Rounding errors of one value count as that value."""
    values, counts = np.unique(times, return_counts=True)
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-9 * np.median(values))
    return values[firsts], np.add.reduceat(counts, firsts)


def resolution(times: np.ndarray) -> float:
    """Return the tick to which these times were rounded; or 0 if there is no credible one.

    A few packet sizes are evenly spaced too. So a tick that is long beside the spread counts only if the values are its
    multiples, in a row, and thin out as a tail does.
    """
    values, counts = distinct(times)
    tick = _spacing(values, len(times))
    if tick == 0 or len(values) < _LEAST_VALUES:
        return 0.0
    multiples = values[:_LEAST_VALUES] / tick
    in_a_row = np.abs(multiples - np.round(multiples[0]) - np.arange(_LEAST_VALUES)).max() < 0.02
    thins_out = counts[-1] <= max(_THIN_END * len(times), 2)
    return tick if tick <= _FINE_TICK * times.std() or (in_a_row and thins_out) else 0.0


def gaps_between(stamps: np.ndarray) -> np.ndarray:
    """Return the gaps. Stamps that share a tick are spread over it, since their gaps were not zero."""
    stamps = np.sort(stamps - stamps.min())
    gaps = np.diff(stamps)
    tick = resolution(stamps) or (resolution(gaps) if (gaps == 0).any() else 0.0)
    spread = np.sort(stamps + tick * np.random.default_rng(0).random(len(stamps)))
    return np.diff(spread) * (stamps[-1] / (spread[-1] - spread[0]) if tick else 1)


def intervals(values: np.ndarray, counts: np.ndarray, tick: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval that each distinct value stands for. A zero is a time too short for the clock."""
    low, high = np.maximum(values - tick / 2, 0), values + tick / 2
    instant = min(values[values > 0].min() / 2, _INSTANT * np.average(values, weights=counts))
    return low, np.where(high > 0, high, instant)


class Summary(NamedTuple):
    """Bins of samples. A bin's likelihood is the weighted sum of the density at its nodes."""

    nodes: np.ndarray
    weights: np.ndarray
    owner: np.ndarray  # the bin of each node
    counts: np.ndarray
    fastest: float  # rate that the nodes can follow. A faster phase could seem likely by peaking on one of them

    def likelihood(self, log_density: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, and the samples expected at each [node, term] of a density that is a sum."""
        starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        peak = np.maximum.reduceat(log_density.max(1), starts)
        terms = np.exp(log_density - peak[self.owner, None]) * self.weights[:, None]
        each = np.add.reduceat(terms.sum(1), starts)
        return float(self.counts @ (np.log(each) + peak)), terms * (self.counts / each)[self.owner, None]


def summarise(times: np.ndarray, tick: float) -> Summary:
    """Return narrow bins as one node at their mean, and values whose tick is wide beside them as Gauss nodes."""
    values, counts = np.unique(times, return_counts=True)
    low, high = intervals(values, counts, tick)
    wide = high - low > 0.03 * high
    half = (high - low)[wide, None] / 2
    nodes, weights = (low[wide, None] + half * (1 + _NODES)).ravel(), np.tile(_WEIGHTS / 2, wide.sum())
    logs = np.log(values[~wide])
    # Half the borders follow the data's quantiles, and half are even on a log scale, for the tails.
    even = np.linspace(0, 1, _BINS // 2)
    borders = np.sort(np.r_[np.quantile(logs, even), logs[0] + np.ptp(logs) * even]) if len(logs) else logs
    bins = np.unique(np.searchsorted(borders, logs), return_inverse=True)[1]
    sizes = np.bincount(bins, counts[~wide])
    return Summary(
        np.r_[nodes, np.bincount(bins, (counts * values)[~wide]) / sizes],
        np.r_[weights, np.ones(len(sizes))],
        np.r_[np.repeat(np.arange(wide.sum()), len(_NODES)), wide.sum() + np.arange(len(sizes))],
        np.r_[counts[wide], sizes],
        _INTERVAL_E_FOLDS / high[0] if low[0] == 0 else np.inf,
    )
