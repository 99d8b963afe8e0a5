"""The limit of the conditional distribution given n as n grows, and the decay of p(n) that goes with it.

Unless the laws depend on each other's phases, the limit is a product: arrivals are in phase j
with probability f(j), and each server is in phase i with probability g(i), independently. With A and B the Laplace
transforms of a gap and a service, decay = A(servers * tilt) = 1 / B(-tilt) for one tilt > 0.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from qjax.model.chain import Chain, Shape, at_level
from qjax.model.level import Level
from qjax.model.stay import relax
from qjax.numerics.arrays import Array
from qjax.numerics.fixed_point import Control, Review, as_fixed_point, iterate
from qjax.numerics.linalg import occupancy
from qjax.numerics.roots import as_root, bisect


class Tail(NamedTuple):
    """The geometric tail p(n + 1) = decay p(n). Without one, `decay` is 0."""

    decay: Array
    gap: Array  # 1 - decay, with all its digits
    wait_rate: Array  # the rate at which the tail of the wait decays


class Limit(NamedTuple):
    """The tail and its phases. Without a geometric tail, the phases are each process's own long-run shares."""

    tail: Tail
    arrival_phase: Array
    service_phase: Array
    load: Array
    joint: Array | None = None  # the whole level, where it is not a product


def _perron_vector(matrix: Array) -> Array:
    """Return the left eigenvector of a non-negative matrix's largest eigenvalue."""
    if len(matrix) == 1:
        return jnp.ones(1)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power @ power
        return power / power.sum(), None

    return lax.scan(square, matrix / matrix.sum() + jnp.eye(len(matrix)), length=60)[0].sum(0)


def _tilted(chain: Chain, n: Array, tilt: Array) -> tuple[Array, Array, Array]:
    """Return the discounted time in each phase of a gap and of a service, and the gap's transform."""
    moves, exits, restart = (part[0] for part in at_level(chain.arrivals, n))
    start, progress, finish = (part[0] for part in at_level(chain.service, n))
    times = restart @ occupancy(moves, exits.sum(1) + chain.servers * tilt)
    gap = _perron_vector(times @ exits) @ times
    return gap, start @ occupancy(progress, finish - tilt), gap @ exits.sum(1)


def _excess(chain: Chain, tilt: Array) -> Array:
    """Return (A B - 1) / (tilt B), in which the trivial root at zero has been divided out."""
    gap, service, decay = _tilted(chain, chain.steady_from, tilt)
    return jnp.where((service >= -1e-9 * service.sum()).all(), decay - chain.servers * gap.sum() / service.sum(), 1.0)


def long_run(chain: Chain, n: Array) -> Limit:
    """Return each process's own phases and the load per server, by the laws of level n."""
    gap, service, _ = _tilted(chain, n, 0.0)
    none = Tail(jnp.float64(0), jnp.float64(1), jnp.float64(1))
    return Limit(none, gap / gap.sum(), service / service.sum(), service.sum() / (chain.servers * gap.sum()))


def product_limit(chain: Chain) -> Limit:
    """Return the limit of a stable queue."""
    fixed = lax.stop_gradient(chain)
    service = at_level(fixed.service, fixed.steady_from)
    fastest = 2 * (service.exits + service.moves.sum(-1)).max()
    tilt = as_root(_excess, chain, bisect(lambda tilt: ~(_excess(fixed, tilt) <= 0), 1e-30 * fastest, fastest))
    gap, phases, decay = _tilted(chain, chain.steady_from, tilt)
    tail = Tail(decay, chain.servers * tilt * gap.sum(), chain.servers * tilt)
    return Limit(tail, gap / gap.sum(), phases / phases.sum(), long_run(chain, chain.steady_from).load)


def product_form(level: Level, limit: Limit) -> Array:
    """Return the level's distribution if arrivals and servers are in their phases independently."""
    counts, shares = level.in_phase.reshape(*level.in_phase.shape[:2], -1), limit.service_phase[:, None, None]
    # The floor gives a phase that is never entered a factor of 1 where it is empty and 0 elsewhere. Such a phase
    # enters to first order through the configurations with one server in it, which `lone` differentiates.
    used = shares > 1e-200
    logs = jnp.where(used, counts * jnp.log(jnp.where(used, shares, 1)), 0) - gammaln(counts + 1)
    lone = jnp.where(used | (counts == 0), 1.0, jnp.where(counts == 1, shares, (counts == 2) * shares**2))
    weights = jnp.where(
        level.exists.reshape(counts.shape[1:]), jnp.exp(jnp.minimum(logs.sum(0) + gammaln(level.busy + 1.0), 600)), 0
    )
    weights = weights * lone.prod(0)
    return limit.arrival_phase[:, None, None] * (weights / weights.sum(0))


def limit_states(chain: Chain, shape: Shape, limit: Limit) -> Array:
    """Return the limit as a distribution over a level."""
    return product_form(Level(chain, shape, chain.steady_from), limit) if limit.joint is None else limit.joint


def _joint_step(shape: Shape, chain: Chain, x: Array) -> Array:
    level, x = Level(chain, shape, chain.steady_from + 1), x / x.sum()
    decay = (x * level.up_rate).sum() / (x * level.down_rate).sum()
    new = relax(level, level.up_into(x) / decay + level.down(x, flow=True) * decay, x)
    return 0.2 * x + 0.8 * new / new.sum()  # a full step can cycle


def joint_limit(chain: Chain, shape: Shape) -> Limit:
    """Return the limit from (7) and (8) of Brandwajn and Begin.

    Its `load` is the decay: 1 or more if unstable, NaN if unknown.
    """
    fixed = lax.stop_gradient(chain)

    def decay_of(chain: Chain, x: Array) -> Array:
        level = Level(chain, shape, chain.steady_from + 1)
        return (x * level.up_rate).sum() / (x * level.down_rate).sum()

    guess = long_run(fixed, fixed.steady_from)
    found = iterate(
        lambda root, _: jnp.sqrt(_joint_step(shape, fixed, root**2)),
        lambda root, *_: Review(jnp.log(decay_of(fixed, root**2))[None]),
        jnp.sqrt(limit_states(fixed, shape, guess)),
        Control(1e-13, 20_000),
    )
    x = found.x**2 / (found.x**2).sum()
    x = as_fixed_point(partial(_joint_step, shape), 1, chain, x, jnp.sqrt(x + 1e-8))
    decay = decay_of(chain, x)
    level = Level(chain, shape, chain.steady_from + 1)
    tail = Tail(decay, 1 - decay, (x * level.down_rate).sum() * (1 - decay))
    known = found.error <= jnp.maximum(1e-10 * jnp.abs(1 - decay), 1e-13)
    service_phase = level.in_phase @ x.sum((0, 2)) / level.busy
    return Limit(tail, x.sum((1, 2)), service_phase, jnp.where(known, decay, jnp.nan), x)
