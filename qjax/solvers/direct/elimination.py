"""Eliminating levels upward from n = 0.

The chain is watched when it crosses upward, so the unknowns of a level are its channels times its configurations,
not all its states. From each state of level n, let `rises` be the chance that the sojourn there ends in each crossing,
and `comes_back` the chance that it ends in a fall and the chain returns by each crossing. With E the block from a
crossing to the state that it enters, the chance of next reaching level n + 1 by each crossing is

    returns(n) = rises + comes_back (I - E comes_back)^-1 E rises,    comes_back = (-L)^-1 D returns(n - 1).

The totals follow the same recursion. The pass knows nothing of the capacity: any level can be closed as the top one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from qjax.metrics.measures import Totals, level_totals
from qjax.model.chain import Chain, Shape
from qjax.model.generator import Level, States, apply_local_inverse, local_inverse
from qjax.numerics.arrays import Array, Count, Scalar, clipped
from qjax.numerics.control_flow import any_lane, masked_while
from qjax.numerics.gth import stationary, time_in_states
from qjax.solvers.centring import Means, centred, first_means, moved_means, per_unit_time
from qjax.solvers.direct.cost import NARROW_FROM, STEPPING, route_of

TOTALS = len(Totals._fields)

_NARROWER = 0.6  # The narrow low levels have this share of the configurations.


class CensoredLevels(NamedTuple):
    """All levels under n, seen from the states of level n - 1."""

    n: Count
    returns: Float[Array, "arrival_phase configuration crossing"]  # by which crossing the chain next reaches level n
    totals: Float[Array, "arrival_phase configuration total"]  # what accrues until then, times exp(-log_scale)
    log_scale: Scalar
    means: Means | None = None  # on which the totals are centred


class LevelSojourn(NamedTuple):
    """One sojourn in a level, from each of its states."""

    factors: Array
    rises: Float[Array, "arrival_phase configuration crossing"]  # the chance that it ends in each upward crossing
    accrued: Float[Array, "arrival_phase configuration 3"]  # its time, arrivals and completions


class EliminatedLevel(NamedTuple):
    """A level that has been eliminated. `comes_back` times `entries` is the expected re-entries from below."""

    below: CensoredLevels
    comes_back: Float[Array, "arrival_phase configuration crossing"]
    entries: Float[Array, "crossing crossing"]
    shift: Means | None  # by which it has moved the means


class BoundarySolution(NamedTuple):
    """A whole queue. The flows are those across the border above the eliminated levels."""

    totals: Totals
    shares: Float[Array, " crossing"]  # of the upward crossings
    rising: Float[Array, " crossing"]  # the same in the scale of the totals
    falling: Float[Array, "arrival_phase configuration 1"]

    @classmethod
    def of(cls, below: CensoredLevels, shares: Array, falling: Array, totals: Array) -> "BoundarySolution":
        """Return the solution whose totals are centred and scaled as those of the levels below are."""
        rising = shares * jnp.exp(-below.log_scale)
        if below.means is not None:
            rising = rising / totals[0]
            totals = clipped(per_unit_time(totals, below.means), 0.0, jnp.inf)
        return cls(
            totals=Totals._make(totals),
            shares=shares,
            rising=rising,
            falling=falling.reshape(*below.returns.shape[:2], 1),
        )


def crossings(shape: Shape) -> int:
    """Return the ways of crossing upward from a level: a channel and a configuration."""
    return shape.channels * shape.configurations


def flat(x: Float[Array, "phase configuration column"]) -> Float[Array, "phase*configuration column"]:
    return x.reshape(-1, x.shape[-1])


def padding(level: Level) -> Bool[Array, " crossing"]:
    """Return which crossings into the level do not exist."""
    return jnp.tile(~level.below.exists, level.shape.channels)


def total_rates(level: Level) -> Float[Array, "arrival_phase configuration 3"]:
    """Return the rates at which time, arrivals and completions accrue."""
    rates = [jnp.ones_like(level.offered_rate), level.offered_rate, level.completion_rate]
    return jnp.concatenate(rates, -1) * level.exists[:, None]


def _accrued(level: Level, factors: Array) -> Array:
    return apply_local_inverse(level, factors, total_rates(level))


def sojourn_of(level: Level) -> LevelSojourn:
    """Return how a sojourn in the level ends, and what accrues in it."""
    shape, factors = level.shape, local_inverse(level)
    each_crossing = jnp.eye(crossings(shape)).reshape(shape.channels, shape.configurations, -1)
    rises = apply_local_inverse(level, factors, level.leave(each_crossing))
    return LevelSojourn(factors=factors, rises=rises, accrued=_accrued(level, factors))


def totals_of(level: Level, accrued: Float[Array, "*states 3"]) -> Float[Array, "*states total"]:
    """Return a sojourn's contribution to each total."""
    time, offered, completions = jnp.eye(3)
    weights = jnp.stack(level_totals(level.chain, level.n, time, offered, completions, level.full), -1)
    return accrued[..., 0, None] * weights[0] + accrued[..., 1, None] * weights[1] + accrued[..., 2, None] * weights[2]


def nothing_below(shape: Shape) -> CensoredLevels:
    """Return the start of an elimination, at n = 0."""
    states = (shape.arrival_phases, shape.configurations)
    return CensoredLevels(
        n=jnp.int64(0),
        returns=jnp.zeros((*states, crossings(shape))),
        totals=jnp.zeros((*states, TOTALS)),
        log_scale=jnp.float64(0),
        means=first_means(TOTALS, shape.traced),
    )


def sojourns_repeat(chain: Chain, shape: Shape) -> bool:
    """Return whether a sojourn is the same in every level from n = servers on."""
    return shape.repeats and len(chain.arrivals.exits) == len(chain.service.exits) == 1


def steady_sojourn(chain: Chain, shape: Shape) -> LevelSojourn | None:
    """Return the sojourn of the levels from n = servers on, if they share one that is expensive to find."""
    if shape.service_moves and sojourns_repeat(chain, shape):
        return sojourn_of(Level(chain, shape, chain.servers))
    return None


def eliminate_level(level: Level, sojourn: LevelSojourn, below: CensoredLevels) -> EliminatedLevel:
    """Eliminate the level."""

    def after_falling(x: Array) -> Array:
        return apply_local_inverse(level, sojourn.factors, level.down(x))

    comes_back = after_falling(below.returns)
    in_level = centred(totals_of(level, sojourn.accrued), below.means)
    accrues = in_level * jnp.exp(-below.log_scale) + after_falling(below.totals)
    rises = flat(level.enter(sojourn.rises))
    entries = time_in_states(flat(level.enter(comes_back)), rises.sum(1) + padding(level))
    returns = sojourn.rises + comes_back @ (entries @ rises)
    totals = accrues + comes_back @ (entries @ flat(level.enter(accrues)))
    scale = lax.stop_gradient(totals[..., 0].max())
    means, shift = moved_means(totals, below.means)
    below = CensoredLevels(
        n=below.n + 1,
        returns=returns,
        totals=centred(totals, shift) / scale,
        log_scale=below.log_scale + jnp.log(scale),
        means=means,
    )
    return EliminatedLevel(below=below, comes_back=comes_back, entries=entries, shift=shift)


def round_trip(top: Level, factors: Array, below: CensoredLevels) -> tuple[Array, Array]:
    """Return, for each crossing into the full level, where the fall from it leads and what accrues on the way."""
    at_top = centred(totals_of(top, _accrued(top, factors)), below.means) * jnp.exp(-below.log_scale)
    onward = apply_local_inverse(top, factors, top.down(below.returns))
    accrues = apply_local_inverse(top, factors, top.down(below.totals))
    return flat(top.enter(onward)), flat(top.enter(at_top + accrues))


def time_when_full(top: Level, factors: Array, shares: Float[Array, " crossing"]) -> States:
    """Return the time in each state of the full level, after these crossings into it."""
    return apply_local_inverse(top, factors, top.enter(shares.reshape(top.shape.channels, -1, 1), flow=True), flow=True)


def fall_from(top: Level, factors: Array, shares: Float[Array, " crossing"]) -> Float[Array, " state"]:
    """Return the flow that then falls into each state of the level below."""
    return top.down(time_when_full(top, factors, shares), flow=True).ravel()


def solve_boundary(chain: Chain, shape: Shape, factors: Array | None, below: CensoredLevels) -> BoundarySolution:
    """Put a full level on the levels below. Its `factors` may be known already."""
    top = Level(chain, shape, below.n, True)
    factors = local_inverse(top) if factors is None else factors
    onward, accrues = round_trip(top, factors, below)
    shares = stationary(onward, padding(top))
    return BoundarySolution.of(below, shares, fall_from(top, factors, shares), shares @ accrues)


def eliminate_levels(
    chain: Chain, shape: Shape, below: CensoredLevels, target: Count, sojourn: LevelSojourn | None = None
) -> CensoredLevels:
    """Eliminate the levels under `target`, which all have this `sojourn` if one is given."""

    def step(below: CensoredLevels) -> CensoredLevels:
        level = Level(chain, shape, jnp.minimum(below.n, target - 1))  # a lane that is done must stay regular
        return eliminate_level(level, sojourn or sojourn_of(level), below).below

    return masked_while(lambda below: below.n < target, step, below, shape.levels if shape.traced else None)


def _narrow_levels(chain: Chain, shape: Shape, target: Count) -> CensoredLevels:
    """Eliminate the levels under `target` that fit a narrower shape, at a fraction of the cost."""
    blank = nothing_below(shape)
    if shape.configurations < NARROW_FROM:
        return blank
    servers = int(shape.servers * _NARROWER ** (1 / (shape.service_phases - 1)))
    small = shape.but(servers=servers, levels=min(shape.levels, servers))
    # The last of them must not cross into a configuration that the small shape lacks.
    target = jnp.minimum(jnp.minimum(target, chain.servers), servers)
    below = eliminate_levels(chain, small, _narrow_levels(chain, small, target), target)
    spare = (0, shape.configurations - small.configurations)
    returns = below.returns.reshape(*below.returns.shape[:2], shape.channels, -1)
    returns = jnp.pad(returns, ((0, 0), spare, (0, 0), spare)).reshape(blank.returns.shape)
    return below._replace(returns=returns, totals=jnp.pad(below.totals, ((0, 0), spare, (0, 0))))


def first_levels(chain: Chain, shape: Shape, target: Count, steady: LevelSojourn | None) -> CensoredLevels:
    """Eliminate those levels under `target` that need a loop of their own, since they are narrow or not `steady`."""
    below = _narrow_levels(chain, shape, target)
    if steady is None:
        return below
    return eliminate_levels(chain, shape.but(levels=min(shape.levels, shape.servers)), below, chain.servers)


def sojourns(chain: Chain, shape: Shape) -> Callable[[Level], LevelSojourn]:
    """Return `sojourn_of` for one loop over all levels, which finds a steady sojourn only once."""
    steady = steady_sojourn(chain, shape) if route_of(shape) == STEPPING and not shape.geometric else None
    if steady is None:
        return sojourn_of
    return lambda level: lax.cond(any_lane(level.server_free), lambda: sojourn_of(level), lambda: steady)
