"""The chain of one interval on the levels of the expansion, and the states that a day can start from."""

import jax
import jax.numpy as jnp
from jax import lax

from qjax.metrics.measures import Totals
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator
from qjax.numerics.block_tridiagonal import LevelBlocks, Rows, Window
from qjax.numerics.fixed_point import Control, as_fixed_point, iterate
from qjax.solvers.expansion.basis import Basis
from qjax.solvers.expansion.blocks import Blocks
from qjax.transient.boundary import DayTerms, apply_boundary
from qjax.transient.day import Day
from qjax.transient.resolution import EMPTY, STEADY, PassConfig, PassSettings, backlog_of
from qjax.transient.stepper import LevelChain, advance

_WINDOW_DEVIATIONS = 6.5  # A first window expects no mass past this many standard deviations of a count.
_LEAST_MARGIN = 6  # A window's margin has at least this many levels.
_MARGIN = 0.1  # A window's margin is this share of the levels that hold mass.
_MOST_DAYS = 300  # The search for a periodic state may run through this many days.
# A step towards steady state lasts this many mean services, and as many relaxation times of heavy traffic.
_SETTLING = 50.0
_NEAREST_LOAD = 1e-3  # That step allows for a load this near 1.


class Interval:
    """One interval's levels."""

    def __init__(self, terms: DayTerms, interval: Day) -> None:
        self.config, self.day, self.chain = terms.config, interval, interval.chain
        self.model = terms.model(interval)

    def _blocks(self, n: Count) -> Blocks:
        return Blocks(self.model, self.config.shape, n, n >= self.chain.capacity)

    def _level(self, n: Count) -> LevelBlocks:
        blocks = self._blocks(n)
        return LevelBlocks(down=blocks.down, local=blocks.local, up=jnp.where(blocks.full, 0, blocks.up))

    def _reach(self, support: Window, time: Scalar, margin: Scalar) -> Window:
        """Return the levels that the mass is likely to visit. A wrong guess costs only time."""
        rate, mean, patience_rate = lax.stop_gradient((self.day.rate, self.day.mean, self.chain.abandon_rate(1)))
        servers, load = self.chain.servers, rate * mean

        def beyond(count: Scalar, side: int) -> Scalar:
            return count + side * _WINDOW_DEVIATIONS * jnp.sqrt(count)

        excess = jnp.maximum(rate - servers / mean, 0) * time / jnp.maximum(patience_rate * time, 1)
        high = jnp.maximum(support.high, beyond(jnp.minimum(load, servers), +1)) + excess
        high = jnp.minimum(high, support.high + beyond(rate * time, +1))
        departures = time * (jnp.minimum(support.low, servers) / mean + patience_rate * support.low)
        low = jnp.minimum(support.low, beyond(jnp.minimum(load, servers), -1))
        low = jnp.maximum(low, support.low - beyond(departures, +1) + jnp.maximum(beyond(rate * time, -1), 0))
        low = jnp.minimum(low, support.low)
        spread = jnp.sqrt(rate * time) * indicator(load > servers - jnp.sqrt(1.0 * servers))
        spare = margin * (_LEAST_MARGIN + _MARGIN * (support.high - support.low) + spread)
        low, high = jnp.clip(jnp.stack([low - spare, high + spare]), 0, self.config.levels).astype(jnp.int64)
        return Window(low, jnp.minimum(high, jnp.maximum(support.high, self.chain.capacity + 1)))

    @property
    def level_chain(self) -> LevelChain:
        top = self.chain.servers + self.config.max_queue + 1
        return LevelChain(level=self._level, masses=self.config.shape.arrival_phases, top=top, reach=self._reach)

    def totals(self, time_in: Rows) -> Totals:
        each = jax.vmap(lambda n, row: row @ self._blocks(n).totals)(jnp.arange(len(time_in)), time_in)
        return Totals._make(each.sum(0))

    def by_term(self, x: Rows) -> Array:
        return x.reshape(len(x), -1, self.config.shape.arrival_phases)

    def _as_line(self, by_level: Array) -> Rows:
        """Return the levels from c on as the places from 1 on."""
        return jnp.pad(lax.dynamic_slice_in_dim(by_level, self.chain.servers, self.config.max_queue), ((1, 0), (0, 0)))

    def waiting(self, x: Rows) -> Rows:
        """Return the line of all who wait: a place is taken at every level from its own on."""
        return self._as_line(jnp.roll(lax.cumsum(self.by_term(x).sum(2), reverse=True), -1, 0))

    def joining(self, x: Rows) -> Rows:
        """Return the line of those who arrive in a unit of time, and must wait."""
        admitted = jnp.arange(len(x)) < self.chain.capacity
        return self._as_line(self.by_term(x) @ self._blocks(jnp.int64(0)).offered * admitted[:, None])


def _settling(day: Day) -> Day:
    """Return a day of one long interval with the first one's parameters."""
    first = day.at(slice(0, 1))
    load, servers = first.rate * first.mean, jnp.maximum(first.chain.servers, 1)
    relaxation = 1 / (servers * jnp.maximum(jnp.abs(1 - load / servers), _NEAREST_LOAD) ** 2)
    filling = jnp.where(load > servers, first.chain.capacity / jnp.maximum(load - servers, _NEAREST_LOAD), 0)
    waiting = jnp.minimum(relaxation + filling, first.chain.mean_patience / first.mean)
    return first._replace(length=lax.stop_gradient(_SETTLING * (first.to_go.max(1) + first.mean * waiting)))


def first_state(terms: DayTerms, settings: PassSettings, day: Day) -> tuple[Rows, Flag]:
    """Return the distribution just before the day, and whether the search for it failed."""
    config = terms.config
    empty = (
        jnp.zeros((config.levels, config.shape.width)).at[0, : config.shape.arrival_phases].set(day.arrival_phase[0])
    )
    if config.start == EMPTY:
        return empty, jnp.bool_(False)
    if backlog := backlog_of(config.start):  # they have gathered while there were no servers, who now all start
        first = day.at(0)
        closed = first._replace(chain=first.chain._replace(servers=0 * first.chain.servers))
        return apply_boundary(terms, jnp.roll(empty, backlog, 0), closed, first), jnp.bool_(backlog >= config.levels)

    def through(config: PassConfig, given: tuple[Day, PassSettings, Basis], x: Rows) -> Rows:
        cycle, settings, basis = given
        cycle_terms = DayTerms(config, settings.tables, basis)

        @jax.checkpoint
        def carry(x: Rows, index: Count) -> tuple[Rows, None]:
            now = cycle.at(index)
            x = apply_boundary(cycle_terms, x, cycle.at(index - 1), now)
            result = advance(config, settings, Interval(cycle_terms, now).level_chain, x, now.length, jnp.zeros(0))
            return jnp.where(result.failed, jnp.nan, result.end), None

        x = lax.scan(carry, x, jnp.arange(len(cycle.length)))[0]
        return x / x[:, : config.shape.arrival_phases].sum()

    given = (_settling(day) if config.start == STEADY else day, settings, terms.basis)
    fixed, tol = lax.stop_gradient(given), settings.accuracy
    fixed_point = iterate(
        lambda x, _: through(config.untraced(), fixed, x), None, lax.stop_gradient(empty), Control(tol, _MOST_DAYS)
    )
    x = fixed_point.x
    if config.is_differentiated:
        x = as_fixed_point(lambda given, x: through(config, given, x), 1, given, x, jnp.ones(()))
    return x, ~(fixed_point.error <= tol)
