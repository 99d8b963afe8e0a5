"""Each cell of the manual's table of features is an answer, or a refusal whose advice gives one."""

import dataclasses
import re
import warnings

import pytest
from feature_matrix import COLUMNS, PLAIN, ROWS, YES, arguments_of, cell, table
from numpy.testing import assert_allclose
from reference import ROOT

import qjax as qj
from qjax.model import features
from qjax.model.class_names import class_names
from qjax.model.coverage import CHANGING_LOAD, CLASSES, SIMULATION

TWO_CLASSES = class_names("classes", [0.25, 0.75])
STEADY = qj.from_moments(1, 0.3)


def run(arguments, column, method="auto"):
    queue = qj.Queue(**arguments)
    if column.classes:
        queue = TWO_CLASSES.split(queue)
    if column.function == "evolve":
        return qj.evolve(queue, lengths=2).overall
    if column.function == "simulate":
        simulated = qj.simulate(queue, 40_000)
        return simulated.overall if column.classes else simulated
    return qj.solve(queue, method).overall


def with_laws(arguments, kind, law):
    return arguments | {side: law for side in ("arrival", "service") if kind(arguments[side])}


def is_discrete(law):
    return hasattr(law, "values")


# What a user would do on reading each piece of advice.
FOLLOWED = {
    "cv of 0.3": lambda given: with_laws(given, is_discrete, STEADY),
    "from_moments(mean, 0.25)": lambda given: with_laws(given, is_discrete, qj.from_moments(1, 0.25)),
    "takes it to be exponential": lambda given: given | {"patience": 2.0},
    "leave the room unlimited": lambda given: given | {"capacity": None},
    "allow no waiting": lambda given: given | {"capacity": given["servers"]},
    "a rate alone": lambda given: given | {"arrival": PLAIN["arrival"], "steady_from": None},
    "leave out sources": lambda given: given | {"sources": None},
    "leave out blocking": lambda given: given | {"when_full": "lose", "capacity": None},
    "leave out state-dependent": lambda given: with_laws(given, callable, PLAIN["service"]) | {"steady_from": None},
}


def ways_out(message, arguments, column):
    """Return the arguments and the column of each remedy that a message gives."""
    ways = [(change(arguments), column) for advice, change in FOLLOWED.items() if advice in message]
    if "use simulate" in message:
        ways.append((arguments, column._replace(function="simulate")))
    if named := re.search(r"use method='([\w-]+)'", message):
        ways.append((arguments, column, named[1]))
    return ways


def assert_answered(result):
    served = 1 - result.loss_probability - result.abandon_probability
    assert 0 < result.utilization < 1
    assert 0 < served <= 1 + 1e-12
    assert result.mean_wait >= 0


@pytest.mark.parametrize("column", COLUMNS.values(), ids=lambda column: "-".join(map(str, column)))
@pytest.mark.parametrize("row", ROWS)
def test_each_cell_is_an_answer_or_a_refusal_whose_advice_works(row, column):
    arguments, promised = arguments_of(row, column), cell(row, column)
    if promised == YES:
        result = run(arguments, column)
        assert_answered(result)
        if column.function == "solve":  # the simulator shares no method with it
            simulated = run(arguments, column._replace(function="simulate"))
            assert_allclose(result.utilization, simulated.utilization, rtol=0.05)
            assert_allclose(result.wait_probability, simulated.wait_probability, atol=0.03)
    else:
        with pytest.raises(qj.Refusal) as refusal:
            run(arguments, column)
        ways = ways_out(str(refusal.value), arguments, column)
        assert ways, refusal.value
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(approximates|is not solved exactly)")  # an answer that says so
            for way in ways:
                assert_answered(run(*way))


def test_the_manual_has_this_table():
    assert table() in (ROOT / "docs/models.md").read_text()


@pytest.mark.parametrize("coverage", [CLASSES, CHANGING_LOAD, SIMULATION])
def test_a_feature_that_nothing_lists_is_refused(coverage):
    with pytest.raises(qj.Refusal, match="batch arrivals: leave out batch arrivals$"):
        coverage.require(frozenset({features.UNLIMITED_ROOM, "batch arrivals"}))


def test_a_new_field_of_a_queue_is_not_dropped_when_it_is_split_into_classes():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Batched(qj.Queue):
        batch_size: int = 1

    with pytest.raises(qj.Refusal, match="batch_size"):
        TWO_CLASSES.split(Batched(**PLAIN, batch_size=2))


@pytest.mark.parametrize("side", ["arrival", "service"])
def test_a_steady_from_that_the_law_contradicts_warns(side):
    def queue(stops_at, steady_from):
        law = {side: lambda n, _: qj.exponential(rate=1 + n.clip(0, stops_at) / 20)}
        return qj.Queue(**PLAIN | law, steady_from=steady_from)

    with pytest.warns(qj.QjaxWarning, match=f"the {side} law still changes past n = 3"):
        held = qj.solve(queue(stops_at=6, steady_from=3))
    assert_allclose(qj.solve(queue(stops_at=3, steady_from=3)).mean_wait, held.mean_wait, rtol=1e-12)
