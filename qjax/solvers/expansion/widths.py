"""The widths at which the expansion solves a queue, one after another, and the servers' blocks at each."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from qjax.model.chain import Chain, Service, Shape, squared_cv
from qjax.model.phases import with_phases
from qjax.numerics.arrays import Array, is_traced, row_labels, without_derivatives
from qjax.numerics.compilation import program
from qjax.solvers import Resolutions
from qjax.solvers.cost import count_configurations
from qjax.solvers.expansion.basis import Basis, bases_of, reduced
from qjax.solvers.expansion.cost import SMALL_JOB_TERMS
from qjax.solvers.expansion.terms import (
    Servers,
    Terms,
    count_terms,
    highest_degree,
    lightest_terms,
    servers_on,
    terms_of,
)

# With several rows, twice the terms gain one to two digits.
_WIDTHS = (8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
# With one row each term is a degree, and a few more of them gain as much.
_ONE_ROW_WIDTHS = (3, 5, 7, 11, 16, 24, 32, 48, *_WIDTHS[3:])
_FIRST_STEPS = 3  # The engine tries this many steps at once.
# The least ratio of a step's change to the one before that the error estimate assumes. See `benchmarks/honesty.py`.
# These are for several rows; the second where a cap leaves under the usual first terms.
_PACE, _COARSE_PACE = 1 / 3, 0.38
_ONE_ROW_PACE, _ONE_DEGREE_PACE = 0.05, 0.27  # These are for one row; the second for a step that adds a single term.
_COARSE_ERROR = 1e-8  # So few terms have at least this error, since they can all miss a rare event.
# The blocks are signed, so the rate of a very slow phase is a difference of far larger ones. Where that phase holds
# much of the work, about 1e-15 times the squared cv is lost, and this allows ten times as much.
_TAIL_ROUNDING = 1e-14
_TWIST = 1.01  # This stretches the basis, which changes nothing but the rounding.


def first_terms(phases: int, servers: np.ndarray) -> np.ndarray:
    """Return the most terms that the first steps can have. Every queue takes those steps."""
    usual = (_ONE_ROW_WIDTHS if phases <= 2 else _WIDTHS)[_FIRST_STEPS - 1]
    return np.minimum(count_configurations(phases, servers), usual).astype(np.int64)


def _terms_up_to(rows: int, degree: int) -> int:
    """Return how many of the lightest terms come before the first one of a higher degree."""
    terms = lightest_terms(rows, degree + 1, _WIDTHS[-1])
    return next((place for place, term in enumerate(terms) if len(term) > degree), len(terms))


@functools.lru_cache(maxsize=4096)
def widths_for(rows: int, servers: int, max_degree: int) -> tuple[int, ...]:
    """Return the terms of each step. If the last are those of the exact chain, they come twice."""
    whole = count_terms(rows, servers)
    capped = max_degree < min(servers, _WIDTHS[-1]) and rows > 0
    last = _terms_up_to(rows, max_degree) if capped else min(whole, _WIDTHS[-1])
    usual = _ONE_ROW_WIDTHS if rows == 1 else _WIDTHS
    if last == whole <= usual[_FIRST_STEPS - 1]:  # narrower ones would be of no use
        return whole, whole
    if last == whole:
        return *(width for width in usual if width < whole), whole, whole
    if last == _WIDTHS[-1]:
        return usual
    # Where the first row matters far more than the others, a step that adds no degree shows nothing of the error.
    degrees = range(max(max_degree + 1 - _FIRST_STEPS, 0), max_degree + 1)
    highest = [_terms_up_to(rows, degree) for degree in degrees]
    return *(width for width in usual if _degree(rows, servers, min(width, last)) < degrees[0]), *highest


@functools.lru_cache(maxsize=4096)
def _degree(rows: int, servers: int, count: int) -> int:
    """Return `highest_degree` without listing the terms where that is not needed."""
    if rows <= 1 or count == count_terms(rows, servers):
        return min(count - 1, servers)
    return highest_degree(rows, min(servers, highest_degree(rows, count, count)), count)


def _servers(terms: Terms, law: Service, basis: Basis) -> Servers:
    return servers_on(terms, reduced(law, basis))


_traced_servers = program(static=0)(_servers)
_traced_squared_cv = program(static=0)(squared_cv)


def servers_of(terms: Terms, law: Service, basis: Basis) -> Servers:
    """Return the servers' blocks of a flat batch."""
    return _traced_servers(terms, law, basis) if is_traced(law, basis) else _servers(terms, law, basis)


def _plain_service(chain: Chain) -> Service:
    return Service._make(part[:, 0, 0] for part in chain.service)


def _rounding_error(laws: Service) -> Float[Array, " queue"]:
    """Return the relative error that rounding may leave at every width alike, so that no refinement shows it."""
    laws = without_derivatives(laws)
    return _TAIL_ROUNDING * (_traced_squared_cv(laws) if is_traced(laws) else squared_cv(laws))


def resolutions(
    shape: Shape,
    chain: Chain,
    max_degree: int,
    given_bases: Basis | None = None,
    make: Callable[[Terms, Service, Basis], Any] = servers_of,
) -> Resolutions:
    """Return the widths of each queue, in its law's balanced basis or a given one. `make` gives the lanes' inputs.

    A derivative in the law keeps the rows that the value does not need.
    """
    phases = shape.service_phases
    all_rows = np.full(len(chain.servers), phases - 1)
    bases, rows = bases_of(_plain_service(chain)) if given_bases is None else (given_bases, all_rows)
    rows = all_rows if shape.traced_service else rows
    servers = np.minimum(chain.servers, chain.capacity)
    which = row_labels(servers, rows)
    each = [(int(rows[first]), int(servers[first])) for first in np.unique(which, return_index=True)[1]]
    lists = [widths_for(*kind, max_degree) for kind in each]
    terms = np.full((len(lists), max(map(len, lists))), -1)
    degrees = terms.copy()
    for place, (kind, widths) in enumerate(zip(each, lists)):
        terms[place, : len(widths)] = widths
        degrees[place, : len(widths)] = [_degree(*kind, width) for width in widths]
    terms, degrees = terms[which], degrees[which]
    repeats = (np.diff(terms, prepend=0) == 0) & (terms > 0)

    coarse = (rows > 1) & (terms.max(1) < _WIDTHS[_FIRST_STEPS - 1]) & ~repeats.any(1)
    one_row_paces = np.where(np.diff(terms, prepend=0) == 1, _ONE_DEGREE_PACE, _ONE_ROW_PACE)
    paces = np.where(rows[:, None] == 1, one_row_paces, np.where(coarse, _COARSE_PACE, _PACE)[:, None])

    def inputs(padded: Shape, queues: np.ndarray, steps: np.ndarray, lanes: Chain) -> Any:
        tables = [
            terms_of(int(rows[queue]), int(servers[queue]), int(terms[queue, step]), padded.terms, phases)
            for queue, step in zip(queues, steps)
        ]
        stretch = np.where(repeats[queues, steps], _TWIST, 1)[:, None, None]
        basis = Basis(rows=bases.rows[queues] * stretch, columns=bases.columns[queues] / stretch)
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *tables)
        return make(stacked, _plain_service(with_phases(lanes, shape)), basis)

    return Resolutions(
        terms=terms,
        degrees=degrees,
        repeats=repeats,
        paces=paces,
        least_error=np.where(coarse, _COARSE_ERROR, 0) + _rounding_error(_plain_service(chain)),
        inputs=inputs,
        optional_terms=SMALL_JOB_TERMS,
    )
