"""The blocks of one level on the terms of the expansion, and the solve with its own block.

A *state* is (term, arrival phase), flattened. An arrival leaves its phase through a channel and restarts from there,
so a *crossing* to the level above is (term, channel), and the block that goes up has no higher rank than the crossings:

    U(n) = leave T(n) enter,

where T(n) starts a service if a server is free. A renewal process has one channel, whatever its phases.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import level_totals
from qjax.model.chain import Chain, Shape
from qjax.model.transitions import Transitions
from qjax.numerics.arrays import Array, Count, Scalar, indicator
from qjax.numerics.control_flow import masked_cond
from qjax.numerics.dense import inverse
from qjax.solvers.expansion.terms import Servers, TermBlock

Block: TypeAlias = Float[Array, "state state"]
# A leading underscore lets an axis differ between the arguments of one call.
ByState: TypeAlias = Float[Array, "state _column"]
ByCrossing: TypeAlias = Float[Array, "crossing _column"]


def kron(of_terms: Array, of_arrivals: Array) -> Array:
    """Return the Kronecker product."""
    product = of_terms[:, None, :, None] * of_arrivals[:, None, :]
    return product.reshape(len(of_terms) * len(of_arrivals), -1)


def _mixed(weights: Array, x: Array) -> Array:
    """Return (I kron weights) x. So few rows are summed that a matrix product would be slower."""
    by_term = x.reshape(-1, weights.shape[1], x.shape[1])
    parts = [weights[:, index, None] * by_term[:, None, index] for index in range(weights.shape[1])]
    return sum(parts[1:], parts[0]).reshape(-1, x.shape[1])


class Model(NamedTuple):
    """One queue on the terms of the expansion."""

    chain: Chain
    servers: Servers
    advance: TermBlock  # with all servers busy


def model_of(chain: Chain, servers: Servers) -> Model:
    return Model(chain=chain, servers=servers, advance=servers.advance(chain.servers))


class Blocks(Transitions):
    """Level n of a model."""

    def __init__(self, model: Model, shape: Shape, n: Count, full: Array | bool = False) -> None:
        super().__init__(model.chain, shape, n, full)
        self.model = model
        self.same_phase = np.eye(shape.arrival_phases)
        self.same_term = jnp.diag(1.0 * model.servers.exists(self.busy))
        self.mass = indicator(np.arange(shape.width) < shape.arrival_phases)  # sums a level to its probability

    @property
    def offered(self) -> Float[Array, " arrival_phase"]:
        return self.arrivals.exits[0].sum(1)

    def on_mass(self, by_phase: Array) -> Float[Array, " state"]:
        """Return a rate that depends on the arrival phase alone, as a column."""
        return jnp.pad(by_phase, (0, self.shape.width - len(by_phase)))

    @property
    def pace(self) -> Scalar:
        """A rate no lower than that of falling from this level, which sets the scale of its block."""
        return lax.stop_gradient(self.model.servers.rate * jnp.maximum(self.busy, 1) + self.abandon_rate)

    @property
    def leaving(self) -> Float[Array, "state crossing"]:
        """The rate of each crossing from each state."""
        return kron(np.eye(self.shape.terms), self.arrivals.exits[0])

    def leave(self, x: ByCrossing) -> ByState:
        """Return `leaving` times x."""
        return _mixed(self.arrivals.exits[0], x)

    def times_leaving(self, rows: Float[Array, "row state"]) -> Float[Array, "row crossing"]:
        return _mixed(self.arrivals.exits[0].T, rows.T).T

    def enter(self, x: ByState) -> ByCrossing:
        """Return for each crossing the mean of x over the states that it enters."""
        return _mixed(self.arrivals.restart[0], x)

    def times_enter(self, rows: Float[Array, "row crossing"]) -> Float[Array, "row state"]:
        return _mixed(self.arrivals.restart[0].T, rows.T).T

    def times_start(self, rows: Float[Array, "row crossing"]) -> Float[Array, "row crossing"]:
        """Return the rows, whose padding is zero, times T(n)."""
        same_channel = np.eye(self.shape.channels)
        return masked_cond(
            self.server_free, lambda: rows @ kron(self.model.servers.start(self.busy), same_channel), rows
        )

    @property
    def up(self) -> Block:
        started = jnp.where(self.server_free, self.model.servers.start(self.busy), self.same_term)
        return kron(started, self.arrival_rates[0])

    @property
    def servers_down(self) -> TermBlock:
        completing = jnp.where(self.someone_waits, self.model.advance, self.model.servers.finish(self.busy))
        return completing + self.abandon_rate * self.same_term

    @property
    def down(self) -> Block:
        return kron(self.servers_down, self.same_phase)

    def down_times(self, x: ByState) -> ByState:
        """Return D(n) x. The arrival phase does not change, so the block need not be formed."""
        return (self.servers_down @ x.reshape(self.shape.terms, -1)).reshape(x.shape)

    @property
    def servers_local(self) -> TermBlock:
        return self.model.servers.moves(self.busy) - self.abandon_rate * self.same_term

    @property
    def arrivals_local(self) -> Float[Array, "arrival_phase arrival_phase"]:
        """The generator of the arrival phase until the next arrival."""
        moves = self.arrivals.moves[0]
        return moves - jnp.diag(moves.sum(1) + self.offered)

    @property
    def until_an_arrival(self) -> Block:
        """L(n), if every arrival left the level."""
        return kron(self.servers_local, self.same_phase) + kron(np.eye(self.shape.terms), self.arrivals_local)

    @property
    def local(self) -> Block:
        """L(n). Arrivals that find the level full stay in it."""
        return self.until_an_arrival + indicator(self.full) * kron(self.same_term, self.arrival_rates[0])

    @property
    def totals(self) -> Float[Array, "state total"]:
        """What a unit of each state adds to each of the `Totals`."""
        completions = jnp.repeat(self.model.servers.finish(self.busy)[:, 0], self.shape.arrival_phases)
        return jnp.stack(
            level_totals(self.chain, self.n, self.mass, self.on_mass(self.offered), completions, self.full), 1
        )


def in_crossings(shape: Shape) -> bool:
    """Return whether a level is solved phase by phase and in the rank of its crossings, and not as one matrix."""
    return shape.channels < shape.arrival_phases and not shape.arrival_cycles


def _solve_as_one_matrix(level: Blocks, returns: Array, columns: Array) -> tuple[Array, Array]:
    inverted = inverse(-level.until_an_arrival - level.times_enter(returns))
    return level.times_leaving(inverted), inverted @ columns


def _solve_in_crossings(level: Blocks, returns: Array, columns: Array) -> tuple[Array, Array]:
    """Solve by back substitution over the arrival phases, and add the returns by Woodbury's identity."""
    terms, phases, crossings = level.shape.terms, level.shape.arrival_phases, returns.shape[1]
    leaving_phase = -jnp.diagonal(level.arrivals_local)
    stays = jax.vmap(inverse)(leaving_phase[:, None, None] * np.eye(terms) - level.servers_local)
    sources = jnp.concatenate([returns, level.leaving, columns], 1).reshape(terms, phases, -1).swapaxes(0, 1)

    def substitute(solved: jax.Array, phase: jax.Array) -> tuple[jax.Array, None]:
        from_later = jnp.tensordot(jnp.asarray(level.arrivals.moves[0])[phase], solved, 1)
        return solved.at[phase].set(stays[phase] @ (sources[phase] + from_later)), None

    if level.shape.arrival_moves:
        solved, _ = lax.scan(substitute, jnp.zeros_like(sources), jnp.arange(phases), reverse=True)
    else:
        solved = jnp.matmul(stays, sources)
    comes_back, first_stay = jnp.split(solved.swapaxes(0, 1).reshape(terms * phases, -1), [crossings], 1)
    entries = inverse(np.eye(crossings) - level.enter(comes_back))
    whole = first_stay + comes_back @ (entries @ level.enter(first_stay))
    return whole[:, :crossings], whole[:, crossings:]


def regularised(level: Blocks, returns: Float[Array, "state crossing"]) -> Float[Array, "state crossing"]:
    """Return the returns with mass taken out at the level's pace, which makes the level's block well conditioned.

    With K = -L(n) - returns enter, this adds u v to K: u is the pace times `mass`, and v is the mean of the crossings
    of term 0. `conserved` undoes it.
    """
    channels = level.shape.channels
    return returns - (level.pace * level.mass)[:, None] * indicator(np.arange(returns.shape[1]) < channels) / channels


def solve_regularised(
    level: Blocks, returns: Float[Array, "state crossing"], columns: ByState
) -> tuple[Float[Array, "state crossing"], ByState]:
    """Return Z leaving and Z columns, where Z is the inverse of K + u v. See `regularised`."""
    solve = _solve_in_crossings if in_crossings(level.shape) else _solve_as_one_matrix
    return solve(level, regularised(level, returns), columns)


def from_entry(level: Blocks, solved: ByState) -> Float[Array, " _column"]:
    """Return v times these columns. If K is singular, v Z is a solution of x K = 0."""
    return level.enter(solved[: level.shape.arrival_phases]).mean(0)


def conserved(level: Blocks, solved: ByState, leak: Float[Array, " state"], scale: Scalar | float = 1.0) -> ByState:
    """Return `scale` times K^-1 b, from Z b. Mass leaves the level at the rates `scale` r, and `leak` is Z r.

    This is the formula of Sherman and Morrison, with the denominator taken from r and not by subtraction. So mass is
    conserved to rounding at every level, and a rate of leaving far below rounding keeps its digits.
    """
    lingering = level.mass - scale * leak
    return scale * solved + lingering[:, None] * (from_entry(level, solved) / from_entry(level, leak[:, None]))
