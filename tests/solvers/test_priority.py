"""Priority classes: `solve`, `simulate` and `replay`."""

import json

import ciw
import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from oracles.classes_by_state import ClassesByState
from reference import DATA, markov_pmf, slow

import qjax as qj

LAWS = json.loads((DATA / "large.json").read_text())["laws"]
CASES = json.loads((DATA / "classes.json").read_text())["cases"]
UNIT, VARIED = qj.exponential(mean=1), qj.from_moments(1, 2)


@pytest.mark.parametrize("case", [CASES[0], *map(slow, CASES[1:])])
def test_reference_cases(case):
    law = UNIT if case["service"] == "exponential" else qj.PhaseType(**LAWS[case["service"]]).with_mean(1)
    solution = qj.solve(qj.PriorityQueue(case["rates"], law, case["servers"], patience=case["patience"]))
    for name in ("wait_probability", "mean_wait", "abandon_probability"):
        assert_allclose(getattr(solution, name), case[name], rtol=3e-4, err_msg=name)
    assert_allclose(solution.service_level(case["within"]), case["service_level"], rtol=3e-4)


def test_published_values():
    course = qj.solve(qj.PriorityQueue([0.2, 0.6, 1.2], qj.exponential(rate=3), 2))
    assert_allclose(course.mean_wait, [0.02874, 0.03316, 0.04808], atol=5e-6)
    simulated = qj.solve(qj.PriorityQueue([0.64, 2.56], VARIED, 4))
    assert (abs(simulated.mean_wait - np.array([0.2585, 2.117])) < 2 * np.array([0.0015, 0.048])).all()


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (5, 0.8), (40, 0.999), (2000, 0.98)])
def test_m_m_c_with_eight_classes(servers, load):
    rates = np.random.default_rng(servers).dirichlet(np.ones(8)) * load * servers
    pmf = markov_pmf(load * servers, servers, servers)
    waits = pmf[-1] / (1 - load + load * pmf[-1])
    free = 1 - np.r_[0, rates.cumsum()] / servers
    solution = qj.solve(qj.PriorityQueue(rates, UNIT, servers))
    assert solution.exact is True
    assert_allclose(solution.mean_wait, waits / (servers * free[:-1] * free[1:]), rtol=1e-9)
    assert_allclose(solution.wait_tail(1 / servers)[0], waits * np.exp(-free[1]), rtol=1e-8)


def cobham(rates, laws):
    free = 1 - np.r_[0, np.cumsum([rate * law.mean for rate, law in zip(rates, laws)])]
    return sum(rate * law.moment(2) for rate, law in zip(rates, laws)) / 2 / (free[:-1] * free[1:])


def test_cobham_with_one_law_and_with_a_law_for_each_class():
    assert_allclose(qj.solve(qj.PriorityQueue([0.3, 0.5], VARIED, 1)).mean_wait, cobham([0.3, 0.5], [VARIED] * 2), 1e-9)
    laws = [qj.from_moments(mean, np.sqrt(1 / 1800) / mean) for mean in (1 / 20, 1 / 15)]
    with pytest.warns(qj.QjaxWarning, match="a service law for each class is approximated"):
        solution = qj.solve(qj.PriorityQueue([10, 5], laws, 1))
    assert_allclose(solution.mean_wait, cobham([10, 5], laws), rtol=1e-9)
    assert_allclose(solution.mean_wait, [1 / 18, 1 / 3], rtol=1e-9)
    assert solution.exact is False
    with pytest.raises(ValueError, match="no distribution of the wait"):
        solution.service_level(0.1)


@pytest.mark.parametrize("patience", [None, slow(2.0)])
def test_the_classes_sum_to_the_first_come_queue_and_one_class_is_that_queue(patience):
    first_come = qj.solve(qj.Queue(qj.exponential(rate=3.2), VARIED, 4, patience=patience))
    classes, one = (qj.solve(qj.PriorityQueue(rates, VARIED, 4, patience=patience)) for rates in ([0.64, 2.56], [3.2]))
    assert_allclose(classes.mean_in_queue.sum(), first_come.mean_in_queue, rtol=1e-9)
    for name in ("mean_wait", "mean_response", "mean_in_system", "abandon_probability", "throughput", "utilization"):
        assert_allclose(getattr(classes.overall, name), getattr(first_come, name), rtol=1e-9, err_msg=name)
        assert_allclose(getattr(one, name), [getattr(first_come, name)], rtol=1e-9, err_msg=name)
    assert_allclose(one.service_level(0.7), [first_come.service_level(0.7)], rtol=1e-8)


@pytest.mark.parametrize(
    ("rates", "law", "servers", "patience", "longest_line"),
    [
        ([0.3, 0.4], qj.from_moments(1, 1.3), 2, None, 45),
        ([1.5, 2.0], qj.from_moments(1, 1.5), 3, 1.0, 30),
        slow([0.4, 0.3, 0.5], qj.erlang(2, mean=1), 3, None, 24),
        slow([1.0, 0.5, 1.5], qj.erlang(3, mean=1), 2, 0.5, 16),
    ],
)
def test_a_solver_that_counts_every_class_agrees(rates, law, servers, patience, longest_line):
    oracle = ClassesByState(rates, law, servers, patience, longest_line)
    solution, times = qj.solve(qj.PriorityQueue(rates, law, servers, patience=patience)), np.array([0.2, 1.5])
    assert_allclose(solution.mean_wait, oracle.mean_waits(), rtol=1e-8)
    tails, levels = np.array([[oracle.wait(rank, t) for t in times] for rank in range(len(rates))]).T
    assert_allclose(solution.wait_tail(times[:, None]), tails, atol=1e-8)
    assert_allclose(solution.service_level(times[:, None]), levels, atol=1e-8)


@pytest.mark.parametrize("patience", [slow(None), slow(1.0)])
def test_quantiles_invert_the_tails(patience):
    solution = qj.solve(qj.PriorityQueue([0.8, 1.2], qj.from_moments(1, 1.3), 3, patience=patience))
    assert_allclose(solution.wait_tail(solution.wait_quantile(0.95)), 0.05, rtol=1e-6)
    assert_allclose(solution.overall.wait_tail(solution.overall.wait_quantile(0.9)), 0.1, rtol=1e-6)
    assert not solution.wait_quantile(0.3).any()


HYPER = qj.PhaseType([0.8, 0.2], [[-2, 0], [0, -1 / 3]]), ciw.dists.HyperExponential([2, 1 / 3], [0.8, 0.2])
ERLANG = qj.erlang(3, mean=1), ciw.dists.Gamma(3, 1 / 3)


@pytest.mark.parametrize(
    ("rates", "service", "patience"),
    [
        ([1.0, 2.5], HYPER, 1.5),
        slow([0.8, 1.2], HYPER, None),
        slow([0.5, 0.7, 1.2], ERLANG, None),
        slow([1.5, 1.0, 1.5], ERLANG, 0.7),
        slow([2.0, 0.4], (UNIT, ciw.dists.Exponential(1)), None),
    ],
)
def test_ciw_and_simulate_agree(rates, service, patience):
    names = [str(rank) for rank in range(len(rates))]

    def run(seed):
        ciw.seed(seed)
        leaving = (
            {"reneging_time_distributions": {name: [ciw.dists.Exponential(1 / patience)] for name in names}}
            if patience
            else {}
        )
        network = ciw.create_network(
            {name: [ciw.dists.Exponential(rate)] for name, rate in zip(names, rates)},
            service_distributions={name: [service[1]] for name in names},
            priority_classes={name: int(name) for name in names},
            number_of_servers=[3],
            **leaving,
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1200)
        records = [record for record in simulation.get_all_records() if 40 < record.arrival_date < 1100]
        ranks, waits, left = np.array(
            [(int(record.customer_class), record.waiting_time, record.record_type == "renege") for record in records]
        ).T
        return [
            [each[ranks == rank].mean() for rank in range(len(rates))] for each in (waits, (waits <= 0.3) * (1 - left))
        ]

    queue = qj.PriorityQueue(rates, service[0], 3, patience=patience)
    solution, runs = qj.solve(queue), np.array([run(seed) for seed in range(8)])
    found = np.array([solution.mean_wait, solution.service_level(0.3)])
    assert (abs(runs.mean(0) - found) < scipy.stats.t.ppf(0.999, 7) * scipy.stats.sem(runs)).all()
    simulated = qj.simulate(queue, 200_000)
    low, high = simulated.interval("mean_wait", 0.999)
    assert ((low < found[0]) & (found[0] < high)).all()
    assert_allclose(simulated.service_level(0.3), found[1], atol=0.015)
    assert_allclose(simulated.overall.utilization, solution.overall.utilization, rtol=0.02)


def test_an_urgent_class_is_stable_where_the_queue_is_not():
    queue = qj.PriorityQueue([[1, 2, 4], [1, 2, 1], [6, 1, 1]], UNIT, 5)
    with pytest.raises(qj.SolveError, match="unstable.*the 2 most urgent classes are stable"):
        qj.solve(queue)
    solution = qj.solve(queue, throw=False)
    assert (np.asarray(solution.status) == qj.Status.UNSTABLE).tolist() == [[0, 0, 1], [0, 0, 0], [1, 1, 1]]
    assert_allclose(solution.mean_wait[0], [1 / (5 * 0.8), 1 / (5 * 0.8 * 0.4), np.nan], rtol=1e-9)
    assert_allclose(solution.service_level(0.5)[0, 0], 1 - np.exp(-2), rtol=1e-8)
    assert np.isnan(solution.overall.mean_wait).tolist() == [True, False, True]


def test_the_stable_classes_are_the_limit_of_a_queue_that_is_nearly_unstable():
    waits = qj.solve(qj.PriorityQueue([[0.64, 3.36 - 1e-5], [0.64, 9]], VARIED, 4), throw=False).mean_wait
    assert_allclose(waits[0, 0], waits[1, 0], rtol=1e-4)


def test_a_class_without_arrivals_has_no_wait_and_changes_nothing():
    solution = qj.solve(qj.PriorityQueue([[0, 1, 2], [1, 0, 2], [1, 2, 0]], UNIT, 5))
    waits = np.asarray(solution.mean_wait)
    assert np.isnan(waits.diagonal()).all()
    assert_allclose(waits[~np.isnan(waits)].reshape(3, 2), [qj.solve(qj.PriorityQueue([1, 2], UNIT, 5)).mean_wait] * 3)
    assert not solution.mean_in_queue.diagonal().any()
    assert np.isfinite(solution.overall.mean_wait).all()


@pytest.mark.slow
def test_heavy_overload_with_a_patience():
    queue = qj.PriorityQueue([15, 20, 40], VARIED, 20, patience=5.0)
    solution, simulated = qj.solve(queue), qj.simulate(queue, 1_000_000)
    low, high = simulated.interval("abandon_probability", 0.999)
    assert ((low < solution.abandon_probability) & (solution.abandon_probability < high)).all()


@pytest.mark.parametrize("patience", [slow(None), slow(1.5)])
def test_gradients_match_differences_and_lower_for_cuda(patience):
    def cost(p):
        solution = qj.solve(qj.PriorityQueue(p[:2], qj.from_moments(p[2], 1.5), 4, patience=patience))
        return (np.array([3, 1]) * (solution.mean_wait - solution.service_level(0.3))).sum()

    point = np.array([1.2, 1.7, 0.9])
    expected = [(cost(point + step) - cost(point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(jax.grad(cost)(point), expected, rtol=1e-5)
    assert "custom_call" not in jax.export.export(jax.jit(jax.grad(cost)), platforms=["cuda"])(point).mlir_module()


@pytest.mark.slow
def test_jit_and_vmap_and_the_gradient_in_the_law():
    def waits(rate, cv=2.0):
        return qj.solve(qj.PriorityQueue(rate * np.array([0.2, 0.8]), qj.from_moments(1, cv), 4)).mean_wait

    rates = np.array([2.0, 3.2, 4.5])
    found = jax.jit(jax.vmap(waits))(rates)
    assert_allclose(found[:2], waits(rates[:2, None]), rtol=1e-8)
    assert np.isnan(found[2]).tolist() == [False, True]
    expected = (waits(3.2, 2.0001) - waits(3.2, 1.9999)) / 2e-4
    assert_allclose(jax.jacfwd(waits, 1)(3.2, 2.0), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"capacity": 8}, "finite room"), ({"patience": [0.5, 4.0]}, "a patience for each class")],
)
def test_what_solve_refuses_is_simulated(arguments, cause):
    queue = qj.PriorityQueue([2, 3], UNIT, 4, **arguments)
    with pytest.raises(ValueError, match=f"{cause}.*use simulate"):
        qj.solve(queue)
    run = qj.simulate(queue, 200_000)
    if "capacity" in arguments:
        assert_allclose(run.loss_probability, markov_pmf(5, 4, 8)[-1], rtol=0.03)
        assert run.mean_wait[0] < run.mean_wait[1]
    else:
        assert_allclose(run.abandon_probability, run.mean_wait / arguments["patience"], rtol=0.03)


def test_replay_takes_the_lowest_rank_and_interrupts_nobody():
    run = qj.replay([0, 1, 2, 3], [4, 4, 4, 4], 1, priority=[9, 9, 5, 5])
    assert run.waits.tolist() == [0, 11, 2, 5]
    assert run.mean_wait.tolist() == [3.5, 5.5]
    assert run.service_level(2).tolist() == [0.5, 0.5]
    assert run.overall.mean_wait == 4.5
    arrivals, services = np.random.default_rng(0).exponential(size=(2, 500))
    plain, ranked = (qj.replay(arrivals.cumsum(), 2.5 * services, 3, 7, priority=ranks) for ranks in (None, [1] * 500))
    assert_allclose(ranked.waits, plain.waits)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.PriorityQueue(np.ones(9), UNIT, 20), "1 to 8 priority classes, not 9"),
        (lambda: qj.PriorityQueue(2.0, UNIT, 3), "a list with the rate of each class"),
        (lambda: qj.PriorityQueue([0, 0], UNIT, 3), "sum of rates must be positive"),
        (lambda: qj.PriorityQueue([1, 1], [UNIT] * 3, 3), "3 entries for 2 classes"),
        (lambda: qj.solve(qj.PriorityQueue([1, 1], UNIT, 3), method="direct"), "does not cover priority classes"),
        (lambda: qj.replay([0, 1], [1, 1], 1, priority=[1]), "1 values for 2 customers"),
        (lambda: qj.evolve(qj.PriorityQueue([1, 1], UNIT, 3), [1.0]), "priority classes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
