"""A refusal's advice, when followed, gives an answer."""

import json
import re

import numpy as np
import pytest
from reference import with_approximations

import qjax as qj

WILD = qj.from_moments(1, 2)
TWO_TIMES = qj.discrete([0.5, 1.5], [0.5, 0.5])
POISSON = qj.exponential(rate=3)


def refusal(call):
    with pytest.raises((ValueError, qj.SolveError)) as failure:
        call()
    return str(failure.value)


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("decomposition", qj.Queue(POISSON, WILD, 4)),
        ("le-gall", qj.Queue(POISSON, WILD, 4, 12)),
        ("reduced", qj.Queue(POISSON, WILD, 4, 12, patience=1)),
        ("expansion", qj.Queue(POISSON, lambda n, phase: qj.exponential(rate=1.0 + n), 1, 5)),
        ("auto", qj.Queue(POISSON, TWO_TIMES, 4)),
        ("direct", qj.Queue(qj.exponential(rate=9000), WILD, 9100, 9100)),
        ("conditional", qj.Queue(qj.exponential(rate=9000), WILD, 9100, 9100)),
        ("conditional", qj.Queue(POISSON, WILD, 4, 10**12)),
    ],
)
@with_approximations
def test_the_method_that_is_named_solves_the_queue(method, model):
    advised = re.search(r"use method='([\w-]+)'", refusal(lambda: qj.solve(model, method)))[1]
    solution = qj.solve(model, advised)
    assert advised != method
    served = 1 - solution.loss_probability - solution.abandon_probability
    assert np.isclose(solution.throughput, served / model.arrival.mean, rtol=1e-8)


@pytest.mark.parametrize("question", ["wait_tail", "wait_asymptote"])
@with_approximations
def test_the_method_that_is_named_answers_the_question(question):
    model = qj.Queue(POISSON, WILD, 4)
    message = refusal(lambda: getattr(qj.solve(model, "reduced"), question)(1))
    solution = qj.solve(model, re.search(r"use method='([\w-]+)'", message)[1])
    # Far out, a wait's tail is one exponential at the exact rate, which Le Gall's asymptote has too.
    far = getattr(solution, question)([30, 31])
    assert np.isclose(far[1] / far[0], np.divide(*qj.solve(model).wait_tail([31, 30])), rtol=0.02)


def test_simulate_takes_a_model_that_no_method_does():
    model = qj.Queue(qj.exponential(rate=0.6), TWO_TIMES, 1, 60)
    assert "use simulate" in refusal(lambda: qj.solve(model))
    pollaczek_khinchine = 0.6 * (0.5**2 + 1.5**2) / 2 / (2 * (1 - 0.6))  # the room is as good as unlimited
    assert np.isclose(qj.simulate(model, 200_000).mean_wait, pollaczek_khinchine, rtol=0.03)


def test_simulate_takes_a_size_that_no_method_does():
    model = qj.Queue(POISSON, WILD, 4, 10**12, patience=1)
    assert "use simulate" in refusal(lambda: qj.solve(model))
    run, unlimited = qj.simulate(model, 200_000), qj.solve(qj.Queue(POISSON, WILD, 4, patience=1))
    for name in ("mean_wait", "abandon_probability", "utilization"):
        assert np.isclose(getattr(run, name), getattr(unlimited, name), rtol=0.04), name


@pytest.mark.parametrize(
    ("given", "advice", "followed"),
    [
        ("--servers 2", "give a capacity or a patience", "--servers 2 --capacity 12"),
        ("--servers 4 --method decomposition", "use --method auto", "--servers 4 --method auto"),
        (
            "--servers 4 --capacity 12 --method conditional --max-iterations 2",
            "raise --max-iterations",
            "--servers 4 --capacity 12 --method conditional --max-iterations 200",
        ),
        (
            "--servers 4 --capacity 12 --patience 1 --patience-cv 0",
            "give its mean as --patience",
            "--servers 4 --capacity 12 --patience 1",
        ),
        (
            "--servers 4 --capacity 12 --classes a=50%,b=50%",
            "allow no waiting",
            "--servers 4 --capacity 4 --classes a=50%,b=50%",
        ),
        ("--servers 4 --arrival-cv 2 --classes a=50%,b=50%", "a rate alone", "--servers 4 --classes a=50%,b=50%"),
    ],
)
def test_a_command_gives_advice_in_its_own_flags(cli, given, advice, followed):
    command = ("solve", "--arrival-rate", 3, "--service-mean", 1, "--service-cv", 2, "--json")
    code, output, errors = cli(*command, *given.split())
    assert (code > 0, output) == (True, "")
    assert advice in errors
    code, output, errors = cli(*command, *followed.split())
    assert (code, errors) == (0, "")
    assert json.loads(output)["exact"]


def test_discrete_service_with_sources_is_told_a_law_that_works():
    assert "from_moments(mean, 0.25)" in refusal(lambda: qj.solve(qj.Queue(POISSON, TWO_TIMES, 1, sources=3)))
    assert qj.solve(qj.Queue(POISSON, qj.from_moments(1, 0.25), 1, sources=3)).exact


def test_each_remedy_for_an_unstable_queue():
    message = refusal(lambda: qj.solve(qj.Queue(POISSON, WILD, 2)))
    assert "Add servers, or give a capacity or a patience" in message
    for changes in ({"servers": 4}, {"servers": 2, "capacity": 12}, {"servers": 2, "patience": 2}):
        assert qj.solve(qj.Queue(POISSON, WILD, **changes)).exact


def test_more_iterations_or_a_larger_tol():
    model = qj.Queue(POISSON, WILD, 4, 12)
    assert "raise max_iterations" in refusal(lambda: qj.solve(model, "conditional", max_iterations=2))
    assert qj.solve(model, "conditional", max_iterations=200).exact
    saturated = qj.Queue(qj.exponential(rate=1 - 1e-8), qj.exponential(rate=1), 1)
    assert "raise tol" in refusal(lambda: qj.solve(saturated))
    assert np.isclose(qj.solve(saturated, tol=1e-6).mean_wait, 1e8, rtol=1e-6)


def test_an_expansion_does_not_widen_where_rounding_rules_out_tol():
    saturated = qj.Queue(qj.exponential(rate=300 * (1 - 1e-8)), WILD, 300)
    assert qj.solve(saturated, "expansion", throw=False).iterations <= 6
    assert "raise tol" in refusal(lambda: qj.solve(saturated, "expansion"))
    assert np.isclose(qj.solve(saturated, "expansion", tol=1e-5).mean_in_queue, 2.5e8, rtol=1e-5)
