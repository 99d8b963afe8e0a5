"""Priority classes, beside simulation and as whole processes: `python benchmarks/classes.py [part ...]`."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from days import forecast
from measuring import machine, python, report

import qjax as qj

QUEUES, CUSTOMERS = 100, 1_000_000
SIX = json.loads((Path(__file__).parents[1] / "tests/data/large.json").read_text())["laws"]["six"]
THREE_CLASSES = f"""
import qjax as qj
solution = qj.solve(qj.PriorityQueue([60, 90, 135], qj.PhaseType(**{SIX}).with_mean(1), 300))
print(solution.service_level(0.02), solution.error_estimate)
"""
SWEEP = """
import numpy as np, qjax as qj
axes = dict(load=np.linspace(0.5, 0.95, 10), servers=range(2, 42, 2), service_cv=np.linspace(1.2, 3, 10))
table = qj.sweep(**axes, service_mean=1, class_shares=[0.25, 0.75], answer_within=0.2)
assert len(table) == 2000 and (table.status == "ok").all()
"""


def seeded(seed: int) -> qj.PriorityQueue:
    """Return 2 or 3 classes on 2 to 30 servers, at a load of 0.6 to 0.9, with means up to 20 times apart."""
    rng = np.random.default_rng(seed)
    classes, servers = rng.integers(2, 4), int(np.exp(rng.uniform(np.log(2), np.log(31))))
    means, cvs = 20 ** rng.uniform(0, 1, classes), rng.choice([0.75, 1, 1.5, 2], classes)
    work = rng.dirichlet(np.full(classes, 3)) * rng.uniform(0.6, 0.9) * servers
    return qj.PriorityQueue(work / means, list(map(qj.from_moments, means, cvs)), servers)


def laws() -> None:
    errors, noises = [], []
    with warnings.catch_warnings(action="ignore", category=qj.QjaxWarning):
        for seed in range(QUEUES):
            run = qj.simulate(seeded(seed), CUSTOMERS, seed)
            errors += list(np.asarray(qj.solve(seeded(seed), tol=1e-3).mean_wait) / run.mean_wait - 1)
            noises += list(run.interval("mean_wait")[1] / run.mean_wait - 1)
    median, ninth_decile = np.quantile(np.abs(errors), [0.5, 0.9])
    figure = f"median error {median:.1%}; 9 in 10 within {ninth_decile:.0%}; {min(errors):+.0%} to {max(errors):+.0%}"
    report(f"{len(errors)} classes", figure)
    report(
        "Their simulations", f"95% intervals of {np.median(noises):.1%} in the median, and {max(noises):.0%} at most"
    )


def processes() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        day = Path(scratch, "day.csv")
        forecast(100).drop(columns="agents").to_csv(day, index=False)
        targets = ("--service-level", "vip=95%,standard=80%", "--within", "vip=10s,standard=60s")
        staff = ("staff", str(day), "--classes", "vip=25%,standard=75%", "--service-cv", "1.5", "--patience", "4min")
        for name, arguments, most in (
            ("six, 300 servers, 3 classes", ("-c", THREE_CLASSES), 10),
            ("staff, 48 half hours", ("-m", "qjax", *staff, *targets), 15),
            ("2,000 queues", ("-c", SWEEP), 20),
        ):
            run, bare = python(*arguments), python("-c", "import jax").seconds
            figure = f"{run.seconds:.1f} s, {run.seconds / bare:.1f} times `import jax`; {run.gigabytes:.2f} GB"
            report(name, figure, f"{most} s", run.seconds <= most)


if __name__ == "__main__":
    print(machine())
    for part in (processes, laws):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
