"""The three kinds of law: phase-type times, correlated arrivals and constant times."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from qjax import limits
from qjax.errors import counted
from qjax.numerics.arrays import Array, Numbers, as_floats, concrete_or_none, indicator, is_traced, namespace
from qjax.numerics.expm import propagate, transition_matrix, with_absorption
from qjax.numerics.gth import exit_rates, long_run_shares, off_diagonal, solve_transient
from qjax.validation import non_negative, positive, require

_ROUNDING = 5e-6  # Probabilities that were printed with six decimals may be off by this much.


def probabilities(name: str, value: Any) -> Array:
    """Return checked probabilities along the last axis, with the rounding in their sum removed."""
    shares = non_negative(name, value)
    if shares.ndim == 0 or shares.shape[-1] == 0:
        raise ValueError(f"{name} must be a list of probabilities")
    total = shares.sum(-1, keepdims=True)
    return shares / require(f"the sum of {name}", total, namespace(total).abs(total - 1) <= _ROUNDING, "1")


def check_phases(count: float, cause: str) -> None:
    """Refuse a law with too many phases."""
    if count > limits.PHASES:
        raise ValueError(
            f"{cause} needs {count:,.0f} phases, past the limit of {limits.PHASES}: use a cv of at least "
            f"{limits.PHASES**-0.5:g}, or 0 for a constant time"
        )


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that the named batch shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"batch shapes do not broadcast: {listed}") from None


def _transient_generator(name: str, value: Any) -> Array:
    """Return a checked square matrix of rates from which every phase leads out."""
    matrix = as_floats(name, value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    check_phases(matrix.shape[-1], name)
    matrix = require(name, matrix, namespace(matrix).isfinite(matrix), "finite")
    matrix = require(name, matrix, off_diagonal(matrix) >= 0, "non-negative off its diagonal")
    sums, sizes = matrix.sum(-1, keepdims=True), namespace(matrix).abs(matrix).sum(-1, keepdims=True)
    matrix = matrix + 0 * require(f"each row sum of {name}", sums, sums <= 1e-9 * sizes, "zero or negative")
    known = concrete_or_none(matrix)
    if known is not None:
        leads_out = -known.sum(-1) > 1e-15 * abs(known).sum(-1)
        for _ in range(known.shape[-1]):
            leads_out = leads_out | ((known > 0) & leads_out[..., None, :]).any(-1)
        if not leads_out.all():
            raise ValueError(f"{name} has a phase from which the time never ends")
    return matrix


class _Law:
    """An immutable pytree of two arrays, with the statistics that follow from `moment`."""

    _fields: ClassVar[dict[str, int]]  # each array's name, and its number of axes besides the batch axes
    _in_seconds = False  # known of a law that was fitted to dates, or with a unit

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda law: ([(jax.tree_util.GetAttrKey(name), getattr(law, name)) for name in cls._fields], None),
            lambda _, arrays: object.__new__(cls)._holding(*arrays),
        )

    def _holding(self, *arrays: Array) -> Self:
        self.__dict__.update(zip(self._fields, arrays))
        return self

    def _marked_in_seconds(self) -> Self:
        self.__dict__["_in_seconds"] = True
        return self

    def _frozen(self, *arrays: Array) -> Self:
        """Take the arrays, read-only and with the same batch axes."""
        splits = [array.ndim - axes for array, axes in zip(arrays, self._fields.values())]
        batch = common_batch(**{name: array.shape[:at] for name, array, at in zip(self._fields, arrays, splits)})
        return self._holding(*(namespace(a).broadcast_to(a, batch + a.shape[at:]) for a, at in zip(arrays, splits)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def _arrays(self) -> Iterator[Array]:
        return (getattr(self, name) for name in self._fields)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        name, axes = next(iter(self._fields.items()))
        return tuple(getattr(self, name).shape[:-axes])

    @property
    def _size(self) -> int:
        return int(next(self._arrays()).shape[-1])

    def moment(self, k: int) -> Array:
        """Return the k-th moment about zero."""
        if k < 0 or k != int(k):
            raise ValueError(f"k must be a whole number, zero or more, not {k}")
        return self._moment(int(k))

    def _moment(self, k: int) -> Array:
        raise NotImplementedError

    @property
    def mean(self) -> Array:
        """The mean time."""
        return self.moment(1)

    @property
    def cv(self) -> Array:
        """The coefficient of variation, which is the standard deviation over the mean."""
        square = self.moment(2) / self.mean**2 - 1
        return namespace(square).maximum(square, 0) ** 0.5

    @property
    def skewness(self) -> Array:
        """The third central moment over the cube of the standard deviation."""
        mean, second = self.mean, self.moment(2)
        return (self.moment(3) - 3 * mean * second + 2 * mean**3) / (second - mean**2) ** 1.5

    def _stretch_to(self, mean: Numbers) -> Array:
        return namespace(self, mean).asarray(positive("mean", mean) / self.mean)

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not all(isinstance(array, np.ndarray | jax.Array) for array in self._arrays()):
            return f"{name}({', '.join(map(repr, self._arrays()))})"
        size = counted(self._size, "value" if isinstance(self, Discrete) else "phase")
        if self._batch_shape:
            return f"{name}({size}, batch {self._batch_shape})"
        try:
            return f"{name}({size}, mean={self.mean:.6g}, cv={self.cv:.4g})"
        except np.linalg.LinAlgError:  # a gradient has a law's type without being a law
            return f"{name}({size})"


class PhaseType(_Law):
    """The time until a Markov chain leaves its phases: P(T > t) = initial exp(generator t) 1.

    Args:
        initial: The probability of starting in each phase.
        generator: The rates between phases. Each row sums to minus the rate of ending from that phase.

    Both may carry leading batch axes.

    >>> float(PhaseType([1, 0], [[-2, 2], [0, -2]]).mean)
    1.0
    """

    _fields: ClassVar = {"initial": 1, "generator": 2}
    initial: Array
    generator: Array
    # Which rates can be other than zero, where a constructor knows. It lets traced laws be solved as sparse. A law
    # that is itself an argument of a transformation loses it, since there every entry is free to move.
    _support: np.ndarray | None = None

    def __init__(self, initial: Numbers, generator: Numbers) -> None:
        initial, generator = probabilities("initial", initial), _transient_generator("generator", generator)
        if initial.shape[-1] != generator.shape[-1]:
            raise ValueError(f"initial has {initial.shape[-1]} phases but generator has {generator.shape[-1]}")
        self._frozen(initial, generator)

    @classmethod
    def _trusted(cls, initial: Array, generator: Array, support: np.ndarray | None) -> "PhaseType":
        law = object.__new__(cls)._frozen(initial, generator)
        law.__dict__["_support"] = support
        return law

    def _moment(self, k: int) -> Array:
        values: Array = np.ones(self.initial.shape)
        for order in range(1, k + 1):
            values = order * solve_transient(self.generator, values)
        return (self.initial * values).sum(-1)

    def _state_at(self, t: Numbers) -> tuple[Array, Array]:
        """Return whether t is in range, and the distribution over the phases and the end at that time."""
        time = as_floats("t", t)
        xp = namespace(self, time)
        generator, clipped = with_absorption(self.generator), xp.clip(time, 0, 1e12 * self.mean)
        if xp is np and not self._batch_shape and time.size > 8:
            return time >= 0, propagate(np.append(self.initial, 0), np.asarray(generator), clipped)
        moves = transition_matrix(generator, clipped)
        return time >= 0, (self.initial[..., None] * moves[..., :-1, :]).sum(-2)

    def cdf(self, t: Numbers) -> Array:
        """Return P(T <= t)."""
        return self._state_at(t)[1][..., -1][()]

    def pdf(self, t: Numbers) -> Array:
        """Return the density at t."""
        begun, state = self._state_at(t)
        return begun * (state[..., :-1] * exit_rates(self.generator)).sum(-1)

    def with_mean(self, m: Numbers) -> "PhaseType":
        """Return the law of the same shape with mean m."""
        return self._trusted(self.initial, self.generator / self._stretch_to(m)[..., None, None], self._support)


class MarkovArrivals(_Law):
    """Arrivals whose gaps may be correlated: a Markovian arrival process.

    Args:
        d0: The rates of phase changes without an arrival, with minus each phase's total rate on the diagonal.
        d1: The rates of phase changes with an arrival. The rows of d0 + d1 sum to zero.

    `mean`, `cv`, `skewness` and `moment` describe one gap in steady state.

    >>> bursts = MarkovArrivals([[-9.1, 0.1], [0.05, -1.05]], [[9, 0], [0, 1]])
    >>> round(float(1 / bursts.mean), 4)
    3.6667
    """

    _fields: ClassVar = {"d0": 2, "d1": 2}
    d0: Array
    d1: Array

    def __init__(self, d0: Numbers, d1: Numbers) -> None:
        d0, d1 = _transient_generator("d0", d0), non_negative("d1", d1)
        if d0.shape[-2:] != d1.shape[-2:]:
            raise ValueError(f"d1 must have the shape of d0, {d0.shape[-2:]}, not {d1.shape[-2:]}")
        sums = (d0 + d1).sum(-1, keepdims=True)
        balanced = abs(sums) <= _ROUNDING * namespace(d0).abs(d0).sum(-1, keepdims=True)
        self._frozen(d0, d1 + 0 * require("each row sum of d0 + d1", sums, balanced, "0"))
        known = concrete_or_none(off_diagonal(d0 + d1))
        if known is not None:
            reach = np.linalg.matrix_power((known > 0) | np.eye(self._size, dtype=bool), self._size)
            if not reach.all(-2).any(-1).all():
                raise ValueError("d0 + d1 splits into groups of phases that never reach each other")

    @property
    def _gap(self) -> PhaseType:
        flow = (long_run_shares(self.d0 + self.d1)[..., None] * self.d1).sum(-2)
        return PhaseType._trusted(flow / flow.sum(-1, keepdims=True), self.d0, None)

    def _moment(self, k: int) -> Array:
        return self._gap.moment(k)

    def with_mean(self, m: Numbers) -> "MarkovArrivals":
        """Return the same process in another time unit, so that its mean gap is m."""
        stretch = self._stretch_to(m)[..., None, None]
        return object.__new__(MarkovArrivals)._frozen(self.d0 / stretch, self.d1 / stretch)


class Discrete(_Law):
    """A time that takes one of a few constant values. Made by `discrete`."""

    _fields: ClassVar = {"values": 1, "probs": 1}
    values: Array
    probs: Array

    def _moment(self, k: int) -> Array:
        return (self.probs * self.values**k).sum(-1)

    def cdf(self, t: Numbers) -> Array:
        """Return P(T <= t)."""
        return (self.probs * indicator(self.values <= as_floats("t", t)[..., None])).sum(-1)

    def with_mean(self, m: Numbers) -> "Discrete":
        """Return the law of the same shape with mean m."""
        return object.__new__(Discrete)._frozen(self.values * self._stretch_to(m)[..., None], self.probs)


Law = PhaseType | MarkovArrivals | Discrete
