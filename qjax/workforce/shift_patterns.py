"""The patterns that a schedule chooses from, and the intervals that each one covers.

A *shift* has hours. A *pattern* is what one person works: a shift, the places of its breaks, and its days.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from qjax import limits
from qjax.errors import counted, option
from qjax.tables.clock import DAY, clock_text
from qjax.tables.datetimes import WEEKDAYS
from qjax.units import spoken
from qjax.workforce.reading.changes import CLOSED, opening_hours
from qjax.workforce.reading.horizon import Horizon
from qjax.workforce.shift_rules import DAYS_OF_A_WEEK, Break, Shift, ShiftRules, Window


class Pattern(NamedTuple):
    """What one person works."""

    shift: Shift  # with its breaks in place
    days: tuple[int, ...]  # on which it starts, in their order
    cost: float
    days_outside: int  # of those days, before or after the forecast
    has_a_closed_day: bool


class Patterns(NamedTuple):
    """The patterns of a forecast. Each matrix has a column for each, and counts the people who work it."""

    each: list[Pattern]
    cover: scipy.sparse.csr_array  # those at work in each row of the forecast
    limited: scipy.sparse.csr_array  # those under each limit: on a shift on a day, or in all
    least: np.ndarray  # of each limit
    most: np.ndarray
    without_breaks: list[str]  # the names of the shifts that are too short for them
    row_days: np.ndarray  # on which each row starts

    @property
    def costs(self) -> np.ndarray:
        return np.array([pattern.cost for pattern in self.each], float)

    def among(self, columns: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> "Patterns":
        """Return some of the patterns, for some of the rows and under some of the limits."""
        return self._replace(
            each=[self.each[column] for column in columns.tolist()],
            cover=self.cover[rows][:, columns],
            limited=self.limited[limits][:, columns],
            least=self.least[limits],
            most=self.most[limits],
            row_days=self.row_days[rows],
        )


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
    if shift.days is not None and shift.days != frozenset(range(DAYS_OF_A_WEEK)):
        if horizon.first_day is None or (horizon.period and not all(isinstance(day, int) for day in shift.days)):
            remedy = "give the forecast's starts their dates or weekdays, or leave out the column `days`"
            raise ValueError(
                f"the shift {shift.name!r} is for certain days, which the forecast does not name: {remedy}"
            )
        days = [day for day in days if shift.may_start_on(horizon.date(day))]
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


def _windows_of(shift: Shift, rules: ShiftRules) -> list[Window]:
    """Return when each break of a shift may start. By default, n breaks have every other one of its 2n + 1 parts."""
    unplaced = sum(pause.after is None for pause in shift.breaks)
    if rules.break_windows and unplaced not in (0, len(rules.break_windows)):
        cause = f"the shift {shift.name!r} has {counted(unplaced, 'break')} to place"
        windows = f"{option('break_after')} has {counted(len(rules.break_windows), 'window')}"
        raise ValueError(f"{cause}, and {windows}: give one window such as 3h-5h for each break, or none at all")
    given, parts, windows_of_breaks = iter(rules.break_windows), 2 * len(shift.breaks) + 1, []
    for number, pause in enumerate(shift.breaks):
        even = (2 * number + 1) * shift.length // parts, (2 * number + 2) * shift.length // parts
        windows_of_breaks.append(next(given, even) if pause.after is None else (pause.after, pause.after))
    return windows_of_breaks


class _TooShort(ValueError):
    """A shift has no room for its breaks."""


def _places(shift: Shift, pause: Break, window: Window, begins: np.ndarray, open_rows: _OpenRows) -> list[Break]:
    """Return a break once for each start that it may have, where the shift starts at these times."""
    what = f"the break of {spoken(pause.length)} in the shift {shift.name!r}"
    if pause.length >= shift.length:
        raise _TooShort(f"{what} is as long as the shift, or longer: shorten the break")
    earliest, latest = window
    places = [earliest]
    if pause.after is None:
        times = np.unique((np.append(open_rows.begins, open_rows.ends) - shift.start) % DAY)
        places = [int(time) for time in times if max(earliest, 1) <= time <= latest] or places
        if not (places := [place for place in places if place + pause.length < shift.length]):
            cause = f"{what}, after {spoken(earliest)} or more, would not end before the shift does"
            raise _TooShort(f"{cause}: give an earlier {option('break_after')}, or a shorter break")
    cuts = {place: open_rows.cut_by(*begins + place, *begins + place + pause.length) for place in places}
    if all(cuts.values()) and (cut := cuts[places[0]]):
        raise _off_the_grid(f"{what}, after {spoken(places[0])},", cut[1], is_break=True)
    return [pause._replace(after=place) for place, cut in cuts.items() if not cut]


def _with_breaks(shift: Shift, days: list[int], rules: ShiftRules, open_rows: _OpenRows) -> list[Shift]:
    """Return the shift once for each way to place its breaks in their order, with some work between any two."""
    if not (shift.breaks and days):
        return [shift]
    begins = np.array(days) * DAY + shift.start
    ways: list[tuple[Break, ...]] = [()]
    for pause, window in zip(shift.breaks, _windows_of(shift, rules)):
        places = _places(shift, pause, window, begins, open_rows)
        _require_a_size(len(ways) * len(places) * len(days))
        gap = 1 if pause.after is None else 0  # a table's own breaks may follow each other at once
        ways = [(*way, place) for way in ways for place in places if not way or way[-1].end + gap <= place.begin]
    if not ways:
        cause = f"the breaks of the shift {shift.name!r} cannot follow each other within their windows"
        raise _TooShort(f"{cause}: give each a later {option('break_after')} than the one before, or shorter breaks")
    return [shift._replace(breaks=way) for way in ways]


def _placed_shifts(
    shifts: list[tuple[Shift, list[int]]], rules: ShiftRules, open_rows: _OpenRows
) -> tuple[list[list[Shift]], list[str]]:
    """Return each shift's ways to place its breaks, and the names of those too short for the breaks of the rules."""
    ways: list[list[Shift]] = []
    too_short: list[tuple[str, str]] = []  # with the reason
    takers = 0  # the shifts to which the breaks of the rules apply
    for shift, days in shifts:
        if not shift.most:
            ways.append([])
        elif shift.breaks or not (rules.break_lengths and days):
            ways.append(_with_breaks(shift, days, rules, open_rows))
        else:
            takers += 1
            with_breaks = shift._replace(breaks=tuple(map(Break, rules.break_lengths)))
            try:
                ways.append(_with_breaks(with_breaks, days, rules, open_rows))
            except _TooShort as refusal:
                ways.append([shift])
                too_short.append((shift.name, str(refusal)))
    if too_short and len(too_short) == takers:  # so the rules' breaks would not be used at all
        raise ValueError(too_short[0][1])
    return ways, list(dict.fromkeys(name for name, _ in too_short))


def _require_a_size(patterns: int) -> None:
    """Raise if this many patterns are past the limit."""
    if patterns > limits.PATTERNS:
        cause = f"these shifts, breaks and days make over {limits.PATTERNS:,} ways to work, which is past the limit"
        remedy = f"give narrower windows as {option('break_after')}, or fewer shifts, or schedule fewer days at once"
        raise ValueError(f"{cause}: {remedy}")


def _runs(shift: Shift, days: Collection[int], days_on: int, horizon: Horizon) -> list[tuple[int, ...]]:
    """Return every run of `days_on` days in a row that a shift has, if within the forecast it has these days.

    In a week that repeats, they pass from its end to its start. Otherwise they may reach outside the forecast, on days
    whose weekday the shift has inside it, or which the forecast does not show.
    """
    week, count = DAYS_OF_A_WEEK, horizon.day_count
    if horizon.period:
        runs = [
            tuple((first + step) % week for step in range(days_on)) for first in range(week if days_on < week else 1)
        ]
        return [run for run in runs if all(day in days for day in run)]

    def is_allowed(day: int) -> bool:
        if 0 <= day < count:
            return day in days
        same_weekday = range(day % week, count, week)
        return shift.may_start_on(horizon.date(day)) and (
            not same_weekday or any(each in days for each in same_weekday)
        )

    runs = [tuple(range(first, first + days_on)) for first in range(-days_on, count)]
    return [run for run in runs if all(map(is_allowed, run))]


def _needed_runs(
    shift: Shift, days: list[int], days_on: int, open_rows: _OpenRows, is_needed: np.ndarray
) -> dict[tuple[int, ...], bool]:
    """Return the runs of days that a person on this shift may work, and whether each has a closed day.

    A day is closed if no agents are needed on it, or in this shift's hours after it. A run starts before the forecast,
    or has a closed day, only if no better run has one of the days on which the shift is useful.
    """
    horizon = open_rows.horizon
    useful = {day for day in days if is_needed[_rows_at_work(shift._replace(breaks=()), day, open_rows)].any()}
    busy_days = horizon.days[open_rows.rows if shift.least else is_needed]
    of_open_days = _runs(shift, useful | set(days).intersection(busy_days.tolist()), days_on, horizon)
    first_day = min(useful | {0})  # a night shift may start on the day before the first
    runs = {run: False for run in of_open_days if run[0] >= first_day}
    for others, is_closed in ((of_open_days, False), (_runs(shift, days, days_on, horizon), True)):
        left_out = useful.difference(*runs)
        runs |= {run: is_closed for run in others if left_out.intersection(run)}
    return runs


def _rows_at_work(shift: Shift, day: int, open_rows: _OpenRows) -> np.ndarray:
    """Return the rows that a shift covers, if it starts on this day."""
    begin = day * DAY + shift.start
    starts = [0, *(pause.end for pause in shift.breaks)]
    stops = [*(pause.begin for pause in shift.breaks), shift.length]
    return np.concatenate([open_rows.between(begin + start, begin + stop) for start, stop in zip(starts, stops)])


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
    short = [shift for shift, days in shifts if days and not _runs(shift, days, days_on, horizon)]
    if short and rules.shifts is not None:
        raise ValueError(
            f"the shift {short[0].name!r} has too few days in a row for {given}: give it more, or lower that"
        )
    if short and len(short) == len(shifts):
        raise ValueError(f"{given} is more than the days in a row that are open: lower it")


def _different_people(patterns: list[Pattern], days_on: int | None, horizon: Horizon) -> list[np.ndarray]:
    """Return the groups of patterns of which a person can work only one: those of a day, or of a week."""
    firsts = np.array([pattern.days[0] for pattern in patterns])
    if days_on is not None and horizon.period:
        return [np.arange(len(firsts))]
    span = 1 if days_on is None else DAYS_OF_A_WEEK
    return [np.flatnonzero((first <= firsts) & (firsts < first + span)) for first in np.unique(firsts)]


def patterns_for(horizon: Horizon, open: str | None, rules: ShiftRules, is_needed: np.ndarray) -> Patterns:
    """Return every pattern that the rules allow, or raise if a shift or a break does not fit the intervals.

    `is_needed` says which rows need any agents.
    """
    days_on, open_rows = rules.days_on, _OpenRows(horizon, open)
    shifts = _shifts_and_days(rules, open_rows)
    if days_on is not None:
        _require_enough_days(days_on, open_rows, rules, shifts)
    ways, without_breaks = _placed_shifts(shifts, rules, open_rows)
    _require_a_size(sum(len(own) * len(days) for own, (_, days) in zip(ways, shifts)))
    days_with_rows, day_count = set(horizon.days[open_rows.rows].tolist()), horizon.day_count
    each: list[Pattern] = []
    covered: list[np.ndarray] = []
    bounded: list[tuple[Any, float, float]] = []  # the patterns that count, and the least and the most people
    for (shift, days), own_ways in zip(shifts, ways):
        first = len(each)
        runs = (
            {(day,): False for day in days}
            if days_on is None
            else _needed_runs(shift, days, days_on, open_rows, is_needed)
        )
        for placed in own_ways:
            by_day = {day: _rows_at_work(placed, day, open_rows) for day in set[int]().union(*runs)}
            for run, has_a_closed_day in runs.items():
                rows = np.concatenate([by_day[day] for day in run])
                if shift.least or is_needed[rows].any():
                    days_outside = sum(not 0 <= day < day_count for day in run)
                    each.append(Pattern(placed, run, placed.cost(len(run)), days_outside, has_a_closed_day))
                    covered.append(rows)
        for day in days if shift.least or shift.most < np.inf else ():
            members = [place for place in range(first, len(each)) if day in each[place].days]
            bounded.append((members, shift.least if day in days_with_rows else 0, shift.most))
    if rules.max_agents is not None:
        bounded += [(members, 0, rules.max_agents) for members in _different_people(each, days_on, horizon)]
    return Patterns(
        each=each,
        cover=_counting(covered, len(horizon.begins)).T.tocsr(),
        limited=_counting([members for members, *_ in bounded], len(each)),
        least=np.array([least for _, least, _ in bounded], float),
        most=np.array([most for *_, most in bounded], float),
        without_breaks=without_breaks,
        row_days=horizon.days,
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
        times = [(shift.start + each.begin, shift.start + each.end) for each in shift.breaks]
        return ", ".join(f"{clock_text(begin)}-{clock_text(end)}" for begin, end in times)

    worked = [(patterns.each[place], int(people[place])) for place in np.flatnonzero(people)]
    worked.sort(key=lambda both: (both[0].days[0], both[0].shift.start, both[0].shift.length))
    rows = [
        (name(each), horizon.day_name(each.days[0]), *each.shift.hours.split("-"), pause(each.shift), agents)
        for each, agents in worked
    ]
    table = pd.DataFrame(rows, columns=["shift", "day", "start", "end", "breaks", "agents"])
    return table.astype({"agents": np.int64})
