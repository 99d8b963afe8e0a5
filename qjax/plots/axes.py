"""What all pictures share: their axes, lines and labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot

from qjax.errors import unknown

_MARKERS, DASHES = "osD^vPX", ("-", "--", "-.", ":")


def literal(label: Any) -> str:
    """Return a label in which a dollar sign stays one."""
    return (f"{label:g}" if isinstance(label, float) else str(label)).replace("$", r"\$")


def label_of(inputs: Mapping[str, Any]) -> str | None:
    """Return the name of a line that has these inputs."""
    spoken = {name.replace("_", " "): value for name, value in inputs.items()}
    return ", ".join(f"{name} {value}" if pd.notna(value) else f"no {name}" for name, value in spoken.items()) or None


def labelled_axes(ax: Any, x: str, y: str) -> Any:
    """Return the axes, or new ones, with these labels."""
    ax = ax or pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set(xlabel=literal(x).replace("_", " "), ylabel=literal(y).replace("_", " "))
    ax.grid(alpha=0.25)
    return ax


def add_line(ax: Any, x: Any, y: Any, label: Any = None) -> None:
    """Draw one line in the next style."""
    turn = len(ax.lines)
    style = {"linestyle": DASHES[turn % len(DASHES)], "marker": _MARKERS[turn % len(_MARKERS)], "markersize": 4}
    ax.plot(x, y, label=None if label is None else literal(label), markevery=max(len(x) // 16, 1), **style)
    if label is not None:
        ax.legend(ax.lines, [line.get_label() for line in ax.lines], fontsize="small")


def require_numbers(table: pd.DataFrame, *names: str) -> None:
    """Raise unless the table has these columns, with numbers in them."""
    for name in names:
        if name not in table.columns:
            raise unknown("column", name, table.columns)
        if table[name].dtype.kind not in "iufb" or not np.isfinite(table[name].astype(float)).any():
            raise ValueError(f"column {name!r} has no finite numbers to plot")
