"""Cells as numbers and durations, whatever their decimal mark."""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qjax.errors import option
from qjax.tables import TEXT_KINDS
from qjax.tables.sheet import Sheet, heading
from qjax.units import parse_duration

_BLANK = {"na", "n/a", "nan", "null", "none", "-", "–", "—", "\\n"}
_ENDLESS = {"inf", "+inf", "infinity", "infinite", "unlimited", "∞"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_MARK = "[.,．，]"
_EVIDENCE = 2000  # So many cells of a column are searched for its decimal mark.
_SIMPLE = {  # For each decimal mark, these numbers are converted all at once.
    None: r"-?[0-9]+",
    ".": r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?",
    ",": r"-?[0-9]+(,[0-9]*)?",
}


def as_text(cells: pd.Series) -> pd.Series:
    """Return the cells that are not empty, as text that is searched in bulk."""
    return cells.dropna().astype("string[pyarrow]")


def _tidy(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").removeprefix("'")
    text = re.sub(r'^="(.*)"$', r"\1", text)
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)


def _with_mark(text: str, mark: str) -> float | None:
    """Return the number that the text is if `mark` is its decimal mark, or None."""
    other = "," if mark == "." else "."
    if other in text:
        if not _GROUPED[mark].fullmatch(text):
            return None
        text = text.replace(other, "")
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def _evident_marks(cells: pd.Series) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    marks: set[str] = set()
    text = as_text(cells) if cells.dtype.kind in TEXT_KINDS else as_text(cells[:0])
    marked = text[text.str.contains(_MARK) & ~text.str.fullmatch(_EITHER.pattern)]
    for cell in cells[marked.index[:_EVIDENCE]]:
        if isinstance(cell, str):
            possible = [mark for mark in ".," if _with_mark(_tidy(cell).rstrip("% "), mark) is not None]
            marks.update(possible if len(possible) == 1 else ())
    return marks


def _decimal_mark(sheet: Sheet, column: str, related: Iterable[str], counts: bool) -> str | None:
    """Return the mark by which to read a cell such as 1,234; None if nothing settles it."""
    if sheet.dialect.decimal:
        return sheet.dialect.decimal
    table = sheet.evidence
    text = as_text(table[column])
    if not text.str.contains(_MARK).any():
        return "."
    for columns in ([column], related, table.columns):
        if marks := set().union(*(_evident_marks(table[name]) for name in columns)):
            return marks.pop() if len(marks) == 1 else None
    # A point is a decimal point, except in files of the kind that spreadsheets write where it is not. Counts seldom
    # have three decimals, so for them only commas between the cells vouch for it.
    doubtful = sheet.separator == ";" or (counts and sheet.separator != ",")
    return None if doubtful or text.str.contains("[,，]").any() else "."


def _seconds(cell: Any) -> float | None:
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else None


def _value(sheet: Sheet, cell: Any, mark: str | None, duration: bool) -> tuple[float | None, bool]:
    """Return the cell's number, or None if it is none; and whether it had a unit."""
    if not isinstance(cell, str):
        if (seconds := _seconds(cell)) is not None:
            return seconds if duration else None, True
        return (float(cell) if isinstance(cell, Real | Decimal) and not isinstance(cell, bool) else None), False
    text = _tidy(cell)
    if text in _BLANK or text in _ENDLESS:
        return (np.nan if text in _BLANK else np.inf), False
    text, scale = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    if mark is None and _EITHER.fullmatch(text):
        marks = f"{option('decimal', '.')} or {option('decimal', ',')}"
        raise ValueError(f"is ambiguous, with a decimal mark or a thousands separator: give {marks}")
    for each in sheet.dialect.decimal or (mark or "") + ".,":
        if (number := _with_mark(text, each)) is not None:
            return number / scale, False
    return (parse_duration(text, sheet.dialect.clock) if duration else None), True


def numbers(
    sheet: Sheet,
    column: str,
    related: Iterable[str] = (),
    *,
    duration: bool = False,
    unit: float = 1.0,
    counts: bool = False,
    lenient: bool = False,
) -> pd.Series:
    """Return a column as floats, with NaN where it is empty.

    `related` columns are the first to settle the decimal mark. A `duration` may have units, and is then in seconds,
    which `attrs["seconds"]` tells; a bare number is multiplied by `unit`. A cell that is no number raises, or if
    `lenient` stays as text.
    """
    cells = sheet.cells[column]
    if cells.dtype.kind in "iuf":
        return cells.astype(float) * unit
    if duration and sheet.dialect.clock is None:
        sheet = dataclasses.replace(sheet, dialect=dataclasses.replace(sheet.dialect, clock=heading(column).clock))
    mark, values, seconds = _decimal_mark(sheet, column, related, counts), {}, False
    text = as_text(cells)
    simple = text.str.fullmatch(_SIMPLE[mark]).to_numpy(bool)
    others = cells.dropna()[~simple]
    for row, cell in others.drop_duplicates().items():
        try:
            value, has_unit = _value(sheet, cell, mark, duration)
        except ValueError as error:
            raise sheet.error(row, column, str(error)) from None
        if value is None and not lenient:
            raise sheet.error(row, column, "is not a duration" if duration else "is not a number")
        values[cell] = str(cell) if value is None else value if has_unit else value * unit
        seconds |= has_unit and value is not None
    read = [
        text[simple].str.replace(",", ".").astype("float64[pyarrow]").astype(float) * unit,
        pd.Series([values[cell] for cell in others.tolist()], others.index, None if values else float),
    ]
    result = pd.concat([part for part in read if len(part)] or read[:1]).reindex(cells.index)
    result.attrs["seconds"] = seconds
    return result
