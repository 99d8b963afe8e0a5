"""The scalar metrics, from a solver's totals."""

import jax.numpy as jnp

from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array
from qjax.solvers.outcome import Tail, Totals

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


def scalar_metrics(chain: Chain, shape: Shape, totals: Totals, tail: Tail) -> Array:
    """Return the metrics in the order of `METRICS`, on the last axis. A finite room has a decay of 0 here."""
    lost = 0 * totals.lost if shape.unlimited else totals.lost
    admitted, present = totals.served_at_once + totals.delayed, totals.busy + totals.queued
    values = (
        present / totals.time,
        totals.queued / totals.time,
        totals.queued / admitted,
        present / admitted,
        totals.delayed / admitted,
        lost / (admitted + lost),
        chain.abandon_rate * totals.queued / (admitted + lost),
        totals.completions / totals.time,
        totals.busy / (totals.time * chain.servers),
        tail.decay,
    )
    return jnp.stack(jnp.broadcast_arrays(*values), -1)
