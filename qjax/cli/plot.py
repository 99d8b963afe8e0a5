"""`qjax plot`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qjax
from qjax.batch.columns import FAMILY, NUMBERS, family_codes, queue_of, with_defaults
from qjax.batch.job import named_laws
from qjax.cli import logs, staff
from qjax.cli import options as o
from qjax.cli.arguments import call_model_of
from qjax.cli.output import say
from qjax.errors import unknown
from qjax.model.queue import SIDES
from qjax.tables.files import check_writable, replacing

_KINDS = ("curve", "heatmap", "queue-length", "wait", "fit", "path", "day", "schedule")
_FORMATS = (".png", ".svg", ".pdf")
_MOST_QUEUES = 6  # whose distributions one picture can tell apart


def _kept(table: Any, wanted: list[str] | None) -> Any:
    from qjax.tables import filters
    from qjax.tables.sheet import sheet_of

    return filters.where(sheet_of("the table", table), filters.conditions("where", wanted)).cells


def _solutions(table: Any, given: dict[str, str | None]) -> dict[str | None, Any]:
    """Solve the rows of a result again, since it holds no distributions. `given` names each side's law, if any."""
    from qjax.plots.axes import label_of

    if len(table) > _MOST_QUEUES:
        raise ValueError(f"the table has {len(table):,} rows: keep at most {_MOST_QUEUES} with --where")
    if missing := {"servers", "mean_in_system"} - set(table.columns):
        raise ValueError(f"the table has no column {missing.pop()}: plot a result of `qjax sweep`")
    varying, solutions = (
        [name for name in table.columns if name in (*NUMBERS, *SIDES, FAMILY) and table[name].nunique() > 1],
        {},
    )
    for row in table.dropna(subset="mean_in_system").to_dict("records"):
        laws = named_laws(
            **{side: given[side] or row.get(side) for side in SIDES if given[side] or f"{side}_cv" not in row}
        )
        columns = with_defaults({name: np.array([row[name]], float) for name in NUMBERS if name in row})
        columns = {name: value[0] for name, value in columns.items() if np.isfinite(value[0])}
        codes = dict.fromkeys(laws, [0]) | ({FAMILY: family_codes([row[FAMILY]])} if FAMILY in row else {})
        solution = qjax.solve(queue_of(columns | codes, laws), row.get("method", "auto"))
        if not np.isclose(solution.mean_in_system, row["mean_in_system"], 1e-4):
            raise ValueError("the table's columns do not give its results: name its laws with --arrival or --service")
        solutions[label_of({name: row[name] for name in varying})] = solution
    return solutions


def _is_a_schedule(path: Path, dialect: Any) -> bool:
    """Return whether a file holds the intervals of a schedule."""
    from qjax.tables.reading import read_table

    own = ("required", "agents", "shortfall")
    with warnings.catch_warnings(action="ignore"):  # the reading that follows gives them
        return path.is_file() and set(own) <= set(read_table(path, own, dialect).cells.columns)


def _heatmap(
    table: Any, metric: str | None, axes: str | None, target: float | None, server_cost: float, slot_cost: float
) -> Any:
    from qjax.plots.sweeps import axes_of, cheapest, heatmap, is_priced, room_of

    metric = metric or ("loss_probability" if room_of(table) in table.columns else "mean_wait")
    ax = heatmap(table, metric, target=target, server_cost=server_cost, slot_cost=slot_cost, axes=axes)
    if target is not None and is_priced(table, axes_of(table, axes)):
        best, room = cheapest(table, metric, target, server_cost, slot_cost), room_of(table)
        if best is None:
            say(f"no system of this grid meets {metric} {target:g}")
        else:
            system = f"{best.servers:,.0f} servers and {room.replace('_', ' ')} {best[room]:,.0f}"
            say(f"the cheapest system: {system}, at a cost of {best.cost:g}, with {metric} {best[metric]:.3g}")
    return ax


def plot(
    context: typer.Context,
    result: Annotated[
        Path,
        typer.Argument(
            help="A sweep, an optimisation's history, a law, a forecast with agents, or a schedule.", show_default=False
        ),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The picture: .png, .svg or .pdf.")] = Path("plot.png"),
    kind: Annotated[
        str | None, typer.Option(help=f"One of {', '.join(_KINDS)}. By default a curve with --x, or else a heat map.")
    ] = None,
    x: Annotated[str | None, typer.Option("--x", "-x", help="The horizontal axis of a curve.")] = None,
    y: Annotated[str | None, typer.Option("--y", "-y", "--metric", help="The metric.")] = None,
    by: Annotated[list[str] | None, typer.Option(help="Draw a line for each value of this column; repeatable.")] = None,
    where: o.Where = None,
    target: Annotated[
        o.Number, o.quantity("The metric's target on a heat map, or the service level of a day or a schedule.")
    ] = None,
    server_cost: o.ServerCost = 1,
    slot_cost: o.SlotCost = 0,
    arrival: o.Law = None,
    service: o.Law = None,
    data: Annotated[Path | None, typer.Option(help="The log that a law was fitted to.")] = None,
    column: logs.Column = None,
    timestamps: logs.Timestamps = False,
    scale: o.Scale = 1,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    unit: o.Unit = None,
    within: Annotated[o.Number, o.duration("Draw a day, with the share answered within this time.")] = None,
    service_cv: staff.HandleCv = None,
    patience: o.Patience = None,
    interval: staff.Interval = None,
    start_column: o.StartColumn = None,
    calls_column: o.CallsColumn = None,
    aht_column: o.AhtColumn = None,
    agents_column: o.AgentsColumn = None,
    aht: o.Aht = None,
    merge: o.Merge = None,
    pool: o.Pool = False,
    open: o.Open = None,
    growth: o.Growth = None,
    timezone: o.Timezone = None,
    initial: o.Initial = None,
    service_family: o.ServiceFamily = None,
    axes: Annotated[str | None, typer.Option(metavar="A,B", help="The two columns of a heat map.")] = None,
    title: Annotated[str | None, typer.Option(help="The picture's title.")] = None,
) -> None:
    """Draw a sweep, a distribution, a fit, an optimisation's path, a day or a schedule."""
    import matplotlib

    matplotlib.use("agg")
    from qjax import plots
    from qjax.batch.files import read_results
    from qjax.plots.axes import literal
    from qjax.plots.days import draw_day, draw_schedule
    from qjax.tables.sheet import Dialect
    from qjax.workforce.reading.columns import read_forecast
    from qjax.workforce.reading.forecast import ForecastOptions

    if not (kind or data or x or axes) and _is_a_schedule(result, Dialect.among(context.params)):
        kind = "schedule"
    kind = kind or ("fit" if data else "day" if within is not None else "curve" if x else "heatmap")
    for name, value, known in (("--kind", kind, _KINDS), ("picture format", out.suffix.lower(), _FORMATS)):
        if value not in known:
            raise unknown(name, value, known)
    if (kind == "curve" and x is None) or (kind == "fit" and data is None):
        raise ValueError(f"--kind {kind} needs {'--x' if kind == 'curve' else '--data'}")
    check_writable(out, source=result)
    if kind == "fit" and data is not None:
        values, stamped, _, summary = logs.read_times(context, data)
        say(summary)
        ax = plots.fit(qjax.load_law(result), np.diff(np.sort(values)) if stamped else values)
    elif kind == "day":
        model = call_model_of(context, carry_over=True)
        forecast = read_forecast(result, ForecastOptions.among(context.params), with_agents=True)
        staff.tell_of_reading(forecast, model)
        if service is None and service_cv is None:
            say("handle times are taken to be exponential: give the plan's --service or --service-cv, if it had one")
        ax = draw_day(forecast, within, model, target)
    elif kind == "schedule":
        if within is not None:
            say("the schedule's own service level is drawn: --kind day solves its day again, for --within")
        intervals = read_forecast(result, ForecastOptions.among(context.params | {"needs": True}), with_agents=True)
        ax = draw_schedule(intervals, target, title)
    else:
        table = _kept(read_results(result, Dialect.among(context.params)), where)
        laws = {"arrival": arrival, "service": service}
        ax = {
            "curve": lambda: plots.curve(table, str(x), y or "mean_wait", by=by or None),
            "heatmap": lambda: _heatmap(table, y, axes, target, server_cost, slot_cost),
            "queue-length": lambda: plots.queue_length(_solutions(table, laws)),
            "wait": lambda: plots.wait(_solutions(table, laws)),
            "path": lambda: plots.path(table),
        }[kind]()
    if title and kind != "schedule":
        ax.figure.suptitle(literal(title))
    with replacing(out, or_beside=True) as temporary:
        ax.figure.savefig(temporary, format=out.suffix[1:].lower(), dpi=150)
    say(f"wrote {out}")
