"""Write synthetic-week.csv: eleven days of a call centre that opens from 08:00 to 20:00."""

import heapq
from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY, DAYS = pd.Timestamp("2026-03-04"), 11  # a Wednesday, so that the log has part of a week twice
CALLS = (1100, 950, 900, 880, 850, 550, 400)  # from Monday on
MEAN_TALK, MEAN_PATIENCE = 420.0, 200.0  # seconds

rng, rows = np.random.default_rng(0), []
hours = 8 + (np.arange(24) + 0.5) / 2
shape = 0.35 + np.exp(-(((hours - 10.5) / 2) ** 2)) + 0.7 * np.exp(-(((hours - 15.5) / 2.2) ** 2))
for day in pd.date_range(FIRST_DAY, periods=DAYS):
    counts = rng.poisson(CALLS[day.day_of_week] * shape / shape.sum())
    arrivals = np.sort(3600 * np.repeat(hours, counts) + rng.uniform(-900, 900, counts.sum())).astype(int)
    free_at = [0] * round(CALLS[day.day_of_week] / 70)  # the same agents all day
    for arrival in arrivals:
        wait, patience = max(free_at[0] - arrival, 0), 1 + int(rng.exponential(MEAN_PATIENCE))
        talk = 0 if wait > patience else 1 + int(rng.lognormal(np.log(MEAN_TALK) - 0.32, 0.8))
        if talk:
            heapq.heapreplace(free_at, arrival + wait + talk)
        rows.append(
            (day + pd.Timedelta(seconds=arrival), "answered" if talk else "abandoned", min(wait, patience), talk)
        )

log = pd.DataFrame(rows, columns=["arrived", "outcome", "waited", "talked"])
log.to_csv(Path(__file__).with_name("synthetic-week.csv"), index=False)
