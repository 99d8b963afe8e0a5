"""`sweep` and `solve_table`."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax import limits
from qjax.batch import store
from qjax.batch.columns import Laws
from qjax.batch.executors import part_rows, solved_parts
from qjax.batch.job import Job, check_quantiles, listed, named_laws
from qjax.batch.sources import Grid, Study, Table, laws_in
from qjax.distributions.families import check_means
from qjax.distributions.patience import is_law, one_patience
from qjax.engine.diagnostics import APPROXIMATED, warn_of_approximation, warn_of_error, warn_of_expected_error
from qjax.engine.journal import Journal
from qjax.errors import option
from qjax.metrics.error_estimate import ACCEPTABLE
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.class_names import (
    ClassNames,
    class_times,
    classes_with_shares,
    refuse_response_times,
    require_one_value,
)
from qjax.numerics.devices import FULL_LANES, accelerator_bytes, find_devices, is_accelerator, using_devices
from qjax.progress import counting
from qjax.solvers.options import Options, check_options
from qjax.tables.files import storable
from qjax.validation import check_when_full, non_negative

_SMALLEST_PART, _LARGEST_PART = 64, 2**15  # rows
_LARGEST_FULL_PART = 2**19  # rows, to fill an accelerator with queues that have many capacities each
_SPREAD_PARTS = 32  # that a sweep is cut into, if it is to resume or to spread over a cluster


@dataclasses.dataclass(frozen=True)
class SweepOptions:
    """The arguments that `sweep` and `solve_table` share, as the user gave them."""

    tol: float = Options.tol
    max_iterations: int | None = None
    wait_quantiles: Any = None
    gradients: Any = None
    when_full: str = "lose"
    steady_from: int | None = None
    cluster: Any = None
    device: str | None = None
    response_quantiles: Any = None
    service_mean_by_busy: Any = None
    class_shares: Any = None

    def job(self, laws: Laws, method: str, patience: Any, within: Any) -> Job:
        """Return what to compute for each row, once all arguments are checked. `within` is read if it is by class."""
        classes: ClassNames | None = None
        times: tuple[float, ...] = ()
        if self.class_shares is None:
            require_one_value(answer_within=within)
        else:
            classes = classes_with_shares("class_shares", self.class_shares)
            times = class_times(classes, "answer_within", within) if isinstance(within, Mapping) else ()
            refuse_response_times(self.response_quantiles)
        check_when_full(self.when_full)
        if self.cluster is None:
            find_devices(self.device)
        return Job(
            options=check_options(method, self.tol, self.max_iterations),
            laws=laws,
            quantiles=check_quantiles("wait", self.wait_quantiles),
            response_quantiles=check_quantiles("response", self.response_quantiles),
            means_by_busy=() if self.service_mean_by_busy is None else check_means(self.service_mean_by_busy),
            gradients=listed(self.gradients),
            when_full=self.when_full,
            steady_from=self.steady_from,
            device=self.device,
            patience=patience,
            classes=classes,
            class_times=times,
        )

    def grid(self, method: str | list[str], axes: dict[str, Any]) -> Grid:
        """Return the cross product of the axes and the methods."""
        methods = listed(method)
        for name in methods or (None,):
            check_options(name)
        means, law = _means_or_law(axes.get("patience"))
        axes = axes if law is None and means is None else axes | {"patience": means}
        job = self.job(named_laws(**axes), methods[0], law, axes.get("answer_within"))
        return Grid(axes | {"answer_within": None} if job.class_times else axes, methods, job)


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
            for number, (frame, approximations) in solved_parts(study, size, numbers, cluster, advance, journals):
                asked_for.update(approximations)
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
    for method in sorted(asked_for):
        warn_of_expected_error(method)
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

    Args:
        axes: Each a number or a list: `arrival_rate` or `load` (offered, per server); `arrival_cv`,
            `arrival_skewness`; `service_mean`, `service_cv`, `service_skewness`, `service_family`;
            `servers`; `capacity`,
            `waiting_room` or `capacity_per_server`; `sources`; `patience`, which may also be one law, and
            `patience_cv`; and `answer_within`, which adds the column `service_level`.
            `arrival` and `service` take a law, a preset's name, or a dict from label to
            either; a rate, load or mean rescales the law.
        method: As in `solve`, like `tol` and `max_iterations`. A list of methods is one more axis.
        wait_quantiles: Adds columns such as `wait_p95` for 0.95, as `response_quantiles` adds `response_p95`.
        service_mean_by_busy: The mean service time while 1, 2, ... servers are busy; the last repeats. It is no axis.
            `load` is then that with every server busy.
        class_shares: Splits the arrivals into priority classes, the most urgent first. A list adds columns such as
            `mean_wait_1`, and a dict by name `mean_wait_vip`. It is no axis. `answer_within` may then be such a dict.
        gradients: Metrics whose derivatives in each continuous axis are added, as `d_mean_wait_d_load`.
        when_full: As in `Queue`, like `steady_from`.
        out: A folder to write Parquet parts to, and to resume from. Its path is returned; `load` reads it.
        cluster: A Dask client, a scheduler's address, or "local".
        device: "cpu", "gpu" or one such as "gpu:1". By default, every device of JAX's default kind.

    >>> sweep(load=[0.5, 0.75], service_mean=1, servers=1).mean_wait.round(9).tolist()
    [1.0, 3.0]
    """
    options = SweepOptions(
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
    return _run(options.grid(method, axes), out, cluster)


def count_rows(method: str | list[str] = "auto", **settings: Any) -> int:
    """Return the rows that `sweep` would give with these arguments."""
    names = settings.keys() & {field.name for field in dataclasses.fields(SweepOptions)}
    options = SweepOptions(**{name: settings.pop(name) for name in names})
    return options.grid(method, settings).rows


def solve_table(
    frame: pd.DataFrame,
    method: str = "auto",
    *,
    arrival: Any = None,
    service: Any = None,
    tol: float = 1e-9,
    max_iterations: int | None = None,
    answer_within: float | Mapping[str, float] | None = None,
    wait_quantiles: Any = None,
    gradients: Any = None,
    when_full: str = "lose",
    steady_from: int | None = None,
    out: str | os.PathLike | None = None,
    cluster: Any = None,
    device: str | None = None,
    response_quantiles: Any = None,
    service_mean_by_busy: Any = None,
    service_family: str | None = None,
    patience: Any = None,
    patience_cv: float | None = None,
    class_shares: Any = None,
) -> Any:
    """Solve one queue a row, and return the table with the results added. Its order, index and columns are kept.

    The columns are named like the axes of `sweep`, and the arguments mean the same; those named like a
    column take its place. An empty cv is 1, and an empty
    capacity is unlimited. With a dict of laws, the column `arrival` or `service` holds their labels. A column that
    has a result's name is kept with the prefix `input_`.
    """
    options = SweepOptions(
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
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    mean, law = _means_or_law(patience)
    job = options.job(laws_in(frame, {"arrival": arrival, "service": service}), method, law, answer_within)
    within = None if answer_within is None or job.class_times else float(non_negative("answer_within", answer_within))
    for_all = {"answer_within": within, "service_family": service_family, "patience": mean, "patience_cv": patience_cv}
    table = Table(frame, job, {name: value for name, value in for_all.items() if value is not None})
    if out is not None:
        table.frame = storable(table.frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index())
    result = _run(table, out, cluster)
    return result if out is not None else result.set_axis(frame.index)
