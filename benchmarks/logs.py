"""`qjax profile` on large generated logs, as whole processes: `python benchmarks/logs.py`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import machine, python, report

OPTIONS = ("--durations", "talked", "--hung-up", "outcome=hung up", "--waits", "waited")


def calls(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    hung_up = rng.random(rows) < 0.1
    columns = {
        "id": np.arange(rows),
        "arrived": pd.Timestamp("2026-01-01") + pd.to_timedelta(rng.exponential(30, rows).cumsum().round(3), "s"),
        "queue": rng.choice(["Billing", "Sales", "Support"], rows),
        "outcome": np.where(hung_up, "hung up", "answered"),
        "waited": rng.exponential(30, rows).round(),
        "talked": (rng.lognormal(5, 0.8, rows) * ~hung_up).round(3),
    }
    return pd.DataFrame(columns)


def save_iso(log: pd.DataFrame, path: Path) -> None:
    log.to_csv(path, index=False)


def save_as_a_spreadsheet(log: pd.DataFrame, path: Path) -> None:
    log = log.assign(date=log.arrived.dt.strftime("%d/%m/%Y"), arrived=log.arrived.dt.strftime("%I:%M:%S %p"))
    log.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16", lineterminator="\r\n")


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, save in (("ISO stamps", save_iso), ("Date and time, UTF-16", save_as_a_spreadsheet)):
            for rows in (10**5, 10**6):
                save(calls(rows), path)
                run = python("-m", "qjax", "profile", str(path), "--arrivals", "arrived", *OPTIONS)
                baseline = python("-c", "import jax, pandas")
                ratio = run.seconds / baseline.seconds
                figure = f"{rows:,} rows: {run.seconds:.1f} s, {run.gigabytes:.2f} GB; {ratio:.1f} times the imports"
                report(name, figure, "10 s, 1 GB", run.seconds <= 10 and run.gigabytes <= 1)
