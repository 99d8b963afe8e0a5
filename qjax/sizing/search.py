"""Searches over whole numbers of servers and slots, many at a time, and the bounds that they start from."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.distributions.patience import mean_patience
from qjax.metrics.measures import ERROR_COLUMN
from qjax.model.priority import AnyQueue, merged
from qjax.model.queue import Queue
from qjax.sizing.evaluator import CandidateEvaluator, CandidateMetrics
from qjax.sizing.targets import TIE, Measures, Targets

_PAST_FASTEST = 4  # Where more servers only slow each other down, this many times the fastest count are tried.
# A law that reads the state is tried on up to this many servers, about what the exact methods can take.
_MOST_SLOWING = 4096

_ROOMS_AT_ONCE = 64  # So many rooms are tried at once, and share one pass over the levels.
_SERVICE_LEVELS_AT_ONCE = 16  # The service levels of this many rooms are solved at once, each on its own.
_PILOT_SHARE = 1 / 8  # This share of many searches goes first, to show how far off the guesses are.
_PILOTS = (4, 256)  # Between these numbers of searches go first.
_RISING = ("mean_wait", "utilization", "abandon_probability")  # More room never lowers these metrics.


class ServerBounds(NamedTuple):
    """The counts of servers that a search needs to consider, from `least` to `most`."""

    offered: float  # in erlangs
    least: int
    most: int
    non_monotone: np.ndarray  # counts from `least` up to `monotone` that can carry the work, and must each be tried
    monotone: int  # from which each further server adds to the speed of all
    fastest: int | None = None  # the count that serves most, if more than that only slow each other down


def mean_services(service: Any, counts: np.ndarray) -> np.ndarray:
    """Return a law's mean with each of these numbers in the system."""
    if not callable(service):
        return np.full(len(counts), float(service.mean))

    def law(n: Any) -> tuple:
        returned = service(n, 0 * n)
        if not isinstance(returned, PhaseType) or returned._batch_shape:
            raise ValueError(f"the service function must return one PhaseType, not {returned!r}")
        return returned.initial, returned.generator

    try:
        initial, generator = map(np.asarray, jax.vmap(law)(counts))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError("the service function must be written with jax.numpy: use jnp.where, not if") from error
    usable = np.isfinite(generator).all((1, 2)) & (np.diagonal(generator, 0, 1, 2) < 0).all(1)
    means = np.full(len(counts), np.inf)  # where the function has ceased to give a law
    means[usable] = PhaseType._trusted(initial[usable], generator[usable], None).mean
    return means


def _least_rate(queue: Queue, targets: Targets, service: float) -> float:
    """Return a lower bound on the rate of arrivals. A source is away for its wait and its service too."""
    gap = float(queue.arrival.mean)  # type: ignore[union-attr]
    if queue.sources is None:
        return 1 / gap
    wait = min(targets.bound("mean_wait", math.inf), float(mean_patience(queue.patience)))
    return queue.sources / (gap + wait + service)


def server_bounds(given: AnyQueue, targets: Targets, may_lose: bool, most: int) -> ServerBounds:
    """Return the bounds on the servers of a queue with these laws, from the work that they must carry.

    With `may_lose`, its room is finite also without a target on the loss.
    """
    queue, work_shares = merged(given)
    counts = np.arange(1, min(most, _MOST_SLOWING) + 1 if callable(queue.service) else 2)
    means = mean_services(queue.service, counts)
    counts, means = (each[np.isfinite(means).cumprod() > 0] for each in (counts, means))
    if len(means) == 0:
        raise ValueError("the service function gives a negative or undefined rate at n = 1")
    alone = means[0] / float(queue.arrival.mean)  # type: ignore[union-attr]
    offered = alone if queue.sources is None else queue.sources * alone / (1 + alone)
    rate = _least_rate(queue, targets, means.max())
    if not callable(queue.service):
        least = int(targets.least_servers(rate * means[0] * work_shares, queue.patience, may_lose))
        return ServerBounds(offered=offered, least=least, most=most, non_monotone=counts[:0], monotone=least)

    speeds = counts / means
    # With unlimited room and patient customers, the speed of all the servers decides; otherwise their best may do.
    must_be_stable = not (may_lose or "loss_probability" in targets.metrics or queue.patience or queue.sources)
    best = speeds if must_be_stable else np.maximum.accumulate(speeds)
    able = counts[best > rate * targets.least_served(queue.patience, may_lose) * (1 + TIE)]
    slower = counts[1:][speeds[1:] < speeds[:-1] * (1 - TIE)]
    least = int(able.min(initial=most + 1))
    monotone = max(int(slower.max(initial=0)), least)
    ends_slowing = len(slower) > 0 and slower[-1] == counts[-1]
    fastest = int(counts[(speeds >= speeds.max() * (1 - TIE)).argmax()])
    most = (
        min(int(counts[-1]), _PAST_FASTEST * (fastest + 4)) if ends_slowing and not must_be_stable else int(counts[-1])
    )
    return ServerBounds(
        offered=offered,
        least=least,
        most=most,
        non_monotone=able[((able <= monotone) if ends_slowing else (able < monotone)) & (able <= most)],
        monotone=most + 1 if ends_slowing else monotone,
        fastest=fastest if ends_slowing or len(able) == 0 else None,
    )


class FewestServers(NamedTuple):
    """The results of several searches over servers, with one entry a search."""

    servers: np.ndarray
    values: Measures  # with those servers, and their `error_estimate` and `method`
    unclear: np.ndarray  # whether they, or one fewer, are within their error of a target


def first_guess(offered: np.ndarray) -> np.ndarray:
    """Return about what Erlang C needs for 80% within a ninth of the mean service."""
    return offered + 0.8 * offered**0.45


def _bracket(
    measure: Callable[[np.ndarray, np.ndarray], CandidateMetrics],
    targets: Targets,
    least: np.ndarray,
    guess: np.ndarray,
    most: int,
) -> FewestServers:
    """Return the fewest servers from `least` to `most` that meet the targets, for several searches at once.

    Each strides from its guess until it has a bracket, and then halves it. `measure(rows, servers)` solves one
    candidate for each of those searches.
    """
    failing, meeting = np.minimum(least - 1, most), np.full(len(least), most + 1)
    failing_is_unclear, meeting_is_unclear = np.zeros(len(least), bool), np.zeros(len(least), bool)
    trial, stride, best = np.ceil(guess).astype(np.int64), 1, Measures()
    while len(rows := np.flatnonzero(meeting - failing > 1)):
        servers = np.clip(trial[rows], failing[rows] + 1, meeting[rows] - 1)
        measured = measure(rows, servers)
        good = targets.met(measured.values)
        meeting[rows[good]], failing[rows[~good]] = servers[good], servers[~good]
        unclear = targets.unclear(measured.values, measured.abs_errors) & ~np.isnan(measured.values["mean_wait"])
        meeting_is_unclear[rows[good]], failing_is_unclear[rows[~good]] = unclear[good], unclear[~good]
        for name, values in (
            measured.values | {ERROR_COLUMN: measured.error, "method": measured.result.diagnosis.method}
        ).items():
            best.setdefault(name, np.full(len(least), np.nan))[rows[good]] = values[good]
        middle = (failing[rows] + meeting[rows]) // 2
        trial[rows] = np.where(good, np.maximum(servers - stride, middle), np.minimum(servers + stride, middle))
        stride = min(2 * stride, most)
    return FewestServers(servers=meeting, values=best, unclear=failing_is_unclear | meeting_is_unclear)


def fewest_servers(
    queues: Callable[[np.ndarray, np.ndarray], AnyQueue],
    evaluator: CandidateEvaluator,
    settle: Callable[[AnyQueue], CandidateMetrics],
    least: np.ndarray,
    guess: np.ndarray,
    most: int,
) -> FewestServers:
    """Return the fewest servers that meet the targets, or `most` + 1. With the same waiting room, more never hurt.

    `queues(rows, servers)` makes one candidate for each of those searches. A rough search comes first. Unless it was
    exact, `settle` then solves its winner, the neighbour, and whatever more those two call for.
    """
    near = min(most, 4 * int(np.maximum(guess, least).max()) + 64)  # a rough answer that is nonsense must not lead far

    def search_roughly(rows: np.ndarray, guess: np.ndarray) -> FewestServers:
        return _bracket(
            lambda some, servers: evaluator.roughly(queues(rows[some], servers)),
            evaluator.targets,
            least[rows],
            guess,
            near,
        )

    if (pilots := min(int(_PILOT_SHARE * len(guess)), _PILOTS[1])) >= _PILOTS[0]:
        pilot = np.argsort(guess)[np.linspace(0, len(guess) - 1, pilots).astype(int)]
        guess = np.interp(guess, guess[pilot], search_roughly(pilot, guess[pilot]).servers).round()
    rough = search_roughly(np.arange(len(guess)), guess)
    if not evaluator.estimated and (near == most or rough.servers.max() <= near):
        return rough
    return _bracket(lambda *which: settle(queues(*which)), evaluator.targets, least, rough.servers, most)


def fewest_slots(measure: Callable[[np.ndarray, bool], CandidateMetrics], targets: Targets, most: int) -> int | None:
    """Return the least waiting room, up to `most`, in which one count of servers meets the targets.

    Loss falls with the room, and waits rise. The service level does both, so from the least room that meets the loss
    target it is followed slot by slot, until even those admitted wait too long.
    `measure(rooms, with_service_level)` solves some rooms, which costs little more than one.
    """
    low, high, reach = 0, most + 1, _ROOMS_AT_ONCE  # the room that settles the loss is in [low, high]
    rising, feasible = targets.on(*_RISING), False
    while low < high:
        rooms = np.unique(np.linspace(low, min(high - 1, low + reach - 1), _ROOMS_AT_ONCE).astype(np.int64))
        values, abs_errors, _ = measure(rooms, False)
        out_of_reach = rising.surely_missed(values, abs_errors) | np.isnan(values["mean_wait"])
        settled = targets.on("loss_probability").met(values) | out_of_reach
        first = int(settled.argmax()) if settled.any() else len(rooms)
        if first > 0:
            low = int(rooms[first - 1]) + 1
        if settled.any():
            high = int(rooms[first])
            feasible = bool(targets.on("loss_probability", *_RISING).met(values)[first])
        reach *= 8
    if not feasible or not targets.levels:
        return high if feasible else None
    step = 1
    while high <= most:
        values, abs_errors, _ = measure(np.arange(high, min(high + step, most + 1)), True)
        if (good := targets.met(values)).any():
            return high + int(good.argmax())
        out_of_reach = rising.surely_missed(values, abs_errors)
        for target in targets.levels:
            of_admitted = (values[target.key] + abs_errors[target.key]) / (1 - values["loss_probability"])
            out_of_reach |= ~(of_admitted >= target.bound * (1 - TIE))
        if out_of_reach.any():
            return None
        high, step = high + step, _SERVICE_LEVELS_AT_ONCE
    return None
