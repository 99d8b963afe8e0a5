"""Time zones: placing local stamps in one, and telling where stamps without one show that the clocks changed."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from qjax.errors import option, unknown, warn

HOUR = pd.Timedelta(hours=1)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_GRID = "5min"  # The starts of a forecast's rows are multiples of this, and a log's stamps are not.
# So long a step back is the clock's, and not that of a call which was logged late.
_SET_BACK = pd.Timedelta(minutes=25)
# Nearly all countries change their clocks in the first hours of a Sunday, in one of these months.
_CHANGE_MONTHS, _SUNDAY, _CHANGE_HOURS = (3, 4, 9, 10, 11), 6, range(4)
_LEAST_CALLS = 8  # An empty hour is no chance if each hour beside it has this many calls.
_NOISE = 3.0  # A repeated hour stands out by this many standard deviations of a count.


def zone_named(name: str | datetime.tzinfo) -> datetime.tzinfo:
    """Return the zone that the user names, such as Europe/Berlin or UTC+2."""
    if isinstance(name, datetime.tzinfo):
        return name
    if offset := _OFFSET.fullmatch(str(name).strip()):
        east = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(east if offset[1] == "+" else -east)
    known = {each.lower(): each for each in zoneinfo.available_timezones()}
    wanted = str(name).strip().lower().replace(" ", "_")
    if wanted not in known:
        cities = [known[each] for each in sorted(known) if each.endswith(f"/{wanted}")]
        raise unknown("time zone", name, cities or ("Europe/Berlin", "America/New_York", "UTC", "and their like"))
    return zoneinfo.ZoneInfo(known[wanted])


def wall_clock(times: pd.Series) -> pd.Series:
    """Return what the clocks of the times' own zone show."""
    return times.dt.tz_localize(None)


def earliest(clock: pd.Series, zone: datetime.tzinfo | None) -> pd.Series:
    """Return the first moment at which a zone's clocks show each of these times, or have passed it."""
    return clock.dt.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def next_showing(clock: pd.Series, after: pd.Series) -> pd.Series:
    """Return when the clocks in the zone of `after` show these times; of two such moments, the first from then on."""
    first = earliest(clock, after.dt.tz)
    second = clock.dt.tz_localize(after.dt.tz, ambiguous=np.zeros(len(clock), bool), nonexistent="shift_forward")
    return first.mask(first < after, second)


def _on_a_grid(clock: pd.Series) -> bool:
    return bool((clock == clock.dt.floor(_GRID)).all())


def _is_second_pass(source: str, clock: pd.Series) -> np.ndarray:
    """Return which stamps of one repeated hour, given in the order of time, were taken after the clocks went back."""
    falls, rises = (clock.diff() < -_SET_BACK).to_numpy(), (clock.diff() > _SET_BACK).to_numpy()
    if _on_a_grid(clock):
        if not clock.duplicated().any() and not falls.any():
            cause = f"the hour from {clock.min():%F %H:%M} occurs twice, and has rows only once"
            warn(f"{source}: {cause}: they are taken as the first, and the second has no calls")
        return np.cumsum(falls) > 0 if falls.sum() == 1 else clock.groupby(clock).cumcount().to_numpy() % 2 == 1
    if not falls.any():
        cause = f"the order of the rows does not show when the clocks went back on {clock.min():%F}"
        warn(f"{source}: {cause}, so the {len(clock):,} stamps of that hour are shared between its two passes")
        return np.arange(len(clock)) % 2 == 1
    # A long call of the first pass may be logged after calls of the second. The clock then falls once more.
    rises = rises & (np.cumsum(falls) < falls.sum())
    return pd.Series(np.where(falls, 1, np.where(rises, 0, np.nan))).ffill().fillna(0).to_numpy(bool)


def localized(source: str, clock: pd.Series, zone: datetime.tzinfo) -> pd.Series:
    """Return stamps without a zone as times in this one. A stamp in an hour that the clocks skipped becomes NaT."""
    if (clock.dropna() == clock.dropna().dt.normalize()).all():  # days begin, even where midnight is skipped
        return earliest(clock, zone)
    repeated = clock[clock.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna() & clock.notna()]
    newest_first = (clock.diff() < pd.Timedelta(0)).sum() > (clock.diff() > pd.Timedelta(0)).sum()
    repeated = repeated[::-1] if newest_first else repeated
    first_pass = pd.Series(True, clock.index)
    for _, of_one_night in repeated.groupby(repeated.dt.normalize()):
        first_pass[of_one_night.index] = ~_is_second_pass(source, of_one_night)
    return clock.dt.tz_localize(zone, ambiguous=first_pass.to_numpy(), nonexistent="NaT")


def _give_a_zone() -> str:
    return f"give their zone, as {option('timezone', 'Europe/Berlin')}"


def _change_at(clock: pd.Series, hour: pd.Timestamp) -> str | None:
    """Return whether the stamps skip this hour or repeat it, in those words; or None."""
    before, during, after = (clock[clock.dt.floor("h") == hour + shift * HOUR] for shift in (-1, 0, 1))
    if before.empty or after.empty:
        return None
    if _on_a_grid(clock):
        skipped = during.empty and (clock.drop_duplicates().sort_values().diff() <= HOUR).any()
        repeated = len(during) >= 2 * max(len(before), len(after)) and during.duplicated().any()
    else:
        usual = (len(before) + len(after)) / 2
        skipped = during.empty and min(len(before), len(after)) >= _LEAST_CALLS
        falls = int((during.diff() < -_SET_BACK).sum())
        goes_back = falls > 0 and falls == (clock.diff() < -_SET_BACK).sum()
        repeated = goes_back or len(during) > max(1.5 * usual, usual + _NOISE * (1.5 * usual) ** 0.5)
    return "skip" if skipped else "repeat" if repeated else None


def warn_of_clock_change(source: str, clock: pd.Series) -> None:
    """Tell of stamps without a zone that skip or repeat an hour, at a time when clocks are changed."""
    hour_before = clock + HOUR  # the hour before midnight counts with the Sunday
    at_night = hour_before.dt.month.isin(_CHANGE_MONTHS) & (hour_before.dt.day_of_week == _SUNDAY)
    at_night &= hour_before.dt.hour <= len(_CHANGE_HOURS) + 1
    for sunday, stamps in clock[at_night].groupby(hour_before[at_night].dt.normalize()):
        for hour in (sunday + count * HOUR for count in _CHANGE_HOURS):
            if change := _change_at(stamps, hour):
                cause = f"the stamps seem to {change} the hour from {hour:%F %H:%M}, as when the clocks change"
                warn(f"{source}: {cause}: if they are local times, {_give_a_zone()}")
                return


def warn_if_utc(source: str, times: pd.Series, named: object, argument: str) -> None:
    """Tell that an argument's hours are those of UTC, unless the user has `named` a zone."""
    if named is None and str(times.dt.tz) == "UTC":
        warn(f"{source}: {option(argument)} compares the hours in UTC: for local hours, {_give_a_zone()}")


def _on_the_clock(times: pd.Series, length: pd.Timedelta, origin: pd.Timestamp | None) -> pd.Series:
    """Return how far each time's clock is past a multiple of the length, from `origin` or the first midnight."""
    clock = wall_clock(times)
    return (clock - (clock.min().normalize() if origin is None else origin.tz_localize(None))) % length


def interval_starts(times: pd.Series, seconds: float, origin: pd.Timestamp | None = None) -> pd.Series:
    """Return the start of each time's interval. Intervals count from `origin`, or from the first midnight.

    Those of more than an hour keep to the zone's clocks, and so are shorter or longer where the clocks change.
    """
    length = pd.Timedelta(seconds=seconds)
    past_the_start = _on_the_clock(times, length, origin)
    if length <= HOUR or times.dt.tz is None:
        return times - past_the_start
    clock = wall_clock(times) - past_the_start
    start, following = earliest(clock, times.dt.tz), earliest(clock + length, times.dt.tz)
    return start.mask(following <= times, following)  # clocks that have gone back do not reopen an interval


def interval_ends(starts: pd.Series, seconds: float, origin: pd.Timestamp | None = None) -> pd.Series:
    """Return the end of each interval that `interval_starts` has given."""
    length = pd.Timedelta(seconds=seconds)
    if length <= HOUR:
        return starts + length
    return earliest(wall_clock(starts) - _on_the_clock(starts, length, origin) + length, starts.dt.tz)
