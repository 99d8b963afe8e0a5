"""The arguments that every way of solving takes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax.engine.methods import AUTO, candidates
from qjax.numerics.rules import POSITIVE, as_counts, one_number

_MOST_ITERATIONS = 10**9


# A method with a ladder counts its work by the cost model, so these are not seconds on any clock.
SPARE_WORK = 0.6  # that one degree may take, to make a good answer exact
NEEDED_WORK = 30.0  # that one degree may take while the answer is not yet good
GOOD = 1e-3  # the relative error of a good answer

ByName = dict[str, np.ndarray]  # metrics and answers, one entry a queue


class Verdict(NamedTuple):
    dismissed: np.ndarray  # of no further interest, however inexact
    wanting: np.ndarray  # not yet good enough


@dataclasses.dataclass(frozen=True)
class Goal:
    """What a search needs of its solves, which is less than `tol`."""

    judge: Callable[[ByName, ByName], Verdict] | None = None  # of values and absolute errors; None wants all `GOOD`
    rough: bool = False  # one low degree will do, with no estimate
    spare_work: float = SPARE_WORK
    spare_width: float = np.inf  # states in a level, past which no spare work is spent
    company: int = 1  # the most queues that the search solves at once
    climbing: bool = False  # the search has compiled a ladder, and another method would have to be compiled as well


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = AUTO
    tol: float = 1e-9
    max_iterations: int = 10_000
    goal: Goal | None = None


def check_options(method: str, tol: float = Options.tol, max_iterations: int | None = None) -> Options:
    candidates(method)
    most = Options.max_iterations if max_iterations is None else one_number("max_iterations", max_iterations, POSITIVE)
    return Options(
        method=method,
        tol=one_number("tol", tol, POSITIVE),
        max_iterations=int(as_counts("max_iterations", most, 1, _MOST_ITERATIONS)),
    )
