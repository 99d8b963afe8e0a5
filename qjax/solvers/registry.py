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
    extrapolation,
    le_gall,
    offered_wait,
    priority,
    reduced,
    takahashi_takami,
)
from qjax.solvers.options import AUTO, Options
from qjax.validation import POSITIVE, as_counts, one_number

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
    priority.METHOD,
)

NAMES = tuple(method.reported_name for method in METHODS)  # Results give the methods these names.
CHOICES = (AUTO, *(method.name for method in METHODS))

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
    priority.METHOD.name: 14,
}

_MOST_ITERATIONS = 10**9  # A user may ask for no more iterations.


def candidates(choice: str) -> tuple[Method, ...]:
    """Return the methods that a user's `method=` allows."""
    if not isinstance(choice, str) or choice not in CHOICES:
        raise unknown("method", choice, CHOICES)
    if choice == AUTO:
        return tuple(method for method in METHODS if method.automatic)
    return tuple(method for method in METHODS if choice in (method.name, method.extends))


def check_options(method: str, tol: float = Options.tol, max_iterations: int | None = None) -> Options:
    """Return the user's arguments as `Options`, or raise if one is invalid."""
    candidates(method)
    most = Options.max_iterations if max_iterations is None else one_number("max_iterations", max_iterations, POSITIVE)
    return Options(
        method=method,
        tol=one_number("tol", tol, POSITIVE),
        max_iterations=int(as_counts("max_iterations", most, 1, _MOST_ITERATIONS)),
    )
