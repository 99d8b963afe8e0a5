"""Column names as people write them."""

import re
import unicodedata

import pandas as pd


def plain_name(name: object) -> str:
    """Return the name in lower case, with one underscore for each run of spaces or punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(name)).casefold()).strip("_")


def with_results(frame: pd.DataFrame, results: dict) -> pd.DataFrame:
    """Return the table with these columns added. One of its own that has such a name gets the prefix `input_`."""
    kept = {}
    for name in results.keys() & set(frame.columns):
        kept[name] = f"input_{name}"
        while kept[name] in frame.columns:
            kept[name] = f"input_{kept[name]}"
    return pd.concat([frame.rename(columns=kept), pd.DataFrame(results, index=frame.index)], axis=1)
