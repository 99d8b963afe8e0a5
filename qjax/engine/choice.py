"""Which methods can take a queue, and which of them `auto` prefers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qjax.engine.methods import AUTO, METHODS, candidates
from qjax.engine.options import Options
from qjax.errors import Refusal
from qjax.metrics.questions import RESPONSES, TIMES, WAITS
from qjax.model.chain import Shape
from qjax.model.cost import CALL_SECONDS, COMPILE_SECONDS, Cost, Sizes
from qjax.model.features import CHANGING_QUEUE, FIXED_TIMES, REACTIVE, VARYING_SERVICE
from qjax.solvers import Method

# The count of iterations is a rough guess. So a method that needs none gets the close calls,
_DOUBT = 3
_NO_TIME = 0.05  # and any batch that it solves within this many seconds.
_RUNGS = 8  # calls that a ladder typically takes
_LONG_ODDS = 8  # a ladder that is exact only with luck is tried if another method takes this many times as long
ANOTHER_METHOD = 4 * COMPILE_SECONDS  # the programs of one more method in a batch


def _use(methods: Sequence[Method], otherwise: str) -> str:
    """Return the advice to use one of these methods. Which exact one fits a queue is best left to `auto`."""
    if exact := [repr(method.name) for method in methods if method.exact and method.automatic]:
        return f"use method={AUTO!r}, which takes {' or '.join(exact)}"
    return f"use method={methods[0].name!r}, which approximates" if methods else f"use {otherwise}"


def _suits(method: Method, features: frozenset[str]) -> bool:
    return not method.needs or bool(method.needs & features)


def _able(methods: Iterable[Method], features: frozenset[str], questions: Iterable[str]) -> list[Method]:
    covering = [method for method in methods if features <= method.covers and _suits(method, features)]
    return [method for method in covering if set(questions) <= method.questions]


def able_methods(choice: str, features: frozenset[str], questions: Iterable[str] = ()) -> list[Method]:
    """Return the methods that `choice` allows for this model and these questions. If there is none, say why."""
    allowed, asked = candidates(choice), set(questions)
    if CHANGING_QUEUE in features and asked & TIMES:
        raise Refusal(
            "the wait's distribution is not available with state-dependent service that still changes from n = servers "
            "on, where later arrivals change it: use mean_wait and wait_probability"
        )
    if VARYING_SERVICE in features and asked & RESPONSES:
        raise Refusal(
            "the response time's distribution is not available with state-dependent service, where other customers "
            "change it: use mean_response, or the wait's distribution"
        )
    if able := _able(allowed, features, asked):
        # Where `auto` may solve exactly, it never answers a question by an approximation.
        return [method for method in able if method.exact] if asked and len(allowed) > 1 else able
    simulated = not (features & FIXED_TIMES and features & REACTIVE)
    advice = _use(
        _able(METHODS, features, asked), "simulate" if simulated else "a law such as from_moments(mean, 0.25)"
    )
    if not (allowed := tuple(method for method in allowed if _suits(method, features))):
        raise Refusal(f"method {choice!r} needs {' or '.join(sorted(candidates(choice)[0].needs))}: {advice}")
    if missing := min((features - method.covers for method in allowed), key=len):
        raise Refusal(f"method {choice!r} does not cover {' or '.join(sorted(missing))}: {advice}")
    wanted = "distribution of the wait" if asked <= WAITS else " or ".join(sorted(asked - WAITS))
    raise Refusal(f"method {choice!r} gives no {wanted}: {advice}")


def fits(method: Method, cost: Cost) -> np.ndarray:
    """Return which queues are within the method's size limits."""
    within = np.ones(np.shape(cost.seconds), bool)
    for limit in method.size_limits:
        within &= limit.measure(cost) <= limit.most
    return within


def full_degree(shape: Shape, sizes: Sizes) -> np.ndarray:
    """Return the degree at which a ladder reaches the exact chain."""
    return sizes.servers * (shape.service_phases > 1)


def _least_cost(method: Method, shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost that the size limits apply to. For a ladder it is that of the least degree with an estimate."""
    if method.ladder:
        sizes = sizes._replace(degree=np.minimum(method.ladder(shape).degrees[2], full_degree(shape, sizes)))
    return method.cost(shape, sizes)


def _expected_seconds(method: Method, shape: Shape, sizes: Sizes, least: Cost, options: Options) -> np.ndarray:
    seconds = np.asarray(least.seconds)
    if method.ladder:
        ladder, full = method.ladder(shape), full_degree(shape, sizes)

        def up_to(degree: int) -> np.ndarray:
            last = method.cost(shape, sizes._replace(degree=np.minimum(degree, full)))
            return last.seconds + _RUNGS * CALL_SECONDS / sizes.company

        if options.goal:
            climbing = _DOUBT * up_to(ladder.rough + 1)
        else:
            climbing = np.minimum(_DOUBT * up_to(ladder.usual), _LONG_ODDS * up_to(ladder.lucky))
        seconds = np.where(full <= ladder.degrees[2], up_to(ladder.usual), climbing)  # a low full degree is no gamble
        seconds = np.where(full > 0, seconds, np.inf)  # with one phase there is nothing to expand
    elif method.iterates:
        seconds = _DOUBT * seconds
    return np.maximum(seconds, _NO_TIME / sizes.company) if method.iterates else seconds


class Choice(NamedTuple):
    """For each queue."""

    place: np.ndarray  # in the list of candidates
    fits: np.ndarray
    rival_seconds: np.ndarray  # of the fastest other method that fits and is always exact; infinity without one


def _with_fewer_methods(place: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the places without the methods that do not repay their own programs. `seconds` is [method, queue]."""
    for method in np.argsort(np.bincount(place)).tolist():
        own, others = place == method, np.setdiff1d(place, method)
        if own.any() and len(others):
            elsewhere = seconds[others][:, own]
            if elsewhere.min(0).sum() < seconds[method, own].sum() + ANOTHER_METHOD:
                place[own] = others[elsewhere.argmin(0)]
    return place


def choose(methods: Sequence[Method], shape: Shape, sizes: Sizes, options: Options, blind: bool) -> Choice:
    """Choose the fastest exact method that fits; or else the fastest other one that does.

    A `blind` solve, as under `jit`, cannot climb a ladder until it is exact, so there that comes after the
    other exact methods.
    """
    unsure = blind and options.goal is None
    costs = [_least_cost(method, shape, sizes) for method in methods]
    fitting = np.array([fits(method, cost) for method, cost in zip(methods, costs)])
    seconds = np.array([_expected_seconds(method, shape, sizes, cost, options) for method, cost in zip(methods, costs)])
    ranks = np.array(
        [2 if not method.exact else int(bool(method.stand_ins or (unsure and method.ladder))) for method in methods]
    )
    if options.goal and options.goal.climbing:
        ranks -= [bool(method.ladder) for method in methods]
    ranks = np.where(fitting, 0, 4) + ranks[:, None]
    place = np.lexsort((seconds, ranks), axis=0)[0]
    place = _with_fewer_methods(place, np.where(fitting & (ranks == ranks.min(0)), seconds, np.inf))
    rivals = [cost.seconds if method.exact and not method.estimates else np.inf for method, cost in zip(methods, costs)]
    rival_seconds = np.min([np.where(able, time, np.inf) for able, time in zip(fitting, rivals)], 0)
    return Choice(place=place, fits=np.asarray(fitting.any(0)), rival_seconds=rival_seconds)


def size_message(method: Method, shape: Shape, size: Sizes, features: frozenset[str], questions: Iterable[str]) -> str:
    """Return which limit one queue passes, and the way out."""
    cost = Cost._make(np.asarray(part).item() for part in _least_cost(method, shape, size))
    limit = next(limit for limit in method.size_limits if limit.measure(cost) > limit.most)
    others = [
        other for other in _able(METHODS, features, questions) if fits(other, _least_cost(other, shape, size)).all()
    ]
    advice = _use([other for other in others if other.automatic], "simulate, or fewer phases or less room")
    return f"{limit.excess.format(most=limit.most, **cost._asdict())} for method {method.name!r}: {advice}"
