"""A forecast, in a file or a DataFrame: when each row starts, how long it lasts, its calls and their handle time."""

import dataclasses
import datetime
import os
from pathlib import Path

import numpy as np
import pandas as pd

from qjax.arguments.files import TableOrFile
from qjax.errors import counted, option, unknown, warn
from qjax.model.class_names import NO_CLASSES
from qjax.tables import KEPT_PREFIX
from qjax.tables.classes import calls_columns_of, class_ranks, shares_in, warn_of_unlike_handle_times
from qjax.tables.datetimes import (
    DATES,
    Spans,
    first_cell,
    has_no_date,
    holds_dates,
    spans,
    weekday_of,
    without_dummy_date,
)
from qjax.tables.filters import Condition, conditions, skipping, where, with_units_in_headings, without_totals
from qjax.tables.header import is_datum
from qjax.tables.numbers import numbers
from qjax.tables.reading import read_table
from qjax.tables.sheet import Sheet, heading, sheet_of, with_results
from qjax.units import SECONDS, clock_choices, readable
from qjax.validation import NON_NEGATIVE, POSITIVE, Rule, whole
from qjax.workforce.reading.changes import regrouped, warn_of_daily_totals, within_hours
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.reading.intervals import (
    find_start_columns,
    may_have_lengths,
    no_start,
    queue_labels,
    times_and_lengths,
)
from qjax.workforce.reading.names import (
    AGENTS,
    AHT,
    CALLS,
    NEEDS,
    OBSERVED,
    PLAIN_AHT,
    PLAIN_CALLS,
    START,
    columns_called,
    the_column,
)


def _checked(
    sheet: Sheet, column: str, values: pd.Series, rule: Rule, needed: np.ndarray | bool, when: str
) -> np.ndarray:
    floats = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if len(bad := np.flatnonzero(~rule.holds(floats) & needed)):
        raise sheet.error(sheet.cells.index[bad[0]], column, f"must be {rule.text}{when}")
    return floats


def _handle_times(sheet: Sheet, column: str, related: list[str], busy: np.ndarray) -> pd.Series:
    unit = SECONDS[heading(column).unit or "s"]
    numbers(sheet.keeping(busy), column, related, duration=True, unit=unit)  # without calls, anything may stand there
    seconds = pd.to_numeric(numbers(sheet, column, related, duration=True, unit=unit, lenient=True), errors="coerce")
    clocked = sheet.cells[column].map(lambda cell: isinstance(cell, datetime.time | datetime.timedelta)).astype(bool)
    # A spreadsheet stores a typed 3:00 as three hours, and may then show it with seconds.
    if sheet.kind == "workbook" and (seconds[clocked] % 60 == 0).all() and (long := clocked & (seconds >= 3600)).any():
        clock = sheet.dialect.clock or heading(column).clock
        if clock is None:
            raise sheet.error(long.idxmax(), column, f"is ambiguous: give {clock_choices()}")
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


def _as_agents(sheet: Sheet, options: ForecastOptions) -> dict[str, str]:
    """Return how to rename the columns, so that the one that the user has named is called agents."""
    return (
        {"agents": KEPT_PREFIX + "agents", sheet.column(options.agents_column): "agents"}
        if options.agents_column
        else {}
    )


def _tidy(sheet: Sheet, read: dict[str, tuple[list[str], pd.Series]]) -> pd.DataFrame:
    """Return the cells with each column that was read in place of its text. What has no one column comes last."""
    in_place = {columns[0]: name for name, (columns, _) in read.items() if len(columns) == 1}
    frame = sheet.cells.assign(**{column: read[name][1] for column, name in in_place.items()})
    clashes = {name: KEPT_PREFIX + name for name in in_place.values() if name not in in_place}
    frame = frame.rename(columns=clashes | in_place)
    return with_results(frame, {name: values for name, (columns, values) in read.items() if len(columns) != 1})


def _has_only_needs(sheet: Sheet, options: ForecastOptions) -> bool:
    """Return whether the table gives the agents to schedule, and not both the calls and their handle time."""
    if not options.needs or options.calls_column or options.aht_column or options.aht or options.growth:
        return False
    return not (columns_called(sheet, "calls", CALLS) and columns_called(sheet, "aht", AHT))


def _check_columns(sheet: Sheet, options: ForecastOptions, with_agents: bool) -> None:
    """Raise one error that names every column that is missing."""
    named = [options.start_column, options.calls_column, options.aht_column, options.agents_column]
    complaints = sheet.missing(
        [*named, options.class_column, *(each.name for each in conditions("where", options.where))]
    )
    if not (options.start_column or options.interval or may_have_lengths(sheet)):
        complaints.append(no_start(sheet))

    def require(kind: str, names: tuple[str, ...], otherwise: str = "") -> None:
        if not columns_called(sheet, kind, names):
            complaint = unknown("column", kind, sheet.cells.columns)
            complaints.append(f"{complaint}; name it with {option(f'{kind}_column')}{otherwise}")

    has_calls = not _has_only_needs(sheet, options)
    if has_calls and not options.calls_column:
        require("calls", CALLS)
    if has_calls and not (options.aht_column or options.aht):
        require("aht", AHT, f", or give one handle time with {option('aht')}")
    if with_agents and not options.agents_column and options.needs:
        require("agents", NEEDS, f", or give a target such as {option('service_level')}")
    elif with_agents and not options.agents_column:
        require("agents", AGENTS)
    sheet.refuse(complaints)


def _picks_a_queue(sheet: Sheet, condition: Condition, starts: list[str]) -> bool:
    """Return whether a condition chooses among the table's queues, and not among the rows of one."""
    column = sheet.columns(condition.name)[0]
    if condition.comparison == "=" and not is_datum(condition.value):
        return True
    if column in (*starts, *sheet.used, *sheet.named(AGENTS)):
        return False
    is_label = sheet.cells[column].nunique() <= len(sheet.cells) / 2
    return condition.comparison == "=" or (is_label and bool(starts) and sheet.cells.duplicated(starts).any())


def _rows_between(queue: Sheet, kept: Sheet, start_columns: list[str]) -> Sheet:
    """Return the rows that show how long the kept ones last: those of their queue, from the first to the last.

    A condition such as calls>50 leaves gaps between the rows, which do not make them any longer.
    """
    if len(kept.cells) == len(queue.cells) or not start_columns:
        return kept
    dates = [name for name in queue.named(DATES) if name not in start_columns and holds_dates(kept, name)]
    try:
        starts = spans(queue, start_columns).starts
        starts = spans(queue, [dates[0], *start_columns]).starts if dates and has_no_date(starts) else starts
    except ValueError:
        return kept
    own = starts[kept.cells.index]
    between = starts.between(own.min(), own.max()) if own.nunique() > 1 else starts.notna()
    return queue.keeping(between | starts.index.isin(own.index))


def _filtered_rows(
    sheet: Sheet, options: ForecastOptions, calls: list[str]
) -> tuple[Sheet, list[str], Spans | None, np.ndarray]:
    """Return the rows that count, the columns of their starts, when they are, and their seconds."""
    named_starts = sheet.columns(options.start_column) if options.start_column else sheet.named((*START, *DATES))
    sheet = _without_remarks(without_totals(sheet), named_starts, calls)
    wanted = conditions("where", options.where)
    picks = [each for each in wanted if _picks_a_queue(sheet, each, named_starts)]
    queue = where(sheet, picks)
    sheet = where(queue, [each for each in wanted if each not in picks])
    start_columns = find_start_columns(sheet if len(sheet.cells) == len(queue.cells) else queue, options.start_column)
    between = _rows_between(queue, sheet, start_columns)
    times, lengths = times_and_lengths(between, start_columns, options)
    kept = between.cells.index.isin(sheet.cells.index)
    times = times and Spans(times.starts[kept], None if times.ends is None else times.ends[kept])
    return sheet, start_columns, times, lengths[kept]


def _with_mean_where_empty(sheet: Sheet, seconds: pd.Series, calls: np.ndarray, times: Spans | None) -> pd.Series:
    """Return the handle times. A row in which nobody was answered has none, and gets the mean of its queue."""
    known, empty = (seconds > 0) & (seconds < np.inf) & (calls > 0), seconds.isna() & (calls > 0)
    if not (empty.any() and known.any()):
        return seconds
    weighted = pd.DataFrame({"calls": np.where(known, calls, 0), "work": (calls * seconds).where(known, 0)})
    labels = None if times is None else queue_labels(sheet, times.starts)
    sums = weighted.groupby(np.zeros(len(calls)) if labels is None else labels).transform("sum")
    means = (sums.work / sums.calls).fillna(weighted.work.sum() / weighted.calls.sum())
    rows = f"row {empty.idxmax()} has" if empty.sum() == 1 else f"{empty.sum():,} rows, from row {empty.idxmax()}, have"
    warn(f"{sheet.source}: {rows} calls and no handle time, so the mean is taken: {readable(means[empty.idxmax()])}")
    return seconds.mask(empty, means)


def _agents_column(sheet: Sheet, options: ForecastOptions) -> str:
    if options.agents_column:
        return sheet.column(options.agents_column)
    return the_column(sheet, "agents", AGENTS if columns_called(sheet, "agents", AGENTS) else NEEDS, AGENTS[:1])


def _agents(sheet: Sheet, options: ForecastOptions, calls: np.ndarray) -> np.ndarray:
    """Return each row's head count. A row without calls need not give one, and a need is rounded up."""
    column = _agents_column(sheet, options)
    rule = (
        NON_NEGATIVE if options.needs else whole(0)._replace(text="a whole number of agents: round it down to be safe")
    )
    counts = numbers(sheet, column, counts=True)
    agents = _checked(sheet, column, counts, rule, (calls > 0) | counts.notna().to_numpy(), "")
    if options.needs and not calls.any() and counts.isna().any():
        empty = counts.isna()
        warn(
            f"{sheet.source}: {column!r} is empty in {empty.sum():,} rows, from row {empty.idxmax()}: they need nobody"
        )
    if options.needs:
        sheet.use([column], "the need, rounded up," if (agents % 1 > 0).any() else "the need")
    else:
        sheet.use([column], "agents")
    return np.ceil(np.nan_to_num(agents))


def _with_observed(forecast: Forecast, options: ForecastOptions) -> Forecast:
    """Return the forecast with what its agents achieved. That is unknown for a plan's agents, or with more calls."""
    sheet, classes = forecast.sheet, options.classes
    possible = {(name, part): classes.column(name, part) for name in OBSERVED for part in (None, *classes.parts)}
    columns = {key: column for key, column in possible.items() if column in forecast.tidy}
    is_a_plan = bool({"scheduled", "required"} & set(forecast.tidy)) and not options.agents_column
    if not columns or is_a_plan or options.needs or options.growth:
        return forecast
    sheet.use(list(columns.values()), "what was observed")
    observed = {key: numbers(sheet, column).to_numpy() for key, column in columns.items()}
    return forecast._replace(observed=observed, tidy=forecast.tidy.drop(columns=list(columns.values())))


def _class_calls(sheet: Sheet, options: ForecastOptions) -> list[str]:
    """Return the columns with the calls of each class, if the classes are to be read from those."""
    classes = options.classes
    if options.class_calls:
        return [sheet.column(name) for name in options.class_calls]
    if classes.shares is not None or (options.class_column and not sheet.missing([options.class_column])):
        return []
    columns = calls_columns_of(sheet, classes)
    if columns is None and not options.class_column:
        ways = f"name their column with {option('class_column')}, or give each its share, as in vip=25%,standard=75%"
        raise ValueError(f"{sheet.source} has no columns {', '.join(classes.columns('calls'))} for the classes: {ways}")
    return columns or []


def _for_its_classes(sheet: Sheet, options: ForecastOptions) -> ForecastOptions:
    """Return the options for a table that may be a plan, which has a column of calls for each class."""
    if not (columns := _class_calls(sheet, options)):
        return options
    if options.calls_column or columns_called(sheet, "calls", CALLS):
        return options.but(class_column=None)
    return options.but(class_column=None, calls_column="+".join(columns))


def _with_classes(forecast: Forecast, options: ForecastOptions) -> Forecast:
    """Return the forecast with the share of each class in each row's calls."""
    sheet, classes = forecast.sheet, options.classes
    if options.class_column is not None:
        shares = np.eye(len(classes.names))[class_ranks(sheet, options.class_column, classes)]
        warn_of_unlike_handle_times(sheet.source, classes, forecast.calls[:, None] * shares, forecast.aht)
        if observed := forecast.observed:  # each row's is that of its class, which alone has calls there
            of_each = {
                (name, rank): observed[name, part] for name, part in observed for rank in classes.parts if part is None
            }
            forecast = forecast._replace(observed=of_each | observed)
    elif columns := _class_calls(sheet, options):
        shares = shares_in(sheet, columns, forecast.calls)
        forecast = forecast._replace(tidy=forecast.tidy.drop(columns=columns, errors="ignore"))  # the result has them
    else:
        shares = np.tile(np.array(classes.shares), (len(forecast.calls), 1))
    return forecast._replace(classes=classes, shares=shares)


def _calls_and_aht(
    sheet: Sheet, calls_columns: list[str], aht_columns: list[str], times: Spans | None, one_aht: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's calls, and their handle time in seconds."""
    counts = sum(numbers(sheet, column, aht_columns, counts=True) for column in calls_columns)
    calls = _checked(sheet, calls_columns[0], counts, NON_NEGATIVE, True, "")
    sheet.use(calls_columns, "calls")
    if one_aht is not None:
        sheet.notes.append(f"aht of {one_aht:g} s, as given")
        return calls, np.full(len(calls), one_aht)
    seconds = sum(_handle_times(sheet, column, calls_columns, calls > 0) for column in aht_columns)
    seconds = _with_mean_where_empty(sheet, seconds, calls, times)
    aht = _checked(sheet, aht_columns[0], seconds, POSITIVE, calls > 0, " where there are calls")
    sheet.use(aht_columns, f"aht in {heading(aht_columns[0]).unit or 'seconds'}")
    return calls, aht


def _as_it_stands(sheet: Sheet, options: ForecastOptions, with_agents: bool) -> Forecast:
    """Return what the table says, or raise with the cause and the option that settles it."""
    _check_columns(sheet, options, with_agents)
    has_calls, calls_columns, aht_columns = not _has_only_needs(sheet, options), [], []
    if has_calls:
        calls_columns = sheet.columns(options.calls_column or the_column(sheet, "calls", CALLS, PLAIN_CALLS))
    if has_calls and options.aht is None:
        aht_columns = sheet.columns(options.aht_column or the_column(sheet, "aht", AHT, PLAIN_AHT))
    sheet.used.update(calls_columns, aht_columns, [sheet.column(options.class_column)] if options.class_column else [])
    amounts = calls_columns or [_agents_column(sheet, options)]
    sheet, start_columns, times, lengths = _filtered_rows(sheet, options, amounts)

    calls, aht, read = np.zeros(len(lengths)), np.full(len(lengths), np.nan), {}
    if has_calls:
        calls, aht = _calls_and_aht(sheet, calls_columns, aht_columns, times, options.aht)
        read["calls"] = calls_columns, pd.Series(calls, sheet.cells.index)
        read["aht"] = aht_columns, pd.Series(aht, sheet.cells.index)
    agents = _agents(sheet, options, calls) if with_agents else np.zeros(len(calls))
    if options.interval is None and times is not None:
        with_weekday = weekday_of(first_cell(sheet, start_columns[-1])) is not None if start_columns else False
        read["start"] = (start_columns[-1:], without_dummy_date(times.starts, with_weekday))
        if times.ends is not None:
            read["end"] = ([], without_dummy_date(times.ends, with_weekday))
    tidy = _tidy(sheet, read).rename(columns=_as_agents(sheet, options))
    starts = None if times is None else times.starts
    return Forecast(sheet, starts, lengths, calls, aht, tidy, agents, NO_CLASSES, shares=np.ones((len(calls), 1)))


def _changed(forecast: Forecast, options: ForecastOptions, with_agents: bool) -> Forecast:
    """Return the forecast merged, pooled, grown and cut down to its opening hours, as far as the options ask."""
    forecast = _with_classes(_with_observed(forecast, options) if with_agents else forecast, options)
    if options.regroups:
        if options.open is not None:  # so that no call of the closed hours is summed into a row that is partly open
            forecast = within_hours(forecast, options.open)._replace(starts=forecast.starts, lengths=forecast.lengths)
        forecast = regrouped(forecast, options, with_agents)
    if options.growth is not None:
        calls = options.growth * forecast.calls
        forecast = forecast._replace(calls=calls, tidy=with_results(forecast.tidy, {"calls": calls}))
        forecast.sheet.notes.append(f"calls times {options.growth:g}")
    if options.open is None:
        warn_of_daily_totals(forecast)
        return forecast
    return within_hours(forecast, options.open)


def _by_weekday(sheet: Sheet, options: ForecastOptions) -> Sheet | None:
    """Return a table whose columns are weekdays with a row for each day and time; or None if it is no such table.

    Its cells are calls; or the agents who are needed, if the schedule has no target. An empty cell is a closed time.
    """
    days = [name for name in sheet.cells.columns if weekday_of(name) is not None and ":" not in name]
    has_amounts = options.calls_column or options.agents_column or columns_called(sheet, "calls", CALLS)
    if len(days) < 2 or has_amounts or (options.needs and columns_called(sheet, "agents", NEEDS)):
        return None
    sheet, amount = without_totals(sheet), "required" if options.needs else "calls"
    others = sheet.cells.drop(columns=days)
    pieces = [
        others.assign(**{"weekday": day, amount: sheet.cells[day]})
        .rename(index=f"{{}} ({day})".format)
        .dropna(subset=amount)
        for day in days
    ]
    sheet.notes.append(f"a column for each of {days[0]} to {days[-1]}")
    if empty := int(sheet.cells[days].isna().to_numpy().sum()):
        sheet.notes.append(f"{counted(empty, 'empty cell')} taken as closed")
    return dataclasses.replace(sheet, cells=pd.concat(pieces), everything=None)


def read_forecast(table: TableOrFile, options: ForecastOptions, with_agents: bool = False) -> Forecast:
    """Return the forecast in a file or a DataFrame. A DataFrame's rows stay as they are, unless they are summed."""
    if is_file := isinstance(table, str | os.PathLike):
        named = options.start_column, options.calls_column, options.aht_column, options.agents_column
        wanted = (*START, *DATES, *CALLS, *AHT, *(NEEDS if options.needs else ()), *named, options.class_column)
        sheet = with_units_in_headings(read_table(Path(table), list(filter(None, wanted)), options.dialect))
    else:
        sheet = sheet_of("forecast", table, options.dialect)
    week = _by_weekday(sheet, options)
    sheet = sheet if week is None else week
    options = _for_its_classes(sheet, options)
    forecast = _as_it_stands(sheet, options, with_agents)
    if not is_file and not options.regroups and week is None:
        rows = pd.DataFrame(table)[sheet.cells.index.isin(forecast.sheet.cells.index)]
        forecast = forecast._replace(tidy=rows.rename(columns=_as_agents(sheet, options)))
    return _changed(forecast, options, with_agents)
