"""Lines with no room, given agents, response times, and servers that slow down."""

import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DATA, slow

import qjax as qj

UNIT = qj.exponential(mean=1)


def record(cli, *arguments):
    code, output, errors = cli(*arguments, "--json")
    assert code == 0, errors
    return json.loads(output)


@pytest.mark.parametrize(("erlangs", "loss", "lines"), [(100, 0.01, 117), (158.333, 0.03, 168)])
def test_erlang_b(cli, erlangs, loss, lines):
    plan = record(
        cli, "dimension", "--arrival-rate", erlangs, "--service-mean", 1, "--max-loss", loss, "--waiting-room", 0
    )
    assert (plan["servers"], plan["capacity"], plan["mean_wait"]) == (lines, lines, 0)


def test_a_plan_that_leans_on_what_no_target_bounds_says_so():
    with pytest.warns(qj.QjaxWarning, match="waiting_room=0"):
        qj.dimension(qj.exponential(rate=100), UNIT, max_loss=0.01)
    with pytest.warns(qj.QjaxWarning, match="turns away 83%.*max_loss"):
        qj.dimension(qj.exponential(rate=5), UNIT, max_mean_wait=1, waiting_room=0)


def slowing(law, means):
    return lambda n, phase: law.with_mean(jnp.array(means)[jnp.clip(n, 1, len(means)) - 1])


@pytest.mark.parametrize("option", ["waiting_room", "sources", "sources and room", "response_level", slow("slowing")])
@pytest.mark.parametrize("seed", range(3))
def test_dimension_equals_brute_force(option, seed):
    rng = np.random.default_rng(seed)
    arrival, service = qj.exponential(rate=rng.uniform(1, 3)), qj.from_moments(1, rng.uniform(1.1, 2.5))
    wait, loss, servers, room, model = rng.uniform(0.05, 0.5), 1.0, np.arange(1, 16)[:, None], np.inf, {}
    asked = {"max_mean_wait": wait}
    if option == "waiting_room":
        room, loss = seed * 2, 0.02
        asked |= {"waiting_room": room, "max_loss": loss}
    elif option.startswith("sources"):
        arrival, model = qj.exponential(rate=rng.uniform(0.1, 0.5)), {"sources": 14}
        room, loss = (np.arange(14), 0.01) if "room" in option else (room, loss)
        asked |= model | ({"max_loss": loss, "server_cost": 3, "slot_cost": 1} if "room" in option else {})
    elif option == "slowing":  # a third server, and then a fifth, makes them all slower together
        service, model = slowing(service, [0.5, 0.6, 1.3, 1.3, 2]), {"steady_from": 0}
    else:
        asked = {"response_level": (0.97 * service.cdf(3), 3)}
    grid = qj.solve(qj.Queue(arrival, service, servers, servers + room, **model), throw=False)
    good = (grid.mean_wait <= wait) & (grid.loss_probability <= loss)
    if option == "response_level":
        good = grid.response_tail(3) <= 1 - asked[option][0]
    costs = np.where(good, 3 * servers + np.nan_to_num(room, posinf=0), np.inf)
    fewest, places = np.unravel_index(costs.argmin(), costs.shape)
    design = qj.dimension(arrival, service, **asked)
    assert design.servers == fewest + 1
    assert (design.capacity or np.inf) == design.servers + np.ravel(room)[places]


@pytest.mark.parametrize(
    ("service", "targets", "closest"),
    [
        (UNIT, {"response_level": (0.95, 2)}, "response_level = 0.86"),
        (lambda n, phase: qj.exponential(mean=1 + n**2 / 25), {"max_mean_wait": 1}, "with 5 servers.*unstable"),
    ],
)
def test_a_target_out_of_reach_names_the_closest_value(service, targets, closest):
    with pytest.raises(qj.TargetError, match=closest):
        qj.dimension(qj.exponential(rate=5), service, **targets)


def test_the_response_time_of_m_m_c(cli):
    queue = ("--arrival-rate", 40, "--service-mean", 1 / 6)
    assert record(cli, "solve", *queue, "--servers", 8, "--response-quantile", 0.95)["response_p95"] == pytest.approx(
        0.626191, abs=5e-7
    )
    for time, servers in ((0.6262, 8), (0.6261, 9)):
        assert (
            record(cli, "dimension", *queue, "--response-level", 0.95, "--respond-within", time)["servers"] == servers
        )
    rate = qj.max_arrival_rate(qj.Queue(UNIT, qj.exponential(rate=6), 8), response_level=(0.95, 0.626191))
    assert rate == pytest.approx(40, rel=1e-6)


@pytest.mark.parametrize("method", ["direct", "expansion"])
@pytest.mark.parametrize(("capacity", "patience"), [(None, None), (9, 1.5)])
def test_the_integral_of_the_response_tail_is_the_mean(method, capacity, patience):
    model = qj.Queue(qj.exponential(rate=2.5), qj.from_moments(1, 2), 3, capacity, patience=patience)
    solution, (nodes, weights) = qj.solve(model, method), np.polynomial.legendre.leggauss(96)
    times = np.exp(13 * nodes - 7)
    assert_allclose(13 * weights @ (times * solution.response_tail(times)), solution.mean_response, rtol=1e-8)
    served = 1 - solution.loss_probability - solution.abandon_probability
    assert_allclose(solution.response_level(np.inf), served)


def test_a_response_level_in_optimize():
    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=2), qj.exponential(rate=p["rate"]), servers)

    best = qj.optimize(
        build, lambda p, *_: p["rate"], {"rate": (1, 10)}, servers=1, limits={"response_level": (0.95, 1)}
    )
    assert_allclose(best.params["rate"], 2 + np.log(20), rtol=1e-5)


def test_the_waits_of_servers_that_slow_down(cli, tmp_path):
    pmf = np.cumprod(np.r_[1, 0.15 / np.array([1 / 10, 2 / 12, 3 / 15])])
    delayed = pmf[3] / 0.25 / (pmf[:3].sum() + pmf[3] / 0.25)
    level = 1 - delayed * np.exp(-0.05 * 20)
    queue = ("--arrival-rate", 0.15, "--service-mean-by-busy", "10,12,15,99")
    assert record(cli, "solve", *queue, "--servers", 3, "--answer-within", 20)["service_level"] == pytest.approx(level)
    assert record(cli, "dimension", *queue, "--service-level", level - 1e-6, "--within", 20)["servers"] == 3
    (tmp_path / "study.toml").write_text(
        'load = 0.75\nservers = [3]\nanswer_within = 20\nservice_mean_by_busy = [10, 12, "15s", 99]'
    )
    assert pd.read_csv(io.StringIO(cli("sweep", tmp_path / "study.toml")[1])).service_level.item() == pytest.approx(
        level
    )
    model = qj.Queue(UNIT, slowing(UNIT, [10.0, 12, 15]), 3, steady_from=3)
    assert qj.max_arrival_rate(model, service_level=(level, 20)) == pytest.approx(0.15)
    with pytest.raises(ValueError, match="response time's distribution is not available with state-dependent"):
        qj.solve(qj.Queue(qj.exponential(rate=0.15), model.service, 3, 9)).response_tail(1)


def test_under_jit_a_wait_that_later_arrivals_change_is_nan():
    @jax.jit
    def tail(last):
        return qj.solve(
            qj.Queue(UNIT, lambda n, phase: qj.exponential(rate=1.0 + jnp.minimum(n, last)), 1, 2)
        ).wait_tail(1)

    assert_allclose([tail(1), tail(2)], [np.exp(-2) / 3, np.nan])


@pytest.mark.filterwarnings("default::qjax.QjaxWarning")
def test_assess(cli, tmp_path):
    (tmp_path / "day.csv").write_text(
        "time,calls,aht,On Duty\n8:00,57,1110,21\n9:00,57,1110,17\n10:00,0,,\n11:00,9,60,0"
    )
    command = ("assess", tmp_path / "day.csv", "--within", "3min", "--agents-column", "on duty")
    _, output, errors = cli(*command)
    table = pd.read_csv(io.StringIO(output))
    assert table.status.tolist() == ["ok", "unstable", "ok", "unstable"]
    assert "2 of 4 rows, from row 3" in errors
    assert_allclose(table.service_level, [0.806556, np.nan, np.nan, np.nan], atol=5e-7)
    impatient = pd.read_csv(io.StringIO(cli(*command, "--patience", "5min")[1]))
    assert set(impatient.status) == {"ok"}
    assert impatient.abandon_probability[3] == 1
    assert "--agents-column" in cli(*command[:4])[2]


def test_assess_mirrors_staff():
    plan = qj.staff(pd.read_csv(DATA / "forecast.csv"), service_level=(0.8, 20), service_cv=0)
    again = qj.assess(plan, within=20, service_cv=0)
    assert_allclose(again.service_level, plan.service_level)
    with pytest.warns(qj.QjaxWarning, match="unstable"):
        fewer = qj.assess(plan.assign(agents=(plan.agents - 1).clip(0)), within=20, service_cv=0)
    assert not (fewer.service_level >= 0.8).any()


def test_the_response_level_of_m_m_1_is_exponential():
    solution = qj.solve(qj.Queue(qj.exponential(rate=0.5), qj.exponential(rate=1), 1))
    assert_allclose(solution.response_level([1, 4]), 1 - np.exp(-0.5 * np.array([1, 4])), rtol=1e-9)
    design = qj.dimension(qj.exponential(rate=0.5), qj.exponential(rate=1), response_level=(0.8, 4))
    assert (design.servers, design.levels["response_level"]) == (1, pytest.approx(1 - np.exp(-2)))
