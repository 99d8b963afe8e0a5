"""The manual's table of features, made from what each way of solving says that it covers.

`python docs/tools/feature_matrix.py` prints it for docs/models.md. A test compares the two, and tries every cell.
"""

from typing import Any, NamedTuple

import qjax as qj
from qjax.engine.selection import able_methods
from qjax.model import features
from qjax.model.coverage import CHANGING_LOAD, CLASSES, SIMULATION
from qjax.model.priority import features_of
from qjax.solvers.options import AUTO

YES, REFUSED = "Yes", "No"
PLAIN = {"arrival": qj.exponential(rate=1), "service": qj.exponential(mean=1), "servers": 2}
TWO_TIMES = qj.discrete([0.5, 1.5], [0.5, 0.5])

# Each row has the arguments of `Queue` in which an example differs from the plain one.
ROWS: dict[str, dict[str, Any]] = {
    "Phase-type service": {"service": qj.from_moments(1, 2)},
    "Phase-type gaps": {"arrival": qj.from_moments(1, 2)},
    "Correlated arrivals": {"arrival": qj.MarkovArrivals([[-1.7, 0.2], [0.2, -0.7]], [[1.5, 0], [0, 0.5]])},
    "Constant service": {"service": qj.from_moments(1, 0)},
    "Constant gaps": {"arrival": qj.from_moments(1, 0)},
    "Discrete service": {"service": TWO_TIMES},
    "Discrete gaps": {"arrival": TWO_TIMES},
    "No waiting room": {"capacity": 2},
    "A finite waiting room": {"capacity": 5},
    "Blocking": {"capacity": 5, "when_full": "block"},
    "Sources": {"sources": 5},
    "Patience": {"patience": 2.0},
    "Arrivals that read the state": {
        "arrival": lambda n, busy: qj.exponential(rate=2 / (1 + n.clip(0, 3))),
        "steady_from": 3,
    },
    "Service that reads the state": {
        "service": lambda n, phase: qj.exponential(rate=1 + n.clip(0, 3) / 9),
        "steady_from": 3,
    },
}


class Column(NamedTuple):
    """A function, and what is added to each row's queue before it gets it."""

    function: str
    time_out: bool = False  # a patience that is not exponential
    classes: bool = False


COLUMNS = {
    "`solve`": Column("solve"),
    "`solve`, patience law": Column("solve", time_out=True),
    "`solve`, classes": Column("solve", classes=True),
    "`evolve`": Column("evolve"),
    "`simulate`": Column("simulate"),
    "`simulate`, patience law": Column("simulate", time_out=True),
}


def arguments_of(row: str, column: Column) -> dict[str, Any]:
    """Return the arguments of the `Queue` in one cell."""
    return PLAIN | ROWS[row] | ({"patience": qj.from_moments(2, 0)} if column.time_out else {})


def cell(row: str, column: Column) -> str:
    """Return what the records of coverage say of one cell. Nothing is solved."""
    queue = qj.Queue(**arguments_of(row, column))
    present = features_of(queue)
    if column.function != "solve":
        coverage = CHANGING_LOAD if column.function == "evolve" else SIMULATION
        return REFUSED if coverage.uncovered(present) else YES
    if queue.capacity == queue.servers:  # nobody waits, so neither the order nor the patience matters
        return YES
    if column.classes:
        is_poisson = isinstance(queue.arrival, qj.PhaseType) and len(queue.arrival.initial) == 1
        return YES if is_poisson and not CLASSES.uncovered(present | {features.PRIORITY_CLASSES}) else REFUSED
    try:
        able_methods(AUTO, present)
    except qj.Refusal:
        return REFUSED
    return YES


def table() -> str:
    """Return the table as Markdown."""
    lines = [["The queue has", *COLUMNS]]
    lines += [[row, *(cell(row, column) for column in COLUMNS.values())] for row in ROWS]
    header, *rows = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|" + "---|" * len(lines[0]), *rows])


if __name__ == "__main__":
    print(table())
