"""A cell as a plain Python value."""

import math
from typing import Any

import pandas as pd


def plain(value: Any) -> Any:
    """Return a value that JSON can hold. NaN and infinity are null."""
    value = value.item() if hasattr(value, "item") else value
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
