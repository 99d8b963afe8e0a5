"""Planning a batch: a method for each queue, and the chunks that solve them."""

import functools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.engine import progress
from qjax.engine.choice import able_methods, choose, size_message
from qjax.engine.chunks import Chunk, chunks_of, families, like_queues
from qjax.engine.padding import shared_shapes
from qjax.engine.running import Runner
from qjax.engine.sizing import sizes_of
from qjax.metrics.questions import needs
from qjax.model import features
from qjax.model.chain import Chain, Shape
from qjax.model.cost import Sizes
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.solvers import Method

_log = logging.getLogger(__name__)


class Attempt(NamedTuple):
    """Some queues of a flat batch that are to be solved, perhaps not for the first time."""

    rows: np.ndarray
    growth: int = 1  # of the levels of an unlimited room
    failed: tuple[Method, ...] = ()  # on these queues; only exact methods are tried after them


class Group(NamedTuple):
    """Queues that share a method, and everything static but their size."""

    method: Method
    shape: Shape
    rows: np.ndarray
    family: np.ndarray  # equal for queues that differ in capacity alone
    sizes: Sizes
    rival_seconds: np.ndarray

    def subset(self, index: np.ndarray) -> "Group":
        return self._replace(
            rows=self.rows[index],
            family=self.family[index],
            sizes=self.sizes.subset(index),
            rival_seconds=self.rival_seconds[index],
        )


class Plan(NamedTuple):
    groups: list[Group]
    refused: dict[int, tuple[Method, str]]  # the queues that are too large, with the nearest method and the reason


def chunks_of_group(group: Group, chain: Chain) -> Iterator[Chunk]:
    method, shape, sizes = group.method, group.shape, group.sizes
    layout = method.layout(shape, sizes)
    servers = layout.servers if shape.service_phases > 1 else np.minimum(layout.servers, 1)
    if shape.coupled and len(chain.arrivals.exits[0, 0]) > 1:  # the table has these configurations and no more
        servers = np.full_like(servers, np.minimum(chain.servers, chain.capacity).max())
    lanes = np.where(layout.shares, group.family, -1 - np.arange(len(servers)))
    # A ladder has padded its degrees itself, so those are kept apart like routes.
    routes = layout.route + 1j * servers * bool(method.ladder)
    for route in np.unique(routes).tolist():
        own = np.flatnonzero(routes == route)
        routed = shape.but(route=int(route.real), keep=layout.keep)
        shapes = shared_shapes(method, routed, sizes.subset(own), servers[own], layout.levels[own], lanes[own])
        for padded, cost, mask in shapes:
            mine = own[mask]
            parts = [mine[part] for part in like_queues(method, padded, cost, lanes[mine], sizes.subset(mine))]
            cut = functools.partial(chunks_of, method, padded, cost, chain, asked=bool(shape.keep))
            chunks = [chunk for part in parts for chunk in cut(group.rows[part], lanes[part], sizes.subset(part))]
            name = f"{method} at degree {sizes.degree[mine].max()}" if method.ladder else method.name
            _log.info(
                "%s: %d queues of %s, in %d chunks of %d", name, len(mine), padded, len(chunks), len(chunks[0].rows)
            )
            progress.note(
                f"{name}, {sizes.servers[mine].max():,} servers" + f", {len(mine):,} queues" * (len(mine) > 1)
            )
            yield from chunks


def _kinds(problem: Problem, rows: np.ndarray) -> Iterator[tuple[Shape, frozenset[str], np.ndarray]]:
    """Yield the shape, the features and the rows of each kind of room and patience."""
    unlimited, impatient = problem.chain.capacity[rows] == UNLIMITED, problem.impatient[rows]
    for kind in np.unique(2 * unlimited + impatient).tolist():
        shape = problem.shape.but(unlimited=kind >= 2, impatient=bool(kind % 2))
        present = {features.UNLIMITED_ROOM if shape.unlimited else features.FINITE_ROOM}
        if shape.impatient:
            present.add(features.PATIENCE)
        yield shape, problem.features | present, rows[2 * unlimited + impatient == kind]


def plan(runner: Runner, attempt: Attempt, least: np.ndarray) -> Plan:
    """Plan an attempt at a flat batch. `least` is for each queue a level that an unlimited room must reach."""
    problem, options, questions = runner.problem, runner.options, frozenset(runner.questions)
    chain, planned = problem.chain, Plan(groups=[], refused={})
    for shape, present, rows in _kinds(problem, attempt.rows):
        shape = shape.but(keep=needs(questions))
        methods = able_methods(options.method, present, questions)
        if attempt.failed:
            methods = [method for method in methods if method.exact and method not in attempt.failed]
        if not methods:
            continue
        family = np.arange(len(rows)) if shape.traced or questions else families(chain, rows)
        company = options.goal.company if options.goal else 1
        sizes = sizes_of(shape, chain, rows, family, least=least[rows], growth=attempt.growth, company=company)
        choice = choose(methods, shape, sizes, options, runner.blind)
        for place in np.unique(choice.place[choice.fits]).tolist():
            group = Group(
                method=methods[place],
                shape=shape,
                rows=rows,
                family=family,
                sizes=sizes,
                rival_seconds=choice.rival_seconds,
            )
            planned.groups.append(group.subset(np.flatnonzero(choice.fits & (choice.place == place))))
        messages: dict[tuple, str] = {}
        for index in np.flatnonzero(~choice.fits).tolist():
            method = methods[choice.place[index]]
            key = (sizes.servers[index], sizes.levels[index], method)
            if key not in messages:
                messages[key] = size_message(method, shape, sizes.subset(np.array([index])), present, questions)
            planned.refused[int(rows[index])] = (method, messages[key])
    return planned
