"""The wait of the exact chain, by inverting its Laplace transform, which stiff laws do not trouble.

An arrival that finds k others waiting starts after k + 1 advances of the queue. With L the busy servers' own moves
and D the advances (a completion and the next start, or an abandonment ahead), the transform of that time from each
configuration is

    phi_k = (s - L)^-1 D phi_(k-1),    phi_(-1) = 1.

The arrival's own patience shifts s by the rate of abandoning. A service that follows multiplies the
transform by its own.
"""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Complex, Float

from qjax import limits
from qjax.metrics.measures import Levels
from qjax.metrics.queries import COUNTS, RESPONSES, above_zero, count_probability
from qjax.metrics.waits import Flows, Wait, answer_by_law
from qjax.model.chain import Chain, Shape, plain_law, steady_when_busy
from qjax.model.generator import Level, States, neumann_solve
from qjax.model.tail import Geometric, long_run
from qjax.model.transitions import Transitions
from qjax.model.unused_phases import unused_phases
from qjax.numerics.arrays import Array, Count, Flag, Scalar, clipped, indicator
from qjax.numerics.control_flow import masked_while, nan_unless
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.gth import time_in_states
from qjax.numerics.laplace import abscissae, invert

_AGREEMENT = 1e-8  # If the inversion and a cruder one differ by more, the answer is NaN.
_UNSUMMED_SHARE = 1e-22  # The sum over levels ends once only this share of the delayed arrivals is left.
_STEP_BACK = 0.85  # Where the inversion fails, the time is multiplied by this.
_MOST_STEPS_BACK = 60  # A time at which the inversion fails is shortened at most this often.
_SETTLED = 1e-13  # Once a level is this near the limit, the rest of a geometric room is one term.
# The sum also ends where a level's distance from the limit, times the transform to come, is this small.
_UNNOTICED = 1e-16
_TOLERATED = 1e-10  # If the levels run out, that product is accepted up to this.
_MOST_TRACED_LEVELS = 2**16  # A derivative keeps twice the root of this many levels.


class OpenRoom(NamedTuple):
    """A geometric room as a recursion, so that no program depends on how long its tail is."""

    flows: Flows
    first: Float[Array, " crossing"]  # the rate of arrivals that find nobody waiting, by channel and configuration
    step: Float[Array, "crossing crossing"]  # from those rates to the next level's
    limit: Float[Array, " crossing"]  # their shares far up
    geometric: Geometric


Room: TypeAlias = Levels | OpenRoom


def _flows(chain: Chain, shape: Shape, levels: Room) -> Flows:
    if isinstance(levels, OpenRoom):
        return levels.flows
    free = jnp.arange(len(levels.mass)) < chain.servers
    admitted = levels.geometric.summed(levels.joining.sum(1), levels.last)
    at_once = jnp.where(free, admitted, 0).sum()
    delayed = jnp.where(free, 0, admitted).sum()
    offered = at_once + delayed if shape.unlimited else levels.offered.sum()
    return Flows(offered=offered, at_once=at_once, delayed=delayed)


def _terms(shape: Shape) -> int:
    """Return the terms of the inversion. A wait of k stages is a peak of width 1 / sqrt(k), which they must resolve."""
    stages = 16 if shape.geometric else shape.levels
    return 32 + math.ceil(2.4 * math.sqrt(stages * (shape.service_phases if shape.service_moves else 1)))


class _Sum(NamedTuple):
    n: Count  # the next level to add
    phi: States  # of the level below it
    total: Complex[Array, " s"]


def _advanced(chain: Chain, shape: Shape, n: Count, phi: States) -> tuple[Level, Scalar, States]:
    """Return the level that an arrival at level n makes, the rate at which those ahead of it abandon, and D phi."""
    servers_only = shape.but(arrival_phases=1, impatient=False)
    level = Level(chain, servers_only, n + 1)
    abandoning = Transitions(chain, servers_only, n).abandon_rate
    return level, abandoning, level.down(phi) + abandoning * phi


def _add_level(chain: Chain, shape: Shape, s: Array, state: _Sum, joining: Float[Array, " configuration"]) -> _Sum:
    level, abandoning, source = _advanced(chain, shape, state.n, state.phi)
    rate = s + level.completion_rate + level.progress_rate + abandoning
    rate += indicator(~level.exists[:, None])  # padding must not divide 0 by 0 at s = 0
    phi = neumann_solve(level.progress, rate, source) if shape.service_moves else source / rate
    return _Sum(n=state.n + 1, phi=phi, total=state.total + (joining[:, None] * phi[0]).sum(0))


def _geometric_rest(chain: Chain, shape: Shape, s: Array, state: _Sum, joining: Array, geometric: Geometric) -> Array:
    """Return all further levels in one term, if the next is a left eigenvector of L + decay D."""
    _, _, source = _advanced(chain, shape, state.n, state.phi)
    return (joining[:, None] * source[0]).sum(0) / (s + geometric.wait_rate)


def _no_levels(chain: Chain, shape: Shape, s: Array) -> _Sum:
    return _Sum(n=chain.servers, phi=jnp.ones((1, shape.configurations, len(s)), complex), total=jnp.zeros_like(s))


def _stored_transform(chain: Chain, shape: Shape, levels: Levels, s: Complex[Array, " s"]) -> Complex[Array, " s"]:
    """Return the sum over delayed arrivals of their rate times the transform of their time to reach a server."""
    from_here_on = lax.cumsum(jnp.asarray(lax.stop_gradient(levels.joining)).sum(1), reverse=True)
    last, unsummed_share = levels.last, jnp.float64(_UNSUMMED_SHARE)
    if shape.traced:  # a derivative in the chance of entering an unused phase reaches levels that have no mass
        has_unused_phase = unused_phases(chain, long_run(chain, chain.servers)).in_either_law
        unsummed_share = jnp.where(has_unused_phase, 0, unsummed_share)

    def matters(state: _Sum) -> Flag:
        left = from_here_on[jnp.minimum(state.n, last)] * jnp.abs(state.phi[..., 0]).max()
        everyone = from_here_on[jnp.minimum(chain.servers, last)]
        return (state.n < last) & (left > unsummed_share * everyone * levels.geometric.complement)

    def add_level(state: _Sum) -> _Sum:
        return _add_level(chain, shape, s, state, levels.joining[jnp.minimum(state.n, last)])

    summed = masked_while(matters, add_level, _no_levels(chain, shape, s), shape.levels if shape.traced else None)
    if not shape.geometric:
        return summed.total
    rest = _geometric_rest(chain, shape, s, summed, levels.joining[last], levels.geometric)
    return summed.total + jnp.where(summed.n == last, rest, 0)


class _OpenSum(NamedTuple):
    summed: _Sum
    rising: Float[Array, " crossing"]  # the rate of arrivals at the next level
    left: Scalar  # and at all from there on
    probe: Float[Array, " crossing"]  # starts in every crossing, and so settles no sooner than any derivative


def _open_transform(chain: Chain, shape: Shape, room: OpenRoom, s: Complex[Array, " s"]) -> Complex[Array, " s"]:
    """Return the delayed arrivals' transform in a geometric room, summed until its levels have settled."""
    delayed, complement = room.flows.delayed, room.geometric.complement
    most = _MOST_TRACED_LEVELS if shape.traced else limits.LEVELS

    def by_configuration(crossings: Array) -> Array:
        return crossings.reshape(shape.channels, -1).sum(0)

    def unsettled(state: _OpenSum, rising: Array, left: Scalar, allowed: float) -> Flag:
        distance = jnp.abs(rising / rising.sum() - room.limit).sum()
        to_come = left * jnp.abs(state.summed.phi[..., 0]).max()
        return (distance > _SETTLED + ROUNDING * (state.summed.n - chain.servers)) & (
            distance * to_come > allowed * delayed
        )

    def matters(state: _OpenSum) -> Flag:
        goes_on = unsettled(state, state.rising, state.left, _UNNOTICED)
        if shape.traced:
            goes_on |= unsettled(state, state.probe, state.probe.sum() / complement, _UNNOTICED)
        return goes_on & (state.summed.n - chain.servers < most)

    def add_level(state: _OpenSum) -> _OpenSum:
        return _OpenSum(
            summed=_add_level(chain, shape, s, state.summed, by_configuration(state.rising)),
            rising=state.rising @ room.step,
            left=state.left - state.rising.sum(),
            probe=lax.stop_gradient(state.probe @ room.step) if shape.traced else state.probe,
        )

    everywhere = lax.stop_gradient(
        room.first.mean() * jnp.tile(Level(chain, shape, chain.servers).exists, shape.channels)
    )
    first = _OpenSum(summed=_no_levels(chain, shape, s), rising=room.first, left=delayed, probe=everywhere)
    last = masked_while(matters, add_level, first, most if shape.traced else None)
    joining = last.left * complement * by_configuration(room.limit)
    total = last.summed.total + _geometric_rest(chain, shape, s, last.summed, joining, room.geometric)
    return jnp.where(unsettled(last, last.rising, last.left, _TOLERATED), jnp.nan, total)


def _delay_transform(chain: Chain, shape: Shape, room: Room, s: Array) -> Array:
    if isinstance(room, OpenRoom):
        return _open_transform(chain, shape, room, s)
    return _stored_transform(chain, shape, room, s)


def _in_service(chain: Chain, s: Complex[Array, " s"]) -> Complex[Array, " s"]:
    """Return the transform of a service time's tail."""
    law = plain_law(chain.service, chain.servers)
    return jax.vmap(lambda s: (law.start @ time_in_states(law.moves, law.exits + s)).sum())(s)


def _wait_at(shape: Shape, with_service: bool, model: tuple[Chain, Room], t: Scalar) -> Wait:
    """Return the law of the wait at time t, or that of the time in the system."""
    chain, levels = model
    flows = _flows(chain, shape, levels)
    time = jnp.where((t > 0) & (t < jnp.inf), t, 1.0)
    s = abscissae(time, _terms(shape))
    giving_up = chain.abandon_rate(1)  # of the tagged customer. The shift holds only for an exponential patience
    shifted = s + giving_up
    # For the share that is ever served, the first point is moved to s = 0.
    reached = _delay_transform(chain, shape, levels, jnp.where(t == jnp.inf, s - s[0], s) + giving_up)
    staying = (flows.delayed - reached) / shifted
    abandoning, ever = giving_up * staying, reached[0].real
    if with_service:
        serving = (flows.at_once + reached) * _in_service(chain, s)
        staying, reached, ever = staying + serving, flows.at_once + reached - s * serving, ever + flows.at_once
        flows = flows.in_system()
    transforms = jnp.stack([staying, reached + abandoning, reached / s])
    waiting, density, started = invert(transforms, time)
    sound = jnp.abs(invert(staying, time, unused=2) - waiting) <= _AGREEMENT * flows.delayed
    waiting = jnp.where(sound, clipped(waiting, 0.0, flows.delayed), jnp.nan)
    started = jnp.where(sound, clipped(started, 0.0, flows.delayed), jnp.nan)
    ever_started = clipped(ever, 0.0, flows.delayed)
    return flows.wait(t, waiting, density, jnp.where(t == jnp.inf, ever_started, started))


def _anywhere(shape: Shape, with_service: bool, model: tuple[Chain, Room], t: Scalar) -> Wait:
    """Return the law of the wait at t, also far past a sharp peak, which the inversion resolves only from near by.

    There it steps back in time. If nobody waits that long either, the law at t is the same.
    """
    if shape.geometric:
        return _wait_at(shape, with_service, model, t)
    fixed, time = lax.stop_gradient((model, t))

    def failed(state: tuple[Scalar, Wait]) -> Flag:
        steps, wait = state
        return jnp.isnan(wait.tail) & (steps < _MOST_STEPS_BACK)

    def step_back(state: tuple[Scalar, Wait]) -> tuple[Scalar, Wait]:
        steps = state[0] + 1
        return steps, _wait_at(shape.but(traced=False), with_service, fixed, time * _STEP_BACK**steps)

    nan = jnp.float64(jnp.nan)
    untried: tuple[Scalar, Wait] = (jnp.float64(-1), Wait(tail=nan, density=nan, served=nan))
    steps, wait = masked_while(failed, step_back, untried, None)
    if shape.traced:
        wait = _wait_at(shape, with_service, model, t * _STEP_BACK**steps)
    holds_at_t = (steps == 0) | (wait.tail <= 3 * _AGREEMENT)
    return Wait._make(jnp.where(holds_at_t, part, jnp.nan) for part in wait)


def answer(
    shape: Shape, query: str, chain: Chain, levels: Room, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    if query in COUNTS:
        assert isinstance(levels, Levels)
        return count_probability(query, chain, levels, points)
    flows, with_service = _flows(chain, shape, levels), query in RESPONSES
    law = partial(_wait_at if query.endswith("quantile") else _anywhere, shape, with_service)
    delayed, mean = above_zero(query, chain, flows, mean_wait)
    values = answer_by_law(query, law, (chain, levels), delayed, mean, points)
    return nan_unless(steady_when_busy(chain.service, chain.servers), values, values)
