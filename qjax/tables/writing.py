"""Writing tables. Users' text stays text, and a file is replaced whole or not at all."""

import json
import math
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qjax.errors import unknown
from qjax.tables.files import check_writable, replacing, storable

SUFFIXES = (".csv", ".tsv", ".json", ".parquet", ".xlsx")
_FORMULA = re.compile(r"'*\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_SHEET_ROWS = 2**20 - 1


def _guarded(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run. The reader takes it off."""
    if not isinstance(cell, str):
        return cell
    runs = _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return "'" * bool(runs) + re.sub(r"\r(?!\n)", "\n", cell)  # a lone carriage return would not be quoted


def write_csv(frame: pd.DataFrame, file: IO[str], separator: str = ",") -> None:
    safe = frame.rename(columns=_guarded)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind == "O":
            safe.isetitem(place, pd.Series(map(_guarded, frame.iloc[:, place]), frame.index, object))
    safe.to_csv(file, index=False, sep=separator, lineterminator="\n")


def plain(value: Any) -> Any:
    """Return a value that JSON can hold. NaN and infinity are null."""
    value = value.item() if hasattr(value, "item") else value
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def write_json(frame: pd.DataFrame, file: IO[str]) -> None:
    names = [str(name) for name in frame.columns]
    file.write("[")
    for place, row in enumerate(frame.itertuples(index=False, name=None)):
        file.write(("," if place else "") + "\n" + json.dumps(dict(zip(names, map(plain, row)))))
    file.write("\n]\n")


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if isinstance(value, pd.Timestamp) and value.tzinfo is None:
            return value
        value = str(value) if isinstance(value, float) and math.isinf(value) else plain(value)
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        text = WriteOnlyCell(sheet, _CONTROL.sub(lambda match: f"_x{ord(match[0]):04X}_", value))
        text.data_type = "s"
        return text

    sheet.append([cell(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    book.save(path)


def check_target(path: Path, rows: int = 0, source: Path | None = None) -> None:
    """Refuse an output that could not be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise unknown("output format", path.suffix, SUFFIXES)
    if path.suffix.lower() == ".xlsx" and rows > _SHEET_ROWS:
        raise ValueError(f"{rows:,} rows are past a workbook's limit of {_SHEET_ROWS:,}: write .parquet or .csv")
    check_writable(path, source)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write the table in the format that the file's suffix names."""
    check_target(path, len(frame))
    suffix = path.suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".parquet":
            storable(frame).to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                if suffix == ".json":
                    write_json(frame, file)
                else:
                    write_csv(frame, file, "," if suffix == ".csv" else "\t")
