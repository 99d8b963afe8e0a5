"""The compiled programs: screen a chunk, solve it, and answer a question about it. Each is vmapped over lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from qjax.engine.screening import Screened, screen
from qjax.errors import Status
from qjax.metrics.scalars import METRICS, scalar_metrics
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array, Tree
from qjax.numerics.compiling import program
from qjax.numerics.fixed_point import Control
from qjax.numerics.loops import void_unless
from qjax.solvers import Effort, Method, Task


class Report(NamedTuple):
    """The results for each queue."""

    metrics: Float[Array, "*queue metric"]
    status: Int[Array, " *queue"]
    iterations: Int[Array, " *queue"]
    error: Float[Array, " *queue"]
    load: Float[Array, " *queue"]
    exact: Bool[Array, " *queue"]
    cramped: Bool[Array, " *queue"]  # an unlimited room needs more levels


def _over_lanes(shape: Shape, lane: Callable[..., Tree], *arguments: Any) -> Tree:
    """Map over the lanes, as many at a time as the cache holds."""
    if len(arguments[-1]) == shape.abreast:
        return jax.vmap(lane)(*arguments)
    return jax.lax.map(lambda own: lane(*own), arguments, batch_size=shape.abreast)


def screen_chunk(shape: Shape, chain: Chain) -> Screened:
    """Screen with as little of the shape as matters, so that many shapes share one program."""
    if shape.coupled and shape.geometric:
        return _screen(shape.but(levels=0, route=0, keep=Shape.keep, traced=False, abreast=1), chain)
    return _screen(Shape(impatient=shape.impatient, unlimited=shape.unlimited), chain)


@program(static=1)
def _screen(shape: Shape, chain: Chain) -> Screened:
    return jax.vmap(partial(screen, shape))(chain)


@program(static=2)
def solve_chunk(
    method: Method,
    shape: Shape,
    screened: Screened,
    control: Control,
    capacities: Int[Array, "lane slot"],
    effort: Effort,
) -> tuple[Report, Any]:
    """Return the report as [lane, slot], and what `answer_chunk` needs if the method has it."""

    def lane(screened: Screened, effort: Effort, capacities: Array) -> tuple[Report, Any]:
        task = Task(chain=screened.chain, tail=screened.tail, control=control, capacities=capacities, effort=effort)
        assert method.solve is not None
        outcome = method.solve(shape, task)
        geometric = outcome.geometric or task.tail.geometric
        metrics = scalar_metrics(task.chain, shape, outcome.totals, geometric).reshape(-1, len(METRICS))
        started = screened.status == Status.OK
        converged = (outcome.error <= control.tol) & jnp.isfinite(metrics).all(1)
        status = jnp.where(started & ~converged, Status.NOT_CONVERGED, screened.status)

        def each_slot(fact: Array) -> Array:
            return jnp.broadcast_to(jax.lax.stop_gradient(fact), status.shape)

        report = Report(
            metrics=void_unless((status == Status.OK)[:, None], metrics, screened.witness),
            status=status,
            iterations=each_slot(jnp.where(started, outcome.iterations, 0)),
            error=each_slot(jnp.where(started, outcome.error, jnp.nan)),
            load=each_slot(screened.load),
            exact=jnp.full(status.shape, method.exact),
            cramped=each_slot(outcome.cramped & started),
        )
        return report, outcome.detail

    return _over_lanes(shape, lane, screened, effort, capacities)


@program(static=3)
def answer_chunk(
    method: Method,
    shape: Shape,
    question: str,
    screened: Screened,
    report: Report,
    detail: Any,
    points: Float[Array, "lane point"],
) -> Float[Array, "lane point"]:
    """Return one of `Solution`'s functions."""

    def lane(screened: Screened, report: Report, detail: Any, points: Array) -> Array:
        assert method.answer is not None
        good = report.status[0] == Status.OK
        mean_wait = jnp.where(good, report.metrics[0, METRICS.index("mean_wait")], 1.0)
        values = method.answer(shape, question, screened.chain, detail, mean_wait, points)
        return void_unless(good, values, screened.witness)

    return _over_lanes(shape, lane, screened, report, detail, points)
