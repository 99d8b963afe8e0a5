"""`profile`: a log of calls as a forecast."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax import limits
from qjax.arguments import taking
from qjax.arguments.files import FileArguments, ProfileArguments
from qjax.distributions.laws import PhaseType
from qjax.errors import option, unknown, warn
from qjax.fitting.fit import fit
from qjax.metrics.measures import UNITS
from qjax.model.class_names import ClassNames, class_times, log_classes
from qjax.tables import KEPT_PREFIX, filters, logs
from qjax.tables.classes import class_labels, class_ranks
from qjax.tables.datetimes import NO_DATE, NO_WEEK, ONE_DAY, from_epoch, has_no_date, in_zone, without_dummy_date
from qjax.tables.log_units import LogUnits
from qjax.tables.sheet import Dialect, Sheet, with_units
from qjax.tables.zones import HOUR, interval_starts, wall_clock
from qjax.units import Unit, in_seconds, spoken
from qjax.validation import POSITIVE, one_number
from qjax.workforce.reading.names import OBSERVED

TYPICAL = ("week", "day")
_ROUNDING = 1e-9  # A change of unit may move a wait by this share past the time that it equals.
_SHORTEST_BY_THE_CLOCKS = pd.Timedelta(minutes=15)  # Where clocks go forward, a long interval may be this short.
_SURELY_OPEN = 12  # If a usual day has this many calls, a day without any is no accident: its chance is under 1e-5.


def _as_dates(sheet: Sheet, arrivals: str, times: logs.Times) -> pd.Series:
    """Return each row's arrival as a date and time. Bare numbers count from the epoch."""
    if times.dates is not None:
        return times.dates
    seconds = times.values.where(np.isfinite(times.values))
    dates = from_epoch(seconds)
    return pd.to_datetime(seconds, unit="s") if dates is None else in_zone(sheet, arrivals, dates)


class Waits(NamedTuple):
    """The waits that say something of the callers' patience."""

    seconds: np.ndarray
    answered: np.ndarray  # whose patience was longer than their wait

    def patience(self) -> PhaseType:
        """Return the law of the patience in seconds, fitted with the answered callers' waits as censored."""
        if self.answered.all():
            raise ValueError(
                f"no hang-up has a wait above 0, so there is no patience to fit: leave out {option('patience_out')}"
            )
        return fit(self.seconds, censored=self.answered, unit="seconds").distribution


class Profile(NamedTuple):
    """What a log comes to."""

    table: pd.DataFrame  # that of `profile`
    remarks: tuple[str, ...]  # sentences on what was read, and on its load
    waits: Waits | None


def _waits(sheet: Sheet, waits: pd.Series, hung_up: pd.Series) -> Waits:
    """Return the waits. A hang-up without one says nothing of the patience, and one with a wait of 0 never queued."""
    known = (waits >= 0) & (waits < np.inf)
    gave_up = hung_up & known & (waits > 0)
    if left_out := int((hung_up & ~gave_up).sum()):
        effect = "are left out of the patience" if gave_up.any() else "the log says nothing of the patience"
        cause = f"{left_out:,} of {hung_up.sum():,} hang-ups have no wait or a wait of 0"
        warn(f"{sheet.source}: {cause}, {'and' if gave_up.any() else 'so'} {effect}")
    if gave_up.any() and (untimed := ~known & ~hung_up).any():
        warn(f"{sheet.source}: {untimed.sum():,} rows have no wait, from row {untimed.idxmax()}; they count as 0")
    counted = gave_up | (known & ~hung_up)
    return Waits(seconds=waits[counted].to_numpy(float), answered=~gave_up[counted].to_numpy(bool))


def _slots(times: pd.Series, interval: float) -> tuple[np.ndarray, pd.Series]:
    """Return each time's interval, and the starts of all from the first to the last. They count from midnight."""
    own, length = interval_starts(times, interval), pd.Timedelta(seconds=interval)
    count = (own.max() - own.min()) // length + 1
    if count > limits.ROWS_IN_MEMORY:
        span = (
            f"{count:,} intervals from {times.min()} to {times.max()} are past the limit of {limits.ROWS_IN_MEMORY:,}"
        )
        raise ValueError(f"{span}: use a longer {option('interval')}, or keep fewer rows with {option('where')}")
    step = length if times.dt.tz is None or length <= HOUR else _SHORTEST_BY_THE_CLOCKS
    probes = pd.Series(pd.date_range(own.min(), own.max(), freq=step))
    starts = pd.concat([interval_starts(probes, interval, origin=times.min().tz_localize(None).normalize()), own])
    starts = starts.drop_duplicates().sort_values(ignore_index=True)
    return starts.searchsorted(own), starts


def _typical_slots(
    sheet: Sheet, slots: np.ndarray, starts: pd.Series, interval: float, typical: str
) -> tuple[np.ndarray, pd.Series, np.ndarray]:
    """Return each call's interval of a typical week or day, their starts as text, and how often the log covers each.

    The log covers the intervals from its first call to its last, except on a busy kind of day that had no call at all.
    """
    clock = wall_clock(starts)
    if ONE_DAY.total_seconds() % interval:
        raise ValueError(
            f"{option('typical')} needs an {option('interval')} that divides a day, not {spoken(interval)}"
        )
    if typical == "week" and (has_no_date(clock) or clock.min().year == 1970):
        remedy = f"give the dates too, as in {option('arrivals', 'DATE+TIME')}, or take {option('typical', 'day')}"
        raise ValueError(f"{sheet.source}: the arrivals have no dates, and so no weekdays: {remedy}")
    dates = clock.dt.normalize()
    first_days = NO_WEEK + clock.dt.day_of_week * ONE_DAY if typical == "week" else pd.Series(NO_DATE, clock.index)
    daily_calls = pd.Series(np.bincount(slots)).groupby(dates).transform("sum")
    usual_calls = daily_calls.where(daily_calls > 0).groupby(first_days).transform("median")
    covered = ~((daily_calls == 0) & (usual_calls >= _SURELY_OPEN))
    places, typical_starts = (first_days + (clock - dates))[covered].factorize(sort=True)
    counts = np.bincount(places)
    times = " to ".join(dict.fromkeys(map(str, (counts.min(), counts.max()))))
    sheet.notes.append(f"a typical {typical}, each of whose intervals the log covers {times} times")
    if not covered.all():
        closed = dates[~covered].drop_duplicates()
        sheet.notes.append(f"days without a call left out: {len(closed):,}, from {closed.iloc[0]:%Y-%m-%d}")
    return places[np.cumsum(covered.to_numpy())[slots] - 1], without_dummy_date(pd.Series(typical_starts)), counts


def _hung_up(sheet: Sheet, conditions: list[filters.Condition]) -> pd.Series:
    """Return which rows meet any of the conditions."""
    left = pd.Series(False, sheet.cells.index)
    for condition in conditions:
        if not (matching := filters.meets(sheet, condition)).any():
            warn(filters.none_meets(sheet, condition))
        left |= matching
        sheet.used.update(sheet.columns(condition.name))
    return left


def _served(sheet: Sheet, durations: str, lengths: logs.Times) -> pd.Series:
    """Return which calls, of those who did not hang up, have a duration."""
    served = (lengths.values >= 0) & (lengths.values < np.inf)
    if not (lengths.values[served] > 0).any():
        raise ValueError(f"{sheet.source}: {durations!r} has no durations above 0")
    unknown = ~served if lengths.still_open is None else ~served & ~lengths.still_open
    if unknown.any():
        cause = f"{unknown.sum():,} rows have an empty or negative duration, from row {unknown.idxmax()}"
        warn(f"{sheet.source}: {cause}; they count as calls, and not in aht")
    if still_open := int((~served & ~unknown).sum()):
        sheet.notes.append(f"{still_open:,} still open, which count as calls and not in aht")
    logs.warn_of_zeros(sheet, lengths.values, "hung_up")
    return served


def _check(given: ProfileArguments) -> None:
    """Raise if the user's arguments do not go together."""
    if given.typical not in (None, *TYPICAL):
        raise unknown(option("typical"), given.typical, TYPICAL)
    if given.within is not None and not given.waits:
        raise ValueError(f"{option('within')} needs {option('waits')}, the column of all callers' waits")
    if given.waits and given.within is None and not given.hung_up:
        cause = f"{option('waits')} needs {option('hung_up', 'NAME=VALUE')}, which says who gave up waiting"
        raise ValueError(f"{cause}; or {option('within')}, for the service level that the log had")


def _classes(sheet: Sheet, given: ProfileArguments) -> ClassNames:
    """Return the log's classes. Unless the user lists them, they are those of their column, sorted."""
    names = given.classes
    if names is None and given.class_column is not None:
        labels = sorted(class_labels(sheet, given.class_column).unique())
        names = list({label.casefold(): label for label in labels}.values())
    return log_classes(names, given.class_column)


def _outcomes(sheet: Sheet, waits: pd.Series, hung_up: pd.Series, within: np.ndarray) -> dict[str, pd.Series]:
    """Return what each call adds to the sums behind the observed metrics. `within` is the time for each."""
    known = (waits >= 0) & (waits < np.inf)
    if (unknown := ~known & ~hung_up).any():
        warn(f"{sheet.source}: {unknown.sum():,} rows have no wait, from row {unknown.idxmax()}; they count as 0")
    seconds = waits.where(known, 0)
    in_time = ~hung_up & (seconds <= within * (1 + _ROUNDING))
    return {"in_time": in_time, "hung_up": hung_up, "waited": seconds, "timed": known | ~hung_up}


def _table(sums: dict[str, np.ndarray], counts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns as [interval, class], from sums over the calls of `counts` intervals each."""

    def over(amount: str, base: str) -> np.ndarray:
        return sums[amount] / np.where(sums[base] > 0, sums[base], np.nan)

    # An interval in which nobody was served still needs a handle time, and gets that of its class in the whole log.
    work, answered = sums["work"].sum(0), sums["answered"].sum(0)
    usual = np.where(work > 0, work / np.maximum(answered, 1), work.sum() / answered.sum())
    aht = np.where(sums["work"] > 0, over("work", "answered"), np.where(sums["calls"] > 0, usual, np.nan))
    columns = {"calls": sums["calls"] if (counts == 1).all() else sums["calls"] / counts[:, None], "aht": aht}
    if "in_time" in sums:
        observed = over("in_time", "calls"), over("hung_up", "calls"), over("waited", "timed")
        columns |= dict(zip(OBSERVED, observed))
    return columns


def profile_of(options: ProfileArguments, file: FileArguments | None = None, scale: float = 1) -> Profile:
    """Return what `profile` finds, and what a command says of it. `scale` multiplies the durations."""
    arrivals, durations, waits = options.arrivals, options.durations, options.waits
    interval = one_number("interval", in_seconds("interval", options.interval), POSITIVE)
    gave_up, units = filters.conditions("hung_up", options.hung_up), LogUnits(options.unit, scale)
    names = [arrivals, durations, waits, options.class_column, *(each.name for each in gave_up)]
    sheet = read = logs.read_log(options.log, names, Dialect.among(options, file or FileArguments()), options.where)
    _check(options)
    stamps = logs.points(sheet, arrivals, "arrivals")
    if (unstamped := ~np.isfinite(stamps.columns[0].values)).all():
        raise ValueError(f"{sheet.source}: {arrivals!r} has no times")
    if unstamped.any():
        sheet = filters.skipping(sheet, unstamped, "without an arrival time")
        warn(f"{sheet.source}: {sheet.notes[-1]}")
    dates = stamps.columns[0].dates
    if options.typical is not None and dates is not None and (is_stray := logs.strays(dates)).any():
        sheet = filters.skipping(sheet, is_stray[~unstamped], "far from all others")
    left = _hung_up(sheet, gave_up)
    wanted = [stamps, logs.durations(sheet.keeping(~left), durations, "durations", units.scale)]
    wanted += [logs.durations(sheet, waits, "waits")] if waits else []
    arrived, lengths, *waited = logs.in_one_unit(dataclasses.replace(units, meets_seconds=True), *wanted)
    times, seconds = _as_dates(sheet, arrivals, arrived).loc[sheet.cells.index], lengths.values
    served = _served(sheet.keeping(~left), durations, lengths).reindex(left.index, fill_value=False)

    classes = _classes(sheet, options)
    ranks = class_ranks(sheet, options.class_column, classes)
    by_call = {"calls": None, "answered": served, "work": seconds.reindex(left.index).where(served, 0)}
    if options.within is not None:
        within = class_times(classes, "within", in_seconds("within", options.within))
        by_call |= _outcomes(sheet, waited[0].values, left, np.array(within)[ranks])

    slots, starts = _slots(times, interval)
    counts = np.ones(len(starts))
    if options.typical is not None:
        slots, starts, counts = _typical_slots(sheet, slots, starts, interval, options.typical)
    shape = len(starts), len(classes.parts)
    cells = np.ravel_multi_index((slots, ranks), shape)
    sums = {name: np.bincount(cells, values, math.prod(shape)).reshape(shape) for name, values in by_call.items()}
    columns = _table(sums, counts)
    table = pd.DataFrame({"start": starts.repeat(shape[1]).reset_index(drop=True)})
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    if options.class_column is not None:
        name = sheet.column(options.class_column)
        table.insert(
            1, KEPT_PREFIX + name if name in table else name, np.tile(np.array(classes.names, object), shape[0])
        )
    sheet.notes.append(f"{shape[0]:,} intervals of {spoken(interval)}")
    if borrowed := int(((sums["calls"] > 0) & (sums["work"] == 0)).sum()):
        sheet.notes.append(f"{borrowed:,} with no call served have the mean aht")
    if gave_up:
        sheet.notes.append(f"{left.sum():,} hung up")
    seen = _waits(sheet, waited[0].values, left) if waits and gave_up else None
    if seen is not None:  # an exponential patience has the mean of all the waiting, over those who gave up on it
        gone = int((~seen.answered).sum())
        table.attrs["patience"] = float(seen.seconds.sum() / gone) if gone else np.nan if left.any() else np.inf
    span = (times.max() - times.min()).total_seconds() or interval
    statement = logs.load_statement(len(times), span, sums["work"].sum() / sums["answered"].sum(), "seconds")
    busiest = np.nansum(columns["calls"] * columns["aht"], 1).max() / interval
    table = with_units(table, {"aht": Unit.TIME} | {observed: UNITS[name] for observed, name in OBSERVED.items()})
    return Profile(table, (read.summary(), f"{statement}, and {busiest:.4g} in the busiest interval"), seen)


_ORDER = "interval hung_up waits where unit day_first clock timezone typical within class_column classes"


@taking(ProfileArguments, _ORDER)
def profile(given: ProfileArguments) -> pd.DataFrame:
    """Return a log of calls as a forecast for `staff`: `start`, `calls` and `aht`, in seconds, for every interval.

    Times are in seconds, or are text such as "30min". With `waits`, `attrs["patience"]` is the callers' mean patience,
    or NaN if no hang-up has a wait. With `typical`, `start` is text.

    Args: ...

    >>> log = pd.DataFrame({"at": ["2026-03-02 09:05", "2026-03-02 09:20", "2026-03-02 10:10"], "took": [60, 120, 30]})
    >>> profile(log, "at", "took").calls.tolist()
    [2, 0, 1]
    """
    return profile_of(given).table
