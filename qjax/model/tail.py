"""The far end of an unlimited room: the decay of p(n), and the distribution of the phases given a large n.

Unless the laws depend on each other's phases, that distribution is a product: arrivals are in phase j with
probability f(j), and each server is in phase i with probability g(i), independently. With A and B the Laplace
transforms of a gap and a service, and c servers, there is one tilt > 0 at which

    decay = A(c tilt) = 1 / B(-tilt),

and f and g are the shares of a gap's and a service's time in each phase, discounted at those two rates.

Source: Takahashi and Takami (1976), section 5, as cited in `solvers/takahashi_takami.py`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from qjax.model.chain import Chain, Shape, at_level, plain_law
from qjax.model.generator import Level, States, jacobi_steps
from qjax.numerics.arrays import Array, Count, Scalar
from qjax.numerics.fixed_point import Control, Review, as_fixed_point, iterate
from qjax.numerics.gth import time_in_states
from qjax.numerics.roots import as_root, bisect

_SQUARINGS = 60  # So many squarings leave only a matrix's largest eigenvalue.
_LARGEST_EXPONENT = 600  # This keeps exp() finite.
_CONSTANT_REACH = 1e4  # The tilt of constant times is sought up to this many times their mean's rate.
_JOINT = Control(tol=1e-13, max_iterations=20_000)
_JOINT_STRIDE = 0.8  # The iteration takes this share of a full step, which can cycle.


class Geometric(NamedTuple):
    """p(n + 1) = decay p(n), from some last level on. Without such a tail, `decay` is 0."""

    decay: Scalar
    complement: Scalar  # 1 - decay, with all its digits
    wait_rate: Scalar  # the rate at which the tail of the wait decays

    def summed(self, values: Float[Array, " levels"], last: Count) -> Float[Array, " levels"]:
        """Return the values of each level, with those of all higher levels added to the last one's."""
        return jnp.where(jnp.arange(len(values)) == last, values / self.complement, values)

    @property
    def mean_excess(self) -> Scalar:
        """The mean of n - last, given that it is not negative."""
        return self.decay / self.complement


def no_geometric() -> Geometric:
    return Geometric(decay=jnp.float64(0), complement=jnp.float64(1), wait_rate=jnp.float64(1))


class Tail(NamedTuple):
    """The decay and its phases. Without a geometric tail, the phases are each process's own long-run shares."""

    geometric: Geometric
    arrival_phase: Float[Array, " arrival_phase"]
    service_phase: Float[Array, " service_phase"]
    load: Scalar
    joint: States | None = None  # the whole level, where it is not a product


def _perron_vector(matrix: Array) -> Array:
    """Return the left eigenvector of a non-negative matrix's largest eigenvalue."""
    if len(matrix) == 1:
        return jnp.ones(1)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power @ power
        return power / power.sum(), None

    return lax.scan(square, matrix / matrix.sum() + jnp.eye(len(matrix)), length=_SQUARINGS)[0].sum(0)


def gap_times(chain: Chain, n: Count, tilt: Scalar | float) -> tuple[Array, Scalar]:
    """Return the discounted time in each phase of a gap, and the gap's transform A(c tilt)."""
    moves, exits, restart = plain_law(chain.arrivals, n)
    from_channel = restart @ time_in_states(moves, exits.sum(1) + chain.servers * tilt)
    times = _perron_vector(from_channel @ exits) @ from_channel
    return times, times @ exits.sum(1)


def _service_times(chain: Chain, n: Count, tilt: Scalar | float) -> Array:
    """Return the inflated time in each phase of a service. They sum to (B(-tilt) - 1) / tilt."""
    start, moves, exits = plain_law(chain.service, n)
    return start @ time_in_states(moves, exits - tilt)


def _excess(chain: Chain, tilt: Scalar) -> Scalar:
    """Return (A B - 1) / (B - 1), in which the trivial root at zero has been divided out."""
    gap, decay = gap_times(chain, chain.steady_from, tilt)
    if chain.constants is None:
        service = _service_times(chain, chain.steady_from, tilt)
    else:
        values, probs = chain.constants
        service = probs * jnp.expm1(jnp.minimum(tilt * values, _LARGEST_EXPONENT)) / tilt
    before_pole = (service >= -1e-9 * service.sum()).all()
    return jnp.where(before_pole, decay - chain.servers * gap.sum() / service.sum(), 1.0)


def decay_tilt(chain: Chain) -> Scalar:
    """Return the root of A(c tilt) B(-tilt) = 1 for a stable queue."""
    fixed = lax.stop_gradient(chain)
    service = at_level(fixed.service, fixed.steady_from)
    highest = 2 * (service.exits + service.moves.sum(-1)).max() * (1 if chain.constants is None else _CONSTANT_REACH)
    root = bisect(lambda tilt: ~(_excess(fixed, tilt) <= 0), 1e-30 * highest, highest)
    return as_root(_excess, chain, root)


def long_run(chain: Chain, n: Count) -> Tail:
    """Return each process's own phases and the load per server, by the laws of level n."""
    gap, _ = gap_times(chain, n, 0.0)
    service = _service_times(chain, n, 0.0)
    return Tail(
        geometric=no_geometric(),
        arrival_phase=gap / gap.sum(),
        service_phase=service / service.sum(),
        load=service.sum() / (chain.servers * gap.sum()),
    )


def product_tail(chain: Chain, load: Scalar) -> Tail:
    """Return the tail of a stable queue with this load. Constant service times count as exponential here."""
    tilt = decay_tilt(chain._replace(constants=None))
    gap, decay = gap_times(chain, chain.steady_from, tilt)
    service = _service_times(chain, chain.steady_from, tilt)
    wait_rate = chain.servers * tilt
    return Tail(
        geometric=Geometric(decay=decay, complement=wait_rate * gap.sum(), wait_rate=wait_rate),
        arrival_phase=gap / gap.sum(),
        service_phase=service / service.sum(),
        load=load,
    )


def product_form(level: Level, tail: Tail) -> States:
    """Return the level's distribution if arrivals and servers are in their phases independently: a multinomial."""
    counts = level.in_phase.reshape(*level.in_phase.shape[:2], -1)
    shares = tail.service_phase[:, None, None]
    # The floor gives a phase that is never entered a factor of 1 where it is empty and 0 elsewhere. Such a phase
    # enters to first order through the configurations with one server in it, which `lone` differentiates.
    used = shares > 1e-200
    logs = jnp.where(used, counts * jnp.log(jnp.where(used, shares, 1)), 0) - gammaln(counts + 1)
    lone = jnp.where(used | (counts == 0), 1.0, jnp.where(counts == 1, shares, jnp.where(counts == 2, shares**2, 0)))
    weights = jnp.exp(jnp.minimum(logs.sum(0) + gammaln(level.busy + 1.0), _LARGEST_EXPONENT))
    weights = jnp.where(level.exists.reshape(counts.shape[1:]), weights, 0) * lone.prod(0)
    return tail.arrival_phase[:, None, None] * (weights / weights.sum(0))


def tail_states(chain: Chain, shape: Shape, tail: Tail) -> States:
    """Return the distribution over a level far up."""
    return product_form(Level(chain, shape, chain.steady_from), tail) if tail.joint is None else tail.joint


def _joint_decay(level: Level, x: States) -> Scalar:
    return (x * level.up_rate).sum() / (x * level.down_rate).sum()


def _joint_step(shape: Shape, chain: Chain, x: States) -> States:
    level = Level(chain, shape, chain.steady_from + 1)
    x = x / x.sum()
    decay = _joint_decay(level, x)
    new = jacobi_steps(level, level.up_into(x) / decay + level.down(x, flow=True) * decay, x)
    return (1 - _JOINT_STRIDE) * x + _JOINT_STRIDE * new / new.sum()


def joint_tail(chain: Chain, shape: Shape) -> Tail:
    """Return the tail of laws that depend on each other's phases, from (7) and (8) of Brandwajn and Begin (2009).

    Its `load` is the decay: 1 or more if unstable, NaN if unknown.
    """
    fixed = lax.stop_gradient(chain)

    def review(root: States, *_: object) -> Review:
        return Review(observed=jnp.log(_joint_decay(Level(fixed, shape, fixed.steady_from + 1), root**2))[None])

    start = jnp.sqrt(tail_states(fixed, shape, long_run(fixed, fixed.steady_from)))
    fixed_point = iterate(lambda root, _: jnp.sqrt(_joint_step(shape, fixed, root**2)), review, start, _JOINT)
    x = fixed_point.x**2 / (fixed_point.x**2).sum()
    x = as_fixed_point(partial(_joint_step, shape), 1, chain, x, jnp.sqrt(x + 1e-8))
    level = Level(chain, shape, chain.steady_from + 1)
    decay = _joint_decay(level, x)
    converged = fixed_point.error <= jnp.maximum(1e-10 * jnp.abs(1 - decay), _JOINT.tol)
    return Tail(
        geometric=Geometric(decay=decay, complement=1 - decay, wait_rate=(x * level.down_rate).sum() * (1 - decay)),
        arrival_phase=x.sum((1, 2)),
        service_phase=level.in_phase @ x.sum((0, 2)) / level.busy,
        load=jnp.where(converged, decay, jnp.nan),
        joint=x,
    )
