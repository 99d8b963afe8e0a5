"""A slice of a sweep: the unit that is solved, sent to a worker and stored."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import pandas as pd

from qjax.batch.inputs import Columns, Fault
from qjax.batch.job import Job
from qjax.batch.rows import solve_rows
from qjax.errors import Refusal
from qjax.tables.names import with_results


class Part(NamedTuple):
    shown: pd.DataFrame  # the inputs as the user sees them, indexed by row number
    columns: Columns  # the same as numbers
    faults: tuple[Fault, ...]  # found in turning them into numbers


class Study(Protocol):
    """A grid or a table."""

    job: Job
    rows: int
    run: int

    def part(self, start: int, stop: int) -> Part: ...

    def identity(self) -> Any: ...


class SolvedPart(NamedTuple):
    frame: pd.DataFrame  # its rows of the result
    approximations: frozenset[str]


def solve_part(
    part: Part, job: Job, number: int, whole: bool, advance: Callable[[int], None] | None = None
) -> SolvedPart:
    """Solve a part. If it is the `whole` study and the method covers none of it, raise."""
    solved = solve_rows(part.columns, job, part.faults, advance, turn=number)
    if whole and solved.refusal:
        raise Refusal(solved.refusal)
    return SolvedPart(frame=with_results(part.shown, solved.columns), approximations=solved.approximations)
