"""Fitted models set beside a replay of the log that they came from."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from qjax.distributions.families import exponential
from qjax.distributions.moments import from_moments
from qjax.engine.solution import solve
from qjax.errors import STATUS_TEXT, QjaxWarning
from qjax.fitting.fit import fit
from qjax.fitting.samples import usable
from qjax.model.queue import Queue
from qjax.model.states import count_configurations
from qjax.simulation.simulate import replay

_SHOWN = ("mean_wait", "wait_probability", "loss_probability", "utilization")
_CONFIGURATIONS = 200  # of the servers, which keeps an exact solve to seconds
_FAR = 1.5  # a factor in the mean wait


def check(arrivals: np.ndarray, services: np.ndarray, servers: Any, capacity: Any, phases: int | None) -> pd.DataFrame:
    """Return one row for the replay and one for each model, and warn if the fitted one is far from the replay."""
    kept = usable(np.where(np.isfinite(arrivals), services, np.nan), signed=False)
    order = np.argsort(arrivals[kept], kind="stable")
    arrivals, services = arrivals[kept][order], services[kept][order]
    trace = replay(arrivals, services, servers, capacity)
    most = max(size for size in range(2, 9) if size == 2 or count_configurations(int(servers), size) <= _CONFIGURATIONS)
    gaps = fit(arrivals, timestamps=True, max_phases=6)
    # Constant times have no fit: the Erlang law with the most phases is the nearest.
    steady = services.std() <= 1e-9 * services.mean()
    service = (
        from_moments(services.mean(), most**-0.5) if steady else fit(services, phases, max_phases=most).distribution
    )
    models: dict[str, Any] = {
        "fitted": (gaps.distribution, service),
        "fitted, Markov-modulated": (fit(arrivals, timestamps=True, markov=True).distribution, service),
        "two moments": [from_moments(x.mean(), max(x.std() / x.mean(), most**-0.5)) for x in (gaps.data, services)],
        "exponential": [exponential(mean=x.mean()) for x in (gaps.data, services)],
    }
    rows = [{"model": "replay"} | {name: getattr(trace, name) for name in _SHOWN} | {"status": "ok"}]
    for model, (gap_law, service_law) in models.items():
        solution = solve(Queue(gap_law, service_law, servers, capacity), throw=False)
        metrics = {name: float(getattr(solution, name)) for name in _SHOWN}
        rows.append({"model": model} | metrics | {"status": STATUS_TEXT[int(solution.status)]})
    table = pd.DataFrame(rows)
    table.insert(2, "times_replay", table.mean_wait / (trace.mean_wait or np.nan))
    wait, loss = table.mean_wait[1], table.loss_probability[1]
    pairs = (
        ("mean wait", wait, trace.mean_wait, 0.01 * services.mean()),
        ("loss", loss, trace.loss_probability, 10 / len(order)),
    )
    for name, model, seen, negligible in pairs:
        if not max(model, seen) <= _FAR * min(model, seen) + negligible:
            message = f"the fitted model's {name} is {model:.4g} and the replay's is {seen:.4g}: trust the replay"
            warnings.warn(message, QjaxWarning, stacklevel=2)
    return table
