import itertools
import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from reference import ROOT, markov_pmf, with_approximations

import qjax as qj
from qjax.batch.sweep import grid_of
from qjax.tables.studies import read_settings


def test_the_cross_product_is_in_order_and_right():
    axes = {"capacity": [9, 4, 5], "arrival_rate": [1, 2.5], "servers": range(2, 4)}
    table = qj.sweep(**axes, service_mean=1)
    assert table[list(axes)].to_numpy().tolist() == list(map(list, itertools.product(*axes.values())))
    assert_allclose(
        table.loss_probability,
        [markov_pmf(row.arrival_rate, row.servers, row.capacity)[-1] for row in table.itertuples()],
    )
    assert table.exact.all()
    assert set(table.status) == {"ok"}
    assert table.index.equals(pd.RangeIndex(12))


def test_shared_passes_equal_single_solves():
    table = qj.sweep(
        arrival_rate=4.5, arrival_cv=2, service_mean=1, service_cv=3, servers=[4, 6], waiting_room=[0, 1, 7, 20]
    )
    for row in table.itertuples():
        queue = qj.Queue(
            qj.from_moments(1 / 4.5, 2), qj.from_moments(1, 3), row.servers, row.servers + row.waiting_room
        )
        assert_allclose(row.mean_in_system, qj.solve(queue, "conditional").mean_in_system, rtol=1e-9)


def test_bad_rows_are_marked_and_the_rest_of_the_table_is_kept():
    rows = {
        "fine": (0.5, 1, 1, None, "ok", ""),
        "rate": (-1, 1, 1, None, "invalid", "arrival_rate"),
        "no rate": (np.nan, 1, 1, None, "invalid", "arrival_rate"),
        "text": (0.5, 1, "two", None, "invalid", "servers"),
        "fraction": (0.5, 1, 1.5, None, "invalid", "servers"),
        "room": (0.5, 1, 3, 2, "invalid", "capacity"),
        "cv": (0.5, 1e-6, 1, None, "too_large", "service_cv"),
        "load": (1, None, 1, np.inf, "unstable", "load"),
    }
    frame = pd.DataFrame(
        rows.values(), list(rows), ["Arrival rate", "service_cv", "servers", "capacity", "status", "named"]
    )
    table = qj.solve_table(frame.assign(service_mean=1))
    pd.testing.assert_frame_equal(table.iloc[:, :6].set_axis(frame.columns, axis=1), frame)
    assert table.status.tolist() == table.input_status.tolist()
    assert all(row.named in row.message for row in table.itertuples())
    assert_allclose(table.mean_wait, [1] + [np.nan] * 7)


def test_laws_by_label_are_rescaled(tmp_path):
    qj.save_law(qj.from_moments(7, 3), tmp_path / "law.json")
    laws = {"smooth": qj.exponential(mean=5), "wild": tmp_path / "law.json"}
    table = qj.sweep(load=0.5, service=laws, service_mean=2, servers=1)
    assert table.service.tolist() == ["smooth", "wild"]
    assert_allclose(table.mean_wait, [2, 10])
    assert_allclose(qj.solve_table(table[["service", "load", "servers"]], service=laws).mean_wait, [5, 35])


def test_wait_columns():
    table = qj.sweep(load=0.8, service_mean=1, servers=1, answer_within=2, wait_quantiles=[0.95, 0.999])
    assert_allclose(
        table[["service_level", "wait_p95", "wait_p99.9"]], [[1 - 0.8 * np.exp(-0.4), 5 * np.log(16), 5 * np.log(800)]]
    )


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"capcity": 5}, "did you mean 'capacity'"),
        ({"arrival_rate": 1}, "only one of"),
        ({"servers": None}, "servers is missing"),
        ({"servers": []}, "servers has no values"),
        ({"load": "high"}, "load"),
        ({"gradients": ["wait"]}, "gradients"),
        ({"wait_quantiles": [95]}, "wait_quantiles"),
        ({"method": "decomposition"}, "does not cover"),
        ({"servers": range(1, 10**6 + 1), "capacity": range(10**6)}, "1,000,000,000,000 rows"),
    ],
)
def test_a_wrong_argument_is_named(changes, named):
    with pytest.raises(ValueError, match=named):
        qj.sweep(**{"load": 0.5, "service_mean": 1, "servers": 1} | changes)


def test_a_misspelt_column_is_not_passed_over():
    with pytest.warns(qj.QjaxWarning, match="did you mean 'capacity'"):
        qj.solve_table(pd.DataFrame({"load": [0.5], "service_mean": 1, "servers": 1, "capacty": 3}))


@with_approximations
def test_rows_that_auto_approximated_are_marked_also_beside_those_that_asked_for_it():
    law = qj.presets.get("four-phase-2")
    axes = {"arrival_rate": 950, "servers": 1000, "capacity": 1200, "service": lambda n, phase: law}
    with pytest.warns(qj.QjaxWarning, match="1 of 2 queues is too large for the exact methods"):
        table = qj.sweep(**axes, method=["auto", "reduced"])
    assert table.method.tolist() == ["reduced"] * 2
    assert (table.message != "").tolist() == [True, False]
    assert table.columns[-1] == "error_estimate"
    assert table.error_estimate.isna().all()


def test_rows_with_a_large_error_are_counted():
    axes = {"load": 0.9, "service_mean": 1, "service_cv": 2, "arrival_cv": 2, "servers": 16, "capacity": 64}
    with pytest.warns(qj.QjaxWarning, match="1 of 2 queues is not solved exactly"):
        table = qj.sweep(**axes, method=["expansion", "direct"], max_iterations=2)
    assert table.exact.tolist() == [False, True]
    assert table.error_estimate[0] > 1e-3 > 1e-9 > table.error_estimate[1]


def test_an_empty_table():
    assert qj.solve_table(pd.DataFrame(columns=["load", "service_mean", "servers"])).mean_wait.tolist() == []


@pytest.mark.parametrize("path", sorted((ROOT / "sweeps").glob("*.toml")), ids=lambda path: path.stem)
def test_the_ready_studies_are_valid_grids(path):
    assert grid_of(**read_settings(path).values).rows > 2


def test_the_mixed_study_is_the_benchmark():
    assert grid_of(**read_settings(ROOT / "sweeps/mixed.toml").values).rows == 3200


def test_a_median_and_a_percentile_give_the_lognormal_service(cli, tmp_path):
    exact = scipy.stats.lognorm(np.log(4) / scipy.stats.norm.ppf(0.95), scale=60)
    assert_allclose(exact.ppf([0.5, 0.95]), [60, 240])
    assert_allclose(qj.lognormal(median=60, p95=240).cdf([60, 240]), [0.5, 0.95], atol=2e-3)
    wait = 0.005 * exact.moment(2) / (2 * (1 - 0.005 * exact.mean()))  # Pollaczek and Khinchine's
    table = qj.sweep(arrival_rate=0.005, service_median=60, service_p95=[240, 30], servers=1)
    assert table.mean_wait[0] == pytest.approx(wait, rel=1e-8)
    assert (table.status[1], "service_p95 above" in table.message[1]) == ("invalid", True)
    (path := tmp_path / "queues.csv").write_text(
        f"load,service_median,service_p95,servers\n{0.005 * exact.mean()},1min,4min,1"
    )
    flags = ["--arrival-rate", "18/h", "--service-median", "1min", "--service-p95", "4min", "--servers", "1", "--json"]
    assert json.loads(cli("sweep", path, "--json")[1])[0]["mean_wait"] == pytest.approx(wait, rel=1e-8)
    assert json.loads(cli("solve", *flags)[1])["mean_wait"] == pytest.approx(wait, rel=1e-8)
    assert "give the whole service law" in cli("solve", *flags, "--service-cv", 2)[2]
    with pytest.warns(qj.QjaxWarning, match="service_median and service_p95 are not used"):
        assert qj.solve_table(table.iloc[:1, :4].assign(service_mean=100)).mean_wait[0] == pytest.approx(100)
