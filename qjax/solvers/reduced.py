"""The reduced-state approximation: follow one server's phase, and only count the others.

A state is (n, arrival phase, tagged server's phase), with phase 0 for idle. The chain is that of (A1) to (A3). With m
busy servers out of c, and phi(n) the tagged server's rate of completions given n, (1):

    u(n) = c phi(n)              is the rate of all completions,                        (2)
    nu = u(n) (m - 1) / m        is the other servers' rate if the tagged one is busy,  (3)
    nu = u(n)                    if it is idle,                                         (4)
    p(n) is proportional to the product of w(k - 1) / u(k) over k <= n,                 (6)

where w(n) is the rate of arrivals given n, (5). Only (3) is an approximation. For a given u the chain is linear, and
is solved by elimination; the fixed point is on log u.

Source: the reduced state description of Brandwajn and Begin (2014), "Reduced complexity in M/Ph/c/N queues". The
numbers are the equations of a manuscript that extends it to Ph/Ph/c and Ph/Ph/c/N, and bears no title or authors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.metrics import wait_transform
from qjax.metrics.queries import COUNTS
from qjax.model import features
from qjax.model.chain import Shape
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator, ratio
from qjax.numerics.control_flow import masked_cond
from qjax.numerics.gth import stationary, time_in_states
from qjax.solvers import Approximation, Exactness, Layout, Outcome, Solver, Task
from qjax.solvers.cost import DENSE_WIDTH, ITERATED_STATES, VISITED_LEVELS, Cost, Sizes
from qjax.solvers.level_iteration import Scheme, iteration_cost, solve_levels
from qjax.solvers.truncation import Frame, level_of

_STRIDE = 0.35  # The iteration takes this share of a full step in log u, which overshoots more with more servers.
_DEPTH = 20  # The acceleration remembers this many steps, which is cheap on two numbers a level.
_NO_RATE = 1e-300  # This stands for zero, to have a logarithm.
_ENTRY_WEIGHT = 0.1  # An entry of a level's inverse costs this share of an iterated state, in time and in memory.


class _Tagged:
    """One level of the reduced chain. States are (arrival phase, tagged phase), flattened."""

    def __init__(self, frame: Frame, shape: Shape, n: Count) -> None:
        level = level_of(frame, shape.but(servers=0), n)
        self.level = level
        self.idle = np.arange(shape.service_phases + 1) == 0
        self.start = jnp.pad(level.service.start[0], (1, 0))
        self.finish = jnp.pad(level.service.exits[0], (1, 0))
        self.same_phase = np.eye(shape.arrival_phases)
        self.exists = jnp.where(np.tile(self.idle, shape.arrival_phases), level.server_free, level.n > 0)

    def up(self) -> Array:
        idle_servers = 1.0 * (self.level.chain.servers - self.level.busy)
        taken = ratio(1.0, idle_servers)  # the chance that the tagged server, if idle, gets the arrival
        server = jnp.where(self.idle[:, None], taken * self.start + (1 - taken) * self.idle, np.eye(len(self.idle)))
        return jnp.kron(self.level.arrival_rates[0], server)

    def within(self) -> Array:
        progress = jnp.pad(self.level.service.moves[0], (1, 0))
        return jnp.kron(self.level.arrival_moves[0], np.eye(len(self.idle))) + jnp.kron(self.same_phase, progress)

    def down(self, completion_rate: Scalar) -> Array:
        busy = jnp.maximum(self.level.busy, 1)
        others = completion_rate * jnp.where(self.idle, 1, (busy - 1) / busy)  # (3) and (4)
        of_followed = self.finish[:, None] * jnp.where(self.level.someone_waits, self.start, self.idle)
        return jnp.kron(self.same_phase, of_followed + jnp.diag(others)) * indicator(self.level.n > 0)

    def rates(self, x: Array) -> tuple[Scalar, Scalar]:
        """Return w(n) and u(n) for the level's probabilities `x`."""
        x = x.reshape(len(self.same_phase), -1)
        # (2) multiplies the tagged server's rate by all servers. Taking its rate while busy, times the busy ones, is
        # the same for Poisson arrivals. Otherwise only this form gives the rate at which the chain goes down.
        completions = self.level.busy * ratio(x.sum(0) @ self.finish, x[:, 1:].sum())
        return x.sum(1) @ self.level.arrival_rates[0].sum(1), completions


def _tail_state(frame: Frame) -> Array:
    """Return the solution of the asymptotic equations (B9), which is a product."""
    return jnp.kron(frame.tail.arrival_phase, jnp.pad(frame.tail.service_phase, (1, 0)))


def _solve_chain(shape: Shape, frame: Frame, completions: Array) -> tuple[Array, Array]:
    """Return the w(n) and u(n) that the chain has when the other servers follow this u(n)."""
    levels = jnp.arange(shape.levels)
    free = levels < frame.last if shape.geometric else levels <= frame.last
    beyond = _tail_state(frame)
    blank: Array = jnp.zeros((len(beyond), len(beyond)))

    def eliminate(returns: Array, item: tuple[Count, Flag, Scalar]) -> tuple[Array, Array]:
        """Fold in level n, given where each state of the level above comes back down to."""
        n, is_free, completion_rate = item

        def fold() -> tuple[Array, Array]:
            here = _Tagged(frame, shape, n)
            down = here.down(completion_rate)
            moves = here.within() + jnp.where(here.level.full, 0, here.up()) @ returns
            times = time_in_states(moves, down.sum(1) + indicator(~here.exists) + indicator(n == 0))
            return times @ down, times

        return masked_cond(is_free, fold, (returns, blank))

    last = _Tagged(frame, shape, frame.last)
    returning = beyond @ last.down(last.rates(beyond)[1])
    returns: Array = jnp.broadcast_to(returning / returning.sum(), blank.shape)
    returns, times = lax.scan(eliminate, returns, (levels[1:], free[1:], completions[1:]), reverse=True)
    empty = _Tagged(frame, shape, jnp.int64(0))
    lowest = stationary(empty.within() + empty.up() @ returns, ~empty.exists)

    def substitute(below: Array, item: tuple[Count, Flag, Array]) -> tuple[Array, Array]:
        n, is_free, times = item
        x = jnp.where(is_free, below @ _Tagged(frame, shape, n - 1).up() @ times, beyond)
        x = x / x.sum()
        return x, x

    _, higher = lax.scan(substitute, lowest, (levels[1:], free[1:], times))
    return jax.vmap(lambda n, x: _Tagged(frame, shape, n).rates(x))(levels, jnp.concatenate([lowest[None], higher]))


def solve(shape: Shape, task: Task) -> Outcome:
    """Iterate on [log w(n), log u(n)]. Only u feeds back; w rides along to be read off."""

    def logarithms(rates: tuple[Array, Array]) -> Array:
        stacked = jnp.stack(rates, -1)
        return jnp.log(jnp.where(stacked > 0, stacked, _NO_RATE))

    def start(frame: Frame) -> Array:
        beyond = _tail_state(frame)
        return logarithms(jax.vmap(lambda n: _Tagged(frame, shape, n).rates(beyond))(jnp.arange(shape.levels)))

    def rates(frame: Frame, x: Array) -> tuple[Array, Array]:
        offered, completions = jnp.where(x > np.log(2 * _NO_RATE), jnp.exp(x), 0).T
        return offered, completions

    def step(_: int, frame: Frame, x: Array) -> Array:
        new = logarithms(_solve_chain(shape, frame, jnp.exp(x[:, 1])))
        return new + np.array([0, 1 - _STRIDE]) * (x - new)

    return solve_levels(Scheme(step=step, start=start, rates=rates, probabilities=False, depth=_DEPTH), shape, task)


def cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the time and the memory that each of these queues takes."""
    states = np.full(len(sizes.servers), shape.arrival_phases * (shape.service_phases + 1.0))
    return iteration_cost(shape, sizes, 2 + _ENTRY_WEIGHT * states**2)._replace(width=states)


def layout(shape: Shape, sizes: Sizes) -> Layout:
    return Layout(servers=np.zeros_like(sizes.servers), levels=sizes.levels)


METHOD = Solver(
    name="reduced",
    exactness=Exactness.APPROXIMATE,
    covers=features.ANY_ROOM | {features.VARYING_ARRIVALS, features.VARYING_SERVICE, features.CHANGING_QUEUE},
    cost=cost,
    size_limits=(DENSE_WIDTH, VISITED_LEVELS, ITERATED_STATES),
    layout=layout,
    solve=solve,
    answer=wait_transform.answer,
    queries=COUNTS,
    automatic=True,
    iterates=True,
    approximation=Approximation(
        error="its mean wait and loss are usually within 5%, but either can be off by a factor of 2 or 3",
        happens_to_be_exact=lambda shape, chain: (shape.service_phases == 1) | np.asarray(chain.servers == 1),
    ),
)
