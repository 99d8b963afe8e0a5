"""Simulation event by event, for queues whose arrivals or service react to the state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.metrics.measures import Totals, level_totals
from qjax.model.chain import Chain, Shape
from qjax.model.states import position
from qjax.model.transitions import Transitions
from qjax.numerics.arrays import Array


class _QueueState(NamedTuple):
    n: Array
    phase: Array  # of the arrivals
    busy: Array  # servers in each phase


def _pick(rates: Array, draw: Array) -> Array:
    running = jnp.cumsum(rates.ravel())
    return jnp.argmax(running > draw * running[-1])


def _event(shape: Shape, chain: Chain, state: _QueueState, draws: Array) -> tuple[_QueueState, Array]:
    """Return the state after one event, and what the stay before it adds to the totals on average."""
    n, phase, busy = state
    full, phases = n >= chain.capacity, jnp.arange(shape.service_phases)
    tabulated = chain.arrivals.exits.shape[1] > 1  # by configuration
    rules = Transitions(chain, shape, n, full)
    moves, exits, restart = (part[position(busy) if tabulated else 0] for part in rules.arrivals)
    start, progress, finish = (part[phase if len(part) > 1 else 0] for part in rules.service)
    kinds = [moves[phase], exits[phase], busy[:, None] * progress, busy * finish, rules.abandon_rate[None]]
    rates = jnp.stack([kind.sum() for kind in kinds])
    changes, arrives, progresses, completes, abandons = _pick(rates, draws[0]) == jnp.arange(len(kinds))
    to_phase, channel, pair, finished = (_pick(kind, draws[1]) for kind in kinds[:4])

    admitted = arrives & ~full
    starts = (admitted & rules.server_free) | (completes & rules.someone_waits)
    left, to = divmod(pair, shape.service_phases)
    gains = (starts & (phases == _pick(start, draws[2])), progresses & (phases == to))
    losses = (completes & (phases == finished), progresses & (phases == left))
    busy += jnp.count_nonzero(jnp.stack(gains), 0) - jnp.count_nonzero(jnp.stack(losses), 0)
    phase = jnp.where(changes, to_phase, jnp.where(arrives, _pick(restart[channel], draws[3]), phase))
    stay = 1 / rates.sum()
    accrued = level_totals(chain, n, stay, rates[1] * stay, rates[3] * stay, full)
    accrued = accrued._replace(abandoned=1.0 * abandons)  # counted, as a check on the solvers' formula
    return _QueueState(n=n + admitted - completes - abandons, phase=phase, busy=busy), jnp.stack(accrued)


@partial(jax.jit, static_argnums=0)
def _advance(shape: Shape, chain: Chain, state: _QueueState, draws: Array) -> tuple[_QueueState, Array]:
    def lane(chain: Chain, state: _QueueState) -> tuple[_QueueState, Array]:
        state, accrued = lax.scan(partial(_event, shape, chain), state, draws)
        return state, accrued.sum(0)

    return jax.vmap(lane)(chain, state)


def run(shape: Shape, chain: Chain, customers: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return for each queue of a flat batch its totals as [block of events, total], up to this many arrivals."""
    count, events = len(chain.servers), 64 if customers < 50_000 else 1024
    state = _QueueState(
        n=np.zeros(count, int),
        phase=np.argmax(chain.arrivals.restart[:, 0, 0, 0], -1),
        busy=np.zeros((count, shape.service_phases), int),
    )
    chain, blocks, arrived = jax.device_put(chain), [], [np.zeros(count)]
    while arrived[-1].min() < customers:
        state, accrued = _advance(shape, chain, state, rng.random((events, 4)))
        blocks.append(np.asarray(accrued))
        totals = Totals(*blocks[-1].T)
        arrived.append(arrived[-1] + totals.served_at_once + totals.delayed + totals.lost)
    needed = (np.array(arrived) < customers).sum(0)
    return [of_queue[:length] for of_queue, length in zip(np.stack(blocks, 1), needed)]
