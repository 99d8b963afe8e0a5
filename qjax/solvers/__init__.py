"""One file or folder a method. Each ends in a `Method`, which is all that the engine knows of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from qjax.metrics.totals import Totals
from qjax.model.chain import Chain, Keep, Shape
from qjax.model.cost import Cost, SizeLimit, Sizes
from qjax.model.problem import Problem
from qjax.model.tail import Geometric, Tail
from qjax.numerics.arrays import Array, Count, Flag, Scalar
from qjax.numerics.fixed_point import Control


class Effort(NamedTuple):
    """How far a solve must go. The engine raises these from one attempt to the next."""

    least: Count  # a level that an unlimited room must reach
    growth: Count  # a factor on any guess at how many levels matter
    degree: Count  # for a method with a `Ladder`; past the servers it asks for the full degree with other rounding


class Task(NamedTuple):
    """One queue to solve. It is valid, and stable."""

    chain: Chain
    tail: Tail
    control: Control
    capacities: Int[Array, " slots"]  # ascending, then zeros; there are several only where the layout `shares`
    effort: Effort


class Outcome(NamedTuple):
    totals: Totals  # with a leading axis for the capacities, if there are several
    error: Scalar  # relative, in the scalar metrics
    iterations: Count | int = 0
    cramped: Flag | bool = False  # an unlimited room needs more levels than the shape has
    detail: Any = None  # what the method's `answer` needs
    geometric: Geometric | None = None  # the method's own decay, if it is not the exact chain's


class Layout(NamedTuple):
    """The least that a compiled shape needs for each queue. The engine pads it, so that many queues share one."""

    servers: np.ndarray  # 0 where the method has no use for configurations
    levels: np.ndarray
    keep: Keep = Keep.LEVELS  # what the program keeps, which may be more than was asked
    route: np.ndarray | int = 0  # queues on different routes never share a shape
    shares: np.ndarray | bool = False  # whether one lane can solve several capacities of the queue


class Ladder(NamedTuple):
    """The degrees of a method that tends to the exact chain, and is that chain at the degree of all the servers."""

    degrees: tuple[int, ...]
    rough: int  # one that tells roughly where a target is met
    lucky: int  # one that meets the default `tol` for the easier queues
    usual: int  # one that typically meets the default `tol`


class Approximation(NamedTuple):
    """What to expect of a method that is not exact. `benchmarks/papers.py` measures it."""

    error: str  # completes "it approximates:"
    happens_to_be_exact: Callable[[Shape, Chain], np.ndarray | bool]  # for each queue of a flat batch


class StandIns(NamedTuple):
    """Queues that other methods can solve, and whose metrics tend to those of the queues that were asked for."""

    problem: Problem  # the first stand-in of every queue, then the second, and so on
    distances: np.ndarray  # of each stand-in from the limit, rising
    smooth: np.ndarray  # for each queue, whether its scalar metrics are power series in that distance


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    name: str
    exact: bool
    covers: frozenset[str]  # of `model.features`
    cost: Callable[[Shape, Sizes], Cost]
    size_limits: tuple[SizeLimit, ...]
    layout: Callable[[Shape, Sizes], Layout]
    solve: Callable[[Shape, Task], Outcome] | None  # None with `stand_ins`
    # (shape, question, chain, the outcome's detail, mean wait, points) -> the function at the points
    answer: Callable[[Shape, str, Chain, Any, Scalar, Array], Array] | None = None
    questions: frozenset[str] = frozenset()  # that `answer` takes
    automatic: bool = False  # whether `auto` may choose it
    iterates: bool = False  # if so its cost is a rough guess, and `auto` turns to another method when it fails
    ladder: Callable[[Shape], Ladder] | None = None  # if given, a result is `exact` only once it has met `tol`
    approximation: Approximation | None = None  # if it is not exact
    needs: frozenset[str] = frozenset()  # features, one of which a model must have
    # If given, the engine solves those in place of `solve`.
    stand_ins: Callable[[Problem, Keep], StandIns] | None = None

    @property
    def estimates(self) -> bool:
        """Whether a result may be further than `tol` from the exact one, by an error that it states."""
        return bool(self.ladder or self.stand_ins)

    def __str__(self) -> str:
        return self.name
