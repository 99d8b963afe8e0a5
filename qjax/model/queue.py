"""The user's description of a queue."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax import limits, validation
from qjax.distributions.continuous import is_scipy_law
from qjax.distributions.laws import Discrete, Law, MarkovArrivals, PhaseType, common_batch
from qjax.distributions.patience import as_patience, is_law
from qjax.numerics.arrays import Array, Numbers, is_traced
from qjax.validation import as_counts

SIDES = ("arrival", "service")  # These fields of a `Queue` hold a law.
UNLIMITED = 2**60  # This stands for an infinite capacity in integer arrays.
HIGHEST_LOAD = 1 - 1e-14  # Above this load, rounding cannot tell a stable queue from an unstable one.

StateDependent = Callable[[Array, Array], PhaseType]

_counts_may_be_traced = contextvars.ContextVar("counts_may_be_traced", default=False)


@contextlib.contextmanager
def tracing_counts() -> Iterator[None]:
    """Let a `Queue` hold traced servers and capacity, for a caller that wants only its laws."""
    token = _counts_may_be_traced.set(True)
    try:
        yield
    finally:
        _counts_may_be_traced.reset(token)


def plain_counts(counts: np.ndarray) -> Any:
    """Return counts as users write them: an int, None for no limit, or an array with infinity for no limit."""
    if (counts == UNLIMITED).any():
        return None if counts.ndim == 0 else np.where(counts == UNLIMITED, np.inf, counts)
    return int(counts) if counts.ndim == 0 else counts


def check_counts(servers: Any, capacity: Any, sources: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return servers, capacity and sources as integer arrays."""

    def bound(name: str, value: Any) -> np.ndarray:
        return as_counts(
            name, np.inf if value is None else value, validation.LEAST[name], limits.CAPACITY, infinite=UNLIMITED
        )

    servers = as_counts("servers", servers, validation.LEAST["servers"], limits.SERVERS)
    capacity = bound("capacity", capacity)
    common_batch(servers=servers.shape, capacity=capacity.shape)
    validation.HOLDS_THE_SERVERS.check("capacity", capacity, servers)
    return servers, capacity, bound("sources", sources)


@dataclasses.dataclass(frozen=True, eq=False)
class Queue:
    """A first-come, first-served queue with identical servers. All times are in one unit of your choice.

    Args:
        arrival: The law of the gaps between arrivals, `MarkovArrivals`, or a function `(n, busy) -> PhaseType` of
            the number in the system and the count of servers in each service phase.
        service: The law of a service time, or a function `(n, arrival_phase) -> PhaseType`.
        servers: A whole number, or an array of them.
        capacity: The most customers in the system, those in service included. None or infinity is unlimited.
        when_full: "lose" drops arrivals to a full system. "block" halts the arrival process meanwhile.
        sources: The size of a finite population. `arrival` is then one idle source's exponential think time.
        patience: The time after which a waiting customer leaves. A number is the mean of an exponential one. A law may
            be phase-type, `discrete` or a frozen SciPy distribution, and `from_moments(t, 0)` is a time-out.
        steady_from: With unlimited room, the n from which state-dependent laws stop changing.

    Arrays broadcast with each other and with the laws' batch axes, giving a batch of queues.
    """

    arrival: PhaseType | MarkovArrivals | Discrete | StateDependent
    service: PhaseType | Discrete | StateDependent
    servers: Any
    capacity: Any = None
    _: dataclasses.KW_ONLY
    when_full: str = "lose"
    sources: Any = None
    patience: Any = None
    steady_from: int | None = None

    if TYPE_CHECKING:  # the arguments may be lists, whereas the attributes are numbers or arrays

        def __init__(
            self,
            arrival: PhaseType | MarkovArrivals | Discrete | StateDependent,
            service: PhaseType | Discrete | StateDependent,
            servers: Numbers,
            capacity: Numbers | None = None,
            *,
            when_full: str = "lose",
            sources: Numbers | None = None,
            patience: Numbers | PhaseType | Discrete | Any | None = None,
            steady_from: int | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        for name, kinds in (("arrival", (PhaseType, MarkovArrivals, Discrete)), ("service", (PhaseType, Discrete))):
            law = getattr(self, name)
            if not (isinstance(law, kinds) or callable(law)):
                hint = "a law such as exponential(rate=...) or from_moments(mean, cv), or a function of the state"
                if isinstance(law, Law):
                    hint = "phase-type or discrete; MarkovArrivals is for arrivals"
                raise ValueError(f"{name} must be {hint}, not {law!r}")
        validation.check_when_full(self.when_full)
        if self.patience is not None:
            self._set(patience=as_patience(self.patience))
        if not (_counts_may_be_traced.get() and is_traced(self.servers, self.capacity, self.sources)):
            self._check_counts()

    def _set(self, **fields: Any) -> "Queue":
        self.__dict__.update(fields)
        return self

    def _check_counts(self) -> None:
        servers, capacity, sources = self._counts()
        self._set(servers=plain_counts(servers), capacity=plain_counts(capacity))
        self._batch_shape()
        if self.sources is not None:
            self._set(sources=plain_counts(sources))
            if not (isinstance(self.arrival, PhaseType) and self.arrival._size == 1):
                raise ValueError("with sources, arrival must be exponential: the think time of one idle source")
        if self.steady_from is not None:
            self._set(steady_from=int(as_counts("steady_from", self.steady_from, 0, limits.LEVELS)))
        elif self._state_dependent and (np.minimum(capacity, sources) == UNLIMITED).any():
            raise ValueError("steady_from is needed with unlimited room: the n from which the laws stop changing")

    def _counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return check_counts(self.servers, self.capacity, self.sources)

    @property
    def _state_dependent(self) -> bool:
        return callable(self.arrival) or callable(self.service)

    def _batch_shape(self) -> tuple[int, ...]:
        sides = (*SIDES, "patience") if is_law(self.patience) else SIDES
        laws = {name: getattr(getattr(self, name), "_batch_shape", ()) for name in sides}
        counts = ("servers", "capacity", "sources", "patience")
        numbers = {name: np.shape(getattr(self, name)) for name in counts if name not in sides}
        return common_batch(**laws, **numbers)

    def __repr__(self) -> str:
        fields = [(field.name, getattr(self, field.name), field.default) for field in dataclasses.fields(self)]
        shown = [f"{name}={value!s}" for name, value, default in fields if str(value) != str(default)]
        return f"Queue({', '.join(shown)})"


def as_pytree(kind: type, leaf_names: tuple[str, ...]) -> None:
    """Let a kind of queue be an argument of `jit` and `grad`. Its counts, functions and SciPy laws stay static."""

    def is_static(value: Any) -> bool:
        return callable(value) or is_scipy_law(value) or (isinstance(value, tuple) and any(map(is_static, value)))

    def flatten(queue: Any) -> tuple[list, tuple]:
        fields = vars(queue)
        leaves = {name: fields[name] for name in leaf_names if not is_static(fields[name])}
        others = {name: value for name, value in fields.items() if name not in leaves}
        arrays = {
            name: (value.shape, tuple(value.flat)) for name, value in others.items() if isinstance(value, np.ndarray)
        }
        plain = tuple((name, value) for name, value in others.items() if name not in arrays)
        return list(leaves.values()), (tuple(leaves), tuple(arrays.items()), plain)

    def unflatten(structure: tuple, leaves: list) -> Any:
        names, arrays, plain = structure
        counts = {name: np.reshape(values, shape) for name, (shape, values) in arrays}
        queue: Any = object.__new__(kind)
        return queue._set(**dict(plain), **counts, **dict(zip(names, leaves)))

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)


as_pytree(Queue, (*SIDES, "patience"))
