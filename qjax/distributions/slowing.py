"""Servers that slow down as they fill."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.numerics.arrays import Array
from qjax.numerics.rules import positive

BY_BUSY = "service_mean_by_busy"


def check_means(means: Any, name: str = BY_BUSY) -> tuple[float, ...]:
    checked = np.atleast_1d(positive(name, means))
    if checked.ndim > 1 or checked.size == 0:
        raise ValueError(f"{name} must be one list of mean service times, such as [10, 12, 15]")
    return tuple(checked.tolist())


@dataclasses.dataclass(frozen=True, eq=False)
class ByBusy:
    """A service law whose mean is entry k of `means` while k servers are busy. The last entry repeats."""

    shape: PhaseType
    means: tuple[float, ...]
    servers: Any = np.inf  # that can be busy; not needed where the law is read only up to n = servers

    def __post_init__(self) -> None:
        if not isinstance(self.shape, PhaseType):
            raise ValueError(f"{BY_BUSY} needs a phase-type service law: use a cv above 0")

    def mean_while(self, busy: Any) -> np.ndarray:
        return np.array(self.means)[np.minimum(busy, len(self.means)).astype(int) - 1]

    def __call__(self, n: Array, arrival_phase: Array) -> PhaseType:
        busy = jnp.clip(n, 1, np.minimum(self.servers, len(self.means))).astype(int)
        return self.shape.with_mean(jnp.array(self.means)[busy - 1])
