"""A trace of customers: drawing their times from a law, and serving them first come, first served or by priority."""

import bisect
import heapq
import math
from typing import NamedTuple

import numpy as np

from qjax.distributions.laws import Discrete, Law, MarkovArrivals, PhaseType
from qjax.metrics.measures import Totals
from qjax.numerics.arrays import Array
from qjax.numerics.gth import exit_rates, off_diagonal

_TIE = 1e-14  # Two moments within this relative distance are the same, though they were rounded differently.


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


class Records(NamedTuple):
    """What became of each customer."""

    waits: np.ndarray  # time in the queue; NaN if lost
    served: np.ndarray

    def of(self, customers: np.ndarray | slice) -> "Records":
        return Records(self.waits[customers], self.served[customers])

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
        instant = now * (1 + _TIE)
        while leaving and leaving[0] <= instant:
            heapq.heappop(leaving)
        if len(leaving) >= capacity:
            waits.append(math.nan)
            continue
        start = free[0] if free[0] > instant else now
        waits.append(start - now)
        if start - now <= patience:
            heapq.heapreplace(free, start + service)
        if finite:
            heapq.heappush(leaving, start + service if start - now <= patience else now + patience)
    offered = np.array(waits)
    return Records(np.minimum(offered, patiences), offered <= patiences)


def serve_by_priority(
    arrivals: np.ndarray, services: np.ndarray, patiences: np.ndarray, ranks: np.ndarray, servers: int, capacity: int
) -> Records:
    """Run customers so that a free server takes the lowest rank, and of that the earliest. None is interrupted.

    A server that becomes free at the instant of an arrival chooses among those who were there before.
    """
    times, lengths, deadlines = arrivals.tolist(), services.tolist(), (arrivals + patiences).tolist()
    starts = [math.inf] * len(times)  # NaN for one who is lost
    ends: list[float] = []  # of the services under way
    line: list[tuple[int, int]] = []  # rank and number, also of some who have given up
    giving_up: list[tuple[float, int]] = []  # deadline and number, also of some who have started
    waiting, finite = 0, capacity < len(times)

    def give_up_before(time: float) -> None:
        nonlocal waiting
        while giving_up and giving_up[0][0] < time:
            if starts[heapq.heappop(giving_up)[1]] == math.inf:
                waiting -= 1

    def finish_until(time: float) -> None:
        nonlocal waiting
        while ends and ends[0] <= time:
            free = heapq.heappop(ends)
            while line:
                _, number = heapq.heappop(line)
                if deadlines[number] >= free:
                    starts[number], waiting = max(free, times[number]), waiting - 1
                    heapq.heappush(ends, starts[number] + lengths[number])
                    break

    for number, (now, rank) in enumerate(zip(times, ranks.tolist())):
        finish_until(now * (1 + _TIE))
        give_up_before(now)
        if finite and len(ends) + waiting >= capacity:
            starts[number] = math.nan
        elif len(ends) < servers:
            starts[number] = now
            heapq.heappush(ends, now + lengths[number])
        else:
            waiting += 1
            heapq.heappush(line, (rank, number))
            if finite and deadlines[number] < math.inf:
                heapq.heappush(giving_up, (deadlines[number], number))
    finish_until(math.inf)
    offered = np.array(starts) - arrivals
    return Records(np.minimum(offered, patiences), offered < math.inf)


def replayed(arrivals: np.ndarray, services: np.ndarray, ranks: np.ndarray, servers: int, capacity: int) -> Records:
    """Run the customers of a log, who never give up; by priority if their ranks differ."""
    patiences = np.full(len(arrivals), np.inf)
    if not ranks.any():
        return serve(arrivals, services, patiences, servers, capacity)
    return serve_by_priority(arrivals, services, patiences, ranks, servers, capacity)


def totals(records: Records, services: np.ndarray, time: float) -> Totals:
    """Return the totals of these customers, who arrived within this much time."""
    waits, served = records
    return Totals(
        time=np.asarray(time),
        busy=services[served].sum(),
        queued=np.nansum(waits),
        served_at_once=((waits == 0) & served).sum(),
        delayed=np.asarray(((waits > 0) | ((waits == 0) & ~served)).sum()),
        lost=np.isnan(waits).sum(),
        completions=served.sum(),
        abandoned=(~served & ~np.isnan(waits)).sum(),
    )
