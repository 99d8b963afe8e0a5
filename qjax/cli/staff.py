"""`qjax staff`, `qjax assess` and `qjax schedule`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qjax.cli import options as o
from qjax.cli.arguments import call_model_of, service_level_of
from qjax.cli.output import libraries_silenced, say
from qjax.cli.plans import STARTS, show_plan, show_schedule

if TYPE_CHECKING:
    from qjax.workforce.call_model import CallModel
    from qjax.workforce.reading.forecast import Forecast

HandleCv = Annotated[
    o.Number, o.quantity("Coefficient of variation of the handle times.", "--service-cv", "--aht-cv", "--cv")
]
Interval = Annotated[o.Number, o.duration("Length of each row; by default, the table says.")]
Shrinkage = Annotated[float, o.quantity("Share of paid time off the phones, such as 0.3.", metavar="SHARE")]
CarryOver = Annotated[
    bool, typer.Option("--carry-over", help="Carry the queue from each row to the next, in place of steady states.")
]


def _forecast(
    context: typer.Context, file: Path, out: Path | None, with_agents: bool = False, needs: bool = False
) -> "Forecast":
    """Return the forecast in a file, once it is clear that its result can be written to `out`."""
    from qjax.tables.writing import check_content, check_target
    from qjax.workforce.reading.columns import read_forecast
    from qjax.workforce.reading.forecast import ForecastOptions

    if out is not None:
        check_target(out, source=file)
    forecast = read_forecast(file, ForecastOptions.among(context.params | {"needs": needs}), with_agents)
    if out is not None:
        check_content(forecast.tidy, out)
    return forecast


def _targets_of(context: typer.Context, with_level: bool = True) -> dict[str, Any]:
    """Return the arguments of `planning_targets` that a command's options give."""
    from qjax.tables.classes import table_classes

    given = context.params
    classes = table_classes(given["classes"], given["class_column"])
    bounds = {name: given[name] for name in ("max_mean_wait", "max_utilization", "max_abandon")}
    return {"classes": classes, "service_level": service_level_of(context, classes) if with_level else None} | bounds


def tell_of_reading(forecast: "Forecast", model: "CallModel") -> None:
    """Say how the forecast was read, and how its day starts if the queue carries over."""
    say(forecast.sheet.summary())
    if model.initial:
        say(STARTS[model.initial])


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
    shrinkage: Shrinkage = 0,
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
    from qjax.sizing.classes import planning_targets
    from qjax.workforce.staffing import staffed

    targets = planning_targets(**_targets_of(context))
    model = call_model_of(context, carry_over)
    forecast = _forecast(context, file, out)
    results = staffed(forecast, targets, model, shrinkage)
    tell_of_reading(forecast, model)
    show_plan(context, forecast, model, results)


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
    from qjax.workforce.staffing import assessed

    model = call_model_of(context, carry_over)
    forecast = _forecast(context, file, out, with_agents=True)
    results = assessed(forecast, within, model)
    tell_of_reading(forecast, model)
    show_plan(context, forecast, model, results)


def schedule(
    context: typer.Context,
    file: o.Forecast,
    shifts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of shifts, with start, and end or length.")
    ] = None,
    shift_lengths: Annotated[
        list[str] | None,
        typer.Option("--shift-length", metavar="TIME", help="Every shift of this length, such as 8h; repeatable."),
    ] = None,
    break_length: Annotated[
        o.Number, o.duration("One unpaid break in each shift.", "--break", "--break-length")
    ] = None,
    break_after: Annotated[
        str | None,
        typer.Option(metavar="TIME-TIME", help="When it starts, such as 3h-5h; by default, the middle third."),
    ] = None,
    days_on: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Days in a row on one shift, with the rest of the week off.")
    ] = None,
    max_agents: Annotated[
        int | None, typer.Option(metavar="COUNT", help="The most people each day, or with --days-on each week.")
    ] = None,
    time_limit: Annotated[o.Number, o.duration("When to stop the search for cheaper shifts; 30s by default.")] = None,
    service_level: o.ServiceLevel = None,
    within: o.Within = None,
    max_mean_wait: o.MaxWait = None,
    max_utilization: o.MaxUtilization = None,
    max_abandon: o.MaxAbandon = None,
    service_cv: HandleCv = None,
    service: o.Law = None,
    service_family: o.ServiceFamily = None,
    patience: o.Patience = None,
    patience_cv: o.PatienceCv = None,
    shrinkage: Shrinkage = 0,
    carry_over: CarryOver = False,
    initial: o.Initial = None,
    classes: o.Classes = None,
    class_column: o.ClassColumn = None,
    out: o.Out = None,
    as_json: o.Json = False,
    interval: Interval = None,
    start_column: o.StartColumn = None,
    calls_column: o.CallsColumn = None,
    aht_column: o.AhtColumn = None,
    agents_column: o.AgentsColumn = None,
    aht: o.Aht = None,
    where: o.Where = None,
    merge: o.Merge = None,
    pool: o.Pool = False,
    open: o.Open = None,
    growth: o.Growth = None,
    timezone: o.Timezone = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
) -> None:
    """Find the cheapest shifts that cover a forecast.

    With a target, FILE is a forecast as for `qjax staff`. Without one, its column of agents is the need, as in the
    output of `qjax staff`. -o plan.xlsx writes the intervals, a summary and the shifts.
    """
    from qjax.sizing.classes import planning_targets
    from qjax.tables.files import check_writable
    from qjax.tables.sheet import Dialect
    from qjax.workforce.reading.shifts import read_shifts
    from qjax.workforce.schedule import TIME_LIMIT, scheduled
    from qjax.workforce.shift_patterns import ShiftRules

    targets = None
    if any(bound is not None for bound in (service_level, max_mean_wait, max_utilization, max_abandon)):
        targets = planning_targets(**_targets_of(context, service_level is not None))
    model, table = call_model_of(context, carry_over), None
    if shifts is not None:
        table, summary = read_shifts(shifts, Dialect.among(context.params))
        say(summary)
        if out is not None:
            check_writable(out, source=shifts)
    rules = ShiftRules.of(table, shift_lengths, break_length, break_after, days_on, max_agents)
    forecast = _forecast(context, file, out, with_agents=targets is None, needs=targets is None)
    tell_of_reading(forecast, model)
    time, seconds = within if service_level is None else None, TIME_LIMIT if time_limit is None else time_limit
    with libraries_silenced():  # some releases of HiGHS leave in a line for debugging
        plan = scheduled(forecast, open, rules, targets, time, model, shrinkage, seconds)
    show_schedule(context, forecast, model, rules, plan)
