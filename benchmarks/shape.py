"""The shape of each workload on an accelerator of 16 GB: `python benchmarks/shape.py [workload ...]`.

The work is planned as for that device, and then run here. Buffers are those of the CPU's compiled programs.
"""

import functools
import sys
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import workloads
from measuring import machine, report

import qjax as qj
from qjax.engine import batch, kernels
from qjax.numerics import devices
from qjax.solvers.direct.cost import PAIR, route_of

MEMORY = 16 * 2**30


class Launch(NamedTuple):
    lanes: int
    useful: int
    seconds: float  # of one lane, by the cost model
    levels: float  # that a typical lane visits one after the other


@functools.cache
def _buffer_bytes(kernel: Callable, fixed: tuple, structure: Any, shapes: tuple) -> int:
    jitted = jax.jit(functools.partial(kernel.__wrapped__, *fixed))
    sizes = jitted.lower(*jax.tree.unflatten(structure, shapes)).compile().memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes + sizes.argument_size_in_bytes


def launches(workload: Callable[[], Any]) -> tuple[list[Launch], int]:
    """Return the launches of a workload, and the most bytes that one of its programs takes."""
    made, buffers, run = [], [], batch.Batch._run_chunk

    def recorded(queues: batch.Batch, advance: Callable, call: batch.Call) -> Any:
        chunk = call.chunk
        pairs = route_of(chunk.shape) == PAIR
        levels = np.ceil(np.log2(chunk.shape.levels)) if pairs else np.max(chunk.cost.levels)
        made.append(Launch(len(chunk.leaders), len(set(chunk.leaders)), np.max(chunk.cost.seconds), levels))
        return run(queues, advance, call)

    def weighed(kernel: Callable, static: int) -> Callable:
        def call(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments[static:])
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            buffers.append(_buffer_bytes(kernel, arguments[:static], structure, shapes))
            return kernel(*arguments)

        return call

    with (
        mock.patch.object(devices, "_memory", lambda _: MEMORY),
        mock.patch.object(batch.Batch, "_run_chunk", recorded),
        mock.patch.object(batch, "solve_chunk", weighed(kernels.solve_chunk, 2)),
        mock.patch.object(batch, "answer_chunk", weighed(kernels.answer_chunk, 3)),
    ):
        workload()
    return made, max(buffers)


def grid_to_a_folder() -> None:
    with tempfile.TemporaryDirectory() as folder:
        workloads.grid(0, out=folder)


def many_capacities() -> None:
    qj.sweep(load=np.linspace(0.5, 1.5, 2000), service_mean=1, servers=2, capacity=range(2, 502))


def waits() -> None:
    axes = {"arrival_cv": 2, "service_mean": 1, "service_cv": 2, "servers": 24, "capacity": 200}
    qj.sweep(load=np.linspace(0.5, 1.2, 600), answer_within=0.1, method="direct", **axes)


WORKLOADS = {
    **{name: functools.partial(getattr(workloads, name), 0) for name in ("grid", "scatter", "big", "fleet", "phases")},
    "folder": grid_to_a_folder,
    "conditional": functools.partial(workloads.scatter, 0, "conditional"),
    "open": functools.partial(workloads.unlimited, 0, 64),
    "capacities": many_capacities,
    "waits": waits,
}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or WORKLOADS:
        made, largest = launches(WORKLOADS[name])
        padding = sum(each.lanes * each.seconds for each in made) / sum(each.useful * each.seconds for each in made)
        lanes = [each.lanes for each in made]
        figure = (
            f"{len(made)} launches of {min(lanes):,} to {max(lanes):,} lanes; {padding:.2f} times the useful work; "
            f"{largest / 2**30:.2f} GiB a launch; {max(each.levels for each in made):.0f} levels deep"
        )
        report(name, figure, "1.25 times, 2 GiB", padding <= 1.25 and largest <= MEMORY / 8)
