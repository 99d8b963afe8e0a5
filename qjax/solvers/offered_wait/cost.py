"""The resolutions of the offered wait, their work, and the programs that they run in."""

from typing import Any, NamedTuple

import numpy as np

from qjax.model.chain import Chain, Keep, Service, Shape, gap_law, squared_cv
from qjax.numerics.arrays import round_up, stop_gradient
from qjax.solvers import Layout, Resolutions
from qjax.solvers.cost import COMPILE_SECONDS, Cost, Sizes, seconds
from qjax.solvers.expansion import widths
from qjax.solvers.expansion.cost import depth_of_floor, step_seconds
from qjax.solvers.offered_wait.solution import Inputs

_CELLS = 6 * 2 ** np.arange(10)  # The steps have these cells. Twice as many gain a factor of 16.
_CELL_PACE = 1 / 12  # Where only the cells change, a change is assumed to be at least this share of the one before.
_CELL_ROOMS = _CELLS[[2, 4, 6, 9]]  # Programs have room for these numbers of cells.
# A program for over two phases has this many terms at least, so that the first three steps share one.
_LEAST_TERMS = 32
_ONE_ROW_TERMS = (8, 16, 32)  # Programs for a law of two phases have these terms.
_SERIES_PRODUCTS = 11  # The first stretch of a half cell takes this many products of the equations' whole matrix.
# That stretch is typically doubled this often, with this many products each time.
_DOUBLINGS, _DOUBLING_PRODUCTS = 6, 12
# One half cell touches each entry of a block this often, and starts this many operations.
_TOUCHES, _DISPATCHES = 200, 300
_COPIES = 16  # A half cell works on this many copies of a block.


class OfferedWaitSettings(NamedTuple):
    """What a program of the offered wait is specialised to, besides its terms."""

    cells: Any  # the most that it has room for


def resolutions(shape: Shape, chain: Chain, max_degree: int) -> Resolutions:
    """Return the widths of the expansion, each with twice the cells; and after the last width, more cells alone."""
    expansion = widths.resolutions(shape, chain, max_degree)
    is_stepped = chain.patience is not None and chain.patience.is_stepped
    is_new = (expansion.terms > 0) & (is_stepped | ~expansion.repeats)
    count = expansion.terms.shape[1] if is_stepped else len(_CELLS)
    width = np.minimum(np.arange(count), is_new.sum(1, keepdims=True) - 1)  # each step's, among the expansion's
    terms, degrees, repeats, paces = (np.take_along_axis(part, width, 1) for part in expansion[:4])
    only_cells = width < np.arange(count)
    # More cells say nothing of the terms that are still left out.
    exists = ~only_cells | (expansion.repeats.any(1, keepdims=True) & (not is_stepped))
    cells = np.broadcast_to(chain.patience.knots.shape[-1] // 2 if is_stepped else _CELLS, terms.shape)  # type: ignore[union-attr]

    def inputs(padded: Shape, queues: np.ndarray, steps: np.ndarray, lanes: Chain) -> Inputs:
        fixed = stop_gradient(lanes)
        service = Service._make(part[:, 0, 0] for part in fixed.service)
        return Inputs(
            servers=expansion.inputs(padded, queues, width[queues, steps], lanes),
            cells=cells[queues, steps],
            variability=(squared_cv(gap_law(fixed)) + squared_cv(service)) / 2,
        )

    return Resolutions(
        terms=np.where(exists, terms, -1),
        degrees=degrees,
        repeats=repeats,
        paces=np.where(only_cells, _CELL_PACE, np.maximum(paces, _CELL_PACE)),
        least_error=expansion.least_error,
        inputs=inputs,
        cells=cells,
        optional_terms=expansion.optional_terms,
    )


def _free_levels(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the levels with a free server that are visited."""
    busy = np.minimum(sizes.load, 1) * sizes.servers
    return np.fmin(sizes.servers - busy + depth_of_floor(shape, busy) * sizes.growth, sizes.servers)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of a queue at `sizes.terms` and `sizes.cells`, or in a program of `shape.terms`."""
    terms = np.maximum(np.maximum(sizes.terms, shape.terms), 1)
    states, both = 1.0 * shape.arrival_phases * terms, 1.0 * (shape.arrival_phases + shape.channels) * terms
    flops = 2 * (_SERIES_PRODUCTS * both**3 + _DOUBLINGS * _DOUBLING_PRODUCTS * (both / 2) ** 3)
    a_half = seconds(flops=flops, touches=_TOUCHES * states**2, dispatches=_DISPATCHES)
    levels, halves = _free_levels(shape, sizes), 2 * sizes.cells + 3
    return Cost(
        seconds=halves * a_half + levels * step_seconds(shape, terms),
        working=_COPIES * states**2,
        width=states,
        levels=levels,
        kept=2 * np.maximum(halves, 2 * shape.settings.cells if shape.settings else 0) * states**2,
    )


def layout(shape: Shape, sizes: Sizes) -> Layout:
    """Return the programs. A small job takes more room for cells and terms, and so fewer programs."""
    if shape.traced or shape.service_phases == 1:
        terms = sizes.terms
    else:
        terms = round_up(sizes.terms, steps=1, least=_LEAST_TERMS if shape.service_phases > 2 else _ONE_ROW_TERMS[0])
        for wider in _ONE_ROW_TERMS:
            one_queue = cost(shape.but(terms=wider), sizes._replace(cells=0 * sizes.cells + _CELLS[3])).seconds
            terms = np.where(one_queue * sizes.job_lanes < COMPILE_SECONDS / 4, np.maximum(terms, wider), terms)
    room = sizes.cells
    for larger in () if shape.traced else _CELL_ROOMS:
        spare = seconds(touches=8 * larger * (shape.arrival_phases * terms) ** 2.0, dispatches=40.0 * larger)
        room = np.where(spare * sizes.job_lanes < COMPILE_SECONDS / 16, np.maximum(room, larger), room)
    room = room if shape.traced else _CELL_ROOMS[np.minimum(np.searchsorted(_CELL_ROOMS, room), len(_CELL_ROOMS) - 1)]
    return Layout(
        servers=np.zeros_like(sizes.servers),
        levels=np.where(shape.traced, np.ceil(_free_levels(shape, sizes)), 0).astype(np.int64),
        keep=min(shape.keep, Keep.WAITS),
        settings=OfferedWaitSettings(cells=room),
        terms=terms,
        shape=shape.but(service_phases=0, service_moves=()),
    )
