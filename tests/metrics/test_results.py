"""What `evaluate` returns: totals that add up over parts, and units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qjax as qj
from qjax.engine.evaluation import evaluate
from qjax.metrics.measures import MEASURED, METRICS, Totals, metrics_from
from qjax.model.priority import build_problem
from qjax.solvers.options import Options

UNIT = qj.exponential(mean=1)


def result_of(queue):
    return evaluate(build_problem(queue).flat(), Options(), {})


def test_the_totals_of_a_small_queue_are_those_of_its_three_states():
    # One server and one place, with all rates 1: the weights of the states are 1, 1 and 1 / 2.
    totals = result_of(qj.Queue(UNIT, UNIT, 1, 2, patience=1)).totals
    expected = Totals(
        time=1, busy=0.6, queued=0.2, served_at_once=0.4, delayed=0.4, lost=0.2, completions=0.6, abandoned=0.2
    )
    assert_allclose(np.ravel(totals), expected, rtol=1e-12)


@pytest.mark.parametrize("extras", [{}, {"patience": 0.8}, {"capacity": 5}], ids=["patient", "impatient", "loss"])
def test_the_totals_of_the_classes_add_up_to_the_queue_without_classes(extras):
    result = result_of(qj.PriorityQueue([1, 3], UNIT, 5, **extras))
    plain = qj.solve(qj.Queue(qj.exponential(rate=4), UNIT, 5, **extras))
    summed = metrics_from(result.totals.overall(), result.servers)
    assert_allclose(result.totals.offered, [[1, 3]], rtol=1e-9)
    for name in MEASURED:
        assert_allclose([summed[name], result.overall.metrics[name]], getattr(plain, name), rtol=1e-9, err_msg=name)


def test_every_kind_of_result_declares_the_units_of_its_metrics():
    queue = qj.Queue(UNIT, UNIT, 2)
    for result in (qj.solve(queue), qj.solve(qj.PriorityQueue([1, 3], UNIT, 5)), qj.replay([0, 1, 5], [2, 2, 2], 1)):
        units = [result.units[name] for name in ("mean_wait", "throughput", "utilization", "mean_in_queue")]
        assert units == ["time", "rate", "share", "customers"]
    table = qj.sweep(load=0.5, service_mean=1, servers=2, wait_quantiles=[0.99])
    assert {*METRICS, "wait_p99"} <= table.attrs["units"].keys() <= set(table.columns)


def test_a_table_with_its_units_and_assumptions_is_saved_and_joined_like_any_other(tmp_path):
    forecast = pd.DataFrame({"start": ["09:00", "09:30"], "calls": [20, 40], "aht": 200})
    plans = [qj.staff(forecast, max_mean_wait=wait) for wait in (10, 20)]
    plans[0].to_parquet(tmp_path / "plan.parquet")
    assert pd.read_parquet(tmp_path / "plan.parquet").agents.tolist() == plans[0].agents.tolist()
    assert len(pd.concat(plans)) == 4
    assert plans[0].attrs["assumptions"]["longest mean wait"] == "10 s"
    assert plans[0].attrs["totals"]["agent_hours"] == plans[0].agents.sum() / 2
