"""`packet_buffer`: formula (35) of Le Gall (2000)."""

import bisect
import warnings
from typing import Any

import numpy as np
from scipy.special import gammaincc

from qjax.distributions.families import discrete, exponential
from qjax.engine.solution import solve
from qjax.errors import QjaxWarning, warn
from qjax.model.queue import Queue
from qjax.numerics.arrays import as_floats
from qjax.solvers import le_gall
from qjax.validation import positive, require


def packet_buffer(sizes: Any, loads: Any, servers: int, rejection: float) -> int:
    """Return the packets that a buffer must hold, those being sent included, to reject at most this share.

    It is an approximation, meant for a total load below 0.8 and a rejection rate of 1e-3 or less.

    Args:
        sizes: The constant time that it takes to send a packet of each Poisson stream.
        loads: Each stream's load per server.
        servers: The links that share the buffer.
        rejection: The share of packets that may find the buffer full.

    >>> packet_buffer([1, 5, 30], [0.2, 0.2, 0.2], servers=2, rejection=1e-4)
    41
    """
    sizes, loads = np.atleast_1d(positive("sizes", sizes), positive("loads", loads))
    share = as_floats("rejection", rejection)
    if sizes.shape != loads.shape or sizes.ndim > 1 or np.ndim(servers) or share.ndim:
        raise ValueError("sizes and loads must be lists of the same length, and servers and rejection single numbers")
    require("rejection", share, (share > 0) & (share < 1), "between 0 and 1")
    require("the sum of loads", loads.sum(), loads.sum() < 1, "below 1, since they are per server")
    if loads.sum() >= 0.8 or share > 1e-3:
        message = "formula (35) is meant for loads below 0.8 and rejection rates up to 1e-3: check this with simulate"
        warn(message)
    rates = loads / sizes
    queue = Queue(exponential(rate=1), discrete(sizes, rates / rates.sum()), servers)
    rate = queue.servers * rates.sum()
    with warnings.catch_warnings(action="ignore", category=QjaxWarning):  # its warning is about the mean wait
        solution = solve(Queue(exponential(rate=rate), queue.service, servers), le_gall.METHOD.name)
    amplitude, decay = float(solution.wait_asymptote(0)), float(solution.tail_decay)
    start = 5 * (loads @ sizes / (2 * loads.sum())) / queue.servers  # five mean residual services, over the servers

    def enough(waiting: int) -> bool:
        """I2 of (28): the asymptotic wait tail against the Poisson count of arrivals, from `start` on."""
        return amplitude * decay**waiting * gammaincc(waiting, start * rate / decay) <= share

    # Leaving out the time before `start` makes the formula too low for short queues, so the search skips those.
    most = max(int(np.log(share / amplitude) / np.log(decay)) + 1, 1)
    candidates = range(1, most + 1)
    first = min(int(start * rate / decay + 3 * np.sqrt(start * rate / decay)), most - 1)
    return int(queue.servers) + candidates[bisect.bisect_left(candidates, True, first, most - 1, key=enough)]
