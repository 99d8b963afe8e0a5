"""The distribution of the wait, by inverting its Laplace transform, which stiff laws do not trouble.

An arrival that finds k others waiting starts after k + 1 advances of the queue. With L the busy servers' own moves
and D the advances (a completion and the next start, or an abandonment ahead), the transform of that time from each
configuration is phi_k = (s - L)^-1 D phi_(k-1). The arrival's own patience shifts s by the rate of abandoning.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.metrics.totals import Levels
from qjax.model.chain import Chain, Shape
from qjax.model.level import Level
from qjax.model.stay import settle
from qjax.numerics.arrays import Array, Tree, clipped, ratio
from qjax.numerics.inversion import abscissae, invert
from qjax.numerics.loops import repeat
from qjax.numerics.roots import as_root

_AGREEMENT = 1e-8  # between the inversion and a cruder one; past it the answer is NaN
_STEP_BACK = 0.85


class Wait(NamedTuple):
    """The wait's law at one time."""

    tail: Array  # share of admitted arrivals that wait longer
    density: Array
    served: Array  # share of offered arrivals that have started service


def _flows(chain: Chain, shape: Shape, levels: Levels) -> tuple[Array, Array, Array]:
    """Return the rates of arrivals that are offered, served at once, and delayed."""
    n = jnp.arange(len(levels.mass))
    repeated = jnp.where(n == levels.last, 1 / levels.tail.gap, 1)
    admitted = levels.joining.sum(1) * repeated
    at_once, delayed = jnp.where(n < chain.servers, admitted, 0).sum(), jnp.where(n < chain.servers, 0, admitted).sum()
    return at_once + delayed if shape.unlimited else levels.offered.sum(), at_once, delayed


def _terms(shape: Shape) -> int:
    """Return the terms of the inversion. A wait of k stages is a peak of width 1 / sqrt(k), which they must resolve."""
    stages = 16 if shape.geometric else shape.levels
    return 32 + math.ceil(2.4 * math.sqrt(stages * (shape.service_phases if shape.service_moves else 1)))


def _delay_transform(chain: Chain, shape: Shape, levels: Levels, s: Array) -> Array:
    """Return the sum over delayed arrivals of their rate times the transform of their time to reach a server."""
    servers_only = shape.but(arrival_phases=1)
    ahead_of = lax.cumsum(lax.stop_gradient(levels.joining).sum(1), reverse=True)
    stop = levels.last

    def matters(state: Tree) -> Array:
        n, phi, _ = state
        left = ahead_of[jnp.minimum(n, stop)] * jnp.abs(phi[..., 0]).max() / levels.tail.gap
        return (n < stop) & (left > 1e-22 * ahead_of[jnp.minimum(chain.servers, stop)])

    def advances(n: Array, phi: Array) -> tuple[Level, Array]:
        # The level above n describes the servers; its abandonments count the arrival too, which must not leave.
        level = Level(chain, servers_only.but(impatient=False), n + 1)
        return level, level.down(phi) + chain.abandon_rate * (n - chain.servers) * phi

    def add_level(state: Tree) -> Tree:
        n, phi, total = state
        level, source = advances(n, phi)
        rate = s + level.completion_rate + level.progress_rate + chain.abandon_rate * (n - chain.servers)
        phi = settle(level.progress, rate, source) if shape.service_moves else source / rate
        return n + 1, phi, total + (levels.joining[jnp.minimum(n, stop)][:, None] * phi[0]).sum(0)

    state = (chain.servers, jnp.ones((1, shape.configurations, len(s)), complex), jnp.zeros_like(s))
    n, phi, total = repeat(matters, add_level, state, shape.levels if shape.traced else None)
    if not shape.geometric:
        return total
    # The limit is a left eigenvector of L + decay D, which sums the whole geometric tail in one term.
    rest = (levels.joining[stop][:, None] * advances(n, phi)[1][0]).sum(0) / (s + levels.tail.wait_rate)
    return total + jnp.where(n == stop, rest, 0)


def wait_at(shape: Shape, model: tuple[Chain, Levels], t: Array) -> Wait:
    """Return the law of the wait at time t."""
    chain, levels = model
    offered, at_once, delayed = _flows(chain, shape, levels)
    inside = (t > 0) & (t < jnp.inf)
    time = jnp.where(inside, t, 1.0)
    s = abscissae(time, _terms(shape))
    shifted = s + chain.abandon_rate
    # For the share that is ever served, the first point is moved to s = 0.
    reached = _delay_transform(chain, shape, levels, jnp.where(t == jnp.inf, shifted - s[0], shifted))
    staying = (delayed - reached) / shifted
    transforms = jnp.stack([staying, reached + chain.abandon_rate * staying, reached / s])
    tail, density, served = invert(transforms, time)
    sound = jnp.abs(invert(staying, time, unused=2) - tail) <= _AGREEMENT * delayed
    tail, served = (jnp.where(sound, clipped(value, 0, delayed), jnp.nan) for value in (tail, served))
    admitted, nothing = at_once + delayed, jnp.where(jnp.isnan(t), jnp.nan, 0)
    return Wait(
        jnp.where(inside, tail, jnp.where(t < 0, admitted, jnp.where(t == 0, delayed, nothing))) / admitted,
        density / admitted,
        (jnp.where(inside, served, jnp.where(t == jnp.inf, reached[0].real, nothing)) + at_once * (t >= 0)) / offered,
    )


def _anywhere(shape: Shape, model: tuple[Chain, Levels], t: Array) -> Wait:
    """Return the same, also far past a sharp peak, which the inversion resolves only from near by.

    There it steps back in time. If nobody waits that long either, the law at t is the same.
    """
    if shape.geometric:
        return wait_at(shape, model, t)
    fixed, time = lax.stop_gradient((model, t))

    def step_back(state: Tree) -> Tree:
        steps = state[0] + 1
        return steps, wait_at(shape.but(traced=False), fixed, time * _STEP_BACK**steps)

    unknown = (jnp.float64(-1), Wait(*jnp.full(3, jnp.nan)))
    steps, wait = repeat(lambda state: jnp.isnan(state[1].tail) & (state[0] < 60), step_back, unknown, None)
    wait = wait_at(shape, model, t * _STEP_BACK**steps) if shape.traced else wait
    return Wait(*(jnp.where((steps == 0) | (wait.tail <= 3 * _AGREEMENT), part, jnp.nan) for part in wait))


def quantile(law: Callable[[Tree, Array], Wait], model: Tree, delayed: Array, mean_wait: Array, q: Array) -> Array:
    """Return the least t with P(wait > t) <= 1 - q, by Newton's method on the log of the tail, kept in a bracket."""
    fixed, share = lax.stop_gradient((model, 1 - q))
    waits = (share < delayed) & (share > 0)
    share = jnp.where(waits, share, lax.stop_gradient(delayed) / 2)

    def refine(state: Tree) -> Tree:
        t, low, high, _, steps = state
        tail, density, _ = law(fixed, t)
        low, high = jnp.where(tail > share, t, low), jnp.where(tail > share, high, t)
        newton = t + jnp.log(tail / share) * tail / density
        fallback = jnp.where(high < jnp.inf, (low + high) / 2, 4 * t)
        new = jnp.where((newton >= low) & (newton <= jnp.minimum(high, 4 * t)) & (newton > 0), newton, fallback)
        # A tail that is NaN lies far past a sharp peak, so the bracket has taken t as too high.
        close = (jnp.abs(newton - t) <= 1e-9 * t) | (jnp.abs(tail - share) <= 1e-12 * delayed)
        return jnp.where(close & (new != newton), t, new), low, high, ~close, steps + 1

    delayed = lax.stop_gradient(delayed)
    guess = lax.stop_gradient(ratio(mean_wait, delayed) * jnp.log(ratio(delayed, share)))
    state = (jnp.where(waits, guess, 1.0), jnp.float64(0), jnp.float64(jnp.inf), waits, jnp.int64(0))
    t, *_, unfinished, _ = repeat(lambda state: state[3] & (state[4] < 100), refine, state, None)

    def excess(params: Tree, t: Array) -> Array:
        # Lanes without a root get a slope of their own, so that their derivative is zero rather than NaN.
        model, q, waits = params
        return jnp.where(waits, law(model, t).tail - (1 - q), t)

    t = jnp.where(unfinished, jnp.nan, as_root(excess, (model, q, waits), t))
    return jnp.where(waits, t, jnp.where((q == 1) & (delayed > 0), jnp.inf, jnp.where((q >= 0) & (q <= 1), 0, jnp.nan)))


def answer(shape: Shape, question: str, chain: Chain, levels: Levels, mean_wait: Array, points: Array) -> Array:
    """Return one of `Solution`'s functions at each of the points."""

    def law(model: Tree, t: Array) -> Wait:
        return wait_at(shape, model, t)

    def at(point: Array) -> Array:
        if question == "wait_quantile":
            _, at_once, delayed = _flows(chain, shape, levels)
            return quantile(law, (chain, levels), delayed / (at_once + delayed), mean_wait, point)
        wait = _anywhere(shape, (chain, levels), point)
        return wait.tail if question == "wait_tail" else wait.served

    if question in ("wait_quantile", "wait_tail", "service_level"):
        return lax.map(at, points)
    if question == "queue_tail":
        repeated = jnp.where(jnp.arange(len(levels.mass)) == levels.last, 1 / levels.tail.gap, 1)
        values, points = (
            lax.cumsum(levels.mass * repeated, reverse=True),
            jnp.where(points > 0, points + chain.servers, 0),
        )
    else:
        values = levels.mass if question == "pmf" else levels.offered / _flows_offered(levels)
    beyond = jnp.maximum(points - levels.last, 0)
    safe_decay = jnp.where(levels.tail.decay > 0, levels.tail.decay, 1)
    scale = jnp.where(beyond > 0, jnp.where(levels.tail.decay > 0, safe_decay**beyond, 0), 1)
    return jnp.where(points >= 0, values[jnp.clip(points, 0, levels.last).astype(int)] * scale, 0)


def _flows_offered(levels: Levels) -> Array:
    return levels.offered.sum() + levels.offered[levels.last] * levels.tail.decay / levels.tail.gap
