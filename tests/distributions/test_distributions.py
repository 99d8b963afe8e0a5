import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qjax as qj


@given(st.floats(1e-6, 1e6), st.floats(0.1, 30))
def test_two_moments_are_matched_with_the_fewest_phases(mean, cv):
    law = qj.from_moments(mean, cv)
    assert_allclose([law.mean, law.cv], [mean, cv], rtol=1e-8)
    assert len(law.initial) == (2 if cv > 1 else 1 if cv == 1 else max(np.ceil(1 / cv**2 - 1e-9), 2))


@given(st.floats(0.4, 5), st.floats(0.5, 20))
def test_three_moments_are_matched(cv, excess):
    skewness = max(cv - 1 / cv, 0) + excess
    law = qj.from_moments(2, cv, skewness)
    assert_allclose([law.mean, law.cv, law.skewness], [2, cv, skewness], rtol=1e-7)


def test_three_moments_of_a_two_phase_law_need_two_phases():
    law = qj.hyperexponential([0.3, 0.7], [0.5, 4])
    assert_allclose(qj.from_moments(law.mean, law.cv, law.skewness).cdf([0.1, 1, 5]), law.cdf([0.1, 1, 5]))


def test_balanced_means():
    law = qj.from_moments(3, 2)
    assert_allclose(law.initial / -np.diag(law.generator), [1.5, 1.5])


@pytest.mark.parametrize("times", [np.array([-1, 0, 0.3, 4]), np.linspace(-1, 30, 50)])
def test_erlang_is_a_gamma_law(times):
    law, gamma = qj.erlang(5, mean=2), scipy.stats.gamma(5, scale=0.4)
    assert_allclose([law.cdf(times), law.pdf(times)], [gamma.cdf(times), gamma.pdf(times)], rtol=1e-9, atol=1e-15)
    assert_allclose([law.moment(k) for k in range(5)], [gamma.moment(k) for k in range(5)])


def test_stiff_cdf():
    t = np.geomspace(1e-6, 1e5, 12)
    expected = 0.5 * -np.expm1(-1e5 * t) + 0.5 * -np.expm1(-1e-4 * t)
    assert_allclose(qj.hyperexponential([0.5, 0.5], [1e5, 1e-4]).cdf(t), expected, rtol=1e-9)


def test_laws_are_immutable_batched_pytrees():
    law = qj.from_moments([1, 2, 3], [[0.6], [2]])
    assert_allclose(jax.jit(lambda law: law.cv)(law), [[0.6] * 3, [2] * 3])
    with pytest.raises(AttributeError):
        law.initial = 0


@pytest.mark.parametrize(
    ("name", "cv"), [("H-3", 1.46), ("H-4", 3.024), ("H-8", 2.999), ("pareto-like", 13.77), ("four-phase-2.5", 2.5)]
)
def test_presets_have_the_papers_cv(name, cv):
    assert_allclose([qj.presets.get(name).mean, qj.presets.get(name).cv], [1, cv], rtol=5e-4)


EXP = qj.exponential(rate=1)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: qj.exponential(rate=-1), "rate"),
        (lambda: qj.exponential(rate=np.nan), "rate"),
        (lambda: qj.exponential(rate=1, mean=1), "one of"),
        (lambda: qj.hyperexponential([0.5, 0.4], [1, 2]), "probs"),
        (lambda: qj.coxian([1, 2], [0.5, 0.5]), "continue_probs"),
        (lambda: qj.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: qj.MarkovArrivals([[-1]], [[2]]), "d1"),
        (lambda: qj.from_moments(1, 2, 1), "skewness"),
        (lambda: qj.from_moments(1, 1e-6), "limit of 256"),
        (lambda: qj.Queue(EXP, EXP, 14.01), "servers"),
        (lambda: qj.Queue(EXP, EXP, 4, 3), "capacity"),
        (lambda: qj.Queue(EXP, 2.0, 4), "service"),
        (lambda: qj.Queue(EXP, EXP, 4, when_full="loose"), "did you mean 'lose'"),
        (lambda: qj.Queue(EXP, lambda n, phase: EXP, 4), "steady_from"),
        (lambda: qj.Queue(qj.erlang(2, mean=1), EXP, 4, sources=9), "sources"),
        (lambda: qj.solve(qj.Queue(EXP, EXP, 4), "drect"), "did you mean 'direct'"),
    ],
)
def test_a_mistake_is_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()


def test_rounding_is_accepted():
    assert qj.Queue(EXP, EXP, 14.0).servers == 14
    assert_allclose(qj.hyperexponential([0.5, 0.5 - 5e-10], [1, 2]).initial.sum(), 1, rtol=1e-15)
