"""What a user should know of a fit before trusting it: whether its times are independent, and how near the law is."""

import json
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from qjax.distributions.laws import Law
from qjax.errors import in_command, option
from qjax.fitting.samples import distinct

_RUN_LENGTHS = (4, 16, 64, 256, 1024)  # The means of so many successive times are tested for too much variance.
_LEAST_RUNS = 12  # The means of fewer runs have no variance to speak of.
_LEAST_EXCESS = 1.25  # A smaller excess of variance hardly moves a queue, however sure it is.
# The excess must be this many standard errors, since the variance of few runs has a long upper tail.
_DISPERSION_STANDARD_ERRORS = 7

_FAR_DISTANCE = 0.05  # A fit is poor from this Kolmogorov-Smirnov distance on, beyond what chance gives.
_KOLMOGOROV = 1.63  # One sample in a hundred has by chance this distance over the root of its size.
_FAR_CV = 0.15  # A fit is poor from this relative difference in the cv on.
_CV_STANDARD_ERRORS = 2  # The cv must also differ by this many standard errors, so that chance does not warn.
_SHORT = 0.01  # A time is short below this share of the mean, and so small a share of all times does not matter.
_MANY_ZEROS = 3  # Zeros are many if there are this many for each short time.
_FEW_VALUES = 20  # A discrete law is advised for up to this many distinct times.
_LISTED_VALUES = 6  # The advice spells that law out for up to this many distinct times.


def clustering(times: np.ndarray) -> str | None:
    """Return the evidence that short and long times come in runs; None if there is none.

    The mean rank of k independent times has 1 / k of one rank's variance. Ranks are used since a few huge gaps
    swamp any correlation of the times themselves, and several k since bursts can be of any length.
    """
    ranks, findings = rankdata(times), []
    for length in _RUN_LENGTHS if np.ptp(times) > 0 else ():
        runs = len(ranks) // length
        if runs >= _LEAST_RUNS:
            means = ranks[: runs * length].reshape(runs, length).mean(1)
            excess = length * means.var(ddof=1) / ranks.var()
            if excess > max(_LEAST_EXCESS, 1 + _DISPERSION_STANDARD_ERRORS * np.sqrt(2 / runs)):
                findings.append((excess, length))
    if not findings:
        return None
    excess, length = max(findings)
    lagged = np.corrcoef(times[:-1], times[1:])[0, 1]
    return (
        f"by rank, runs of {length} vary {excess:.3g} times as much as independent ones would "
        f"(their lag-1 correlation is {lagged:.3f})"
    )


class Finding(NamedTuple):
    """Something that is wrong with a fit."""

    message: str
    check: str = ""  # the advice to do what `qjax check` does, as a sentence to follow the message


def check_independence(times: np.ndarray, evidence: str | None, stamped: bool) -> list[Finding]:
    """Return what is wrong with taking the times as independent, given the evidence that they come in runs."""
    if evidence and stamped:
        remedy = (
            "A queue solved with this law may be far off: try a Markov-modulated fit, and check it against a replay"
        )
        return [Finding(f"independent gaps do not describe these arrivals, which come in bursts: {evidence}", remedy)]
    if evidence and (np.diff(times) < 0).any():
        return [Finding(f"these times are not independent, and a phase-type law takes them to be: {evidence}")]
    return []


def check_zeros(times: np.ndarray, tick: float, stamped: bool) -> list[Finding]:
    """Return what zeros do to the mean, if there are far more of them than of very short times."""
    zeros, positive = int((times == 0).sum()), times[times > 0]
    short = (positive <= max(1.5 * tick, _SHORT * times.mean())).sum()
    if stamped or zeros <= max(_MANY_ZEROS * short, _SHORT * len(times)) or len(distinct(positive)[0]) == 1:
        return []
    effect = f"which takes the mean from {positive.mean():.4g} to {times.mean():.4g}"
    remedy = "if they were never served, leave them out"
    if in_command():
        remedy += f", as with {option('where', 'COLUMN>0')}"
    return [Finding(f"{zeros:,} of {len(times):,} times are 0, {effect}: {remedy}")]


def _cv_is_far(cv: float, times: np.ndarray) -> bool:
    """A heavy tail leaves the sample's own cv uncertain, by the spread of each time's influence on it."""
    scaled = times / times.mean()
    sample_cv = scaled.std()
    influence = ((scaled - 1) ** 2 - sample_cv**2) / (2 * sample_cv) - sample_cv * (scaled - 1)
    return bool(
        abs(cv - sample_cv) > max(_FAR_CV * sample_cv, _CV_STANDARD_ERRORS * influence.std() / np.sqrt(len(times)))
    )


def _use_discrete(values: np.ndarray, counts: np.ndarray) -> str:
    shares = (counts / counts.sum()).round(6)
    shares[shares.argmax()] += 1 - shares.sum()
    listed = [json.dumps([float(f"{x:.9g}") for x in part]) for part in (values, shares)]
    listed = listed if len(values) <= _LISTED_VALUES else ["[...]"] * 2
    law_file = f'{{"format": 1, "kind": "discrete", "values": {listed[0]}, "probs": {listed[1]}}}'
    return f"use discrete({', '.join(listed)}), or the law file {law_file}, with the method le-gall or simulate"


def check_fit(law: Law, times: np.ndarray, tick: float, distance: float, stamped: bool) -> list[Finding]:
    """Return how the law is far from the times, if it is."""
    faults, kind = [], "gaps" if stamped else "times"
    if distance > _FAR_DISTANCE + _KOLMOGOROV / np.sqrt(len(times)):
        faults.append(f"KS distance {distance:.2f}")
    if _cv_is_far(float(law.cv), times):
        faults.append(f"its cv is {law.cv:.3g} and theirs is {times.std() / times.mean():.3g}")
    if not faults:
        return []
    values, counts = distinct(times)
    message = f"the {law._size}-phase law fits the {kind} poorly: {', and '.join(faults)}"
    if len(values) <= min(_FEW_VALUES, len(times) / 2) and not stamped:
        unless = f"Unless a clock rounded them to {tick:g}, they" if tick else "They"
        return [Finding(f"{message}. {unless} take only {len(values)} values: {_use_discrete(values, counts)}")]
    return [Finding(message, "Check it against a replay of the log")]
