"""The expansion: levels whose width does not depend on the servers.

Given n, the busy servers are nearly independent, each in phase i with its long-run share eta(i). So the distribution of
their configuration is expanded around that multinomial, in the multivariate Krawtchouk polynomials of degree d or less:

    p(configuration, n) = multinomial(configuration; eta) * sum over |j| <= d of x_j(n) K_j(configuration).

With b phases there are C(d + b - 1, b - 1) terms j, however many servers are busy. Projecting the balance equations on
them keeps their form,

    x(n - 1) U(n - 1) + x(n) L(n) + x(n + 1) D(n + 1) = 0,

with blocks that are small, dense and signed. The term j = 0 is the probability of the level, and is conserved at every
degree. Degree 0 is exponential service, and the degree of all the servers is the exact chain.

`terms` builds the blocks, `elimination` and `geometric` solve them at one degree, and `answers` gives distributions.
The engine raises the degree along `work.ladder`, and estimates the error from the changes. It follows no paper.
"""

from qjax.metrics.questions import COUNTS, TIMES
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.cost import DENSE_WIDTH, VISITED_LEVELS
from qjax.solvers import Method, Outcome, Task
from qjax.solvers.expansion import answers, elimination, geometric, work


def solve(shape: Shape, task: Task) -> Outcome:
    return geometric.solve(shape, task) if shape.route == work.GEOMETRIC else elimination.solve(shape, task)


METHOD = Method(
    name="expansion",
    exact=True,
    covers=features.MARKOVIAN - {features.VARYING_SERVICE, features.CHANGING_QUEUE, features.COUPLED_LAWS},
    cost=work.cost,
    size_limits=(DENSE_WIDTH, VISITED_LEVELS, work.KEPT_TERMS),
    layout=work.layout,
    solve=solve,
    answer=answers.answer,
    questions=COUNTS | TIMES,
    automatic=True,
    iterates=True,
    ladder=work.ladder,
)
