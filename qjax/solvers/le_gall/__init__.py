"""Le Gall's approximation for GI/G/s.

Each of the s servers is taken as a GI/G/1 queue that gets each arrival with probability 1 / s. Let 1 / n be the chance
that it does not delay an arrival, (5), and G0 the tail of its delayed customers' wait. With Pa the share of arrivals
that the loss model GI/G/s/s turns away:

    G(t) = G0(t)^s                      is the wait tail of a delayed customer,    (7)
    P = n Pa / (1 + (n - 1) Pa)         is the probability of delay,               (9)
    P(wait > t) = P G(t),                                                          (8)
    mean wait = P * integral of G.                                                 (25)

It is exact for M/G/1 and M/M/s. `server` solves the one-server queue, and `distributions` answers queries.

Source: Le Gall (2000), "The Queue-Length in GI/G/s Queues", Mathematical Problems in Engineering 6.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.metrics.measures import Totals, birth_death
from qjax.metrics.queries import COUNTS, WAITS
from qjax.model import features
from qjax.model.chain import Chain, Service, Shape, mean_service
from qjax.model.tail import Geometric, no_geometric
from qjax.numerics.arrays import Array, Scalar
from qjax.solvers import Approximation, Exactness, Layout, Outcome, Solver, Task
from qjax.solvers.cost import Cost, Sizes, level_states
from qjax.solvers.direct.substitution import conditional_probabilities
from qjax.solvers.le_gall.distributions import ASYMPTOTE, DelayLaw, answer
from qjax.solvers.le_gall.server import gap_transform, mean_delay, mean_gap, solve_server
from qjax.solvers.level_iteration import conditional_rates, full_cost, split_levels
from qjax.solvers.truncation import Frame

_ERROR = "its mean wait is up to 57% too high for constant service, and up to 68% too low for a cv of 2 to 4"
_WIDEST_LOSS_MODEL = 600  # With up to this many states in a level, solving it with the real law takes about a second.
_WORKING = 2**14  # The terms of an inversion, at a batch of quadrature nodes, are this many numbers.


class LeGallSettings(NamedTuple):
    """What a program of this method is specialised to."""

    has_real_law: Any  # whether the loss model has the queue's own service law, or an exponential one


def _loss_model(shape: Shape, task: Task, mean: Scalar) -> tuple[Float[Array, " levels"], Float[Array, " levels"]]:
    """Return p(n) with no waiting room, at random times and as arrivals see it.

    With Poisson arrivals that depends on the mean service alone. Exponential service also stands in where the real
    law would make the levels too wide.
    """
    servers = task.chain.servers
    chain, shape = task.chain._replace(capacity=servers), shape.but(unlimited=False)
    if not shape.settings.has_real_law:
        one = jnp.ones((1, 1, 1))
        shape = shape.but(service_phases=1, service_moves=())
        chain = chain._replace(service=Service(start=one, moves=0 * one[None], exits=one / mean))
    x = split_levels(conditional_probabilities(shape, chain, servers))
    offered, completions = conditional_rates(Frame(chain=chain, tail=task.tail, last=servers), shape, x)
    mass, _ = birth_death(chain, offered, completions, servers, no_geometric(), last_is_full=True)
    return mass, mass * offered / (mass @ offered)


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals and their error."""
    chain = task.chain
    server, fixed_point = solve_server(chain, task.control)
    service_time = mean_service(chain)
    mass, offered = _loss_model(shape, task, service_time)
    blocked = offered[chain.servers]
    delayed = blocked / (1 - server.busy + server.busy * blocked)  # (9)
    of_one_arrival = Totals(
        time=mean_gap(chain),
        busy=service_time,
        queued=delayed * mean_delay(server),
        served_at_once=1 - delayed,
        delayed=delayed,
        lost=jnp.float64(0),
        completions=jnp.float64(1),
        abandoned=jnp.float64(0),
    )
    wait_rate = chain.servers * server.decay_rate
    decay = gap_transform(chain, wait_rate)
    return Outcome(
        totals=of_one_arrival,
        error=fixed_point.error,
        iterations=fixed_point.iterations,
        detail=DelayLaw(server=server, delayed=delayed, mass=mass, offered=offered),
        geometric=Geometric(decay=decay, complement=1 - decay, wait_rate=wait_rate),
    )


def layout(shape: Shape, sizes: Sizes) -> Layout:
    """Its only levels are those of the loss model."""
    matters = shape.arrival_phases > 1 and shape.service_phases > 1
    real = matters & (level_states(shape, sizes.servers) <= _WIDEST_LOSS_MODEL)
    return Layout(
        servers=np.where(real, sizes.servers, 0),
        levels=sizes.servers + 1,
        settings=LeGallSettings(has_real_law=real),
    )


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    loss_model = sizes._replace(servers=layout(shape, sizes).servers, levels=sizes.servers + 1)
    return full_cost(shape, loss_model)._replace(working=np.full(len(sizes.servers), _WORKING))


def _is_exact(shape: Shape, chain: Chain) -> np.ndarray:
    exponential = shape.service_phases == 1 and chain.constants is None
    return np.asarray((shape.arrival_phases == 1) & (exponential | (chain.servers == 1)))


METHOD = Solver(
    name="le-gall",
    exactness=Exactness.APPROXIMATE,
    covers=frozenset({features.UNLIMITED_ROOM, features.DISCRETE_SERVICE, features.CONSTANT_SERVICE}),
    cost=cost,
    size_limits=(),
    layout=layout,
    solve=solve,
    answer=answer,
    queries=COUNTS | WAITS | {ASYMPTOTE},
    approximation=Approximation(error=_ERROR, happens_to_be_exact=_is_exact),
)
