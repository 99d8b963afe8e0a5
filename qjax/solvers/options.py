"""The arguments that every way of solving takes.

Some concern the expansion, the method that describes the busy servers by a chosen number of terms. That number sets
its width, the size of one level's blocks. A wider solve is more accurate and slower.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qjax.solvers.expansion.cost import SMALL_JOB_TERMS
from qjax.solvers.registry import AUTO, candidates
from qjax.validation import POSITIVE, as_counts, one_number

_MOST_ITERATIONS = 10**9  # that a user may ask for

ByName: TypeAlias = dict[str, np.ndarray]  # metrics and answers, one entry a queue


class Need(enum.IntEnum):
    """How much a queue's result needs to be made more accurate."""

    NONE = 0  # it is final
    IF_CHEAP = 1  # it may be reported, but more digits are welcome
    REQUIRED = 2  # it cannot be reported without a warning


StoppingRule: TypeAlias = Callable[[ByName, ByName], np.ndarray]  # from values and their absolute errors to each `Need`


@dataclasses.dataclass(frozen=True)
class Options:
    """The user's arguments, and then what a sweep or a search adds to them."""

    method: str = AUTO
    tol: float = 1e-9  # the relative error at which a result counts as exact
    max_iterations: int = 10_000  # of a method's fixed point
    job_size: int = 1  # the queues of the whole job, if a batch is only a part of it
    stopping_rule: StoppingRule | None = None  # says which queues are accurate enough, in place of `tol`
    optional_terms: int = SMALL_JOB_TERMS  # the most terms spent on a result whose `Need` is `IF_CHEAP`
    rough: bool = False  # whether one narrow solve will do, with no estimate of its error
    expansion_first: bool = False  # whether `auto` prefers the expansion, so that a search compiles only one method


def check_options(method: str, tol: float = Options.tol, max_iterations: int | None = None) -> Options:
    """Return the user's arguments as `Options`, or raise if one is invalid."""
    candidates(method)
    most = Options.max_iterations if max_iterations is None else one_number("max_iterations", max_iterations, POSITIVE)
    return Options(
        method=method,
        tol=one_number("tol", tol, POSITIVE),
        max_iterations=int(as_counts("max_iterations", most, 1, _MOST_ITERATIONS)),
    )
