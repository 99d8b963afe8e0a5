"""`qjax dimension`, from laws or from a log, and `qjax optimize`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qjax
from qjax import limits
from qjax.cli import options as o
from qjax.cli.arguments import LawOptions, has_seconds, service_level_of, share_and_time, tell_of_bare_numbers
from qjax.cli.logs import read_trace
from qjax.cli.output import say, show_record, show_table
from qjax.cli.solve import class_record, error_record, solution_record
from qjax.distributions.patience import one_patience
from qjax.errors import option
from qjax.model.class_names import ClassNames, class_names, classes_with_shares, poisson_rate
from qjax.tables.studies import read_settings
from qjax.validation import as_counts

_OF_A_LOG: tuple[str, ...] = (
    "arrivals",
    "durations",
    "scale",
    "unit",
    "where",
    "encoding",
    "decimal",
    "day_first",
    "clock",
    "sheet",
)
_OF_A_LOG += ("timezone", "growth", "class_column")
_TARGETS = ("max_loss", "max_mean_wait", "max_utilization", "service_level", "response_level")
_SHARED: tuple[str, ...] = (
    *_TARGETS,
    "within",
    "respond_within",
    "waiting_room",
    "max_servers",
    "server_cost",
    "slot_cost",
    "as_json",
)
_SHARED += ("classes",)
_DEFAULTS = {"scale": 1, "frontier": False}  # that are not None


def _given(context: typer.Context, names: Iterable[str]) -> list[str]:
    """Return the flags of those among these options that the user has set."""
    return [option(name) for name in names if context.params[name] not in (None, (), [], _DEFAULTS.get(name))]


def _check_options(context: typer.Context) -> None:
    """Raise if an option would be left unused, or one that --log needs is missing."""
    if not _given(context, ["log"]):
        if stray := _given(context, _OF_A_LOG):
            raise ValueError(f"{stray[0]} reads a log: give --log FILE too, or leave it out")
        return
    if _given(context, ("patience", "max_abandon")):
        raise ValueError("in a replay nobody hangs up: for a patience, use qjax profile and qjax staff --carry-over")
    if stray := _given(context, [name for name in context.params if name not in ("log", *_OF_A_LOG, *_SHARED)]):
        raise ValueError(
            f"--log replays the log's own arrivals and durations, and has no use for {stray[0]}: leave it out"
        )
    if len(_given(context, ("arrivals", "durations"))) < 2:
        raise ValueError("--log needs the names of two columns: give --arrivals and --durations")
    if _given(context, ["max_loss"]) and not _given(context, ["waiting_room"]):
        raise ValueError("--log chooses only servers, so --max-loss needs --waiting-room: with 0 nobody waits")


def _dimension_log(
    context: typer.Context, file: Path, asked: dict[str, Any], classes: ClassNames | None, as_json: bool
) -> None:
    """Print the fewest servers for a log. `asked` holds the keywords of `qjax.dimension`."""
    from qjax.sizing.classes import planning_targets
    from qjax.sizing.log_replay import fewest_for_log
    from qjax.tables.classes import table_classes

    if classes is not None and context.params["class_column"] is None:
        raise ValueError("--log takes each customer's class from the log: give --class-column, and names in --classes")
    classes = table_classes(classes, context.params["class_column"])
    targets = planning_targets(classes, **{name: asked[name] for name in _TARGETS})
    room, most = asked["waiting_room"], asked["max_servers"]
    room = None if room in (None, float("inf")) else int(as_counts("waiting_room", room, 0, limits.CAPACITY))
    most = None if most is None else int(as_counts("max_servers", most, 1, limits.SERVERS))
    log, unit = read_trace(context, file, classes)
    if seconds := unit == "seconds":
        tell_of_bare_numbers(context)
    plan = fewest_for_log(log, targets, room, most)
    cost = asked["server_cost"] * plan["servers"] + asked["slot_cost"] * (room or 0)
    show_record(plan | {"cost": cost}, as_json, seconds=seconds)
    servers, low, high = (plan[name] for name in ("servers", "servers_low", "servers_high"))
    if low is not None:
        spread = f"{low:,} or more" if high is None else f"{low:,} to {high:,}"
        say(f"this log needs {servers:,} servers, and nine in ten resamples of it need {spread}")


def dimension(
    context: typer.Context,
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
    timezone: o.Timezone = None,
    growth: o.Growth = None,
    service_family: o.ServiceFamily = None,
    patience_cv: o.PatienceCv = None,
    classes: o.Classes = None,
    class_column: o.ClassColumn = None,
) -> None:
    """Find the cheapest servers and capacity that meet some targets.

    With --log, find the fewest servers whose replay of the log meets them.
    """
    names = None if classes is None else class_names("classes", classes)
    asked: dict[str, Any] = {
        "max_loss": max_loss,
        "max_mean_wait": max_mean_wait,
        "max_utilization": max_utilization,
        "max_abandon": max_abandon,
        "patience": one_patience(patience, patience_cv),
        "server_cost": server_cost,
        "slot_cost": slot_cost,
        "max_servers": max_servers,
        "waiting_room": waiting_room,
        "sources": sources,
        "service_level": service_level_of(context, names),
        "response_level": share_and_time(response_level, respond_within, ("--response-level", "--respond-within")),
    }
    _check_options(context)
    if log is not None:
        _dimension_log(context, log, asked, names, as_json)
        return
    laws = LawOptions(
        arrival,
        arrival_rate,
        arrival_cv,
        arrival_skewness,
        service,
        service_mean,
        service_cv,
        service_skewness,
        service_mean_by_busy,
        service_family,
    ).laws()
    if seconds := has_seconds(context, *laws):
        tell_of_bare_numbers(context, *laws)
    arrivals_given, service_law = laws
    if classes is not None:
        names = classes_with_shares("classes", classes)
        arrivals_given = dict(zip(names.names, poisson_rate(arrivals_given) * np.array(names.shares)))
    design = qjax.dimension(arrivals_given, service_law, **asked, method=method or "auto")
    if frontier:
        show_table(design.frontier, as_json, seconds=seconds)
        return
    record: dict[str, Any] = {"servers": design.servers, "capacity": design.capacity, "cost": design.cost}
    if names is None:
        record |= design._levels() | solution_record(design.solution) | error_record(design.solution)
    else:
        record |= class_record(design.solution, names, design._levels().get("service_level"))
    show_record(record, as_json, seconds=seconds)


def optimize(
    file: o.Study,
    history: Annotated[
        Path | None, typer.Option(help="Write every solve to this table, for `qjax plot --kind path`.")
    ] = None,
    as_json: o.Json = False,
    time_limit: Annotated[o.Number, o.duration("When to stop, and give the best system so far.")] = None,
) -> None:
    """Choose servers, capacity and service speeds by their costs.

    FILE is TOML, with the bounds of each Coxian stage's rate, and of any chance of going on that is to be chosen.
    """
    from qjax.sizing.stages import optimize_stages
    from qjax.tables.writing import check_target

    if history is not None:
        check_target(history, source=file)
    settings, seconds = read_settings(file, ("costs", "limits"))
    best = optimize_stages(settings, time_limit)
    sizes = {"servers": best.servers, "capacity": best.capacity}
    record = sizes | best.params | {"cost": best.cost}
    show_record(record | solution_record(best.solution) | error_record(best.solution), as_json, seconds=seconds)
    if history is not None:
        show_table(best.history, False, history, seconds=seconds)
