"""One file or folder a method. Each ends in a `Method`, which is all that the engine knows of how it works."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qjax.metrics.measures import Totals
from qjax.model.chain import Chain, Keep, Shape
from qjax.model.tail import Geometric, Tail
from qjax.model.unused_phases import UnusedPhases
from qjax.numerics.arrays import Array, Count, Flag, Scalar
from qjax.numerics.fixed_point import Control
from qjax.solvers.cost import Cost, SizeLimit, Sizes
from qjax.solvers.options import Evaluate, Options


class Truncation(NamedTuple):
    """How many levels a solve must take in. The engine raises both if a solve reports that it needs more."""

    least: Count  # a level that an unlimited room must reach
    growth: Count  # a factor on any guess at how many levels matter

    @classmethod
    def first(cls, count: int) -> "Truncation":
        """Return that of each queue's first solve, in a flat batch of this many."""
        return cls(least=np.zeros(count, np.int64), growth=np.ones(count, np.int64))


class Task(NamedTuple):
    """One queue to solve. It is valid, and stable."""

    chain: Chain
    tail: Tail
    control: Control
    capacities: Int[Array, " slots"]  # ascending, then zeros; there are several only where the layout `shares`
    truncation: Truncation
    inputs: Any = None  # what the method's `Resolutions.inputs` made
    unused: UnusedPhases | None = None  # if the queue may be differentiated

    @property
    def further_levels(self) -> Count | int:
        """The levels that an unlimited room needs for its derivatives, past the cut-off of its values."""
        return 0 if self.unused is None else self.unused.further_levels


class Outcome(NamedTuple):
    """What a method's `solve` returns for one `Task`."""

    totals: Totals  # with a leading axis for the capacities, if there are several
    error: Float[Array, " *slots"]  # relative, in the scalar metrics
    iterations: Count | int = 0
    truncated: Flag | bool = False  # the queue needs more levels than this solve took in
    detail: Any = None  # what the method's `answer` needs
    geometric: Geometric | None = None  # the method's own decay, if it is not the exact chain's
    part_queues: Float[Array, " part"] = np.zeros(0)  # the mean queue of each part, if the method splits the queue


class Layout(NamedTuple):
    """The least that a compiled program needs for each queue. The engine pads it, so that many queues share one."""

    servers: np.ndarray  # 0 where the method has no use for configurations
    levels: np.ndarray
    keep: Keep = Keep.LEVELS  # what the program keeps, which may be more than was asked
    settings: Any = None  # the method's static record, with an array in each field that differs between the queues
    shares: np.ndarray | bool = False  # whether one lane can solve several capacities of the queue
    terms: np.ndarray | int = 0
    slots: int = 1  # capacities that a lane has room for, also where it needs only one
    shape: Shape | None = None  # of the program, if that takes as data some of what the queue's own shape fixes


class Resolutions(NamedTuple):
    """The ever finer solves that a method offers for some queues. A *step* counts them from 0."""

    terms: Int[np.ndarray, "queue step"]  # `Sizes.terms`; -1 past a queue's last step
    degrees: Int[np.ndarray, "queue step"]  # what the user is told as `iterations`
    repeats: Bool[np.ndarray, "queue step"]  # the exact chain once more, with other rounding
    paces: Float[np.ndarray, "queue step"]  # the least ratio of the step's change to the one before to assume
    least_error: Float[Array, " queue"]  # relative, however well the steps agree
    # (the program's shape, the lanes' queues, their steps, their chains) -> the lanes' `Task.inputs`
    inputs: Callable[[Shape, np.ndarray, np.ndarray, Chain], Any]
    cells: Int[np.ndarray, "queue step"] | int = 0  # `Sizes.cells`
    optional_terms: int = 0  # the most that a result gets which is already good enough; more take another program


def one_resolution(shape: Shape, chain: Chain, max_degree: int) -> Resolutions:
    """Return the single step of a method that has nothing to refine."""
    zeros = np.zeros((len(chain.servers), 1), np.int64)
    return Resolutions(
        terms=zeros,
        degrees=zeros,
        repeats=zeros > 0,
        paces=0.0 * zeros,
        least_error=0.0 * zeros[:, 0],
        inputs=lambda *_: None,
    )


def _no_terms(phases: int, servers: np.ndarray) -> np.ndarray:
    return np.zeros(len(servers), np.int64)


class Refinement(NamedTuple):
    """How a method becomes more accurate. The default is that of one with nothing to refine."""

    # (shape, a flat batch of valid chains, `max_iterations`)
    resolutions: Callable[[Shape, Chain, int], Resolutions] = one_resolution
    # (service phases, servers) -> the most terms of the steps that every queue takes, to which size limits apply
    first_terms: Callable[[int, np.ndarray], np.ndarray] = _no_terms
    stands_alone: bool = False  # whether no exact method can take over, so that it goes on to the exact chain if quick


class Prospect(NamedTuple):
    """What a method may go by when it asks to be tried first."""

    sizes: Sizes
    seconds: Float[np.ndarray, " queue"]  # that the method is expected to take
    options: Options


def _never_first(shape: Shape, prospect: Prospect) -> Bool[np.ndarray, " queue"]:
    return np.zeros(len(prospect.seconds), bool)


def _one_program(shape: Shape, detail: Any, points: Array) -> list[Shape]:
    return [shape]


class Exactness(enum.Enum):
    """What a method's result says of its distance from the exact chain."""

    EXACT = enum.auto()  # a result is within `tol` of the exact chain, or else it has failed
    CONVERGENT = enum.auto()  # a result states its distance from the exact chain, which may be above `tol`
    APPROXIMATE = enum.auto()  # that distance is unknown


class Approximation(NamedTuple):
    """What to expect of an approximate method. `benchmarks/papers.py` measures it."""

    error: str  # completes "it approximates:"
    happens_to_be_exact: Callable[[Shape, Chain], np.ndarray | bool]  # for each queue of a flat batch
    of: str | None = None  # what is approximated, if the method is exact or convergent for everything else


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """What a user can name as `method=`."""

    name: str
    exactness: Exactness
    covers: frozenset[str]  # of `model.features`
    needs: frozenset[str] = frozenset()  # features, one of which a model must have
    queries: frozenset[str] = frozenset()  # the functions of a `Solution` that it gives
    automatic: bool = False  # whether `auto` may choose it
    only_for: frozenset[str] = frozenset()  # features without which `auto` leaves it to other methods
    approximation: Approximation | None = None
    extends: str | None = None  # another method, by whose name this one is asked for too, and is reported

    @property
    def reported_name(self) -> str:
        return self.extends or self.name

    def __str__(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Wrapper(Method):
    """A method that has other queues solved by other methods, and derives its results from theirs."""

    wrap: Callable[[Evaluate], Evaluate]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Solver(Method):
    """A method that is compiled, and run over the lanes of a chunk."""

    cost: Callable[[Shape, Sizes], Cost]
    size_limits: tuple[SizeLimit, ...]
    layout: Callable[[Shape, Sizes], Layout]
    solve: Callable[[Shape, Task], Outcome]
    # (shape, query, chain, the outcome's detail, mean wait, points) -> the function at the points
    answer: Callable[[Shape, str, Chain, Any, Scalar, Array], Array]
    # (shape, a chunk's detail, its points) -> the programs to answer by, each tried if the one before gives a NaN
    answer_programs: Callable[[Shape, Any, Array], list[Shape]] = _one_program
    refinement: Refinement = Refinement()
    goes_first: Callable[[Shape, Prospect], np.ndarray] = (
        _never_first  # the queues for which `auto` tries it before others
    )
    iterates: bool = False  # whether it is a fixed point, whose cost is a rough guess and which may fail to converge

    def fits(self, cost: Cost) -> np.ndarray:
        """Return which queues are within the size limits."""
        within = np.ones(np.shape(cost.seconds), bool)
        for limit in self.size_limits:
            within &= limit.measure(cost) <= limit.most
        return within
