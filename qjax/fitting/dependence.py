"""Whether successive times are independent."""

import numpy as np
from scipy.stats import rankdata

_RUN_LENGTHS = (4, 16, 64, 256, 1024)
_LEAST_RUNS = 12  # whose means have a variance to speak of
_LEAST_EXCESS = 1.25  # a smaller one hardly moves a queue, however sure it is
_STANDARD_ERRORS = 7  # so many, since the variance of few runs has a long upper tail


def clustering(times: np.ndarray) -> str | None:
    """Return the evidence that short and long times come in runs; None if there is none.

    The mean rank of k independent times has 1 / k of one rank's variance. Ranks are used since a few huge gaps
    swamp any correlation of the times themselves, and several k since bursts can be of any length.
    """
    ranks, found = rankdata(times), []
    for length in _RUN_LENGTHS if np.ptp(times) > 0 else ():
        runs = len(ranks) // length
        if runs >= _LEAST_RUNS:
            means = ranks[: runs * length].reshape(runs, length).mean(1)
            excess = length * means.var(ddof=1) / ranks.var()
            if excess > max(_LEAST_EXCESS, 1 + _STANDARD_ERRORS * np.sqrt(2 / runs)):
                found.append((excess, length))
    if not found:
        return None
    excess, length = max(found)
    lagged = np.corrcoef(times[:-1], times[1:])[0, 1]
    return (
        f"by rank, runs of {length} vary {excess:.3g} times as much as independent ones would "
        f"(their lag-1 correlation is {lagged:.3f})"
    )
