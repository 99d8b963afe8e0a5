"""How far a replay would move, had the log come out otherwise.

The log is cut into blocks, where a customer does not wait, so that no line reaches from one block into the next.
Drawing blocks with replacement then makes other logs, whose replays are sums over the blocks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax.errors import option, warn
from qjax.fitting.samples import usable
from qjax.metrics.measures import Totals, metrics_from
from qjax.model.queue import check_counts
from qjax.simulation import trace

RANGE = (0.05, 0.95)  # These quantiles are shown.
_BLOCKS = 20  # The blocks are few and long, since busy spells are what moves a replay.
LEAST_BLOCKS = 4  # A range needs this many blocks.
_DRAWS = 1000  # So many logs are resampled.


class Log(NamedTuple):
    """The customers of a log, in order of arrival and from time 0."""

    arrivals: np.ndarray
    services: np.ndarray
    ranks: np.ndarray | int = 0  # of their priority classes, from 0 for the most urgent


class Resampled(NamedTuple):
    """The metrics of a log's replay, and of its resamples."""

    observed: dict[Any, float]  # the metrics of the log itself
    drawn: dict[Any, np.ndarray]  # and of each other log
    blocks: int

    def has_a_range(self) -> bool:
        """Return whether there are enough blocks, and warn if not."""
        if self.blocks < LEAST_BLOCKS:
            cause = "the log is so short, or its line so seldom empty, that resampling gives no range"
            warn(f"{cause}: another log may give a very different answer")
        return self.blocks >= LEAST_BLOCKS


def log_of(arrivals: np.ndarray, services: np.ndarray, ranks: np.ndarray | int = 0) -> Log:
    """Return the rows that can be used, and warn of the others."""
    kept = usable(np.where(np.isfinite(arrivals), services, np.nan), signed=False)
    arrivals, services = arrivals[kept], services[kept]
    if not services.any():
        remedy = f"check {option('arrivals')} and {option('durations')}"
        raise ValueError(f"the log has no row with an arrival and a duration above 0: {remedy}")
    if np.ptp(arrivals) == 0:
        remedy = f"give {option('arrivals')} a column of time stamps"
        raise ValueError(f"all arrivals of the log are at the same time: {remedy}")
    order = np.argsort(arrivals, kind="stable")
    return Log(arrivals[order] - arrivals.min(), services[order], np.broadcast_to(ranks, kept.shape)[kept][order])


def _block_starts(waits: np.ndarray) -> np.ndarray:
    """Return each block's first customer, and the end. A block that a long line has swallowed is empty."""
    unhindered = np.append(np.flatnonzero(waits == 0), len(waits))
    return unhindered[np.searchsorted(unhindered, np.linspace(0, len(waits), _BLOCKS + 1))]


def resampled(
    log: Log, servers: int, capacity: int | None, times: dict[str, float], by_class: Sequence[dict[str, float]] = ()
) -> tuple[Resampled, list[Resampled]]:
    """Replay a log, and return the metrics of all its customers and of each class. Every call draws the same blocks.

    `times` are those of the levels that are wanted of all customers, and `by_class` has them for each class.
    """
    arrivals, services, ranks = log.arrivals, log.services, np.broadcast_to(log.ranks, log.arrivals.shape)
    records = trace.replayed(arrivals, services, ranks, *map(int, check_counts(servers, capacity)[:2]))
    waits, starts = records.waits, _block_starts(records.waits)
    lengths = np.diff(np.append(arrivals, max(np.nanmax(arrivals + waits + services), arrivals[-1]))[starts])
    draws = np.random.default_rng(0).multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), _DRAWS)
    copies = np.vstack([np.ones(_BLOCKS), draws])  # of each block, in the log itself and in each other one
    taken = {"service_level": waits, "response_level": waits + services}

    def measured(customers: np.ndarray, times: dict[str, float]) -> Resampled:
        blocks = np.split(customers, np.searchsorted(customers, starts[1:-1]))
        totals = [trace.totals(records.of(block), services[block], length) for block, length in zip(blocks, lengths)]
        with np.errstate(all="ignore"):
            metrics = metrics_from(Totals(*(copies @ np.array(totals)).T), np.asarray(servers))
            for name, time in times.items():
                in_time = [(taken[name][block] <= time).sum() for block in blocks]
                metrics[name] = copies @ in_time / (copies @ list(map(len, blocks)))
        return Resampled(
            observed={name: float(values[0]) for name, values in metrics.items()},
            drawn={name: np.asarray(values[1:]) for name, values in metrics.items()},
            blocks=int(np.count_nonzero(np.diff(starts))),
        )

    classes = [measured(np.flatnonzero(ranks == rank), own) for rank, own in enumerate(by_class)]
    return measured(np.arange(len(arrivals)), times), classes
