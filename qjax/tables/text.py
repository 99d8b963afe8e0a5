"""Separated text: finding the separator, and splitting the rows."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qjax.tables.header import HEAD, Row, assemble, find_header, trimmed

_ONE_COLUMN = "\x1f"
_SEPARATORS = (_ONE_COLUMN, ",", ";", "\t", "|", " ")
_HEAD_CHARACTERS = 2**18  # The separator is found from this many characters.
_BULK_CHARACTERS = 2**20  # From this many characters on, Arrow splits the plain rows.
_LINE = re.compile(r"\r\n?|\n")
_NOT_PLAIN = "^['#\u200b\ufeff]|[\u200b\ufeff]$"  # `assemble` may change such a cell, or skip its row.


def _text_rows(name: object, text: str, separator: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator != "\t")
    line = 1
    try:
        for cells in reader:
            if row := trimmed(cells):
                yield line, row
            if strict and reader.line_num > line and cells[-1].endswith("\n") and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"{name}, row {line}: {error}") from None


def _head(path: Path, text: str, separator: str) -> list[Row]:
    return list(itertools.islice(_text_rows(path, text[:_HEAD_CHARACTERS], separator, False), HEAD))


def _separator(path: Path, text: str, wanted: Collection[str]) -> str:
    def merit(separator: str) -> tuple:
        head = _head(path, text, separator)
        score, place = find_header(head, wanted)
        # Spaces separate only where the names say so, and commas in bare numbers may be decimal marks.
        bare = bool(head) and separator == "," and all(re.fullmatch(r"[-+]?\d+", cell or "") for cell in head[place][1])
        unlikely = (separator == " " and (score[0] < 2 or not score[1])) or (bare and score[2] == 2 and "." not in text)
        return (0, 0, 0) if unlikely else score

    return max(_SEPARATORS, key=merit)


def _in_bulk(path: Path, text: str, separator: str, wanted: Collection[str]) -> pd.DataFrame | None:
    """Return what `assemble` would of all rows, giving it only the head and the odd ones; None if that may differ."""
    head = _head(path, text, separator)
    if len(head) < HEAD or separator == " " or re.search(f'{re.escape(separator)} +"', text) or text.count('"') % 2:
        return None
    header, first = head[find_header(head, wanted)[1]][1], head[-1][0]
    start = next(itertools.islice(_LINE.finditer(text), first - 2, None)).end()
    odd: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[first + row.number - 1] = row.text
        return "skip"

    names = [str(place) for place in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text[start:].encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (pa.ArrowException, UnicodeError):
        return None
    numbers = np.setdiff1d(np.arange(first, first + len(table) + len(odd)), list(odd), assume_unique=True)
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    body = pd.DataFrame({name: pd.arrays.ArrowStringArray(column) for name, column in zip(names, columns)}, numbers)
    blank, special = np.ones(len(body), bool), body["0"].eq(header[0] or "").to_numpy(bool)
    for name in names:
        empty = body[name].eq("").to_numpy(bool)
        blank, special = blank & empty, special | body[name].str.contains(_NOT_PLAIN).to_numpy(bool)
        body[name] = body[name].mask(empty)
    rows = [(number, cells) for number, line in odd.items() for _, cells in _text_rows(path, line, separator, False)]
    for number, *cells in body[special & ~blank].fillna("").itertuples():
        rows.append((number, trimmed(cells)))
    slow = assemble(path, head[:-1] + sorted(row for row in rows if row[1]), wanted, ragged=False, head=head)
    plain = body[~special & ~blank].set_axis(slow.columns, axis=1)
    return pd.concat([slow.astype(plain.dtypes), plain]).sort_index()


def read_text(path: Path, text: str, wanted: Collection[str]) -> tuple[pd.DataFrame, str]:
    """Return the cells and the separator."""
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _separator(path, text, wanted)
    cells = _in_bulk(path, text, separator, wanted) if len(text) > _BULK_CHARACTERS else None
    if cells is None:
        cells = assemble(path, list(_text_rows(path, text, separator, True)), wanted, ragged=False)
    return cells, separator
