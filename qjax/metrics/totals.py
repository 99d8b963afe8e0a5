"""What every solver takes and returns, for one queue."""

from typing import NamedTuple

import jax.numpy as jnp

from qjax.model.chain import Chain
from qjax.model.tail import Tail
from qjax.numerics.arrays import Array, ratio


class Totals(NamedTuple):
    """Long-run sums in any one scale. Each is a sum of positive terms, so none is found by subtraction."""

    time: Array
    busy: Array  # server time
    queued: Array  # time spent waiting
    served_at_once: Array  # arrivals
    delayed: Array
    lost: Array
    completions: Array


class Levels(NamedTuple):
    """The distribution over levels 0 to `last`. Above `last`, the level repeats, scaled by the tail's decay."""

    mass: Array  # p(n)
    offered: Array  # the rate of arrivals that find n
    joining: Array  # [n, configuration]: the rate of admitted arrivals that find this state
    last: Array
    tail: Tail
    unsettled: Array  # how far the levels near `last` are from repeating, however little mass they have


class Outcome(NamedTuple):
    totals: Totals
    error: Array
    iterations: Array
    cramped: Array  # the cut-off needs more levels than the shape has
    levels: Levels | None = None


def level_totals(chain: Chain, n: Array, time: Array, offered: Array, completions: Array, full: Array) -> Totals:
    """Return what time at level n, and the arrivals and completions in it, add to the totals."""
    busy, free = jnp.minimum(n, chain.servers), n < chain.servers
    admitted = jnp.where(full, 0.0, offered)
    return Totals(time, time * busy, time * (n - busy), admitted * free, admitted * ~free, offered * full, completions)


def birth_death(
    chain: Chain, offered: Array, completions: Array, last: Array, tail: Tail, geometric: bool
) -> tuple[Array, Totals]:
    """Return p(n) and the totals from the rates given n: Brandwajn and Begin's (5), (9)."""
    n = jnp.arange(len(offered))
    inside = n <= last
    down = completions + chain.abandon_rate * jnp.maximum(n - chain.servers, 0)
    # Logarithms: the product of the ratios overflows from a few hundred servers on.
    steps = jnp.log(jnp.where(inside[1:], offered[:-1], 1) / jnp.where(inside[1:], down[1:], 1))
    logs = jnp.cumulative_sum(steps, include_initial=True)
    mass = jnp.where(inside, jnp.exp(logs - jnp.max(logs)), 0)
    weight = jnp.where(n == last, mass / tail.gap, mass)
    each = level_totals(chain, n, weight, weight * offered, weight * completions, (n == last) & (not geometric))
    totals = Totals(*(part.sum() for part in each))
    totals = totals._replace(queued=totals.queued + weight[last] * tail.decay / tail.gap)
    return mass / totals.time, totals


def truncation_error(chain: Chain, totals: Totals) -> Array:
    """Return the relative error of giving an impatient queue a finite room: those lost could all have abandoned."""
    return 2 * ratio(totals.lost, chain.abandon_rate * totals.queued)
