"""`assess` and `staff` with `carry_over`. The days share their sizes, and so their programs."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import day_by_state
from reference import slow

import qjax as qj

STARTS = ["08:00", "08:30", "09:00", "09:30", "10:00"]
DAY = pd.DataFrame(
    {"start": STARTS, "calls": [6, 15, 9, 2, 4], "aht": [600, 500, 700, 600, 600], "agents": [3, 4, 5, 2, 2]}
)
METRICS = ["service_level", "mean_wait", "wait_probability", "abandon_probability", "utilization"]


def by_state(rows, patience=np.inf):
    """Dense matrices, for exponential calls. `rows` are lengths, calls, handle times and agents."""
    one, intervals = np.ones((1, 1)), []
    for length, calls, aht, agents in rows:
        rate = one * calls / length
        intervals.append(day_by_state.Interval(length, -rate, rate, one[0], -one / aht, agents, 45, 1 / patience))
    return pd.DataFrame(day_by_state.solve(intervals, 20, for_ever=1e5))[METRICS]


def assessed(table, **options):
    return qj.assess(table, within=20, carry_over=True, **options)


@pytest.mark.parametrize("patience", [np.inf, 200])
def test_an_overloaded_row_passes_its_queue_on(patience):
    table = assessed(DAY, patience=patience)
    assert list(table) == list(qj.assess(DAY, within=20, patience=200))
    assert (table.status == "ok").all()
    assert_allclose(table[METRICS], by_state(DAY.assign(start=1800).to_numpy(), patience), rtol=1e-6, atol=1e-9)


def test_gaps_and_empty_rows_are_closed_hours_in_which_the_last_agents_stay():
    right = by_state([(1800, 6, 600, 3), (1800, 15, 500, 4), (1800, 0, 500, 4), (1800, 2, 600, 2), (1800, 4, 600, 2)])
    empty = assessed(DAY.assign(calls=[6, 15, 0, 2, 4], agents=[3, 4, 0, 2, 2]))
    assert empty.loc[2, METRICS].isna().all()
    for table in (empty.drop(2), assessed(DAY.drop(2), interval=1800)):
        assert_allclose(table[METRICS], right.drop(2), rtol=1e-6, atol=1e-9)


def test_rows_are_taken_in_the_order_of_time():
    right, night = assessed(DAY), DAY.assign(start=["23:00", "23:30", "00:00", "00:30", "01:00"])
    assert_allclose(assessed(DAY.iloc[[3, 0, 4, 2, 1]]).sort_index()[METRICS], right[METRICS])
    assert_allclose(assessed(night)[METRICS], right[METRICS])


def test_two_queues_in_one_file_need_where():
    both = pd.concat([DAY.assign(skill="sales"), DAY.assign(skill="help", calls=1)], ignore_index=True)
    with pytest.raises(ValueError, match="same start.*where="):
        assessed(both)
    assert_allclose(assessed(both, where="skill=sales")[METRICS], assessed(DAY)[METRICS])


def test_calls_that_nobody_is_left_to_answer_are_unstable():
    with pytest.warns(qj.QjaxWarning, match="meet no agents"):
        table = assessed(DAY.assign(agents=[9, 9, 9, 9, 0]))
    assert table.status.iloc[-1] == "unstable"
    assert np.isnan(table.mean_wait.iloc[-1])


@pytest.mark.parametrize(
    ("targets", "model", "met"),
    [
        ({"service_level": (0.8, 20)}, {}, "service_level >= 0.8"),
        slow({"max_mean_wait": 9, "max_utilization": 0.6}, {}, "mean_wait <= 9 and utilization <= 0.6"),
        ({"max_abandon": 0.05}, {"patience": 200}, "abandon_probability <= 0.05"),
        slow({"service_level": (0.9, 20)}, {"service_cv": 1.5}, "service_level >= 0.9"),
    ],
)
def test_a_plan_meets_its_targets_and_has_no_agent_to_spare(targets, model, met):
    plan = qj.staff(DAY.drop(columns="agents"), carry_over=True, **targets, **model)
    again = assessed(DAY.assign(agents=plan.agents), **model)
    assert again.eval(met).all()
    assert_allclose(plan.mean_wait, again.mean_wait, rtol=1e-6)
    for fewer in np.eye(len(DAY), dtype=int):
        assert not assessed(DAY.assign(agents=plan.agents - fewer), **model).eval(met).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_abandon": 0.1}, "give a patience"),
        ({"service_level": (1, 20)}, "cannot be met"),
        ({"max_mean_wait": 9, "service_cv": 0}, "take a cv of 0.3"),
    ],
)
def test_a_plan_that_cannot_be_made_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        qj.staff(DAY, carry_over=True, **options)


def test_a_plan_goes_from_staff_to_assess_and_to_a_picture(cli, tmp_path):
    forecast, plan, picture = (tmp_path / name for name in ("forecast.csv", "plan.csv", "day.png"))
    DAY.drop(columns="agents").to_csv(forecast, index=False)
    assert cli("staff", forecast, "--service-level", 0.8, "--within", 20, "--carry-over", "-o", plan)[0] == 0
    table = pd.read_csv(io.StringIO(cli("assess", plan, "--within", 20, "--carry-over")[1]))
    assert_allclose(table.service_level, pd.read_csv(plan).service_level)
    assert cli("plot", plan, "--within", 20, "--target", 0.8, "-o", picture)[0] == 0
    assert picture.stat().st_size > 0
    assert "--within" in cli("plot", plan, "--kind", "day", "-o", picture)[2]


def test_the_picture_of_a_day():
    ax = qj.plots.day(DAY, within=20)
    drawn = {patch.get_label(): patch.get_data().values for panel in ax.figure.axes for patch in panel.patches}
    assert_allclose(drawn["with carry-over"], assessed(DAY).service_level)
    assert_allclose(drawn["each row alone"][:2], [1 - 4 / 9 * np.exp(-20 / 600), 0])  # Erlang C, and an overload
    assert_allclose([drawn["load, in erlangs"], drawn["agents"]], [DAY.calls * DAY.aht / 1800, DAY.agents])


@pytest.mark.filterwarnings("ignore:.*longer than its interval")
@pytest.mark.parametrize("initial", ["steady", slow("periodic")])
def test_a_day_that_starts_in_use_has_no_agent_to_spare(initial):
    ward = DAY.assign(aht=4000)
    plan = qj.staff(ward.drop(columns="agents"), service_level=(0.8, 20), carry_over=True, initial=initial)
    queue = qj.Queue(
        qj.exponential(rate=ward.calls.to_numpy() / 1800), qj.exponential(mean=4000), plan.agents.to_numpy()
    )
    assert_allclose(plan.service_level, qj.evolve(queue, 1800, initial).service_level(20), rtol=1e-6)
    assert plan.service_level.min() >= 0.8
    for fewer in np.eye(len(DAY), dtype=int):
        keeps_up = initial == "steady" or (plan.agents - fewer).sum() > ward.calls.sum() * 4000 / 1800 + 1e-9
        assert (
            not keeps_up or assessed(ward.assign(agents=plan.agents - fewer), initial=initial).service_level.min() < 0.8
        )


def test_a_start_that_does_not_exist_names_the_option():
    with pytest.raises(qj.SolveError, match="no steady state to start from.*initial='empty'"):
        assessed(DAY.assign(agents=1), initial="steady")
    with pytest.raises(ValueError, match="give carry_over=True too"):
        qj.assess(DAY, initial="steady")


@pytest.mark.filterwarnings("ignore:.*longer than its interval")
@pytest.mark.parametrize("seed", [0, *(slow(seed) for seed in range(1, 5))])
def test_waits_that_span_several_rows_leave_no_agent_to_spare(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"calls": rng.integers(0, 9, 5), "aht": rng.choice([100, 400], 5)})
    targets = {"service_level": (0.7, 200)} if seed % 2 else {"max_mean_wait": 150}
    reading = {"interval": 120, "carry_over": True, "patience": 900 if seed > 2 else None}
    plan = qj.staff(rows, **targets, **reading)

    def is_met(agents):
        table = qj.assess(rows.assign(agents=agents), within=200, **reading)[rows.calls > 0]
        return (table.service_level >= 0.7 if seed % 2 else table.mean_wait <= 150).all()

    assert is_met(plan.agents)
    with warnings.catch_warnings(action="ignore"):  # of a last row without agents
        assert not any(is_met(plan.agents - fewer) for fewer in np.eye(5, dtype=int)[plan.agents > 0])


@pytest.mark.slow
def test_a_backlog_at_the_start_takes_the_fewest_agents_that_clear_it(cli, tmp_path):
    day = pd.DataFrame({"start": ["09:00", "09:10"], "calls": 50, "aht": 60})
    day.assign(agents=5).to_csv(path := tmp_path / "day.csv", index=False)
    _, output, errors = cli("assess", path, "--within", "1min", "--carry-over", "--initial", 10, "--json")
    assert "the day starts with 10 calls" in errors
    assert json.loads(output)[0]["service_level"] == pytest.approx(0.4419, abs=1e-4)  # by the matrix exponential
    model = {"carry_over": True, "initial": 60, "service_cv": 1.5}
    plan = qj.staff(day, service_level=(0.8, 60), **model)
    assert (qj.assess(day.assign(agents=plan.agents), within=60, **model).service_level >= 0.8).all()
    assert (qj.assess(day.assign(agents=plan.agents - [1, 0]), within=60, **model).service_level < 0.8).any()
