"""Which rows of a log or a forecast count: not its totals, and only those that the user's conditions keep."""

import dataclasses
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.errors import option
from qjax.tables import TEXT_KINDS
from qjax.tables.clock import CLOCK
from qjax.tables.datetimes import (
    DATES,
    ONE_DAY,
    first_cell,
    has_no_date,
    has_only_weekdays,
    holds_dates,
    in_zone,
    looks_like_stamps,
    one_column,
    spans,
    weekday_of,
)
from qjax.tables.header import is_datum
from qjax.tables.numbers import as_text, numbers
from qjax.tables.sheet import Sheet, heading, plain_name
from qjax.tables.zones import wall_clock, warn_if_utc
from qjax.units import SECONDS, parse_duration, parse_quantity

_TOTAL_WORDS = "(?:sub-?)?totals?|totale|totaal|sum|summe|gesamt|summary|average|avg|итого|всего|合计|合計|总计"
_TOTAL = f"(?i)^(?:.* )?(?:{_TOTAL_WORDS})(?:[ :(/].*)?$"
_NO_UNIT = re.compile("|n|calls|count|number|(hh_)?mm_ss|hh_mm")
_TIME_OR_DATE = r"\d:\d\d|\d[-/.]\w+[-/.]\d"
_SAMPLE = 200  # So many cells show what a column holds.
_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*)", re.DOTALL)
_COMPARISONS: dict[str, Callable] = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _holds_data(cells: pd.Series) -> bool:
    sample = cells.iloc[:_SAMPLE].dropna()
    return len(sample) > 0 and all(map(is_datum, sample))


def with_units_in_headings(sheet: Sheet) -> Sheet:
    """Move a row of units, just below the header, into it."""
    first = {name: plain_name(cell) for name, cell in sheet.cells.iloc[0].dropna().items()}
    below = sheet.cells.iloc[1:]
    above_data = [text for name, text in first.items() if _holds_data(below[name])]
    if not above_data or not all(text in SECONDS or _NO_UNIT.fullmatch(text) for text in first.values()):
        return sheet
    names = {name: f"{name} ({text})" for name, text in first.items() if text in SECONDS or "_" in text}
    sheet = skipping(sheet, pd.Series(np.arange(len(sheet.cells)) == 0, sheet.cells.index), "of units")
    return dataclasses.replace(sheet, cells=sheet.cells.rename(columns=names))


def _holds_times(cells: pd.Series) -> bool:
    first = cells.iloc[:_SAMPLE].dropna().astype(str)
    return len(first) > 0 and first.str.contains(_TIME_OR_DATE).mean() >= 0.5


def total_rows(sheet: Sheet) -> pd.Series:
    """Return which rows sum up the others.

    Their label stands among the times, or they lack the time that the others have. So a queue that is called
    Total stays. In a table without times, a label among numbers or at the start of the last row will do.
    """
    cells, totals = sheet.cells, pd.Series(False, sheet.cells.index)
    for name in (name for name, kind in cells.dtypes.items() if kind.kind in TEXT_KINDS):
        text = as_text(cells[name])
        labels = text[text.str.contains(_TOTAL)].index
        if len(labels) == 0 or len(labels) == len(cells):
            continue
        others = cells.iloc[: _SAMPLE + len(labels)].drop(index=labels, errors="ignore")
        timed = [other for other in cells.columns if _holds_times(others[other]) and others[other].notna().all()]
        if _holds_times(others[name]) or (not timed and _holds_data(others[name])):
            totals[labels] = True
        elif timed:
            totals[labels] |= cells.loc[labels, timed].isna().any(axis=1)
        elif name == cells.columns[0] and labels.tolist() == [cells.index[-1]]:
            totals[labels] = True
    return totals


def without_totals(sheet: Sheet) -> Sheet:
    """Leave out the rows that sum up the others."""
    totals = total_rows(sheet)
    return skipping(sheet, totals, "of totals") if totals.any() else sheet


def skipping(sheet: Sheet, rows: pd.Series, kind: str) -> Sheet:
    """Leave out rows that are no data, and so no evidence either."""
    count, first = int(rows.sum()), rows.idxmax()
    sheet.notes.append(
        f"skipped row {first} {kind}" if count == 1 else f"skipped {count:,} rows {kind}, from row {first}"
    )
    everything = None if sheet.everything is None else sheet.everything.drop(index=rows.index[rows])
    return dataclasses.replace(sheet, cells=sheet.cells[~rows], everything=everything)


class Condition(NamedTuple):
    """A user's condition on a column, such as outcome=answered."""

    name: str
    comparison: str
    value: str

    def __str__(self) -> str:
        return "".join(self)


def conditions(argument: str, given: str | Iterable[str] | None) -> list[Condition]:
    """Return the conditions that the user gave as this argument."""
    parsed = []
    for text in [given] if isinstance(given, str) else given or ():
        if not (match := isinstance(text, str) and _CONDITION.fullmatch(text.strip())):
            raise ValueError(f"{option(argument)} must be NAME=VALUE, or have !=, < or >, not {text!r}")
        parsed.append(Condition(match[1], match[2].replace("==", "="), match[3]))
    return parsed


def _local(sheet: Sheet, columns: list[str], times: pd.Series) -> pd.Series:
    """Return the times by the clocks that a condition's hours and days refer to."""
    warn_if_utc(sheet.source, times, sheet.dialect.timezone, "where")
    return times if times.dt.tz is None else in_zone(sheet, columns[-1], times)


def _as_times(sheet: Sheet, columns: list[str], value: str) -> tuple[pd.Series, Any]:
    """Return stamps as finely as the value is given: as days for a date, and as times of day for a time."""
    times = spans(sheet, columns).starts
    if (weekday := weekday_of(value)) is not None and ":" not in value and not has_only_weekdays(times):
        return _local(sheet, columns, times).dt.day_of_week, weekday
    # The value is read as the column's cells are, which may be what shows the order of day and month.
    cell = pd.DataFrame({columns[0]: [value]}, [f"of {option('where')}"])
    given = Sheet(sheet.source, cell, sheet.dialect, everything=sheet.evidence)
    bound = one_column(given, columns[0]).starts
    if bound.dt.tz is not None and (times.dt.tz or sheet.dialect.timezone) and not has_no_date(bound):
        return in_zone(sheet, columns[-1], times), bound.iloc[0]
    if bound.dt.tz is not None and times.dt.tz is not None:
        times = times.dt.tz_convert("UTC")
    else:
        times = _local(sheet, columns, times)
    times, bound = wall_clock(times), wall_clock(bound)
    if has_no_date(bound):
        return times - times.dt.normalize(), (bound - bound.dt.normalize()).iloc[0] + ONE_DAY * int(
            value.startswith("24")
        )
    return times if re.search(CLOCK, value) else times.dt.normalize(), bound.iloc[0]


def _as_numbers(sheet: Sheet, column: str, value: str) -> tuple[pd.Series, float] | None:
    try:
        bound = parse_quantity(column, value)
    except ValueError:
        return None
    # A bare value is in the column's own unit.
    unit = SECONDS.get(heading(column).unit or "", 1.0) if parse_duration(value) is not None else 1.0
    values = numbers(sheet, column, duration=True, unit=unit, lenient=True)
    return None if values.dtype == object else (values, bound)


def meets(sheet: Sheet, condition: Condition) -> pd.Series:
    """Return which rows meet the condition. Numbers and times are compared as such, and text in any letter case."""
    columns, value = sheet.columns(condition.name), condition.value
    column, ordered = columns[0], condition.comparison in _COMPARISONS
    dated = looks_like_stamps(sheet, column) or (column in sheet.named(DATES) and holds_dates(sheet, column))
    clocked = bool(re.fullmatch(CLOCK, value) and re.match(CLOCK, str(first_cell(sheet, column))))
    pair: tuple[pd.Series, Any] | None = None
    if value and (len(columns) > 1 or dated or (clocked and not _is_duration(sheet, column))):
        pair = _as_times(sheet, columns, value)
    elif value and (ordered or is_datum(value) or value == "inf"):
        pair = _as_numbers(sheet, column, value)
    if ordered and pair is None:
        raise ValueError(f"{sheet.source}: {condition} needs numbers or times, in the column and as the value")
    if pair is None:
        same = as_text(sheet.cells[column]).reindex(sheet.cells.index).fillna("").str.lower() == value.lower()
    elif ordered:
        return _COMPARISONS[condition.comparison](*pair)
    else:
        cells, bound = pair
        same = pd.Series(np.isclose(cells, bound, 1e-9, 0), cells.index) if cells.dtype.kind == "f" else cells == bound
    return same.astype(bool) ^ (condition.comparison == "!=")


def _is_duration(sheet: Sheet, column: str) -> bool:
    """Return whether the user or the heading has said that the column's clock values are minutes and seconds."""
    return "mm:ss" in (sheet.dialect.clock, heading(column).clock) and str(first_cell(sheet, column)).count(":") == 1


def none_meets(sheet: Sheet, condition: Condition) -> str:
    """Return the message for a condition that no row meets."""
    common = as_text(sheet.cells[sheet.columns(condition.name)[0]]).value_counts().index[:5]
    return f"{sheet.source}: no row has {condition}; that column holds values such as {', '.join(map(repr, common))}"


def where(sheet: Sheet, wanted: list[Condition]) -> Sheet:
    """Keep the rows that meet every condition."""
    for condition in wanted:
        kept = meets(sheet, condition)
        if not kept.any():
            raise ValueError(none_meets(sheet, condition))
        sheet.used.update(sheet.columns(condition.name))
        sheet.notes.append(f"kept {kept.sum():,} of {len(kept):,} rows with {condition}")
        sheet = sheet.keeping(kept)
    return sheet
