"""The block iteration of Takahashi and Takami.

With beta(n) the distribution within level n, C, B and A the blocks that go up, stay and go down, D the total rates,
and z(n) and x(n) the ratios of the neighbouring levels' probabilities to this one's:

    beta(n) D = z(n) beta(n - 1) C + beta(n) B + x(n) beta(n + 1) A,    (3.1)
    z(n) beta(n - 1) C 1 = beta(n) A 1.                                 (3.4)

A level's equations are solved whole. With phi and psi the time spent in its states after entering from below and from
above, (3.1) makes the level a mix of the two, and (3.4) gives their weights:

    beta(n) is proportional to (psi A 1) phi + (phi C 1) psi.

Psi comes from level n + 1, as in (4.2); step (i) of the paper's procedure misprints that.

Source: Takahashi and Takami (1976), "A Numerical Method for the Steady-State Probabilities of a GI/G/c Queueing System
in a General Class", Journal of the Operations Research Society of Japan 19.
"""

import jax.numpy as jnp

from qjax.metrics import wait_transform
from qjax.metrics.queries import COUNTS, TIMES
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.generator import Level, States, neumann_solve
from qjax.solvers import Exactness, Outcome, Solver, Task
from qjax.solvers.cost import ITERATED_STATES, VISITED_LEVELS
from qjax.solvers.level_iteration import Half, exact_scheme, full_cost, full_layout, level_sums, solve_levels

_PASSES = 4  # One accelerated iteration has few passes over all levels, since each is expensive.


def _update(level: Level, current: Half, from_below: States, from_above: States) -> States:
    def time_after(entry: States) -> States:
        return neumann_solve(lambda x: level.within(x, flow=True), level.total_rate, entry)

    phi = time_after(from_below)
    psi = time_after(from_above)
    crossing_down = level_sums(psi * level.down_rate)
    crossing_up = level_sums(phi * level.up_rate)
    has_one_neighbour = (level.n == 0) | level.full
    return jnp.where(has_one_neighbour, phi + psi, crossing_down * phi + crossing_up * psi)


def solve(shape: Shape, task: Task) -> Outcome:
    return solve_levels(exact_scheme(shape, _update, _PASSES), shape, task)


METHOD = Solver(
    name="takahashi-takami",
    exactness=Exactness.EXACT,
    covers=features.MARKOVIAN,
    cost=full_cost,
    size_limits=(VISITED_LEVELS, ITERATED_STATES),
    layout=full_layout,
    solve=solve,
    answer=wait_transform.answer,
    queries=COUNTS | TIMES,
    iterates=True,
)
