"""Times one peer on the Open workload: `python peers.py PEER SERVERS`. It prints a JSON line for each queue."""

import json
import sys
import time

import numpy as np

LOADS = (0.9, 0.5, 0.725, 0.95, 0.6125, 0.8375)  # a sample of the range


def _hyperexponential(mean: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the balanced-means law with cv 2."""
    probs = (1 + np.array([1, -1]) * np.sqrt(3 / 5)) / 2
    return probs, np.diag(-2 * probs / mean)


def most_queue(d0: np.ndarray, d1: np.ndarray, servers: int) -> float:
    from most_queue.random.map_ph import MAPParams, PHParams
    from most_queue.theory.matrix.map_phc import MapPhCCalc

    solver = MapPhCCalc(servers)
    solver.set_sources(MAPParams(d0, d1))
    solver.set_servers(PHParams(*_hyperexponential(1)))
    return float(solver.get_w()[0])


def line_solver(d0: np.ndarray, d1: np.ndarray, servers: int) -> float:
    from line_solver.api.qsys.mapphc import qsys_mapphc

    result = qsys_mapphc(d0, d1, *_hyperexponential(1), servers, num_w_moms=0)
    rate = -1 / np.linalg.solve(d0.T, d1[0] / d1[0].sum()).sum()
    return float(result.meanQueueLength / rate - 1)  # by Little's law, since without moments it gives no wait


def main(peer: str, servers: int) -> None:
    solve = {"most-queue": most_queue, "line-solver": line_solver}[peer]
    for load, size in ((0.5, 2), *((load, servers) for load in LOADS)):  # the first call pays for the imports
        start, d0 = _hyperexponential(1 / (load * size))
        began = time.perf_counter()
        try:
            wait = solve(d0, np.outer(-d0.sum(1), start), size)
        except ValueError:  # line-solver's iteration overflows at some loads
            continue
        if size == servers:
            print(json.dumps({"load": load, "seconds": time.perf_counter() - began, "mean_wait": wait}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
