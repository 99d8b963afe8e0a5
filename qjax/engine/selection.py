"""Which methods can take a queue, and the order in which `auto` tries them.

1. `direct`, if the service is exponential, or has two phases on few servers, or if it solves the whole job at once.
   But not for traced sizes with wide bounds.
2. The expansion.
3. The exact methods, the cheapest first, where `accuracy` finds that the expansion has fallen short.
4. For a patience that is not exponential, the offered wait. For constant times, the extrapolation. For what
   nothing else can take, an approximation.

The order depends on the queue, the options and the size of the job, and not on the queue's neighbours.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.engine.accuracy import QUICK_SECONDS, ExactFallback
from qjax.errors import Refusal, option
from qjax.metrics.queries import RESPONSES, TIMES, WAITS
from qjax.model.chain import Shape
from qjax.model.features import ANY_PATIENCE, CHANGING_QUEUE, FIXED_TIMES, OF_CONSTANTS, REACTIVE, VARYING_SERVICE
from qjax.solvers import Exactness, Method, Solver, direct, expansion, offered_wait
from qjax.solvers.cost import Cost, Sizes
from qjax.solvers.options import Options
from qjax.solvers.registry import AUTO, METHODS, candidates

FEW_SERVERS = 40  # with two phases, up to which one exact pass is faster than the expansion's several widths
_MANY_LEVELS = 1024  # under the bounds of traced sizes, past which the expansion is the faster
_AT_ONCE_SECONDS = 0.1  # in which a whole job is solved too soon for a faster method to matter
_PROGRAM_SECONDS = 0.01  # a queue's share of compiling an exact method, which from three phases on few queues share
_ITERATION_MARGIN = 3  # on the cost of a fixed point, whose iterations are a guess, so that close calls go to `direct`
NO_METHOD = -1  # in place of a position in `METHODS`


def _stated(method: Method) -> bool:
    """Return whether a method is exact, or states its error."""
    return method.exactness != Exactness.APPROXIMATE


def _use(methods: Sequence[Method], otherwise: str) -> str:
    """Return the advice to use one of these methods. Which exact one fits a queue is best left to `auto`."""
    if exact := [repr(method.name) for method in methods if _stated(method) and method.automatic]:
        return f"use {option('method', AUTO)}, which takes {' or '.join(exact)}"
    return f"use {option('method', methods[0].name)}, which approximates" if methods else f"use {otherwise}"


def _suits(method: Method, features: frozenset[str]) -> bool:
    return not method.needs or bool(method.needs & features)


def _able(methods: Iterable[Method], features: frozenset[str], queries: Iterable[str]) -> list[Method]:
    covering = [method for method in methods if features <= method.covers and _suits(method, features)]
    return [method for method in covering if set(queries) <= method.queries]


def _beyond_any_patience(features: frozenset[str], queries: set[str]) -> str:
    """Return why a queue whose patience is a law has no such answer, and what has."""
    uncovered = features - offered_wait.METHOD.covers - OF_CONSTANTS
    cause = f"is not solved with {' or '.join(sorted(uncovered))}" if uncovered else f"gives no {min(queries - WAITS)}"
    remedy = f"give its mean as {option('patience')}, which takes it to be exponential"
    return f"{ANY_PATIENCE} {cause}: {remedy}" + ("; or use simulate" if uncovered and not features & REACTIVE else "")


def able_methods(choice: str, features: frozenset[str], queries: Iterable[str] = ()) -> list[Method]:
    """Return the methods that `choice` allows for this model and these queries. If there is none, say why."""
    allowed, asked = candidates(choice), set(queries)
    allowed = tuple(method for method in allowed if choice != AUTO or method.only_for <= features)
    if ANY_PATIENCE in features and not _able(METHODS, features, asked):
        raise Refusal(_beyond_any_patience(features, asked))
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
        # Where `auto` may solve exactly, it never answers a query by an approximation.
        return [method for method in able if _stated(method)] if asked and len(allowed) > 1 else able
    simulated = not (features & FIXED_TIMES and features & REACTIVE)
    advice = _use(
        [method for method in _able(METHODS, features, asked) if method.only_for <= features],
        "simulate" if simulated else "a law such as from_moments(mean, 0.25)",
    )
    if not (allowed := tuple(method for method in allowed if _suits(method, features))):
        raise Refusal(f"method {choice!r} needs {' or '.join(sorted(candidates(choice)[0].needs))}: {advice}")
    if missing := min((features - method.covers for method in allowed), key=len):
        raise Refusal(f"method {choice!r} does not cover {' or '.join(sorted(missing))}: {advice}")
    wanted = "distribution of the wait" if asked <= WAITS else " or ".join(sorted(asked - WAITS))
    raise Refusal(f"method {choice!r} gives no {wanted}: {advice}")


def _least_cost(method: Solver, shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of a queue alone, which the size limits apply to. The expansion's is that of its first widths."""
    terms = expansion.widths.first_terms(shape.service_phases, sizes.servers) * (
        method in (expansion.METHOD, offered_wait.METHOD)
    )
    return method.cost(shape, sizes._replace(capacities_per_lane=np.ones_like(sizes.capacities_per_lane), terms=terms))


def fits_alone(method: Solver, shape: Shape, sizes: Sizes) -> Bool[np.ndarray, " queue"]:
    return method.fits(_least_cost(method, shape, sizes))


class Selection(NamedTuple):
    """The methods to try for each queue."""

    order: Int[np.ndarray, "queue turn"]  # places in METHODS, and then `NO_METHOD`
    nearest: Int[np.ndarray, " queue"]  # the first of them; for a queue that none fits, the one to tell its size by
    fallback: ExactFallback  # the cheapest exact method


def _expected(method: Method, shape: Shape, sizes: Sizes) -> Float[np.ndarray, "3 queue"]:
    """Return whether the method fits each queue, and its seconds and bytes."""
    ones = np.ones(len(sizes.servers))
    if not isinstance(method, Solver):  # its approximants have their own costs and limits
        return np.stack([ones, 0 * ones, 0 * ones])
    cost = _least_cost(method, shape, sizes)
    seconds = cost.seconds * (_ITERATION_MARGIN if method.iterates else 1) + _PROGRAM_SECONDS * (
        shape.service_phases > 2
    )
    return np.stack([method.fits(cost), seconds * ones, cost.bytes * ones])


def _rank(
    method: Method, shape: Shape, sizes: Sizes, seconds: np.ndarray, options: Options, abstract: bool
) -> Int[np.ndarray, " queue"]:
    """Return the method's place in the rule at the top of this file."""
    first = np.zeros(len(seconds), bool)
    if method is direct.METHOD:
        narrow = (shape.service_phases == 2) & (sizes.servers <= FEW_SERVERS) & (seconds <= QUICK_SECONDS)
        first = (narrow | (options.job_size * seconds <= _AT_ONCE_SECONDS)) & (not options.expansion_first)
        first |= shape.service_phases == 1
        if shape.traced_counts:  # it would visit every level up to their bounds, where the expansion skips most
            first &= (sizes.servers if shape.unlimited else sizes.levels) <= _MANY_LEVELS
    # The expansion could not be refined. But with traced sizes, an exact method would pay for their bounds each time.
    if abstract and method.exactness == Exactness.EXACT and not (options.rough or shape.traced_counts):
        first |= seconds <= QUICK_SECONDS
    if method.exactness == Exactness.EXACT:
        return np.where(first, 1, 3)
    return np.full(len(seconds), 2 if method is expansion.METHOD else 4 + (not _stated(method)))


def select(methods: Sequence[Method], shape: Shape, sizes: Sizes, options: Options, abstract: bool) -> Selection:
    """Return the order in which to try these methods. `abstract` says that results cannot be seen, as under `jit`."""
    fits, seconds, memory = np.stack([_expected(method, shape, sizes) for method in methods], 1)
    ranks = np.stack([_rank(method, shape, sizes, time, options, abstract) for method, time in zip(methods, seconds)])
    order = np.lexsort((seconds, ranks, fits == 0), axis=0)
    places = np.array([METHODS.index(method) for method in methods])[order]
    is_exact = np.array([method.exactness == Exactness.EXACT for method in methods])
    exact_seconds = np.where(is_exact[:, None] & (fits > 0), seconds, np.inf)
    cheapest = exact_seconds.argmin(0), np.arange(len(sizes.servers))
    return Selection(
        order=np.where(np.take_along_axis(fits, order, 0) > 0, places, NO_METHOD).T,
        nearest=places[0],
        fallback=ExactFallback(seconds=exact_seconds[cheapest], bytes=memory[cheapest]),
    )


def size_message(method: Solver, shape: Shape, size: Sizes, features: frozenset[str], queries: Iterable[str]) -> str:
    """Return which limit one queue passes, and the way out."""
    cost = Cost._make(np.asarray(part).item() for part in _least_cost(method, shape, size))
    limit = next(limit for limit in method.size_limits if limit.measure(cost) > limit.most)
    others = [other for other in _able(METHODS, features, queries) if _expected(other, shape, size)[0].all()]
    advice = _use(
        [other for other in others if other.automatic and other.only_for <= features],
        "simulate, or fewer phases or less room",
    )
    return f"{limit.excess.format(most=limit.most, **cost._asdict())} for method {method.name!r}: {advice}"
