"""`max_arrival_rate`: the most traffic that a given system can take."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from qjax.engine.messages import warn_if_approximated
from qjax.engine.options import check_options
from qjax.engine.progress import working
from qjax.errors import TargetError
from qjax.model.queue import Queue
from qjax.planning.measuring import Gauge, Measured
from qjax.planning.targets import Measures, Targets, targets_from

_RANGE = 4.0**20  # how far from a load of 1 the search goes
_FIRST_STRIDE = 1.002  # about the error of a rough answer
_LONGEST_STRIDE = 4.0
_FINEST, _COARSEST = 1e-12, 1e-5  # relative steps in the rate, between which the search follows the error


class _Curve:
    """A queue's metrics against its arrival rate. Each is taken at the worse end of its error."""

    def __init__(self, queue: Queue, targets: Targets, measure: Callable[[Queue], Measured]) -> None:
        self.queue, self.targets, self.measure = queue, targets, measure
        self.found: dict[float, Measured] = {}

    def at(self, rate: float) -> Measured:
        if rate not in self.found:
            arrival = self.queue.arrival.with_mean(1 / rate)  # type: ignore[union-attr]
            self.found[rate] = self.measure(dataclasses.replace(self.queue, arrival=arrival))
        return self.found[rate]

    def _values(self, rate: float) -> Measures:
        found = self.at(rate)
        # A rough look has no estimate, and so an infinite one.
        doubts = {name: np.where(doubt < np.inf, doubt, 0) for name, doubt in found.doubts.items()}
        return self.targets.at_worst(found.values, doubts)

    def _met(self, rate: float) -> bool:
        return bool(self.targets.met(self._values(rate)).item())

    def highest(self, start: float, stride: float, floor: float, ceiling: float) -> float | None:
        """Return the highest rate up to the ceiling that meets the targets; None if the floor does not."""
        low = high = start
        while not self._met(low):
            if low < floor:
                return None
            low, high, stride = low / stride, low, min(stride**2, _LONGEST_STRIDE)
        while self._met(high):
            if high >= ceiling:
                return ceiling
            low, high, stride = high, min(stride * high, ceiling), min(stride**2, 2.0)
        step = np.clip(np.nan_to_num(self.at(low).error.item() / 100), _FINEST, _COARSEST)
        root = scipy.optimize.brentq(
            lambda rate: math.log(self.targets.worst(self._values(rate)).item() + 1e-300), low, high, xtol=step * low
        )
        self.at(root * (1 - 2 * step))  # an exact root ends the search with its bracket still wide
        return max(rate for rate in self.found if rate < high and self._met(rate))

    def out_of_reach(self, rate: float, name: str | None) -> TargetError:
        return TargetError(self.targets.miss(self.at(rate).values, f"at an arrival rate of {rate:.3g}", name))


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
    queue = queue if patience is None else dataclasses.replace(queue, patience=patience)
    gauge = Gauge(targets, check_options(method))
    saturation = float(queue.servers / queue.service.mean) / (queue.sources or 1)  # type: ignore[union-attr]
    top = min(queue.capacity or math.inf, queue.sources or math.inf)
    impatient = queue.patience is not None and queue.patience < math.inf
    loses = queue.capacity is not None and queue.when_full == "lose" and (queue.sources or math.inf) > queue.capacity
    name = targets.impossible(impatient, may_wait=top > queue.servers, may_lose=loses)
    ceiling = saturation * (_RANGE if top < math.inf else 2**10 if impatient else 1 - 1e-6)
    if name:
        raise _Curve(queue, targets, gauge.report).out_of_reach(saturation / 128, name)
    bounds = saturation / _RANGE, ceiling
    with working("Searching"):
        curve = _Curve(queue, targets, gauge.roughly)
        rate = curve.highest(saturation / 2, 2.0, *bounds)
        if gauge.climbed:
            curve = _Curve(queue, targets, gauge.report)
            rate = curve.highest(rate or saturation / 2, _FIRST_STRIDE, *bounds)
    if rate is None:
        raise curve.out_of_reach(min(curve.found), None)
    warn_if_approximated(gauge.options, curve.at(rate).method, curve.at(rate).error)
    return math.inf if rate == ceiling > saturation else rate
