"""The expansion's distributions.

Let y(k, t) be the rate of arrivals that have waited for t and still have k others ahead. With L the busy servers' own
moves, D their completions with the next start, and theta the rate of abandoning:

    y(k)' = y(k) (L - (k + 1) theta) + y(k + 1) (D + (k + 1) theta).

In a room that ends this is followed step by step, by uniformization. In a geometric one y(k) = y(0) R^k, and
the rate of those who still wait is the mass of the crossings

    f(c) (I - R)^-1 exp((L + R D) t).

With priority classes, more urgent arrivals also take y(k) to y(k + 1).

For the time in the system, those who start go on into the phases of one more service.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from qjax.metrics.measures import Totals
from qjax.metrics.queries import COUNTS, RESPONSES, above_zero, count_probability
from qjax.metrics.waits import AtTimes, Flows, Wait, answer_by_law, read_off
from qjax.model.chain import Chain, Keep, Shape, plain_law, service_generator
from qjax.numerics.arrays import Array, Count, Flag, Scalar
from qjax.numerics.control_flow import any_lane, masked_while
from qjax.numerics.dense import exponential
from qjax.solvers.expansion.blocks import Blocks, Model, kron
from qjax.solvers.expansion.elimination import KeptLevels
from qjax.solvers.expansion.geometric import Matrices

_MOST_STEPS = 2**18  # A law so stiff that uniformisation needs more steps gives NaN.
_STEP_DEVIATIONS = 9  # Past this many standard deviations of the Poisson count of steps, less than 1e-18 is left.
_NOBODY_WAITS = 1e-17  # Once only this share of the delayed arrivals waits, nobody is taken to.
_LONGEST_DELAYS = 1e4  # In a geometric room nobody waits for more than this many mean delays.
_SLACK = 1.1  # The pace is multiplied by this, or else y could become exactly 0 while its derivative has not.
_FEW_TERMS = 12  # For up to this many terms, sums of rows beat a matrix product.
_SHORT_LINE = 256  # So many places hold the line of most impatient queues.
_SHORT_CHOSEN_LINE = 96  # So many places hold most of the rooms that a search for the cheapest goes through.
_BITS = 64  # A level's number has this many bits.


def _flows(shape: Shape, totals: Totals) -> Flows:
    admitted = totals.served_at_once + totals.delayed
    offered = admitted if shape.unlimited else admitted + totals.lost
    return Flows(offered=offered, at_once=totals.served_at_once, delayed=totals.delayed)


def _own_service(chain: Chain) -> tuple[Array, Array, Array]:
    """Return the start, the generator and the exits of a service."""
    law = plain_law(chain.service, chain.servers)
    return law.start, service_generator(law), law.exits


def _crossing_mass(shape: Shape) -> Float[np.ndarray, " crossing"]:
    """Return the column that sums crossings to their rate."""
    return np.where(np.arange(shape.terms * shape.channels) < shape.channels, 1.0, 0.0)


def _geometric_wait(shape: Shape, with_service: bool, solved: Matrices, t: Scalar) -> Wait:
    flows = _flows(shape, solved.totals)
    level = Blocks(solved.model, shape, solved.model.chain.servers + 1)
    same_channel = np.eye(shape.channels)
    generator = kron(level.servers_local, same_channel) + solved.step @ kron(level.servers_down, same_channel)
    first: Array = solved.onward
    arriving: Array = _crossing_mass(shape)
    longest = _LONGEST_DELAYS * jnp.nan_to_num(jnp.abs(solved.totals.queued / flows.delayed))
    if with_service:
        start, serving, _ = _own_service(solved.model.chain)
        starting = (-generator @ arriving)[:, None] * start
        generator = jnp.block([[generator, starting], [0 * starting.T, serving]])
        first, arriving = jnp.concatenate([first, flows.at_once * start]), jnp.concatenate([arriving, 0 * start + 1])
        longest, flows = longest - _LONGEST_DELAYS / jnp.diagonal(serving).max(), flows.in_system()
    time = jnp.where((t > 0) & (flows.delayed != 0), jnp.minimum(t, lax.stop_gradient(longest)), 0)
    state = first @ exponential(generator * time, shape.traced)
    waiting = state @ arriving
    return flows.wait(t, waiting, -state @ generator @ arriving, flows.delayed - waiting)


class _Steps(NamedTuple):
    """A uniformization so far. Each sum is weighted by the chance of that many steps within t."""

    taken: Count
    y: Float[Array, "term ahead"]
    probe: Float[Array, "term ahead"] | None  # starts in every term, and so lasts as long as any derivative of y
    serving: Float[Array, " service_phase"] | None  # the rate of arrivals who are in each phase of their service
    weight: AtTimes  # the sum of those chances
    served: Scalar  # within this many steps
    waiting: AtTimes
    density: AtTimes
    started: AtTimes


def _flow(block: Array, y: Array) -> Array:
    """Return each column of y, as a row, times the block. A few sums of rows beat a tiny product."""
    if len(block) > _FEW_TERMS:
        return block.T @ y
    parts = [row[:, None] * values for row, values in zip(block, y)]
    return sum(parts[1:], parts[0])


class WaitingLine(NamedTuple):
    """The arrivals who must wait, by the number ahead of them."""

    model: Model
    flows: Flows
    joining: Float[Array, "ahead term"]  # their rates
    last: Count  # no arrival finds more than this many ahead
    overtaking: Scalar | None = None  # the rate of later arrivals who go ahead of them


def _kept_wait(shape: Shape, with_service: bool, solved: KeptLevels, t: AtTimes) -> Wait:
    chain, joining = solved.model.chain, jnp.asarray(solved.levels.joining)
    if shape.keep == Keep.LEVELS:  # the levels with a free server were kept too
        joining = jnp.roll(
            jnp.where((jnp.arange(len(joining)) < chain.servers)[:, None], 0, joining), -chain.servers, 0
        )
    line = WaitingLine(solved.model, _flows(shape, solved.totals), joining, solved.levels.last)
    return stepped_wait(shape, with_service, line, t)


def stepped_wait(shape: Shape, with_service: bool, line: WaitingLine, t: AtTimes) -> Wait:
    """Return the law at one time, or at several, which then share their steps."""
    short = _SHORT_CHOSEN_LINE if shape.traced_counts else _SHORT_LINE
    if len(line.joining) <= (2 if shape.traced_counts else 4) * short or shape.keep == Keep.LEVELS:
        return _uniformized(shape, with_service, line, t)
    # Under `jit` there is room for a far longer line than most queues have, and every step would go through all of it.
    return lax.cond(
        any_lane(line.last >= short),
        lambda: _uniformized(shape, with_service, line, t),
        lambda: _uniformized(shape, with_service, line._replace(joining=line.joining[:short]), t),
    )


def _uniformized(shape: Shape, with_service: bool, line: WaitingLine, t: AtTimes) -> Wait:
    model, flows, joining, chain = line.model, line.flows, line.joining, line.model.chain
    moves, advance = model.servers.moves(chain.servers), model.advance
    abandoning = chain.abandon_rate(jnp.arange(1, len(joining) + 1))
    pace = lax.stop_gradient(jnp.abs(moves).sum(1).max() + chain.abandon_rate(line.last))
    if line.overtaking is not None:
        overtaking = jnp.where(jnp.arange(len(joining)) < line.last, line.overtaking, 0)
        pace += lax.stop_gradient(line.overtaking + chain.abandon_rate(1))
    if with_service:
        start, own_moves, exits = _own_service(chain)
        pace = jnp.maximum(pace, lax.stop_gradient(-own_moves.min()))
    pace = pace * _SLACK if shape.traced else pace
    mean = pace * jnp.where(t > 0, jnp.minimum(t, 1e3 * _MOST_STEPS / pace), 1 / pace)

    def unfinished(steps: _Steps) -> Flag:
        left = jnp.abs(steps.y).sum() + (0 if steps.probe is None else jnp.abs(steps.probe).sum())
        someone_waits = left > _NOBODY_WAITS * jnp.abs(flows.delayed)
        if steps.serving is not None:
            someone_waits |= jnp.abs(steps.serving).sum() > _NOBODY_WAITS * flows.admitted
        return someone_waits & jnp.any(steps.taken < mean + _STEP_DEVIATIONS * (jnp.sqrt(mean) + 2))

    def stepped(y: Array) -> Array:
        from_behind = jnp.pad(_flow(advance, y)[:, 1:] + abandoning[:-1] * y[:, 1:], ((0, 0), (0, 1)))
        change = _flow(moves, y) - abandoning * y + from_behind
        if line.overtaking is not None:
            change += jnp.pad((overtaking * y)[:, :-1], ((0, 0), (1, 0))) - overtaking * y
        return y + change / pace

    def step(steps: _Steps) -> _Steps:
        y = steps.y
        chance = jnp.exp(steps.taken * jnp.log(mean) - mean - gammaln(steps.taken + 1.0))
        waiting, starting = y[0].sum(), advance[:, 0] @ y[:, 0]
        abandoned, serving = chain.abandon_rate(1) * waiting, steps.serving
        if serving is not None:
            stepped_serving = serving + (serving @ own_moves + starting * start) / pace
            waiting, starting, serving = waiting + serving.sum(), serving @ exits, stepped_serving
        return _Steps(
            taken=steps.taken + 1,
            y=stepped(y),
            probe=None if steps.probe is None else lax.stop_gradient(stepped(steps.probe)),
            serving=serving,
            weight=steps.weight + chance,
            served=steps.served + starting / pace,
            waiting=steps.waiting + chance * waiting,
            density=steps.density + chance * (starting + abandoned),
            started=steps.started + chance * steps.served,
        )

    zero = jnp.zeros_like(t)
    every_term = model.servers.exists(chain.servers)[:, None] * lax.stop_gradient(joining[:, 0])
    first = _Steps(
        taken=jnp.int64(0),
        y=joining.T,
        probe=every_term if shape.traced else None,
        serving=flows.at_once * start if with_service else None,
        weight=zero,
        served=jnp.float64(0),
        waiting=zero,
        density=zero,
        started=zero,
    )
    bound = _MOST_STEPS if shape.traced else None
    last = masked_while(lambda steps: unfinished(steps) & (steps.taken < _MOST_STEPS), step, first, bound)
    failed = jnp.where(unfinished(last), jnp.nan, 0)
    started = last.started + (1 - last.weight) * last.served
    return (flows.in_system() if with_service else flows).wait(t, last.waiting + failed, last.density, started + failed)


def _times_powers(shape: Shape, x: Array, step: Array, powers: Array) -> Float[Array, "points crossing"]:
    """Return x R^k for each k, by its binary digits."""

    def one_digit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        xs, square, rest = state
        return jnp.where((rest % 2 == 1)[:, None], xs @ square, xs), square @ square, rest // 2

    start: tuple[Array, Array, Array] = (jnp.tile(x, (len(powers), 1)), step, powers)
    return masked_while(lambda state: jnp.any(state[2] > 0), one_digit, start, _BITS if shape.traced else None)[0]


def _geometric_count(shape: Shape, query: str, solved: Matrices, points: Array) -> Array:
    assert solved.lower is not None
    servers = solved.model.chain.servers
    level = Blocks(solved.model, shape, servers)
    numbers = jnp.clip(points, -1, 2.0**62).astype(int)
    if query == "queue_tail":
        crossing = _times_powers(shape, solved.onward, solved.step, jnp.maximum(numbers - 1, 0))
        return jnp.where(points > 0, crossing @ solved.time_above, 1)
    from_below = _times_powers(shape, solved.first, solved.step, jnp.maximum(numbers - servers - 1, 0))
    lower = solved.lower[jnp.clip(numbers, 0, servers)]
    if query == "pmf":
        values = jnp.where(numbers <= servers, lower @ level.mass, from_below @ solved.time_above)
    else:
        higher = from_below @ solved.step @ _crossing_mass(shape)
        arriving = jnp.where(numbers <= servers, lower @ level.on_mass(level.offered), higher)
        values = arriving / _flows(shape, solved.totals).offered
    return jnp.where(points >= 0, values, 0)


def answer(
    shape: Shape,
    query: str,
    chain: Chain,
    solved: Matrices | KeptLevels,
    mean_wait: Scalar,
    points: Float[Array, " points"],
) -> Float[Array, " points"]:
    """Return one of `Solution`'s functions at each of the points. With few terms a probability may be negative."""
    if query in COUNTS:
        if isinstance(solved, Matrices):
            return _geometric_count(shape, query, solved, points)
        return count_probability(query, chain, solved.levels, points)
    law: Callable = partial(_geometric_wait if isinstance(solved, Matrices) else _kept_wait, shape, query in RESPONSES)
    if isinstance(solved, KeptLevels) and not query.endswith("quantile"):
        return read_off(query, law(solved, points))
    delayed, mean = above_zero(query, chain, _flows(shape, solved.totals), mean_wait)
    return answer_by_law(query, law, solved, delayed, mean, points)
