import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_matches, deterministic_wait_tail, metrics, queue, with_approximations

import qjax as qj

BURSTY = qj.from_moments(1 / 3.5, 2)


@pytest.mark.parametrize(("method", "capacity"), [("reduced", 12), ("reduced", None), ("decomposition", 12)])
def test_exact_for_exponential_service(method, capacity):
    model = qj.Queue(BURSTY, qj.exponential(mean=1), 4, capacity)
    solution = qj.solve(model, method)
    assert_matches(solution, metrics(qj.solve(model, "direct")), 1e-8)
    assert solution.exact is False


@pytest.mark.parametrize(("method", "most"), [("reduced", 0.11), ("decomposition", 0.055)])
@pytest.mark.slow
def test_smooth_arrivals_and_wild_service_converge(method, most):
    model = queue("E4/H2/16/64")
    with pytest.warns(qj.QjaxWarning, match=f"'{method}' approximates: its mean wait and loss are usually within 5%"):
        solution = qj.solve(model, method)
    assert 1e-4 < abs(solution.mean_in_system / qj.solve(model).mean_in_system - 1) < most


@with_approximations
@pytest.mark.slow
def test_reduced_converges_where_its_plain_iteration_swings_most():
    model = qj.Queue(qj.erlang(4, mean=1 / 128), qj.presets.get("four-phase-4"), 256, 1024)
    assert_allclose(qj.solve(model, "reduced", max_iterations=120).throughput, 128, rtol=1e-8)


def test_auto_approximates_only_past_the_limits_and_says_so():
    law = qj.presets.get("four-phase-2")
    with pytest.warns(qj.QjaxWarning, match="reduced.* usually within"):
        solution = qj.solve(qj.Queue(qj.exponential(rate=950), lambda n, phase: law, 1000, 1200))
    assert (solution.method, solution.exact) == ("reduced", False)
    assert_allclose(solution.utilization, 0.95 * (1 - solution.loss_probability), rtol=1e-7)
    with pytest.raises(ValueError, match="distribution is not available"):
        solution.wait_tail(1)


@pytest.mark.parametrize(
    ("method", "model", "remedy"),
    [
        ("decomposition", qj.Queue(BURSTY, BURSTY, 4), "direct"),
        ("le-gall", qj.Queue(BURSTY, BURSTY, 4, 8), "direct"),
        ("reduced", qj.Queue(BURSTY, BURSTY, 4, patience=1), "direct"),
        ("auto", qj.Queue(BURSTY, qj.discrete([0.1, 0.2], [0.5, 0.5]), 4), "le-gall"),
    ],
)
def test_a_refusal_names_a_method_that_covers_the_model(method, model, remedy):
    with pytest.raises(ValueError, match=f"does not cover.*{remedy}"):
        qj.solve(model, method)


def test_le_gall_is_exact_for_markov_queues():
    model = qj.Queue(qj.exponential(rate=3), qj.exponential(mean=1), 4)
    ours, exact = qj.solve(model, "le-gall"), qj.solve(model)
    assert_matches(ours, metrics(exact), 1e-10)
    assert_allclose(ours.queue_tail([1, 9]), exact.wait_probability * 0.75 ** np.array([1, 9]), rtol=1e-9)
    assert_allclose([ours.wait_tail(2), ours.wait_asymptote(2)], exact.wait_probability * np.exp(-2), rtol=1e-10)


def test_le_gall_is_exact_for_one_server():
    model = qj.Queue(qj.exponential(rate=0.7), qj.from_moments(1, 3), 1)
    ours, exact = qj.solve(model, "le-gall"), qj.solve(model, "conditional")
    assert_matches(ours, metrics(exact), 1e-8)
    assert_allclose(ours.pmf(np.arange(5)), exact.pmf(np.arange(5)), rtol=1e-8)


def test_le_gall_with_constant_service():
    times = [0.01, 0.99, 1, 7]
    solution = qj.solve(qj.Queue(qj.exponential(rate=0.7), qj.discrete([1, 1, 1], [0.2, 0.3, 0.5]), 1), "le-gall")
    assert_allclose(solution.wait_tail(times), [deterministic_wait_tail(t, 0.7) for t in times], atol=1e-9)
    assert_allclose(solution.mean_wait, 0.7 / 0.6)


@pytest.mark.parametrize(
    ("servers", "slots"), [(1, [31, 41, 52, 62]), (2, [30, 41, 51, 62]), (3, [30, 41, 51, 62]), (5, [30, 40, 51, 62])]
)
def test_packet_buffer_follows_formula_35(servers, slots):
    assert [qj.packet_buffer([1, 5, 30], [0.2] * 3, servers, 10.0**-k) for k in range(3, 7)] == slots


def test_le_gall_says_what_error_to_expect_unless_it_is_exact():
    constant = qj.discrete([1, 1, 1], [0.2, 0.3, 0.5])
    with pytest.warns(qj.QjaxWarning, match="up to 57% too high for constant service"):
        assert 1 < qj.solve(qj.Queue(qj.exponential(rate=3.6), constant, 4), "le-gall").mean_wait / 0.9999659 < 1.57
    with pytest.warns(qj.QjaxWarning, match="too high for constant service"):
        qj.sweep(load=0.9, service=constant, servers=[4], method="le-gall")
    assert_allclose(qj.sweep(load=0.9, service=constant, servers=1, method="le-gall").mean_wait, 4.5)


def test_a_constant_time_may_be_zero():
    service = qj.discrete([0, 60, 60], [0.5, 0.25, 0.25])
    assert_allclose(qj.solve(qj.Queue(qj.exponential(rate=0.02), service, 1), "le-gall").mean_wait, 45)
    with pytest.raises(ValueError, match="mean of values"):
        qj.discrete([0, 1], [1, 0])
