"""`optimize` among many candidates. Few of them are tested in `test_planning.py`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import cheapest_systems
from reference import ROOT, slow

import qjax as qj
from qjax.sizing.descent import Point, descend

UNIT = qj.exponential(mean=1)
SIZES = {"servers": range(1, 41), "capacity": range(2, 81)}


def optimum_of(case, **options):
    def build(p, servers, capacity):
        laws = qj.exponential(rate=case.rate), qj.exponential(rate=p.get("speed", 1.0))
        return qj.Queue(*laws, servers, capacity, patience=case.patience)

    def cost(p, servers, capacity, solution):
        return case.cost(p.get("speed", 1.0), servers, capacity, solution)

    params = {"speed": cheapest_systems.SPEEDS} if case.has_speed else {}
    return qj.optimize(build, cost, params, servers=case.servers, capacity=case.capacity, limits=case.limits, **options)


@pytest.mark.parametrize("seed", [seed if seed in (5, 11) else slow(seed) for seed in range(30)])
def test_it_equals_brute_force_in_few_solves(seed):
    case = cheapest_systems.problem(seed)
    best = optimum_of(case)
    assert_allclose(best.cost, cheapest_systems.least_cost(case), rtol=1e-6)
    assert all(getattr(best.solution, name) <= most for name, most in case.limits.items())
    assert len(best.history) < 300
    assert (best.history.servers % 1 != 0).any()
    assert_allclose(best.history[best.history.feasible].cost.min(), best.cost, rtol=1e-9)


@pytest.mark.slow
def test_a_million_times_the_candidates_change_neither_the_result_nor_the_work():
    case = cheapest_systems.problem(2)
    best = optimum_of(case._replace(servers=range(1, 5000), capacity=range(2, 10**6)))
    assert_allclose(best.cost, cheapest_systems.least_cost(case._replace(capacity=range(2, 96))), rtol=1e-6)
    assert len(best.history) < 300


def plain_queue(p, servers, capacity):
    return qj.Queue(qj.exponential(rate=12), UNIT, servers, capacity)


def least_by_grid(build, cost, limit=1):
    servers, capacity = np.array([(c, k) for c in SIZES["servers"] for k in SIZES["capacity"] if k >= c]).T
    solution = qj.solve(build({}, servers, capacity))
    return np.where(solution.loss_probability <= limit, cost({}, servers, capacity, solution), np.inf).min()


def smooth(p, servers, capacity, solution):
    return servers + 0.1 * capacity + solution.mean_in_queue + 300 * solution.loss_probability


STEPS = {
    "racks": lambda c, k: 6 * jnp.ceil(c / 7),
    "a bargain": lambda c, k: jnp.where(c == 33, -25, 0),
    "a price list": lambda c, k: jnp.asarray(np.random.default_rng(0).uniform(0, 9, 41))[c],
    "pages of places": lambda c, k: 3 * ((k - c + 15) // 16),
}


@pytest.mark.parametrize("name", ["racks", slow("a bargain"), slow("a price list"), slow("pages of places")])
def test_steps_in_the_cost_do_not_mislead_it(name):
    def cost(p, servers, capacity, solution):
        return smooth(p, servers, capacity, solution) + STEPS[name](servers, capacity)

    assert_allclose(qj.optimize(plain_queue, cost, {}, **SIZES).cost, least_by_grid(plain_queue, cost), rtol=1e-9)


def test_among_equal_costs_it_takes_the_least_capacity():
    sizes = {"servers": range(1, 41), "capacity": range(2, 1001)}
    best = qj.optimize(plain_queue, lambda p, servers, *_: servers, {}, **sizes, limits={"loss_probability": 1e-3})
    design = qj.dimension(qj.exponential(rate=12), UNIT, max_loss=1e-3, max_mean_wait=10)  # 12 servers need 1,007
    assert (best.servers, best.capacity) == (design.servers, design.capacity)
    assert len(best.history) < 300


def test_a_function_with_python_logic_never_sees_a_fraction():
    seen = []

    def cost(p, servers, capacity, solution):
        price = 0.5 if servers > 100 else 1
        seen.append(servers)
        return price * servers + 1e3 * solution.mean_wait

    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=60), UNIT, servers)

    assert qj.optimize(build, cost, {}, servers=range(5, 111)).servers == 101
    assert {type(servers) for servers in seen} == {int}


def test_build_may_derive_its_own_sizes_and_laws_from_the_candidates():
    def build(p, pairs, places):
        return qj.Queue(qj.exponential(rate=12), qj.exponential(mean=1 + pairs / 50), 2 * pairs, 2 * pairs + places)

    best = qj.optimize(build, smooth, {}, **SIZES, limits={"loss_probability": 1e-4})
    assert_allclose(best.cost, least_by_grid(build, smooth, 1e-4), rtol=1e-9)


@pytest.mark.slow
def test_scenarios_share_the_sizes_and_each_keeps_the_limits():
    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=jnp.array([6.0, 12.0])), qj.exponential(rate=p["speeds"]), servers)

    def cost(p, servers, capacity, solution):
        return servers * (2 + (p["speeds"] ** 2).mean())

    bounds = {"speeds": ([0.1, 0.2], 4)}
    best = qj.optimize(build, cost, bounds, servers=range(1, 200), limits={"utilization": 0.75})
    # Each speed is then its rate over 0.75 servers, and the cost is 2 servers + 160 / servers.
    assert best.servers == 9
    assert_allclose(best.params["speeds"], np.array([6, 12]) / (0.75 * 9), rtol=1e-6)
    assert list(best.history)[:2] == ["speeds_1", "speeds_2"]
    with pytest.raises(qj.TargetError, match=r"0.0150754, with 199 servers.*speeds_2 = 4, at index \(1,\)"):
        qj.optimize(build, cost, bounds, servers=range(1, 200), limits={"utilization": 0.01})
    with pytest.raises(ValueError, match="one number.*their sum or their mean"):
        qj.optimize(build, lambda p, c, k, solution: solution.mean_wait, bounds, servers=[20, 30])


@pytest.mark.slow
def test_an_unlimited_room_competes_with_finite_ones():
    def cost(p, servers, capacity, solution):
        return servers + solution.mean_in_queue + (0.5 if capacity is None else 0.1 * capacity)

    sizes = {"servers": range(1, 41), "capacity": [*range(2, 81), None]}
    best = qj.optimize(plain_queue, cost, {}, **sizes, limits={"loss_probability": 1e-3})
    waiting = qj.solve(plain_queue({}, np.arange(13, 41), None)).mean_in_queue
    assert (best.servers, best.capacity) == (13 + np.argmin(np.arange(13, 41) + waiting), None)


def test_a_time_limit_gives_the_best_system_so_far():
    case = cheapest_systems.problem(11)
    with pytest.warns(qj.QjaxWarning) as caught:
        best = optimum_of(case, time_limit=1e-3)
    assert "time_limit ended the search" in str(caught[0].message)
    assert best.history.step.max() <= 1
    assert best.cost == pytest.approx(best.history[best.history.feasible].cost.min())
    assert all(getattr(best.solution, name) <= most for name, most in case.limits.items())


@pytest.mark.slow
def test_a_long_flat_valley_is_followed():
    def build(p, c, K):
        return qj.Queue(qj.exponential(rate=100), qj.coxian(jnp.array([p["a"], p["b"]]), jnp.array([p["p"]])), c, K)

    def cost(p, c, K, s):
        return 3 * s.mean_in_queue + c * (0.3 + 0.15 * p["a"] ** 2 + 1.5 * p["b"] ** 2 + 0.02 / p["p"]) + 0.05 * (K - c)

    params, limits = {"a": (1, 5), "b": (0.2, 2), "p": (0.05, 0.6)}, {"loss_probability": 1e-4}
    best = qj.optimize(build, cost, params, servers=range(50, 1551), capacity=range(80, 2081), limits=limits)
    nearby = {"servers": range(best.servers - 2, best.servers + 3), "capacity": range(141, 147)}
    assert best.cost <= 114.673  # the least that a coarse grid found
    assert best.cost <= qj.optimize(build, cost, params, **nearby, limits=limits).cost * (1 + 1e-7)
    assert qj.solve(build(best.params, best.servers, best.capacity), "direct").loss_probability <= 1e-4 * (1 + 1e-9)
    assert len(best.history) < 600


@pytest.mark.slow
def test_a_continuation_probability_that_ends_at_its_bound_of_0():
    def build(p, servers, capacity):
        return qj.Queue(qj.exponential(rate=24), qj.coxian([2, 0.4], [p["onward"]]), servers, capacity)

    best = qj.optimize(build, smooth, {"onward": (0, 0.5)}, servers=range(1, 61), capacity=range(2, 401))
    assert best.params == {"onward": 0}
    assert_allclose(best.cost, least_by_grid(plain_queue, smooth), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::qjax.QjaxWarning")
def test_the_command_chooses_a_continuation_probability_and_takes_a_time_limit(cli, tmp_path):
    example, history = ROOT / "examples/optimize-fleet.toml", tmp_path / "history.csv"
    code, output, errors = cli("optimize", example, "--json", "--history", history)
    best = json.loads(output)
    assert (code, "warning" in errors) == (0, False)
    assert 0.05 < best["continue_prob_1"] < 0.6
    assert best["loss_probability"] <= 1e-4
    assert pd.read_csv(history).continue_prob_1.nunique() > 20
    assert cli("plot", history, "--kind", "path", "-o", tmp_path / "path.png")[0] == 0
    code, output, errors = cli("optimize", example, "--json", "--time-limit", "10ms")
    assert "--time-limit ended the search" in errors
    assert json.loads(output)["cost"] > best["cost"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("continue_probs = [0.1, 0.6]", "one entry fewer than the 2 rates"),
        ("continue_probs = [[0.6, 0.1]]", "bounds as [low, high]"),
        ("continue_probs = [[0.1, 6]]", "continue_probs must be a share"),
    ],
)
def test_the_commands_mistakes_are_named(cli, tmp_path, line, message):
    (tmp_path / "a.toml").write_text(f"arrival_rate = 1\nservers = 2\nrates = [[1, 2], [1, 2]]\n{line}\n[costs]")
    code, _, errors = cli("optimize", tmp_path / "a.toml")
    assert code == 2
    assert message in errors


@pytest.mark.parametrize(
    "search",
    [
        lambda rate: qj.dimension(qj.exponential(rate=rate), UNIT, max_mean_wait=0.1).cost,
        lambda rate: qj.dimension([rate, 1.0], UNIT, max_mean_wait=0.1).cost,
        lambda rate: qj.dimension(UNIT, UNIT, max_mean_wait=rate).cost,
        lambda rate: qj.max_arrival_rate(qj.Queue(UNIT, qj.exponential(rate=rate), 2), max_mean_wait=0.1),
        lambda rate: qj.optimize(lambda p, c, k: qj.Queue(UNIT, qj.exponential(rate=rate), c), smooth, {}, servers=1),
    ],
)
@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_a_search_refuses_a_traced_number_in_our_words(search, transform):
    with pytest.raises(ValueError, match="plain number"):
        transform(search)(3.0)


@pytest.mark.parametrize("seed", range(5))
def test_the_descent_finds_the_nearest_point_of_a_ball(seed):
    rng = np.random.default_rng(seed)
    target, found = 0.5 + rng.choice([-1, 1], 4) * rng.uniform(0.3, 0.45, 4), []

    def scores(_, x):
        values = np.column_stack([((x - target) ** 2).sum(1), ((x - 0.5) ** 2).sum(1) / 0.3**2 - 1])
        found.extend(x[values[:, 1] <= 0])
        return Point(x, values, slopes=np.stack([2 * (x - target), 2 * (x - 0.5) / 0.3**2], 1))

    assert descend(scores, scores(None, rng.uniform(size=(1, 4))), lambda: np.inf)
    assert_allclose(found[-1], 0.5 + 0.3 * (target - 0.5) / np.linalg.norm(target - 0.5), atol=1e-5)
