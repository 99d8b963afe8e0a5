"""`qjax solve` and `qjax sweep`."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qjax
from qjax import limits
from qjax.batch.job import CLASS_COLUMNS, check_quantiles, quantile_name
from qjax.cli import options as o
from qjax.cli.arguments import LawOptions, has_seconds, means_by_busy, tell_of_bare_numbers
from qjax.cli.output import rounded, say, show_record, show_table
from qjax.distributions.patience import one_patience
from qjax.metrics.measures import ERROR_COLUMN, METRICS
from qjax.model.class_names import (
    ClassNames,
    class_times,
    classes_with_shares,
    refuse_response_times,
    require_one_value,
    split,
)
from qjax.numerics.devices import using_devices
from qjax.solvers.registry import METHODS, NAMES
from qjax.tables.studies import read_settings
from qjax.validation import LEAST, as_counts, non_negative, warn_of_mixed_units

Tol = Annotated[float | None, typer.Option(help="Relative error allowed; 1e-9 by default.")]
MaxIterations = Annotated[int | None, typer.Option(help="Most iterations of a fixed point, or the highest degree.")]
WhenFull = Annotated[str | None, typer.Option(help="lose arrivals (the default), or block their source.")]

_MANY_ROWS = 1000  # in fewer, the time is all compiling and says nothing of the speed


def _given(**options: Any) -> dict[str, Any]:
    """Return the options that the user has set, so that the others keep the defaults of the library or of a file."""
    return {name: value for name, value in options.items() if value not in (None, [], ())}


def solution_record(solution: Any) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in (*METRICS, "method", "exact", "iterations")} | {"status": "ok"}


def error_record(solution: Any) -> dict[str, Any]:
    """Return the last field of a record: the error against the exact chain, if that is known."""
    known = METHODS[NAMES.index(solution.method)].approximation is None
    return {ERROR_COLUMN: solution.error_estimate if known else None}


def _quantile_record(solution: Any, kind: str, shares: tuple[float, ...]) -> dict[str, Any]:
    """Return the quantiles of the "wait" or the "response". With classes, each has an entry for every class."""
    if not shares:
        return {}
    times = getattr(solution, f"{kind}_quantile")(np.reshape(shares, (-1, *[1] * np.ndim(solution.status))))
    return {quantile_name(kind, share): time for share, time in zip(shares, np.asarray(times))}


def class_record(solution: Any, classes: ClassNames, levels: Any, quantiles: tuple[float, ...] = ()) -> dict[str, Any]:
    """Return the results of all arrivals, and after their error those of each class. `levels` are by class, or None."""
    overall = solution.overall
    record = {name: getattr(overall, name, None) for name in (*METRICS, "method", "exact", "iterations")}
    record["status"] = "ok"
    by_class = {name: getattr(solution, name) for name in CLASS_COLUMNS}
    if levels is not None:
        record["service_level"], by_class["service_level"] = np.dot(classes.shares, levels), levels  # type: ignore[arg-type]
    record |= _quantile_record(overall, "wait", quantiles) | error_record(solution)
    for name, values in (by_class | _quantile_record(solution, "wait", quantiles)).items():
        record |= classes.by_column(name, values)
    return record


def solve(
    context: typer.Context,
    servers: o.Servers,
    arrival_rate: o.ArrivalRate = None,
    load: Annotated[o.Number, o.quantity("Offered load per server, in place of --arrival-rate.")] = None,
    arrival_cv: o.ArrivalCv = None,
    arrival_skewness: o.Skewness = None,
    arrival: o.Law = None,
    service_mean: o.ServiceMean = None,
    service_cv: o.ServiceCv = None,
    service_skewness: o.Skewness = None,
    service: o.Law = None,
    capacity: o.Capacity = None,
    waiting_room: Annotated[o.Number, o.quantity("Waiting places, in place of --capacity.", metavar="COUNT")] = None,
    when_full: WhenFull = None,
    sources: o.Sources = None,
    patience: o.Patience = None,
    answer_within: o.AnswerWithin = None,
    wait_quantiles: o.Quantiles = None,
    method: o.Method = None,
    tol: Tol = None,
    max_iterations: MaxIterations = None,
    device: o.Device = None,
    as_json: o.Json = False,
    response_quantiles: o.ResponseQuantiles = None,
    service_mean_by_busy: o.MeansByBusy = None,
    service_family: o.ServiceFamily = None,
    patience_cv: o.PatienceCv = None,
    classes: o.Classes = None,
) -> None:
    """Solve one queue."""
    asked = {"wait": wait_quantiles, "response": response_quantiles}
    quantiles = {kind: check_quantiles(kind, shares) for kind, shares in asked.items()}
    if waiting_room is not None:
        if capacity is not None:
            raise ValueError("give only one of --capacity and --waiting-room")
        as_counts("--waiting-room", waiting_room, LEAST["waiting_room"], limits.CAPACITY, infinite=1)
        capacity = servers + waiting_room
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
        load,
        servers,
        sources,
    ).laws()
    extras = _given(when_full=when_full, sources=sources, patience=one_patience(patience, patience_cv))
    queue = qjax.Queue(*laws, servers, capacity, steady_from=0 if service_mean_by_busy else None, **extras)
    if load is None and not queue._state_dependent:
        warn_of_mixed_units((sources or 1) * float(laws[1].mean / laws[0].mean), servers)
    if has_seconds(context, *laws):
        tell_of_bare_numbers(context, *laws)
    settings = _given(method=method, tol=tol, max_iterations=max_iterations)
    with using_devices(device):
        if classes is None:
            require_one_value(answer_within=answer_within)
            solution = qjax.solve(queue, **settings)
            record = solution_record(solution)
            if answer_within is not None:
                record["service_level"] = solution.service_level(non_negative("--answer-within", answer_within))
            for kind, shares in quantiles.items():
                record |= _quantile_record(solution, kind, shares)
            record |= error_record(solution)
        else:
            refuse_response_times(response_quantiles)
            names = classes_with_shares("classes", classes)
            times = None if answer_within is None else class_times(names, "answer_within", answer_within)
            by_class = qjax.solve(split(queue, names.shares), **settings)
            levels = None if times is None else by_class.service_level(times)
            record = class_record(by_class, names, levels, quantiles["wait"])
    show_record(record, as_json, seconds=has_seconds(context, *laws))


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
    context: typer.Context,
    file: o.Queues,
    out: Annotated[
        str | None,
        typer.Option("--out", "-o", help="A .csv, .tsv, .json, .parquet or .xlsx file; or a folder, which resumes."),
    ] = None,
    arrival: o.Law = None,
    service: o.Law = None,
    when_full: WhenFull = None,
    answer_within: o.AnswerWithin = None,
    wait_quantiles: o.Quantiles = None,
    gradients: Annotated[
        list[str] | None, typer.Option("--gradient", "--gradients", help="Add this metric's derivatives; repeatable.")
    ] = None,
    method: o.Method = None,
    tol: Tol = None,
    max_iterations: MaxIterations = None,
    device: o.Device = None,
    cluster: Annotated[str | None, typer.Option(help="A Dask scheduler's address, or local.")] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    clock: o.Clock = None,
    sheet: o.SheetName = None,
    as_json: o.Json = False,
    response_quantiles: o.ResponseQuantiles = None,
    service_mean_by_busy: o.MeansByBusy = None,
    service_family: o.ServiceFamily = None,
    patience: o.Patience = None,
    patience_cv: o.PatienceCv = None,
    class_shares: o.Classes = None,
) -> None:
    """Solve a TOML grid, or a table with one queue a row.

    A row that cannot be solved is marked in the columns status and message. Options override the file's settings.
    """
    from qjax.batch.files import read_queues
    from qjax.batch.sweep import count_rows
    from qjax.tables.sheet import Dialect
    from qjax.tables.writing import check_content, check_target

    is_grid = file.suffix.lower() == ".toml"
    given = _given(
        arrival=arrival,
        service=service,
        when_full=when_full,
        answer_within=answer_within,
        wait_quantiles=wait_quantiles,
        response_quantiles=response_quantiles,
        gradients=gradients,
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        device=device,
        cluster=cluster,
        out=out,
        service_family=service_family,
        patience=patience,
        patience_cv=patience_cv,
        class_shares=class_shares,
        service_mean_by_busy=means_by_busy(service_mean_by_busy),
    )
    settings, seconds = read_settings(file) if is_grid else ({}, False)
    settings |= given
    target = str(settings.pop("out", ""))
    is_folder = bool(target) and (target.endswith("/") or Path(target).is_dir() or not Path(target).suffix)
    if is_folder:
        settings["out"] = target
    elif target:
        check_target(Path(target), count_rows(**settings) if is_grid else 0, source=file)
    started = time.monotonic()
    if is_grid:
        table = _interruptible(qjax.sweep, settings)
    else:
        queues, summary, seconds = read_queues(file, Dialect(encoding, decimal, clock=clock, sheet=sheet))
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
    show_table(table, as_json, Path(target) if target else None, seconds=seconds)
    if len(failed):
        kinds = ", ".join(f"{count:,} {status}" for status, count in failed.items())
        say(f"warning: {failed.sum():,} of {len(table):,} rows have no result ({kinds}): see the column message")
