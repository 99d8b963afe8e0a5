"""Le Gall's approximation for GI/G/s (1999).

Each server is taken as a GI/G/1 queue that gets each arrival with probability 1 / s. A delayed customer's wait tail
is that server's, to the power s, (7). The probability of delay follows from the loss model, (9). It is exact for
M/G/1 and M/M/s.

The one-server wait is a geometric sum of ladder heights. With phase-type gaps (alpha, T, t), an idle period is
phase-type from `idle`, which solves idle = alpha E exp((T + t idle) service); the ladder heights follow from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.metrics.totals import Outcome, Totals, birth_death
from qjax.model.chain import Chain, Service, Shape
from qjax.model.tail import Tail
from qjax.numerics.arrays import Array
from qjax.numerics.fixed_point import Control, Review, as_fixed_point, iterate
from qjax.numerics.inversion import abscissae, invert
from qjax.numerics.linalg import occupancy, transition_matrix, with_absorption
from qjax.numerics.roots import as_root, bisect
from qjax.solvers.direct import substitution
from qjax.solvers.iteration.passes import conditional_rates, split_levels
from qjax.solvers.iteration.scheme import Frame

_TERMS = 512  # constant times put kinks into the wait, and those need a long series
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Server(NamedTuple):
    """One server's queue."""

    chain: Chain
    idle: Array  # the arrival phase in which an idle period starts
    busy: Array  # the probability that this server delays an arrival
    decay_rate: Array  # beta_0 of (15)


class Detail(NamedTuple):
    server: Server
    delayed: Array  # P of (9)
    mass: Array  # p(n) in the loss model, up to n = servers
    offered: Array  # the same as arrivals see it


def _generator(moves: Array, exits: Array) -> Array:
    return moves - jnp.diag(moves.sum(1) + exits)


def gap_law(chain: Chain, share: Array = 1.0) -> tuple[Array, Array, Array]:
    """Return the start, moves and exits of the gap between arrivals that are each kept with this probability."""
    moves, exits, start = chain.arrivals.moves[0, 0], chain.arrivals.exits[0, 0, :, 0], chain.arrivals.restart[0, 0, 0]
    return start, moves + (1 - share) * jnp.outer(exits, start) * (1 - np.eye(len(start))), share * exits


def gap_transform(chain: Chain, s: Array, share: Array = 1.0) -> Array:
    start, moves, exits = gap_law(chain, share)
    return start @ occupancy(moves, exits + s) @ exits


def mean_gap(chain: Chain) -> Array:
    start, moves, exits = gap_law(chain)
    return (start @ occupancy(moves, exits)).sum()


def _service(chain: Chain) -> tuple[Array, Array, Array]:
    return tuple(part[0, 0] for part in chain.service)


def _during_service(chain: Chain, idle: Array) -> tuple[Array, Array]:
    """Run the chain of idle periods for one service. Return its final phase, and the ladder height's start.

    For constant times, the second has only the right sum: the expected number of that chain's renewals.
    """
    start, moves, exits = gap_law(chain, 1 / chain.servers)
    cycle, size = moves + jnp.outer(exits, idle), len(idle)
    if chain.constants is None:
        begin, progress, finish = _service(chain)
        both = jnp.kron(cycle, np.eye(len(begin))) + jnp.kron(np.eye(size), progress)
        times = (jnp.kron(start, begin) @ occupancy(both, jnp.tile(finish, size))).reshape(size, -1)
        return times @ finish, exits @ times
    values, probs = chain.constants
    generator = cycle - jnp.diag(cycle.sum(1))
    final = probs @ (start @ transition_matrix(generator, values))
    # Wald: the time spent is the renewals' idle periods, plus the first residual one, less the last residual one.
    residual = occupancy(moves, exits).sum(1)
    return final, ((probs @ values - (start - final) @ residual) / (idle @ residual))[None]


def _idle_step(chain: Chain, idle: Array) -> Array:
    return _during_service(chain, jnp.abs(idle) / jnp.abs(idle).sum())[0]


def _lundberg(chain: Chain, rate: Array) -> Array:
    """Return what is zero at the decay rate of one server's wait, (16), with the root at zero divided out."""
    start, moves, exits = gap_law(chain, 1 / chain.servers)
    times = start @ occupancy(moves, exits + rate)
    if chain.constants is None:
        begin, progress, finish = _service(chain)
        tilted = begin @ occupancy(progress, finish - rate)
    else:
        tilted = chain.constants.probs * jnp.expm1(jnp.minimum(rate * chain.constants.values, 600)) / rate
    return jnp.where((tilted >= -1e-9 * tilted.sum()).all(), times @ exits - times.sum() / tilted.sum(), 1.0)


def _ladder_transform(server: Server, s: Array) -> Array:
    """Return the transform of a ladder height, for constant service times."""
    chain = server.chain
    assert chain.constants is not None
    start, moves, exits = gap_law(chain, 1 / chain.servers)
    service = chain.constants.probs @ jnp.exp(-s * chain.constants.values)
    return (service * start - server.idle) @ occupancy(moves + jnp.outer(exits, server.idle), -s + 0 * exits) @ exits


def _constant_service_tail(server: Server, t: Array) -> tuple[Array, Array]:
    """Return one server's wait tail and density, by inverting the former scaled by exp(decay_rate t).

    The scaling keeps the far tail's relative accuracy. The sharpest kinks are taken out of the transform and added
    back in closed form: they come from the jumps of the ladder density, at zero and at each service time.
    """
    chain = server.chain
    assert chain.constants is not None
    (values, probs), exits = chain.constants, gap_law(chain, 1 / chain.servers)[2]
    shift = lax.stop_gradient(server.decay_rate)
    s = abscissae(t, _TERMS) - shift
    ladder = jax.vmap(lambda s: _ladder_transform(server, s))(s)
    places = jnp.concatenate([jnp.zeros(1), values])
    jumps = jnp.concatenate([(server.idle @ exits)[None], -probs * (gap_law(chain)[0] @ exits)])
    # Damping each jump by exp(-pace x) keeps the subtracted terms as small as the tail itself.
    pace = shift + 1 / lax.stop_gradient(t)
    stepped = jnp.exp(-s[:, None] * places) @ jumps / (s + pace)
    free = 1 - server.busy
    density = free * ladder / (1 - ladder)
    kinks = free * stepped * (1 + stepped + pace / (s + pace)) / (s + pace) + free * stepped * pace / (s + pace) ** 2
    smooth = jnp.stack([(server.busy - density) / s + kinks, density - free * stepped])
    tail, density = invert(smooth, t, averaged=_TERMS // 2) * jnp.exp(-shift * t)

    def ramp(lag: Array, power: int) -> Array:
        return jnp.where(lag > 0, lag**power * jnp.exp(-pace * jnp.abs(lag)), 0)

    lag, double_lag = t - places, t - places - places[:, None]
    added = jumps @ (ramp(lag, 1) + pace * ramp(lag, 2)) + jumps @ ramp(double_lag, 2) @ jumps / 2
    return tail - free * added, density + free * jumps @ ramp(lag, 0)


def delayed_tail(server: Server, t: Array) -> tuple[Array, Array]:
    """Return G(t) of (7), the wait tail of a delayed customer, and its density, for t > 0."""
    chain = server.chain
    if chain.constants is None:
        _, progress, finish = _service(chain)
        start = _during_service(chain, server.idle)[1]
        wait = _generator(progress, finish) + jnp.outer(finish, start)
        phases = start @ transition_matrix(with_absorption(wait), t)[:-1, :-1]
        tail, density = phases.sum(), phases @ finish * (1 - server.busy)
    else:
        tail, density = _constant_service_tail(server, t)
    share = jnp.maximum(tail / server.busy, 1e-300)
    return share**chain.servers, chain.servers * share ** (chain.servers - 1) * density / server.busy


def asymptote(server: Server) -> Array:
    """Return the factor of exp(-decay_rate t) in one server's far wait tail, (15): a residue of its transform."""

    def ladder(rate: Array) -> Array:
        if server.chain.constants is not None:
            return _ladder_transform(server, -rate)
        _, progress, finish = _service(server.chain)
        return _during_service(server.chain, server.idle)[1] @ occupancy(progress, finish - rate) @ finish

    return (1 - server.busy) / (server.decay_rate * jax.jacfwd(ladder)(server.decay_rate))


def quadrature(server: Server, borders: Array) -> tuple[Array, Array]:
    """Return Gauss nodes and weights on the panels between these points, also split at the kinks of the wait."""
    constants = server.chain.constants
    if constants is not None:
        borders = jnp.concatenate(
            [borders, jnp.minimum(jnp.outer(constants.values, np.arange(1, 6)).ravel(), borders.max())]
        )
    borders = jnp.sort(lax.stop_gradient(jnp.concatenate([jnp.zeros(1), borders])))
    half = jnp.diff(borders)[:, None] / 2
    return (borders[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def horizon(server: Server) -> Array:
    """Return panel borders that cover all of a delayed customer's wait, however stiff the service."""
    longest = 0 if server.chain.constants is None else server.chain.constants.values.max() / server.chain.servers
    return (40 / (server.decay_rate * jnp.minimum(server.chain.servers, 2)) + longest) * np.geomspace(1e-9, 1, 56)


def _mean_delay(server: Server) -> Array:
    """Return the mean wait of a delayed customer: the integral in (25)."""
    nodes, weights = quadrature(server, horizon(server))
    integral = weights @ lax.map(lambda t: delayed_tail(server, t)[0], nodes, batch_size=32)
    chain = server.chain
    if chain.constants is None or len(server.idle) > 1:
        return integral
    values, probs = chain.constants  # Pollaczek and Khinchine's formula has no error from the kinks
    return jnp.where(chain.servers == 1, probs @ values**2 / (2 * (probs @ values) * (1 - server.busy)), integral)


def _loss_model(shape: Shape, chain: Chain, mean_service: Array) -> tuple[Array, Array]:
    """Return p(n) with no waiting room, at random times and as arrivals see it.

    With Poisson arrivals that depends on the mean service alone. Exponential service also stands in where the
    shape has no room for the real law.
    """
    shape, servers = shape.but(unlimited=False), chain.servers
    if shape.servers == 0:
        one = jnp.ones((1, 1, 1))
        shape = shape.but(service_phases=1, service_moves=())
        chain = chain._replace(service=Service(one, 0 * one[None], one / mean_service))
    chain = chain._replace(capacity=servers)
    x = split_levels(substitution.conditional_probabilities(shape, chain, servers))
    offered, completions = conditional_rates(Frame(chain, None, servers), shape, x)  # type: ignore[arg-type]
    mass = birth_death(chain, offered, completions, servers, Tail(0.0, 1.0, 1.0), False)[0]
    return mass, mass * offered / (mass @ offered)


def solve(shape: Shape, chain: Chain, control: Control) -> tuple[Outcome, Tail, Detail]:
    fixed = lax.stop_gradient(chain)
    found = iterate(
        lambda idle, _: _idle_step(fixed, idle),
        lambda idle, *_: Review(idle),
        gap_law(fixed)[0],
        control._replace(tol=jnp.maximum(control.tol * 1e-3, 1e-13)),
    )
    idle = as_fixed_point(_idle_step, 1, chain, found.x, jnp.ones_like(found.x))
    begin, progress, finish = _service(chain)
    mean_service = (begin @ occupancy(progress, finish)).sum()
    fastest = lax.stop_gradient(2 * (finish + progress.sum(1)).max() * (1 if chain.constants is None else 1e4))
    rate = bisect(lambda rate: ~(_lundberg(fixed, rate) <= 0), 1e-30 * fastest, fastest)
    server = Server(chain, idle, _during_service(chain, idle)[1].sum(), as_root(_lundberg, chain, rate))

    mass, offered = _loss_model(shape, chain, mean_service)
    blocked = offered[chain.servers]
    delayed = blocked / (1 - server.busy + server.busy * blocked)  # (9), with n = 1 / (1 - busy) from (5)
    gap, zero = mean_gap(chain), jnp.float64(0)
    totals = Totals(gap, mean_service, delayed * _mean_delay(server), 1 - delayed, delayed, zero, zero + 1)
    wait_rate = chain.servers * server.decay_rate
    decay = gap_transform(chain, wait_rate)
    outcome = Outcome(totals, found.error, found.iterations, jnp.bool_(False))
    return outcome, Tail(decay, 1 - decay, wait_rate), Detail(server, delayed, mass, offered)
