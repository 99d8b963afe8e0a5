"""The distribution of each class's wait.

An arrival finds n ahead of it in its merged line, and starts when that line has fallen n + 1 levels, while more urgent
arrivals join it at the rate lambda'. With patience, or over a short time, that is solved by uniformisation, as in
the expansion. Otherwise the wait of those who are delayed has the transform

    sum over n of x(0) R^n G(s)^(n + 1),    A + (S - s - lambda') G(s) + lambda' G(s)^2 = 0,

where G(s) is the first passage down one level. Both take a few doublings, whatever the load.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from qjax.metrics.queries import OVERALL_QUANTILE
from qjax.metrics.waits import AtTimes, Flows, Wait, answer_by_law, read_off
from qjax.model.chain import Chain, Shape
from qjax.numerics.arrays import Array, Count, Flag, Scalar, clipped, is_traced, ratio
from qjax.numerics.control_flow import masked_while
from qjax.numerics.dense import inverse
from qjax.numerics.laplace import abscissae, invert
from qjax.solvers.expansion.distributions import WaitingLine, stepped_wait
from qjax.solvers.priority.lines import Lines

_INVERSION_TERMS = 42  # The exact methods take as many terms for an unlimited room.
POINTS = 2 * _INVERSION_TERMS + 1  # The inversion needs a transform at this many points.
_AGREEMENT = 1e-8  # If the inversion and a cruder one differ by more, the answer is NaN.
_NEGLIGIBLE = 1e-16  # A doubling ends once going up and coming down again has a smaller chance.
_MOST_DOUBLINGS = 48  # Each doubling takes in twice as many levels.
_OUT_OF_REACH = 1e-13  # The places are enough if the chance of starting in time from the last is no larger.
_DEVIATIONS = 10  # A guess at the places allows for this many standard deviations of the count of completions.
# Uniformisation takes between these numbers of places. With more, Laplace inversion is quicker.
_FEWEST_PLACES, _MOST_PLACES = 64, 1024


class PrioritySettings(NamedTuple):
    """What a program for priority classes is specialised to, besides its terms."""

    route: Any  # the expansion's, through the first-come queue
    inverts: bool  # whether the solve is planned for Laplace inversion, which takes more time and memory
    places: int = 0  # of a line without patience whose waits come from uniformisation; 0 for Laplace inversion


def programs(shape: Shape, lines: Lines, points: Array) -> list[Shape]:
    """Return the programs that may answer for a chunk, the quickest first.

    Without patience, uniformisation is the quicker where only the first places of a line can start in time.
    """
    if not shape.geometric or shape.settings.inverts or is_traced(lines, points):
        return [shape]
    longest = np.max(points, 1, initial=0)
    completions = (np.asarray(lines.model.chain.servers) * np.asarray(lines.model.servers.rate) * longest).max()
    places = max(completions + _DEVIATIONS * (np.sqrt(completions) + 2), _FEWEST_PLACES)
    if not places <= _MOST_PLACES:
        return [shape]
    return [shape.but(settings=shape.settings._replace(places=2 ** int(np.ceil(np.log2(places))))), shape]


def _flows(lines: Lines) -> Flows:
    return Flows(offered=jnp.float64(1), at_once=1 - lines.wait_probability, delayed=lines.wait_probability)


def _overtaking(lines: Lines, rank: Count) -> Scalar:
    """Return the rate of the classes that are more urgent than this one."""
    return lines.rates @ (jnp.arange(len(lines.rates)) < rank)


def _size(matrix: Array) -> Scalar:
    return (jnp.abs(matrix.real) + jnp.abs(matrix.imag)).max()


class _Reduction(NamedTuple):
    """The blocks among every second, fourth, eighth level and so on, with those in between eliminated."""

    lowest: Complex[Array, "term term"]  # minus the local block of the level from which the passage starts
    local: Complex[Array, "term term"]  # and of the others
    up: Complex[Array, "term term"]
    down: Complex[Array, "term term"]
    doublings: Count


def _first_passage(shape: Shape, lines: Lines, overtaking: Scalar, s: Complex[Array, ""]) -> Array:
    """Return G(s), by cyclic reduction."""
    model, unit = lines.model, np.eye(shape.terms, dtype=complex)
    local = (s + overtaking) * unit - model.servers.moves(model.chain.servers)

    def matters(blocks: _Reduction) -> Flag:
        there_and_back = _size(blocks.up) * _size(blocks.down) / _size(blocks.local[0]) ** 2
        return (there_and_back > _NEGLIGIBLE) & (blocks.doublings < _MOST_DOUBLINGS)

    def halve(blocks: _Reduction) -> _Reduction:
        staying = inverse(blocks.local)
        rising, falling = blocks.up @ staying, blocks.down @ staying
        from_above = rising @ blocks.down
        return _Reduction(
            lowest=blocks.lowest - from_above,
            local=blocks.local - from_above - falling @ blocks.up,
            up=rising @ blocks.up,
            down=falling @ blocks.down,
            doublings=blocks.doublings + 1,
        )

    # One reduction is always made, so that a rate of 0 has its derivative.
    first = _Reduction(local, local, overtaking * unit, model.advance + 0j, jnp.int64(0))
    reduced = masked_while(
        lambda blocks: matters(blocks) | ((blocks.doublings == 0) & shape.traced),
        halve,
        first,
        _MOST_DOUBLINGS if shape.traced else None,
    )
    return inverse(reduced.lowest) @ model.advance


def _transform(shape: Shape, lines: Lines, rank: Count, s: Complex[Array, ""]) -> Complex[Array, ""]:
    """Return the transform of a delayed arrival's wait. Each doubling adds as many terms as the sum has."""
    assert lines.ratios is not None
    assert lines.first is not None
    passage = _first_passage(shape, lines, _overtaking(lines, rank), s)

    def matters(sums: tuple[Array, Array, Array, Count]) -> Flag:
        ratios, _, passages, doublings = sums
        return (_size(ratios) * _size(passages) > _NEGLIGIBLE) & (doublings < _MOST_DOUBLINGS)

    def double(sums: tuple[Array, Array, Array, Count]) -> tuple[Array, Array, Array, Count]:
        ratios, total, passages, doublings = sums
        return ratios @ ratios, total + ratios @ total @ passages, passages @ passages, doublings + 1

    start: tuple[Array, Array, Array, Count] = (lines.ratios[rank], passage, passage, jnp.int64(0))
    total = masked_while(matters, double, start, _MOST_DOUBLINGS if shape.traced else None)[1]
    return lines.first[rank] @ total[:, 0]


def _inverted_wait(shape: Shape, lines: Lines, rank: Count, t: Scalar) -> Wait:
    """Return the law of a class's wait at one time, without patience."""
    time = jnp.where((t > 0) & (t < jnp.inf), t, 1 / lines.model.servers.rate)
    s = abscissae(time, _INVERSION_TERMS)
    reached = jax.vmap(partial(_transform, shape, lines, rank))(s)
    waiting, density = invert(jnp.stack([(1 - reached) / s, reached]), time)
    sound = jnp.abs(invert((1 - reached) / s, time, unused=2) - waiting) <= _AGREEMENT
    waiting = jnp.where(t == jnp.inf, 0, jnp.where(sound, clipped(waiting, 0.0, 1.0), jnp.nan))
    delayed = lines.wait_probability
    return _flows(lines).wait(t, delayed * waiting, delayed * density, delayed * (1 - waiting))


def _impatient_wait(shape: Shape, lines: Lines, rank: Count, t: AtTimes) -> Wait:
    """Return the law of a class's wait at some times, with patience."""
    assert lines.ahead is not None
    joining = lines.wait_probability * lines.ahead[rank]
    line = WaitingLine(lines.model, _flows(lines), joining, lines.last, _overtaking(lines, rank))
    return stepped_wait(shape, False, line, t)


def _short_waits(shape: Shape, lines: Lines, t: Float[Array, "class point"]) -> Wait:
    """Return the law of each class's wait without patience, by uniformisation over the first places of its line.

    It is NaN unless a customer in the last of those places, whom nobody overtakes, would still be waiting.
    """
    first, ratios = jnp.asarray(lines.first), jnp.asarray(lines.ratios)
    shape = shape.but(levels=shape.settings.places)
    ahead = lax.scan(lambda x, _: ((x[:, None] @ ratios)[:, 0], x), first, length=shape.levels)[1]
    last_place = jnp.zeros((1, shape.levels, shape.terms)).at[0, -1, 0].set(1)
    delayed = Flows(offered=jnp.float64(1), at_once=jnp.float64(0), delayed=jnp.float64(1))

    def started(job: tuple[Array, Scalar, AtTimes]) -> AtTimes:
        joining, overtaking, times = job
        line = WaitingLine(lines.model, delayed, joining, jnp.int64(shape.levels - 1), overtaking)
        return stepped_wait(shape, False, line, times).served

    overtaking = jnp.append(jnp.cumsum(lines.rates) - lines.rates, 0)
    jobs = jnp.concatenate([ahead.swapaxes(0, 1), last_place]), overtaking, jnp.vstack([t, t.max(0)])
    shares = lax.map(started, jobs)
    shares = lines.wait_probability * jnp.where(jnp.abs(shares[-1]) <= _OUT_OF_REACH, shares[:-1], jnp.nan)
    return _flows(lines).wait(t, lines.wait_probability - shares, 0 * t, shares)


def answer(
    shape: Shape, query: str, chain: Chain, lines: Lines, mean_wait: Scalar, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return a function of the wait at points that are given class by class. One not `wanted` never waits."""
    law: Callable = partial(_inverted_wait if shape.geometric else _impatient_wait, shape)
    ranks, present = np.arange(len(lines.rates)), lines.rates > 0
    if query == OVERALL_QUANTILE:

        def mixture(lines: Lines, t: Scalar) -> Wait:
            by_class = lax.map(lambda rank: law(lines, rank, t), ranks)
            return Wait._make(ratio(lines.rates, lines.rates.sum()) @ part for part in by_class)

        return answer_by_law(query, mixture, lines, lines.wait_probability, mean_wait, points)

    def of_class(job: tuple[Count, Array]) -> Array:
        rank, at = job
        if not (shape.geometric or query.endswith("quantile")):  # the times share their steps
            return read_off(query, law(lines, rank, at))
        delayed, mean = jnp.where(present[rank], lines.wait_probability, 0), lines.mean_waits[rank]
        return answer_by_law(query, lambda model, t: law(*model, t), (lines, rank), delayed, mean, at)

    by_class = points.reshape(len(ranks), -1)
    if shape.settings.places:
        values = read_off(query, _short_waits(shape, lines, by_class))
    else:
        values = lax.map(of_class, (ranks, by_class))
    return jnp.where(lines.wanted[:, None], values, 1.0 if query == "service_level" else 0.0).ravel()
