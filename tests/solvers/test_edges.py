"""Derivatives at the edges of the parameters, beside differences of values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import every_method_and_room, slow, with_approximations

import qjax as qj

UNIT = qj.exponential(mean=1)


def one_sided(function, point, step, signs=1):
    """Return differences of the second order, from the side that each sign gives."""
    steps = np.diag(step * signs * np.ones(len(point)))
    at_point = function(point)
    columns = [(4 * function(point + h) - function(point + 2 * h) - 3 * at_point) / (2 * h.sum()) for h in steps]
    return np.stack(columns, -1)


def seeded_edges(seed):
    """Yield (load, first rate, second rate, continuation, arrival cv) at each kind of edge, and the side to go to."""
    rng = np.random.default_rng(seed)
    for edge in ("never", "always", "equal rates", "cv 1", "never, overloaded"):
        load, first, second, onward, cv = rng.uniform([0.5, 1.5, 0.1, 0.1, 1.2], [0.9, 3, 0.6, 0.9, 2])
        onward = {"never": 0, "never, overloaded": 0, "always": 1}.get(edge, onward)
        point = [load + 0.6 * ("overloaded" in edge), first, first if edge == "equal rates" else second, onward, cv]
        point[-1] = 1 if edge == "cv 1" else cv
        yield np.array(point, float), np.array([1, 1, 1, -1 if edge == "always" else 1, 1])


def check_edges(method, servers, capacity, patience=None, seed=0):
    for point, signs in seeded_edges(seed):
        if point[0] > 1 and capacity is None and patience is None:
            continue
        unit_rate = servers / (1 / point[1] + point[3] / point[2])

        def metrics(p, unit_rate=unit_rate):
            laws = qj.from_moments(1 / (p[0] * unit_rate), p[4], phases=2), qj.coxian([p[1], p[2]], [p[3]])
            solution = qj.solve(qj.Queue(*laws, servers, capacity, patience=patience), method, tol=1e-11)
            return solution.mean_in_system + solution.mean_wait + 10 * solution.loss_probability

        expected = one_sided(metrics, point, 2e-6, signs)
        assert_allclose(jax.grad(metrics)(point), expected, rtol=2e-4, atol=1e-5 * np.abs(expected).max())


@with_approximations
@pytest.mark.parametrize(
    ("method", "capacity"),
    [run if run == ("expansion", 60) else slow(*run) for run in every_method_and_room(60)],
)
def test_each_method_at_the_edges(method, capacity):
    check_edges(method, 4, capacity)


@pytest.mark.parametrize(
    ("servers", "capacity", "patience"),
    [slow(30, 300, None), slow(90, 400, None), slow(30, None, 5.0), slow(90, None, 5.0), slow(90, None, None)],
)
def test_auto_at_the_edges_on_both_sides_of_40_servers(servers, capacity, patience):
    check_edges("auto", servers, capacity, patience, seed=servers)


def slow_service(rate, second_rate, servers, capacity, patience=None):
    return lambda p: qj.Queue(
        qj.exponential(rate=rate), qj.coxian([2, second_rate], [p]), servers, capacity, patience=patience
    )


def pauses(rate, servers, capacity, patience=None):
    return lambda p: qj.Queue(qj.coxian([rate, rate / 300], [p]), UNIT, servers, capacity, patience=patience)


def bursts(p):
    arrivals = qj.MarkovArrivals(jnp.array([[-1 - p, p], [0.05, -50.05]]), [[1, 0], [0, 50]])
    return qj.Queue(arrivals, UNIT, 30, 50)


NEVER_ENTERED = {
    "long room": slow_service(2, 0.4, 4, 200),
    "very long room": slow_service(1, 0.02, 1, 3000),
    "short room": slow_service(0.4, 0.02, 1, 60),
    "patience": slow_service(2, 0.4, 4, 200, 50.0),
    "past the cut-off": slow_service(1, 0.02, 1, None, 200.0),
    "a pause in overload": pauses(8, 4, 150),
    "a pause under the floor": pauses(900, 1000, 1100),
    "a burst": bursts,
}
QUICK = [("long room", "expansion"), ("very long room", "expansion"), ("patience", "direct")]


@pytest.mark.parametrize(
    ("case", "method"),
    [
        run if run in QUICK else slow(*run)
        for run in ((case, method) for case in NEVER_ENTERED for method in ("direct", "expansion"))
    ],
)
@pytest.mark.parametrize("of_the_wait", [False, slow(True)])
@pytest.mark.filterwarnings("ignore:this queue is so lightly loaded")  # nobody waits until a burst comes
def test_the_chance_of_entering_a_phase_that_is_never_entered(case, method, of_the_wait):
    def measure(p, method):
        solution = qj.solve(NEVER_ENTERED[case](p[0]), method, tol=1e-11)
        return solution.wait_tail(0.01) if of_the_wait else solution.mean_in_system

    expected = one_sided(lambda p: measure(p, "direct"), np.zeros(1), 1e-8)
    assert_allclose(jax.grad(measure)(np.zeros(1), method), expected, rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, slow(jax.jit)])
def test_a_long_room_at_a_continuation_probability_of_0_is_as_an_unlimited_one(transform):
    """Pollaczek and Khinchine's mean queue, which a room of a million places does not change."""

    def closed_form(p):
        mean, second = 1 / 2 + p / 0.02, 2 / 4 + p * (2 / (2 * 0.02) + 2 / 0.02**2)
        return second / (2 * (1 - mean))

    def queue(p):
        return qj.solve(slow_service(1, 0.02, 1, 10**6)(p), "expansion").mean_in_queue

    assert_allclose(transform(jax.grad(queue))(0.0), jax.grad(closed_form)(0.0), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["conditional", "takahashi-takami"])
def test_an_iteration_resolves_both_a_mean_and_a_tiny_loss(method):
    def measures(p, method):
        solution = qj.solve(slow_service(0.4, 0.02, 1, 60)(p), method)
        return jnp.stack([solution.mean_in_queue, solution.loss_probability])

    assert_allclose(jax.jacrev(measures)(0.0, method), jax.jacrev(measures)(0.0, "direct"), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_that_needs_levels_whose_mass_underflows_is_nan_and_warns(derivative):
    model = slow_service(0.2, 0.0002, 1, 4000, 1e7)
    with pytest.warns(qj.QjaxWarning, match="derivatives of a queue are NaN"):
        assert np.isnan(derivative(lambda p: qj.solve(model(p)).mean_in_system)(0.0))


@pytest.mark.parametrize("method", ["direct", slow("expansion")])
@pytest.mark.parametrize("capacity", [1e7, 1e13, 1e15])
def test_an_overloaded_room_of_any_length(method, capacity):
    """Its free places are an M/M/1 queue with the roles of arrivals and completions exchanged."""

    def solved(rate):
        solution = qj.solve(qj.Queue(qj.exponential(rate=rate), UNIT, 3, capacity), method)
        return jnp.stack([solution.mean_in_queue, solution.mean_wait, solution.loss_probability, solution.throughput])

    free_places_slope = -3 / (4 - 3) ** 2
    assert_allclose(jax.jacrev(solved)(4.0), [-free_places_slope, -free_places_slope / 3, 3 / 16, 0], atol=1e-8)


def test_a_class_whose_rate_is_0():
    def queue(rates):
        return qj.solve(qj.PriorityQueue(rates, UNIT, 1)).overall.mean_in_queue

    for rates in ([0.5, 0], [0, 0.5]):
        assert_allclose(jax.grad(queue)(np.array(rates)), [3, 3], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("patience", [None, 2.0])
def test_every_overall_result_beside_classes_whose_rate_is_0(patience):
    def results(rates):
        solution = qj.solve(qj.PriorityQueue(rates, qj.from_moments(1, 2), 3, patience=patience))
        whole = solution.overall
        scalars = [whole.mean_wait, whole.mean_response, whole.abandon_probability, solution.mean_in_queue[0]]
        return jnp.stack([*scalars, whole.service_level(0.5), whole.wait_quantile(0.9)])

    rates = np.array([0, 1.0, 0, 1])
    assert_allclose(jax.jacrev(results)(rates), one_sided(results, rates, 1e-4), atol=2e-6)
