"""How long a run must be for its confidence intervals to hold.

A run that is too short for its queue tends to miss the long excursions, and then shows a low mean with a narrow
interval. So the run cannot vouch for itself, and the length is first judged by the model: with a variance v a customer
and a drift d, a busy queue remembers its past for about v / d^2 customers (Whitt, 1989, "Planning Queueing
Simulations", doi:10.1287/mnsc.35.11.1341). `benchmarks/intervals.py` counts how often the intervals then hold.
"""

import math

import numpy as np

from qjax.model.chain import Chain
from qjax.model.queue import UNLIMITED

_MEMORIES = 250  # A run must have a queue for this many times the queue's memory.
_RARELY_BUSY = 0.1  # If all servers are busy for less of the time, the length is left to the spread of each metric.
ROUGH = 0.2  # An interval with a larger relative standard error cannot be relied on.
_AIM = 0.1  # The advice aims at this relative standard error.


def _process(moves: np.ndarray, events: np.ndarray) -> tuple[float, float, float]:
    """Return the rate of some events, the variance of their count over its mean, and the events that it remembers."""
    generator = moves + events - np.diag((moves + events).sum(1))
    pace, ones = np.abs(generator).max() + events.max(), np.ones(len(moves))
    shares = np.linalg.lstsq(np.vstack([generator.T / pace, ones]), np.r_[0 * ones, 1], rcond=None)[0]
    rate = shares @ events @ ones
    if not rate > 0:
        return 0.0, 1.0, 0.0
    deviation = np.linalg.pinv(np.outer(ones, shares) * pace - generator)
    dispersion = 1 + 2 * shares @ events @ deviation @ (events @ ones - rate) / rate
    # The phases forget at the pace of their slowest mode, among those that are ever entered.
    entered = shares > 1e-12
    decays = np.sort(-np.linalg.eigvals(generator[np.ix_(entered, entered)]).real)[1:]
    return rate, dispersion, rate / decays[0] if len(decays) else 0.0


def needed_by_model(chain: Chain, constant_gaps: bool) -> float:
    """Return the customers that one queue needs, by the laws of its highest levels."""
    moves, exits, restart = (np.asarray(part[-1, 0]) for part in chain.arrivals)
    start, progress, finish = (np.asarray(part[-1, 0]) for part in chain.service)
    rate, arrival_variance, arrival_memory = _process(moves, exits @ restart)
    speed, service_variance, service_memory = _process(progress, np.outer(finish, start))
    if chain.constants is not None:
        values, probs = chain.constants
        service_variance = float(probs @ values**2) * speed**2 - 1
    servers = float(chain.servers)
    variance = service_variance if constant_gaps else arrival_variance + service_variance
    pull = float(chain.abandon_rate(1))  # the rate at which a longer queue is drawn back
    if chain.sources < UNLIMITED:
        pull += rate
        rate = min(float(chain.sources) / (1 / rate + 1 / speed), servers * speed)
    if rate == 0:
        return 0.0
    load = rate / (servers * speed)
    drift = abs(1 - load) / max(load, 1)
    room = float(chain.capacity - chain.servers)
    queue_memory = min(
        variance / max(drift, 1e-9) ** 2, room**2 / max(variance, 1e-9) / 4, rate / pull if pull else np.inf
    )
    in_service = min(load, 1) * servers * max(service_memory, 1) / 4
    all_busy = min(load, 1) ** (math.sqrt(2 * (servers + 1)) - 1)  # Sakasegawa's approximation of Erlang C
    return _MEMORIES * max(queue_memory / max(all_busy, _RARELY_BUSY), arrival_memory, in_service)


def needed_by_spread(customers: int, relative_error: float) -> float:
    """Return the customers that would bring a standard error down to where its interval holds."""
    return customers * (relative_error / _AIM) ** 2


def advice(needed: float) -> str:
    """Return the remedy for a run that is too short, with the customers rounded up to two digits."""
    unit = 10 ** (math.ceil(math.log10(needed)) - 2)
    return f"use at least {math.ceil(needed / unit) * unit:,} customers"
