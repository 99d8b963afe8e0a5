"""The cross product of some axes, generated a part at a time."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from qjax import limits
from qjax.batch.inputs import ENDLESS, NUMBERS, ROOMS, WHOLE_NUMBERS, check_names
from qjax.batch.job import Job
from qjax.batch.part import Part
from qjax.engine.methods import CHOICES
from qjax.errors import unknown
from qjax.model.queue import SIDES
from qjax.numerics.arrays import as_floats

OPTIONS: tuple[str, ...] = (
    "method",
    "tol",
    "max_iterations",
    "wait_quantiles",
    "gradients",
    "when_full",
    "steady_from",
)
OPTIONS += ("response_quantiles", "service_mean_by_busy")


def _axis(name: str, values: Any) -> np.ndarray | range:
    """Return an axis's values. A range stays one, since it may be too long to list."""
    if isinstance(values, range):
        return values
    if not isinstance(values, np.ndarray) or values.dtype == object:
        several = isinstance(values, Iterable) and not isinstance(values, str | dict) and getattr(values, "ndim", 1) > 0
        values = list(values) if several else [values]
        blank = np.inf if name in ENDLESS else 1.0 if name.endswith("_cv") else np.nan
        values = [blank if value is None else value for value in values]
    numbers = np.atleast_1d(as_floats(name, values))
    if numbers.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat list of them, not of shape {numbers.shape}")
    counts = name in WHOLE_NUMBERS
    whole = ((numbers == np.round(numbers)) & (np.abs(numbers) <= limits.CAPACITY)).all()
    return numbers.astype(np.int64) if counts and whole else numbers


def _length(axis: np.ndarray | range) -> int:
    return max(-((axis.start - axis.stop) // axis.step), 0) if isinstance(axis, range) else len(axis)


class Grid:
    """Rows are numbered as nested loops over the axes in their given order, but solved with the room innermost."""

    def __init__(self, given: dict[str, Any], methods: tuple[str, ...], job: Job) -> None:
        self.job = dataclasses.replace(job, blanks=False)
        self.axes: dict[str, np.ndarray | range] = {}
        for name, values in given.items():
            if name not in (*NUMBERS, *SIDES):
                raise unknown("argument", name, (*NUMBERS, *SIDES, *OPTIONS, "out", "cluster", "device"))
            if values is not None:
                self.axes[name] = range(len(job.laws[name])) if name in SIDES else _axis(name, values)
            elif name == "capacity":
                self.axes[name] = np.array([np.inf])
        if given.get("capacity", 0) is None and set(self.axes) & set(ROOMS[1:]):
            del self.axes["capacity"]
        check_names(set(self.axes), job.laws, bool(job.means_by_busy), exclusive=True)
        job.check_gradients(self.axes)
        if len(methods) > 1:
            self.axes["method"] = np.array([CHOICES.index(method) for method in methods])
        self.lengths = {name: _length(axis) for name, axis in self.axes.items()}
        if empty := [name for name, length in self.lengths.items() if length == 0]:
            raise ValueError(f"{empty[0]} has no values")
        self.rows = math.prod(self.lengths.values())
        self.run = math.prod(self.lengths.get(name, 1) for name in ROOMS)  # rows that share their work

    def part(self, start: int, stop: int) -> Part:
        order = sorted(self.axes, key=lambda name: (name == "servers") + 2 * (name in ROOMS))
        places = dict(zip(order, np.unravel_index(np.arange(start, stop), [self.lengths[name] for name in order])))
        columns, shown = {}, {}
        for name, axis in self.axes.items():
            values = axis.start + axis.step * places[name] if isinstance(axis, range) else axis[places[name]]
            columns[name] = values.astype(float) if name in NUMBERS else values
            if name in NUMBERS:
                shown[name] = values
            elif name in SIDES and None not in self.job.laws[name]:
                shown[name] = _labels(list(self.job.laws[name]))[values]
        index = np.ravel_multi_index([places[name] for name in self.axes], list(self.lengths.values()))
        return Part(pd.DataFrame(shown, index=index), columns, ())

    def identity(self) -> Any:
        """Return what tells this grid from any other."""
        return [
            (
                name,
                [axis.start, axis.step, len(axis)]
                if isinstance(axis, range) and len(axis) > 10**6
                else np.asarray(axis),
            )
            for name, axis in self.axes.items()
        ]


def _labels(labels: list) -> np.ndarray:
    """Return labels of one type, which is what a stored column needs."""
    if all(isinstance(label, int | float) for label in labels):
        return np.array(labels)
    return np.array([str(label) for label in labels], object)
