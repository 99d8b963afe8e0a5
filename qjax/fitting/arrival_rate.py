"""A rate of arrivals that changes with time, from a log."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

_WINDOW = 2.0  # A window lasts this many mean services. A queue feels little of what changes faster.
_MOST_WINDOWS = 2**22  # A log is cut into at most this many windows, which bounds the memory.
_SMOOTHED = 65  # The periodogram averages this many frequencies. Of a steady stream's noise, 5% then stays in.
_CLOSE = 0.1  # A spell's even arrivals may run this many customers ahead of its windows', or behind.
_MOST_SPELLS = 3072  # So many spells take seconds to solve.


class Load(NamedTuple):
    """Spells of Poisson arrivals, one after the other."""

    lengths: np.ndarray
    rates: np.ndarray


def _without_noise(counts: np.ndarray, noise: float) -> np.ndarray:
    """Return counts that, with the noise of a Poisson stream added again, vary as much as these at each frequency."""
    coefficients = np.fft.fft(counts - counts.mean())
    power = uniform_filter1d(np.abs(coefficients) ** 2 / len(counts), min(_SMOOTHED, len(counts)), mode="wrap")
    kept = np.sqrt(1 - noise / np.maximum(power, noise))
    smooth = np.maximum(counts.mean() + np.fft.ifft(kept * coefficients).real, 0)
    return smooth * counts.sum() / smooth.sum()


def _corners(so_far: np.ndarray) -> np.ndarray:
    """Return the corners of a broken line that follows a curve, each put where the line was furthest from it."""

    def furthest(start: int, end: int) -> tuple[float, int, int, int]:
        apart = np.abs(so_far[start : end + 1] - np.linspace(so_far[start], so_far[end], end - start + 1))
        return -apart.max(), start, start + int(apart.argmax()), end

    pieces = [furthest(0, len(so_far) - 1)]
    while -pieces[0][0] > _CLOSE and len(pieces) < _MOST_SPELLS:
        _, start, corner, end = heapq.heappop(pieces)
        heapq.heappush(pieces, furthest(start, corner))
        heapq.heappush(pieces, furthest(corner, end))
    return np.array([0, *sorted(end for *_, end in pieces)])


def changing_load(arrivals: np.ndarray, services: np.ndarray) -> Load:
    """Return the load of a log. It counts work, in mean services, since busy spells may bring shorter requests."""
    span, sizes = np.ptp(arrivals), services / services.mean()
    windows = min(math.ceil(span / (_WINDOW * services.mean())), _MOST_WINDOWS)
    counts = np.histogram(arrivals - arrivals.min(), windows, (0, span), weights=sizes)[0]
    so_far = np.append(0, np.cumsum(_without_noise(counts, noise=(sizes**2).sum() / windows)))
    corners = _corners(so_far)
    lengths = np.diff(corners) * span / windows
    return Load(lengths=lengths, rates=np.diff(so_far[corners]) / lengths)
