"""Column names as people write them."""

import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from qjax.numerics.units import SECONDS
from qjax.tables import KEPT_PREFIX

_CLOCK = re.compile(r"(_hh?_mm(_ss)?|_mm?_ss)$")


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
    words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", str(name))).split("_")
    clock = _CLOCK.search("_" + "_".join(words))
    if clock:
        form = {"ms": "mm:ss", "hm": "hh:mm"}.get("".join(part[0] for part in clock[0].split("_") if part))
        return Heading(key=key(clock.string[: clock.start()]), unit=None, clock=form)
    # A lone letter, or a word such as day, names a column of its own more often than a unit.
    if words[-1] not in SECONDS or (len(words) == 1 and not (len(words[0]) > 3 and words[0].endswith("s"))):
        return Heading(key=key(name), unit=None, clock=None)
    return Heading(key="".join(words[: -2 if words[-2:-1] == ["in"] else -1]), unit=words[-1], clock=None)


def with_results(frame: pd.DataFrame, results: dict) -> pd.DataFrame:
    """Return the table with these columns added. One of its own that has such a name gets the prefix `input_`."""
    kept = {}
    for name in results.keys() & set(frame.columns):
        kept[name] = KEPT_PREFIX + name
        while kept[name] in frame.columns:
            kept[name] = KEPT_PREFIX + kept[name]
    return pd.concat([frame.rename(columns=kept), pd.DataFrame(results, index=frame.index)], axis=1)
