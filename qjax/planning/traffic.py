"""`max_arrival_rate`: the most traffic that a given system can take."""

import dataclasses
import functools
import math

import scipy.optimize

from qjax.engine.messages import warn_if_approximated
from qjax.engine.options import check_options
from qjax.errors import TargetError
from qjax.model.queue import Queue
from qjax.planning.targets import Measures, measure, targets_from

_RANGE = 4.0**20  # how far from a load of 1 the search goes


def max_arrival_rate(
    queue: Queue,
    *,
    max_loss: float | None = None,
    max_mean_wait: float | None = None,
    service_level: tuple[float, float] | None = None,
    max_utilization: float | None = None,
    max_abandon: float | None = None,
    patience: float | None = None,
    method: str = "auto",
) -> float:
    """Return the highest arrival rate at which the queue meets every target. The arrival law keeps its shape.

    The targets are those of `dimension`. With `sources`, the rate is per idle source. It is infinite if no traffic
    breaks the targets, and with unlimited room it stays a millionth below the limit of stability.

    >>> from qjax import exponential
    >>> round(max_arrival_rate(Queue(exponential(rate=1), exponential(mean=1), 10, 10), max_loss=0.02), 6)
    5.084005
    """
    if not isinstance(queue, Queue) or queue._batch_shape() or queue._state_dependent:
        raise ValueError(f"queue must be one Queue whose laws do not depend on the state, not {queue!r}")
    targets = targets_from(
        service_level,
        max_loss=max_loss,
        max_mean_wait=max_mean_wait,
        max_utilization=max_utilization,
        max_abandon=max_abandon,
    )
    queue, options = queue if patience is None else dataclasses.replace(queue, patience=patience), check_options(method)
    saturation = float(queue.servers / queue.service.mean) / (queue.sources or 1)  # type: ignore[union-attr]

    @functools.cache
    def at(rate: float) -> Measures:
        arrival = queue.arrival.with_mean(1 / rate)  # type: ignore[union-attr]
        return measure(dataclasses.replace(queue, arrival=arrival), targets.within, options)

    def met(rate: float) -> bool:
        return bool(targets.met(at(rate)).item())

    top = min(queue.capacity or math.inf, queue.sources or math.inf)
    impatient = queue.patience is not None and queue.patience < math.inf
    loses = queue.capacity is not None and queue.when_full == "lose" and (queue.sources or math.inf) > queue.capacity
    name = targets.impossible(impatient, may_wait=top > queue.servers, may_lose=loses)
    ceiling = saturation * (_RANGE if top < math.inf else 2**10 if impatient else 1 - 1e-6)
    low = high = saturation / 2
    while name or not met(low):
        if low < saturation / _RANGE or (name and low < saturation / 100):
            raise TargetError(targets.miss(at(low), f"at an arrival rate of {low:.3g}", name))
        low, high = low / 4, low
    while met(high):
        if high >= ceiling:
            return high if high < saturation else math.inf
        low, high = high, min(2 * high, ceiling)
    rate = scipy.optimize.brentq(
        lambda rate: math.log(targets.worst(at(rate)).item() + 1e-300), low, high, xtol=1e-12 * low
    )
    warn_if_approximated(options, at(rate)["method"])
    return next(each for each in (*(rate * (1 - 10.0**power) for power in range(-12, -3)), low) if met(each))
