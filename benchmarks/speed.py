"""The workloads beside the C baseline and the peers: `python benchmarks/speed.py [workload ...]`.

It runs on JAX's default device, so on a GPU where the `cuda` extra finds one.
"""

import contextlib
import functools
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
import workloads
from measuring import machine, python, report, timed, warm

import qjax as qj

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # fresh processes share a GPU with this one
_SAMPLE = 512
_PEER_SECONDS = 30


def _baseline_seconds(table: pd.DataFrame, timed_rows: int = _SAMPLE, checked_rows: int = 32) -> float:
    """Return the baseline's time for all the queues, from a sample, after checking our answers against it."""
    sample = table.sample(min(len(table), timed_rows), random_state=0)
    checked = sample.nsmallest(checked_rows, "servers") if timed_rows < _SAMPLE else sample.head(checked_rows)
    error = np.abs(
        baseline.solve(checked, 1e-14)[1] / checked[["mean_in_system", "loss_probability"]].to_numpy() - 1
    ).max()
    if not (error < 1e-8 and (table.status == "ok").all()):
        raise SystemExit(f"the answers differ from the baseline's by {error:.1e}")
    return baseline.solve(sample)[0] * len(table) / len(sample)


def _compare(name: str, ours: float, theirs: float, target: float, note: str = "") -> None:
    report(
        name,
        f"{theirs / ours:.3g} times: {ours:.3g} s against {theirs:.3g} s{note}",
        f"{target:g} times",
        theirs / ours >= target,
    )


def grid() -> None:
    seconds, table = warm(workloads.grid)
    theirs, cold = _baseline_seconds(table), python("-c", "import workloads; workloads.grid(0)")
    _compare("Grid, warm", seconds, theirs, 200)
    _compare("Grid, cold", cold.seconds, theirs, 25, f"; {cold.gigabytes:.2f} GB")


def scatter() -> None:
    seconds, table = warm(workloads.scatter)
    theirs, cold = _baseline_seconds(table), python("-c", "import workloads; workloads.scatter(0)")
    _compare("Scatter, warm", seconds, theirs, 12, f"; cold {cold.seconds:.3g} s, {cold.gigabytes:.2f} GB")
    seconds, table = warm(functools.partial(workloads.scatter, method="conditional"), 1)
    _compare("Scatter, conditional", seconds, _baseline_seconds(table), 2)


def big() -> None:
    seconds, table = warm(workloads.big)
    _compare("Big, warm", seconds, _baseline_seconds(table), 40)


def fleet() -> None:
    seconds, table = warm(workloads.fleet)
    _compare("Fleet, warm", seconds, _baseline_seconds(table, timed_rows=16, checked_rows=4), 100)


def phases() -> None:
    code = (
        "import workloads; table = workloads.phases(0); print((table.status == 'ok').all(), table.iterations.median())"
    )
    run = python("-W", "ignore", "-c", code)
    solved, degree = run.output.split()
    if solved != "True":
        raise SystemExit("a queue of Phases was not solved")
    figure = f"{run.seconds:.3g} s for the whole process, {run.gigabytes:.2f} GB; typically to degree {float(degree):g}"
    report("Phases", figure, "60 s, 2 GB", run.seconds <= 60 and run.gigabytes <= 2)


def _peer_seconds(peer: str, servers: int) -> float:
    """Return a peer's median time for the queues that it gets right within the time-out; infinity if there are none."""
    with tempfile.TemporaryFile("w+") as output:
        with contextlib.suppress(subprocess.TimeoutExpired):
            command = [sys.executable, Path(__file__).with_name("peers.py"), peer, str(servers)]
            subprocess.run(command, stdout=output, stderr=subprocess.DEVNULL, timeout=_PEER_SECONDS)
        output.seek(0)
        runs = [json.loads(line) for line in output if line.startswith("{")]
    laws = {"arrival_cv": 2, "service_mean": 1, "service_cv": 2, "servers": servers}
    right = [
        run["seconds"]
        for run in runs
        if np.isclose(qj.sweep(load=run["load"], **laws).mean_wait[0], run["mean_wait"], 1e-6, 0)
    ]
    return float(np.median(right)) if right else np.inf


def unlimited() -> None:
    for servers, target in ((16, 30), (32, 100), (64, 500)):
        seconds = warm(functools.partial(workloads.unlimited, servers=servers), 7)[0] / len(workloads.OPEN_LOADS)
        peers = {peer: _peer_seconds(peer, servers) for peer in ("most-queue", "line-solver")}
        note = "; " + ", ".join(
            f"{peer} {f'{time:.3g} s' if time < np.inf else 'no answer'}" for peer, time in peers.items()
        )
        if min(peers.values()) < np.inf:
            _compare(f"Open, {servers} servers", seconds, min(peers.values()), target, note)
        else:
            report(f"Open, {servers} servers", f"{seconds:.3g} s a queue{note}")


def wide() -> None:
    for servers, most in ((16, 10), (32, 300)):
        code = f"import workloads; s = workloads.wide({servers})"
        code += "; print(s.exact, s.mean_in_system, s.throughput / s.utilization)"
        run = python("-c", code)
        exact, mean, balance = run.output.split()
        if (
            exact != "True"
            or abs(float(balance) / servers - 1) > 1e-8
            or (servers == 16 and abs(float(mean) / 25.124206904226448 - 1) > 1e-8)
        ):
            raise SystemExit(f"the wide queue's answer is wrong: {run.output}")
        figure = f"{run.seconds:.3g} s for the whole process, {run.gigabytes:.2f} GB"
        report(f"Wide, {servers} servers", figure, f"{most} s, 4 GB", run.seconds <= most and run.gigabytes <= 4)


def command() -> None:
    arguments = shlex.split("-m qjax solve --arrival-rate 14 --service-mean 1 --service-cv 2 --servers 16")
    with tempfile.TemporaryDirectory() as cache:
        seconds = warm(lambda _: python(*arguments, QJAX_CACHE=cache))[0]
    bare = sorted(timed(lambda: python("-c", "import jax"))[0] for _ in range(3))[1]
    report(
        "qjax solve",
        f"{seconds / bare:.2g} times `import jax`: {seconds:.2g} s against {bare:.2g} s",
        "at most 3",
        seconds <= 3 * bare,
    )


_SCRIPT = """
import jax, qjax as qj
def wait(rate):
    return qj.solve(qj.Queue(qj.exponential(rate=rate), qj.from_moments(1, 2), 16, 64)).mean_wait
print({}(14.0))
"""


def script() -> None:
    bare = warm(lambda _: python("-c", "import jax"))[0]
    for name, function, target in (("value", "wait", 3), ("gradient", "jax.grad(wait)", 6)):
        code = _SCRIPT.format(function)
        with tempfile.TemporaryDirectory() as cache:
            first, again = (python("-c", code, QJAX_CACHE=cache).seconds / bare for _ in range(2))
        figure = f"{first:.2g} times `import jax`, and {again:.2g} with the cache filled"
        report(f"A script's first {name}", figure, f"at most {target}", first <= target)


if __name__ == "__main__":
    every = {"grid": grid, "scatter": scatter, "big": big, "fleet": fleet, "open": unlimited}
    every |= {"phases": phases, "wide": wide, "command": command, "script": script}
    print(machine())
    for workload in sys.argv[1:] or every:
        every[workload]()
