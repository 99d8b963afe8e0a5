"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

Lines differ in dash and marker as well as in colour, and probabilities that span decades get a logarithmic axis.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, dates, pyplot, ticker

from qjax.batch.inputs import NUMBERS, SIDES
from qjax.distributions.laws import MarkovArrivals
from qjax.engine.solution import Solution
from qjax.errors import unknown
from qjax.metrics.scalars import shortfall
from qjax.planning.assessing import assessed
from qjax.planning.staffing import HandleTimes, handle_time_shape
from qjax.tables.forecasts import Forecast, Layout, agents_of, forecast_in
from qjax.tables.stamps import has_no_date
from qjax.tables.timeline import timeline_of

__all__ = ["curve", "day", "fit", "heatmap", "path", "queue_length", "wait"]

_MOST_LINES = 12
_MARKERS, _DASHES = "osD^vPX", ("-", "--", "-.", ":")


def _text(label: Any) -> str:
    """Return a label in which a dollar sign stays one."""
    return (f"{label:g}" if isinstance(label, float) else str(label)).replace("$", r"\$")


def label_of(inputs: Mapping[str, Any]) -> str | None:
    """Return the name of a line that has these inputs."""
    spoken = {name.replace("_", " "): value for name, value in inputs.items()}
    return ", ".join(f"{name} {value}" if pd.notna(value) else f"no {name}" for name, value in spoken.items()) or None


def _axes(ax: Any, x: str, y: str) -> Any:
    ax = ax or pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set(xlabel=_text(x).replace("_", " "), ylabel=_text(y).replace("_", " "))
    ax.grid(alpha=0.25)
    return ax


def _line(ax: Any, x: Any, y: Any, label: Any = None) -> None:
    turn = len(ax.lines)
    style = {"linestyle": _DASHES[turn % len(_DASHES)], "marker": _MARKERS[turn % len(_MARKERS)], "markersize": 4}
    ax.plot(x, y, label=None if label is None else _text(label), markevery=max(len(x) // 16, 1), **style)
    if label is not None:
        ax.legend(ax.lines, [line.get_label() for line in ax.lines], fontsize="small")


def _spans_decades(values: Any) -> bool:
    positive = np.asarray(values)[np.asarray(values) > 0]
    return len(positive) > 1 and positive.max() > 100 * positive.min()


def _numbers(table: pd.DataFrame, *names: str) -> None:
    for name in names:
        if name not in table.columns:
            raise unknown("column", name, table.columns)
        if table[name].dtype.kind not in "iufb" or not np.isfinite(table[name].astype(float)).any():
            raise ValueError(f"column {name!r} has no finite numbers to plot")


def _varying(table: pd.DataFrame, *besides: str) -> list[str]:
    """Return the inputs that tell apart rows with the same values of these columns."""
    inputs = [name for name in table.columns if name in (*NUMBERS, *SIDES, "method") and name not in besides]
    groups = table.groupby(list(besides), dropna=False)
    return [name for name in inputs if groups[name].nunique(dropna=False).max() > 1]


def curve(table: pd.DataFrame, x: str, y: str = "mean_wait", *, by: Any = None, ax: Any = None) -> Any:
    """Plot a metric of a sweep against one axis, with a line for each value of `by`: by default, the other axes."""
    _numbers(table, x, y)
    by = _varying(table, x) if by is None else [by] if isinstance(by, str) else list(by)
    for name in set(by) - set(table.columns):
        raise unknown("column", name, table.columns)
    lines = list(table.groupby(by, dropna=False, sort=False)) if by else [((), table)]
    if len(lines) > _MOST_LINES or _varying(table, x, *by):
        raise ValueError(
            f"the table varies in {', '.join(_varying(table, x))}, too much for one picture: keep some rows"
        )
    ax = _axes(ax, x, y)
    for values, rows in lines:
        label = label_of(dict(zip(by, values)))
        rows = rows.sort_values(x)
        _line(ax, rows[x].to_numpy(float), rows[y].to_numpy(float), label)
    if _spans_decades(table[y]) and not (table[y] < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=bool((table[x] % 1 == 0).all()), steps=[1, 2, 5, 10]))
    return ax


def room_of(table: pd.DataFrame) -> str:
    """Return the column that gives the size of the room."""
    return "waiting_room" if "waiting_room" in table.columns and "capacity" not in table.columns else "capacity"


def cheapest(table: pd.DataFrame, metric: str, target: float, server_cost: float, slot_cost: float) -> pd.Series | None:
    """Return the cheapest row with a finite room that meets the target, with its `cost`; or None if there is none."""
    room = room_of(table)
    good = table[
        (shortfall(metric, table[metric]) <= shortfall(metric, target)) & np.isfinite(table[room].astype(float))
    ]
    slots = good[room] - (good.servers if room == "capacity" else 0)
    priced = good.assign(cost=server_cost * good.servers + slot_cost * slots)
    return None if priced.empty else priced.sort_values(["cost", "servers", room]).iloc[0]


def heatmap(
    table: pd.DataFrame,
    metric: str = "loss_probability",
    *,
    target: float | None = None,
    server_cost: float = 1,
    slot_cost: float = 0,
    ax: Any = None,
) -> Any:
    """Plot a metric over servers and capacity, with the target's contour and the cheapest point that meets it."""
    room = room_of(table)
    _numbers(table, "servers", room, metric)
    table = table[np.isfinite(table[room].astype(float))]
    if others := _varying(table, "servers", room):
        raise ValueError(f"the table also varies in {', '.join(others)}: keep the rows of one value")
    grid = table.pivot_table(metric, room, "servers", dropna=False)
    if min(grid.shape) < 2:
        raise ValueError(f"a heat map needs at least two values of servers and of {room}")
    ax, values = _axes(ax, "servers", room), grid.to_numpy()
    floor = max(np.nanmin(values[values > 0], initial=1), min(np.nanmax(values) * 1e-12, (target or 1) / 1e3))
    norm = colors.LogNorm(floor, np.nanmax(values)) if _spans_decades(values) else None
    shown = np.maximum(values, floor) if norm else values
    mesh = ax.pcolormesh(grid.columns, grid.index, shown, norm=norm, cmap="cividis", shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=_text(metric).replace("_", " "))
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
    if target is None:
        return ax
    if np.nanmin(shown) < target < np.nanmax(shown):
        scale = np.log if norm else np.asarray
        for colour, width in (("white", 3.5), ("black", 1.5)):
            ax.contour(
                grid.columns, grid.index, scale(shown), [scale(target)], colors=colour, linewidths=width, linestyles="-"
            )
        ax.plot([], [], color="black", label=f"target {target:g}")
    best = cheapest(table, metric, target, server_cost, slot_cost)
    if best is None:
        ax.set_title(f"nothing here meets the target {target:g}")
        return ax
    label = f"cheapest: {best.servers:g} servers, {room.replace('_', ' ')} {best[room]:g}"
    ax.plot(best.servers, best[room], "*", color="white", markeredgecolor="black", markersize=16, label=label)
    ax.legend(fontsize="small", loc="upper right")
    return ax


def _labelled(solutions: Solution | Mapping[Any, Solution]) -> Mapping[Any, Solution]:
    labelled = solutions if isinstance(solutions, Mapping) else {None: solutions}
    if any(not isinstance(each, Solution) or np.shape(each.status) for each in labelled.values()):
        raise ValueError("give one queue's Solution, or a dict from label to such solutions")
    return labelled


def queue_length(solutions: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """Plot the distribution of the number in the system, for one solution or a dict of them by label."""
    labelled, ax = _labelled(solutions), _axes(ax, "number in the system", "probability")
    for label, solution in labelled.items():
        mean, queued, waits = (
            float(x) for x in (solution.mean_in_system, solution.mean_in_queue, solution.wait_probability)
        )
        top = mean + 5 * np.sqrt(mean) + 5 + 8 * queued / max(waits, 1e-9)
        n = np.unique(np.linspace(0, top, 256).round())
        shares = np.asarray(solution.pmf(n))
        _line(ax, n[shares > 1e-9], shares[shares > 1e-9], label)
    ax.set_yscale("log")
    return ax


def wait(solutions: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """Plot the share of admitted arrivals that wait longer than t, for one solution or a dict of them by label."""
    labelled, ax = _labelled(solutions), _axes(ax, "time in the queue, t", "share that waits longer than t")
    delays = [
        float(each.mean_wait) / float(each.wait_probability) for each in labelled.values() if each.wait_probability > 0
    ]
    t = np.linspace(0, 6 * max(delays, default=1), 48)
    for label, solution in labelled.items():
        tail = np.asarray(solution.wait_tail(t))
        _line(ax, t, np.where(tail > 1e-9 * tail[0], tail, np.nan), label)
    ax.set_yscale("log" if delays else "linear")
    return ax


def fit(law: Any, data: Any = None, *, ax: Any = None) -> Any:
    """Plot the tail of a fitted law over its data's. Give what `qjax.fit` returned, or a law and durations."""
    law, data = (
        getattr(law, "distribution", law),
        np.asarray(getattr(law, "data", data) if data is None else data, float),
    )
    data = np.sort(data[np.isfinite(data)]) if data.ndim else data
    if data.ndim != 1 or not (data > 0).any():
        raise ValueError("data must be the measured durations")
    ax, values = _axes(ax, "time, t", "share longer than t"), np.unique(data[data > 0])
    longer = 1 - (np.searchsorted(data, values, "left") + np.searchsorted(data, values, "right")) / (2 * len(data))
    ax.plot(values, longer, color="0.65", linewidth=4, label=f"data, {len(data):,} samples")
    wide = data.std() > 1.5 * data.mean()
    t = np.geomspace(np.quantile(data[data > 0], 0.02), values[-1], 200) if wide else np.linspace(0, values[-1], 200)
    gap = law._gap if isinstance(law, MarkovArrivals) else law
    ax.plot(t, 1 - gap.cdf(t), "k--", label=f"fitted law, {law._size} phase{'s' * (law._size > 1)}")
    ax.set(xscale="log" if wide else "linear", yscale="log", xlim=(t[0], None), ylim=(0.3 / len(data), 1.3))
    ax.legend(fontsize="small")
    return ax


def path(optimum: Any, *, ax: Any = None) -> Any:
    """Plot each candidate's cost over the steps of an optimisation. Give what `optimize` returned, or its history."""
    history = getattr(optimum, "history", optimum)
    _numbers(history, "step", "servers", "cost", "feasible")
    ax, feasible = _axes(ax, "step", "cost"), history[history.feasible.astype(bool)]
    best = feasible.loc[feasible.cost.idxmin()]
    steps = history.sort_values(["step", "feasible", "cost"], ascending=[True, False, True])
    labels = itertools.chain(["other candidates"], itertools.repeat(None))
    for size, rows in steps.drop_duplicates(["servers", "capacity", "step"]).groupby(["servers", "capacity"]):
        if size != (best.servers, best.capacity):
            ax.plot(rows.step, rows.cost, color="0.75", linewidth=0.8, label=next(labels))
            continue
        ax.plot(rows.step, rows.cost, "k-", zorder=3, label=f"{best.servers:g} servers, capacity {best.capacity:g}")
        for within, face, label in ((True, "black", "within the limits"), (False, "white", "past a limit")):
            if len(some := rows[rows.feasible == within]):
                ax.plot(some.step, some.cost, "ko", markerfacecolor=face, markersize=4, zorder=4, label=label)
    low, high = history.cost.min(), max(feasible.cost.median(), best.cost + 0.2 * abs(best.cost))
    ax.set_ylim(max(low, 2 * best.cost - high) - 0.05 * (high - best.cost), high)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def _time_axis(ax: Any, forecast: Forecast, seconds: np.ndarray) -> Any:
    """Label the axis, and return the places on it of these times from the first start."""
    if forecast.starts is None:
        ax.set_xlabel("hours from the start")
        return seconds / 3600
    first = forecast.starts.iloc[timeline_of(forecast).places.argmin()].tz_localize(None)
    locator = dates.AutoDateLocator()
    by_clock = has_no_date(forecast.starts)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.DateFormatter("%H:%M") if by_clock else dates.ConciseDateFormatter(locator))
    return dates.date2num(first + pd.to_timedelta(seconds, unit="s"))


def draw_day(
    forecast: Forecast,
    agents: np.ndarray,
    within: float,
    shape: HandleTimes,
    patience: float | None,
    target: float | None,
    ax: Any = None,
) -> Any:
    if within is None:
        raise ValueError("a day's picture shows the service level: give its time, as --within 20s")
    carried = assessed(forecast, agents, within, shape, patience, carry_over=True)["service_level"]
    with warnings.catch_warnings():  # an overloaded row's steady state answers nobody in time
        warnings.filterwarnings("ignore", ".*the agents cannot keep up")
        steady = assessed(forecast, agents, within, shape, patience, carry_over=False)
    timeline, load = timeline_of(forecast), np.nan_to_num(forecast.calls / forecast.lengths * forecast.aht)
    ax = _axes(ax or pyplot.subplots(figsize=(8, 5.6), layout="constrained")[1], "", f"answered within {within:g} s")
    upper, lower = ax.get_subplotspec().subgridspec(2, 1)
    ax.set_subplotspec(lower)
    above = ax.figure.add_subplot(upper, sharex=ax)
    edges = _time_axis(ax, forecast, timeline.edges())

    def steps(panel: Any, by_row: np.ndarray, **style: Any) -> None:
        values = np.full(len(timeline.lengths), np.nan)
        values[timeline.places] = by_row
        panel.stairs(values, edges, **{"baseline": None, "linewidth": 1.8} | style)

    steps(above, load, label="load, in erlangs", color="0.8", fill=True, baseline=0)
    steps(above, agents, label="agents", color="black")
    steps(ax, np.where(steady["status"] == "ok", steady["service_level"], 0), label="each row alone", linestyle="--")
    steps(ax, carried, label="with carry-over")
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
    layout = [field.name for field in dataclasses.fields(Layout)]
    known = ("service", "service_cv", "patience", "day_first", "clock", *layout)
    for name in options.keys() - set(known):
        raise unknown("argument", name, known)
    given = dict.fromkeys(known) | options
    found, shape = forecast_in(forecast, given)[1], handle_time_shape(given["service"], given["service_cv"])
    return draw_day(found, agents_of(found, given["agents_column"]), within, shape, given["patience"], target, ax)
