"""Rules for valid numbers and queues. An argument that breaks one raises; a table marks the rows that do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qjax.errors import figure, option, unknown, warn
from qjax.numerics.arrays import Array, as_floats, concrete_or_none, is_traced, without_derivatives


class Rule(NamedTuple):
    """A condition on a number, with the words that state it."""

    text: str  # completes "... must be"
    holds: Callable[..., Array]  # of the value, and of any others that it is compared with

    def check(self, name: str, value: Any, *others: Array) -> Array:
        """Return a user's value as floats that keep the rule."""
        number = as_floats(name, value)
        return require(name, number, self.holds(*without_derivatives((number, *others))), self.text)


POSITIVE = Rule("positive and finite", lambda value: (value > 0) & (value < np.inf))
POSITIVE_OR_ENDLESS = Rule("positive", lambda value: value > 0)
# The rate that goes with a smaller time would overflow.
INVERTIBLE = Rule("at least 1e-300", lambda value: value >= 1e-300)
NON_NEGATIVE = Rule("finite and not negative", lambda value: (value >= 0) & (value < np.inf))
SHARE = Rule("a share from 0 to 1, such as 0.8", lambda value: (value >= 0) & (value <= 1))

positive = POSITIVE.check
non_negative = NON_NEGATIVE.check


def whole(least: int, endless: bool = False) -> Rule:
    """Return the rule for a count, which may be infinite if it is `endless`."""
    return Rule(
        f"a whole number, at least {least}",
        lambda value: (value >= least) & (value == np.round(value)) & ((value < np.inf) | endless),
    )


def require(name: str, value: Array, holds: Array, rule: str) -> Array:
    """Return the value if the rule holds. If not, raise; or, where values are unknown, return NaN there."""
    verdict, shown = concrete_or_none(holds), concrete_or_none(value)
    if verdict is None or shown is None:
        return value + jnp.where(holds, jnp.zeros_like(value), jnp.nan)
    if not verdict.all():
        culprit = np.broadcast_to(shown, verdict.shape)[~verdict].flat[0]
        raise ValueError(f"{option(name)} must be {rule}, not {figure(culprit, 10)}")
    return value


def as_counts(name: str, value: Any, least: int, most: int, *, infinite: int | None = None) -> np.ndarray:
    """Return concrete whole numbers, with `infinite` in place of infinity where that is allowed."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete, not traced: pass an integer or a NumPy array of them")
    number = whole(least, endless=infinite is not None).check(name, value)
    endless = number == np.inf
    require(name, number, endless | (number <= most), f"at most {most:,}")
    return np.where(endless, infinite or 0, np.where(endless, 0, number).astype(np.int64))


def require_concrete(function: str, *arguments: Any) -> None:
    """Refuse traced arguments, for a search whose steps depend on its values."""
    if is_traced(arguments):
        remedy = "call it with plain numbers. For derivatives, use solve or solve_fractional"
        raise ValueError(f"{function} is a search, and does not work under jit, vmap or grad: {remedy}")


def one_number(name: str, value: Any, rule: Rule = NON_NEGATIVE) -> float:
    """Return a single number that keeps the rule."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete, not traced: give a plain number, from outside jit, vmap and grad")
    if as_floats(name, value).ndim:
        raise ValueError(f"{name} must be one number, not {value!r}")
    return float(rule.check(name, value))


LEAST = {"servers": 1, "capacity": 1, "waiting_room": 0, "sources": 1}  # Each count is at least this.
PATIENCE = POSITIVE_OR_ENDLESS
HOLDS_THE_SERVERS = Rule(
    "at least servers, since it counts those in service", lambda capacity, servers: capacity >= servers
)
_WHEN_FULL = ("lose", "block")

_LEAST_ERLANGS = 0.01  # A smaller offered load suggests mixed units.
_MOST_ERLANGS = 1e5  # A larger offered load suggests mixed units.
MOST_LOAD = 30  # A larger load per server suggests mixed units.
ONE_UNIT = "check that the arrival rate and the service time are in the same unit"


def check_when_full(value: object) -> None:
    """Raise unless the value is a valid `when_full`."""
    if value not in _WHEN_FULL:
        raise unknown("when_full", value, _WHEN_FULL)


def warn_of_mixed_units(erlangs: float, servers: float | None = None) -> None:
    """Tell of an offered load that few real systems have."""
    most = _MOST_ERLANGS if servers is None else MOST_LOAD * servers
    if not _LEAST_ERLANGS <= erlangs <= most:
        message = f"the offered load would keep {erlangs:.3g} servers busy, which suggests mixed units: {ONE_UNIT}"
        warn(message)
