"""The picture of an optimisation's steps."""

import itertools
from typing import Any

from matplotlib import ticker

from qjax.plots.axes import labelled_axes, require_numbers


def path(optimum: Any, *, ax: Any = None) -> Any:
    """Plot the costs over the steps of an optimisation. Give what `optimize` returned, or its history."""
    history = getattr(optimum, "history", optimum)
    require_numbers(history, "step", "servers", "cost", "feasible")
    ax, feasible = labelled_axes(ax, "step", "cost"), history[history.feasible.astype(bool)]
    best = feasible.loc[feasible.cost.idxmin()]
    is_whole = (history[["servers", "capacity"]].round() == history[["servers", "capacity"]]).all(axis=1)
    if len(between := history[~is_whole]):
        ax.plot(between.step, between.cost, ".", color="C0", markersize=4, label="between whole sizes")
    steps = history[is_whole].sort_values(["step", "feasible", "cost"], ascending=[True, False, True])
    labels = itertools.chain(["other candidates"], itertools.repeat(None))
    for size, rows in steps.drop_duplicates(["servers", "capacity", "step"]).groupby(["servers", "capacity"]):
        if size != (best.servers, best.capacity):
            ax.plot(rows.step, rows.cost, ".-", color="0.75", linewidth=0.8, markersize=2, label=next(labels))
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
