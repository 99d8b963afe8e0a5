"""A table of shifts, in a file or a DataFrame: when each one is worked, its breaks, its cost and its limits."""

import dataclasses
import datetime
import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax.arguments.files import FileArguments, TableOrFile
from qjax.errors import in_command, option, unknown, warn
from qjax.tables.clock import DAY, FROM_TO, HOUR, NO_TIME, bare_times_of_day, time_of_day, two_times_of_day
from qjax.tables.datetimes import WEEKDAYS
from qjax.tables.filters import without_totals
from qjax.tables.numbers import numbers
from qjax.tables.reading import read_table
from qjax.tables.sheet import Dialect, Sheet, heading, key, plain_name, sheet_of
from qjax.units import SECONDS
from qjax.workforce.shift_rules import COST, DAILY_COST, HOURLY_COST, PRICES, Break, Price, Shift

_NAMES = {
    "start": ("start", "start_time", "shift_start", "starts", "begin", "from"),
    "end": ("end", "end_time", "shift_end", "ends", "finish", "to", "until"),
    "length": ("length", "shift_length", "duration", "shift_duration", "hours"),
    "shift": ("shift", "shift_name", "name", "shift_id", "id"),
    "min": ("min", "minimum", "min_agents"),
    "max": ("max", "maximum", "max_agents"),
    "days": ("days", "day", "weekdays", "weekday"),
}
_MOST_BREAKS = 9  # Columns such as break_2_start are looked for up to this number.
# Each break's own name in the columns, with the others that it may have.
_BREAKS = {"break": ("break", "break_1"), "lunch": ("lunch", "lunch_break", "meal")}
_BREAKS |= {f"break_{number}": (f"break_{number}",) for number in range(2, _MOST_BREAKS + 1)}
_OF_A_BREAK = {
    "start": ("start", "start_time", "from", "at"),
    "length": ("length", "duration"),
    "end": ("end", "end_time", "to"),
}
_NAMES |= {
    f"{pause}_{part}": tuple(f"{name}_{ending}" for name in names for ending in endings)
    for pause, names in _BREAKS.items()
    for part, endings in _OF_A_BREAK.items()
}

# The heading of a cost has one of the first words, and no words but those of these four sets. So "cost centre" is none.
_COST_WORDS = {"cost", "costs", "price", "pay", "wage"}
_DAILY_WORDS, _HOURLY_WORDS = {"daily", "day"}, {"hourly", "hour", "hr", "h"}
_OTHER_WORDS = {"per", "a", "an", "of", "in", "shift", "agent", "person", "employee", "worker", "usd", "eur", "gbp"}
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:USD|EUR|GBP)(?![a-z])", re.IGNORECASE)
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)( 00:00:00)?")
_SETS_OF_DAYS = {"weekday": range(5), "weekend": range(5, 7), "daily": range(7), "all": range(7), "everyday": range(7)}
# Bare numbers are hours if none passes the first limit, minutes if none passes the second, and otherwise seconds.
_BARE_LIMITS = {"length": (24, 899), "break_length": (4, 240)}
_LONGEST_BREAK = 4 * HOUR  # Under a heading such as "Break 1", a larger time is the time of day at which it starts.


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


def _kind_of_price(column: str) -> str | None:
    """Return which of `PRICES` a heading such as "Daily cost per agent" or "Cost (per hour)" names, or None."""
    words = set(plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column)).split("_"))
    if words & _HOURLY_WORDS:
        kind, cost_words = HOURLY_COST, _COST_WORDS | {"rate"}
        others = words - _HOURLY_WORDS
    else:
        kind, cost_words = DAILY_COST if words & _DAILY_WORDS else COST, _COST_WORDS
        others = words - _DAILY_WORDS
    if key(column) == "shiftcost" or (others & cost_words and others <= cost_words | _OTHER_WORDS):
        return kind
    return None


def _is_a_start(cells: pd.Series) -> bool:
    """Return whether a column under a heading such as "Break 1" has times of day, and not lengths."""
    clocked = [cell for cell in cells.dropna() if not re.fullmatch(r"[\d.,]+( ?h)?", str(cell))]
    return any((time_of_day(cell) or 0) > _LONGEST_BREAK for cell in clocked)


def _columns(sheet: Sheet, named: Mapping[str, str]) -> dict[str, str]:
    """Return the table's column of each kind, first those that the user names. Raise if the hours are missing."""
    found = {kind: sheet.column(name) for kind, name in named.items()}

    def take(kind: str, columns: list[str]) -> None:
        if free := [column for column in columns if column not in found.values()]:
            found.setdefault(kind, free[0])

    for kind, names in _NAMES.items():
        take(kind, sheet.named(names))
    for kind in PRICES:
        if found.keys().isdisjoint(PRICES):
            take(kind, [column for column in sheet.cells.columns if _kind_of_price(column) == kind])
    for pause, names in _BREAKS.items():
        for column in sheet.named(names):
            is_start = f"{pause}_length" in found or _is_a_start(sheet.cells[column])
            take(f"{pause}_start" if is_start else f"{pause}_length", [column])
    missing = [] if "start" in found else ["start"]
    missing += [] if found.keys() & {"end", "length"} else ["end"]
    if missing:
        complaints = [str(unknown("column", name, sheet.cells.columns)) for name in missing]
        advice = f"a shift needs start, and end or length, which {option('shift_columns')} can name"
        sheet.refuse([*complaints, advice])
    for kind, column in found.items():
        sheet.use([column], kind)
    return found


def _warn_of_unused_columns(sheet: Sheet) -> None:
    """Tell of each column that is not used although it holds numbers or times, which may well have been meant."""

    def is_a_figure(cell: Any) -> bool:
        text = _CURRENCY.sub("", str(cell)).strip()
        return re.fullmatch(r"[-+]?\d[\d.,: ]*([a-z%]{0,7})", text.lower()) is not None or bool(two_times_of_day(text))

    for column in sheet.cells.columns:
        cells = sheet.cells[column].dropna()
        if column not in sheet.used and len(cells) and all(map(is_a_figure, cells)):
            example = option("shift_columns", f"cost={column}" if in_command() else {"cost": column})
            remedy = f"if it is a cost, a limit or a break, say which, as in {example}; or else delete it"
            warn(f"{sheet.source}: the column {column!r} holds numbers or times, and is not used: {remedy}")


def _amounts(sheet: Sheet, column: str) -> pd.Series:
    """Return a column of costs as numbers. They may have the sign of one currency."""
    cells = sheet.cells[column]
    signs = cells.map(lambda cell: "".join(_CURRENCY.findall(cell)).upper() if isinstance(cell, str) else "")
    if (signed := signs[signs != ""]).empty:
        return numbers(sheet, column)
    if (differs := signed != signed.iloc[0]).any():
        raise sheet.error(differs.idxmax(), column, f"is not in {signed.iloc[0]}: give all costs in one currency")
    bare = cells.map(lambda cell: _CURRENCY.sub("", cell).strip() if isinstance(cell, str) else cell)
    return numbers(dataclasses.replace(sheet, cells=sheet.cells.assign(**{column: bare}), everything=None), column)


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


class _Cells:
    """A table of shifts, read by the kinds of its columns. A kind that it does not have is all NaN."""

    def __init__(self, sheet: Sheet, columns: dict[str, str]) -> None:
        self.sheet, self.columns, self.blank = sheet, columns, pd.Series(np.nan, sheet.cells.index)

    def raw(self, kind: str) -> pd.Series:
        return self.sheet.cells[self.columns[kind]] if kind in self.columns else self.blank

    def read(self, kind: str, reader: Callable[..., pd.Series], *how: Any) -> pd.Series:
        return reader(self.sheet, self.columns[kind], *how) if kind in self.columns else self.blank

    def require(self, good: pd.Series, kinds: str, problem: str) -> None:
        """Raise with the first row that is not good, in the first of these kinds of column that the table has."""
        if not good.all():
            column = next(self.columns[kind] for kind in kinds.split() if kind in self.columns)
            raise self.sheet.error((~good).idxmax(), column, problem)


def _break_columns(cells: _Cells, pause: str, start: pd.Series) -> pd.DataFrame:
    """Return one break of each shift, as its `length`, which is 0 for none, and how long `after` the start it is."""
    start_kind, length_kind = f"{pause}_start", f"{pause}_length"
    break_start, break_end = (cells.read(kind, _times_of_day) for kind in (start_kind, f"{pause}_end"))
    length = cells.read(length_kind, _lengths, "break_length").fillna((break_end - break_start) % DAY).fillna(0)
    cells.require(length >= 0, length_kind, "must not be negative")
    cells.require(break_end.isna() | (length > 0), f"{pause}_end", "ends a break that has no start and no length")
    # A break's start such as 4h counts from the start of its shift.
    is_relative = cells.raw(start_kind).map(lambda cell: bool(re.fullmatch(r"\d+ ?h", str(cell)))).astype(bool)
    after = ((break_start - start) % DAY).mask(is_relative, break_start)
    if after.notna().any() and cells.columns[start_kind] in cells.sheet.named(_BREAKS[pause]) and not length.any():
        column = cells.columns[start_kind]
        cause = f"{cells.sheet.source}: the breaks in {column!r} have no length, and so are left out"
        warn(f"{cause}: add a column {f'{column} length'!r}")
    else:
        cells.require(after.isna() | (length > 0), start_kind, f"starts a break that has no {length_kind}")
    return pd.DataFrame({"length": length, "after": after.where(length > 0)})


def _breaks_in_order(breaks: list[Break]) -> tuple[Break, ...]:
    """Return a shift's breaks in the order of their columns, but with those that have a start in the order of time."""
    in_time = iter(sorted((pause for pause in breaks if pause.after is not None), key=lambda pause: pause.begin))
    return tuple(pause if pause.after is None else next(in_time) for pause in breaks)


def _shifts_of(sheet: Sheet, named: Mapping[str, str]) -> list[Shift]:
    """Return the shifts of a table, or raise with the cell that is at fault."""
    sheet = without_totals(sheet)
    if named.keys().isdisjoint({"start", "end"}):
        sheet = _with_hours_split(sheet)
    cells = _Cells(sheet, _columns(sheet, named))
    columns, require = cells.columns, cells.require
    if cells.blank.empty:
        raise ValueError(f"{sheet.source} has no shifts")

    start, end = cells.read("start", _times_of_day), cells.read("end", _times_of_day)
    require(start.notna(), "start", "must be the time at which the shift starts")
    in_order = [kind for column in sheet.cells.columns for kind, own in columns.items() if own == column]
    pauses = dict.fromkeys(name for kind in in_order if (name := kind.rpartition("_")[0]) in _BREAKS)
    breaks = {pause: _break_columns(cells, pause, start) for pause in pauses}
    unpaid = sum((each.length for each in breaks.values()), cells.blank.fillna(0))

    length, until_end = cells.read("length", _lengths, "length"), ((end - start) % DAY).replace(0, DAY)
    agrees = until_end.isna() | length.isna() | (length == until_end) | (length == until_end - unpaid)
    require(agrees, "length", "is not the time from the shift's start to its end: mend it, or leave one of them out")
    length = until_end.fillna(length)
    require((length > 0) & (length <= DAY), "length end", "must give the shift a length of up to 24 hours")
    for pause, own in breaks.items():
        too_long = "makes the break as long as its shift, or longer: shorten it"
        require((unpaid < length) | (own.length == 0), f"{pause}_length {pause}_end", too_long)
        require(
            ~(own.after + own.length > length), f"{pause}_start", "starts a break that does not lie within its shift"
        )
    for (_, first), (pause, second) in itertools.combinations(breaks.items(), 2):
        overlaps = (first.after < second.after + second.length) & (second.after < first.after + first.length)
        require(~overlaps, f"{pause}_start", "starts a break that overlaps another")

    price = next((kind for kind in PRICES if kind in columns), COST)
    cost = cells.read(price, _amounts)
    require(cost.isna().all() | cost.between(0, np.inf, "left"), price, "must be a cost of 0 or more, like the others")
    least, most = cells.read("min", numbers).fillna(0), cells.read("max", numbers).fillna(np.inf)
    require((least >= 0) & (least % 1 == 0), "min", "must be a whole number of people")
    require((most % 1 == 0) | (most == np.inf), "max", "must be a whole number of people")
    require(most >= least, "max", "is less than the shift's min")
    days = {row: _days(cell) for row, cell in cells.raw("days").dropna().items() if str(cell).strip()}
    require(pd.Series(days, dtype=object).notna(), "days", "is not a list of days, such as Mon-Fri, Sat or 2026-03-02")
    _warn_of_unused_columns(sheet)

    names, shifts = cells.raw("shift"), []
    for row in cells.blank.index:
        own_breaks = [
            Break(int(own.length[row]), None if np.isnan(own.after[row]) else int(own.after[row]))
            for own in breaks.values()
            if own.length[row] > 0
        ]
        shift = Shift(
            name="",
            start=int(start[row]),
            length=int(length[row]),
            price=None if np.isnan(cost[row]) else Price(float(cost[row]), price),
            least=int(least[row]),
            most=float(most[row]),
            days=days.get(row),
            breaks=_breaks_in_order(own_breaks),
        )
        shifts.append(shift._replace(name=shift.hours if pd.isna(names[row]) else str(names[row])))
    return shifts


def _named_columns(given: Mapping[str, str] | Sequence[str] | str | None) -> dict[str, str]:
    """Return the user's name for each kind of column, from a dict or from text such as cost=Daily rate."""
    if isinstance(given, Mapping):
        pairs = [(str(kind), str(name)) for kind, name in given.items()]
    else:
        pairs = [str(text).partition("=")[::2] for text in ([given] if isinstance(given, str) else given or ())]
    named: dict[str, str] = {}
    for kind, name in pairs:
        if not name.strip():
            raise ValueError(f"{option('shift_columns')} takes a kind and a heading, as in cost=Rate, not {kind!r}")
        if (kind := plain_name(kind)) not in (*_NAMES, *PRICES):
            raise unknown(f"kind of column in {option('shift_columns')}", kind, (*PRICES, *_NAMES))
        if kind in named or (kind in PRICES and not named.keys().isdisjoint(PRICES)):
            raise ValueError(f"{option('shift_columns')} names two columns for the {kind}: leave out one")
        named[kind] = name.strip()
    return named


def read_shifts(table: TableOrFile, columns: Any = None, file: FileArguments | None = None) -> tuple[list[Shift], str]:
    """Return the shifts in a DataFrame or a file, and how it was understood. `columns` are any that the user names."""
    named = _named_columns(columns)
    if isinstance(table, str | os.PathLike):
        wanted = [*named.values(), COST, "break", *itertools.chain(*_NAMES.values())]
        sheet = read_table(Path(table), wanted, Dialect.among(file or FileArguments(), sheet=None))
    else:
        sheet = sheet_of("shifts", table)
    return _shifts_of(sheet, named), sheet.summary()
