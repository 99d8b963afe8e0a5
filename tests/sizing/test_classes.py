"""Planning and sweeping with priority classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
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


def test_a_column_of_calls_for_each_class():
    day = pd.DataFrame({"start": ["08:00", "09:00"], "EMG_T": [12, 20], "ADM_T": [30, 45], "Total": [42, 65]})
    options = {"aht": 120, "service_level": {"EMG": (0.9, 15), "ADM": (0.8, 20)}}
    plan = qj.staff(day, calls_column="ADM=ADM_T,EMG=EMG_T", classes=["EMG", "ADM"], **options)
    assert (plan.agents.tolist(), plan.calls_EMG.tolist(), plan.calls_ADM.tolist()) == ([4, 5], [12, 20], [30, 45])
    assert qj.staff(day, calls_column="EMG=EMG_T,ADM=ADM_T", **options).agents.tolist() == [4, 5]
    with pytest.raises(ValueError, match="name a column for each class"):
        qj.staff(day, calls_column="EMG=EMG_T,ADM=ADM_T", classes=["EMG", "ADM", "other"], **options)


def test_assess_compares_each_class_with_what_was_observed():
    day = pd.DataFrame({"start": ["09:00"] * 2 + ["09:30"] * 2, "tier": ["gold", "plain"] * 2, "calls": [300, 900] * 2})
    options = {"class_column": "tier", "classes": ["gold", "plain"], "within": 20, "aht": 180}
    predicted = qj.assess(day.assign(agents=122), **options).iloc[0]
    # Overall, these are just as predicted.
    seen = [predicted.service_level_gold - 0.3, predicted.service_level_plain + 0.1] * 2
    with pytest.warns(qj.QjaxWarning, match="predicted service_level_gold is 100.0%, and 70.0% was observed"):
        table = qj.assess(day.assign(agents=122, observed_service_level=seen), **options)
    assert_allclose(table[["observed_service_level_gold", "observed_service_level_plain"]], [seen[:2]] * 2)
    assert_allclose(table.observed_service_level, table.service_level)
    with pytest.warns(qj.QjaxWarning, match="service_level_gold"):
        qj.assess(table, classes=["gold", "plain"], within=20)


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


def cobham(rates, servers):
    """Return each class's mean wait with exponential services of mean 1."""
    offered, loads = sum(rates), np.cumsum([0, *rates]) / servers
    blocked = erlang_b(servers, offered)
    waiting = blocked / (1 - loads[-1] * (1 - blocked))
    return waiting / servers / ((1 - loads[:-1]) * (1 - loads[1:]))


def erlang_b(servers, offered):
    return scipy.stats.poisson.pmf(servers, offered) / scipy.stats.poisson.cdf(servers, offered)


def test_the_derivatives_and_quantiles_of_each_class_in_a_sweep():
    rates, shares = np.array([2.0, 4.0]), np.array([0.25, 0.75])
    asked = {"class_shares": shares, "wait_quantiles": [0.9, 0.99], "gradients": ["mean_wait_1", "mean_wait_2"]}
    table = qj.sweep(arrival_rate=rates, servers=5, service_mean=1, **asked)
    for row, rate in enumerate(rates):
        slopes = (cobham(shares * (rate + 1e-6), 5) - cobham(shares * (rate - 1e-6), 5)) / 2e-6
        assert_allclose(
            table.loc[row, ["d_mean_wait_1_d_arrival_rate", "d_mean_wait_2_d_arrival_rate"]].tolist(), slopes, rtol=1e-6
        )
        # The most urgent class waits, if at all, for an exponential time.
        decay = 5 - shares[0] * rate
        waiting = cobham(shares * rate, 5)[0] * decay
        assert_allclose(table["wait_p99_1"][row], np.log(waiting / 0.01) / decay, rtol=1e-6)
    solution = qj.solve(qj.PriorityQueue(np.outer(rates, shares), UNIT, 5))
    assert_allclose(solution.wait_tail(table[["wait_p99_1", "wait_p99_2"]].to_numpy()), 0.01, rtol=1e-5)
    assert_allclose(solution.overall.wait_tail(table["wait_p99"].to_numpy()), 0.01, rtol=1e-5)


def test_a_table_of_queues_with_classes_keeps_its_order_and_marks_its_bad_rows():
    queues = pd.DataFrame({"arrival_rate": [4, 2, 3, 4], "service_mean": 1, "servers": [5, 3, 4, 5]})
    queues = queues.assign(arrival_cv=[1, 1, 2, 1], capacity=[np.inf, np.inf, np.inf, 5])
    table = qj.solve_table(queues, class_shares=SHARES)
    waits = table[["mean_wait_vip", "mean_wait_standard"]].to_numpy()
    assert_allclose(waits[:2], [cobham([1, 3], 5), cobham([0.5, 1.5], 3)], rtol=1e-9)
    assert table.status.tolist() == ["ok", "ok", "invalid", "ok"]
    assert "Poisson" in table.message[2]
    assert_allclose([*waits[3], table.loss_probability[3]], [0, 0, erlang_b(5, 4)], rtol=1e-9)
    assert table.attrs["units"]["mean_wait_vip"] == "time"


def test_the_frontier_and_a_target_on_the_abandonment_of_each_class():
    rates, most = {"vip": 2.0, "standard": 6.0}, np.array([0.01, 0.08])
    design = qj.dimension(rates, UNIT, patience=0.8, max_abandon=dict(zip(rates, most)))
    assert design.servers == fewest([2.0, 6.0], UNIT, 0.8, lambda s: s.abandon_probability <= most)
    frontier = design.frontier
    solution = qj.solve(qj.PriorityQueue([2.0, 6.0], UNIT, frontier.servers.to_numpy(), patience=0.8))
    abandoning = frontier[["abandon_probability_vip", "abandon_probability_standard"]]
    assert_allclose(abandoning, solution.abandon_probability, rtol=1e-6)
    assert_allclose(frontier.worst_ratio, (abandoning / most).max(axis=1), rtol=1e-12)
    assert frontier.servers[frontier.meets].min() == design.servers


def test_without_a_waiting_room_every_class_has_erlangs_loss():
    solution = qj.solve(qj.PriorityQueue([1, 3], [UNIT.with_mean(2), VARIED], 6, capacity=6))
    assert_allclose(solution.loss_probability, [erlang_b(6, 5)] * 2, rtol=1e-9)
    assert_allclose(solution.utilization, np.array([2, 3]) * (1 - erlang_b(6, 5)) / 6, rtol=1e-9)
    assert_allclose(solution.service_level(0.1), 1 - solution.loss_probability, rtol=1e-9)
    assert qj.dimension([40, 60], UNIT, max_loss=0.01, waiting_room=0).servers == 117


def test_one_class_is_solved_with_all_that_a_queue_without_classes_is():
    extras = {"capacity": 9, "patience": 2.0}
    alone = qj.solve(qj.PriorityQueue([3], UNIT, 4, **extras))
    plain = qj.solve(qj.Queue(qj.exponential(rate=3), UNIT, 4, **extras))
    for name in ("mean_wait", "loss_probability", "abandon_probability"):
        assert_allclose(getattr(alone, name), [getattr(plain, name)], rtol=1e-12)
    assert_allclose(alone.service_level(0.2), [plain.service_level(0.2)], rtol=1e-12)


@pytest.mark.parametrize("waits", [(0.05, 5.0), (1.0, 0.3)], ids=["the first binds", "the last binds"])
def test_the_highest_rate_meets_the_target_of_every_class(waits):
    shares = np.array([0.25, 0.75])
    expected = scipy.optimize.brentq(lambda rate: (cobham(shares * rate, 5) / waits).max() - 1, 0.1, 4.999)
    found = qj.max_arrival_rate(qj.PriorityQueue(shares, UNIT, 5), max_mean_wait=list(waits))
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.slow
def test_optimize_finds_the_servers_and_the_speed_for_classes():
    def cost(speed, servers):
        return servers * (3 + speed**2) + (np.array([50, 5]) * cobham(np.array([1, 3]) / speed, servers) / speed).sum()

    each = {
        servers: scipy.optimize.minimize_scalar(
            cost, bounds=(4.01 / servers, 4), args=(servers,), options={"xatol": 1e-9}
        )
        for servers in (2, 3, 4, 5)
    }
    best = qj.optimize(
        lambda p, servers, _: qj.PriorityQueue([1.0, 3.0], qj.exponential(rate=p["speed"]), servers),
        lambda p, servers, _, s: servers * (3 + p["speed"] ** 2) + 50 * s.mean_wait[0] + 5 * s.mean_wait[1],
        {"speed": (0.5, 4)},
        servers=[2, 3, 4, 5],
    )
    assert best.servers == min(each, key=lambda servers: each[servers].fun)
    assert_allclose(best.cost, each[best.servers].fun, rtol=1e-6)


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
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
