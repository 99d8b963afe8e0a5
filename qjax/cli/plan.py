"""`qjax dimension`, from laws or from a log, and `qjax optimize`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qjax
from qjax.arguments import Arguments, Text, declared
from qjax.arguments.files import FileArguments
from qjax.arguments.plans import LogDimensionArguments, ReplayArguments, SizeArguments, SizeTargetArguments
from qjax.arguments.queues import LawArguments, MethodArguments, PatienceShapeArguments, SourceArguments
from qjax.batch.single import Questions, Record, arrival_law, record_of, service_law
from qjax.cli.arguments import LevelTimes, has_seconds, share_and_time, tell_of_bare_numbers, with_service_level
from qjax.cli.flags import Except, JsonOutput
from qjax.cli.output import say, show_record, show_table
from qjax.distributions.patience import one_patience
from qjax.errors import option
from qjax.metrics.measures import UNITS
from qjax.model.class_names import NO_CLASSES, class_names, classes_with_shares
from qjax.tables.studies import read_settings


class Sizing(SizeTargetArguments, LevelTimes, SizeArguments):
    """What `qjax dimension` takes with and without --log."""

    def for_python(self, classes: Any) -> dict[str, Any]:
        """Return the keywords of `qjax.dimension`, in which a level is one pair of a share and a time."""
        flags = "--response-level", "--respond-within"
        given = self.but(response_level=share_and_time(self.response_level, self.respond_within, flags))
        given = with_service_level(given, self.within, class_names("classes", classes))
        return vars(SizeTargetArguments.among(given)) | vars(SizeArguments.among(given))


class FromLaws(LawArguments, SourceArguments, PatienceShapeArguments, MethodArguments, title="Output"):
    """What `qjax dimension` takes only without --log."""

    frontier: bool = declared("Print cost against quality near the answer.", Text.SWITCH, default=False)


def _dimension_log(
    context: typer.Context, sizing: Sizing, laws: FromLaws, replay: ReplayArguments, file: FileArguments, as_json: bool
) -> None:
    """Print the fewest servers whose replay of a log meets the targets."""
    from qjax.simulation.reading import read_customers
    from qjax.sizing.log_replay import NOBODY_HANGS_UP, dimension_customers

    if laws.patience is not None or sizing.max_abandon is not None:
        raise ValueError(NOBODY_HANGS_UP)
    for stray in laws.given():
        cause = f"--log replays the log's own arrivals and durations, and has no use for {option(stray)}"
        raise ValueError(f"{cause}: leave it out")
    if replay.arrivals is None or replay.durations is None:
        raise ValueError("--log needs the names of two columns: give --arrivals and --durations")
    given = LogDimensionArguments.among(replay, **sizing.for_python(replay.classes))
    log = read_customers(replay, file, has_seconds(context))
    plan = dimension_customers(log, given)
    for remark in log.remarks:
        say(remark)
    if seconds := log.unit == "seconds":
        tell_of_bare_numbers(context)
    show_record(Record(plan, log.classes.with_columns(UNITS)), as_json, seconds=seconds)
    servers, low, high = (plan[name] for name in ("servers", "servers_low", "servers_high"))
    if low is not None:
        spread = f"{low:,} or more" if high is None else f"{low:,} to {high:,}"
        say(f"this log needs {servers:,} servers, and nine in ten resamples of it need {spread}")


def _dimension_laws(context: typer.Context, sizing: Sizing, laws: FromLaws, named: Any, as_json: bool) -> None:
    """Print the cheapest system for some laws, or the systems near it."""
    classes, keywords = classes_with_shares("classes", named), sizing.for_python(named)
    service, arrival = service_law(laws), arrival_law(laws)
    if seconds := has_seconds(context, arrival, service):
        tell_of_bare_numbers(context, arrival, service)
    patience = one_patience(laws.patience, laws.patience_cv)
    keywords |= {"patience": patience, "sources": laws.sources, "method": laws.method}
    design = qjax.dimension(classes.arrivals(arrival), service, **keywords)
    if laws.frontier:
        show_table(design.frontier, as_json, seconds=seconds)
        return
    results = record_of(design.solution, classes, Questions(design._task.targets.times(), {}))
    first = {"servers": design.servers, "capacity": design.capacity, "cost": design.cost}
    first |= {name: level for name, level in design.levels.items() if np.ndim(level) == 0}
    show_record(results._replace(values=first | results.values), as_json, seconds=seconds)


def dimension(
    context: typer.Context,
    sizing: Sizing,
    laws: FromLaws,
    replay: Annotated[ReplayArguments, Except(optional=True)],
    file: FileArguments,
    output: JsonOutput,
) -> None:
    """Find the cheapest servers and capacity that meet some targets.

    Without --max-loss or --waiting-room the room is unlimited. With --log, in place of the laws, find the fewest
    servers whose replay of the log meets the targets.
    """
    if replay.log is not None:
        _dimension_log(context, sizing, laws, replay, file, output.as_json)
        return
    for stray in replay.but(classes=None).given() | file.given():
        raise ValueError(f"{option(stray)} reads a log: give --log FILE too, or leave it out")
    _dimension_laws(context, sizing, laws, replay.classes, output.as_json)


class Optimising(Arguments, title="The search"):
    study: Path = declared("A study in TOML.", Text.FILE)
    history: Path | None = declared(
        "Write every solve to this table, for `qjax plot --kind path`.", Text.PATH, "FILE", default=None
    )
    time_limit: float | None = declared(
        "When to stop, and give the best system so far.", Text.QUANTITY, "TIME", default=None
    )


def optimize(context: typer.Context, given: Optimising, output: JsonOutput) -> None:
    """Choose servers, capacity and service speeds by their costs.

    FILE is TOML, with the bounds of each Coxian stage's rate, and of any chance of going on that is to be chosen.
    """
    from qjax.sizing.stages import optimize_stages
    from qjax.tables.writing import check_target

    if given.history is not None:
        check_target(given.history, source=given.study)
    settings, seconds = read_settings(given.study, ("costs", "limits"))
    best = optimize_stages(settings, given.time_limit)
    first = {"servers": best.servers, "capacity": best.capacity} | best.params | {"cost": best.cost}
    show_record(Record(first | record_of(best.solution, NO_CLASSES).values), output.as_json, seconds=seconds)
    if given.history is not None:
        show_table(best.history, False, given.history, seconds=seconds)
