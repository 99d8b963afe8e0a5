"""Ever finer passes through a day, until two agree or the work allowed is spent.

Each pass has a higher degree, more accurate steps and more nodes than the one before, so that their differences show
every kind of error.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import numpy as np

from qjax import limits
from qjax.engine.estimate import DEPTH, remaining_errors
from qjax.engine.options import GOOD
from qjax.engine.progress import note
from qjax.errors import Status
from qjax.numerics.arrays import Array, Count, Scalar, constant, is_traced, namespace
from qjax.numerics.devices import run_all
from qjax.transient.day import Day
from qjax.transient.measures import COLUMNS, Table, scales, tabulate
from qjax.transient.passes import Pass, one_pass
from qjax.transient.sizing import Rung, Sizes, rounded, stored_numbers, work

# The work that one pass may take over a day of 48 intervals. A shorter day may take as much, and a longer one more.
_INTERVALS = 48
_SPARE_WORK = 2.5  # to make a good answer exact
_NEEDED_WORK = 8.0  # while the answer is not yet good
_RESCUING_WORK = 100.0  # while it may be wrong by
_POOR = 0.3  # this share
_LOW_DEGREE = 3  # below which an answer is seldom good
_ROOMIER = 3  # times the places, after the line has outgrown them
_UNSEEN_LEGS = 64  # intervals, and as many doublings, that a wait may span where the rates are not known


class Found(NamedTuple):
    table: Table
    errors: Table  # relative
    status: Count


class Climbed(NamedTuple):
    found: Found
    rung: Rung  # the last one
    legs: int


def _compared(day: Day, tables: list[Table]) -> Table:
    """Return the errors of the last table. An entry that no pass gives a finite value has none."""
    xp = namespace(tables)
    history = constant(xp.stack([tables[max(len(tables) - 1 - back, 0)] for back in range(DEPTH)]))
    with np.errstate(all="ignore"):
        doubts = remaining_errors(history, np.array([len(tables)]), np.array([False]))
        undefined = ~xp.isfinite(history[0]) & ~xp.isfinite(history[1])
        return xp.where(undefined, 0, xp.nan_to_num(doubts / scales(day, history[0]), nan=np.inf, posinf=np.inf))


def fits(rung: Rung) -> bool:
    return rung.plan.shape.width <= limits.LEVEL_WIDTH and stored_numbers(rung.plan) <= limits.DAY_NUMBERS


def _affordable(rung: Rung, day: Day, error: float) -> bool:
    allowed = _SPARE_WORK if error <= GOOD else _NEEDED_WORK if error <= _POOR else _RESCUING_WORK
    return fits(rung) and work(rung.plan) * min(len(day.length), _INTERVALS) <= allowed


def _first_rungs(sizes: Sizes, day: Day, tol: float) -> list[Rung]:
    """Return the passes that are all but sure to be needed: two, or three if their degrees are low."""
    first, second, *third = itertools.islice(sizes.rungs(tol), 3)
    low = second.effort.degree < min(_LOW_DEGREE, sizes.servers) and sizes.shape.service_phases > 1 and tol <= GOOD
    return [first, second, *(rung for rung in third if low and _affordable(rung, day, _POOR))]


def run(rung: Rung, day: Day, within: float) -> Pass:
    """Return one pass through a day whose values are known."""
    return jax.device_get(one_pass(*rung, day, np.array(within, float)))


def roomier(sizes: Sizes) -> Sizes:
    return sizes._replace(places=rounded(_ROOMIER * sizes.places))


def climb(sizes: Sizes, day: Day, within: float, tol: float) -> Climbed:
    """Return the metrics of a day whose values are known."""
    turn = _first_rungs(sizes, day, tol)
    rungs = itertools.islice(sizes.rungs(tol), len(turn), None)
    blank = np.full((len(day.length) + 1, len(COLUMNS)), np.nan)
    if not fits(turn[-1]):
        return Climbed(Found(blank, blank, np.array(Status.TOO_LARGE)), turn[-1], 0)
    best, tables = Climbed(Found(blank, blank, np.array(Status.NOT_CONVERGED)), turn[-1], 0), list[Table]()
    error = np.inf
    while True:
        note(f"degree {turn[-1].effort.degree}, {turn[-1].plan.levels:,} levels")
        passes = run_all(lambda rung: run(rung, day, within), turn[::-1])[::-1]  # the longest first
        if passes[-1].cramped and not passes[-1].failed:
            return climb(roomier(sizes), day, within, tol)
        tables += [tabulate(day, done.sums) for done in passes if not (done.failed or done.cramped)]
        if len(tables) > 1 and not passes[-1].failed:
            errors = _compared(day, tables)
            if (error := float(errors.max())) < np.inf:
                best = Climbed(Found(tables[-1], errors, np.array(Status.OK)), turn[-1], int(passes[-1].legs))
        turn = list(itertools.islice(rungs, 1))
        if error <= tol or not turn or not _affordable(turn[0], day, error):
            return best


def with_derivatives(climbed: Climbed, day: Day, within: Scalar) -> Found:
    """Return the same metrics as a function of the day."""
    if climbed.found.status != Status.OK:
        return climbed.found._replace(table=climbed.found.table * day.rate.sum())
    plan = dataclasses.replace(climbed.rung.plan, legs=rounded(climbed.legs + 1))
    return _judged(one_pass(plan, climbed.rung.effort, day, within), day, climbed.found.errors)


def _judged(done: Pass, day: Day, errors: Table) -> Found:
    xp = namespace(done, errors)
    good = ~(done.failed | done.cramped) & (errors.max() < np.inf)
    table = tabulate(day, done.sums) * xp.where(good, 1, np.nan)
    return Found(table, errors, xp.where(good, Status.OK, Status.NOT_CONVERGED))


def unseen(sizes: Sizes, day: Day, within: Array, tol: float) -> Found:
    """Return the metrics of a day whose values are not known yet, from passes that are fixed in advance."""
    chosen = _first_rungs(sizes, day, tol)
    tables = [tabulate(constant(day), one_pass(*rung, constant(day), constant(within)).sums) for rung in chosen[:-1]]
    plan, effort = chosen[-1]
    legs = min(len(day.length), _UNSEEN_LEGS) + _UNSEEN_LEGS // 2
    done = one_pass(dataclasses.replace(plan, legs=legs * is_traced(day, within)), effort, day, within)
    return _judged(done, day, _compared(day, [*tables, tabulate(day, done.sums)]))
