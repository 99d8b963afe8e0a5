"""`dimension`: the cheapest servers and capacity that meet some targets."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax import limits
from qjax.arguments import taking
from qjax.arguments.plans import SIZING_ORDER, DimensionArguments
from qjax.display import Printable
from qjax.distributions.laws import Discrete
from qjax.engine.evaluation import evaluate
from qjax.engine.solution import solve_problem
from qjax.errors import Refusal, TargetError, option, warn
from qjax.metrics.measures import ERROR_COLUMN, SERVICE_LEVELS, UNITS
from qjax.model.class_names import queue_of_arrivals
from qjax.model.features import FINITE_ROOM
from qjax.model.priority import AnyQueue, build_problem, merged
from qjax.progress import working
from qjax.sizing.evaluator import CandidateEvaluator, CandidateMetrics, for_a_search, warn_of_close_call
from qjax.sizing.search import ServerBounds, fewest_servers, fewest_slots, server_bounds
from qjax.sizing.targets import Target, Targets, column_of, targets_from
from qjax.solvers.options import Evaluate
from qjax.solvers.registry import check_options
from qjax.tables.sheet import with_units
from qjax.units import Unit
from qjax.validation import LEAST, as_counts, one_number, require_concrete, warn_of_mixed_units, whole

_MOST_SLOTS = 10**9  # No more waiting places are considered.
_AT_ONCE = 16  # Where each count of servers must be tried, this many are solved at once.
_LONG_WAIT = 0.1  # A wait that no target bounds is warned of from this share of a mean service on.
_LARGE_LOSS = 0.01  # A loss that no target bounds is warned of from this share on.


@dataclasses.dataclass(frozen=True)
class _Dimensioning:
    """One call of `dimension`: the queue, its targets and the costs."""

    queue: AnyQueue  # with one server
    evaluator: CandidateEvaluator
    server_cost: float
    slot_cost: float
    room: int | None  # if the user has fixed it

    @property
    def targets(self) -> Targets:
        return self.evaluator.targets

    @property
    def chooses_room(self) -> bool:
        return self.room is None and "loss_probability" in self.targets.metrics

    def sized(self, servers: Any, room: Any = None) -> AnyQueue:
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
            rooms = np.linspace(0, 2 * chosen_room + 8, 15 if task.targets.levels else 63).astype(np.int64)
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
        columns = {column_of(key, task.targets.classes): values for key, values in measures.items()}
        table = pd.DataFrame(sizes | quality | columns | {ERROR_COLUMN: candidates.error})
        table = table.drop(columns="tail_decay").dropna(subset="mean_wait")
        table = table.sort_values(["cost", "worst_ratio"], kind="stable")
        table = table[table.worst_ratio < table.worst_ratio.cummin().shift(fill_value=np.inf)].reset_index(drop=True)
        return with_units(table, task.targets.classes.with_columns(UNITS) | {"worst_ratio": Unit.NUMBER})

    @property
    def levels(self) -> dict[str, Any]:
        """The service level and the response level at their targets' times. A class without a time has NaN."""
        return self._task.targets.levels_of(self.solution)

    def _rows(self) -> list[tuple[str, Any]]:
        rows = [("servers", self.servers), ("capacity", self.capacity), ("cost", self.cost)]
        return [
            *rows,
            *self.levels.items(),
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
    for first in range(0, len(bounds.non_monotone), _AT_ONCE):
        some = bounds.non_monotone[first : first + _AT_ONCE]
        if (good := task.targets.met(task.evaluator.decide(task.sized(some, task.room)).values)).any():
            return _Cheapest(int(some[good.argmax()]), task.room, unclear=False)
    searched = np.array([bounds.monotone]), np.array([guess]), most
    fewest = fewest_servers(
        lambda _, servers: task.sized(servers, task.room), task.evaluator, task.evaluator.decide, *searched
    )
    servers = int(fewest.servers[0])
    return _Cheapest(servers, task.room, unclear=bool(fewest.unclear[0])) if servers <= most else None


def _impossible(task: _Dimensioning) -> Target | None:
    """Return a target that no size can meet, or None."""
    queue, _ = merged(task.queue)
    steady = isinstance(queue.arrival, Discrete) and isinstance(queue.service, Discrete)
    crowded = queue.sources is None and not steady  # otherwise enough servers take everyone at once
    may_wait = crowded and not task.chooses_room and task.room != 0
    may_lose = crowded and (task.chooses_room or task.room is not None)
    return task.targets.response_target_infeasible(queue.service) or task.targets.impossible(
        queue.patience is not None, may_wait, may_lose
    )


def _warn_of_what_no_target_bounds(task: _Dimensioning, solution: Any) -> None:
    """Warn if the plan meets its targets by a long wait or a large loss that has no target."""
    wait, loss = float(solution.mean_wait), float(solution.loss_probability)
    bounded, services = task.targets.metrics, wait / (float(solution.mean_response) - wait)
    if task.chooses_room and bounded == {"loss_probability"} and services > _LONG_WAIT:
        cause = (
            f"this plan keeps the loss down by a queue, whose mean wait is {wait:.3g}, or {services:.2g} of a service"
        )
        remedy = f"if nobody can wait, give {option('waiting_room', 0)}; or else add a target on the wait"
        warn(f"{cause}: {remedy}")
    if not bounded & {"loss_probability", *SERVICE_LEVELS} and loss > _LARGE_LOSS:
        message = f"this plan turns away {loss:.0%} of the arrivals, which no target bounds: add {option('max_loss')}"
        warn(message)


def _closest(task: _Dimensioning, servers: int, target: Target | None) -> TargetError:
    """Return the error for a target that cannot be met, with the best value that these servers reach."""
    rooms = None if task.room is None else np.array([task.room])
    if task.chooses_room:
        rooms = np.unique(np.geomspace(1, 64 + 4 * servers, 16).astype(np.int64) - 1)
    measures = task.evaluator.report(task.sized(servers, rooms)).values
    best = int(np.argmin(task.targets.worst(measures, target)))
    where = f"with {servers} servers" + ("" if rooms is None else f" and capacity {servers + rooms[best]}")
    return TargetError(task.targets.miss({key: values[best] for key, values in measures.items()}, where, target))


def optional_count(name: str, value: Any) -> int | None:
    """Return a user's whole number, or None if it is missing or infinite."""
    if value is None or one_number(name, value, whole(LEAST[name], endless=True)) == math.inf:
        return None
    return int(as_counts(name, value, LEAST[name], limits.CAPACITY))


def _cheapest(task: _Dimensioning, bounds: ServerBounds) -> _Cheapest:
    """Return the cheapest system, or raise the error that names the target which none meets."""
    usual = math.ceil(bounds.offered + math.sqrt(bounds.offered))
    if target := _impossible(task):
        raise _closest(task, min(usual + 2 * math.isqrt(usual) + 2, bounds.most), target)
    if task.chooses_room:
        cheapest = _with_room(task, bounds.least, bounds.most)
    else:
        cheapest = _servers_only(task, bounds, usual, bounds.most)
    if cheapest is None:
        raise _closest(task, bounds.fastest or bounds.most, None)
    return cheapest


@taking(DimensionArguments, SIZING_ORDER)
def dimension(given: DimensionArguments) -> Design:
    """Return the cheapest servers and capacity that meet every target.

    The cost is `server_cost * servers + slot_cost * (capacity - servers)`. Ties go to fewer servers, then to fewer
    slots. Without `max_loss` or `waiting_room` the room is unlimited.

    With classes, `service_level`, `max_mean_wait` and `max_abandon` are each one for all classes, or a list or a dict
    with None for a class that has none. The room is then unlimited or 0, and the whole queue must be stable.

    Args: ...

    Raises:
        TargetError: Nothing meets a target, or nothing with at most `max_servers`.

    >>> from qjax import exponential
    >>> dimension(exponential(rate=100 / 1800), exponential(mean=180), service_level=(0.8, 20)).servers
    14
    """
    return cheapest_design(given, evaluate)


def cheapest_design(given: DimensionArguments, evaluate: Evaluate) -> Design:
    """Return what `dimension` does, where `evaluate` solves the candidates."""
    require_concrete("dimension", given.arrival, given.service, given.patience)
    room, sources = optional_count("waiting_room", given.waiting_room), optional_count("sources", given.sources)
    most = limits.SERVERS
    if given.max_servers is not None:
        most = int(as_counts("max_servers", given.max_servers, 1, limits.SERVERS))
    queue, classes = queue_of_arrivals(given.arrival, given.service, given.patience, sources)
    targets = targets_from(given, classes)
    costs = one_number("server_cost", given.server_cost), one_number("slot_cost", given.slot_cost)
    bounds = server_bounds(queue, targets, room is not None, most)
    options = for_a_search(check_options(given.method), given.service, bounds.offered)
    task = _Dimensioning(queue, CandidateEvaluator(targets, options, evaluate), *costs, room=room)
    warn_of_mixed_units(bounds.offered)
    with working("Dimensioning"):
        try:
            cheapest = _cheapest(task, bounds)
        except Refusal as refusal:
            if task.chooses_room and FINITE_ROOM in str(refusal):
                cause = f"without {option('waiting_room', 0)}, {option('max_loss')} chooses a waiting room"
                raise Refusal(f"{cause}, and {refusal}") from None
            raise
        queue = task.sized(cheapest.servers, cheapest.room)
        solution = solve_problem(build_problem(queue), options, throw=True)
    _warn_of_what_no_target_bounds(task, solution.overall)
    if cheapest.unclear:
        warn_of_close_call("this plan is", "the cheapest system may be its neighbour. One more server or slot is safe")
    return Design(
        servers=queue.servers,
        capacity=queue.capacity,
        cost=task.cost(cheapest.servers, cheapest.room),
        solution=solution,
        _task=task,
    )
