"""`evolve`, and the `Evolution` that it returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.display import status_names
from qjax.errors import Status
from qjax.metrics import queries
from qjax.metrics.measures import MEASURED
from qjax.metrics.reported import Metrics, as_pytree
from qjax.model.chain import FrozenCounts, split_counts, with_counts
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array, Numbers, is_traced, on_host, one_if_alike
from qjax.transient.day import Day, build_days
from qjax.transient.integration import COLUMNS
from qjax.transient.refinement import TOL, DayOptions, require_a_start, solve_days, warn_of_errors
from qjax.transient.resolution import start_of
from qjax.validation import POSITIVE, one_number


class _StaticDayFields(NamedTuple):
    """The part of an `Evolution` that transformations leave alone."""

    options: DayOptions
    counts: tuple[FrozenCounts, ...]  # of the days' chains


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evolution(Metrics[jax.Array]):
    """The metrics of each interval of a day, or of a batch of days. Made by `evolve`.

    Attributes:
        mean_wait, mean_response, wait_probability, loss_probability, abandon_probability: As in `Solution`, of the
            customers who arrive in the interval. NaN where none do.
        mean_in_system, mean_in_queue, throughput, utilization: Averages over the interval's time.
        status, exact, error_estimate: One for each day. `exact` says that every metric is within `tol`.
        overall: The same for the whole day. Its metrics are weighted by arrivals, and the time averages by time.
    """

    status: jax.Array
    error_estimate: jax.Array
    _days: Day  # without its counts, which no transformation may trace
    _static: _StaticDayFields

    @property
    def exact(self) -> Any:
        """Whether every metric is within `tol`; an array if a batch of days has both kinds."""
        return one_if_alike((self.error_estimate <= self._static.options.tol) & (self.status == Status.OK))

    def service_level(self, t: Numbers) -> jax.Array:
        """Return the share of offered arrivals whose service starts within t, which broadcasts against the metrics."""
        t = queries.TIME.check("t", t)
        days = on_host(self._days)._replace(chain=with_counts(self._days.chain, self._static.counts))
        *batch, count = days.length.shape
        by_interval = self._whole is not None
        shape = np.broadcast_shapes(t.shape, self.mean_wait.shape)

        # One pass answers for all intervals of a day, so each pair of a day and a time is solved once.
        def spread(index: np.ndarray) -> np.ndarray:
            return np.broadcast_to(index, shape).ravel()

        owner = np.arange(math.prod(batch)).reshape([*batch, 1] if by_interval else batch)
        first = np.arange(t.size) if is_traced(t) else _first_of_its_value(t.ravel())
        pairs = np.column_stack([spread(owner), spread(first.reshape(t.shape))])
        pairs, back = np.unique(pairs, axis=0, return_inverse=True)
        day_metrics = solve_days(self._static.options, _flat(days).at(pairs[:, 0]), t.ravel()[pairs[:, 1]])
        warn_of_errors(day_metrics, self._static.options.tol, ("service_level",))
        row = spread(np.arange(count)) if by_interval else count
        return jax.device_put(day_metrics.table[back.ravel(), row, COLUMNS.index("service_level")].reshape(shape))

    def _rows(self) -> list[tuple[str, Any]]:
        facts = [("exact", self.exact), ("status", status_names(self.status)), ("error_estimate", self.error_estimate)]
        return [(name, getattr(self, name)) for name in MEASURED] + facts


def _first_of_its_value(values: Array) -> np.ndarray:
    _, first, back = np.unique(values, return_index=True, return_inverse=True)
    return first[back]


def _flat(days: Day) -> Day:
    axes = days.length.ndim - 1
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), days)


def evolve(
    queue: Queue,
    lengths: Numbers,
    start: str | int = "empty",
    tol: float = TOL,
    *,
    arrival_scale: Numbers | None = None,
    servers: Numbers | None = None,
) -> Evolution:
    """Return the metrics of a day whose load changes, with the queue carried from each interval to the next.

    Works under `jit`, `vmap` and `grad`. docs/days.md has the rules at a boundary.

    Args:
        queue: Its last batch axis is the intervals. Other axes are separate days.
        lengths: Of the intervals. They broadcast against the batch.
        start: "empty"; "steady", the first interval's steady state; or "periodic", for a day that repeats for ever.
            A number is so many customers, none of whom has been served yet. They are no arrivals of the day.
        tol: The relative error allowed. A share or count below 1e-3, or a time below 1e-3 services, counts as that.
        arrival_scale: Multiplies each interval's rate of arrivals, and may be 0.
        servers: Replaces each interval's servers, and may be 0.

    >>> from qjax import Queue, exponential
    >>> day = evolve(Queue(exponential(rate=[1.5, 3.5]), exponential(mean=1), servers=[2, 4]), lengths=3)
    >>> [round(float(share), 3) for share in day.wait_probability]
    [0.296, 0.383]
    """
    start = start_of("start", start)
    days, shape = build_days(queue, lengths, arrival_scale, servers)
    options, batch = DayOptions(shape, start, one_number("tol", tol, POSITIVE)), days.length.shape
    require_a_start(options, days)
    day_metrics = solve_days(options, _flat(days), np.zeros(math.prod(batch[:-1])))
    warn_of_errors(day_metrics, options.tol, MEASURED)

    table = day_metrics.table.reshape(*batch[:-1], *day_metrics.table.shape[1:])
    arrays = {name: table[..., :-1, place] for place, name in enumerate(MEASURED)}
    arrays["status"] = day_metrics.status.reshape(batch[:-1])
    arrays["error_estimate"] = day_metrics.errors.max((1, 2)).reshape(batch[:-1])
    whole = {name: table[..., -1, place] for place, name in enumerate(MEASURED)}
    chain, counts = split_counts(days.chain)
    return Evolution(
        **jax.device_put(arrays),
        _whole=jax.device_put(whole),
        _days=days._replace(chain=chain),
        _static=_StaticDayFields(options, counts),
    )
