"""Printing results: rounded and with units on a terminal, and with every digit as CSV in a pipe or as JSON.

`seconds` says that the times are known to be in seconds, and not in a unit of the user's own.
"""

import contextlib
import csv
import ctypes
import itertools
import json
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qjax.batch.columns import INPUT_UNITS
from qjax.batch.single import Record
from qjax.display import as_text
from qjax.metrics.measures import UNITS
from qjax.progress import note, out_of_the_way
from qjax.tables import KEPT_PREFIX
from qjax.units import SECONDS, Unit, unit_for

CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]+")

_STANDARD_OUTPUT = 1  # This is the file descriptor of standard output.
_DIGITS = 3  # A result shows this many digits, since no input is known to more.
_INPUT_DIGITS = 6  # An input shows this many digits, which tell apart the rows of a fine grid.
_SHOWN_ROWS = 60  # A terminal shows this many rows of a table.
_SHOWN_MESSAGES = 5  # So many messages are printed under a table that hides their column.
_WIDEST_CELL = 60  # A cell is cut off after this many characters.
_LEAST_PERCENT = 1e-5  # A smaller share reads better as a power of ten.
_OWN_UNIT = "time unit"
_RATE_UNITS = {"s": 1, "h": 1 / 3600, "day": 0}  # Each unit of a rate serves from this many a second on.

_DECIMAL = re.compile(r"-?\d+\.\d+(e[-+]\d+)?")
_FIRST_TO_GO = (
    "iterations",
    "tail_decay",
    "error_estimate",
    "abandon_probability",
    "mean_response",
    "mean_in_queue",
    "throughput",
    "exact",
    "method",
    "mean_in_system",
    "message",
    "utilization",
    "wait_probability",
)


def rounded(value: float, digits: int = _DIGITS) -> str:
    """Return a number to these significant digits, and with all those before its point."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e15 else f"{value:.{digits}g}"


def _share(value: float) -> str:
    if 0 < value < _LEAST_PERCENT:
        return rounded(value)
    nines = int(-math.log10(1 - value)) if 0 < 1 - value < 1 else 0  # 99.997% is not 100%
    return f"{100 * value:.{min(max(_DIGITS, nines + 2), 12)}g}%"


def _writer(name: str, unit: Unit | None, typical: float, seconds: bool, own_unit: bool) -> Callable[[float], str]:
    """Return how to write a column's finite numbers. Without `seconds`, times get a unit only if `own_unit` is set."""
    digits = _INPUT_DIGITS if unit is None or name in INPUT_UNITS else _DIGITS
    if unit == Unit.SHARE:
        return _share
    if unit == Unit.ERROR:
        return lambda value: f"{value:.1g}"
    if unit == Unit.STAFF:
        return lambda value: f"{value:,.1f}"
    if unit == Unit.TIME and seconds:
        shown = unit_for(typical)
        return lambda value: f"{rounded(value / SECONDS[shown], digits)} {shown}"
    if unit == Unit.RATE and seconds:
        per = next(period for period, least in _RATE_UNITS.items() if typical >= least)
        return lambda value: f"{rounded(value * SECONDS[per], digits)}/{per}"
    ending = {Unit.TIME: f" {_OWN_UNIT}s", Unit.RATE: f" per {_OWN_UNIT}"}.get(unit, "") if unit and own_unit else ""
    return lambda value: rounded(value, digits) + ending


def _texts(name: str, unit: Unit | None, cells: list[Any], seconds: bool, own_unit: bool) -> list[str]:
    """Return the cells of one column for a person. Whole numbers stay as they are, unless they are times or rates."""
    if unit is not None:  # a text file holds an earlier result as text
        cells = [float(cell) if isinstance(cell, str) and _DECIMAL.fullmatch(cell) else cell for cell in cells]
    kinds = (int, float) if unit in (Unit.TIME, Unit.RATE) else float
    is_number = [isinstance(cell, kinds) and not isinstance(cell, bool) for cell in cells]
    sizes = sorted(abs(cell) for cell in itertools.compress(cells, is_number) if cell and math.isfinite(cell))
    write = _writer(name, unit, sizes[len(sizes) // 2] if sizes else 1.0, seconds, own_unit)

    def text(cell: Any, is_number: bool) -> str:
        if not is_number:
            return CONTROL.sub(" ", as_text(cell))[:_WIDEST_CELL]
        return write(cell) if math.isfinite(cell) else "unlimited"

    return list(map(text, cells, is_number))


def record_text(values: dict[str, Any], seconds: bool, units: Mapping[str, Unit] = UNITS) -> str:
    """Return a line for each value that there is."""
    width = max(len(CONTROL.sub(" ", name)) for name in values)
    return "\n".join(
        f"{CONTROL.sub(' ', name):<{width}}  {_texts(name, units.get(name), [value], seconds, own_unit=True)[0]}"
        for name, value in values.items()
        if value is not None
    )


def table_text(frame: Any, seconds: bool, whole: bool = False) -> str:
    """Return the `whole` table, or else the first rows with as many of the columns as the terminal has room for."""
    if frame.empty:
        return "(no rows)"
    head = (frame if whole else frame.head(_SHOWN_ROWS)).astype(object)
    units = frame.attrs.get("units", {})
    cells = head.where(head.notna(), "").apply(
        lambda column: _texts(str(column.name), units.get(column.name), list(column), seconds, own_unit=False)
    )
    cells = cells.loc[:, (cells != "").any()].rename(columns=lambda name: CONTROL.sub(" ", str(name)))
    hidden: list[str] = []
    earlier = [name for name in cells.columns[::-1] if name.startswith(KEPT_PREFIX)]
    kept = set(cells.columns) if whole else {"abandon_probability"} if "observed_abandon" in cells else set()
    for name in (name for name in (*earlier, *_FIRST_TO_GO) if name in cells.columns and name not in kept):
        if len(cells.to_string(index=False).partition("\n")[0]) > shutil.get_terminal_size().columns:
            cells, hidden = cells.drop(columns=name), [*hidden, name]
    has_times = any(units.get(name) == Unit.TIME for name in cells.columns)
    notes = ["times are in the unit of your input"] if has_times and not seconds else []
    if "message" in hidden:
        told = [(row, text) for row, text in enumerate(head["message"], 1) if isinstance(text, str) and text]
        notes += [f"row {row}: {CONTROL.sub(' ', text)}" for row, text in told[:_SHOWN_MESSAGES]]
    if hidden or len(frame) > len(head):
        shown = f"showing {len(head)} of {len(frame):,} rows, and {len(cells.columns)} of {len(frame.columns)} columns"
        notes.append(f"{shown}: use -o FILE or a pipe for all")
    return "\n".join([cells.to_string(index=False), *(f"({note})" for note in notes)])


def say(message: str) -> None:
    """Print one line on standard error."""
    with out_of_the_way():
        print(CONTROL.sub(" ", message), file=sys.stderr)


@contextlib.contextmanager
def libraries_silenced() -> Iterator[None]:
    """Discard what a C library prints on standard output, where it would stand among the results."""
    sys.stdout.flush()
    kept, nowhere = os.dup(_STANDARD_OUTPUT), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, _STANDARD_OUTPUT)
    try:
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, _STANDARD_OUTPUT)
        os.close(kept)
        os.close(nowhere)


def _plain(value: Any) -> Any:
    value = value if isinstance(value, dict) else np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_record(record: Record, as_json: bool, *, seconds: bool) -> None:
    """Print one result. Its names begin with our own words, and its text is all our own."""
    values = {name: _plain(value) for name, value in record.values.items()}
    with out_of_the_way():
        if as_json:
            print(json.dumps(values, indent=2))
        elif sys.stdout.isatty():
            print(record_text(values, seconds, record.units))
        else:
            csv.writer(sys.stdout, lineterminator="\n").writerows([values, values.values()])
        sys.stdout.flush()


def show_table(
    frame: Any, as_json: bool, out: Path | None = None, *, seconds: bool, sheets: Any = None, whole: bool = False
) -> None:
    """Print the table, or write it to `out`. A workbook also gets these `sheets`."""
    from qjax.tables.writing import write_csv, write_json, write_table

    if out is not None:
        note(f"writing {len(frame):,} rows")
        write_table(frame, out, sheets)
        say(f"wrote {len(frame):,} rows to {out}")
        return
    with out_of_the_way():
        if as_json:
            write_json(frame, sys.stdout)
        elif sys.stdout.isatty():
            print(table_text(frame, seconds, whole))
        else:
            write_csv(frame, sys.stdout)
        sys.stdout.flush()
