"""The conditional-probability fixed point of Brandwajn and Begin (2009).

Put p(state, n) = p(state | n) p(n) into the balance equations, and replace p(n - 1) / p(n) and p(n + 1) / p(n) by
the ratios of the conditional rates, (6). What is left involves only conditional probabilities: each level is entered
from below as often as it is left downward, and from above as often as it is left upward.
"""

from qjax.model.chain import Shape
from qjax.model.level import Level
from qjax.model.stay import relax
from qjax.numerics.arrays import Array
from qjax.solvers.iteration.passes import Half, exact_scheme
from qjax.solvers.iteration.scheme import Scheme

PASSES = 10  # over all levels in one accelerated iteration


def update(level: Level, own: Half, from_below: Array, from_above: Array) -> Array:
    """Return the levels' next conditional probabilities, up to a factor each."""
    return relax(level, own.down * from_below + own.up * from_above, own.x)


def scheme(shape: Shape) -> Scheme:
    return exact_scheme(shape, update, PASSES)
