"""When each row of a forecast starts and how long it lasts: by a range, an end, a length, or the next start."""

import contextlib
import dataclasses
import enum
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from qjax.errors import option, unknown, warn
from qjax.tables.datetimes import (
    DATES,
    AmbiguousDate,
    SkippedHour,
    Spans,
    date_beside,
    first_cell,
    has_no_date,
    holds_dates,
    joined,
    on_day_of,
    one_column,
    spans,
    starts_in_zone,
)
from qjax.tables.header import is_datum
from qjax.tables.numbers import numbers
from qjax.tables.sheet import Sheet, heading, key
from qjax.tables.zones import earliest, next_showing, wall_clock
from qjax.units import SECONDS, spoken
from qjax.workforce.reading.forecast import ForecastOptions
from qjax.workforce.reading.names import START

ENDS = ("end", "interval_end", "end_time", "period_end", "interval_ending", "interval_end_time", "stop", "until", "to")
LENGTHS = ("interval_length", "interval_duration", "interval_size", "period_length", "slot_length", "granularity")
_PERHAPS_LENGTHS = ("interval", "period", "length", "duration", "minutes", "mins", "hours", "seconds")

_ROUND = 300  # Nearly every interval is a multiple of this many seconds.
_SHORTEST, _LONGEST = 60, 7 * 86400  # A length without a unit is taken to be between these numbers of seconds.
_HOUR = 3600
_BREAK = 4 * 3600  # Two equal steps in a row may both be closed hours from this many seconds on.
# A step of this share of an interval may be one with a late stamp, or a day on which the clocks changed.
_ROUGHLY = 0.9
_LEAST_ROWS = 3  # So many rows show a queue's own interval.


def _give_interval() -> str:
    """Return the remedy for rows whose length is unclear."""
    return f"give the length of every row with {option('interval')}"


def _steps(starts: pd.Series) -> np.ndarray:
    return starts.drop_duplicates().sort_values().diff().dropna().dt.total_seconds().round(1).to_numpy()


def step_between(starts: pd.Series) -> float:
    """Return the seconds from one start to the next. Longer steps are closed hours, and so are multiples of it."""
    steps = _steps(starts)
    if len(steps) == 0:
        raise ValueError(f"the interval cannot be taken from a single start: give it, as in {option('interval', 1800)}")
    interval, longer = steps.min(), steps > steps.min()
    # Two long steps in a row are intervals of another length, and not a break.
    if (steps % interval > 0).any() or (longer[1:] & (steps[1:] == steps[:-1]) & (steps[1:] < _BREAK)).any():
        raise ValueError(f"start has steps of {interval:g} s and of {steps[longer].min():g} s: {_give_interval()}")
    return float(interval)


def queue_labels(sheet: Sheet, starts: pd.Series) -> pd.Series | None:
    """Return the unused column that tells apart the rows which share a start, if there is one."""
    if not starts.duplicated().any():
        return None
    unused = sheet.cells[sheet.cells.columns.difference(list(sheet.used), sort=False)].astype(str)
    few = [name for name in unused if unused[name].nunique() <= max(len(starts) / 2, starts.value_counts().max())]
    few.sort(key=lambda name: (is_datum(first_cell(sheet, name)), unused[name].nunique()))
    texts = [name for name in few if not is_datum(first_cell(sheet, name))]
    for names in filter(None, [*([name] for name in few), texts]):
        labels = unused[names[0]].str.cat(unused[names[1:]], sep="+", na_rep="") if names[1:] else unused[names[0]]
        if not pd.DataFrame({"queue": labels, "start": starts}).duplicated().any():
            return labels.fillna("").rename("+".join(names))
    return None


def _of_each_queue(sheet: Sheet, starts: pd.Series, interval: float, options: ForecastOptions) -> np.ndarray:
    """Return each row's seconds. Where starts repeat, each queue of the table may have an interval of its own.

    Such a queue may also just lack its empty rows. Within a merged interval both come to the same.
    """
    lengths, labels = pd.Series(interval, starts.index), queue_labels(sheet, starts)
    for label, queue_starts in () if labels is None else starts.groupby(labels):
        if len(queue_starts) >= _LEAST_ROWS and interval < (step := _steps(queue_starts).min()) < _BREAK:
            assert labels is not None
            apart = f"the rows of {labels.name}={label} are {spoken(step)} apart"
            if options.merge is not None and options.merge % step == 0:
                lengths[queue_starts.index] = step
            elif options.pool:
                remedy = f"give {option('merge', spoken(step))}; or if they last {spoken(interval)}, {_give_interval()}"
                raise ValueError(f"{sheet.source}: {apart}, and others {spoken(interval)}: {remedy}")
            else:
                remedy = f"if they last longer, take them alone with {option('where')}"
                warn(f"{apart}, and are taken to last {spoken(interval)}: {remedy}")
                break
    return lengths.to_numpy()


def _until_next(starts: pd.Series) -> np.ndarray:
    """Return how long each row can last without running into the next. Where starts repeat, that is unknown."""
    if starts.duplicated().any():
        return np.full(len(starts), np.inf)
    ordered = starts.sort_values()
    return (ordered.shift(-1) - ordered).dt.total_seconds().reindex(starts.index).fillna(np.inf).to_numpy()


def _between(starts: pd.Series, ends: pd.Series) -> np.ndarray:
    if (starts.dt.tz is None) != (ends.dt.tz is None):
        starts, ends = starts.dt.tz_localize(None), ends.dt.tz_localize(None)
    lengths = (ends - starts).dt.total_seconds().to_numpy()
    for last_tick in (0.001, 1, 60):  # an end such as 08:29 or 08:29:59 is the last moment that the row includes
        if (np.round(lengths + last_tick, 3) % _ROUND == 0).all():
            return np.round(lengths + last_tick)
    return lengths


def _readings(sheet: Sheet, column: str) -> Iterator[np.ndarray]:
    """Yield the lengths that a column may mean. A bare 15 or 00:15 leaves the unit open."""
    unit = heading(column).unit or (column.lower() if column.lower() in SECONDS else None)
    for seconds, clock in [(SECONDS[unit], "hh:mm")] if unit else [(60, "hh:mm"), (1, "mm:ss"), (3600, "hh:mm")]:
        clock = heading(column).clock or clock
        with_clock = dataclasses.replace(sheet, dialect=dataclasses.replace(sheet.dialect, clock=clock))
        with contextlib.suppress(ValueError):
            yield numbers(with_clock, column, duration=True, unit=seconds).to_numpy()


def _from_column(sheet: Sheet, column: str, room: np.ndarray, certain: bool) -> np.ndarray | None:
    """Return a column's lengths. One whose name is not `certain` may hold something else, such as a row's number."""
    readings = list({each.tobytes(): each for each in _readings(sheet, column)}.values())
    if not certain:
        readings = [each for each in readings if (each % _ROUND == 0).all() and (each > 0).all()]
    if len(readings) > 1 or not certain:
        usual = [each for each in readings if ((each >= _SHORTEST) & (each <= _LONGEST)).all()]
        exact = [each for each in usual if (each <= room).all() and (each == room).any()]
        # Only the steps can vouch for long ones: 15 hours are no interval, and 1, 2 and 3 hours are the rows' numbers.
        readings = exact or [each for each in usual if each.max() <= _HOUR or heading(column).unit]
    if len(readings) == 1:
        if not (certain or heading(column).unit or (readings[0] == room).any()):
            message = f"{sheet.source}: {column!r} is read as each row's length, such as {spoken(readings[0][0])}"
            warn(f"{message}; if it is not, {_give_interval()}")
        return readings[0]
    if certain or readings:
        raise ValueError(f"{sheet.source}: column {column!r} does not say how long the rows are: {_give_interval()}")
    return None


def stated_lengths(sheet: Sheet, times: Spans | None) -> np.ndarray | None:
    """Return each row's seconds as the table itself gives them, if it does. All its ways must agree."""
    room = np.full(len(sheet.cells), np.inf) if times is None else _until_next(times.starts)
    by_column: dict[str, np.ndarray] = {}
    if times is not None and times.ends is not None:
        by_column["the range of times"] = _between(times.starts, times.ends)
    unused = [name for name in sheet.cells.columns if name not in sheet.used and sheet.cells[name].notna().any()]
    for column in (name for name in sheet.named(ENDS) if name in unused and times is not None):
        assert times is not None
        try:
            ends = _ends_in_zone(times.starts, on_day_of(times.starts, one_column(sheet, column).starts))
        except ValueError:
            if not is_datum(first_cell(sheet, column)):
                continue
            raise
        by_column[repr(column)] = _between(times.starts, ends)
        sheet.used.add(column)
    for column in (name for name in sheet.named((*LENGTHS, *_PERHAPS_LENGTHS)) if name in unused):
        certain = column in sheet.named(LENGTHS) or (heading(column).key == "interval" and bool(heading(column).unit))
        if (lengths := _from_column(sheet, column, room, certain)) is not None:
            by_column[repr(column)] = lengths
            sheet.used.add(column)
    if not by_column:
        return None
    (source, lengths), *others = by_column.items()

    def refuse(rows: np.ndarray, cause: str) -> None:
        if rows.any():
            row = int(rows.argmax())
            lasts = f"lasts {spoken(lengths[row])}" if np.isfinite(lengths[row]) else "has no length"
            raise ValueError(
                f"{sheet.source}, row {sheet.cells.index[row]} {lasts} by {source}{cause}: {_give_interval()}"
            )

    refuse(~(lengths > 0) | np.isinf(lengths), "")
    for other, theirs in others:
        refuse(~np.isclose(lengths, theirs), f", and not by {other}")
    refuse(lengths > room + 0.5, ", and runs into the next row")
    shown = " to ".join(dict.fromkeys(map(spoken, (lengths.min(), lengths.max()))))
    sheet.notes.append(f"intervals of {shown} from {source}")
    return lengths


class _Variety(enum.IntEnum):
    """How well a column reads as the rows' starts."""

    NO_TIMES = 0
    ONE_TIME_OF_DAY = 1  # as days have
    DIFFERENT_TIMES = 2


def _variety(sheet: Sheet, column: str) -> _Variety:
    """Return how well a column reads as starts."""
    try:
        starts = one_column(sheet, column).starts.dropna()
    except AmbiguousDate:
        has_clocks = sheet.cells[column].astype(str).str.contains(":").any()
        return _Variety.DIFFERENT_TIMES if has_clocks else _Variety.ONE_TIME_OF_DAY
    except ValueError:
        return _Variety.NO_TIMES
    if starts.empty:
        return _Variety.NO_TIMES
    return _Variety.DIFFERENT_TIMES if starts.dt.time.nunique() > 1 else _Variety.ONE_TIME_OF_DAY


def find_start_columns(sheet: Sheet, given: str | None) -> list[str]:
    """Return one column, or a date and a time column, or none."""
    if given:
        return sheet.columns(given)
    named = [name for name in sheet.named(START) if heading(name).unit is None or key(name) in map(key, START)]
    candidates = named + [name for name in sheet.named(DATES) if holds_dates(sheet, name)]
    variety = {name: _variety(sheet, name) for name in candidates}
    faulty = [
        name
        for name in named
        if variety[name] == _Variety.NO_TIMES and re.search(r"\d:\d", str(first_cell(sheet, name)))
    ]
    return faulty[:1] or sorted(candidates, key=lambda name: -variety[name])[:1]


def _times(sheet: Sheet, columns: list[str]) -> Spans:
    times = spans(sheet, columns)
    if len(columns) == 1 and has_no_date(times.starts):
        others = (name for name in sheet.named(START) if name != columns[0] and holds_dates(sheet, name))
        if date := date_beside(sheet, columns[0]) or next(others, None):
            try:
                times, columns = joined(sheet, date, columns[0]), [date, *columns]
            except AmbiguousDate as ambiguity:  # the times of day alone give the interval
                warn(f"{ambiguity}; the dates are not used")
    if times.starts.isna().any():
        raise sheet.error(times.starts.isna().idxmax(), columns[-1], "is not a start time")
    sheet.use(columns, "start")
    starts = starts_in_zone(sheet, columns[-1], times.starts)
    return Spans(starts, None if times.ends is None else _ends_in_zone(starts, times.ends))


def _ends_in_zone(starts: pd.Series, ends: pd.Series) -> pd.Series:
    """Return the rows' ends in the zone of their starts."""
    if starts.dt.tz is None:
        return ends
    if ends.dt.tz is not None:
        return ends.dt.tz_convert(starts.dt.tz)
    return next_showing(ends, after=starts + pd.Timedelta(seconds=1))


def _refuse_closer_rows(sheet: Sheet, starts: pd.Series, interval: float) -> None:
    """Rows that start closer together than they are said to last would each be given too low a rate of calls."""
    steps = _steps(starts)
    if len(closer := steps[steps < _ROUGHLY * interval]):
        cause = f"{sheet.source} has rows {spoken(np.median(closer))} apart, so they cannot last {spoken(interval)}"
        remedy = f"to sum them, give {option('merge', spoken(interval))} in place of {option('interval')}"
        if 2 * len(closer) >= len(steps):
            raise ValueError(f"{cause}: {remedy}")
        warn(f"{cause}, as they are taken to: {remedy}")


def _with_given_interval(sheet: Sheet, columns: list[str], interval: float) -> Spans | None:
    """Return when the rows are, if that can be read. The user's interval settles any doubt about their lengths."""
    times, stated, notes = None, None, len(sheet.notes)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the dates are not used")
            times = _times(sheet, columns) if columns else None
    except SkippedHour:
        raise
    except ValueError:
        pass
    else:
        notes = len(sheet.notes)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            stated = stated_lengths(sheet, times)
    sheet.notes[notes:] = [f"intervals of {spoken(interval)}, as given"]
    if times is not None:
        _refuse_closer_rows(sheet, times.starts, interval)
    if stated is not None and not np.allclose(stated, interval):
        stated_text = spoken(stated[np.abs(stated - interval).argmax()])
        warn(f"{sheet.source} has rows of {stated_text}, and every row is taken to last {spoken(interval)}, as given")
    return times


def _lengths_from_steps(sheet: Sheet, starts: pd.Series, options: ForecastOptions) -> np.ndarray:
    """Return each row's seconds. Rows of several hours keep to the clocks, and so change in length with them."""
    clock = wall_clock(starts)
    by_clock = starts.dt.tz is not None and all(_steps(clock) % _HOUR == 0) and all(_steps(clock) > _HOUR)
    step = step_between(clock if by_clock else starts)
    _refuse_days_of_many_rows(sheet, starts, step)
    sheet.notes.append(f"intervals of {spoken(step)} from their steps")
    lengths, steps = _of_each_queue(sheet, starts, step, options), _steps(clock if by_clock else starts)
    if (lengths == step).all() and (skips := int(((steps > step) & (steps <= 3 * step)).sum())):
        warn(f"start skips an interval in {skips} places; every row is taken to last {step:g} s")
    if by_clock:
        return (earliest(clock + pd.Timedelta(seconds=step), starts.dt.tz) - starts).dt.total_seconds().to_numpy()
    return lengths


def _only_ends(sheet: Sheet, columns: list[str]) -> list[str]:
    """Return the column of the rows' ends, if the table has no other times of day."""
    return sheet.named(ENDS)[:1] if not columns or _holds_only_days(sheet, columns) else []


def times_and_lengths(sheet: Sheet, columns: list[str], options: ForecastOptions) -> tuple[Spans | None, np.ndarray]:
    """Return when the rows are, if that is known, and their seconds."""
    if options.interval is not None:
        return _with_given_interval(sheet, columns, options.interval), np.full(len(sheet.cells), options.interval)
    ends = _only_ends(sheet, columns)
    times = _times(sheet, ends or columns) if ends or columns else None
    lengths = stated_lengths(sheet, None if ends else times)
    if lengths is None:
        if times is None:
            raise ValueError(f"{sheet.source}: {no_start(sheet)}")
        lengths = _lengths_from_steps(sheet, times.starts, options)
    if ends and times is not None:
        times = Spans(times.starts - pd.to_timedelta(lengths, unit="s"))
    return times, lengths


def no_start(sheet: Sheet) -> str:
    """Return the complaint about a table that says neither when its rows start nor how long they last."""
    remedy = f"name it with {option('start_column')}, or {_give_interval()}"
    return f"{unknown('column', 'start', sheet.cells.columns)}; {remedy}"


def may_have_lengths(sheet: Sheet) -> bool:
    """Return whether any column has the name of a start, an end or a length."""
    return bool(sheet.named((*START, *DATES, *ENDS, *LENGTHS, *_PERHAPS_LENGTHS)))


def _holds_only_days(sheet: Sheet, columns: list[str]) -> bool:
    return len(columns) == 1 and columns[0] in sheet.named(DATES) and _variety(sheet, columns[0]) < 2


def _refuse_days_of_many_rows(sheet: Sheet, starts: pd.Series, step: float) -> None:
    """Rows that share a date may be queues, or times of day in a column whose name is not known."""
    if step >= SECONDS["day"] and starts.duplicated().any() and not sheet.used & set(sheet.named(START)):
        remedy = f"name the date and the time with {option('start_column', 'A+B')}, or {_give_interval()}"
        raise ValueError(f"{sheet.source} has several rows a date, and no time of day that is known: {remedy}")
