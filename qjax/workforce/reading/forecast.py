"""How the user wants a forecast to be read, and what comes of reading it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.errors import option
from qjax.model.class_names import ClassNames
from qjax.tables.classes import table_classes
from qjax.tables.sheet import Dialect, Sheet
from qjax.units import in_seconds
from qjax.validation import POSITIVE, one_number


@dataclasses.dataclass(frozen=True)
class ForecastOptions:
    """How to read a forecast. Each field is the argument of `staff` with its name, and times are in seconds."""

    interval: float | None = None
    start_column: str | None = None
    calls_column: str | None = None
    aht_column: str | None = None
    agents_column: str | None = None
    aht: float | None = None
    where: str | Iterable[str] | None = None
    dialect: Dialect = Dialect()  # with `day_first`, `clock` and `timezone`
    merge: float | None = None
    pool: bool = False
    open: str | None = None
    growth: float | None = None
    classes: Any = None  # becomes `ClassNames`
    class_column: str | None = None
    needs: bool = False  # whether the agents are a need for `schedule` to cover, so that the table may have no calls

    def __post_init__(self) -> None:
        for name in ("interval", "aht", "merge", "growth"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, one_number(name, value, POSITIVE))
        if self.aht is not None and self.aht_column:
            raise ValueError(f"give only one of {option('aht')} and {option('aht_column')}")
        object.__setattr__(self, "classes", table_classes(self.classes, self.class_column))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ForecastOptions":
        """Return the options that are among a command's or a function's arguments."""
        names = {field.name for field in dataclasses.fields(cls)} & arguments.keys()
        given = {name: arguments[name] for name in names}
        given["merge"] = in_seconds("merge", arguments.get("merge"))
        return cls(**given, dialect=Dialect.among(arguments))

    @property
    def regroups(self) -> bool:
        """Whether the rows of the result are sums of the table's."""
        return self.merge is not None or self.pool or self.class_column is not None


class Forecast(NamedTuple):
    """One entry a row of `tidy`, whose labels are the rows' numbers in the file. Times are in seconds."""

    sheet: Sheet  # as it was read
    starts: pd.Series | None
    lengths: np.ndarray
    calls: np.ndarray
    aht: np.ndarray  # may be NaN without calls
    tidy: pd.DataFrame  # the cells, with those that were read as start, calls and aht
    agents: np.ndarray  # all 0, unless they were asked for
    classes: ClassNames | None = None
    shares: np.ndarray | None = None  # of each row's calls as [row, class], if there are classes
    observed: dict[str, np.ndarray] | None = None  # the `OBSERVED` columns, if they are what these agents achieved

    @property
    def load(self) -> np.ndarray:
        """The offered load in erlangs."""
        return np.where(self.calls > 0, self.calls / self.lengths * self.aht, 0)
