"""`qjax plot`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import typer

import qjax
from qjax.arguments import Arguments, Text, declared
from qjax.arguments.plans import CostArguments, DayArguments
from qjax.arguments.queues import NamedLawArguments
from qjax.cli.logs import SampleReading
from qjax.cli.output import say
from qjax.cli.staff import tell_of_reading
from qjax.errors import unknown
from qjax.tables.files import check_writable, replacing

_KINDS = ("curve", "heatmap", "queue-length", "wait", "fit", "path", "day", "schedule")
_FORMATS = (".png", ".svg", ".pdf")
_MOST_QUEUES = 6  # One picture can tell apart the distributions of this many queues.


class Picture(Arguments, title="The picture"):
    result: Path = declared(
        "A sweep, an optimisation's history, a law, a forecast with agents, or a schedule.",
        Text.FILE,
        flags=("result",),
    )
    out: Path = declared(
        "A .png, .svg or .pdf file.", Text.PATH, "FILE", default=Path("plot.png"), flags=("--out", "-o")
    )
    kind: str | None = declared(
        f"One of {', '.join(_KINDS)}. By default a curve with --x, or else a heat map.", default=None
    )
    title: str | None = declared("The picture's title.", default=None)
    x: str | None = declared("The horizontal axis of a curve.", default=None, flags=("--x", "-x"))
    y: str | None = declared("The metric.", default=None, flags=("--y", "-y", "--metric"))
    by: list[str] | None = declared("Draw a line for each value of this column.", Text.REPEATED, default=None)
    axes: str | None = declared("The two columns of a heat map.", metavar="A,B", default=None)
    target: float | None = declared(
        "The metric's target on a heat map, or the service level of a day or a schedule.", Text.QUANTITY, default=None
    )
    within: float | None = declared(
        "Draw a day, with the share answered within this time.", Text.QUANTITY, "TIME", default=None
    )
    data: Path | None = declared("The log that a law was fitted to.", Text.PATH, "FILE", default=None)


def _solutions(table: Any, laws: NamedLawArguments) -> dict[str | None, Any]:
    """Return the solution of each row of a sweep's result, by its label in a picture."""
    from qjax.batch.files import solutions_of
    from qjax.plots.axes import label_of

    if len(table) > _MOST_QUEUES:
        raise ValueError(f"the table has {len(table):,} rows: keep at most {_MOST_QUEUES} with --where")
    return {label_of(inputs): solution for inputs, solution in solutions_of(table, vars(laws))}


def _is_a_schedule(path: Path, dialect: Any) -> bool:
    """Return whether a file holds the intervals of a schedule."""
    from qjax.tables.reading import read_table

    own = ("required", "agents", "shortfall")
    with warnings.catch_warnings(action="ignore"):  # the reading that follows gives them
        return path.is_file() and set(own) <= set(read_table(path, own, dialect).cells.columns)


def _heatmap(table: Any, picture: Picture, costs: CostArguments) -> Any:
    """Draw a heat map and return its axes, and name the cheapest system that meets a target."""
    from qjax.plots.sweeps import axes_of, cheapest, different_traffics, heatmap, is_priced, room_of

    target, axes, server_cost, slot_cost = picture.target, picture.axes, costs.server_cost, costs.slot_cost
    metric = picture.y or ("loss_probability" if room_of(table) in table.columns else "mean_wait")
    ax = heatmap(table, metric, target=target, server_cost=server_cost, slot_cost=slot_cost, axes=axes)
    if target is not None and is_priced(table, axes_of(table, axes)):
        best, room = cheapest(table, metric, target, server_cost, slot_cost), room_of(table)
        if best is None:
            say(f"no system of this grid meets {metric} {target:g}")
        elif not different_traffics(table):
            system = f"{best.servers:,.0f} servers and {room.replace('_', ' ')} {best[room]:,.0f}"
            say(f"the cheapest system: {system}, at a cost of {best.cost:g}, with {metric} {best[metric]:.3g}")
    return ax


def _kind_of(picture: Picture, dialect: Any) -> str:
    """Return the kind of picture that the user has named, or that the other options or the file imply."""
    if picture.kind is not None:
        return picture.kind
    if picture.data is not None:
        return "fit"
    if not (picture.x or picture.axes) and _is_a_schedule(picture.result, dialect):
        return "schedule"
    if picture.within is not None:
        return "day"
    return "curve" if picture.x else "heatmap"


def _draw_forecast(kind: str, picture: Picture, day: DayArguments, reading: SampleReading) -> Any:
    """Draw a "day" or a "schedule", and return its axes."""
    from qjax.plots.days import draw_day, draw_schedule
    from qjax.workforce.call_model import call_model
    from qjax.workforce.reading.columns import read_forecast
    from qjax.workforce.reading.forecast import ForecastOptions

    options = ForecastOptions.of(day, reading, needs=kind == "schedule")
    if kind == "schedule":
        if picture.within is not None:
            say("the schedule's own service level is drawn: --kind day solves its day again, for --within")
        return draw_schedule(read_forecast(picture.result, options, with_agents=True), picture.target, picture.title)
    model, forecast = call_model(day, carry_over=True), read_forecast(picture.result, options, with_agents=True)
    tell_of_reading(forecast, True, day.initial)
    if day.service is None and day.service_cv is None:
        say("handle times are taken to be exponential: give the plan's --service or --service-cv, if it had one")
    return draw_day(forecast, picture.within, model, picture.target)


def plot(
    context: typer.Context,
    picture: Picture,
    costs: CostArguments,
    day: DayArguments,
    laws: NamedLawArguments,
    reading: SampleReading,
) -> None:
    """Draw a sweep, a distribution, a fit, an optimisation's path, a day or a schedule."""
    import matplotlib

    matplotlib.use("agg")
    from qjax import plots
    from qjax.batch.files import read_results
    from qjax.plots.axes import literal
    from qjax.tables import filters
    from qjax.tables.sheet import Dialect, sheet_of

    dialect, out = Dialect.among(reading), picture.out
    kind = _kind_of(picture, dialect)
    for name, value, known in (("--kind", kind, _KINDS), ("picture format", out.suffix.lower(), _FORMATS)):
        if value not in known:
            raise unknown(name, value, known)
    if (kind == "curve" and picture.x is None) or (kind == "fit" and picture.data is None):
        raise ValueError(f"--kind {kind} needs {'--x' if kind == 'curve' else '--data'}")
    check_writable(out, source=picture.result)
    if kind == "fit" and picture.data is not None:
        values, stamped, _, summary = reading.sample(context, picture.data)
        say(summary)
        ax = plots.fit(qjax.load_law(picture.result), np.diff(np.sort(values)) if stamped else values)
    elif kind in ("day", "schedule"):
        ax = _draw_forecast(kind, picture, day, reading)
    else:
        sheet = sheet_of("the table", read_results(picture.result, dialect))
        table = filters.where(sheet, filters.conditions("where", reading.where)).cells
        ax = {
            "curve": lambda: plots.curve(table, str(picture.x), picture.y or "mean_wait", by=picture.by or None),
            "heatmap": lambda: _heatmap(table, picture, costs),
            "queue-length": lambda: plots.queue_length(_solutions(table, laws)),
            "wait": lambda: plots.wait(_solutions(table, laws)),
            "path": lambda: plots.path(table),
        }[kind]()
    if picture.title and kind != "schedule":
        ax.figure.suptitle(literal(picture.title))
    with replacing(out, or_beside=True) as temporary:
        ax.figure.savefig(temporary, format=out.suffix[1:].lower(), dpi=150)
    say(f"wrote {out}")
