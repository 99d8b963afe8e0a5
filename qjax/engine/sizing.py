"""What the cost model needs to know of each queue, found before anything is compiled."""

import numpy as np

from qjax.model.chain import Chain, Shape
from qjax.model.cost import Sizes, level_states
from qjax.numerics.arrays import known, peek

# The first guess at the levels that an unlimited room needs. `benchmarks/costs.py` counts how often it is too low.
_MARKOV_ROOM = 20  # with exponential times, whose tail is geometric from the start
_LEAST_ROOM = 100  # otherwise this,
_ROOM_A_ROOT = 40  # and this for each unit of the root of the servers
_WIDE = 2000  # states in a level, from which a second attempt is cheaper than spare levels,
_WIDE_SHARE = 0.65  # so that the guess is this much of the usual one
_JIT_FACTOR = 8  # under `jit` there is no second attempt, so the guess is this much larger,
_JIT_STATES = 5e5  # if the room then has no more states than this
_FAINT_LEAK = 1e-9  # of the fastest rate: the time spent before it is all but the long-run shares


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


def _load_and_patience(chain: Chain, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the load per server and the patience in mean services, by the last laws of each table. NaN under `jit`."""
    parts = [peek(part) for part in (*chain.arrivals, *chain.service, chain.abandon_rate)]
    if any(part is None for part in parts):
        return np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    moves, exits, restart, start, progress, finish = (
        known(part)[rows, -1, 0] for part in (*chain.arrivals, *chain.service)
    )

    def time_in_phases(start: np.ndarray, moves: np.ndarray, leak: np.ndarray) -> np.ndarray:
        unit = np.eye(moves.shape[-1])
        leaving = (moves.sum(-1) + leak)[..., None] * unit - moves
        regular = np.linalg.slogdet(leaving).sign > 0
        return np.linalg.solve(np.where(regular[:, None, None], leaving, unit).swapaxes(1, 2), start[..., None])[..., 0]

    with np.errstate(all="ignore"):  # a queue that is invalid is found later
        cycle = moves + exits @ restart
        faint = _FAINT_LEAK * cycle.max((1, 2))[:, None]
        shares = time_in_phases(restart[:, 0], cycle, faint)
        rate = (shares * exits.sum(-1)).sum(1) / shares.sum(1)
        mean = time_in_phases(start, progress, finish).sum(1)
        load = rate * mean / np.asarray(chain.servers)[rows]
        return np.where(load > 0, load, 1.0), np.nan_to_num(
            1 / (known(chain.abandon_rate)[rows] * mean), nan=1.0, posinf=np.inf
        )


def sizes_of(
    shape: Shape, chain: Chain, rows: np.ndarray, family: np.ndarray, *, least: np.ndarray, growth: int, company: int
) -> Sizes:
    """Return what decides the cost of these queues of a flat batch."""
    levels = _first_levels(shape, chain, rows, growth)
    load, patience = _load_and_patience(chain, rows)
    if shape.traced_counts or chain.arrivals.exits.shape[1] > 1:  # the load says nothing of which levels matter
        load = np.full(len(rows), np.nan)
    return Sizes(
        servers=np.minimum(chain.servers[rows], chain.capacity[rows]),
        steady_from=np.asarray(chain.steady_from)[rows],
        levels=np.maximum(levels, least + 2) if shape.unlimited else levels,
        sharing=np.bincount(family)[family],
        company=np.full(len(rows), max(len(np.unique(family)), company)),
        load=load,
        patience=patience,
        least=least,
        growth=np.full(len(rows), growth),
        degree=np.zeros(len(rows), np.int64),
    )
