"""A forecast, in a file or a DataFrame: when each row starts, how long it lasts, its calls and their handle time."""

import contextlib
import dataclasses
import datetime
import itertools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.errors import QjaxWarning, unknown
from qjax.numerics.rules import NON_NEGATIVE, POSITIVE, Rule, one_number, whole
from qjax.numerics.units import SECONDS, spoken
from qjax.tables import KEPT_PREFIX, intervals
from qjax.tables.header import is_datum
from qjax.tables.names import heading, key, with_results
from qjax.tables.numbers import numbers
from qjax.tables.reading import read_table
from qjax.tables.rows import Condition, conditions, skipping, where, with_units_in_headings, without_totals
from qjax.tables.sheet import Dialect, Sheet, sheet_of
from qjax.tables.spans import DATES, HOURS, Spans, date_beside, holds_dates, joined, one_column, spans
from qjax.tables.stamps import AmbiguousDate, first_cell, has_no_date, without_dummy_date


def _names(*parts: str) -> tuple[str, ...]:
    """Return every name made of one word from each part, in which a dash stands for none."""
    return tuple("_".join(words).replace("-", "").strip("_") for words in itertools.product(*map(str.split, parts)))


# Where several columns have these names, the first is taken. For any other name that would be a guess.
_PLAIN_CALLS = ("calls", "volume", "contacts", "offered", "calls_offered")
_PLAIN_AHT = ("aht", "handle_time")

_START: tuple[str, ...] = ("start", "interval_start", "start_time", "interval", "time", "timestamp", "datetime")
_START += (*_names("interval period slot", "start_time start_date_time begin"), "start_date_time", "period_start")
_START += ("begin", "from", "time_interval", "time_of_day", "time_slot", "half_hour", "period", "slot", *HOURS)
_WORK = "calls contacts interactions chats tickets transactions"
_CALLS = (*_PLAIN_CALLS, *_names("- total forecast forecasted expected", "- offered incoming inbound", _WORK))
_CALLS += (
    *_names(_WORK, "offered received presented forecast"),
    *_names("call contact forecast offered", "volume count"),
)
_CALLS += (*_names("number_of no_of num", "calls contacts"), "nco", "arrivals", "received", "forecast")
_AHT = (*_PLAIN_AHT, *_names("- avg average mean forecast forecasted", "aht handle_time handling_time handle"))
_AHT += _names("avg average mean", "call_duration call_length service_time")
_AGENTS = ("agents", "agents_staffed", "staffed_agents", "agents_available", "staffed", "staff", "headcount", "servers")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The user's word on what a forecast holds."""

    start_column: str | None = None
    calls_column: str | None = None
    aht_column: str | None = None
    agents_column: str | None = None
    aht: float | None = None
    interval: float | None = None
    where: tuple[Condition, ...] = ()

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Layout":
        given: dict[str, Any] = {field.name: arguments[field.name] for field in dataclasses.fields(cls)}
        given["where"] = tuple(conditions("--where", given["where"]))
        return cls(**given)


class Forecast(NamedTuple):
    """One entry a row of `sheet`. Times are in seconds."""

    sheet: Sheet
    starts: pd.Series | None
    lengths: np.ndarray
    calls: np.ndarray
    aht: np.ndarray  # may be NaN without calls
    tidy: pd.DataFrame  # the cells, with those that were read as start, calls and aht


def _the_column(sheet: Sheet, kind: str, names: tuple[str, ...], plain: tuple[str, ...], remedy: str) -> str:
    found = [name for name in sheet.named(names) if kind == "aht" or heading(name).unit is None]
    if not found:
        raise ValueError(f"{sheet.source}: {unknown('column', kind, sheet.cells.columns)}; {remedy}")
    rivals = [name for name in found[1:] if not sheet.cells[name].equals(sheet.cells[found[0]])]
    if rivals and heading(found[0]).key not in map(key, plain):
        raise ValueError(f"{sheet.source}: {kind} could be {found[0]!r} or {rivals[0]!r}: choose with --{kind}-column")
    if rivals:
        message = f"{sheet.source}: {kind} is read from {found[0]!r} and not {rivals[0]!r}; --{kind}-column chooses"
        warnings.warn(message, QjaxWarning, stacklevel=4)
    return found[0]


def _variety(sheet: Sheet, column: str) -> int:
    """Return how well a column reads as starts: 0 not at all, 1 as one time or as days, and 2 as times that differ."""
    try:
        starts = one_column(sheet, column).starts.dropna()
    except AmbiguousDate:
        return 1 + bool(sheet.cells[column].astype(str).str.contains(":").any())
    except ValueError:
        return 0
    return 1 + ((starts - starts.dt.normalize()).nunique() > 1) if len(starts) else 0


def _start_columns(sheet: Sheet, layout: Layout) -> list[str]:
    """Return one column, or a date and a time column, or none."""
    if layout.start_column:
        return sheet.columns(layout.start_column)
    named = [name for name in sheet.named(_START) if heading(name).unit is None or key(name) in map(key, _START)]
    candidates = named + [name for name in sheet.named(DATES) if holds_dates(sheet, name)]
    variety = {name: _variety(sheet, name) for name in candidates}
    faulty = [name for name in named if not variety[name] and re.search(r"\d:\d", str(first_cell(sheet, name)))]
    return faulty[:1] or sorted(candidates, key=lambda name: -variety[name])[:1]


def _times(sheet: Sheet, columns: list[str]) -> Spans:
    times = spans(sheet, columns)
    if len(columns) == 1 and has_no_date(times.starts):
        others = (name for name in sheet.named(_START) if name != columns[0] and holds_dates(sheet, name))
        if date := date_beside(sheet, columns[0]) or next(others, None):
            try:
                times, columns = joined(sheet, date, columns[0]), [date, *columns]
            except AmbiguousDate as doubt:  # the times of day alone give the interval
                warnings.warn(f"{doubt}; the dates are not used", QjaxWarning, stacklevel=4)
    if times.starts.isna().any():
        raise sheet.error(times.starts.isna().idxmax(), columns[-1], "is not a start time")
    sheet.use(columns, "start")
    return times


def _lengths(sheet: Sheet, columns: list[str], interval: float | None) -> tuple[Spans | None, np.ndarray]:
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
    if step >= SECONDS["day"] and starts.duplicated().any() and not sheet.used & set(sheet.named(_START)):
        remedy = f"name the date and the time with --start-column A+B, or {intervals.GIVE_IT}"
        raise ValueError(f"{sheet.source} has several rows a date, and no time of day that is known: {remedy}")


def _checked(
    sheet: Sheet, column: str, values: pd.Series, rule: Rule, needed: np.ndarray | bool, when: str
) -> np.ndarray:
    found = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if len(bad := np.flatnonzero(~rule.holds(found) & needed)):
        raise sheet.error(sheet.cells.index[bad[0]], column, f"must be {rule.text}{when}")
    return found


def _handle_times(sheet: Sheet, column: str, related: list[str], busy: np.ndarray) -> pd.Series:
    unit = SECONDS[heading(column).unit or "s"]
    numbers(sheet.keeping(busy), column, related, duration=True, unit=unit)  # without calls, anything may stand there
    seconds = pd.to_numeric(numbers(sheet, column, related, duration=True, unit=unit, lenient=True), errors="coerce")
    clocked = sheet.cells[column].map(lambda cell: isinstance(cell, datetime.time | datetime.timedelta)).astype(bool)
    # A spreadsheet stores a typed 3:00 as three hours, and may then show it with seconds.
    if sheet.kind == "workbook" and (seconds[clocked] % 60 == 0).all() and (long := clocked & (seconds >= 3600)).any():
        clock = sheet.dialect.clock or heading(column).clock
        if clock is None:
            raise sheet.error(long.idxmax(), column, "is ambiguous: give --clock mm:ss or --clock hh:mm")
        seconds = seconds.mask(clocked & (clock == "mm:ss"), seconds / 60)
    return seconds


def _without_remarks(sheet: Sheet, start: list[str], calls: list[str]) -> Sheet:
    """Leave out a footer's text, and a last row with no start whose calls are the sum of the rest."""
    if sheet.kind == "frame" or len(sheet.cells) < 2:
        return sheet
    cells = sheet.cells
    remarks = (cells.notna().sum(axis=1) == 1) & cells.iloc[:, 0].map(
        lambda cell: isinstance(cell, str) and not is_datum(cell)
    )
    remarks = remarks.astype(bool) & (len(cells.columns) > 1) & cells[calls].isna().all(axis=1)
    sheet = skipping(sheet, remarks, "of text") if remarks.any() and not remarks.all() else sheet
    if start and not any(map(is_datum, sheet.cells[start].iloc[-1].dropna())):
        counts = pd.to_numeric(numbers(sheet, calls[0], lenient=True), errors="coerce")
        if np.isclose(counts.iloc[-1], counts.iloc[:-1].sum(), rtol=1e-3):
            return skipping(
                sheet, pd.Series(sheet.cells.index == sheet.cells.index[-1], sheet.cells.index), "of totals"
            )
    return sheet


def _as_agents(sheet: Sheet, layout: Layout) -> dict[str, str]:
    """Return how to rename the columns, so that the one that the user has named is called agents."""
    return (
        {"agents": KEPT_PREFIX + "agents", sheet.column(layout.agents_column): "agents"} if layout.agents_column else {}
    )


def _tidy(sheet: Sheet, read: dict[str, tuple[list[str], pd.Series]]) -> pd.DataFrame:
    """Return the cells with each column that was read in place of its text. What has no one column comes last."""
    in_place = {columns[0]: name for name, (columns, _) in read.items() if len(columns) == 1}
    frame = sheet.cells.assign(**{column: read[name][1] for column, name in in_place.items()})
    clashes = {name: KEPT_PREFIX + name for name in in_place.values() if name not in in_place}
    frame = frame.rename(columns=clashes | in_place)
    return with_results(frame, {name: values for name, (columns, values) in read.items() if len(columns) != 1})


def understand(sheet: Sheet, layout: Layout) -> Forecast:
    """Return what the table says, or raise with the cause and the option that settles it."""
    interval = None if layout.interval is None else one_number("interval", layout.interval, POSITIVE)
    if layout.aht is not None and layout.aht_column:
        raise ValueError("give only one of --aht and --aht-column")
    calls_columns = sheet.columns(layout.calls_column) if layout.calls_column else []
    calls_columns = calls_columns or [_the_column(sheet, "calls", _CALLS, _PLAIN_CALLS, "name it with --calls-column")]
    aht_columns = sheet.columns(layout.aht_column) if layout.aht_column else []
    if not aht_columns and layout.aht is None:
        remedy = "name it with --aht-column, or give one handle time with --aht"
        aht_columns = [_the_column(sheet, "aht", _AHT, _PLAIN_AHT, remedy)]
    sheet.used.update(calls_columns, aht_columns)

    named_starts = sheet.columns(layout.start_column) if layout.start_column else sheet.named((*_START, *DATES))
    sheet = _without_remarks(without_totals(sheet), named_starts, calls_columns)
    # A condition on a label picks a queue, whose rows give the interval. Any other would leave gaps between them.
    picks = [each for each in layout.where if each.comparison == "=" and not is_datum(each.value)]
    sheet = where(sheet, picks)
    start_columns = _start_columns(sheet, layout)
    times, lengths = _lengths(sheet, start_columns, interval)
    rows = sheet.cells.index
    sheet = where(sheet, [each for each in layout.where if each not in picks])
    kept = rows.isin(sheet.cells.index)
    starts, lengths = None if times is None else times.starts[kept], lengths[kept]

    counts = sum(numbers(sheet, column, aht_columns, counts=True) for column in calls_columns)
    calls = _checked(sheet, calls_columns[0], counts, NON_NEGATIVE, True, "")
    sheet.use(calls_columns, "calls")
    if aht_columns:
        seconds = sum(_handle_times(sheet, column, calls_columns, calls > 0) for column in aht_columns)
        aht = _checked(sheet, aht_columns[0], seconds, POSITIVE, calls > 0, " where there are calls")
        sheet.use(aht_columns, f"aht in {heading(aht_columns[0]).unit or 'seconds'}")
    else:
        aht = np.full(len(calls), one_number("aht", layout.aht, POSITIVE))
        sheet.notes.append(f"aht of {aht[0]:g} s, as given")
    if len(long := np.flatnonzero((calls > 0) & (aht > lengths))):
        cause = f"a handle time of {spoken(aht[long[0]])} is longer than its interval of {spoken(lengths[long[0]])}"
        doubt = "check its unit; if it is right, only --carry-over gives a sound plan"
        warnings.warn(f"{sheet.source}, row {sheet.cells.index[long[0]]}: {cause}: {doubt}", QjaxWarning, stacklevel=3)

    read = {
        "calls": (calls_columns, pd.Series(calls, sheet.cells.index)),
        "aht": (aht_columns, pd.Series(aht, sheet.cells.index)),
    }
    if interval is None and starts is not None:
        read["start"] = (start_columns[-1:], without_dummy_date(starts))
        if times is not None and times.ends is not None:
            read["end"] = ([], without_dummy_date(times.ends[kept]))
    tidy = _tidy(sheet, read).rename(columns=_as_agents(sheet, layout))
    return Forecast(sheet=sheet, starts=starts, lengths=lengths, calls=calls, aht=aht, tidy=tidy)


def agents_of(forecast: Forecast, name: str | None) -> np.ndarray:
    """Return each row's head count. A row without calls need not give one."""
    sheet = forecast.sheet
    column = (
        sheet.column(name)
        if name
        else _the_column(sheet, "agents", _AGENTS, _AGENTS[:1], "name it with --agents-column")
    )
    rule = whole(0)._replace(text="a whole number of agents: round it down to be safe")
    counts = numbers(sheet, column, counts=True)
    found = _checked(sheet, column, counts, rule, (forecast.calls > 0) | counts.notna().to_numpy(), "")
    sheet.use([column], "agents")
    return np.nan_to_num(found)


def read_forecast(path: Path, dialect: Dialect, layout: Layout) -> Forecast:
    named = (layout.start_column, layout.calls_column, layout.aht_column, layout.agents_column)
    wanted = (*_START, *DATES, *_CALLS, *_AHT, *filter(None, named))
    return understand(with_units_in_headings(read_table(path, wanted, dialect)), layout)


def forecast_in(frame: pd.DataFrame, arguments: dict[str, Any]) -> tuple[pd.DataFrame, Forecast]:
    """Return the rows of a function's argument that count, as they are; and what they say."""
    sheet = sheet_of("forecast", frame, Dialect(day_first=arguments["day_first"], clock=arguments["clock"]))
    layout = Layout.of(arguments)
    found = understand(sheet, layout)
    rows = frame[sheet.cells.index.isin(found.sheet.cells.index)]
    return rows.rename(columns=_as_agents(sheet, layout)), found
