"""The unit of each column of a log, resolved once for every command.

1. Dates, and cells such as 00:03:00 or 20s, have their own unit.
2. A scale with a unit, such as 30ms, makes the durations counts of that time.
3. A heading states a unit, as in `stay (min)`; so do stamps that count from 1970. A scale that converts from the
   heading's unit, as 60 does from minutes, is not applied twice.
4. The user's `unit` is for the columns that state none. If all do, it overrides them.
5. Where any of this meets a date, a time with a unit or another unit, all become seconds, and a column that is still
   without a unit is taken to be in seconds. Otherwise the numbers stay as they are.
"""

import dataclasses
import math
from typing import NamedTuple

import pandas as pd

from qjax.errors import in_command, option, warn
from qjax.tables.datetimes import epoch_unit
from qjax.tables.numbers import numbers
from qjax.tables.sheet import Sheet, heading
from qjax.units import SECONDS, WithUnit, unit_seconds
from qjax.validation import POSITIVE, one_number


@dataclasses.dataclass(frozen=True)
class LogUnits:
    """The user's word on the units of a log."""

    unit: str | None = None  # of bare numbers
    scale: float = 1.0  # multiplies the durations; a `WithUnit` if it is a time
    meets_seconds: bool = False  # whether the log is set beside a time with a unit, such as an interval or a target

    def __post_init__(self) -> None:
        one_number("scale", self.scale, POSITIVE)
        if self.unit is not None:
            unit_seconds(self.unit)


class LogColumn(NamedTuple):
    """A column of times as it stands in the log."""

    sheet: Sheet
    name: str
    values: pd.Series  # with NaN where it is empty
    is_point: bool  # in time, and not a duration
    is_scaled: bool
    own_unit: bool  # its cells have units, so that the values are seconds
    stated: str | None = None  # the unit of its bare numbers, by the heading or since they count from 1970
    dates: pd.Series | None = None


class Resolved(NamedTuple):
    """A column's values in the log's one unit, and how that came about."""

    values: pd.Series
    how: str  # for the summary, after the column's meaning


def bare_column(sheet: Sheet, name: str, is_point: bool, is_scaled: bool = False) -> LogColumn:
    """Return a column of numbers or of durations."""
    values = numbers(sheet, name, duration=True)
    stated = heading(name).unit or (epoch_unit(values) if is_point else None)
    return LogColumn(sheet, name, values, is_point, is_scaled, bool(values.attrs.get("seconds")), stated)


def _after_scale(column: LogColumn, scale: float, of_points: str | None) -> str | None:
    """Return the unit that a column states, once it has been multiplied by a bare scale."""
    if column.stated is None or scale == 1:
        return column.stated
    for target in ("seconds", of_points or "seconds"):
        if math.isclose(scale, SECONDS[column.stated] / SECONDS[target], rel_tol=1e-3):
            return target
    if SECONDS[column.stated] in (1, SECONDS.get(of_points or "")):
        return column.stated
    converts = abs(math.log(scale / SECONDS[column.stated])) < abs(math.log(scale))
    taken = "seconds" if converts else column.stated
    remedy = f"if it is not, give {option('unit', column.stated) if converts else option('scale', f'{scale:g}s')}"
    warn(f"{column.sheet.source}: {column.name!r} times {scale:g} is taken to be in {taken}: {remedy}")
    return taken


def _units(columns: list[LogColumn], given: LogUnits) -> list[str | None]:
    """Return the unit of each column's bare numbers, by rules 2 to 4."""
    is_count = [column.is_scaled and isinstance(given.scale, WithUnit) for column in columns]
    of_points = next((column.stated for column in columns if column.is_point), None)
    any_unstated = any(not (each.stated or each.own_unit or count) for each, count in zip(columns, is_count))
    units: list[str | None] = []
    for column, count in zip(columns, is_count):
        where = f"{column.sheet.source}: the numbers in {column.name!r}"
        if count and column.own_unit:
            raise ValueError(f"{where} are times already: give {option('scale')} as a bare number")
        if count or column.dates is not None:
            units.append("seconds")
        elif given.unit is None:
            units.append(_after_scale(column, given.scale, of_points) if column.is_scaled else column.stated)
        else:
            since_1970 = column.stated and not heading(column.name).unit
            overridden = not any_unstated and not (since_1970 and len(columns) > 1)
            units.append(given.unit.lower() if overridden or not column.stated else column.stated)
            if column.stated and SECONDS[column.stated] != unit_seconds(given.unit) and (overridden or since_1970):
                warn(f"{where} are taken as {given.unit if overridden else f'{column.stated} since 1970'}")
    return units


def _warn_of_numbers_left(columns: list[LogColumn], units: list[str | None]) -> None:
    """Tell of a unit that is stated, and not applied."""
    for column, unit in zip(columns, units):
        if unit is not None:
            others = [repr(other.name) for other, its in zip(columns, units) if its is None]
            too = f", and {others[0]} is taken to be in {unit} too" if others else ""
            remedy = f"{option('unit', unit)} turns them into seconds"
            if others:
                remedy = f"give the unit of {others[0]} with {option('unit')}"
            warn(f"{column.sheet.source}: the numbers in {column.name!r} are left in {unit}{too}: {remedy}")
            return


def resolve(columns: list[LogColumn], given: LogUnits) -> tuple[list[Resolved], str | None]:
    """Return each column in one unit, scaled where it should be; and that unit, or None if it is the user's own."""
    units = _units(columns, given)
    sizes = {SECONDS[unit] for unit in units if unit}
    in_seconds = given.meets_seconds or given.unit is not None or len(sizes) > 1 or 1 in sizes
    if not (in_seconds or any(column.own_unit for column in columns)):
        _warn_of_numbers_left(columns, units)
        shared = next(filter(None, units), None)
        how = f" in {shared or 'the unit of the file'}"
        return [Resolved(each.values * (given.scale if each.is_scaled else 1), how) for each in columns], shared

    by_heading = [each for each in columns if heading(each.name).unit and SECONDS[str(each.stated or "s")] != 1]
    resolved = []
    for column, unit in zip(columns, units):
        values, size = column.values, SECONDS[unit or "seconds"]
        if size != 1:
            values = numbers(column.sheet, column.name, duration=True, unit=size) if column.own_unit else values * size
        how = "" if column.dates is not None else f" in {unit or 'seconds'}"
        if column.is_scaled and given.scale != 1:
            values = values * given.scale
            how = (
                f" of {given.scale:g} s each" if isinstance(given.scale, WithUnit) else f" times {given.scale:g},{how}"
            )
        if unit is None and not column.own_unit:
            remedy = f"{option('unit')} names another unit"
            if in_command():
                how += f" (assumed: {remedy})"
            if any(other.is_point != column.is_point for other in by_heading):
                cause = f"{column.name!r} has no unit, and is taken to be in seconds, unlike {by_heading[0].name!r}"
                warn(f"{column.sheet.source}: {cause}: {remedy}")
        resolved.append(Resolved(values, how))
    return resolved, "seconds"
