"""`dimension`: the cheapest servers and capacity that meet some targets."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax import limits
from qjax.display import Printable
from qjax.distributions.laws import Discrete, Law
from qjax.distributions.patience import one_patience
from qjax.engine.solution import Solution
from qjax.errors import Refusal, TargetError, option, warn
from qjax.metrics.measures import ERROR_COLUMN, SERVICE_LEVELS
from qjax.model.class_names import ByClass, ClassNames, class_names
from qjax.model.priority import PriorityQueue, build_classes, class_loads
from qjax.model.queue import Queue, StateDependent
from qjax.numerics.arrays import Numbers
from qjax.progress import working
from qjax.sizing.classes import ClassTargets, evaluator_for, planning_targets
from qjax.sizing.evaluator import (
    Candidate,
    CandidateEvaluator,
    CandidateMetrics,
    final_solution,
    for_a_search,
    warn_of_close_call,
)
from qjax.sizing.search import ServerBounds, fewest_servers, fewest_slots, server_bounds
from qjax.sizing.targets import Targets
from qjax.solvers.options import check_options
from qjax.validation import LEAST, as_counts, one_number, require_concrete, warn_of_mixed_units, whole

_MOST_SLOTS = 10**9  # waiting places that are considered
_AT_ONCE = 16  # counts of servers, where each must be tried
_LONG_WAIT = 0.1  # of a mean service, from which a wait that no target bounds is warned of
_LARGE_LOSS = 0.01  # from which a loss that no target bounds is warned of


@dataclasses.dataclass(frozen=True)
class _Dimensioning:
    """One call of `dimension`: the queue, its targets and the costs."""

    queue: Any  # a `Queue` or a `PriorityQueue`, with one server
    evaluator: CandidateEvaluator
    server_cost: float
    slot_cost: float
    room: int | None  # if the user has fixed it

    @property
    def targets(self) -> Targets:
        return self.evaluator.targets

    @property
    def chooses_room(self) -> bool:
        return self.room is None and "loss_probability" in self.targets.bounds

    def sized(self, servers: Any, room: Any = None) -> Candidate:
        return dataclasses.replace(self.queue, servers=servers, capacity=None if room is None else servers + room)

    def cost(self, servers: Any, room: Any) -> Any:
        return self.server_cost * servers + (0 if room is None else self.slot_cost * room)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design(Printable):
    """The cheapest system that meets the targets. Made by `dimension`.

    Attributes:
        servers, capacity, cost: Its size and price. `capacity` is None for unlimited room.
        solution: Its steady state; with priority classes, a `PrioritySolution`.
    """

    servers: int
    capacity: int | None
    cost: float
    solution: Any
    _task: _Dimensioning

    @functools.cached_property
    def frontier(self) -> pd.DataFrame:
        """The systems near this one that no cheaper one beats, by rising cost.

        Quality is `worst_ratio`, the largest of the metrics over their targets; `meets` says that it is at most 1.
        """
        task, reach = self._task, 3 + math.isqrt(self.servers) // 2
        servers, room = np.arange(max(self.servers - reach, 1), self.servers + reach + 1), None
        if task.room is not None:
            room = np.full(len(servers), task.room)
        elif self.capacity is not None:
            chosen_room = self.capacity - self.servers
            rooms = np.linspace(0, 2 * chosen_room + 8, 15 if task.targets.times else 63).astype(np.int64)
            servers, room = (
                axis.ravel() for axis in np.meshgrid(servers, np.union1d(rooms, chosen_room), indexing="ij")
            )
        candidates = task.evaluator.report(task.sized(servers, room))
        measures = candidates.values
        sizes = {
            "servers": servers,
            "capacity": np.inf if room is None else servers + room,
            "cost": task.cost(servers, room),
        }
        quality = {"worst_ratio": task.targets.worst(measures), "meets": task.targets.met(measures)}
        table = pd.DataFrame(sizes | quality | measures | {ERROR_COLUMN: candidates.error})
        table = table.drop(columns="tail_decay").dropna(subset="mean_wait")
        table = table.sort_values(["cost", "worst_ratio"], kind="stable")
        return table[table.worst_ratio < table.worst_ratio.cummin().shift(fill_value=np.inf)].reset_index(drop=True)

    def _levels(self) -> dict[str, Any]:
        """Return the levels that have targets. With classes, one without a time of its own has NaN."""
        targets = self._task.targets
        if isinstance(targets, ClassTargets) and targets.times:
            levels = self.solution.service_level(np.nan_to_num(targets.within))
            return {"service_level": np.where(targets.within >= 0, levels, np.nan)}
        return {name: self.solution._level(name, time) for name, time in targets.times.items()}

    def _rows(self) -> list[tuple[str, Any]]:
        rows = [("servers", self.servers), ("capacity", self.capacity), ("cost", self.cost)]
        return [
            *rows,
            *self._levels().items(),
            *(row for row in self.solution._rows() if row[0] not in ("tail_decay", "status")),
        ]


class _Cheapest(NamedTuple):
    """The winner of a search. `room` is its waiting places, or None for unlimited room."""

    servers: int
    room: int | None
    unclear: bool  # this system, or a cheaper one, is within its error of a target


def _with_room(task: _Dimensioning, least: int, most: int) -> _Cheapest | None:
    """Return the cheapest servers and waiting room. Servers are added for as long as they alone cost less."""
    best, cheapest = None, math.inf
    unclear: list[tuple[float, int, int]] = []

    def decide(servers: int, rooms: np.ndarray, waits: bool) -> CandidateMetrics:
        candidates = task.evaluator.decide(task.sized(servers, rooms), waits)
        close = task.targets.unclear(candidates.values, candidates.abs_errors)
        unclear.extend((task.cost(servers, room), servers, room) for room in rooms[close].tolist())
        return candidates

    for servers in range(least, most + 1):
        # Ties go to fewer servers, also where rounding would break them.
        spare = cheapest * (1 - 1e-12) - task.cost(servers, 0)
        if spare <= 0:
            break
        affordable = math.ceil(min(spare / task.slot_cost, _MOST_SLOTS)) - 1 if task.slot_cost else _MOST_SLOTS
        room = fewest_slots(functools.partial(decide, servers), task.targets, affordable)
        if room is not None:
            best, cheapest = (servers, room), task.cost(servers, room)
    return best and _Cheapest(*best, unclear=any(each <= (cheapest, *best) for each in unclear))


def _servers_only(task: _Dimensioning, bounds: ServerBounds, guess: int, most: int) -> _Cheapest | None:
    """Return the fewest servers up to `most` that meet the targets in the given room, or None."""
    for some in (
        np.split(bounds.non_monotone, range(_AT_ONCE, len(bounds.non_monotone), _AT_ONCE))
        if len(bounds.non_monotone)
        else ()
    ):
        if (good := task.targets.met(task.evaluator.decide(task.sized(some, task.room)).values)).any():
            return _Cheapest(int(some[good.argmax()]), task.room, unclear=False)
    searched = np.array([bounds.monotone]), np.array([guess]), most
    fewest = fewest_servers(
        lambda _, servers: task.sized(servers, task.room), task.evaluator, task.evaluator.decide, *searched
    )
    servers = int(fewest.servers[0])
    return _Cheapest(servers, task.room, unclear=bool(fewest.unclear[0])) if servers <= most else None


def _impossible(task: _Dimensioning) -> str | None:
    """Return the name of a target that no size can meet, or None."""
    queue = task.queue
    if isinstance(queue, PriorityQueue):
        return task.targets.impossible(queue.patience is not None, may_wait=True)
    steady = isinstance(queue.arrival, Discrete) and isinstance(queue.service, Discrete)
    crowded = queue.sources is None and not steady  # otherwise enough servers take everyone at once
    may_wait = crowded and not task.chooses_room and task.room != 0
    may_lose = crowded and (task.chooses_room or task.room is not None)
    return task.targets.response_target_infeasible(queue.service) or task.targets.impossible(
        queue.patience is not None, may_wait, may_lose
    )


def _warn_of_what_no_target_bounds(task: _Dimensioning, solution: Solution) -> None:
    """Warn if the plan meets its targets by a long wait or a large loss that has no target."""
    wait, loss = float(solution.mean_wait), float(solution.loss_probability)
    bounded, services = set(task.targets.bounds), wait / (float(solution.mean_response) - wait)
    if task.chooses_room and bounded == {"loss_probability"} and services > _LONG_WAIT:
        cause = (
            f"this plan keeps the loss down by a queue, whose mean wait is {wait:.3g}, or {services:.2g} of a service"
        )
        remedy = f"if nobody can wait, give {option('waiting_room', 0)}; or else add a target on the wait"
        warn(f"{cause}: {remedy}")
    if not bounded & {"loss_probability", *SERVICE_LEVELS} and loss > _LARGE_LOSS:
        message = f"this plan turns away {loss:.0%} of the arrivals, which no target bounds: add {option('max_loss')}"
        warn(message)


def _closest(task: _Dimensioning, servers: int, name: str | None) -> TargetError:
    """Return the error for a target that cannot be met, with the best value that these servers reach."""
    rooms = None if task.room is None else np.array([task.room])
    if task.chooses_room:
        rooms = np.unique(np.geomspace(1, 64 + 4 * servers, 16).astype(np.int64) - 1)
    measures = task.evaluator.report(task.sized(servers, rooms)).values
    best = int(np.argmin(task.targets.worst(measures, name)))
    where = f"with {servers} servers" + ("" if rooms is None else f" and capacity {servers + rooms[best]}")
    return TargetError(task.targets.miss({key: values[best] for key, values in measures.items()}, where, name))


def _count(name: str, value: Any) -> int | None:
    """Return a user's whole number, or None if it is missing or infinite."""
    if value is None or one_number(name, value, whole(LEAST[name], endless=True)) == math.inf:
        return None
    return int(as_counts(name, value, LEAST[name], limits.CAPACITY))


def _priority_queue(rates: Any, service: Any, patience: Any, **uncovered: Any) -> tuple[PriorityQueue, ClassNames]:
    """Return the queue with these rates, which are a list or a dict by name, and its classes."""
    for name, value in uncovered.items():
        if _count(name, value) is not None:
            raise Refusal(f"priority classes are not planned with {option(name)}: leave it out, or use simulate")
    queue = PriorityQueue(list(rates.values()) if isinstance(rates, Mapping) else rates, service, 1, patience=patience)
    if queue._batch_shape():
        raise ValueError("dimension takes one queue: give one rate for each class, and laws that are no batch")
    names = rates if isinstance(rates, Mapping) else range(1, len(queue.rates) + 1)
    return queue, class_names("arrival", [str(name) for name in names])


def _class_bounds(queue: PriorityQueue, targets: Targets, most: int) -> ServerBounds:
    loads = np.prod(class_loads(queue), 0)
    least = int(targets.least_servers(loads, queue.patience))
    return ServerBounds(offered=loads.sum(), least=least, most=most, non_monotone=np.zeros(0, int), monotone=least)


def dimension(
    arrival: Law | Numbers | Mapping[str, float],
    service: Law | StateDependent | Sequence[Law],
    *,
    max_loss: float | None = None,
    max_mean_wait: ByClass[float] = None,
    service_level: ByClass[tuple[float, float]] = None,
    max_utilization: float | None = None,
    max_abandon: ByClass[float] = None,
    patience: Any = None,
    server_cost: float = 1,
    slot_cost: float = 0,
    max_servers: int | None = None,
    method: str = "auto",
    response_level: tuple[float, float] | None = None,
    waiting_room: int | None = None,
    sources: int | None = None,
) -> Design:
    """Return the cheapest servers and capacity that meet every target.

    The cost is `server_cost * servers + slot_cost * (capacity - servers)`. Ties go to fewer servers, then to fewer
    slots. Without `max_loss` the room is unlimited. `service_level=(0.8, t)` asks that 80% start their service
    within t, and `response_level=(0.95, t)` that 95% have ended it.

    Args:
        arrival: A law; or the Poisson rates of priority classes, the most urgent first, as a list or a dict by name.
            Then `service_level`, `max_mean_wait` and `max_abandon` are each one for all classes, or a list or a dict
            with None for a class that has none. The room is unlimited, and the whole queue must be stable.
        service: A law, or a function as in `Queue` whose n is the count of busy servers.
        patience: A mean or a law, as in `Queue`. A law needs unlimited room.
        waiting_room: Fixes the places, so that only the servers are chosen. With 0 nobody can wait.
        sources: A finite population, as in `Queue`.

    Raises:
        TargetError: Nothing meets a target, or nothing with at most `max_servers`.

    >>> from qjax import exponential
    >>> dimension(exponential(rate=100 / 1800), exponential(mean=180), service_level=(0.8, 20)).servers
    14
    """
    require_concrete("dimension", arrival, service, patience)
    room = _count("waiting_room", waiting_room)
    most = limits.SERVERS if max_servers is None else int(as_counts("max_servers", max_servers, 1, limits.SERVERS))
    queue: Any
    if isinstance(arrival, Mapping | list | tuple) or getattr(arrival, "ndim", 0) > 0:
        by_class = patience if isinstance(patience, list | tuple) else one_patience(patience)
        queue, classes = _priority_queue(arrival, service, by_class, waiting_room=waiting_room, sources=sources)
        build_classes(queue)  # which refuses what cannot be solved
    else:
        for side, law in (("arrival", arrival), ("service", service)):
            if not (callable(law) and side == "service") and (not isinstance(law, Law) or law._batch_shape):
                raise ValueError(f"{side} must be one law, such as from_moments(mean, cv), not {law!r}")
        given = {"patience": one_patience(patience), "sources": _count("sources", sources)}
        queue, classes = Queue(arrival, service, 1, **given, steady_from=0), None  # type: ignore[arg-type]
    targets = planning_targets(
        classes,
        max_loss=max_loss,
        max_mean_wait=max_mean_wait,
        max_utilization=max_utilization,
        max_abandon=max_abandon,
        service_level=service_level,
        response_level=response_level,
    )
    costs = one_number("server_cost", server_cost), one_number("slot_cost", slot_cost)
    bounds = _class_bounds(queue, targets, most) if classes else server_bounds(queue, targets, room is not None, most)
    evaluator = evaluator_for(targets, for_a_search(check_options(method), service, bounds.offered))
    task = _Dimensioning(queue, evaluator, *costs, room=room)
    most = bounds.most
    warn_of_mixed_units(bounds.offered)
    usual = math.ceil(bounds.offered + math.sqrt(bounds.offered))
    if name := _impossible(task):
        raise _closest(task, min(usual + 2 * math.isqrt(usual) + 2, most), name)
    with working("Dimensioning"):
        cheapest = (
            _with_room(task, bounds.least, most) if task.chooses_room else _servers_only(task, bounds, usual, most)
        )
        if cheapest is None:
            raise _closest(task, bounds.fastest or most, None)
        queue = task.sized(cheapest.servers, cheapest.room)
        solution = final_solution(queue, task.evaluator.options)
    if isinstance(solution, Solution):
        _warn_of_what_no_target_bounds(task, solution)
    if cheapest.unclear:
        warn_of_close_call("this plan is", "the cheapest system may be its neighbour. One more server or slot is safe")
    return Design(
        servers=queue.servers,
        capacity=queue.capacity,
        cost=task.cost(cheapest.servers, cheapest.room),
        solution=solution,
        _task=task,
    )
