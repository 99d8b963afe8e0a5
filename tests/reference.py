"""Right answers that qjax did not compute: an independent solver's, and closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import qjax as qj
from qjax.model.features import FINITE_ROOM, UNLIMITED_ROOM
from qjax.solvers import Exactness
from qjax.solvers.registry import METHODS

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
EXACT = json.loads((DATA / "exact.json").read_text())
CASES = {case["name"]: case for case in EXACT["cases"] + EXACT["large"]}
SCALARS = [name for name in EXACT["cases"][0]["expect"] if name not in ("wait_tail", "service_level", "tail_decay")]
EXACT_METHODS = [method.name for method in METHODS if method.exactness == Exactness.EXACT and not method.needs]
TIMES = {"mean_wait": 1, "mean_response": 1, "throughput": -1}  # powers of the unit of time
KEEP_EVERY_PROGRAM = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}  # however fast this machine compiles it
with_approximations = pytest.mark.filterwarnings("ignore:method .* approximates")


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def changed(command, flag, value):
    """Return a command's arguments with another value for one of its flags."""
    place = command.index(flag) + 1
    return (*command[:place], value, *command[place + 1 :])


def every_method_and_room(capacity):
    """Return each method with this capacity, and with none, as far as it covers them."""
    rooms = {FINITE_ROOM: capacity, UNLIMITED_ROOM: None}
    return [
        (method.name, rooms[room]) for method in METHODS for room in rooms if room in method.covers and not method.needs
    ]


def law(fields):
    return qj.MarkovArrivals(**fields) if "d0" in fields else qj.PhaseType(**fields)


def queue(name):
    case = CASES[name]
    extras = {key: case[key] for key in ("capacity", "when_full", "patience") if key in case}
    return qj.Queue(law(case["arrival"]), law(case["service"]), case["servers"], **extras)


def state_dependent():
    """Return the queues of EXACT["state_dependent"], in its order."""
    return [
        qj.Queue(qj.exponential(rate=0.1), queue("stiff service").service, 8, sources=60),
        qj.Queue(lambda n, busy: qj.exponential(rate=30 * (1 - n / 384)), qj.presets.get("slowing-service"), 32, 128),
        qj.Queue(
            lambda n, busy: qj.coxian([9 / (1 + busy[1]), 3], [0.2 + 0.02 * n]),
            lambda n, phase: qj.coxian([2 + phase, 0.5 + 0.05 * n], [0.3]),
            4,
            14,
        ),
    ]


def assert_matches(solution, expected, rtol=1e-7):
    for name, value in expected.items():
        if not isinstance(value, list):
            assert_allclose(getattr(solution, name), value, rtol=rtol, err_msg=name)


def metrics(solution):
    return {name: np.asarray(getattr(solution, name)) for name in SCALARS}


def markov_pmf(offered, servers, capacity):
    """Return p(n) of M/M/c/N."""
    return softmax(np.r_[0, np.cumsum(np.log(offered / np.minimum(np.arange(1, capacity + 1), servers)))])


def deterministic_wait_tail(t, load):
    """Return P(wait > t) of M/D/1 with unit service, by Erlang's formula."""
    terms = ((load * (k - t)) ** k / math.factorial(k) * math.exp(load * (t - k)) for k in range(int(t) + 1))
    return 1 - (1 - load) * sum(terms)
