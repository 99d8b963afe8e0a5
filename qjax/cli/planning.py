"""`qjax dimension`, `qjax optimize`, `qjax staff` and `qjax assess`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import qjax
from qjax.cli import from_log
from qjax.cli import options as o
from qjax.cli.output import say, show_record, show_table
from qjax.cli.solving import error_record, solution_record
from qjax.tables.laws import find_law
from qjax.tables.studies import names_a_unit, read_settings

HandleCv = Annotated[
    o.Number, o.quantity("Coefficient of variation of the handle times.", "--service-cv", "--aht-cv", "--cv")
]
Interval = Annotated[o.Number, o.duration("Length of each row; by default, the table says.")]
CarryOver = Annotated[
    bool, typer.Option("--carry-over", help="Carry the queue from each row to the next, in place of steady states.")
]
_STAFF_TARGETS = ("max_mean_wait", "max_utilization", "max_abandon")


def dimension(
    arrival_rate: o.ArrivalRate = None,
    arrival_cv: o.ArrivalCv = None,
    arrival_skewness: o.Skewness = None,
    arrival: o.Law = None,
    service_mean: o.ServiceMean = None,
    service_cv: o.ServiceCv = None,
    service_skewness: o.Skewness = None,
    service: o.Law = None,
    patience: o.Patience = None,
    max_loss: Annotated[
        o.Number, o.quantity("Highest share lost. Without it the room is unlimited.", metavar="SHARE")
    ] = None,
    max_mean_wait: o.MaxWait = None,
    service_level: o.ServiceLevel = None,
    within: o.Within = None,
    max_utilization: o.MaxUtilization = None,
    max_abandon: o.MaxAbandon = None,
    server_cost: o.ServerCost = 1,
    slot_cost: o.SlotCost = 0,
    max_servers: Annotated[int | None, typer.Option(help="Most servers to consider.")] = None,
    frontier: Annotated[bool, typer.Option("--frontier", help="Print cost against quality near the answer.")] = False,
    method: o.Method = None,
    as_json: o.Json = False,
    response_level: Annotated[
        o.Number, o.quantity("Least share to serve in full in time. Needs --respond-within.", metavar="SHARE")
    ] = None,
    respond_within: Annotated[o.Number, o.duration("The time of --response-level.")] = None,
    waiting_room: Annotated[
        o.Number, o.quantity("Fix the waiting places, and choose only servers. With 0 nobody waits.", metavar="COUNT")
    ] = None,
    sources: o.Sources = None,
    service_mean_by_busy: o.MeansByBusy = None,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay this log, in place of laws. Needs the next two options.")
    ] = None,
    arrivals: Annotated[str | None, o.ARRIVALS] = None,
    durations: Annotated[str | None, o.DURATIONS] = None,
    scale: o.Scale = 1,
    unit: o.Unit = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
) -> None:
    """Find the cheapest servers and capacity that meet some targets.

    With --log, find the fewest servers whose replay of the log meets them.
    """
    arguments = dict(locals())
    names = (
        "max_loss",
        "max_mean_wait",
        "max_utilization",
        "max_abandon",
        "patience",
        "server_cost",
        "slot_cost",
        "max_servers",
        "waiting_room",
        "sources",
    )
    asked: dict[str, Any] = {name: arguments[name] for name in names} | {
        "service_level": o.level(service_level, within),
        "response_level": o.level(response_level, respond_within, ("--response-level", "--respond-within")),
    }
    from_log.check_options(arguments)
    if log is not None:
        from_log.dimension(log, asked, arguments)
        return
    laws = o.laws(arguments)
    design, seconds = qjax.dimension(*laws, **asked, method=method or "auto"), o.in_seconds(arguments, *laws)
    if frontier:
        show_table(design.frontier, as_json, seconds=seconds)
        return
    record: dict[str, Any] = {"servers": design.servers, "capacity": design.capacity, "cost": design.cost}
    record |= design._levels()
    show_record(record | solution_record(design.solution) | error_record(design.solution), as_json, seconds=seconds)


def optimize(
    file: o.File,
    history: Annotated[
        Path | None, typer.Option(help="Write every solve to this table, for `qjax plot --kind path`.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Choose servers, capacity and service speeds by their costs.

    FILE is TOML, with the bounds of each Coxian stage's rate.
    """
    from qjax.planning.stages import optimize_stages
    from qjax.tables.writing import check_target

    if history is not None:
        check_target(history, source=file)
    best = optimize_stages(read_settings(file, ("costs", "limits")))
    seconds = names_a_unit(file)
    sizes = {"servers": best.servers, "capacity": best.capacity}
    record = sizes | best.params | {"cost": best.cost}
    show_record(record | solution_record(best.solution) | error_record(best.solution), as_json, seconds=seconds)
    if history is not None:
        show_table(best.history, False, history, seconds=seconds)


def _forecast(arguments: dict[str, Any]) -> Any:
    """Return the forecast that a command's arguments name, once it is clear that its result can be written."""
    from qjax.tables.forecasts import Layout, read_forecast
    from qjax.tables.writing import check_content, check_target

    file, out = arguments["file"], arguments["out"]
    if out is not None:
        check_target(out, source=file)
    forecast = read_forecast(file, o.dialect(arguments), Layout.of(arguments))
    if out is not None:
        check_content(forecast.tidy, out)
    return forecast


def _show_plan(forecast: Any, results: dict[str, Any], arguments: dict[str, Any]) -> None:
    from qjax.tables.names import with_results

    say(forecast.sheet.summary())
    show_table(with_results(forecast.tidy, results), arguments["as_json"], arguments["out"], seconds=True)


def staff(
    file: o.File,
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
) -> None:
    """Find the agents for each interval of a forecast.

    Calls are Poisson. Each interval is taken to be in steady state, unless --carry-over is given. FILE has the
    columns start, calls and aht. A time without a unit is in seconds.
    """
    arguments = dict(locals())
    from qjax.planning.staffing import handle_time_shape, staffed
    from qjax.planning.targets import targets_from

    targets = targets_from(
        service_level=o.level(service_level, within), **{name: arguments[name] for name in _STAFF_TARGETS}
    )
    shape = handle_time_shape(None if service is None else find_law(service), service_cv)
    forecast = _forecast(arguments)
    _show_plan(forecast, staffed(forecast, targets, shape, patience, shrinkage, carry_over), arguments)


def assess(
    file: o.File,
    within: Annotated[
        o.Number, o.duration("Add the share answered within this time.", "--within", "--answer-within")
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
) -> None:
    """Find what the agents of each interval achieve.

    FILE is a forecast as for `qjax staff`, with a column of agents: those on the phones, after any shrinkage.
    """
    arguments = dict(locals())
    from qjax.planning.assessing import assessed
    from qjax.planning.staffing import handle_time_shape
    from qjax.tables.forecasts import agents_of

    shape = handle_time_shape(None if service is None else find_law(service), service_cv)
    forecast = _forecast(arguments)
    agents = agents_of(forecast, agents_column)
    _show_plan(forecast, assessed(forecast, agents, within, shape, patience, carry_over), arguments)
