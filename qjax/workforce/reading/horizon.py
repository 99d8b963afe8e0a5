"""The rows of a forecast on the clock and the calendar: their days, their hours, and whether they wrap around."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.tables.clock import DAY, HOUR, WEEK, clock_text
from qjax.tables.datetimes import WEEKDAYS, has_no_date, has_only_weekdays
from qjax.tables.zones import wall_clock
from qjax.workforce.reading.forecast import Forecast


class Horizon(NamedTuple):
    """Times are whole seconds on the clocks, from the midnight that begins day 0."""

    begins: np.ndarray  # of each row
    ends: np.ndarray
    period: int | None  # a day or a week without dates wraps around after this time
    first_day: datetime.date | None  # None if not even its weekday is known. With a period, only that counts

    @property
    def days(self) -> np.ndarray:
        """The day on which each row starts."""
        return self.begins // DAY

    @property
    def day_count(self) -> int:
        return self.period // DAY if self.period else int(self.days.max()) + 1

    def date(self, day: int) -> datetime.date | None:
        return None if self.first_day is None else self.first_day + datetime.timedelta(days=int(day))

    def day_name(self, day: int) -> datetime.date | str | None:
        """Return what a table calls a day: its date, its weekday or its number. A lone day of times has no name."""
        if (date := self.date(day)) is None:
            return None if self.period == DAY else f"day {day + 1}"
        return WEEKDAYS[date.weekday()].capitalize() if self.period else date

    def moment(self, time: int) -> str:
        """Return a time for a message, with its day."""
        return f"{self.day_name(time // DAY) or ''} {clock_text(time)}".strip()


def horizon_of(forecast: Forecast) -> Horizon:
    """Return when the rows are. Rows without starts follow each other from a midnight."""
    starts, lengths = forecast.starts, forecast.lengths
    if starts is None:
        begins, first_day = np.cumsum(lengths) - lengths, None
        period = next((period for period in (DAY, WEEK) if round(lengths.sum()) <= period), None)
    else:
        midnight = wall_clock(starts).min().normalize()
        begins = (wall_clock(starts) - midnight).dt.total_seconds().to_numpy()
        period = DAY if has_no_date(starts) else WEEK if has_only_weekdays(starts) else None
        first_day = None if period == DAY else midnight.date()
        # A row of several hours keeps to the clocks where they change. A shorter one is skipped or repeated whole.
        by_clock = wall_clock(starts + pd.to_timedelta(lengths, unit="s")) - wall_clock(starts)
        lengths = np.where(lengths > HOUR, by_clock.dt.total_seconds(), lengths)
    begins = begins % period if period else begins
    return Horizon(np.round(begins).astype(np.int64), np.round(begins + lengths).astype(np.int64), period, first_day)
