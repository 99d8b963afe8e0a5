"""The whole queue, from the levels with a free server and the offered waits; and the distribution of the wait."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qjax.distributions.patience import PatienceTable, exponential_table
from qjax.metrics.measures import Totals
from qjax.metrics.waits import Flows, Wait, answer_by_law
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array, Count, Flag, Scalar, ratio
from qjax.numerics.dense import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.centring import centred, per_unit_time
from qjax.solvers.expansion import elimination
from qjax.solvers.expansion.blocks import Blocks, from_entry, model_of, regularised
from qjax.solvers.expansion.terms import Servers
from qjax.solvers.offered_wait.cells import Halves, edges_of, halves_of
from qjax.solvers.offered_wait.stretches import ARRIVALS, MOMENT, TIME, Rates, downward, rates_of, upward

_AT_A_STEP = 1e-12  # Within this relative distance, a time counts as that at which a stepped patience runs out.


class Inputs(NamedTuple):
    """What one resolution of a queue is solved with."""

    servers: Servers
    cells: Count
    variability: Scalar  # the mean of the squared cvs of a gap and a service


class OfferedWaits(NamedTuple):
    """The solved queue, from which the wait's distribution follows. Its edges are in mean patiences."""

    table: PatienceTable
    mean_patience: Scalar
    rate: Scalar  # of the arrivals, per mean patience
    rates: Rates
    flows: Flows
    edges: Float[Array, " edge"]  # of the cells; above the last nobody joins
    jumps: Float[Array, "edge crossing"]  # g, each in a scale of its own
    returns: Float[Array, "edge crossing state"]  # psi
    delayed: Float[Array, " edge"]  # the arrivals whose offered wait lies between this edge and the next
    served: Float[Array, " edge"]  # those of them who do not abandon


def _in_time(halves: Halves, mean_patience: Scalar) -> Halves:
    return halves._replace(lengths=halves.lengths * mean_patience)


def _by_cell(table: PatienceTable, by_half: Array) -> Array:
    """Return sums over the halves of each cell. The last one, which has no end, has no halves."""
    return by_half if table.is_stepped else jnp.append(by_half[:-1:2] + by_half[1::2], by_half[-1])


def solve(shape: Shape, task: Task) -> Outcome:
    """Return one queue's totals, and its offered waits if the shape keeps them."""
    chain, inputs, model = task.chain, task.inputs, model_of(task.chain, task.inputs.servers)
    table = exponential_table() if chain.patience is None else chain.patience
    speed = chain.servers * inputs.servers.rate * chain.mean_patience
    rate = task.tail.load * speed
    edges = edges_of(table, rate, speed, inputs.variability, inputs.cells, shape.settings.cells)
    halves = _in_time(halves_of(table, edges, rate), chain.mean_patience)
    endless = Halves(lengths=jnp.append(halves.lengths, np.inf), abandoning=jnp.append(halves.abandoning, 1))

    def under_the_last_free(below: elimination.EliminatedLevels) -> Flag:
        return below.n < chain.servers - 1

    below = elimination.eliminate_levels(model, shape, elimination.nothing_below(shape, task), under_the_last_free)
    level = Blocks(model, shape, chain.servers - 1)
    rates = rates_of(level)
    landed = rates.crossing_mass[:, None] * level.mass / shape.arrival_phases  # no jump gets that far
    crossed = downward(rates, endless, landed, shape.traced)
    returning = level.times_enter(regularised(level, below.returns)) + rates.joining @ crossed.returns[0]
    x = level.pace * from_entry(level, inverse(-level.until_an_arrival - returning))
    carried = upward(crossed, x @ rates.joining)

    # The levels and the waits each have a scale, of which the smaller may vanish beside the larger.
    log_scale = jax.lax.stop_gradient(jnp.maximum(below.log_scale, carried.log_scale))
    free = x @ elimination.accrued_at(level, below) * jnp.exp(below.log_scale - log_scale)
    integrals = carried.integrals * jnp.exp(carried.log_scale - log_scale)
    time, delayed, staying = integrals[:, TIME].sum(), integrals[:, ARRIVALS], 1 - endless.abandoning
    waited = jnp.cumulative_sum(halves.lengths * staying[:-1], include_initial=True)  # on average, up to each half
    of_the_waits = Totals(
        time=time,
        busy=time * chain.servers,
        queued=waited @ delayed + staying @ integrals[:, MOMENT],
        served_at_once=0 * time,
        delayed=delayed.sum(),
        lost=0 * time,
        completions=0 * time,
        abandoned=endless.abandoning @ delayed,
    )
    sums = free + centred(jnp.append(jnp.stack(of_the_waits), 0), below.means)
    delayed, sums = delayed / sums[0], per_unit_time(sums, below.means)
    totals = Totals._make(sums[:-1])
    totals = totals._replace(completions=totals.served_at_once + staying @ delayed)

    at_edges = slice(None, None, 1 if table.is_stepped else 2)
    detail = OfferedWaits(
        table=jax.tree.map(jnp.asarray, table),
        mean_patience=chain.mean_patience,
        rate=rate,
        rates=rates,
        flows=Flows(totals.served_at_once + totals.delayed, at_once=totals.served_at_once, delayed=totals.delayed),
        edges=edges,
        jumps=carried.jumps[at_edges],
        returns=crossed.returns[at_edges],
        delayed=_by_cell(table, delayed),
        served=_by_cell(table, staying * delayed),
    )
    sums = jnp.append(jnp.stack(totals), sums[-1])
    omitted = elimination.stopped_short(under_the_last_free, below)
    return elimination.outcome_of(task, sums, below.n, omitted, detail if shape.keep else None)


def _wait_at(shape: Shape, solved: OfferedWaits, t: Scalar) -> Wait:
    """Return the law at one time. Its cell is solved again in two parts, which shares out that cell's arrivals."""
    table, edges, flows = solved.table, solved.edges, solved.flows
    place = jnp.where(t > 0, jnp.minimum(t / solved.mean_patience, edges[-1]), 0)
    cell = jnp.clip((edges <= place).sum() - 1, 0, len(edges) - 2)
    halves = _in_time(
        halves_of(table, jnp.stack([edges[cell], place, edges[cell + 1]]), solved.rate), solved.mean_patience
    )
    crossed = downward(solved.rates, halves, solved.returns[cell + 1], shape.traced)
    carried, upper = upward(crossed, solved.jumps[cell]), len(halves.lengths) // 2
    arrivals = carried.integrals[:, ARRIVALS]
    to_whole = ratio(solved.delayed[cell], arrivals.sum())
    number = np.arange(len(edges))

    offered_longer = solved.delayed @ (number > cell) + to_whole * arrivals[upper:].sum()
    served = arrivals * (1 - halves.abandoning)
    started = solved.served @ (number < cell) + solved.served[cell] * ratio(served[:upper].sum(), served.sum())
    density = carried.jumps[upper] @ crossed.returns[upper] @ solved.rates.counted[:, ARRIVALS]
    density = density * to_whole * jnp.exp(carried.log_jumps[upper])
    gone, giving_up = jax.jvp(table.cdf, (place * (1 + _AT_A_STEP),), (1 / solved.mean_patience,))
    wait = flows.wait(t, (1 - gone) * offered_longer, (1 - gone) * density + giving_up * offered_longer, started)
    return wait._replace(tail=jnp.where(t == 0, 1 - gone, 1) * wait.tail)  # a patience of 0 is no wait


def answer(
    shape: Shape, query: str, chain: Chain, solved: OfferedWaits, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points."""
    by_law = partial(
        answer_by_law, query, partial(_wait_at, shape), solved, solved.flows.delayed / solved.flows.offered
    )
    if query != "wait_quantile" or not solved.table.is_stepped:
        return by_law(mean_wait, points)
    # Those whose patience runs out at a step all wait that long, so the quantile stays there for a range of shares.
    longer = jnp.cumsum(solved.delayed[::-1])[::-1] / solved.flows.offered
    staying = 1 - solved.table.cdf(solved.edges)
    before, after = longer * jnp.append(1, staying[:-1]), longer * staying
    at_step = (after <= 1 - points[:, None]) & (1 - points[:, None] <= before)
    step = solved.edges[at_step.argmax(1)] * solved.mean_patience
    return jnp.where(at_step.any(1), step, by_law(mean_wait, jnp.where(at_step.any(1), 0, points)))
