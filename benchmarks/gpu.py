"""A GPU beside the CPU of the same machine: `python benchmarks/gpu.py [answers] [times] [--device cpu]`.

`answers` compares every method's metrics, waits and gradients on both. `times` runs the workloads on both, one after
the other. Each job is a process of its own, with an empty cache, that sees only one kind of device.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # a checkout will do, with nothing installed

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import workloads  # noqa: E402
from measuring import machine, report, timed  # noqa: E402

import qjax as qj  # noqa: E402
from qjax.numerics.devices import SHARE_THE_GPU, core_count  # noqa: E402
from qjax.solvers.direct import cost as direct_cost  # noqa: E402

_AGREEMENT = 1e-8  # The largest relative difference that counts as the same answer; ten times the default `tol`.
_JOB_SECONDS = 150  # A job is stopped after this long, so that one that hangs does not hold up the rest.
_PLATFORMS = {"cpu": "cpu", "gpu": "cuda"}  # as JAX_PLATFORMS names them
_METRICS = ("mean_in_system", "mean_wait", "wait_probability", "loss_probability", "abandon_probability")


def _phases(rate: Any, servers: int = 12, capacity: int | None = 40, **more: Any) -> qj.Queue:
    return qj.Queue(qj.from_moments(1, 1.5).with_mean(1 / rate), qj.from_moments(1, 2), servers, capacity, **more)


def _poisson(service: Any, capacity: int | None, rate: Any, **more: Any) -> qj.Queue:
    return qj.Queue(qj.exponential(rate=rate), service, 12, capacity, **more)


def _constant_gaps(service: Any, capacity: int | None, rate: Any) -> qj.Queue:
    return qj.Queue(qj.from_moments(1, 0).with_mean(1 / rate), service, 12, capacity)


def _solved(method: str, queue: Callable[[Any], Any], has_waits: bool = True) -> Callable[[Any], Any]:
    """Return the function from an arrival rate to a method's results, as one vector."""

    def results(rate: Any) -> Any:
        solution = qj.solve(queue(rate), method)
        values = [getattr(solution, name) for name in _METRICS]
        if has_waits:
            values.append(solution.service_level(0.2))
        return jnp.hstack(values)

    return results


def _quantiles(rate: Any) -> Any:
    solution = qj.solve(_phases(rate, capacity=None))
    return jnp.hstack([solution.wait_quantile(0.99), solution.response_quantile(0.99), solution.pmf(14)])


def _day(rate: Any) -> Any:
    day = qj.evolve(qj.Queue(qj.exponential(rate=rate * np.array([0.5, 1, 0.8])), qj.from_moments(1, 2), 12), 3)
    return jnp.hstack([day.mean_wait, day.wait_probability])


def _fractional(rate: Any) -> Any:
    solution = qj.solve_fractional(qj.exponential(rate=rate), qj.from_moments(1, 2), rate + 2.4, 40.7)
    return jnp.hstack([solution.mean_wait, solution.loss_probability])


def _cases() -> dict[str, Callable[[Any], Any]]:
    """Return the functions of an arrival rate that are compared, by name."""
    constant, variable = qj.from_moments(1, 0), qj.from_moments(1, 2)
    time_out = partial(_poisson, variable, None, patience=qj.from_moments(2, 0))
    shares = np.array([0.3, 0.7])
    return {
        "direct": _solved("direct", _phases),
        "direct, unlimited": _solved("direct", partial(_phases, capacity=None)),
        "direct, tiny loss": _solved("direct", partial(_phases, servers=40, capacity=200), has_waits=False),
        "conditional": _solved("conditional", _phases),
        "takahashi-takami": _solved("takahashi-takami", _phases),
        "reduced": _solved("reduced", _phases, has_waits=False),
        "decomposition": _solved("decomposition", _phases, has_waits=False),
        "le-gall": _solved("le-gall", partial(_phases, capacity=None)),
        "expansion": _solved("expansion", partial(_phases, patience=3)),
        "expansion, unlimited": _solved("expansion", partial(_phases, capacity=None)),
        "constant-service": _solved("constant-service", partial(_poisson, constant, None)),
        "constant-gaps": _solved("constant-gaps", partial(_constant_gaps, qj.exponential(mean=1), None)),
        "deterministic": _solved("deterministic", partial(_constant_gaps, qj.from_moments(1.37, 0), 20)),
        "erlang-loss": _solved("erlang-loss", partial(_poisson, constant, 12)),
        "extrapolation": _solved("extrapolation", partial(_constant_gaps, variable, 40), has_waits=False),
        "offered-wait": _solved("offered-wait", time_out),
        "priority classes": _solved("auto", lambda rate: qj.PriorityQueue(rate * shares, variable, 12, patience=3)),
        "quantiles": _quantiles,
        "evolve": _day,
        "solve_fractional": _fractional,
    }


def _answers(name: str) -> list[list[float]]:
    """Return a case's results, and the derivative of their sum."""
    results = _cases()[name]
    return [np.asarray(results(10.0)).tolist(), [float(jax.grad(lambda rate: results(rate).sum())(10.0))]]


def _big_level_by_level(turn: int) -> Any:
    """Return the workload Big by `direct`, without the route that joins levels in pairs."""
    with mock.patch.object(direct_cost, "accelerator_bytes", lambda: None):
        return workloads.big(turn, "direct")


_WORKLOADS = {
    "Grid": workloads.grid,
    "Scatter": workloads.scatter,
    "Fleet": workloads.fleet,
    "Rows": workloads.rows,
    "Big by direct": partial(workloads.big, method="direct"),
    "The same, level by level": _big_level_by_level,
    "Real": workloads.real,
}


def _times(name: str) -> list[float]:
    """Return the seconds of a workload's first call, which compiles, and of its second."""
    return [timed(partial(_WORKLOADS[name], turn))[0] for turn in range(2)]


def _in_a_process(kind: str, name: str, device: str) -> Any:
    """Return what a job of this kind gives on a device, or the last line of its failure."""
    environment = os.environ | SHARE_THE_GPU | {"JAX_PLATFORMS": _PLATFORMS[device]}
    command = [sys.executable, __file__, kind, "--job", name]
    try:
        run = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=_JOB_SECONDS)
    except subprocess.TimeoutExpired:
        return f"over {_JOB_SECONDS} s"
    if run.returncode:
        print(run.stderr, file=sys.stderr)
        return f"failed with exit code {run.returncode}"
    return json.loads(run.stdout.splitlines()[-1])


def _difference(ours: list[float], theirs: list[float]) -> float:
    """Return the largest relative difference, which is NaN if any value is."""
    return float(np.max(np.abs(np.subtract(ours, theirs)) / np.maximum(np.abs(theirs), np.finfo(float).tiny)))


def compare_answers(device: str) -> bool:
    """Print each case's differences between the device and the CPU, and return whether all of them agree."""
    with ThreadPoolExecutor(core_count()) as pool:
        on_device = {name: pool.submit(_in_a_process, "answers", name, device) for name in _cases()}
        on_cpu = {name: pool.submit(_in_a_process, "answers", name, "cpu") for name in _cases()}
    agreements = []
    for name in on_device:
        ours, theirs = on_device[name].result(), on_cpu[name].result()
        if isinstance(ours, str) or isinstance(theirs, str):
            figure = f"{device}: {ours}" if isinstance(ours, str) else f"cpu: {theirs}"
            agrees = False
        else:
            of_values, of_gradient = map(_difference, ours, theirs)
            figure = f"values differ by {of_values:.0e}, the gradient by {of_gradient:.0e}"
            agrees = of_values <= _AGREEMENT and of_gradient <= _AGREEMENT
        report(name, figure, f"{_AGREEMENT:g}", agrees)
        agreements.append(agrees)
    return all(agreements)


def compare_times(device: str) -> None:
    """Print a table of each workload's times on the CPU and on the device."""
    print(f"| Workload | CPU, first call | CPU, second | {device.upper()}, first call | {device.upper()}, second |")
    print("|---|---|---|---|---|")
    for name in _WORKLOADS:
        cells = []
        for each in ("cpu", device):
            seconds = _in_a_process("times", name, each)
            cells += [seconds, ""] if isinstance(seconds, str) else [f"{value:.2g} s" for value in seconds]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="answers, times or both")
    parser.add_argument("--device", choices=_PLATFORMS, default="gpu")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    parts = arguments.parts or ["answers", "times"]
    warnings.simplefilter("ignore", qj.QjaxWarning)
    if arguments.job:
        print(json.dumps(_answers(arguments.job) if parts == ["answers"] else _times(arguments.job)))
        return
    os.environ.update(SHARE_THE_GPU)
    print(machine())
    agrees = compare_answers(arguments.device) if "answers" in parts else True
    if "times" in parts:
        compare_times(arguments.device)
    sys.exit(0 if agrees else 1)


if __name__ == "__main__":
    main()
