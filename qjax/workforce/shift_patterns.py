"""The patterns that a schedule chooses from, and the intervals that each one covers.

A *shift* has hours. A *pattern* is what one person works: a shift, the place of its break, and its days.
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from qjax.arguments.plans import ScheduleArguments
from qjax.errors import counted, option
from qjax.tables.clock import DAY, FROM_TO, HOUR, clock_text
from qjax.tables.datetimes import WEEKDAYS
from qjax.units import in_seconds, spoken
from qjax.validation import POSITIVE, as_counts, one_number
from qjax.workforce.reading.changes import CLOSED, opening_hours
from qjax.workforce.reading.horizon import Horizon
from qjax.workforce.reading.shifts import Shift

_DAYS_OF_A_WEEK = 7


def _seconds(name: str, time: Any, *rule: Any) -> int:
    return round(one_number(name, in_seconds(name, time), *rule))


def _two_times(text: str) -> list[str]:
    """Return the ends of a window such as 3h-5h. In 3-5h, the unit is that of both."""
    ends = FROM_TO.split(text.strip())
    unit = re.fullmatch(r"[\d.]+ ?([a-z]+)", ends[-1])
    if len(ends) == 2 and unit and re.fullmatch(r"[\d.]+", ends[0]):
        return [ends[0] + unit[1], ends[1]]
    return ends


@dataclasses.dataclass(frozen=True)
class ShiftRules:
    """How people may work. Each field but the first is the argument of `schedule` with its name, in seconds."""

    shifts: list[Shift] | None  # of the user's table
    shift_lengths: tuple[int, ...]
    break_length: int
    break_after: tuple[int, int] | None  # the earliest and the latest start of a break
    days_on: int | None
    max_agents: int | None

    @classmethod
    def of(cls, given: ScheduleArguments, shifts: list[Shift] | None) -> "ShiftRules":
        """Return the rules that the user's arguments and table give, or raise if they are at fault."""
        shift_lengths, break_after, days_on = given.shift_lengths, given.break_after, given.days_on
        listed = () if shift_lengths is None else np.ravel(np.array(shift_lengths, object))
        lengths = tuple(dict.fromkeys(_seconds("shift_lengths", length, POSITIVE) for length in listed))
        if shifts is not None and lengths:
            raise ValueError(f"give only one of {option('shifts')} and {option('shift_lengths')}")
        if max(lengths, default=0) > DAY:
            raise ValueError(f"a shift lasts up to 24h, not {spoken(max(lengths))}: {option('days_on')} repeats it")
        pause = 0 if given.break_length is None else _seconds("break_length", given.break_length)
        window = None
        if break_after is not None:
            ends = _two_times(break_after) if isinstance(break_after, str) else np.ravel(np.array(break_after, object))
            times = [_seconds("break_after", time) for time in ends]
            if len(times) not in (1, 2) or times[0] > times[-1]:
                example = option("break_after", "3h-5h")
                raise ValueError(f"{option('break_after')} must be the earliest and the latest time, as in {example}")
            if not (pause or any(shift.break_length for shift in shifts or ())):
                raise ValueError(f"{option('break_after')} places a break: give {option('break_length', '30min')} too")
            window = times[0], times[-1]
        return cls(
            shifts=shifts,
            shift_lengths=lengths,
            break_length=pause,
            break_after=window,
            days_on=None if days_on is None else int(as_counts("days_on", days_on, 1, _DAYS_OF_A_WEEK)),
            max_agents=None if given.max_agents is None else int(as_counts("max_agents", given.max_agents, 0, 2**31)),
        )


class Pattern(NamedTuple):
    """What one person works."""

    shift: Shift  # with its break in place
    days: tuple[int, ...]  # on which it starts, in their order
    cost: float


class Patterns(NamedTuple):
    """The patterns of a forecast. Each matrix has a column for each, and counts the people who work it."""

    each: list[Pattern]
    cover: scipy.sparse.csr_array  # those at work in each row of the forecast
    limited: scipy.sparse.csr_array  # those under each limit: on a shift on a day, or in all
    least: np.ndarray  # of each limit
    most: np.ndarray


class _OpenRows:
    """The open rows of a horizon in the order of time. If it wraps around, they are there before and after it too."""

    def __init__(self, horizon: Horizon, open: str | None) -> None:
        self.horizon = horizon
        self.hours = None if open is None else opening_hours(open)
        rows = np.argsort(horizon.begins, kind="stable")
        if self.hours is not None:
            rows = rows[(horizon.begins[rows] - self.hours[0]) % DAY < self.hours[1]]
        turns = np.array([-1, 0, 1] if horizon.period else [0])[:, None] * (horizon.period or 0)
        self.rows = np.tile(rows, len(turns))
        self.begins, self.ends = (horizon.begins[rows] + turns).ravel(), (horizon.ends[rows] + turns).ravel()
        closes = np.append(self.begins[1:] - self.ends[:-1] >= CLOSED.total_seconds(), True)
        self.closings = self.ends[closes]

    def between(self, begin: int, end: int) -> np.ndarray:
        """Return the rows that start in this time."""
        return self.rows[slice(*np.searchsorted(self.begins, (begin, end)))]

    def cut_by(self, *times: int) -> tuple[int, int] | None:
        """Return the first of these times that falls inside a row, and that row's length; or None."""
        for time, place in zip(times, np.searchsorted(self.begins, times) - 1):
            if place >= 0 and time < self.ends[place]:
                return time, int(self.ends[place] - self.begins[place])
        return None

    def holds(self, begin: int, end: int) -> bool:
        """Return whether a row starts at `begin`, and it stays open until `end`."""
        if not len(self.between(begin, begin + 1)):
            return False
        if self.hours is None:
            return bool(end <= self.closings[np.searchsorted(self.closings, begin, "right")])
        opening, stays_open = self.hours
        return stays_open == DAY or (begin - opening) % DAY + end - begin <= stays_open


def _off_the_grid(what: str, row_length: int, is_break: bool) -> ValueError:
    rows = spoken(row_length)
    remedy = f"give it whole intervals, with a unit as in {rows}, or use a forecast with shorter rows"
    otherwise = f"; or count the break in {option('shrinkage')}" if is_break else ""
    if row_length >= DAY and not is_break:
        otherwise = f"; or give the hours of a day, as {option('open', '09:00-17:00')}"
    return ValueError(f"{what} is off the grid of the intervals, which last {rows}: {remedy}{otherwise}")


def _table_days(shift: Shift, open_rows: _OpenRows) -> list[int]:
    """Return the days on which a table's shift may start. With dates, a night shift may start before the first."""
    horizon = open_rows.horizon
    days = list(range(0 if horizon.period else -1, horizon.day_count))
    if shift.days is not None and shift.days != frozenset(range(_DAYS_OF_A_WEEK)):
        if horizon.first_day is None or (horizon.period and not all(isinstance(day, int) for day in shift.days)):
            remedy = "give the forecast's starts their dates or weekdays, or leave out the column `days`"
            raise ValueError(
                f"the shift {shift.name!r} is for certain days, which the forecast does not name: {remedy}"
            )
        days = [day for day in days if (date := horizon.date(day)) and shift.days & {date, date.weekday()}]
    for day in days:
        begin = day * DAY + shift.start
        if cut := open_rows.cut_by(begin, begin + shift.length):
            raise _off_the_grid(f"the shift {shift.name!r}, at {clock_text(cut[0])},", cut[1], is_break=False)
    return days


def _every_shift(length: int, open_rows: _OpenRows) -> list[tuple[Shift, list[int]]]:
    """Return each shift of this length that starts on an interval within the opening hours, and its days."""
    shifts, cut = [], None
    for start in np.unique(open_rows.begins % DAY).tolist():
        begins = [day * DAY + start for day in range(open_rows.horizon.day_count)]
        cuts = {begin: open_rows.cut_by(begin + length) for begin in begins if open_rows.holds(begin, begin + length)}
        cut = cut or next(filter(None, cuts.values()), None)
        if days := [begin // DAY for begin, own_cut in cuts.items() if not own_cut]:
            shifts.append((Shift(spoken(length), start, length), days))
    if not shifts and cut:
        raise _off_the_grid(f"a shift of {spoken(length)}", cut[1], is_break=False)
    if not shifts:
        remedy = f"give a shorter one, or longer hours with {option('open')}"
        raise ValueError(f"a shift of {spoken(length)} does not fit into the forecast's hours: {remedy}")
    return shifts


def _with_breaks(shift: Shift, days: list[int], rules: ShiftRules, open_rows: _OpenRows) -> list[Shift]:
    """Return the shift once for each place that its break may have. By default it starts in the middle third."""
    if not (shift.break_length and days):
        return [shift]
    what = f"the break of {spoken(shift.break_length)} in the shift {shift.name!r}"
    if shift.break_length >= shift.length:
        raise ValueError(f"{what} is as long as the shift, or longer: shorten the break")
    begins = np.array(days) * DAY + shift.start
    if shift.break_after is None:
        earliest, latest = rules.break_after or (shift.length // 3, 2 * shift.length // 3)
        times = np.unique((np.append(open_rows.begins, open_rows.ends) - shift.start) % DAY)
        places = [int(time) for time in times if max(earliest, 1) <= time <= latest] or [earliest]
        if not (places := [place for place in places if place + shift.break_length < shift.length]):
            cause = f"{what}, after {spoken(earliest)} or more, would not end before the shift does"
            raise ValueError(f"{cause}: give an earlier {option('break_after')}, or a shorter break")
    else:
        places = [shift.break_after]
    cuts = {place: open_rows.cut_by(*begins + place, *begins + place + shift.break_length) for place in places}
    if all(cuts.values()) and (cut := cuts[places[0]]):
        raise _off_the_grid(f"{what}, after {spoken(places[0])},", cut[1], is_break=True)
    return [shift._replace(break_after=place) for place, cut in cuts.items() if not cut]


def _runs(days: list[int], days_on: int | None, horizon: Horizon) -> Iterator[tuple[int, ...]]:
    """Yield the days that one person may work: one alone, or `days_on` in a row.

    Weeks count from the first day, and days in a row pass from a week's end to its start, as if it repeated. The last
    week may reach past the forecast.
    """
    if days_on is None:
        yield from ((day,) for day in days)
        return
    if -1 in days:
        yield tuple(range(-days_on, 0))
    for week in range(0, horizon.day_count, _DAYS_OF_A_WEEK):
        for first in range(_DAYS_OF_A_WEEK if days_on < _DAYS_OF_A_WEEK else 1):
            run = tuple(week + (first + step) % _DAYS_OF_A_WEEK for step in range(days_on))
            if all(day in days or day >= horizon.day_count for day in run) and min(run) < horizon.day_count:
                yield run


def _rows_at_work(shift: Shift, day: int, open_rows: _OpenRows) -> np.ndarray:
    """Return the rows that a shift covers, if it starts on this day."""
    begin = day * DAY + shift.start
    pause = begin + (shift.break_after or 0)
    return np.append(
        open_rows.between(begin, pause), open_rows.between(pause + shift.break_length, begin + shift.length)
    )


def _shifts_and_days(rules: ShiftRules, open_rows: _OpenRows) -> list[tuple[Shift, list[int]]]:
    """Return the shifts of the table or of the lengths. Where each row is a day, that is the shift by default."""
    if rules.shifts is not None:
        return [(shift, _table_days(shift, open_rows)) for shift in rules.shifts]
    if not rules.shift_lengths and (open_rows.ends - open_rows.begins != DAY).any():
        raise ValueError(
            f"give a table of shifts as {option('shifts')}, or a length as {option('shift_lengths', '8h')}"
        )
    return [each for length in rules.shift_lengths or (DAY,) for each in _every_shift(length, open_rows)]


def _counting(members: list[Any], columns: int) -> scipy.sparse.csr_array:
    """Return the matrix whose rows have ones in these columns."""
    ends = np.cumsum([0, *map(len, members)])
    places = np.concatenate([np.zeros(0), *members]).astype(np.int32)
    return scipy.sparse.csr_array((np.ones(ends[-1]), places, ends.astype(np.int32)), shape=(len(members), columns))


def _require_enough_days(
    days_on: int, open_rows: _OpenRows, rules: ShiftRules, shifts: list[tuple[Shift, list[int]]]
) -> None:
    """Raise if the forecast, or one of the shifts of a table, does not have this many days in a row."""
    horizon, given = open_rows.horizon, option("days_on", days_on)
    if horizon.day_count < days_on:
        has = counted(horizon.day_count, "day")
        remedy = "leave it out, or give a week, as `qjax profile --typical week` makes one"
        raise ValueError(f"{given} is longer than the forecast, which has {has}: {remedy}")
    short = [shift for shift, days in shifts if days and all(min(run) < 0 for run in _runs(days, days_on, horizon))]
    if short and rules.shifts is not None:
        raise ValueError(
            f"the shift {short[0].name!r} has too few days in a row for {given}: give it more, or lower that"
        )
    if short and len(short) == len(shifts):
        raise ValueError(f"{given} is more than the days in a row that are open: lower it")


def patterns_for(horizon: Horizon, open: str | None, rules: ShiftRules, is_needed: np.ndarray) -> Patterns:
    """Return every pattern that the rules allow, or raise if a shift or a break does not fit the intervals.

    `is_needed` says which rows need any agents.
    """
    days_on, open_rows = rules.days_on, _OpenRows(horizon, open)
    shifts = _shifts_and_days(rules, open_rows)
    if days_on is not None:
        _require_enough_days(days_on, open_rows, rules, shifts)
    days_with_rows = set(horizon.days[open_rows.rows].tolist())
    each: list[Pattern] = []
    covered: list[np.ndarray] = []
    limits: list[tuple[Any, float, float]] = []  # the patterns that count, and the least and the most people
    for shift, days in shifts:
        first, runs = len(each), list(_runs(days, days_on, horizon))
        shift = shift._replace(break_length=shift.break_length or rules.break_length)
        paid = (shift.length - shift.break_length) / HOUR * (days_on or 1)
        for placed in _with_breaks(shift, days, rules, open_rows) if shift.most else ():
            by_day = {day: _rows_at_work(placed, day, open_rows) for day in days}
            for run in runs:
                rows = np.concatenate([by_day[day] for day in run if day in by_day])
                if shift.least or is_needed[rows].any():
                    each.append(Pattern(placed, run, paid if shift.cost is None else shift.cost))
                    covered.append(rows)
        for day in days if shift.least or shift.most < np.inf else ():
            members = [place for place in range(first, len(each)) if day in each[place].days]
            limits.append((members, shift.least if day in days_with_rows else 0, shift.most))
    if rules.max_agents is not None:
        periods = np.array([pattern.days[0] // (_DAYS_OF_A_WEEK if days_on else 1) for pattern in each])
        limits += [(np.flatnonzero(periods == period), 0, rules.max_agents) for period in np.unique(periods)]
    return Patterns(
        each=each,
        cover=_counting(covered, len(horizon.begins)).T.tocsr(),
        limited=_counting([members for members, *_ in limits], len(each)),
        least=np.array([least for _, least, _ in limits], float),
        most=np.array([most for *_, most in limits], float),
    )


def shift_table(patterns: Patterns, people: np.ndarray, horizon: Horizon) -> pd.DataFrame:
    """Return the patterns that somebody works, in the order of time. `day` is the first of a person's days."""

    def name(pattern: Pattern) -> str:
        dates = [horizon.date(day) for day in (pattern.days[0], pattern.days[-1])]
        weekdays = [WEEKDAYS[date.weekday()][:3].capitalize() for date in dates if date]
        is_made_up = pattern.shift.name == spoken(pattern.shift.length)
        if is_made_up and weekdays and len(pattern.days) > 1:
            return f"{pattern.shift.name} {'-'.join(weekdays)}"
        return pattern.shift.name

    def pause(shift: Shift) -> str:
        begin = shift.start + (shift.break_after or 0)
        return f"{clock_text(begin)}-{clock_text(begin + shift.break_length)}" if shift.break_length else ""

    worked = [(patterns.each[place], int(people[place])) for place in np.flatnonzero(people)]
    worked.sort(key=lambda both: (both[0].days[0], both[0].shift.start, both[0].shift.length))
    rows = [
        (name(each), horizon.day_name(each.days[0]), *each.shift.hours.split("-"), pause(each.shift), agents)
        for each, agents in worked
    ]
    table = pd.DataFrame(rows, columns=["shift", "day", "start", "end", "breaks", "agents"])
    return table.astype({"agents": np.int64})
