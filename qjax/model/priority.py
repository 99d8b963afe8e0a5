"""The user's description of a queue with priority classes, and the same as arrays."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from qjax import limits
from qjax.distributions.families import exponential
from qjax.distributions.laws import Discrete, PhaseType, check_phases, common_batch
from qjax.distributions.patience import as_patience, is_law, mean_patience
from qjax.errors import Refusal, option
from qjax.model import features
from qjax.model.problem import Problem, build_chains
from qjax.model.queue import HIGHEST_LOAD, UNLIMITED, Queue, as_pytree, check_counts, plain_counts
from qjax.numerics.arrays import Array, Numbers, is_traced, namespace, stop_gradient
from qjax.validation import non_negative, require

ServiceLaw = PhaseType | Discrete


def check_classes(count: int) -> None:
    """Refuse too few or too many classes."""
    if not 1 <= count <= limits.CLASSES:
        remedy = ": merge some that are next to each other" * (count > 1)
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
        capacity: The most customers in the system, of all classes together. Only `simulate` takes one.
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


class Classes(NamedTuple):
    """What a priority queue has besides its first-come chain. The most urgent class is first."""

    rates: Float[Array, "*batch class"]
    means: Float[Array, "*batch class"]  # of a service
    stable: Bool[Array, "*batch class"]  # whether the servers keep up with this class and all more urgent ones
    starts: Float[Array, "*batch class phase"] | None  # in the phases of the chain, if each class has its own law

    @property
    def present(self) -> Bool[Array, "*batch class"]:
        """Which classes have a steady state with arrivals, and so have metrics."""
        return self.stable & (self.rates > 0)

    @property
    def merged_starts(self) -> Float[Array, "*batch class phase"]:
        """The start of a service of each class and all more urgent ones together."""
        assert self.starts is not None
        xp, rates = namespace(self), self.rates[..., None]
        merged = xp.cumsum(rates, -2)
        return xp.where(merged > 0, xp.cumsum(rates * self.starts, -2) / xp.where(merged > 0, merged, 1), self.starts)


class ClassProblem(NamedTuple):
    """A batch of priority queues.

    `first_come` serves all their classes in order of arrival. For a queue that is unstable it holds a stable stand-in,
    whose servers have the same mixture of laws.
    """

    first_come: Problem
    classes: Classes

    def take(self, index: np.ndarray) -> "ClassProblem":
        """Return the queues at these positions of the flattened batch."""
        axes = len(self.first_come.batch_shape)
        classes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:])[index], self.classes)
        return ClassProblem(self.first_come.take(index), classes)


def _require_solvable(queue: PriorityQueue) -> None:
    """Raise if only a simulation covers the queue."""
    patient = f"give one mean as {option('patience')}, which takes it to be exponential"
    for is_present, feature, remedy in (
        ((check_counts(queue.servers, queue.capacity)[1] < UNLIMITED).any(), "a finite room", "leave it unlimited"),
        (isinstance(queue.patience, tuple), "a patience for each class", patient),
        (is_law(queue.patience), features.ANY_PATIENCE, patient),
        (
            any(isinstance(law, Discrete) for law in queue._by_class("service")),
            "constant or discrete service",
            "take a cv of 0.3",
        ),
        (
            isinstance(queue.service, tuple) and queue.patience is not None,
            "both a patience and a service law for each class",
            "give all classes one law",
        ),
    ):
        if is_present:
            raise Refusal(f"priority classes are not solved with {feature}: {remedy}, or use simulate")


def _side_by_side(laws: tuple[Any, ...], batch: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the start of each law, and one generator, on the phases of all the laws together."""
    xp, ends = namespace(laws), np.cumsum([law._size for law in laws])
    check_phases(ends[-1], "a service law for each class")
    places = [np.eye(ends[-1])[end - law._size : end] for law, end in zip(laws, ends)]
    starts = [xp.broadcast_to(law.initial @ place, (*batch, ends[-1])) for law, place in zip(laws, places)]
    generators = [place.T @ law.generator @ place for law, place in zip(laws, places)]
    return xp.stack(starts, -2), sum(generators[1:], generators[0])


def class_loads(queue: PriorityQueue) -> tuple[Array, Array]:
    """Return the rate and the mean service of each class, with the batch's axes."""
    xp, batch = namespace(queue.rates, queue.service), queue._batch_shape()
    means = xp.stack([xp.broadcast_to(law.mean, batch) for law in queue._by_class("service")], -1)
    return xp.broadcast_to(queue.rates, means.shape), means


def build_classes(queue: PriorityQueue) -> ClassProblem:
    """Return the queue's batch as first-come chains with their classes."""
    _require_solvable(queue)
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
    first_come = Queue(exponential(rate=total), service, queue.servers, patience=queue.patience)
    return ClassProblem(build_chains(first_come), Classes(rates=rates, means=means, stable=stable, starts=starts))
