"""A user's table as cells, with its column names as people write them and what was found out in reading it."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from qjax.arguments.files import FileArguments, StampArguments
from qjax.errors import counted, first_few, option, unknown
from qjax.metrics.measures import ERROR_COLUMN
from qjax.tables import KEPT_PREFIX
from qjax.tables.zones import zone_named
from qjax.units import SECONDS, Unit

_CLOCK = re.compile(r"(_hh?_mm(_ss)?|_mm?_ss)$")

_LISTED = 8  # A summary names this many of the columns that were not used.


def plain_name(name: object) -> str:
    """Return the name in lower case, with one underscore for each run of spaces or punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(name)).casefold()).strip("_")


def key(name: object) -> str:
    """Return what names are compared by, so that `ContactsOffered` is `contacts offered`."""
    return plain_name(name).replace("_", "")


class Heading(NamedTuple):
    """A name such as `Avg Handle Time (sec)`."""

    key: str  # of the name without its unit
    unit: str | None
    clock: str | None  # "mm:ss" or "hh:mm", if the name says so


def heading(name: object) -> Heading:
    """Return a column's name, split from any unit or form of clock at its end."""
    words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", str(name))).split("_")
    clock = _CLOCK.search("_" + "_".join(words))
    if clock:
        form = {"ms": "mm:ss", "hm": "hh:mm"}.get("".join(part[0] for part in clock[0].split("_") if part))
        return Heading(key=key(clock.string[: clock.start()]), unit=None, clock=form)
    # A lone letter, or a word such as day, names a column of its own more often than a unit.
    if words[-1] not in SECONDS or (len(words) == 1 and not (len(words[0]) > 3 and words[0].endswith("s"))):
        return Heading(key=key(name), unit=None, clock=None)
    return Heading(key="".join(words[: -2 if words[-2:-1] == ["in"] else -1]), unit=words[-1], clock=None)


def units_in(frame: pd.DataFrame) -> dict[str, Unit]:
    """Return the units that a table declares, by column. A user's own columns have none."""
    return dict(frame.attrs.get("units", {}))


def with_units(frame: pd.DataFrame, units: Mapping[str, Unit]) -> pd.DataFrame:
    """Return the table, which now also declares those of these units for which it has a column."""
    frame.attrs["units"] = units_in(frame) | {name: unit for name, unit in units.items() if name in frame.columns}
    return frame


def with_results(frame: pd.DataFrame, results: dict, units: Mapping[str, Unit] | None = None) -> pd.DataFrame:
    """Return the table with these columns added, and their units. One that has such a name gets the prefix `input_`."""
    kept = {}
    for name in results.keys() & set(frame.columns):
        kept[name] = KEPT_PREFIX + name
        while kept[name] in frame.columns:
            kept[name] = KEPT_PREFIX + kept[name]
    table = pd.concat([frame.rename(columns=kept), pd.DataFrame(results, index=frame.index)], axis=1)
    declared = {kept.get(name, name): unit for name, unit in units_in(frame).items()}
    declared |= {name: unit for name, unit in (units or {}).items() if name in results}
    if ERROR_COLUMN in kept:  # the table is an earlier result, whose columns mean what the new ones do
        declared |= {kept.get(name, name): unit for name, unit in (units or {}).items() if name in frame.columns}
    return with_units(table, declared) if declared else table


class Dialect(FileArguments, StampArguments):
    """The user's word on what a file leaves open, checked."""

    def __post_init__(self) -> None:
        for name, value, known in (
            ("decimal", self.decimal, (".", ",")),
            ("clock", self.clock, ("mm:ss", "hh:mm")),
        ):
            if value not in (None, *known):
                raise ValueError(f"{option(name)} must be {known[0]!r} or {known[1]!r}, not {value!r}")
        if self.timezone is not None:
            zone_named(self.timezone)


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table's cells, indexed by their row in the file. Empty cells are None or NaN."""

    source: str
    cells: pd.DataFrame
    dialect: Dialect
    separator: str = ""
    kind: str = "text"  # or "workbook", "typed" for Parquet and JSON, or "frame" for a DataFrame
    everything: pd.DataFrame | None = None  # also the rows that were left out, which still show how to read the rest
    notes: list[str] = dataclasses.field(default_factory=list)  # for the user
    used: set[str] = dataclasses.field(default_factory=set)

    @property
    def evidence(self) -> pd.DataFrame:
        return self.cells if self.everything is None else self.everything

    def keeping(self, rows: Any) -> "Sheet":
        return dataclasses.replace(self, cells=self.cells[rows], everything=self.evidence)

    def find(self, name: str) -> str | None:
        """Return the column of this name, whatever its letter case and spacing."""
        matches = [column for column in self.cells.columns if key(column) == key(name)]
        if name in matches and (self.kind == "frame" or not key(name)):
            return name
        if len(matches) > 1 or (matches and f"{matches[0]} (2)" in self.cells.columns):
            raise ValueError(f"{self.source} has two columns called {name!r}")
        return str(matches[0]) if matches else None

    def named(self, names: tuple[str, ...]) -> list[str]:
        """Return the columns that have one of these names, with or without a unit, in the order of the names."""
        matches: list[str] = []
        for name in names:
            with_unit = [column for column in self.cells.columns if heading(column).key == key(name)]
            matches += [exact] if (exact := self.find(name)) else []
            matches += [column for column in with_unit if key(column) != key(name)]
        return list(dict.fromkeys(matches))

    def _match(self, name: str) -> str | None:
        """Return the column that the user names: by its heading, or by its number where it has none."""
        return self.find(name) or next(iter(self.named((name,))), None) or self.find(f"column {name}")

    def column(self, name: str) -> str:
        """Return the column that the user names."""
        match = self._match(name)
        if match is None:
            raise ValueError(f"{self.source}: {unknown('column', name, self.cells.columns)}")
        return match

    def _terms(self, names: str) -> list[str]:
        return [names] if self._match(names) else [name.strip() for name in names.split("+")]

    def columns(self, names: str) -> list[str]:
        """Return the columns in `A+B`, or the one."""
        return [self.column(name) for name in self._terms(names)]

    def difference(self, names: str) -> tuple[list[str], list[str]] | None:
        """Return the columns on both sides of `A-B`, or None if the names are not of that form."""
        if names in self.cells.columns or ("+" not in names and self._spelt_with_a_dash(names)):
            return None
        for dash in re.finditer("-", names):
            sides = names[: dash.start()].strip(), names[dash.end() :].strip()
            if all(side and all(map(self._match, self._terms(side))) for side in sides):
                return self.columns(sides[0]), self.columns(sides[1])
        return None

    def _spelt_with_a_dash(self, name: str) -> bool:
        return any(plain_name(column) == plain_name(name) for column in self.cells.columns)

    def missing(self, given: Iterable[str | None]) -> list[str]:
        """Return a complaint for each column in the user's names, such as `A+B` or `A-B`, that the table lacks."""
        terms = [term for names in given if names and not self.difference(names) for term in self._terms(names)]
        return [str(unknown("column", term, self.cells.columns)) for term in terms if not self._match(term)]

    def refuse(self, complaints: list[str]) -> None:
        """Raise one error with all the complaints, if there are any."""
        if complaints:
            raise ValueError(f"{self.source}: {'; and '.join(dict.fromkeys(complaints))}")

    def use(self, columns: list[str], meaning: str) -> None:
        self.used.update(columns)
        self.notes.append(f"{meaning} from {' + '.join(map(repr, columns))}")

    def summary(self) -> str:
        """Return how the table was understood, on one line."""
        unused = [repr(name) for name in self.cells.columns if name not in self.used]
        notes = list(dict.fromkeys(self.notes))
        if unused:
            notes.append(f"not used: {first_few(unused, _LISTED)}")
        return f"read {counted(len(self.cells), 'row')} of {self.source}: {'; '.join(notes)}"

    def error(self, row: Any, column: str, problem: str) -> ValueError:
        cell = self.cells.at[row, column]
        shown = "the empty cell" if pd.isna(cell) else repr(str(cell)[:40])
        return ValueError(f"{self.source}, row {row}, column {column!r}: {shown} {problem}")


def sheet_of(name: str, frame: pd.DataFrame, dialect: Dialect | None = None) -> Sheet:
    """Return an argument's DataFrame as a sheet. Its rows keep their labels, unless those repeat."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}")
    cells = frame.rename(columns=str)
    cells = cells.loc[:, ~cells.columns.duplicated()]
    plain = frame.index.is_unique and frame.index.nlevels == 1
    return Sheet(name, cells if plain else cells.reset_index(drop=True), dialect or Dialect(), kind="frame")
