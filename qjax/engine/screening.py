"""Finding the queues that cannot be solved, before they cost their batch any time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qjax.errors import Status
from qjax.model.chain import Arrivals, Chain, Constants, Service, Shape
from qjax.model.tail import Limit, joint_limit, long_run, product_limit
from qjax.numerics.arrays import Array, select


class Screened(NamedTuple):
    chain: Chain  # with a trivial queue in place of one that failed
    limit: Limit
    status: Array
    load: Array  # of the queue as given
    witness: Array  # moves with every parameter of the queue as given


def _valid(chain: Chain) -> Array:
    arrivals, service = chain.arrivals, chain.service
    leaves = jax.tree.leaves((arrivals, service, chain.constants, chain.abandon_rate))
    in_range = [((leaf >= -1e-9 * jnp.abs(leaf).max()) & jnp.isfinite(leaf)).all() for leaf in leaves]
    moving = [(law.exits[0].reshape(*law.moves.shape[1:3], -1).sum(-1) + law.moves[0].sum(-1) > 0).all()
              for law in (arrivals, service)]  # fmt: skip
    return jnp.stack(in_range + moving).all()


def _trivial(chain: Chain, shape: Shape) -> Chain:
    """Return a lightly loaded M/M/1 queue of the same shape."""

    def flat(like: Array, total: float) -> Array:
        return jnp.full(like.shape, total / like.shape[-1])

    arrivals, service, one = chain.arrivals, chain.service, jnp.ones_like(chain.servers)
    return chain._replace(
        arrivals=Arrivals(flat(arrivals.moves, 0), flat(arrivals.exits, 0.01), flat(arrivals.restart, 1)),
        service=Service(flat(service.start, 1), flat(service.moves, 0), jnp.ones(service.exits.shape)),
        constants=chain.constants and Constants(jnp.ones(chain.constants.values.shape), flat(chain.constants.probs, 1)),
        abandon_rate=jnp.float64(shape.impatient),
        servers=one,
        capacity=chain.capacity if shape.unlimited else jnp.minimum(chain.capacity, 3),
        steady_from=one,
    )


def screen(shape: Shape, chain: Chain) -> Screened:
    """Return the queue's status so far and its limit."""
    leaves = jax.tree.leaves((chain.arrivals, chain.service, chain.constants, chain.abandon_rate))
    # Uneven weights, since the changes in a law's entries often sum to zero.
    witness = sum(leaf.ravel() @ jnp.sqrt(jnp.arange(leaf.size) + 2.0 + i) for i, leaf in enumerate(leaves))
    valid, trivial = _valid(chain), _trivial(chain, shape)
    chain = select(valid, chain, trivial)
    status = jnp.where(valid, Status.OK, Status.INVALID)
    if not shape.geometric:
        limit = long_run(chain, jnp.minimum(chain.servers, chain.capacity) - 1)
        return Screened(chain, limit, status, limit.load, witness)

    limit = joint_limit(chain, shape) if shape.coupled else long_run(chain, chain.steady_from)
    load, stable = limit.load, limit.load < 1 - 1e-14
    status = jnp.where(stable, status, jnp.where(jnp.isnan(load), Status.NOT_CONVERGED, Status.UNSTABLE))
    chain = select(stable, chain, trivial)
    limit = joint_limit(chain, shape) if shape.coupled else product_limit(chain)
    return Screened(chain, limit, status, load, witness)
