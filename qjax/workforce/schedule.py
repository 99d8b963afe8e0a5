"""`schedule`: the shifts that cover a forecast's need for agents, and what those agents achieve."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qjax.display import Printable
from qjax.errors import TargetError, option, warn
from qjax.model.class_names import ByClass
from qjax.numerics.devices import using_devices
from qjax.progress import note, working
from qjax.sizing.classes import levels_within, planning_targets
from qjax.sizing.targets import Targets
from qjax.tables.sheet import Dialect, with_results
from qjax.units import in_seconds
from qjax.validation import POSITIVE, one_number
from qjax.workforce.call_model import MODEL_ARGUMENTS, CallModel, HandleTimes, call_model
from qjax.workforce.covering import Covering, cheapest_cover
from qjax.workforce.reading.columns import forecast_in
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.reading.horizon import DAY, HOUR, Horizon, clock_text, horizon_of
from qjax.workforce.reading.shifts import shifts_in
from qjax.workforce.reading.timeline import timeline_of
from qjax.workforce.shift_patterns import Patterns, ShiftRules, patterns_for, shift_table
from qjax.workforce.staffing import RESULT, achieved, share_on_phones, steady_need, transient_for
from qjax.workforce.transient_staffing import missing_agents

TIME_LIMIT = 30.0  # seconds, in which a week of half hours comes within 1% of its bound
_WIDE_GAP = 0.02  # from which a search that was stopped is worth a warning
_LATER_SHARE = 0.25  # of the time limit, for each search after carry-over has raised the need
_ROUNDING = 1e-9  # so that 21 agents over 0.7 are 30 people, and not 31
_LISTED = 12  # stretches of time in a message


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
    return ", ".join(texts[:_LISTED]) + f" and {len(texts) - _LISTED:,} more" * (len(texts) > _LISTED)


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


def scheduled(
    forecast: Forecast,
    open: str | None,
    rules: ShiftRules,
    targets: Targets | None,
    within: Any,
    model: CallModel,
    shrinkage: float,
    time_limit: float,
) -> Schedule:
    """Return the schedule of a forecast that has been read. Without `targets`, its agents are the need."""
    on_phones, time_limit = share_on_phones(shrinkage), one_number("time_limit", time_limit, POSITIVE)
    if targets is not None and targets.times and within is not None:
        raise ValueError(f"{option('service_level')} has its own time: leave out {option('within')}")
    asked = targets if targets is not None and targets.times else levels_within(forecast.classes, within)
    timeline_of(forecast)  # which refuses rows that overlap
    horizon, hours = horizon_of(forecast), forecast.lengths / HOUR
    is_needed = (forecast.agents if targets is None else forecast.calls) > 0
    patterns = patterns_for(horizon, open, rules, is_needed)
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
    if "calls" in forecast.tidy or forecast.calls.any():
        columns |= achieved(forecast._replace(agents=available), asked, model)
    # What `staff` wrote of its own agents does not hold for these.
    earlier = [name for name in forecast.tidy if RESULT.fullmatch(str(name)) and name not in columns]
    tidy = with_results(forecast.tidy, dict.fromkeys(earlier, np.nan)).drop(columns=earlier)
    return Schedule(
        shifts=shift_table(patterns, covering.people, horizon),
        intervals=with_results(tidy, columns),
        cost=covering.cost,
        lower_bound=min(steady.lower_bound, covering.cost),
    )


def schedule(
    forecast: pd.DataFrame,
    shifts: pd.DataFrame | None = None,
    *,
    shift_lengths: float | str | Sequence[float | str] | None = None,
    break_length: float | str | None = None,
    break_after: float | str | tuple[float | str, float | str] | None = None,
    days_on: int | None = None,
    max_agents: int | None = None,
    time_limit: float = TIME_LIMIT,
    within: ByClass[float] = None,
    service_level: ByClass[tuple[float, float]] = None,
    max_mean_wait: ByClass[float] = None,
    max_utilization: float | None = None,
    max_abandon: ByClass[float] = None,
    service: HandleTimes | None = None,
    service_cv: float | None = None,
    patience: Any = None,
    shrinkage: float = 0,
    interval: float | None = None,
    start_column: str | None = None,
    calls_column: str | None = None,
    aht_column: str | None = None,
    agents_column: str | None = None,
    aht: float | None = None,
    where: str | Iterable[str] | None = None,
    day_first: bool | None = None,
    clock: str | None = None,
    carry_over: bool = False,
    initial: str | None = None,
    merge: float | str | None = None,
    pool: bool = False,
    open: str | None = None,
    growth: float | None = None,
    timezone: str | None = None,
    service_family: str | None = None,
    patience_cv: float | None = None,
    classes: Any = None,
    class_column: str | None = None,
) -> Schedule:
    """Return the cheapest shifts that cover the agents whom each interval needs.

    With a target, the need is what `staff` finds. Without one it is the column `agents`, and the table needs no calls.
    A day or a week without dates wraps around. Times are in seconds, or text such as "8h".

    Args:
        shifts: A table with `start`, and `end` or `length`. It may have `shift`, `cost`, `min`, `max`, `days`,
            `break_start` and `break_length`.
        shift_lengths: In place of a table, every shift of these lengths that starts on an interval, within the
            opening hours.
        break_length: Each shift has one unpaid break, placed where it costs least.
        break_after: Its earliest and latest start, as "3h-5h" from the shift's. By default, the shift's middle third.
        days_on: A person keeps one shift for this many days in a row, and has the rest of the week off.
        max_agents: The most people on each day, or with `days_on` in each week. If they cannot cover the need, the
            shortfall is made least.
        time_limit: Seconds after which the search gives the best schedule that it has.
        within: Without a `service_level`, adds the share answered within this time.
        carry_over: Solve the schedule's day, and raise the need wherever a target is missed, until none is.

    The other arguments are those of `staff`.

    >>> need = pd.DataFrame({"start": ["08:00", "12:00", "16:00"], "agents": [3, 5, 4]})
    >>> schedule(need, shift_lengths="8h").shifts[["start", "end", "agents"]].to_numpy().tolist()
    [['08:00', '16:00', 3], ['12:00', '20:00', 4]]
    """
    laws = service, service_cv, service_family, patience, patience_cv, initial
    model = call_model(dict(zip(MODEL_ARGUMENTS, laws), classes=classes), carry_over)
    table = None if shifts is None else shifts_in(shifts)
    rules = ShiftRules.of(table, shift_lengths, break_length, break_after, days_on, max_agents)
    bounds = {
        "service_level": service_level,
        "max_mean_wait": max_mean_wait,
        "max_utilization": max_utilization,
        "max_abandon": max_abandon,
    }
    has_targets = any(bound is not None for bound in bounds.values())
    reading = ForecastOptions(
        interval=interval,
        start_column=start_column,
        calls_column=calls_column,
        aht_column=aht_column,
        agents_column=agents_column,
        aht=aht,
        where=where,
        dialect=Dialect(day_first=day_first, clock=clock, timezone=timezone),
        merge=in_seconds("merge", merge),
        pool=pool,
        open=open,
        growth=growth,
        classes=classes,
        class_column=class_column,
        needs=not has_targets,
    )
    targets = planning_targets(reading.classes, **bounds) if has_targets else None
    parsed = forecast_in(forecast, reading, with_agents=not has_targets)
    return scheduled(parsed, open, rules, targets, in_seconds("within", within), model, shrinkage, time_limit)
