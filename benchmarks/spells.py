"""The changing load of `qjax check`, as a multiple of the replay's mean wait: `python benchmarks/spells.py [TRACE]`.

TRACE is AzureLLMInferenceTrace_code.csv of the Azure Public Dataset. The other logs are generated here.
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measuring import machine, report
from oracles.generated_logs import generated

import qjax as qj
from qjax.simulation.bootstrap import Log, log_of
from qjax.simulation.check import changing_rows

SECONDS_A_TOKEN = 0.05
TRACE_SERVERS = (6, 8, 12, 16, 24)


def cases() -> Iterator[tuple[str, Log, tuple[int, ...]]]:
    bursts = np.random.default_rng(0).lognormal(1, 0.8, 1000)
    yield "Steady", generated(lambda time: 8 + 0 * time, 5000, 1.5, 1), (9, 10, 12)
    yield "Days", generated(lambda time: 30 * np.sin(time * np.pi / 300) ** 4, 9000, 1.0, 2), (24, 30, 36)
    yield "Days, cv 0.3", generated(lambda time: 10 * np.sin(time * np.pi / 300) ** 4, 9000, 0.3, 3), (8, 10, 13)
    yield "Bursts, cv 3", generated(lambda time: bursts[(time // 8).astype(int)], 8000, 3.0, 4), (6, 10, 16)


def ratios(log: Log, counts: tuple[int, ...]) -> tuple[np.ndarray, str]:
    found = [
        row["mean_wait"] / qj.replay(log.arrivals, log.services, count).mean_wait
        for count, row in zip(counts, changing_rows(log, list(counts), None))
    ]
    return np.array(found), ", ".join(f"{ratio:.2f} on {count}" for ratio, count in zip(found, counts))


if __name__ == "__main__":
    print(machine())
    for path in sys.argv[1:]:
        trace = pd.read_csv(path, parse_dates=["TIMESTAMP"])
        seconds = (trace.TIMESTAMP - trace.TIMESTAMP.min()).dt.total_seconds().to_numpy()
        found, figure = ratios(log_of(seconds, SECONDS_A_TOKEN * trace.GeneratedTokens.to_numpy()), TRACE_SERVERS)
        report("The trace", figure, "within 25%", np.abs(found - 1).max() <= 0.25)
    for name, log, counts in cases():
        found, figure = ratios(log, counts)
        report(name, figure, "a factor of 2", np.abs(np.log2(found)).max() <= 1)
