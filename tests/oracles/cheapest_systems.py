"""Seeded problems of servers, capacity and speed with exponential times, and their least cost by brute force."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

SPEEDS = (0.5, 2.5)
LONGEST_QUEUE = 400  # that stands for an unlimited one with patience


class Problem(NamedTuple):
    rate: float
    patience: float | None
    servers: range
    capacity: range | None
    has_speed: bool  # or else it is 1
    prices: tuple  # of a server, of its speed squared, of a place, of a waiting customer and of a missed one
    limits: dict

    def cost(self, speed, servers, capacity, metrics):
        server, fast, place, waiting, missed = self.prices
        room = 0 if capacity is None else place * (capacity - servers)
        unserved = self.rate * (metrics.loss_probability + metrics.abandon_probability)
        return servers * (server + fast * speed**2) + room + waiting * metrics.mean_in_queue + missed * unserved


class Metrics(NamedTuple):
    mean_in_queue: np.ndarray
    mean_wait: np.ndarray
    loss_probability: np.ndarray
    abandon_probability: np.ndarray


def problem(seed):
    rng = np.random.default_rng(seed)
    rate, patience = rng.uniform(4, 25), rng.uniform(0.5, 5) if seed % 2 else None
    is_finite, has_limits = seed % 3 > 0, seed % 4 > 1 or seed % 5 == 0
    limits = {"mean_wait": 10 ** rng.uniform(-2.5, -0.5)} if rng.random() < 0.6 or not is_finite else {}
    limits |= {"loss_probability": 10 ** rng.uniform(-5, -1.5)} if is_finite else {}
    limits |= {"abandon_probability": 10 ** rng.uniform(-3, -1.5)} if patience and rng.random() < 0.5 else {}
    return Problem(
        rate=rate,
        patience=patience,
        servers=range(1, 48 if is_finite else 112),
        capacity=range(2, 96, int(rng.choice([1, 1, 3]))) if is_finite else None,
        has_speed=seed % 7 < 5,
        prices=tuple(10 ** rng.uniform([-0.3, -0.5, -2, -0.5, 0.7], [0.5, 0.3, -0.3, 1, 1.5])),
        limits=limits if has_limits else {},
    )


def metrics(case, speed, servers, capacity):
    """Return those of the birth-death chain, for arrays of speeds and capacities. NaN where it is unstable."""
    theta = 1 / case.patience if case.patience else 0
    top = servers + LONGEST_QUEUE if capacity is None else capacity
    n = np.arange(np.max(top) + 1)
    down = np.minimum(n[1:], servers) * speed[:, None] + np.maximum(n[1:] - servers, 0) * theta
    logs = np.pad(np.log(case.rate / down).cumsum(1), ((0, 0), (1, 0)))
    pmf = softmax(np.where(n <= np.reshape(top, (-1, 1)), logs, -np.inf), 1)
    queue = pmf @ np.maximum(n - servers, 0)
    loss = 0 * queue if capacity is None else pmf[np.arange(len(pmf)), capacity]
    if capacity is None and not theta:
        load = np.where(case.rate < servers * speed, case.rate / (servers * speed), np.nan)
        delayed = pmf[:, servers] / (1 - load)
        queue = delayed / (delayed + pmf[:, :servers].sum(1)) * load / (1 - load)
    return Metrics(queue, queue / (case.rate * (1 - loss)), loss, theta * queue / case.rate)


def least_cost(case):
    """Return the least over every candidate. Each one's best speed is narrowed down on ever finer grids."""
    best = np.inf
    for servers in case.servers:
        rooms = None if case.capacity is None else np.array([room for room in case.capacity if room >= servers])
        count = 1 if rooms is None else len(rooms)
        low, high = (np.full(count, end if case.has_speed else 1.0) for end in SPEEDS)
        for _ in range(9 if case.has_speed else 1):
            speeds = np.linspace(low, high, 13 if case.has_speed else 1, axis=1)
            each = None if rooms is None else np.repeat(rooms, speeds.shape[1])
            found = metrics(case, speeds.ravel(), servers, each)
            costs = np.nan_to_num(case.cost(speeds.ravel(), servers, each, found), nan=np.inf)
            for name, most in case.limits.items():
                costs = np.where(getattr(found, name) <= most, costs, np.inf)
            costs = costs.reshape(speeds.shape)
            best, centre, step = min(best, costs.min()), speeds[np.arange(count), costs.argmin(1)], (high - low) / 12
            low, high = np.maximum(centre - step, SPEEDS[0]), np.minimum(centre + step, SPEEDS[1])
    return best
