"""The arguments that every way of solving takes."""

import dataclasses

from qjax.engine.methods import AUTO, candidates
from qjax.numerics.rules import POSITIVE, as_counts, one_number

_MOST_ITERATIONS = 10**9


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = AUTO
    tol: float = 1e-9
    max_iterations: int = 10_000


def check_options(method: str, tol: float = Options.tol, max_iterations: int | None = None) -> Options:
    candidates(method)
    most = Options.max_iterations if max_iterations is None else one_number("max_iterations", max_iterations, POSITIVE)
    return Options(
        method=method,
        tol=one_number("tol", tol, POSITIVE),
        max_iterations=int(as_counts("max_iterations", most, 1, _MOST_ITERATIONS)),
    )
