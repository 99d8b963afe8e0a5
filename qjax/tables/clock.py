"""Times of day, however they are written: as 6:30, 6pm or 630, alone, in a range, or within a longer stamp.

Times are seconds from midnight. A duration such as 3:00 is no time of day, and is read by `units.parse_duration`.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

HOUR, DAY, WEEK = 3600, 24 * 3600, 7 * 24 * 3600  # These are in seconds.
MIDNIGHT = "00:00:00"

_SECONDS, _HALF = r"\d\d(?:[.,]\d+)?", r"[AaPp]"
_AM_OR_PM = r"\.?[Mm]\.?"  # This is what follows the letter of the day's half.
# This is a time of day that other text cannot be taken for.
CLOCK = rf"\d{{1,2}}:\d\d(?::{_SECONDS})?(?: ?{_HALF}{_AM_OR_PM})?"
_AFTER_MINUTES = rf"(?::(?P<second>{_SECONDS}))?"
_OF_THE_DAY = rf"(?: ?(?P<half>{_HALF}){_AM_OR_PM})?"
_AROUND_CLOCK = (
    rf"^(?P<before>|.*?[^\d:])(?P<hour>\d{{1,2}}):(?P<minute>\d\d){_AFTER_MINUTES}{_OF_THE_DAY}(?P<after>.*)$"
)
# A time that stands alone may leave out its minutes, as in 6pm and 6h.
_ALONE = re.compile(rf"(?P<hour>\d{{1,2}})(?:[:h](?P<minute>\d\d)?{_AFTER_MINUTES})?{_OF_THE_DAY}")
_NAMED = {"noon": 12 * HOUR, "midday": 12 * HOUR, "midnight": 0}
FROM_TO = re.compile(r" ?[-–—] ?| to |(?<=\d) ?to ?(?=\d)")  # This is what stands between the ends of a range.

NO_TIME = -1  # This stands in place of the seconds of a time that no clock shows.


def _seconds(hour: Any, minute: Any, second: Any, half: Any) -> np.ndarray:
    """Return the seconds from midnight of one time or many, or `NO_TIME`. `half` is "a", "p" or empty."""
    is_twelve_hour = (half != "") & (hour <= 12)
    hour = np.where(is_twelve_hour, hour % 12 + np.where(half == "p", 12, 0), hour)
    is_possible = (minute < 60) & (second < 61)  # a minute may have a leap second
    return np.where(is_possible, HOUR * hour + 60 * minute + second, NO_TIME)


def time_of_day(cell: Any) -> int | None:
    """Return the whole seconds from midnight in a cell such as 6:30, 6pm or 24:00; or None if it holds no such time."""
    if isinstance(cell, datetime.timedelta):
        return round(cell.total_seconds())
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:  # a spreadsheet's 24:00
        cell = cell.time()
    text = " ".join(str(cell).lower().split())
    if (named := _NAMED.get(text.removeprefix("12").strip())) is not None:
        return named
    if (match := _ALONE.fullmatch(text)) is None:
        return None
    hour, minute, second = (float((match[name] or "0").replace(",", ".")) for name in ("hour", "minute", "second"))
    seconds = round(float(_seconds(hour, minute, second, match["half"] or "")))
    return None if seconds == NO_TIME else seconds


def two_times_of_day(text: Any) -> tuple[int, int] | None:
    """Return the ends of a range such as 06:00-14:00 or 8am to 6pm; or None if the text is no such range."""
    ends = [time_of_day(end) for end in FROM_TO.split(str(text).strip())]
    if len(ends) != 2 or ends[0] is None or ends[1] is None:
        return None
    return ends[0], ends[1]


def names_a_half(text: str) -> bool:
    """Return whether text has an am or a pm."""
    return re.search(rf"\d ?{_HALF}{_AM_OR_PM}", text) is not None


def split_off_clock(stamps: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Return stamps with their time of day set to midnight, and that time in nanoseconds, or `NO_TIME`."""
    parts = pc.extract_regex(pa.array(stamps, pa.large_string()), _AROUND_CLOCK)

    def field(name: str) -> pd.Series:
        return pd.Series(pd.arrays.ArrowStringArray(pc.struct_field(parts, name)), stamps.index)

    def number(name: str) -> np.ndarray:
        digits = "0" + field(name).fillna("").str.replace(",", ".")
        return digits.astype("float64[pyarrow]").to_numpy(float)

    letters = field("half").fillna("").str.lower()
    half = np.select([(letters == letter).to_numpy(bool) for letter in "ap"], ["a", "p"], "")
    seconds = _seconds(number("hour"), number("minute"), number("second"), half)
    rest = (field("before") + MIDNIGHT + field("after")).fillna(stamps)
    return rest, np.where((seconds >= 0) & (seconds <= DAY), np.round(seconds * 1e9), NO_TIME).astype(np.int64)


def bare_times_of_day(values: pd.Series, *, small_are_hours: bool, large_are_seconds: bool) -> pd.Series:
    """Return the seconds from midnight in a column of plain numbers, with `NO_TIME` for one that is no time of day.

    The largest number decides for all. Up to 1 they are shares of a day; up to 24 they may be hours; up to 2400 they
    are written as 930 for 09:30; and above that they are seconds, or are written as 93000.
    """
    known = values.dropna()
    if known.between(0, 1).all() and (known % 1 != 0).any():
        return (values * DAY).round()
    if known.max() <= 24:
        return values * HOUR if small_are_hours else values.where(values.isna(), NO_TIME)
    if known.max() > 2400 and large_are_seconds:
        return values
    digits = values * 100 if known.max() <= 2400 else values
    seconds = _seconds(digits // 10_000, digits // 100 % 100, digits % 100, "")
    is_a_time = (values % 1 == 0) & (values >= 0) & (digits // 10_000 <= 24)
    return values.where(values.isna(), np.where(is_a_time, seconds, NO_TIME))


def clock_text(time: int) -> str:
    """Return the time of day, with its seconds only if it has any."""
    minutes, seconds = divmod(int(time) % DAY, 60)
    text = f"{minutes // 60:02d}:{minutes % 60:02d}"
    return f"{text}:{seconds:02d}" if seconds else text
