"""Eliminating a run of levels, one after another."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.numerics.arrays import Count
from qjax.numerics.loops import any_lane, repeat
from qjax.solvers.direct.elimination import Below, Visit, absorb, nothing_below, steady_visit, visit_of
from qjax.solvers.direct.work import HEAD_START, STEP

_NARROWER = 0.6  # the share of the configurations that a head start has


def climb(chain: Chain, shape: Shape, below: Below, target: Count, visit: Visit | None = None) -> Below:
    """Eliminate the levels under `target`, which all have this `visit` if one is given."""

    def step(below: Below) -> Below:
        level = Level(chain, shape, jnp.minimum(below.n, target - 1))  # a lane that is done must stay regular
        return absorb(level, visit or visit_of(level), below).below

    return repeat(lambda below: below.n < target, step, below, shape.levels if shape.traced else None)


def _head_start(chain: Chain, shape: Shape, target: Count) -> Below:
    """Eliminate the levels under `target` that fit a narrower shape, at a fraction of the cost."""
    blank = nothing_below(shape)
    if shape.configurations < HEAD_START:
        return blank
    servers = int(shape.servers * _NARROWER ** (1 / (shape.service_phases - 1)))
    small = shape.but(servers=servers, levels=min(shape.levels, servers))
    # The last of them must not cross into a configuration that the small shape lacks.
    target = jnp.minimum(jnp.minimum(target, chain.servers), servers)
    below = climb(chain, small, _head_start(chain, small, target), target)
    spare = (0, shape.configurations - small.configurations)
    returns = below.returns.reshape(*below.returns.shape[:2], shape.channels, -1)
    returns = jnp.pad(returns, ((0, 0), spare, (0, 0), spare)).reshape(blank.returns.shape)
    return below._replace(returns=returns, totals=jnp.pad(below.totals, ((0, 0), spare, (0, 0))))


def first_levels(chain: Chain, shape: Shape, target: Count, steady: Visit | None) -> Below:
    """Eliminate those levels under `target` that need a loop of their own, since they are narrow or not `steady`."""
    below = _head_start(chain, shape, target)
    if steady is None:
        return below
    return climb(chain, shape.but(levels=min(shape.levels, shape.servers)), below, chain.servers)


def visits(chain: Chain, shape: Shape) -> Callable[[Level], Visit]:
    """Return `visit_of` for one loop over all levels, which finds a steady visit only once."""
    steady = steady_visit(chain, shape) if shape.route == STEP and not shape.geometric else None
    if steady is None:
        return visit_of
    return lambda level: lax.cond(any_lane(level.server_free), lambda: visit_of(level), lambda: steady)
