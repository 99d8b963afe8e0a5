"""What every result that a user gets has in common: the scalar metrics, and the functions of the wait."""

import dataclasses
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax

from qjax.display import Printable
from qjax.metrics.measures import UNITS
from qjax.metrics.queries import QUANTILE, TIME
from qjax.numerics.arrays import Array, Numbers

Values = TypeVar("Values")  # the kind of array that a result holds
Kind = TypeVar("Kind", bound=type)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Metrics(Printable, Generic[Values]):
    """The scalar metrics. A result that has parts, which are classes or intervals, has them on a last axis."""

    mean_in_system: Values
    mean_in_queue: Values
    mean_wait: Values
    mean_response: Values
    wait_probability: Values
    loss_probability: Values
    abandon_probability: Values
    throughput: Values
    utilization: Values
    _whole: dict[str, Any] | None  # the fields that differ in `overall`; None if there are no parts

    units: ClassVar = UNITS

    @property
    def overall(self) -> Self:
        """The result of all classes together, or of a whole day. A result that has no such parts is its own."""
        return self if self._whole is None else dataclasses.replace(self, _whole=None, **self._whole)


def as_pytree(kind: Kind) -> Kind:
    """Let a dataclass of results pass through JAX's transformations. `_static` is static, and `_memory` is lost."""
    names = [field.name for field in dataclasses.fields(kind)]
    static = [name for name in names if name == "_static"]
    dropped = [name for name in names if name == "_memory"]
    arrays = [name for name in names if name not in static + dropped]
    return jax.tree_util.register_dataclass(kind, data_fields=arrays, meta_fields=static, drop_fields=dropped)


class WaitFunctions(Generic[Values]):
    """The distribution of the time in the queue. Arguments broadcast against the metrics."""

    def _ask(self, query: str, points: Array) -> Values:
        """Return the answers to one of `metrics.queries`, at points that have been checked."""
        raise NotImplementedError

    def wait_tail(self, t: Numbers) -> Values:
        """Return the share of admitted arrivals whose time in the queue exceeds t."""
        return self._ask("wait_tail", TIME.check("t", t))

    def wait_quantile(self, q: Numbers) -> Values:
        """Return the q-quantile of admitted arrivals' time in the queue, for 0 <= q < 1."""
        return self._ask("wait_quantile", QUANTILE.check("q", q))

    def service_level(self, t: Numbers) -> Values:
        """Return the share of offered arrivals whose service starts within t. Lost and abandoning ones are misses."""
        return self._ask("service_level", TIME.check("t", t))


class ResponseFunctions(WaitFunctions[Values]):
    """The distribution of the time in the system too."""

    def response_tail(self, t: Numbers) -> Values:
        """Return the share of admitted arrivals whose time in the system exceeds t."""
        return self._ask("response_tail", TIME.check("t", t))

    def response_quantile(self, q: Numbers) -> Values:
        """Return the q-quantile of admitted arrivals' time in the system, for 0 <= q < 1."""
        return self._ask("response_quantile", QUANTILE.check("q", q))

    def response_level(self, t: Numbers) -> Values:
        """Return the share of offered arrivals that are served in full within t. Those never served are misses."""
        return self._ask("response_level", TIME.check("t", t))
