"""A time of day means the same wherever a user writes it."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qjax as qj
from qjax.tables.clock import HOUR, time_of_day

SPELLINGS = [("08:00", "18:00"), ("8am", "6pm"), ("8:00 AM", "6:00 p.m."), ("8h", "18h00"), ("08:00:00", "18:00:00")]
DAY = pd.DataFrame({"start": [f"{hour}:00" for hour in range(6, 20)], "calls": 30, "aht": 200, "agents": 3})


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("12am", 0),
        ("12pm", 12),
        ("12:30 am", 0.5),
        ("24:00", 24),
        ("Noon", 12),
        ("12 midnight", 0),
        ("7:60", None),
        ("noonish", None),
    ],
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


def flat_night(first, zone, rows=16):
    return pd.DataFrame({"start": pd.date_range(first, periods=rows, freq="30min", tz="UTC").tz_convert(zone)})


NIGHTS = [
    ("America/New_York", "2026-03-08 05:00"),
    ("America/New_York", "2026-11-01 04:00"),
    ("Europe/Berlin", "2026-10-24 22:00"),
    ("America/Santiago", "2026-09-06 01:00"),  # where the clocks change at midnight
    ("America/Santiago", "2026-04-05 00:00"),
]


@pytest.mark.parametrize("merge", ["1h", "90min", "2h", "3h"])
@pytest.mark.parametrize(("zone", "first"), NIGHTS)
def test_a_flat_load_stays_flat_when_it_is_merged_through_a_change_of_the_clocks(zone, first, merge):
    day = flat_night(first, zone).assign(calls=100, aht=180, agents=20)
    for table in (day, day.assign(start=day.start.map(pd.Timestamp.isoformat))):
        merged = qj.assess(table, merge=merge, timezone=zone)
        assert merged.calls.sum() == 1600
        assert_allclose(merged.utilization, 0.5)


@pytest.mark.parametrize(("zone", "first"), NIGHTS)
def test_a_log_goes_through_a_change_of_the_clocks(zone, first):
    log = flat_night(first, zone).assign(took=60)
    assert qj.profile(log, "start", "took").calls.tolist() == [1] * 16
    forecast = qj.profile(log, "start", "took", interval="90min")
    assert forecast.calls.sum() == 16
    assert (forecast.start.diff().iloc[1:] / pd.Timedelta("30min")).tolist()[1:] == forecast.calls.tolist()[1:-1]


@pytest.mark.parametrize("seconds", ["", "15"])
@pytest.mark.parametrize("kind", [int, str])
def test_a_stamp_may_be_written_as_digits_alone(kind, seconds):
    stamps = [kind(f"2026030208{minute:02d}{seconds}") for minute in range(0, 60, 10)]
    forecast = qj.profile(pd.DataFrame({"at": stamps, "took": 180}), "at", "took")
    assert forecast.start.astype(str).tolist() == ["2026-03-02 08:00:00", "2026-03-02 08:30:00"]
    assert forecast.calls.tolist() == [3, 3]
    rows = pd.DataFrame({"start": stamps, "calls": 10, "aht": 60, "agents": 2})
    assert_allclose(qj.assess(rows).utilization, 0.5)


@pytest.mark.parametrize(
    "cells",
    [
        ["2.02603E+11"] * 2,
        ["202603020800", "202602300800"],
        ["202,603,020,800"] * 2,
        ["202\u00a0603\u00a0020\u00a0800"] * 2,
        ["inf", "202603020800"],
        ["202603020800", "inf"],
    ],
)
def test_digits_that_are_no_real_stamp_are_refused_and_not_read_as_seconds(cells):
    with pytest.raises(ValueError, match="is not a date or a time"):
        qj.profile(pd.DataFrame({"at": cells, "took": 180}), "at", "took")


@pytest.mark.parametrize("stray", ["2025-03-04 09:05", "2062-03-04 09:05"])
def test_a_stray_stamp_is_named_and_does_not_dilute_a_typical_week(stray):
    stamps = [f"2026-03-0{day} 09:{minute:02d}" for day in (2, 3, 4) for minute in range(0, 30, 3)]
    log = pd.DataFrame({"at": [*stamps[:7], stray, *stamps[7:]], "took": 180})
    with pytest.warns(qj.QjaxWarning, match=f"row 7 of {stray[:10]}, far from the others"):
        week = qj.profile(log, "at", "took", typical="week")
    assert week.calls[week.calls > 0].tolist() == [10, 10, 10]
