"""Closed forms, and numbers that others have published."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from reference import markov_pmf, queue

import qjax as qj

UNIT = qj.exponential(mean=1)


@pytest.mark.parametrize(
    ("phases", "wait", "no_wait", "number", "quantiles"),
    [(1, 1.1161, 0.3751, 28.567, [3.4390, 4.8783, 8.2209]), (2, 0.9777, 0.4099, 26.700, [3.0753, 4.4048, 7.4924])],
)
def test_de_smit(phases, wait, no_wait, number, quantiles):
    p = (24 + np.sqrt(468)) / 54
    solution = qj.solve(
        qj.Queue(qj.erlang(phases, mean=1 / 13.5), qj.hyperexponential([p, 1 - p], [3 * p, 1.5 * (1 - p)]), 15)
    )
    assert_allclose([solution.mean_wait, 1 - solution.wait_probability], [wait, no_wait], atol=6e-5)
    assert_allclose(solution.mean_in_system, number, atol=6e-4)
    assert_allclose(solution.wait_quantile([0.9, 0.95, 0.99]), quantiles, atol=3e-4)
    assert solution.wait_quantile([0.1, 0.2, 0.3]).tolist() == [0, 0, 0]


def test_octave_queueing():
    solution = qj.solve(qj.Queue(qj.exponential(rate=3), qj.exponential(rate=2), 2, 5))
    found = [solution.pmf(0), solution.loss_probability, solution.mean_in_system / 10, solution.mean_wait]
    assert_allclose(found, [0.179334, 0.085113, 0.200595, 0.230857], atol=1e-6)


def test_pyworkforce():
    calls, handling = qj.exponential(rate=100 / 30), qj.exponential(mean=3)
    patient = qj.solve(qj.Queue(calls, handling, 14))
    assert_allclose([patient.wait_probability, patient.service_level(1 / 3)], [0.1741319336, 0.8883500192], atol=1e-10)
    hasty = qj.solve(qj.Queue(calls, handling, 14, patience=5))
    assert_allclose(hasty.wait_probability, 0.14526, atol=6e-6)
    assert_allclose([hasty.abandon_probability, hasty.service_level(1 / 3)], [0.013984, 0.916792], atol=6e-7)


@pytest.mark.parametrize(
    ("servers", "offered", "waits"), [(500, 487, 0.4464745453), (144, 143, 0.9012833014), (10_000, 9_900, 0.2227769289)]
)
def test_erlang_c_does_not_overflow(servers, offered, waits):
    assert_allclose(qj.solve(qj.Queue(qj.exponential(rate=offered), UNIT, servers)).wait_probability, waits, atol=1e-10)


@pytest.mark.parametrize("capacity", [10**6, 10**12])
def test_overloaded_loss(capacity):
    assert_allclose(qj.solve(qj.Queue(qj.exponential(rate=2.5), UNIT, 1, capacity)).loss_probability, 0.6, rtol=1e-12)


@pytest.mark.parametrize("method", ["direct", "conditional"])
def test_markov_distribution(method):
    solution, expected = qj.solve(qj.Queue(qj.exponential(rate=4), UNIT, 3, 12), method), markov_pmf(4, 3, 12)
    for function in (solution.pmf, solution.arrival_pmf):
        assert_allclose(function(np.arange(-1, 15)), np.r_[0, expected, 0, 0], rtol=1e-10)
    assert_allclose(solution.queue_tail([0, 2, 9, 10]), [1, expected[5:].sum(), expected[12], 0], rtol=1e-10)


@pytest.mark.parametrize("method", ["direct", "conditional"])
@pytest.mark.parametrize("load", [0.3, 0.999])
def test_pollaczek_khinchine(method, load):
    solution = qj.solve(qj.Queue(qj.exponential(rate=load), qj.from_moments(1, 3), 1), method)
    assert_allclose(solution.mean_wait, load * 10 / (2 * (1 - load)), rtol=1e-8)


@pytest.mark.parametrize("method", ["direct", "conditional"])
def test_renewal_arrivals_and_exponential_service(method):
    """In G/M/c a delayed wait is exponential, and arrivals see a geometric tail."""
    gap, servers = qj.from_moments(1 / 3.4, 2), 4
    rates = -np.diag(gap.generator)
    root = scipy.optimize.brentq(
        lambda x: gap.initial @ (rates / (rates + servers * (1 - x))) - x, 0, 0.9999, xtol=1e-15
    )
    solution = qj.solve(qj.Queue(gap, UNIT, servers), method)
    assert_allclose(
        [solution.tail_decay, solution.wait_probability / solution.mean_wait], [root, servers * (1 - root)], rtol=1e-8
    )
    n = np.array([4, 5, 50, 1000])
    assert_allclose(solution.arrival_pmf(n), solution.wait_probability * (1 - root) * root ** (n - 4), rtol=1e-7)


def test_a_sharply_peaked_wait_at_any_time():
    """In a long, overloaded room the wait is a mix of Erlang laws of a thousand stages."""
    solution, shares = qj.solve(qj.Queue(qj.exponential(rate=8), UNIT, 4, 1000)), markov_pmf(8, 4, 1000)[:-1]

    def tail(t):
        return scipy.stats.gamma.sf(np.array(t)[..., None], np.arange(1, 997), scale=1 / 4) @ shares[4:] / shares.sum()

    times = np.geomspace(100, 1e5, 32)
    assert_allclose(solution.wait_tail(times), tail(times), rtol=0, atol=1e-7)
    assert_allclose(tail(solution.wait_quantile([0.01, 0.5, 0.999])), [0.99, 0.5, 0.001], rtol=1e-6)


def test_takahashi_and_takami_roots():
    load, two = np.array([0.3, 0.6, 0.9]), qj.erlang(2, mean=1)
    limit = qj.limiting_distribution(qj.Queue(qj.exponential(rate=2 * load), two, 2))
    assert_allclose(1 / limit.tail_decay, 8 / (load * (load + 4 + np.sqrt(load**2 + 8 * load))), rtol=1e-12)
    busy, shares = limit.states()
    assert_allclose(shares[:, 0] @ busy / 2, limit.service_phase, rtol=1e-12)
    both = queue("E2/E2/2")
    load = both.service.mean / both.arrival.mean / 2
    assert_allclose(qj.solve(both, "takahashi-takami").tail_decay, load**2, rtol=1e-12)


@pytest.mark.parametrize(("load", "level"), [(0.3, 5), (0.6, 10), (0.9, 41)])
def test_takahashi_and_takami_table_1(load, level):
    solution = qj.solve(qj.Queue(qj.exponential(rate=3 * load), qj.erlang(5, mean=1), 3), "takahashi-takami")
    assert np.argmax(1 - np.cumsum(solution.pmf(np.arange(60))) < 1e-3) == level
