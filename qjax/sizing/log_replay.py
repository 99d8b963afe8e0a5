"""The fewest servers whose replay of a log meets some targets."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qjax import limits
from qjax.errors import TargetError
from qjax.progress import note, working
from qjax.simulation.bootstrap import LEAST_BLOCKS, RANGE, Log, Resampled, resampled
from qjax.sizing.classes import CLASS_METRICS, ClassTargets
from qjax.sizing.targets import Targets
from qjax.validation import warn_of_mixed_units

# With unlimited room a further server shortens every wait. With a fixed room it changes who is lost, and so may do harm
# by chance: then this many counts below the answer must all miss the targets.
_MISSES = 8


def _most_present(log: Log) -> int:
    """Return the servers with which nobody waits."""
    gone = np.searchsorted(np.sort(log.arrivals + log.services), log.arrivals, "left")
    return int((np.arange(1, len(gone) + 1) - gone).max())


def _replayed(log: Log, targets: Targets, servers: int, capacity: int | None) -> Resampled:
    """Return the metrics of a replay, with columns for each class if the targets have classes."""
    if not isinstance(targets, ClassTargets):
        return resampled(log, servers, capacity, targets.times)[0]
    whole, each = resampled(log, servers, capacity, {}, [own.times for own in targets.each])
    for metric in CLASS_METRICS[:2]:  # in a replay nobody abandons
        for column, own in zip(targets.classes.columns(metric), each):
            if metric in own.observed:
                whole.observed[column], whole.drawn[column] = own.observed[metric], own.drawn[metric]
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
def fewest_for_log(log: Log, targets: Targets, waiting_room: int | None, max_servers: int | None) -> dict[str, Any]:
    """Return the servers, the range of them that resampled logs need, and the metrics of their replay."""
    erlangs = log.services.sum() / log.arrivals[-1]
    warn_of_mixed_units(erlangs)

    @functools.cache
    def replayed(servers: int) -> Resampled:
        note(f"{servers:,} servers")
        return _replayed(log, targets, servers, None if waiting_room is None else servers + waiting_room)

    peak = _most_present(log)
    ample = min(math.ceil(peak / (targets.bounds.get("utilization", 1) or 1)), limits.SERVERS)
    most = min(ample, max_servers or ample)
    if not targets.replay_meets(replayed(most).observed):
        metrics = {name: np.array(value) for name, value in replayed(most).observed.items()}
        raise TargetError(targets.miss(metrics, f"with {most:,} servers" + ", where nobody waits" * (most >= peak)))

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
    return sizes | replayed(servers).observed
