"""The numbers of the cost model (qjax/solvers/cost.py) on this machine, and each method's estimate beside its time.

The counts of operations in a method's own `work.py` are right if its estimates are near its times for all sizes.
"""

import logging
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from growth import SIZES, queue
from measuring import machine, report, timed, warm

import qjax as qj
from qjax.engine.batch import Batch, Mode, screened_batch
from qjax.model.chain import Shape
from qjax.model.problem import build_chains
from qjax.solvers import Truncation, conditional, cost, direct, expansion
from qjax.solvers.options import Options

_LONGEST = 3.0  # estimated seconds, past which a size is not run


def _loop_seconds(step: Callable, start: jax.Array, turns: int) -> float:
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: step(x), x))
    return warm(lambda _: loop(start).block_until_ready())[0] / turns


def constants() -> None:
    matrix, small = jnp.full((256, 256), 1 / 256), jnp.full((12, 12), 1 / 12)
    compiling = timed(lambda: qj.solve(queue(2, 3, 6, 0)))[0]
    measured = {
        "FLOP_SECONDS": _loop_seconds(lambda x: x @ matrix, matrix, 200) / (2 * 256**3),
        "TOUCH_SECONDS": _loop_seconds(lambda x: x.T * 0.5 + matrix, matrix, 2000) / 256**2,
        "DISPATCH_SECONDS": _loop_seconds(lambda x: x @ small, small, 10**5),
        "COMPILE_SECONDS": compiling,
    }
    for name, seconds in measured.items():
        report(name, f"{seconds:.2g}; the model has {getattr(cost, name):g}")


def _shape_and_sizes(model: qj.Queue) -> tuple[Shape, cost.Sizes]:
    problem, row = build_chains(model).take(np.arange(1)), np.arange(1)
    batch = screened_batch(problem, Options(), {}, Mode.CONCRETE, None)
    return problem.shape, batch.sizes(problem.shape, row, Truncation(least=row, growth=row + 1))


def estimates() -> None:
    for phases, servers, capacity in SIZES:
        size, cells = (phases, servers, capacity), []
        for method in (direct.METHOD, conditional.METHOD):
            estimate = np.asarray(method.cost(*_shape_and_sizes(queue(*size, 0))).seconds).item()
            if estimate < _LONGEST:
                seconds = warm(lambda turn, size=size, name=method.name: qj.solve(queue(*size, turn), name), 1)[0]
                cells.append(f"{method} {estimate:.2g} s for {seconds:.2g} s")
        report(f"{phases} phases, {servers}/{capacity}", ", ".join(cells))


def widths() -> None:
    """Set the expansion's estimate for all the programs that a queue runs in beside its time."""
    for phases, servers, capacity in ((2, 256, 1024), (3, 64, 128), (4, 64, 128), (6, 20, 200)):
        size = (phases, servers, capacity)
        with mock.patch.object(Batch, "_run_chunk", autospec=True, side_effect=Batch._run_chunk) as run:
            seconds = warm(lambda turn, size=size: qj.solve(queue(*size, turn), expansion.METHOD.name), 1)[0]
        chunks = [call.args[2].chunk for call in run.call_args_list]
        estimate = sum(np.asarray(chunk.cost.seconds).item() * len(chunk.leaders) for chunk in chunks) / 2
        report(f"{phases} phases, {servers}/{capacity}", f"expansion {estimate:.2g} s for {seconds:.2g} s")


def second_attempts() -> None:
    """Count the queues whose first guess at an unlimited room (qjax/engine/batch.py) was too low."""
    planned, handler, log = [], logging.Handler(), logging.getLogger("qjax.engine.batch")
    handler.emit = lambda record: planned.append(record.args[1])
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    table = qj.sweep(
        load=[0.5, 0.8, 0.95], service_mean=1, service_cv=[1.5, 2, 4], servers=[2, 16], answer_within=1, method="direct"
    )
    report("Unlimited room", f"{sum(planned) - len(table)} further attempts for {len(table)} queues")


if __name__ == "__main__":
    print(machine())
    constants()
    estimates()
    widths()
    second_attempts()
