"""One of Le Gall's servers: a GI/G/1 queue, whose wait is a geometric sum of ladder heights.

With phase-type gaps (alpha, T, t), an idle period is phase-type from a start `idle` that solves

    idle = alpha E exp((T + t idle) service),

and the ladder heights follow from it. The far tail is a constant times exp(-beta_0 t), (15), where beta_0 is the root
of A(beta) B(-beta) = 1, (16), for the transforms of a gap and a service.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.model.chain import Arrivals, Chain, Constants, Service, plain_law
from qjax.model.tail import decay_tilt
from qjax.numerics.arrays import Array, Scalar
from qjax.numerics.expm import transition_matrix, with_absorption
from qjax.numerics.fixed_point import Control, FixedPoint, Review, as_fixed_point, iterate
from qjax.numerics.gth import off_diagonal, time_in_states
from qjax.numerics.laplace import abscissae, invert

NODES_AT_ONCE = 32  # A quadrature takes this many nodes at once, which bounds its memory.

_TERMS = 512  # Constant times put kinks into the wait, and those need a long series.
_KINKS = 5  # A quadrature is split at this many multiples of each constant time. Later kinks are smooth enough.
_QUADRATURE_E_FOLDS = 40  # A quadrature covers this many e-folds of the wait's decay.
_PANELS = np.geomspace(1e-9, 1, 56)  # The panels end at these shares of that time, since stiff laws have fast parts.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Server(NamedTuple):
    """One server's queue."""

    chain: Chain  # of all the servers
    idle: Float[Array, " arrival_phase"]  # the phase in which an idle period starts
    busy: Scalar  # the probability that this server delays an arrival: 1 - 1 / n of (5)
    decay_rate: Scalar  # beta_0


class Gap(NamedTuple):
    """The law of a gap between two arrivals."""

    start: Float[Array, " arrival_phase"]
    moves: Float[Array, "arrival_phase arrival_phase"]
    exits: Float[Array, " arrival_phase"]


def gap_law(chain: Chain) -> Gap:
    """Return the law of the gaps between arrivals."""
    law = plain_law(chain.arrivals, chain.servers)
    return Gap(start=law.restart[0], moves=law.moves, exits=law.exits[:, 0])


def _one_server(chain: Chain) -> Chain:
    """Return the queue of one server, which keeps each arrival with probability 1 / servers."""
    gap, share = gap_law(chain), 1 / chain.servers
    passed_over = (1 - share) * off_diagonal(gap.exits[:, None] * gap.start)
    arrivals = Arrivals(
        moves=chain.arrivals.moves + passed_over, exits=share * chain.arrivals.exits, restart=chain.arrivals.restart
    )
    return chain._replace(arrivals=arrivals, servers=jnp.ones_like(chain.servers))


def _own_gap(chain: Chain) -> Gap:
    return gap_law(_one_server(chain))


def _service(chain: Chain) -> Service:
    return plain_law(chain.service, chain.servers)


def gap_transform(chain: Chain, s: Array) -> Array:
    """Return the Laplace transform of a gap at s."""
    gap = gap_law(chain)
    return gap.start @ time_in_states(gap.moves, gap.exits + s) @ gap.exits


def mean_gap(chain: Chain) -> Scalar:
    """Return the mean gap between arrivals."""
    gap = gap_law(chain)
    return (gap.start @ time_in_states(gap.moves, gap.exits)).sum()


def _during_service(chain: Chain, idle: Array) -> tuple[Array, Array]:
    """Run the chain of idle periods for one service. Return its final phase, and the ladder height's start.

    For constant times, the second has only the right sum: the expected number of that chain's renewals.
    """
    gap, size = _own_gap(chain), len(idle)
    cycle = gap.moves + gap.exits[:, None] * idle
    if chain.constants is None:
        service = _service(chain)
        both = jnp.kron(cycle, np.eye(len(service.start))) + jnp.kron(np.eye(size), service.moves)
        times = jnp.kron(gap.start, service.start) @ time_in_states(both, jnp.tile(service.exits, size))
        times = times.reshape(size, -1)
        return times @ service.exits, gap.exits @ times
    values, probs = chain.constants
    final = probs @ (gap.start @ transition_matrix(cycle - jnp.diag(cycle.sum(1)), values))
    # Wald: the time spent is the renewals' idle periods, plus the first residual one, less the last residual one.
    residual = time_in_states(gap.moves, gap.exits).sum(1)
    renewals = (probs @ values - (gap.start - final) @ residual) / (idle @ residual)
    return final, renewals[None]


def _idle_step(chain: Chain, idle: Array) -> Array:
    return _during_service(chain, jnp.abs(idle) / jnp.abs(idle).sum())[0]


def solve_server(chain: Chain, control: Control) -> tuple[Server, FixedPoint]:
    """Return one server's queue, and how the iteration for its idle period ended."""
    fixed = lax.stop_gradient(chain)
    tighter = control._replace(tol=jnp.maximum(control.tol * 1e-3, 1e-13))  # a heavy load amplifies this error
    fixed_point = iterate(
        lambda idle, _: _idle_step(fixed, idle), lambda idle, *_: Review(observed=idle), gap_law(fixed).start, tighter
    )
    idle = as_fixed_point(_idle_step, 1, chain, fixed_point.x, jnp.ones_like(fixed_point.x))
    busy = _during_service(chain, idle)[1].sum()
    return Server(chain=chain, idle=idle, busy=busy, decay_rate=decay_tilt(_one_server(chain))), fixed_point


def _ladder_transform(server: Server, constants: Constants, s: Array) -> Array:
    """Return the transform of a ladder height, for constant service times."""
    gap = _own_gap(server.chain)
    service = constants.probs @ jnp.exp(-s * constants.values)
    cycle = gap.moves + gap.exits[:, None] * server.idle
    return (service * gap.start - server.idle) @ time_in_states(cycle, -s + 0 * gap.exits) @ gap.exits


def _constant_service_tail(server: Server, constants: Constants, t: Scalar) -> tuple[Scalar, Scalar]:
    """Return one server's wait tail and density, by inverting the former scaled by exp(decay_rate t).

    The scaling keeps the far tail's relative accuracy. The sharpest kinks are taken out of the transform and added
    back in closed form: they come from the jumps of the ladder density, at zero and at each service time.
    """
    gap, free = _own_gap(server.chain), 1 - server.busy
    shift = lax.stop_gradient(server.decay_rate)
    s = abscissae(t, _TERMS) - shift
    ladder = jax.vmap(lambda s: _ladder_transform(server, constants, s))(s)
    places = jnp.concatenate([jnp.zeros(1), constants.values])
    jumps = jnp.concatenate([(server.idle @ gap.exits)[None], -constants.probs * (gap.start @ gap.exits)])
    # Damping each jump by exp(-pace x) keeps the subtracted terms as small as the tail itself.
    pace = shift + 1 / lax.stop_gradient(t)
    stepped = jnp.exp(-s[:, None] * places) @ jumps / (s + pace)
    density = free * ladder / (1 - ladder)
    kinks = free * stepped * (1 + stepped + pace / (s + pace)) / (s + pace) + free * stepped * pace / (s + pace) ** 2
    smooth = jnp.stack([(server.busy - density) / s + kinks, density - free * stepped])
    tail, density = invert(smooth, t, averaged=_TERMS // 2) * jnp.exp(-shift * t)

    def ramp(lag: Array, power: int) -> Array:
        return jnp.where(lag > 0, lag**power * jnp.exp(-pace * jnp.abs(lag)), 0)

    lag = t - places
    double_lag = lag - places[:, None]
    added = jumps @ (ramp(lag, 1) + pace * ramp(lag, 2)) + jumps @ ramp(double_lag, 2) @ jumps / 2
    return tail - free * added, density + free * jumps @ ramp(lag, 0)


def _phase_type_tail(server: Server, t: Scalar) -> tuple[Scalar, Scalar]:
    """Return the same for phase-type service, where the wait is phase-type too."""
    service = _service(server.chain)
    _, start = _during_service(server.chain, server.idle)
    ladder = service.moves - jnp.diag(service.moves.sum(1) + service.exits)
    wait = ladder + service.exits[:, None] * start
    phases = start @ transition_matrix(with_absorption(wait), t)[:-1, :-1]
    return phases.sum(), phases @ service.exits * (1 - server.busy)


def delayed_tail(server: Server, t: Scalar) -> tuple[Scalar, Scalar]:
    """Return G(t) of (7), the wait tail of a delayed customer, and its density, for t > 0."""
    servers, constants = server.chain.servers, server.chain.constants
    tail, density = _phase_type_tail(server, t) if constants is None else _constant_service_tail(server, constants, t)
    one = jnp.maximum(tail / server.busy, 1e-300)
    return one**servers, servers * one ** (servers - 1) * density / server.busy


def asymptote(server: Server) -> Scalar:
    """Return the factor of exp(-decay_rate t) in one server's far wait tail, (15): a residue of its transform."""
    chain = server.chain

    def ladder(rate: Scalar) -> Scalar:
        if chain.constants is not None:
            return _ladder_transform(server, chain.constants, -rate)
        service = _service(chain)
        _, start = _during_service(chain, server.idle)
        return start @ time_in_states(service.moves, service.exits - rate) @ service.exits

    return (1 - server.busy) / (server.decay_rate * jax.jacfwd(ladder)(server.decay_rate))


def quadrature(server: Server, borders: Array) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Return Gauss nodes and weights on the panels between these points, also split at the kinks of the wait."""
    constants = server.chain.constants
    if constants is not None:
        kinks = jnp.outer(constants.values, jnp.arange(1, _KINKS + 1)).ravel()
        borders = jnp.concatenate([borders, jnp.minimum(kinks, borders.max())])
    borders = jnp.sort(lax.stop_gradient(jnp.concatenate([jnp.zeros(1), borders])))
    half = jnp.diff(borders)[:, None] / 2
    return (borders[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def horizon(server: Server) -> Array:
    """Return panel borders that cover all of a delayed customer's wait, however stiff the service."""
    chain = server.chain
    longest = 0 if chain.constants is None else chain.constants.values.max() / chain.servers
    decay_rate = server.decay_rate
    if chain.constants is None:  # a phase that is never entered may be slower still, and a derivative sees it
        service = _service(chain)
        decay_rate = jnp.minimum(decay_rate, (service.exits + service.moves.sum(1)).min())
    return (_QUADRATURE_E_FOLDS / (decay_rate * jnp.minimum(chain.servers, 2)) + longest) * _PANELS


def mean_delay(server: Server) -> Scalar:
    """Return the mean wait of a delayed customer: the integral in (25)."""
    chain = server.chain
    nodes, weights = quadrature(server, horizon(server))
    integral = weights @ lax.map(lambda t: delayed_tail(server, t)[0], nodes, batch_size=NODES_AT_ONCE)
    if chain.constants is None or len(server.idle) > 1:
        return integral
    values, probs = chain.constants  # Pollaczek and Khinchine's formula has no error from the kinks
    return jnp.where(chain.servers == 1, probs @ values**2 / (2 * (probs @ values) * (1 - server.busy)), integral)
