"""A user's table with one queue a row."""

import difflib
import warnings
from typing import Any

import numpy as np
import pandas as pd

from qjax.batch.inputs import NUMBERS, ROOMS, Columns, Fault, check_names
from qjax.batch.job import Job, named_laws
from qjax.batch.part import Part
from qjax.distributions.laws import Law
from qjax.errors import QjaxWarning
from qjax.model.queue import SIDES
from qjax.tables.names import heading, key, plain_name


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
        near = difflib.get_close_matches(name, set(NUMBERS) - set(names), n=1, cutoff=0.85)
        near = near or [other for other in NUMBERS if other not in names and heading(original).key == key(other)]
        if near and name not in (*NUMBERS, *SIDES):
            warnings.warn(f"column {original!r} is not used: did you mean {near[0]!r}?", QjaxWarning, stacklevel=4)
    return {name: frame.iloc[:, place] for place, name in enumerate(names) if name in (*NUMBERS, *SIDES)}


class Table:
    run = 1

    def __init__(self, frame: pd.DataFrame, job: Job, answer_within: float | None) -> None:
        self.job, self.rows, self.frame = job, len(frame), frame.reset_index(drop=True)
        self.columns: Columns = {}
        self.faults: list[Fault] = []
        found = _locate(frame)
        for name in (name for name in found if name in NUMBERS):
            cells = found[name].astype(object).replace("", None) if found[name].dtype.kind not in "iuf" else found[name]
            self.columns[name] = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            self.faults.append(
                Fault(np.isnan(self.columns[name]) & cells.notna().to_numpy(), f"{name} must be a number")
            )
        if answer_within is not None:
            self.columns["answer_within"] = np.full(self.rows, answer_within, float)
        check_names(set(self.columns), job.laws, bool(job.means_by_busy), exclusive=False)
        job.check_gradients(self.columns)
        for side, laws in job.laws.items():
            if None not in laws and side not in found:
                raise ValueError(f"with several {side} laws, the table needs a column {side!r} of their labels")
            places = {label: place for place, label in enumerate(laws)}
            codes = np.zeros(self.rows) if None in laws else [places.get(cell, -1) for cell in found[side]]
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
