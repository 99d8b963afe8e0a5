"""What `evaluate` returns for a flat batch, whatever the kind of queue and the method.

While a queue is being solved, its numbers are one vector of *columns*: the scalar metrics, the mean queue of each part
if the method splits the queue, and the answer to each query at each of its points. A `Result` has them by name.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.errors import Status
from qjax.metrics.measures import METRICS, Totals, totals_from
from qjax.numerics.arrays import Array, namespace, to_numpy, unstacked

PART_QUEUE = "part_queue"  # This is the name of the columns with each part's mean queue.

Points: TypeAlias = dict[str, Float[Array, "queue ... _point"]]  # by query


class Diagnosis(NamedTuple):
    """How the solve of each queue went."""

    method: Int[np.ndarray, " queue"]  # places in the registry's `METHODS`
    iterations: Int[Array, " queue"]
    error: Float[Array, " queue"]  # the largest relative one, against what the method solves
    exact: Bool[Array, " queue"]  # whether the results are within `tol` of the exact chain's
    approximate: Bool[np.ndarray, " queue"]  # whether their distance from the exact chain's is unknown
    load: Float[Array, " queue"]  # offered, per server
    truncated: Bool[Array, " queue"]  # whether the queue needed more levels than it could have
    reason: np.ndarray  # text that says why a queue has no answer, where the other fields do not show it; or else ""


class Result(NamedTuple):
    """The metrics and the answers of a flat batch, by name. They are NaN unless the status is `OK`.

    The axis of *parts* is there if the queues have classes. A part without arrivals has NaN for what is per arrival.
    """

    metrics: dict[str, Float[Array, " queue *part"]]
    answers: dict[str, Float[Array, "queue *part _point"]]  # by query
    errors: dict[str, np.ndarray]  # absolute, of each of those; 0 under `jit`, and unless the method is convergent
    status: Int[Array, " queue *part"]
    servers: Int[Array, " queue"]
    diagnosis: Diagnosis
    part_totals: Totals | None = None
    whole: "Result | None" = None  # of all the parts together

    @property
    def overall(self) -> "Result":
        """The result of all arrivals together, with no axis of parts."""
        return self.whole or self

    @property
    def totals(self) -> Totals:
        """The totals over one unit of time, which unlike the metrics can be summed over parts or periods."""
        if self.part_totals is None:
            return totals_from(self.metrics, self.servers)
        xp = namespace(self.part_totals, self.status)
        return Totals._make(xp.where(self.status == Status.OK, total, np.nan) for total in self.part_totals)

    def columns(self, queries: Iterable[str]) -> tuple[Float[Array, "queue column"], Float[np.ndarray, "queue column"]]:
        """Return the values and the errors of a result without parts: its metrics, and then these queries' answers."""

        def side_by_side(named: dict) -> Array:
            xp = namespace(named)
            return xp.concatenate([xp.stack([named[name] for name in METRICS], 1), *map(named.get, queries)], 1)

        return side_by_side(self.metrics | self.answers), np.asarray(side_by_side(self.errors))

    def unanswered(self, query: str) -> Bool[np.ndarray, " queue"]:
        """Return the queues that have their metrics, but no answer to a query at one of its points."""
        is_solved = ~np.isnan(to_numpy(self.metrics["mean_wait"]))
        is_missing = np.isnan(to_numpy(self.answers[query])).any(-1)
        return in_any_part(is_solved & is_missing)


def in_any_part(flags: Bool[np.ndarray, " queue *part"]) -> Bool[np.ndarray, " queue"]:
    """Return the queues for which a flag is set, in any of their parts if they have some."""
    return np.asarray(flags.any(tuple(range(1, flags.ndim))))


def column_names(queries: Points, split_into: int = 0) -> np.ndarray:
    """Return the name of each column, where the points are [queue, point] and the queue is split into so many parts."""
    answers = [name for name, points in queries.items() for _ in range(points.shape[1])]
    return np.array([*METRICS, *[PART_QUEUE] * split_into, *answers])


def by_name(columns: Float[Array, "queue column"], names: np.ndarray) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each metric as [queue], and the other columns as [queue, point], by their names."""
    if len(names) == len(METRICS):  # outside `jit`, even a slice of a traced array is compiled
        return dict(zip(METRICS, unstacked(columns))), {}
    others = {}
    for name in dict.fromkeys(names[len(METRICS) :].tolist()):
        places = np.flatnonzero(names == name)
        others[name] = columns[:, places[0] : places[-1] + 1]
    return dict(zip(METRICS, unstacked(columns[:, : len(METRICS)]))), others
