import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SCALARS, slow
from scipy.special import gammaincc, gammaln

import qjax as qj

UNIT, ARRIVALS, VARIED = qj.exponential(mean=1), qj.exponential(rate=3.3), qj.from_moments(1, 2)


def continued_wait(load, servers):
    """Return the mean wait by Erlang's formula, continued to real servers by the incomplete gamma function."""
    blocked = np.exp(servers * np.log(load) - load - gammaln(servers + 1)) / gammaincc(servers + 1, load)
    return blocked / (1 - load / servers * (1 - blocked)) / (servers - load)


@pytest.mark.parametrize(
    ("load", "servers", "in_value", "in_slope"),
    [(2.2, 3.4, 2.5e-3, 6e-4), (9.3, 9.6, 4e-5, 1.5e-5), (100, 110.3, 3e-6, 2e-5)],
)
def test_it_follows_erlangs_formula_between_whole_numbers(load, servers, in_value, in_slope):
    def wait(servers):
        return qj.solve_fractional(qj.exponential(rate=load), UNIT, servers).mean_wait

    value, slope = jax.value_and_grad(wait)(servers)
    assert_allclose(value, continued_wait(load, servers), rtol=in_value)
    difference = (continued_wait(load, servers + 1e-5) - continued_wait(load, servers - 1e-5)) / 2e-5
    assert_allclose(slope, difference, rtol=in_slope)


@pytest.mark.parametrize(
    ("capacity", "patience"), [(12, 1.5), (4, None), (None, None), slow(12, None), slow(None, 1.5)]
)
def test_at_whole_numbers_it_equals_solve(capacity, patience):
    whole = qj.solve(qj.Queue(ARRIVALS, VARIED, 4, capacity, patience=patience))
    # The second queue makes the first one take its upper neighbours along.
    sizes = [4, 4.5], None if capacity is None else [capacity, capacity + 0.7]
    real = qj.solve_fractional(ARRIVALS, VARIED, *sizes, patience=patience)
    for name in (*SCALARS, "tail_decay"):
        assert_allclose(getattr(real, name)[0], getattr(whole, name), rtol=1e-12, err_msg=name)
    if capacity == 12:
        for name, point in (("wait_tail", 0.3), ("service_level", 0.3), ("wait_quantile", 0.9)):
            assert_allclose(getattr(real, name)(point)[0], getattr(whole, name)(point), rtol=1e-9, err_msg=name)


def test_between_them_it_interpolates_logarithms_and_keeps_littles_law():
    real = qj.solve_fractional(ARRIVALS, VARIED, 4.25, 12.75, patience=1.5)
    servers, places = np.meshgrid([4, 5], [8, 9])
    corners = qj.solve(qj.Queue(ARRIVALS, VARIED.with_mean(servers / 4.25), servers, servers + places, patience=1.5))
    weights = np.outer([0.5, 0.5], [0.75, 0.25])
    for name in ("mean_wait", "wait_probability", "loss_probability", "abandon_probability"):
        assert_allclose(getattr(real, name), np.prod(getattr(corners, name) ** weights), rtol=1e-12)
    assert_allclose(real.throughput, 3.3 * (1 - real.loss_probability - real.abandon_probability))
    assert_allclose([real.mean_in_system - real.mean_in_queue, 4.25 * real.utilization], real.throughput)
    assert_allclose(real.mean_in_queue, 3.3 * (1 - real.loss_probability) * real.mean_wait)


def test_a_wait_rises_linearly_from_no_places_and_servers_are_never_more_than_busy():
    waits = qj.solve_fractional(ARRIVALS, UNIT, 4, [4, 4.25, 5]).mean_wait
    assert_allclose(waits, np.array([0, 0.25, 1]) * qj.solve(qj.Queue(ARRIVALS, UNIT, 4, 5)).mean_wait)
    assert qj.solve_fractional(qj.exponential(rate=1e4), UNIT, 2, 3.5, patience=0.1).utilization <= 1


def test_it_is_stable_exactly_where_the_load_is_below_the_servers():
    def waits(servers):
        return qj.solve_fractional(ARRIVALS, UNIT, servers, throw=False).mean_wait

    servers = np.array([3.29, 3.31])
    assert qj.solve_fractional(ARRIVALS, UNIT, servers, throw=False).status.tolist() == [qj.Status.UNSTABLE, 0]
    assert np.isnan(np.diag(jax.jacrev(waits)(servers))).tolist() == [True, False]
    assert np.isfinite(jax.grad(lambda servers: waits(servers)[1])(servers)).all()
    with pytest.raises(qj.SolveError, match=r"1 of 2 queues failed .* index \(0,\), the queue is unstable"):
        qj.solve_fractional(ARRIVALS, UNIT, servers)


def mixture(p, **bounds):
    solution = qj.solve_fractional(ARRIVALS, qj.coxian([p[2], p[3]], [p[4]]), p[0], p[1], **bounds)
    return sum(getattr(solution, name) for name in SCALARS)


POINTS = np.array([[4.4, 11.7, 2, 0.5, 0.25], [1.5, 1.8, 3, 1, 0.6], [5.9, 15.2, 1.5, 0.4, 0.1]])
BOUNDS = {"max_servers": 6, "max_capacity": 16}


@pytest.mark.parametrize("method", [slow("auto"), slow("expansion")])
def test_gradients_match_differences_also_under_jit_and_vmap(method):
    steps = 1e-5 * np.eye(5)
    expected = [[(mixture(p + step) - mixture(p - step)) / 2e-5 for step in steps] for p in POINTS]
    assert_allclose(jax.grad(mixture)(POINTS[0], method=method), expected[0], rtol=1e-6)
    mapped = jax.jit(jax.vmap(jax.grad(lambda p: mixture(p, method=method, **BOUNDS))))
    past_the_bounds = [[6.5, 12, 2, 0.5, 0.2], [4, 17, 2, 0.5, 0.2], [4, 3, 2, 0.5, 0.2], [0.5, 3, 2, 0.5, 0.2]]
    found = mapped(np.vstack([POINTS, past_the_bounds]))
    assert_allclose(found[:3], expected, rtol=1e-6)
    assert np.isnan(found[3:, 0]).all()


@pytest.mark.slow
def test_the_waits_functions_have_gradients_in_the_sizes():
    def waits(sizes):
        solution = qj.solve_fractional(ARRIVALS, VARIED, *sizes, patience=2, **BOUNDS)
        return jnp.stack([solution.service_level(0.3), solution.wait_quantile(0.9), solution.response_tail(2.0)])

    sizes = np.array([4.4, 11.7])
    expected = np.stack([(waits(sizes + step) - waits(sizes - step)) / 2e-5 for step in 1e-5 * np.eye(2)], 1)
    assert_allclose(jax.jit(jax.jacfwd(waits))(sizes), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", slow("expansion")])
def test_it_lowers_for_cuda_with_its_gradient(method):
    function = jax.jit(jax.value_and_grad(lambda p: mixture(p, method=method, **BOUNDS)))
    assert "custom_call" not in jax.export.export(function, platforms=["cuda"])(POINTS[0]).mlir_module()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.solve_fractional(ARRIVALS, UNIT, 0.5), "servers must be from 1 to"),
        (lambda: qj.solve_fractional(ARRIVALS, UNIT, 4.5, 4.2), "capacity must be at least servers"),
        (lambda: qj.solve_fractional(ARRIVALS, UNIT, 4.5, max_servers=4), "at most max_servers, 4"),
        (lambda: qj.solve_fractional(ARRIVALS, lambda n, phase: UNIT, 4.5, 9), "needs whole numbers"),
        (lambda: jax.jit(lambda c: qj.solve_fractional(ARRIVALS, UNIT, c))(4.5), "give max_servers"),
        (lambda: jax.jit(lambda k: qj.solve_fractional(ARRIVALS, UNIT, 4.5, k))(9.0), "give max_capacity"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_equal_impatient_queues_in_one_batch():
    waits = qj.solve(qj.Queue(ARRIVALS, VARIED, [4, 4, 5, 5], patience=1.5)).mean_wait
    assert waits[0] == waits[1] > waits[2] == waits[3]
