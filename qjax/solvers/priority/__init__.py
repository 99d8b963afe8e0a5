"""Priority classes with Poisson arrivals, whose services are not interrupted, on the terms of the expansion.

If all classes share one service law, the number in the system and the servers' phases are those of the first-come
queue. So the expansion solves that queue, and what remains is to split its waiting line.

`lines` finds the *merged line* of each class and all more urgent ones, and from those the mean waits. `waits` follows
one arrival through its merged line, while more urgent arrivals overtake it.

With a law for each class, the servers get the mixture of the laws, and a merged line starts its services from its own
classes' laws. That is exact on one server, where it is Cobham's formula, and approximates on several.

Source: Cobham (1954), "Priority Assignment in Waiting Line Problems".
"""

import dataclasses
import functools

import numpy as np

from qjax.model.chain import Shape
from qjax.numerics.arrays import round_up
from qjax.solvers import Layout, expansion
from qjax.solvers.cost import COMPILE_SECONDS, Cost, Sizes, seconds
from qjax.solvers.priority import lines, waits

_PASSES = 4  # through a waiting room: the first-come queue's, and those of a typical number of classes
_TRANSFORM_PRODUCTS = 70  # of complex matrices, for one class at one point
_TRANSFORMS = 10  # that the quantiles of a typical queue take
_ONE_ROW_TERMS, _LEAST_TERMS = 8, 32  # of a program, for a law of two phases and for one of more
SMALL_JOB_TERMS = 64  # of the one program in which a small job runs all its widths


def _cost(shape: Shape, sizes: Sizes, inverts: bool) -> Cost:
    """Return the cost of a queue. If it `inverts`, its waits come from their transforms."""
    cost = expansion.cost.cost(shape, sizes)
    products = inverts * _TRANSFORMS * waits.POINTS * _TRANSFORM_PRODUCTS
    transforms = seconds(flops=8 * products * cost.width**3, touches=2 * products * cost.width**2)
    working = cost.working * (waits.POINTS if inverts else 1)
    return cost._replace(seconds=_PASSES * cost.seconds + transforms, working=working)


def _layout(shape: Shape, sizes: Sizes, inverts: bool) -> Layout:
    """Return the expansion's programs with fewer widths, since each of these takes longer to compile."""
    layout = expansion.cost.layout(shape, sizes)
    if shape.traced or shape.service_phases == 1:
        return layout._replace(terms=sizes.terms)
    one_row = shape.service_phases == 2
    terms = round_up(sizes.terms, steps=1, least=_ONE_ROW_TERMS if one_row else _LEAST_TERMS)
    for wider in (2 * _ONE_ROW_TERMS, _LEAST_TERMS) if one_row else (SMALL_JOB_TERMS,):
        whole_job = _cost(shape.but(terms=wider), sizes, inverts).seconds * sizes.job_lanes
        terms = np.where(whole_job < COMPILE_SECONDS, np.maximum(terms, wider), terms)
    return layout._replace(terms=terms)


# Users cannot name these as a method: a priority queue has no other, and its results say "expansion".
METHOD, INVERTING = (
    dataclasses.replace(
        expansion.METHOD,
        name="priority",
        cost=functools.partial(_cost, inverts=inverts),
        layout=functools.partial(_layout, inverts=inverts),
        solve=lines.solve,
        answer=waits.answer,
    )
    for inverts in (False, True)
)
