"""What a gradient costs beside the value, for a batch of 16-server queues in five parameters each."""

import sys

import jax
import numpy as np
from measuring import machine, report, warm

import qjax as qj


def measure(method: str, capacity: int | None) -> None:
    def total_wait(p: jax.Array) -> jax.Array:
        queue = qj.Queue(qj.from_moments(1 / p[0], p[1]), qj.coxian([p[2], p[3]], [p[4]]), 16, capacity)
        return qj.solve(queue, method).mean_wait.sum()

    point = np.array([[13, 2, 2, 0.25, 0.125]]).T * np.linspace(0.95, 1.05, 2 if method == "conditional" else 16)
    value, both = (
        warm(lambda turn, f=f: jax.block_until_ready(f(point * (1 + turn / 1000))), 5)[0]
        for f in (jax.jit(total_wait), jax.jit(jax.value_and_grad(total_wait)))
    )
    report(
        f"{method}, room {capacity}",
        f"{both / value:.2g} times: {both:.3g} s against {value:.3g} s",
        "at most 3",
        both <= 3 * value,
    )


if __name__ == "__main__":
    print(machine())
    for method in sys.argv[1:] or ("auto", "direct", "conditional"):
        for capacity in (64, None):
            measure(method, capacity)
