"""The list of methods. The rest of the package knows a method only by its record."""

from qjax.errors import unknown
from qjax.solvers import (
    Method,
    conditional,
    constant_gaps,
    constant_service,
    decomposition,
    deterministic,
    direct,
    erlang_loss,
    expansion,
    le_gall,
    offered_wait,
    reduced,
    takahashi_takami,
)
from qjax.solvers.extrapolation import approximants as extrapolation

METHODS = (
    direct.METHOD,
    conditional.METHOD,
    takahashi_takami.METHOD,
    reduced.METHOD,
    decomposition.METHOD,
    le_gall.METHOD,
    expansion.METHOD,
    constant_service.METHOD,
    constant_gaps.METHOD,
    extrapolation.METHOD,
    deterministic.METHOD,
    erlang_loss.METHOD,
    offered_wait.METHOD,
)

AUTO = "auto"
NAMES = tuple(method.name for method in METHODS)
CHOICES = (AUTO, *NAMES)

# What a sweep's folder knows each choice by. A number never changes, and a new method takes the next one.
STORED_IDS = {
    AUTO: 0,
    direct.METHOD.name: 1,
    conditional.METHOD.name: 2,
    takahashi_takami.METHOD.name: 3,
    reduced.METHOD.name: 4,
    decomposition.METHOD.name: 5,
    le_gall.METHOD.name: 6,
    expansion.METHOD.name: 7,
    constant_service.METHOD.name: 8,
    constant_gaps.METHOD.name: 9,
    extrapolation.METHOD.name: 10,
    deterministic.METHOD.name: 11,
    erlang_loss.METHOD.name: 12,
    offered_wait.METHOD.name: 13,
}


def candidates(choice: str) -> tuple[Method, ...]:
    """Return the methods that a user's `method=` allows."""
    if not isinstance(choice, str) or choice not in CHOICES:
        raise unknown("method", choice, CHOICES)
    return tuple(method for method in METHODS if (method.automatic if choice == AUTO else method.name == choice))
