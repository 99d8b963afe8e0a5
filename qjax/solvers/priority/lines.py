"""The merged lines of a priority queue, and the classes' mean waits.

Merge classes 1 to k, which arrive at the rate lambda. While every server is busy, the number n of them who wait and the
servers' phases are a quasi-birth-death process that no other class touches. With S the busy servers' own moves, A their
completions with the next start, and theta the rate of abandoning,

    x(n) = x(n - 1) R(n),
    R(n) = lambda (lambda + n theta - S - lambda G(n + 1))^-1,
    G(n) = R(n) (A + n theta) / lambda.

The x(n) sum to `busy`, the levels of the first-come queue in which every server is busy. Without patience R does not
depend on n, and so x(n) = busy (I - R) R^n. If the whole queue is unstable, the servers are always busy. They are then
independent, which is the term 0 alone.

Work is conserved: over classes 1 to k, the sum of load times mean wait is that of their merged line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from qjax.model.chain import Chain, Classes, Service, Shape, time_in_phases
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator, is_traced, namespace, ratio
from qjax.numerics.control_flow import masked_cond
from qjax.numerics.dense import inverse
from qjax.solvers import Outcome, Task
from qjax.solvers.expansion import elimination, geometric
from qjax.solvers.expansion.basis import Basis
from qjax.solvers.expansion.blocks import Blocks, Model
from qjax.solvers.expansion.terms import Servers, Terms, raising
from qjax.solvers.expansion.widths import servers_of

_LEAST_SHARE = 1e-30  # This share of the arrivals is added to each merged line, so that an empty one stays regular.
_LARGEST_LOG_SCALE = 700.0  # This keeps exp() finite. What it would multiply has underflowed by then.


class ClassInputs(NamedTuple):
    """The `Task.inputs` of a priority queue."""

    servers: Servers
    rates: Float[Array, "*batch class"]  # 0 for a class that is unstable
    means: Float[Array, "*batch class"]
    stable: Bool[Array, "*batch class"]
    wanted: Bool[Array, "*batch class"]  # whose wait's distribution is wanted
    starting: Float[Array, "*batch class term term"] | None  # of each merged line's own law, if the laws differ


def classes_in(chain: Chain) -> Classes:
    """Return the classes of queues that have been given to this method, and so have some."""
    assert chain.classes is not None
    return chain.classes


def inputs_of(terms: Terms, law: Service, basis: Basis, classes: Classes) -> ClassInputs:
    """Return the inputs of a flat batch, whose first-come chains have these laws."""
    starting = None
    if classes.starts is not None:
        times = time_in_phases(law)
        starts = classes.merged_starts @ basis.columns_for(times / times.sum(-1, keepdims=True))
        starting = raising(Terms._make(table[:, None].repeat(starts.shape[1], 1) for table in terms), starts)
    return ClassInputs(
        servers=servers_of(terms, law, basis),
        rates=namespace(classes).where(classes.stable, classes.rates, 0),
        means=classes.means,
        stable=classes.stable,
        # The derivative in a rate of 0 takes in the wait of that class's first arrival.
        wanted=classes.stable if is_traced(classes.rates) else classes.present,
        starting=starting,
    )


class Lines(NamedTuple):
    """The merged line of each class, given that every server is busy."""

    model: Model  # of the first-come queue
    rates: Float[Array, " class"]  # of each class alone; 0 for one that is unstable
    wanted: Bool[Array, " class"]  # whose wait's distribution is wanted
    wait_probability: Scalar
    mean_waits: Float[Array, " class"]  # of each class alone, over all its arrivals; 0 for one without a rate
    first: Float[Array, "class term"] | None  # x(0), without patience
    ratios: Float[Array, "class term term"] | None  # R, likewise
    ahead: Float[Array, "class place term"] | None  # x(n), with patience
    last: Count  # the highest n among those


def _merged_model(model: Model, rate: Scalar, starting: Array | None) -> Model:
    """Return the model in which only a merged line's classes arrive, and start their services."""
    arrivals = model.chain.arrivals
    chain: Chain = model.chain._replace(arrivals=arrivals._replace(exits=jnp.full(arrivals.exits.shape, rate)))
    if starting is None:
        return model._replace(chain=chain)
    return model._replace(chain=chain, advance=model.servers._replace(starting=starting).advance(chain.servers))


def _rate_of(model: Model) -> Scalar:
    return model.chain.arrivals.exits.sum()


def _geometric_line(shape: Shape, task: Task, model: Model, busy: Array) -> tuple[Scalar, Array]:
    """Return the mean wait in a merged line without patience, and its R."""
    level, rate = Blocks(model, shape, model.chain.servers + 1), _rate_of(model)
    sojourn = -level.until_an_arrival - rate * geometric.unlimited_segment(level, task).lower_returns
    staying, falling = lax.map(inverse, jnp.stack([sojourn, sojourn - rate * np.eye(shape.terms)]))
    return busy @ falling[:, 0], rate * staying


class _LevelsAbove(NamedTuple):
    """All levels of a merged line above some level, seen from that one."""

    returns: Float[Array, "term term"]  # lambda G
    mass: Float[Array, " term"]  # of that level and all above, for a unit of each term in it, times exp(-log_scale)
    log_scale: Scalar


def _impatient_line(shape: Shape, model: Model, source: Array, last: Count) -> tuple[Scalar, Array]:
    """Return the mean wait in a merged line with patience, and its x(n), which is cut off at `last`.

    Level 0 meets the rest of the queue, and so x(0) (S + A - lambda + lambda G(1)) is a `source` that has no mass.
    That fixes x(0) up to its own mass, also in overload, where the sum of the products of R is singular to rounding.
    """
    servers, rate, mass = model.chain.servers, _rate_of(model), indicator(np.arange(shape.terms) == 0)
    unused: Array = jnp.zeros((shape.terms, shape.terms))

    def eliminate(above: _LevelsAbove, n: Count) -> tuple[_LevelsAbove, Array]:
        level = Blocks(model, shape, servers + n, n == last)
        step = rate * inverse(-level.local - above.returns)
        returns = (step @ level.down).at[:, 0].set(rate * mass)  # in overload, rounding in the mass would grow
        total = mass * jnp.exp(-above.log_scale) + step @ above.mass
        scale = lax.stop_gradient(jnp.abs(total).max())
        return _LevelsAbove(returns, total / scale, above.log_scale + jnp.log(scale)), step

    def descend(above: _LevelsAbove, n: Count) -> tuple[_LevelsAbove, Array]:
        return masked_cond(n > 0, lambda: eliminate(above, jnp.maximum(n, 1)), (above, unused))

    top = _LevelsAbove(returns=unused, mass=jnp.asarray(mass), log_scale=jnp.float64(0))
    downward = last - jnp.arange(shape.levels - 1)
    above, steps = lax.scan(jax.checkpoint(descend, prevent_cse=False) if shape.traced else descend, top, downward)

    bottom = Blocks(model, shape, servers)
    block = jnp.negative(bottom.local + model.advance + above.returns).at[:, 0].set(bottom.pace * above.mass)
    right_side = (-jnp.exp(jnp.minimum(above.log_scale, _LARGEST_LOG_SCALE)) * source).at[0].set(bottom.pace)
    from_the_top = elimination.substitute(steps, right_side @ inverse(block), last)
    from_the_top = from_the_top / from_the_top[:, 0].sum()
    places = jnp.arange(shape.levels)
    ahead = jnp.where((places <= last)[:, None], from_the_top[jnp.maximum(last - places, 0)], 0)
    return places @ ahead[:, 0] / rate, ahead


def _given_busy(vector: Array, wait_probability: Scalar, otherwise: Array, is_unknown: Flag | bool = False) -> Array:
    """Return a vector on the terms over the chance that every server is busy, unless that has underflowed."""
    return jnp.where(is_unknown | (wait_probability == 0), otherwise, ratio(vector, wait_probability))


def solve(shape: Shape, task: Task) -> Outcome:
    """Return the totals of the first-come queue and each class's mean queue, with the `Lines` as the detail."""
    inputs = task.inputs
    first_come = task._replace(chain=task.chain._replace(classes=None), inputs=inputs.servers)
    outcome = (geometric if shape.geometric else elimination).solve(shape, first_come)
    model, mass = outcome.detail.model, indicator(np.arange(shape.terms) == 0)
    total_rate = _rate_of(model)
    merged = jnp.cumsum(inputs.rates) + _LEAST_SHARE * total_rate, inputs.starting
    first = ratios = ahead = None

    if shape.geometric:
        all_busy, last = outcome.detail.onward / total_rate, jnp.int64(0)
        saturated = ~inputs.stable[-1]
        wait_probability = jnp.where(saturated, 1, all_busy[0])
        busy = _given_busy(all_busy, wait_probability, mass, saturated)
        if inputs.starting is not None:  # an unstable class's line is the last stable one, with that one's law
            last_stable = lax.cummax(jnp.where(inputs.stable, jnp.arange(len(inputs.stable)), 0))
            merged = merged[0], inputs.starting[last_stable]
        waits, ratios = lax.map(lambda line: _geometric_line(shape, task, _merged_model(model, *line), busy), merged)
        first = busy - busy @ ratios
    else:
        levels, last = outcome.detail.levels.joining / total_rate, outcome.detail.levels.last
        wait_probability = levels[:, 0].sum()
        border, above = (Blocks(model, shape, model.chain.servers + n) for n in (0, 1))
        source = levels[0] @ (border.local + model.advance) + levels[1] @ above.down
        source = _given_busy(source, wait_probability, 0 * mass)
        waits, ahead = lax.map(lambda line: _impatient_line(shape, _merged_model(model, *line), source, last), merged)

    loads = inputs.rates * inputs.means
    mean_queues = wait_probability * jnp.diff(jnp.cumsum(loads) * waits, prepend=0) / inputs.means
    lines = Lines(
        model=model,
        rates=inputs.rates,
        wanted=inputs.wanted,
        wait_probability=wait_probability,
        mean_waits=ratio(mean_queues, inputs.rates),
        first=first,
        ratios=ratios,
        ahead=ahead,
        last=last,
    )
    # At a rate of 0 a mean queue is 0 whatever rounding has left, but it keeps its derivative.
    mean_queues = jnp.where(inputs.rates > 0, mean_queues, mean_queues - lax.stop_gradient(mean_queues))
    return outcome._replace(detail=lines, part_queues=mean_queues)
