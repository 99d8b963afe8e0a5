"""Which methods can take a queue, and the order in which `auto` tries them.

1. A method whose record asks to go first for this queue; and under `jit`, any exact method that is quick.
2. A convergent method.
3. The exact methods, the cheapest first, where `accuracy` finds that the convergent one has fallen short.
4. A method that wraps others.
5. An approximation, for what nothing else can take.

The order depends on the queue, the options and the size of the job, and not on the queue's neighbours.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.engine.accuracy import ExactFallback
from qjax.errors import Refusal, option
from qjax.metrics.queries import OVERALL_QUANTILE, RESPONSES, TIMES, WAITS
from qjax.model import features as f
from qjax.model.chain import Shape
from qjax.model.coverage import SIMULATION, remedy
from qjax.solvers import Exactness, Method, Prospect, Solver
from qjax.solvers.cost import QUICK_SECONDS, Cost, Sizes
from qjax.solvers.options import AUTO, Options
from qjax.solvers.registry import METHODS, candidates

# This is a queue's share of compiling an exact method, which from three phases on few queues share.
_PROGRAM_SECONDS = 0.01
# A fixed point's cost is multiplied by this: its iterations are a guess, so close calls go elsewhere.
_ITERATION_MARGIN = 3
NO_METHOD = -1  # This stands in place of a position in `METHODS`.
_FIRST, _CONVERGENT, _EXACT, _WRAPPER, _APPROXIMATE = range(5)  # These are the ranks in the rule above.


class _Unanswered(NamedTuple):
    """Queries that no method answers for a model with some feature, and what to tell the user."""

    feature: str
    queries: frozenset[str]
    message: str


_UNANSWERED = (
    _Unanswered(
        f.CHANGING_QUEUE,
        TIMES,
        "the wait's distribution is not available with state-dependent service that still changes from n = servers "
        "on, where later arrivals change it: use mean_wait and wait_probability",
    ),
    _Unanswered(
        f.VARYING_SERVICE,
        RESPONSES,
        "the response time's distribution is not available with state-dependent service, where other customers "
        "change it: use mean_response, or the wait's distribution",
    ),
    _Unanswered(
        f.LAWS_BY_CLASS,
        WAITS | {OVERALL_QUANTILE},
        "a service law for each class gives no distribution of the wait: use the mean waits, give all classes one "
        "law, or use simulate",
    ),
    _Unanswered(
        f.PRIORITY_CLASSES,
        RESPONSES,
        "priority classes give no distribution of the response time: use the wait's, or each class's mean_response",
    ),
)


def exactness(methods: np.ndarray, kind: Exactness) -> np.ndarray:
    """Return whether each of these places in `METHODS` holds a method of this kind. `NO_METHOD` is of no kind."""
    return np.array([*(method.exactness == kind for method in METHODS), False])[methods]


def _stated(method: Method) -> bool:
    """Return whether a method is exact, or states its error."""
    return method.exactness != Exactness.APPROXIMATE


def _use(methods: Sequence[Method], otherwise: str) -> str:
    """Return the advice to use one of these methods. Which exact one fits a queue is best left to `auto`."""
    if exact := [repr(method.reported_name) for method in methods if _stated(method) and method.automatic]:
        return f"use {option('method', AUTO)}, which takes {' or '.join(exact)}"
    return f"use {option('method', methods[0].name)}, which approximates" if methods else f"use {otherwise}"


def _suits(method: Method, features: frozenset[str]) -> bool:
    return not method.needs or bool(method.needs & features)


def _able(methods: Iterable[Method], features: frozenset[str], queries: Iterable[str]) -> list[Method]:
    covering = [method for method in methods if features <= method.covers and _suits(method, features)]
    return [method for method in covering if set(queries) <= method.queries]


def _beyond_any_patience(features: frozenset[str], queries: set[str]) -> str:
    """Return why a queue whose patience is a law has no such answer, and what has."""
    nearest = next(method for method in METHODS if f.ANY_PATIENCE in method.covers)
    use_the_mean = remedy([f.ANY_PATIENCE])
    if not (uncovered := features - nearest.covers - f.IMPLIED):
        return f"{f.ANY_PATIENCE} gives no {min(queries - nearest.queries)}: {use_the_mean}"
    if _able(candidates(AUTO), features - {f.ANY_PATIENCE}, queries):
        advice = use_the_mean
    else:
        advice = remedy(sorted(uncovered))
    if not SIMULATION.uncovered(features):
        advice += "; or use simulate"
    return f"{f.ANY_PATIENCE} is not solved with {' or '.join(sorted(uncovered))}: {advice}"


def require_answerable(features: frozenset[str], queries: Iterable[str]) -> None:
    """Raise if one of these features rules out one of these queries, whatever the method."""
    for unanswered in _UNANSWERED:
        if unanswered.feature in features and unanswered.queries.intersection(queries):
            raise Refusal(unanswered.message)


def able_methods(choice: str, features: frozenset[str], queries: Iterable[str] = ()) -> list[Method]:
    """Return the methods that `choice` allows for this model and these queries. If there is none, say why."""
    allowed, asked = candidates(choice), set(queries)
    allowed = tuple(method for method in allowed if choice != AUTO or method.only_for <= features)
    if f.ANY_PATIENCE in features and not _able(METHODS, features, asked):
        raise Refusal(_beyond_any_patience(features, asked))
    require_answerable(features, asked)
    if able := _able(allowed, features, asked):
        # Where `auto` may solve exactly, it never answers a query by an approximation.
        return [method for method in able if _stated(method)] if asked and len(allowed) > 1 else able
    advice = _use(
        [method for method in _able(METHODS, features, asked) if method.only_for <= features],
        "a law such as from_moments(mean, 0.25)" if SIMULATION.uncovered(features) else "simulate",
    )
    if not (allowed := tuple(method for method in allowed if _suits(method, features))):
        raise Refusal(f"method {choice!r} needs {' or '.join(sorted(candidates(choice)[0].needs))}: {advice}")
    if missing := min((features - method.covers for method in allowed), key=len):
        raise Refusal(f"method {choice!r} does not cover {' or '.join(sorted(missing))}: {advice}")
    wanted = "distribution of the wait" if asked <= WAITS else " or ".join(sorted(asked - WAITS))
    raise Refusal(f"method {choice!r} gives no {wanted}: {advice}")


def _least_cost(method: Solver, shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of a queue alone, which the size limits apply to. A convergent one's is of its first steps."""
    terms = method.refinement.first_terms(shape.service_phases, sizes.servers)
    return method.cost(shape, sizes._replace(capacities_per_lane=np.ones_like(sizes.capacities_per_lane), terms=terms))


def fits_alone(method: Solver, shape: Shape, sizes: Sizes) -> Bool[np.ndarray, " queue"]:
    return method.fits(_least_cost(method, shape, sizes))


class Selection(NamedTuple):
    """The methods to try for each queue."""

    order: Int[np.ndarray, "queue turn"]  # places in METHODS, and then `NO_METHOD`
    nearest: Int[np.ndarray, " queue"]  # the first of them; for a queue that none fits, the one to tell its size by
    fallback: ExactFallback  # the cheapest exact method


class _Expected(NamedTuple):
    """What a method would take for each queue."""

    fits: Bool[np.ndarray, "*method queue"]  # whether that is within its size limits
    seconds: Float[np.ndarray, "*method queue"]
    bytes: Float[np.ndarray, "*method queue"]


def _expected(method: Method, shape: Shape, sizes: Sizes) -> _Expected:
    """Return what a method would take. The queues that a wrapper has solved have their own costs and limits."""
    zeros = np.zeros(len(sizes.servers))
    if not isinstance(method, Solver):
        return _Expected(fits=np.ones(len(zeros), bool), seconds=zeros, bytes=zeros)
    cost = _least_cost(method, shape, sizes)
    seconds = zeros + cost.seconds
    if method.iterates:
        seconds *= _ITERATION_MARGIN
    if shape.service_phases > 2:
        seconds += _PROGRAM_SECONDS
    return _Expected(fits=method.fits(cost), seconds=seconds, bytes=zeros + cost.bytes)


def _rank(method: Method, shape: Shape, prospect: Prospect, abstract: bool) -> Int[np.ndarray, " queue"]:
    """Return the method's place in the rule at the top of this file."""
    if not isinstance(method, Solver):
        return np.full(len(prospect.seconds), _WRAPPER)
    first = method.goes_first(shape, prospect)
    # Under `jit` nothing can be refined. But with traced sizes, an exact method would pay for their bounds each time.
    if abstract and method.exactness == Exactness.EXACT and not (prospect.options.rough or shape.traced_counts):
        first = first | (prospect.seconds <= QUICK_SECONDS)
    ranks = {Exactness.CONVERGENT: _CONVERGENT, Exactness.EXACT: _EXACT, Exactness.APPROXIMATE: _APPROXIMATE}
    return np.where(first, _FIRST, ranks[method.exactness])


def select(methods: Sequence[Method], shape: Shape, sizes: Sizes, options: Options, abstract: bool) -> Selection:
    """Return the order in which to try these methods. `abstract` says that results cannot be seen, as under `jit`."""
    each = [_expected(method, shape, sizes) for method in methods]
    expected = _Expected._make(map(np.stack, zip(*each)))
    ranks = [
        _rank(method, shape, Prospect(sizes, own.seconds, options), abstract) for method, own in zip(methods, each)
    ]
    order = np.lexsort((expected.seconds, ranks, ~expected.fits), axis=0)
    places = np.array([METHODS.index(method) for method in methods])
    is_exact = exactness(places, Exactness.EXACT)[:, None]
    exact_seconds = np.where(is_exact & expected.fits, expected.seconds, np.inf)
    cheapest = exact_seconds.argmin(0), np.arange(len(sizes.servers))
    return Selection(
        order=np.where(np.take_along_axis(expected.fits, order, 0), places[order], NO_METHOD).T,
        nearest=places[order[0]],
        fallback=ExactFallback(seconds=exact_seconds[cheapest], bytes=expected.bytes[cheapest]),
    )


def size_message(method: Solver, shape: Shape, size: Sizes, features: frozenset[str], queries: Iterable[str]) -> str:
    """Return which limit one queue passes, and the way out."""
    cost = Cost._make(np.asarray(part).item() for part in _least_cost(method, shape, size))
    limit = next(limit for limit in method.size_limits if limit.measure(cost) > limit.most)
    others = [other for other in _able(METHODS, features, queries) if _expected(other, shape, size).fits.all()]
    advice = _use(
        [other for other in others if other.automatic and other.only_for <= features],
        "simulate, or fewer phases or less room",
    )
    return f"{limit.excess.format(most=limit.most, **cost._asdict())} for method {method.reported_name!r}: {advice}"
