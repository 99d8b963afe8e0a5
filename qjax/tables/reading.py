"""The one reader of users' tables. It finds the format, the separator and the header, and keeps the cells."""

import collections
import csv
import dataclasses
import io
import itertools
import json
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from qjax.errors import QjaxWarning, unknown
from qjax.tables.decoding import decode
from qjax.tables.files import check_size, read_bytes
from qjax.tables.names import plain_name
from qjax.tables.workbooks import unescaped

_HEAD = 60  # rows in which the header is looked for
_ONE_COLUMN = "\x1f"
_SEPARATORS = (_ONE_COLUMN, ",", ";", "\t", "|", " ")
_GUARD = re.compile(r"^'(?='*\s*[=+\-@])")  # what the writer puts before text that could run as a formula
_DATUM = re.compile(
    r"[-+\u2212']?[.,]?\d|PT\d|[A-Za-z]{3,9},? \d\d?,? \w* ?\d{4}"
)  # how a number, duration or date begins

Row = tuple[int, list]  # its number in the file, and its cells


@dataclasses.dataclass(frozen=True)
class Dialect:
    """The user's word on what a file leaves open."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    clock: str | None = None  # how to read a duration such as 3:00
    sheet: str | None = None

    def __post_init__(self) -> None:
        for flag, value, known in (
            ("--decimal", self.decimal, (".", ",")),
            ("--clock", self.clock, ("mm:ss", "hh:mm")),
        ):
            if value not in (None, *known):
                raise ValueError(f"{flag} must be {known[0]!r} or {known[1]!r}, not {value!r}")


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table's cells, indexed by their row in the file. Empty cells are None."""

    source: str
    cells: pd.DataFrame
    dialect: Dialect
    separator: str = ""

    def find(self, *names: str) -> str | None:
        """Return the column that has the first of these names, whatever its letter case and spacing."""
        for name in names:
            found = [column for column in self.cells.columns if plain_name(column) == plain_name(name)]
            if len(found) > 1 or (found and f"{found[0]} (2)" in self.cells.columns):
                raise ValueError(f"{self.source} has two columns called {name!r}")
            if found:
                return str(found[0])
        return None

    def column(self, *names: str) -> str:
        if (found := self.find(*names)) is None:
            raise ValueError(f"{self.source}: {unknown('column', names[0], self.cells.columns)}")
        return found

    def error(self, row: Any, column: str, problem: str) -> ValueError:
        cell = self.cells.at[row, column]
        shown = "the empty cell" if pd.isna(cell) else repr(str(cell)[:40])
        return ValueError(f"{self.source}, row {row}, column {column!r}: {shown} {problem}")


def _trimmed(cells: Any) -> list:
    row = [(cell.strip().strip("\u200b\ufeff") or None) if isinstance(cell, str) else cell for cell in cells]
    return row if any(cell is not None for cell in row) else []


def _width(cells: list) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell is not None), default=0)


def _text_rows(name: object, text: str, separator: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator != "\t")
    line = 1
    try:
        for cells in reader:
            if row := _trimmed(cells):
                yield line, row
            if strict and reader.line_num > line and cells[-1].endswith("\n") and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"{name}, row {line}: {error}") from None


def _header(head: list[Row], wanted: Collection[str]) -> tuple[tuple, int]:
    """Return how well the first rows read as a table, and which of them is the header."""
    if not head:
        return (0, 0, 0), 0
    matches = [len({plain_name(cell) for cell in cells} & set(wanted)) for _, cells in head]
    usual = collections.Counter(len(cells) for _, cells in head).most_common(1)[0][0]
    filled = [sum(cell is not None for cell in cells) for _, cells in head]
    place = matches.index(max(matches))
    if not max(matches):
        data = next((at for at, (_, cells) in enumerate(head) if any(map(_is_datum, cells))), 1)
        place = max(data - 1, 0)
    width = len(head[place][1])
    return (max(matches), width == usual and filled[place] > 0, width), place


def _is_datum(cell: Any) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(_DATUM.match(cell)))


def _read_text(path: Path, content: bytes, wanted: Collection[str], dialect: Dialect) -> tuple[list[Row], str]:
    text = decode(path, content, dialect.encoding)
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):
        return list(_text_rows(path, text[declared.end() :], declared[1], True)), declared[1]

    def merit(separator: str) -> tuple:
        head = list(itertools.islice(_text_rows(path, text[: 2**18], separator, False), _HEAD))
        score, place = _header(head, wanted)
        # Spaces separate only where the names say so, and commas in bare numbers may be decimal marks.
        bare = bool(head) and separator == "," and all(map(_is_datum, head[place][1]))
        return (
            (0, 0, 0) if (separator == " " and score[0] < 2) or (bare and score[2] == 2 and "." not in text) else score
        )

    separator = max(_SEPARATORS, key=merit)
    return list(_text_rows(path, text, separator, True)), separator


def _read_workbook(path: Path, content: bytes, wanted: Collection[str], dialect: Dialect) -> list[Row]:
    import openpyxl

    def sheets(values: bool) -> dict[str, list[Row]]:
        book, found = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = enumerate((_trimmed(map(unescaped, row)) for row in sheet.iter_rows(values_only=True)), 1)
            found[sheet.title] = [(number, cells) for number, cells in rows if cells]
        return found

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is damaged, or not an xlsx workbook") from None
    check_size(f"{path}, unpacked,", size)
    try:
        found, formulas = sheets(True), sheets(False)
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(f"{path} is damaged, or not an xlsx workbook: {error}") from None
    if dialect.sheet is not None and dialect.sheet not in found:
        raise unknown("sheet", dialect.sheet, found)
    merits = {name: (_header(rows[:_HEAD], wanted)[0][0], bool(rows)) for name, rows in found.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    name = dialect.sheet or best[0]
    if dialect.sheet is None and len(best) > 1:
        warnings.warn(f"{path}: read the sheet {name!r}; --sheet chooses another", QjaxWarning, stacklevel=2)
    values = dict(found[name])
    for number, cells in formulas[name]:
        for place, cell in enumerate(cells):
            if cell is not None and not any(value is not None for value in values.get(number, [])[place : place + 1]):
                message = (
                    f"{path}, row {number}, column {place + 1}: a formula has no saved value, and is read as empty"
                )
                warnings.warn(message, QjaxWarning, stacklevel=2)
                return found[name]
    return found[name]


def _rounded(frame: pd.DataFrame) -> list[str]:
    """Return the columns whose floats may stand for long whole numbers, as pandas makes them beside an empty cell."""
    floats = frame.select_dtypes("float").abs()
    return list(floats.columns[((floats >= 2**53) & (floats < math.inf)).any()])


def _read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        facts = pq.ParquetFile(io.BytesIO(content)).metadata
        check_size(f"{path}, unpacked,", 8 * facts.num_rows * facts.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
        for name in _rounded(frame):
            frame[name] = pd.Series(
                pq.read_table(io.BytesIO(content), columns=[name])[name].to_pylist(), frame.index, object
            )
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or not a Parquet file: {error}") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.rename(columns=str).set_axis(range(1, len(frame) + 1))


def _read_records(path: Path, content: bytes) -> pd.DataFrame:
    try:
        records = json.loads(content)
        frame = pd.DataFrame(records, range(1, len(records) + 1))
        for name in _rounded(frame):
            frame[name] = pd.DataFrame(records, frame.index, dtype=object)[name]
        return frame
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is not a JSON list of rows: {error}") from None


def _assemble(path: Path, rows: list[Row], wanted: Collection[str], ragged: bool) -> pd.DataFrame:
    if not rows:
        raise ValueError(f"{path} is empty")
    place = _header(rows[:_HEAD], wanted)[1]
    header = rows[place][1]
    headless = all(_is_datum(cell) or cell is None for cell in header)
    body = [row for row in rows[place + (not headless) :] if headless or row[1] != header]
    body = [row for row in body if not (_width(row[1]) == 1 < _width(header) and str(row[1][0]).startswith("#"))]
    width = max(len(header), *(len(cells) for _, cells in body), 0) if ragged else len(header)
    if long := [number for number, cells in body if len(cells) > width and _width(cells) > width]:
        remedy = "put quotation marks around cells that hold the separator"
        raise ValueError(f"{path}, row {long[0]}: there are more cells than the header's {width}: {remedy}")
    if not ragged and (short := [number for number, cells in body if len(cells) < _width(header)]):
        message = (
            f"{path}: {len(short)} rows have fewer cells than the header, first row {short[0]}; the rest are empty"
        )
        warnings.warn(message, QjaxWarning, stacklevel=2)
    names, seen = [], collections.Counter[str]()
    for at, cell in enumerate(header + [None] * (width - len(header))):
        name = f"column {at + 1}" if headless or cell is None else _GUARD.sub("", str(cell))
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    table = [(cells + [None] * (width - len(cells)))[:width] for _, cells in body]
    frame = pd.DataFrame(table, [number for number, _ in body], names, dtype=object)
    if not ragged:
        frame = frame.apply(lambda cells: pd.Series([_unguarded(cell) for cell in cells], cells.index, object))
    return frame.drop(
        columns=[name for name in names if re.fullmatch(r"column \d+", name) and frame[name].isna().all()]
    )


def _unguarded(cell: str | None) -> str | None:
    return _GUARD.sub("", cell) if cell and cell[0] == "'" else cell


def read_table(path: Path, wanted: Collection[str] = (), dialect: Dialect | None = None) -> Sheet:
    """Read CSV, TSV, xlsx, Parquet or JSON, told by content. The header is the row with the most `wanted` names."""
    dialect, content, separator = dialect or Dialect(), read_bytes(path), ""
    wanted = [plain_name(name) for name in wanted]
    if content.startswith(b"PAR1"):
        cells = _read_parquet(path, content)
    elif re.match(rb"\s*\[\s*\{", content):
        cells = _read_records(path, content)
    elif content.startswith(b"PK\x03\x04"):
        cells = _assemble(path, _read_workbook(path, content, wanted, dialect), wanted, ragged=True)
    else:
        rows, separator = _read_text(path, content, wanted, dialect)
        cells = _assemble(path, rows, wanted, ragged=False)
    if cells.empty:
        raise ValueError(f"{path} has a header but no rows")
    return Sheet(str(path), cells, dialect, separator)
