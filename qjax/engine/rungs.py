"""Solving a group of queues at one degree of its method's ladder."""

import jax
import numpy as np

from qjax.engine.grouping import Group, chunks_of_group
from qjax.engine.running import Results, Runner
from qjax.numerics.arrays import Array, namespace
from qjax.solvers import Ladder

GROWTH = 3  # of the levels, each time that a solve needs more
LEAST_DEGREES = 3  # that are tried whatever they cost, since fewer tell little of the error


def ladder_of(group: Group) -> Ladder:
    assert group.method.ladder is not None
    return group.method.ladder(group.shape)


def is_rough(runner: Runner) -> bool:
    return runner.options.goal is not None and runner.options.goal.rough


def at_degree(group: Group, degree: np.ndarray) -> Group:
    return group._replace(sizes=group.sizes._replace(degree=degree))


def solve_group(runner: Runner, group: Group) -> tuple[Results, np.ndarray]:
    """Return the results in the group's order, and the level that each queue must reach."""
    chunks = list(chunks_of_group(group, runner.problem.chain))
    members = np.concatenate([chunk.members for chunk in chunks])
    order = np.argsort(members)[np.argsort(np.argsort(group.rows))]
    return jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces)[order], *runner.run_all(chunks))


def columns_of(runner: Runner, results: Results) -> Array:
    pieces = [results.report.metrics, *(results.answers[question] for question in runner.questions)]
    return namespace(pieces).concatenate(pieces, 1)
