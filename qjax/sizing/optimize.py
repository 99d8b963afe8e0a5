"""`optimize`: the cheapest continuous parameters, servers and capacity."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax import limits as size_limits
from qjax.display import Printable
from qjax.engine.selection import require_answerable
from qjax.engine.solution import Solution, solve, solve_problem
from qjax.errors import SolveError, Status, TargetError, figure, option, warn
from qjax.model.class_names import classes_of
from qjax.model.priority import build_problem
from qjax.numerics.arrays import take
from qjax.progress import working
from qjax.sizing.objective import NEEDS_VALUES, Objective, Scorer, compiled_scorer, plain_scorer
from qjax.sizing.search_space import Box, Region, SizeGrid, plain_sizes
from qjax.sizing.size_probe import NeedsWholeSizes, bounds_of_queues, smooth_regions
from qjax.sizing.size_search import OutOfTime, SizeSearch, Trials, largest_excess
from qjax.sizing.targets import Targets, targets_by_metric
from qjax.solvers.options import Options
from qjax.solvers.registry import check_options
from qjax.validation import POSITIVE_OR_ENDLESS, one_number, require_concrete, warn_of_mixed_units

_log = logging.getLogger(__name__)

_FEW_CANDIDATES = 100  # Up to this many candidates are all tried, which takes no longer than a search by real sizes.
# With fewer candidates in the average region, steps leave a gradient in the sizes nothing to do.
_CANDIDATES_A_REGION = 4
_LONG_SECONDS = 600  # The user is told beforehand if trying every candidate takes longer.
_MOST_CONFIRMED = 20  # So many trials are solved in full, before the limits count as out of reach.
_MOST_ROUNDS = 3  # After a full solve has moved the limits, the search descends again at most this often.
_DESCENDED_AGAIN = 8  # So many of the best candidates descend in each such round.
_PLACED = 1e-4  # This relative error in a limit is not worth another round, if it errs on the safe side.
_NEAR_A_LIMIT = -1.0  # Below this excess, the error of a metric says nothing of its error at the limit.
_OVERSHOOT = 0.05  # A correction goes this share further to the safe side, since it was measured at the winner before.
_RIVALS_MARGIN = 2  # Another candidate's scores may have this many times the errors of a fixed width at the winner.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum(Printable):
    """The cheapest system found. Made by `optimize`.

    Attributes:
        params: The continuous parameters by name: a number, or an array where the bounds are arrays.
        servers, capacity, cost: Its size and its cost.
        solution: Its steady state, from a solve of its own.
        history: One row a solve: the parameters, `step`, `servers`, `capacity`, `cost` and `feasible`. Sizes may lie
            between the candidates. A row is `feasible` if it is a candidate, and keeps the limits.
    """

    params: dict[str, Any]
    servers: int
    capacity: int | None
    cost: float
    solution: Solution
    history: pd.DataFrame

    def _rows(self) -> list[tuple[str, Any]]:
        sizes = [(name, getattr(self, name)) for name in ("servers", "capacity", "cost")]
        metrics = [row for row in self.solution._rows() if row[0] not in ("tail_decay", "status")]
        return [*self.params.items(), *sizes, *metrics, ("solves", len(self.history))]


def _history(search: SizeSearch) -> pd.DataFrame:
    """Return the table that the user gets as `Optimum.history`."""
    trials = search.trials()

    def whole_if_all_are(sizes: np.ndarray) -> np.ndarray:
        return sizes.astype(np.int64) if np.isfinite(sizes).all() and (sizes == sizes.round()).all() else sizes

    facts = {
        "step": trials.step,
        "servers": whole_if_all_are(trials.servers),
        "capacity": whole_if_all_are(trials.capacity),
        "cost": trials.scores[:, 0],
        "feasible": trials.is_candidate & (largest_excess(trials.scores) == 0),
    }
    return pd.DataFrame(search.objective.box.columns(trials.x) | facts)


def _capacities_by_room(grid: SizeGrid) -> dict[bool, np.ndarray]:
    """Return the candidate capacities by whether they are finite, since each kind of room has its own program."""
    is_finite = grid.capacities < np.inf
    return {bool(kind): grid.capacities[is_finite == kind] for kind in np.unique(is_finite)}


def _scorers_of_real_sizes(objective: Objective, grid: SizeGrid) -> tuple[dict[bool, Scorer], list[Region]]:
    """Return the scorers of real sizes, and the regions in which those may move. Raise if the sizes must be whole."""
    probed = {kind: smooth_regions(objective, grid.servers, rooms) for kind, rooms in _capacities_by_room(grid).items()}
    regions = [region for of_kind, _ in probed.values() for region in of_kind]
    if _CANDIDATES_A_REGION * len(regions) > grid.count:
        raise NeedsWholeSizes("nearly every size is a step")
    scorers = {
        kind: compiled_scorer(objective, (of_kind[0].least_servers, of_kind[0].most_capacity), bounds, real=True)
        for kind, (of_kind, bounds) in probed.items()
    }
    return scorers, regions


def _scorers_of_whole_sizes(objective: Objective, grid: SizeGrid) -> dict[bool, Scorer]:
    """Return scorers that hand the user's functions whole sizes, which are traced if the functions can take that."""
    candidates, scorers = grid.coarse_to_fine(), {}
    for kind in _capacities_by_room(grid):
        servers, capacity = candidates[(candidates[:, 1] < np.inf) == kind].T
        try:
            bounds = bounds_of_queues(objective, servers.astype(int), capacity.astype(int) if kind else capacity)
            scorers[kind] = compiled_scorer(objective, (servers[0], capacity[0]), bounds, real=False)
        except NEEDS_VALUES:
            scorers[kind] = plain_scorer(objective)
    return scorers


def _tries_all(grid: SizeGrid) -> str:
    return f"build, cost or the kind of queue needs whole sizes, so all {grid.count:,} candidates must be tried"


def _prepared(objective: Objective, grid: SizeGrid, deadline: float) -> tuple[SizeSearch, Callable[[], None]]:
    """Return a search, and the function that runs it: by real sizes where that pays and is possible."""
    if grid.count > _FEW_CANDIDATES:
        try:
            scorers, regions = _scorers_of_real_sizes(objective, grid)
        except NEEDS_VALUES as error:
            _log.info("every candidate is tried, since real sizes gave %r", error)
            if len(grid.servers) * len(grid.capacities) > size_limits.CANDIDATES:
                remedy = "give ranges with a larger step, or write both smoothly with jax.numpy"
                raise ValueError(f"{_tries_all(grid)}, which is too many: {remedy}") from error
        else:
            search = SizeSearch(objective, grid, scorers, deadline)
            return search, lambda: search.branch_and_bound(regions)

    search = SizeSearch(objective, grid, _scorers_of_whole_sizes(objective, grid), deadline)
    started, has_warned = time.monotonic(), False

    def warn_of_long_search(done: int) -> None:
        nonlocal has_warned
        seconds = (time.monotonic() - started) * (grid.count - done) / done
        if seconds > _LONG_SECONDS and deadline == np.inf and not has_warned:
            remedy = f"write both smoothly with jax.numpy, or give {option('time_limit')}"
            warn(f"{_tries_all(grid)}, which may take {seconds / 60:,.0f} minutes more: {remedy}")
            has_warned = True

    return search, lambda: search.try_every_candidate(warn_of_long_search)


class _Confirmed(NamedTuple):
    """A trial with a full solve of its own."""

    trial: Trials
    solution: Solution
    scores: np.ndarray  # by that solve

    @property
    def is_feasible(self) -> bool:
        return bool(largest_excess(self.scores[None])[0] == 0)

    @property
    def errors(self) -> np.ndarray:
        """What the trial's scores lack."""
        return self.scores - self.trial.scores


def _confirm(search: SizeSearch, trial: Trials) -> _Confirmed:
    """Return a trial at a candidate, solved in full."""
    objective, sizes = search.objective, plain_sizes(trial.servers.item(), trial.capacity.item())
    is_rough = search.scorers[sizes[1] is not None].is_rough
    problem = build_problem(objective.queue(trial.x, *sizes))
    solution = solve_problem(problem, Options(objective.method, convergent_first=is_rough), throw=True)
    return _Confirmed(trial, solution, scores=np.asarray(objective.scores(trial.x, *sizes, solution)))


def _confirmed_best(search: SizeSearch) -> _Confirmed | None:
    """Return the best trial, solved in full; or None if it is past the limits."""
    best = search.best_of_each()
    return _confirm(search, take(best, 0)) if largest_excess(best.scores)[0] == 0 else None


def _correct(search: SizeSearch, confirmed: _Confirmed) -> None:
    """Move the search's limits by what a full solve has shown of those that it is near."""
    is_near = np.maximum(confirmed.scores, confirmed.trial.scores) > _NEAR_A_LIMIT
    shift = np.where(is_near & (np.arange(len(is_near)) > 0), confirmed.errors, 0)
    search.correct(search.offsets + shift + _OVERSHOOT * np.abs(shift))


def _placed(search: SizeSearch) -> _Confirmed | None:
    """Descend again while a full solve of the winner shows that a fixed width has misplaced the limits that it meets.

    Return that winner once they are in place.
    """
    for _ in range(_MOST_ROUNDS):
        if (confirmed := _confirmed_best(search)) is None:
            break
        is_tight = confirmed.trial.scores[1:] > confirmed.errors[1:]
        if confirmed.is_feasible and not (is_tight & (confirmed.errors[1:] < -_PLACED)).any():
            return confirmed
        _correct(search, confirmed)
        search.descend_again(_DESCENDED_AGAIN)
    return None


def _first_feasible(search: SizeSearch) -> _Confirmed | None:
    """Return the cheapest trial that a full solve finds within the limits, without a further descent."""
    for _ in range(_MOST_CONFIRMED):
        confirmed = _confirmed_best(search)
        if confirmed is None or confirmed.is_feasible:
            return confirmed
        _correct(search, confirmed)
    return None


def _beside_rivals(search: SizeSearch, winner: _Confirmed) -> _Confirmed:
    """Return the cheapest by full solves, of the winner and the candidates that the errors of its trial leave open."""
    trials, margins = search.best_of_each(), _RIVALS_MARGIN * np.abs(winner.errors)
    is_other = (trials.servers != winner.trial.servers) | (trials.capacity != winner.trial.capacity)
    may_be_feasible = largest_excess(trials.scores - margins) == 0
    rivals = np.flatnonzero(is_other & may_be_feasible)
    for row in rivals[np.argsort(trials.scores[rivals, 0])][:_MOST_CONFIRMED]:
        if trials.scores[row, 0] - margins[0] >= winner.trial.scores[0]:
            break
        rival = _confirm(search, take(trials, row))
        if rival.is_feasible and rival.scores[0] < winner.scores[0]:
            winner = rival
    return winner


def _nothing_feasible(search: SizeSearch) -> SolveError:
    """Return the error that names the limit which the nearest candidate misses."""
    objective, trials = search.objective, search.best_of_each()
    is_any_solved = np.isfinite(trials.scores[0]).all()
    nearest = take(trials, 0 if is_any_solved else int(trials.servers.argmax()))
    servers, capacity = plain_sizes(nearest.servers.item(), nearest.capacity.item())
    try:
        solution = solve(objective.queue(nearest.x, servers, capacity), objective.method)
    except SolveError as error:
        return TargetError(
            f"no candidate can be solved within the bounds; with {servers} servers, {error}", error.status
        )
    if not is_any_solved:
        return SolveError("cost, or a metric in limits, is undefined or infinite for every candidate", Status.INVALID)
    batch, targets = solution.overall.status.shape, objective.targets
    limit, scenario = divmod(int(nearest.scores[1:].argmax()), math.prod(batch))
    target = targets.each[limit]
    params = [f"{key} = {value:.6g}" for key, value in objective.box.columns(nearest.x).items()]
    where = ", ".join([f"{servers} servers", f"capacity {capacity}", *params])
    if batch:
        where += f", at index {tuple(map(int, np.unravel_index(scenario, batch)))} of the batch"
    value = float(targets.measured_in(solution)[target.key].ravel()[scenario])
    closest = f"the closest value reached is {figure(value, 6)}, with {where}"
    return TargetError(f"{targets.whose(target)}the limit {target.metric} = {target.bound:g} cannot be met: {closest}")


def _warn_at_an_edge(optimum: Optimum, grid: SizeGrid) -> None:
    """Tell of a winner with the fewest or the most servers or capacity among several, if it could go further."""
    for name, values, least_possible in (("servers", grid.servers, 1), ("capacity", grid.capacities, optimum.servers)):
        won = getattr(optimum, name)
        at_top, at_bottom = won == values[-1], won == values[0] and won > least_possible
        if len(values) > 1 and (at_top or at_bottom):
            edge, further = ("highest", "higher") if at_top else ("lowest", "lower")
            cause = f"the best {name}, {won:,}, is the {edge} of the candidates, at their edge"
            warn(f"{cause}: a cheaper system may lie beyond, so add {further} ones")


def _optimum(search: SizeSearch, winner: _Confirmed) -> Optimum:
    """Return the result, with a warning if it lies on the edge of the candidates or its load suggests mixed units."""
    trial, solution = winner.trial, winner.solution
    servers, capacity = plain_sizes(trial.servers.item(), trial.capacity.item())
    params = search.objective.box.values(trial.x)
    optimum = Optimum(
        params={name: value if value.ndim else float(value) for name, value in params.items()},
        servers=servers,
        capacity=capacity,
        cost=float(winner.scores[0]),
        solution=solution,
        history=_history(search),
    )
    _warn_at_an_edge(optimum, search.grid)
    whole = solution.overall
    served = 1 - np.asarray(whole.loss_probability) - np.asarray(whole.abandon_probability)
    warn_of_mixed_units(float(np.max(np.asarray(whole.utilization) * servers / served)), servers)
    return optimum


def optimize(
    build: Callable,
    cost: Callable,
    params: dict[str, tuple[Any, Any]],
    *,
    servers: Any,
    capacity: Any = None,
    limits: dict[str, Any] | None = None,
    method: str = "auto",
    time_limit: float | None = None,
) -> Optimum:
    """Return the parameters, servers and capacity with the least cost that keep within the limits.

    Among more than 100 candidates it descends along the gradient in the parameters and the sizes together, and then
    settles on a candidate that none of its neighbours beats. Fewer candidates are all tried, each with a descent in the
    parameters, and so are any number if `build` or `cost` needs whole sizes. The result is a local optimum in whatever
    is descended on, and the global one if the problem is convex.

    Args:
        build: `(p, servers, capacity) -> Queue`, where `p` maps the parameters' names to their values. It may return a
            batch, such as scenarios that share the sizes, and each of its queues must then keep the limits. It may
            return a `PriorityQueue`, whose candidates are all tried.
        cost: `(p, servers, capacity, solution) -> scalar`. Write both with `jax.numpy`, so that they take real sizes.
        params: The bounds `(low, high)` of each parameter. If those are arrays, so is the parameter.
        servers: The candidates: a number or several.
        capacity: The candidates; None is unlimited. Those below the servers are skipped.
        limits: The most that each scalar metric may be. `"service_level": (0.8, t)` is a least share within t,
            and so is `"response_level"`. With classes, a limit on the service level, the mean wait or the abandonment
            is one for every class or a list with one for each, as in `dimension`. The others are on all arrivals.
        method: As in `solve`.
        time_limit: Seconds, after which it returns the best system so far, and warns. Compiling is not cut short.

    Raises:
        TargetError: No candidate keeps within the limits.
    """
    check_options(method)
    seconds = np.inf if time_limit is None else one_number("time_limit", time_limit, POSITIVE_OR_ENDLESS)
    deadline = time.monotonic() + seconds
    objective = Objective(build, cost, Box(params), Targets(()), method)
    grid = SizeGrid(servers, capacity)
    # A fault in `build` is the user's to see as it is, and not as a need for whole sizes.
    example = objective.queue(objective.uniform_position(0.5), *plain_sizes(grid.servers[0], grid.capacities[-1]))
    require_concrete("optimize", params, example)
    objective = dataclasses.replace(objective, targets=targets_by_metric(limits or {}, classes_of(example)))
    require_answerable(objective.targets.classes.features, objective.targets.times())

    with working("Optimising"):
        search, run = _prepared(objective, grid, deadline)
        try:
            run()
            winner = _placed(search) or _first_feasible(search)
        except OutOfTime:
            search.round_the_best()
            cause = f"{option('time_limit')} ended the search after {search.solves:,} solves"
            if (winner := _first_feasible(search)) is None:
                raise TargetError(f"{cause}, of which none was within the limits: allow more time") from None
            warn(f"{cause}: this is the best system so far, and a cheaper one may exist")
            return _optimum(search, winner)
        if winner is None:
            raise _nothing_feasible(search)
        if search.is_unsettled:
            warn("the descent stopped before it settled, so a cheaper system may exist")
        return _optimum(search, _beside_rivals(search, winner))
