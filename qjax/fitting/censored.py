"""Maximum likelihood for mixtures of Erlang laws, where some times are known only to exceed their value.

A caller who was answered shows only that the patience was longer than the wait. Nine in ten often are, and EM would
then take thousands of steps, so the likelihood is climbed by its gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import gammaln, log_softmax, logsumexp, xlogy

from qjax.distributions.laws import PhaseType
from qjax.fitting.mixtures import Mixture, partitions

_BINS = 200  # The times of each kind are summed into this many bins.
_MOST_BRANCHES = 3  # A mixture has at most this many branches. Censored times seldom show more.
_LONGEST = 3.0  # A branch's mean is at most this many times the longest time or the exponential fit's mean.
_INSTANT = 1e-3  # This share of the mean time stands for a time of 0.


class Censored(NamedTuple):
    """Times in narrow bins."""

    times: np.ndarray  # the mean of each bin
    counts: np.ndarray
    is_bound: np.ndarray  # whether the bin's times are lower bounds
    exponential_mean: float  # all the time that was seen, over the times that ended


def summarise(times: np.ndarray, censored: np.ndarray, tick: float) -> Censored:
    """Return the times in bins. One that a clock has rounded to 0 counts as a quarter of its tick."""
    positive, parts = np.maximum(times, max(tick / 4, _INSTANT * times.mean())), []
    for is_bound, own in ((False, positive[~censored]), (True, times[censored & (times > 0)])):
        if len(own):
            borders = np.union1d(
                np.quantile(own, np.linspace(0, 1, _BINS // 2)), np.geomspace(own.min(), own.max(), _BINS // 2)
            )
            bins = np.unique(np.searchsorted(borders, own), return_inverse=True)[1]
            counts = np.bincount(bins)
            parts.append((np.bincount(bins, own) / counts, counts, np.full(len(counts), is_bound)))
    means, counts, bounds = map(np.concatenate, zip(*parts))
    return Censored(means, counts, bounds, exponential_mean=float(times.sum() / (~censored).sum()))


def _loss(params: np.ndarray, stages: np.ndarray, data: Censored) -> tuple[float, np.ndarray]:
    """Return minus the mean log-likelihood, and its gradient in the branches' logits and the logs of their rates."""
    logits, log_rates = np.split(params, 2)
    events, done = data.times[:, None] * np.exp(log_rates), np.arange(stages.max())
    poisson = xlogy(done, events[..., None]) - events[..., None] - gammaln(done + 1)
    in_last_stage = poisson[:, np.arange(len(stages)), stages - 1]
    surviving = logsumexp(poisson, -1, b=done < stages[:, None])
    logs = log_softmax(logits) + np.where(data.is_bound[:, None], surviving, in_last_stage + log_rates)
    slopes = np.where(data.is_bound[:, None], -events * np.exp(in_last_stage - surviving), stages - events)
    each, shares = logsumexp(logs, 1), data.counts / data.counts.sum()
    expected = np.exp(logs - each[:, None]) * shares[:, None]
    return -shares @ each, -np.append(expected.sum(0) - np.exp(log_softmax(logits)), (expected * slopes).sum(0))


def mixtures_of(data: Censored, phases: int) -> Iterator[Mixture]:
    """Yield the likeliest mixture of each form with this many phases, from each order of its branches."""
    ended = np.quantile(np.repeat(data.times, np.where(data.is_bound, 0, data.counts)), 0.3)
    shortest, longest = data.times[~data.is_bound].min(), _LONGEST * max(data.times.max(), data.exponential_mean)
    for form in partitions(phases, _MOST_BRANCHES):
        for stages in map(np.array, dict.fromkeys((form, form[::-1]))):
            means = np.geomspace(max(data.exponential_mean, 1.2 * ended), ended, len(stages))
            bounds = [(-30, 30)] * len(stages) + [(np.log(k / longest), np.log(k / shortest)) for k in stages]
            start = np.append(np.zeros(len(stages)), np.log(stages / means))
            best = scipy.optimize.minimize(_loss, start, (stages, data), "L-BFGS-B", jac=True, bounds=bounds, tol=1e-10)
            logits, log_rates = np.split(best.x, 2)
            yield Mixture(stages, np.exp(log_softmax(logits)), np.exp(log_rates), -best.fun * data.counts.sum())


def distance(law: PhaseType, times: np.ndarray, censored: np.ndarray, tick: float, least_left: int) -> float:
    """Return the largest gap between the law and the estimate of Kaplan and Meier, while enough times are left."""
    values, places = np.unique(times, return_inverse=True)
    left = np.cumsum(np.bincount(places)[::-1])[::-1]
    ended_by = 1 - np.cumprod(1 - np.bincount(places, ~censored) / left)
    return float(np.abs(law.cdf(values + tick / 2) - ended_by)[left >= min(least_left, left[0])].max())
