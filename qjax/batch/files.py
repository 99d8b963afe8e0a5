"""Tables of queues, and of results, read from users' files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax.batch.columns import (
    DURATIONS,
    FAMILY,
    NUMBERS,
    PERCENTILES,
    WHOLE_NUMBERS,
    family_codes,
    queue_of,
    with_defaults,
    with_lognormal_moments,
)
from qjax.batch.job import named_laws
from qjax.batch.store import load
from qjax.engine.solution import Solution, solve
from qjax.errors import option, warn
from qjax.model.queue import SIDES
from qjax.tables.filters import total_rows
from qjax.tables.numbers import numbers
from qjax.tables.reading import read_table
from qjax.tables.sheet import Dialect, plain_name


def _whole_if_possible(values: pd.Series) -> pd.Series:
    whole = values.dtype.kind == "f" and (values.dropna() % 1 == 0).all() and not (values.abs() > 2**53).any()
    return values.astype("Int64") if whole else values


def read_queues(path: Path, dialect: Dialect) -> tuple[pd.DataFrame, str, bool]:
    """Return a table for `solve_table`, how it was understood, and whether its times were turned into seconds.

    Its other columns stay as they are, and so does a cell that is no number.
    """
    sheet = read_table(path, NUMBERS, dialect)
    inputs = [name for name in NUMBERS if name not in PERCENTILES or not sheet.find("service_mean")]
    recognised = {column: name for name in inputs if (column := sheet.find(name))}
    frame, seconds = sheet.cells.copy(), False
    for column, name in recognised.items():
        values = numbers(sheet, column, recognised, duration=name in DURATIONS, lenient=True)
        seconds |= bool(values.attrs.get("seconds"))
        if values.attrs.get("seconds") and sheet.find("arrival_rate"):
            message = f"{path}: {name} is read in seconds, so arrival_rate is taken to be per second"
            warn(message)
        for row in values.index[values.map(lambda cell: isinstance(cell, str))][:3] if values.dtype == object else ():
            warn(str(sheet.error(row, column, "is not a number")))
        frame[column] = _whole_if_possible(values) if name in WHOLE_NUMBERS else values
    if (totals := total_rows(sheet)).any():
        warn(f"{path}, row {totals.idxmax()} seems to be a total, and is solved as a queue: delete it")
    sheet.used.update(recognised, sheet.named((FAMILY,)))
    sheet.notes.append(f"the queues have {', '.join(recognised.values())}")
    frame = frame.rename(columns=lambda column: recognised.get(column, column))
    return frame.reset_index(drop=True), sheet.summary(), seconds


def read_results(path: Path, dialect: Dialect) -> pd.DataFrame:
    """Return a sweep's folder or file, with numbers in every column that holds only those."""
    if path.is_dir():
        return load(path)
    sheet = read_table(path, (*NUMBERS, "mean_wait", "cost"), dialect)
    frame = {}
    for column, cells in sheet.cells.items():
        flags = cells.astype(str).str.lower().map({"true": True, "false": False})
        values = (
            flags.astype(bool) if flags.notna().all() else numbers(sheet, column, sheet.cells.columns, lenient=True)
        )
        frame[plain_name(column) if plain_name(column) in NUMBERS else column] = (
            values if values.dtype != object else cells
        )
    return pd.DataFrame(frame)


def solutions_of(table: pd.DataFrame, given: dict[str, Any]) -> list[tuple[dict[str, Any], Solution]]:
    """Solve the rows of a sweep's result again, since it holds no distributions. `given` names each side's law, if any.

    Return each row's solution, after the inputs in which it differs from the others.
    """
    if missing := {"servers", "mean_in_system"} - set(table.columns):
        raise ValueError(f"the table has no column {missing.pop()}: plot a result of `qjax sweep`")
    varying = [name for name in table.columns if name in (*NUMBERS, *SIDES, FAMILY) and table[name].nunique() > 1]
    solutions = []
    for row in table.dropna(subset="mean_in_system").to_dict("records"):
        named = {side: given[side] or row.get(side) for side in SIDES if given[side] or f"{side}_cv" not in row}
        laws = named_laws(**named)
        inputs = [name for name in NUMBERS if name in row and (name not in PERCENTILES or "service_mean" not in row)]
        columns = with_lognormal_moments(with_defaults({name: np.array([row[name]], float) for name in inputs}))
        codes = dict.fromkeys(laws, [0]) | {FAMILY: columns.pop(FAMILY, family_codes([row.get(FAMILY)]))}
        columns = {name: value[0] for name, value in columns.items() if np.isfinite(value[0])}
        solution = solve(queue_of(columns | codes, laws), row.get("method", "auto"))
        if not np.isclose(solution.mean_in_system, row["mean_in_system"], 1e-4):
            remedy = f"name its laws with {option('arrival')} or {option('service')}"
            raise ValueError(f"the table's columns do not give its results: {remedy}")
        solutions.append(({name: row[name] for name in varying}, solution))
    return solutions
