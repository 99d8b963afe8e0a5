"""When the rows of a forecast start: which columns say so, and the lengths that follow."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from qjax.errors import QjaxWarning, unknown
from qjax.numerics.units import SECONDS, spoken
from qjax.tables import intervals
from qjax.tables.forecast_names import START
from qjax.tables.names import heading, key
from qjax.tables.sheet import Sheet
from qjax.tables.spans import DATES, Spans, date_beside, holds_dates, joined, one_column, spans
from qjax.tables.stamps import AmbiguousDate, first_cell, has_no_date


def _variety(sheet: Sheet, column: str) -> int:
    """Return how well a column reads as starts: 0 not at all, 1 as one time or as days, and 2 as times that differ."""
    try:
        starts = one_column(sheet, column).starts.dropna()
    except AmbiguousDate:
        return 1 + bool(sheet.cells[column].astype(str).str.contains(":").any())
    except ValueError:
        return 0
    return 1 + ((starts - starts.dt.normalize()).nunique() > 1) if len(starts) else 0


def find_start_columns(sheet: Sheet, given: str | None) -> list[str]:
    """Return one column, or a date and a time column, or none."""
    if given:
        return sheet.columns(given)
    named = [name for name in sheet.named(START) if heading(name).unit is None or key(name) in map(key, START)]
    candidates = named + [name for name in sheet.named(DATES) if holds_dates(sheet, name)]
    variety = {name: _variety(sheet, name) for name in candidates}
    faulty = [name for name in named if not variety[name] and re.search(r"\d:\d", str(first_cell(sheet, name)))]
    return faulty[:1] or sorted(candidates, key=lambda name: -variety[name])[:1]


def _times(sheet: Sheet, columns: list[str]) -> Spans:
    times = spans(sheet, columns)
    if len(columns) == 1 and has_no_date(times.starts):
        others = (name for name in sheet.named(START) if name != columns[0] and holds_dates(sheet, name))
        if date := date_beside(sheet, columns[0]) or next(others, None):
            try:
                times, columns = joined(sheet, date, columns[0]), [date, *columns]
            except AmbiguousDate as doubt:  # the times of day alone give the interval
                warnings.warn(f"{doubt}; the dates are not used", QjaxWarning, stacklevel=4)
    if times.starts.isna().any():
        raise sheet.error(times.starts.isna().idxmax(), columns[-1], "is not a start time")
    sheet.use(columns, "start")
    return times


def times_and_lengths(sheet: Sheet, columns: list[str], interval: float | None) -> tuple[Spans | None, np.ndarray]:
    """Return when the rows are, if that is known, and their seconds."""
    if interval is not None:
        times, stated, notes = None, None, len(sheet.notes)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):  # the option settles any doubt
            times = _times(sheet, columns) if columns else None
            notes = len(sheet.notes)
            stated = intervals.stated_lengths(sheet, times)
        sheet.notes[notes:] = [f"intervals of {spoken(interval)}, as given"]
        if stated is not None and not np.allclose(stated, interval):
            own = spoken(stated[np.abs(stated - interval).argmax()])
            message = f"{sheet.source} has rows of {own}, and every row is taken to last {spoken(interval)}, as given"
            warnings.warn(message, QjaxWarning, stacklevel=4)
        return times, np.full(len(sheet.cells), interval)
    only_ends = sheet.named(intervals.ENDS)[:1] if not columns or _holds_only_days(sheet, columns) else []
    times = _times(sheet, only_ends or columns) if only_ends or columns else None
    lengths = intervals.stated_lengths(sheet, None if only_ends else times)
    if lengths is None:
        if times is None:
            remedy = f"name it with --start-column, or {intervals.GIVE_IT}"
            raise ValueError(f"{sheet.source}: {unknown('column', 'start', sheet.cells.columns)}; {remedy}")
        step = intervals.step_between(times.starts)
        _refuse_days_of_many_rows(sheet, times.starts, step)
        intervals.warn_of_coarser_queues(sheet, times.starts, step)
        sheet.notes.append(f"intervals of {spoken(step)} from their steps")
        lengths = np.full(len(sheet.cells), step)
    if only_ends and times is not None:
        times = Spans(times.starts - pd.to_timedelta(lengths, unit="s"))
    return times, lengths


def _holds_only_days(sheet: Sheet, columns: list[str]) -> bool:
    return len(columns) == 1 and columns[0] in sheet.named(DATES) and _variety(sheet, columns[0]) < 2


def _refuse_days_of_many_rows(sheet: Sheet, starts: pd.Series, step: float) -> None:
    """Rows that share a date may be queues, or times of day in a column whose name is not known."""
    if step >= SECONDS["day"] and starts.duplicated().any() and not sheet.used & set(sheet.named(START)):
        remedy = f"name the date and the time with --start-column A+B, or {intervals.GIVE_IT}"
        raise ValueError(f"{sheet.source} has several rows a date, and no time of day that is known: {remedy}")
