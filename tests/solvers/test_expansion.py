"""The expansion against the exact chain, a separate prototype and closed forms."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.random_queues import compare, large_case, long_tailed_law, random_queues
from reference import CASES, DATA, EXACT, assert_matches, metrics, queue, slow, state_dependent

import qjax as qj
from qjax.numerics.dense import inverse

LARGE = json.loads((DATA / "large.json").read_text())
SIX = qj.PhaseType(**LARGE["laws"]["six"])
EIGHT = qj.PhaseType(**LARGE["laws"]["eight"]).with_mean(1)
WILD = qj.from_moments(1, 2)
SMALL = ["M/M/3/12, load exactly 1", "M/E5/3", "H2/H2/16", "H2/H2/16/64", "H2/H2/16/600, tiny loss", "cyclic laws"]
SMALL += ["blocked source", "impatient, finite", "impatient, overloaded, unlimited"]
SMALL += [name for name, case in CASES.items() if "d0" in case["arrival"]]


@pytest.mark.parametrize("name", SMALL)
def test_reference_case(name):
    case, solution = CASES[name], qj.solve(queue(name), "expansion")
    assert solution.exact is True
    assert solution.error_estimate <= 1e-9
    assert_matches(solution, case["expect"])
    for question in ("wait_tail", "service_level") if "times" in case else ():
        assert_allclose(getattr(solution, question)(case["times"]), case["expect"][question], rtol=0, atol=1e-7)


def test_moves_on_both_sides_with_patience_give_the_exact_chain():
    model = qj.Queue(qj.erlang(3, mean=0.25), qj.coxian([4, 1, 2], [0.6, 0.5]), 5, 11, patience=2)
    assert_matches(qj.solve(model, "expansion"), metrics(qj.solve(model, "direct")), 1e-10)


def test_finite_sources():
    assert_matches(qj.solve(state_dependent()[0], "expansion"), EXACT["state_dependent"][0]["expect"])


@pytest.mark.parametrize(
    "model",
    [
        qj.Queue(qj.from_moments(1 / 3.5, 2), WILD, 4),
        slow(qj.Queue(qj.from_moments(1 / 3.5, 2), WILD, 4, 12)),
        qj.Queue(qj.exponential(rate=5), WILD, 4, patience=2),
        slow(qj.Queue(lambda n, busy: qj.exponential(rate=3 + 4 / (1 + n.clip(0, 7))), WILD, 4, steady_from=7)),
    ],
    ids=["unlimited", "finite", "patience", "state-dependent arrivals"],
)
def test_at_full_degree_every_distribution_is_that_of_direct(model):
    ours, exact = qj.solve(model, "expansion"), qj.solve(model, "direct")
    assert ours.iterations == 4
    assert_matches(ours, metrics(exact), 1e-10)
    for question in ("pmf", "arrival_pmf", "queue_tail"):
        points = [-1, 0, 3, 4, 5, 12, 13, 40]
        assert_allclose(getattr(ours, question)(points), getattr(exact, question)(points), rtol=1e-8, err_msg=question)
    times = [-1, 0, 0.5, 4, np.inf]
    assert_allclose(ours.service_level(times), exact.service_level(times), atol=1e-9)
    assert_allclose(ours.wait_quantile([0.01, 0.95]), exact.wait_quantile([0.01, 0.95]), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*not solved exactly")
@pytest.mark.parametrize(
    "case",
    [LARGE["cases"][0], *map(slow, LARGE["cases"][1:3])],
    ids=lambda case: f"{case['service']}-{case['servers']}",
)
def test_large_case(case):
    """The other two take a minute, and are in benchmarks/honesty.py."""
    assert large_case(LARGE["laws"], case).eval("error <= allowed").all()


def test_erlang_loss_does_not_depend_on_the_law():
    loss = 1.0
    for servers in range(1, 2001):
        loss = 1950 * loss / (servers + 1950 * loss)
    solution = qj.solve(qj.Queue(qj.exponential(rate=1950), SIX, 2000, 2000))
    assert (solution.method, solution.exact) == ("expansion", True)
    assert_allclose(solution.loss_probability, loss, rtol=1e-9)


def test_long_lulls_reach_below_the_first_floor():
    lulls = qj.MarkovArrivals([[-190.01, 0.01], [0.2, -1.2]], [[190, 0], [0, 1]])
    model = qj.Queue(lulls.with_mean(1 / 1800), qj.exponential(mean=1), 2000, 2000)
    assert_matches(qj.solve(model, "expansion"), metrics(qj.solve(model, "direct")), 1e-9)


@pytest.mark.parametrize(
    ("phases", "room", "poisson", "servers"), [(2, "finite", False, 30), slow(3, "unlimited", True, 12)]
)
def test_the_estimate_is_honest(phases, room, poisson, servers):
    queues = random_queues(phases, room, poisson, 60, servers)
    exact = qj.solve(queues, "direct", throw=False)
    table = pd.concat([compare(queues, exact, most) for most in (1, 2, 3, 4, 6, 100)])
    table = table[table.answered]
    assert len(table) > 250
    assert table.exact.sum() > 50
    assert not table.negative.any()
    assert (table.error > table.estimate).mean() < 0.01
    assert (table.error <= 10 * table.estimate).all()
    assert (table.unfloored[table.exact] <= 1e-9).all()
    assert (table.estimate[table.exact] <= 1e-9).all()


def test_a_degree_that_ends_early_is_not_exact_and_warns():
    model = queue("H2/H2/16/64")
    with pytest.warns(qj.QjaxWarning, match="not solved exactly"):
        solution = qj.solve(model, "expansion", max_iterations=2)
    assert (solution.status, solution.exact, solution.iterations) == (qj.Status.OK, False, 2)
    assert 1e-6 < abs(solution.mean_wait / CASES["H2/H2/16/64"]["expect"]["mean_wait"] - 1) < solution.error_estimate


def test_a_wait_that_is_too_rare_to_resolve_is_zero_and_says_so():
    model = qj.Queue(qj.from_moments(1 / 20, 4), qj.from_moments(1, 4), 200)
    with pytest.warns(qj.QjaxWarning, match="given as 0"):
        solution = qj.solve(model, "expansion", max_iterations=6)
    assert (solution.mean_wait, solution.error_estimate, solution.exact) == (0, 1, False)
    assert_allclose(solution.mean_in_system, 20, rtol=1e-9)


def test_no_usable_degree_is_an_error_whose_advice_works():
    model = qj.Queue(qj.from_moments(1 / 15, 2), qj.from_moments(1, 8), 16)
    with pytest.raises(qj.SolveError, match="no degree gave a usable answer; raise max_iterations"):
        qj.solve(model, "expansion", max_iterations=1)
    assert qj.solve(model, "expansion", max_iterations=100).exact


def test_auto_stays_exact_where_the_expansion_falls_short():
    model = qj.Queue(qj.from_moments(1 / 200, 2), WILD, 250, 400)
    solution = qj.solve(model, max_iterations=4)
    assert (solution.method, solution.exact) == ("direct", True)
    assert qj.solve(model).method == "expansion"
    assert_matches(qj.solve(model), metrics(solution), 1e-9)


def test_an_unstable_queue_leaves_its_neighbours_alone():
    solution = qj.solve(qj.Queue(qj.exponential(rate=[0.5, 1.5]), WILD, 1), "expansion", throw=False)
    assert solution.status.tolist() == [qj.Status.OK, qj.Status.UNSTABLE]
    assert solution.exact.tolist() == [True, False]
    assert_allclose(solution.mean_wait, [2.5, np.nan])


def test_the_gradient_in_the_rates_of_eight_phases_on_150_servers():
    def length(scales):
        service = qj.PhaseType(EIGHT.initial, scales[:, None] * EIGHT.generator)
        return qj.solve(qj.Queue(qj.exponential(rate=140), service, 150)).mean_in_queue

    differences = [(length(1 + step) - length(1 - step)) / 2e-4 for step in 1e-4 * np.eye(8)]
    assert_allclose(jax.grad(length)(np.ones(8)), differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("law", "edge"),
    [
        (lambda cv: qj.from_moments(1, cv), 1.0),
        (lambda onward: qj.coxian([1, 0.5], [onward]), 0.0),
        slow(lambda onward: qj.coxian([3, 3, 3, 1], [1, 1, onward]), 0.0),
    ],
    ids=["cv", "two phases", "four phases"],
)
def test_a_row_that_the_value_does_not_need_still_has_its_derivative(law, edge):
    def length(parameter):
        return qj.solve(qj.Queue(qj.exponential(rate=140), law(parameter), 150), "expansion").mean_in_queue

    step = 1e-5
    from_above = (4 * length(edge + step) - length(edge + 2 * step) - 3 * length(edge)) / (2 * step)
    assert_allclose(jax.grad(length)(edge), from_above, rtol=1e-4)


@pytest.mark.slow
def test_a_cv_of_a_tenth_gets_a_service_level_near_that_of_constant_times():
    solution = qj.solve(qj.Queue(qj.exponential(rate=6.8), qj.from_moments(1, 0.1), 8))
    constant, steady = (qj.solve(qj.Queue(qj.exponential(rate=6.8), qj.from_moments(1, cv), 8)) for cv in (0, 0.3))
    with warnings.catch_warnings(action="ignore", category=qj.QjaxWarning):
        level = solution.service_level(0.5)
    # The wait is nearly linear in the variance, of which this law has a ninth of the other's.
    assert_allclose(level, (8 * constant.service_level(0.5) + steady.service_level(0.5)) / 9, atol=1e-3)


def test_one_server_with_many_phases_follows_pollaczek_and_khinchine():
    laws = [qj.erlang(30, mean=1), EIGHT, qj.PhaseType(*long_tailed_law(8, np.random.default_rng(0)))]
    for law in laws:
        solution = qj.solve(qj.Queue(qj.exponential(rate=0.8), law, 1), "expansion")
        assert solution.exact
        assert_allclose(solution.mean_wait, 0.8 * (1 + law.cv**2) / 0.4, rtol=1e-9)


def test_copies_of_a_law_cost_no_more_terms_than_the_law():
    copies = qj.PhaseType(np.kron([0.2, 0.3, 0.5], WILD.initial), np.kron(np.eye(3), WILD.generator))
    many, few = (qj.solve(qj.Queue(qj.exponential(rate=90), law, 100), "expansion") for law in (copies, WILD))
    assert (many.exact, many.iterations) == (True, few.iterations)
    assert_matches(many, metrics(few), 1e-10)


def test_a_room_of_a_trillion_is_as_good_as_unlimited():
    long, unlimited = (qj.Queue(qj.exponential(rate=3), WILD, 4, capacity) for capacity in (10**12, None))
    assert_allclose(qj.solve(long, "expansion").mean_wait, qj.solve(unlimited, "direct").mean_wait, rtol=1e-10)


def test_under_jit_the_degree_is_fixed_and_a_phase_that_is_never_entered_has_a_derivative():
    def level(method):
        def of(onward):
            solution = qj.solve(qj.Queue(qj.exponential(rate=3), qj.coxian([1, 0.5], [onward]), 4), method)
            return solution.service_level(0.5), solution.exact

        return jax.jit(jax.value_and_grad(of, has_aux=True))(0.0)

    ((value, exact), slope), ((expected, _), expected_slope) = level("expansion"), level("direct")
    assert exact
    assert_allclose([value, slope], [expected, expected_slope], rtol=1e-6)


@pytest.mark.parametrize("size", [7, 50, 201, 259])
def test_a_signed_inverse_by_rows_and_by_blocks_is_that_of_lapack(size):
    matrix = np.random.default_rng(size).normal(size=(size, size)) + 3 * size**0.5 * np.eye(size)
    assert_allclose(inverse(matrix), np.linalg.inv(matrix), rtol=0, atol=1e-14)


@pytest.mark.parametrize("capacity", [58, None])
def test_a_rare_phase_that_holds_half_the_work_has_an_honest_estimate(capacity):
    def solved(rare, method):
        law = qj.hyperexponential(jnp.stack([1 - rare, rare], -1), 2 * jnp.stack([1 - rare, rare], -1))
        return qj.solve(qj.Queue(qj.exponential(rate=43), law, 48, capacity), method, throw=False)

    rare = 10.0 ** -np.arange(3, 15)
    with pytest.warns(qj.QjaxWarning, match="not solved exactly"):
        found = solved(rare, "expansion")
    errors = np.abs(found.mean_wait / solved(rare, "direct").mean_wait - 1)
    assert not (errors > found.error_estimate).any()
    assert found.exact[0]
    if capacity:
        assert jax.jit(lambda rare: solved(rare, "expansion").error_estimate)(1e-12) > errors[9] > 1e-6


@pytest.mark.slow
def test_the_expansion_by_name_takes_a_last_step_that_makes_its_answer_exact():
    service = qj.hyperexponential([0.6, 0.35, 0.05], [4, 1, 0.12]).with_mean(1)
    solution = qj.solve(qj.Queue(qj.exponential(rate=90), service, 100, 160, patience=4), "expansion")
    assert solution.exact
    assert_allclose(solution.mean_wait, 0.0227968958375776, rtol=1e-9)  # from all 231 terms up to degree 20
