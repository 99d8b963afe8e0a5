"""What a planner does to a forecast before staffing it: merge its rows, pool its queues, set hours, and grow it."""

import numpy as np
import pandas as pd

from qjax.errors import counted, option, warn
from qjax.tables.clock import DAY, FROM_TO, names_a_half, two_times_of_day
from qjax.tables.datetimes import NO_DATE, ONE_DAY, without_dummy_date
from qjax.tables.header import is_datum
from qjax.tables.zones import earliest, interval_ends, interval_starts, wall_clock, warn_if_utc
from qjax.units import SECONDS, spoken
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.reading.intervals import queue_labels

CLOSED = pd.Timedelta(hours=4)  # So long a gap between rows is closed hours, and not rows without calls.
_SLACK = pd.Timedelta(seconds=0.5)  # Rounding may move a start by this much.
_WHOLE_DAY = 23 * 3600  # The shortest day, on which the clocks go forward, has this many seconds.
_FOLLOWS_THE_DAY = 0.25  # The load follows the hours of the calls if a handle time is under this share of a day.


def _seconds(lengths: np.ndarray, like: pd.Series) -> pd.Series:
    return pd.Series(pd.to_timedelta(lengths, unit="s"), like.index)


def _merged_intervals(forecast: Forecast, starts: pd.Series, merge: float) -> tuple[pd.Series, pd.Series]:
    """Return the start and the end of each row's merged interval. They count from midnight, or else the first row."""
    last_moments = starts + _seconds(forecast.lengths, starts) - 2 * _SLACK
    for origin in (wall_clock(starts).min().normalize(), starts.min()):
        first, last = (interval_starts(times, merge, origin) for times in (starts + _SLACK, last_moments))
        if (first == last).all():
            return first, interval_ends(first, merge, origin)
    row = int((first != last).to_numpy().argmax())
    cause = (
        f"row {starts.index[row]} lasts {spoken(forecast.lengths[row])}, and does not fit into one of {spoken(merge)}"
    )
    raise ValueError(f"{forecast.sheet.source}: {cause}: give {option('merge')} a multiple of the rows' length")


def _queues(forecast: Forecast, starts: pd.Series, options: ForecastOptions) -> pd.Series:
    """Return a label for each row, which is the same for those that may be summed."""
    if options.has_one_team and not options.pool:
        twice = pd.DataFrame({"start": starts, "rank": forecast.shares.argmax(1)}).duplicated()
        if twice.any():
            cause = f"row {twice.idxmax()} has the start and the class of an earlier one"
            remedy = f"give {option('pool', True)} if one team answers them, or keep one queue with {option('where')}"
            raise ValueError(f"{forecast.sheet.source}: {cause}: {remedy}")
    if options.has_one_team or not starts.duplicated().any():
        return pd.Series("", starts.index)
    if (labels := queue_labels(forecast.sheet, starts)) is None:
        remedy = f"give {option('pool', True)} if one team answers them, or keep one queue with {option('where')}"
        raise ValueError(f"{forecast.sheet.source}: rows share a start, and no column names their queues: {remedy}")
    return labels


def _covered(rows: pd.DataFrame, following: pd.Series) -> pd.DataFrame:
    """Return the rows, with the start and end of the merged interval; which is cut short where the table is closed."""
    ordered = rows.sort_values("start")
    by_queue = ordered.groupby("queue")
    opens = ~(ordered.start - by_queue.end.cummax().groupby(ordered.queue).shift() < CLOSED)
    run = ordered.groupby([ordered.queue, opens.groupby(ordered.queue).cumsum()])
    first, last = run.start.transform("min").reindex(rows.index), run.end.transform("max").reindex(rows.index)
    return rows.assign(start=rows.slot.where(rows.slot > first, first), end=following.where(following < last, last))


def _agents(rows: pd.DataFrame, groups: pd.Series, source: str, are_needs: bool) -> np.ndarray:
    """Return the agents of each sum of rows: those of its queues together; over its time their mean, or most need."""
    at_once = rows.groupby([groups, rows.start], sort=False).agents.sum().groupby(level=0, sort=False)
    if are_needs or (at_once.min() == at_once.max()).all():
        return at_once.max().to_numpy()
    by_group = rows.groupby(groups, sort=False)
    worked = (rows.agents * (rows.end - rows.start).dt.total_seconds()).groupby(groups, sort=False).sum()
    warn(f"{source}: the agents change within a merged interval, and their mean is taken, rounded down")
    return np.floor(worked / (by_group.end.max() - by_group.start.min()).dt.total_seconds() + 1e-9).to_numpy()


def regrouped(forecast: Forecast, options: ForecastOptions, with_agents: bool) -> Forecast:
    """Return the forecast with its rows summed, as `merge` and `pool` ask. Handle times are weighted by calls."""
    sheet, starts = forecast.sheet, forecast.starts
    if starts is None:
        if options.has_one_team:
            name = option("pool" if options.pool else "class_column")
            raise ValueError(f"{name} needs the rows' starts: name them with {option('start_column')}")
        starts = NO_DATE + _seconds(np.cumsum(forecast.lengths) - forecast.lengths, forecast.tidy)
    slots, following = (starts, None) if options.merge is None else _merged_intervals(forecast, starts, options.merge)
    rows = pd.DataFrame(
        {
            "start": starts,
            "end": starts + _seconds(forecast.lengths, starts),
            "slot": slots,
            "queue": _queues(forecast, starts, options),
            "calls": forecast.calls,
            "work": forecast.load * forecast.lengths,
            "agents": forecast.agents,
        }
    )
    groups = rows.groupby(["queue", "slot"], sort=False).ngroup()
    if options.merge is None and (unlike := rows.groupby(groups).end.transform("nunique") > 1).any():
        cause = f"row {unlike.idxmax()} shares its start with a row of another length"
        raise ValueError(f"{sheet.source}: {cause}: give {option('merge', spoken(forecast.lengths.max()))} too")
    by_start = rows.groupby("start").agents
    is_one_team = options.class_column is not None and (by_start.nunique() == 1).all()  # whose size each class repeats
    once_each = rows.assign(agents=rows.agents.mask(is_one_team & starts.duplicated(), 0))
    agents = _agents(once_each, groups, sheet.source, options.needs)
    rows = rows if following is None else _covered(rows, following)
    sums = rows.groupby(groups).agg({"start": "min", "end": "max", "calls": "sum", "work": "sum"})
    sums.index = rows.index[~groups.duplicated()]
    lengths, aht = (sums.end - sums.start).dt.total_seconds().to_numpy(), sums.work / sums.calls.where(sums.calls > 0)

    # The labels that all rows of each sum share stay. A number that they share might have to be summed, and goes.
    others = sheet.cells.drop(columns=[name for name in sheet.cells.columns if name in sheet.used])
    shared = others.columns[(others.astype(str).groupby(groups).nunique(dropna=False) == 1).all()]
    own = ("start", "end", "calls", "aht", "agents")
    labels = [name for name in shared if name not in own and not _is_numeric(others[name])]
    queues = None if options.has_one_team else queue_labels(sheet, starts)
    labels += [str(queues.name)] if queues is not None and queues.name in shared and queues.name not in labels else []
    tidy = others.loc[sums.index, labels]
    if forecast.starts is not None:
        tidy["start"] = without_dummy_date(sums.start)
        if not np.allclose(lengths, sums.start.drop_duplicates().sort_values().diff().dt.total_seconds().min()):
            tidy["end"] = without_dummy_date(sums.end)
    if sums.calls.any() or not options.needs:
        tidy = tidy.assign(calls=sums.calls, aht=aht)
    if with_agents:
        tidy = tidy.assign(agents=agents.astype(np.int64))
    note = f"summed into {counted(len(tidy), 'row')}"
    if options.merge is not None:
        note += f" of {spoken(options.merge)}"
    if with_agents and options.has_one_team and not is_one_team:
        note += ", the agents too"
    sheet.notes.append(note)
    by_class = pd.DataFrame(forecast.calls[:, None] * forecast.shares, rows.index).groupby(groups).sum().to_numpy()
    shares = by_class / np.maximum(by_class.sum(1, keepdims=True), np.finfo(float).tiny)

    def by_call(values: np.ndarray, part: int | None) -> np.ndarray:
        calls = pd.Series(forecast.calls_of(part), rows.index).where(np.isfinite(values), 0)
        return ((calls * values).groupby(groups).sum() / calls.groupby(groups).sum()).to_numpy()

    return forecast._replace(
        observed=forecast.observed and {key: by_call(values, key[1]) for key, values in forecast.observed.items()},
        shares=shares,
        starts=None if forecast.starts is None else sums.start,
        lengths=lengths,
        calls=sums.calls.to_numpy(),
        aht=aht.to_numpy(),
        tidy=tidy,
        agents=agents,
    )


def _is_numeric(cells: pd.Series) -> bool:
    return all(map(is_datum, cells.dropna().iloc[:1]))


def opening_hours(text: str) -> tuple[int, int]:
    """Return the seconds from midnight to the opening, and those for which it stays open, maybe into the next day."""
    times = two_times_of_day(text) if isinstance(text, str) else None
    # In 1-5pm, the first time could be in either half of the day.
    if times is None or max(times) > DAY or len(set(map(names_a_half, FROM_TO.split(text)))) > 1:
        examples = f"{option('open', '08:00-18:00')} or {option('open', '8am-6pm')}"
        raise ValueError(f"{option('open')} must be two times of day, as in {examples}, not {text!r}")
    opens, closes = times
    return opens % DAY, (closes - opens) % DAY or DAY


def within_hours(forecast: Forecast, hours: str) -> Forecast:
    """Return the forecast with each row cut down to its open hours. One that has none has no calls and no agents."""
    opening, stays_open = pd.to_timedelta(opening_hours(hours), unit="s")
    sheet, starts = forecast.sheet, forecast.starts
    if starts is None:
        raise ValueError(f"{option('open')} needs the rows' starts: name them with {option('start_column')}")
    warn_if_utc(sheet.source, starts, sheet.dialect.timezone, "open")
    ends = starts + _seconds(forecast.lengths, starts)
    first, seconds = pd.Series(pd.NaT, starts.index, starts.dtype), np.zeros(len(starts))
    for day in range(-1, int(forecast.lengths.max() // SECONDS["day"]) + 2):
        opens_at = wall_clock(starts).dt.normalize() + day * ONE_DAY + opening
        opens, closes = (earliest(clock, starts.dt.tz) for clock in (opens_at, opens_at + stays_open))
        begins = starts.where(starts > opens, opens)
        overlap = np.maximum((ends.where(ends < closes, closes) - begins).dt.total_seconds().to_numpy(), 0)
        first, seconds = first.fillna(begins.where(overlap > 0)), seconds + overlap
    is_open = seconds > 0
    if not is_open.any():
        raise ValueError(f"{sheet.source}: no row lies within {option('open', hours)}")
    if outside := forecast.calls[~is_open].sum():
        row = starts.index[(~is_open & (forecast.calls > 0)).argmax()]
        warn(f"{sheet.source}: {outside:,.6g} calls, from row {row}, are outside {hours}, and get no agents")
    sheet.notes.append(f"open {hours}")
    return forecast._replace(
        starts=first.fillna(starts),
        lengths=np.where(is_open, seconds, forecast.lengths),
        calls=np.where(is_open, forecast.calls, 0),
        agents=np.where(is_open, forecast.agents, 0),
    )


def warn_of_daily_totals(forecast: Forecast) -> None:
    """Tell of rows of whole days, unless their services are so long that the hours of the calls hardly matter."""
    daily = (forecast.calls > 0) & (forecast.lengths >= _WHOLE_DAY) & (forecast.aht < _FOLLOWS_THE_DAY * SECONDS["day"])
    if daily.any():
        cause = f"row {forecast.tidy.index[daily.argmax()]} is a total of {spoken(forecast.lengths[daily.argmax()])}"
        remedy = f"give the hours in which the calls come, as {option('open', '08:00-18:00')}, or shorter rows"
        warn(f"{forecast.sheet.source}: {cause}, and its load is taken as flat, day and night: {remedy}")
