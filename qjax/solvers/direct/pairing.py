"""Eliminating the levels under the waiting room in pairs, for a device that one queue's levels do not fill.

Unlike levels join just as like ones do. So all pairs of neighbours are joined side by side, then all pairs of those,
and k levels take log2(k) dependent joins: this is cyclic reduction, without subtraction. It is several times the work
of stepping, and its totals are not rescaled on the way, so `work` keeps it from queues in which they would overflow.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Count, select
from qjax.solvers.direct.doubling import Stretch, join, single_level
from qjax.solvers.direct.elimination import Below, padding


def _joined_in_pairs(chain: Chain, shape: Shape, stretches: Stretch, span: int, target: Count) -> Stretch:
    """Return stretches of twice `span` levels. Those that start at `target` or above are left out."""
    count = len(stretches.length)
    lower = np.arange(0, count, 2)
    upper = np.minimum(lower + 1, count - 1)

    def pair(first: Stretch, second: Stretch, border: Count) -> Stretch:
        return select(border < target, join(first, second, padding(Level(chain, shape, border))), first)

    firsts, seconds = (jax.tree.map(lambda part, places=places: part[places], stretches) for places in (lower, upper))
    return jax.vmap(pair)(firsts, seconds, (lower + 1) * span)


def pair_up(chain: Chain, shape: Shape, target: Count) -> Below:
    """Eliminate the levels under `target`, which is at most `shape.levels`."""
    stretches = jax.vmap(lambda n: single_level(Level(chain, shape, n)))(jnp.arange(shape.levels))
    stretches = stretches._replace(length=0 * stretches.length)  # each level has counted its own queue
    span = 1
    while len(stretches.length) > 1:
        stretches, span = _joined_in_pairs(chain, shape, stretches, span, target), 2 * span
    exits, states = stretches.from_above, (shape.arrival_phases, shape.configurations, -1)
    totals = exits.totals.reshape(states)
    scale = totals[..., 0].max()
    return Below(n=target, returns=exits.rises.reshape(states), totals=totals / scale, log_scale=jnp.log(scale))
