"""What the engine decides, tested without compiling: methods, widths, error estimates and chunks."""

import numpy as np
import pytest

import qjax as qj
from qjax.engine import accuracy
from qjax.engine.accuracy import ExactFallback
from qjax.engine.batching import Requests, plan
from qjax.engine.evaluation import evaluate
from qjax.engine.refinement import USUAL_PACE, Solves, refine
from qjax.engine.selection import able_methods, select
from qjax.metrics.error_estimate import ZEROED, Estimate, estimate
from qjax.metrics.measures import METRICS
from qjax.model import features
from qjax.model.chain import Shape
from qjax.model.priority import build_problem
from qjax.numerics import devices
from qjax.solvers import direct, expansion
from qjax.solvers.cost import Sizes
from qjax.solvers.expansion.terms import count_terms, highest_degree
from qjax.solvers.expansion.widths import widths_for
from qjax.solvers.extrapolation import limit
from qjax.solvers.options import Need, Options
from qjax.solvers.registry import METHODS


def shape_of(phases, **facts):
    in_a_row = tuple((phase, phase + 1) for phase in range(phases - 1)) if phases > 2 else ()
    return Shape(arrival_phases=1, channels=1, service_phases=phases, service_moves=in_a_row, **facts)


def sizes_of(servers, capacity, job=1, terms=0, capacities_per_lane=1):
    numbers = {"servers": servers, "steady_from": servers, "levels": np.add(capacity, 1), "terms": terms}
    numbers |= {"capacities_per_lane": capacities_per_lane, "job_lanes": -(-job // np.array(capacities_per_lane))}
    numbers |= {"load": 0.9, "patience": 2.0, "least": 0, "growth": 1}
    numbers = {"cells": 0} | numbers
    return Sizes(**dict(zip(numbers, np.broadcast_arrays(*map(np.atleast_1d, numbers.values())))))


def order(phases, servers, job=1, abstract=False, extra=()):
    methods = able_methods("auto", frozenset({features.FINITE_ROOM, *extra}))
    selection = select(methods, shape_of(phases), sizes_of(servers, 2 * servers, job), Options(job_size=job), abstract)
    return [METHODS[place].name for place in selection.order[0] if place >= 0]


@pytest.mark.parametrize(
    ("phases", "servers", "job", "first"),
    [
        (1, 100_000, 1, "direct"),
        (2, 40, 10**6, "direct"),
        (2, 41, 10**6, "expansion"),
        (4, 3, 1, "direct"),
        (4, 3, 3200, "expansion"),
        (12, 8, 1, "expansion"),
        (256, 10_000, 1, "expansion"),
    ],
)
def test_auto_follows_the_rule_of_the_manual(phases, servers, job, first):
    assert order(phases, servers, job)[0] == first


def test_an_approximation_comes_last_and_only_what_fits_is_listed():
    assert order(3, 30, job=1000)[-1] == "reduced"
    assert order(8, 500) == ["expansion", "reduced"]
    assert order(8, 500, extra=[features.VARYING_SERVICE]) == ["reduced"]


def test_under_jit_a_quick_exact_method_goes_before_the_expansion():
    assert order(2, 100, job=1000)[0] == "expansion"
    assert order(2, 100, job=1000, abstract=True)[0] == "direct"


def errors_of(size, strict=None):
    return Estimate(None, np.array([size]), np.array([strict or size]), np.array([size]), None)


@pytest.mark.parametrize(
    ("seconds", "memory", "options", "enough"),
    [
        (5, 0, Options(), 1e-9),
        (5, 0, Options(job_size=3), 1e-6),
        (11, 0, Options(), 1e-6),
        (61, 0, Options(), 1e-3),
        (11, 3e9, Options(), 1e-3),
        (np.inf, 0, Options(tol=1e-11), 1e-11),
        (5, 0, Options(tol=1e-2), 1e-2),
    ],
)
def test_the_error_that_is_enough_follows_the_cost_of_an_exact_method(seconds, memory, options, enough):
    fallback = ExactFallback(np.array([seconds]), np.array([memory]))
    assert accuracy.is_enough(options, errors_of(0.9 * enough), fallback).all()
    assert not accuracy.is_enough(options, errors_of(1.1 * enough), fallback).any()


def test_a_tiny_probability_sends_only_a_small_job_to_an_exact_method():
    fallback, errors = ExactFallback(np.array([1.0]), np.zeros(1)), errors_of(1e-10, strict=0.5)
    assert not accuracy.is_enough(Options(), errors, fallback).any()
    assert accuracy.is_enough(Options(job_size=1000), errors, fallback).all()


@pytest.mark.parametrize(
    ("need", "job", "terms", "seconds", "goes_on"),
    [
        (Need.NONE, 1, 64, 0.001, False),
        (Need.IF_CHEAP, 10**6, 64, 0.01, True),
        (Need.IF_CHEAP, 10**6, 128, 0.01, False),
        (Need.IF_CHEAP, 1, 128, 0.01, True),
        (Need.IF_CHEAP, 1, 256, 0.01, False),
        (Need.REQUIRED, 1, 1024, 10, True),
        (Need.REQUIRED, 1000, 1024, 10, False),
    ],
)
def test_what_a_further_width_may_cost(need, job, terms, seconds, goes_on):
    nothing_exact = ExactFallback(np.array([np.inf]), np.zeros(1))
    step = accuracy.Widening(np.array([terms]), np.array([seconds]), optional_terms=np.array([128]), error=np.ones(1))
    assert accuracy.may_widen(Options(job_size=job), np.array([need]), step, nothing_exact).tolist() == [goes_on]


@pytest.mark.parametrize("rows", [1, 2, 7, 40])
@pytest.mark.parametrize("cap", [1, 2, 3, 6, 9])
def test_each_width_under_a_cap_adds_a_degree(rows, cap):
    degrees = [highest_degree(rows, 100, terms) for terms in widths_for(rows, 100, cap)]
    assert degrees[-1] == cap
    assert (np.diff(degrees) > 0).all()


def test_a_cap_of_the_servers_ends_with_the_exact_chain():
    assert widths_for(3, 9, 9)[-2:] == (count_terms(3, 9),) * 2


class Geometric:
    """Rows whose error is `paces` to the power of the step. The last row needs more levels at first."""

    def __init__(self, paces, tol):
        self.paces, self.tol, self.short, self.final = np.array(paces), tol, True, {}

    def solve(self, rows, steps):
        truncated = (rows == len(self.paces) - 1) & self.short
        values = np.where(truncated, np.nan, 1 + self.paces[rows] ** steps)[:, None]
        return Solves(values, np.zeros(len(rows), bool), np.full(len(rows), USUAL_PACE), truncated)

    def enlarge(self, rows):
        self.short &= len(rows) == 0
        return np.ones(len(rows), bool)

    def review(self, latest):
        self.final |= zip(latest.rows.tolist(), zip(latest.values[:, 0], latest.errors[:, 0]))
        return latest.errors[:, 0] > self.tol


def test_refinement_stops_each_row_with_an_estimate_that_holds():
    client = Geometric([0.01, 0.3, -0.4, 0.6, 0.1], tol=1e-6)
    refine(client, first=np.zeros(5, int), last=np.full(5, 2))
    assert len(client.final) == 5
    for value, error in client.final.values():
        assert abs(value - 1) <= error <= 1e-6
        assert error > 1e-9


def test_a_negligible_wait_is_zeroed_and_a_failed_solve_has_no_estimate():
    values = np.ones((2, len(METRICS)))
    values[0, [METRICS.index("wait_probability"), METRICS.index("mean_wait")]] = 1e-30
    values[1] = np.nan
    errors = estimate(values, np.where(values < 1, 1e-29, 1e-12), np.zeros(2), np.array(METRICS))
    assert errors.error.tolist() == [ZEROED, np.inf]
    assert np.array(METRICS)[errors.zeroed[0]].tolist() == ["mean_wait"]
    assert errors.lenient[0] < 1e-9


def requests(method, shape, sizes, groups=None, first=0):
    numbers = first + np.arange(len(sizes.servers))
    return Requests(method, shape, numbers, numbers if groups is None else groups, sizes.levels - 1, sizes)


def programs(chunks):
    return {(chunk.shape, chunk.capacities.shape) for chunk in chunks}


@pytest.mark.parametrize("seed", range(3))
def test_every_request_gets_one_slot_with_its_capacity(seed):
    rng = np.random.default_rng(seed)
    groups = rng.integers(0, 300, 2000)
    servers = 2 + groups % 37
    capacities = servers + rng.integers(0, 60, 2000)
    sizes = sizes_of(servers, capacities, job=2000, capacities_per_lane=np.bincount(groups)[groups])
    chunks = plan([requests(direct.METHOD, shape_of(2), sizes, groups)])
    assert sorted(number for chunk in chunks for number in chunk.members) == list(range(2000))
    for chunk in chunks:
        assert (chunk.capacities.ravel()[chunk.places] == capacities[chunk.members]).all()
        assert (groups[chunk.leaders][chunk.places // chunk.capacities.shape[1]] == groups[chunk.members]).all()
        assert chunk.shape.servers >= servers[chunk.members].max()
    assert len(programs(chunks)) <= 4


def test_one_program_serves_every_law_room_and_first_width_of_a_small_job():
    sizes = sizes_of(20, 60, terms=[8, 16, 32, 64])
    shapes = [shape_of(6), shape_of(16, unlimited=True), shape_of(48, impatient=True)]
    chunks = plan([requests(expansion.METHOD, shape, sizes, first=4 * place) for place, shape in enumerate(shapes)])
    assert len(programs(chunks)) == 1


def test_an_expensive_queue_is_not_solved_beside_cheap_ones():
    capacities = np.r_[np.full(2000, 10), 20_000]
    chunks = plan([requests(direct.METHOD, shape_of(1, impatient=True), sizes_of(4, capacities, job=2001))])
    assert [len(chunk.leaders) for chunk in chunks if chunk.capacities.max() > 10] == [1]


def test_many_capacities_of_one_queue_do_not_pad_the_other_lanes():
    groups, capacities = np.r_[:2000, np.full(4100, 2000)], np.r_[np.full(2000, 10), 4:4104]
    sizes = sizes_of(4, capacities, job=6100, capacities_per_lane=np.bincount(groups)[groups])
    chunks = plan([requests(direct.METHOD, shape_of(1), sizes, groups)])
    assert sum(chunk.capacities.size for chunk in chunks) < 20_000


@pytest.mark.parametrize(("memory", "launches"), [(2**34, 1), (2**25, 2)])
def test_an_accelerator_gets_few_launches_with_little_padding(monkeypatch, memory, launches):
    monkeypatch.setattr(devices, "_memory", lambda device: memory)
    chunks = plan([requests(direct.METHOD, shape_of(1), sizes_of(1, np.ones(1100, int), job=1100))])
    assert len(chunks) == launches
    assert sum(len(chunk.leaders) for chunk in chunks) <= 1.125 * 1100


def test_an_approximant_in_a_finite_room_is_final_once_it_is_accurate():
    queue = qj.Queue(qj.exponential(rate=1), qj.exponential(rate=1), 1, 2)
    exact = evaluate(build_problem(queue).flat(), Options(), {})
    rough = exact._replace(errors=exact.errors | {"mean_wait": np.array([0.1])})
    assert [limit._need(1e-3, result).item() for result in (exact, rough)] == [Need.NONE, Need.IF_CHEAP]
