"""The expansion: levels whose width depends on neither the servers nor the service phases.

Given n, the busy servers are nearly independent, each in phase i with its long-run share eta(i). So the distribution of
their configuration is expanded around that multinomial, in multivariate Krawtchouk polynomials K_j:

    p(configuration, n) = multinomial(configuration; eta) * sum over the kept terms j of x_j(n) K_j(configuration).

Projecting the balance equations on those terms keeps their form,

    x(n - 1) U(n - 1) + x(n) L(n) + x(n + 1) D(n + 1) = 0,

with blocks that are small, dense and signed. The term j = 0 is the probability of the level, and is conserved whatever
else is kept. That term alone is exponential service, and all terms together are the exact chain.

`basis` finds the directions that matter most, `terms` keeps the lightest products of them, and `blocks` forms a level.
`elimination`, `doubling`, `geometric` and `finite_room` solve at one width, and `distributions` answers queries.
`widths` lists the widths that the engine refines over. The law is data, so one program serves every law at its width.
"""

from typing import Any

import jax.numpy as jnp

from qjax.metrics.queries import COUNTS, TIMES
from qjax.model import features
from qjax.model.chain import Arrivals, Chain, Shape
from qjax.numerics.arrays import Array, Scalar
from qjax.solvers import Exactness, Outcome, Refinement, Solver, Task
from qjax.solvers.cost import DENSE_WIDTH, VISITED_LEVELS
from qjax.solvers.expansion import cost, distributions, elimination, finite_room, geometric, widths


def _with_one_restart(shape: Shape, chain: Chain) -> tuple[Shape, Chain]:
    """Return a queue whose crossings enter every level alike: where arrivals change with n, a channel is a phase."""
    moves, exits, restart = chain.arrivals
    if len(exits) == 1:
        return shape, chain
    same_phase = jnp.broadcast_to(jnp.eye(shape.arrival_phases), moves.shape)
    arrivals = Arrivals(moves=moves, exits=exits @ restart, restart=same_phase)
    return shape.but(channels=shape.arrival_phases), chain._replace(arrivals=arrivals)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's totals on the terms in `task.inputs`."""
    shape, chain = _with_one_restart(shape, task.chain)
    by_route = {cost.GEOMETRIC: geometric.solve, cost.FINITE_ROOM: finite_room.solve}
    return by_route.get(shape.settings.route, elimination.solve)(shape, task._replace(chain=chain))


def answer(shape: Shape, query: str, chain: Chain, detail: Any, mean_wait: Scalar, points: Array) -> Array:
    """Return a query's answer at each point, from the `detail` of a solve."""
    shape, chain = _with_one_restart(shape, chain)
    return distributions.answer(shape, query, chain, detail, mean_wait, points)


METHOD = Solver(
    name="expansion",
    exactness=Exactness.CONVERGENT,
    covers=features.MARKOVIAN - {features.VARYING_SERVICE, features.CHANGING_QUEUE, features.COUPLED_LAWS},
    cost=cost.cost,
    size_limits=(DENSE_WIDTH, VISITED_LEVELS, cost.KEPT_TERMS),
    layout=cost.layout,
    solve=solve,
    answer=answer,
    refinement=Refinement(widths.resolutions, widths.first_terms),
    queries=COUNTS | TIMES,
    automatic=True,
)
