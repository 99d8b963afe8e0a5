"""TOML studies: grids for `sweep`, and the ranges and laws that other settings files share."""

import math
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qjax import limits
from qjax.distributions.families import coxian, discrete, hyperexponential
from qjax.distributions.laws import MarkovArrivals, PhaseType
from qjax.errors import unknown
from qjax.model.queue import SIDES
from qjax.tables.encodings import decode
from qjax.tables.files import read_bytes
from qjax.tables.laws import find_law
from qjax.units import has_unit, parse_quantity

_LAWS: dict[tuple[str, ...], Callable] = {
    ("generator", "initial"): PhaseType,
    ("continue_probs", "rates"): coxian,
    ("probs", "rates"): hyperexponential,
    ("d0", "d1"): MarkovArrivals,
    ("probs", "values"): discrete,
}
_WORDS = ("method", "gradients", "when_full", "out", "cluster", "device", "service_family")


def _range(key: str, table: dict[str, Any]) -> Any:
    """Return the values of { from = 16, to = 31, step = 1 }, both ends included."""
    for name in table.keys() - {"from", "to", "step"}:
        raise unknown(f"key of the range {key}", name, ("from", "to", "step"))
    first, last, step = ends = table.get("from", math.nan), table.get("to", math.nan), table.get("step", 1)
    if not all(isinstance(end, int | float) and math.isfinite(end) for end in ends) or step <= 0 or last < first:
        raise ValueError(f"{key} must be a range such as {{ from = 1, to = 9, step = 2 }}, rising")
    if all(isinstance(end, int) for end in ends):
        return range(first, last + 1, step)
    count = (last - first) / step + 1 + 1e-9
    if count > limits.ROWS_IN_MEMORY:
        raise ValueError(
            f"{key} has {count:.3g} values, past the limit of {limits.ROWS_IN_MEMORY:,}: use a larger step"
        )
    return np.array([float(f"{first + k * step:.14g}") for k in range(int(count))])


def _laws(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, str):
        return find_law(value, folder)
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: find_law(name, folder) for name in value}
    if not isinstance(value, dict):
        raise ValueError(f"{key} must be a preset, a law's file, a list of those, or a table, not {value!r}")
    if make := _LAWS.get(tuple(sorted(value))):
        return make(**value)
    return {label: _laws(f"{key}.{label}", law, folder) for label, law in value.items()}


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith(".json")


def _numbers(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(key, each) for each in value]
    if isinstance(value, dict):
        return _range(key, value)
    return parse_quantity(key, value) if isinstance(value, str) else value


def _faulty_line(text: str, error: ValueError) -> str:
    """Return the line that TOML's parser stopped at, and the likely remedy."""
    place = re.search(r"at line (\d+)", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    if "\N{NO-BREAK SPACE}" in line:
        return f": {line!r} has a no-break space, as text from a web page may. Type a plain one"
    return f': {line!r}. Give each name once, as name = value, with text and units in quotes, as in "20s"'


def _read_toml(path: Path) -> dict[str, Any]:
    text, _ = decode(path, read_bytes(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}{_faulty_line(text, error)}") from None


def _names_a_unit(written: Any) -> bool:
    if isinstance(written, dict):
        return any(_names_a_unit(each) for key, each in written.items() if key not in (*SIDES, *_WORDS))
    if isinstance(written, list):
        return any(map(_names_a_unit, written))
    return isinstance(written, str) and has_unit(written)


class Settings(NamedTuple):
    """The values of a TOML file, and whether any had a unit of time."""

    values: dict[str, Any]
    in_seconds: bool  # a time was given with a unit, so all are in seconds


def read_settings(path: Path, tables: tuple[str, ...] = ()) -> Settings:
    """Return a TOML file's settings, with ranges, units and laws as values. `tables` group further settings."""

    def converted(key: str, value: Any) -> Any:
        if key in SIDES:
            return _laws(key, value, path.parent)
        if key == "patience" and (_is_file(value) or (isinstance(value, dict) and tuple(sorted(value)) in _LAWS)):
            return _laws(key, value, path.parent)
        if key == "class_shares" and isinstance(value, str):
            return value
        is_by_class = key == "class_shares" or (key == "answer_within" and "class_shares" in written)
        if key in tables or (is_by_class and isinstance(value, dict) and "from" not in value):
            if not isinstance(value, dict):
                raise ValueError(f"{key} must be a table, headed [{key}]")
            return {name: _numbers(name, each) for name, each in value.items()}
        return value if key in _WORDS else _numbers(key, value)

    written = _read_toml(path)
    try:
        values = {key: converted(key, value) for key, value in written.items()}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Settings(values=values, in_seconds=_names_a_unit(written))
