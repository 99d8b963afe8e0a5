"""The direct method's whole distribution: eliminate upward, keeping each level, then substitute back.

Level n is entered by the falls from level n + 1, and by the re-entries from below that those lead to:

    x(n) = (x(n + 1) D + x(n + 1) D reentries(n) E) (-L)^-1.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Levels, birth_death
from qjax.model.chain import Chain, Shape
from qjax.model.generator import Level, States, apply_local_inverse, local_inverse
from qjax.model.tail import tail_states
from qjax.numerics.arrays import Array, Count, Flag
from qjax.numerics.control_flow import masked_cond
from qjax.solvers import Outcome, Task
from qjax.solvers.direct.elimination import (
    CensoredLevels,
    LevelSojourn,
    crossings,
    eliminate_level,
    flat,
    nothing_below,
    sojourn_of,
    sojourns,
    solve_boundary,
    time_when_full,
)
from qjax.solvers.direct.scalars import BASE_ERROR, enough_room
from qjax.solvers.direct.unlimited import expected_upcrossings, g_matrix, solve_unlimited
from qjax.solvers.level_iteration import conditional_rates, joining_rates, split_levels
from qjax.solvers.truncation import Frame, cutoff_error


def _stored_levels(chain: Chain, shape: Shape) -> int:
    """Return how many levels keep a matrix. Those of a geometric tail need none."""
    table_rows = max(len(chain.arrivals.exits), len(chain.service.exits))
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
    sojourn = sojourn_of(level)
    again = expected_upcrossings(level, sojourn, falls)

    def advance(entering: Array, _: None) -> tuple[Array, States]:
        from_below = level.enter(entering.reshape(shape.channels, -1, 1), flow=True)
        rising = from_below.ravel() @ flat(sojourn.rises) @ again
        from_above = (rising @ falls).reshape(from_below.shape)
        return _unit(rising), _unit(apply_local_inverse(level, sojourn.factors, from_below + from_above, flow=True))

    return lax.scan(advance, entering, length=shape.levels)[1]


def conditional_probabilities(
    shape: Shape, chain: Chain, border: Count
) -> Float[Array, "arrival_phase configuration levels"]:
    """Return p(state | n). `border` is the full level, or the first one of the tail."""
    levels = jnp.arange(_stored_levels(chain, shape))
    sojourn_at = sojourns(chain, shape)

    def at(n: Count) -> tuple[Level, LevelSojourn]:
        level = Level(chain, shape, jnp.minimum(n, border - 1))
        return level, sojourn_at(level)

    def keep(below: CensoredLevels, n: Count) -> tuple[CensoredLevels, Array]:
        def eliminate() -> tuple[CensoredLevels, Array]:
            eliminated = eliminate_level(*at(n), below)
            return eliminated.below, flat(eliminated.comes_back) @ eliminated.entries

        unused: Array = jnp.zeros((shape.width, crossings(shape)))
        return masked_cond(n < border, eliminate, (below, unused))

    below, reentries = lax.scan(keep, nothing_below(shape), levels)
    upper: Array
    if shape.geometric:
        room = g_matrix(shape, chain)
        solution = solve_unlimited(chain, shape, room, below)
        upper = jnp.roll(_tail_levels(chain, shape, room.falls, solution.shares), border, 0)
    else:
        top = Level(chain, shape, border, True)
        factors = local_inverse(top)
        solution = solve_boundary(chain, shape, factors, below)
        upper = _unit(time_when_full(top, factors, solution.shares))

    def substitute(falling: States, item: tuple[Count, Array]) -> tuple[States, States]:
        n, reentry = item

        def descend() -> tuple[States, States]:
            level, sojourn = at(n)
            rising = (falling.ravel() @ reentry).reshape(shape.channels, -1, 1)
            x = _unit(apply_local_inverse(level, sojourn.factors, falling + level.enter(rising, flow=True), flow=True))
            return level.down(x, flow=True), x

        return masked_cond(n < border, descend, (falling, falling))

    _, lower = lax.scan(substitute, solution.falling, (levels, reentries), reverse=True)
    lower = jnp.pad(lower, [(0, shape.levels - len(lower))] + [(0, 0)] * 3)
    is_lower = (jnp.arange(shape.levels) < border)[:, None, None, None]
    return jnp.where(is_lower, lower, upper).swapaxes(0, 3)[0]


def solve(shape: Shape, task: Task) -> Outcome:
    """Return the distribution. An unlimited room is followed past `task.truncation.least` until it has settled."""
    chain, geometric = task.chain, task.tail.geometric
    ceiling = shape.levels - 1
    last: Count
    too_few_levels: Flag | bool = False
    if shape.geometric:
        last = jnp.int64(ceiling)
        too_few_levels = chain.steady_from + task.further_levels > ceiling
        x = conditional_probabilities(shape, chain, chain.steady_from + 1)
        x = jnp.asarray(x).at[..., -1:].set(tail_states(chain, shape, task.tail))
    else:
        last = chain.capacity
        if shape.unlimited:
            last = enough_room(shape, task, ceiling)[0] + task.further_levels
            too_few_levels = last > ceiling
            last = jnp.clip(task.truncation.least, last, ceiling)
        x = jnp.asarray(conditional_probabilities(shape, chain, last))

    frame = Frame(chain=chain, tail=task.tail, last=last)
    offered, completions = conditional_rates(frame, shape, split_levels(x))
    mass, totals = birth_death(chain, offered, completions, last, geometric, not shape.geometric)
    unsettled, error = cutoff_error(frame, shape, totals, mass, offered, completions)
    levels = Levels(
        mass=mass,
        offered=mass * offered,
        joining=mass[:, None] * joining_rates(frame, shape, split_levels(x)),
        last=last,
        geometric=geometric,
        unsettled=unsettled,
    )
    truncated = (error > task.control.tol / 2) | too_few_levels
    return Outcome(totals=totals, error=error + BASE_ERROR, truncated=truncated, detail=levels)
