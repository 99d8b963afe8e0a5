"""A table of shifts, in a file or a DataFrame: when each one is worked, its break, its cost and its limits."""

import dataclasses
import datetime
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.arguments.files import FileArguments, TableOrFile
from qjax.errors import unknown
from qjax.tables.clock import DAY, FROM_TO, NO_TIME, bare_times_of_day, clock_text, time_of_day, two_times_of_day
from qjax.tables.datetimes import WEEKDAYS
from qjax.tables.filters import without_totals
from qjax.tables.numbers import numbers
from qjax.tables.reading import read_table
from qjax.tables.sheet import Dialect, Sheet, heading, key, sheet_of
from qjax.units import SECONDS

_NAMES = {
    "start": ("start", "start_time", "shift_start", "starts", "begin", "from"),
    "end": ("end", "end_time", "shift_end", "ends", "finish", "to", "until"),
    "length": ("length", "shift_length", "duration", "hours"),
    "shift": ("shift", "shift_name", "name"),
    "cost": ("cost", "shift_cost"),
    "min": ("min", "minimum", "min_agents"),
    "max": ("max", "maximum", "max_agents"),
    "days": ("days", "day", "weekdays", "weekday"),
    "break_start": ("break_start", "break_from", "break_at"),
    "break_length": ("break_length", "break_duration", "break"),
    "break_end": ("break_end", "break_to"),
}
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)( 00:00:00)?")
_SETS_OF_DAYS = {"weekday": range(5), "weekend": range(5, 7), "daily": range(7), "all": range(7), "everyday": range(7)}
# Bare numbers are hours if none passes the first limit, minutes if none passes the second, and otherwise seconds.
_BARE_LIMITS = {"length": (24, 899), "break_length": (4, 240)}


class Shift(NamedTuple):
    """A way in which one person can work on one day. Times are whole seconds."""

    name: str
    start: int  # from midnight
    length: int  # with the break
    cost: float | None = None  # None for the hours paid
    least: int = 0  # people on it, each day
    most: float = np.inf
    days: frozenset[int | datetime.date] | None = None  # on which it may start: weekdays, with 0 for Monday, or dates
    break_after: int | None = None  # from the start; None for a break that is still to be placed
    break_length: int = 0

    @property
    def hours(self) -> str:
        return f"{clock_text(self.start)}-{clock_text(self.start + self.length)}"


def _times_of_day(sheet: Sheet, column: str) -> pd.Series:
    """Return a column's seconds from midnight. Bare numbers are hours, shares of a day, as in 630, or seconds."""
    cells = sheet.cells[column]
    clocked = cells.map(lambda cell: not re.fullmatch(r"[\d.,]+|nan|None", str(cell))).astype(bool) & cells.notna()
    bare = numbers(sheet.keeping(~clocked), column)
    is_doubtful = (bare.max() > 24) & (bare.max() <= 2400) & (bare < 100) & (bare % 15 != 0)  # 6 beside 1430, say
    bare = bare_times_of_day(bare, small_are_hours=True, large_are_seconds=True).mask(is_doubtful, NO_TIME)
    seconds = cells[clocked].map(time_of_day).astype(float).fillna(NO_TIME).reindex(cells.index).fillna(bare).round()
    if (bad := (seconds < 0) | (seconds > 2 * DAY)).any():
        raise sheet.error(bad.idxmax(), column, "is not a time of day, such as 06:00; the column `days` gives the days")
    return seconds % DAY


def _lengths(sheet: Sheet, column: str, kind: str) -> pd.Series:
    """Return a column's durations in seconds. One such as 8:30 is in hours and minutes, unless its heading differs."""
    clocked = dataclasses.replace(
        sheet, dialect=Dialect(decimal=sheet.dialect.decimal, clock=heading(column).clock or "hh:mm")
    )
    with_unit = numbers(clocked, column, duration=True, unit=0.0)
    bare = numbers(clocked, column, duration=True) - with_unit
    fitting = (unit for unit, most in zip(("hours", "minutes"), _BARE_LIMITS[kind]) if bare.max() <= most)
    unit = heading(column).unit or next(fitting, "seconds")
    if (bare > 0).any():
        sheet.notes.append(f"{column!r} in {unit}")
    return (with_unit + bare * SECONDS[unit]).round()


def _weekday(word: str) -> int | None:
    return next((day for day, name in enumerate(WEEKDAYS) if len(word) > 1 and name.startswith(word)), None)


def _days(cell: Any) -> frozenset[int | datetime.date] | None:
    """Return the days in a cell such as Mon-Fri, "Sat, Sun", weekdays or 2026-03-02; or None if it is not that."""
    text = str(cell).lower()
    try:
        days: set[int | datetime.date] = {datetime.date.fromisoformat(date) for date, _ in _ISO_DATE.findall(text)}
    except ValueError:
        return None
    text = FROM_TO.sub("-", _ISO_DATE.sub(" ", text).replace(".", "").replace("every day", "daily"))
    for part in filter(None, re.split(r"\band\b|[\s,;/+&|]", text.strip("[]()").replace("'", ""))):
        ends = [_weekday(word.removesuffix("s") if len(word) > 4 else word) for word in part.split("-")]
        if part.removesuffix("s") in _SETS_OF_DAYS:
            days.update(_SETS_OF_DAYS[part.removesuffix("s")])
        elif len(ends) > 2 or ends[0] is None or ends[-1] is None:
            return None
        else:
            days.update((ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1))
    return frozenset(days) or None


def _columns(sheet: Sheet) -> dict[str, str]:
    """Return the column that the table has for each of `_NAMES`, or raise if it does not say when its shifts are."""
    found = {kind: matches[0] for kind, names in _NAMES.items() if (matches := sheet.named(names))}
    missing = [] if "start" in found else ["start"]
    missing += [] if found.keys() & {"end", "length"} else ["end"]
    if missing:
        complaints = [str(unknown("column", name, sheet.cells.columns)) for name in missing]
        sheet.refuse([*complaints, "a shift needs start, and end or length"])
    for kind, column in found.items():
        sheet.use([column], kind)
    return found


def _with_hours_split(sheet: Sheet) -> Sheet:
    """Return the sheet with a start and an end, if it has in their place a column of hours such as 06:00-14:00."""
    if sheet.named(_NAMES["end"]):
        return sheet
    for column in sheet.named(("start", "hours", "time", *_NAMES["shift"])):
        if all(map(two_times_of_day, sheet.cells[column])):
            parts = [FROM_TO.split(str(cell)) for cell in sheet.cells[column]]
            others = sheet.cells.drop(columns=[] if key(column) in map(key, _NAMES["shift"]) else [column])
            return dataclasses.replace(
                sheet, cells=others.assign(**dict(zip(("start", "end"), zip(*parts)))), everything=None
            )
    return sheet


def _shifts_of(sheet: Sheet) -> list[Shift]:
    """Return the shifts of a table, or raise with the cell that is at fault."""
    sheet = _with_hours_split(without_totals(sheet))
    columns, blank = _columns(sheet), pd.Series(np.nan, sheet.cells.index)
    if blank.empty:
        raise ValueError(f"{sheet.source} has no shifts")

    def require(good: pd.Series, kinds: str, problem: str) -> None:
        if not good.all():
            raise sheet.error(
                (~good).idxmax(), next(columns[kind] for kind in kinds.split() if kind in columns), problem
            )

    start, end, break_start, break_end = (
        _times_of_day(sheet, columns[kind]) if kind in columns else blank
        for kind in ("start", "end", "break_start", "break_end")
    )
    length, break_length = (_lengths(sheet, columns[kind], kind) if kind in columns else blank for kind in _BARE_LIMITS)
    cost, least, most = (numbers(sheet, columns[kind]) if kind in columns else blank for kind in ("cost", "min", "max"))

    require(start.notna(), "start", "must be the time at which the shift starts")
    break_length = break_length.fillna((break_end - break_start) % DAY).fillna(0)
    until_end = ((end - start) % DAY).replace(0, DAY)
    agrees = until_end.isna() | length.isna() | (length == until_end) | (length == until_end - break_length)
    require(agrees, "length", "is not the time from the shift's start to its end: mend it, or leave one of them out")
    length = until_end.fillna(length)
    require((length > 0) & (length <= DAY), "length end", "must give the shift a length of up to 24 hours")
    require(break_length >= 0, "break_length", "must not be negative")
    require(
        break_length < length, "break_length break_end", "makes the break as long as its shift, or longer: shorten it"
    )
    # A break's start such as 4h counts from the start of its shift.
    breaks = sheet.cells[columns["break_start"]] if "break_start" in columns else blank
    is_relative = breaks.map(lambda cell: bool(re.fullmatch(r"\d+ ?h", str(cell)))).astype(bool)
    break_after = ((break_start - start) % DAY).mask(is_relative, break_start)
    require(break_after.isna() | (break_length > 0), "break_start", "starts a break that has no break_length")
    require(~(break_after + break_length > length), "break_start", "starts a break that does not lie within its shift")
    require(cost.isna().all() | cost.between(0, np.inf, "left"), "cost", "must be a cost of 0 or more, like the others")
    least, most = least.fillna(0), most.fillna(np.inf)
    require((least >= 0) & (least % 1 == 0), "min", "must be a whole number of people")
    require((most % 1 == 0) | (most == np.inf), "max", "must be a whole number of people")
    require(most >= least, "max", "is less than the shift's min")
    named_days = sheet.cells[columns["days"]] if "days" in columns else blank
    days = {row: _days(cell) for row, cell in named_days.dropna().items() if str(cell).strip()}
    require(pd.Series(days, dtype=object).notna(), "days", "is not a list of days, such as Mon-Fri, Sat or 2026-03-02")

    names = sheet.cells[columns["shift"]] if "shift" in columns else blank
    shifts = []
    for row in blank.index:
        shift = Shift(
            name="",
            start=int(start[row]),
            length=int(length[row]),
            cost=None if np.isnan(cost[row]) else float(cost[row]),
            least=int(least[row]),
            most=float(most[row]),
            days=days.get(row),
            break_after=None if np.isnan(break_after[row]) else int(break_after[row]),
            break_length=int(break_length[row]),
        )
        shifts.append(shift._replace(name=shift.hours if pd.isna(names[row]) else str(names[row])))
    return shifts


def read_shifts(table: TableOrFile, file: FileArguments | None = None) -> tuple[list[Shift], str]:
    """Return the shifts in a DataFrame or a file, and how it was understood."""
    if isinstance(table, str | os.PathLike):
        wanted = [name for names in _NAMES.values() for name in names]
        sheet = read_table(Path(table), wanted, Dialect.among(file or FileArguments(), sheet=None))
    else:
        sheet = sheet_of("shifts", table)
    return _shifts_of(sheet), sheet.summary()
