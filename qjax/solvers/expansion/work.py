"""The work of the expansion at one degree, and the degrees that it climbs. See `benchmarks/costs.py`."""

import functools
from typing import Any

import numpy as np

from qjax.model.chain import Keep, Shape
from qjax.model.cost import COMPILE_SECONDS, KEPT_MATRICES, Cost, Sizes, level_states, seconds
from qjax.solvers import Ladder, Layout

WINDOW, GEOMETRIC = 0, 1  # routes: a room that ends, or one that is summed in closed form

# A third of the usual limit, since the result and its copy for an answer are both held.
KEPT_TERMS = KEPT_MATRICES._replace(most=KEPT_MATRICES.most // 3)

_DEVIATIONS = 8  # of the number in the system, which leave a chance of about 1e-15
_BURSTS = 2  # times as many for arrivals that are not Poisson, whose variance is not worth finding
_SPARE_LEVELS = 16  # more, since a small queue is far from normal
_E_FOLDS = 60  # by the load's decay, after which even twice as variable a queue has ended

_STEP_FLOPS = 6  # times the cube of the width: an inverse and two products
_STEP_TOUCHES = 25  # of each entry of a level's matrix
_STEP_DISPATCHES = 10
_GEOMETRIC_STEPS = 25  # that cost as much as closing a geometric room and one point of its wait
_WAIT_TOUCHES = 200  # of each kept term, by the steps of a typical uniformization
_COPIES = 3  # of a level's matrix that a step works on
_KEPT_A_MATRIX = 64  # kept levels that weigh on the cache like one more working matrix

_USUAL_LEVELS = 200  # of a queue, when deciding how far to pad its degree
_NARROW = 128  # states, up to which spare kept levels cost less than another compiled shape
_LEAST_KEPT = 256  # levels in such a shape, if the room is unlimited


@functools.cache
def _degrees(phases: int) -> tuple[int, ...]:
    """Return degrees that each take about one and a half to five times the work of the one before."""
    degrees = [0, 2, 4, 6] if phases <= 2 else [0, 1, 2, 3, 4, 5, 6]
    while degrees[-1] < 10**4:
        degrees.append(degrees[-1] + max(2 ** int(np.log2(degrees[-1] / 3)), 2))
    return tuple(degrees)


def ladder(shape: Shape) -> Ladder:
    if shape.service_phases <= 2:
        return Ladder(degrees=_degrees(2), rough=4, lucky=12, usual=20)
    return Ladder(degrees=_degrees(3), rough=3, lucky=8, usual=12)


def _spread(shape: Shape, mean: Any) -> Any:
    """Return how far from this mean a count of arrivals may be."""
    return _DEVIATIONS * (1 if shape.arrival_phases == 1 else _BURSTS) * mean**0.5 + _SPARE_LEVELS


def depth_of_floor(shape: Shape, busy: Any) -> Any:
    """Return how far below the mean of the busy servers the levels hold no mass."""
    return _spread(shape, busy) - _SPARE_LEVELS * (shape.arrival_phases == 1)  # Poisson's lower tail is thin


def _routes(shape: Shape, sizes: Sizes) -> np.ndarray:
    """The closed forms of the distributions need laws that no longer change once all servers are busy."""
    return np.where(shape.geometric & ((sizes.steady_from == sizes.servers) | (not shape.keep)), GEOMETRIC, WINDOW)


def _levels(shape: Shape, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that are visited with a server free, and with none."""
    busy = np.minimum(sizes.load, 1) * sizes.servers
    depth = np.minimum(sizes.servers - busy + depth_of_floor(shape, busy) * sizes.growth, sizes.servers)
    unknown = np.isnan(sizes.load) | (shape.keep == Keep.LEVELS) | shape.finite_source | shape.traced_counts
    low = np.where(unknown | (sizes.steady_from > sizes.servers), sizes.servers, depth)
    room = sizes.levels - sizes.servers
    if shape.unlimited and shape.impatient and shape.keep < Keep.LEVELS:
        arriving = sizes.load * sizes.servers * sizes.patience  # within one mean patience
        surplus = np.maximum(arriving * (1 - 1 / sizes.load), 0)
        if_patient = _E_FOLDS / np.maximum(1 - sizes.load, 1e-9)
        reach = surplus + np.minimum(1.5 * _spread(shape, arriving), if_patient)
        room = np.where(np.isnan(reach), room, sizes.steady_from - sizes.servers + reach * sizes.growth)
    return low, np.where(_routes(shape, sizes) == GEOMETRIC, sizes.steady_from - sizes.servers + 1, room)


def _kept_levels(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the levels whose matrices are stored, for a distribution or a derivative."""
    low, high = _levels(shape, sizes)
    if shape.traced or shape.keep == Keep.LEVELS:
        return low + high + 1
    return np.where((shape.keep == Keep.WAITS) & (_routes(shape, sizes) == WINDOW), high + 1, 0)


def _step_seconds(width: np.ndarray) -> np.ndarray:
    return seconds(flops=_STEP_FLOPS * width**3, touches=_STEP_TOUCHES * width**2, dispatches=_STEP_DISPATCHES)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost at `sizes.degree`."""
    width = level_states(shape, sizes.degree)
    low, high = _levels(shape, sizes)
    kept = np.maximum(_kept_levels(shape, sizes), shape.levels)
    steps = (low + high) / sizes.sharing + np.where(_routes(shape, sizes) == GEOMETRIC, _GEOMETRIC_STEPS, 1)
    return Cost(
        seconds=steps * _step_seconds(width) + seconds(touches=_WAIT_TOUCHES * kept * width * bool(shape.keep)),
        working=width**2 * (_COPIES + kept / _KEPT_A_MATRIX),
        width=width,
        levels=low + high,
        kept=kept * width**2,
    )


def _padded_degree(shape: Shape, degree: int, company: int) -> int:
    """Return the degree to make room for. Neighbours share a program while that wastes less than compiling takes."""
    steps, usual = np.array(ladder(shape).degrees), ladder(shape).usual
    steps = steps[steps <= usual] if degree <= usual else steps[steps > usual]
    time = company * _USUAL_LEVELS * _step_seconds(level_states(shape, steps))
    first = 0
    for last in range(len(steps)):
        ends_here = last + 1 == len(steps) or (time[last + 1] - time[first : last + 1]).sum() > 2 * COMPILE_SECONDS
        if ends_here and steps[last] >= degree:
            return int(steps[last]) if first < last else degree
        first = last + 1 if ends_here else first
    return degree


def layout(shape: Shape, sizes: Sizes) -> Layout:
    degrees, places = np.unique(np.minimum(sizes.degree, sizes.servers), return_inverse=True)
    company = int(sizes.company.max())
    padded = np.array([_padded_degree(shape, degree, company) for degree in degrees.tolist()])[places]
    if shape.traced:  # the program serves this degree alone
        padded = degrees[places]
    levels = np.ceil(_kept_levels(shape, sizes))
    coarse = np.maximum(2 ** np.ceil(np.log2(np.maximum(levels, 1))), _LEAST_KEPT * shape.unlimited)
    routes = _routes(shape, sizes)
    return Layout(
        servers=padded,
        levels=np.where((levels > 0) & (level_states(shape, padded) <= _NARROW), coarse, levels).astype(np.int64),
        keep=max(shape.keep, Keep.WAITS) if (routes == GEOMETRIC).all() else shape.keep,
        route=routes,
        shares=not shape.unlimited,
    )
