"""Writing a workbook, in which text is never a formula and no value changes. A plan's is also laid out for a person."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from qjax.tables import TEXT_KINDS
from qjax.tables.sheet import units_in
from qjax.units import Unit

Sheets = Mapping[str, Sequence[pd.DataFrame]]  # by title, with the tables that stand below each other
RESULTS, SUMMARY, SHIFTS = "results", "summary", "shifts"  # These are the sheets' titles. Programs read the first.

_NARROWEST, _WIDEST = 9, 40  # A column is between these numbers of characters wide.
_MEASURED_ROWS = 1000  # So many rows set a column's width.
_MOST_ROWS = 2**20 - 1  # A worksheet holds this many rows below the header.
_MOST_COLUMNS = 2**14  # A worksheet holds this many columns.
_MOST_CHARACTERS = 32_767  # A worksheet's cell holds this many characters.
_MOST_DIGITS = 15  # A spreadsheet keeps this many digits of a whole number.
_FIRST_DAY = datetime.datetime(1900, 3, 1)  # Spreadsheets disagree on earlier days.
_OTHERWISE = "write .parquet or .csv"

_FORBIDDEN = re.compile("[\ud800-\udfff\ufffe\uffff]")  # XML forbids these characters.
# A workbook spells a control character as _x0001_, and so must spell the underscore of text that looks like that.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F)_")


def plain(value: Any) -> Any:
    """Return a value that JSON can hold. NaN and infinity are null."""
    value = value.item() if hasattr(value, "item") else value
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def _escaped(text: str) -> str:
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescaped(cell: Any) -> Any:
    """Return a cell that was read, with the characters that a workbook spells out."""
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell) if isinstance(cell, str) else cell


def check_size(rows: int, columns: int = 0) -> None:
    """Raise if a worksheet cannot hold this many rows and columns."""
    for count, most, kind in ((rows, _MOST_ROWS, "rows"), (columns, _MOST_COLUMNS, "columns")):
        if count > most:
            raise ValueError(f"{count:,} {kind} are past a workbook's limit of {most:,}: {_OTHERWISE}")


def _fault(text: str) -> str | None:
    if forbidden := _FORBIDDEN.search(text):
        return f"has the character U+{ord(forbidden[0]):04X}, which a workbook cannot hold"
    if (
        len(text) > _MOST_CHARACTERS // 7
        and (length := len(_escaped(text).encode("utf-16-le")) // 2) > _MOST_CHARACTERS
    ):
        return f"has {length:,} characters, past a workbook's limit of {_MOST_CHARACTERS:,}"
    return None


def check_cells(frame: pd.DataFrame) -> None:
    """Refuse a table that a workbook would change."""
    check_size(*frame.shape)
    for place, (name, cells) in enumerate(frame.items(), 1):
        if fault := _fault(str(name)):
            raise ValueError(f"the name of column {place} {fault}: {_OTHERWISE}")
        for row, cell in enumerate(cells.tolist(), 1) if cells.dtype.kind in TEXT_KINDS else ():
            if fault := _fault(str(cell)):
                raise ValueError(f"column {name!r}, in row {row} of the table, {fault}: {_OTHERWISE}")


def _is_a_cell_time(value: Any) -> bool:
    """Return whether this is a date or a time that a cell holds exactly: to the millisecond, and without a zone."""
    if value is pd.NaT or not isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return False
    finer = [getattr(value, name, 0) % 1000 for name in ("microsecond", "microseconds", "nanosecond", "nanoseconds")]
    early = isinstance(value, datetime.date) and value.toordinal() < _FIRST_DAY.toordinal()
    return not (any(finer) or early or getattr(value, "tzinfo", None))


def _number_format(unit: Unit | None, cells: pd.Series) -> str | None:
    """Return how a person reads a column. The cells keep all their digits."""
    if cells.dtype.kind == "M":
        return "ddd yyyy-mm-dd hh:mm:ss" if cells.dt.second.any() else "ddd yyyy-mm-dd hh:mm"
    if cells.dtype.kind not in "iuf":
        return None
    if unit == Unit.ERROR:
        return "0E+00"
    if unit == Unit.SHARE:
        return "0.0%"
    if (cells.dropna() % 1 == 0).all() and unit != Unit.TIME:
        return "0"
    typical = cells[cells != 0].abs().median()
    return "#,##0.000" if typical < 0.1 else "#,##0.00" if typical < 1 else "#,##0.0"


def _width(name: str, cells: pd.Series) -> int:
    """Return the characters that a column needs, with its heading."""
    weekday = len("Mon ") if cells.dtype.kind == "M" else 0
    texts = [] if cells.dtype.kind in "iuf" else cells.dropna().head(_MEASURED_ROWS).map(str)
    return min(max(_NARROWEST, len(name), *(len(text) + weekday for text in texts)), _WIDEST) + 2


def _cell(sheet: Any, value: Any, number_format: str | None = None, font: Any = None) -> Any:
    """Return what a sheet is given for a value, so that it holds just that value."""
    from openpyxl.cell import WriteOnlyCell

    kind = None
    if not _is_a_cell_time(value):
        value = str(value) if isinstance(value, float) and math.isinf(value) else plain(value)
        if isinstance(value, float) and float(f"{value:.16g}") != value:  # openpyxl would drop the last digit
            value, kind = repr(value), "n"
        elif isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**_MOST_DIGITS):
            value, kind = (_escaped(str(value)), "s") if value else (None, None)
    if value is None or not (kind or number_format or font):
        return value
    cell = WriteOnlyCell(sheet, value)
    cell.data_type = kind or cell.data_type
    if number_format:
        cell.number_format = number_format
    if font:
        cell.font = font
    return cell


def write_workbook(frame: pd.DataFrame, path: Path, for_a_person: Sheets | None = None) -> None:
    """Write the table as the first worksheet. With further sheets, all get number formats and widths."""
    import openpyxl

    book, is_laid_out = openpyxl.Workbook(write_only=True), for_a_person is not None
    bold = openpyxl.styles.Font(name="Calibri", size=11, bold=True) if is_laid_out else None
    for title, tables in {RESULTS: [frame], **(for_a_person or {})}.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2" if len(tables) == 1 else None
        # Where tables share their columns, the last cell of each row may run on over the empty ones beside it.
        for table in [*(table.iloc[:, :-1] for table in tables[:-1]), tables[-1]] if is_laid_out else ():
            for place, (name, cells) in enumerate(table.items(), 1):
                column = sheet.column_dimensions[openpyxl.utils.get_column_letter(place)]
                column.width = max(0 if table is tables[0] else column.width, _width(str(name), cells))
        for table in tables:
            units = units_in(table)
            formats = [_number_format(units.get(name), cells) if is_laid_out else None for name, cells in table.items()]
            if table is not tables[0]:
                sheet.append([])
            sheet.append([_cell(sheet, str(name), font=bold) for name in table.columns])
            for row in table.itertuples(index=False, name=None):
                sheet.append([_cell(sheet, value, number_format) for value, number_format in zip(row, formats)])
    book.save(path)
