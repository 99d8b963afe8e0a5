"""Pictures of a sweep: curves, and a map over two of its axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker

from qjax.batch.columns import FAMILY, NUMBERS
from qjax.errors import option, unknown, warn
from qjax.metrics.measures import SERVICE_LEVELS, shortfall
from qjax.model.queue import SIDES
from qjax.plots.axes import add_line, label_of, labelled_axes, literal, require_numbers

_MOST_LINES = 12  # A legend can tell apart this many lines.
_TRAFFIC = (
    "arrival_rate",
    "service_mean",
    "service_median",
    "sources",
)  # Systems whose costs are compared must agree in these.
_NOTABLE_ABANDONMENT = 1e-3  # From this share on, a warning tells of those who give up in the cheapest system.


def _spans_decades(values: Any) -> bool:
    positive = np.asarray(values)[np.asarray(values) > 0]
    return len(positive) > 1 and positive.max() > 100 * positive.min()


def _varying(table: pd.DataFrame, *besides: str) -> list[str]:
    """Return the inputs that tell apart rows with the same values of these columns."""
    inputs = [name for name in table.columns if name in (*NUMBERS, *SIDES, FAMILY, "method") and name not in besides]
    groups = table.groupby(list(besides), dropna=False)
    return [name for name in inputs if groups[name].nunique(dropna=False).max() > 1]


def curve(table: pd.DataFrame, x: str, y: str = "mean_wait", *, by: Any = None, ax: Any = None) -> Any:
    """Plot a metric of a sweep against one axis, with a line for each value of `by`: by default, the other axes."""
    require_numbers(table, x, y)
    by = _varying(table, x) if by is None else [by] if isinstance(by, str) else list(by)
    for name in set(by) - set(table.columns):
        raise unknown("column", name, table.columns)
    # Without `iter`, `list` asks for the length, which fails in pandas 2 if a key is missing.
    lines = list(iter(table.groupby(by, dropna=False, sort=False))) if by else [((), table)]
    if len(lines) > _MOST_LINES or _varying(table, x, *by):
        raise ValueError(
            f"the table varies in {', '.join(_varying(table, x))}, too much for one picture: keep some rows"
        )
    ax = labelled_axes(ax, x, y)
    for values, rows in lines:
        label = label_of(dict(zip(by, values)))
        rows = rows.sort_values(x)
        add_line(ax, rows[x].to_numpy(float), rows[y].to_numpy(float), label)
    if _spans_decades(table[y]) and not (table[y] < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=bool((table[x] % 1 == 0).all()), steps=[1, 2, 5, 10]))
    return ax


def room_of(table: pd.DataFrame) -> str:
    """Return the column that gives the size of the room."""
    return "waiting_room" if "waiting_room" in table.columns and "capacity" not in table.columns else "capacity"


def different_traffics(table: pd.DataFrame) -> str | None:
    """Return why the costs of a table's systems cannot be compared, with a remedy; or None if they can."""
    if "load" in table.columns and "arrival_rate" not in table.columns and table.servers.nunique() > 1:
        return "a load is per server, so these systems carry different traffics: sweep with arrival_rate in its place"
    for name in _TRAFFIC:
        if name in table.columns and table[name].nunique() > 1:
            return f"these systems differ in {name}, and so carry different traffics: keep the rows of one value"
    return None


def cheapest(table: pd.DataFrame, metric: str, target: float, server_cost: float, slot_cost: float) -> pd.Series | None:
    """Return the cheapest row with a finite room that meets the target, with its `cost`; or None if there is none."""
    room = room_of(table)
    good = table[
        (shortfall(metric, table[metric]) <= shortfall(metric, target)) & np.isfinite(table[room].astype(float))
    ]
    slots = good[room] - (good.servers if room == "capacity" else 0)
    priced = good.assign(cost=server_cost * good.servers + slot_cost * slots)
    return None if priced.empty else priced.sort_values(["cost", "servers", room]).iloc[0]


def axes_of(table: pd.DataFrame, axes: str | Sequence[str] | None) -> tuple[str, str]:
    """Return the columns along and up a heat map: those that the user names, or else the servers and the room."""
    if axes is None:
        if len(missing := [name for name in ("servers", room_of(table)) if name not in table.columns]):
            raise ValueError(f"{unknown('column', missing[0], table.columns)}; {option('axes', 'A,B')} maps two others")
        return "servers", room_of(table)
    names = [name.strip() for name in axes.split(",")] if isinstance(axes, str) else list(axes)
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"{option('axes')} must be two different columns, as in {option('axes', 'load,servers')}")
    for name in set(names) - set(table.columns):
        raise unknown("column", name, table.columns)
    return names[0], names[1]


def is_priced(table: pd.DataFrame, axes: tuple[str, str]) -> bool:
    """Return whether a heat map is over the servers and the room, so that its points have a cost."""
    return set(axes) == {"servers", room_of(table)}


def _places(axis: Any, values: pd.Index) -> np.ndarray:
    """Mark a heat map's axis, and return where these values are on it. Names are spaced evenly."""
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        axis.set_major_locator(ticker.MaxNLocator(integer=bool((values % 1 == 0).all())))
        return values.to_numpy()
    step = -(-len(values) // _MOST_LINES)
    axis.set_ticks(
        range(0, len(values), step), ["none" if pd.isna(value) else literal(value) for value in values[::step]]
    )
    return np.arange(len(values))


def heatmap(
    table: pd.DataFrame,
    metric: str = "loss_probability",
    *,
    target: float | None = None,
    server_cost: float = 1,
    slot_cost: float = 0,
    ax: Any = None,
    axes: str | Sequence[str] | None = None,
) -> Any:
    """Plot a metric over two columns of a sweep, with the target's contour.

    `axes` names the one along and the one up. By default they are the servers and the capacity, and the cheapest point
    that meets the target is marked.
    """
    (x, y), room = axes_of(table, axes), room_of(table)
    require_numbers(table, metric)
    if is_priced(table, (x, y)):
        require_numbers(table, x, y)
        table = table[np.isfinite(table[room].astype(float))]
    if others := _varying(table, x, y):
        raise ValueError(f"the table also varies in {', '.join(others)}: keep the rows of one value")
    grid = table.groupby([y, x], dropna=False)[metric].mean().unstack()
    if min(grid.shape) < 2:
        raise ValueError(f"a heat map needs at least two values of {x} and of {y}")
    ax, values = labelled_axes(ax, x, y), grid.to_numpy(float)
    along, up = _places(ax.xaxis, grid.columns), _places(ax.yaxis, grid.index)
    floor = max(np.nanmin(values[values > 0], initial=1), min(np.nanmax(values) * 1e-12, (target or 1) / 1e3))
    norm = colors.LogNorm(floor, np.nanmax(values)) if _spans_decades(values) else None
    shown = np.maximum(values, floor) if norm else values
    mesh = ax.pcolormesh(along, up, shown, norm=norm, cmap="cividis", shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=literal(metric).replace("_", " "))
    ax.grid(False)
    if target is None:
        return ax
    if np.nanmin(shown) < target < np.nanmax(shown):
        scale = np.log if norm else np.asarray
        for colour, width in (("white", 3.5), ("black", 1.5)):
            ax.contour(along, up, scale(shown), [scale(target)], colors=colour, linewidths=width, linestyles="-")
        ax.plot([], [], color="black", label=f"target {target:g}")
    if not (shortfall(metric, values) <= shortfall(metric, target)).any():
        ax.set_title(f"nothing here meets the target {target:g}")
    elif is_priced(table, (x, y)) and (reason := different_traffics(table)):
        warn(f"no system is named the cheapest, since {reason}")
    elif is_priced(table, (x, y)) and (best := cheapest(table, metric, target, server_cost, slot_cost)) is not None:
        label = f"cheapest: {best.servers:g} servers, {room.replace('_', ' ')} {best[room]:g}"
        if (
            metric not in ("abandon_probability", *SERVICE_LEVELS)
            and best.get("abandon_probability", 0) > _NOTABLE_ABANDONMENT
        ):
            cause = f"in the cheapest system {best.abandon_probability:.1%} of the arrivals give up waiting"
            warn(f"{cause}, which a target on {metric} does not limit: plot abandon_probability too")
        ax.plot(best[x], best[y], "*", color="white", markeredgecolor="black", markersize=16, label=label)
    if ax.lines:
        ax.legend(fontsize="small", loc="upper right")
    return ax
