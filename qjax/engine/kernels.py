"""The compiled programs: screen a chunk, solve it, and answer a question about it. Each is vmapped over lanes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qjax.engine.screening import Screened, screen
from qjax.errors import Status
from qjax.metrics import waits as waiting
from qjax.metrics.scalars import METRICS, scalar_metrics
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array, Tree
from qjax.numerics.compiling import program
from qjax.numerics.fixed_point import Control
from qjax.numerics.loops import void_unless
from qjax.solvers import conditional, decomposition, reduced, takahashi_takami
from qjax.solvers.direct import stepping as direct
from qjax.solvers.direct import substitution
from qjax.solvers.iteration.scheme import solve_levels
from qjax.solvers.le_gall import answers as le_gall_waits
from qjax.solvers.le_gall import server as le_gall

_SCHEMES = {
    "conditional": conditional.scheme,
    "takahashi-takami": takahashi_takami.scheme,
    "reduced": reduced.scheme,
    "decomposition": decomposition.scheme,
}


class Report(NamedTuple):
    """The results for each queue."""

    metrics: Array
    status: Array
    iterations: Array
    error: Array
    load: Array
    cramped: Array  # an unlimited room needs more levels


def _over_lanes(shape: Shape, lane: Callable, *arguments: Tree) -> Tree:
    """Map over the lanes, as many at a time as the cache holds."""
    if len(arguments[-1]) == shape.abreast:
        return jax.vmap(lane)(*arguments)
    return jax.lax.map(lambda own: lane(*own), arguments, batch_size=shape.abreast)


def screen_chunk(shape: Shape, chain: Chain) -> Screened:
    """Screen with as little of the shape as matters, so that many shapes share one program."""
    if not (shape.coupled and shape.geometric):
        shape = Shape(0, 0, 0, False, (), impatient=shape.impatient, unlimited=shape.unlimited)
    return _screen(shape.but(levels=0, leap=False, traced=False, abreast=1), chain)


@program(static=1)
def _screen(shape: Shape, chain: Chain) -> Screened:
    return jax.vmap(partial(screen, shape))(chain)


@program(static=3)
def solve_chunk(
    method: str, shape: Shape, distribution: bool, screened: Screened, control: Control, capacities: Array, least: Array
) -> tuple[Report, Tree]:
    """Return the report as [lane, slot], and what `answer_chunk` needs if the method has it."""

    def lane(screened: Screened, capacities: Array, least: Array) -> tuple[Report, Tree]:
        chain, limit = screened.chain, screened.limit
        detail: Tree
        if method == "le-gall":
            outcome, tail, detail = le_gall.solve(shape, chain, control)
        else:
            if method != "direct":
                outcome = solve_levels(_SCHEMES[method](shape), shape, chain, limit, control, least)
            elif distribution:
                outcome = substitution.solve(shape, chain, limit, control, least)
            else:
                outcome = direct.solve(shape, chain, limit, control, capacities)
            tail, detail = limit.tail, outcome.levels
        metrics = scalar_metrics(chain, shape, outcome.totals, tail).reshape(-1, len(METRICS))
        converged = (outcome.error <= control.tol) & jnp.isfinite(metrics).all(1)
        status = jnp.where((screened.status == Status.OK) & ~converged, Status.NOT_CONVERGED, screened.status)
        metrics = void_unless((status == Status.OK)[:, None], metrics, screened.witness)
        started = screened.status == Status.OK
        facts = jnp.where(started, outcome.iterations, 0), jnp.where(started, outcome.error, jnp.nan), screened.load
        facts = jax.lax.stop_gradient(jnp.broadcast_arrays(status, *facts, outcome.cramped & started))
        return Report(metrics, *facts), detail

    return _over_lanes(shape, lane, screened, capacities, least)


@program(static=3)
def answer_chunk(
    method: str, shape: Shape, question: str, screened: Screened, report: Report, detail: Tree, points: Array
) -> Array:
    """Return one of `Solution`'s functions at [lane, point]."""
    answer = le_gall_waits.answer if method == "le-gall" else waiting.answer

    def lane(screened: Screened, report: Report, detail: Tree, points: Array) -> Array:
        good = report.status[0] == Status.OK
        mean_wait = jnp.where(good, report.metrics[0, METRICS.index("mean_wait")], 1.0)
        return void_unless(good, answer(shape, question, screened.chain, detail, mean_wait, points), screened.witness)

    return _over_lanes(shape, lane, screened, report, detail, points)
