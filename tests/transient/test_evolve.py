"""`evolve` against a published day, dense matrices, a simulation and the steady state."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import day_by_state, day_simulation
from reference import DATA, slow

import qjax as qj
from qjax.metrics.measures import MEASURED

DAYS = json.loads((DATA / "days.json").read_text())
LAWS = {name: qj.PhaseType(**fields) for name, fields in DAYS["laws"].items()}
SMALL = DAYS["cases"][1]


def queue_of(case, **changed):
    case = case | changed
    service = LAWS[case["service"]].with_mean(case["mean"])
    return qj.Queue(qj.exponential(rate=case["rate"]), service, case["servers"], patience=case["patience"])


def metric(day, name, within):
    return day.service_level(within) if name == "service_level" else getattr(day, name)


@pytest.mark.parametrize("case", DAYS["cases"][:3], ids=["exponential", "two phases", "patience"])
def test_the_exact_reference_days(case):
    day = qj.evolve(queue_of(case), case["length"])
    assert day.exact is True
    assert day.status == qj.Status.OK
    assert day.error_estimate <= 1e-6
    for name in ("wait_probability", "mean_wait", "service_level", "mean_in_system", "abandon_probability"):
        assert_allclose(metric(day, name, case["within"]), case[name], rtol=1e-7, err_msg=name)
    assert_allclose(day.overall.mean_wait, np.average(case["mean_wait"], weights=case["rate"]), rtol=1e-7)
    assert_allclose(day.overall.service_level(0.5), np.average(case["service_level"], weights=case["rate"]), rtol=1e-7)
    assert_allclose(day.overall.mean_in_system, np.mean(case["mean_in_system"]), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this day is not solved exactly")
def test_the_simulated_reference_day_is_not_called_exact():
    case = DAYS["cases"][3]
    day = qj.evolve(queue_of(case), case["length"])
    assert day.exact is False
    for name, errors in case["standard_error"].items():
        assert (np.abs(metric(day, name, case["within"]) - np.array(case[name])) <= 4 * np.array(errors)).all(), name


@pytest.mark.parametrize(("seed", "within"), [(0, 0.4), (1, 2.7)])
def test_a_day_in_which_everything_changes(seed, within):
    """The laws' shapes, the patience and a room that falls below those present; closed and overloaded intervals."""
    rng = np.random.default_rng(seed)
    lengths, scale = rng.uniform(0.5, 2, 6), np.array([1, 4, 1, 0, 1, 1.0])
    servers, capacity, patience = np.array([2, 3, 0, 1, 3, 2]), np.array([5, 7, 3, 4, 4, 6]), rng.uniform(1, 9, 6)
    d1, switches = rng.uniform(0, 2, (6, 2, 2)), rng.uniform(0, 1, (6, 2, 2)) * (1 - np.eye(2))
    d0 = switches - np.eye(2) * (d1 + switches).sum(-1, keepdims=True)
    alpha, moves = rng.dirichlet(np.ones(3), 6), rng.uniform(0, 1, (6, 3, 3)) * (1 - np.eye(3))
    generator = moves - np.eye(3) * (moves.sum(-1) + 10 ** rng.uniform(-0.5, 0.7, (6, 3)))[..., None]
    queue = qj.Queue(qj.MarkovArrivals(d0, d1), qj.PhaseType(alpha, generator), 3, capacity, patience=patience)
    day = qj.evolve(queue, lengths, arrival_scale=scale, servers=servers)
    scale = scale[:, None, None]
    intervals = zip(lengths, scale * d0, scale * d1, alpha, generator, servers, capacity, 1 / patience)
    for name, right in day_by_state.solve([day_by_state.Interval(*each) for each in intervals], within).items():
        assert_allclose(metric(day, name, within), right, rtol=1e-6, atol=1e-9, err_msg=name)


def test_a_small_day_agrees_with_a_simulation():
    case, law = DAYS["cases"][2] | {"servers": [3, 1, 4, 2], "length": [2, 1, 3, 2]}, DAYS["laws"]["h2"]
    day = qj.evolve(queue_of(case), case["length"])
    intervals = list(zip(case["length"], case["rate"], case["mean"], case["servers"]))
    found = day_simulation.simulate(intervals, *map(np.array, law.values()), 1.5, 6000, case["patience"])
    for name, (value, error) in found.items():
        assert (np.abs(metric(day, name, 1.5) - value) < 4 * error).all(), name


BURSTS = qj.MarkovArrivals([[-5.3, 0.3], [0.2, -1.2]], [[5, 0], [0, 1]])
STEADY_QUEUES = {
    "forty servers": qj.Queue(qj.exponential(rate=34), LAWS["h2"], 40),
    "bursts and patience": qj.Queue(BURSTS, LAWS["h2"], 3, 9, patience=2),
    "blocking": qj.Queue(qj.from_moments(0.25, 0.8), LAWS["h2"], 3, 9, when_full="block"),
}


@pytest.mark.parametrize("name", [slow("forty servers"), "bursts and patience", slow("blocking")])
def test_a_long_constant_day_ends_in_steady_state(name):
    day, steady = qj.evolve(STEADY_QUEUES[name], [200, 200, 200, 7]), qj.solve(STEADY_QUEUES[name])
    for each in (*MEASURED, "service_level"):
        assert_allclose(metric(day, each, 0.2)[-1], metric(steady, each, 0.2), rtol=1e-6, atol=1e-12, err_msg=each)


@pytest.mark.parametrize("start", ["steady", slow("periodic")])
def test_a_start_is_what_a_long_run_up_leaves(start):
    count, case = 4, SMALL | {"servers": [3, 4, 2, 3]}
    order = np.tile(range(count), 40) if start == "periodic" else np.array([0] * 156 + [*range(count)])
    long = queue_of(case, **{name: np.array(case[name])[order] for name in ("rate", "mean", "servers")})
    day, run_up = qj.evolve(queue_of(case), 3, start), qj.evolve(long, 3)
    last = slice(25 * count, 26 * count) if start == "periodic" else slice(-count, None)
    for name in (*MEASURED, "service_level"):
        assert_allclose(metric(day, name, 0.5), metric(run_up, name, 0.5)[last], rtol=2e-6, err_msg=name)


def test_a_batch_of_days_and_of_deadlines():
    rates = np.array([SMALL["rate"], [2, 2, 0.3, 1]])
    days = qj.evolve(queue_of(SMALL, rate=rates), 3)
    assert days.mean_wait.shape == (2, 4)
    assert days.overall.mean_wait.shape == days.status.shape == (2,)
    assert_allclose(days.mean_wait[0], SMALL["mean_wait"], rtol=1e-7)
    assert_allclose(days.mean_wait[1], qj.evolve(queue_of(SMALL, rate=rates[1]), 3).mean_wait, rtol=1e-7)
    levels = days.service_level(np.array([0, 0.5])[:, None, None])
    assert_allclose(levels[0], 1 - days.wait_probability, rtol=1e-7)
    assert_allclose(levels[1, 0], SMALL["service_level"], rtol=1e-7)
    assert "mean_wait" in repr(days)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_nothing(unit):
    day = qj.evolve(queue_of(SMALL, rate=np.array(SMALL["rate"]) / unit, mean=np.array(SMALL["mean"]) * unit), 3 * unit)
    assert_allclose(day.mean_wait / unit, SMALL["mean_wait"], rtol=1e-7)
    assert_allclose(day.service_level(0.5 * unit), SMALL["service_level"], rtol=1e-7)


def differences(function, point, step=1e-4):
    return [(function(point + step * way) - function(point - step * way)) / (2 * step) for way in np.eye(len(point))]


def test_gradients_match_central_differences():
    def score(x):
        day = qj.evolve(queue_of(SMALL, rate=x[:4], mean=x[4:8], patience=x[8]), x[9:13], tol=1e-8)
        return day.overall.mean_wait + day.mean_response[1] + day.service_level(x[13])[2]

    point = np.array([*SMALL["rate"], *SMALL["mean"], 4, 3, 2, 3, 1, 0.5])
    ways = np.random.default_rng(0).uniform(-1, 1, (3, len(point)))
    right = differences(lambda moves: score(point + moves @ ways), np.zeros(len(ways)))
    assert_allclose(ways @ jax.grad(score)(point), right, rtol=1e-5, atol=1e-7)


def exponential_wait(rates, start="empty"):
    return qj.evolve(queue_of(DAYS["cases"][0], rate=rates), 3, start).overall.mean_wait


def test_the_gradient_of_a_periodic_day():
    point = np.array([1, 2, 0.7, 0.5])
    right = differences(lambda rates: exponential_wait(rates, "periodic"), point, 1e-3)
    assert_allclose(jax.grad(exponential_wait)(point, "periodic"), right, rtol=1e-4)


def test_jit_vmap_and_grad_compose_and_lower_for_cuda():
    rates = np.array([SMALL["rate"], [2, 2, 0.3, 1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(exponential_wait)))
    waits, slopes = both(rates)
    assert_allclose(waits, exponential_wait(rates), rtol=1e-6)
    assert_allclose(slopes[1], differences(exponential_wait, rates[1], 1e-3), rtol=1e-4)
    assert "custom_call" not in jax.export.export(both, platforms=["cuda"])(rates).mlir_module()


@pytest.mark.slow
def test_an_evolution_leaves_jit():
    day = jax.jit(lambda rates: qj.evolve(queue_of(DAYS["cases"][0], rate=rates), 3))(jnp.array(SMALL["rate"]))
    assert day.exact is True
    assert_allclose(day.service_level(0.5), DAYS["cases"][0]["service_level"], rtol=1e-7)


def test_a_line_that_outgrows_its_room_under_jit_is_no_answer():
    day = jax.jit(lambda rates: qj.evolve(queue_of(DAYS["cases"][0], rate=rates), 3))(jnp.array([400.0, 1, 1, 1]))
    assert day.status == qj.Status.NOT_CONVERGED
    assert np.isnan(day.mean_wait).all()


def test_a_closed_interval_holds_its_callers():
    """With no servers for a time T and then plenty, the mean wait is T / 2."""
    queue = qj.Queue(qj.exponential(rate=2), qj.exponential(mean=1), 1)
    day = qj.evolve(queue, [3, 1], servers=[0, 60], arrival_scale=[1, 0])
    assert_allclose([day.mean_wait[0], day.mean_in_queue[0], day.service_level(1)[0]], [1.5, 3, 1 / 3], rtol=1e-7)
    assert np.isnan(day.mean_wait[1])
    assert np.isnan(day.utilization[0])
    with pytest.warns(qj.QjaxWarning, match="wait for ever: keep a server"):
        assert qj.evolve(queue, [3, 1], servers=[4, 0]).overall.mean_wait == np.inf


@pytest.mark.parametrize(
    ("queue", "arguments", "message"),
    [
        (queue_of(SMALL), {"lengths": [3, -1, 3, 3]}, "lengths must be .* -1"),
        (queue_of(SMALL), {"lengths": [3, np.nan, 3, 3]}, "lengths must be .*undefined"),
        (queue_of(SMALL), {"lengths": None}, "lengths is missing"),
        (queue_of(SMALL), {"lengths": [3, 3]}, "lengths"),
        (queue_of(SMALL), {"start": "stedy"}, "steady"),
        (queue_of(SMALL), {"servers": [1, -1, 2, 2]}, "servers must be"),
        (queue_of(SMALL, servers=2, rate=[1, 4, 3, 1]), {"start": "periodic"}, "overloaded on average.*Add servers"),
        (queue_of(SMALL, servers=1), {"start": "steady"}, "no steady state to start from"),
        (qj.Queue(qj.exponential(rate=1), qj.coxian([2, 1], [[0.0], [0.5]]), 2), {}, "reaches phase 1 in only one"),
        (
            qj.Queue(qj.exponential(rate=1), qj.from_moments(1, 0), 2),
            {},
            "not solved with constant service: take a cv of 0.3",
        ),
        (
            qj.Queue(qj.exponential(rate=1), qj.exponential(rate=1), 2, sources=5),
            {},
            "not solved with sources: leave out sources",
        ),
    ],
)
def test_a_day_that_cannot_be_solved_says_why(queue, arguments, message):
    with pytest.raises((ValueError, qj.SolveError), match=message):
        qj.evolve(queue, **({"lengths": 3} | arguments))


def test_a_backlog_drains_as_the_matrix_exponential_says():
    levels = np.arange(80)
    generator = np.diag(np.full(79, 1.5), 1) + np.diag(np.minimum(levels[1:], 3.0), -1)
    generator -= np.diag(generator.sum(1))
    mean_of = scipy.integrate.quad_vec(lambda time: scipy.linalg.expm(generator * time)[20], 0, 4)[0] / 4
    day = qj.evolve(qj.Queue(qj.exponential(rate=1.5), qj.exponential(rate=1), 3), 4, start=20)
    assert_allclose(day.mean_in_system, mean_of @ levels, rtol=1e-6)
    assert_allclose(day.mean_wait, mean_of @ np.maximum(levels - 2, 0) / 3, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backlog", [2, 9])
@pytest.mark.parametrize("cv", [0.6, 2])
def test_a_backlog_is_what_gathers_in_a_full_room_without_servers(cv, backlog):
    laws, day = (qj.exponential(rate=3), qj.from_moments(1, cv)), {"lengths": [1, 2], "servers": [4, 5]}
    found = qj.evolve(qj.Queue(*laws, 1, 30), **day, start=backlog)
    gathered = qj.evolve(qj.Queue(*laws, 1, [backlog, 30, 30]), [30, 1, 2], servers=[0, 4, 5])
    for name in ("mean_wait", "mean_in_system", "mean_response", "throughput"):
        assert_allclose(getattr(found, name), getattr(gathered, name)[1:], rtol=1e-5, err_msg=name)
    assert_allclose(found.service_level(0.2), gathered.service_level(0.2)[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="31 customers at the start do not fit"):
        qj.evolve(qj.Queue(*laws, 1, 30), **day, start=31)
