"""What happens to the terms of the expansion between two intervals.

With m servers busy, let s(j) be the root of m (m - 1) ... (m - |j| + 1). Then x s is the list of coefficients of a
product with one factor a server. So when r servers start, x s is multiplied by (I + raise(alpha))^r; and when eta
changes by d, each of the m - |j| servers in row 0 adds a factor I + raise(d). A busy server that is taken away at
random leaves x / s as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from qjax.numerics.arrays import Array, Count, Scalar, indicator, ratio
from qjax.numerics.block_tridiagonal import Rows
from qjax.numerics.control_flow import masked_while
from qjax.solvers.expansion.basis import Basis, reduced
from qjax.solvers.expansion.blocks import Model, model_of
from qjax.solvers.expansion.terms import TermBlock, Terms, raising, servers_on
from qjax.transient.day import Day
from qjax.transient.resolution import PassConfig


class DayTerms(NamedTuple):
    """The terms that serve a whole day."""

    config: PassConfig
    tables: Terms
    basis: Basis

    @property
    def degrees(self) -> Int[Array, " term"]:
        """|j|, or 0 for padding, which holds nothing."""
        return jnp.where(self.tables.degrees < jnp.inf, self.tables.degrees, 0).astype(int)

    def model(self, interval: Day) -> Model:
        return model_of(interval.chain, servers_on(self.tables, reduced(interval.law, self.basis)))

    def norms(self, busy: Array) -> Float[Array, "*level term"]:
        """Return s, which is 0 for a term that needs more servers."""
        factors = jnp.sqrt(jnp.maximum(busy[..., None] - jnp.arange(self.config.degree, dtype=float), 0))
        return jnp.cumulative_prod(factors, axis=-1, include_initial=True)[..., self.degrees]

    def raising(self, phases: Float[Array, " service_phase"], interval: Day) -> TermBlock:
        """Return raise(w), where w is what a distribution of the phases has in rows 1 and up of an interval's basis."""
        return raising(self.tables, phases @ self.basis.columns_for(interval.shares))

    def in_phases(self, x: Float[Array, "level term"], interval: Day) -> Float[Array, " service_phase"]:
        """Return the mean number of servers in each phase."""
        busy = jnp.minimum(jnp.arange(len(x)), interval.chain.servers)
        single = self.tables.counts.T * indicator(self.degrees == 1)
        return (busy @ x[:, 0]) * interval.shares + (single @ (jnp.sqrt(1.0 * busy) @ x)) @ self.basis.rows


def _binomial(terms: DayTerms, y: Array, raised: TermBlock, count: Array) -> Array:
    """Return y (I + raised)^count, where the count may depend on the term."""

    def add_order(sums: tuple[Array, Array], order: Scalar) -> tuple[tuple[Array, Array], None]:
        total, last = sums
        last = (last * (count - jnp.where(by_term, 0, order))) @ raised / (order + 1)
        return (total + last, last), None

    by_term = count.shape[-1] > 1  # then raising a term lowers its count by itself
    return lax.scan(add_order, (y, y), jnp.arange(terms.config.degree, dtype=float))[0][0]


def change_basis(
    terms: DayTerms, x: Float[Array, "*level term"], old: Day, new: Day, busy: Array, started: Array
) -> Array:
    """Return x in the new interval's basis, after `started` servers have joined those that are `busy`."""
    if terms.config.shape.service_phases == 1:
        return x
    y = x * terms.norms(busy)
    y = _binomial(terms, y, terms.raising(old.shares, new), busy[..., None] - terms.degrees)
    y = _binomial(terms, y, terms.raising(new.alpha, new), started[..., None])
    return ratio(y, terms.norms(busy + started))


def _thinned(config: PassConfig, x: Array, servers: Count, staying: Count) -> Array:
    """Return the levels after servers have gone, one at a time. A busy one takes its customer along."""

    def one_goes(state: tuple[Array, Count]) -> tuple[Array, Count]:
        x, servers = state
        taken = x * (jnp.minimum(jnp.arange(len(x)), servers) / jnp.maximum(servers, 1))[:, None, None]
        return x - taken + jnp.roll(taken, -1, 0), servers - 1

    return masked_while(
        lambda state: state[1] > staying, one_goes, (x, servers), config.bound(config.levels - config.max_queue)
    )[0]


def apply_boundary(terms: DayTerms, x: Rows, old: Day, new: Day) -> Rows:
    """Return the distribution just after a boundary."""
    n = jnp.arange(len(x))[:, None]
    by_phase = x.reshape(len(x), -1, terms.config.shape.arrival_phases).swapaxes(1, 2)
    staying = jnp.minimum(old.chain.servers, new.chain.servers)
    busy = jnp.minimum(n, staying)
    per_server = ratio(by_phase, terms.norms(jnp.minimum(n, old.chain.servers)))
    by_phase = _thinned(terms.config, per_server, old.chain.servers, staying) * terms.norms(busy)
    by_phase = change_basis(terms, by_phase, old, new, busy, jnp.minimum(n, new.chain.servers) - busy)
    return by_phase.swapaxes(1, 2).reshape(x.shape)
