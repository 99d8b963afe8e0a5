"""From the probabilities of the levels to long-run totals, and from those to the scalar metrics."""

import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.model.chain import Chain, Shape
from qjax.model.tail import Geometric
from qjax.numerics.arrays import Array, Count, Scalar, ratio
from qjax.units import Unit

METRICS = (
    "mean_in_system",
    "mean_in_queue",
    "mean_wait",
    "mean_response",
    "wait_probability",
    "loss_probability",
    "abandon_probability",
    "throughput",
    "utilization",
    "tail_decay",
)
MEASURED = tuple(name for name in METRICS if name != "tail_decay")  # A stretch of time has these metrics too.
ERROR_COLUMN = "error_estimate"  # Every table of results has this column. Only those of any classes follow it.
# These are shares of offered arrivals, each within a time of its own.
SERVICE_LEVELS = ("service_level", "response_level")

UNITS = types.MappingProxyType(
    {
        "mean_in_system": Unit.CUSTOMERS,
        "mean_in_queue": Unit.CUSTOMERS,
        "mean_wait": Unit.TIME,
        "mean_response": Unit.TIME,
        "wait_probability": Unit.SHARE,
        "loss_probability": Unit.SHARE,
        "abandon_probability": Unit.SHARE,
        "throughput": Unit.RATE,
        "utilization": Unit.SHARE,
        "tail_decay": Unit.NUMBER,
        ERROR_COLUMN: Unit.ERROR,
        **dict.fromkeys((*SERVICE_LEVELS, "wait_tail", "response_tail"), Unit.SHARE),
        **dict.fromkeys(("wait_quantile", "response_quantile"), Unit.TIME),
    }
)


class Totals(NamedTuple):
    """Long-run sums in any one scale. Each is a sum of positive terms, so none is found by subtraction."""

    time: Array
    busy: Array  # server time
    queued: Array  # time spent waiting
    served_at_once: Array  # arrivals
    delayed: Array
    lost: Array
    completions: Array
    abandoned: Array  # customers who give up waiting

    @property
    def admitted(self) -> Array:
        return self.served_at_once + self.delayed

    @property
    def offered(self) -> Array:
        return self.admitted + self.lost

    def overall(self) -> "Totals":
        """Return the sums over a last axis of parts, such as classes, that were all counted over the same time."""
        return Totals._make(part.sum(-1) for part in self)._replace(time=self.time[..., 0])


class Levels(NamedTuple):
    """The distribution over levels 0 to `last`. Above `last`, the level repeats, scaled by the decay."""

    mass: Float[Array, " levels"]  # p(n)
    offered: Float[Array, " levels"]  # the rate of arrivals that find n
    joining: Float[Array, "levels configuration"]  # the rate of admitted arrivals that find this state
    last: Count
    geometric: Geometric
    unsettled: Scalar  # how far the levels near `last` are from repeating, however little mass they have


def level_totals(chain: Chain, n: Array, time: Array, offered: Array, completions: Array, full: Array | bool) -> Totals:
    """Return what time at level n, and the arrivals and completions in it, add to the totals."""
    busy = jnp.minimum(n, chain.servers)
    free = n < chain.servers
    admitted = jnp.where(full, 0.0, offered)
    return Totals(
        time=time,
        busy=time * busy,
        queued=time * (n - busy),
        served_at_once=jnp.where(free, admitted, 0),
        delayed=jnp.where(free, 0, admitted),
        lost=jnp.where(full, offered, 0),
        completions=completions,
        abandoned=time * chain.abandon_rate(n - busy),
    )


@jax.custom_jvp
def log_weights(log_ratios: Float[Array, " ratio"]) -> Float[Array, " ratio+1"]:
    """Return the logarithms of weights whose largest is 1, from those of each weight over the one before."""
    logs = jnp.cumulative_sum(log_ratios, include_initial=True)
    return logs - logs.max()


@log_weights.defjvp
def _log_weights_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Summed outward from the largest weight. Ratios of tiny weights can have huge derivatives, which must not reach it.
    logs, (changes,) = log_weights(*primals), tangents
    is_above = jnp.arange(len(changes)) >= jnp.argmax(logs)
    upward = jnp.cumulative_sum(jnp.where(is_above, changes, 0), include_initial=True)
    downward = jnp.cumulative_sum(jnp.where(is_above, 0, changes)[::-1], include_initial=True)[::-1]
    return logs, upward - downward


def birth_death(
    chain: Chain,
    offered: Float[Array, " levels"],
    completions: Float[Array, " levels"],
    last: Count,
    geometric: Geometric,
    last_is_full: bool,
) -> tuple[Float[Array, " levels"], Totals]:
    """Return p(n), proportional to the product of offered(k - 1) / down(k) over k <= n, and the totals.

    The rates are those given n. These are (5) and (9) of Brandwajn and Begin (2009).
    """
    n = jnp.arange(len(offered))
    inside = n <= last
    down = completions + chain.abandon_rate(jnp.maximum(n - chain.servers, 0))
    # Logarithms: the product of the ratios overflows from a few hundred servers on.
    steps = jnp.log(jnp.where(inside[1:], offered[:-1], 1) / jnp.where(inside[1:], down[1:], 1))
    mass = jnp.where(inside, jnp.exp(log_weights(steps)), 0)
    time = geometric.summed(mass, last)
    each = level_totals(chain, n, time, time * offered, time * completions, (n == last) & last_is_full)
    totals = Totals._make(part.sum() for part in each)
    totals = totals._replace(queued=totals.queued + time[last] * geometric.mean_excess)
    return mass / totals.time, totals


def truncation_error(totals: Totals) -> Scalar:
    """Return the relative error of giving an impatient queue a finite room: those lost could all have abandoned."""
    return 2 * ratio(totals.lost, totals.abandoned)


def shortfall(name: str, value: Any) -> Any:
    """Return a metric in the form in which less is better. A target is met where this is at most the bound's."""
    return 1 - value if name in SERVICE_LEVELS else value


def metrics_from(totals: Totals, servers: Array) -> dict[str, Array]:
    """Return the metrics that totals give, whether solved for or measured."""
    admitted, present = totals.admitted, totals.busy + totals.queued
    return {
        "mean_in_system": present / totals.time,
        "mean_in_queue": totals.queued / totals.time,
        "mean_wait": totals.queued / admitted,
        "mean_response": present / admitted,
        "wait_probability": totals.delayed / admitted,
        "loss_probability": totals.lost / totals.offered,
        "abandon_probability": totals.abandoned / totals.offered,
        "throughput": totals.completions / totals.time,
        "utilization": totals.busy / (totals.time * servers),
    }


def totals_from(metrics: Mapping[str, Array], servers: Array | float) -> Totals:
    """Return the totals over one unit of time that give these metrics. It is the inverse of `metrics_from`."""
    admitted = metrics["mean_in_system"] / metrics["mean_response"]
    offered = admitted / (1 - metrics["loss_probability"])
    return Totals(
        time=np.ones(np.shape(admitted)),
        busy=metrics["utilization"] * servers,
        queued=metrics["mean_in_queue"],
        served_at_once=admitted * (1 - metrics["wait_probability"]),
        delayed=admitted * metrics["wait_probability"],
        lost=offered * metrics["loss_probability"],
        completions=metrics["throughput"],
        abandoned=offered * metrics["abandon_probability"],
    )


def scalar_metrics(
    chain: Chain, shape: Shape, totals: Totals, geometric: Geometric
) -> Float[Array, "*capacities metric"]:
    """Return the metrics in the order of `METRICS`, on the last axis. A finite room has a decay of 0 here."""
    totals = totals._replace(lost=0 * totals.lost) if shape.unlimited else totals
    values = metrics_from(totals, chain.servers) | {"tail_decay": geometric.decay}
    return jnp.stack(jnp.broadcast_arrays(*(values[name] for name in METRICS)), -1)
