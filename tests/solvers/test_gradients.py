import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SCALARS, TIMES, every_method_and_room, slow, with_approximations

import qjax as qj

MILD, STIFF, EDGES = [3.4, 1.5, 2, 0.4, 0.2], [3.96, 2, 1000, 0.118, 0.1178], ([2, 1.5, 2, 0.4, 0], [1, 1.5, 2, 0.4, 1])
QUICK = [("direct", 12), ("direct", None), ("conditional", 12), ("expansion", None)]


def build(p, capacity, unit):
    return qj.Queue(qj.from_moments(unit / p[0], p[1]), qj.coxian([p[2] / unit, p[3] / unit], [p[4]]), 4, capacity)


def differences(function, point):
    steps = 2e-6 * np.diag(point)
    return np.stack([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps], -1)


def assert_gradient(function, gradient, point):
    """Compare elasticities, so that every parameter counts alike."""
    point = np.array(point, float)
    found, expected = gradient(point) * point, differences(function, point) * point
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


@with_approximations
@pytest.mark.parametrize(
    ("method", "capacity"), [run if run in QUICK else slow(*run) for run in every_method_and_room(12)]
)
def test_every_method_matches_differences_in_any_unit_of_time(method, capacity):
    def mixture(p, unit=1.0):
        solution = qj.solve(build(p, capacity, unit), method, tol=1e-12)
        return sum(getattr(solution, name) / unit ** TIMES.get(name, 0) for name in SCALARS)

    both = jax.value_and_grad(mixture)
    for point in (MILD, STIFF):
        assert_gradient(lambda p: both(p)[0], lambda p: both(p)[1], point)
    for point in np.array([MILD, *EDGES]):
        expected = np.hstack(both(point))
        assert np.isfinite(expected).all()
        for unit in (1e-9, 1e9):
            assert_allclose(np.hstack(both(point, unit)), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "capacity"),
    [slow("conditional", 12), slow("conditional", None), slow("direct", None), ("expansion", 12)],
)
def test_the_derivative_in_the_chance_of_a_phase_that_is_never_entered(method, capacity):
    def waits(p, unit, method):
        model = qj.Queue(qj.exponential(rate=2.1 / unit), qj.coxian([1 / unit, 0.2 / unit], [p]), 3, capacity)
        solution = qj.solve(model, method)
        return solution.mean_wait / unit + solution.service_level(np.array([0.5, np.inf]) * unit).sum()

    step, values = 1e-6, [waits(p, 1, "direct") for p in (0, 1e-6, 2e-6)]
    for unit in (1e-9, 1e9):
        assert_allclose(jax.grad(waits)(0.0, unit, method), np.dot([-1.5, 2, -0.5], values) / step, rtol=1e-6)


@pytest.mark.parametrize("servers", [1, slow(4), slow(40)])
def test_a_phase_that_is_never_entered_may_be_a_hundred_times_as_slow(servers):
    def number(p, method):
        service = qj.coxian([2, 0.02], [p])
        return qj.solve(qj.Queue(qj.exponential(rate=1.6 * servers), service, servers), method).mean_in_system

    from_above = (number(1e-10, "direct") - number(0.0, "direct")) / 1e-10
    assert_allclose(jax.grad(number)(0.0, "expansion"), from_above, rtol=1e-5)


@pytest.mark.parametrize("method", ["direct", slow("expansion")])
def test_waits_and_patience_in_forward_mode(method):
    def waits(p):
        solution = qj.solve(qj.Queue(qj.exponential(rate=p[0]), qj.from_moments(1, p[1]), 3, 9, patience=p[2]), method)
        return jnp.stack([solution.service_level(0.3), solution.wait_quantile(0.9), solution.abandon_probability])

    both = jax.jit(jax.jacfwd(lambda p: (waits(p),) * 2, has_aux=True))
    assert_gradient(lambda p: both(p)[1], lambda p: both(p)[0], [2.8, 2, 1.5])


def test_values_that_a_function_closes_over_and_any_generator():
    def number(p):
        service = qj.PhaseType([0.4, 0.6], p[1:].reshape(2, 2))
        return qj.solve(
            qj.Queue(lambda n, busy: qj.exponential(rate=p[0] / (1 + n + busy[0])), service, 2, 6), "direct"
        ).mean_in_system

    both = jax.jit(jax.value_and_grad(number))
    assert_gradient(lambda p: both(p)[0], lambda p: both(p)[1], [5, -2, 0.5, 0.3, -1])


def test_the_closed_form_of_one_server_and_the_limit_at_cv_1():
    def wait(rate, cv):
        return qj.solve(qj.Queue(qj.exponential(rate=rate), qj.from_moments(1, cv), 1), "direct").mean_wait

    rate, cv = np.array([0.5, 0.99, 0.7, 0.7, 1.5]), np.array([2, 3, 1, 0.8, 2])
    by_rate, by_cv = jax.jit(jax.vmap(jax.grad(wait, (0, 1))))(rate, cv)
    assert_allclose(by_rate[:4], ((1 + cv**2) / (2 * (1 - rate) ** 2))[:4], rtol=1e-8)
    assert_allclose(by_cv[:4], (rate * cv / (1 - rate))[:4], rtol=1e-8)
    assert np.isnan([by_rate[4], by_cv[4]]).all()


@pytest.mark.parametrize("capacity", [60, slow(900)])
def test_the_derivative_of_a_tiny_loss_keeps_its_digits(capacity):
    def log_loss(rate):
        law = qj.hyperexponential([0.3, 0.7], [1, 1])  # exponential, in two phases
        return jnp.log(qj.solve(qj.Queue(qj.exponential(rate=rate), law, 4, capacity), "direct").loss_probability)

    def erlang(rate):
        logs = jnp.cumulative_sum(jnp.log(rate / np.minimum(np.arange(1, capacity + 1), 4)), include_initial=True)
        return jax.nn.log_softmax(logs)[-1]

    for rate in (4 * 1e-200 ** (1 / capacity), 3.0, 4.0, 400.0):
        assert_allclose(jax.grad(log_loss)(rate), jax.grad(erlang)(rate), rtol=1e-10)


@pytest.mark.parametrize("method", ["direct", slow("conditional")])
def test_second_derivative(method):
    def loss(rate):
        return qj.solve(qj.Queue(qj.exponential(rate=rate), qj.exponential(rate=1), 1, 2), method).loss_probability

    assert_allclose(jax.hessian(loss)(0.7), jax.hessian(lambda rate: rate**2 / (1 + rate + rate**2))(0.7), rtol=1e-8)


@pytest.mark.slow
def test_second_derivative_with_unlimited_room():
    def wait(p):
        return qj.solve(qj.Queue(qj.exponential(rate=p[0]), qj.from_moments(1, p[1]), 1), "direct").mean_wait

    point = np.array([0.8, 2])
    expected = jax.hessian(lambda p: p[0] * (1 + p[1] ** 2) / (2 * (1 - p[0])))(point)
    assert_allclose(jax.hessian(wait)(point), expected, rtol=1e-8)


def test_gradient_columns():
    table = qj.sweep(load=[0.5, 0.8, 1.2], service_mean=2, servers=1, gradients=["mean_wait"])
    assert_allclose(table.d_mean_wait_d_load, [8, 50, np.nan])
    assert_allclose(table.d_mean_wait_d_service_mean, [1, 4, np.nan])


def test_a_gradient_column_that_must_stay_empty_says_why():
    with pytest.warns(qj.QjaxWarning, match="derivatives in service_cv are empty with a service_family"):
        table = qj.sweep(
            load=0.5, service_mean=2, service_cv=1, service_family="gamma", servers=1, gradients="mean_wait"
        )
    assert table.d_mean_wait_d_service_cv.isna().all()
    assert_allclose(table.d_mean_wait_d_load, 8)


def test_under_jit_the_programs_of_a_derivative_are_traced_only_if_one_is_taken(caplog):
    def waits(p):
        queue = qj.Queue(qj.exponential(rate=p[0]), qj.from_moments(1, p[1]), 30, patience=2)
        solution = qj.solve(queue, "expansion")
        return solution.mean_wait + solution.service_level(p[2]) + solution.wait_tail(0.1)

    with caplog.at_level("INFO", "qjax"):
        jax.make_jaxpr(waits)(np.ones(3))
    assert caplog.text.count("compiling solve_chunk") <= 2  # for the metrics, and for both functions of the wait


@pytest.mark.slow
@pytest.mark.parametrize("moving", [0, 1])
def test_the_gradient_of_a_jitted_expansion_in_the_rate_or_the_time_alone(moving):
    @jax.jit
    def level(rate, time):
        queue = qj.Queue(qj.exponential(rate=rate), qj.from_moments(1, 2), 6, patience=2)
        return qj.solve(queue, "expansion").service_level(time)

    point = np.array([5.5, 0.3])
    assert_allclose(jax.grad(level, moving)(*point), differences(lambda p: level(*p), point)[moving], rtol=1e-6)
