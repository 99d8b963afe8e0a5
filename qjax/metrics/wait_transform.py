"""The wait of the exact chain, by inverting its Laplace transform, which stiff laws do not trouble.

An arrival that finds k others waiting starts after k + 1 advances of the queue. With L the busy servers' own moves
and D the advances (a completion and the next start, or an abandonment ahead), the transform of that time from each
configuration is

    phi_k = (s - L)^-1 D phi_(k-1),    phi_(-1) = 1.

The arrival's own patience shifts s by the rate of abandoning.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Complex, Float

from qjax.metrics.questions import COUNTS, count_probability
from qjax.metrics.totals import Levels
from qjax.metrics.waits import Flows, Wait, quantile, read_off
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level, States
from qjax.model.stay import settle
from qjax.model.transitions import Transitions
from qjax.numerics.arrays import Array, Count, Flag, Scalar, clipped
from qjax.numerics.inversion import abscissae, invert
from qjax.numerics.loops import repeat

_AGREEMENT = 1e-8  # between the inversion and a cruder one; past it the answer is NaN
_NEGLIGIBLE = 1e-22  # share of the delayed arrivals, at which the sum over levels ends
_STEP_BACK = 0.85  # of the time, from where the inversion fails
_MOST_STEPS_BACK = 60


def _flows(chain: Chain, shape: Shape, levels: Levels) -> Flows:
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


def _delay_transform(chain: Chain, shape: Shape, levels: Levels, s: Complex[Array, " s"]) -> Complex[Array, " s"]:
    """Return the sum over delayed arrivals of their rate times the transform of their time to reach a server."""
    servers_only = shape.but(arrival_phases=1, impatient=False)
    from_here_on = lax.cumsum(jnp.asarray(lax.stop_gradient(levels.joining)).sum(1), reverse=True)
    last = levels.last

    def matters(state: _Sum) -> Flag:
        left = from_here_on[jnp.minimum(state.n, last)] * jnp.abs(state.phi[..., 0]).max()
        everyone = from_here_on[jnp.minimum(chain.servers, last)]
        return (state.n < last) & (left > _NEGLIGIBLE * everyone * levels.geometric.complement)

    def advanced(state: _Sum) -> tuple[Level, Scalar, States]:
        """Return the level that the arrival makes, the rate at which those ahead of it abandon, and D phi."""
        level = Level(chain, servers_only, state.n + 1)
        abandoning = Transitions(chain, servers_only, state.n).abandon_rate
        return level, abandoning, level.down(state.phi) + abandoning * state.phi

    def over_arrivals(n: Count, phi: States) -> Array:
        return (levels.joining[jnp.minimum(n, last)][:, None] * phi[0]).sum(0)

    def add_level(state: _Sum) -> _Sum:
        level, abandoning, source = advanced(state)
        rate = s + level.completion_rate + level.progress_rate + abandoning
        rate += ~level.exists[:, None]  # padding must not divide 0 by 0 at s = 0
        phi = settle(level.progress, rate, source) if shape.service_moves else source / rate
        return _Sum(n=state.n + 1, phi=phi, total=state.total + over_arrivals(state.n, phi))

    first = _Sum(n=chain.servers, phi=jnp.ones((1, shape.configurations, len(s)), complex), total=jnp.zeros_like(s))
    summed = repeat(matters, add_level, first, shape.levels if shape.traced else None)
    if not shape.geometric:
        return summed.total
    # The last level is a left eigenvector of L + decay D, which sums the whole geometric tail in one term.
    rest = over_arrivals(last, advanced(summed)[2]) / (s + levels.geometric.wait_rate)
    return summed.total + jnp.where(summed.n == last, rest, 0)


def _wait_at(shape: Shape, model: tuple[Chain, Levels], t: Scalar) -> Wait:
    """Return the law of the wait at time t."""
    chain, levels = model
    flows = _flows(chain, shape, levels)
    time = jnp.where((t > 0) & (t < jnp.inf), t, 1.0)
    s = abscissae(time, _terms(shape))
    shifted = s + chain.abandon_rate
    # For the share that is ever served, the first point is moved to s = 0.
    reached = _delay_transform(chain, shape, levels, jnp.where(t == jnp.inf, shifted - s[0], shifted))
    staying = (flows.delayed - reached) / shifted
    transforms = jnp.stack([staying, reached + chain.abandon_rate * staying, reached / s])
    waiting, density, started = invert(transforms, time)
    sound = jnp.abs(invert(staying, time, unused=2) - waiting) <= _AGREEMENT * flows.delayed
    waiting = jnp.where(sound, clipped(waiting, 0.0, flows.delayed), jnp.nan)
    started = jnp.where(sound, clipped(started, 0.0, flows.delayed), jnp.nan)
    return flows.wait(t, waiting, density, jnp.where(t == jnp.inf, reached[0].real, started))


def _anywhere(shape: Shape, model: tuple[Chain, Levels], t: Scalar) -> Wait:
    """Return the same, also far past a sharp peak, which the inversion resolves only from near by.

    There it steps back in time. If nobody waits that long either, the law at t is the same.
    """
    if shape.geometric:
        return _wait_at(shape, model, t)
    fixed, time = lax.stop_gradient((model, t))

    def failed(state: tuple[Scalar, Wait]) -> Flag:
        steps, wait = state
        return jnp.isnan(wait.tail) & (steps < _MOST_STEPS_BACK)

    def step_back(state: tuple[Scalar, Wait]) -> tuple[Scalar, Wait]:
        steps = state[0] + 1
        return steps, _wait_at(shape.but(traced=False), fixed, time * _STEP_BACK**steps)

    untried: tuple[Scalar, Wait] = (jnp.float64(-1), Wait._make(jnp.full(3, jnp.nan)))
    steps, wait = repeat(failed, step_back, untried, None)
    if shape.traced:
        wait = _wait_at(shape, model, t * _STEP_BACK**steps)
    holds_at_t = (steps == 0) | (wait.tail <= 3 * _AGREEMENT)
    return Wait._make(jnp.where(holds_at_t, part, jnp.nan) for part in wait)


def answer(
    shape: Shape, question: str, chain: Chain, levels: Levels, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    if question in COUNTS:
        return count_probability(question, chain, levels, points)
    model = (chain, levels)
    if question == "wait_quantile":
        flows = _flows(chain, shape, levels)
        delayed = flows.delayed / flows.admitted
        return lax.map(lambda q: quantile(partial(_wait_at, shape), model, delayed, mean_wait, q), points)
    return lax.map(lambda t: read_off(question, _anywhere(shape, model, t)), points)
