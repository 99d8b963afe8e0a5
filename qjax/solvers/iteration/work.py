"""The work of iterating on every level. See `benchmarks/costs.py`."""

import numpy as np

from qjax.model.chain import Shape
from qjax.model.cost import Amount, Cost, Sizes, level_states, seconds
from qjax.solvers import Layout

_LEAST_ITERATIONS = 25  # with one more for each server,
_MOST_ITERATIONS = 150  # up to this many
_DISPATCHES = 500  # in one iteration
_TOUCHES = 40  # of each state in one iteration
_TOUCHES_A_MOVE = 3  # more, for each move between phases and each step of the relaxation
_COPIES = 5  # of all states, that one pass reads and writes


def iteration_cost(shape: Shape, sizes: Sizes, width: Amount) -> Cost:
    """Return the cost of iterating on levels of this many states."""
    states = sizes.levels * width
    steps = shape.arrival_phases * shape.arrival_moves + shape.service_phases * bool(shape.service_moves)
    moves = shape.arrival_phases + len(shape.service_moves)
    iterations = np.minimum(_LEAST_ITERATIONS + sizes.servers, _MOST_ITERATIONS)
    each = seconds(touches=states * (_TOUCHES + _TOUCHES_A_MOVE * steps * moves), dispatches=_DISPATCHES)
    return Cost(seconds=iterations * each, working=_COPIES * states, width=width, levels=sizes.levels, kept=states)


def full_cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of iterating on the full state description."""
    return iteration_cost(shape, sizes, level_states(shape, sizes.servers))


def full_layout(shape: Shape, sizes: Sizes) -> Layout:
    return Layout(servers=sizes.servers, levels=sizes.levels)
