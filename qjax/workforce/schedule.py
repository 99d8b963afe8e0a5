"""`schedule`: the shifts that cover a forecast's need for agents, and what those agents achieve."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax.arguments import taking
from qjax.arguments.plans import WORKFORCE_ORDER, ScheduleArguments, TargetArguments
from qjax.display import Printable
from qjax.errors import TargetError, first_few, option, warn
from qjax.model.class_names import ClassNames
from qjax.numerics.devices import using_devices
from qjax.progress import note, working
from qjax.sizing.targets import Targets, levels_within, targets_from
from qjax.tables.clock import DAY, HOUR, clock_text
from qjax.tables.sheet import with_results
from qjax.units import in_seconds, spoken
from qjax.validation import POSITIVE, one_number
from qjax.workforce.call_model import call_model
from qjax.workforce.covering import Covering, cheapest_cover
from qjax.workforce.reading.columns import read_forecast
from qjax.workforce.reading.forecast import ForecastOptions
from qjax.workforce.reading.horizon import Horizon, horizon_of
from qjax.workforce.reading.shifts import Shift, read_shifts
from qjax.workforce.reading.timeline import timeline_of
from qjax.workforce.shift_patterns import Patterns, ShiftRules, patterns_for, shift_table
from qjax.workforce.staffing import RESULT, Reader, achieved, share_on_phones, steady_need, transient_for
from qjax.workforce.summary import Plan, assumptions_of
from qjax.workforce.transient_staffing import missing_agents

_WIDE_GAP = 0.02  # A search that was stopped further than this from its bound is worth a warning.
_LATER_SHARE = 0.25  # Each search after carry-over has raised the need gets this share of the time limit.
_ROUNDING = 1e-9  # This allows for rounding, so that 21 agents over 0.7 are 30 people, and not 31.
_LISTED = 12  # A message lists this many stretches of time.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Schedule(Printable):
    """Who works when, and what comes of it.

    Attributes:
        shifts: The `agents` who work each `shift`, with its `day`, `start`, `end` and `breaks`. With `days_on`, `day`
            is the first of their days.
        intervals: The forecast with the people `required`, the `agents` at work, any `shortfall`, and what `assess`
            gives for them. With a shrinkage, the metrics are for those `available`.
        cost: Of the shifts: the hours paid, unless a table gives costs.
        lower_bound: No schedule that covers the steady-state need costs less. With a shortfall, none that leaves no
            more of it uncovered. It equals `cost` if this one is proved cheapest.
    """

    shifts: pd.DataFrame
    intervals: pd.DataFrame
    cost: float
    lower_bound: float

    @property
    def gap(self) -> float:
        """The share of the cost by which it is above its lower bound."""
        return 1 - self.lower_bound / self.cost if self.cost else 0.0

    def _rows(self) -> list[tuple[str, Any]]:
        shifts = f"{len(self.shifts):,} rows, with {self.shifts.agents.sum():,} agents"
        intervals = f"{len(self.intervals):,} rows, {(self.intervals.shortfall > 0).sum():,} with a shortfall"
        return [("shifts", shifts), ("intervals", intervals), ("cost", self.cost), ("lower_bound", self.lower_bound)]


def _stretches(horizon: Horizon, rows: np.ndarray) -> str:
    """Return these rows for a message, with those that follow each other joined: "Monday 08:00-09:30, ..."."""
    order = np.argsort(horizon.begins[rows], kind="stable")
    begins, ends = horizon.begins[rows][order], horizon.ends[rows][order]
    is_first = np.append(True, begins[1:] > ends[:-1])
    texts = [
        f"{horizon.moment(begin)}-{clock_text(end) if end - begin < DAY else horizon.moment(end)}"
        for begin, end in zip(begins[is_first], ends[np.roll(is_first, -1)])
    ]
    return first_few(texts, _LISTED)


def _require_reachable(patterns: Patterns, is_needed: np.ndarray, horizon: Horizon) -> None:
    """Raise if agents are needed when nobody can be at work."""
    if (unreached := is_needed & (patterns.cover.sum(1) == 0)).any():
        remedy = f"add a shift that is at work then, and not on its break; or close those hours with {option('open')}"
        raise TargetError(f"no shift reaches {_stretches(horizon, unreached)}, where agents are needed: {remedy}")


def _required(need: np.ndarray, on_phones: float) -> np.ndarray:
    """Return the people who must be at work for this many to be on the phones."""
    return np.ceil(need / on_phones - _ROUNDING).astype(np.int64)


def _available(at_work: np.ndarray, on_phones: float) -> np.ndarray:
    """Return how many of the people at work are on the phones."""
    return np.floor(at_work * on_phones + _ROUNDING).astype(np.int64)


def _warn_of_what_is_left(covering: Covering, shortfall: np.ndarray, horizon: Horizon, hours: np.ndarray) -> None:
    """Tell of a need that is not covered, and of a search that was stopped far from its bound."""
    longer = f"a longer {option('time_limit')}"
    if shortfall.any():
        least = "the least possible" if covering.is_least_shortfall else "the least that was found in time"
        cause = f"there are too few people: the shortfall of {shortfall @ hours:,.6g} agent hours is {least}"
        remedy = f"raise {option('max_agents')} or a shift's max, or add shifts"
        warn(f"{cause}, and is in {_stretches(horizon, shortfall > 0)}: {remedy}")
    if covering.lower_bound < (1 - _WIDE_GAP) * covering.cost:
        gap = 1 - covering.lower_bound / covering.cost
        warn(f"the search was stopped at its time limit, and {longer} may save up to {gap:.1%} of the cost")


def _warn_of_idle_days(horizon: Horizon, required: np.ndarray, at_work: np.ndarray) -> None:
    """Tell of a day on which people work only because it lies between their other days."""
    if idle := sorted(set(horizon.days[at_work > 0]) - set(horizon.days[required > 0])):
        cause = f"no agents are needed on {horizon.day_name(idle[0])}, but the cheapest days in a row include it"
        warn(f"{cause}: if it is closed, delete its rows from the forecast, or give a table of shifts with their days")


def _of_the_schedule(given: ScheduleArguments, rules: ShiftRules, found: Schedule) -> dict[str, str]:
    """Return in words the rules of a schedule, its people and its cost."""
    told = {"shifts": ", ".join(map(spoken, rules.shift_lengths)) or "whole days"}
    if given.shifts is not None:
        told["shifts"] = Path(given.shifts).name if isinstance(given.shifts, str | os.PathLike) else "from a table"
    if rules.break_length and rules.break_after is None:
        told["break"] = f"{spoken(rules.break_length)} unpaid, in the middle third"
    elif rules.break_length and rules.break_after is not None:
        told["break"] = f"{spoken(rules.break_length)} unpaid, after {' to '.join(map(spoken, rules.break_after))}"
    if rules.max_agents is not None:
        told["most people"] = f"{rules.max_agents:,} a {'week' if rules.days_on else 'day'}"
    told["shifts to fill"] = f"{found.shifts.agents.sum():,}"
    if rules.days_on:
        told["shifts to fill"] += f", each of {rules.days_on} days in a row"
    unit = " hours paid" if all(shift.cost is None for shift in rules.shifts or ()) else ""
    bound = f"{found.gap:.2%} above its lower bound of {found.lower_bound:,.1f}" if found.gap else "proved cheapest"
    return told | {"cost": f"{found.cost:,.10g}{unit}: {bound}"}


def _targets_and_levels(given: ScheduleArguments, classes: ClassNames) -> tuple[Targets | None, Targets]:
    """Return the targets that set the need, or None if the table's agents do; and those with the levels to show."""
    has_targets = any(bound is not None for bound in vars(TargetArguments.among(given)).values())
    targets = targets_from(given, classes) if has_targets else None
    if targets is not None and targets.levels:
        if given.within is not None:
            raise ValueError(f"{option('service_level')} has its own time: leave out {option('within')}")
        return targets, targets
    levels = levels_within(classes, in_seconds("within", given.within))
    return targets, Targets((*levels.each, *(targets.each if targets else ())), classes)


def schedule_plan(
    given: ScheduleArguments, reading: ForecastOptions, table: list[Shift] | None, read: Reader = read_forecast
) -> tuple[Schedule, Plan]:
    """Return what `schedule` finds, and its intervals with their summary. Any `table` of shifts has been read."""
    targets, asked = _targets_and_levels(given, reading.classes)
    model, rules = call_model(given, given.carry_over, reading.classes), ShiftRules.of(given, table)
    on_phones, time_limit = share_on_phones(given.shrinkage), one_number("time_limit", given.time_limit, POSITIVE)
    forecast = read(given.forecast, reading.but(needs=targets is None), targets is None)
    timeline_of(forecast)  # which refuses rows that overlap
    horizon, hours = horizon_of(forecast), forecast.lengths / HOUR
    is_needed = (forecast.agents if targets is None else forecast.calls) > 0
    patterns = patterns_for(horizon, given.open, rules, is_needed)
    _require_reachable(patterns, is_needed, horizon)
    missing: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    if targets is not None and model.initial and forecast.calls.any():
        missing = missing_agents(transient_for(forecast, targets, model), targets)
    need = forecast.agents if targets is None else steady_need(forecast, targets, model)

    with working("Scheduling"), using_devices(None):
        cover = functools.partial(cheapest_cover, patterns, hours=hours)
        steady = covering = cover(_required(need, on_phones), time_limit=time_limit)
        while True:
            required, at_work = _required(need, on_phones), (patterns.cover @ covering.people).astype(np.int64)
            available = _available(at_work, on_phones)
            if (at_work < required).any() or not (more := missing(available)).any():
                break
            note(f"raising the need in {np.count_nonzero(more):,} intervals")
            need = np.where(more > 0, available + more, need)
            covering = cover(_required(need, on_phones), time_limit=_LATER_SHARE * time_limit)

    shortfall = np.maximum(required - at_work, 0)
    _warn_of_what_is_left(covering, shortfall, horizon, hours)
    if rules.days_on:
        _warn_of_idle_days(horizon, required, at_work)
    columns = {"required": required, "agents": at_work} | ({"available": available} if on_phones < 1 else {})
    columns["shortfall"] = shortfall
    if has_calls := "calls" in forecast.tidy or forecast.calls.any():
        columns |= achieved(forecast._replace(agents=available), asked, model)
    # What `staff` wrote of its own agents does not hold for these.
    earlier = [name for name in forecast.tidy if RESULT.fullmatch(str(name)) and name not in columns]
    tidy = with_results(forecast.tidy, dict.fromkeys(earlier, np.nan)).drop(columns=earlier)
    lower_bound = min(steady.lower_bound, covering.cost)
    found = Schedule(shift_table(patterns, covering.people, horizon), tidy, covering.cost, lower_bound)
    assumptions = assumptions_of(given, forecast, model if has_calls else None, asked, given.shrinkage)
    plan = Plan.of(forecast._replace(tidy=tidy), columns, assumptions | _of_the_schedule(given, rules, found))
    return dataclasses.replace(found, intervals=plan.table), plan


@taking(ScheduleArguments, WORKFORCE_ORDER)
def schedule(given: ScheduleArguments) -> Schedule:
    """Return the cheapest shifts that cover the agents whom each interval needs.

    With a target, the need is what `staff` finds. Without one it is the column `agents`, and the table needs no calls.
    A day or a week without dates wraps around. Times are in seconds, or text such as "8h".

    With `carry_over`, the schedule's day is solved, and the need is raised wherever a target is missed, until none is.

    Args: ...

    >>> need = pd.DataFrame({"start": ["08:00", "12:00", "16:00"], "agents": [3, 5, 4]})
    >>> schedule(need, shift_lengths="8h").shifts[["start", "end", "agents"]].to_numpy().tolist()
    [['08:00', '16:00', 3], ['12:00', '20:00', 4]]
    """
    table = None if given.shifts is None else read_shifts(given.shifts)[0]
    return schedule_plan(given, ForecastOptions.of(given), table)[0]
