"""Which methods can take a queue, and which of them `auto` prefers."""

from collections.abc import Iterable, Sequence

import numpy as np

from qjax.engine.methods import METHODS, candidates
from qjax.errors import Refusal
from qjax.metrics.questions import WAITS
from qjax.model.chain import Shape
from qjax.model.cost import Cost, Sizes
from qjax.model.features import VARYING_SERVICE
from qjax.solvers import Method

# The count of iterations is a rough guess. So a method that needs none gets the close calls,
_DOUBT = 3
_NO_TIME = 0.05  # and everything that it solves within this many seconds.


def _use(methods: Sequence[Method], otherwise: str) -> str:
    """Return the advice to use the first of these methods, where exact ones come before the others."""
    if not methods:
        return f"use {otherwise}"
    best = max(methods, key=lambda method: (method.exact, method.automatic))
    return f"use method={best.name!r}" + ("" if best.exact else ", which approximates")


def _able(methods: Iterable[Method], features: frozenset[str], questions: Iterable[str]) -> list[Method]:
    return [method for method in methods if features <= method.covers and set(questions) <= method.questions]


def able_methods(choice: str, features: frozenset[str], questions: Iterable[str] = ()) -> list[Method]:
    """Return the methods that `choice` allows for this model and these questions. If there is none, say why."""
    allowed, asked = candidates(choice), set(questions)
    if VARYING_SERVICE in features and asked & WAITS:
        raise Refusal(
            "the wait's distribution is not available with state-dependent service, where later arrivals change it"
        )
    if able := _able(allowed, features, asked):
        # Where `auto` may solve exactly, it never answers a question by an approximation.
        return [method for method in able if method.exact] if asked and len(allowed) > 1 else able
    advice = _use(_able(METHODS, features, asked), "simulate")
    if missing := min((features - method.covers for method in allowed), key=len):
        raise Refusal(f"method {choice!r} does not cover {' or '.join(sorted(missing))}: {advice}")
    wanted = "distribution of the wait" if asked <= WAITS else " or ".join(sorted(asked))
    raise Refusal(f"method {choice!r} gives no {wanted}: {advice}")


def fits(method: Method, cost: Cost) -> np.ndarray:
    """Return which queues are within the method's size limits."""
    within = np.ones(np.shape(cost.seconds), bool)
    for limit in method.size_limits:
        within &= limit.measure(cost) <= limit.most
    return within


def choose(methods: Sequence[Method], shape: Shape, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return for each queue a place in `methods`, and whether it fits that one.

    It is the fastest exact method that fits; or else the fastest other one that does.
    """
    seconds, ranks = [], []
    for method in methods:
        cost = method.cost(shape, sizes)
        seconds.append(np.maximum(_DOUBT * cost.seconds, _NO_TIME) if method.iterates else cost.seconds)
        ranks.append(np.where(fits(method, cost), 0, 2) + (not method.exact))
    best = np.lexsort((np.array(seconds), np.array(ranks)), axis=0)[0]
    return best, np.min(ranks, 0) < 2


def size_message(method: Method, shape: Shape, size: Sizes, features: frozenset[str], questions: Iterable[str]) -> str:
    """Return which limit one queue passes, and the way out."""
    cost = Cost._make(np.asarray(part).item() for part in method.cost(shape, size))
    limit = next(limit for limit in method.size_limits if limit.measure(cost) > limit.most)
    others = [other for other in _able(METHODS, features, questions) if fits(other, other.cost(shape, size)).all()]
    advice = _use([other for other in others if other.automatic], "simulate, or fewer phases or less room")
    return f"{limit.excess.format(most=limit.most, **cost._asdict())} for method {method.name!r}: {advice}"
