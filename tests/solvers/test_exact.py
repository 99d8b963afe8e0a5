"""The exact methods against an independent solver."""

import pytest
from numpy.testing import assert_allclose
from reference import CASES, EXACT, assert_matches, queue, slow, state_dependent

import qjax as qj

WIDE = "four phases each, 16 servers"
BLOCKS = ["M/E5/3", "E2/E2/2", "cyclic laws", "blocked source", "impatient, overloaded, unlimited"]
RUNS = [(method, case["name"]) for method in ("direct", "conditional") for case in EXACT["cases"]]
RUNS = [run for run in RUNS if run != ("direct", WIDE)] + [("takahashi-takami", name) for name in BLOCKS]
BOTH_WAYS = ("M/M/3/12, load exactly 1", "H2/H2/16", "stiff service", "impatient, overloaded, unlimited")


def is_a_further_size(method, name):
    return "four phases each" in name or (method == "conditional" and name.startswith(("H2/H2/32", "H2/E4")))


@pytest.mark.parametrize(("method", "name"), [slow(*run) if is_a_further_size(*run) else run for run in RUNS])
def test_reference_case(method, name):
    case, solution = CASES[name], qj.solve(queue(name), method)
    assert (solution.method, solution.exact, solution.status) == (method, True, qj.Status.OK)
    assert_matches(solution, case["expect"])
    if "times" in case and (method == "conditional" or (method == "direct" and name in BOTH_WAYS)):
        for question in ("wait_tail", "service_level"):
            assert_allclose(getattr(solution, question)(case["times"]), case["expect"][question], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "place"),
    [(method, place) for method in ("direct", "conditional") for place in range(3)] + [("takahashi-takami", 2)],
)
def test_state_dependence(method, place):
    assert_matches(qj.solve(state_dependent()[place], method), EXACT["state_dependent"][place]["expect"])


def test_stiff_laws_at_load_099_need_fewer_passes_than_the_paper():
    case = EXACT["large"][0]
    solution = qj.solve(queue(case["name"]), "conditional")
    assert_matches(solution, case["expect"], 1e-6)
    assert 10 * solution.iterations < 500


@pytest.mark.parametrize("method", ["direct", "conditional"])
def test_coupled_laws_with_unlimited_room_are_the_limit_of_a_large_one(method):
    def arrival(n, busy):
        return qj.coxian([5 / (1 + busy[1]), 3], [0.2 + 0.02 * (n > 5)])

    service = state_dependent()[2].service
    with pytest.warns(qj.QjaxWarning, match="steady_from = 8 holds it there"):
        unlimited = qj.solve(qj.Queue(arrival, service, 4, steady_from=8), method)
    with pytest.warns(qj.QjaxWarning, match="steady_from = 8 holds it there"):
        finite = qj.solve(qj.Queue(arrival, service, 4, 120, steady_from=8), "direct")
    assert_allclose(unlimited.mean_wait, finite.mean_wait, rtol=1e-8)
