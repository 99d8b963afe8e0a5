"""The work as it is planned for an accelerator, run on the CPU; and a real GPU beside the CPU."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import SCALARS, every_method_and_room, markov_pmf, slow, with_approximations

import qjax as qj
from qjax.engine.batch import Mode, screened_batch
from qjax.model.problem import build_chains
from qjax.numerics import devices
from qjax.solvers import Truncation, direct
from qjax.solvers.direct.cost import PAIR
from qjax.solvers.options import Options

SMALL = {"service_mean": 1, "servers": 1}


@pytest.fixture
def accelerator(monkeypatch):
    """Return a function after which the work is planned as for a device of 16 GB."""
    return lambda: monkeypatch.setattr(devices, "_memory", lambda device: 2**34)


def routes(queue):
    problem, rows = build_chains(queue), np.arange(np.size(queue.arrival.mean))
    problem = problem.take(rows)._replace(shape=problem.shape.but(unlimited=queue.capacity is None))
    batch = screened_batch(problem, Options(), {}, Mode.CONCRETE, None)
    sizes = batch.sizes(problem.shape, rows, Truncation(least=0 * rows, growth=0 * rows + 1))
    return direct.METHOD.layout(problem.shape, sizes).settings.route.tolist()


def test_the_parts_of_a_folder_fill_the_device(accelerator, tmp_path, caplog):
    accelerator()
    caplog.set_level("INFO", "qjax")
    loads = np.linspace(0.1, 2, 2048)
    table = qj.load(qj.sweep(load=loads, capacity=[1, 2, 3], out=tmp_path, **SMALL))
    assert_allclose(table.query("capacity == 1").loss_probability, loads / (1 + loads))
    assert caplog.text.count("in 1 chunks of 1024") == 2
    assert json.loads((tmp_path / "_manifest.json").read_text())["rows_per_part"] == 3 * 1024


@pytest.mark.parametrize(
    "queue",
    [
        qj.Queue(qj.from_moments(1 / np.array([12, 30, 50]), 2), qj.from_moments(1, 1.5), [32, 37, 33], [34, 140, 60]),
        slow(qj.Queue(qj.erlang(3, mean=1 / 30), qj.erlang(2, mean=1), 35)),
        slow(qj.Queue(qj.MarkovArrivals([[-51, 1], [2, -12]], np.diag([50, 10])), qj.from_moments(1, 2), 40, 50)),
    ],
)
def test_a_few_large_queues_are_eliminated_in_pairs(accelerator, queue):
    right = qj.solve(queue, "direct")
    accelerator()
    found = qj.solve(queue, "direct")
    assert set(routes(queue)) == {PAIR}
    for name in SCALARS:
        assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-11, err_msg=name)


def test_pairs_are_not_taken_where_their_totals_would_overflow(accelerator):
    accelerator()
    loads = np.array([10, 700, 990])
    queue = qj.Queue(qj.exponential(rate=loads), qj.exponential(mean=1), 1000, 1010)
    found = qj.solve(queue)
    assert [route == PAIR for route in routes(queue)] == [False, True, True]
    assert_allclose(found.loss_probability, [markov_pmf(load, 1000, 1010)[-1] for load in loads], rtol=1e-9)


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@with_approximations
@pytest.mark.parametrize(("method", "capacity"), every_method_and_room(60))
@pytest.mark.parametrize("queues", [1, 40])
def test_a_gpu_agrees_with_the_cpu(method, capacity, queues):
    axes = {"load": np.linspace(0.7, 0.9, queues), "arrival_cv": 1.5, "service_mean": 1, "service_cv": 2, "servers": 32}
    axes |= {"capacity": capacity or np.inf, "method": method}
    on_cpu, on_gpu = (qj.sweep(**axes, device=device)[[*SCALARS, "status"]] for device in ("cpu", "gpu"))
    pd.testing.assert_frame_equal(on_gpu, on_cpu, rtol=1e-8)
