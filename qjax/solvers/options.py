"""How a batch is to be solved: the user's choices, and what a sweep or a search adds to them.

Some concern only a convergent method, which describes the busy servers by a chosen number of terms. That number sets
its width, the size of one level's blocks. A wider solve is more accurate and slower.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qjax.metrics.result import Points, Result
from qjax.model.problem import Problem

AUTO = "auto"  # This choice of method leaves it to the engine.


class Need(enum.IntEnum):
    """How much a queue's result needs to be made more accurate."""

    NONE = 0  # it is final
    IF_CHEAP = 1  # it may be reported, but more digits are welcome
    REQUIRED = 2  # it cannot be reported without a warning


StoppingRule: TypeAlias = Callable[[Result], np.ndarray]  # from the results so far to each queue's `Need`


@dataclasses.dataclass(frozen=True)
class Options:
    """The user's arguments, and then what a sweep or a search adds to them."""

    method: str = AUTO
    tol: float = 1e-9  # the relative error at which a result counts as exact
    max_iterations: int = 10_000  # of a method's fixed point
    job_size: int = 1  # the queues of the whole job, if a batch is only a part of it
    stopping_rule: StoppingRule | None = None  # says which queues are accurate enough, in place of `tol`
    optional_terms: float = math.inf  # the most terms for a result whose `Need` is `IF_CHEAP`
    rough: bool = False  # whether one narrow solve will do, with no estimate of its error
    convergent_first: bool = False  # whether `auto` prefers a convergent method, so that a search compiles only that


Evaluate: TypeAlias = Callable[[Problem, Options, Points], Result]  # solves a flat batch, and answers queries about it
