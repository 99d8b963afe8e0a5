"""The picture of a day: its load, its agents and its service level."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, pyplot, ticker

from qjax.errors import option, unknown
from qjax.planning.staffing import MODEL_ARGUMENTS, CallModel, assessed, call_model
from qjax.plots.axes import labelled_axes
from qjax.tables.datetimes import has_no_date, has_only_weekdays
from qjax.tables.forecast_options import Forecast, ForecastOptions
from qjax.tables.forecasts import forecast_in
from qjax.tables.timeline import timeline_of


def _time_axis(ax: Any, forecast: Forecast, seconds: np.ndarray) -> Any:
    """Label the axis, and return the places on it of these times from the first start."""
    if forecast.starts is None:
        ax.set_xlabel("hours from the start")
        return seconds / 3600
    first = forecast.starts.iloc[timeline_of(forecast).places.argmin()].tz_localize(None)
    locator = dates.AutoDateLocator()
    form = "%H:%M" if has_no_date(forecast.starts) else "%a %H:%M" if has_only_weekdays(forecast.starts) else None
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.DateFormatter(form) if form else dates.ConciseDateFormatter(locator))
    return dates.date2num(first + pd.to_timedelta(seconds, unit="s"))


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
    with_carry_over = assessed(forecast, within, model)["service_level"]
    with warnings.catch_warnings():  # an overloaded row's steady state answers nobody in time
        warnings.filterwarnings("ignore", ".*(the agents cannot keep up|gives a sound plan)")
        steady = assessed(forecast, within, model._replace(initial=None))
    timeline, load = timeline_of(forecast), forecast.load
    ax = labelled_axes(
        ax or pyplot.subplots(figsize=(8, 5.6), layout="constrained")[1], "", f"answered within {within:g} s"
    )
    upper, lower = ax.get_subplotspec().subgridspec(2, 1)
    ax.set_subplotspec(lower)
    above = ax.figure.add_subplot(upper, sharex=ax)
    edges = _time_axis(ax, forecast, timeline.edges())

    def steps(panel: Any, by_row: np.ndarray, **style: Any) -> None:
        values = np.full(len(timeline.lengths), np.nan)
        values[timeline.places] = by_row
        panel.stairs(values, edges, **{"baseline": None, "linewidth": 1.8} | style)

    steps(above, load, label="load, in erlangs", color="0.8", fill=True, baseline=0)
    steps(above, forecast.agents, label="agents", color="black")
    steps(ax, np.where(steady["status"] == "ok", steady["service_level"], 0), label="each row alone", linestyle="--")
    steps(ax, with_carry_over, label="with carry-over")
    if target is not None:
        ax.axhline(target, color="black", linestyle=":", label=f"target {100 * target:g}%")
    ax.set_xlim(edges[0], edges[-1])
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    above.tick_params(labelbottom=False)
    above.xaxis.offsetText.set_visible(False)
    above.set_ylabel("agents")
    above.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    above.grid(alpha=0.25)
    for panel in (above, ax):
        panel.legend(fontsize="small")
    return ax


def day(forecast: pd.DataFrame, *, within: float, target: float | None = None, ax: Any = None, **options: Any) -> Any:
    """Plot the service level of a forecast's agents, with and without carry-over; and above it, the load and agents.

    `options` are those of `assess`. A plan from `staff` is such a forecast.
    """
    reading = [
        field.name
        for field in dataclasses.fields(ForecastOptions)
        if field.name not in ("dialect", "classes", "class_column")
    ]
    known = (*MODEL_ARGUMENTS, "day_first", "clock", "timezone", *reading)
    for name in options.keys() - set(known):
        raise unknown("argument", name, known)
    parsed = forecast_in(forecast, ForecastOptions.among(options), with_agents=True)
    return draw_day(parsed, within, call_model(options, carry_over=True), target, ax)
