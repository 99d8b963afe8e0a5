"""Planning a batch: a method for each queue, and the chunks that solve them."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.engine.choice import able_methods, choose, size_message
from qjax.engine.chunks import Chunk, chunks_of, families
from qjax.engine.padding import shared_shapes
from qjax.metrics.questions import needs
from qjax.model import features
from qjax.model.chain import Chain, Shape
from qjax.model.cost import Sizes, level_states
from qjax.model.problem import Problem
from qjax.model.queue import UNLIMITED
from qjax.numerics.arrays import peek
from qjax.solvers import Method

# The first guess at the levels that an unlimited room needs. `benchmarks/costs.py` counts how often it is too low.
_MARKOV_ROOM = 20  # with exponential times, whose tail is geometric from the start
_LEAST_ROOM = 100  # otherwise this,
_ROOM_A_ROOT = 40  # and this for each unit of the root of the servers
_WIDE = 2000  # states in a level, from which a second attempt is cheaper than spare levels,
_WIDE_SHARE = 0.65  # so that the guess is this much of the usual one
_JIT_FACTOR = 8  # under `jit` there is no second attempt, so the guess is this much larger,
_JIT_STATES = 5e5  # if the room then has no more states than this

_log = logging.getLogger(__name__)


class Attempt(NamedTuple):
    """Some queues of a flat batch that are to be solved, perhaps not for the first time."""

    rows: np.ndarray
    growth: int = 1  # of the levels of an unlimited room
    failed: tuple[Method, ...] = ()  # on these queues; only exact methods are tried after them


class Plan(NamedTuple):
    chunks: list[Chunk]
    refused: dict[int, tuple[Method, str]]  # the queues that are too large, with the nearest method and the reason


def _first_levels(shape: Shape, chain: Chain, rows: np.ndarray, growth: int) -> np.ndarray:
    """Return the levels to make room for. An unlimited room that needs more is planned again with more `growth`."""
    if not shape.unlimited:
        return np.asarray(chain.capacity)[rows] + 1
    steady = np.asarray(chain.steady_from)[rows]
    if shape.geometric and shape.arrival_phases == shape.service_phases == 1:
        return steady + _MARKOV_ROOM * growth
    width = level_states(shape, np.asarray(chain.servers)[rows])
    room = (_LEAST_ROOM + _ROOM_A_ROOT * np.sqrt(steady)) * np.where(width > _WIDE, _WIDE_SHARE, 1) * growth
    if any(peek(rates) is None for rates in (chain.arrivals.exits, chain.service.exits, chain.abandon_rate)):
        room = np.maximum(room, np.minimum(_JIT_FACTOR * room, _JIT_STATES / width))
    return steady + room.astype(np.int64)


def _chunks(
    method: Method, shape: Shape, chain: Chain, rows: np.ndarray, family: np.ndarray, sizes: Sizes
) -> Iterator[Chunk]:
    """Yield the chunks of queues that share a method, and everything static but their size."""
    layout = method.layout(shape, sizes)
    servers = layout.servers if shape.service_phases > 1 else np.minimum(layout.servers, 1)
    if shape.coupled and len(chain.arrivals.exits[0, 0]) > 1:  # the table has these configurations and no more
        servers = np.full_like(servers, np.minimum(chain.servers, chain.capacity).max())
    lane_labels = np.where(layout.shares, family, -1 - np.arange(len(rows)))
    routes = np.broadcast_to(layout.route, len(rows))
    for route in np.unique(routes).tolist():
        own = np.flatnonzero(routes == route)
        routed = shape.but(route=route, keep=layout.keep)
        for padded, cost, mask in shared_shapes(method, routed, sizes.subset(own), servers[own], layout.levels[own]):
            chunks = list(chunks_of(method, padded, cost, chain, rows[own[mask]], lane_labels[own[mask]]))
            lanes = len(chunks[0].rows)
            _log.info("%s: %d queues of %s, in %d chunks of %d", method, mask.sum(), padded, len(chunks), lanes)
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


def plan(problem: Problem, attempt: Attempt, choice: str, questions: frozenset[str], least: np.ndarray) -> Plan:
    """Plan an attempt at a flat batch. `least` is for each queue a level that an unlimited room must reach."""
    chain, planned = problem.chain, Plan(chunks=[], refused={})
    for shape, present, rows in _kinds(problem, attempt.rows):
        shape = shape.but(keep=needs(questions))
        methods = able_methods(choice, present, questions)
        if attempt.failed:
            methods = [method for method in methods if method.exact and method not in attempt.failed]
        if not methods:
            continue
        family = np.arange(len(rows)) if shape.traced or questions else families(chain, rows)
        levels = _first_levels(shape, chain, rows, attempt.growth)
        sizes = Sizes(
            servers=np.minimum(chain.servers[rows], chain.capacity[rows]),
            steady_from=np.asarray(chain.steady_from)[rows],
            levels=np.maximum(levels, least[rows] + 2) if shape.unlimited else levels,
            sharing=np.bincount(family)[family],
        )
        places, fitting = choose(methods, shape, sizes)
        for place in np.unique(places[fitting]).tolist():
            own = np.flatnonzero(fitting & (places == place))
            planned.chunks.extend(_chunks(methods[place], shape, chain, rows[own], family[own], sizes.subset(own)))
        messages: dict[tuple, str] = {}
        for index in np.flatnonzero(~fitting).tolist():
            method, key = methods[places[index]], (sizes.servers[index], sizes.levels[index], places[index])
            if key not in messages:
                messages[key] = size_message(method, shape, sizes.subset(np.array([index])), present, questions)
            planned.refused[int(rows[index])] = (method, messages[key])
    return planned
