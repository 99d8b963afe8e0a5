"""What the fixed-point methods share: red-black passes over the levels, iterated to convergence, and their cost.

The conditional probabilities of the full state description are kept and updated as even and odd levels. The cut-off of
an unlimited room moves up as the iteration needs, and the fixed point is differentiated implicitly.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Levels, Totals, birth_death
from qjax.model.chain import Shape
from qjax.model.generator import Crossings, Level, States
from qjax.model.tail import product_form, tail_states
from qjax.numerics.arrays import Array, Count, Flag, Scalar, indicator, ratio
from qjax.numerics.control_flow import any_lane, fusion_barrier, masked_cond
from qjax.numerics.fixed_point import ROUNDING, Review, as_fixed_point, iterate
from qjax.solvers import Layout, Outcome, Task
from qjax.solvers.cost import Amount, Cost, Sizes, level_states, seconds
from qjax.solvers.truncation import LEAST_ROOM, Frame, cutoff_error, first_cutoff, level_of

_HOPELESS = 1e3  # A cut-off whose error is this many residuals will not be enough once they have vanished.
# A level weighs at least this in a derivative, so that the square of its weight does not underflow.
_LEAST_WEIGHT = 1e-150

Halves: TypeAlias = Float[Array, "2 arrival_phase configuration half"]  # the even levels, and the odd ones
Pair: TypeAlias = Halves | tuple[States, States]

_LEAST_ITERATIONS = 25  # The cost model expects this many iterations, and one more for each server.
_MOST_ITERATIONS = 150  # The cost model expects no more iterations, however many the servers.
_DISPATCHES = 500  # One iteration starts this many operations.
_TOUCHES = 40  # One iteration touches each state this often.
_TOUCHES_A_MOVE = 3  # Each move between phases touches it this many times more, in each Jacobi step.
_COPIES = 5  # One pass reads and writes this many copies of all states.


class Scheme(NamedTuple):
    """A method's iteration."""

    step: Callable[[int, Frame, Array], Array]  # makes this many passes
    start: Callable[[Frame], Array]
    rates: Callable[[Frame, Array], tuple[Array, Array]]  # of offered arrivals and of completions, given n
    joining: Callable[[Frame, Array], Array] | None = None  # the rate of admissions by configuration, given n
    probabilities: bool = True  # whether x holds probabilities, and is accelerated through their square roots
    passes: int = 1  # in one accelerated iteration
    depth: int = 8  # of the acceleration

    def encode(self, x: Array) -> Array:
        return jnp.sqrt(jnp.abs(x)) if self.probabilities else x

    def decode(self, coded: Array) -> Array:
        return jnp.square(coded) if self.probabilities else coded


class _Reading(NamedTuple):
    totals: Totals
    mass: Float[Array, " levels"]
    offered: Float[Array, " levels"]
    unsettled: Scalar
    bias: Scalar


def _read(scheme: Scheme, shape: Shape, frame: Frame, x: Array) -> _Reading:
    offered, completions = scheme.rates(frame, x)
    mass, totals = birth_death(frame.chain, offered, completions, frame.last, frame.tail.geometric, not shape.geometric)
    unsettled, bias = cutoff_error(frame, shape, totals, mass, offered, completions)
    return _Reading(totals=totals, mass=mass, offered=offered, unsettled=unsettled, bias=bias)


def _differentiable(scheme: Scheme, shape: Shape, task: Task, frame: Frame, x: Array) -> tuple[Array, _Reading]:
    """Return the fixed point x as a function of the frame, and what it gives."""

    def in_scale(scale: Array) -> tuple[Array, _Reading]:
        moving = as_fixed_point(functools.partial(scheme.step, 1), scheme.passes, frame, x, scale)
        return moving, _read(scheme, shape, frame, moving)

    scale = jnp.sqrt(x + 1e-8) if scheme.probabilities else jnp.ones_like(x)
    if task.unused is None or not scheme.probabilities:
        return in_scale(scale)

    # With an unused phase, the derivative of a rare level is huge, and hides all others unless it is weighed by its
    # mass. That leaves the loss with no more digits than its own mass, so it is taken without the weights.
    has_unused = task.unused.in_either_law
    mass = jnp.maximum(_read(scheme, shape, lax.stop_gradient(frame), x).mass, _LEAST_WEIGHT)
    weights = jnp.where(has_unused & (jnp.arange(len(mass)) <= frame.last), mass, 1)
    moving, reading = in_scale(scale / jnp.stack(split_levels(weights[None, None])))
    if shape.unlimited:
        return moving, reading

    def unweighted_lost() -> Array:
        totals = in_scale(scale)[1].totals
        return totals.lost / totals.time * reading.totals.time

    lost = masked_cond(has_unused, unweighted_lost, reading.totals.lost)
    return moving, reading._replace(totals=reading.totals._replace(lost=lost))


def solve_levels(scheme: Scheme, shape: Shape, task: Task) -> Outcome:
    """Iterate a scheme to its fixed point, moving the cut-off of an unlimited room up as far as needed."""
    chain, tail = task.chain, task.tail
    ceiling = shape.levels - 1
    # No iteration removes the rounding in a geometric tail's weight, so it gets only what that leaves of `tol`.
    rounding = lax.stop_gradient(ROUNDING / (1 - tail.load)) if shape.geometric else 0.0
    tol = task.control.tol - jnp.where(rounding < task.control.tol, rounding, 0)

    def fixed(last: Count) -> Frame:
        return lax.stop_gradient(Frame(chain=chain, tail=tail, last=last))

    def step(coded: Array, last: Count) -> Array:
        return scheme.encode(scheme.step(scheme.passes, fixed(last), scheme.decode(coded)))

    def review(coded: Array, last: Count, residual: Scalar) -> Review:
        reading = _read(scheme, shape, fixed(last), scheme.decode(coded))
        totals = reading.totals._replace(lost=reading.totals.time) if shape.unlimited else reading.totals
        observed = jnp.log(jnp.maximum(jnp.stack(totals) / totals.time, 1e-290))
        if not shape.unlimited:
            return Review(observed=observed, setting=last)
        short = reading.bias > jnp.maximum(tol / 2, residual if shape.geometric else residual**2)
        further = jnp.minimum(last + LEAST_ROOM + (last - chain.steady_from) // 2, ceiling)
        # Probabilities past a geometric cut-off already stand at the tail's, so moving it hardly moves them.
        moves_fixed_point = shape.impatient or not scheme.probabilities
        return Review(
            observed=observed,
            setting=jnp.where(short, further, last),
            bias=reading.bias,
            changed=short & (further > last) & moves_fixed_point,
            truncation_exceeded=(last == ceiling) & (reading.bias > jnp.maximum(tol / 2, _HOPELESS * residual)),
        )

    last = first_cutoff(lax.stop_gradient(chain), shape, lax.stop_gradient(tail))
    too_few_levels: Flag | bool = False
    if shape.unlimited:
        further = task.further_levels
        too_few_levels = (further > 0) & (last + further > ceiling)
        last = jnp.minimum(jnp.maximum(last + further, task.truncation.least), ceiling)
    start = scheme.encode(scheme.start(fixed(last)))
    fixed_point = iterate(step, review, start, task.control._replace(tol=tol), last, scheme.depth)

    frame = Frame(chain=chain, tail=tail, last=fixed_point.setting)
    x, reading = _differentiable(scheme, shape, task, frame, scheme.decode(fixed_point.x))
    joining = scheme.joining(frame, x) if scheme.joining else reading.offered[:, None]
    levels = Levels(
        mass=reading.mass,
        offered=reading.mass * reading.offered,
        joining=reading.mass[:, None] * joining,
        last=frame.last,
        geometric=tail.geometric,
        unsettled=reading.unsettled,
    )
    return Outcome(
        totals=reading.totals,
        error=fixed_point.error + rounding,
        iterations=fixed_point.iterations,
        truncated=fixed_point.truncation_exceeded | too_few_levels,
        detail=levels,
    )


class Half(NamedTuple):
    """The levels of one parity, each in a scale of its own, with their flows upward and downward."""

    x: Float[Array, "arrival_phase configuration half"]
    up: Float[Array, " half"]
    down: Float[Array, " half"]


class _Source(NamedTuple):
    """A half, with what it sends to the other one."""

    half: Half
    rising: Crossings  # in the columns of the levels that receive it
    falling: States


# Gets the levels, and the distributions of the states in which they are entered from below and from above.
Update = Callable[[Level, Half, States, States], States]


def _parities(shape: Shape) -> list[Array]:
    return [jnp.arange(parity, shape.levels, 2) for parity in (0, 1)]


def split_levels(x: Float[Array, "arrival_phase configuration levels"]) -> tuple[States, States]:
    """Return the even and the odd levels, which is how conditional probabilities are kept."""
    return x[..., ::2], x[..., 1::2]


def _interleaved(halves: Sequence[Array]) -> Array:
    return jnp.stack(halves, -1).reshape(*halves[0].shape[:-1], -1)


def level_sums(x: Float[Array, "_phase _configuration column"]) -> Float[Array, " column"]:
    """Sum over the states of each level."""
    return x.sum((0, 1))


def independent_start(frame: Frame, shape: Shape) -> Halves:
    """Return probabilities in which all phases are independent."""
    levels = jnp.concatenate(_parities(shape))
    x = product_form(Level(frame.chain, shape, levels), frame.tail)
    if frame.tail.joint is not None:
        x = jnp.where(levels >= frame.chain.servers, frame.tail.joint, x)
    return jnp.stack(jnp.split(x, 2, -1))


def conditional_rates(frame: Frame, shape: Shape, x: Pair) -> tuple[Float[Array, " levels"], Float[Array, " levels"]]:
    """Return the rates of arrivals and completions given n: (3) and (4) of Brandwajn and Begin."""

    def rates(n: Array, x: States) -> Array:
        level = level_of(frame, shape, n)
        return jnp.stack([level_sums(x * level.offered_rate), level_sums(x * level.completion_rate)]) / level_sums(x)

    offered, completions = _interleaved([rates(n, half) for n, half in zip(_parities(shape), x)])
    return offered, completions


def joining_rates(frame: Frame, shape: Shape, x: Pair) -> Float[Array, "levels configuration"]:
    """Return the rate of admissions given n."""
    return _interleaved([(half * level_of(frame, shape, n).up_rate).sum(0) for n, half in zip(_parities(shape), x)]).T


def _shifted(x: Array, by: int) -> Array:
    return lax.pad(x, 0.0, [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)]) if by else x


def make_passes(frame: Frame, shape: Shape, update: Update, passes: int, x: Halves) -> Halves:
    """Update all even levels from their neighbours, and then all odd ones, `passes` times.

    Levels of one parity do not touch each other, so each half is a few wide array operations.
    """
    numbers = _parities(shape)
    levels = [level_of(frame, shape, n).prepared() for n in numbers]
    if shape.geometric:
        beyond = tail_states(frame.chain, shape, frame.tail)
    else:
        beyond = lax.stop_gradient(product_form(level_of(frame, shape, frame.last), frame.tail))
    stage: Callable = functools.partial(fusion_barrier, any_lane(frame.last >= 0))

    def with_flows(parity: int, compute: Callable[[], States]) -> _Source:
        level = levels[parity]
        free = numbers[parity] < frame.last if shape.geometric else numbers[parity] <= frame.last
        x = stage(lambda: jnp.where(free, compute(), beyond))
        rising, falling = stage(lambda: (_shifted(level.leave(x, flow=True), parity), level.down(x, flow=True)))
        up = jnp.where(level.full, 0, _shifted(level_sums(rising), -parity))
        return _Source(half=Half(x=x, up=up, down=level_sums(falling)), rising=rising, falling=falling)

    def visit(parity: int, current: Half, other: _Source) -> _Source:
        level = levels[parity]
        in_frame = indicator(numbers[1 - parity] <= frame.last)
        per_rise = _shifted(ratio(1.0, other.half.up), 1 - parity)
        per_fall = _shifted(ratio(in_frame, other.half.down), -parity)

        def updated() -> States:
            from_below = level.enter(other.rising, flow=True) * per_rise
            from_above = _shifted(other.falling, -parity) * per_fall
            return update(level, current, from_below, from_above)

        return with_flows(parity, updated)

    def one_pass(state: tuple[Half, _Source], _: None) -> tuple[tuple[Half, _Source], None]:
        old_even, old_odd = state
        even = visit(0, old_even, old_odd)
        return (even.half, visit(1, old_odd.half, even)), None

    start = with_flows(0, lambda: x[0]).half, with_flows(1, lambda: x[1])
    (even, odd), _ = one_pass(start, None) if passes == 1 else lax.scan(one_pass, start, length=passes)
    return jnp.stack([half.x * (1 / level_sums(half.x)) for half in (even, odd.half)])


def exact_scheme(shape: Shape, update: Update, passes: int) -> Scheme:
    """Return the scheme that passes `update` over the full state description."""
    return Scheme(
        step=lambda passes, frame, x: make_passes(frame, shape, update, passes, x),
        start=lambda frame: independent_start(frame, shape),
        rates=lambda frame, x: conditional_rates(frame, shape, x),
        joining=lambda frame, x: joining_rates(frame, shape, x),
        passes=passes,
    )


def iteration_cost(shape: Shape, sizes: Sizes, width: Amount) -> Cost:
    """Return the cost of iterating on levels of this many states."""
    states = sizes.levels * width
    steps = shape.arrival_phases if shape.arrival_moves else 0
    if shape.service_moves:
        steps += shape.service_phases
    moves = shape.arrival_phases + len(shape.service_moves)
    iterations = np.minimum(_LEAST_ITERATIONS + sizes.servers, _MOST_ITERATIONS)
    each = seconds(touches=states * (_TOUCHES + _TOUCHES_A_MOVE * steps * moves), dispatches=_DISPATCHES)
    return Cost(seconds=iterations * each, working=_COPIES * states, width=width, levels=sizes.levels, kept=states)


def full_cost(shape: Shape, sizes: Sizes) -> Cost:
    """Return the cost of iterating on the full state description."""
    return iteration_cost(shape, sizes, level_states(shape, sizes.servers))


def full_layout(shape: Shape, sizes: Sizes) -> Layout:
    return Layout(servers=sizes.servers, levels=sizes.levels)
