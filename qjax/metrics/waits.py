"""From the law of the wait at one time, however a method finds it, to tails, service levels and quantiles."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.numerics.arrays import Array, Count, Flag, Scalar, Tree, ratio
from qjax.numerics.control_flow import masked_while
from qjax.numerics.roots import as_root

_MOST_STEPS = 100  # Newton's method takes at most this many steps for a quantile.
_REACH = 4  # One step multiplies the time by at most this.

AtTimes: TypeAlias = Float[Array, " *times"]


class Wait(NamedTuple):
    """The law of the wait, or of the time in the system, at one time or at several."""

    tail: AtTimes  # share of admitted arrivals that wait longer
    density: AtTimes
    served: AtTimes  # share of offered arrivals that have started service


class Flows(NamedTuple):
    """Rates of arrivals, in any one scale."""

    offered: Scalar
    at_once: Scalar  # that are served at once
    delayed: Scalar

    @property
    def admitted(self) -> Scalar:
        return self.at_once + self.delayed

    def in_system(self) -> "Flows":
        """Return the flows for the time in the system. Nobody is done at once, and to be served is to have left."""
        return Flows(offered=self.offered, at_once=0 * self.at_once, delayed=self.admitted)

    def wait(self, t: AtTimes, waiting: AtTimes, density: AtTimes, started: AtTimes) -> Wait:
        """Return the law at any t, from the rates of delayed arrivals that still wait, and that have started, by then.

        Those two are read for t > 0 only, and `waiting` for a finite t only.
        """
        nothing = jnp.where(jnp.isnan(t), jnp.nan, 0)
        edge = jnp.where(t < 0, self.admitted, jnp.where(t == 0, self.delayed, nothing))
        return Wait(
            tail=jnp.where((t > 0) & (t < jnp.inf), waiting, edge) / self.admitted,
            density=density / self.admitted,
            served=(jnp.where(t > 0, started, nothing) + jnp.where(t >= 0, self.at_once, 0)) / self.offered,
        )


class _Bracket(NamedTuple):
    t: Scalar
    low: Scalar
    high: Scalar
    unfinished: Flag
    steps: Count


def quantile(law: Callable[[Tree, Scalar], Wait], model: Tree, delayed: Scalar, mean_wait: Scalar, q: Scalar) -> Scalar:
    """Return the least t with P(wait > t) <= 1 - q, by Newton's method on the log of the tail, kept in a bracket."""
    fixed, share, delayed = lax.stop_gradient((model, 1 - q, delayed))
    waits = (share < delayed) & (share > 0)
    share = jnp.where(waits, share, delayed / 2)

    def refine(search: _Bracket) -> _Bracket:
        t = search.t
        tail, density, _ = law(fixed, t)
        # A tail that is NaN lies far past a sharp peak, so it counts as too high a time.
        low = jnp.where(tail > share, t, search.low)
        high = jnp.where(tail > share, search.high, t)
        newton = t + jnp.log(tail / share) * tail / density
        usable = (newton >= low) & (newton <= jnp.minimum(high, _REACH * t)) & (newton > 0)
        new = jnp.where(usable, newton, jnp.where(high < jnp.inf, (low + high) / 2, _REACH * t))
        close = (jnp.abs(newton - t) <= 1e-9 * t) | (jnp.abs(tail - share) <= 1e-12 * delayed)
        new = jnp.where(close & ~usable, t, new)
        return _Bracket(t=new, low=low, high=high, unfinished=~close, steps=search.steps + 1)

    if_exponential = lax.stop_gradient(ratio(mean_wait, delayed) * jnp.log(ratio(delayed, share)))
    first = _Bracket(
        t=jnp.where(waits, if_exponential, 1.0),
        low=jnp.float64(0),
        high=jnp.float64(jnp.inf),
        unfinished=waits,
        steps=jnp.int64(0),
    )
    root = masked_while(lambda search: search.unfinished & (search.steps < _MOST_STEPS), refine, first, None)

    def excess(params: tuple[Tree, Scalar, Flag], t: Scalar) -> Scalar:
        # Lanes without a root get a slope of their own, so that their derivative is zero rather than NaN.
        model, q, waits = params
        return jnp.where(waits, law(model, t).tail - (1 - q), t)

    t = jnp.where(root.unfinished, jnp.nan, as_root(excess, (model, q, waits), root.t))
    without_root = jnp.where((q == 1) & (delayed > 0), jnp.inf, jnp.where((q >= 0) & (q <= 1), 0, jnp.nan))
    return jnp.where(waits, t, without_root)


def read_off(query: str, wait: Wait) -> AtTimes:
    """Return a tail, or a level of service."""
    return wait.tail if query.endswith("tail") else wait.served


def answer_by_law(
    query: str, law: Callable[[Tree, Scalar], Wait], model: Tree, delayed: Scalar, mean: Scalar, points: AtTimes
) -> AtTimes:
    """Return a function of the time that `law` describes, which is above 0 for the share `delayed`."""
    if query.endswith("quantile"):
        return lax.map(lambda q: quantile(law, model, delayed, mean, q), points)
    return lax.map(lambda t: read_off(query, law(model, t)), points)
