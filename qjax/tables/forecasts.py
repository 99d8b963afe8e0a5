"""A call forecast as `staff` takes it."""

from pathlib import Path

import pandas as pd

from qjax.tables.names import plain_name
from qjax.tables.numbers import numbers
from qjax.tables.reading import Dialect, Sheet, read_table
from qjax.tables.stamps import NO_DATE, stamps
from qjax.tables.units import SECONDS

_START = ("start", "interval_start", "start_time", "interval", "time", "timestamp", "datetime")
_CALLS = ("calls", "volume", "contacts", "offered", "calls_offered")
_AHT = {
    f"{name}_{unit}".strip("_"): SECONDS.get(unit, 1.0) for name in ("aht", "handle_time") for unit in ("", *SECONDS)
}
_SERIAL_DAYS = (20_000, 80_000)  # the years 1954 to 2119, as a spreadsheet counts days


def _starts(sheet: Sheet, column: str) -> pd.Series:
    serial = pd.to_numeric(sheet.cells[column].astype(str).str.replace(",", "."), errors="coerce")
    if serial.between(*_SERIAL_DAYS).all():
        return pd.to_datetime(serial, unit="D", origin="1899-12-30").dt.round("s")
    starts = stamps(sheet, column)
    if starts.isna().any():
        raise sheet.error(starts.isna().idxmax(), column, "is not a start time")
    return starts


def read_forecast(path: Path, dialect: Dialect, timed: bool) -> pd.DataFrame:
    """Return the table with `calls`, `aht` in seconds, and if `timed` also `start` as time stamps."""
    sheet = read_table(path, (*_START, *_CALLS, *_AHT), dialect)
    calls, aht = sheet.column(*_CALLS), sheet.column(*_AHT)
    seconds = numbers(sheet, aht, [calls], duration=True)
    unit = 1 if seconds.attrs.get("seconds") else _AHT[plain_name(aht)]
    read = {calls: ("calls", numbers(sheet, calls, [aht])), aht: ("aht", seconds * unit)}
    if timed:
        start = sheet.column(*_START)
        read[start] = ("start", _starts(sheet, start))
    frame = sheet.cells.assign(**{column: values for column, (_, values) in read.items()})
    return frame.rename(columns={column: name for column, (name, _) in read.items()})


def without_dummy_date(starts: pd.Series) -> pd.Series:
    """Return times of day alone as they were given."""
    dateless = starts.dtype.kind == "M" and starts.dt.tz is None and (starts.dt.normalize() == NO_DATE).all()
    return starts.dt.strftime("%H:%M:%S") if dateless else starts
