"""A user's cost and limits as a differentiable function of the parameters, and of the sizes if they may be real."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.engine.fractional import FractionalSolution, SizeBounds, checked_sizes, solve_between
from qjax.engine.solution import Solution, solve, solve_problem
from qjax.errors import Refusal
from qjax.model.priority import AnyQueue
from qjax.model.problem import build_chains
from qjax.model.queue import SIDES, UNLIMITED, Queue, tracing_counts
from qjax.numerics.arrays import Array, take
from qjax.numerics.compilation import keep_programs
from qjax.numerics.control_flow import over_lanes
from qjax.numerics.devices import run_all
from qjax.numerics.jax_compat import compiler_options
from qjax.sizing.descent import Point
from qjax.sizing.evaluator import for_a_search
from qjax.sizing.search_space import SIZES, Box, Region, plain_sizes
from qjax.sizing.targets import Targets
from qjax.solvers.options import Options

_LANES = 8  # One compiled call has this many candidates. With real sizes, the neighbours of one fill a call.
_FORWARD = 8  # Forward derivatives are used for up to this many coordinates.
_FAR_WITHIN = -30.0  # An excess over a limit is at least this. That of a metric near 0 would have an endless slope.
_INSIDE = 1e-9  # The box is probed this far from its corners, since a bound may be a value that no law takes.

# What the users' functions raise if they use Python's logic on a traced value. A fault of their own comes back when
# they are called with plain numbers.
NEEDS_VALUES = (TypeError, ValueError, AttributeError, LookupError, AssertionError)


@dataclasses.dataclass(frozen=True)
class Objective:
    """What the user has asked of `optimize`. Its *scores* are the cost, and then the excess over each limit."""

    build: Callable
    cost: Callable
    box: Box
    targets: Targets
    method: str

    def queue(self, x: Array, servers: Any, capacity: Any) -> Any:
        """Return the user's queue, or batch of them, at a position."""
        with tracing_counts():
            queue = self.build(self.box.values(x), servers, capacity)
        if not isinstance(queue, AnyQueue):
            raise ValueError(f"build must return a Queue or a PriorityQueue, not {queue!r}")
        return queue

    def uniform_position(self, share: float) -> Float[np.ndarray, " coordinate"]:
        """Return the position that has this share of every range."""
        return np.full(self.box.size + SIZES, share)

    def one_cost(self, x: Array, servers: Any, capacity: Any, solution: Any) -> Array:
        """Return the user's cost, which must be one number."""
        cost = self.cost(self.box.values(x), servers, capacity, solution)
        if np.shape(cost) != () or cost is None:
            remedy = (
                ": for a batch of queues, take their sum or their mean" if np.shape(solution.overall.status) else ""
            )
            raise ValueError(f"cost must return one number, not {cost!r}{remedy}")
        return cost

    def scores(self, x: Array, servers: Any, capacity: Any, solution: Solution | FractionalSolution) -> Array:
        """Return the cost, and the logarithm of each metric over its limit in each queue; NaN if a solve failed."""
        excesses = self.targets.log_ratios(self.targets.measured_in(solution), solution.overall.utilization)
        floored = [jnp.where(excess < _FAR_WITHIN, _FAR_WITHIN, excess).ravel() for excess in excesses]
        scores = jnp.hstack([self.one_cost(x, servers, capacity, solution), *floored])
        return jnp.where(jnp.all(solution.status == 0), scores, jnp.nan)


class Scorer(NamedTuple):
    """Gives the scores and their gradients at positions in regions that have one kind of room."""

    call: Callable[[Region, np.ndarray], tuple[Array, Array]]  # takes `lanes` of each, and gives gradients and scores
    lanes: int
    is_compiled: bool
    is_rough: bool  # whether it solves at a fixed width, so that a full solve may differ

    def __call__(self, regions: Region, x: np.ndarray) -> Point:
        def run(first: int) -> tuple[Array, Array]:
            lanes = np.minimum(first + np.arange(self.lanes), len(x) - 1)
            return jax.tree.map(np.asarray, self.call(take(regions, lanes), x[lanes]))

        results = run_all(run, range(0, len(x), self.lanes), side_by_side=self.is_compiled)
        slopes, values = (np.concatenate(parts)[: len(x)] for parts in zip(*results))
        return Point(x=x, values=values, slopes=slopes)


def _with_slopes(scores: Callable[[Array], Array], x: Array, moving: int) -> tuple[Array, Array]:
    """Return the gradients and the scores at a position, of which only the first `moving` coordinates matter."""
    if moving == 0:
        values = scores(x)
        return jnp.zeros((len(values), len(x))), values
    derivative = jax.jacfwd if moving <= _FORWARD else jax.jacrev

    def scores_twice(moving_part: Array) -> tuple[Array, Array]:
        """Return the scores to differentiate, and again as values to keep."""
        values = scores(jnp.append(moving_part, x[moving:]))
        return values, values

    slopes, values = derivative(scores_twice, has_aux=True)(x[:moving])
    return jnp.pad(slopes, ((0, 0), (0, len(x) - moving))), values


def _require_fixed_laws(queue: Queue, corners: list[Queue]) -> None:
    """Raise unless this traced queue can stand for those at all parameters, such as the corners of their box."""
    if queue._state_dependent:
        raise Refusal("the tables of a state-dependent law depend on the sizes")
    for corner in corners:
        if any(getattr(corner, side)._size > getattr(queue, side)._size for side in SIDES):
            raise Refusal("the number of phases depends on the parameters")


def _whole_solution(queue: Queue, bounds: SizeBounds, options: Options) -> Solution:
    """Return the steady state of a queue whose whole sizes are traced."""
    problem = build_chains(dataclasses.replace(queue, servers=bounds.servers, capacity=bounds.capacity))
    capacity = UNLIMITED if queue.capacity is None else jnp.minimum(jnp.asarray(queue.capacity), UNLIMITED)
    counts = jnp.asarray(queue.servers), jnp.minimum(jnp.asarray(capacity).astype(int), problem.chain.capacity)
    batch = np.broadcast_shapes(problem.batch_shape, *map(np.shape, counts))
    problem = problem.broadcast_to(batch)
    servers, capacity = (jnp.broadcast_to(count.astype(int), batch) for count in counts)
    return solve_problem(problem._replace(counts=(servers, capacity)), options, throw=False, warns=False)


def compiled_scorer(objective: Objective, example: tuple[float, float], bounds: SizeBounds, real: bool) -> Scorer:
    """Return one program for the candidates whose room is of the example's kind, with their sizes as data.

    `bounds` are those of the queues that `build` returns. Unless the sizes are `real`, regions hold one candidate.
    """
    is_finite, estimated = example[1] < np.inf, []
    corners = [
        objective.queue(objective.uniform_position(end), *plain_sizes(*example)) for end in (_INSIDE, 1 - _INSIDE)
    ]

    def scores(region: Region, x: Array) -> Array:
        if real:
            servers, capacity = region.sizes_at(x)
        else:
            servers, capacity = region.least_servers.astype(int), region.least_capacity.astype(int)
        sizes = servers, capacity if is_finite else None
        queue = objective.queue(x, *sizes)
        _require_fixed_laws(queue, corners)
        # One fixed width is smooth in the parameters.
        options = for_a_search(Options(objective.method, rough=True), queue.service, bounds.servers or 0)
        solution: Solution | FractionalSolution
        if real:
            own_sizes = checked_sizes(queue.servers, None if bounds.capacity is None else queue.capacity, bounds)
            solution = solve_between(queue, *own_sizes, bounds, options, throw=False)
        else:
            solution = _whole_solution(queue, bounds, options)
        estimated.append(solution._estimated)
        return objective.scores(x, *sizes, solution)

    def lane(region: Region, x: Array) -> tuple[Array, Array]:
        return _with_slopes(functools.partial(scores, region), x, objective.box.size + (SIZES if real else 0))

    lanes = 1 if real else _LANES
    keep_programs()
    program = jax.jit(functools.partial(over_lanes, lane), compiler_options=compiler_options())
    regions = Region.of_one(*(np.full(lanes, size) for size in example))
    compiled = program.lower(regions, np.tile(objective.uniform_position(0.5), (lanes, 1))).compile()
    return Scorer(call=compiled, lanes=lanes, is_compiled=True, is_rough=any(estimated))


def plain_scorer(objective: Objective) -> Scorer:
    """Return a scorer that calls the user's functions with plain whole sizes, one candidate at a time."""

    def call(region: Region, x: np.ndarray) -> tuple[Array, Array]:
        sizes = plain_sizes(region.least_servers[0], region.least_capacity[0])

        def scores(x: Array) -> Array:
            return objective.scores(x, *sizes, solve(objective.queue(x, *sizes), objective.method, throw=False))

        slopes, values = _with_slopes(scores, x[0], objective.box.size)
        return slopes[None], values[None]

    return Scorer(call=call, lanes=1, is_compiled=False, is_rough=False)
