"""First come, first served, for customers whose times are known."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from qjax.metrics.totals import Totals


class Records(NamedTuple):
    """What became of each customer."""

    waits: np.ndarray  # time in the queue; NaN if lost
    served: np.ndarray

    def wait_tail(self, t: np.ndarray) -> np.ndarray:
        admitted = np.sort(self.waits[~np.isnan(self.waits)])
        return 1 - np.searchsorted(admitted, t, "right") / len(admitted)

    def wait_quantile(self, q: np.ndarray) -> np.ndarray:
        return np.nanquantile(self.waits, q, method="inverted_cdf")

    def service_level(self, t: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(self.waits[self.served]), t, "right") / len(self.waits)


def serve(arrivals: np.ndarray, services: np.ndarray, patiences: np.ndarray, servers: int, capacity: int) -> Records:
    """Run customers in order of arrival. One who leaves at the instant of an arrival leaves first."""
    free, leaving = [-math.inf] * min(servers, len(arrivals)), list[float]()
    waits, finite = [], capacity < len(arrivals)
    for now, service, patience in zip(arrivals.tolist(), services.tolist(), patiences.tolist()):
        while leaving and leaving[0] <= now:
            heapq.heappop(leaving)
        if len(leaving) >= capacity:
            waits.append(math.nan)
            continue
        start = max(free[0], now)
        waits.append(start - now)
        if start - now <= patience:
            heapq.heapreplace(free, start + service)
        if finite:
            heapq.heappush(leaving, start + service if start - now <= patience else now + patience)
    offered = np.array(waits)
    return Records(np.minimum(offered, patiences), offered <= patiences)


def totals(records: Records, services: np.ndarray, time: float) -> Totals:
    waits, served = records
    return Totals(
        time=np.asarray(time),
        busy=services[served].sum(),
        queued=np.nansum(waits),
        served_at_once=(waits == 0).sum(),
        delayed=np.asarray((waits > 0).sum()),
        lost=np.isnan(waits).sum(),
        completions=served.sum(),
    )
