"""Planning and sweeping with priority classes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import slow

import qjax as qj

UNIT, VARIED = qj.exponential(mean=1), qj.from_moments(1, 1.5)
SHARES = {"vip": 0.25, "standard": 0.75}


def fewest(rates, law, patience, meets):
    servers = np.arange(1, int(2 * sum(rates) * law.mean) + 8)
    solution = qj.solve(qj.PriorityQueue(rates, law, servers, patience=patience), throw=False)
    return servers[np.asarray(meets(solution)).all(1).argmax()]


@pytest.mark.parametrize(("law", "patience"), [(UNIT, None), slow(VARIED, None), slow(VARIED, 0.8)])
def test_dimension_equals_brute_force(law, patience):
    for rates in ([2.0, 6.0], [9.0, 0.5], [0.1, 14.0]):
        design = qj.dimension(
            rates, law, service_level=[(0.95, 0.1), (0.8, 0.5)], max_mean_wait=[None, 0.2], patience=patience
        )
        assert design.servers == fewest(
            rates,
            law,
            patience,
            lambda s: (s.service_level([0.1, 0.5]) >= np.array([0.95, 0.8])) & (s.mean_wait <= np.array([np.inf, 0.2])),
        )


@pytest.mark.parametrize("patience", [None, slow(120.0)])
def test_staff_equals_brute_force_and_assess_agrees(patience):
    day = pd.DataFrame(
        {"start": ["08:00", "08:30", "09:00", "09:30"], "calls": [12, 0, 90, 41], "aht": [200, 200, 260, 180]}
    )
    levels = {"standard": (0.8, 60), "vip": (0.95, 10)}
    plan = qj.staff(day, classes=SHARES, service_level=levels, patience=patience)
    for row in plan[plan.calls > 0].itertuples():
        rates, law = np.array([0.25, 0.75]) * row.calls / 1800, qj.exponential(mean=row.aht)
        assert row.agents == fewest(rates, law, patience, lambda s: s.service_level([10, 60]) >= np.array([0.95, 0.8]))
    again = qj.assess(plan, classes=["vip", "standard"], within={"vip": 10, "standard": 60}, patience=patience)
    for name in ("service_level_vip", "service_level_standard", "mean_wait_vip", "abandon_probability_standard"):
        assert_allclose(again[name], plan[name], rtol=1e-6, err_msg=name)


def test_a_column_of_classes_goes_from_a_log_to_a_plan():
    minutes = [*range(0, 30, 2), *range(30, 60, 3)]
    log = pd.DataFrame({"at": pd.Timestamp("2026-03-02 09:00") + pd.to_timedelta(minutes, "min"), "took": 240})
    log["tier"] = ["vip"] * 5 + ["standard"] * 20
    forecast = qj.profile(log, "at", "took", class_column="tier", classes=["vip", "standard"])
    assert forecast.calls.tolist() == [5, 10, 0, 10]
    plan = qj.staff(
        forecast, class_column="tier", classes=["vip", "standard"], max_mean_wait={"vip": 5, "standard": 60}
    )
    assert (plan.calls.tolist(), plan.calls_vip.tolist()) == ([15, 10], [5, 0])
    assert plan.agents[0] == fewest(
        [5 / 1800, 10 / 1800], UNIT.with_mean(240), None, lambda s: s.mean_wait <= np.array([5, 60])
    )
    assert plan.agents.iloc[1] == qj.staff(plan[["start", "calls", "aht"]], max_mean_wait=60).agents.iloc[1]
    assert plan.mean_wait_vip.isna().tolist() == [False, True]


def test_a_sweep_has_columns_for_each_class_and_resumes(tmp_path):
    axes = {
        "arrival_rate": [2, 4, 7],
        "servers": 5,
        "service_mean": 1,
        "class_shares": [0.25, 0.75],
        "answer_within": 0.3,
    }
    table = qj.sweep(**axes)
    solution = qj.solve(qj.PriorityQueue(np.outer([2, 4, 7], [0.25, 0.75]), UNIT, 5), throw=False)
    assert_allclose(table[["mean_wait_1", "mean_wait_2"]], solution.mean_wait, rtol=1e-9)
    assert_allclose(table[["service_level_1", "service_level_2"]], solution.service_level(0.3), rtol=1e-8)
    assert_allclose(table.mean_wait, solution.overall.mean_wait, rtol=1e-9)
    assert table.status.tolist() == ["ok", "ok", "unstable"]
    pd.testing.assert_frame_equal(qj.load(qj.sweep(**axes, out=tmp_path / "run")), table)
    with pytest.raises(ValueError, match="another|differ"):
        qj.sweep(**axes | {"class_shares": [0.5, 0.5]}, out=tmp_path / "run")


DAY = pd.DataFrame({"start": ["08:00", "08:30"], "calls": 20, "aht": 200, "tier": ["vip", "gold"]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.staff(DAY, classes={"vip": 0.25, "standard": 0.7}, max_mean_wait=20), "sum to"),
        (lambda: qj.sweep(load=0.5, servers=2, service_mean=1, class_shares=[0.5, 0.6]), "sum to"),
        (lambda: qj.staff(DAY, classes=SHARES, max_mean_wait={"vpi": 5}), "'vpi'.*did you mean 'vip'"),
        (lambda: qj.staff(DAY, classes=["vip", "standard"], class_column="tier", max_mean_wait=5), "gold"),
        (lambda: qj.dimension([2, 6], UNIT, max_mean_wait=[1, 2, 3]), "3 entries for 2 classes"),
        (lambda: qj.dimension([2, 6], UNIT, service_level=[(0.8, 1)] * 3), "3 entries for 2 classes"),
        (lambda: qj.staff(DAY, max_mean_wait={"vip": 5}), "classes"),
        (lambda: qj.staff(DAY, classes=SHARES, max_mean_wait=5, carry_over=True), "changing load is not solved"),
        (lambda: qj.staff(DAY, classes=SHARES, max_mean_wait=5, patience=30, patience_cv=0), "use simulate"),
        (lambda: qj.limiting_distribution(qj.PriorityQueue([1, 1], UNIT, 3)), "priority classes"),
        (lambda: qj.max_arrival_rate(qj.PriorityQueue([1, 1], UNIT, 3), max_mean_wait=1), "priority classes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
