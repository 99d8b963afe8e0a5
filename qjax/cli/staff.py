"""`qjax staff` and `qjax assess`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qjax.cli import options as o
from qjax.cli.arguments import call_model_of, service_level_of
from qjax.cli.output import say, show_table

if TYPE_CHECKING:
    from qjax.planning.staffing import CallModel
    from qjax.tables.forecast_options import Forecast

_STARTS = {
    "empty": "the day starts empty: --initial steady or --initial periodic starts it in use",
    "steady": "the day starts in the steady state of its first row",
    "periodic": "the day starts as it ends: its last row is followed at once by its first",
}

HandleCv = Annotated[
    o.Number, o.quantity("Coefficient of variation of the handle times.", "--service-cv", "--aht-cv", "--cv")
]
Interval = Annotated[o.Number, o.duration("Length of each row; by default, the table says.")]
CarryOver = Annotated[
    bool, typer.Option("--carry-over", help="Carry the queue from each row to the next, in place of steady states.")
]


def _forecast(context: typer.Context, file: Path, out: Path | None, with_agents: bool = False) -> "Forecast":
    """Return the forecast in a file, once it is clear that its result can be written to `out`."""
    from qjax.tables.forecast_options import ForecastOptions
    from qjax.tables.forecasts import read_forecast
    from qjax.tables.writing import check_content, check_target

    if out is not None:
        check_target(out, source=file)
    forecast = read_forecast(file, ForecastOptions.among(context.params), with_agents)
    if out is not None:
        check_content(forecast.tidy, out)
    return forecast


def _targets_of(context: typer.Context) -> dict[str, Any]:
    """Return the arguments of `planning_targets` that a command's options give."""
    from qjax.tables.classes import table_classes

    given = context.params
    classes = table_classes(given["classes"], given["class_column"])
    bounds = {name: given[name] for name in ("max_mean_wait", "max_utilization", "max_abandon")}
    return {"classes": classes, "service_level": service_level_of(context, classes)} | bounds


def tell_of_reading(forecast: "Forecast", model: "CallModel") -> None:
    """Say how the forecast was read, and how its day starts if the queue carries over."""
    say(forecast.sheet.summary())
    if model.initial:
        say(_STARTS[model.initial])


def _show_plan(
    forecast: "Forecast", model: "CallModel", results: dict[str, Any], as_json: bool, out: Path | None
) -> None:
    """Print or write the forecast with these columns added."""
    from qjax.tables.sheet import with_results

    tell_of_reading(forecast, model)
    show_table(with_results(forecast.tidy, results), as_json, out, seconds=True)


def staff(
    context: typer.Context,
    file: o.Forecast,
    service_level: o.ServiceLevel = None,
    within: o.Within = None,
    max_mean_wait: o.MaxWait = None,
    max_utilization: o.MaxUtilization = None,
    max_abandon: o.MaxAbandon = None,
    service_cv: HandleCv = None,
    service: o.Law = None,
    patience: o.Patience = None,
    shrinkage: Annotated[float, o.quantity("Share of paid time off the phones, such as 0.3.", metavar="SHARE")] = 0,
    interval: Interval = None,
    out: o.Out = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    start_column: o.StartColumn = None,
    calls_column: o.CallsColumn = None,
    aht_column: o.AhtColumn = None,
    agents_column: o.AgentsColumn = None,
    aht: o.Aht = None,
    where: o.Where = None,
    carry_over: CarryOver = False,
    merge: o.Merge = None,
    pool: o.Pool = False,
    open: o.Open = None,
    growth: o.Growth = None,
    timezone: o.Timezone = None,
    initial: o.Initial = None,
    service_family: o.ServiceFamily = None,
    patience_cv: o.PatienceCv = None,
    classes: o.Classes = None,
    class_column: o.ClassColumn = None,
) -> None:
    """Find the agents for each interval of a forecast.

    Calls are Poisson. Each interval is taken to be in steady state, unless --carry-over is given. FILE has the
    columns start, calls and aht. A time without a unit is in seconds.
    """
    from qjax.planning.classes import planning_targets
    from qjax.planning.staffing import staffed

    targets = planning_targets(**_targets_of(context))
    model = call_model_of(context, carry_over)
    forecast = _forecast(context, file, out)
    _show_plan(forecast, model, staffed(forecast, targets, model, shrinkage), as_json, out)


def assess(
    context: typer.Context,
    file: o.Forecast,
    within: Annotated[
        Any, o.by_class("Add the share answered within this time.", "--within", "--answer-within", metavar="TIME")
    ] = None,
    service_cv: HandleCv = None,
    service: o.Law = None,
    patience: o.Patience = None,
    interval: Interval = None,
    start_column: o.StartColumn = None,
    calls_column: o.CallsColumn = None,
    aht_column: o.AhtColumn = None,
    agents_column: o.AgentsColumn = None,
    aht: o.Aht = None,
    where: o.Where = None,
    out: o.Out = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    carry_over: CarryOver = False,
    merge: o.Merge = None,
    pool: o.Pool = False,
    open: o.Open = None,
    growth: o.Growth = None,
    timezone: o.Timezone = None,
    initial: o.Initial = None,
    service_family: o.ServiceFamily = None,
    patience_cv: o.PatienceCv = None,
    classes: o.Classes = None,
    class_column: o.ClassColumn = None,
) -> None:
    """Find what the agents of each interval achieve.

    FILE is a forecast as for `qjax staff`, with a column of agents: those on the phones, after any shrinkage.
    """
    from qjax.planning.staffing import assessed

    model = call_model_of(context, carry_over)
    forecast = _forecast(context, file, out, with_agents=True)
    _show_plan(forecast, model, assessed(forecast, within, model), as_json, out)
