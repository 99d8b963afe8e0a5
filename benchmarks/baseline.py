"""The C baseline, built on first use and run on every core."""

import ctypes
import functools
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from qjax import from_moments
from qjax.numerics.devices import core_count


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("cox2_baseline.c"), Path(folder, "baseline.so")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(str(built))
    array = np.ctypeslib.ndpointer(float)
    library.solve.argtypes = [array, array, ctypes.c_int, ctypes.c_int, ctypes.c_double, array]
    return library


def _coxian(mean: float, cv: float) -> np.ndarray:
    law = from_moments(mean, cv)
    fast, slow = -np.diag(law.generator)
    return np.array([fast, slow, law.initial[1] * (fast - slow) / fast])


def solve(queues: pd.DataFrame, delta: float = 1e-10) -> tuple[float, np.ndarray]:
    """Return the seconds taken, and each queue's mean number and loss."""
    library, answers = _library(), np.zeros((len(queues), 2))
    calls = [
        (_coxian(1 / q.arrival_rate, q.arrival_cv), _coxian(1, q.service_cv), q.servers, q.capacity, delta, answer)
        for q, answer in zip(queues.itertuples(), answers)
    ]
    start = time.perf_counter()
    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(lambda call: library.solve(*call), calls))
    return time.perf_counter() - start, answers
