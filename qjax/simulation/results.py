"""What `simulate` and `replay` return."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qjax.display import as_text
from qjax.errors import unknown, warn
from qjax.metrics.measures import MEASURED
from qjax.metrics.reported import Metrics, WaitFunctions
from qjax.numerics.arrays import Array, as_floats
from qjax.simulation import run_length
from qjax.simulation.trace import Records
from qjax.validation import require


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Measured(Metrics[Array], WaitFunctions[Array]):
    """The metrics of a run, and the records that give the distribution of its waits."""

    _records: list[Records] | None  # one for each entry of the metrics

    def _ask(self, question: str, points: Array) -> Array:
        if self._records is None:
            raise ValueError(f"{question} is not recorded for state-dependent laws, sources or blocking")
        owner, points = np.broadcast_arrays(np.arange(len(self._records)).reshape(np.shape(self.mean_wait)), points)
        answers = np.empty(points.shape)
        for place, records in enumerate(self._records):
            has_waits = not np.isnan(records.waits).all() or (question == "service_level" and len(records.waits))
            answers[owner == place] = getattr(records, question)(points[owner == place]) if has_waits else np.nan
        return answers[()]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Replay(_Measured):
    """The metrics of one trace, named as in `Solution`. Made by `replay`.

    Attributes:
        waits: Each customer's time in the queue, in the order given; NaN if lost.
    """

    waits: np.ndarray

    def _rows(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in MEASURED]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(_Measured):
    """Estimates of the metrics, named as in `Solution`, each with the batch's shape. Made by `simulate`."""

    _errors: dict[str, Array]  # standard errors
    _batches: int
    _customers: int

    def interval(self, metric: str, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the confidence interval of a scalar metric, as (low, high).

        An event too rare to have happened in the run has the interval (0, 0), which says only that. One that
        happened too seldom for its interval to hold gives a warning.
        """
        if metric not in MEASURED:
            raise unknown("metric", metric, MEASURED)
        level = as_floats("confidence", confidence)
        require("confidence", level, (level > 0) & (level < 1), "between 0 and 1")
        value, error = getattr(self, metric), self._errors[metric]
        relative = error / np.where(value > 0, value, 1)
        if np.nanmax(relative, initial=0) > run_length.ROUGH:
            remedy = run_length.advice(run_length.needed_by_spread(self._customers, np.nanmax(relative)))
            message = f"the run is too short for the interval of {metric} to be relied on: {remedy}"
            warn(message)
        # A run with a low mean also has a low spread, so the upper end is taken on a logarithmic scale.
        spread = self._half_width(relative, level)
        return np.maximum(value * (1 - spread), 0), value * np.exp(spread)

    def _half_width(self, error: Array, level: Array | float = 0.95) -> Array:
        return stdtrit(self._batches - 1, (1 + level) / 2) * error

    def _rows(self) -> list[tuple[str, Any]]:
        halves = {name: self._half_width(self._errors[name]) for name in MEASURED}
        return [(name, f"{as_text(getattr(self, name))} +/- {as_text(half, 2)}") for name, half in halves.items()]
