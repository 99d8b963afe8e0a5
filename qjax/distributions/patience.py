"""A patience as users give it, and its distribution function as a table that a compiled solver can read anywhere."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.distributions.continuous import frozen, is_scipy_law, mean_and_cv
from qjax.distributions.families import exponential
from qjax.distributions.laws import Discrete, MarkovArrivals, PhaseType
from qjax.distributions.moments import from_moments
from qjax.errors import option
from qjax.numerics.arrays import Array, as_floats, distinct_rows, is_traced, namespace, stop_gradient
from qjax.numerics.gth import solve_transient
from qjax.validation import PATIENCE, non_negative, one_number

_COEFFICIENTS = 12  # The polynomial on each piece has this many coefficients.
# These are Chebyshev's nodes in a piece from -1 to 1.
_NODES = -np.cos(np.pi * (np.arange(_COEFFICIENTS) + 0.5) / _COEFFICIENTS)
_FROM_VALUES = np.linalg.inv(np.polynomial.polynomial.polyvander(_NODES, _COEFFICIENTS - 1)).T
_PROBES = np.array([-0.97, -0.45, 0.0, 0.6, 0.97])  # A polynomial is tested at these points between the nodes.
_ERROR = 1e-12  # A polynomial may have this error at the probes.
_SPLITS = 24  # A piece is halved at most this often.
_PIECES = 64  # Pieces are padded to a multiple of this, so that laws share a program.
_MOST_PIECES = 512  # Past this many pieces none is halved, since the law's own rounding must be the cause.
_RAREST = 1e-16  # A patience lies beyond the last piece with this chance.
_FIRST_SHARE = 1e-9  # This share of the patiences lies in the first piece.
_E_FOLDS = 45  # A phase-type time has ended after this many means of its longest phase.
_DEVIATIONS = 8  # Pieces are even within this many standard deviations of a phase-type law's mean.


class PatienceTable(NamedTuple):
    """The distribution function of a patience with mean 1: a polynomial on each piece, and 1 past the last.

    Up to the second knot it is as good as 0, and from there on it is smooth. Or else it is a step function, with one
    coefficient a piece.
    """

    knots: Float[Array, "*batch knot"]  # from 0
    coefficients: Float[Array, "*batch piece power"]  # of rising powers of the place in a piece, from -1 to 1

    @property
    def is_stepped(self) -> bool:
        return self.coefficients.shape[-1] == 1

    def _place(self, t: Array) -> tuple[Array, Array]:
        """Return the piece that holds each time, and the place in it."""
        piece = jnp.clip((self.knots <= jnp.asarray(t)[..., None]).sum(-1) - 1, 0, len(self.coefficients) - 1)
        start, length = jnp.asarray(self.knots)[piece], jnp.diff(self.knots)[piece]
        return piece, jnp.where(t < self.knots[-1], 2 * (t - start) / jnp.where(length > 0, length, 1) - 1, 1)

    def cdf(self, t: Array) -> Array:
        """Return the chance of a patience of at most t, for one law."""
        piece, place = self._place(t)
        return jnp.where(t < self.knots[-1], _polynomial(jnp.asarray(self.coefficients)[piece], place), 1)

    def integral(self, t: Array) -> Array:
        """Return the integral of `cdf` from 0 to t, which is at most the last knot."""
        powers = np.arange(1, self.coefficients.shape[-1] + 1)
        raised = self.coefficients / powers * jnp.diff(self.knots)[:, None] / 2
        at_start, whole = raised @ (-1.0) ** powers, raised @ (1 - (-1.0) ** powers)
        piece, place = self._place(t)
        before = jnp.cumulative_sum(whole, include_initial=True)
        return before[piece] + place * _polynomial(raised[piece], place) - at_start[piece]


def _polynomial(coefficients: Array, x: Array) -> Array:
    value = coefficients[..., -1]
    for power in range(coefficients.shape[-1] - 2, -1, -1):
        value = value * x + coefficients[..., power]
    return value


def is_law(patience: object) -> bool:
    """Return whether a patience that `as_patience` has passed is a law, and not the mean of an exponential one."""
    return isinstance(patience, PhaseType | Discrete) or is_scipy_law(frozen(patience))


def as_patience(patience: Any) -> Any:
    """Return a user's patience, checked. An exponential law becomes its mean, which every method takes."""
    patience = frozen(patience)
    if isinstance(patience, MarkovArrivals):
        raise ValueError("patience must be a number, or a phase-type, discrete or SciPy law, and not MarkovArrivals")
    if isinstance(patience, PhaseType) and patience._size == 1:
        patience = patience.mean
    elif is_scipy_law(patience):
        mean, _ = mean_and_cv("patience", patience)
        is_exponential = getattr(getattr(patience, "dist", None), "name", "") == "expon" and patience.support()[0] == 0
        patience = mean if is_exponential else patience
    return patience if is_law(patience) else PATIENCE.check("patience", patience)[()]


def one_patience(patience: Any, cv: float | None = None) -> Any:
    """Return the patience of one queue: None, a mean or a law. With a `cv`, it is the law with that mean."""
    if cv is not None:
        if patience is None or is_law(patience):
            raise ValueError(f"{option('patience_cv')} needs a mean {option('patience')}, and no law")
        mean = one_number("patience", patience, PATIENCE)
        patience = (
            from_moments(mean, one_number("patience_cv", non_negative("patience_cv", cv))) if mean < np.inf else mean
        )
    if patience is None or (is_law(patience := as_patience(patience)) and not getattr(patience, "_batch_shape", ())):
        return patience
    if is_law(patience):
        raise ValueError(f"patience must be one law, not {patience!r}")
    return None if one_number("patience", patience, PATIENCE) == np.inf else float(patience)


def mean_patience(patience: Any) -> Array:
    """Return the mean of any patience; infinity for none."""
    if is_scipy_law(patience):
        return np.asarray(patience.mean(), float)
    return patience.mean if is_law(patience) else as_floats("patience", np.inf if patience is None else patience)


def _within(knots: Array, places: np.ndarray) -> Array:
    """Return the times at these places of each piece."""
    return knots[..., :-1, None] + namespace(knots).diff(knots)[..., None] * (places + 1) / 2


def _refined(cdf: Callable[[Array], Any], knots: np.ndarray) -> PatienceTable:
    """Return the table of a known law, with these pieces halved until their polynomials are right."""
    for _ in range(_SPLITS):
        coefficients = cdf(_within(knots, _NODES)) @ _FROM_VALUES
        errors = np.abs(_polynomial(coefficients[:, None], _PROBES) - cdf(_within(knots, _PROBES))).max(1)
        wrong = np.flatnonzero(errors[1:] > _ERROR) + 1
        if not len(wrong) or len(knots) > _MOST_PIECES:
            break
        knots = np.union1d(knots, np.sqrt(knots[wrong] * knots[wrong + 1]))
    knots = np.pad(knots, (0, (1 - len(knots)) % _PIECES), mode="edge")
    return PatienceTable(knots=knots, coefficients=cdf(_within(knots, _NODES)) @ _FROM_VALUES)


@functools.lru_cache(maxsize=16)
def _of_scipy(law: Any) -> PatienceTable:
    mean, (lowest, highest) = float(law.mean()), law.support()
    last = highest if highest < np.inf else law.isf(_RAREST)
    last = last if last < np.inf else law.isf(1e3 * _RAREST)  # a law may find it by 1 - cdf
    inner = np.append(law.ppf(np.geomspace(_FIRST_SHARE, 0.5, 12)), law.isf(np.geomspace(0.25, 1e-12, 12)))
    inner = inner[(inner > max(lowest, 1e-100 * mean)) & (inner < last)]
    return _refined(lambda t: law.cdf(t * mean), np.unique([0, max(lowest, 0), *inner, last]) / mean)


def _first_knots(law: PhaseType, count: int) -> Array:
    """Return knots for a law with mean 1, of which half are geometric and half even around the mean."""
    xp = namespace(law)
    shortest = 0.1 / -xp.diagonal(law.generator, axis1=-2, axis2=-1).min(-1, keepdims=True)
    longest = _E_FOLDS * solve_transient(law.generator, np.ones(law.initial.shape)).max(-1, keepdims=True)
    geometric = shortest * (longest / shortest) ** np.linspace(0, 1, count // 2 - 1)
    even = xp.clip(1 + _DEVIATIONS * law.cv[..., None] * np.linspace(-1, 1, count // 2), shortest, longest)
    return xp.sort(xp.concatenate([0 * shortest, _FIRST_SHARE * shortest, geometric, even], -1), -1)


@functools.lru_cache(maxsize=1024)
def _of_phases(entries: tuple[float, ...], size: int) -> PatienceTable:
    law = PhaseType._trusted(np.array(entries[:size]), np.reshape(entries[size:], (size, size)), None)
    return _refined(law.cdf, np.unique(_first_knots(law, _PIECES // 2)))


def _of_phase_type(law: PhaseType) -> PatienceTable:
    """Return the tables of a batch. Known laws of one shape share theirs, and a traced law has fixed pieces."""
    law, batch = law.with_mean(1), law._batch_shape
    if is_traced(law):
        knots = _first_knots(stop_gradient(law), 2 * _PIECES)
        values = jnp.moveaxis(law.cdf(jnp.moveaxis(_within(knots, _NODES), (-2, -1), (0, 1))), (0, 1), (-2, -1))
        return PatienceTable(knots=knots, coefficients=values @ _FROM_VALUES)
    entries = np.column_stack([np.reshape(part, (-1, law._size**axes)) for axes, part in enumerate(law._arrays(), 1)])
    fractions, exponents = np.frexp(entries)  # laws of one shape differ by rounding, once each has the mean 1
    _, shapes = distinct_rows(np.ldexp(fractions.round(12), exponents))
    firsts = np.unique(shapes, return_index=True)[1]
    tables = [_of_phases(tuple(entries[first].tolist()), law._size) for first in firsts]
    most = max(len(table.knots) for table in tables)
    knots = np.stack([np.pad(table.knots, (0, most - len(table.knots)), mode="edge") for table in tables])
    coefficients = np.stack([np.pad(table.coefficients, ((0, most - len(table.knots)), (0, 0))) for table in tables])
    chosen = shapes.reshape(batch) if len(tables) > 1 else 0
    return PatienceTable(knots=knots[chosen], coefficients=coefficients[chosen])


def table_of(law: Any) -> PatienceTable:
    """Return the table of a patience that is a law. Its batch axes broadcast against the law's."""
    if isinstance(law, PhaseType):
        return _of_phase_type(law)
    if not isinstance(law, Discrete):
        return _of_scipy(law)
    xp = namespace(law)
    order = xp.argsort(law.values, -1)
    values, probs = (xp.take_along_axis(part, order, -1) for part in (law.values / law.mean[..., None], law.probs))
    return PatienceTable(xp.concatenate([0 * values[..., :1], values], -1), (xp.cumsum(probs, -1) - probs)[..., None])


@functools.cache
def exponential_table() -> PatienceTable:
    return _of_phase_type(exponential(mean=1))
