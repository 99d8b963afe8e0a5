"""The decomposition of Atmaca, Begin, Brandwajn and Castel (2014).

An M/Ph/c/N queue with arrival rates w(n) gives the completion rates u(n), and a Ph/M/c/N queue with those gives
w(n). Each round here makes a few passes over the former, where the paper solves it in full. The fixed point is the
same, and no matrix of the wide level is formed.
"""

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Arrivals, Shape
from qjax.numerics.arrays import Array
from qjax.numerics.linalg import occupancy
from qjax.solvers import conditional
from qjax.solvers.iteration.passes import conditional_rates, independent_start, sweep
from qjax.solvers.iteration.scheme import Frame, Scheme


def arrival_rates(frame: Frame, completions: Array) -> Array:
    """Return w(n) of the Ph/M/c/N queue, by the recurrence of Brandwajn and Begin (2012), downward from n = N.

    A level is entered from below with a fresh gap, and from above in the phase of the level above. The two are
    weighted so that it is entered from above as often as an arrival leaves it.
    """
    moves, exits, restart = (part[0, 0] for part in frame.chain.arrivals)
    exits, restart, last = exits[:, 0], restart[0], frame.last
    ones = jnp.ones_like(exits)

    def descend(above: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        n, completion_rate = item
        full = n >= last
        times = occupancy(moves + full * jnp.outer(exits, restart), completion_rate + jnp.where(full, 0, exits))
        fresh, resumed = restart @ times, above @ times
        x = jnp.where(full, fresh, completion_rate * resumed.sum() * fresh + (fresh @ exits) * resumed)
        return x / x.sum(), x @ exits / x.sum()

    return lax.scan(descend, ones, (jnp.arange(len(completions)), completions), reverse=True)[1]


def scheme(shape: Shape) -> Scheme:
    poisson = shape.but(arrival_phases=1, arrival_moves=False)

    def with_rates(frame: Frame, rates: Array) -> Frame:
        exits = rates.reshape(-1, 1, 1, 1)
        chain = frame.chain._replace(arrivals=Arrivals(jnp.zeros_like(exits), exits, jnp.ones_like(exits)))
        return frame._replace(chain=chain, limit=frame.limit._replace(arrival_phase=jnp.ones(1)))

    def rates(frame: Frame, x: Array) -> tuple[Array, Array]:
        completions = conditional_rates(with_rates(frame, jnp.ones(1)), poisson, x)[1]
        return arrival_rates(frame, completions), completions

    return Scheme(
        lambda passes, frame, x: sweep(with_rates(frame, rates(frame, x)[0]), poisson, conditional.update, passes, x),
        lambda frame: independent_start(with_rates(frame, jnp.ones(1)), poisson),
        rates,
        passes=conditional.PASSES,
    )
