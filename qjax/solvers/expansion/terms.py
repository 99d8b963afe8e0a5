"""Which terms the expansion keeps, and the busy servers' blocks on them.

A *term* j counts the servers in rows 1 and up of the basis, just as a configuration counts them by phase, and |j| is
its *degree*. Row k has the weight k + 1, and the terms with the least sum of weights are kept. So the sets are nested,
and do not depend on the law. With two phases there is one row, and W terms are all those up to the degree W - 1.

Let `plain` be the root of the m - |j| busy servers that are left in row 0, and let raise(w) put one more server into
row k with weight w(k) sqrt(j(k) + 1). With (alpha, S, s) the law on rows 1 and up, and mu the rate of one server:

    start(m)  = (plain(m + 1) + raise(alpha)) / sqrt(m + 1)
    finish(m) = (mu plain(m) + raise(s)') sqrt(m)
    moves(m)  = -mu plain(m)^2 - mu plain(m) raise(alpha) - raise(s)' plain(m) + (S among rows 1 and up)

These are the transitions of `model/transitions.py`, counted in that basis.
"""

import collections
import functools
import heapq
import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from qjax.numerics.arrays import Array, Count, namespace
from qjax.solvers.expansion.basis import Reduced

TermBlock: TypeAlias = Float[Array, "*batch term term"]
Term: TypeAlias = tuple[int, ...]  # the row of each of its servers, rising; here row 1 of the basis is 0
_FIRST_WEIGHT = 2  # This is the weight of row 1.


def count_terms(rows: int, servers: int) -> int:
    """Return the terms of the exact chain."""
    return math.comb(servers + rows, rows)


@functools.lru_cache(maxsize=1024)
def lightest_terms(rows: int, servers: int, count: int) -> tuple[Term, ...]:
    """Return the `count` terms of least weight, or all that these servers have. Each comes after those below it."""
    terms: list[Term] = [()]
    waiting: list[tuple[int, Term]] = [(_FIRST_WEIGHT, (0,))] if rows and servers else []
    while waiting and len(terms) < count:
        weight, term = heapq.heappop(waiting)
        terms.append(term)
        # Every term has one parent: it either repeats the parent's last row, or moves that server to the next row.
        if len(term) < servers:
            heapq.heappush(waiting, (weight + _FIRST_WEIGHT + term[-1], (*term, term[-1])))
        if term[-1] + 1 < rows:
            heapq.heappush(waiting, (weight + 1, (*term[:-1], term[-1] + 1)))
    return tuple(terms)


@functools.lru_cache(maxsize=1024)
def highest_degree(rows: int, servers: int, count: int) -> int:
    """Return the highest power of the first row among the lightest terms. No term has a higher degree."""
    return max(map(len, lightest_terms(rows, servers, count)))


class Terms(NamedTuple):
    """Some terms as tables, with which any law's blocks are read off its entries. Spare terms are padding."""

    degrees: Float[Array, "*batch term"]  # infinity for padding
    counts: Float[Array, "*batch term row"]  # j
    raised_row: Int[Array, "*batch term term"]  # in which the second term has one more server than the first
    raising: TermBlock  # the factor of that entry of raise(w); 0 for all other pairs
    move: Int[Array, "*batch term term"]  # the entry of S, flattened, by which one server turns one into the other
    moving: TermBlock  # the factor of that entry


def terms_of(rows: int, servers: int, count: int, size: int, phases: int) -> Terms:
    """Return the tables of the lightest terms, padded to `size` terms and to the rows of a law with these phases."""
    return _tables(rows, highest_degree(rows, min(servers, count), count), count, size, phases - 1)


@functools.lru_cache(maxsize=64)
def _tables(rows: int, servers: int, count: int, size: int, all_rows: int) -> Terms:
    terms = lightest_terms(rows, servers, count)
    place = {term: index for index, term in enumerate(terms)}
    degrees, counts = np.full(size, np.inf), np.zeros((size, all_rows))
    raised_row, raising = np.zeros((size, size), np.int32), np.zeros((size, size))
    move, moving = np.zeros((size, size), np.int32), np.zeros((size, size))
    for index, term in enumerate(terms):
        degrees[index] = len(term)
        for row, number in collections.Counter(term).items():
            at = term.index(row)
            lower = place[term[:at] + term[at + 1 :]]
            counts[index, row] = number
            raised_row[lower, index] = row
            raising[lower, index] = math.sqrt(number)
    # A server that moves from row k to row l takes the term that is raised by k to the one that is raised by l.
    for factors, of_rows in zip(raising, raised_row):
        higher = np.flatnonzero(factors)
        pairs = np.ix_(higher, higher)
        move[pairs] = all_rows * of_rows[higher, None] + of_rows[higher]
        moving[pairs] = factors[higher, None] * factors[higher]
    np.fill_diagonal(moving, 0)  # several rows add to the diagonal, so it is taken from the counts
    return Terms(degrees=degrees, counts=counts, raised_row=raised_row, raising=raising, move=move, moving=moving)


def _read_off(entries: Array, places: Array, factors: TermBlock) -> TermBlock:
    """Return the factors times the entries at these places of the last axis."""
    if not entries.shape[-1]:  # a law of one phase
        return factors
    flat = places.reshape(*places.shape[:-2], -1)
    return factors * namespace(entries, places).take_along_axis(entries, flat, -1).reshape(places.shape)


def raising(terms: Terms, weights: Float[Array, "*batch row"]) -> TermBlock:
    """Return raise(weights)."""
    return _read_off(weights, terms.raised_row, terms.raising)


class Servers(NamedTuple):
    """The parts of the servers' blocks that do not depend on how many are busy. The methods take one queue's."""

    rate: Float[Array, " *batch"]  # mu
    degrees: Float[Array, "*batch term"]  # |j|; infinity for padding
    starting: TermBlock  # raise(alpha)
    finishing: TermBlock  # raise(s)'
    among: TermBlock

    def exists(self, busy: Count) -> Bool[Array, " term"]:
        return self.degrees <= busy

    def _plain(self, busy: Count) -> Float[Array, " term"]:
        return jnp.sqrt(jnp.maximum(busy - lax.stop_gradient(self.degrees), 0))

    def start(self, busy: Count) -> TermBlock:
        """Return the block by which one more server starts beside these."""
        block = jnp.diag(self._plain(busy + 1)) + self.starting
        return block * (self.exists(busy) / jnp.sqrt(busy + 1.0))[:, None]

    def finish(self, busy: Count) -> TermBlock:
        """Return the block by which one of these servers completes."""
        block = jnp.diag(self.rate * self._plain(busy)) + self.finishing
        return block * (self.exists(busy) * jnp.sqrt(1.0 * busy))[:, None]

    def advance(self, busy: Count) -> TermBlock:
        """Return the block by which one of these servers completes, and starts again."""
        return self.finish(busy) @ self.start(jnp.maximum(busy - 1, 0))

    def moves(self, busy: Count) -> TermBlock:
        """Return all else that these servers do, with the diagonal. Padding leaks, which keeps every system regular."""
        plain, exists = self._plain(busy), self.exists(busy)
        block = self.among - self.rate * plain[:, None] * self.starting - self.finishing * plain
        leaving = self.rate * jnp.where(exists, plain**2, 1)
        return jnp.where(exists[:, None] & exists, block, 0) - jnp.diag(leaving)


def servers_on(terms: Terms, law: Reduced) -> Servers:
    """Return the servers of a law on these terms. Both may lead with the same batch axes, and be in NumPy."""
    xp = namespace(terms, law)
    entries = law.generator.reshape(*law.rate.shape, law.start.shape[-1] ** 2)
    staying = (terms.counts * xp.diagonal(law.generator, axis1=-2, axis2=-1)[..., None, :]).sum(-1)
    return Servers(
        rate=law.rate,
        degrees=terms.degrees,
        starting=raising(terms, law.start),
        finishing=raising(terms, law.exits).mT,
        among=_read_off(entries, terms.move, terms.moving) + staying[..., None] * np.eye(staying.shape[-1]),
    )
