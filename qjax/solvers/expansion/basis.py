"""The basis of one server's phases in which the expansion is written.

Row 0 is eta, the share of its time that a busy server spends in each phase, and the other rows sum to zero. The queue
feels those other rows through one input, the start vector a, and one output, the exit vector s. Between them lies A,
the generator of a server that is always busy. The Gramians

    A'P + PA = -a'a,    AQ + QA' = -ss'

tell how strongly each direction is reached and felt. In the *balanced* basis both are the diagonal matrix of the Hankel
singular values, which fall quickly, so the first few rows stand for a law of any number of phases.

Any basis gives the exact chain once all terms are kept, so none of this is differentiated. Known laws are balanced in
NumPy, and traced ones by the same steps in JAX, without LAPACK.

Source: Moore (1981), doi:10.1109/TAC.1981.1102568. The Gramians come from Newton's iteration for the matrix sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from qjax.model.chain import Service, service_generator, time_in_phases
from qjax.numerics.arrays import Array, distinct_rows, indicator, is_traced, namespace, stop_gradient
from qjax.numerics.dense import inverse, orthogonal_columns

# This stands for a smaller eta, so that a phase that is never entered keeps a row, and its derivative.
_LEAST_SHARE = 1e-8
_SIGN_STEPS = 20  # The scaled iteration takes this many steps. The slowest law, an Erlang of 256 phases, needs 16.
_RIDGE = 1e-13  # This is added to a Gramian, which is singular for a law that has more phases than it needs.
_NEGLIGIBLE_HANKEL = 1e-12  # A row with a smaller Hankel singular value changes no metric by more than rounding does.
_KEPT_BITS = 44  # So many bits of each rate leave out the rounding by which rescaled copies of one law differ.


class Basis(NamedTuple):
    """Rows 1 and up of a basis, by falling importance."""

    rows: Float[Array, "*batch row phase"]
    columns: Float[Array, "*batch phase row"]  # rows @ columns is the identity

    def columns_for(self, shares: Float[Array, "*batch phase"]) -> Float[Array, "*batch phase row"]:
        """Return the matching columns of the inverse, if row 0 is `shares`."""
        return self.columns - (shares[..., None] * self.columns).sum(-2, keepdims=True)


class Reduced(NamedTuple):
    """A service law on rows 1 and up of a basis. Its entries have any sign."""

    rate: Float[Array, " *batch"]  # one over the mean
    start: Float[Array, "*batch row"]
    exits: Float[Array, "*batch row"]
    generator: Float[Array, "*batch row row"]


def reduced(law: Service, basis: Basis) -> Reduced:
    """Return the law in the basis whose row 0 is its own eta. Both may lead with batch axes."""
    times = time_in_phases(law)
    mean = times.sum(-1)
    columns = basis.columns_for(times / mean[..., None])
    return Reduced(
        rate=1 / mean,
        start=(law.start[..., None] * columns).sum(-2),
        exits=(basis.rows * law.exits[..., None, :]).sum(-1),
        generator=basis.rows @ service_generator(law) @ columns,
    )


def _orthonormal(shares: Float[Array, "*batch phase"]) -> Basis:
    """Return rows that are orthonormal under the weights 1 / shares."""
    xp, phases = namespace(shares), shares.shape[-1]
    root = xp.sqrt(xp.maximum(shares, _LEAST_SHARE))
    root = root / xp.linalg.norm(root, axis=-1, keepdims=True)
    mirror = root + indicator(np.arange(phases) == 0)
    reflection = np.eye(phases) - mirror[..., :, None] * mirror[..., None, :] / mirror[..., :1, None]
    across = reflection[..., 1:, :]  # orthogonal to `root`
    return Basis(rows=across * root[..., None, :], columns=(across / root[..., None, :]).mT)


def _always_busy(law: Reduced) -> Float[Array, "*batch row row"]:
    """Return A, with time in mean services."""
    return (law.generator + law.exits[..., :, None] * law.start[..., None, :]) / law.rate[..., None, None]


def _gramians(generator: Array, inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """Return P and Q with A'P + PA = -inputs and AQ + QA' = -outputs, over any batch axes."""
    xp = namespace(generator, inputs, outputs)
    invert = np.linalg.inv if xp is np else jnp.vectorize(inverse, signature="(n,n)->(n,n)")

    def size(matrix: Array) -> Array:
        return xp.linalg.norm(matrix, axis=(-2, -1), keepdims=True)

    def newton_step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sign, reached, felt = state
        inverted = invert(sign)
        scale = xp.sqrt(size(sign) / size(inverted))
        return (
            (sign / scale + scale * inverted) / 2,
            (reached / scale + scale * inverted.mT @ reached @ inverted) / 2,
            (felt / scale + scale * inverted @ felt @ inverted.mT) / 2,
        )

    state = (generator, inputs, outputs)
    if xp is np:
        for _ in range(_SIGN_STEPS):
            state = newton_step(state)
    else:
        state = lax.fori_loop(0, _SIGN_STEPS, lambda _, state: newton_step(state), state)
    return state[1] / 2, state[2] / 2


def _singular(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values, falling, and the right singular vectors as columns, over any batch axes."""
    if not is_traced(matrix):
        _, values, rows = np.linalg.svd(matrix)
        return values, rows.mT
    vectors = jnp.vectorize(orthogonal_columns, signature="(n,n)->(n,n)")(matrix)
    norms = jnp.linalg.norm(matrix @ vectors, axis=-2)
    order = jnp.argsort(-norms)
    return jnp.take_along_axis(norms, order, -1), jnp.take_along_axis(vectors, order[..., None, :], -1)


def _roots(gramian: Array) -> tuple[Array, Array]:
    """Return F and its inverse, where F F' is the Gramian with the ridge."""
    values, vectors = _singular(gramian)
    roots = (values + _RIDGE * (1 + values[..., :1]))[..., None, :] ** 0.5
    return vectors * roots, (vectors / roots).mT


def balanced_basis(laws: Service) -> Basis:
    """Return one balanced basis for several laws, which lie along the last batch axis."""
    laws = stop_gradient(laws)
    xp, times = namespace(laws), time_in_phases(laws)
    shares = times / times.sum(-1, keepdims=True)
    reference = shares.mean(-2)
    plain = _orthonormal(reference)
    if not plain.rows.size:
        return plain
    each = reduced(laws, Basis._make(part[..., None, :, :] for part in plain))

    def outer(vector: Array) -> Array:
        return vector[..., :, None] * vector[..., None, :]

    # Where one law follows another, the difference of their etas enters the rows just as a start does.
    inputs = outer(each.start) + outer((shares - reference[..., None, :]) @ plain.columns)
    reached, felt = _gramians(_always_busy(each), inputs, outer(each.exits / each.rate[..., None]))
    reached_root, reached_inverse = _roots(reached.mean(-3))
    felt_root, _ = _roots(felt.mean(-3))
    values, vectors = _singular(felt_root.mT @ reached_root)
    scale = xp.sqrt(values)[..., None, :]
    return Basis(
        rows=(reached_root @ vectors / scale).mT @ plain.rows,
        columns=plain.columns @ reached_inverse.mT @ vectors * scale,
    )


def _rows_needed(law: Service, basis: Basis) -> Int[np.ndarray, " law"]:
    """Return the rows up to the last one whose Hankel singular value is not negligible.

    In a balanced basis that value is |a s| / |2 A| of the row itself, a form that the ridge does not raise.
    """
    balanced = reduced(law, basis)
    decay = np.abs(np.diagonal(_always_busy(balanced), axis1=-2, axis2=-1))
    matters = np.abs(balanced.start * balanced.exits) / balanced.rate[:, None] > _NEGLIGIBLE_HANKEL * 2 * decay
    return (matters * np.arange(1, matters.shape[1] + 1)).max(1, initial=0)


def distinct_laws(laws: Service) -> tuple[Service, Int[np.ndarray, " law"]]:
    """Return the laws of a known flat batch that differ by more than their mean, and which of those each one is."""
    mean = time_in_phases(laws).sum(1)
    count, phases = laws.start.shape
    numbers = np.column_stack([laws.start, laws.moves.reshape(count, -1) * mean[:, None], laws.exits * mean[:, None]])
    fractions, exponents = np.frexp(numbers)
    numbers = np.ldexp(np.round(fractions * 2**_KEPT_BITS), exponents - _KEPT_BITS)
    first, which = distinct_rows(numbers)
    start, moves, exits = np.split(numbers[first], [phases, phases + phases**2], axis=1)
    return Service(start=start, moves=moves.reshape(-1, phases, phases), exits=exits), which


def bases_of(laws: Service) -> tuple[Basis, Int[np.ndarray, " law"]]:
    """Return the balanced basis of each law of a flat batch, and how many of its rows the law's value needs."""
    count, phases = laws.start.shape
    if is_traced(laws):
        return balanced_basis(Service._make(part[:, None] for part in laws)), np.full(count, phases - 1)
    distinct, which = distinct_laws(laws)
    bases = balanced_basis(Service._make(part[:, None] for part in distinct))
    return jax.tree.map(lambda part: part[which], (bases, _rows_needed(distinct, bases)))
