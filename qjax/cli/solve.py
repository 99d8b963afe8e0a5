"""`qjax solve` and `qjax sweep`."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

import qjax
from qjax.arguments.files import ClassArguments, DurationArguments, FileArguments
from qjax.arguments.queues import AnswerArguments, MethodArguments, SolverArguments, SystemArguments, TableArguments
from qjax.batch.single import Questions, one_queue, record_of
from qjax.cli.arguments import has_seconds, tell_of_bare_numbers
from qjax.cli.flags import JsonOutput, typed_by_user
from qjax.cli.output import rounded, say, show_record, show_table
from qjax.model.class_names import classes_with_shares
from qjax.numerics.devices import using_devices
from qjax.tables.studies import read_settings

_MANY_ROWS = 1000  # With fewer rows than this, the time is all compiling, and says nothing of the speed.


class Solving(SolverArguments, MethodArguments):
    """How to solve one queue."""


def solve(
    context: typer.Context,
    system: SystemArguments,
    named: ClassArguments,
    asked: AnswerArguments,
    solving: Solving,
    output: JsonOutput,
) -> None:
    """Solve one queue."""
    classes = classes_with_shares("classes", named.classes)
    questions, queue = Questions.of(asked, classes), one_queue(system)
    if seconds := has_seconds(context, queue.arrival, queue.service):
        tell_of_bare_numbers(context, queue.arrival, queue.service)
    with using_devices(solving.device):
        model: Any = classes.split(queue)
        solution = qjax.solve(model, solving.method, tol=solving.tol, max_iterations=solving.max_iterations)
        record = record_of(solution, classes, questions)
    show_record(record, output.as_json, seconds=seconds)


def _speed(queues: int, seconds: float) -> str:
    return f"{queues:,} queues took {seconds:.1f} s, any compiling included: {rounded(queues / seconds)} a second"


def _interruptible(solve: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """Return a sweep's result. If the user interrupts it, say what is kept."""
    try:
        return solve(**settings)
    except KeyboardInterrupt:
        if "out" in settings:
            say(f"interrupted: what was solved is kept in {settings['out']}, and the same command goes on from there")
        else:
            say("interrupted: nothing is kept. With a folder, as in -o results/, a sweep goes on from where it stopped")
        raise


def sweep(
    context: typer.Context, given: TableArguments, reading: FileArguments, clock: DurationArguments, output: JsonOutput
) -> None:
    """Solve a TOML grid, or a table with one queue a row.

    A row that cannot be solved is marked in the columns status and message. Options override the file's settings.
    """
    from qjax.batch.files import read_queues
    from qjax.batch.sweep import grid_of
    from qjax.tables.sheet import Dialect
    from qjax.tables.writing import check_content, check_target

    file, is_grid = given.frame, given.frame.suffix.lower() == ".toml"
    settings, seconds = read_settings(file) if is_grid else ({}, False)
    settings |= typed_by_user(context, given)
    target = str(settings.pop("out", ""))
    is_folder = bool(target) and (target.endswith("/") or Path(target).is_dir() or not Path(target).suffix)
    if is_folder:
        settings["out"] = target
    elif target:
        check_target(Path(target), grid_of(**settings).rows if is_grid else 0, source=file)
    started = time.monotonic()
    if is_grid:
        table = _interruptible(qjax.sweep, settings)
    else:
        queues, summary, seconds = read_queues(file, Dialect.among(reading, clock))
        if not is_folder:
            check_content(queues, Path(target))
        table = _interruptible(functools.partial(qjax.solve_table, queues), settings)
        say(summary)
    if is_folder:
        say(f"the sweep in {target} is complete")
        return
    failed = table.status[table.status != "ok"].value_counts()
    if target and len(table) >= _MANY_ROWS:
        say(_speed(len(table), time.monotonic() - started))
    seconds |= has_seconds(context)
    show_table(table, output.as_json, Path(target) if target else None, seconds=seconds)
    if len(failed):
        kinds = ", ".join(f"{count:,} {status}" for status, count in failed.items())
        say(f"warning: {failed.sum():,} of {len(table):,} rows have no result ({kinds}): see the column message")
