"""The user's description of a queue with priority classes, and the same as arrays."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float

from qjax import limits
from qjax.distributions.families import exponential
from qjax.distributions.laws import Discrete, PhaseType, check_phases, common_batch
from qjax.distributions.patience import as_patience, is_law, mean_patience
from qjax.errors import Refusal, option
from qjax.model import features
from qjax.model.chain import Classes, Keep
from qjax.model.coverage import CLASSES
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import HIGHEST_LOAD, UNLIMITED, Queue, as_pytree, check_counts, plain_counts
from qjax.numerics.arrays import Array, Numbers, is_traced, namespace, stop_gradient
from qjax.validation import non_negative, require

ServiceLaw = PhaseType | Discrete


def check_classes(count: int) -> None:
    """Refuse too few or too many classes."""
    if not 1 <= count <= limits.CLASSES:
        remedy = ": merge some that are next to each other" if count > 1 else ""
        raise ValueError(f"a queue takes 1 to {limits.CLASSES} priority classes, not {count}{remedy}")


def one_for_each(name: str, values: Sequence, classes: int) -> tuple:
    """Return a user's list, which must have an entry for each class."""
    if len(values) != classes:
        cause = f"{option(name)} has {len(values)} {'entry' if len(values) == 1 else 'entries'} for {classes} classes"
        raise ValueError(f"{cause}: give one for each class, the most urgent first, or a single one for all")
    return tuple(values)


@dataclasses.dataclass(frozen=True, eq=False)
class PriorityQueue:
    """A queue whose free servers take the most urgent class, first come first served within it.

    No service is interrupted. All times are in one unit of your choice.

    Args:
        rates: Of the Poisson arrivals of up to eight classes, the most urgent first, on the last axis.
        service: The law of a service time; or a list with one for each class, which `solve` approximates.
        servers: A whole number, or an array of them.
        capacity: The most customers in the system, of all classes together. `solve` takes one that equals `servers`,
            and `simulate` any.
        patience: The mean of an exponential patience. Only `simulate` takes a law, as in `Queue`, or a list with a
            different patience for each class. For a batch of means, give an array.

    The other axes of `rates` broadcast with the rest, giving a batch of queues.
    """

    rates: Any
    service: ServiceLaw | tuple[ServiceLaw, ...]
    servers: Any
    capacity: Any = None
    patience: Any = None

    if TYPE_CHECKING:  # the arguments may be lists, whereas the attributes are arrays and tuples

        def __init__(
            self,
            rates: Numbers,
            service: ServiceLaw | Sequence[ServiceLaw],
            servers: Numbers,
            capacity: Numbers | None = None,
            patience: Any = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        rates = non_negative("rates", self.rates)
        if rates.ndim == 0:
            raise ValueError("rates must be a list with the rate of each class, the most urgent first")
        check_classes(classes := rates.shape[-1])
        total = rates.sum(-1, keepdims=True)
        rates = rates + 0 * require("the sum of rates", total, total > 0, "positive")
        service = self.service
        if isinstance(service, list | tuple):
            service = one_for_each("service", service, classes)
            service = service[0] if classes == 1 else service
        for law in service if isinstance(service, tuple) else (service,):
            if not isinstance(law, ServiceLaw):
                raise ValueError(
                    f"service must be a law such as from_moments(mean, cv), or a list of them, not {law!r}"
                )
        servers, capacity, _ = check_counts(self.servers, self.capacity)
        self._set(rates=rates, service=service, servers=plain_counts(servers), capacity=plain_counts(capacity))
        self._set(patience=_checked_patience(self.patience, classes))
        self._batch_shape()

    def _set(self, **fields: Any) -> "PriorityQueue":
        self.__dict__.update(fields)
        return self

    def _by_class(self, name: str) -> tuple:
        """Return each class's service or patience."""
        given = getattr(self, name)
        return given if isinstance(given, tuple) else (given,) * self.rates.shape[-1]

    def _batch_shape(self) -> tuple[int, ...]:
        def shape_of(given: Any) -> tuple[int, ...]:
            return getattr(given, "_batch_shape", ()) if is_law(given) else np.shape(given)

        by_class = {name: np.broadcast_shapes(*map(shape_of, self._by_class(name))) for name in ("service", "patience")}
        counts = {name: np.shape(getattr(self, name)) for name in ("servers", "capacity")}
        return common_batch(rates=self.rates.shape[:-1], **by_class, **counts)

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return f"PriorityQueue({', '.join(f'{name}={value!s}' for name, value in given.items())})"


as_pytree(PriorityQueue, ("rates", "service", "patience"))


def require_first_come(function: str, queue: Any) -> None:
    """Refuse a priority queue, for a function that takes none."""
    if isinstance(queue, PriorityQueue):
        raise Refusal(f"{function} does not take priority classes: give it a Queue of all arrivals, or use solve")


def _checked_patience(patience: Any, classes: int) -> Any:
    """Return None, one patience for all classes, or a tuple with a different one for each."""
    if not isinstance(patience, list | tuple):
        return None if patience is None else as_patience(patience)
    each = [as_patience(np.inf if one is None else one) for one in one_for_each("patience", patience, classes)]
    are_means = not (is_traced(each) or any(map(is_law, each)))
    return each[0] if classes == 1 or (are_means and all(np.array_equal(one, each[0]) for one in each)) else tuple(each)


AnyQueue: TypeAlias = Queue | PriorityQueue


def _class_features(queue: PriorityQueue) -> frozenset[str]:
    """Return all the features of a priority queue."""
    is_unlimited = check_counts(queue.servers, queue.capacity)[1] == UNLIMITED
    constants = [law._size for law in queue._by_class("service") if isinstance(law, Discrete)]
    present = {
        features.PRIORITY_CLASSES: True,
        features.UNLIMITED_ROOM: is_unlimited.any(),
        features.FINITE_ROOM: not is_unlimited.all(),
        features.LAWS_BY_CLASS: isinstance(queue.service, tuple),
        features.CONSTANT_SERVICE: 1 in constants,
        features.DISCRETE_SERVICE: max(constants, default=0) > 1,
        features.PATIENCE: queue.patience is not None,
        features.PATIENCE_BY_CLASS: isinstance(queue.patience, tuple),
        features.ANY_PATIENCE: any(map(is_law, queue._by_class("patience"))),
    }
    return frozenset(name for name, is_there in present.items() if is_there)


def features_of(queue: AnyQueue) -> frozenset[str]:
    """Return what must be covered to take a queue, or a batch of them."""
    return _class_features(queue) if isinstance(queue, PriorityQueue) else build_chains(queue).all_features


def _side_by_side(laws: tuple[Any, ...], batch: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the start of each law, and one generator, on the phases of all the laws together."""
    xp, ends = namespace(laws), np.cumsum([law._size for law in laws])
    check_phases(ends[-1], "a service law for each class")
    places = [np.eye(ends[-1])[end - law._size : end] for law, end in zip(laws, ends)]
    starts = [xp.broadcast_to(law.initial @ place, (*batch, ends[-1])) for law, place in zip(laws, places)]
    generators = [place.T @ law.generator @ place for law, place in zip(laws, places)]
    return xp.stack(starts, -2), sum(generators[1:], generators[0])


def class_loads(queue: PriorityQueue) -> tuple[Float[Array, "*batch class"], Float[Array, "*batch class"]]:
    """Return the rate and the mean service of each class."""
    xp, batch = namespace(queue.rates, queue.service), queue._batch_shape()
    means = xp.stack([xp.broadcast_to(law.mean, batch) for law in queue._by_class("service")], -1)
    return xp.broadcast_to(queue.rates, means.shape), means


def merged(queue: AnyQueue) -> tuple[Queue, Float[Array, "*batch part"]]:
    """Return a first-come queue with the same arrivals and the same work, and each class's share of that work.

    A service law for each class becomes an exponential one with their mean, and a patience for each class is left out.
    A `Queue` is returned as it is, with one share.
    """
    if not isinstance(queue, PriorityQueue):
        return queue, np.ones(1)
    rates, means = class_loads(queue)
    rate, work = rates.sum(-1), (rates * means).sum(-1)
    service = exponential(mean=work / rate) if isinstance(queue.service, tuple) else queue.service
    patience = None if isinstance(queue.patience, tuple) else queue.patience
    first_come = Queue(exponential(rate=rate), service, queue.servers, queue.capacity, patience=patience)
    return first_come, rates * means / work[..., None]


def with_arrival_rate(queue: AnyQueue, rate: float) -> AnyQueue:
    """Return one queue with this total rate of arrivals, which keep their shape and their classes' shares."""
    if isinstance(queue, PriorityQueue):
        return dataclasses.replace(queue, rates=rate * queue.rates / queue.rates.sum())
    return dataclasses.replace(queue, arrival=queue.arrival.with_mean(1 / rate))  # type: ignore[union-attr]


def _order_matters(queue: PriorityQueue) -> bool:
    """Return whether there are several classes, and a place where one can overtake another."""
    servers, capacity, _ = check_counts(queue.servers, queue.capacity)
    return queue.rates.shape[-1] > 1 and bool((capacity > servers).any())


def _build_alike_classes(queue: PriorityQueue) -> Problem:
    """Return a queue in which the order does not matter as its first-come queue, of which each class gets its share.

    With no waiting room, Poisson arrivals are lost by the mean service alone, so this is exact for any laws.
    """
    problem, (rates, means) = build_chains(merged(queue)[0]), class_loads(queue)
    classes = Classes(rates=rates, means=means, stable=np.ones(rates.shape, bool), starts=None)
    return problem._replace(chain=problem.chain._replace(classes=classes))


def _build_ordered_classes(queue: PriorityQueue) -> Problem:
    """Return the chain that serves all classes in their order of arrival, with those classes.

    For a queue that is unstable the chain is a stable stand-in, whose servers have the same mixture of laws.
    """
    xp, servers = namespace(queue), np.asarray(queue.servers)[..., None]
    rates, means = class_loads(queue)
    work = xp.cumsum(rates * means, -1)
    is_patient = xp.asarray(mean_patience(queue.patience) == np.inf)[..., None]
    stable = ~((stop_gradient(work) >= HIGHEST_LOAD * servers) & is_patient)

    # The first class that is unstable has all the time that the more urgent ones leave.
    served = xp.where(stable, rates, xp.maximum(servers - (work - rates * means), 0) / means)
    stand_in_load = 1 - 0.5 / np.sqrt(servers)  # at which few levels matter, and waiting is common
    total = (served * xp.where(stable[..., -1:], 1, stand_in_load)).sum(-1)
    service, starts = queue.service, None
    if isinstance(service, tuple):
        starts, generator = _side_by_side(service, queue._batch_shape())
        service = PhaseType._trusted((served[..., None] * starts).sum(-2) / served.sum(-1)[..., None], generator, None)
    problem = build_chains(Queue(exponential(rate=total), service, queue.servers, patience=queue.patience))
    return problem._replace(
        chain=problem.chain._replace(classes=Classes(rates=rates, means=means, stable=stable, starts=starts)),
        shape=problem.shape.but(keep=Keep.WAITS),  # the classes' metrics come from splitting the waiting line
        features=problem.features | (_class_features(queue) & features.OF_CLASSES),
    )


def build_problem(queue: AnyQueue) -> Problem:
    """Return a queue of either kind, or a batch of them, as the arrays that `evaluate` takes."""
    if not isinstance(queue, PriorityQueue):
        return build_chains(queue)
    present = _class_features(queue)
    if CLASSES.uncovered(present) and not _order_matters(queue):
        return _build_alike_classes(queue)
    CLASSES.require(present)
    return _build_ordered_classes(queue)
