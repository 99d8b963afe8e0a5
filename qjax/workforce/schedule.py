"""`schedule`: the shifts that cover a forecast's need for agents, and what those agents achieve."""

import dataclasses
import os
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
from qjax.progress import working
from qjax.sizing.targets import Targets, levels_within, targets_from
from qjax.tables.clock import DAY, HOUR, clock_text
from qjax.tables.sheet import with_results
from qjax.units import in_seconds, spoken
from qjax.validation import POSITIVE, one_number
from qjax.workforce.call_model import call_model
from qjax.workforce.covering import Covering
from qjax.workforce.covering_problem import CoveringProblem
from qjax.workforce.reading.columns import read_forecast
from qjax.workforce.reading.forecast import ForecastOptions
from qjax.workforce.reading.horizon import Horizon, horizon_of
from qjax.workforce.reading.shifts import read_shifts
from qjax.workforce.reading.timeline import timeline_of
from qjax.workforce.shift_patterns import Patterns, patterns_for, shift_table
from qjax.workforce.shift_rules import Shift, ShiftRules
from qjax.workforce.staffing import RESULT, Reader, achieved, share_on_phones, steady_need, transient_for
from qjax.workforce.summary import Plan, assumptions_of
from qjax.workforce.transient_schedule import StaffedDay, schedule_of_the_day

_WIDE_GAP = 0.02  # A search that was stopped further than this from its bound is worth a warning.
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
            more of it uncovered. It equals `cost` if this one is proved cheapest. With `carry_over` it is the lesser
            of that figure and `cost`, and proves nothing, since such a day may need fewer agents.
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


def _warn_of_a_shortfall(columns: dict[str, np.ndarray], horizon: Horizon, hours: np.ndarray, claim: str) -> None:
    """Tell of a need that is not covered. `claim` says what is known of any smaller shortfall."""
    if not (shortfall := columns["shortfall"]).any():
        return
    cause = f"there are too few people: the shortfall of {shortfall @ hours:,.6g} agent hours is {claim}"
    cause += f", and is in {_stretches(horizon, shortfall > 0)}"
    if (unstaffed := (shortfall > 0) & (columns.get("available", columns["agents"]) == 0)).any():
        cause += f". Nobody is on the phones in {_stretches(horizon, unstaffed)}"
    warn(f"{cause}: raise {option('max_agents')} or a shift's max, or add shifts")


def _warn_of_the_search(covering: Covering, carries_over: bool) -> None:
    """Tell of a search that has ended far from its bound."""
    if covering.lower_bound >= (1 - _WIDE_GAP) * covering.cost:
        return
    gap = 1 - covering.lower_bound / covering.cost
    gain = "find a cheaper schedule" if carries_over else f"save up to {gap:.1%} of the cost"
    if covering.was_stopped:
        warn(f"the search was stopped at its time limit, and a longer {option('time_limit')} may {gain}")
    else:
        warn(f"so many days were scheduled a few at a time, where one search of them all may {gain}")


def _warn_of_idle_days(horizon: Horizon, is_needed: np.ndarray, at_work: np.ndarray, days_on: int) -> None:
    """Tell of a closed day on which people work, since too few days in a row are open beside it."""
    if idle := sorted(set(horizon.days[at_work > 0]) - set(horizon.days[is_needed])):
        cause = f"no agents are needed on {horizon.day_name(idle[0])}, but some people's shifts reach into it"
        warn(f"{cause}, since fewer than {days_on} days in a row are open: lower {option('days_on')}")


def _breaks_in_words(rules: ShiftRules) -> str:
    lengths = f"{' and '.join(map(spoken, rules.break_lengths))} unpaid"
    if rules.break_windows:
        windows = (" to ".join(map(spoken, window)) for window in rules.break_windows)
        return f"{lengths}, after {' and '.join(windows)}"
    return f"{lengths}, {'spread evenly' if len(rules.break_lengths) > 1 else 'in the middle third'}"


def _cost_in_words(rules: ShiftRules, found: Schedule, carries_over: bool) -> str:
    """Return a schedule's cost, with no more of a claim than is proved."""
    if any(shift.price is not None for shift in rules.shifts or ()):
        cost = f"{found.cost:,.10g}"
    elif rules.shifts is None and not rules.shift_lengths and not rules.break_lengths:  # each shift is a whole day
        cost = f"{found.cost * HOUR / DAY:,.10g} days of work, counted as {found.cost:,.10g} hours"
    else:
        cost = f"{found.cost:,.10g} hours paid"
    if carries_over:
        return f"{cost}: the least that was found"
    if found.gap:
        return f"{cost}: {found.gap:.2%} above its lower bound of {found.lower_bound:,.1f}"
    return f"{cost}: proved cheapest"


def _of_the_schedule(
    given: ScheduleArguments, rules: ShiftRules, patterns: Patterns, found: Schedule, carries_over: bool
) -> dict[str, str]:
    """Return in words the rules of a schedule, its people and its cost."""
    told = {"shifts": ", ".join(map(spoken, rules.shift_lengths)) or "whole days"}
    if given.shifts is not None:
        told["shifts"] = Path(given.shifts).name if isinstance(given.shifts, str | os.PathLike) else "from a table"
    if rules.break_lengths:
        told["break"] = _breaks_in_words(rules)
    if patterns.without_breaks:
        told["too short for a break"] = first_few(patterns.without_breaks, _LISTED)
    if rules.max_agents is not None:
        told["most people"] = f"{rules.max_agents:,} a {'week' if rules.days_on else 'day'}"
    told["shifts to fill"] = f"{found.shifts.agents.sum():,}"
    if rules.days_on:
        told["shifts to fill"] += f", each of {rules.days_on} days in a row"
    return told | {"cost": _cost_in_words(rules, found, carries_over)}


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
    transient = None
    if targets is not None and model.initial and forecast.calls.any():
        transient = transient_for(forecast, targets, model)
    need = forecast.agents if targets is None else steady_need(forecast, targets, model)

    problem = CoveringProblem(patterns, hours, on_phones, time_limit)
    with working("Scheduling"), using_devices(None):
        steady = covering = problem.cheapest(need)
        people, required = steady.people, problem.required(need)
        claim = "the least possible" if steady.is_least_shortfall else "the least that was found in time"
        if targets is not None and transient is not None:
            covering, people, required = schedule_of_the_day(problem, StaffedDay(transient, targets), need, steady)
            claim = "the least that was found"

    at_work, available = problem.at_work(people), problem.available(people)
    columns = {"required": required, "agents": at_work} | ({"available": available} if on_phones < 1 else {})
    columns["shortfall"] = np.maximum(required - at_work, 0)
    _warn_of_a_shortfall(columns, horizon, hours, claim)
    _warn_of_the_search(covering, carries_over=transient is not None)
    if rules.days_on and any(patterns.each[place].has_a_closed_day for place in np.flatnonzero(people)):
        _warn_of_idle_days(horizon, is_needed, at_work, rules.days_on)
    if has_calls := "calls" in forecast.tidy or forecast.calls.any():
        columns |= achieved(forecast._replace(agents=available), asked, model)
    # What `staff` wrote of its own agents does not hold for these.
    earlier = [name for name in forecast.tidy if RESULT.fullmatch(str(name)) and name not in columns]
    tidy = with_results(forecast.tidy, dict.fromkeys(earlier, np.nan)).drop(columns=earlier)
    cost = covering.cost if np.array_equal(people, covering.people) else problem.cost(people)
    found = Schedule(shift_table(patterns, people, horizon), tidy, cost, min(steady.lower_bound, cost))
    assumptions = assumptions_of(given, forecast, model if has_calls else None, asked, given.shrinkage)
    assumptions |= _of_the_schedule(given, rules, patterns, found, carries_over=transient is not None)
    plan = Plan.of(forecast._replace(tidy=tidy), columns, assumptions)
    return dataclasses.replace(found, intervals=plan.table), plan


@taking(ScheduleArguments, WORKFORCE_ORDER)
def schedule(given: ScheduleArguments) -> Schedule:
    """Return the cheapest shifts that cover the agents whom each interval needs.

    With a target, the need is what `staff` finds. Without one it is the column `agents`, and the table needs no calls.
    A day or a week without dates wraps around. Times are in seconds, or text such as "8h".

    With `carry_over`, the schedule's day is solved: people are added wherever a target is missed, and taken away
    wherever they can be spared. That schedule is the cheapest found, and is not proved cheapest.

    Args: ...

    >>> need = pd.DataFrame({"start": ["08:00", "12:00", "16:00"], "agents": [3, 5, 4]})
    >>> schedule(need, shift_lengths="8h").shifts[["start", "end", "agents"]].to_numpy().tolist()
    [['08:00', '16:00', 3], ['12:00', '20:00', 4]]
    """
    table = None if given.shifts is None else read_shifts(given.shifts, given.shift_columns)[0]
    return schedule_plan(given, ForecastOptions.of(given), table)[0]
