"""The largest reference queues, each in a process of its own: `python benchmarks/large.py [method ...]`."""

import json
import sys
from pathlib import Path

from measuring import machine, python, report

CASES = json.loads((Path(__file__).parents[1] / "tests/data/exact.json").read_text())["large"]


def solve(place: int, method: str) -> None:
    import qjax as qj

    case = CASES[place]
    solution = qj.solve(
        qj.Queue(qj.PhaseType(**case["arrival"]), qj.PhaseType(**case["service"]), case["servers"]), method
    )
    error = max(abs(getattr(solution, name) / value - 1) for name, value in case["expect"].items())
    if not (solution.exact and error < 1e-6):
        raise SystemExit(f"{case['name']} is off by {error:.1e}")
    print(f"{solution.method}, {solution.iterations} iterations, error {error:.0e}", end="")


if __name__ == "__main__":
    print(machine())
    for method in sys.argv[1:] or ("auto", "conditional"):
        for place, case in enumerate(CASES):
            run = python("-c", f"import large; large.solve({place}, {method!r})")
            name = case["name"].replace("arrival cv 4, service ", "")
            report(
                name,
                f"{run.output}; {run.seconds:.3g} s, {run.gigabytes:.2f} GB",
                "300 s, 8 GB",
                run.seconds < 300 and run.gigabytes < 8,
            )
