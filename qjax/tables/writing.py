"""Writing tables. Users' text stays text, and a file is replaced whole or not at all."""

import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qjax.errors import unknown
from qjax.tables import TEXT_KINDS
from qjax.tables.files import check_writable, replacing, storable
from qjax.tables.workbook import Sheets, check_cells, check_size, plain, write_workbook

SUFFIXES = (".csv", ".tsv", ".json", ".parquet", ".xlsx")
_FORMULA = re.compile(r"'*\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_LONE_RETURN = re.compile(r"\r(?!\n)")


def _guarded(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run. The reader takes it off."""
    if not isinstance(cell, str):
        return cell
    runs = _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return "'" + cell if runs else cell


def write_csv(frame: pd.DataFrame, file: IO[str], separator: str = ",") -> None:
    """Write the table as separated text."""
    safe = frame.rename(columns=_guarded)
    texts = list(safe.columns)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind in TEXT_KINDS:
            safe.isetitem(place, pd.Series(map(_guarded, frame.iloc[:, place]), frame.index, object))
            texts += safe.iloc[:, place].tolist()
    # The csv module would not quote a lone carriage return, which ends a row.
    unquoted = _LONE_RETURN.search(" ".join(text for text in texts if isinstance(text, str)))
    quoting = csv.QUOTE_NONNUMERIC if unquoted else csv.QUOTE_MINIMAL
    safe.to_csv(file, index=False, sep=separator, lineterminator="\n", quoting=quoting)


def json_records(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each row as a record that JSON can hold."""
    names = [str(name) for name in frame.columns]
    for row in frame.itertuples(index=False, name=None):
        yield dict(zip(names, map(plain, row)))


def write_json(frame: pd.DataFrame, file: IO[str]) -> None:
    """Write the table as a JSON list with one record a row."""
    file.write("[")
    for place, record in enumerate(json_records(frame)):
        file.write(("," if place else "") + "\n" + json.dumps(record))
    file.write("\n]\n")


def check_target(path: Path, rows: int = 0, source: Path | None = None) -> None:
    """Refuse an output that could not be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise unknown("output format", path.suffix, SUFFIXES)
    if path.suffix.lower() == ".xlsx":
        check_size(rows)
    check_writable(path, source)


def check_content(frame: pd.DataFrame, path: Path) -> None:
    """Refuse a table that this kind of file cannot hold as it is."""
    if path.suffix.lower() == ".xlsx":
        check_cells(frame)


def write_table(frame: pd.DataFrame, path: Path, for_a_person: Sheets | None = None) -> None:
    """Write the table in the format that the file's suffix names. Only a workbook takes the sheets `for_a_person`."""
    check_target(path)
    for table in (frame, *(table for tables in (for_a_person or {}).values() for table in tables)):
        check_content(table, path)
    suffix = path.suffix.lower()
    with replacing(path, or_beside=True) as temporary:
        if suffix == ".parquet":
            storable(frame).to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            write_workbook(frame, temporary, for_a_person)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                if suffix == ".json":
                    write_json(frame, file)
                else:
                    write_csv(frame, file, "," if suffix == ".csv" else "\t")
