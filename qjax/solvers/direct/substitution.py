"""The direct method's whole distribution: eliminate upward, keeping each level, then substitute back."""

import jax
import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Levels, Outcome, birth_death, truncation_error
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import factor, stay
from qjax.model.tail import Limit, limit_states
from qjax.numerics.arrays import Array, Tree
from qjax.numerics.fixed_point import ROUNDING, Control
from qjax.numerics.linalg import occupancy
from qjax.numerics.loops import any_lane, when
from qjax.solvers.direct.doubling import close_unlimited, waiting_room
from qjax.solvers.direct.elimination import (
    Visit,
    absorb,
    close,
    crossings,
    flat,
    nothing_below,
    padding,
    steady_visit,
    visit_of,
)
from qjax.solvers.direct.stepping import enough_room
from qjax.solvers.iteration.passes import conditional_rates, joining_rates, split_levels
from qjax.solvers.iteration.scheme import Frame, cutoff_error


def stored_levels(shape: Shape, table_rows: int) -> int:
    """Return how many levels keep a matrix. Those of a geometric tail need none."""
    if not shape.geometric or (shape.service_phases == 1 and table_rows == 1):
        return shape.levels
    return min(shape.levels, max(shape.servers + 1, table_rows))


def _unit(x: Array) -> Array:
    return x / x.sum()


def _tail_levels(chain: Chain, shape: Shape, falls: Array, entering: Array) -> Array:
    """Return the conditional probabilities of the levels above `steady_from`, by the matrix-geometric recursion.

    `falls` is the state to which each upward crossing returns, and `entering` the flow into the first such level.
    """
    level = Level(chain, shape, chain.steady_from + 1)
    visit, states = visit_of(level), (shape.arrival_phases, shape.configurations, 1)
    descends = falls @ stay(level, visit.factors, level.down_rate).ravel()
    repeats = occupancy(falls @ flat(visit.rises), descends + padding(level))

    def advance(entering: Array, _: None) -> tuple[Array, Array]:
        entry = level.enter(entering.reshape(shape.channels, -1, 1), flow=True)
        rising = entry.ravel() @ flat(visit.rises) @ repeats
        return _unit(rising), _unit(stay(level, visit.factors, entry + (rising @ falls).reshape(states), flow=True))

    return lax.scan(advance, entering, length=shape.levels)[1]


def conditional_probabilities(shape: Shape, chain: Chain, border: Array) -> Array:
    """Return p(state | n), with n on the last axis. `border` is the full level, or the first one of the tail."""
    rows = max(len(chain.arrivals.exits), len(chain.service.exits))
    levels, states = jnp.arange(stored_levels(shape, rows)), (shape.arrival_phases, shape.configurations, 1)

    steady = None if shape.geometric else steady_visit(chain, shape)

    def at(n: Array) -> tuple[Level, Visit]:
        level = Level(chain, shape, jnp.minimum(n, border - 1))
        if steady is None:
            return level, visit_of(level)
        return level, lax.cond(any_lane(level.n < chain.servers), lambda: visit_of(level), lambda: steady)

    def keep(below: Tree, n: Array) -> Tree:
        def eliminate() -> Tree:
            absorbed, (comes_back, entries) = absorb(*at(n), below)
            return absorbed, flat(comes_back) @ entries

        return when(n < border, eliminate, (below, jnp.zeros((shape.width, crossings(shape)))))

    below, reentries = lax.scan(keep, nothing_below(shape), levels)
    if shape.geometric:
        stretch = waiting_room(chain, shape)
        shares, falls = close_unlimited(chain, shape, below, stretch)[0], stretch.from_below.falls
        falling = (shares @ falls).reshape(states)
        upper = jnp.roll(_tail_levels(chain, shape, falls, shares), border, 0)
    else:
        top = Level(chain, shape, border, True)
        factors = factor(top)
        shares = close(top, factors, below)[0].reshape(shape.channels, -1, 1)
        upper = _unit(stay(top, factors, top.enter(shares, flow=True), flow=True))
        falling = top.down(upper, flow=True)

    def substitute(falling: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        def descend() -> tuple[Array, Array]:
            level, visit = at(item[0])
            rising = (falling.ravel() @ item[1]).reshape(shape.channels, -1, 1)
            x = _unit(stay(level, visit.factors, falling + level.enter(rising, flow=True), flow=True))
            return level.down(x, flow=True), x

        return when(item[0] < border, descend, (falling, falling))

    lower = lax.scan(substitute, falling, (levels, reentries), reverse=True)[1]
    lower = jnp.pad(lower, [(0, shape.levels - len(lower))] + [(0, 0)] * 3)
    return jnp.where((jnp.arange(shape.levels) < border)[:, None, None, None], lower, upper).swapaxes(0, 3)[0]


def solve(shape: Shape, chain: Chain, limit: Limit, control: Control, least: Array) -> Outcome:
    """Return the distribution. An unlimited room is followed up to `least`, and on until it has settled."""
    ceiling = shape.levels - 1
    if shape.geometric:
        last = border = chain.steady_from + 1
    elif shape.unlimited:
        last = border = jnp.clip(least, enough_room(chain, shape, limit, control.tol, ceiling)[0], ceiling)
    else:
        last = border = chain.capacity
    x = conditional_probabilities(shape, chain, border)

    if shape.geometric:
        last = jnp.int64(ceiling)
        x = x.at[..., -1:].set(limit_states(chain, shape, limit))
    frame = Frame(chain, limit, last)
    offered, completions = conditional_rates(frame, shape, split_levels(x))
    mass, totals = birth_death(chain, offered, completions, last, limit.tail, shape.geometric)
    if shape.geometric:
        unsettled, error = cutoff_error(frame, mass, offered, completions)
    else:
        unsettled, error = jnp.float64(shape.unlimited), truncation_error(chain, totals) * shape.unlimited
    levels = Levels(
        mass, mass * offered, mass[:, None] * joining_rates(frame, shape, split_levels(x)), last, limit.tail, unsettled
    )
    outcome = Outcome(totals, error + 64 * ROUNDING, jnp.int64(0), error > control.tol / 2, levels)
    return jax.tree.map(jnp.asarray, outcome)
