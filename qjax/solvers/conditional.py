"""The conditional-probability fixed point.

Write p(state, n) = p(state | n) p(n), (1), and let alpha(n) and nu(n) be the rates of arrivals and of departures given
n, (3) and (4). Since the flows between two levels balance,

    p(n - 1) / p(n) = nu(n) / alpha(n - 1),    p(n + 1) / p(n) = alpha(n) / nu(n + 1),    (6)

which leaves only conditional probabilities x(n) in the balance equations. With U, L and D the blocks that go up, stay
and go down:

    x(n) (-L) = nu(n) x(n - 1) U / alpha(n - 1) + alpha(n) x(n + 1) D / nu(n + 1).

The two fractions are the distributions of the states in which the level is entered from below and from above.

Source: Brandwajn and Begin (2009), "Preliminary Results on a Simple Approach to G/G/c-like Queues", ASMTA.
"""

from qjax.metrics import wait_transform
from qjax.metrics.queries import COUNTS, TIMES
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.generator import Level, States, jacobi_steps
from qjax.solvers import Exactness, Outcome, Solver, Task
from qjax.solvers.cost import ITERATED_STATES, VISITED_LEVELS
from qjax.solvers.level_iteration import Half, exact_scheme, full_cost, full_layout, solve_levels

PASSES = 10  # One accelerated iteration has this many passes over all levels. Accelerating costs as much as a few.


def update(level: Level, current: Half, from_below: States, from_above: States) -> States:
    """Return the levels' next conditional probabilities, up to a factor each."""
    inflow = current.down * from_below + current.up * from_above
    return jacobi_steps(level, inflow, current.x)


def solve(shape: Shape, task: Task) -> Outcome:
    return solve_levels(exact_scheme(shape, update, PASSES), shape, task)


METHOD = Solver(
    name="conditional",
    exactness=Exactness.EXACT,
    covers=features.MARKOVIAN,
    cost=full_cost,
    size_limits=(VISITED_LEVELS, ITERATED_STATES),
    layout=full_layout,
    solve=solve,
    answer=wait_transform.answer,
    queries=COUNTS | TIMES,
    automatic=True,
    iterates=True,
)
