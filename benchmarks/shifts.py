"""Schedules as whole processes, and a day's beside simulation: `python benchmarks/shifts.py`."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from days import AHT, HALF_HOUR, forecast
from measuring import Process, machine, python, report
from oracles import day_simulation

import qjax as qj

BY_WEEKDAY = (1, 0.9, 0.88, 0.85, 0.8, 0.5, 0.35)  # the calls, as a share of Monday's
TARGET, WITHIN, PATIENCE, CV, DAYS = 0.8, 20, 240, 1.5, 400
OPTIONS = (
    "--service-level",
    str(TARGET),
    "--within",
    str(WITHIN),
    "--patience",
    str(PATIENCE),
    "--service-cv",
    str(CV),
)
SHIFTS = ("--shift-length", "8h", "--shift-length", "6h", "--break", "30min", "--break-after", "3h-5h", "--json")


def scheduled(table: pd.DataFrame, *options: str) -> tuple[Process, dict]:
    with tempfile.TemporaryDirectory() as scratch:
        table.drop(columns="agents").to_csv(path := Path(scratch, "forecast.csv"), index=False)
        run = python("-m", "qjax", "schedule", str(path), *OPTIONS, *SHIFTS, *options)
    return run, json.loads(run.output)


def week() -> None:
    table = forecast(150, days=7)
    noise = np.random.default_rng(0).lognormal(0, 0.04, len(table))
    table = table.assign(
        start=table.start.dt.strftime("%A %H:%M"), calls=table.calls * np.repeat(BY_WEEKDAY, 48) * noise
    )
    run, plan = scheduled(table, "--days-on", "5")
    gap, most = 1 - plan["lower_bound"] / plan["cost"], max(row["required"] for row in plan["intervals"])
    report(
        f"A week, up to {most} agents",
        f"{run.seconds:.0f} s; {gap:.2%} from its bound",
        "60 s, 1%",
        run.seconds <= 60 and gap <= 0.01,
    )


def long() -> None:
    """A month of quarter hours, and a year of half hours, round the clock and with closed nights."""
    for name, days, minutes, is_closed, seconds in (
        ("A year, by 30 min", 365, 30, False, 30),
        ("The same in 4 minutes", 365, 30, False, 240),
        ("A month, by 15 min", 30, 15, False, 30),
        ("A year, closed at night", 365, 30, True, 30),
    ):
        starts = pd.date_range("2026-01-01", periods=days * 24 * 60 // minutes, freq=f"{minutes}min")
        hours = starts.hour + starts.minute / 60
        need = (5 + 95 * np.sin(np.pi * hours / 24) ** 4) * np.random.default_rng(0).lognormal(0, 0.04, len(starts))
        table = pd.DataFrame({"start": starts, "required": np.ceil(need * np.take(BY_WEEKDAY, starts.day_of_week))})
        with tempfile.TemporaryDirectory() as scratch:
            table[(hours >= 7) & (hours < 21) | (not is_closed)].to_csv(path := Path(scratch, "need.csv"), index=False)
            run = python("-m", "qjax", "schedule", str(path), *SHIFTS, "--time-limit", str(seconds))
        plan = json.loads(run.output)
        gap = 1 - plan["lower_bound"] / plan["cost"]
        report(
            name,
            f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB; {gap:.2%} from its bound",
            "300 s, 1.5 GB, 3%",
            run.seconds <= 300 and run.gigabytes <= 1.5 and gap <= 0.03,
        )


def day() -> None:
    table = forecast(100).assign(start=lambda table: table.start.dt.strftime("%H:%M"))
    run, plan = scheduled(table, "--carry-over")
    steady = scheduled(table)[1]
    above = plan["cost"] / steady["cost"] - 1
    report(
        "A day with carry-over",
        f"{run.seconds:.0f} s; {above:+.1%} on the cost of the steady-state schedule",
        "60 s",
        run.seconds <= 60,
    )
    rows, law = pd.DataFrame(plan["intervals"]), qj.from_moments(1, CV)
    intervals = [(HALF_HOUR, row.calls / HALF_HOUR, AHT, row.agents) for row in rows.itertuples()]
    arrays = np.asarray(law.initial), np.asarray(law.generator)
    level, error = day_simulation.simulate(intervals, *arrays, WITHIN, DAYS, PATIENCE)["service_level"]
    short = np.max((TARGET - level) / np.maximum(error, 1e-9))
    figure = f"lowest level {level.min():.1%}; at most {max(short, 0):.1f} standard errors under the target"
    report(f"{DAYS} simulated days", figure, "3", short <= 3)


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("week", "day", "long"):
        {"week": week, "day": day, "long": long}[part]()
