"""Cells as points in time: dates and times as text or numbers, in two columns, or as a range.

A log has few dates and many times of day. So the time is cut out of each cell and read in bulk, and what remains is
read once for each distinct text.
"""

import contextlib
import dataclasses
import datetime
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.errors import option
from qjax.tables import TEXT_KINDS
from qjax.tables.clock import CLOCK, MIDNIGHT, bare_times_of_day, names_a_half, split_off_clock
from qjax.tables.numbers import as_text
from qjax.tables.sheet import Dialect, Sheet, key
from qjax.tables.zones import earliest, localized, wall_clock, warn_of_clock_change, zone_named
from qjax.units import SECONDS

NO_DATE = pd.Timestamp("1900-01-01")  # A time of day alone is given this day.
NO_WEEK = pd.Timestamp("1900-01-08")  # The names of weekdays are given the week of this Monday.
ONE_DAY = pd.Timedelta(days=1)
NOT_A_TIME = "is not a date or a time, such as 2026-03-02 08:30"
ZONE = r"(?: ?(?:Z|UTC|GMT)?(?:[-+]\d\d?:?(?:\d\d)?)?)"  # A zone may follow a clock.

_HARD_SPACES = "[\u00a0\u202f]"  # These are the characters themselves, since Arrow's patterns have no such escape.
_SAMPLE = 1000  # So many cells show what a column holds.
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b,?")
_SIX_DIGITS = re.compile(r"^(\d\d)(\d\d)(\d\d)(?=$|[ T])")
_DATED = re.compile(r"\d{4}[-/.年]\d|\d{8}([T ]|$)|\d.*[a-z]{3}.*\d\d|[a-z]{3}.*\d.*\d{4}", re.IGNORECASE)
_ZONED = r":00:00 ?(?:Z|UTC|GMT|[-+]\d\d)"
# In GMT+2 the clocks are ahead of UTC, which a general parser takes the other way. The zone's name may follow.
_NAMED_OFFSET = re.compile(r" ?(?:GMT|UTC) ?([-+\u2212])(\d\d?)(?::?(\d\d))?(?: \(.*\))?", re.IGNORECASE)
_NAME_AFTER_OFFSET = re.compile(r"(?<=[-+]\d\d:\d\d)\[.*\]$|(?<=[-+]\d{4}) [A-Z]{3,5}$")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAY_ALONE = re.compile(rf"^([a-z]{{3,9}})\.?,?(?= {CLOCK}|$)", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?=\d)", re.IGNORECASE)
_EMPTY = ("na", "n/a", "nan", "nat", "null", "none", "-", "\\n")

DATES = ("date", "day", *(f"{kind}_date" for kind in ("call", "start", "interval", "arrival", "report", "row")))
DATES += ("weekday", "day_of_week", "day_name", "dow")
HOURS = ("hour", "hour_of_day", "hr")

_RANGE = re.compile(rf"^(.*?{CLOCK})( ?[-–—~/] ?| to )((?:.*[ T])?{CLOCK})$")
_OFFSET = r"(?:0\d|1[0-2]):[03]0"
_SERIAL_DAYS = (20_000, 80_000)  # These are the years 1954 to 2119, as a spreadsheet counts days.
_EPOCH_SECONDS = (5e8, 4e9)  # These are the years 1985 to 2096, since 1970.
_DIGIT_FORMS = {"%Y%m%d%H%M": 10**8, "%Y%m%d%H%M%S": 10**10}  # Each form's number over its scale is the year.
_DIGIT_YEARS = (1950, 2150)  # No count from 1970 within `_EPOCH_SECONDS` begins with such a year, in any unit.
_MOSTLY_STAMPS = 0.5  # From this share of real times on they are stamps. A count of ticks spells one in 200.
_HALF_DAY = ONE_DAY / 2


class AmbiguousDate(ValueError):
    """A column does not show whether the day or the month comes first."""


class SkippedHour(ValueError):
    """A stamp does not exist in the zone that the user has named."""


def first_cell(sheet: Sheet, column: str) -> object:
    """Return a column's first cell that is not empty."""
    filled = sheet.cells[column].iloc[:_SAMPLE].dropna()
    filled = filled if len(filled) else sheet.cells[column].dropna()
    return next((cell for cell in filled if str(cell).lower() not in _EMPTY), None)


def weekday_of(cell: object) -> int | None:
    """Return 0 for Monday or Mon 09:00, and so on; None for a cell that does not name a weekday without a date."""
    name = _WEEKDAY_ALONE.match(str(cell))
    return next((day for day, full in enumerate(WEEKDAYS) if name and full.startswith(name[1].lower())), None)


def looks_like_stamps(sheet: Sheet, column: str) -> bool:
    """Return whether the column holds dates, rather than numbers or durations."""
    first = first_cell(sheet, column)
    if not isinstance(first, str):
        return isinstance(first, datetime.date)
    if weekday_of(first) is not None:
        return True
    spelt = re.search(r"\d{4}.*:|:.*\d{4}|\d{4}[-/.]\d\d?[-/.]\d|\d[ -][A-Za-z]{3,9}[ ,-]+\d{4}", first)
    return bool(_DAY_AND_MONTH.match(first) or re.match(r"\d{6}[ T]\d+:", first) or (_DATED.search(first) and spelt))


def _day_first(sheet: Sheet, column: str, parts: pd.DataFrame) -> bool:
    if sheet.dialect.day_first is not None:
        return sheet.dialect.day_first
    days = as_text(sheet.evidence[column]).str.replace(r"\d\d?:.*", "", regex=True).drop_duplicates()
    seen = pd.concat(
        [parts, days.astype(object).str.replace(_WEEKDAY, "", regex=True).str.extract(_DAY_AND_MONTH).dropna()]
    )
    if (seen[0].astype(int) > 12).any() or (seen[2].astype(int) > 12).any():
        return bool((seen[0].astype(int) > 12).any())
    differ = parts[0].astype(int) != parts[2].astype(int)
    if (parts[1] == ".").all() or not differ.any():  # dates with points are day-first wherever they are used
        return True
    remedy = f"give {option('day_first', True)} or {option('day_first', False)}"
    raise AmbiguousDate(str(sheet.error(differ.idxmax(), column, f"is ambiguous: {remedy}")))


def _as_iso(sheet: Sheet, column: str, text: pd.Series) -> pd.Series:
    def written(year: str, month: str, day: str) -> str:
        year = year if len(year) == 4 else f"{19 if int(year) > 68 else 20}{year}"
        return f"{year}-{int(month):02d}-{int(day):02d}"

    def in_the_week(name: re.Match) -> str:
        """The week begins on the table's first day."""
        day, first = weekday_of(name[0]), weekday_of(next(iter(sheet.evidence[column].dropna()), None)) or 0
        return name[0] if day is None else str((NO_WEEK + (first + (day - first) % 7) * ONE_DAY).date())

    def offset(match: re.Match) -> str:
        return f"{'+' if match[1] == '+' else '-'}{int(match[2]):02d}:{match[3] or '00'}"

    text = text.str.replace(_NAMED_OFFSET, offset, regex=True).str.replace(_NAME_AFTER_OFFSET, "", regex=True)
    text = text.where(text.str.contains(r"\d{4}"), text.str.replace(_WEEKDAY_ALONE, in_the_week, regex=True))
    text = text.str.replace(_WEEKDAY, "", regex=True).str.replace(
        r"(\d{4})年(\d\d?)月(\d\d?)日", r"\1-\2-\3", regex=True
    )
    order = {None: (1, 2, 3), True: (3, 2, 1), False: (3, 1, 2)}[sheet.dialect.day_first]
    text = text.str.replace(_SIX_DIGITS, lambda match: written(*match.group(*order)), regex=True)
    if len(parts := text.str.extract(_DAY_AND_MONTH).dropna()):
        day, month = (1, 3) if _day_first(sheet, column, parts) else (3, 1)
        text = text.str.replace(_DAY_AND_MONTH, lambda match: written(*match.group(4, month, day)), regex=True)
    return text.where(~text.str.startswith(MIDNIGHT), f"{NO_DATE.date()} " + text)


def _midnights(sheet: Sheet, column: str, text: pd.Series) -> pd.Series:
    text = _as_iso(sheet, column, text.astype(object))
    dated = text.where(text.map(lambda cell: bool(_DATED.search(cell))))
    parsed = pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True)
    if (rest := parsed.isna()).any():
        # The general parser would swap a day and a month to make an impossible ISO date possible.
        spelt = dated[rest].where(~dated[rest].astype(str).str.match(r"\d{4}-(1[3-9]|[2-9]\d)"))
        with warnings.catch_warnings(action="ignore"):
            parsed = parsed.dt.as_unit("us").fillna(pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True))
    if (unread := ~parsed.dt.year.between(1700, 2200)).any():
        raise sheet.error(unread.idxmax(), column, NOT_A_TIME)
    zoned = text.str.contains(_ZONED)
    if zoned.any() and not zoned.all():
        raise sheet.error((~zoned).idxmax(), column, "has no time zone, though other rows have one")
    return (parsed if zoned.any() else parsed.dt.tz_localize(None)).dt.as_unit("ns")


def _once_each(read: Callable[[pd.Series], pd.Series], text: pd.Series) -> pd.Series:
    codes, _ = text.factorize()
    firsts = pd.Series(codes).drop_duplicates().index
    return read(text.iloc[firsts]).iloc[codes].set_axis(text.index)


def stamps(sheet: Sheet, column: str, text: pd.Series | None = None) -> pd.Series:
    """Return a column, or some `text` made of it, as time stamps with NaT where it is empty.

    Those with a zone are turned to UTC.
    """
    cells = sheet.cells[column]
    if cells.dtype.kind == "M" and text is None:
        return cells.dt.as_unit("ns")
    text = as_text(cells if text is None else text)
    text = text[~text.str.lower().isin(_EMPTY)]
    if text.empty:
        return pd.Series(pd.NaT, cells.index, "datetime64[ns]")

    def read(text: pd.Series) -> pd.Series:
        rest, clock = split_off_clock(text.str.replace(_HARD_SPACES, " ", regex=True))
        if (clock < 0).any():
            raise sheet.error(text.index[clock.argmin()], column, NOT_A_TIME)
        return _once_each(partial(_midnights, sheet, column), rest) + clock.view("timedelta64[ns]")

    repeats = text.iloc[:_SAMPLE].nunique() < _SAMPLE / 2 or text.str.len().max() <= len("12:00:00 PM")
    return (_once_each(read, text) if repeats else read(text)).reindex(cells.index)


def has_no_date(times: pd.Series) -> bool:
    """Return whether these are times of day alone."""
    return bool(times.dt.tz_localize(None).dropna().between(NO_DATE - 2 * ONE_DAY, NO_DATE + 2 * ONE_DAY).all())


def has_only_weekdays(times: pd.Series) -> bool:
    """Return whether these are times on weekdays that are known by name alone."""
    return bool(wall_clock(times).dropna().between(NO_WEEK, NO_WEEK + 15 * ONE_DAY).all()) and times.notna().any()


def without_dummy_date(times: pd.Series, with_weekday: bool = True) -> pd.Series:
    """Return times of day alone, or times on named weekdays, as they were given."""
    if has_only_weekdays(times):
        return (times.dt.day_name() + " " if with_weekday else "") + times.dt.strftime("%H:%M:%S")
    return times.dt.strftime("%H:%M:%S") if has_no_date(times) else times


class Spans(NamedTuple):
    """When each row starts, and when it ends if the table says so."""

    starts: pd.Series
    ends: pd.Series | None = None


def epoch_unit(values: pd.Series) -> str | None:
    """Return the unit of numbers that count from 1970, or None if these do not."""
    known = values.dropna()
    units = ("seconds", "ms", "us", "ns") if len(known) else ()
    return next((unit for unit in units if (known * SECONDS[unit]).between(*_EPOCH_SECONDS).all()), None)


def from_epoch(values: pd.Series) -> pd.Series | None:
    """Return numbers that count from 1970 as stamps, if that is what they are."""
    unit = epoch_unit(values)
    if unit is None:
        return None
    return pd.to_datetime(values, unit="s" if unit == "seconds" else unit, utc=True).dt.as_unit("ns")


def from_serial_days(values: pd.Series) -> pd.Series | None:
    """Return a spreadsheet's counts of days as stamps, if these numbers could be that."""
    if not values.dropna().between(*_SERIAL_DAYS).all():
        return None
    return pd.to_datetime(values, unit="D", origin="1899-12-30").dt.round("s").dt.as_unit("ns")


def _are_rounded(known: pd.Series, scale: int) -> bool:
    """Return whether stamps have lost all but their year and month, as a spreadsheet's 2.02603E+11 has."""
    return bool((known % (scale // 100) == 0).all())


def from_digits(values: pd.Series) -> pd.Series | None:
    """Return numbers such as 202603020800 or 20260302080015 as the stamps that they spell, or else None.

    One that spells no real time, as that of a 30 February, is NaT.
    """
    known = values.dropna()
    for form, scale in _DIGIT_FORMS.items():
        if len(known) and (known % 1 == 0).all() and (known // scale).between(*_DIGIT_YEARS).all():
            parsed = pd.to_datetime(known.astype(np.int64).astype(str), format=form, errors="coerce")
            are_stamps = parsed.notna().mean() >= _MOSTLY_STAMPS or _are_rounded(known, scale)
            return parsed.dt.as_unit("ns").reindex(values.index) if are_stamps else None
    return None


def _from_numbers(sheet: Sheet, column: str, values: pd.Series, time_of_day: bool) -> pd.Series:
    known = values.dropna()
    if not time_of_day:
        if (dated := from_digits(values)) is not None:
            if (impossible := dated.isna() & values.notna()).any():
                remedy = "if a spreadsheet has rounded its digits, export the column again as text"
                raise sheet.error(impossible.idxmax(), column, f"{NOT_A_TIME}: {remedy}")
            return dated
        if (dated := from_serial_days(values)) is not None:
            return dated
        if (known % 1 == 0).all() and known.between(10_100, 10**8).all():  # a leading zero may have been lost
            return stamps(sheet, column, known.astype(np.int64).astype("string[pyarrow]").str.zfill(6))
        if (dated := from_epoch(values)) is not None:
            return dated
    are_hours = key(column) in map(key, HOURS) and (known % 1 == 0).all()
    seconds = bare_times_of_day(values, small_are_hours=are_hours, large_are_seconds=False)
    if 24 < known.max() < 100:  # minutes past midnight alone are likelier a count of something else
        raise sheet.error(known.index[0], column, NOT_A_TIME)
    if (seconds < 0).any():
        raise sheet.error((seconds < 0).idxmax(), column, NOT_A_TIME)
    return (NO_DATE + pd.to_timedelta(seconds, unit="s")).dt.as_unit("ns")


def on_day_of(starts: pd.Series, ends: pd.Series) -> pd.Series:
    """Return ends that are times of day alone as the first such time after each start."""
    if not has_no_date(ends):
        return ends
    lengths = (ends.dt.tz_localize(None) - starts.dt.tz_localize(None)) % ONE_DAY
    return starts + lengths.where(lengths != pd.Timedelta(0), ONE_DAY)


def _is_offset(parts: pd.DataFrame) -> bool:
    """Return whether what follows a dash is the distance from UTC, as in 2026-03-02 08:00-05:00."""
    first, dash, second = (parts[place].astype(object) for place in range(3))
    clocks = first.str.extract(f"({CLOCK})$")[0]
    if (dash != "-").any() or (clocks == first).any() or not second.str.fullmatch(_OFFSET).all():
        return False
    if clocks.nunique() > second.nunique() or (clocks.str.count(":") == 2).all():
        return True
    lengths = (pd.to_datetime(second, format="%H:%M") - pd.to_datetime(clocks, format="mixed")) % ONE_DAY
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
    if parts[2].map(names_a_half).all() and not parts[0].map(names_a_half).any():  # as in 1:00-1:30 PM
        day = starts.dt.normalize()
        starts = day + (ends - ends.dt.normalize() - (ends - starts) % _HALF_DAY) % ONE_DAY
    ends = on_day_of(starts, ends)
    return Spans(starts, ends)


def one_column(sheet: Sheet, column: str, time_of_day: bool = False) -> Spans:
    """Return the times in a column. Bare numbers are dates if they can be, unless they are a `time_of_day`."""
    cells = sheet.cells[column]
    if re.fullmatch(r"\d+([.,]\d*)?([eE]\+\d+)?", str(first_cell(sheet, column))):
        values = pd.to_numeric(as_text(cells).str.replace(",", "."), errors="coerce").astype(float)
        if (unread := ~np.isfinite(values)).any():
            raise sheet.error(unread.idxmax(), column, NOT_A_TIME)
        return Spans(_from_numbers(sheet, column, values.reindex(cells.index), time_of_day))
    return (cells.dtype.kind in TEXT_KINDS and _ranges(sheet, column)) or Spans(stamps(sheet, column))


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
    since_midnight = (clock - clock.dt.normalize()).mask(clock == NO_DATE + ONE_DAY, ONE_DAY)  # 24:00
    starts = wall_clock(days).dt.normalize() + since_midnight
    if days.dt.tz is not None:
        starts = earliest(starts, days.dt.tz)
    if times.starts.dt.tz is not None and has_no_date(times.starts):  # in UTC, such a time may be of another day
        starts = (wall_clock(days).dt.normalize() + (clock - NO_DATE)).dt.tz_localize("UTC")
    return Spans(starts, None if times.ends is None else starts + (times.ends - times.starts))


def in_zone(sheet: Sheet, column: str, times: pd.Series) -> pd.Series:
    """Return a column's times in the zone that the user has named. Without a zone or a date they stay as they are."""
    if sheet.dialect.timezone is None:
        return times
    zone = zone_named(sheet.dialect.timezone)
    if has_no_date(times) or has_only_weekdays(times):
        if times.dt.tz is not None:
            raise ValueError(f"{sheet.source}: {option('timezone')} needs the dates of the times in {column!r}")
        return times
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    placed = localized(sheet.source, times, zone)
    if (skipped := placed.isna() & times.notna()).any():
        remedy = f"delete the row if it is empty, or give the file's own zone, such as {option('timezone', 'UTC')}"
        raise SkippedHour(
            str(sheet.error(skipped.idxmax(), column, f"is in an hour that the clocks of {zone} skip: {remedy}"))
        )
    return placed


def spans(sheet: Sheet, columns: list[str]) -> Spans:
    """Return the times in one column, or in a date and a time column. Those without a zone are left without one."""
    if len(columns) > 2:
        raise ValueError(f"{' + '.join(columns)} is more than a date and a time")
    return joined(sheet, *columns) if len(columns) == 2 else one_column(sheet, columns[0])


def starts_in_zone(sheet: Sheet, column: str, times: pd.Series) -> pd.Series:
    """Return `in_zone` of the times at which rows start, and warn if they seem to need a zone."""
    if sheet.dialect.timezone is None and times.dt.tz is None:
        warn_of_clock_change(sheet.source, times.dropna())
    return in_zone(sheet, column, times)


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
