"""Columns of a log: time stamps and durations."""

import datetime
import math
import os
import re
import shlex
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.arguments.files import SampleArguments, TableOrFile
from qjax.errors import option, warn
from qjax.tables.clock import CLOCK
from qjax.tables.datetimes import (
    ONE_DAY,
    ZONE,
    date_beside,
    first_cell,
    from_digits,
    from_serial_days,
    has_no_date,
    has_only_weekdays,
    holds_dates,
    in_zone,
    looks_like_stamps,
    spans,
    stamps,
    starts_in_zone,
)
from qjax.tables.filters import conditions, where, with_units_in_headings, without_totals
from qjax.tables.log_units import LogColumn, LogUnits, bare_column, resolve
from qjax.tables.numbers import as_text, numbers
from qjax.tables.reading import read_table
from qjax.tables.sheet import Dialect, Sheet, heading, sheet_of
from qjax.tables.zones import next_showing, wall_clock
from qjax.units import SECONDS, WithUnit, readable

_MOSTLY = 0.75  # In a log that is in order, this share of the steps between times of day rise.
_HOUR = 3600
_RISING_BY_DESIGN = 20  # So many durations do not all rise by chance.
_MANY_DIGITS = r"\d[\d.,'\s]{11,}|\d[.,]\d+[eE]\+1[13]"  # A spreadsheet writes 12 or 14 digits in one of these ways.
_FEW_STAMPS = 10  # With fewer stamps, none stands out as far from the others.
_STRAY_SHARE = 0.01  # At each end of a log, at most this share of the stamps are strays, or else one.
# Strays are parted from the others by this many times the longest gap among those, and by at least a week.
_STRAY_GAPS, _LEAST_STRAY_GAP = 5, 7 * ONE_DAY
_FEW_LABELS = 20  # A column of up to this many distinct values may say what became of a call.


class Times(NamedTuple):
    """Points in time or durations, with NaN where there is none."""

    values: pd.Series  # points in time count from the earliest, if they are dates
    unit: str | None  # "seconds"; a heading's unit that was left as it is; or None for the user's own
    dates: pd.Series | None = None
    still_open: pd.Series | None = None  # which rows of `A-B` have a B and no A


class Wanted(NamedTuple):
    """The columns from which one series of times is made, before their units are resolved."""

    meaning: str  # such as "arrivals"
    label: str  # how the user is told which columns these are
    columns: list[LogColumn]
    is_difference: bool = False  # of two points in time; or else a sum
    scale: float = 1.0  # on that difference


def read_log(log: TableOrFile, names: list[str | None], dialect: Dialect, wanted: str | Iterable[str] | None) -> Sheet:
    """Return a log without its totals and the rows that fail a condition. `names` are the user's columns."""
    kept = conditions("where", wanted)
    named = [*filter(None, names), *(each.name for each in kept)]
    if isinstance(log, str | os.PathLike):
        sheet = with_units_in_headings(read_table(Path(log), named, dialect))
    else:
        sheet = sheet_of("log", log, dialect)
    sheet.refuse(sheet.missing(named))
    return where(without_totals(sheet), kept)


class Sample(NamedTuple):
    """One column of a log, to fit a law to."""

    values: np.ndarray
    stamped: bool  # whether they are points in time
    in_seconds: bool
    summary: str  # of how it was read


def read_sample(sheet: Sheet, given: SampleArguments, units: LogUnits) -> Sample:
    """Return one column of a log, as durations or as points in time."""
    times, stamped = durations_or_points(sheet, only_column(sheet, given.column), units, given.timestamps)
    values = times.values.to_numpy(float)
    if times.still_open is not None and times.still_open.any():
        sheet.notes.append(f"{times.still_open.sum():,} still open, which have no duration")
        values = values[~times.still_open]
    if not stamped:
        warn_of_zeros(sheet, times.values)
        if len(values) >= _RISING_BY_DESIGN and (np.diff(values) >= 0).all():
            warn(f"these values only rise; if they are points in time, give {option('timestamps', True)}")
    # A bare scale may convert to any unit, unless the user has named the one that it applies to.
    in_seconds = times.unit == "seconds" and (units.scale == 1 or units.meets_seconds or units.unit is not None)
    return Sample(values=values, stamped=stamped, in_seconds=in_seconds, summary=sheet.summary())


def only_column(sheet: Sheet, name: str | None) -> str:
    """Return the column's name. It need not be given if there is no other."""
    if name is None and len(sheet.cells.columns) > 1:
        raise ValueError(
            f"{sheet.source} has several columns: choose with {option('column')} from {', '.join(sheet.cells.columns)}"
        )
    return name or str(sheet.cells.columns[0])


def _times_of_day(sheet: Sheet, column: str) -> pd.Series | None:
    """Return the column's seconds since midnight, if it can be read so."""
    first = first_cell(sheet, column)
    if not (isinstance(first, datetime.time) or re.fullmatch(f"{CLOCK}{ZONE}", str(first))):
        return None
    try:
        parsed = stamps(sheet, column)
    except ValueError:
        return None
    return (parsed - parsed.dt.normalize()).dt.total_seconds() if has_no_date(parsed) else None


def _rises(seconds: pd.Series) -> bool:
    steps = seconds.dropna().diff().dropna()
    return len(steps) > 1 and (steps >= 0).mean() >= _MOSTLY and (steps > 0).any()


def _check_one_day(sheet: Sheet, column: str, seconds: pd.Series) -> None:
    """Refuse times of day that belong to several days, which would be laid over each other."""
    for other in sheet.cells.columns.drop(column):
        if looks_like_stamps(sheet, other) or (
            heading(other).key.endswith(("date", "day")) and holds_dates(sheet, other)
        ):
            remedy = f"join the dates to them, as in {shlex.quote(f'{other}+{column}')}"
            raise ValueError(f"{sheet.source}: {column!r} holds times of day, and {other!r} dates: {remedy}")
    falls = seconds.dropna().diff() < -_HOUR
    remedy = f"join a column of dates to them as DATE+TIME, or keep one day with {option('where')}"
    if falls.any() and _rises(seconds):
        raise sheet.error(falls.idxmax(), column, f"seems to start another day: {remedy}; if it is one day, sort it")
    if falls.any():
        message = (
            f"{sheet.source}: the times of day in {column!r} are taken to be of one day; if they are not, {remedy}"
        )
        warn(message)


def _are_serial_days(sheet: Sheet, column: str) -> bool:
    """Return whether bare numbers are a spreadsheet's dates: days whose long fractions are whole seconds."""
    sample = numbers(sheet.keeping(np.arange(len(sheet.cells)) < 1000), column, duration=True).dropna()
    if from_serial_days(sample) is None or np.allclose(sample, sample.round(3), rtol=0, atol=1e-7):
        return False
    seconds = sample * SECONDS["day"]
    if not (whole := np.allclose(seconds, seconds.round(), rtol=0, atol=0.05)):
        message = (
            f"{sheet.source}: {column!r} is read as plain numbers; if they are a spreadsheet's days, save them as dates"
        )
        warn(message)
    return bool(whole)


def _are_digit_stamps(sheet: Sheet, column: str) -> bool:
    """Return whether bare numbers spell dates and times, as 202603020800 does."""
    first_cells = sheet.cells[column].iloc[:1000].dropna().iloc[:_FEW_STAMPS]
    if heading(column).unit is not None or not any(re.fullmatch(_MANY_DIGITS, str(cell)) for cell in first_cells):
        return False
    sample = numbers(sheet.keeping(np.arange(len(sheet.cells)) < 1000), column, lenient=True)
    values = pd.to_numeric(sample, errors="coerce").astype(float)
    return from_digits(values[np.isfinite(values)]) is not None


def _holds_stamps(sheet: Sheet, column: str) -> bool:
    return looks_like_stamps(sheet, column) or _are_digit_stamps(sheet, column)


def strays(dates: pd.Series) -> pd.Series:
    """Return which stamps lie far from all the others, as those with a mistyped year do."""
    ordered = dates.dropna().sort_values()
    gaps, edge = ordered.diff().iloc[1:], math.ceil(_STRAY_SHARE * len(ordered))
    is_stray = pd.Series(False, dates.index)
    if len(ordered) < _FEW_STAMPS:
        return is_stray
    is_far = (gaps > max(_LEAST_STRAY_GAP, _STRAY_GAPS * gaps.iloc[edge:-edge].max())).to_numpy()
    before, after = np.flatnonzero(is_far[:edge]), len(gaps) - edge + np.flatnonzero(is_far[-edge:])
    first, last = before.max(initial=-1) + 1, after.min(initial=len(gaps))
    is_stray[ordered.index[:first].append(ordered.index[last + 1 :])] = True
    return is_stray


def _warn_of_strays(sheet: Sheet, column: str, dates: pd.Series) -> None:
    if (is_stray := strays(dates)).any():
        row, others = is_stray.idxmax(), dates[~is_stray]
        which = f"row {row}" if is_stray.sum() == 1 else f"{is_stray.sum():,} rows, such as row {row},"
        cause = f"{which} of {dates[row]:%F}, far from the others of {others.min():%F} to {others.max():%F}"
        remedy = f"mend {column!r} there, or leave it out with {option('where')}"
        warn(f"{sheet.source} has {cause}. That dilutes every mean over time, but for a typical week or day: {remedy}")


def _warn_of_several_weeks(sheet: Sheet, column: str, dates: pd.Series) -> None:
    days = wall_clock(dates.dropna()).dt.normalize()
    if has_only_weekdays(dates) and (days != days.shift()).sum() > days.nunique():
        warn(f"{sheet.source}: the weekdays in {column!r} are taken to be of one week; if they are not, name the dates")


def _point_column(sheet: Sheet, columns: list[str], are_starts: bool) -> tuple[LogColumn, list[str]]:
    """Return points in time, and the columns that gave them: dates, a date and a time, times of day or numbers."""
    clock = _times_of_day(sheet, columns[0]) if len(columns) == 1 else None
    if clock is not None and (date := date_beside(sheet, columns[0])):
        columns = [date, *columns]
    elif clock is not None and sheet.dialect.clock != "mm:ss":
        if are_starts:
            _check_one_day(sheet, columns[0], clock)
    elif len(columns) == 1 and not _holds_stamps(sheet, columns[0]) and not _are_serial_days(sheet, columns[0]):
        return bare_column(sheet, columns[0], is_point=True), columns
    dates = spans(sheet, columns).starts
    if are_starts:
        _warn_of_several_weeks(sheet, columns[0], dates)
        dates = starts_in_zone(sheet, columns[-1], dates)
        _warn_of_strays(sheet, columns[0], dates)
    seconds = (dates - dates.min()) / np.timedelta64(1, "s")
    return LogColumn(sheet, columns[-1], seconds, is_point=True, is_scaled=False, own_unit=True, dates=dates), columns


def _label(columns: list[str]) -> str:
    return " + ".join(map(repr, columns))


def points(sheet: Sheet, names: str, meaning: str) -> Wanted:
    """Return the column of points in time that the user names; as `DATE+TIME`, it is two."""
    column, used = _point_column(sheet, sheet.columns(names), are_starts=True)
    sheet.used.update(used)
    return Wanted(meaning, _label(used), [column])


def _elapsed(sheet: Sheet, ends: LogColumn, starts: LogColumn, past_midnight: bool) -> list[LogColumn]:
    """Return two columns of dates as seconds from the second. A time of day may lie `past_midnight` of the other."""
    if ends.dates is None or starts.dates is None:
        raise ValueError(f"{sheet.source}: only one of {ends.name!r} and {starts.name!r} holds dates or times of day")
    if (ends.dates.dt.tz is None) != (starts.dates.dt.tz is None) and sheet.dialect.timezone is None:
        cause = f"only one of {ends.name!r} and {starts.name!r} has a time zone"
        raise ValueError(f"{sheet.source}: {cause}: give that of the other with {option('timezone')}")
    last, first = ends.dates, starts.dates
    if past_midnight and (last.dt.tz is None) == (first.dt.tz is None):
        last = first + (last - first) % ONE_DAY
    with warnings.catch_warnings(action="ignore"):  # the arrivals tell of a repeated hour
        first = in_zone(sheet, starts.name, first)
    last = last if last.dt.tz is not None or first.dt.tz is None else next_showing(last, after=first)
    seconds = (last - first) / np.timedelta64(1, "s")
    return [ends._replace(values=seconds), starts._replace(values=(0 * starts.values))]


def durations(sheet: Sheet, names: str, meaning: str, scale: float | None = None) -> Wanted:
    """Return the durations that the user names: a column, a sum `A+B`, or the time from B to A as `A-B`.

    `scale` is that of the log's units, if it applies to them.
    """
    if sides := sheet.difference(names):
        if isinstance(scale, WithUnit):
            raise ValueError(f"{names} is a time already: give {option('scale')} as a bare number")
        (ends, of_ends), (starts, of_starts) = (_point_column(sheet, side, are_starts=False) for side in sides)
        pair = [ends, starts]
        if ends.dates is not None or starts.dates is not None:
            shares_a_date = len(of_ends) == 2 and of_ends[0] in (of_starts[0], date_beside(sheet, of_ends[1]))
            undated = any(each.dates is not None and has_no_date(each.dates) for each in pair)
            pair = _elapsed(sheet, ends, starts, past_midnight=shares_a_date or undated)
        sheet.used.update(of_ends, of_starts)
        return Wanted(meaning, f"{_label(of_starts)} to {_label(of_ends)}", pair, is_difference=True, scale=scale or 1)
    columns = sheet.columns(names)
    if dated := [name for name in columns if looks_like_stamps(sheet, name)]:
        remedy = "for the time between two such columns, give END-START"
        raise ValueError(f"{option(meaning)} must name a column of durations, and {dated[0]!r} holds dates: {remedy}")
    sheet.used.update(columns)
    return Wanted(meaning, _label(columns), [bare_column(sheet, name, False, scale is not None) for name in columns])


def in_one_unit(units: LogUnits, *wanted: Wanted) -> list[Times]:
    """Return each of these series of times, all in one unit. The sheet's notes say how each was read."""
    resolved, unit = resolve([column for each in wanted for column in each.columns], units)
    series = []
    for each in wanted:
        parts, resolved = resolved[: len(each.columns)], resolved[len(each.columns) :]
        first, *others = (part.values for part in parts)
        each.columns[0].sheet.notes.append(f"{each.meaning}{parts[0].how} from {each.label}")
        if each.is_difference:
            series.append(Times(each.scale * (first - others[0]), unit, still_open=first.isna() & others[0].notna()))
        else:
            series.append(Times(sum(others, first), unit, dates=each.columns[0].dates))
    return series


def durations_or_points(sheet: Sheet, names: str, units: LogUnits, timestamps: bool) -> tuple[Times, bool]:
    """Return a column that may be either, and whether it holds points in time."""
    if not sheet.difference(names):
        columns = sheet.columns(names)
        if timestamps or _holds_stamps(sheet, columns[0]) or (len(columns) == 2 and _is_date_and_time(sheet, *columns)):
            (times,) = in_one_unit(units, points(sheet, names, "stamps"))
            if isinstance(units.scale, WithUnit) and times.unit is None:  # the numbers count ticks of that length
                times = times._replace(unit="seconds")
            return times._replace(values=times.values * units.scale), True
        clock = _times_of_day(sheet, columns[0]) if sheet.dialect.clock is None else None
        if clock is not None and clock.median() >= _HOUR and (_rises(clock) or _is_called_a_time(columns[0])):
            remedy = f"give {option('timestamps', True)}, or if they are durations {option('clock', 'hh:mm')}"
            raise ValueError(f"{sheet.source}: {columns[0]!r} seems to hold times of day: {remedy}")
    return in_one_unit(units, durations(sheet, names, "durations", units.scale))[0], False


def _is_date_and_time(sheet: Sheet, date: str, time: str) -> bool:
    return holds_dates(sheet, date) and (date_beside(sheet, time) == date or _times_of_day(sheet, time) is not None)


def _is_called_a_time(column: str) -> bool:
    return bool(re.fullmatch("(call)?(time|timeofday|(start|arriv|enter|begin).*)", heading(column).key))


def warn_of_zeros(sheet: Sheet, seconds: pd.Series, argument: str = "where") -> None:
    """Tell of durations of 0 that go with one label, as those of callers who hung up do."""
    zero = seconds == 0
    if not zero.any() or not (seconds > 0).any():
        return
    unused = sheet.cells.columns.difference(list(sheet.used), sort=False)
    variety = {name: as_text(sheet.cells[name].iloc[:1000]).nunique() for name in unused}
    for name in sorted((name for name in unused if variety[name] <= _FEW_LABELS), key=variety.__getitem__):
        labels = as_text(sheet.cells[name])
        shares = zero[labels.index].groupby(labels).agg(["mean", "sum"]).sort_values("sum")
        if len(shares) > 1 and shares["mean"].iloc[-1] == 1 and shares["sum"].iloc[-1] > zero.sum() / 2:
            label, comparison = shares.index[-1], "!=" if argument == "where" else "="
            cause = f"the {shares['sum'].iloc[-1]:,} rows with {name}={label} all have a duration of 0"
            effect = f"which takes the mean from {seconds[seconds > 0].mean():.4g} to {seconds.mean():.4g}"
            remedy = f"if they were never served, give {option(argument, f'{name}{comparison}{label}')}"
            warn(f"{sheet.source}: {cause}, {effect}: {remedy}")
            return


def trace(sheet: Sheet, arrivals: str, services: str, units: LogUnits) -> tuple[Times, Times]:
    """Return each customer's time of arrival and of service. One who is still there is given the mean service."""
    wanted = points(sheet, arrivals, "arrivals"), durations(sheet, services, "durations", units.scale)
    times, lengths = in_one_unit(units, *wanted)
    warn_of_zeros(sheet, lengths.values)
    if lengths.still_open is not None and lengths.still_open.any():
        cause = f"{lengths.still_open.sum():,} rows are still open, from row {lengths.still_open.idxmax()}"
        warn(f"{sheet.source}: {cause}; they count as arrivals, and the replay gives them the mean duration")
        mean = lengths.values[lengths.values >= 0].mean()
        lengths = lengths._replace(values=lengths.values.mask(lengths.still_open, mean))
    return times, lengths


def load_statement(calls: int, span: float, mean: float, unit: str | None) -> str:
    """Return what a log's numbers came to, so that a mistake in their units shows."""
    load = f"an offered load of {calls * mean / span:.4g} erlangs"
    return f"{calls:,} arrivals in {readable(span, unit)}, with a mean duration of {readable(mean, unit)}: {load}"
