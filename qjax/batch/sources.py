"""Where the rows of a sweep come from, a part at a time: the cross product of some axes, or a user's table."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from qjax import limits
from qjax.arguments import options_of
from qjax.arguments.queues import SweepArguments
from qjax.batch.columns import (
    ENDLESS,
    FAMILY,
    FAMILY_NAMES,
    INPUT_UNITS,
    NUMBERS,
    PERCENTILES,
    ROOMS,
    WHOLE_NUMBERS,
    Columns,
    Fault,
    check_names,
    family_codes,
)
from qjax.batch.job import Job, named_laws
from qjax.batch.rows import solve_rows
from qjax.distributions.laws import Law
from qjax.errors import Refusal, unknown, warn
from qjax.model.queue import SIDES
from qjax.numerics.arrays import as_floats
from qjax.solvers.registry import CHOICES, STORED_IDS
from qjax.tables.sheet import heading, key, plain_name, with_results, with_units
from qjax.validation import NON_NEGATIVE, one_number

_ANY = NON_NEGATIVE._replace(holds=lambda value: value >= 0)  # A patience may be infinite.


class Part(NamedTuple):
    """Consecutive rows of a sweep: the unit that is solved, sent to a worker and stored."""

    shown: pd.DataFrame  # the inputs as the user sees them, indexed by row number
    columns: Columns  # the same as numbers
    faults: tuple[Fault, ...]  # found in turning them into numbers


class Study(Protocol):
    """A grid or a table."""

    job: Job
    rows: int
    run: int

    def part(self, start: int, stop: int) -> Part: ...

    def identity(self) -> Any: ...


class SolvedPart(NamedTuple):
    """A part's rows of the result, and what to warn of, as in `SolvedRows`."""

    frame: pd.DataFrame  # its rows of the result
    cautions: frozenset[str]


def solve_part(
    part: Part, job: Job, number: int, whole: bool, advance: Callable[[int], None] | None = None
) -> SolvedPart:
    """Solve a part. If it is the `whole` study and the method covers none of it, raise."""
    solved = solve_rows(part.columns, job, part.faults, advance, turn=number)
    if whole and solved.refusal:
        raise Refusal(solved.refusal)
    frame = with_units(with_results(part.shown, solved.columns, job.units(solved.columns)), INPUT_UNITS)
    return SolvedPart(frame=frame, cautions=solved.cautions)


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


def _family_axis(given: Any) -> np.ndarray:
    names = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    for name, code in zip(names, codes := family_codes(names)):
        if code < 0 or not isinstance(name, str | None):
            raise unknown(FAMILY, name, FAMILY_NAMES[1:])
    return codes


def _length(axis: np.ndarray | range) -> int:
    return max(-((axis.start - axis.stop) // axis.step), 0) if isinstance(axis, range) else len(axis)


class Grid:
    """Rows are numbered as nested loops over the axes in their given order, but solved with the room innermost."""

    def __init__(self, given: dict[str, Any], methods: tuple[str, ...], job: Job) -> None:
        self.job = dataclasses.replace(job, blanks=False)
        self.axes: dict[str, np.ndarray | range] = {}
        for name, values in given.items():
            if name not in (*NUMBERS, *SIDES, FAMILY):
                raise unknown(
                    "argument",
                    name,
                    (*NUMBERS, *SIDES, FAMILY, "method", *(each.name for each in options_of(SweepArguments))),
                )
            if name == FAMILY and values is not None:
                self.axes[name] = _family_axis(values)
            elif values is not None:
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
        order = sorted(self.axes, key=lambda name: (name in ROOMS, name == "servers"))
        places = dict(zip(order, np.unravel_index(np.arange(start, stop), [self.lengths[name] for name in order])))
        columns, shown = {}, {}
        for name, axis in self.axes.items():
            values = axis.start + axis.step * places[name] if isinstance(axis, range) else axis[places[name]]
            columns[name] = values.astype(float) if name in NUMBERS else values
            if name in NUMBERS:
                shown[name] = values
            elif name == FAMILY:
                shown[name] = np.array([family or "" for family in FAMILY_NAMES], object)[values]
            elif name in SIDES and None not in self.job.laws[name]:
                shown[name] = _labels(list(self.job.laws[name]))[values]
        index = np.ravel_multi_index([places[name] for name in self.axes], list(self.lengths.values()))
        return Part(pd.DataFrame(shown, index=index), columns, ())

    def identity(self) -> Any:
        """Return what tells this grid from any other."""
        axes = dict(self.axes)
        if "method" in axes:
            axes["method"] = np.array([STORED_IDS[CHOICES[place]] for place in axes["method"]])

        def listed(axis: np.ndarray | range) -> Any:
            if isinstance(axis, range) and len(axis) > 10**6:
                return [axis.start, axis.step, len(axis)]
            return np.asarray(axis)

        return [(name, listed(axis)) for name, axis in axes.items()]


def _labels(labels: list) -> np.ndarray:
    """Return labels of one type, which is what a stored column needs."""
    if all(isinstance(label, int | float) for label in labels):
        return np.array(labels)
    return np.array([str(label) for label in labels], object)


def laws_in(frame: pd.DataFrame, given: dict[str, Any]) -> Any:
    """Return the laws given as arguments, or else as the cells of the columns `arrival` and `service`."""
    given = dict(given)
    for side in SIDES:
        if given.get(side) is None and side in frame.columns and any(isinstance(cell, Law) for cell in frame[side]):
            given[side] = {cell: cell for cell in frame[side] if isinstance(cell, Law)}
    return named_laws(**given)


def _locate(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns that describe queues, whatever their letter case and spacing."""
    names = [plain_name(name) for name in frame.columns]
    for original, name in zip(frame.columns, names):
        if name in NUMBERS and names.count(name) > 1:
            raise ValueError(f"the table has two columns called {name}")
        near = difflib.get_close_matches(name, set(NUMBERS) - set(names) - set(PERCENTILES), n=1, cutoff=0.85)
        near = near or [other for other in NUMBERS if other not in names and heading(original).key == key(other)]
        if near and name not in (*NUMBERS, *SIDES, FAMILY):
            warn(f"column {original!r} is not used: did you mean {near[0]!r}?")
    return {name: frame.iloc[:, place] for place, name in enumerate(names) if name in (*NUMBERS, *SIDES, FAMILY)}


class Table:
    """A user's table with one queue a row, as a `Study`."""

    run = 1

    def __init__(self, frame: pd.DataFrame, job: Job, for_all: dict[str, Any]) -> None:
        """`for_all` has the arguments that stand for a column with one value."""
        self.job, self.rows, self.frame = job, len(frame), frame.reset_index(drop=True)
        self.columns: Columns = {}
        self.faults: list[Fault] = []
        located = _locate(frame)
        has_another_service = "service_mean" in located or "service" in job.laws or job.means_by_busy
        if has_another_service and (unused := [name for name in PERCENTILES if name in located]):
            warn(f"the table's {' and '.join(unused)} are not used, since the service is given in another way")
            located = {name: cells for name, cells in located.items() if name not in unused}
        for name in (name for name in located if name in NUMBERS):
            cells = (
                located[name].astype(object).replace("", None)
                if located[name].dtype.kind not in "iuf"
                else located[name]
            )
            self.columns[name] = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            self.faults.append(
                Fault(np.isnan(self.columns[name]) & cells.notna().to_numpy(), f"{name} must be a number")
            )
        if FAMILY in located:
            self.columns[FAMILY] = family_codes(located[FAMILY])
        for name, value in for_all.items():
            self.columns[name] = np.repeat(
                _family_axis(str(value)) if name == FAMILY else one_number(name, value, _ANY), self.rows
            )
        for name in job.settles:
            self.columns.pop(name, None)
        check_names(set(self.columns), job.laws, bool(job.means_by_busy), exclusive=False)
        job.check_gradients(self.columns)
        for side, laws in job.laws.items():
            if None not in laws and side not in located:
                raise ValueError(f"with several {side} laws, the table needs a column {side!r} of their labels")
            places = {label: place for place, label in enumerate(laws)}
            codes = np.zeros(self.rows) if None in laws else [places.get(cell, -1) for cell in located[side]]
            self.columns[side] = np.array(codes, np.int64)
            self.faults.append(Fault(self.columns[side] < 0, f"{side} must be one of the given laws"))
        # Rows that differ only in their room share work, so they go into the same part.
        self.order = np.lexsort(
            [self.columns[name] for name in sorted(self.columns, key=lambda name: name not in ROOMS)]
        )

    def part(self, start: int, stop: int) -> Part:
        rows = self.order[start:stop]
        faults = tuple(fault._replace(rows=fault.rows[rows]) for fault in self.faults)
        return Part(self.frame.iloc[rows], {name: value[rows] for name, value in self.columns.items()}, faults)

    def identity(self) -> Any:
        """Return what tells this table from any other."""
        return [list(map(str, self.frame.columns)), self.frame.to_csv(header=False), list(self.columns.items())]
