"""The scalar metrics, from long-run totals."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from qjax.metrics.totals import Totals
from qjax.model.chain import Chain, Shape
from qjax.model.tail import Geometric
from qjax.numerics.arrays import Array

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
MEASURED = tuple(name for name in METRICS if name != "tail_decay")  # those that a stretch of time has too
SERVICE_LEVELS = ("service_level", "response_level")  # shares of offered arrivals, each within a time of its own


def shortfall(name: str, value: Any) -> Any:
    """Return a metric in the form in which less is better. A target is met where this is at most the bound's."""
    return 1 - value if name in SERVICE_LEVELS else value


def metrics_from(totals: Totals, servers: Array, abandon_rate: Array | float) -> dict[str, Array]:
    """Return the metrics that totals give, whether solved for or measured."""
    admitted, present = totals.served_at_once + totals.delayed, totals.busy + totals.queued
    return {
        "mean_in_system": present / totals.time,
        "mean_in_queue": totals.queued / totals.time,
        "mean_wait": totals.queued / admitted,
        "mean_response": present / admitted,
        "wait_probability": totals.delayed / admitted,
        "loss_probability": totals.lost / (admitted + totals.lost),
        "abandon_probability": abandon_rate * totals.queued / (admitted + totals.lost),
        "throughput": totals.completions / totals.time,
        "utilization": totals.busy / (totals.time * servers),
    }


def scalar_metrics(
    chain: Chain, shape: Shape, totals: Totals, geometric: Geometric
) -> Float[Array, "*capacities metric"]:
    """Return the metrics in the order of `METRICS`, on the last axis. A finite room has a decay of 0 here."""
    totals = totals._replace(lost=0 * totals.lost) if shape.unlimited else totals
    values = metrics_from(totals, chain.servers, chain.abandon_rate) | {"tail_decay": geometric.decay}
    return jnp.stack(jnp.broadcast_arrays(*(values[name] for name in METRICS)), -1)
