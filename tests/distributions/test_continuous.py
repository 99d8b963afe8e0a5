"""Phase-type laws that follow a SciPy distribution."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import qjax as qj
from qjax.distributions.continuous import FAMILIES, scipy_law


@pytest.mark.parametrize("cv", [0.3, 0.6, 1.2, 4])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_is_followed_with_its_mean_and_cv(family, cv):
    right = scipy_law(family, cv)
    law, times = qj.from_distribution(right), np.maximum(right.ppf([0.01, 0.3, 0.6, 0.9, 0.999]), right.mean() / 100)
    assert_allclose([law.mean, law.cv, right.std() / right.mean()], [right.mean(), cv, cv], rtol=1e-9)
    assert_allclose(law.cdf(times), right.cdf(times), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "cv"), [("lognormal", 1.2), ("weibull", 0.5)])
def test_twice_the_phases_leave_the_mean_wait(family, cv):
    laws = [qj.from_distribution(scipy_law(family, cv), phases=phases).with_mean(1) for phases in (None, 48)]
    waits = [qj.solve(qj.Queue(qj.exponential(rate=45), law, 50), tol=1e-4).mean_wait for law in laws]
    assert_allclose(*waits, rtol=1e-3)


@pytest.mark.parametrize("law", [scipy.stats.uniform(0, 2), scipy.stats.uniform(9, 3), scipy.stats.expon(5, 3)])
def test_a_law_that_cannot_be_followed_warns_and_keeps_its_moments(law):
    with pytest.warns(qj.QjaxWarning, match="cannot follow"):
        close = qj.from_distribution(law)
    assert_allclose([close.mean, close.cv], [law.mean(), law.std() / law.mean()], rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "message", "remedy"),
    [
        (scipy.stats.norm(5, 2), "negative times.*truncnorm", scipy.stats.truncnorm(-2.5, np.inf, 5, 2)),
        (scipy.stats.pareto(1.5), "infinite variance.*truncpareto", scipy.stats.truncpareto(1.5, 100)),
        (scipy.stats.lognorm, "frozen", scipy.stats.lognorm(1)),
        (scipy.stats.lognorm([1, 2]), "one valid value", scipy.stats.lognorm(2)),
        (scipy.stats.poisson(3), "with a density", scipy.stats.gamma(3)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot follow")
def test_what_is_no_law_of_times_is_refused_with_advice_that_works(law, message, remedy):
    one = qj.exponential(mean=1)
    for use in (qj.from_distribution, lambda patience: qj.Queue(one, one, 1, patience=patience).patience):
        with pytest.raises(ValueError, match=message):
            use(law)
        assert use(remedy).cdf(1e9) == pytest.approx(1)


def test_a_lognormal_mean_may_be_an_array_or_traced():
    assert_allclose(qj.lognormal([2, 3], 1.2).mean, [2, 3])
    assert jax.grad(lambda mean: qj.lognormal(mean, 1.2).moment(2))(3.0) == pytest.approx(6 * (1 + 1.2**2))
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda cv: qj.lognormal(1, cv).mean)(1.2)


@pytest.mark.slow
def test_a_family_is_an_axis_a_column_and_an_option(cli):
    queue = {"arrival_rate": 0.5, "service_mean": 1, "service_cv": 0.5, "servers": 1, "answer_within": 1.5}
    table = qj.sweep(**queue, service_family=[None, "gamma", "lognormal"], tol=1e-4)
    assert table.service_family.tolist() == ["", "gamma", "lognormal"]
    assert_allclose(table.mean_wait, 0.625)  # Pollaczek and Khinchine
    assert table.service_level[0] == pytest.approx(table.service_level[1]) != pytest.approx(table.service_level[2])
    rows = qj.solve_table(pd.DataFrame(queue | {"Service family": ["Lognormal", "normal"]}), tol=1e-4)
    assert (rows.service_level[0], rows.status[1]) == (pytest.approx(table.service_level[2]), "invalid")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in queue.items()]
    assert f",{table.service_level[2]:.6f}"[:-1] in cli("solve", *flags, "--service-family=lognormal", "--tol=1e-4")[1]
    assert "did you mean 'weibull'" in cli("solve", *flags, "--service-family=weibul")[2]


@pytest.mark.filterwarnings("ignore:a law of .* phases cannot follow")
@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.truncnorm(-0.7 / 0.3, np.inf, 0.7, 0.3),  # whose support begins a rounding error below 0
        scipy.stats.rv_histogram(([4, 3, 2, 1], [0, 1, 2, 4, 8]), density=False),
        scipy.stats.make_distribution(scipy.stats.gamma)(a=2.5),
        scipy.stats.truncate(scipy.stats.Normal(mu=3, sigma=2), lb=0),
    ],
    ids=["truncnorm", "histogram", "made", "truncated"],
)
def test_every_kind_of_scipy_law_is_a_service_and_a_patience(law):
    variance = law.variance() if hasattr(law, "variance") else law.var()
    close = qj.from_distribution(law)
    assert_allclose([close.mean, close.cv], [law.mean(), np.sqrt(variance) / law.mean()], rtol=1e-8)
    queue = qj.Queue(qj.exponential(rate=3), qj.exponential(rate=1), 2, patience=law)
    assert_allclose(qj.solve(queue).mean_wait, qj.simulate(queue, 100_000).mean_wait, rtol=0.04)
