"""The blocks of a level, on the terms of the expansion.

Take a basis of one server's phases whose row 0 is eta, and whose other rows sum to zero and are orthonormal under the
weights 1 / eta. In it the service law (alpha, S, s) has signed entries, and a term j counts the servers in rows 1 and
up, just as a configuration does. Let `plain` be the root of the m - |j| busy servers that are left in row 0, and let
raise(w) put one more server into row k with weight w(k) sqrt(j(k) + 1). With mu the rate of one server:

    start(m)  = (plain(m + 1) + raise(alpha)) / sqrt(m + 1)
    finish(m) = (mu plain(m) + raise(s)') sqrt(m)
    moves(m)  = -mu plain(m)^2 - mu plain(m) raise(alpha) - raise(s)' plain(m) + (S among rows 1 and up)

These are the transitions of `model/transitions.py`, counted in that basis. A state is (term, arrival phase), flattened.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from qjax.metrics.totals import level_totals
from qjax.model.chain import Chain, Shape, plain_law
from qjax.model.states import Shifts, configurations, shifts
from qjax.model.transitions import Transitions
from qjax.numerics.arrays import Array, Count, Scalar
from qjax.numerics.linalg import time_in_states
from qjax.numerics.loops import when

_LEAST_SHARE = 1e-8  # stands for a smaller eta in the basis, so that a phase that is never entered keeps its derivative
_TWIST = 1.01  # stretches the basis past the full degree, which changes nothing but the rounding
_SPARSE_TERMS = 20  # for each phase, from which a dense product takes longer than gathering a row for each,
_FEW_PHASES = 6  # counting at least this many, since a narrow level does not repay the longer program;
_SPARSE_PHASES = 12  # and up to this many

Block: TypeAlias = Float[Array, "state state"]
TermBlock: TypeAlias = Float[Array, "term term"]


class Servers(NamedTuple):
    """The parts of the servers' blocks that do not depend on how many are busy."""

    rate: Scalar  # mu
    degrees: Float[Array, " term"]  # |j|; infinity for a term past the degree, which is padding
    starting: TermBlock  # raise(alpha)
    finishing: TermBlock  # raise(s)'
    among: TermBlock

    def exists(self, busy: Count) -> Bool[Array, " term"]:
        return self.degrees <= busy

    def _plain(self, busy: Count) -> Float[Array, " term"]:
        return jnp.sqrt(jnp.maximum(busy - lax.stop_gradient(self.degrees), 0))

    def start(self, busy: Count) -> TermBlock:
        """One more server starts beside these."""
        block = jnp.diag(self._plain(busy + 1)) + self.starting
        return block * (self.exists(busy) / jnp.sqrt(busy + 1.0))[:, None]

    def finish(self, busy: Count) -> TermBlock:
        """One of these servers completes."""
        block = jnp.diag(self.rate * self._plain(busy)) + self.finishing
        return block * (self.exists(busy) * jnp.sqrt(1.0 * busy))[:, None]

    def advance(self, busy: Count) -> TermBlock:
        """One of them completes, and starts again."""
        return self.finish(busy) @ self.start(jnp.maximum(busy - 1, 0))

    def moves(self, busy: Count) -> TermBlock:
        """Everything else that they do, with the diagonal. Padding leaks, which keeps every system regular."""
        plain, exists = self._plain(busy), self.exists(busy)
        block = self.among - self.rate * plain[:, None] * self.starting - self.finishing * plain
        leaving = self.rate * jnp.where(exists, plain**2, 1)
        return jnp.where(exists[:, None] & exists, block, 0) - jnp.diag(leaving)


def basis(shares: Array, stretch: Scalar | float, reference: Array) -> tuple[Array, Array]:
    """Return rows 1 and up of the basis, orthonormal for `reference`, and the matching columns of its inverse.

    The terms up to a degree span the same space whichever rows are taken, as long as they sum to zero. So they need no
    derivative, and need be only nearly orthonormal.
    """
    root = jnp.sqrt(jnp.maximum(lax.stop_gradient(reference), _LEAST_SHARE))
    root = root / jnp.linalg.norm(root)
    mirror = root + (np.arange(len(root)) == 0)
    orthogonal = (np.eye(len(root)) - mirror[:, None] * mirror / mirror[0])[1:]  # to `root`, by a reflection
    columns = (orthogonal / (root * stretch)).T
    return orthogonal * root * stretch, columns - shares @ columns


def _raising(shape: Shape) -> Shifts:
    """Return, as [row - 1, term], the term that has one more server in that row, and one fewer; -1 for none."""
    return shifts(shape.servers, shape.service_phases, tuple((0, row) for row in range(1, shape.service_phases)))


def is_sparse(shape: Shape) -> bool:
    """Return whether starts and completions are applied entry by entry, and not as dense products."""
    least = _SPARSE_TERMS * max(shape.service_phases, _FEW_PHASES)
    return shape.configurations >= least and shape.service_phases <= _SPARSE_PHASES


def _sparse_product(block: TermBlock, neighbours: np.ndarray, matrix: Array) -> Array:
    """Return the block times a matrix. Its entries are on the diagonal, and at each term's neighbours."""
    product = jnp.diagonal(block)[:, None] * matrix
    for others in neighbours:
        entries = block[np.arange(len(block)), others] * (others >= 0)
        product += entries[:, None] * matrix[np.maximum(others, 0)]
    return product


def term_degrees(shape: Shape, degree: Count) -> Float[Array, " term"]:
    """Return |j|, or infinity past `degree`. `shape.servers` is the highest degree that there is room for."""
    degrees = configurations(shape.servers, shape.service_phases).sum(1)
    return jnp.where(degrees <= degree, degrees, jnp.inf)


def _raising_factors(shape: Shape) -> Float[np.ndarray, "row term"]:
    return np.sqrt(configurations(shape.servers, shape.service_phases).T + 1.0) * (_raising(shape).target >= 0)


def raising(shape: Shape, degree: Count, weights: Float[Array, " row"]) -> TermBlock:
    """Return raise(weights) on the terms up to `degree`."""
    size, entries = shape.configurations, weights[:, None] * _raising_factors(shape)
    block = jnp.zeros((size, size)).at[np.arange(size), _raising(shape).target].add(entries)
    return block * (term_degrees(shape, degree) < jnp.inf)


def servers_of(chain: Chain, shape: Shape, degree: Count, reference: Array | None = None) -> Servers:
    """Return the servers on the terms up to `degree`. Laws with one `reference` share rows 1 and up of the basis."""
    law, degrees = plain_law(chain.service, chain.servers), term_degrees(shape, degree)
    times = law.start @ time_in_states(law.moves, law.exits)
    if shape.service_phases == 1:
        nothing = jnp.zeros((1, 1))
        return Servers(rate=1 / times.sum(), degrees=degrees, starting=nothing, finishing=nothing, among=nothing)

    shares = times / times.sum()
    if reference is None:
        rows, columns = basis(shares, jnp.where(degree > jnp.minimum(chain.servers, chain.capacity), _TWIST, 1), shares)
    else:
        rows, columns = basis(shares, 1.0, reference)
    generator = law.moves - jnp.diag(law.moves.sum(1) + law.exits)
    raised, factor = _raising(shape).target, _raising_factors(shape)

    # A server that moves from row k to row l takes the term that is raised by k to the one that is raised by l.
    lower = np.flatnonzero(raised[0] >= 0)
    weights = (rows @ generator @ columns)[:, :, None] * factor[:, None, lower] * factor[:, lower]
    return Servers(
        rate=1 / times.sum(),
        degrees=degrees,
        starting=raising(shape, degree, law.start @ columns),
        finishing=raising(shape, degree, rows @ law.exits).T,
        among=jnp.zeros((len(degrees), len(degrees))).at[raised[:, None, lower], raised[:, lower]].add(weights),
    )


def _both(servers: Array, arrivals: Array) -> Array:
    """Return the Kronecker product."""
    size = len(servers) * len(arrivals)
    return (servers[:, None, :, None] * arrivals[:, None, :]).reshape(size, size)


class Model(NamedTuple):
    """One queue on the terms of the expansion."""

    chain: Chain
    servers: Servers
    advance: TermBlock  # with all servers busy


class Blocks(Transitions):
    """Level n of a model."""

    def __init__(self, model: Model, shape: Shape, n: Count, full: Array | bool = False) -> None:
        super().__init__(model.chain, shape, n, full)
        self.model = model
        self.same_phase = np.eye(shape.arrival_phases)
        self.same_term = jnp.diag(1.0 * model.servers.exists(self.busy))
        self.mass = 1.0 * (np.arange(shape.width) < shape.arrival_phases)  # sums a level to its probability

    @property
    def offered(self) -> Float[Array, " arrival_phase"]:
        return self.arrivals.exits[0].sum(1)

    def on_mass(self, by_phase: Array) -> Float[Array, " state"]:
        """Return a rate that depends on the arrival phase alone, as a column."""
        return jnp.pad(by_phase, (0, self.shape.width - len(by_phase)))

    @property
    def up(self) -> Block:
        started = jnp.where(self.server_free, self.model.servers.start(self.busy), self.same_term)
        return _both(started, self.arrival_rates[0])

    @property
    def servers_down(self) -> TermBlock:
        completing = jnp.where(self.someone_waits, self.model.advance, self.model.servers.finish(self.busy))
        return completing + self.abandon_rate * self.same_term

    @property
    def down(self) -> Block:
        return _both(self.servers_down, self.same_phase)

    def down_times(self, matrix: Block) -> Block:
        """Return D(n) times a matrix. The arrival phase does not change, so the block need not be formed."""
        by_term = matrix.reshape(len(self.same_term), -1)
        if not is_sparse(self.shape):
            return (self.servers_down @ by_term).reshape(matrix.shape)
        servers, neighbours = self.model.servers, _raising(self.shape)

        def restarted() -> Array:
            return _sparse_product(servers.start(self.busy - 1), neighbours.target, by_term)

        completed = _sparse_product(
            servers.finish(self.busy), neighbours.source, when(self.someone_waits, restarted, by_term)
        )
        return (completed + self.abandon_rate * jnp.diagonal(self.same_term)[:, None] * by_term).reshape(matrix.shape)

    def times_up(self, matrix: Block) -> Block:
        """Return a matrix, whose padding is zero, times U(n)."""
        if not is_sparse(self.shape):
            return matrix @ self.up
        by_term = matrix.T.reshape(len(self.same_term), -1)

        def started() -> Array:
            return _sparse_product(self.model.servers.start(self.busy).T, _raising(self.shape).source, by_term)

        by_phase = when(self.server_free, started, by_term).reshape(len(by_term), self.shape.arrival_phases, -1)
        return (by_phase[:, :, None] * self.arrival_rates[0][:, :, None]).sum(1).reshape(matrix.shape).T

    @property
    def servers_local(self) -> Block:
        return _both(self.model.servers.moves(self.busy) - self.abandon_rate * self.same_term, self.same_phase)

    @property
    def local(self) -> Block:
        moves = self.arrivals.moves[0]
        generator = moves - jnp.diag(moves.sum(1) + self.offered)
        if self.full is not False:
            generator = generator + self.full * self.arrival_rates[0]
        return self.servers_local + _both(self.same_term, generator)

    def conserving(self, block: Block, leaving: Float[Array, " state"]) -> Block:
        """Return the block with the rounding taken out of its mass, which leaves it at exactly these rates.

        Otherwise that rounding would grow from level to level. Any real deficit comes back evenly.
        """
        phases = self.shape.arrival_phases
        on_mass = block[:, :phases]
        balanced = on_mass - on_mass.mean(1, keepdims=True) - leaving[:, None] / phases
        return jnp.concatenate([balanced, block[:, phases:]], 1)

    @property
    def totals(self) -> Float[Array, "state total"]:
        """What a unit of each state adds to each of the `Totals`."""
        completions = jnp.repeat(self.model.servers.finish(self.busy)[:, 0], self.shape.arrival_phases)
        return jnp.stack(
            level_totals(self.chain, self.n, self.mass, self.on_mass(self.offered), completions, self.full), 1
        )


def model_of(chain: Chain, shape: Shape, degree: Count, reference: Array | None = None) -> Model:
    servers = servers_of(chain, shape, degree, reference)
    return Model(chain=chain, servers=servers, advance=servers.advance(chain.servers))
