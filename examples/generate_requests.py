"""Write synthetic-requests.csv: an hour of requests to a language model, which come in bursts."""

from pathlib import Path

import numpy as np
import pandas as pd

HOUR = 3600
QUIET, BURST = (0.5, 150), (3.0, 30)  # requests a second, and the mean length of such a spell in seconds
MEDIAN_TOKENS, LOG_SPREAD = 120, 0.9

rng, now, seconds = np.random.default_rng(4), 0.0, []
while now < HOUR:
    for rate, mean_length in (QUIET, BURST):
        length = rng.exponential(mean_length)
        seconds.extend(now + np.sort(rng.uniform(0, length, rng.poisson(rate * length))))
        now += length
arrived = pd.Timestamp("2026-03-02 14:00") + pd.to_timedelta([time for time in seconds if time < HOUR], "s")
tokens = np.ceil(rng.lognormal(np.log(MEDIAN_TOKENS), LOG_SPREAD, len(arrived))).astype(int)
log = pd.DataFrame({"arrived": arrived.round("ms"), "tokens": tokens})
log.to_csv(Path(__file__).with_name("synthetic-requests.csv"), index=False)
