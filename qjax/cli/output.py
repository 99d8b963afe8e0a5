"""Printing: readable text on a terminal, and every digit as CSV in a pipe or as JSON.

`seconds` says that the times are known to be in seconds, and not in a unit of the user's own.
"""

import csv
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from qjax.cli.readable import CONTROL, record_text, table_text
from qjax.engine.progress import note, out_of_the_way


def say(message: str) -> None:
    """Print one line on standard error."""
    with out_of_the_way():
        print(CONTROL.sub(" ", message), file=sys.stderr)


def _plain(value: Any) -> Any:
    value = value if isinstance(value, dict) else np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_record(record: dict[str, Any], as_json: bool, *, seconds: bool) -> None:
    """Print one result whose text is all our own."""
    values = {name: _plain(value) for name, value in record.items()}
    with out_of_the_way():
        if as_json:
            print(json.dumps(values, indent=2))
        elif sys.stdout.isatty():
            print(record_text(values, seconds))
        else:
            csv.writer(sys.stdout, lineterminator="\n").writerows([values, values.values()])
        sys.stdout.flush()


def show_table(frame: Any, as_json: bool, out: Path | None = None, *, seconds: bool) -> None:
    """Print the table, or write it to `out`."""
    from qjax.tables.writing import write_csv, write_json, write_table

    if out is not None:
        note(f"writing {len(frame):,} rows")
        write_table(frame, out)
        say(f"wrote {len(frame):,} rows to {out}")
        return
    with out_of_the_way():
        if as_json:
            write_json(frame, sys.stdout)
        elif sys.stdout.isatty():
            print(table_text(frame, seconds))
        else:
            write_csv(frame, sys.stdout)
        sys.stdout.flush()
