"""A time of day means the same wherever a user writes it."""

import pandas as pd
import pytest

import qjax as qj
from qjax.tables.clock import HOUR, time_of_day

SPELLINGS = [("08:00", "18:00"), ("8am", "6pm"), ("8:00 AM", "6:00 p.m."), ("8h", "18h00"), ("08:00:00", "18:00:00")]
DAY = pd.DataFrame({"start": [f"{hour}:00" for hour in range(6, 20)], "calls": 30, "aht": 200, "agents": 3})


@pytest.mark.parametrize(
    ("text", "hours"), [("12am", 0), ("12pm", 12), ("12:30 am", 0.5), ("24:00", 24), ("7:60", None), ("noonish", None)]
)
def test_the_edges_of_the_clock(text, hours):
    assert time_of_day(text) == (None if hours is None else hours * HOUR)


@pytest.mark.parametrize(("opening", "closing"), SPELLINGS)
def test_opening_hours_and_shifts_take_the_same_spellings(opening, closing):
    with pytest.warns(qj.QjaxWarning, match="120 calls.*outside"):
        plan = qj.staff(DAY.drop(columns="agents"), max_mean_wait=20, open=f"{opening}-{closing}")
    assert (plan.agents > 0).tolist() == [False] * 2 + [True] * 10 + [False] * 2
    shifts = pd.DataFrame({"name": ["day"], "start": [opening], "end": [closing]})
    roster = qj.schedule(plan[["start", "agents"]], shifts)
    assert roster.cost == 10 * plan.agents.max()


def test_a_range_with_pm_at_one_end_only_is_refused_where_it_could_mean_two_things():
    with pytest.raises(ValueError, match="1-5pm"):
        qj.assess(DAY, open="1-5pm")
