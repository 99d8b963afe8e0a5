"""The work of the expansion at one width, and the programs that it runs in. See `benchmarks/costs.py`."""

from typing import Any, NamedTuple

import numpy as np

from qjax.metrics.queries import RESPONSES
from qjax.model.chain import Keep, Shape
from qjax.numerics.arrays import round_up
from qjax.solvers import Layout
from qjax.solvers.cost import COMPILE_SECONDS, KEPT_MATRICES, Cost, Sizes, seconds
from qjax.solvers.expansion.blocks import in_crossings

# Routes: level by level; the same with repeating levels crossed by doubling; an unlimited room in closed form; and a
# finite room as one segment.
STEPPING, DOUBLING, GEOMETRIC, FINITE_ROOM = 0, 1, 2, 3
LEAST_DOUBLED = 32  # From this many levels on, doubling takes less time than stepping.

# A third of the usual limit, since the result and its copy for an answer are both held.
KEPT_TERMS = KEPT_MATRICES._replace(most=KEPT_MATRICES.most // 3)

DEVIATIONS = 8  # So many standard deviations of the number in the system leave a chance of about 1e-15.
_BURSTS = 2  # Other than Poisson arrivals get this many times as many, since their variance is not worth finding.
_SPARE_LEVELS = 16  # These levels come on top of those deviations, since a small queue is far from normal.
_ROOM_E_FOLDS = 60  # After this many e-folds of the load's decay, even twice as variable a queue has ended.

_INVERSE_PRODUCTS = 2  # An inverse takes as long as this many products.
_STEP_TOUCHES = 12  # One step touches each entry of a matrix that it inverts or forms this often.
_STEP_DISPATCHES = 10  # One step starts this many operations.
_ENDLESS_JOINS = 11  # An unlimited room typically takes this many joins.
_WAIT_TOUCHES = 200  # A typical uniformisation touches each kept term this often.
_COPIES = 5  # A step works on this many copies of a level's matrix.
_KEPT_A_MATRIX = 64  # So many kept levels weigh on the cache like one more working matrix.

_SLOTS = 64  # A lane has room for this many capacities, so that one program serves single queues and grids.
_LEAST_TERMS = 8  # A program with fewer terms is hardly faster.
SMALL_JOB_TERMS = 128  # A small job runs all its narrower widths in one program of this many terms.
# Ever smaller jobs run in programs of these terms, of which they mask the spare ones.
_MASKING_TERMS = (32, 64, SMALL_JOB_TERMS)
_FEW_LEVELS = 256  # So many levels cost a derivative next to nothing if it skips them.
_LOOP_TERMS = 24  # Nearly every queue with two service phases reaches the default `tol` with this many terms.
# If a job takes this long at that width, its derivative takes about as long as its work on the host.
_LOOP_SECONDS = 0.03
_NARROW = 128  # With up to this many states, spare kept levels cost less than another program.
_LEAST_KEPT = 256  # Such a narrow program keeps at least this many levels, if the room is unlimited.


class ExpansionSettings(NamedTuple):
    """What a program of the expansion is specialised to, besides its terms."""

    route: Any


def _spread(shape: Shape, mean: Any, deviations: Any = DEVIATIONS) -> Any:
    """Return how far from this mean a count of arrivals may be."""
    return deviations * (1 if shape.arrival_phases == 1 else _BURSTS) * mean**0.5 + _SPARE_LEVELS


def depth_of_floor(shape: Shape, busy: Any, deviations: Any = DEVIATIONS) -> Any:
    """Return how far below the mean of the busy servers the levels hold no mass."""
    depth = _spread(shape, busy, deviations)
    return depth - _SPARE_LEVELS if shape.arrival_phases == 1 else depth  # Poisson's is a thin tail


def _routes(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return each queue's route. The geometric one needs laws that no longer change once all servers are busy."""
    if shape.keep:
        return np.where(shape.geometric & (sizes.steady_from == sizes.servers), GEOMETRIC, STEPPING)
    # A derivative in a law can raise the tiny mass of the room's far end by a factor that overflows. So can the
    # terms of an unused phase, which a traced service keeps also in the solves that choose its width.
    if (shape.traced or shape.traced_service) and shape.repeats:
        return np.full(len(sizes.servers), GEOMETRIC if shape.unlimited else FINITE_ROOM)
    long_room = sizes.levels - 1 - sizes.steady_from >= LEAST_DOUBLED
    return np.where(shape.repeats & (shape.unlimited | long_room), DOUBLING, STEPPING)


def _levels(shape: Shape, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that are visited one by one with a server free, and with none."""
    busy = np.minimum(sizes.load, 1) * sizes.servers
    depth = np.minimum(sizes.servers - busy + depth_of_floor(shape, busy) * sizes.growth, sizes.servers)
    unknown = np.isnan(sizes.load) | (shape.keep == Keep.LEVELS) | shape.finite_source | shape.traced_counts
    if shape.traced:  # so that a loop of gradient steps keeps its program, however the load moves
        unknown |= sizes.servers <= _FEW_LEVELS
    low = np.where(unknown | (sizes.steady_from > sizes.servers), sizes.servers, depth)
    room = sizes.levels - sizes.servers
    if shape.unlimited and shape.impatient and shape.keep < Keep.LEVELS:
        arriving = sizes.load * sizes.servers * sizes.patience  # within one mean patience
        surplus = np.maximum(arriving * (1 - 1 / sizes.load), 0)
        if_patient = _ROOM_E_FOLDS / np.maximum(1 - sizes.load, 1e-9)
        reach = surplus + np.minimum(1.5 * _spread(shape, arriving), if_patient)
        room = np.where(np.isnan(reach), room, sizes.steady_from - sizes.servers + reach * sizes.growth)
    return low, np.where(_routes(shape, sizes) == STEPPING, room, sizes.steady_from - sizes.servers + 1)


def _kept_levels(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the levels whose matrices are stored, for a distribution or a derivative."""
    low, high = _levels(shape, sizes)
    if shape.traced or shape.keep == Keep.LEVELS:
        return low + high + 1
    return np.where((shape.keep == Keep.WAITS) & (_routes(shape, sizes) == STEPPING), high + 1, 0)


def step_seconds(shape: Shape, terms: np.ndarray) -> np.ndarray:
    """Return the time to eliminate one level."""
    phases, states = shape.arrival_phases, 1.0 * shape.arrival_phases * terms
    if in_crossings(shape) and not shape.keep:
        products, entries = (_INVERSE_PRODUCTS + 5) * phases + _INVERSE_PRODUCTS + 1, (2 * phases + 1) * terms**2.0
    else:
        products, entries = _INVERSE_PRODUCTS * phases**3 + 2 * phases * shape.channels, states**2
    return seconds(flops=2 * products * terms**3.0, touches=_STEP_TOUCHES * entries, dispatches=_STEP_DISPATCHES)


def _join_seconds(shape: Shape, terms: np.ndarray) -> np.ndarray:
    """Return the time to double a segment."""
    states, crossings = 1.0 * shape.arrival_phases * terms, 1.0 * shape.channels * terms
    flops = 2 * _INVERSE_PRODUCTS * states**3 + 2 * (2 * states**2 + crossings**2) * (states + crossings)
    return seconds(flops=flops, touches=2 * _STEP_TOUCHES * states**2, dispatches=2 * _STEP_DISPATCHES)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of a queue at `sizes.terms`, or in a program of `shape.terms`."""
    terms = np.maximum(sizes.terms, shape.terms)
    width = 1.0 * shape.arrival_phases * terms
    low, high = _levels(shape, sizes)
    kept = np.maximum(_kept_levels(shape, sizes), shape.levels)
    joins = _ENDLESS_JOINS if shape.unlimited else 1.5 * np.log2(np.maximum(sizes.levels - sizes.steady_from, 1))
    stepping = ((low + high) / sizes.capacities_per_lane + 1) * step_seconds(shape, terms)
    doubling = np.where(_routes(shape, sizes) == STEPPING, 0, joins * _join_seconds(shape, terms))
    return Cost(
        seconds=stepping + doubling + seconds(touches=_WAIT_TOUCHES * kept * width if shape.keep else 0),
        working=width**2 * (_COPIES + kept / _KEPT_A_MATRIX),
        width=width,
        levels=low + high,
        kept=kept * width**2,
    )


def _differentiated_terms(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the terms of the program that differentiates each queue with two service phases.

    A loop of gradient steps needs now more terms and now fewer, so a small job has room for all that it may need.
    Under `jit`, where the load is not known, a program serves one width alone.
    """
    is_small_job = cost(shape.but(terms=_LOOP_TERMS), sizes).seconds * sizes.job_lanes < _LOOP_SECONDS
    return np.where(is_small_job & ~np.isnan(sizes.load), np.maximum(sizes.terms, _LOOP_TERMS), sizes.terms)


def _program_terms(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the terms of the program that each queue runs in. The rest of them are masked."""
    one_row = shape.service_phases <= 2
    if shape.traced:
        return _differentiated_terms(shape, sizes) if shape.service_phases == 2 else sizes.terms
    terms = round_up(sizes.terms, steps=2 if one_row else 1, least=_LEAST_TERMS if one_row else _MASKING_TERMS[0])
    for masking in _MASKING_TERMS[:1] if one_row else _MASKING_TERMS:
        wider = cost(shape.but(terms=masking), sizes)
        whole_job = wider.seconds * sizes.capacities_per_lane * sizes.job_lanes
        terms = np.where(
            (whole_job < COMPILE_SECONDS / 4) & (wider.kept < KEPT_TERMS.most / 8), np.maximum(terms, masking), terms
        )
    return terms


def layout(shape: Shape, sizes: Sizes) -> Layout:
    """Return the programs. One for the scalar metrics takes the room and the patience as data."""
    routes, levels = _routes(shape, sizes), np.ceil(_kept_levels(shape, sizes)).astype(np.int64)
    # The service law is data. Only the response time follows a customer through its phases.
    program = shape.but(service_phases=shape.service_phases if shape.asked & RESPONSES else 0, service_moves=())
    general = not (shape.keep or shape.traced or shape.traced_service or shape.finite_source)
    if general:
        program, routes = program.but(unlimited=False, impatient=False), np.full_like(routes, DOUBLING)
    terms = _program_terms(shape, sizes)
    coarse = round_up(np.maximum(levels, _LEAST_KEPT if shape.unlimited else 0), steps=1, least=1)
    levels = np.where((levels > 0) & (shape.arrival_phases * terms <= _NARROW), coarse, levels)
    return Layout(
        servers=np.zeros_like(sizes.servers),
        levels=levels,
        keep=shape.keep,
        settings=ExpansionSettings(route=routes),
        shares=not shape.unlimited,
        terms=terms,
        slots=_SLOTS if general else 1,
        shape=program,
    )
