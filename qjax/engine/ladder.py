"""Raising the degree of a method until its answer is exact, or good enough, or the work allowed is spent.

The degrees are tried without derivatives, and only the last is solved again with them. Under `jit` nothing can be
decided on the way, so the cost model fixes the degree beforehand.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from qjax.engine.ascent import Ascent
from qjax.engine.choice import ANOTHER_METHOD, fits, full_degree
from qjax.engine.estimate import DEPTH, Estimate, column_names, estimate, is_probability
from qjax.engine.grouping import Group
from qjax.engine.options import NEEDED_WORK, SPARE_WORK
from qjax.engine.rungs import GROWTH, LEAST_DEGREES, at_degree, columns_of, is_rough, ladder_of, solve_group
from qjax.engine.running import Results, Runner
from qjax.errors import Status
from qjax.metrics.scalars import METRICS
from qjax.numerics.arrays import clipped, constant, is_traced, known, namespace, peek
from qjax.numerics.loops import void_unless


class Climbed(NamedTuple):
    """For the queues of a group."""

    results: Results
    doubts: Float[np.ndarray, "queue column"]
    unfinished: Bool[np.ndarray, " queue"]  # another exact method should try


def _judged(runner: Runner, group: Group, results: Results, found: Estimate) -> Results:
    """Return the results of the group's degrees with their verdict, and with probabilities inside their range."""
    report, names = results.report, column_names(runner.questions)
    columns = columns_of(runner, results)
    xp = namespace(columns, found)
    usable = (report.status == Status.OK) & ((found.error < np.inf) | is_rough(runner))
    values = clipped(xp.nan_to_num(columns, nan=0, posinf=np.inf), 0, np.where(is_probability(names), 1, np.inf))
    values = xp.where(found.zeroed, 0, values)
    if is_traced(columns):
        values = void_unless(usable[:, None], values, columns)
    else:
        values = xp.where(usable[:, None], values, np.nan)
    started = (report.status == Status.OK) | (report.status == Status.NOT_CONVERGED)
    report = report._replace(
        metrics=values[:, : len(METRICS)],
        status=xp.where(started & ~usable, Status.NOT_CONVERGED, report.status),
        iterations=xp.where(started, np.minimum(group.sizes.degree, full_degree(group.shape, group.sizes)), 0),
        error=xp.where(report.status == Status.OK, found.error, report.error),
        exact=usable & (found.strict <= runner.options.tol),
    )
    return Results(report=report, answers={question: values[:, names == question] for question in runner.questions})


def _fixed_degrees(runner: Runner, group: Group) -> list[np.ndarray]:
    """Return the last few degrees up to the highest that the spare work allows, each for every queue."""
    ladder, full = ladder_of(group), full_degree(group.shape, group.sizes)
    goal = runner.options.goal
    steps = [degree for degree in ladder.degrees if degree <= ladder.usual]
    last = np.full(len(full), steps[LEAST_DEGREES - 1])
    for degree in steps[LEAST_DEGREES:]:
        cost = group.method.cost(group.shape, group.sizes._replace(degree=np.minimum(degree, full)))
        allowed = NEEDED_WORK if degree <= ladder.rough else goal.spare_work if goal else SPARE_WORK
        last[(cost.seconds <= allowed) & fits(group.method, cost)] = degree
    last = np.minimum(last, runner.options.max_iterations)
    degrees = [np.where(last >= full, full + 1, last)]
    for _ in range(0 if is_rough(runner) else LEAST_DEGREES - 1):
        lower = np.array(steps)[np.maximum(np.searchsorted(steps, degrees[-1]) - 1, 0)]
        degrees.append(np.where(last >= full, full, lower))
    return degrees


def _without_derivatives(runner: Runner) -> Runner:
    problem = runner.problem
    chain, counts, questions = jax.tree.map(
        lambda leaf: constant(leaf) if peek(leaf) is None else known(leaf),
        (problem.chain, problem.counts, runner.questions),
    )
    problem = problem._replace(chain=chain, counts=counts, shape=problem.shape.but(traced=False))
    return runner._replace(problem=problem, questions={name: questions[name] for name in runner.questions})


def _climb_blind(runner: Runner, group: Group, plain: Runner) -> Climbed:
    if group.shape.arrival_phases > 1:  # there is no second attempt with more levels
        group = group._replace(sizes=group.sizes._replace(growth=group.sizes.growth * GROWTH))
    degrees = _fixed_degrees(runner, group)
    results, _ = solve_group(runner, at_degree(group, degrees[0]))
    lower = [
        columns_of(plain, solve_group(plain, at_degree(group, each)._replace(shape=group.shape.but(traced=False)))[0])
        for each in degrees[1:]
    ]
    history = [constant(columns_of(runner, results)), *lower]
    history += history[-1:] * (DEPTH - len(history))
    tried = np.ones(len(group.rows), int) + sum(
        (higher > lower).astype(int) for higher, lower in zip(degrees, degrees[1:])
    )
    again = degrees[0] > full_degree(group.shape, group.sizes)
    found = estimate(
        jax.numpy.stack(history), np.asarray(tried), again, results.report.error, column_names(runner.questions)
    )
    nothing = np.zeros(found.doubts.shape)
    return Climbed(
        results=_judged(runner, at_degree(group, degrees[0]), results, found),
        doubts=nothing,
        unfinished=nothing[:, 0] > 0,
    )


def climb(runner: Runner, group: Group) -> Climbed:
    """Solve a group whose method has a ladder."""
    plain = _without_derivatives(runner)
    if runner.blind:
        return _climb_blind(runner, group, plain)
    ascent = Ascent(plain, group._replace(shape=group.shape.but(traced=False)))
    ascent.run()
    group = at_degree(group._replace(sizes=ascent.group.sizes), ascent.degree)
    results = ascent.results
    if results is None or is_traced(runner.problem.chain, runner.questions):
        results, _ = solve_group(runner._replace(advance=None), group)
    results = _judged(runner, group, results, ascent.estimate)
    status, exact = known(results.report.status), known(results.report.exact)
    goal = runner.options.goal
    if goal is None:
        falls_short = ~exact
    elif goal.judge is None:  # a result to keep, which is worth making exact if that is quick
        falls_short = (ascent.wanting | (~exact & (group.rival_seconds < ANOTHER_METHOD))) & (not goal.rough)
    else:
        falls_short = ascent.wanting
    unfinished = (
        falls_short & (group.rival_seconds < np.inf) & ((status == Status.OK) | (status == Status.NOT_CONVERGED))
    )
    return Climbed(results=results, doubts=np.asarray(ascent.estimate.doubts), unfinished=unfinished)
