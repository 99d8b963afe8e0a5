"""Choosing sizes by gradient: `python benchmarks/optimisation.py [job ...]`.

Each job is a whole process with an empty cache. Its target holds where `import jax` takes 1.5 s, and is scaled by that.
"""

import json
import sys
from pathlib import Path

from measuring import machine, python, report, start_of_jax

_USUAL_START = 1.5  # seconds of `import jax`, for which the targets are set
_COARSE_GRID_COST = 114.673  # the least that a coarse grid found for Real

_REAL = """
import json, sys, workloads
best = workloads.real(0, *map(int, sys.argv[1:]))
print(json.dumps([best.cost, len(best.history)]))
"""

_LOOP = """
import jax, jax.numpy as jnp, optax, qjax as qj
def cost(logs):
    rates = jnp.exp(logs)
    return 3 * qj.solve({}).mean_in_queue + 10 * (rates**2).sum()
logs, adam = jnp.log(jnp.array([2.0, 0.6, 3.0])), optax.adam(0.02)
state, before = adam.init(logs), None
for _ in range(100):
    value, gradient = jax.value_and_grad(cost)(logs)
    step, state = adam.update(gradient, state)
    logs, before = optax.apply_updates(logs, step), before or value
assert value < before / 2
"""
_LOOPED = {
    "unlimited": "qj.Queue(qj.exponential(rate=90), qj.coxian(rates[:2], [0.25]), 100)",
    "capacity 200": "qj.Queue(qj.exponential(rate=90), qj.coxian(rates[:2], [0.25]), 100, 200)",
    "patience": "qj.Queue(qj.from_moments(1 / 90, 2), qj.coxian(rates[:2], [0.25]), 100, patience=3)",
    "three phases": "qj.Queue(qj.exponential(rate=90), qj.coxian(rates, [0.25, 0.5]), 100, 160)",
}


def _time(seconds: float, start: float) -> str:
    return f"{seconds:.1f} s, {seconds / start:.0f} times `import jax`"


def real() -> None:
    start = start_of_jax()
    allowed = 40 * start / _USUAL_START
    for name, sizes in (("Real", ("200", "280")), ("Real, wide", ("1550", "2080"))):
        run = python("-c", _REAL, *sizes)
        cost, solves = json.loads(run.output)
        figure = f"{_time(run.seconds, start)}; {run.gigabytes:.2f} GB; cost {cost:.4f} in {solves} solves"
        is_met = run.seconds <= allowed and run.gigabytes <= 1.5 and cost <= _COARSE_GRID_COST
        report(name, figure, f"{allowed:.0f} s", is_met)
        allowed = 1.5 * run.seconds


def loops() -> None:
    start = start_of_jax()
    allowed = 35 * start / _USUAL_START
    for name, queue in _LOOPED.items():
        seconds = python("-c", _LOOP.format(queue)).seconds
        report(f"Loop, {name}", _time(seconds, start), f"{allowed:.0f} s", seconds <= allowed)


def command() -> None:
    run = python("-m", "qjax", "optimize", str(Path(__file__).parents[1] / "examples/optimize-fleet.toml"))
    report("qjax optimize", f"{_time(run.seconds, start_of_jax())}; {run.gigabytes:.2f} GB")


if __name__ == "__main__":
    every = {"real": real, "loops": loops, "command": command}
    print(machine())
    for job in sys.argv[1:] or every:
        every[job]()
