"""Laws as versioned JSON files. docs/formats.md describes them."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from qjax import presets
from qjax.distributions.families import discrete
from qjax.distributions.laws import Discrete, Law, MarkovArrivals, PhaseType
from qjax.errors import unknown
from qjax.tables.encodings import decode
from qjax.tables.files import read_bytes, replacing

FORMAT = 1  # This is the version of a law's file.
_KINDS: dict[str, tuple[Any, Any]] = {
    "phase-type": (PhaseType, PhaseType),
    "markov-arrivals": (MarkovArrivals, MarkovArrivals),
    "discrete": (Discrete, discrete),
}


def as_record(law: Law) -> dict[str, Any]:
    """Return a law as the fields of its file."""
    if not isinstance(law, Law) or law._batch_shape:
        raise ValueError(f"law must be one law, such as the distribution of a fit, not {law!r}")
    kind = next(name for name, (cls, _) in _KINDS.items() if isinstance(law, cls))
    arrays = {name: np.asarray(getattr(law, name)).tolist() for name in law._fields}
    return {"format": FORMAT, "kind": kind} | ({"unit": "seconds"} if law._in_seconds else {}) | arrays


def save_law(law: Law, path: str | os.PathLike) -> None:
    """Write a law to a JSON file, which `load_law`, `sweep`, TOML studies and the command line accept."""
    record = as_record(law)
    with replacing(Path(path), or_beside=True) as temporary:
        temporary.write_text(json.dumps(record, indent=1) + "\n")


def load_law(path: str | os.PathLike) -> Law:
    """Return the law that `save_law` or `qjax fit` wrote."""
    text, _ = decode(path, read_bytes(Path(path)))
    try:
        record = json.loads(text)
        if not isinstance(record, dict) or "format" not in record:
            raise ValueError("this is not a saved law: it has no format")
        if record["format"] != FORMAT:
            raise ValueError(f"it has format {record['format']!r}, and this qjax reads format {FORMAT}: upgrade qjax")
        if str(record.get("kind")) not in _KINDS:
            raise unknown("kind", record.get("kind"), _KINDS)
        cls, make = _KINDS[record["kind"]]
        law = make(*(record.get(name) for name in cls._fields))
        return law._marked_in_seconds() if record.get("unit") == "seconds" else law
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def find_law(name: str | os.PathLike, folder: Path = Path()) -> Any:
    """Return the preset of this name, or the law in this file."""
    path = folder / name
    is_file = name not in presets.NAMES and (path.exists() or path.suffix.lower() == ".json")
    return load_law(path) if is_file else presets.get(str(name))
