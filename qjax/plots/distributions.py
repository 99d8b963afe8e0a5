"""Pictures of distributions: of a solved queue, and of a fitted law."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax.distributions.laws import MarkovArrivals
from qjax.engine.solution import Solution
from qjax.errors import counted
from qjax.plots.axes import add_line, labelled_axes


def _labelled(solutions: Solution | Mapping[Any, Solution]) -> Mapping[Any, Solution]:
    labelled = solutions if isinstance(solutions, Mapping) else {None: solutions}
    if any(not isinstance(each, Solution) or np.shape(each.status) for each in labelled.values()):
        raise ValueError("give one queue's Solution, or a dict from label to such solutions")
    return labelled


def queue_length(solutions: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """Plot the distribution of the number in the system, for one solution or a dict of them by label."""
    labelled, ax = _labelled(solutions), labelled_axes(ax, "number in the system", "probability")
    for label, solution in labelled.items():
        mean, queued, waits = (
            float(x) for x in (solution.mean_in_system, solution.mean_in_queue, solution.wait_probability)
        )
        top = mean + 5 * np.sqrt(mean) + 5 + 8 * queued / max(waits, 1e-9)
        n = np.unique(np.linspace(0, top, 256).round())
        shares = np.asarray(solution.pmf(n))
        add_line(ax, n[shares > 1e-9], shares[shares > 1e-9], label)
    ax.set_yscale("log")
    return ax


def wait(solutions: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """Plot the share of admitted arrivals that wait longer than t, for one solution or a dict of them by label."""
    labelled, ax = _labelled(solutions), labelled_axes(ax, "time in the queue, t", "share that waits longer than t")
    delays = [
        float(each.mean_wait) / float(each.wait_probability) for each in labelled.values() if each.wait_probability > 0
    ]
    t = np.linspace(0, 6 * max(delays, default=1), 48)
    for label, solution in labelled.items():
        tail = np.asarray(solution.wait_tail(t))
        add_line(ax, t, np.where(tail > 1e-9 * tail[0], tail, np.nan), label)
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
    ax, values = labelled_axes(ax, "time, t", "share longer than t"), np.unique(data[data > 0])
    longer = 1 - (np.searchsorted(data, values, "left") + np.searchsorted(data, values, "right")) / (2 * len(data))
    ax.plot(values, longer, color="0.65", linewidth=4, label=f"data, {len(data):,} samples")
    wide = data.std() > 1.5 * data.mean()
    t = np.geomspace(np.quantile(data[data > 0], 0.02), values[-1], 200) if wide else np.linspace(0, values[-1], 200)
    gap = law._gap if isinstance(law, MarkovArrivals) else law
    ax.plot(t, 1 - gap.cdf(t), "k--", label=f"fitted law, {counted(law._size, 'phase')}")
    ax.set(xscale="log" if wide else "linear", yscale="log", xlim=(t[0], None), ylim=(0.3 / len(data), 1.3))
    ax.legend(fontsize="small")
    return ax
