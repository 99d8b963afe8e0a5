"""From the sums of a pass to the metrics of each interval, and of the whole day."""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from qjax.metrics.scalars import MEASURED
from qjax.numerics.arrays import Array, clipped, constant, namespace
from qjax.transient.day import Day
from qjax.transient.passes import Sums
from qjax.transient.sizing import FLOOR

COLUMNS = (*MEASURED, "service_level")
Table: TypeAlias = Float[Array, "interval_and_day column"]  # a last row for the whole day

_SHARES = np.isin(
    COLUMNS, ("wait_probability", "loss_probability", "abandon_probability", "utilization", "service_level")
)
_TIMES = np.isin(COLUMNS, ("mean_wait", "mean_response"))
_STRANDED = 1e-9  # the share of arrivals from which it is not rounding that some wait for ever


def tabulate(day: Day, sums: Sums) -> Table:
    """Return the metrics. One that averages over nothing, as the wait where nobody arrives, is NaN."""
    xp = namespace(day, sums)
    staffed = day.chain.servers > 0
    busy_share = sums.totals.busy * staffed / xp.maximum(day.chain.servers, 1)
    sums, busy_share, staffed_time = jax.tree.map(
        lambda part: xp.append(part, part.sum()), (sums, busy_share, sums.totals.time * staffed)
    )
    totals = sums.totals
    admitted = totals.served_at_once + totals.delayed
    offered = admitted + totals.lost

    def over(amount: Array, base: Array) -> Array:
        return xp.where(base > 0, amount / xp.where(base > 0, base, 1), np.nan)

    stranded = (sums.stranded > _STRANDED * admitted) & (admitted > 0)
    values = {
        "mean_in_system": over(totals.busy + totals.queued, totals.time),
        "mean_in_queue": over(totals.queued, totals.time),
        "mean_wait": over(sums.waited, admitted),
        "mean_response": over(sums.waited + sums.service, admitted),
        "wait_probability": over(totals.delayed, admitted),
        "loss_probability": over(totals.lost, offered),
        "abandon_probability": over(sums.abandoned, offered),
        "throughput": over(totals.completions, totals.time),
        "utilization": over(busy_share, staffed_time),
        "service_level": over(totals.served_at_once + sums.in_time, offered),
    }
    table = clipped(xp.stack([values[name] for name in COLUMNS], 1), 0, np.where(_SHARES, 1, np.inf))
    return xp.where(stranded[:, None] & _TIMES, np.inf, table)


def scales(day: Day, table: Table) -> Table:
    """Return what the error of each entry is set against."""
    xp = namespace(day, table)
    mean = constant(xp.append(day.mean, day.mean.mean()))[:, None]
    units = xp.where(_TIMES, mean, xp.where(np.array(COLUMNS) == "throughput", 1 / mean, 1))
    return xp.maximum(constant(table), FLOOR * units)
