"""`schedule`: published optima, brute force, carry-over, and what is refused."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qjax as qj

WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
TARGET = {"service_level": (0.8, 20), "patience": 180}


def needs(agents, hours=1, first=0):
    return pd.DataFrame(
        {"start": [f"{(first + hours * row) % 24:02d}:00" for row in range(len(agents))], "agents": agents}
    )


def calls(day="2026-03-02 08:00", aht=300):
    counts = [20, 45, 70, 60, 35, 50, 30, 10]
    return pd.DataFrame({"start": pd.date_range(day, periods=8, freq="30min"), "calls": counts, "aht": aht})


def test_the_guide_of_pyworkforce():
    need = needs([5, 3, 3, 3, 3, 3, 5, 8, 12, 13, 13, 13, 12, 12, 12, 12, 12, 10, 9, 8, 6, 6, 5, 5])
    plan = qj.schedule(need, pd.DataFrame({"start": [6, 9, 13, 21], "end": [14, 17, 21, 6], "cost": 1}))
    assert plan.cost == plan.lower_bound == plan.shifts.agents.sum() == 30
    assert list(plan.shifts) == ["shift", "day", "start", "end", "breaks", "agents"]
    assert list(plan.intervals) == ["start", "input_agents", "required", "agents", "shortfall"]


def test_union_airways():
    shifts = pd.DataFrame({"start": ["06:00", "08:00", "12:00", "16:00", "22:00"], "length": "8h"})
    need = needs([48, 79, 65, 87, 64, 73, 82, 43, 52, 15, 15, 15], hours=2, first=6)
    for table, more in ((need, {}), (need[["agents"]].iloc[np.r_[9:12, :9]], {"interval": 7200})):
        assert qj.schedule(table, shifts.assign(cost=[170, 160, 175, 180, 195]), **more).cost == 30_610


@pytest.mark.parametrize("days", [WEEKDAYS, pd.date_range("2026-03-02", periods=7)], ids=["names", "dates"])
def test_five_days_on_and_two_off(days):
    plan = qj.schedule(pd.DataFrame({"start": days, "agents": [31, 45, 40, 40, 48, 30, 25]}), days_on=5)
    assert plan.shifts.agents.sum() == 53
    assert plan.cost == plan.lower_bound == 53 * 5 * 24


def seeded(seed):
    """Return the need of a week of 4-hour slots, some shifts in slots, and each one's cover on each of its days."""
    rng = np.random.default_rng(seed)
    shifts = []
    for start in rng.permutation(6)[:4]:
        length = rng.integers(2, 5)
        pause = rng.integers(1, length - 1) if length > 2 and rng.random() < 0.6 else None
        days = [[0], [6], [0, 6], [0, 6]][rng.integers(4)]
        shifts.append((start, length, pause, rng.integers(1, 9), rng.choice([0, 0, 1]), rng.choice([1, 2, 3]), days))
    columns = []
    for start, length, pause, cost, least, most, days in shifts:
        for day in days:
            cover = np.zeros(42, int)
            cover[[(6 * day + start + slot) % 42 for slot in range(length) if slot != pause]] = 1
            columns.append((cover, cost, least, most))
    shown = np.r_[36:42, :6]  # Sunday, whose night shifts run on into Monday
    need = np.zeros(42, int)
    need[shown] = rng.integers(1, 3, 12) * (sum(cover for cover, *_ in columns)[shown] > 0)
    return need, shifts, columns


@pytest.mark.parametrize("seed", range(25))
def test_brute_force_with_breaks_nights_limits_and_days(seed):
    need, shifts, columns = seeded(seed)
    covers, costs, least, most = map(np.array, zip(*columns))
    people = np.array(list(itertools.product(*map(range, least, most + 1))))
    best = min(zip(np.maximum(need - people @ covers, 0).sum(1), people @ costs))

    rows = [
        {
            "shift": f"no. {number}",
            "start": f"{4 * start}:00",
            "end": f"{4 * (start + length) % 24}:00",
            "break_start": None if pause is None else f"{4 * (start + pause) % 24}:00",
            "break_length": None if pause is None else "4h",
            "cost": cost,
            "min": least,
            "max": most,
            "days": ", ".join(WEEKDAYS[day][:3] for day in days),
        }
        for number, (start, length, pause, cost, least, most, days) in enumerate(shifts)
    ]
    week = pd.DataFrame(
        {"start": [f"{day} {hour:02d}:00" for day in WEEKDAYS for hour in range(0, 24, 4)], "agents": need}
    )
    with warnings.catch_warnings(record=True, action="always") as told:
        plan = qj.schedule(week, pd.DataFrame(rows))
    assert (plan.intervals.shortfall.sum(), plan.cost) == best
    assert plan.lower_bound == plan.cost
    assert len(told) == (best[0] > 0)
    chosen = plan.shifts.set_index(["shift", "day"]).agents
    listed = [
        chosen.get((f"no. {number}", WEEKDAYS[day]), 0) for number, (*_, days) in enumerate(shifts) for day in days
    ]
    assert (listed @ covers).tolist() == plan.intervals.agents.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_brute_force_with_every_start_and_placed_breaks(seed):
    need = np.random.default_rng(seed).integers(1, 3, 7)
    covers = [np.isin(range(7), np.delete(start + np.arange(5), pause)) for start in range(3) for pause in (1, 2)]
    people = np.array(list(itertools.product(range(4), repeat=6)))
    plan = qj.schedule(needs(need, first=9), shift_lengths=["5h"], break_length="1h", break_after="1h-2h")
    assert plan.cost == 4 * people[(people @ np.array(covers, int) >= need).all(1)].sum(1).min()
    at_work = np.zeros(24, int)
    for shift in plan.shifts.itertuples():
        start, end, pause = (int(text[:2]) for text in (shift.start, shift.end, shift.breaks))
        assert pause - start in (1, 2)
        at_work[np.delete(np.arange(start, end), pause - start)] += shift.agents
    assert at_work[9:16].tolist() == plan.intervals.agents.tolist()


def test_dates_do_not_wrap_and_a_night_shift_may_begin_before_them():
    need = pd.DataFrame({"start": pd.date_range("2026-03-02", periods=4, freq="6h"), "agents": [2, 1, 1, 3]})
    plan = qj.schedule(need, pd.DataFrame({"hours": ["06:00-18:00", "6pm - 6am"]}))
    assert [(str(row.day), row.start, row.agents) for row in plan.shifts.itertuples()] == [
        ("2026-03-01", "18:00", 2),
        ("2026-03-02", "06:00", 1),
        ("2026-03-02", "18:00", 3),
    ]


def test_shifts_keep_to_the_clocks_where_they_change():
    starts = pd.date_range("2026-10-25", periods=25, freq="h", tz="Europe/Berlin")
    plan = qj.schedule(pd.DataFrame({"start": starts, "agents": 2}), shift_lengths="8h")
    assert plan.shifts.start.tolist() == ["00:00", "08:00", "16:00"]
    assert (plan.intervals.agents == 2).all()


def test_nobody_works_in_hours_without_need_unless_that_is_cheaper():
    starts = [f"{day} {hour}:00" for day in WEEKDAYS for hour in range(24)]

    def week(by_day):
        return pd.DataFrame({"start": starts, "agents": np.outer(by_day, np.isin(range(24), range(8, 18))).ravel()})

    intervals = qj.schedule(week([3, 2, 2, 2, 3, 0, 0]), shift_lengths="8h", days_on=5).intervals
    assert not intervals.agents[intervals.required == 0].any()
    with pytest.warns(qj.QjaxWarning, match="no agents are needed on Sunday.*delete its rows"):
        cheapest = qj.schedule(week([3, 2, 2, 2, 3, 3, 0]), shift_lengths="10h", days_on=5)
    closed = qj.schedule(week([3, 2, 2, 2, 3, 3, 0])[:-24], shift_lengths="10h", days_on=5)
    assert closed.shifts[["shift", "agents"]].to_numpy().tolist() == [["10h Mon-Fri", 3], ["10h Tue-Sat", 3]]
    assert cheapest.cost < closed.cost


def test_too_few_people_leave_the_least_shortfall_which_is_listed():
    with pytest.warns(qj.QjaxWarning, match="shortfall of 4 agent hours is the least possible, and is in 08:00-12:00"):
        plan = qj.schedule(
            needs([2] * 4 + [3] * 8, first=8), pd.DataFrame({"start": [8, 12], "length": [4, 8]}), max_agents=4
        )
    assert plan.intervals.shortfall.tolist() == [1] * 4 + [0] * 8


def test_a_target_gives_the_need_of_staff_and_the_metrics_of_assess():
    staffed = qj.staff(calls(), **TARGET, shrinkage=0.3)
    plan = qj.schedule(calls(), shift_lengths="2h", **TARGET, shrinkage=0.3)
    found = plan.intervals
    assert found.required.tolist() == [-(-10 * agents // 7) for agents in staffed.agents]
    assert found.available.tolist() == [7 * agents // 10 for agents in found.agents]
    assessed = qj.assess(calls().assign(agents=found.available), within=20, patience=180)
    assert_allclose(found.service_level, assessed.service_level, rtol=1e-9)
    assert (found.service_level >= 0.8).all()
    again = qj.schedule(staffed, shift_lengths="2h", shrinkage=0.3, patience=180)
    assert again.cost == plan.cost
    assert {"service_level", "scheduled"}.isdisjoint(again.intervals)  # which were those of `staff`'s own agents


@pytest.mark.slow
def test_classes_each_meet_their_targets():
    levels = {"vip": (0.95, 10), "rest": (0.7, 60)}
    found = qj.schedule(calls(), shift_lengths="2h", classes={"vip": 0.2, "rest": 0.8}, service_level=levels).intervals
    assert (found.service_level_vip >= 0.95).all()
    assert (found.service_level_rest >= 0.7).all()


@pytest.mark.slow
def test_carry_over_raises_the_need_until_every_interval_meets_its_target():
    day, options = calls(aht=900), {"shift_lengths": "30min", **TARGET}  # with which only one schedule is cheapest
    steady, plan = qj.schedule(day, **options), qj.schedule(day, **options, carry_over=True)

    def levels(agents):
        return qj.assess(day.assign(agents=agents), within=20, patience=180, carry_over=True).service_level

    assert levels(steady.intervals.agents).min() < 0.8 <= levels(plan.intervals.agents).min()
    assert_allclose(plan.intervals.service_level, levels(plan.intervals.agents), rtol=1e-9)
    assert plan.lower_bound == steady.cost < plan.cost
    assert (plan.intervals.required >= steady.intervals.required).all()
    longer = qj.schedule(day, shift_lengths=["1h", "2h"], **TARGET, carry_over=True)
    assert levels(longer.intervals.agents).min() >= 0.8


def one_shift(**columns):
    return {
        "shifts": pd.DataFrame(
            {"start": ["08:00"], "end": ["12:00"]} | {name: [cell] for name, cell in columns.items()}
        )
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (one_shift(start="09:00", end="11:00"), "no shift reaches 2026-03-02 08:00-09:00, 2026-03-02 11:00-12:00"),
        (one_shift(break_start="10:00", break_length="30min"), "no shift reaches 2026-03-02 10:00-10:30"),
        (one_shift(max=0), "no shift reaches"),
        (one_shift(start="08:10"), "at 08:10, is off the grid of the intervals, which last 30min"),
        (one_shift(break_length="5h"), "as long as its shift, or longer"),
        (one_shift(break_start="13:00", break_length=30), "does not lie within its shift"),
        (one_shift(break_start="10:00", break_length=15), "the break of 15min .* is off the grid"),
        (one_shift(length="3h"), "is not the time from the shift's start to its end"),
        (one_shift(min=3, max=2), "less than the shift's min"),
        (one_shift(min=3) | {"max_agents": 2}, "contradict each other"),
        (one_shift(cost=-1), "cost of 0 or more"),
        (one_shift(days="Mondai"), "is not a list of days"),
        (one_shift(start="early"), "is not a time of day"),
        (one_shift() | {"shift_lengths": "4h"}, "only one of"),
        ({}, "give a table of shifts"),
        ({"shift_lengths": "100min"}, "off the grid"),
        ({"shift_lengths": "8h"}, "does not fit into the forecast's hours"),
        ({"shift_lengths": "2h", "break_length": "3h"}, "as long as the shift, or longer"),
        ({"shift_lengths": "2h", "break_length": "30min", "break_after": "3h-5h"}, "would not end before the shift"),
        ({"shift_lengths": "2h", "break_after": "1h"}, "places a break"),
        ({"shift_lengths": "2h", "days_on": 5}, "longer than the forecast"),
        ({"shift_lengths": "2h", "carry_over": True, "classes": [0.5, 0.5]}, "priority classes"),
        ({"shift_lengths": "2h", "carry_over": True, "patience": 60, "patience_cv": 0}, "patience"),
    ],
)
def test_refusals(arguments, message):
    target = {"max_mean_wait": 20} if "carry_over" in arguments else {}
    with pytest.raises(ValueError, match=message):
        qj.schedule(calls().assign(agents=3), **arguments, **target)


@pytest.mark.parametrize(
    "columns",
    [
        {"Start Time": "8am", "End Time": "4 PM", "Break": 60},
        {"start": 8, "hours": 8, "break_length": 1},
        {"start": "0800", "end": "1600", "break (min)": "60"},
        {"start": 1 / 3, "length": "8:00", "break_start": "4h", "break_length": "1:00"},
        {"start": 28800, "length": 28800, "break_length": 3600, "days": "weekdays"},
        {
            "from": "08:00:00",
            "to": "16:00",
            "hours": 7,
            "break_start": "12:00",
            "break_end": "13:00",
            "days": "Sun-Tue",
        },
    ],
)
def test_the_ways_of_writing_a_shift(columns):
    need = pd.DataFrame(
        {"start": pd.date_range("2026-03-02 08:00", periods=8, freq="h"), "agents": [1] * 4 + [0, 1, 1, 1]}
    )
    plan = qj.schedule(need, pd.DataFrame([columns]))
    assert plan.shifts[["start", "end", "breaks", "agents"]].to_numpy().tolist() == [
        ["08:00", "16:00", "12:00-13:00", 1]
    ]
    assert plan.cost == 7


def test_a_need_is_rounded_up_and_merged_by_its_most():
    plan = qj.schedule(
        needs([1.2, 3, 0.5, 1], first=8).rename(columns={"agents": "Required"}), shift_lengths="2h", merge="2h"
    )
    assert plan.intervals.required.tolist() == [3, 1]


def test_a_search_that_is_stopped_at_once_still_covers_the_need_and_bounds_its_cost():
    need, options = (
        needs(np.random.default_rng(0).integers(5, 30, 24)),
        {"shift_lengths": ["8h", "5h"], "break_length": "1h"},
    )
    best = qj.schedule(need, **options)
    with pytest.warns(qj.QjaxWarning, match="stopped at its time limit"):
        hasty = qj.schedule(need, **options, time_limit=1e-9)
    assert (hasty.intervals.agents >= need.agents).all()
    assert 0 < hasty.lower_bound <= best.cost <= hasty.cost


@pytest.mark.parametrize("window", ["3-5h", "3h to 5h", (10_800, "5h")])
def test_the_ways_of_writing_a_window(window):
    plan = qj.schedule(needs([1, 0, 1, 1, 1, 1], first=8), shift_lengths="6h", break_length="1h", break_after=window)
    assert plan.shifts.breaks.tolist() == ["11:00-12:00", "12:00-13:00"]  # the idle hour is too early
