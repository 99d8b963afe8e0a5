"""Constant service with unlimited room, exactly.

Whoever is in service now has left one service time D later, and nobody else has. So with A the arrivals in that time,
the queue is a random walk that is held at 0,

    Q' = max(Q + A - c, 0),    with steps U(z) = exp((D0 + D1 z) D) z^-c over the arrival phases.

Let f(z) be the sum over i < c of P(at most c - 1 - i in the system) z^-i. The queue's generating function is then

    Q(z) = (1 - 1 / z) f(z) K(z),    K(z) = (I - U(z))^-1,

on any circle between 1 and the tail's pole. It has no negative powers, which gives c equations for f, in the
coefficients of K. Every metric is then a coefficient of f K U, and so a mean over the circle.

Every c-th customer meets the same server. One who arrives at time 0 therefore waits longer than t, which lies u before
the k-th multiple of D, if the queue at time -u and the arrivals since number kc or more.

Sources: Crommelin (1932), "Delay Probability Formulae When the Holding Times Are Constant"; Franx (2001), "A Simple
Solution for the M/D/c Waiting Time Distribution".
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from qjax import limits
from qjax.metrics.measures import Totals
from qjax.metrics.queries import COUNTS, RESPONSES, TIMES
from qjax.metrics.waits import Flows, Wait, answer_by_law
from qjax.model import features
from qjax.model.chain import Chain, Shape, mean_service, plain_law
from qjax.model.tail import Geometric, decay_tilt, gap_times
from qjax.numerics.arrays import Array, Scalar, clipped, indicator, ratio
from qjax.numerics.dense import exponential, exponential_less_unit, inverse
from qjax.numerics.fixed_point import ROUNDING
from qjax.solvers import Exactness, Layout, Outcome, Solver, Task
from qjax.solvers.cost import DENSE_WIDTH, ITERATED_STATES, Cost, Sizes, seconds

_GROWTH_ACROSS = 3.0  # This is the logarithm of z^c on the inner circle, which K's coefficients lose in digits.
_POINTS_A_SERVER = 16  # That circle has this many points a server, so that what wraps around it is below rounding.
_POINTS_AT_LOAD_ZERO = 160  # For Poisson arrivals, the outer circle has this many points over 1 - load.
_BURSTS = 4  # Arrivals that are not Poisson start with this many times as many points.
_LEAST_POINTS = 1024  # The outer circle has at least this many points.
_ABSTRACT_LOAD = 0.99  # Under `jit`, there are enough points for this load.
_TILTS = np.linspace(0.02, 0.8, 64)  # The outer circle's tilt is chosen among these shares of the tail's.
_PRODUCTS = 30  # One exponential takes this many products of matrices of the arrival phases.
_DISAGREEMENT_SAFETY = 10.0  # The disagreements that estimate the error are multiplied by this.


class Circle(NamedTuple):
    """Half of the points z, since the others give the conjugates."""

    log_z: Complex[Array, " point"]
    growth: Scalar  # the largest eigenvalue of D0 + D1 |z|, or anything near it


class WalkTransform(NamedTuple):
    """The solved random walk, from which the distributions follow."""

    chain: Chain
    circle: Circle  # on which U is least, so that a rare wait keeps its digits
    queue: Complex[Array, "point arrival_phase"]  # f K
    at_least: Complex[Array, "point arrival_phase"]  # f K U, whose coefficient j is P(c + j or more in the system)
    at_most: Float[Array, "server arrival_phase"]  # the coefficients of f
    flows: Flows


def _circle(shape: Shape, log_radius: Scalar, growth: Scalar) -> Circle:
    return Circle(log_z=log_radius - 2j * np.pi * np.arange(shape.levels // 2 + 1) / shape.levels, growth=growth)


def _mean_over(values: Complex[Array, " point"]) -> Scalar:
    return (values.real.sum() - (values[0] + values[-1]).real / 2) / (len(values) - 1)


def _arriving(chain: Chain) -> Float[Array, " arrival_phase"]:
    return plain_law(chain.arrivals, chain.servers).exits.sum(1)


def _counting(chain: Chain, log_z: Array) -> Array:
    """Return D0 + D1 z."""
    moves, exits, restart = plain_law(chain.arrivals, chain.servers)
    changes = moves + exits @ restart
    return changes - jnp.diag(changes.sum(1)) + exits @ restart * jnp.expm1(log_z)


def _steps(shape: Shape, chain: Chain, circle: Circle) -> tuple[Array, Array]:
    """Return U and K at each point. The size of U is taken out of its exponential, so that neither loses digits."""
    time, unit = mean_service(chain), jnp.eye(shape.arrival_phases)
    log_size = lax.stop_gradient(circle.growth * time - chain.servers * circle.log_z[0].real)

    def at(log_z: Array) -> tuple[Array, Array]:
        exponent = _counting(chain, log_z) * time - (chain.servers * log_z + log_size) * unit
        change = jnp.exp(log_size) * exponential_less_unit(exponent, shape.traced)
        return jnp.exp(log_size) * unit + change, inverse(-jnp.expm1(log_size) * unit - change)

    return jax.vmap(at)(circle.log_z)


def _at_most(shape: Shape, chain: Chain, log_radius: Scalar) -> Float[Array, "server arrival_phase"]:
    """Return f, whose product with K has the long-run shares of the phases as each coefficient from z^0 to z^(1-c)."""
    circle = _circle(shape, log_radius, chain.servers * log_radius / mean_service(chain))
    scaled = jnp.fft.irfft(_steps(shape, chain, circle)[1], shape.levels, axis=0)
    unknowns = shape.settings.unknowns
    place = np.arange(unknowns)
    lags = np.arange(1 - unknowns, unknowns)
    visits = scaled[lags] * jnp.exp(-jnp.where(np.abs(lags) < chain.servers, lags, 0) * log_radius)[:, None, None]
    size, exists = unknowns * shape.arrival_phases, jnp.repeat(place < chain.servers, shape.arrival_phases)
    matrix = visits[jnp.asarray(place)[:, None] - place + unknowns - 1].swapaxes(1, 2).reshape(size, size)
    times, _ = gap_times(chain, chain.servers, 0.0)
    shares = jnp.tile(times / times.sum(), unknowns) * indicator(exists)
    return (shares @ inverse(jnp.where(exists[:, None] & exists, matrix, jnp.eye(size)))).reshape(unknowns, -1)


def _least_circle(shape: Shape, chain: Chain, tilt: Scalar) -> Circle:
    tilts = tilt * _TILTS
    log_radii = -jnp.log(jax.vmap(lambda tilt: gap_times(chain, chain.servers, tilt)[1])(tilts))
    best = jnp.argmin(tilts * mean_service(chain) - log_radii)
    return _circle(shape, log_radii[best], chain.servers * tilts[best])


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's long-run totals and their error."""
    chain, tilt = task.chain, decay_tilt(task.chain)
    circle = _least_circle(shape, *lax.stop_gradient((chain, tilt)))
    log_radius = circle.log_z[0].real
    at_most = _at_most(shape, chain, jnp.minimum(log_radius, _GROWTH_ACROSS / chain.servers))
    scaled = at_most * jnp.exp(-log_radius * np.arange(shape.settings.unknowns))[:, None]
    steps, visits = _steps(shape, chain, circle)
    queue = (jnp.fft.rfft(scaled, shape.levels, axis=0).conj()[:, :, None] * visits).sum(1)
    at_least = (queue[:, :, None] * steps).sum(1)

    def delayed_and_queued(every: int) -> Array:
        values = at_least[::every] @ _arriving(chain), at_least[::every].sum(1) / jnp.expm1(circle.log_z[::every])
        return jnp.stack([_mean_over(each) for each in values])

    delayed, queued = both = delayed_and_queued(1)
    rate = 1 / gap_times(chain, chain.servers, 0.0)[0].sum()
    busy, at_once = rate * mean_service(chain), at_most[0] @ _arriving(chain)
    # The checks: every other point of the circle alone, the mean of the idle servers, and the sum of the arrivals.
    discrepancies = [*ratio(delayed_and_queued(2) - both, both), at_most.sum() / (chain.servers - busy) - 1]
    disagreement = _DISAGREEMENT_SAFETY * jnp.abs(jnp.stack([*discrepancies, (at_once + delayed) / rate - 1])).max()
    coarse = jnp.exp(-log_radius * shape.levels / _BURSTS) > ROUNDING
    times, decay = gap_times(chain, chain.servers, tilt)
    wait_rate = chain.servers * tilt
    one, zero = jnp.float64(1), jnp.float64(0)
    flows = Flows(offered=at_once + delayed, at_once=at_once, delayed=delayed)
    return Outcome(
        totals=Totals(
            time=one,
            busy=busy,
            queued=queued,
            served_at_once=at_once,
            delayed=delayed,
            lost=zero,
            completions=rate,
            abandoned=zero,
        ),
        error=disagreement + ROUNDING / (1 - task.tail.load),
        truncated=coarse & ~(disagreement <= task.control.tol),
        detail=WalkTransform(chain=chain, circle=circle, queue=queue, at_least=at_least, at_most=at_most, flows=flows),
        geometric=Geometric(decay=decay, complement=wait_rate * times.sum(), wait_rate=wait_rate),
    )


def _wait_at(shape: Shape, detail: WalkTransform, t: Scalar) -> Wait:
    chain, circle, flows = detail.chain, detail.circle, detail.flows
    service, time = mean_service(chain), jnp.where((t > 0) & (t < jnp.inf), t, 0)
    rounds = jnp.floor(time / service) + 1  # k
    before = jnp.maximum(rounds * service - time, 0)  # u

    def at(log_z: Array, queue: Array) -> Array:
        counting = _counting(chain, log_z)
        later = queue @ exponential((counting - circle.growth * jnp.eye(len(queue))) * before, shape.traced)
        weight = jnp.exp(circle.growth * before - rounds * chain.servers * log_z)
        return weight * jnp.stack([later, later @ counting]) @ _arriving(chain)

    waiting, density = map(_mean_over, jax.vmap(at)(circle.log_z, detail.queue).T)
    waiting = jnp.where(t < jnp.inf, clipped(waiting, 0.0, flows.delayed), 0)
    return flows.wait(t, waiting, density, flows.delayed - waiting)


def _count(detail: WalkTransform, query: str, n: Scalar) -> Scalar:
    chain, log_z = detail.chain, detail.circle.log_z
    seen = _arriving(chain) / detail.flows.offered if query == "arrival_pmf" else jnp.ones(detail.queue.shape[1])
    if query == "queue_tail":
        return jnp.where(n > 0, _mean_over(detail.at_least @ seen * jnp.exp(-jnp.maximum(n, 0) * log_z)), 1)
    high = _mean_over(detail.at_least @ seen * -jnp.expm1(-log_z) * jnp.exp(-jnp.maximum(n - chain.servers, 0) * log_z))
    low = -jnp.diff(detail.at_most @ seen, append=0)[jnp.clip(chain.servers - 1 - n, 0, chain.servers - 1).astype(int)]
    return jnp.where(n < 0, 0, jnp.where(n < chain.servers, low, high))


def answer(
    shape: Shape, query: str, chain: Chain, detail: WalkTransform, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    if query in COUNTS:
        return clipped(lax.map(partial(_count, detail, query), points), 0.0, 1.0)
    law, delayed = partial(_wait_at, shape), detail.flows.delayed / detail.flows.offered
    service = chain.constants.values[0] if query in RESPONSES else 0.0  # type: ignore[union-attr]
    if query.endswith("quantile"):
        return service + answer_by_law(query, law, detail, delayed, mean_wait, points)
    return answer_by_law(query, law, detail, delayed, mean_wait, points - service)


def _points(shape: Shape, sizes: Sizes) -> np.ndarray:
    load = np.where(np.isnan(sizes.load), _ABSTRACT_LOAD, np.where(sizes.load < 1, sizes.load, 0))
    for_tail = _POINTS_AT_LOAD_ZERO * (1 if shape.arrival_phases == 1 else _BURSTS) / (1 - load)
    needed = np.maximum(np.maximum(for_tail, _LEAST_POINTS), _POINTS_A_SERVER * _unknowns(sizes)) * sizes.growth
    return np.minimum(4 ** np.ceil(np.log2(needed) / 2), limits.LEVELS).astype(np.int64)


def _unknowns(sizes: Sizes) -> np.ndarray:
    """Return the servers that a program has room for: few sizes where that is cheap, so that few are compiled."""
    unit = np.clip(4 ** np.ceil(np.log2(np.maximum(sizes.servers, 1)) / 2), 16, 256)
    return (np.ceil(sizes.servers / unit) * unit).astype(np.int64)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    points, width = np.maximum(_points(shape, sizes), shape.levels), 1.0 * shape.arrival_phases * sizes.servers
    entries = points * shape.arrival_phases**2.0
    work = seconds(flops=2 * width**3, touches=_PRODUCTS * shape.arrival_phases * entries)
    return Cost(seconds=work, working=entries + width**2, width=width, levels=points, kept=entries)


class ConstantServiceSettings(NamedTuple):
    """What a program of this method is specialised to."""

    unknowns: Any  # the probabilities below the waiting room that it solves for, which is the most servers it takes


def layout(shape: Shape, sizes: Sizes) -> Layout:
    """Return the programs. The inverse transform gives one level for each point of the circle."""
    settings = ConstantServiceSettings(unknowns=_unknowns(sizes))
    return Layout(servers=np.zeros_like(sizes.servers), levels=_points(shape, sizes), settings=settings)


METHOD = Solver(
    name="constant-service",
    exactness=Exactness.EXACT,
    covers=frozenset({features.UNLIMITED_ROOM, features.CONSTANT_SERVICE, features.CORRELATED_ARRIVALS}),
    needs=frozenset({features.CONSTANT_SERVICE}),
    cost=cost,
    size_limits=(DENSE_WIDTH, ITERATED_STATES),
    layout=layout,
    solve=solve,
    answer=answer,
    queries=COUNTS | TIMES,
    automatic=True,
)
