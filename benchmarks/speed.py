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
from measuring import machine, python, report, start_of_jax, warm

import qjax as qj

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # fresh processes share a GPU with this one
_SAMPLE = 512
_PEER_SECONDS = 30
_MOST_PROGRAMS = 12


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


def rough_scatter() -> None:
    """Set `tol=1e-4` beside the baseline, stopped as early as gives the same largest error."""
    seconds, table = warm(functools.partial(workloads.scatter, tol=1e-4))
    sample = table.sample(_SAMPLE // 4, random_state=0)
    right = baseline.solve(sample, 1e-13)[1]
    error = np.abs(sample[["mean_in_system", "loss_probability"]].to_numpy() / right - 1).max()
    for tol in 10.0 ** -np.arange(4, 15):
        theirs, values = baseline.solve(sample, tol)
        if np.abs(values / right - 1).max() <= error:
            break
    _compare("Scatter to 1e-4, warm", seconds, theirs * len(table) / len(sample), 25, f"; both within {error:.0e}")


def big() -> None:
    seconds, table = warm(workloads.big)
    _compare("Big, warm", seconds, _baseline_seconds(table), 40)


def fleet() -> None:
    seconds, table = warm(workloads.fleet)
    _compare("Fleet, warm", seconds, _baseline_seconds(table, timed_rows=16, checked_rows=4), 200)


# A whole process that solves a workload, and then again with other rates if it is asked for a second turn.
_FIRST_SWEEP = """
import jax, json, sys, time, workloads
programs = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: programs.append("backend_compile" in name))
for turn in range(int(sys.argv[1])):
    start = time.perf_counter()
    table = workloads.{}
    seconds = time.perf_counter() - start
assert (table.status == "ok").all()
judged = table[~table.exact].query({!r})
print(json.dumps([seconds, sum(programs), judged.error_estimate.to_numpy().max(initial=0)]))
"""


def _first_sweep(name: str, call: str, most_seconds: float, most_error: float, judged: str = "servers > 0") -> str:
    """Report a whole process, and return its code. The error is the largest estimate among the rows `judged`."""
    code = _FIRST_SWEEP.format(call, judged)
    run = python("-W", "ignore", "-c", code, "1")
    _, programs, error = json.loads(run.output)
    figure = f"{run.seconds:.3g} s, {run.seconds / start_of_jax():.0f} times `import jax`; {programs} programs; "
    figure += f"{run.gigabytes:.2f} GB; error {error:.0e}"
    met = run.seconds <= most_seconds and run.gigabytes <= 1 and programs <= _MOST_PROGRAMS and error <= most_error
    report(f"{name}, cold", figure, f"{most_seconds} s, {most_error:.0e}", met)
    return code


def mixed() -> None:
    for name, call, cold, error, most_warm in (
        ("Mixed", "mixed(turn)", 30, 1e-6, 10),
        ("Mixed to 1e-4", "mixed(turn, 1e-4)", 12, 1e-4, 2),
    ):
        code = _first_sweep(name, call, cold, error)
        seconds = json.loads(python("-c", code, "2").output)[0]
        report(f"{name}, warm", f"{seconds:.3g} s", f"{most_warm} s", seconds <= most_warm)


def shapes() -> None:
    _first_sweep("Shapes", "shapes(turn)", 20, 1e-4)


def phases() -> None:
    _first_sweep("Phases", "phases(turn)", 15, 1e-3, judged="loss_probability > 1e-6")


def huge() -> None:
    seconds, solution = warm(workloads.huge)
    figure = f"{seconds:.2g} s, error {solution.error_estimate:.0e}"
    report("10,000 servers, warm", figure, "0.5 s", seconds <= 0.5 and solution.error_estimate <= 1e-4)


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
    # `auto` stops at 1e-6 where an exact solve would take over 10 s.
    for servers, most, most_error in ((16, 10, 1e-9), (32, 300, 1e-6)):
        code = f"import workloads; s = workloads.wide({servers})"
        code += "; print(s.error_estimate, s.mean_in_system, s.throughput / s.utilization)"
        run = python("-c", code)
        error, mean, balance = run.output.split()
        if (
            not float(error) <= most_error
            or abs(float(balance) / servers - 1) > 1e-8
            or (servers == 16 and abs(float(mean) / 25.124206904226448 - 1) > 1e-8)
        ):
            raise SystemExit(f"the wide queue's answer is wrong: {run.output}")
        figure = f"{run.seconds:.3g} s for the whole process, {run.gigabytes:.2f} GB; error {float(error):.0e}"
        report(f"Wide, {servers} servers", figure, f"{most} s, 4 GB", run.seconds <= most and run.gigabytes <= 4)


def command() -> None:
    arguments = shlex.split("-m qjax solve --arrival-rate 14 --service-mean 1 --service-cv 2 --servers 16")
    with tempfile.TemporaryDirectory() as cache:
        seconds = warm(lambda _: python(*arguments, QJAX_CACHE=cache))[0]
    bare = start_of_jax()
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
    bare = start_of_jax()
    for name, function, target in (("value", "wait", 3), ("gradient", "jax.grad(wait)", 5)):
        code = _SCRIPT.format(function)
        with tempfile.TemporaryDirectory() as cache:
            first, again = (python("-c", code, QJAX_CACHE=cache).seconds / bare for _ in range(2))
        figure = f"{first:.2g} times `import jax`, and {again:.2g} with the cache filled"
        report(f"A script's first {name}", figure, f"at most {target}", first <= target)


_MAPPED = """
import jax, numpy as np, qjax as qj
def waits(load):
    queue = qj.Queue(qj.exponential(rate=30 * load), qj.from_moments(1, 3), 30, patience=2)
    solution = qj.solve(queue, "expansion")
    return solution.mean_wait, solution.service_level(0.2), solution.wait_quantile(0.9)
assert np.isfinite(jax.jit(jax.vmap(waits))(np.linspace(0.8, 1.1, 5))).all()
"""


def mapped() -> None:
    run = python("-c", _MAPPED)
    figure = f"{run.cpu_seconds:.0f} CPU s, {run.seconds / start_of_jax():.0f} times `import jax`"
    report("jit(vmap) of waits", figure, "25 CPU s", run.cpu_seconds <= 25)


if __name__ == "__main__":
    every = {"grid": grid, "scatter": scatter, "big": big, "fleet": fleet, "open": unlimited}
    every |= {"mixed": mixed, "shapes": shapes, "phases": phases, "huge": huge}
    every |= {"wide": wide, "rough": rough_scatter, "mapped": mapped, "command": command, "script": script}
    print(machine())
    for workload in sys.argv[1:] or every:
        every[workload]()
