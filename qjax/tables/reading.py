"""The one reader of users' tables. It finds the format, the separator and the header, and keeps the cells."""

import datetime
import io
import json
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from qjax.errors import option, unknown, warn
from qjax.progress import note
from qjax.tables.encodings import decode
from qjax.tables.files import check_size, read_bytes
from qjax.tables.header import HEAD, Row, assemble, find_header, trimmed, without_unnamed_blanks
from qjax.tables.sheet import Dialect, Sheet, key
from qjax.tables.text import read_text
from qjax.tables.workbook import RESULTS, SHIFTS, SUMMARY, unescaped

_HOURS_AND_MINUTES = re.compile(r"\[?hh?\]?:mm(;@)?", re.IGNORECASE)  # A spreadsheet gives this format to a typed 3:00.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # The files of Office before 2007 begin so, and so do encrypted ones.
_WORKBOOK_PART, _STRICT = "xl/workbook.xml", b"purl.oclc.org/ooxml"  # A strict workbook has this namespace there.
_SAVE_AGAIN = "save it as an ordinary Excel workbook (.xlsx), or as CSV"
# The start of JSON, also below a comment, so that the error speaks of JSON and not of columns.
_JSON = re.compile(r'\s*+((#|//|```)[^\r\n]*+\s*+)*+(\[\s*\{|\{\s*")')


def _saved(cell: Any) -> Any:
    """Return a workbook's value. One that shows as 3:00 is that text, since it may have been meant as minutes."""
    value = "" if cell.value is None and cell.data_type == "str" else cell.value  # a formula that gave empty text
    if isinstance(value, datetime.time | datetime.timedelta) and _HOURS_AND_MINUTES.fullmatch(cell.number_format):
        minutes, seconds = divmod(pd.Timedelta(str(value)).total_seconds(), 60)
        return value if seconds else f"{minutes // 60:.0f}:{minutes % 60:02.0f}"
    return unescaped(value)


def _read_workbook(path: Path, content: bytes, wanted: Collection[str], dialect: Dialect) -> list[Row]:
    import openpyxl

    hidden: set[str] = set()

    def sheets(values: bool, read: Callable[[Any], Any]) -> dict[str, list[Row]]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and such, which are not read
            book, by_sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values), {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                if sheet.sheet_state != "visible":
                    hidden.add(sheet.title)
                by_sheet[sheet.title] = [(number, list(map(read, row))) for number, row in enumerate(sheet.rows, 1)]
        return by_sheet

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is damaged, or not an xlsx workbook") from None
    check_size(f"{path}, unpacked,", size)
    if _WORKBOOK_PART in archive.namelist() and _STRICT in archive.read(_WORKBOOK_PART):
        raise ValueError(f"{path} is a Strict Open XML workbook, which is not read: {_SAVE_AGAIN}")
    try:
        saved, formulas = sheets(True, _saved), sheets(False, lambda cell: cell.data_type == "f")
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(f"{path} is damaged, or not an xlsx workbook: {error}") from None
    by_sheet = {
        name: [(number, row) for number, cells in rows if (row := trimmed(cells))] for name, rows in saved.items()
    }
    if dialect.sheet is not None and dialect.sheet not in by_sheet:
        raise unknown("sheet", dialect.sheet, by_sheet)
    visible = {name: rows for name, rows in by_sheet.items() if name not in hidden and rows} or by_sheet
    merits = {name: (find_header(rows[:HEAD], wanted)[0][0], bool(rows)) for name, rows in visible.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if list(by_sheet) in ([RESULTS, SUMMARY], [RESULTS, SUMMARY, SHIFTS]):  # a plan of ours
        best = [RESULTS]
    name = dialect.sheet or best[0]
    if dialect.sheet is None and len(best) > 1:
        warn(f"{path}: read the sheet {name!r}; {option('sheet')} chooses another")
    for (number, values), (_, are_formulas) in zip(saved[name], formulas[name]):
        if unsaved := [place for place, value in enumerate(values) if value is None and are_formulas[place]]:
            warn(f"{path}, row {number}, column {unsaved[0] + 1}: a formula has no saved value, and is read as empty")
            break
    return by_sheet[name]


def _rounded(frame: pd.DataFrame) -> list[str]:
    """Return the columns whose floats may stand for long whole numbers, as pandas makes them beside an empty cell."""
    floats = frame.select_dtypes("float").abs()
    return list(floats.columns[((floats >= 2**53) & (floats < math.inf)).any()])


def _as_text(cell: Any) -> str | None:
    """Return a cell of bytes in hexadecimal, and a list or a record as its JSON text."""
    if cell is None:
        return None
    return cell.hex() if isinstance(cell, bytes) else json.dumps(cell, default=str)


def _read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        facts = pq.ParquetFile(io.BytesIO(content)).metadata
        check_size(f"{path}, unpacked,", 8 * facts.num_rows * facts.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
        for field in pq.read_schema(io.BytesIO(content)):
            is_bytes = pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type)
            is_bytes |= pa.types.is_fixed_size_binary(field.type)
            if field.name in frame.columns and (is_bytes or pa.types.is_nested(field.type)):
                cells = pq.read_table(io.BytesIO(content), columns=[field.name])[field.name].to_pylist()
                frame[field.name] = pd.Series(list(map(_as_text, cells)), frame.index, object)
        for name, kind in frame.dtypes.items():
            if isinstance(kind, pd.ArrowDtype):  # as the same column is read where pandas did not write it
                frame[name] = pa.array(frame[name]).to_pandas().set_axis(frame.index)
        for name in _rounded(frame):
            frame[name] = pd.Series(
                pq.read_table(io.BytesIO(content), columns=[name])[name].to_pylist(), frame.index, object
            )
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or not a Parquet file: {error}") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.rename(columns=str).set_axis(range(1, len(frame) + 1))


def _json_lines(path: Path, text: str) -> dict[int, Any]:
    """Return the record on each line that is not empty, by the line's number."""
    records = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        try:
            if line.strip():
                records[number] = dict(json.loads(line).items())
        except (ValueError, AttributeError, RecursionError):
            remedy = "JSON must be a list of rows, or have one whole row on each line"
            raise ValueError(f"{path}, row {number}: {line.strip()[:40]!r} is not a row: {remedy}") from None
    return records


def _read_records(path: Path, text: str) -> pd.DataFrame:
    """Return a JSON list of rows, or JSON Lines. A cell that is itself a list or an object becomes its JSON text."""
    by_line = _json_lines(path, text) if text.lstrip().startswith("{") else None
    try:
        numbered = by_line or dict(enumerate(json.loads(text), 1))
        records = [
            {name: json.dumps(cell) if isinstance(cell, list | dict) else cell for name, cell in record.items()}
            for record in numbered.values()
        ]
        frame = pd.DataFrame(records, list(numbered))
        for name in _rounded(frame):
            frame[name] = pd.DataFrame(records, frame.index, dtype=object)[name]
        return frame
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is not a JSON list of rows: {error}") from None


def read_table(path: Path, wanted: Collection[str] = (), dialect: Dialect | None = None) -> Sheet:
    """Read CSV, TSV, xlsx, Parquet, JSON or JSON Lines, told by content.

    The header is the row with the most `wanted` names.
    """
    note("reading")
    dialect, content, separator, notes = dialect or Dialect(), read_bytes(path), "", []
    wanted = {key(part) for name in wanted for part in (name, *name.split("+"), *re.split("[-+]", name))} - {""}
    if content.startswith(b"PAR1"):
        kind, cells = "typed", _read_parquet(path, content)
    elif content.startswith(_OLD_OFFICE):
        raise ValueError(f"{path} is an old .xls workbook, or one with a password, and is not read: {_SAVE_AGAIN}")
    elif content.startswith(b"PK\x03\x04"):
        kind, cells = "workbook", assemble(path, _read_workbook(path, content, wanted, dialect), wanted, ragged=True)
    else:
        text, encoding = decode(path, content, dialect.encoding)
        del content  # a large file is held twice for no longer than it must
        if _JSON.match(text):
            kind, cells = "typed", _read_records(path, text)
        else:
            kind, (cells, separator) = "text", read_text(path, text, wanted)
        notes += [] if encoding.lower().startswith("utf") else [f"text in {encoding}"]
    if all(name == f"column {place}" for place, name in enumerate(cells.columns, 1)):
        notes.append("no header")
    cells = cells if kind == "typed" else without_unnamed_blanks(cells)
    if cells.empty:
        raise ValueError(f"{path} has a header but no rows")
    return Sheet(str(path), cells, dialect, separator, kind, notes=notes)
