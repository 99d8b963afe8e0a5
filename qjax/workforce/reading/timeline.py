"""The rows of a forecast as one stretch of time, for a queue that carries over."""

from typing import NamedTuple

import numpy as np

from qjax.errors import option
from qjax.tables.datetimes import has_no_date
from qjax.units import SECONDS, spoken
from qjax.workforce.reading.forecast import Forecast

_SLACK = 0.5  # Rounding may move a start by this many seconds.


class Timeline(NamedTuple):
    """Intervals in order, with one for each gap between two rows."""

    lengths: np.ndarray
    places: np.ndarray  # of each row among them

    def edges(self) -> np.ndarray:
        """Return the seconds from the first start to each start, and to the end."""
        return np.append(0, np.cumsum(self.lengths))

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Return a value for each interval, which is 0 in a gap."""
        values = np.zeros(len(self.lengths), by_row.dtype)
        values[self.places] = by_row
        return values


def _seconds(forecast: Forecast) -> np.ndarray:
    """Return when each row starts. Times of day that fall back once, to before the first, have passed midnight."""
    if forecast.starts is None:
        return np.cumsum(forecast.lengths) - forecast.lengths
    seconds = (forecast.starts - forecast.starts.min()).dt.total_seconds().to_numpy()
    falls = np.diff(seconds, prepend=seconds[0]) < 0
    if has_no_date(forecast.starts) and falls.sum() == 1 and seconds[-1] < seconds[0] and _is_night_shift(seconds):
        return seconds + SECONDS["day"] * np.cumsum(falls)
    return seconds


def _is_night_shift(seconds: np.ndarray) -> bool:
    """Return whether starts that fall back once have passed midnight. Two such rows may just be sorted."""
    return len(seconds) > 2 or seconds[0] - seconds[1] > SECONDS["day"] / 2


def timeline_of(forecast: Forecast) -> Timeline:
    """Return the rows in the order of time, or raise if two of them overlap."""
    seconds = _seconds(forecast)
    order = np.argsort(seconds, kind="stable")
    steps, lengths = np.diff(seconds[order], append=np.inf), forecast.lengths[order]
    if len(clashes := np.flatnonzero(steps < lengths - _SLACK)):
        place, sheet = clashes[0], forecast.sheet
        first, second = forecast.tidy.index[order[place : place + 2]]
        cause = f"row {first} lasts {spoken(lengths[place])}, and so runs into row {second}: check {option('interval')}"
        if steps[place] == 0:
            cause = (
                f"rows {first} and {second} have the same start, but only one queue can carry over "
                f"or be scheduled: sum them with {option('pool', True)}, or keep one with "
                f"{option('where', 'NAME=VALUE')}; or if they are different days, name the date and the time with "
                f"{option('start_column', 'A+B')}"
            )
        raise ValueError(f"{sheet.source}: {cause}")
    gaps = np.append((steps - lengths)[:-1], 0)
    both = np.column_stack([lengths, np.where(gaps > _SLACK, gaps, 0)]).ravel()
    places = np.cumsum(both > 0)[::2] - 1
    return Timeline(lengths=both[both > 0], places=places[np.argsort(order)])
