"""`max_arrival_rate`: the most traffic that a given system can take."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from qjax.arguments import taking
from qjax.arguments.plans import SIZING_ORDER, RateArguments
from qjax.distributions.laws import Discrete
from qjax.distributions.patience import mean_patience
from qjax.engine.diagnostics import warn_of_inexact
from qjax.errors import TargetError
from qjax.model.class_names import classes_of
from qjax.model.priority import AnyQueue, merged, with_arrival_rate
from qjax.progress import working
from qjax.sizing.evaluator import CandidateEvaluator, CandidateMetrics
from qjax.sizing.search import mean_services
from qjax.sizing.targets import TIE, Measures, Target, Targets, targets_from
from qjax.solvers.registry import check_options
from qjax.validation import require_concrete

_RANGE = 4.0**20  # The search goes up to this factor from a load of 1.
_FIRST_STRIDE = 1.002  # This is the first factor on the rate after a rough search, about the error of its answer.
_LONGEST_STRIDE = 4.0  # One step towards a bracket multiplies the rate by at most this.
_NEARING = 5  # One step divides the distance from the highest rate by at most this.
_FINEST, _COARSEST = 1e-12, 1e-5  # Between these relative steps in the rate, the search follows the error.
# A metric can rise and fall with the rate: abandonment does in a finite room, and with steady times others do several
# times. So the rates below a crossing are scanned, closely near a load of 1 and widely elsewhere.
_CLOSE_LOADS, _CLOSE_STRIDE = (1 / 4, 16), 2 ** (1 / 16)
_WIDE_STRIDE = 2**0.5  # This is the factor between scanned rates far from a load of 1.
_HIGHEST_SCANNED = 2**12  # No rates are scanned above this load per server.
_CLEAR = 0.5  # The scan ends below a load of 1, once every metric is under this share of its target.
_PEAK_WIDTH = 1e-5  # This is the relative precision in the rate to which a metric's peak is located.


class _Curve:
    """A queue's metrics against its arrival rate. Each is taken at the worse end of its error."""

    def __init__(self, queue: AnyQueue, targets: Targets, measure: Callable[[AnyQueue], CandidateMetrics]) -> None:
        self.queue, self.targets, self.measure = queue, targets, measure
        self.measured: dict[float, CandidateMetrics] = {}
        self.peaks: list[float] = []  # rates at which a metric turns back, short of its target

    def at(self, rate: float) -> CandidateMetrics:
        """Return the metrics at an arrival rate. Each rate is solved once."""
        if rate not in self.measured:
            self.measured[rate] = self.measure(with_arrival_rate(self.queue, rate))
        return self.measured[rate]

    def _values(self, rate: float) -> Measures:
        """Return the metrics at a rate, each moved against its target by its error."""
        measured = self.at(rate)
        # A rough look has no estimate, and so an infinite one.
        abs_errors = {
            name: np.where(abs_error < np.inf, abs_error, 0) for name, abs_error in measured.abs_errors.items()
        }
        return self.targets.at_worst(measured.values, abs_errors)

    def _ratio(self, rate: float, target: Target | None = None) -> float:
        return self.targets.worst(self._values(rate), target).item()

    def met(self, rate: float) -> bool:
        return self._ratio(rate) <= 1 + TIE

    def crossing(self, start: float, stride: float, floor: float, ceiling: float) -> float | None:
        """Return a rate near `start` past which a target breaks, or the ceiling; None if the floor breaks one."""
        low = high = start
        while not self.met(low):
            if low < floor:
                return None
            low, high, stride = low / stride, low, min(stride**2, _LONGEST_STRIDE)
        while self.met(high):
            if high >= ceiling:
                return ceiling
            # A queue is expensive near the limit of stability, so that is neared in steps.
            nearer = ceiling - (ceiling - high) / _NEARING if ceiling - high > _COARSEST * ceiling else ceiling
            low, high, stride = high, min(stride * high, nearer), min(stride**2, 2.0)
        if self._ratio(low) >= 1:  # a tie
            return low
        step = np.clip(np.nan_to_num(self.at(low).error.item() / 100), _FINEST, _COARSEST)
        root = scipy.optimize.brentq(lambda rate: math.log(self._ratio(rate) + 1e-300), low, high, xtol=step * low)
        self.at(root * (1 - 2 * step))  # an exact root ends the search with its bracket still wide
        return max(rate for rate in self.measured if rate <= root and self._ratio(rate) <= 1)

    def _peak(self, target: Target, low: float, high: float) -> float:
        """Return the rate between two others at which a metric comes nearest to its target."""
        options = {"xatol": _PEAK_WIDTH * low}
        peak = scipy.optimize.minimize_scalar(
            lambda rate: -self._ratio(rate, target), bounds=(low, high), options=options
        )
        return float(peak.x)

    def broken_below(self, top: float, saturation: float) -> float | None:
        """Return the lowest rate under `top` at which a scan finds a target broken, if there is one."""
        rates = [min(top, _HIGHEST_SCANNED * saturation)]
        while rates[-1] > saturation / _RANGE and (rates[-1] > saturation or self._ratio(rates[-1]) > _CLEAR):
            close = _CLOSE_LOADS[0] < rates[-1] / saturation < _CLOSE_LOADS[1]
            rates.append(rates[-1] / (_CLOSE_STRIDE if close else _WIDE_STRIDE))
        padded = [rates[0] * _CLOSE_STRIDE, *rates]
        for target in self.targets.each:
            for higher, rate, lower in zip(padded, padded[1:], padded[2:]):
                ratio = self._ratio(rate, target)
                turns = ratio * (1 - TIE) > max(self._ratio(higher, target), self._ratio(lower, target))
                if turns and _CLEAR < ratio <= 1:
                    self.peaks.append(self._peak(target, lower, higher))
        return min((rate for rate in (*rates, *self.peaks) if rate < top and not self.met(rate)), default=None)

    def out_of_reach(self, rate: float, target: Target | None) -> TargetError:
        return TargetError(self.targets.miss(self.at(rate).values, f"at an arrival rate of {rate:.3g}", target))


@taking(RateArguments, SIZING_ORDER)
def max_arrival_rate(given: RateArguments) -> float:
    """Return the arrival rate up to which the queue meets every target. The arrival law keeps its shape.

    The targets are those of `dimension`. Priority classes keep their shares, and the rate is that of all together. With
    `sources`, it is per idle source. It is infinite if no traffic breaks the targets, and with unlimited room it stays
    a millionth below the limit of stability.

    Args: ...

    >>> from qjax import Queue, exponential
    >>> round(max_arrival_rate(Queue(exponential(rate=1), exponential(mean=1), 10, 10), max_loss=0.02), 6)
    5.084005
    """
    own = given.queue
    require_concrete("max_arrival_rate", own, given.patience)
    if not isinstance(own, AnyQueue) or own._batch_shape() or callable(merged(own)[0].arrival):
        raise ValueError(f"queue must be one Queue whose arrivals do not depend on the state, not {own!r}")
    if given.patience is not None:
        own = dataclasses.replace(own, patience=given.patience)
    targets = targets_from(given, classes_of(own))
    return highest_rate(own, CandidateEvaluator(targets, check_options(given.method)))


def highest_rate(own: AnyQueue, evaluator: CandidateEvaluator) -> float:
    """Return the arrival rate up to which this queue meets the evaluator's targets."""
    queue, _ = merged(own)
    targets = evaluator.targets
    crowded = max(queue.servers, queue.steady_from or 0)  # where a law that reads the state has settled
    saturation = queue.servers / mean_services(queue.service, np.array([crowded])).item() / (queue.sources or 1)
    top = min(queue.capacity or math.inf, queue.sources or math.inf)
    impatient = bool(mean_patience(queue.patience) < math.inf)
    loses = queue.capacity is not None and queue.when_full == "lose" and (queue.sources or math.inf) > queue.capacity
    crowds = not (isinstance(queue.arrival, Discrete) and isinstance(queue.service, Discrete))
    impossible = targets.impossible(impatient, may_wait=crowds and top > queue.servers, may_lose=crowds and loses)
    impossible = impossible or targets.response_target_infeasible(queue.service)
    ceiling = saturation * (_RANGE if top < math.inf else 2**10 if impatient else 1 - 1e-6)
    if impossible:
        raise _Curve(own, targets, evaluator.report).out_of_reach(saturation / 128, impossible)
    bounds = saturation / _RANGE, ceiling
    with working("Searching"):
        curve = _Curve(own, targets, evaluator.roughly)
        rate = curve.crossing(saturation / 2, 2.0, *bounds)
        # In such a queue, shorter gaps lengthen every wait.
        monotone = top == math.inf and not (impatient or callable(queue.service))
        if rate is not None and not monotone and (broken := curve.broken_below(rate, saturation)):
            rate = curve.crossing(broken, _CLOSE_STRIDE, *bounds)
        if evaluator.estimated:
            rough, curve = curve, _Curve(own, targets, evaluator.report)
            rate = rate or saturation / 2
            start = min([rate, *(peak for peak in rough.peaks if peak < rate and not curve.met(peak))])
            rate = curve.crossing(start, _FIRST_STRIDE, *bounds)
    if rate is None:
        raise curve.out_of_reach(min(curve.measured), None)
    warn_of_inexact(curve.at(rate).result, evaluator.options)
    return math.inf if rate == ceiling > saturation else rate
