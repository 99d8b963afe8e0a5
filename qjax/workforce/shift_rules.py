"""Shifts with their breaks and prices, and the rules by which people may work them."""

import dataclasses
import datetime
import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qjax.arguments.plans import ScheduleArguments
from qjax.errors import option, warn
from qjax.tables.clock import DAY, FROM_TO, HOUR, clock_text
from qjax.units import in_seconds, spoken
from qjax.validation import POSITIVE, as_counts, one_number

DAYS_OF_A_WEEK = 7
COST, DAILY_COST, HOURLY_COST = PRICES = ("cost", "daily_cost", "hourly_cost")

Window: TypeAlias = tuple[int, int]  # the earliest and the latest start of a break, from that of its shift


class Break(NamedTuple):
    """An unpaid part of a shift. Times are whole seconds."""

    length: int
    after: int | None = None  # from the shift's start; None if it is still to be placed

    @property
    def begin(self) -> int:
        assert self.after is not None
        return self.after

    @property
    def end(self) -> int:
        return self.begin + self.length


class Price(NamedTuple):
    """What one person on a shift costs."""

    amount: float
    kind: str  # `COST` for all of a person's days, `DAILY_COST` for each day, or `HOURLY_COST` for each hour paid


class Shift(NamedTuple):
    """A way in which one person can work on one day. Times are whole seconds."""

    name: str
    start: int  # from midnight
    length: int  # with the breaks
    price: Price | None = None  # None for the hours paid
    least: int = 0  # people on it, each day
    most: float = np.inf
    days: frozenset[int | datetime.date] | None = None  # on which it may start: weekdays, with 0 for Monday, or dates
    breaks: tuple[Break, ...] = ()  # in their order

    @property
    def hours(self) -> str:
        return f"{clock_text(self.start)}-{clock_text(self.start + self.length)}"

    def cost(self, days: int) -> float:
        """Return the cost of one person who works it on this many days."""
        amount, kind = self.price or Price(1, HOURLY_COST)
        hours_paid = (self.length - sum(pause.length for pause in self.breaks)) / HOUR * days
        return amount * {COST: 1, DAILY_COST: days, HOURLY_COST: hours_paid}[kind]

    def may_start_on(self, date: datetime.date | None) -> bool:
        return self.days is None or date is None or not self.days.isdisjoint({date, date.weekday()})


def _seconds(name: str, time: Any, *rule: Any) -> int:
    return round(one_number(name, in_seconds(name, time), *rule))


def _two_times(text: Any) -> list:
    """Return the ends of a window such as 3h-5h, or else the one time. In 3-5h, the unit is that of both."""
    if not isinstance(text, str):
        return [text]
    ends = FROM_TO.split(text.strip())
    unit = re.fullmatch(r"[\d.]+ ?([a-z]+)", ends[-1])
    if len(ends) == 2 and unit and re.fullmatch(r"[\d.]+", ends[0]):
        return [ends[0] + unit[1], ends[1]]
    return ends


def _listed(value: Any) -> list:
    """Return a user's one value or several as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _windows(given: Any) -> tuple[Window, ...]:
    """Return the windows in `break_after`. Two plain times are the ends of one."""
    entries = [[end for part in _listed(entry) for end in _two_times(part)] for entry in _listed(given)]
    is_flat = not any(isinstance(entry, list | tuple) for entry in _listed(given))
    if is_flat and list(map(len, entries)) == [1, 1]:
        entries = [entries[0] + entries[1]]
    windows = []
    for ends in entries:
        times = [_seconds("break_after", time) for time in ends]
        if len(times) not in (1, 2) or times[0] > times[-1]:
            example = option("break_after", "3h-5h")
            raise ValueError(f"{option('break_after')} must be the earliest and the latest time, as in {example}")
        windows.append((times[0], times[-1]))
    return tuple(windows)


@dataclasses.dataclass(frozen=True)
class ShiftRules:
    """How people may work, from the arguments of `schedule`. Times are in seconds."""

    shifts: list[Shift] | None  # of the user's table
    shift_lengths: tuple[int, ...]
    break_lengths: tuple[int, ...]  # in their order, of each shift that has no breaks of its own
    break_windows: tuple[Window, ...]  # of the breaks that are still to be placed; none to spread them evenly
    days_on: int | None
    max_agents: int | None

    @classmethod
    def of(cls, given: ScheduleArguments, shifts: list[Shift] | None) -> "ShiftRules":
        """Return the rules that the user's arguments and table give, or raise if they are at fault."""
        days_on = given.days_on
        listed = () if given.shift_lengths is None else np.ravel(np.array(given.shift_lengths, object))
        lengths = tuple(dict.fromkeys(_seconds("shift_lengths", length, POSITIVE) for length in listed))
        if shifts is None and given.shift_columns:
            raise ValueError(f"{option('shift_columns')} names the columns of a table: give {option('shifts')} too")
        if shifts is not None and lengths:
            raise ValueError(f"give only one of {option('shifts')} and {option('shift_lengths')}")
        if max(lengths, default=0) > DAY:
            raise ValueError(f"a shift lasts up to 24h, not {spoken(max(lengths))}: {option('days_on')} repeats it")
        breaks = tuple(filter(None, (_seconds("break_length", length) for length in _listed(given.break_length))))
        windows = _windows(given.break_after)
        if windows and not (breaks or any(shift.breaks for shift in shifts or ())):
            raise ValueError(f"{option('break_after')} places a break: give {option('break_length', '30min')} too")
        if shifts and all(shift.breaks for shift in shifts):
            if breaks:
                warn(f"{option('break_length')} is not used, since every shift of the table has its own breaks")
            if windows and all(pause.after is not None for shift in shifts for pause in shift.breaks):
                warn(f"{option('break_after')} is not used, since the table says when every break starts")
        return cls(
            shifts=shifts,
            shift_lengths=lengths,
            break_lengths=breaks,
            break_windows=windows,
            days_on=None if days_on is None else int(as_counts("days_on", days_on, 1, DAYS_OF_A_WEEK)),
            max_agents=None if given.max_agents is None else int(as_counts("max_agents", given.max_agents, 0, 2**31)),
        )
