"""The conditional-probability fixed point of Brandwajn and Begin (2009), paper 000.

Put p(state, n) = p(state | n) p(n) into the balance equations, and replace p(n - 1) / p(n) and p(n + 1) / p(n) by
the ratios of the conditional rates, (6). What is left involves only conditional probabilities: each level is entered
from below as often as it is left downward, and from above as often as it is left upward.
"""

from qjax.model.chain import Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Array
from qjax.solvers.levelwise import Scheme, exact_scheme
from qjax.solvers.within import relax


def update(level: Level, x: Array, from_below: Array, from_above: Array) -> Array:
    """Return the level's next conditional probabilities, up to a factor."""
    arrival_rate_given_n, departure_rate_given_n = (x * level.up_rate).sum(), (x * level.down_rate).sum()
    return relax(level, departure_rate_given_n * from_below + arrival_rate_given_n * from_above, x)


def scheme(shape: Shape) -> Scheme:
    return exact_scheme(shape, update)
