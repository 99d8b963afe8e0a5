"""The many ways of saying when: dates and times as numbers, in two columns, or as a range."""

import contextlib
import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.tables.names import key
from qjax.tables.numbers import as_text
from qjax.tables.sheet import Dialect, Sheet
from qjax.tables.stamps import CLOCK, DAY, NO_DATE, NOT_A_TIME, first_cell, has_no_date, stamps

DATES = ("date", "day", *(f"{kind}_date" for kind in ("call", "start", "interval", "arrival", "report", "row")))
HOURS = ("hour", "hour_of_day", "hr")

_RANGE = re.compile(rf"^(.*?{CLOCK})( ?[-–—~/] ?| to )((?:.*[ T])?{CLOCK})$")
_HALF = r"\d ?[AaPp]\.?[Mm]"
_OFFSET = r"(?:0\d|1[0-2]):[03]0"
_SERIAL_DAYS = (20_000, 80_000)  # the years 1954 to 2119, as a spreadsheet counts days
_EPOCH_SECONDS = (5e8, 4e9)  # the years 1985 to 2096, since 1970
_HALF_DAY = DAY / 2


class Spans(NamedTuple):
    starts: pd.Series
    ends: pd.Series | None = None


def from_epoch(values: pd.Series) -> pd.Series | None:
    """Return seconds or milliseconds since 1970 as stamps, if that is what these numbers are."""
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if (values.dropna() / scale).between(*_EPOCH_SECONDS).all():
            return pd.to_datetime(values, unit=unit, utc=True).dt.as_unit("ns")
    return None


def from_serial_days(values: pd.Series) -> pd.Series | None:
    """Return a spreadsheet's counts of days as stamps, if these numbers could be that."""
    if not values.dropna().between(*_SERIAL_DAYS).all():
        return None
    return pd.to_datetime(values, unit="D", origin="1899-12-30").dt.round("s").dt.as_unit("ns")


def _time_of_day(values: pd.Series, column: str) -> pd.Series | None:
    """Return the seconds in fractions of a day, in hours, or in times written as 930 or 93000."""
    known = values.dropna()
    if known.between(0, 1).all() and (known % 1 != 0).any():
        return (values * DAY.total_seconds()).round()
    if (known % 1 != 0).any() or known.min() < 0:
        return None
    if known.max() <= 24 and key(column) in map(key, HOURS):
        return values * 3600
    digits = values * 100 if known.max() <= 2400 else values
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    valid = known.max() >= 100 and hours.max() <= 24 and max(minutes.max(), seconds.max()) < 60
    return 3600 * hours + 60 * minutes + seconds if valid else None


def _from_numbers(sheet: Sheet, column: str, values: pd.Series, time_of_day: bool) -> pd.Series:
    known = values.dropna()
    if not time_of_day:
        if (dated := from_serial_days(values)) is not None:
            return dated
        if (known % 1 == 0).all() and known.between(10_100, 10**8).all():  # a leading zero may have been lost
            return stamps(sheet, column, known.astype(np.int64).astype("string[pyarrow]").str.zfill(6))
        if (dated := from_epoch(values)) is not None:
            return dated
    if (seconds := _time_of_day(values, column)) is None:
        raise sheet.error(known.index[0], column, NOT_A_TIME)
    return (NO_DATE + pd.to_timedelta(seconds, unit="s")).dt.as_unit("ns")


def on_day_of(starts: pd.Series, ends: pd.Series) -> pd.Series:
    """Return ends that are times of day alone as the first such time after each start."""
    if not has_no_date(ends):
        return ends
    lengths = (ends.dt.tz_localize(None) - starts.dt.tz_localize(None)) % DAY
    return starts + lengths.where(lengths != pd.Timedelta(0), DAY)


def _is_offset(parts: pd.DataFrame) -> bool:
    """Return whether what follows a dash is the distance from UTC, as in 2026-03-02 08:00-05:00."""
    first, dash, second = (parts[place].astype(object) for place in range(3))
    clocks = first.str.extract(f"({CLOCK})$")[0]
    if (dash != "-").any() or (clocks == first).any() or not second.str.fullmatch(_OFFSET).all():
        return False
    if clocks.nunique() > second.nunique() or (clocks.str.count(":") == 2).all():
        return True
    lengths = (pd.to_datetime(second, format="%H:%M") - pd.to_datetime(clocks, format="mixed")) % DAY
    return not ((lengths > pd.Timedelta(0)) & (lengths <= _HALF_DAY / 2)).all()


def _ranges(sheet: Sheet, column: str) -> Spans | None:
    def split(text: pd.Series) -> pd.DataFrame:
        plain = text.str.replace(r"^(\d\d?)(\d\d)( ?- ?)(\d\d?)(\d\d)$", r"\1:\2\3\4:\5", regex=True)
        return plain.astype(object).str.extract(_RANGE)

    sample = split(as_text(sheet.evidence[column].iloc[:1000])).dropna()
    if sample.empty or _is_offset(sample):
        return None
    parts = split(as_text(sheet.cells[column]))
    if (other := parts[0].isna()).any():
        raise sheet.error(other.idxmax(), column, "is not a range of times, though other rows are")
    starts, ends = stamps(sheet, column, parts[0]), stamps(sheet, column, parts[2])
    if parts[2].str.contains(_HALF).all() and not parts[0].str.contains(_HALF).any():  # as in 1:00-1:30 PM
        day = starts.dt.normalize()
        starts = day + (ends - ends.dt.normalize() - (ends - starts) % _HALF_DAY) % DAY
    ends = on_day_of(starts, ends)
    return Spans(starts, ends)


def one_column(sheet: Sheet, column: str, time_of_day: bool = False) -> Spans:
    """Return the times in a column. Bare numbers are dates if they can be, unless they are a `time_of_day`."""
    cells = sheet.cells[column]
    if re.fullmatch(r"\d+([.,]\d*)?([eE]\+\d+)?", str(first_cell(sheet, column))):
        values = pd.to_numeric(as_text(cells).str.replace(",", "."), errors="coerce").astype(float)
        if values.isna().any():
            raise sheet.error(values.isna().idxmax(), column, NOT_A_TIME)
        return Spans(_from_numbers(sheet, column, values.reindex(cells.index), time_of_day))
    return (cells.dtype.kind == "O" and _ranges(sheet, column)) or Spans(stamps(sheet, column))


def joined(sheet: Sheet, date_column: str, time_column: str) -> Spans:
    """Return a date and a time of day together. A date that is given once stands for the rows below it too."""
    days, times = one_column(sheet, date_column).starts, one_column(sheet, time_column, time_of_day=True)
    if has_no_date(days):
        raise ValueError(f"{sheet.source}: {date_column!r} holds no dates: name the date first, as in date+time")
    if days.isna().any():
        if sheet.everything is not None and len(sheet.cells) < len(sheet.everything):  # its own may have been left out
            days = one_column(dataclasses.replace(sheet, cells=sheet.everything), date_column).starts
        days = days.ffill().reindex(sheet.cells.index)
    clock = times.starts.dt.tz_localize(None)
    since_midnight = (clock - clock.dt.normalize()).mask(clock == NO_DATE + DAY, DAY)  # 24:00
    starts = days.dt.normalize() + since_midnight
    return Spans(starts, None if times.ends is None else starts + (times.ends - times.starts))


def spans(sheet: Sheet, columns: list[str]) -> Spans:
    """Return the times in one column, or in a date and a time column."""
    if len(columns) > 2:
        raise ValueError(f"{' + '.join(columns)} is more than a date and a time")
    return joined(sheet, *columns) if len(columns) == 2 else one_column(sheet, columns[0])


def holds_dates(sheet: Sheet, column: str) -> bool:
    """Return whether the column's first cells read as dates, or would once the order of day and month is known."""
    cells = sheet.cells[[column]].iloc[:1000].dropna()
    orders = [None, True, False] if sheet.dialect.day_first is None else [sheet.dialect.day_first]
    for order in orders if len(cells) else ():
        with contextlib.suppress(ValueError):
            return not has_no_date(one_column(Sheet(sheet.source, cells, Dialect(day_first=order)), column).starts)
    return False


def date_beside(sheet: Sheet, column: str) -> str | None:
    """Return the column that gives the dates of these times of day, if its name says so."""
    return next((name for name in sheet.named(DATES) if name != column and holds_dates(sheet, name)), None)
