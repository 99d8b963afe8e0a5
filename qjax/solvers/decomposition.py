"""The decomposition into two simpler queues, each of which sees the other through rates given n.

    u(n) = the rate of completions given n, in the M/Ph/c/N queue with arrival rates w(n),
    w(n) = the rate of arrivals given n, in the Ph/M/c/N queue with completion rates u(n),    (Algorithm 1)
    p(n) is proportional to the product of w(k - 1) / u(k) over k <= n.                       (1)

Each round here makes a few passes over the first queue, where the paper solves it in full. The fixed point is the
same, and no matrix of the wide level is formed.

Source: Atmaca, Begin, Brandwajn and Castel (2014), "Reducing the complexity of the performance analysis of a
multi-server facilities", Inria Research Report 8617, which has no DOI.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics import wait_transform
from qjax.metrics.queries import COUNTS
from qjax.model import features
from qjax.model.chain import Arrivals, Shape, plain_law
from qjax.numerics.arrays import Array, Count, Scalar
from qjax.numerics.gth import time_in_states
from qjax.solvers import Approximation, Exactness, Outcome, Solver, Task, conditional
from qjax.solvers.cost import ITERATED_STATES, VISITED_LEVELS, Cost, Sizes, count_configurations
from qjax.solvers.level_iteration import (
    Halves,
    Scheme,
    conditional_rates,
    full_layout,
    independent_start,
    iteration_cost,
    make_passes,
    solve_levels,
)
from qjax.solvers.truncation import Frame


def _arrival_rates(frame: Frame, completions: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """Return w(n) of the Ph/M/c/N queue, by the recurrence of Brandwajn and Begin (2012), downward from n = N.

    A level is entered from below with a fresh gap, and from above in the phase of the level above. The two are
    weighted so that it is entered from above as often as an arrival leaves it.
    """
    law = plain_law(frame.chain.arrivals, frame.last)
    exits, restart = law.exits[:, 0], law.restart[0]

    def descend(above: Array, item: tuple[Count, Scalar]) -> tuple[Array, Scalar]:
        n, completion_rate = item
        full = n >= frame.last
        moves = law.moves + jnp.where(full, jnp.outer(exits, restart), 0)
        times = time_in_states(moves, completion_rate + jnp.where(full, 0, exits))
        fresh = restart @ times
        resumed = above @ times
        x = jnp.where(full, fresh, completion_rate * resumed.sum() * fresh + (fresh @ exits) * resumed)
        return x / x.sum(), x @ exits / x.sum()

    anything: Array = jnp.ones_like(exits)  # the full level has none above it
    return lax.scan(descend, anything, (jnp.arange(len(completions)), completions), reverse=True)[1]


def _with_poisson_arrivals(frame: Frame, rates: Array) -> Frame:
    exits = rates.reshape(-1, 1, 1, 1)
    arrivals = Arrivals(moves=jnp.zeros_like(exits), exits=exits, restart=jnp.ones_like(exits))
    return frame._replace(
        chain=frame.chain._replace(arrivals=arrivals), tail=frame.tail._replace(arrival_phase=jnp.ones(1))
    )


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals and their error."""
    poisson = shape.but(arrival_phases=1, arrival_moves=False)

    def start(frame: Frame) -> Halves:
        return independent_start(_with_poisson_arrivals(frame, jnp.ones(1)), poisson)

    def rates(frame: Frame, x: Halves) -> tuple[Array, Array]:
        _, completions = conditional_rates(_with_poisson_arrivals(frame, jnp.ones(1)), poisson, x)
        return _arrival_rates(frame, completions), completions

    def step(passes: int, frame: Frame, x: Halves) -> Halves:
        arrivals, _ = rates(frame, x)
        return make_passes(_with_poisson_arrivals(frame, arrivals), poisson, conditional.update, passes, x)

    return solve_levels(Scheme(step=step, start=start, rates=rates, passes=conditional.PASSES), shape, task)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    return iteration_cost(shape, sizes, count_configurations(shape.service_phases, sizes.servers))


METHOD = Solver(
    name="decomposition",
    exactness=Exactness.APPROXIMATE,
    covers=frozenset({features.FINITE_ROOM}),
    cost=cost,
    size_limits=(VISITED_LEVELS, ITERATED_STATES),
    layout=full_layout,
    solve=solve,
    answer=wait_transform.answer,
    queries=COUNTS,
    iterates=True,
    approximation=Approximation(
        error="its mean wait and loss are usually within 5%, but the wait can be off by a factor of 2",
        happens_to_be_exact=lambda shape, chain: 1 in (shape.arrival_phases, shape.service_phases),
    ),
)
