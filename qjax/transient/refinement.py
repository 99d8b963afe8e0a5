"""Solving days by ever finer passes, until two agree or the work allowed is spent.

A pass integrates the queue through the whole day once. Each has more terms of the expansion, more accurate time steps
and more quadrature nodes than the one before, so that their differences show every kind of error. The engine's
refinement loop runs them, with the day as a batch of one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from qjax import limits
from qjax.engine.diagnostics import instability
from qjax.engine.refinement import USUAL_PACE, Latest, Solves, refine
from qjax.errors import SolveError, Status, warn
from qjax.metrics.error_estimate import ACCEPTABLE
from qjax.model.chain import Shape
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import Array, Count, concrete_or_none, indicator, is_traced, namespace, stop_gradient
from qjax.numerics.compilation import staging
from qjax.numerics.devices import run_all
from qjax.progress import note, working
from qjax.transient.day import Day, basis_of
from qjax.transient.integration import COLUMNS, Pass, Table, one_pass, pass_by_pieces, scales, tabulate
from qjax.transient.resolution import (
    FLOOR,
    PERIODIC,
    STEADY,
    DaySizes,
    PassConfig,
    Resolution,
    Start,
    backlog_of,
    deadline_nodes,
    first_max_queue,
    rounded,
    stored_numbers,
    work,
)

# A pass's work is counted in operations, scaled to about seconds, so that a result repeats on any machine.
_INTERVALS = 48  # The work of at most this many intervals counts, so that a week is solved as accurately as a day.
_OPTIONAL_WORK = 2.5  # One more pass may take this many seconds, once the error is `_TOLERABLE`.
_REQUIRED_WORK = 8.0  # One more pass may take this many seconds, while the error is not `_TOLERABLE`.
_MOST_WORK = 100.0  # One more pass may take this many seconds, while the error is above `_POOR`.
_TOLERABLE = 5e-3  # This relative error is far below that of any forecast, and not worth another minute.
_POOR = 0.3  # With this relative error, the answer is of little use.
QUEUE_GROWTH = 3  # The longest queue that a pass holds is multiplied by this each time that it is outgrown.
# Where the rates are not known, a wait may span this many intervals, and half as many doublings.
_ABSTRACT_SEGMENTS = 64
_UNDEFINED = -1.0  # This stands for an entry without a finite value, which has no error if the pass before agrees.

TOL = 1e-6  # This is the default relative error of a day.
_ABSTRACT_NODES = 2  # Where the rates are not known, this takes the place of `deadline_nodes`.

_OVERALL_ACCURACY = 1e-6  # A time step has this accuracy where only the day's totals are wanted. A day has thousands.


class DayMetrics(NamedTuple):
    """The metrics of a day as [interval, column of `COLUMNS`], with a last row for the whole day."""

    table: Table
    errors: Table  # relative
    status: Count


Resolutions = Callable[[DaySizes, int], Resolution | None]  # the pass at a step, or None past the last one


def fits(config: PassConfig) -> bool:
    return config.shape.width <= limits.LEVEL_WIDTH and stored_numbers(config) <= limits.DAY_NUMBERS


class DayRefinement:
    """The client of `refine` for one day. `within` is the time of the service level.

    A relative error of `tol` ends the passes. If the day is `abstract`, as under `jit`, only the first are made.
    """

    def __init__(
        self,
        sizes: DaySizes,
        resolutions: Resolutions,
        day: Day,
        within: Array | float,
        tol: float = np.inf,
        abstract: bool = False,
    ) -> None:
        self.sizes, self.resolutions, self.tol, self.abstract = sizes, resolutions, tol, abstract
        self.day, self.within, self.basis = day, namespace(within).asarray(within, float), basis_of(day)
        self.passes: list[Pass] = []
        self.tables: list[Table] = []  # of those passes; NaN for one that failed
        self.step = 0  # of the last pass
        self.segments = 0  # of the best pass so far
        blank = np.full((len(day.length) + 1, len(COLUMNS)), np.nan)
        self.metrics = DayMetrics(table=blank, errors=blank, status=np.array(Status.NOT_CONVERGED))
        self.best: Resolution | None = None

    def _at(self, step: int) -> Resolution:
        resolution = self.resolutions(self.sizes, step)
        assert resolution is not None
        return resolution

    def _pass(self, resolution: Resolution, day: Day, within: Array, segments: int = 0) -> Pass:
        """Make one pass. A derivative needs a bound on the `segments` that a wait may span."""
        config, settings = resolution
        if segments:
            config = dataclasses.replace(config, segments=segments, series=int(settings.series))
        return (pass_by_pieces if self.sizes.by_pieces else one_pass)(config, settings, self.basis, day, within)

    def solve(self, rows: np.ndarray, steps: np.ndarray) -> Solves:
        """Make the passes at these steps, and return their tables, flattened."""
        self.step = int(steps[-1])
        *coarse, finest = chosen = [self._at(step) for step in steps]
        if self.abstract:
            segments = 0
            if is_traced(self.day, self.within):
                segments = min(len(self.day.length), _ABSTRACT_SEGMENTS) + _ABSTRACT_SEGMENTS // 2
            passes = [self._pass(each, *stop_gradient((self.day, self.within))) for each in coarse]
            passes.append(self._pass(finest, self.day, self.within, segments))
        else:
            note(f"{finest.config.shape.terms} terms, {finest.config.levels:,} levels")
            longest_first = chosen[::-1]
            passes = run_all(lambda each: jax.device_get(self._pass(each, self.day, self.within)), longest_first)[::-1]
        self.passes += passes
        self.tables += [_table(self.day, done) for done in passes]
        xp, tables = namespace(passes), stop_gradient(self.tables[-len(passes) :])
        values = [
            xp.where(xp.isfinite(table) | done.failed | done.truncated, table, _UNDEFINED).ravel()
            for table, done in zip(tables, passes)
        ]
        truncated = np.array([not self.abstract and bool(done.truncated & ~done.failed) for done in passes])
        no, paces = np.zeros(len(steps), bool), np.full(len(steps), USUAL_PACE)
        return Solves(values=xp.stack(values), repeats=no, paces=paces, truncated=truncated)

    def enlarge(self, rows: np.ndarray) -> np.ndarray:
        """Make room for a longer queue, and return whether that is within the limits."""
        if len(rows):
            self.sizes = self.sizes._replace(max_queue=rounded(QUEUE_GROWTH * self.sizes.max_queue))
        return np.full(len(rows), self._may_run(self.step))

    def _may_run(self, step: int) -> bool:
        """Return whether this pass is within the limits. If not, a day without an answer is too large."""
        if not (is_within := fits(self._at(step).config)) and self.best is None:
            self.metrics = self.metrics._replace(status=np.array(Status.TOO_LARGE))
        return is_within

    def review(self, latest: Latest) -> np.ndarray:
        """Keep the latest pass if it is usable, and return whether to make a finer one."""
        table, done = self.tables[-1], self.passes[-1]
        xp = namespace(table, latest.errors)
        with np.errstate(all="ignore"):
            errors = latest.errors.reshape(table.shape) / scales(self.day, stop_gradient(table))
            errors = xp.where(
                latest.errors.reshape(table.shape) == 0, 0, xp.nan_to_num(errors, nan=np.inf, posinf=np.inf)
            )
        good = ~(done.failed | done.truncated) & ((errors.max() < np.inf) | (self.step == 0))
        if self.abstract:
            self.metrics = DayMetrics(
                table * xp.where(good, 1, np.nan), errors, xp.where(good, Status.OK, Status.NOT_CONVERGED)
            )
            return np.zeros(1, bool)
        if good:
            self.metrics = DayMetrics(table, errors, np.array(Status.OK))
            self.best, self.segments = self._at(self.step), int(done.segments)
        error = float(errors.max()) if self.best is None or good else float(self.metrics.errors.max())
        if (good and error <= self.tol) or (following := self.resolutions(self.sizes, self.step + 1)) is None:
            return np.zeros(1, bool)
        allowed = _OPTIONAL_WORK if error <= _TOLERABLE else _REQUIRED_WORK if error <= _POOR else _MOST_WORK
        return np.array([fits(following.config) and work(following) * min(len(self.day.length), _INTERVALS) <= allowed])

    def run(self) -> "DayRefinement":
        """Make the passes, of which the first two go side by side. `metrics` then holds the result."""
        last = int(self.resolutions(self.sizes, 1) is not None)
        if self.abstract or self._may_run(last):
            refine(self, first=np.array([0]), last=np.array([last]))
        return self

    def with_derivatives(self, day: Day, within: Array) -> DayMetrics:
        """Return the final result as a function of the same day, traced."""
        assert self.best is not None
        done = self._pass(self.best, day, within, segments=rounded(self.segments + 1))
        status = namespace(done).where(done.failed | done.truncated, Status.NOT_CONVERGED, Status.OK)
        return DayMetrics(_table(day, done), self.metrics.errors, status)


def _table(day: Day, done: Pass) -> Table:
    """Return the metrics of a pass, or NaN if it failed."""
    return tabulate(day, done.sums) * namespace(done).where(done.failed | done.truncated, np.nan, 1)


class DayOptions(NamedTuple):
    """What a day is solved by, besides its arrays."""

    shape: Shape
    start: Start
    tol: float


def start_load(options: DayOptions, days: Day) -> Array:
    """Return the load per server that must be below 1 for the start to exist, or else 0."""
    xp, chain = namespace(days), days.chain
    if options.start == PERIODIC:  # a room that is finite at times throws nobody out, and bounds nothing
        weights = days.length
        bounded = (chain.is_impatient & (weights > 0)).any(-1) | (chain.capacity < UNLIMITED).all(-1)
    else:
        weights = indicator(np.arange(days.length.shape[-1]) == 0)
        bounded = (chain.is_impatient | (chain.capacity < UNLIMITED))[..., 0]
    admitted = xp.where(chain.capacity < UNLIMITED, 0, days.rate)
    arriving, serving = ((rates * weights).sum(-1) for rates in (admitted, chain.servers / days.mean))
    load = xp.where(bounded, 0, arriving / xp.where(serving > 0, serving, 1e-300))
    return stop_gradient(load) if options.start in (PERIODIC, STEADY) else np.zeros(load.shape)


def require_a_start(options: DayOptions, days: Day, empty: str = "start='empty'") -> None:
    """Raise if a day is to start from a steady or periodic state that does not exist.

    `empty` is how the caller's user asks for an empty start.
    """
    if backlog_of(options.start) > (capacity := days.chain.capacity[..., 0].min()):
        raise ValueError(f"{options.start} customers at the start do not fit into a capacity of {capacity}: give fewer")
    load = concrete_or_none(start_load(options, days))
    if load is None or (load < 1).all():
        return
    cause = f"the first interval has no steady state to start from: {instability(load.max())}"
    if options.start == PERIODIC:
        cause = (
            f"the day is overloaded on average, at {load.max():.4g} of what its servers can do, so the line grows from "
            "day to day and no periodic state exists. Add servers, or give a capacity or a patience"
        )
    raise SolveError(f"{cause}; or take {empty}", Status.UNSTABLE)


def failure(status: Status, subject: str = "the day") -> SolveError:
    """Return the error for a day that ended with this status."""
    cause = "did not converge: use a law with fewer phases, or a larger tol"
    if status == Status.TOO_LARGE:
        cause = (
            f"needs over {limits.DAY_NUMBERS:,} numbers for its levels: add servers where it is overloaded, give a "
            "capacity or a patience, or use a law with fewer phases"
        )
    return SolveError(f"{subject} {cause}", status)


def solve_days(options: DayOptions, days: Day, within: Array, sizes: DaySizes | None = None) -> DayMetrics:
    """Return the metrics of a flat batch of days. `within` has one time of the service level for each.

    `sizes` are those of a search that has already compiled a program with room for these days.
    """
    count, values = len(within), [concrete_or_none(leaf) for leaf in jax.tree.leaves(days)]
    known = None
    if all(value is not None for value in values):
        in_numpy = jax.tree.unflatten(jax.tree.structure(days), values)
        known = [in_numpy.at(index) for index in range(count)]
    times = concrete_or_none(within)
    sizes = sizes or DaySizes(
        shape=options.shape,
        start=options.start,
        servers=int(days.chain.servers.max()),
        max_queue=first_max_queue(days, known, options.start, options.tol),
        nodes=_ABSTRACT_NODES if known is None or times is None else max(map(deadline_nodes, known, times)),
    )
    resolutions = functools.partial(DaySizes.resolution_at, tol=options.tol)
    if known is None or times is None or staging():
        day_metrics = lax.map(
            lambda job: DayRefinement(sizes, resolutions, job[0], job[1], abstract=True).run().metrics, (days, within)
        )
        stable = start_load(options, days) < 1
        table = day_metrics.table * namespace(day_metrics).where(stable, 1, np.nan)[:, None, None]
        return day_metrics._replace(
            table=table, status=namespace(day_metrics).where(stable, day_metrics.status, Status.UNSTABLE)
        )

    with working("Carrying the queue through the day"):
        refined = run_all(
            lambda index: DayRefinement(sizes, resolutions, known[index], times[index], options.tol).run(), range(count)
        )
    each_day = [each.metrics for each in refined]
    for index in np.flatnonzero([day_metrics.status for day_metrics in each_day]):
        raise failure(Status(int(each_day[index].status)), "the day" if count == 1 else f"day {index}")
    if is_traced(days, within):
        each_day = [refined[index].with_derivatives(days.at(index), within[index]) for index in range(count)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *each_day)


def warn_of_errors(day_metrics: DayMetrics, tol: float, columns: tuple[str, ...]) -> None:
    """Warn of large errors in these columns, and of customers who are never served."""
    table, errors = concrete_or_none(day_metrics.table), concrete_or_none(day_metrics.errors)
    if table is None or errors is None:
        return
    errors = np.where(np.isin(COLUMNS, columns), errors, 0)
    if errors.max() > max(ACCEPTABLE, tol):
        worst = COLUMNS[errors.argmax() % len(COLUMNS)]
        message = (
            f"this day is not solved exactly: in its worst interval, the error of {worst} may be {errors.max():.2g} of "
            "the value. A law with fewer phases converges further"
        )
        warn(message)
    if "mean_wait" in columns and np.isinf(table).any():
        message = "the day ends with no servers, so some customers wait for ever: keep a server in the last interval"
        warn(message)


def _two_overall_passes(sizes: DaySizes) -> list[Resolution]:
    """Return a rougher pass and a rough one, which share a program."""
    config, settings = sizes.rough(_OVERALL_ACCURACY)
    terms = sizes.rough_terms
    fewer = terms if terms == sizes.all_terms else terms - terms // 3
    rougher = sizes.resolution(fewer, terms, _OVERALL_ACCURACY / 2, turn=1).settings
    config = dataclasses.replace(config, by_interval=False)
    return [
        Resolution(config, each._replace(nodes=np.zeros(0), node_weights=np.zeros(0))) for each in (rougher, settings)
    ]


def overall(options: DayOptions, days: Day) -> list[DayMetrics]:
    """Return one row for each of a flat batch of days, which share a program. They are good to about three digits.

    The service level means nothing.
    """
    known = [days.at(index) for index in range(len(days.length))]
    places = first_max_queue(days, known, options.start, _OVERALL_ACCURACY / FLOOR)
    sizes = DaySizes(options.shape, options.start, int(days.chain.servers.max()), places, nodes=0)

    def of_one(day: Day) -> DayMetrics:
        refined = DayRefinement(
            sizes, lambda sizes, step: dict(enumerate(_two_overall_passes(sizes))).get(step), day, 0.0
        )
        metrics = refined.run().metrics
        if metrics.status != Status.OK:
            return metrics._replace(table=metrics.table[-1], errors=metrics.errors[-1])
        rougher, table = refined.tables[-2:]
        return DayMetrics(table[-1], np.abs(table[-1] - rougher[-1]) / scales(day, table)[-1], metrics.status)

    return list(map(of_one, known))
