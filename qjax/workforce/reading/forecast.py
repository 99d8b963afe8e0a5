"""How the user wants a forecast to be read, and what comes of reading it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.arguments import Arguments
from qjax.arguments.files import ClassColumnArguments, FileArguments, ForecastArguments
from qjax.errors import option
from qjax.model.class_names import NO_CLASSES, ClassNames, pairs_in, table_classes
from qjax.tables.sheet import Dialect, Sheet
from qjax.units import in_seconds
from qjax.validation import POSITIVE, one_number


def _columns_by_class(given: Any) -> dict[str, str]:
    """Return each class's column in a dict, or in text such as vip=EMG,standard=ADM. One heading gives none."""
    if isinstance(given, Mapping):
        return dict(given)
    return pairs_in(given) if isinstance(given, str) and given.count("=") > 1 else {}


class ForecastOptions(ForecastArguments, ClassColumnArguments, FileArguments):
    """How to read a forecast: the user's arguments, checked, with their times in seconds."""

    merge: float | None = None
    classes: ClassNames = NO_CLASSES
    class_calls: tuple[str, ...] = ()  # the column of each class's calls, if the user names them
    needs: bool = False  # whether the agents are a need for `schedule` to cover, so that the table may have no calls

    def __post_init__(self) -> None:
        for name in ("interval", "aht", "merge", "growth"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, one_number(name, value, POSITIVE))
        if self.aht is not None and self.aht_column:
            raise ValueError(f"give only one of {option('aht')} and {option('aht_column')}")

    @classmethod
    def of(cls, *records: Arguments, needs: bool = False) -> "ForecastOptions":
        """Return the options that are among a function's or a command's arguments."""
        given, named = ForecastArguments.among(*records), ClassColumnArguments.among(*records)
        by_class = _columns_by_class(given.calls_column)
        classes = table_classes(
            named.classes if named.classes is not None else list(by_class) or None, named.class_column
        )
        options = cls.among(*records, merge=in_seconds("merge", given.merge), classes=classes, needs=needs)
        if not by_class:
            return options
        columns = classes.spread("calls_column", by_class)
        if None in columns or classes.shares is not None or named.class_column is not None:
            remedy = f"name a column for each class, and give no shares and no {option('class_column')}"
            raise ValueError(f"{option('calls_column')} gives the calls of the classes: {remedy}")
        return options.but(calls_column="+".join(columns), class_calls=columns)

    @property
    def dialect(self) -> Dialect:
        return Dialect.among(self)

    @property
    def has_one_team(self) -> bool:
        """Whether all rows that share a start are answered together, and so become one."""
        return self.pool or self.class_column is not None

    @property
    def regroups(self) -> bool:
        """Whether the rows of the result are sums of the table's."""
        return self.merge is not None or self.has_one_team


class Forecast(NamedTuple):
    """One entry a row of `tidy`, whose labels are the rows' numbers in the file. Times are in seconds."""

    sheet: Sheet  # as it was read
    starts: pd.Series | None
    lengths: np.ndarray
    calls: np.ndarray
    aht: np.ndarray  # may be NaN without calls
    tidy: pd.DataFrame  # the cells, with those that were read as start, calls and aht
    agents: np.ndarray  # all 0, unless they were asked for
    classes: ClassNames
    shares: np.ndarray  # of each row's calls, as [row, part]; without classes, one part has them all
    # The `OBSERVED` columns, if they are what these agents achieved, by their name and a class's rank or None for all.
    observed: dict[tuple[str, int | None], np.ndarray] | None = None

    def calls_of(self, part: int | None) -> np.ndarray:
        """Return the calls of one class, or for None all calls."""
        return self.calls if part is None else self.calls * self.shares[:, part]

    @property
    def load(self) -> np.ndarray:
        """The offered load in erlangs."""
        return np.where(self.calls > 0, self.calls / self.lengths * self.aht, 0)
