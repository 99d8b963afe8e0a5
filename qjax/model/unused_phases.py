"""Phases that a queue all but never enters, as at a Coxian's continuation probability of 0.

They do not matter to its values. But the derivative in the chance of entering one reaches levels that have no mass, so
a solve that is differentiated must take in more levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from qjax.model.chain import Chain, at_level
from qjax.model.queue import UNLIMITED
from qjax.model.tail import Tail
from qjax.numerics.arrays import Count, Flag, Scalar
from qjax.numerics.gth import off_diagonal

_LEAST_SHARE = 1e-4  # If a phase has this share of the time, the levels of the values do for the derivatives too.
_E_FOLDS = 30  # So many e-folds of the time in a phase leave a chance of about 1e-13.
_NOTICED_E_FOLDS = 14  # So many e-folds of the time in a phase leave a chance of about 1e-6.
_UNDERFLOW_E_FOLDS = 700  # A level's mass underflows this many e-folds below the likeliest level's.
_MOST_LEVELS = 1e15  # So many levels still fit an integer.


class UnusedPhases(NamedTuple):
    """Whether a queue has unused phases, and what follows for its derivatives."""

    in_arrivals: Flag
    in_either_law: Flag
    further_levels: Count  # that an unlimited room needs past the cut-off of its values
    reaches_underflow: Flag  # whether a derivative has weight at levels whose own mass underflows


def _reaches_underflow(chain: Chain, tail: Tail, until_it_is_left: Scalar, further_levels: Scalar) -> Flag:
    """Return whether entering an unused phase takes a finite or impatient queue that far from its likely levels.

    A server that is held up moves the queue far only if the others cannot keep up. So does a pause of the arrivals.
    """
    load, servers = tail.load, chain.servers
    room = jnp.where(chain.capacity < UNLIMITED, chain.capacity - servers, jnp.inf)
    is_held_up = (tail.service_phase.min() < _LEAST_SHARE) & (load * servers > servers - 1) & (load < 1)
    fall_over_rise = jnp.where(chain.is_impatient, servers + 1, servers) / (servers * load)
    rise = jnp.minimum(room, jnp.minimum(further_levels, until_it_is_left * _NOTICED_E_FOLDS / _E_FOLDS))
    upward = jnp.where(is_held_up | (tail.arrival_phase.min() < _LEAST_SHARE), rise * jnp.log(fall_over_rise), 0)

    arrivals = at_level(chain.arrivals, chain.steady_from)
    leaving_rates = arrivals.exits.sum(-1) + arrivals.moves.sum(-1)
    pause = 1 / jnp.where(tail.arrival_phase < _LEAST_SHARE, leaving_rates, jnp.inf).min()
    completion_rate = (tail.arrival_phase * arrivals.exits.sum(-1)).sum(-1).max() / load
    surplus_rate = jnp.maximum(load - 1, 0) * completion_rate
    queue = jnp.minimum(room, surplus_rate * jnp.minimum(chain.mean_patience, _MOST_LEVELS))
    downward = jnp.minimum(queue, _NOTICED_E_FOLDS * pause * completion_rate) * jnp.log(load)
    return jnp.maximum(upward, downward) > _UNDERFLOW_E_FOLDS


def unused_phases(chain: Chain, tail: Tail) -> UnusedPhases:
    """Return what a queue's unused phases ask of its derivatives.

    To first order, entering one holds up a single server or starts a single burst of arrivals. The queue then grows
    until abandonment makes up for that, or until the phase is left.
    """
    chain, tail = lax.stop_gradient((chain, tail))
    in_arrivals = tail.arrival_phase.min() < _LEAST_SHARE
    in_either_law = in_arrivals | (tail.service_phase.min() < _LEAST_SHARE)

    arrivals, service = at_level(chain.arrivals, chain.steady_from), at_level(chain.service, chain.steady_from)
    arrival_rates = arrivals.exits.sum(-1)
    surplus_rate = service.exits.max()
    leaving_rate = (service.exits + service.moves.sum(-1)).min()
    if arrivals.exits.shape[-1] > 1:  # only correlated arrivals can stay in a phase
        changing = (arrivals.moves + off_diagonal(arrivals.exits @ arrivals.restart)).sum(-1)
        burst_ends = jnp.where(arrival_rates == arrival_rates.max(), changing, jnp.inf).min()
        surplus_rate += jnp.where(in_arrivals, arrival_rates.max(), 0)
        leaving_rate = jnp.minimum(leaving_rate, jnp.where(in_arrivals, burst_ends, jnp.inf))

    until_abandonment = surplus_rate * chain.mean_patience
    until_it_is_left = _E_FOLDS * (1 + arrival_rates.max() / leaving_rate)
    levels = jnp.ceil(jnp.minimum(jnp.minimum(until_abandonment, until_it_is_left), _MOST_LEVELS))
    return UnusedPhases(
        in_arrivals=in_arrivals,
        in_either_law=in_either_law,
        further_levels=jnp.where(in_either_law, levels, 0).astype(int),
        reaches_underflow=_reaches_underflow(chain, tail, until_it_is_left, levels),
    )
