"""Constant times: the extrapolation's estimate beside its true error. Run `python benchmarks/constants.py`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from measuring import python, report
from scipy.stats import poisson

import qjax as qj

NAMES = ("mean_wait", "wait_probability", "loss_probability", "utilization")
CONSTANT, UNIT = qj.from_moments(1, 0), qj.exponential(mean=1)
LOADS = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 0.95])


def one_server(load: float, capacity: int) -> dict[str, float]:
    """Return the metrics of M/D/1/N, from the chain that departures see."""
    left = [1.0]
    for n in range(1, capacity):
        rising = left[0] * poisson.sf(n - 1, load) + sum(left[m] * poisson.sf(n - m, load) for m in range(1, n))
        left.append(rising / poisson.pmf(0, load))
    left = np.array(left) / sum(left)
    # Each start of a service loses the arrivals past the room that is left.
    room = capacity - np.maximum(np.arange(capacity), 1)
    lost = left @ [poisson.sf(np.arange(places, places + 200), load).sum() for places in room]
    pmf = np.r_[left, lost] / (1 + lost)
    queued, admitted = np.maximum(np.arange(capacity + 1) - 1, 0) @ pmf, 1 - pmf[-1]
    values = queued / (load * admitted), 1 - pmf[0] / admitted, pmf[-1], 1 - pmf[0]
    return dict(zip(NAMES, values))


def compare(queue: qj.Queue, right: dict[str, np.ndarray]) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=qj.QjaxWarning):
        found = qj.solve(queue, "extrapolation")
    floors = {name: 1e-9 if name.endswith("probability") else 1e-300 for name in NAMES}
    errors = [np.abs(getattr(found, name) - right[name]) / np.maximum(right[name], floors[name]) for name in NAMES]
    return pd.DataFrame({"error": np.max(errors, 0).ravel(), "estimate": np.ravel(found.error_estimate)})


def against_exact(queue: qj.Queue) -> pd.DataFrame:
    exact = qj.solve(queue)
    return compare(queue, {name: np.asarray(getattr(exact, name)) for name in NAMES})


def finite_room() -> pd.DataFrame:
    load, capacity = (axis.ravel() for axis in np.meshgrid([*LOADS, 1, 1.2, 2], [2, 3, 5, 10, 30]))
    right = pd.DataFrame(map(one_server, load, capacity))
    return compare(qj.Queue(qj.exponential(rate=load), CONSTANT, 1, capacity), dict(right.items()))


def against_simulate() -> pd.DataFrame:
    """Return the errors past the 99.9% intervals of long runs, on queues with no exact method."""
    rows = []
    for queue in (
        qj.Queue(qj.exponential(rate=3.8), CONSTANT, 4, 10),
        qj.Queue(qj.from_moments(1 / 19, 2), CONSTANT, 20, 30),
        qj.Queue(qj.exponential(rate=21), CONSTANT, 20, patience=2),
        qj.Queue(qj.from_moments(1 / 3.5, 0), qj.from_moments(1, 2), 4),
        qj.Queue(qj.from_moments(1 / 3.5, 0), CONSTANT, 3, 5),
    ):
        with warnings.catch_warnings(action="ignore", category=qj.QjaxWarning):
            run, found = qj.simulate(queue, 2_000_000), qj.solve(queue)
            nearest = {name: np.clip(getattr(found, name), *run.interval(name, 0.999)) for name in NAMES}
        rows.append(compare(queue, nearest))
    return pd.concat(rows)


if __name__ == "__main__":
    studies = {"M/D/1/N": finite_room}
    for servers in (2, 4, 10, 50, 200):
        loads = 1 - (1 - LOADS) * min(1, 3 / servers**0.5)
        gaps = 1 / (servers * loads)
        for name, arrival, service in (
            ("M/D", qj.exponential(mean=gaps), CONSTANT),
            ("H2/D", qj.from_moments(gaps, 2), CONSTANT),
            ("D/M", qj.from_moments(gaps, 0), UNIT),
        ):
            studies[f"{name}/{servers}"] = partial(against_exact, qj.Queue(arrival, service, servers))
    studies["Against simulate"] = against_simulate
    for name, study in studies.items():
        table = study()
        figure = f"median error {table.error.median():.1e}, estimate {table.estimate.median():.1e}"
        ratio = (table.error / table.estimate).max()
        report(name, f"{figure}; error over estimate at most {ratio:.2f}", "at most 1", ratio <= 1)
    run = python(
        "-m",
        "qjax",
        "solve",
        "--load",
        "0.97",
        "--service-mean",
        "1",
        "--service-cv",
        "0",
        "--servers",
        "500",
        QJAX_CACHE="off",
    )
    report("M/D/500", f"{run.seconds:.1f} s as a whole process", "10 s", run.seconds <= 10)
