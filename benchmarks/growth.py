"""How one queue's cost grows with servers, phases and capacity, and how near the kernels come to the peak."""

import jax
import numpy as np
import workloads
from measuring import machine, report, warm

import qjax as qj
from qjax.solvers.conditional import PASSES

SIZES = [
    (2, 16, 64),
    (2, 16, 1024),
    (2, 16, 10**6),
    (2, 64, 256),
    (2, 256, 1024),
    (3, 8, 32),
    (3, 16, 64),
    (3, 32, 128),
    (4, 8, 32),
]


def queue(phases: int, servers: int, capacity: int, turn: int) -> qj.Queue:
    """Return a queue at load 0.9, with as many phases on both sides."""
    law = qj.from_moments(1, 2)
    if phases > 2:
        law = qj.coxian([8, 4, 1, 0.2][-phases:], [0.8, 0.5, 0.1][1 - phases :]).with_mean(1)
    return qj.Queue(law.with_mean(1 / (0.9 * servers + turn / 100)), law, servers, capacity)


def seconds(method: str, phases: int, servers: int, capacity: int) -> float:
    return warm(lambda turn: qj.solve(queue(phases, servers, capacity, turn), method), 1)[0]


if __name__ == "__main__":
    print(machine())
    matrix, square = jax.device_put(np.random.default_rng(0).random((2048, 2048))), jax.jit(lambda x: x @ x)
    peak = 2 * 2048**3 / warm(lambda _: square(matrix).block_until_ready())[0]
    report("Peak, a large product", f"{peak / 1e9:.0f} GFLOP/s")
    # The products and inverses of the direct method on the Grid: 158 levels and 64 closings of 32 configurations.
    flops = 256 * 32**3 * (158 * 8 + 64 * 2)
    report("Elimination, Grid", f"{flops / warm(workloads.grid)[0] / peak:.0%} of the peak")
    # A pass takes about 20 operations a state.
    time, big = warm(
        lambda turn: qj.solve(
            qj.Queue(qj.from_moments(1 / (57 + turn), 2), qj.from_moments(1, 2), 64, 256), "conditional"
        )
    )
    report("Fixed point, 64/256", f"{20 * PASSES * int(big.iterations) * 2 * 65 * 257 / time / peak:.1%} of the peak")
    for size in SIZES:
        times = {
            method: seconds(method, *size)
            for method in ("direct", "conditional")
            if method == "direct" or (size[1] < 256 and size[2] < 10**6)
        }
        report("{} phases, {}/{}".format(*size), ", ".join(f"{method} {time:.3g} s" for method, time in times.items()))
