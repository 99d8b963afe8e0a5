"""Printing: a readable table on a terminal, CSV in a pipe, or JSON."""

import csv
import json
import math
import re
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

from qjax.engine.display import as_text

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]+")
_SHOWN_ROWS = 60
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


def say(message: str) -> None:
    """Print one line on standard error."""
    print(_CONTROL.sub(" ", message), file=sys.stderr)


def show_record(record: dict[str, Any], as_json: bool) -> None:
    """Print one result whose text is all our own."""
    values = {
        name: np.asarray(value).tolist() if not isinstance(value, dict) else value for name, value in record.items()
    }
    values = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in values.items()
    }
    if as_json:
        print(json.dumps(values, indent=2))
    elif sys.stdout.isatty():
        width = max(map(len, values))
        print("\n".join(f"{name:<{width}}  {as_text(value)}" for name, value in values.items() if value is not None))
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows([values, values.values()])


def _readable(frame: Any) -> str:
    """Return the first rows, with as many of the columns as the terminal has room for."""
    head = frame.head(_SHOWN_ROWS).astype(object)
    cells = head.where(head.notna(), "").map(lambda cell: _CONTROL.sub(" ", as_text(cell, 5))[:60])
    cells = cells.loc[:, (cells != "").any()].rename(columns=lambda name: _CONTROL.sub(" ", str(name)))
    hidden: list[str] = []
    for name in (name for name in _FIRST_TO_GO if name in cells.columns):
        if len(cells.to_string(index=False).partition("\n")[0]) > shutil.get_terminal_size().columns:
            cells, hidden = cells.drop(columns=name), [*hidden, name]
    shown = f"showing {len(head)} of {len(frame):,} rows, and {len(cells.columns)} of {len(frame.columns)} columns"
    cut = f"\n({shown}: use -o FILE or a pipe for all)" if hidden or len(frame) > len(head) else ""
    return cells.to_string(index=False) + cut


def show_table(frame: Any, as_json: bool, out: Path | None = None) -> None:
    """Print the table, or write it to `out`."""
    from qjax.tables.writing import write_csv, write_json, write_table

    if out is not None:
        write_table(frame, out)
        say(f"wrote {len(frame):,} rows to {out}")
    elif as_json:
        write_json(frame, sys.stdout)
    elif sys.stdout.isatty():
        print(_readable(frame))
    else:
        write_csv(frame, sys.stdout)
