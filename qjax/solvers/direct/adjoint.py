"""The derivative of the elimination, by vectors and the factors that are already at hand.

Whatever lies above level n sees the levels under it only through f returns(n) and f totals(n), where f is the flow
that falls into level n. So only those two products need a derivative, at a fixed f. Substituting back gives the time
x(n) in each state, and the upward crossings y(n - 1) into the level. A change in the rates then acts as a source

    s(n) = x(n) dL + y(n - 1) dE + (x(n - 1) dU + (s(n - 1) + x(n) dD) returns(n - 1)) E,

which is carried upward like any other flow. That is linear in the change, and JAX transposes it into the adjoint solve.
The totals are centred on the means of all the eliminated levels, which are held fixed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.model.chain import Chain, Shape
from qjax.model.generator import Crossings, Level, States, apply_local_inverse
from qjax.numerics.arrays import Array, Count, Scalar, ratio, select
from qjax.solvers.centring import Means, centred
from qjax.solvers.direct.cost import STEPPING, route_of
from qjax.solvers.direct.elimination import (
    TOTALS,
    BoundarySolution,
    CensoredLevels,
    crossings,
    eliminate_level,
    eliminate_levels,
    first_levels,
    flat,
    nothing_below,
    sojourns,
    steady_sojourn,
    total_rates,
    totals_of,
)

# Puts a top on the levels below. The third argument is whatever describes that top.
BoundarySolver: TypeAlias = Callable[[Chain, Shape, Any, CensoredLevels], BoundarySolution]

_MOST_KEPT = 2**25  # If all levels' `returns` have more numbers, reverse mode with checkpoints needs less memory.


class _Kept(NamedTuple):
    """What eliminating a level used and found."""

    below: CensoredLevels  # the levels under it
    factors: Array
    entries: Float[Array, "crossing crossing"]
    growth: Scalar  # of the totals' scale


class _Occupied(NamedTuple):
    """A level under a unit of flow into the highest one, in the scale of its own totals."""

    falling: States  # f
    time: States  # x(n)
    rising: Crossings  # y(n - 1)


class _Moved(NamedTuple):
    """The flows out of a level's states; or their changes."""

    within: States  # x L + y E
    up: Float[Array, " crossing"]
    down: States
    totals: Float[Array, " total"]


def _level(chain: Chain, shape: Shape, n: Count, border: Count) -> Level:
    return Level(chain, shape, jnp.minimum(n, border - 1))  # a lane that is done must stay regular


def _eliminate(chain: Chain, shape: Shape, border: Count) -> tuple[CensoredLevels, _Kept]:
    """Return the levels under `border`, and what each of them used, with all totals centred on the final means."""
    sojourn_at = sojourns(chain, shape)

    def keep(below: CensoredLevels, n: Count) -> tuple[CensoredLevels, Any]:
        level = _level(chain, shape, n, border)
        sojourn = sojourn_at(level)
        eliminated = eliminate_level(level, sojourn, below)
        growth = jnp.exp(eliminated.below.log_scale - below.log_scale)
        kept = _Kept(below=below, factors=sojourn.factors, entries=eliminated.entries, growth=growth)
        assert eliminated.shift is not None
        return select(n < border, eliminated.below, below), (kept, jnp.where(n < border, eliminated.shift, 0))

    below, (kept, shifts) = lax.scan(keep, nothing_below(shape), jnp.arange(shape.levels))
    # The later shifts are summed, since a difference of two means would round them away.
    totals = jax.vmap(centred)(kept.below.totals, lax.cumsum(shifts, reverse=True))
    return below, kept._replace(below=kept.below._replace(totals=totals, means=None))


def _substitute(chain: Chain, shape: Shape, border: Count, kept: _Kept, falling: States) -> _Occupied:
    def descend(falling: States, item: tuple[Count, _Kept]) -> tuple[States, _Occupied]:
        n, factors = item
        level = _level(chain, shape, n, border)
        falls_on = level.down(apply_local_inverse(level, factors.factors, falling, flow=True), flow=True)
        rising = (falls_on.ravel() @ flat(factors.below.returns) @ factors.entries).reshape(shape.channels, -1, 1)
        time = apply_local_inverse(level, factors.factors, falling + level.enter(rising, flow=True), flow=True)
        lower = level.down(time, flow=True) / factors.growth
        return jnp.where(n < border, lower, falling), _Occupied(falling=falling, time=time, rising=rising)

    return lax.scan(descend, falling, (jnp.arange(shape.levels), kept), reverse=True)[1]


def _moved(chain: Chain, shape: Shape, border: Count, means: Means | None, n: Count, occupied: _Occupied) -> _Moved:
    level, time = _level(chain, shape, n, border), occupied.time
    return _Moved(
        within=level.within(time, flow=True) - time * level.total_rate + level.enter(occupied.rising, flow=True),
        up=level.leave(time, flow=True).ravel(),
        down=level.down(time, flow=True),
        totals=centred(totals_of(level, (time * total_rates(level)).sum((0, 1))), means),
    )


def _carry_up(
    chain: Chain, shape: Shape, border: Count, kept: _Kept, occupied: _Occupied, changes: _Moved
) -> tuple[States, Array, Array]:
    """Return the highest level's source, the change in its own rises, and that in the totals which s leaves out."""

    def ascend(carried: tuple, item: tuple[Count, _Kept, States, _Moved]) -> tuple[tuple, None]:
        (source, up, totals), (n, factors, falling, change) = carried, item
        level = _level(chain, shape, n, border)
        pending = (source * factors.growth + change.down).ravel()
        rising = up * factors.growth + pending @ flat(factors.below.returns)
        source = change.within + level.enter(rising.reshape(shape.channels, -1, 1), flow=True)
        # No flow is gained or lost. Rounding that broke this would grow with the scale, from level to level.
        source -= (source.sum() + change.up.sum()) * ratio(falling, falling.sum())
        accrued = change.totals * jnp.exp(-factors.below.log_scale) + pending @ flat(factors.below.totals)
        return select(n < border, (source, change.up, totals + accrued / factors.growth), carried), None

    nothing = jnp.zeros(occupied.time.shape[1:]), jnp.zeros(crossings(shape)), jnp.zeros(TOTALS)
    return lax.scan(ascend, nothing, (jnp.arange(shape.levels), kept, occupied.falling, changes))[0]


def _close(boundary: BoundarySolver, shape: Shape, chain: Chain, top: Any, border: Count) -> BoundarySolution:
    steady = steady_sojourn(chain, shape) if route_of(shape) == STEPPING else None
    below = eliminate_levels(chain, shape, first_levels(chain, shape, border, steady), border, steady)
    return boundary(chain, shape, top, below)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _close_with_adjoint(
    boundary: BoundarySolver, shape: Shape, chain: Chain, top: Any, border: Count
) -> BoundarySolution:
    return _close(boundary, shape.but(traced=False), chain, top, border)


@_close_with_adjoint.defjvp
def _close_jvp(
    boundary: BoundarySolver, shape: Shape, primals: tuple, tangents: tuple
) -> tuple[BoundarySolution, BoundarySolution]:
    (chain, top, border), (chain_change, top_change, _) = primals, tangents
    below, kept = _eliminate(chain, shape, border)

    def close(chain: Chain, top: Any, returns: Array, totals: Array) -> BoundarySolution:
        return boundary(chain, shape, top, below._replace(returns=returns, totals=totals))

    solution, close_change = jax.linearize(close, chain, top, below.returns, below.totals)
    occupied = _substitute(chain, shape, border, kept, ratio(solution.falling, solution.falling.sum()))

    def moved(chain: Chain) -> _Moved:
        of_level = functools.partial(_moved, chain, shape, border, below.means)
        return jax.vmap(of_level)(jnp.arange(shape.levels), occupied)

    source, up, totals = _carry_up(chain, shape, border, kept, occupied, jax.jvp(moved, (chain,), (chain_change,))[1])
    # Since f sums to 1, these changes may stand in every row.
    returns_change = jnp.broadcast_to(up + source.ravel() @ flat(below.returns), below.returns.shape)
    totals_change = jnp.broadcast_to(totals + source.ravel() @ flat(below.totals), below.totals.shape)
    return solution, close_change(chain_change, top_change, returns_change, totals_change)


def eliminate_and_solve(
    boundary: BoundarySolver, shape: Shape, chain: Chain, top: Any, border: Count
) -> BoundarySolution:
    """Eliminate the levels under `border`, and put the top on them."""
    # The adjoint goes over all the levels that there is room for. Reverse mode skips those that it does not need.
    bound_is_loose = shape.unlimited and shape.impatient
    if shape.traced and not bound_is_loose and shape.levels * shape.width * crossings(shape) <= _MOST_KEPT:
        return _close_with_adjoint(boundary, shape, chain, top, border)
    return _close(boundary, shape, chain, top, border)
