"""What the type checker must refuse. `make lint` fails if one of these comments is not needed."""

import numpy as np

import qjax as qj


def mistakes() -> None:
    law = qj.exponential(rate=1)
    qj.solv(qj.Queue(law, law, 2))  # type: ignore[attr-defined]
    qj.Queue(law, law, servers="2")  # type: ignore[arg-type]
    qj.from_moments(1, "2")  # type: ignore[arg-type]
    qj.dimension(law, law, max_los=0.1)  # type: ignore[call-arg]
    qj.staff("day.csv", max_mean_wait=20, shrinkag=0.3)  # type: ignore[call-arg]
    qj.staff("day.csv", max_mean_wait=20, carry_over="yes")  # type: ignore[arg-type]
    qj.check("log.csv", server=3)  # type: ignore[call-arg]
    qj.solve(qj.Queue(law, law, 2)).mean_wait.tolst()  # type: ignore[attr-defined]


def no_mistakes() -> None:
    law = qj.coxian([2, 1], [0.5])
    queue = qj.Queue(qj.PhaseType([1, 0], [[-2, 2], [0, -2]]), law, [2, 3], np.array([4, 5]))
    qj.solve(queue).pmf(range(2)).sum()
