"""A folder of Parquet parts that a sweep fills, resumes and reads back. docs/formats.md describes it."""

import collections
import contextlib
import hashlib
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from qjax import presets
from qjax.batch.sources import Study
from qjax.distributions.continuous import is_scipy_law
from qjax.distributions.patience import mean_patience, table_of
from qjax.engine.journal import Journal
from qjax.errors import warn
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.class_names import NO_CLASSES
from qjax.tables.files import TEMPORARY, replacing
from qjax.tables.sheet import with_results

FORMAT = 1  # This is the version of a folder's layout.
_MANIFEST, _LOCK, _UNFINISHED = "_manifest.json", "_lock", "_unfinished.npz"
_PART = re.compile(r"part-(\d+)-([0-9a-f]{16})\.parquet")


def _describe_law(law: Any) -> Any:
    if not callable(law):  # twelve digits, since the last ones may differ between machines
        return [type(law).__name__, *([f"{x + 0:.12g}" for x in np.ravel(leaf)] for leaf in jax.tree.leaves(law))]
    if law.__module__ != presets.__name__:
        raise ValueError("out cannot tell whether a state-dependent function has changed: sweep it without out")
    return law.__name__


def fingerprint(study: Study) -> str:
    """Return a hash of everything that decides the results."""
    job, options = study.job, study.job.options
    laws = {side: [(str(label), _describe_law(law)) for label, law in each.items()] for side, each in job.laws.items()}
    asked = [
        options.method,
        options.tol,
        options.max_iterations,
        job.quantiles.get("wait", ()),
        job.gradients,
        job.when_full,
        job.steady_from,
    ]
    if "response" in job.quantiles or job.means_by_busy:  # without them, the hash is that of every release
        asked += [job.quantiles.get("response", ()), job.means_by_busy]
    if job.patience is not None:
        asked += [[f"{x:.9g}" for x in (mean_patience(job.patience), *table_of(job.patience).knots)]]
        asked += [] if is_scipy_law(job.patience) else [_describe_law(job.patience)]
    if job.classes != NO_CLASSES:
        asked += [job.classes, job.class_times]
    text = json.dumps(
        [study.identity(), laws, asked], default=lambda x: hashlib.sha256(x.astype("<f8").tobytes()).hexdigest()
    )
    return hashlib.sha256(text.encode()).hexdigest()


def _code_mark() -> str:
    """Return a hash of qjax's source, since a chunk's arrays mean something only to the code that made them."""
    sources = sorted(Path(presets.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class Store:
    """A sweep's folder: its manifest, and the parts that it holds so far."""

    def __init__(self, folder: Path) -> None:
        self.folder, path = folder, folder / _MANIFEST
        if not path.is_file():
            raise ValueError(f"{folder} is not a sweep's folder: it has no {_MANIFEST}")
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format"]
            if version == FORMAT:
                self.fingerprint = str(manifest["fingerprint"])
                self.rows, self.size = int(manifest["rows"]), int(manifest["rows_per_part"])
                self.parts = -(-self.rows // self.size)
        except (ValueError, KeyError, TypeError, ZeroDivisionError):
            raise ValueError(f"{path} is damaged: restore it, or sweep into another folder") from None
        if version != FORMAT:
            raise ValueError(f"{folder} has format {version}, and this qjax reads format {FORMAT}: upgrade qjax")

    def _checksum(self, number: int, content: bytes) -> str:
        return hashlib.sha256(f"{self.fingerprint} {number} ".encode() + content).hexdigest()[:16]

    def survey(self) -> tuple[dict[int, Path], list[Path]]:
        """Return the sound parts by number, and the files that only look like parts."""
        sound, damaged = {}, []
        for path in sorted(self.folder.iterdir()):
            if match := _PART.fullmatch(path.name):
                number = int(match[1])
                if number not in sound and self._checksum(number, path.read_bytes()) == match[2]:
                    sound[number] = path
                else:
                    damaged.append(path)
        return sound, damaged

    def rows_in(self, numbers: Any) -> int:
        return sum(min(self.size, self.rows - number * self.size) for number in numbers)

    def add(self, number: int, frame: pd.DataFrame) -> None:
        content = frame.rename_axis(None).to_parquet(index=True)
        with replacing(self.folder / f"part-{number:08d}-{self._checksum(number, content)}.parquet") as path:
            path.write_bytes(content)

    def keep_unfinished(self, journals: dict[int, Journal]) -> None:
        """Save the chunks that the unfinished parts have solved, as arrays called PART.CHUNK.PLACE."""
        arrays: dict[str, Any] = {
            f"{number}.{key}.{place}": array
            for number, journal in list(journals.items())
            for key, chunk in list(journal.chunks.items())
            for place, array in enumerate(chunk)
        }
        with replacing(self.folder / _UNFINISHED) as path, path.open("wb") as file:
            np.savez(file, code=_code_mark(), **arrays)

    def journals(self) -> dict[int, Journal]:
        """Return what `keep_unfinished` has saved, unless it is damaged or of another release; and remove it."""
        journals, path = collections.defaultdict[int, Journal](Journal), self.folder / _UNFINISHED
        try:
            with path.open("rb") as file, np.load(file) as saved:
                for name in saved.files[1:] if saved["code"] == _code_mark() else ():
                    number, key, _ = name.split(".")
                    journals[int(number)].chunks.setdefault(key, []).append(saved[name])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            journals.clear()
        path.unlink(missing_ok=True)
        return dict(journals)

    def prepare(self) -> list[int]:
        """Remove what a broken run left, and return the parts that are still to do."""
        sound, damaged = self.survey()
        if damaged:
            warn(f"solving {len(damaged)} damaged parts again, such as {damaged[0]}")
        for path in (*damaged, *self.folder.glob(TEMPORARY)):
            path.unlink()
        return [number for number in range(self.parts) if number not in sound]


@contextlib.contextmanager
def writing(out: str | os.PathLike, study: Study, size: int) -> Iterator[Store]:
    """Yield the study's store, new or resumed, and keep other writers out of it."""
    folder, mark = Path(out), fingerprint(study)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, and {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / _MANIFEST).exists() and any(path.name[0] not in "._" for path in folder.iterdir()):
        raise ValueError(f"{folder} holds other files: give out a new or empty folder")
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another sweep is writing to {folder}: wait for it, or use another folder") from None
    try:
        if not (folder / _MANIFEST).exists():
            manifest = {"format": FORMAT, "fingerprint": mark, "rows": study.rows, "rows_per_part": size}
            with replacing(folder / _MANIFEST) as path:
                path.write_text(json.dumps(manifest, indent=2) + "\n")
        store = Store(folder)
        if store.fingerprint != mark:
            raise ValueError(f"{folder} holds a different study: use another folder, or remove that one")
        yield store
    finally:
        lock.release()


def in_order(frames: list[pd.DataFrame], rows: int) -> pd.DataFrame:
    """Return parts as one table, sorted by row number."""
    table = frames[0] if len(frames) == 1 else pd.concat(frames)
    table = table if table.index.is_monotonic_increasing else table.sort_index()
    return table.reset_index(drop=True) if len(table) == rows else table


def _read_part(path: Path, columns: list[str] | None) -> pd.DataFrame:
    """Return a part's rows. Those that were stored without `error_estimate`, and so end in `message`, get it empty."""
    stored = [name for name in pq.read_schema(path).names if not name.startswith("__index_level_")]
    if stored[-1] != "message":
        return pd.read_parquet(path, columns=columns)
    frame = with_results(pd.read_parquet(path), {ERROR_COLUMN: np.nan})
    return frame if columns is None else frame[columns]


def load(folder: str | os.PathLike, columns: list[str] | None = None) -> pd.DataFrame:
    """Return the table that `sweep(out=folder)` wrote, or only some of its `columns`.

    If parts are missing or damaged, it warns and returns the rest, with `attrs["complete"]` false.
    """
    store = Store(Path(folder))
    sound, damaged = store.survey()
    frames = [_read_part(path, columns) for path in sound.values()]
    table = in_order(frames or [pd.DataFrame()], store.rows)
    table.attrs["complete"] = len(sound) == store.parts
    if not table.attrs["complete"]:
        cause = f", and {len(damaged)} parts are damaged" if damaged else ""
        message = f"{folder} is incomplete: it has {len(table):,} of {store.rows:,} rows{cause}. Run the sweep again"
        warn(message)
    return table
