"""`qjax fit` and `qjax check`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qjax
from qjax.cli import options as o
from qjax.cli.output import say, show_record, show_table
from qjax.numerics.rules import positive
from qjax.tables.files import check_writable
from qjax.tables.laws import as_record

Column = Annotated[str | None, typer.Option(help="The column of durations or time stamps.")]
Timestamps = Annotated[bool, typer.Option("--timestamps", help="The numbers are points in time. Dates always are.")]
Scale = Annotated[
    float,
    o.quantity("Multiply the durations by this, such as the seconds a token takes.", "--scale", "--service-scale"),
]
Phases = Annotated[
    int | None, typer.Option(help="Phases of the fitted law; by default an information criterion chooses.")
]


def read_times(file: Path, arguments: dict[str, Any]) -> tuple[np.ndarray, bool]:
    """Return the column that a command's arguments name, and whether it holds points in time."""
    from qjax.tables.logs import only_column, times
    from qjax.tables.reading import read_table

    column = arguments["column"]
    sheet = read_table(file, [column] if column else [], o.dialect(arguments))
    values, dated = times(sheet, only_column(sheet, column))
    stamped = dated or arguments["timestamps"]
    if not stamped and len(values) >= 20 and (np.diff(values) >= 0).all():
        say("warning: these values only rise; if they are points in time, give --timestamps")
    return values * positive("--scale", arguments["scale"]), stamped


def fit(
    file: o.File,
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
    scale: Scale = 1,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
) -> None:
    """Fit a law to durations, or to the gaps between time stamps."""
    arguments = dict(locals())
    if out is not None:
        check_writable(out, source=file)
    values, stamped = read_times(file, arguments)
    found = qjax.fit(values, phases, max_phases=max_phases, timestamps=stamped, markov=markov)
    # With the law's own keys in it, the printed JSON is a law's file too.
    show_record(dict(found._rows()) | (as_record(found.distribution) if as_json else {}), as_json)
    if out is not None:
        qjax.save_law(found.distribution, out)
        say(f"wrote the law to {out}")


def check(
    file: o.File,
    arrivals: Annotated[str, typer.Option("--arrivals", "--arrival-column", help="The column of arrival times.")],
    durations: Annotated[str, typer.Option("--durations", "--service-column", help="The column of service times.")],
    servers: o.Servers,
    capacity: o.Capacity = None,
    scale: Scale = 1,
    phases: Phases = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
) -> None:
    """Set fitted models beside a replay of the log itself."""
    arguments = dict(locals())
    from qjax.simulation.check import check as compare
    from qjax.tables.logs import times
    from qjax.tables.reading import read_table

    log = read_table(file, [arrivals, durations], o.dialect(arguments))
    stamps, (services, dated) = times(log, log.column(arrivals))[0], times(log, log.column(durations))
    if dated:
        raise ValueError(f"--durations must name a column of durations, and {durations!r} holds dates")
    show_table(compare(stamps, services * positive("--scale", scale), servers, capacity, phases), as_json)
