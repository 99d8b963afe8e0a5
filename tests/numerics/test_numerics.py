"""The numerical building blocks, against closed forms and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import qjax  # noqa: F401  (it switches on 64-bit floats)
from qjax.numerics import laplace
from qjax.numerics.fixed_point import Control, as_fixed_point, iterate
from qjax.numerics.gth import stationary, time_in_states
from qjax.numerics.roots import as_root, bisect


@pytest.mark.parametrize("states", [1, 5, 40, 150])  # each way of eliminating them
def test_the_time_in_states_is_the_inverse_of_minus_the_generator(states):
    rng = np.random.default_rng(states)
    rates, leak = rng.exponential(size=(states, states)) * (1 - np.eye(states)), rng.exponential(size=states)
    assert_allclose(time_in_states(rates, leak), np.linalg.inv(np.diag(rates.sum(1) + leak) - rates), rtol=1e-11)


def test_a_tiny_stationary_probability_keeps_its_digits():
    rates = np.diag(np.full(11, 1e-8), 1) + np.diag(np.ones(11), -1)
    geometric = 1e-8 ** np.arange(12)
    assert_allclose(stationary(rates, np.zeros(12, bool)), geometric / geometric.sum(), rtol=1e-12)


def test_laplace_inversion_gives_the_tail_of_a_gamma_law():
    times = np.array([0.01, 1.0, 4.0, 15.0])
    points = laplace.abscissae(times, 40)
    tail = laplace.invert((1 - (1 + points) ** -2.5) / points, times)
    assert_allclose(tail, scipy.stats.gamma.sf(times, 2.5), atol=1e-11)


def test_a_root_has_its_implicit_derivative():
    def cube_root(number):
        root = bisect(lambda x: x**3 > jax.lax.stop_gradient(number), jnp.array(1e-9), jnp.array(1e9))
        return as_root(lambda number, x: x**3 - number, number, root)

    assert_allclose(jax.value_and_grad(cube_root)(8.0), [2, 1 / 12], rtol=1e-13)


def test_a_slow_fixed_point_is_found_within_its_estimated_error():
    contraction = np.array([0.1, 0.9, 0.99, 0.9999])
    found = iterate(lambda x, _: contraction * x + 1, None, jnp.zeros(4), Control(tol=1e-9, max_iterations=200))
    assert found.error <= 1e-9
    assert_allclose(found.x, 1 / (1 - contraction), rtol=1e-8)
    stopped = iterate(lambda x, _: contraction * x + 1, None, jnp.zeros(4), Control(tol=1e-9, max_iterations=2))
    assert stopped.error > 1e-9


def test_a_fixed_point_has_its_implicit_derivative():
    def total(share):
        return as_fixed_point(lambda share, x: share * x + 1, 1, share, jnp.full(2, 10.0), jnp.ones(2)).sum()

    assert_allclose(jax.grad(total)(0.9), 2 / (1 - 0.9) ** 2, rtol=1e-8)


def test_a_derivative_that_does_not_converge_is_nan():
    assert np.isnan(jax.grad(lambda p: as_fixed_point(lambda p, x: x + p, 1, p, jnp.ones(2), jnp.ones(2)).sum())(0.0))
