"""The pictures of a day and of a schedule: the agents over time, and below them the service level."""

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates, pyplot, ticker

from qjax.arguments import options_of
from qjax.arguments.plans import DayArguments
from qjax.errors import option, unknown
from qjax.model.class_names import NO_CLASSES
from qjax.plots.axes import DASHES, labelled_axes, literal
from qjax.sizing.targets import levels_within
from qjax.tables.datetimes import has_no_date, has_only_weekdays
from qjax.tables.numbers import numbers
from qjax.units import SECONDS
from qjax.workforce.call_model import CallModel, call_model
from qjax.workforce.reading.columns import read_forecast
from qjax.workforce.reading.forecast import Forecast, ForecastOptions
from qjax.workforce.reading.timeline import timeline_of
from qjax.workforce.staffing import achieved

if TYPE_CHECKING:  # it imports SciPy's optimisers, which no picture needs
    from qjax.workforce.schedule import Schedule

_FEW_DAYS = 2, 15  # Between these numbers of days, each day has a mark with its weekday.


def _time_axis(ax: Any, forecast: Forecast, seconds: np.ndarray) -> Any:
    """Label the axis, and return the places on it of these times from the first start."""
    if forecast.starts is None:
        ax.set_xlabel("hours from the start")
        return seconds / 3600
    first = forecast.starts.iloc[timeline_of(forecast).places.argmin()].tz_localize(None)
    locator = dates.AutoDateLocator()
    form = "%H:%M" if has_no_date(forecast.starts) else "%a %H:%M" if has_only_weekdays(forecast.starts) else None
    if _FEW_DAYS[0] < seconds[-1] / SECONDS["day"] < _FEW_DAYS[1]:
        locator, form = dates.DayLocator(), "%A" if form else "%a\n%d %b"
        pyplot.setp(ax.get_xticklabels(), horizontalalignment="left")  # so that each name stands under its own day
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.DateFormatter(form) if form else dates.ConciseDateFormatter(locator))
    return dates.date2num(first + pd.to_timedelta(seconds, unit="s"))


class _Panels:
    """The axes of the agents, and below them those of the service level if there is one. Both show steps over time."""

    def __init__(self, forecast: Forecast, ax: Any, level_label: str | None, width: float = 8) -> None:
        self.timeline = timeline_of(forecast)
        ax = ax or pyplot.subplots(figsize=(width, 5.6), layout="constrained")[1]
        self.upper = self.lower = labelled_axes(ax, "", level_label or "agents")
        if level_label is not None:
            upper, lower = ax.get_subplotspec().subgridspec(2, 1)
            ax.set_subplotspec(lower)
            ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))
            self.upper = labelled_axes(ax.figure.add_subplot(upper, sharex=ax), "", "agents")
            self.upper.tick_params(labelbottom=False)
            self.upper.xaxis.offsetText.set_visible(False)
        self.upper.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        self.edges = _time_axis(ax, forecast, self.timeline.edges())

    def steps(self, panel: Any, by_row: np.ndarray, **style: Any) -> None:
        """Draw a value for each row."""
        values = np.full(len(self.timeline.lengths), np.nan)
        values[self.timeline.places] = by_row
        panel.stairs(values, self.edges, **{"baseline": None, "linewidth": 1.8} | style)

    def finished(self, target: float | None) -> Any:
        """Add the target's line and the legends, and return the lower axes."""
        if target is not None and self.lower is not self.upper:
            self.lower.axhline(target, color="black", linestyle=":", label=f"target {100 * target:g}%")
        self.lower.set_xlim(self.edges[0], self.edges[-1] - 1e-4 * np.ptp(self.edges))  # the next day gets no mark
        for panel in (self.upper, self.lower):
            panel.legend(fontsize="small")
        return self.lower


def draw_day(
    forecast: Forecast,
    within: float | None,
    model: CallModel,
    target: float | None,
    ax: Any = None,
) -> Any:
    """Draw the picture of `day` for a forecast that has been read, and return its lower axes."""
    if within is None:
        raise ValueError(f"a day's picture shows the service level: give its time, as {option('within', 20)}")
    asked = levels_within(NO_CLASSES, within)
    with_carry_over = achieved(forecast, asked, model)["service_level"]
    with warnings.catch_warnings():  # an overloaded row's steady state answers nobody in time
        warnings.filterwarnings("ignore", ".*(the agents cannot keep up|gives a sound plan)")
        steady = achieved(forecast, asked, model._replace(initial=None))
    panels, alone = (
        _Panels(forecast, ax, f"answered within {within:g} s"),
        np.where(steady["status"] == "ok", steady["service_level"], 0),
    )
    panels.steps(panels.upper, forecast.load, label="load, in erlangs", color="0.8", fill=True, baseline=0)
    panels.steps(panels.upper, forecast.agents, label="agents", color="black")
    panels.steps(panels.lower, alone, label="each row alone", linestyle="--")
    panels.steps(panels.lower, with_carry_over, label="with carry-over")
    return panels.finished(target)


def draw_schedule(intervals: Forecast, target: float | None, title: str | None, ax: Any = None) -> Any:
    """Draw the picture of `schedule` for its intervals, which have been read with their agents."""
    sheet = intervals.sheet
    required = numbers(sheet, sheet.column("required")).to_numpy()
    names = [name for name in sheet.cells if name.startswith("service_level")]
    levels = {name.removeprefix("service_level")[1:] or "all calls": numbers(sheet, name).to_numpy() for name in names}
    panels = _Panels(intervals, ax, "service level" if levels else None, width=11)
    panels.steps(panels.upper, required, label="required", color="0.8", fill=True, baseline=0)
    panels.steps(panels.upper, intervals.agents, label="at work", color="black", linewidth=1.2)
    for (label, level), dashes in zip(levels.items(), itertools.cycle(DASHES)):
        is_unstable = sheet.cells["status"].eq("unstable").to_numpy() if "status" in sheet.cells else False
        shown = np.where(is_unstable & np.isnan(level), 0, level)
        panels.steps(panels.lower, shown, label=literal(label), linestyle=dashes, linewidth=1.2)
    at_work, needed = (people @ intervals.lengths / SECONDS["h"] for people in (intervals.agents, required))
    panels.upper.set_title(
        literal(title or f"Schedule: {at_work:,.0f} agent hours at work, for {needed:,.0f} required")
    )
    return panels.finished(target)


def schedule(
    plan: "Schedule | pd.DataFrame",
    *,
    target: float | None = None,
    title: str | None = None,
    interval: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot a schedule, or its `intervals`: the people required and at work, and below them any service level.

    `interval` is the length of the rows, if they have no starts.
    """
    intervals: Any = plan if isinstance(plan, pd.DataFrame) else getattr(plan, "intervals", plan)
    return draw_schedule(
        read_forecast(intervals, ForecastOptions(interval=interval, needs=True), with_agents=True), target, title, ax
    )


def day(forecast: pd.DataFrame, *, within: float, target: float | None = None, ax: Any = None, **options: Any) -> Any:
    """Plot the service level of a forecast's agents, with and without carry-over; and above it, the load and agents.

    `options` are those of `assess`. A plan from `staff` is such a forecast.
    """
    known = [each.name for each in options_of(DayArguments)]
    for name in options.keys() - set(known):
        raise unknown("argument", name, known)
    given = DayArguments(**options)
    parsed = read_forecast(forecast, ForecastOptions.of(given), with_agents=True)
    return draw_day(parsed, within, call_model(given, carry_over=True), target, ax)
