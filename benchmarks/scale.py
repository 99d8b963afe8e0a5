"""A sweep of one and of ten million rows into a folder, and a year of half hours to staff."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import machine, python, report


def rows() -> None:
    runs = []
    for loads in (1_000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            axes = f"load=np.linspace(0.5, 1.5, {loads}), service_mean=1, servers=range(1, 11), waiting_room=range(100)"
            runs.append(python("-c", f"import numpy as np, qjax; qjax.sweep({axes}, arrival_cv=2, out={folder!r})"))
        report(
            f"{1000 * loads:,} rows",
            f"{runs[-1].seconds:.3g} s, {runs[-1].gigabytes:.2f} GB",
            "2 GB",
            runs[-1].gigabytes < 2,
        )
    time, memory = runs[1].seconds / runs[0].seconds, runs[1].gigabytes / runs[0].gigabytes
    report(
        "Ten times the rows",
        f"{time:.2g} times the time, {memory:.3g} times the memory",
        "12 and 1.3",
        time <= 12 and memory <= 1.3,
    )


def year() -> None:
    rng, starts = np.random.default_rng(0), pd.date_range("2026-01-01", periods=365 * 48, freq="30min")
    daily = 0.02 + np.sin(np.pi * starts.hour / 24) ** 4
    forecast = {
        "start": starts,
        "calls": 1200 * daily * rng.uniform(0.7, 1.1, len(starts)),
        "aht": rng.uniform(150, 260, len(starts)),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "year.csv")
        pd.DataFrame(forecast).to_csv(path, index=False)
        for name, extra in (("A year of half hours", ()), ("The same with patience", ("--patience", "5min"))):
            run = python(
                "-m", "qjax", "staff", str(path), "--service-level", "0.8", "--within", "20s", *extra, QJAX_CACHE="off"
            )
            report(name, f"{run.seconds:.3g} s for the whole process, {run.gigabytes:.2f} GB", "60 s", run.seconds < 60)


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("rows", "year"):
        {"rows": rows, "year": year}[part]()
