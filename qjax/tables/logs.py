"""Columns of a log: time stamps and durations, in seconds."""

import numpy as np

from qjax.tables.numbers import numbers
from qjax.tables.reading import Sheet
from qjax.tables.stamps import looks_like_stamps, stamps


def only_column(sheet: Sheet, name: str | None) -> str:
    """Return the named column, which need not be named if there is just one."""
    if name is None and len(sheet.cells.columns) > 1:
        raise ValueError(
            f"{sheet.source} has several columns: choose with --column from {', '.join(sheet.cells.columns)}"
        )
    return sheet.column(name) if name else str(sheet.cells.columns[0])


def times(sheet: Sheet, column: str) -> tuple[np.ndarray, bool]:
    """Return the column with NaN where it is empty, and whether it held dates. Those count from the earliest."""
    if not looks_like_stamps(sheet, column):
        return numbers(sheet, column, duration=True).to_numpy(), False
    dates = stamps(sheet, column)
    return ((dates - dates.min()) / np.timedelta64(1, "s")).to_numpy(), True
