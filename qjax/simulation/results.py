"""What `simulate` and `replay` return."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qjax.engine.display import Printable, as_text
from qjax.errors import unknown
from qjax.metrics.questions import QUANTILE, TIME
from qjax.metrics.scalars import METRICS
from qjax.numerics.arrays import Array, Numbers, as_floats
from qjax.numerics.rules import require
from qjax.simulation.customers import Records

MEASURED = tuple(name for name in METRICS if name != "tail_decay")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Measured(Printable):
    mean_in_system: Array
    mean_in_queue: Array
    mean_wait: Array
    mean_response: Array
    wait_probability: Array
    loss_probability: Array
    abandon_probability: Array
    throughput: Array
    utilization: Array
    _records: list[Records] | None

    def _ask(self, question: str, points: Array) -> Array:
        if self._records is None:
            raise ValueError(f"{question} is not recorded for state-dependent laws, sources or blocking")
        owner, points = np.broadcast_arrays(np.arange(len(self._records)).reshape(np.shape(self.mean_wait)), points)
        answers = np.empty(points.shape)
        for place, records in enumerate(self._records):
            answers[owner == place] = getattr(records, question)(points[owner == place])
        return answers[()]

    def wait_tail(self, t: Numbers) -> Array:
        """Return the share of admitted arrivals whose time in the queue exceeded t."""
        return self._ask("wait_tail", TIME.check("t", t))

    def wait_quantile(self, q: Numbers) -> Array:
        """Return the q-quantile of admitted arrivals' time in the queue."""
        return self._ask("wait_quantile", QUANTILE.check("q", q))

    def service_level(self, t: Numbers) -> Array:
        """Return the share of all arrivals whose service started within t."""
        return self._ask("service_level", TIME.check("t", t))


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

    def interval(self, metric: str, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the confidence interval of a scalar metric, as (low, high).

        An event too rare to have happened in the run has the interval (0, 0), which says only that.
        """
        if metric not in MEASURED:
            raise unknown("metric", metric, MEASURED)
        level = as_floats("confidence", confidence)
        require("confidence", level, (level > 0) & (level < 1), "between 0 and 1")
        half = stdtrit(self._batches - 1, (1 + level) / 2) * self._errors[metric]
        return np.maximum(getattr(self, metric) - half, 0), getattr(self, metric) + half

    def _rows(self) -> list[tuple[str, Any]]:
        halves = {name: self.interval(name)[1] - getattr(self, name) for name in MEASURED}
        return [(name, f"{as_text(getattr(self, name))} +/- {as_text(half, 2)}") for name, half in halves.items()]
