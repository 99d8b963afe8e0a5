"""`sweep` and `solve_table`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax import limits
from qjax.arguments import options_of, taking, with_help
from qjax.arguments.queues import SweepArguments, TableArguments
from qjax.batch import store
from qjax.batch.columns import Laws
from qjax.batch.executors import part_rows, solved_parts
from qjax.batch.job import Job, asked_quantiles, listed, means_by_busy, named_laws
from qjax.batch.sources import Grid, Study, Table, laws_in
from qjax.distributions.patience import is_law, one_patience
from qjax.engine.diagnostics import APPROXIMATED, warn_of_approximation, warn_of_error
from qjax.engine.journal import Journal
from qjax.errors import option, warn
from qjax.metrics.error_estimate import ACCEPTABLE
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.class_names import (
    class_times,
    classes_with_shares,
)
from qjax.numerics.devices import FULL_LANES, accelerator_bytes, find_devices, is_accelerator, using_devices
from qjax.progress import counting
from qjax.solvers.registry import check_options
from qjax.tables.files import storable
from qjax.validation import check_when_full, non_negative

_SMALLEST_PART, _LARGEST_PART = 64, 2**15  # A part has between these numbers of rows.
_LARGEST_FULL_PART = 2**19  # A part may have this many rows, to fill an accelerator with queues of many capacities.
_SPREAD_PARTS = 32  # A sweep that is to resume, or to spread over a cluster, is cut into this many parts.


_TABLE_ORDER = """arrival service tol max_iterations answer_within wait_quantiles gradients when_full steady_from out
cluster device response_quantiles service_mean_by_busy service_family patience patience_cv class_shares"""


def _job(given: SweepArguments, laws: Laws, method: str, patience: Any, within: Any) -> Job:
    """Return what to compute for each row, once all arguments are checked. `within` is read if it is by class."""
    classes = classes_with_shares("class_shares", given.class_shares)
    check_when_full(given.when_full)
    if given.cluster is None:
        find_devices(given.device)
    return Job(
        options=check_options(method, given.tol, given.max_iterations),
        laws=laws,
        quantiles=asked_quantiles(given, classes),
        means_by_busy=means_by_busy(given.service_mean_by_busy),
        gradients=listed(given.gradients),
        when_full=given.when_full,
        steady_from=given.steady_from,
        device=given.device,
        patience=patience,
        classes=classes,
        class_times=class_times(classes, "answer_within", within) if isinstance(within, Mapping) else (),
    )


def grid_of(method: str | list[str] = "auto", **settings: Any) -> Grid:
    """Return the cross product of the axes and the methods among the arguments of `sweep`."""
    shared = {each.name for each in options_of(SweepArguments)}
    given = SweepArguments(**{name: value for name, value in settings.items() if name in shared})
    axes, methods = {name: value for name, value in settings.items() if name not in shared}, listed(method)
    for name in methods or (None,):
        check_options(name)
    means, law = _means_or_law(axes.get("patience"))
    axes = axes if law is None and means is None else axes | {"patience": means}
    job = _job(given, named_laws(**axes), methods[0], law, axes.get("answer_within"))
    return Grid(axes | dict.fromkeys(job.settles), methods, job)


def _means_or_law(patience: Any) -> tuple[Any, Any]:
    """Return a patience as the values of an axis, or else as one law for all rows."""
    patience = one_patience(patience) if is_law(patience) else patience
    return (None, patience) if is_law(patience) else (patience, None)


def _rows_a_part(study: Study, stored: bool, clustered: bool) -> int:
    """Return the rows of a part. Small parts let a short sweep resume and spread; large ones fill the lanes."""
    device = study.job.device
    if clustered:  # the workers' devices are known only by name
        accelerated = device is not None and is_accelerator(device)
    else:
        with using_devices(device):
            accelerated = accelerator_bytes() is not None
    if stored or clustered:
        wanted = study.rows // _SPREAD_PARTS
    else:
        wanted = -(-study.rows // len(find_devices(device))) + study.run - 1
    least = min(FULL_LANES * study.run, _LARGEST_FULL_PART) if accelerated else _SMALLEST_PART
    return part_rows(study, max(min(wanted, _LARGEST_PART), least))


def _run(study: Study, out: str | os.PathLike | None, cluster: Any) -> Any:
    """Solve a study, and return its table, or the folder `out` that holds it."""
    most = limits.ROWS_IN_MEMORY if out is None else limits.ROWS_ON_DISK
    if study.rows > most:
        way = (
            f"use {option('out', 'DIR')} to write them to a folder"
            if study.rows <= limits.ROWS_ON_DISK
            else "use fewer values"
        )
        raise ValueError(f"the sweep has {study.rows:,} rows, past the limit of {most:,}: {way}")
    size = _rows_a_part(study, stored=out is not None, clustered=cluster is not None)
    approximated, errors, asked_for = 0, [np.zeros(0)], set[str]()

    def parts(size: int, numbers: Any, done: int, journals: dict[int, Journal]) -> Any:
        nonlocal approximated
        with counting(study.rows, done) as advance:
            for number, (frame, cautions) in solved_parts(study, size, numbers, cluster, advance, journals):
                asked_for.update(cautions)
                approximated += int((frame["message"] == APPROXIMATED).sum())
                errors.append(frame[ERROR_COLUMN][frame[ERROR_COLUMN] > ACCEPTABLE].to_numpy())
                yield number, frame
                journals.pop(number, None)

    if out is None:
        result = store.in_order(
            [frame for _, frame in parts(size, range(max(-(-study.rows // size), 1)), 0, {})], study.rows
        )
    else:
        with store.writing(out, study, size) as folder:
            numbers, journals = folder.prepare(), folder.journals()
            try:
                for number, frame in parts(folder.size, numbers, study.rows - folder.rows_in(numbers), journals):
                    folder.add(number, frame)
            except KeyboardInterrupt:
                folder.keep_unfinished(journals)
                raise
        result = Path(out)
    warn_of_approximation(approximated, study.rows)
    for message in sorted(asked_for):
        warn(message)
    warn_of_error(np.concatenate(errors), study.rows, max(ACCEPTABLE, study.job.options.tol))
    return result


def sweep(
    *,
    method: str | list[str] = "auto",
    tol: float = 1e-9,
    max_iterations: int | None = None,
    wait_quantiles: Any = None,
    gradients: Any = None,
    when_full: str = "lose",
    steady_from: int | None = None,
    out: str | os.PathLike | None = None,
    cluster: Any = None,
    device: str | None = None,
    response_quantiles: Any = None,
    service_mean_by_busy: Any = None,
    class_shares: Any = None,
    **axes: Any,
) -> Any:
    """Solve the cross product of the axes, and return a DataFrame with one queue a row.

    A row that cannot be solved stays in the table, with its `status` and a `message`.

    The axes are each a number or a list: `arrival_rate` or `load` (offered, per server); `arrival_cv`,
    `arrival_skewness`; `service_mean`, `service_cv`, `service_skewness`, `service_family`, or for a lognormal
    service `service_median` with `service_p95`; `servers`; `capacity`,
    `waiting_room` or `capacity_per_server`; `sources`; `patience`, which may also be one law, and `patience_cv`; and
    `answer_within`, which adds the column `service_level`. `arrival` and `service` take a law, a preset's name, or a
    dict from label to either; a rate, load or mean rescales the law. `method` is as in `solve`, and a list of them is
    one more axis. With `service_mean_by_busy`, `load` is that with every server busy.

    Args: ...

    >>> sweep(load=[0.5, 0.75], service_mean=1, servers=1).mean_wait.round(9).tolist()
    [1.0, 3.0]
    """
    given = SweepArguments(
        tol=tol,
        max_iterations=max_iterations,
        wait_quantiles=wait_quantiles,
        gradients=gradients,
        when_full=when_full,
        steady_from=steady_from,
        cluster=cluster,
        device=device,
        response_quantiles=response_quantiles,
        service_mean_by_busy=service_mean_by_busy,
        class_shares=class_shares,
    )
    return _run(grid_of(method, **vars(given), **axes), out, cluster)


# Its keywords are written out, since the order of the axes among them decides that of the rows.
sweep.__doc__ = with_help(sweep.__doc__ or "", SweepArguments)


@taking(TableArguments, _TABLE_ORDER)
def solve_table(given: TableArguments) -> Any:
    """Solve one queue a row, and return the table with the results added. Its order, index and columns are kept.

    The columns are named like the axes of `sweep`, and an argument that is named like a column takes its place. An
    empty cv is 1, and an empty capacity is unlimited. With a dict of laws, the column `arrival` or `service` holds
    their labels. A column that has a result's name is kept with the prefix `input_`.

    Args: ...
    """
    frame, within = given.frame, given.answer_within
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    mean, law = _means_or_law(given.patience)
    job = _job(given, laws_in(frame, {"arrival": given.arrival, "service": given.service}), given.method, law, within)
    is_settled = "answer_within" in job.settles
    for_all = {
        "answer_within": None if is_settled or within is None else float(non_negative("answer_within", within)),
        "service_family": given.service_family,
        "patience": mean,
        "patience_cv": given.patience_cv,
    }
    table = Table(frame, job, {name: value for name, value in for_all.items() if value is not None})
    if given.out is not None:
        table.frame = storable(table.frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index())
    result = _run(table, given.out, given.cluster)
    return result if given.out is not None else result.set_axis(frame.index)
