"""The reduced-state approximation: follow one server's phase, and only count the others.

A state is (n, arrival phase, tagged server's phase), with phase 0 for idle. The chain is that of (A1) to (A3). The
other servers complete at the rate (3) and (4), which depends on u(n), the rate of all completions given n. For a
given u the chain is linear and is solved by elimination; the fixed point is on log u.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.model.chain import Shape
from qjax.numerics.arrays import Array, Tree, ratio
from qjax.numerics.linalg import occupancy, stationary
from qjax.numerics.loops import when
from qjax.solvers.iteration.scheme import Frame, Scheme, level_of

_STRIDE = 0.35  # of a full step in log u, which overshoots more the more servers there are


class _Tagged:
    """One level of the reduced chain. States are (arrival phase, tagged phase), flattened."""

    def __init__(self, frame: Frame, shape: Shape, n: Array) -> None:
        level = level_of(frame, shape.but(servers=0), n)
        self.level, self.servers = level, frame.chain.servers
        self.idle = np.arange(shape.service_phases + 1) == 0
        self.start, self.finish = (jnp.pad(part[0], (1, 0)) for part in (level.service.start, level.service.exits))
        self.arriving = level.arrivals.exits[0] @ level.arrivals.restart[0]
        self.same_phase = np.eye(shape.arrival_phases)
        self.exists = np.tile(self.idle, shape.arrival_phases)
        self.exists = jnp.where(self.exists, level.n < self.servers, level.n > 0)

    def up(self) -> Array:
        taken = ratio(1.0, 1.0 * (self.servers - self.level.busy))  # the chance that the tagged idle server gets it
        server = jnp.where(self.idle[:, None], taken * self.start + (1 - taken) * self.idle, np.eye(len(self.idle)))
        return jnp.kron(self.arriving, server)

    def within(self) -> Array:
        progress = jnp.pad(self.level.service.moves[0], (1, 0))
        return jnp.kron(self.level.arrival_moves[0], np.eye(len(self.idle))) + jnp.kron(self.same_phase, progress)

    def down(self, completion_rate: Array) -> Array:
        busy = jnp.maximum(self.level.busy, 1)
        others = completion_rate * jnp.where(self.idle, 1, (busy - 1) / busy)
        own = self.finish[:, None] * jnp.where(self.level.waiting > 0, self.start, self.idle)
        return jnp.kron(self.same_phase, own + jnp.diag(others)) * (self.level.n > 0)

    def rates(self, x: Array) -> tuple[Array, Array]:
        """Return the rates of arrivals and of all completions, (5) and (2), for the level's probabilities `x`."""
        x = x.reshape(len(self.same_phase), -1)
        # (2) multiplies the tagged server's rate by all servers. Taking its rate while busy, times the busy ones, is
        # the same for Poisson arrivals. Otherwise only this form gives the rate at which the chain goes down.
        completions = self.level.busy * ratio(x.sum(0) @ self.finish, x[:, 1:].sum())
        return x.sum(1) @ self.arriving.sum(1), completions


def _limit_state(frame: Frame) -> Array:
    """Return the solution of the asymptotic equations (B9), which is a product."""
    return jnp.kron(frame.limit.arrival_phase, jnp.pad(frame.limit.service_phase, (1, 0)))


def _solve_chain(shape: Shape, frame: Frame, log_completions: Array) -> tuple[Array, Array]:
    """Return the rates of arrivals and completions given n that the chain has with this u(n)."""
    levels, completions = jnp.arange(shape.levels), jnp.exp(log_completions)
    free = levels < frame.last + (not shape.geometric)
    limit, last = _limit_state(frame), _Tagged(frame, shape, frame.last)
    returning = limit @ last.down(last.rates(limit)[1])
    blank = jnp.zeros((len(limit), len(limit)))

    def eliminate(returns: Array, item: tuple[Array, Array, Array]) -> Tree:
        """Fold in level n, given where each state of the level above comes back down to."""

        def fold() -> Tree:
            here = _Tagged(frame, shape, item[0])
            down, moves = here.down(item[2]), here.within() + jnp.where(here.level.full, 0, here.up()) @ returns
            times = occupancy(moves, down.sum(1) + ~here.exists + (item[0] == 0))
            return times @ down, times

        return when(item[1], fold, (returns, blank))

    returns = jnp.broadcast_to(returning / returning.sum(), blank.shape)
    returns, times = lax.scan(eliminate, returns, (levels[1:], free[1:], completions[1:]), reverse=True)
    empty = _Tagged(frame, shape, jnp.int64(0))
    x = stationary(empty.within() + empty.up() @ returns, ~empty.exists)

    def substitute(x: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        n, is_free, times = item
        x = jnp.where(is_free, x @ _Tagged(frame, shape, n - 1).up() @ times, limit)
        return (x / x.sum(),) * 2

    x = jnp.concatenate([x[None], lax.scan(substitute, x, (levels[1:], free[1:], times))[1]])
    return jax.vmap(lambda n, x: _Tagged(frame, shape, n).rates(x))(levels, x)


def scheme(shape: Shape) -> Scheme:
    """Return the iteration on [log w(n), log u(n)]. Only u feeds back; w rides along to be read off."""

    def coded(rates: tuple[Array, Array]) -> Array:
        stacked = jnp.stack(rates, -1)
        return jnp.log(jnp.where(stacked > 0, stacked, 1e-300))

    def start(frame: Frame) -> Array:
        return coded(jax.vmap(lambda n: _Tagged(frame, shape, n).rates(_limit_state(frame)))(jnp.arange(shape.levels)))

    def rates(frame: Frame, x: Array) -> tuple[Array, Array]:
        offered, completions = jnp.where(x > -690, jnp.exp(x), 0).T
        return offered, completions

    def step(_: int, frame: Frame, x: Array) -> Array:
        new = coded(_solve_chain(shape, frame, x[:, 1]))
        return new + np.array([0, 1 - _STRIDE]) * (x - new)

    return Scheme(step, start, rates, probabilities=False, depth=20)
