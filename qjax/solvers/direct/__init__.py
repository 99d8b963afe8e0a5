"""The direct method: block elimination of the levels, without iteration and without subtraction.

The balance equations of level n, with U, L and D the blocks that go up, stay and go down, are

    x(n - 1) U(n - 1) + x(n) L(n) + x(n + 1) D(n + 1) = 0.

`elimination` removes levels from n = 0 upward. `doubling` crosses many levels at once, and `unlimited` endlessly many.
`scalars` drives these for the scalar metrics, `adjoint` differentiates them, and `substitution` recovers every x(n).

Source of the pivots: Grassmann, Taksar and Heyman (1985), doi:10.1287/opre.33.5.1107.
"""

from qjax.metrics import wait_transform
from qjax.metrics.queries import COUNTS, TIMES
from qjax.model import features
from qjax.model.chain import Keep, Shape
from qjax.solvers import Exactness, Outcome, Solver, Task
from qjax.solvers.cost import DENSE_WIDTH, KEPT_MATRICES, VISITED_LEVELS
from qjax.solvers.direct import cost, scalars, substitution


def solve(shape: Shape, task: Task) -> Outcome:
    return substitution.solve(shape, task) if shape.keep == Keep.LEVELS else scalars.solve(shape, task)


METHOD = Solver(
    name="direct",
    exactness=Exactness.EXACT,
    covers=features.MARKOVIAN,
    cost=cost.cost,
    size_limits=(DENSE_WIDTH, VISITED_LEVELS, KEPT_MATRICES),
    layout=cost.layout,
    solve=solve,
    answer=wait_transform.answer,
    queries=COUNTS | TIMES,
    automatic=True,
    goes_first=cost.goes_first,
)
