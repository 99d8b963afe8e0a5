"""Searches over whole numbers of servers and slots, many at a time."""

from collections.abc import Callable

import numpy as np

from qjax.planning.targets import Measures, Targets

_FAN = 64  # rooms tried at once, which share one pass over the levels
_RISING = ("mean_wait", "utilization", "abandon_probability")  # more room never lowers these


def fewest_servers(
    measure: Callable[[np.ndarray, np.ndarray], Measures],
    targets: Targets,
    least: np.ndarray,
    guess: np.ndarray,
    most: int,
) -> tuple[np.ndarray, Measures]:
    """Return the fewest servers that meet the targets with unlimited room, or `most` + 1, and their metrics.

    There, more servers never hurt. Each search strides from its guess until it has a bracket, and then halves it.
    `measure(rows, servers)` solves one candidate for each of those searches.
    """
    failing, meeting = np.minimum(least - 1, most), np.full(len(least), most + 1)
    trial, stride, best = guess.copy(), 1, dict[str, np.ndarray]()
    while len(rows := np.flatnonzero(meeting - failing > 1)):
        servers = np.clip(trial[rows], failing[rows] + 1, meeting[rows] - 1)
        measures = measure(rows, servers)
        good = targets.met(measures)
        meeting[rows[good]], failing[rows[~good]] = servers[good], servers[~good]
        for name, values in measures.items():
            best.setdefault(name, np.full(len(least), np.nan))[rows[good]] = values[good]
        middle = (failing[rows] + meeting[rows]) // 2
        trial[rows] = np.where(good, np.maximum(servers - stride, middle), np.minimum(servers + stride, middle))
        stride = min(2 * stride, most)
    return meeting, best


def fewest_slots(
    measure: Callable[[np.ndarray, bool], Measures], targets: Targets, most: int, shared: bool
) -> int | None:
    """Return the least waiting room, up to `most`, in which one count of servers meets the targets.

    Loss falls with the room, and waits rise. The service level does both, so from the least room that meets the loss
    target it is followed slot by slot, until even those admitted wait too long.
    `measure(rooms, with_service_level)` solves some rooms; `shared` says whether many cost little more than one.
    """
    fan = _FAN if shared else 2
    low, high, reach = 0, most + 1, fan  # the room that settles the loss is in [low, high]
    feasible = False
    while low < high:
        rooms = np.unique(np.linspace(low, min(high - 1, low + reach - 1), fan).astype(np.int64))
        measures = measure(rooms, False)
        settled = targets.met(measures, ["loss_probability"]) | ~targets.met(measures, _RISING)
        first = int(settled.argmax()) if settled.any() else len(rooms)
        low, reach = int(rooms[first - 1]) + 1 if first else low, 8 * reach
        if settled.any():
            high, feasible = int(rooms[first]), bool(targets.met(measures, ["loss_probability", *_RISING])[first])
    if not feasible or targets.within is None:
        return high if feasible else None
    step = 1
    while high <= most:
        measures = measure(np.arange(high, min(high + step, most + 1)), True)
        if (good := targets.met(measures)).any():
            return high + int(good.argmax())
        of_admitted = measures["service_level"] / (1 - measures["loss_probability"])
        if (of_admitted < targets.bounds["service_level"]).any() or not targets.met(measures, _RISING).all():
            return None
        high, step = high + step, 16 if shared else 1
    return None
