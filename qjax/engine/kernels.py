"""The compiled programs: screen queues, solve a chunk, and evaluate a query on it. Each is mapped over lanes.

Screening finds the invalid and the unstable queues first, so that they cost their chunk no time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from qjax.errors import Status
from qjax.metrics.measures import METRICS, scalar_metrics
from qjax.model.chain import Arrivals, Chain, Constants, Keep, Service, Shape, mean_service
from qjax.model.queue import HIGHEST_LOAD
from qjax.model.tail import Tail, joint_tail, long_run, product_tail
from qjax.model.unused_phases import UnusedPhases, unused_phases
from qjax.numerics.arrays import Array, Count, Flag, Scalar, select
from qjax.numerics.compilation import program
from qjax.numerics.control_flow import differentiable_where, over_lanes
from qjax.numerics.fixed_point import Control
from qjax.solvers import Exactness, Solver, Task, Truncation

_TRIVIAL_LOAD = 0.01  # A queue with this load stands in for one that cannot be solved, and takes no time.


class Screened(NamedTuple):
    """A queue that is ready to be solved, with what screening found."""

    chain: Chain  # with a trivial queue in place of one that failed
    tail: Tail
    status: Count
    load: Scalar  # of the queue as given
    patience: Scalar  # in mean services
    tangent_probe: Scalar  # moves with every parameter of the queue as given
    unused: UnusedPhases | None  # if the queue may be differentiated


def _parameters(chain: Chain) -> list[Array]:
    return jax.tree.leaves((chain.arrivals, chain.service, chain.constants, chain.abandon_rate(1)))


def _valid(chain: Chain) -> Flag:
    """Return whether every rate is finite and not negative, and every phase can be left."""

    def in_range(leaf: Array) -> Flag:
        return jnp.all((leaf >= -1e-9 * jnp.abs(leaf).max()) & jnp.isfinite(leaf))

    def every_phase_ends(law: Arrivals | Service) -> Flag:
        exits = law.exits[0].reshape(*law.moves.shape[1:3], -1).sum(-1)
        return (exits + law.moves[0].sum(-1) > 0).all()

    checks = [*map(in_range, _parameters(chain)), every_phase_ends(chain.arrivals), every_phase_ends(chain.service)]
    return jnp.stack(checks).all()


def _trivial(chain: Chain, shape: Shape) -> Chain:
    """Return a lightly loaded M/M/1 queue of the same shape."""

    def flat(like: Array, total: float) -> Array:
        return jnp.full(like.shape, total / like.shape[-1])

    arrivals, service, constants = chain.arrivals, chain.service, chain.constants
    one = jnp.ones_like(chain.servers)
    return chain._replace(
        arrivals=Arrivals(
            moves=flat(arrivals.moves, 0), exits=flat(arrivals.exits, _TRIVIAL_LOAD), restart=flat(arrivals.restart, 1)
        ),
        service=Service(
            start=flat(service.start, 1), moves=flat(service.moves, 0), exits=jnp.ones(service.exits.shape)
        ),
        constants=constants and Constants(values=jnp.ones(constants.values.shape), probs=flat(constants.probs, 1)),
        patience_rate=jnp.float64(shape.impatient),
        servers=one,
        capacity=chain.capacity if shape.unlimited else jnp.minimum(chain.capacity, 3),
        steady_from=one,
    )


def _screen_one(shape: Shape, chain: Chain) -> Screened:
    """Return the queue's status so far and its tail."""
    # No two entries have the same weight, since the changes in a law's entries often sum to zero.
    leaves = enumerate(_parameters(chain))
    weighted = [leaf.ravel() @ jnp.sqrt(jnp.arange(leaf.size) + 2.0 + place / jnp.pi) for place, leaf in leaves]
    tangent_probe = sum(weighted[1:], weighted[0])
    valid, trivial = _valid(chain), _trivial(chain, shape)
    chain = select(valid, chain, trivial)
    status = jnp.where(valid, Status.OK, Status.INVALID)
    fixed = jax.lax.stop_gradient(chain)
    patience = fixed.mean_patience / mean_service(fixed)
    if shape.geometric:
        load = (joint_tail(chain, shape) if shape.coupled else long_run(chain, chain.steady_from)).load
        stable = load < HIGHEST_LOAD
        status = jnp.where(stable, status, jnp.where(jnp.isnan(load), Status.NOT_CONVERGED, Status.UNSTABLE))
        chain, solved_load = select(stable, (chain, load), (trivial, jnp.float64(_TRIVIAL_LOAD)))
        tail = joint_tail(chain, shape) if shape.coupled else product_tail(chain, solved_load)
    else:
        tail = long_run(chain, jnp.minimum(chain.servers, chain.capacity) - 1)
        load = tail.load
    return Screened(
        chain=chain,
        tail=tail,
        status=status,
        load=load,
        patience=patience,
        tangent_probe=tangent_probe,
        unused=unused_phases(chain, tail) if shape.traced else None,
    )


def _screen(shape: Shape, chain: Chain) -> Screened:
    return over_lanes(partial(_screen_one, shape), chain)


_screen_laws = program(static=1, optimised=False)(_screen)
_screen_levels = program(static=1)(_screen)


def needs_whole_level(shape: Shape) -> bool:
    """Return whether the tail is a fixed point over all the states of a level, and so has the program's size."""
    return shape.coupled and shape.geometric


def screen(shape: Shape, chain: Chain) -> Screened:
    """Screen a flat batch, with as little of the shape as matters, so that many shapes share one program."""
    if needs_whole_level(shape):
        return _screen_levels(shape.but(levels=0, settings=None, keep=Keep.NOTHING), chain)
    return _screen_laws(Shape(impatient=shape.impatient, unlimited=shape.unlimited, traced=shape.traced), chain)


class Report(NamedTuple):
    """The results for each queue."""

    values: Float[Array, "*queue column"]  # as `metrics/result.py` describes them; without answers inside a program
    status: Int[Array, " *queue"]
    iterations: Int[Array, " *queue"]
    error: Float[Array, " *queue"]
    load: Float[Array, " *queue"]
    exact: Bool[Array, " *queue"]
    truncated: Bool[Array, " *queue"]  # the queue needs more levels


def derivative_underflows(method: Solver, shape: Shape, screened: Screened) -> Array | bool:
    """Return whether a derivative needs levels whose mass underflows. A room that is crossed in one piece does not."""
    in_one_piece = shape.repeats and not method.iterates and (shape.geometric or not shape.keep)
    return False if screened.unused is None or in_one_piece else screened.unused.reaches_underflow


def _result(values: Array, good: Array, lacks_levels: Array | bool, screened: Screened) -> Array:
    """Return the values, or NaN unless they are `good`. They may be so with too few levels, but no derivative is."""
    differentiable = differentiable_where(good & jnp.logical_not(lacks_levels), values, screened.tangent_probe)
    return differentiable + jnp.where(good, 0, jnp.nan)


@program(static=2)
def solve_chunk(
    method: Solver,
    shape: Shape,
    screened: Screened,
    control: Control,
    capacities: Int[Array, "lane slot"],
    truncation: Truncation,
    inputs: Any,
    in_turn: Count | None,
) -> tuple[Report, Any]:
    """Return the report as [lane, slot], and what `answer_chunk` needs if the method has it."""

    def lane(screened: Screened, capacities: Array, truncation: Truncation, inputs: Any) -> tuple[Report, Any]:
        task = Task(
            chain=screened.chain,
            tail=screened.tail,
            control=control,
            capacities=capacities,
            truncation=truncation,
            inputs=inputs,
            unused=screened.unused,
        )
        outcome = method.solve(shape, task)
        geometric = outcome.geometric or task.tail.geometric
        metrics = scalar_metrics(task.chain, shape, outcome.totals, geometric).reshape(-1, len(METRICS))
        if outcome.part_queues.size:
            metrics = jnp.hstack([metrics, outcome.part_queues[None]])
        started = screened.status == Status.OK
        converged = (outcome.error <= control.tol) & jnp.isfinite(metrics).all(1)
        status = jnp.where(started & ~converged, Status.NOT_CONVERGED, screened.status)

        def each_slot(fact: Array) -> Array:
            return jnp.broadcast_to(jax.lax.stop_gradient(fact), status.shape)

        good = (status == Status.OK)[:, None]
        lacks_levels = outcome.truncated | derivative_underflows(method, shape, screened)
        report = Report(
            values=_result(metrics, good, lacks_levels, screened),
            status=status,
            iterations=each_slot(jnp.where(started, outcome.iterations, 0)),
            error=each_slot(jnp.where(started, outcome.error, jnp.nan)),
            load=each_slot(screened.load),
            exact=jnp.full(status.shape, method.exactness == Exactness.EXACT),
            truncated=each_slot(outcome.truncated & started),
        )
        return report, outcome.detail

    return over_lanes(lane, screened, capacities, truncation, inputs, in_turn=in_turn)


@program(static=3)
def answer_chunk(
    method: Solver,
    shape: Shape,
    query: str,
    screened: Screened,
    report: Report,
    detail: Any,
    points: Float[Array, "lane point"],
) -> Float[Array, "lane point"]:
    """Return one of `Solution`'s functions."""

    def lane(screened: Screened, report: Report, detail: Any, points: Array) -> Array:
        good = report.status[0] == Status.OK
        mean_wait = jnp.where(good, report.values[0, METRICS.index("mean_wait")], 1.0)
        values = method.answer(shape, query, screened.chain, detail, mean_wait, points)
        return _result(values, good, report.truncated[0] | derivative_underflows(method, shape, screened), screened)

    return over_lanes(lane, screened, report, detail, points)
