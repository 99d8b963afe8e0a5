import logging
import re

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import qjax as qj
from qjax.arguments.plans import RateArguments
from qjax.engine.evaluation import evaluate
from qjax.model.class_names import NO_CLASSES
from qjax.sizing.evaluator import CandidateEvaluator
from qjax.sizing.max_rate import highest_rate
from qjax.sizing.targets import targets_from
from qjax.solvers.options import Options

UNIT = qj.exponential(mean=1)


def test_the_planning_example_whose_counts_of_servers_share_their_programs(caplog):
    laws = qj.exponential(rate=14), qj.from_moments(1, 2)
    with caplog.at_level(logging.INFO, "qjax"):
        design = qj.dimension(*laws, max_loss=1e-4, max_mean_wait=0.1, server_cost=10, slot_cost=1)
    assert (design.servers, design.capacity, design.cost) == (20, 49, 229)
    assert 1 <= len(set(re.findall(r"(\d+) states a level", caplog.text))) <= 2


@pytest.mark.parametrize("seed", range(12))
def test_dimension_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    rate, costs = rng.uniform(1, 6), {"server_cost": int(rng.integers(1, 12)), "slot_cost": int(rng.integers(0, 3))}
    loss, wait, level, busy = (
        10 ** rng.uniform(-3, -0.5),
        10 ** rng.uniform(-1.5, 0.5),
        rng.uniform(0.6, 0.95),
        rng.uniform(0.6, 1),
    )
    patience = 2.0 if seed % 3 == 0 else None
    grid = qj.sweep(
        arrival_rate=rate,
        service_mean=1,
        servers=range(1, 20),
        waiting_room=range(44),
        patience=patience,
        answer_within=0.5,
    )
    good = grid[
        (grid.loss_probability <= loss)
        & (grid.mean_wait <= wait)
        & (grid.service_level >= level)
        & (grid.utilization <= busy)
    ]
    best = min(
        zip(
            costs["server_cost"] * good.servers + costs["slot_cost"] * good.waiting_room,
            good.servers,
            good.waiting_room,
        )
    )
    targets = {"max_loss": loss, "max_mean_wait": wait, "service_level": (level, 0.5), "max_utilization": busy}
    design = qj.dimension(qj.exponential(rate=rate), UNIT, **targets, patience=patience, **costs)
    assert (design.cost, design.servers, design.capacity - design.servers) == best


def test_the_frontier_passes_through_the_answer():
    design = qj.dimension(qj.exponential(rate=5), UNIT, max_loss=1e-3, max_mean_wait=0.1, server_cost=5, slot_cost=1)
    frontier = design.frontier
    assert frontier.cost.is_monotonic_increasing
    assert frontier.worst_ratio.is_monotonic_decreasing
    assert frontier[frontier.meets].cost.iloc[0] == design.cost > frontier.cost.iloc[0]


def test_impatience_can_make_do_with_fewer_servers_than_the_load():
    design = qj.dimension(qj.exponential(rate=20), UNIT, max_abandon=0.3, patience=1)
    assert (design.servers, design.capacity) == (15, None)
    assert qj.solve(qj.Queue(qj.exponential(rate=20), UNIT, 14, patience=1)).abandon_probability > 0.3


@pytest.mark.parametrize(
    ("targets", "named"),
    [
        ({"max_loss": 0}, "max_loss"),
        ({"service_level": (1, 5)}, "service_level"),
        ({"max_mean_wait": 1e-3, "max_servers": 6}, "max_mean_wait"),
    ],
)
def test_a_target_out_of_reach(targets, named):
    with pytest.raises(qj.TargetError, match=f"{named}.*closest value reached is \\w+ = \\d"):
        qj.dimension(qj.exponential(rate=5), UNIT, **targets)


def test_max_arrival_rate():
    assert_allclose(qj.max_arrival_rate(qj.Queue(UNIT, UNIT, 10, 10), max_loss=0.02), 5.0840046, atol=1e-7)
    assert_allclose(qj.max_arrival_rate(qj.Queue(UNIT, UNIT, 1), max_mean_wait=99), 0.99, rtol=1e-9)
    for never_passed in ({"max_mean_wait": 5}, {"max_mean_wait": 2}, {"max_utilization": 1}):
        assert qj.max_arrival_rate(qj.Queue(UNIT, UNIT, 1, 3), **never_passed) == np.inf
    with pytest.raises(qj.TargetError, match="max_loss"):
        qj.max_arrival_rate(qj.Queue(UNIT, UNIT, 10, 10), max_loss=0)


def test_the_first_rate_at_which_a_target_breaks():
    def abandons(rate):
        n = np.arange(16)
        pmf = np.cumprod(np.r_[1, rate / (np.minimum(n, 10) + np.maximum(n - 10, 0) / 2)[1:]])
        return np.maximum(n - 10, 0) @ pmf / pmf.sum() / 2 / rate

    peak = scipy.optimize.minimize_scalar(lambda rate: -abandons(rate), bounds=(10, 40))
    model = qj.Queue(UNIT, UNIT, 10, 15, patience=2)
    for target in (0.095, -peak.fun * (1 - 1e-6)):
        expected = scipy.optimize.brentq(lambda rate, target=target: abandons(rate) - target, 1, peak.x)
        assert_allclose(qj.max_arrival_rate(model, max_abandon=target), expected, rtol=1e-8)
    assert qj.max_arrival_rate(model, max_abandon=-peak.fun * 1.001) == np.inf


@pytest.mark.parametrize("target", [0.6, 0.69, 0.7, 0.8])
def test_steady_times_make_the_utilization_rise_and_fall(target):
    def busy(rate):
        """One server and no room, with Erlang-40 times: a solve would take seconds."""
        return rate / (1 + scipy.stats.nbinom.sf(40 * np.arange(1, 99) - 1, 40, 1 / (1 + rate)).sum())

    def with_steady_times(problem, options, queries):
        result = evaluate(problem, options, queries)
        return result._replace(metrics=result.metrics | {"utilization": np.array([busy(result.diagnosis.load.item())])})

    targets = targets_from(RateArguments(queue=None, max_utilization=target), NO_CLASSES)
    found = highest_rate(qj.Queue(UNIT, UNIT, 1, 1), CandidateEvaluator(targets, Options(), with_steady_times))
    rates = np.geomspace(0.3, 4, 1000)
    curve = np.array([busy(rate) for rate in rates])
    first = np.argmax(curve > target)
    assert (np.diff(curve) < 0).any()
    assert rates[first - 1] <= found <= rates[first]


@pytest.mark.parametrize("seed", range(6))
def test_dimension_equals_brute_force_on_phase_type_laws(seed):
    rng = np.random.default_rng(seed)
    arrival, service = (
        qj.from_moments(rng.uniform(0.3, 1), rng.uniform(1.1, 3)),
        qj.from_moments(1, rng.uniform(1.1, 4)),
    )
    loss, wait, abandon = 10 ** rng.uniform([-1.5, -1, -1.5], [-0.7, 0, -0.7])
    grid = qj.sweep(arrival=arrival, service=service, servers=range(1, 16), waiting_room=range(30), patience=3)
    good = grid[(grid.loss_probability <= loss) & (grid.mean_wait <= wait) & (grid.abandon_probability <= abandon)]
    best = min(zip(7 * good.servers + good.waiting_room, good.servers, good.waiting_room))
    targets = {"max_loss": loss, "max_mean_wait": wait, "max_abandon": abandon}
    design = qj.dimension(arrival, service, **targets, patience=3, server_cost=7, slot_cost=1)
    assert (design.cost, design.servers, design.capacity - design.servers) == best


@pytest.mark.parametrize("unit", [1, 0.1, 3, 7e-5])
@pytest.mark.parametrize(
    ("erlangs", "targets", "size"),
    [
        (100, {"max_loss": 0.01}, (100, 187)),  # limits that are never reached
        (10, {"max_loss": 0.5}, (6, 6)),
        (100, {"max_abandon": 0.5, "patience": 1}, (51, None)),
        (100, {"max_utilization": 0.8}, (125, None)),  # ties, which meet a target
        (1, {"max_loss": 0.2, "slot_cost": 1}, (2, 2)),
        (0.9, {"max_mean_wait": 9}, (1, None)),
    ],
)
@pytest.mark.filterwarnings("ignore:this plan keeps the loss down")
def test_rounding_does_not_decide_a_plan(erlangs, targets, size, unit):
    targets = {name: value * (unit if name in ("patience", "max_mean_wait") else 1) for name, value in targets.items()}
    design = qj.dimension(qj.exponential(rate=erlangs / unit), qj.exponential(mean=unit), **targets)
    assert (design.servers, design.capacity) == size


def test_a_load_that_suggests_mixed_units():
    with pytest.warns(qj.QjaxWarning, match="0.000932 servers busy.*same unit"):
        qj.dimension(qj.exponential(rate=5 / 86400), qj.exponential(mean=16.1), max_mean_wait=1)
    with pytest.raises(qj.SolveError, match="same unit"):
        qj.solve(qj.Queue(qj.exponential(rate=100), qj.exponential(mean=180), 14))


def one_server(p, servers, capacity):
    return qj.Queue(qj.exponential(rate=2), qj.exponential(rate=p["rate"]), servers, capacity)


def speed_and_holding(p, servers, capacity, solution):
    return 3 * p["rate"] + 5 * solution.mean_in_system


def test_the_best_service_rate_of_one_server():
    best = qj.optimize(one_server, speed_and_holding, {"rate": (0.5, 10)}, servers=1)
    assert_allclose(best.params["rate"], 2 + np.sqrt(10 / 3), rtol=1e-5)


def test_functions_that_need_concrete_sizes_and_a_limit_out_of_reach():
    def cost(p, servers, capacity, solution):
        return {1: 3}[servers] * p["rate"]

    best = qj.optimize(one_server, cost, {"rate": (1, 10)}, servers=1, capacity=1, limits={"loss_probability": 0.25})
    assert_allclose(best.params["rate"], 6, rtol=1e-5)
    with pytest.raises(qj.TargetError, match="loss_probability.*closest value reached is 0.16666"):
        qj.optimize(one_server, cost, {"rate": (1, 10)}, servers=1, capacity=1, limits={"loss_probability": 0.1})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the best .* at their edge")  # the grid has the same candidates
def test_two_rates_servers_and_capacity_beat_a_fine_grid():
    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=4), qj.coxian([p["first"], p["second"]], [0.3]), servers, capacity)

    def cost(p, servers, capacity, solution):
        return servers * (2 + p["first"] + 2 * p["second"]) + 0.3 * capacity + 2 * solution.mean_in_system

    best = qj.optimize(
        build,
        cost,
        {"first": (1, 8), "second": (0.2, 4)},
        servers=range(2, 6),
        capacity=[8, 12, 16],
        limits={"loss_probability": 2e-3},
    )
    first, second, servers, capacity = np.meshgrid(
        np.linspace(1, 8, 40), np.linspace(0.2, 4, 40), range(2, 6), [8, 12, 16]
    )
    grid = qj.solve(
        qj.Queue(qj.exponential(rate=4), qj.coxian(np.stack([first, second], -1), [0.3]), servers, capacity)
    )
    costs = cost({"first": first, "second": second}, servers, capacity, grid)[grid.loss_probability <= 2e-3]
    assert best.cost <= costs.min()
    assert best.solution.loss_probability <= 2e-3
    assert best.solution.exact
    assert len(best.history) < first.size / 30


def forecast(*starts):
    return pd.DataFrame({"start": pd.to_datetime([f"2026-01-{start}" for start in starts]), "calls": 50, "aht": 180})


def test_the_interval_comes_from_the_data():
    plan = qj.staff(
        forecast("01 08:00", "01 08:15", "02 08:00", "02 08:15"), service_level=(0.8, 20), max_utilization=0.7
    )
    assert plan.agents.tolist() == [15] * 4
    for starts in (["01 08:00"], ["01 08:00", "01 08:15", "01 08:45", "01 09:15"]):
        with pytest.raises(ValueError, match="interval"):
            qj.staff(forecast(*starts), service_level=(0.8, 20))


@pytest.mark.parametrize(("servers", "said"), [([2, 3], "highest"), ([5, 6], "lowest"), ([3, 4, 5], None), (3, None)])
def test_a_winner_on_the_edge_of_the_candidates_warns(servers, said):
    def best():
        return qj.optimize(
            lambda p, servers, capacity: qj.Queue(qj.exponential(rate=1.9), qj.exponential(rate=1), servers),
            lambda p, servers, capacity, solution: servers + 5 * solution.mean_in_queue,
            {},
            servers=servers,
        )

    if said is None:
        assert best().servers == min(np.max(servers), 4)
    else:
        with pytest.warns(qj.QjaxWarning, match=f"servers, ., is the {said} of the candidates"):
            best()
