"""The priority classes of a table's rows: from a column of their names, or from a column of calls for each."""

import numpy as np
import pandas as pd

from qjax.errors import option, unknown, warn
from qjax.model.class_names import ClassNames
from qjax.tables.numbers import as_text, numbers
from qjax.tables.sheet import Sheet
from qjax.units import readable
from qjax.validation import NON_NEGATIVE

_UNLIKE_TIMES = 1.2  # One law for two classes is worth a warning from this ratio of their mean handle times on.


def class_labels(sheet: Sheet, name: str) -> pd.Series:
    """Return each row's class as text. A spreadsheet's 1.0 is the class 1."""
    column = sheet.column(name)
    labels = as_text(sheet.cells[column]).str.strip().str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    labels = labels[labels != ""].reindex(sheet.cells.index)
    if labels.isna().any():
        remedy = f"fill it in, or leave such rows out with {option('where', f'{column}!=')}"
        raise sheet.error(labels.isna().idxmax(), column, f"names no class: {remedy}")
    sheet.use([column], "classes")
    return labels


def class_ranks(sheet: Sheet, name: str | None, classes: ClassNames) -> np.ndarray:
    """Return the rank of each row's class, whatever its letter case. Without a column of them, all are 0."""
    if name is None:
        return np.zeros(len(sheet.cells), np.int64)
    labels, column = class_labels(sheet, name), sheet.column(name)
    codes, distinct = labels.factorize()
    known, seen = [each.casefold() for each in classes.names], [label.casefold() for label in distinct]
    missing = [each for each in classes.names if each.casefold() not in seen]
    if others := [place for place, label in enumerate(seen) if label not in known]:
        if missing:
            raise ValueError(f"{sheet.source}, column {column!r}: {unknown('class', missing[0], distinct)}")
        label = distinct[others[0]]
        remedy = f"add it to {option('classes')}, or leave it out with {option('where', f'{column}!={label}')}"
        raise sheet.error((labels == label).idxmax(), column, f"is not among {', '.join(classes.names)}: {remedy}")
    if missing:
        warn(f"{sheet.source}: no row has the class {missing[0]!r}")
    return np.array([known.index(label) for label in seen])[codes]


def calls_columns_of(sheet: Sheet, classes: ClassNames) -> list[str] | None:
    """Return the columns such as calls_vip, which a plan has, if the table has one for each class."""
    found = [sheet.find(name) for name in classes.columns("calls")]
    return None if None in found else [str(column) for column in found]


def shares_in(sheet: Sheet, columns: list[str], calls: np.ndarray) -> np.ndarray:
    """Return the shares of each row's calls as [row, class], from a column of calls for each class."""
    counts = np.column_stack([numbers(sheet, column, columns, counts=True).fillna(0) for column in columns])
    for row, place in np.argwhere(~NON_NEGATIVE.holds(counts))[:1]:
        raise sheet.error(sheet.cells.index[row], columns[place], f"must be {NON_NEGATIVE.text}")
    total = counts.sum(1)
    if (classless := (total == 0) & (calls > 0)).any():
        raise sheet.error(sheet.cells.index[classless.argmax()], columns[0], "leaves the row's calls without a class")
    sheet.use(columns, "classes")
    return counts / np.where(total > 0, total, 1)[:, None]


def warn_of_unlike_handle_times(source: str, classes: ClassNames, calls: np.ndarray, aht: np.ndarray) -> None:
    """Tell if classes whose handle times differ are given one. `calls` are [row, class], and each row has one class."""
    totals = calls.sum(0)
    means = np.nan_to_num(aht) @ calls / np.where(totals > 0, totals, np.nan)
    if totals.any() and np.nanmax(means) > _UNLIKE_TIMES * np.nanmin(means):
        long, short = (
            f"{classes.names[at]} {readable(means[at])}" for at in (np.nanargmax(means), np.nanargmin(means))
        )
        cause = f"the classes' handle times differ ({long}, {short}), and each interval gives all of them its mean"
        effect = "the waits of an urgent class are then too short if its calls are the long ones"
        warn(f"{source}: {cause}, so the plan is approximate: {effect}")
