"""Write synthetic-classes.csv: one day of calls from 08:00 to 18:00, of which a fifth are from important customers."""

from pathlib import Path

import numpy as np
import pandas as pd

OPEN_SECONDS, CALLS, VIP_SHARE = 36_000, 3000, 0.2
MEAN_TALK, LOG_SPREAD = 240, 0.8  # seconds; and of the lognormal law, whose cv is then 0.95

rng = np.random.default_rng(8)
seconds = np.sort(OPEN_SECONDS * np.where(rng.random(CALLS) < 0.5, rng.random(CALLS), rng.beta(3, 4, CALLS)))
log = pd.DataFrame(
    {
        "arrived": pd.Timestamp("2026-03-02 08:00") + pd.to_timedelta(seconds.astype(int), "s"),
        "tier": np.where(rng.random(CALLS) < VIP_SHARE, "vip", "standard"),
        "talked": np.ceil(rng.lognormal(np.log(MEAN_TALK) - LOG_SPREAD**2 / 2, LOG_SPREAD, CALLS)).astype(int),
    }
)
log.to_csv(Path(__file__).with_name("synthetic-classes.csv"), index=False)
