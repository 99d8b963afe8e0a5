"""The direct method: level elimination, shared by all the capacities of one queue, and doubling for long rooms."""

import jax
import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Outcome, Totals, truncation_error
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor
from qjax.model.tail import Limit
from qjax.numerics.arrays import Array, Tree
from qjax.numerics.fixed_point import ROUNDING, Control
from qjax.numerics.loops import repeat, when
from qjax.solvers.direct.doubling import close_across, close_unlimited, waiting_room
from qjax.solvers.direct.elimination import Below, Visit, absorb, close, nothing_below, repeats, steady_visit, visit_of
from qjax.solvers.iteration.scheme import first_cutoff

_STAGED = 100  # configurations from which the narrow low levels get a smaller shape of their own


def _climb(chain: Chain, shape: Shape, below: Below, target: Array, visit: Visit | None = None) -> Below:
    """Eliminate the levels under `target`, which all have this `visit` if one is given."""

    def step(below: Below) -> Below:
        level = Level(chain, shape, jnp.minimum(below.n, target - 1))  # a lane that is done must stay regular
        return absorb(level, visit or visit_of(level), below)[0]

    return repeat(lambda below: below.n < target, step, below, shape.levels if shape.traced else None)


def _head_start(chain: Chain, shape: Shape, target: Array) -> Below:
    """Eliminate the levels under `target` that fit half the configurations, at an eighth of the cost."""
    blank = nothing_below(shape)
    if shape.configurations < _STAGED:
        return blank
    servers = int(shape.servers * 0.6 ** (1 / (shape.service_phases - 1)))
    small = shape.but(servers=servers, levels=min(shape.levels, servers))
    # The last of them must not cross into a configuration that the small shape lacks.
    target = jnp.minimum(jnp.minimum(target, chain.servers), servers)
    below = _climb(chain, small, _head_start(chain, small, target), target)
    spare = (0, shape.configurations - small.configurations)
    returns = below.returns.reshape(*below.returns.shape[:2], shape.channels, -1)
    returns = jnp.pad(returns, ((0, 0), spare, (0, 0), spare)).reshape(blank.returns.shape)
    return below._replace(returns=returns, totals=jnp.pad(below.totals, ((0, 0), spare, (0, 0))))


def _each_capacity(chain: Chain, shape: Shape, capacities: Array) -> Totals:
    """Return the totals for ascending capacities. Zeros are skipped."""
    shared = factor(Level(chain, shape, capacities[0], True)) if repeats(chain, shape) else None
    below, steady = _head_start(chain, shape, capacities[0]), steady_visit(chain, shape)
    if steady is not None:
        below = _climb(chain, shape.but(levels=min(shape.levels, shape.servers)), below, chain.servers)

    def answer(below: Below, capacity: Array) -> tuple[Below, Totals]:
        below, top = _climb(chain, shape, below, capacity, steady), Level(chain, shape, capacity, True)
        return below, close(top, factor(top) if shared is None else shared, below)[1]

    if len(capacities) == 1:
        return jax.tree.map(lambda total: total[None], answer(below, capacities[0])[1])
    nothing = Totals(*jnp.ones(len(Totals._fields)))
    return lax.scan(lambda below, n: when(n > 0, lambda: answer(below, n), (below, nothing)), below, capacities)[1]


def enough_room(chain: Chain, shape: Shape, limit: Limit, tol: Array, ceiling: int) -> tuple[Array, Totals]:
    """Return a capacity, up to `ceiling`, that an impatient queue all but never fills, and its totals."""
    chain, limit = lax.stop_gradient((chain, limit))
    shape = shape.but(traced=False)

    def too_small(state: Tree) -> Array:
        below, totals, _ = state
        return (below.n < ceiling) & ~(truncation_error(chain, totals) <= tol * 1e-3)

    def enlarge(state: Tree) -> Tree:
        below, _, capacity = state
        below, top = _climb(chain, shape, below, capacity), Level(chain, shape, capacity, True)
        further = jnp.minimum(capacity + 8 + (capacity - chain.servers) // 4, ceiling)
        return below, close(top, factor(top), below)[1], further

    first = jnp.minimum(first_cutoff(chain, shape, limit), ceiling)
    unknown = Totals(*jnp.full(len(Totals._fields), jnp.nan))
    below, totals, _ = repeat(too_small, enlarge, (nothing_below(shape), unknown, first), None)
    return below.n, totals


def solve(shape: Shape, chain: Chain, limit: Limit, control: Control, capacities: Array) -> Outcome:
    """Return the totals with a leading axis for the capacities. Only a finite room that is not leapt has several."""
    error = ROUNDING * (64.0 + jnp.minimum(chain.capacity, 4096) * (not shape.unlimited))
    if not (shape.leap or shape.unlimited):
        totals = _each_capacity(chain, shape, jnp.minimum(capacities, chain.capacity))
        return Outcome(totals, error, jnp.int64(0), jnp.bool_(False))
    if shape.impatient:
        capacity, totals = enough_room(chain, shape, limit, control.tol, shape.levels)
        error += truncation_error(chain, totals)
        if shape.traced:
            totals = jax.tree.map(lambda total: total[0], _each_capacity(chain, shape, capacity[None]))
        cramped = (capacity == shape.levels) & (error > control.tol)
    else:
        target, cramped = chain.steady_from + 1, jnp.bool_(False)
        below = _climb(chain, shape, _head_start(chain, shape, target), target)
        stretch = waiting_room(chain, shape)
        if shape.unlimited:
            totals = close_unlimited(chain, shape, below, stretch)[1]
            error += ROUNDING / (1 - limit.load)
        else:
            totals = close_across(chain, shape, below, stretch)
            # Near load 1, rounding in the rates tilts a long room by this much.
            error += ROUNDING * jnp.minimum(stretch.length, 1 / jnp.abs(1 - limit.load))
    return Outcome(jax.tree.map(lambda total: total[None], totals), error, jnp.int64(0), cramped)
