"""The Erlang approximants of queues with constant times: how many phases each has, and the queues themselves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qjax.distributions.moments import from_moments
from qjax.model import features
from qjax.model.chain import Keep, Table
from qjax.model.problem import Problem, arrivals_of, service_of
from qjax.model.tabulation import with_state_axes
from qjax.numerics.arrays import Array, row_groups
from qjax.solvers.cost import count_configurations

_MOST_PHASES = (48, 24, 12, 6)  # The nearest approximant has the first of these that keeps within `_WIDEST`.
_WIDEST = 600  # A level of an approximant may have this many states.
_EXPANDED_PHASES = 12  # The expansion takes this many service phases on any number of servers, except for waits.
_MOST_FOR_WAITS = 12  # For waits a service has at most this many phases, since their distribution costs about the cube.
_COUNTED_SERVERS = 12  # If the service is phase-type, at most this many servers count in that width.
_SIXTHS = np.array([6, 4, 3, 2, 1])  # The approximants have so many sixths of those phases.


class ErlangApproximants(NamedTuple):
    """Queues that other methods can solve, and whose metrics tend to those of the queues that were asked for."""

    problem: Problem  # the first approximant of every queue, then the second, and so on
    variances: np.ndarray  # of each approximant's Erlang law over its squared mean, rising
    smooth: np.ndarray  # for each queue, whether its scalar metrics are power series in that variance


def _most_phases(problem: Problem) -> Int[np.ndarray, " queue"]:
    """Return the phases of each queue's nearest approximant."""
    shape, has_constants = problem.shape, problem.chain.constants is not None
    servers = np.minimum(problem.chain.servers, problem.chain.capacity)
    servers = servers if has_constants else np.minimum(servers, _COUNTED_SERVERS)
    is_expanded = has_constants and not shape.constant_gaps and shape.keep != Keep.WAITS
    most = np.full(len(servers), _EXPANDED_PHASES if is_expanded else _MOST_PHASES[-1])
    for phases in _MOST_PHASES[::-1]:
        configurations = count_configurations(phases if has_constants else shape.service_phases, servers)
        width = (phases if shape.constant_gaps else shape.arrival_phases) * configurations
        most = np.where(width <= _WIDEST, np.maximum(most, phases), most)
    return np.minimum(most, _MOST_FOR_WAITS) if has_constants and shape.keep == Keep.WAITS else most


def _is_smooth(problem: Problem) -> np.ndarray:
    """Several constant services, or one beside constant gaps, keep step with each other, which no Erlang law does."""
    return np.asarray(
        (problem.chain.constants is None) | ((problem.chain.servers == 1) & (not problem.shape.constant_gaps))
    )


def alike(problem: Problem) -> list[np.ndarray]:
    """Return the groups of queues that `approximants_of` can take together."""
    return row_groups(_most_phases(problem), _is_smooth(problem))


def approximants_of(problem: Problem) -> ErlangApproximants:
    """Return queues that are `alike`, with Erlang laws in place of each constant time."""
    count, most = len(problem.impatient), int(_most_phases(problem)[0])
    phases = most * _SIXTHS // 6
    smooth = _is_smooth(problem)
    problem = problem.take(np.tile(np.arange(count), len(phases)))
    chain, shape = problem.chain, problem.shape
    law = with_state_axes(from_moments(1, np.repeat(phases, count) ** -0.5))
    in_a_row = tuple((phase, phase + 1) for phase in range(most - 1))

    def at_rate(table: Table, rate: Array) -> Table:
        moves, exits = (part * rate.reshape(-1, *[1] * (part.ndim - 1)) for part in (table.moves, table.exits))
        return table._replace(moves=moves, exits=exits)

    if chain.constants is not None:
        chain = chain._replace(service=at_rate(service_of(law), chain.service.exits), constants=None)
        shape = shape.but(service_phases=most, service_moves=in_a_row)
    if shape.constant_gaps:
        chain = chain._replace(arrivals=at_rate(arrivals_of(law, channel_per_phase=False), chain.arrivals.exits))
        shape = shape.but(arrival_phases=most, arrival_moves=True, constant_gaps=False)
    left = problem.features - features.CONSTANT - features.OF_CONSTANTS
    return ErlangApproximants(
        problem=problem._replace(chain=chain, shape=shape, features=left),
        variances=1 / phases,
        smooth=smooth,
    )
