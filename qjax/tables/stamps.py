"""Cells as points in time."""

import datetime
import re
import warnings

import pandas as pd

from qjax.tables.reading import Sheet

NO_DATE = pd.Timestamp("1900-01-01")  # the day given to a time of day alone
_HARD_SPACES = (
    "[\u00a0\u202f]"  # the characters themselves: Arrow's patterns, which pandas may use, have no such escape
)
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b,?")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?", re.IGNORECASE)
_DATED = re.compile(r"\d{4}[-/.年]\d|\d{8}[T ]|\d.*[a-z]{3}.*\d\d|[a-z]{3}.*\d.*\d{4}", re.IGNORECASE)


def looks_like_stamps(sheet: Sheet, column: str) -> bool:
    """Return whether the column holds dates, rather than numbers or durations."""
    cells = sheet.cells[column].dropna()
    first = cells.iloc[0] if len(cells) else None
    if not isinstance(first, str):
        return isinstance(first, datetime.date)
    return bool(
        _DAY_AND_MONTH.match(first) or (_DATED.search(first) and re.search(r"\d{4}.*:|:.*\d{4}|\d{4}-\d\d-", first))
    )


def _day_first(sheet: Sheet, column: str, parts: pd.DataFrame) -> bool:
    if sheet.dialect.day_first is not None:
        return sheet.dialect.day_first
    first, second = parts[0].astype(int), parts[2].astype(int)
    if (first > 12).any() or (second > 12).any():
        return bool((first > 12).any())
    if (parts[1] == ".").all() or (first == second).all():  # dates with points are day-first wherever they are used
        return True
    raise sheet.error((first != second).idxmax(), column, "is ambiguous: give --day-first or --month-first")


def _as_iso(sheet: Sheet, column: str, text: pd.Series) -> pd.Series:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True).str.replace(_HARD_SPACES, " ", regex=True)
    parts = text.str.extract(_DAY_AND_MONTH).dropna()
    if len(parts):
        day, month = (1, 3) if _day_first(sheet, column, parts) else (3, 1)

        def reordered(match: re.Match) -> str:
            year = match[4] if len(match[4]) == 4 else f"{19 if int(match[4]) > 68 else 20}{match[4]}"
            return f"{year}-{int(match[month]):02d}-{int(match[day]):02d}"

        text = text.str.replace(_DAY_AND_MONTH, reordered, regex=True)
    return text.where(~text.str.fullmatch(_TIME_OF_DAY), f"{NO_DATE.date()} " + text)


def stamps(sheet: Sheet, column: str) -> pd.Series:
    """Return a column as time stamps, with NaT where it is empty. Those with a zone are turned to UTC."""
    cells = sheet.cells[column]
    if cells.dtype.kind == "M":
        return cells.dt.as_unit("ns")
    text = _as_iso(sheet, column, cells.dropna().astype(str))
    dated = text.where(text.str.contains(_DATED))
    parsed = pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True)
    if (rest := parsed.isna()).any():
        # The general parser would swap a day and a month to make an impossible ISO date possible.
        spelt = dated[rest].where(~dated[rest].astype(str).str.match(r"\d{4}-(1[3-9]|[2-9]\d)"))
        with warnings.catch_warnings(action="ignore"):
            parsed = parsed.fillna(pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True))
    if parsed.isna().any():
        raise sheet.error(parsed.isna().idxmax(), column, "is not a date or a time, such as 2026-03-02 08:30")
    zoned = text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$")
    if zoned.any() and not zoned.all():
        raise sheet.error((~zoned).idxmax(), column, "has no time zone, though other rows have one")
    return (parsed if zoned.any() else parsed.dt.tz_localize(None)).dt.as_unit("ns").reindex(cells.index)
