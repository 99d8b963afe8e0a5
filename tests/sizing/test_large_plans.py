"""Plans that need the expansion, against `direct` where that can follow and against stated answers elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qjax as qj
from qjax.arguments.plans import DimensionArguments
from qjax.engine.evaluation import evaluate
from qjax.sizing.dimension import cheapest_design

WILD = qj.from_moments(1, 2)


@pytest.mark.slow
def test_900_steady_calls_in_a_half_hour():
    forecast = pd.DataFrame({"calls": [900], "aht": [180]})
    plan = qj.staff(forecast, service_level=(0.8, 20), service_cv=0.5, interval=1800)
    assert plan.agents.item() == 96
    assert plan.columns[-1] == "error_estimate"
    assert plan.error_estimate.item() < 1e-3


@pytest.mark.slow
def test_an_inference_fleet():
    best = qj.dimension(qj.exponential(rate=50), qj.from_moments(13.45, 1.65), service_level=(0.99, 0.5))
    assert (best.servers, best.solution.method, best.solution.exact) == (721, "expansion", True)
    assert best.frontier.query("meets").servers.min() == 721


def test_each_interval_has_the_fewest_agents_that_direct_accepts(caplog):
    caplog.set_level("INFO", "qjax")
    calls = np.linspace(400, 560, 32)
    plan = qj.staff(pd.DataFrame({"calls": calls, "aht": 180}), service_level=(0.8, 20), service_cv=2, interval=1800)
    assert "expansion: " in caplog.text
    both = qj.Queue(qj.exponential(rate=calls / 1800), WILD.with_mean(180), plan.agents.to_numpy() - [[0], [1]])
    enough, fewer = qj.solve(both, "direct").service_level(20)
    assert (fewer < 0.8).all()
    assert (enough >= 0.8).all()
    assert_allclose(plan.service_level, enough, rtol=1e-6)


def test_servers_and_room_are_those_of_direct():
    asked = {"max_loss": 1e-5, "max_mean_wait": 0.1, "server_cost": 10, "slot_cost": 1}
    found = [qj.dimension(qj.exponential(rate=14), WILD, **asked, method=name) for name in ("expansion", "direct")]
    assert (found[0].servers, found[0].capacity) == (found[1].servers, found[1].capacity)


def test_the_highest_rate_just_meets_the_target():
    model = qj.Queue(qj.exponential(rate=1), WILD, 30)
    found = [qj.max_arrival_rate(model, max_mean_wait=0.1, method=name) for name in ("expansion", "direct")]
    assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize(("margin", "servers"), [(1 + 1e-5, 30), (1 - 1e-5, 31)])
def test_a_plan_whose_error_straddles_the_target_says_so(margin, servers):
    def with_four_digits(problem, options, queries):
        result = evaluate(problem, options, queries)
        return result._replace(errors=result.errors | {"mean_wait": 1e-4 * result.metrics["mean_wait"]})

    arrival = qj.exponential(rate=26)
    wait = float(qj.solve(qj.Queue(arrival, WILD, 30), "direct").mean_wait)
    assert qj.dimension(arrival, WILD, max_mean_wait=wait * margin).servers == servers
    with pytest.warns(qj.QjaxWarning, match="too close to call.*One more server"):
        best = cheapest_design(
            DimensionArguments(arrival=arrival, service=WILD, max_mean_wait=wait * margin), with_four_digits
        )
    assert best.servers == servers


def test_optimize_corrects_its_fixed_degree_by_a_full_solve():
    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=180), qj.erlang(4, mean=1 / p["rate"]), servers)

    best = qj.optimize(build, lambda p, *_: p["rate"], {"rate": (0.9, 2)}, servers=200, limits={"mean_wait": 0.001})
    assert best.solution.method == "expansion"
    assert 0.998e-3 < best.solution.mean_wait <= 1e-3
