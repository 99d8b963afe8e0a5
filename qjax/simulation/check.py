"""Fitted models set beside a replay of the log that they came from."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from qjax.batch.job import ERROR_COLUMN
from qjax.distributions.families import exponential
from qjax.distributions.moments import from_moments
from qjax.engine.messages import warn_of_error
from qjax.engine.options import SPARE_WORK, ByName, Goal, Options, Verdict
from qjax.engine.progress import working
from qjax.engine.solution import solve_problem
from qjax.errors import STATUS_TEXT, QjaxWarning
from qjax.fitting.fit import fit
from qjax.fitting.samples import usable
from qjax.model.problem import describe
from qjax.model.queue import Queue
from qjax.model.rules import warn_of_mixed_units
from qjax.model.states import count_configurations
from qjax.simulation.simulate import replay

_SHOWN = ("mean_wait", "wait_probability", "loss_probability", "utilization")
_MOST_PHASES = 8  # of a service law
_DEGREE = 4  # that the expansion typically needs here,
_WIDEST = 500  # and the states that a level may then have
_ACCURACY = 0.01  # of a mean wait, which is far finer than any model agrees with a replay
_NEGLIGIBLE = 0.01  # a mean wait, in mean services
_FAR = 1.5  # a factor in the mean wait


def _judge(values: ByName, doubts: ByName) -> Verdict:
    negligible = _NEGLIGIBLE * values["mean_response"]
    wanting = ~(doubts["mean_wait"] <= _ACCURACY * np.maximum(values["mean_wait"], negligible))
    return Verdict(dismissed=np.zeros_like(wanting), wanting=wanting)


def _most_phases(arrival_phases: int, servers: int) -> int:
    """Return the most service phases with which a solve takes seconds."""
    widths = {
        size: arrival_phases * count_configurations(min(servers, _DEGREE), size) for size in range(_MOST_PHASES, 2, -1)
    }
    return next((size for size, width in widths.items() if width <= _WIDEST), 2)


@working("Checking")
def check(arrivals: np.ndarray, services: np.ndarray, servers: Any, capacity: Any, phases: int | None) -> pd.DataFrame:
    """Return one row for the replay and one for each model, and warn if the fitted one is far from the replay."""
    kept = usable(np.where(np.isfinite(arrivals), services, np.nan), signed=False)
    order = np.argsort(arrivals[kept], kind="stable")
    arrivals, services = arrivals[kept][order], services[kept][order]
    trace = replay(arrivals, services, servers, capacity)
    gaps = fit(arrivals, timestamps=True, max_phases=6)
    warn_of_mixed_units(services.mean() / gaps.data.mean(), servers)
    modulated = fit(arrivals, timestamps=True, markov=True).distribution
    most = _most_phases(max(gaps.distribution._size, modulated._size), int(servers))
    # Constant times have no fit: the Erlang law with the most phases is the nearest.
    steady = services.std() <= 1e-9 * services.mean()
    service = (
        from_moments(services.mean(), most**-0.5) if steady else fit(services, phases, max_phases=most).distribution
    )
    models: dict[str, Any] = {
        "fitted": (gaps.distribution, service),
        "fitted, Markov-modulated": (modulated, service),
        "two moments": [from_moments(x.mean(), max(x.std() / x.mean(), most**-0.5)) for x in (gaps.data, services)],
        "exponential": [exponential(mean=x.mean()) for x in (gaps.data, services)],
    }
    rows = [{"model": "replay"} | {name: getattr(trace, name) for name in _SHOWN} | {"status": "ok"}]
    options = Options(goal=Goal(judge=_judge, spare_work=SPARE_WORK / len(models)))
    for model, (gap_law, service_law) in models.items():
        solution = solve_problem(describe(Queue(gap_law, service_law, servers, capacity)), options, throw=False)
        metrics = {name: float(getattr(solution, name)) for name in _SHOWN}
        facts = {"status": STATUS_TEXT[int(solution.status)], ERROR_COLUMN: float(solution.error_estimate)}
        rows.append({"model": model} | metrics | facts)
    table = pd.DataFrame(rows)
    table.insert(2, "times_replay", table.mean_wait / (trace.mean_wait or np.nan))
    matters = table.mean_wait > _NEGLIGIBLE * services.mean()
    warn_of_error(table[ERROR_COLUMN][matters].to_numpy(), len(models), 3, _ACCURACY)
    wait, loss = table.mean_wait[1], table.loss_probability[1]
    pairs = (
        ("mean wait", wait, trace.mean_wait, _NEGLIGIBLE * services.mean()),
        ("loss", loss, trace.loss_probability, 10 / len(order)),
    )
    for name, model, seen, negligible in pairs:
        if not max(model, seen) <= _FAR * min(model, seen) + negligible:
            message = f"the fitted model's {name} is {model:.4g} and the replay's is {seen:.4g}: trust the replay"
            warnings.warn(message, QjaxWarning, stacklevel=2)
    return table
