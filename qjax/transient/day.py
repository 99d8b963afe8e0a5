"""From a `Queue` whose last batch axis is time, to the arrays of a day."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from qjax import limits
from qjax.distributions.laws import common_batch
from qjax.model.chain import Chain, Service, Shape, service_generator
from qjax.model.coverage import CHANGING_LOAD
from qjax.model.priority import features_of
from qjax.model.problem import build_chains
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array, concrete_or_none, is_traced, namespace, without_derivatives
from qjax.numerics.gth import long_run_shares, solve_transient
from qjax.solvers.expansion.basis import Basis, balanced_basis, distinct_laws
from qjax.validation import HOLDS_THE_SERVERS, as_counts, non_negative


class Day(NamedTuple):
    """Every leaf leads with the axis of the intervals, or in a batch with those of the days before it."""

    chain: Chain
    length: Float[Array, " interval"]
    rate: Float[Array, " interval"]  # of arrivals, in the long run
    arrival_phase: Float[Array, "interval arrival_phase"]  # in the long run
    mean: Float[Array, " interval"]  # of a service
    to_go: Float[Array, "interval service_phase"]  # the mean of what is left of one
    shares: Float[Array, "interval service_phase"]  # eta

    def at(self, interval: Array | int | slice) -> "Day":
        return jax.tree.map(lambda leaf: leaf[interval], self)

    @property
    def alpha(self) -> Float[Array, "interval service_phase"]:
        return self.chain.service.start[..., 0, 0, :]

    @property
    def law(self) -> Service:
        """Each interval's service law, without the axes of the state."""
        start, moves, exits = self.chain.service
        return Service(start=start[..., 0, 0, :], moves=moves[..., 0, 0, :, :], exits=exits[..., 0, 0, :])

    @property
    def service_generator(self) -> Float[Array, "interval service_phase service_phase"]:
        return service_generator(self.law)


def basis_of(day: Day) -> Basis:
    """Return the one basis that serves all the intervals of a day."""
    laws = without_derivatives(day.law)
    return balanced_basis(laws if is_traced(laws) else distinct_laws(laws)[0])


def _generator(moves: Array, exits: Array | float) -> Array:
    return moves - np.eye(moves.shape[-1]) * (moves.sum(-1) + exits)[..., None]


def _require_the_same_phases(name: str, in_use: np.ndarray | None, moves: np.ndarray | None) -> None:
    """Raise unless the phases that these lead to are the same all day."""
    if in_use is None or moves is None:
        return
    reached = in_use > 0
    for _ in range(moves.shape[-1]):
        reached = reached | (reached[..., None] & (moves > 0)).any(-2)
    if (differs := reached != reached[..., :1, :]).any():
        *_, interval, phase = np.argwhere(differs)[0]
        raise ValueError(
            f"the {name} law reaches phase {phase} in only one of the intervals 0 and {interval}, but phases carry "
            "over, so the same ones must be in use all day. Give one shape with a mean for each interval, as "
            "law.with_mean(means) does"
        )


def build_days(queue: Queue, lengths: Any, arrival_scale: Any, servers: Any) -> tuple[Day, Shape]:
    """Return the days of a queue's batch."""
    CHANGING_LOAD.require(features_of(queue))
    problem = build_chains(queue)
    if lengths is None:
        raise ValueError("lengths is missing: give the length of each interval, or one for all")
    lengths = non_negative("lengths", lengths)
    scale = non_negative("arrival_scale", 1 if arrival_scale is None else arrival_scale)
    servers = problem.chain.servers if servers is None else as_counts("servers", servers, 0, limits.SERVERS)
    batch = common_batch(
        queue=problem.batch_shape, lengths=lengths.shape, arrival_scale=scale.shape, servers=servers.shape
    ) or (1,)
    if batch[-1] == 0:
        raise ValueError("a day needs at least one interval")
    HOLDS_THE_SERVERS.check("capacity", problem.chain.capacity, servers)

    def spread(leaf: Array, axes: int) -> Array:
        return namespace(leaf).broadcast_to(leaf, batch + leaf.shape[axes:])

    chain = jax.tree.map(lambda leaf: spread(leaf, len(problem.batch_shape)), problem.chain)
    lengths, scale, servers = (spread(leaf, leaf.ndim) for leaf in (lengths, scale, servers))
    if (known := concrete_or_none(lengths)) is not None and not known.any(-1).all():
        raise ValueError("lengths must not all be 0")

    gap_moves, gap_exits, restart = (part[..., 0, 0, :, :] for part in chain.arrivals)
    alpha, moves, exits = chain.service.start[..., 0, 0, :], chain.service.moves[..., 0, 0, :, :], chain.service.exits
    _require_the_same_phases("service", concrete_or_none(alpha), concrete_or_none(moves))
    if gap_moves.shape[-1] > 1:
        arriving = concrete_or_none(gap_exits @ restart)
        _require_the_same_phases("arrival", None if arriving is None else arriving.sum(-2), concrete_or_none(gap_moves))

    arrival_phase = long_run_shares(_generator(gap_moves + gap_exits @ restart, 0.0))
    generator = _generator(moves, exits[..., 0, 0, :])
    times = solve_transient(generator.swapaxes(-1, -2), alpha)
    pace = scale[..., None, None, None, None]
    arrivals = chain.arrivals._replace(moves=pace * chain.arrivals.moves, exits=pace * chain.arrivals.exits)
    day = Day(
        chain=chain._replace(arrivals=arrivals, servers=servers, steady_from=servers),
        length=lengths,
        rate=scale * (arrival_phase * gap_exits.sum(-1)).sum(-1),
        arrival_phase=arrival_phase,
        mean=times.sum(-1),
        to_go=solve_transient(generator, np.ones(alpha.shape)),
        shares=times / times.sum(-1, keepdims=True),
    )
    return day, problem.shape
