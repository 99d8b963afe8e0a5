"""The expansion with unlimited room and no patience.

From the first level c on which the blocks no longer change, x(c + k) = x(c) R^k. With G the solution of
D + L G + U G^2 = 0, a rise from such a level comes back by U G, and

    R = U (-L - U G)^-1,    R (I - R)^-1 = U (-L - U G - U)^-1.

G comes from cyclic reduction, which halves the levels at each step. Its eigenvalue 1, whose vector is the mass, is
first shifted to 0: that keeps the digits near a load of 1, and saves steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.totals import Totals
from qjax.model.chain import Keep, Shape
from qjax.numerics.arrays import Array, Count, Flag, Scalar, ratio
from qjax.numerics.fixed_point import ROUNDING
from qjax.numerics.loops import repeat
from qjax.numerics.signed import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.expansion import elimination
from qjax.solvers.expansion.terms import Block, Blocks, Model, model_of

_MOST_HALVINGS = 48  # by then a queue whose load is as near 1 as rounding allows has converged
_NEGLIGIBLE = 1e-15  # a change, beside the rate of arrivals


class Matrices(NamedTuple):
    """The distribution of an unlimited room."""

    lower: Float[Array, "levels state"] | None  # x(n) from n = 0 up to c, if that was kept
    first: Float[Array, " state"]  # x(c)
    onward: Float[Array, " state"]  # the sum of x(n) from c on
    step: Block  # R
    totals: Totals  # in the same scale
    model: Model


class _Halved(NamedTuple):
    """The chain on every 2^k-th level."""

    up: Block
    down: Block
    local: Block
    lowest: Block  # the local block of its lowest level, which tends to L + U G
    change: Scalar  # that the last halving made to that
    unfinished: Flag
    halvings: Count


def _with_returns(level: Blocks) -> Block:
    """Return L + U G."""
    size = level.shape.width
    down = level.down

    def shifted(block: Block) -> Block:
        """Return the part of the block that carries mass, spread evenly over the arrival phases."""
        return (block @ level.mass)[:, None] * level.mass / level.shape.arrival_phases

    def halve(chain: _Halved) -> _Halved:
        after = inverse(-chain.local) @ jnp.concatenate([chain.up, chain.down], 1)
        from_up, from_down = chain.up @ after, chain.down @ after
        up_and_back = from_up[:, size:]
        change = lax.stop_gradient(jnp.abs(up_and_back).max() / level.offered.max())
        # Each halving squares the factor by which the change shrinks. A lower power allows for the first few.
        following = change * jnp.minimum(ratio(change, chain.change), 1) ** 1.5
        return _Halved(
            up=from_up[:, :size],
            down=from_down[:, size:],
            local=chain.local + up_and_back + from_down[:, :size],
            lowest=chain.lowest + up_and_back,
            change=change,
            unfinished=(following > _NEGLIGIBLE) | (chain.halvings == 0),
            halvings=chain.halvings + 1,
        )

    local = level.local + shifted(level.up)
    first = _Halved(
        up=level.up,
        down=down - shifted(down),
        local=local,
        lowest=local,
        change=jnp.float64(0),
        unfinished=jnp.bool_(True),
        halvings=jnp.int64(0),
    )
    bound = _MOST_HALVINGS if level.shape.traced else None
    last = repeat(lambda chain: chain.unfinished & (chain.halvings < _MOST_HALVINGS), halve, first, bound)
    return jnp.where(last.unfinished, jnp.nan, level.conserving(last.lowest, down @ level.mass))


def solve(shape: Shape, task: Task) -> Outcome:
    chain = task.chain
    model, floor = model_of(chain, shape, task.effort.degree), elimination.floor_of(shape, task)
    below = elimination.nothing_below(shape, floor)

    def active(below: elimination.Below) -> Flag:
        return below.n < chain.steady_from

    if shape.keep == Keep.LEVELS:
        below, ratios = elimination.climb_keeping(model, shape, floor, below, active)
    else:
        below = elimination.climb(model, shape, floor, below, active)
    border, higher = Blocks(model, shape, chain.steady_from), Blocks(model, shape, chain.steady_from + 1)
    block = _with_returns(higher)
    to_invert = [elimination.regular(border, block + below.returns), -block - higher.up, -block]
    closing, summing, staying = lax.map(inverse, jnp.stack(to_invert))  # one loop compiles faster than three

    x = border.mass @ closing
    first = x * jnp.exp(-below.log_scale)
    above = first @ higher.up @ summing  # the sum of x(n) over n > c
    longer = above @ higher.up @ summing @ border.mass  # and of (n - c - 1) p(n)
    extra = Totals._make(above @ higher.totals)
    extra = extra._replace(queued=extra.queued + longer)
    columns = x @ elimination.accrued_at(border, below, floor) + jnp.append(jnp.stack(extra), 0.0)

    time, lower = columns[0], None
    if shape.keep == Keep.LEVELS:
        lower = elimination.substitute(ratios, x, chain.steady_from, below.log_scale) / time
    detail = Matrices(
        lower=lower,
        first=first / time,
        onward=(first + above) / time,
        step=higher.up @ staying,
        totals=Totals._make(columns[:-1] / time),
        model=model,
    )
    rounding = ROUNDING / (1 - task.tail.load)
    omitted = elimination.floor_error(model, columns) + elimination.stopped_short(active, below)
    return elimination.outcome_of(task, columns, omitted, rounding, detail)
