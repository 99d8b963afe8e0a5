"""`dimension_log`: the fewest servers whose replay of a log meets some targets."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qjax import limits
from qjax.arguments import taking
from qjax.arguments.plans import LogDimensionArguments, ReplayArguments
from qjax.errors import TargetError, option
from qjax.progress import note, working
from qjax.simulation.bootstrap import LEAST_BLOCKS, RANGE, Log, Resampled, resampled
from qjax.simulation.reading import ReadLog, read_customers
from qjax.sizing.dimension import optional_count
from qjax.sizing.targets import Targets, column_of, targets_from
from qjax.validation import as_counts, one_number, warn_of_mixed_units

# With unlimited room a further server shortens every wait. With a fixed room it changes who is lost, and so may do harm
# by chance: then this many counts below the answer must all miss the targets.
_MISSES = 8
NOBODY_HANGS_UP = "in a replay nobody hangs up: for a patience, use qjax profile and qjax staff --carry-over"


def _most_present(log: Log) -> int:
    """Return the servers with which nobody waits."""
    gone = np.searchsorted(np.sort(log.arrivals + log.services), log.arrivals, "left")
    return int((np.arange(1, len(gone) + 1) - gone).max())


def _replayed(log: Log, targets: Targets, servers: int, capacity: int | None) -> Resampled:
    """Return the metrics of a replay: those of all customers, and each class's wait and any level with a time."""

    def times_of(part: int | None) -> dict[str, float]:
        return {level.metric: level.time or 0 for level in targets.levels if level.part == part}

    ranks = range(len(targets.classes.names))
    whole, each = resampled(log, servers, capacity, times_of(None), list(map(times_of, ranks)))
    for metric in ("service_level", "mean_wait"):
        for rank, own in enumerate(each):
            if metric in own.observed:
                whole.observed[metric, rank], whole.drawn[metric, rank] = own.observed[metric], own.drawn[metric]
    return whole


def _fewest(enough: Callable[[int], bool], most: int, misses: int) -> int:
    """Return the first count that is enough. `most` is taken to be."""
    low, high = 0, most
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    while lower := next(filter(enough, range(high - 1, max(high - misses - 1, 0), -1)), None):
        high = lower
    return high


@working("Replaying")
def _fewest_for_log(log: Log, targets: Targets, waiting_room: int | None, max_servers: int | None) -> dict[str, Any]:
    """Return the servers, the range of them that resampled logs need, and the metrics of their replay."""
    erlangs = log.services.sum() / log.arrivals[-1]
    warn_of_mixed_units(erlangs)

    @functools.cache
    def replayed(servers: int) -> Resampled:
        note(f"{servers:,} servers")
        return _replayed(log, targets, servers, None if waiting_room is None else servers + waiting_room)

    peak = _most_present(log)
    ample = min(math.ceil(peak / (targets.bound("utilization", 1) or 1)), limits.SERVERS)
    most = min(ample, max_servers or ample)
    if not targets.replay_meets(replayed(most).observed):
        metrics = {name: np.array(value) for name, value in replayed(most).observed.items()}
        where = f"with {most:,} servers, where nobody waits" if most >= peak else f"with {most:,} servers"
        raise TargetError(targets.miss(metrics, where))

    misses = 1 if waiting_room is None else _MISSES
    servers = _fewest(lambda count: targets.replay_meets(replayed(count).observed), most, misses)

    def needed_by(share: float) -> int | None:
        """Return the servers that are enough for this share of the resampled logs, if any are."""

        def enough(count: int) -> bool:
            # A line that hardly ever empties is one block, and the draws that miss it would show no wait at all.
            return (
                replayed(count).blocks >= LEAST_BLOCKS and targets.replay_meets(replayed(count).drawn).mean() >= share
            )

        return _fewest(enough, ample, misses=1) if enough(ample) else None

    low, high = map(needed_by, RANGE) if replayed(servers).has_a_range() else (None, None)
    sizes = {
        "servers": servers,
        "capacity": None if waiting_room is None else servers + waiting_room,
        "servers_low": None if low is None else min(low, servers),
        "servers_high": None if high is None else max(high, servers),
    }
    return sizes | {column_of(key, targets.classes): value for key, value in replayed(servers).observed.items()}


def dimension_customers(log: ReadLog, given: LogDimensionArguments) -> dict[str, Any]:
    """Return what `dimension_log` does, for a log that has been read."""
    room = optional_count("waiting_room", given.waiting_room)
    if given.max_abandon is not None:
        raise ValueError(NOBODY_HANGS_UP)
    if given.max_loss is not None and given.waiting_room is None:
        cause = f"a replay chooses only servers, so {option('max_loss')} needs {option('waiting_room')}"
        raise ValueError(f"{cause}: with 0 nobody waits")
    most = None if given.max_servers is None else int(as_counts("max_servers", given.max_servers, 1, limits.SERVERS))
    server_cost, slot_cost = one_number("server_cost", given.server_cost), one_number("slot_cost", given.slot_cost)
    plan = _fewest_for_log(log.customers, targets_from(given, log.classes), room, most)
    return plan | {"cost": server_cost * plan["servers"] + slot_cost * (room or 0)}


@taking(LogDimensionArguments)
def dimension_log(given: LogDimensionArguments) -> dict[str, Any]:
    """Return the fewest servers whose replay of a log meets every target, as `qjax dimension --log` prints them.

    The result has `servers`, `capacity`, the replay's metrics and `cost`. Nine in ten resamples of the log need from
    `servers_low` to `servers_high` servers; either is None if the log cannot show it. Times are in seconds if the log
    has dates or units, and otherwise in its own unit.

    Args: ...

    >>> import pandas as pd
    >>> log = pd.DataFrame({"at": range(400), "took": [0.5, 2.5, 0.5, 0.5] * 100})
    >>> dimension_log(log, "at", "took", max_mean_wait=0.1)["servers"]
    2
    """
    return dimension_customers(read_customers(ReplayArguments.among(given)), given)
