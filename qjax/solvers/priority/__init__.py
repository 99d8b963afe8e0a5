"""Priority classes with Poisson arrivals, whose services are not interrupted, on the terms of the expansion.

If all classes share one service law, the number in the system and the servers' phases are those of the first-come
queue. So the expansion solves that queue, and what remains is to split its waiting line.

`lines` finds the *merged line* of each class and all more urgent ones, and from those the mean waits. `waits` follows
one arrival through its merged line, while more urgent arrivals overtake it.

With a law for each class, the servers get the mixture of the laws, and a merged line starts its services from its own
classes' laws. That is exact on one server, where it is Cobham's formula, and approximates on several.

Source: Cobham (1954), "Priority Assignment in Waiting Line Problems".
"""

from typing import Any

import numpy as np

from qjax.metrics.queries import OVERALL_QUANTILE, WAITS
from qjax.model import coverage, features
from qjax.model.chain import Chain, Service, Shape
from qjax.numerics.arrays import is_traced, round_up
from qjax.solvers import Approximation, Exactness, Layout, Refinement, Resolutions, Solver, expansion
from qjax.solvers.cost import COMPILE_SECONDS, Cost, Sizes, seconds
from qjax.solvers.expansion.basis import balanced_basis
from qjax.solvers.priority import lines, waits
from qjax.solvers.priority.waits import PrioritySettings

_PASSES = 4  # A waiting room is passed this often: for the first-come queue, and for a typical number of classes.
_TRANSFORM_PRODUCTS = 70  # One class takes this many products of complex matrices at one point.
_TRANSFORMS = 10  # The quantiles of a typical queue take this many transforms.
# A program has at least these terms: for a law of two phases, and for one of more.
_ONE_ROW_TERMS, _LEAST_TERMS = 8, 32
_SMALL_JOB_TERMS = 64  # A small job runs all its widths in one program of this many terms.
_INVERTED_TERMS = 32  # No more terms are spent on digits of a transform that nobody needs.
# Rounding leaves this relative error in a merged line. A small class's wait is a difference of two.
_LINE_ERROR = 1e-13
_ROUNDING = 2e-16  # A merged line's load has this error, which a load near 1 amplifies.

_ERROR = (
    "against simulation, the mean waits of half the classes were within 5%, of nine in ten within 20%, "
    "and the worst was 80% off"
)


def _inverts(shape: Shape) -> bool:
    """Return whether waits will come from Laplace inversion. Uniformisation needs patience, or known times and laws."""
    if shape.settings is not None:
        return shape.settings.inverts
    has_quantiles = any(query.endswith("quantile") for query in shape.asked)
    return shape.geometric and bool(shape.asked) and (shape.traced or has_quantiles)


def _cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    cost = expansion.cost.cost(shape, sizes)
    cost = cost._replace(seconds=_PASSES * cost.seconds)
    if not _inverts(shape):
        return cost
    products = _TRANSFORMS * waits.POINTS * _TRANSFORM_PRODUCTS
    transforms = seconds(flops=8 * products * cost.width**3, touches=2 * products * cost.width**2)
    return cost._replace(seconds=cost.seconds + transforms, working=cost.working * waits.POINTS)


def _layout(shape: Shape, sizes: Sizes) -> Layout:
    """Return the expansion's programs with fewer widths, since each of these takes longer to compile."""
    layout = expansion.cost.layout(shape, sizes)
    layout = layout._replace(settings=PrioritySettings(route=layout.settings.route, inverts=_inverts(shape)))
    if shape.traced or shape.service_phases == 1:
        return layout._replace(terms=sizes.terms)
    one_row = shape.service_phases == 2
    terms = round_up(sizes.terms, steps=1, least=_ONE_ROW_TERMS if one_row else _LEAST_TERMS)
    for wider in (2 * _ONE_ROW_TERMS, _LEAST_TERMS) if one_row else (_SMALL_JOB_TERMS,):
        whole_job = _cost(shape.but(terms=wider), sizes).seconds * sizes.job_lanes
        terms = np.where(whole_job < COMPILE_SECONDS, np.maximum(terms, wider), terms)
    return layout._replace(terms=terms)


def _rounding_error(shape: Shape, chain: Chain) -> np.ndarray | float:
    """Return for each queue the largest relative error that rounding leaves in a class's mean wait."""
    classes = lines.classes_in(chain)
    if is_traced(classes):
        return 0.0
    loads = np.where(classes.stable, classes.rates * classes.means, 0) / chain.servers[:, None]
    merged = loads.cumsum(1)
    of_a_line = _LINE_ERROR + (_ROUNDING / np.maximum(1 - merged, _ROUNDING) if shape.geometric else 0)
    return (of_a_line * merged / np.where(loads > 0, loads, np.inf)).max(1)


def _resolutions(shape: Shape, chain: Chain, max_degree: int) -> Resolutions:
    """Return the expansion's widths. Laws that differ by class get one basis that suits every merged line."""
    classes, bases = lines.classes_in(chain), None
    if classes.starts is not None:
        _, moves, exits = (part[:, 0] for part in chain.service)
        bases = balanced_basis(Service(start=classes.merged_starts, moves=moves, exits=exits))
    widths = expansion.widths.resolutions(shape, chain, max_degree, bases, make=lambda *parts: parts)

    def inputs(padded: Shape, queues: np.ndarray, steps: np.ndarray, lanes: Chain) -> Any:
        terms, law, basis = widths.inputs(padded, queues, steps, lanes)
        return lines.inputs_of(terms, law, basis, lines.classes_in(lanes))

    return widths._replace(
        least_error=widths.least_error + _rounding_error(shape, chain),
        inputs=inputs,
        optional_terms=_INVERTED_TERMS if _inverts(shape) else _SMALL_JOB_TERMS,
    )


METHOD = Solver(
    name="priority",
    extends=expansion.METHOD.name,
    exactness=Exactness.CONVERGENT,
    covers=coverage.CLASSES.covers,
    needs=frozenset({features.PRIORITY_CLASSES}),
    cost=_cost,
    size_limits=expansion.METHOD.size_limits,
    layout=_layout,
    solve=lines.solve,
    answer=waits.answer,
    answer_programs=waits.programs,
    refinement=Refinement(_resolutions, expansion.widths.first_terms, stands_alone=True),
    queries=WAITS | {OVERALL_QUANTILE},
    automatic=True,
    approximation=Approximation(
        error=_ERROR,
        happens_to_be_exact=lambda shape, chain: lines.classes_in(chain).starts is None,
        of=features.LAWS_BY_CLASS,
    ),
)
