"""Any patience, through the wait that an arrival is offered.

That wait V falls at the rate 1. An arrival joins with the chance S(V), the survival function of patience, and V then
jumps by the time to the next completion among the c busy servers. Let f(x) be the density of V, on the terms of the
expansion with c - 1 busy, and g(x) the flow of jumps across x, on those with c busy. With arrivals (D0, D1),

    f' = -f (D0 + (1 - S) D1) - g finish(c),
    g' = g moves(c) + S f D1 start(c - 1).

Write f = g psi. Then psi is carried from far out down to 0, where it closes the levels with a free server, and g is
carried up again. Every metric is an integral of f.

`cells` cuts the waits into cells on which S is taken as constant, `stretches` crosses a cell by doubling, and
`solution` puts the queue together. `cost` has the resolutions, each with more terms and more cells than the one before.

Sources: Baccelli and Hébuterne (1981), "On Queues with Impatient Customers"; Kawanishi and Takine (2016), "MAP/M/c and
M/PH/c Queues with Constant Impatience Times".
"""

from qjax.metrics.queries import WAITS
from qjax.model import features
from qjax.solvers import Exactness, Refinement, Solver
from qjax.solvers.cost import DENSE_WIDTH, VISITED_LEVELS
from qjax.solvers.expansion.cost import KEPT_TERMS
from qjax.solvers.expansion.widths import first_terms
from qjax.solvers.offered_wait import cost, solution

METHOD = Solver(
    name="offered-wait",
    exactness=Exactness.CONVERGENT,
    covers=frozenset({features.UNLIMITED_ROOM, features.PATIENCE, features.ANY_PATIENCE, features.CORRELATED_ARRIVALS}),
    needs=frozenset({features.PATIENCE}),
    cost=cost.cost,
    size_limits=(DENSE_WIDTH, VISITED_LEVELS, KEPT_TERMS),
    layout=cost.layout,
    solve=solution.solve,
    answer=solution.answer,
    refinement=Refinement(cost.resolutions, first_terms),
    queries=WAITS,
    automatic=True,
    only_for=frozenset({features.ANY_PATIENCE}),
)
