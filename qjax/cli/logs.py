"""The commands that read a log: `qjax fit`, `qjax check` and `qjax profile`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

import qjax
from qjax.cli import options as o
from qjax.cli.arguments import has_seconds
from qjax.cli.output import say, show_record, show_table
from qjax.model.class_names import ClassNames
from qjax.tables.files import check_writable
from qjax.tables.laws import as_record
from qjax.units import parse_quantity
from qjax.validation import positive

if TYPE_CHECKING:
    from qjax.simulation.bootstrap import Log
    from qjax.tables.log_units import LogUnits
    from qjax.tables.sheet import Sheet

Column = Annotated[str | None, typer.Option(help="The column of durations or time stamps; or DATE+TIME, or END-START.")]
Timestamps = Annotated[bool, typer.Option("--timestamps", help="The numbers are points in time. Dates always are.")]
Phases = Annotated[
    int | None, typer.Option(help="Phases of the fitted law; by default an information criterion chooses.")
]


class ReadTimes(NamedTuple):
    """One column of a log, and how it was read."""

    values: np.ndarray
    stamped: bool  # whether they are points in time
    in_seconds: bool
    summary: str


def _read(context: typer.Context, file: Path, names: list[str | None]) -> tuple["Sheet", "LogUnits"]:
    """Return the rows of a log that count, and what a command's options say of its units."""
    from qjax.tables.log_units import LogUnits
    from qjax.tables.logs import read_log
    from qjax.tables.sheet import Dialect

    given = context.params
    units = LogUnits(given["unit"], given["scale"], meets_seconds=has_seconds(context))
    return read_log(file, names, Dialect.among(given), given["where"]), units


def read_times(context: typer.Context, file: Path) -> ReadTimes:
    """Return one column of a log, as durations or as points in time."""
    from qjax.tables import logs

    sheet, units = _read(context, file, [context.params["column"]])
    column = logs.only_column(sheet, context.params["column"])
    times, stamped = logs.durations_or_points(sheet, column, units, context.params["timestamps"])
    values = times.values.to_numpy(float)
    if times.still_open is not None and times.still_open.any():
        sheet.notes.append(f"{times.still_open.sum():,} still open, which have no duration")
        values = values[~times.still_open]
    if not stamped:
        logs.warn_of_zeros(sheet, times.values)
        if len(values) >= 20 and (np.diff(values) >= 0).all():
            say("warning: these values only rise; if they are points in time, give --timestamps")
    # A bare scale may convert to any unit, unless the user has named the one that it applies to.
    in_seconds = times.unit == "seconds" and (units.scale == 1 or units.meets_seconds or units.unit is not None)
    return ReadTimes(values=values, stamped=stamped, in_seconds=in_seconds, summary=sheet.summary())


def read_trace(context: typer.Context, file: Path, classes: ClassNames | None = None) -> tuple["Log", str | None]:
    """Return the customers in two columns of a log, and the unit of their times. Say how they were read."""
    from qjax.simulation.bootstrap import log_of
    from qjax.tables import logs
    from qjax.tables.classes import class_ranks

    columns, growth = [context.params["arrivals"], context.params["durations"]], context.params.get("growth")
    class_column = context.params.get("class_column")
    sheet, units = _read(context, file, [*columns, class_column])
    ranks = None if classes is None else class_ranks(sheet, str(class_column), classes)
    times, services = logs.trace(sheet, columns[0], columns[1], units)
    log = log_of(times.values.to_numpy(float), services.values.to_numpy(float), ranks)
    if growth is not None:
        log = log._replace(arrivals=log.arrivals / positive("growth", growth))
        sheet.notes.append(f"arrivals {growth:g} times as close together")
    say(sheet.summary())
    say(logs.load_statement(len(log.arrivals), log.arrivals[-1], log.services.mean(), times.unit))
    return log, times.unit


def fit(
    context: typer.Context,
    file: o.Log,
    column: Column = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Save the law as JSON, for --arrival or --service.")
    ] = None,
    phases: Phases = None,
    max_phases: Annotated[int | None, typer.Option(help="Most phases to choose.")] = None,
    timestamps: Timestamps = False,
    markov: Annotated[
        bool, typer.Option("--markov", help="Fit Markov-modulated arrivals, which can come in bursts.")
    ] = False,
    scale: o.Scale = 1,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    where: o.Where = None,
    unit: o.Unit = None,
    timezone: o.Timezone = None,
) -> None:
    """Fit a law to durations, or to the gaps between time stamps."""

    if out is not None:
        check_writable(out, source=file)
    read = read_times(context, file)
    unit = "seconds" if read.in_seconds else None
    fitted = qjax.fit(read.values, phases, max_phases=max_phases, timestamps=read.stamped, markov=markov, unit=unit)
    say(read.summary)
    # With the law's own keys in it, the printed JSON is a law's file too.
    show_record(
        dict(fitted._rows()) | (as_record(fitted.distribution) if as_json else {}), as_json, seconds=read.in_seconds
    )
    if out is not None:
        qjax.save_law(fitted.distribution, out)
        say(f"wrote the law to {out}")


def check(
    context: typer.Context,
    file: o.Log,
    arrivals: o.Arrivals,
    durations: o.Durations,
    servers: Annotated[str, typer.Option(metavar="COUNTS", help="Number of servers; or several, as in 8,12,16.")],
    capacity: o.Capacity = None,
    scale: o.Scale = 1,
    phases: Phases = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    where: o.Where = None,
    unit: o.Unit = None,
    timezone: o.Timezone = None,
) -> None:
    """Set fitted models beside a replay of the log itself, and say which to trust."""
    from qjax.simulation.check import check as compare
    from qjax.simulation.check import conclusion

    counts = [parse_quantity("--servers", count) for count in servers.split(",")]
    log, log_unit = read_trace(context, file)
    table = compare(log, counts, capacity, phases, log_unit)
    show_table(table, as_json, seconds=log_unit == "seconds")
    for count, rows in table.groupby("servers", sort=False) if "servers" in table else [(None, table)]:
        say((f"with {count:,} servers: " if count else "") + conclusion(rows, len(log.arrivals)))


def profile(
    context: typer.Context,
    file: o.Log,
    arrivals: o.Arrivals,
    durations: o.Durations,
    interval: Annotated[float, o.duration("Length of each row.")] = "30min",  # type: ignore[assignment]
    hung_up: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="The calls that were never served; repeatable.")
    ] = None,
    waits: Annotated[str | None, typer.Option(help="The column of all callers' waits, for the mean patience.")] = None,
    where: o.Where = None,
    unit: o.Unit = None,
    scale: o.Scale = 1,
    out: o.Out = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    timezone: o.Timezone = None,
    patience_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fit the patience to --waits, and save its law for --patience.")
    ] = None,
    typical: Annotated[
        str | None, typer.Option(metavar="week|day", help="Give the mean of each weekday and time, or of each time.")
    ] = None,
    within: Annotated[
        Any, o.by_class("With --waits, add the share that was answered within this time.", metavar="TIME")
    ] = None,
    class_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of priority classes, which get a row each.")
    ] = None,
    classes: Annotated[
        str | None, typer.Option(metavar="NAMES", help="The classes in that column, as in vip,standard.")
    ] = None,
) -> None:
    """Turn a log of calls into a forecast: start, calls and aht."""
    from qjax.tables.datetimes import without_dummy_date
    from qjax.tables.writing import check_target
    from qjax.workforce.profile import ProfileOptions, profile_sheet

    if out is not None:
        check_target(out, source=file)
    if patience_out is not None:
        check_writable(patience_out, source=file)
        if not (waits and hung_up) or (out is not None and out.resolve() == patience_out.resolve()):
            raise ValueError("--patience-out needs --waits and --hung-up, and a file of its own")
    options = ProfileOptions(arrivals, durations, interval, hung_up, waits, typical, within, class_column, classes)
    log, units = _read(context, file, options.columns())
    table, load, seen = profile_sheet(log, options, units)
    say(log.summary())
    say(load)
    if np.isfinite(patience := table.attrs.get("patience", np.inf)):
        say(
            f"the mean patience is {patience:.4g} s: give --patience {patience:.4g}s to staff"
            + " --carry-over" * bool(patience_out)
        )
    show_table(table if typical else table.assign(start=without_dummy_date(table.start)), as_json, out, seconds=True)
    if patience_out is not None and seen is not None:
        if seen.answered.all():
            raise ValueError("no hang-up has a wait above 0, so there is no patience to fit: leave out --patience-out")
        fitted = qjax.fit(seen.seconds, censored=seen.answered, unit="seconds")
        qjax.save_law(fitted.distribution, patience_out)
        longest = float(np.quantile(seen.seconds[~seen.answered], 0.9))
        gone = f"by which {float(fitted.distribution.cdf(longest)):.0%} would hang up within {longest:.3g} s"
        say(f"wrote a law of the patience, {gone}: give --patience {shlex.quote(str(patience_out))} to staff or assess")
