"""From rows of cells to a table: which row is the header, and which rows are no data."""

import collections
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from qjax.errors import warn
from qjax.tables.sheet import heading, key

HEAD = 60  # The header is looked for in this many rows.
_GUARD = re.compile(r"^'(?='*\s*[=+\-@])")  # The writer puts this before text that could run as a formula.
_DATUM = re.compile(
    r"[-+\u2212']?[.,]?\d|PT\d|[A-Za-z]{3,9},? \d\d?,? \w* ?\d{4}"
)  # how a number, duration or date begins

Row = tuple[int, list]  # its number in the file, and its cells


def trimmed(cells: Any) -> list:
    """Return a row with its text stripped and None for empty cells, or no cells if all are empty."""
    row = [(cell.strip().strip("\u200b\ufeff") or None) if isinstance(cell, str) else cell for cell in cells]
    return row if any(cell is not None for cell in row) else []


def _width(cells: list) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell is not None), default=0)


def find_header(head: list[Row], wanted: Collection[str]) -> tuple[tuple, int]:
    """Return how well the first rows read as a table, and which of them is the header."""
    if not head:
        return (0, 0, 0), 0
    names = {name for name in wanted if not name.isdigit()}  # a number may be a column's place, or any row's cell
    matches = [sum(bool({key(cell), heading(cell).key} & names) for cell in set(cells)) for _, cells in head]
    usual = collections.Counter(len(cells) for _, cells in head).most_common(1)[0][0]
    filled = [sum(cell is not None for cell in cells) for _, cells in head]
    place = matches.index(max(matches))
    if not max(matches):
        data = next((at for at, (_, cells) in enumerate(head) if any(map(is_datum, cells))), 1)
        place = max(data - 1, 0)
    width = len(head[place][1])
    return (max(matches), width == usual and filled[place] > 0, width), place


def is_datum(cell: Any) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(_DATUM.match(cell)))


def _kind(cell: Any) -> str:
    """Return whether a cell is text, a number, or a date or a time."""
    if not is_datum(cell):
        return "text"
    return "time" if re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d", str(cell)) else "number"


def _is_data(first: list, below: list[list], wanted: Collection[str]) -> bool:
    """Return whether the first row is like those below it, so that the table has no header."""
    names = {key(cell) for cell in first if cell is not None} & set(wanted)
    if any(not name.isdigit() or int(name) > len(first) for name in names):
        return False
    alike = []
    for place, cell in enumerate(first):
        kinds = {_kind(row[place]) for row in below if place < len(row) and row[place] is not None}
        if cell is not None and kinds and "text" not in kinds:
            alike.append(_kind(cell) in kinds)
            if kinds == {_kind(cell)} == {"time"}:  # no heading of times is itself a time
                return True
    return all(alike) if alike else all(is_datum(cell) or cell is None for cell in first)


def assemble(
    path: Path, rows: list[Row], wanted: Collection[str], ragged: bool, head: list[Row] | None = None
) -> pd.DataFrame:
    """Return the rows below the header, which is among the first of them: the `head`."""
    if not rows:
        raise ValueError(f"{path} is empty")
    place = find_header(head or rows[:HEAD], wanted)[1]
    header = rows[place][1]
    headless = _is_data(header, [cells for _, cells in (head or rows[:HEAD])[place + 1 :]], wanted)
    body = rows[place:] if headless else [row for row in rows[place + 1 :] if row[1] != header]
    body = [row for row in body if not (_width(row[1]) == 1 < _width(header) and str(row[1][0]).startswith("#"))]
    width = max(len(header), *(len(cells) for _, cells in body), 0) if ragged else len(header)
    if long := [number for number, cells in body if len(cells) > width and _width(cells) > width]:
        remedy = "put quotation marks around cells that hold the separator"
        raise ValueError(f"{path}, row {long[0]}: there are more cells than the header's {width}: {remedy}")
    if not ragged and (short := [number for number, cells in body if len(cells) < _width(header)]):
        message = (
            f"{path}: {len(short)} rows have fewer cells than the header, first row {short[0]}; the rest are empty"
        )
        warn(message)
    names, seen = [], collections.Counter[str]()
    for at, cell in enumerate(header + [None] * (width - len(header))):
        name = f"column {at + 1}" if headless or cell is None else _GUARD.sub("", str(cell))
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    table = [(cells + [None] * (width - len(cells)))[:width] for _, cells in body]
    frame = pd.DataFrame(table, [number for number, _ in body], names, dtype=object)
    if not ragged:
        frame = frame.apply(lambda cells: pd.Series([_unguarded(cell) for cell in cells], cells.index, object))
    return frame


def without_unnamed_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table without the columns that have neither a name nor a cell."""
    unnamed = [name for name in frame.columns if re.fullmatch(r"column \d+", name)]
    return frame.drop(columns=[name for name in unnamed if frame[name].isna().all()])


def _unguarded(cell: str | None) -> str | None:
    return _GUARD.sub("", cell) if cell and cell[0] == "'" else cell
