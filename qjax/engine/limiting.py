"""The limiting distribution of a long queue, found without solving the queue."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qjax import limits
from qjax.display import Printable
from qjax.engine.diagnostics import instability
from qjax.engine.kernels import Screened, screen
from qjax.errors import SolveError, Status
from qjax.model.chain import Shape
from qjax.model.features import FIXED_TIMES
from qjax.model.priority import require_first_come
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import UNLIMITED, Queue
from qjax.model.states import busy_servers, configurations
from qjax.model.tail import tail_states
from qjax.numerics.arrays import Array, concrete_or_none, to_numpy
from qjax.numerics.control_flow import nan_unless


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LimitingDistribution(Printable):
    """The phases given n in the system, as n grows. Made by `limiting_distribution`.

    Attributes:
        tail_decay: The limit of p(n + 1) / p(n).
        arrival_phase: The probability of each arrival phase, on the last axis.
        service_phase: The probability that a given server is in each service phase.
    """

    tail_decay: Array
    arrival_phase: Array
    service_phase: Array
    _tails: Screened
    _shape: Shape

    def states(self) -> tuple[np.ndarray, Array]:
        """Return the servers in each phase as [configuration, phase], and the joint probabilities.

        Those are [..., arrival phase, configuration]. All queues of a batch must have the same servers.
        """
        shape = self._shape
        if (to_numpy(self._tails.chain.servers) != shape.servers).any():
            raise ValueError("states needs the same servers in every queue of the batch")
        if shape.width > limits.STATES:
            raise SolveError(
                f"a level has {shape.width:,} states, past the limit of {limits.STATES:,}", Status.TOO_LARGE
            )
        joint = jax.vmap(lambda lane: tail_states(lane.chain, shape, lane.tail))(self._tails)
        busy = busy_servers(configurations(shape.servers, shape.service_phases), shape.servers)
        return busy, joint.reshape(*np.shape(self.arrival_phase), -1)

    def _rows(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in ("tail_decay", "arrival_phase", "service_phase")]


def _open_shape(problem: Problem) -> Shape:
    return problem.shape.but(unlimited=True, servers=int(problem.chain.servers.max()))


def screened(problem: Problem) -> Screened:
    """Return the tails of a flat batch with unlimited room, or raise if one has none."""
    tails = screen(_open_shape(problem), problem.chain)
    status = concrete_or_none(tails.status)
    if status is not None and status.any():
        row = np.flatnonzero(status)[0]
        cause = (
            instability(to_numpy(tails.load)[row])
            if status[row] == Status.UNSTABLE
            else "the queue's limiting distribution was not found"
        )
        raise SolveError(cause, Status(status[row]))
    return tails


def limiting_distribution(queue: Queue) -> LimitingDistribution:
    """Return the tail's decay and phases for unlimited room. Its cost does not grow with the servers.

    >>> from qjax import erlang
    >>> round(float(limiting_distribution(Queue(erlang(2, mean=1), erlang(2, mean=1.6), 2)).tail_decay), 9)
    0.64
    """
    require_first_come("limiting_distribution", queue)
    problem = build_chains(queue)
    if (problem.chain.capacity != UNLIMITED).any() or problem.impatient.any() or problem.features & FIXED_TIMES:
        raise ValueError("a limiting distribution needs phase-type times, and no capacity, sources or patience")
    batch = problem.batch_shape
    tails = screened(problem.flat())
    tail, good = tails.tail, (tails.status == Status.OK)[:, None]
    parts = tail.geometric.decay[:, None], tail.arrival_phase, tail.service_phase
    decay, *phases = (nan_unless(good, part, tails.tangent_probe[:, None]).reshape(*batch, -1) for part in parts)
    return LimitingDistribution(
        tail_decay=decay[..., 0],
        arrival_phase=phases[0],
        service_phase=phases[1],
        _tails=tails,
        _shape=_open_shape(problem),
    )
