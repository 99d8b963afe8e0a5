"""`schedule`: published optima, brute force, carry-over, and what is refused."""

import itertools
import re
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


def test_five_days_on_and_two_off():
    plan = qj.schedule(pd.DataFrame({"start": WEEKDAYS, "agents": [31, 45, 40, 40, 48, 30, 25]}), days_on=5)
    assert plan.shifts.agents.sum() == 53
    assert plan.cost == plan.lower_bound == 53 * 5 * 24
    assert plan.intervals.attrs["assumptions"]["cost"].startswith("265 days of work")


def test_with_dates_nobody_works_before_their_first_day():
    need = pd.DataFrame({"start": pd.date_range("2026-03-02", periods=8), "agents": [5, 5, 5, 5, 5, 3, 3, 5]})
    shifts = qj.schedule(need, days_on=5).shifts
    assert [(str(row.day), row.agents) for row in shifts.itertuples()] == [("2026-03-02", 5), ("2026-03-05", 5)]


def test_a_person_who_has_worked_is_free_again_a_week_after_starting():
    need = pd.DataFrame({"start": pd.date_range("2026-03-02", periods=14), "agents": 2})
    assert not qj.schedule(need, days_on=5, max_agents=4).intervals.shortfall.any()
    with pytest.warns(qj.QjaxWarning, match="too few people"):
        short = qj.schedule(need, days_on=5, max_agents=2).intervals
    assert short.agents.sum() == 2 * 10  # each of two people works ten of the fourteen days


def as_printed(shifts, starts, days_on, wraps):
    """Return the people at work at each start, from nothing but the table of shifts."""
    midnight, hour = pd.Timestamp("2026-03-02"), pd.Timedelta("1h")
    at_work = np.zeros(len(starts), int)
    for shift in shifts.itertuples():
        first = WEEKDAYS.index(shift.day) if wraps else (pd.Timestamp(shift.day) - midnight).days
        start, end = int(shift.start[:2]), int(shift.end[:2])
        hours = set(range((end - start) % 24 or 24))
        for pause in filter(None, shift.breaks.split(", ")):
            hours -= set(range((int(pause[:2]) - start) % 24, (int(pause[6:8]) - start) % 24))
        worked = np.array([24 * (first + day) + start + each for day in range(days_on or 1) for each in hours])
        at_work += shift.agents * np.isin((starts - midnight) // hour, worked % (7 * 24) if wraps else worked)
    return at_work


@pytest.mark.filterwarnings("ignore:there are too few people")
@pytest.mark.parametrize("seed", range(24))
def test_what_is_printed_is_what_is_worked(seed):
    rng = np.random.default_rng(seed)
    wraps, days_on, has_nights = seed % 3 == 0, [None, 3, 4, 5][seed % 4], seed % 5 < 2
    starts = pd.date_range("2026-03-02", periods=12 * (7 if wraps else rng.integers(7, 12)), freq="2h")
    is_open = np.ones(len(starts), bool) if has_nights else (starts.hour >= 8) & (starts.hour < 20) & (starts.day != 8)
    need = pd.DataFrame({"start": starts.strftime("%A %H:%M") if wraps else starts})
    need["agents"] = is_open * rng.integers(1, 4, len(starts))
    options = {"days_on": days_on, "max_agents": [None, 6][seed % 2] if seed > 11 else None, "time_limit": 0.5}
    if seed % 7 < 3:
        options["shifts"] = pd.DataFrame({"start": [6, 8, 14, 22], "length": 8, "daily cost": [3, 4, 4, 5]})
    else:
        options |= {"shift_lengths": "10h", "break_length": ["2h"] * (seed % 2), "break_after": ["2h-6h"] * (seed % 2)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the search was stopped")
        warnings.filterwarnings("ignore" if not wraps else "error", "no agents are needed on 2026-03-08.*in a row")
        plan = qj.schedule(need, **options)
    found = plan.intervals
    assert as_printed(plan.shifts, starts, days_on, wraps).tolist() == found.agents.tolist()
    assert (found.agents + found.shortfall >= need.agents).all()
    assert options["max_agents"] or not found.shortfall.any()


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


@pytest.mark.parametrize("rules", [{"shift_lengths": "10h"}, {"shifts": pd.DataFrame({"start": [8], "end": [18]})}])
@pytest.mark.parametrize("has_its_rows", [True, False])
def test_a_closed_day_is_nobodys_day_of_work(rules, has_its_rows):
    starts = [f"{day} {hour}:00" for day in WEEKDAYS for hour in range(8, 18)]
    week = pd.DataFrame({"start": starts, "agents": np.repeat([3, 2, 2, 2, 3, 3, 0], 10)})
    shifts = qj.schedule(week if has_its_rows else week[:-10], **rules, days_on=5).shifts
    assert shifts[["day", "agents"]].to_numpy().tolist() == [["Monday", 3], ["Tuesday", 3]]


def test_too_few_open_days_in_a_row_warn():
    with pytest.warns(qj.QjaxWarning, match="no agents are needed on .*fewer than 5 days in a row are open"):
        plan = qj.schedule(pd.DataFrame({"start": WEEKDAYS, "agents": [2, 2, 2, 2, 0, 0, 0]}), days_on=5)
    assert plan.shifts.agents.sum() == 2


def test_among_equally_cheap_schedules_it_takes_the_fewest_people():
    salaried = pd.DataFrame({"start": [8, 12, 8], "end": [16, 20, 20], "cost": [0, 0, 100], "max": 20})
    assert qj.schedule(needs([3, 9, 3], hours=4, first=8), salaried).shifts.agents.sum() == 9
    plan = qj.schedule(needs([2] * 8, first=8), shift_lengths=["1h", "2h", "4h", "8h"])
    assert plan.shifts[["shift", "agents"]].to_numpy().tolist() == [["8h", 2]]


@pytest.mark.parametrize("need", [[9, 9, 9], [9, 3, 3], [2, 9, 9], [1, 9, 1]])
def test_a_shortfall_is_spread_so_that_somebody_is_there(need):
    shifts = pd.DataFrame({"start": [8, 12, 16], "length": 4, "cost": [1, 2, 3]})
    with pytest.warns(qj.QjaxWarning, match="least possible") as caught:
        found = qj.schedule(needs(need, hours=4, first=8), shifts, max_agents=4).intervals
    assert (found.agents.min(), found.shortfall.sum()) == (1, sum(need) - 4)
    assert "Nobody" not in str(caught[0].message)
    with pytest.warns(qj.QjaxWarning, match="Nobody is on the phones in 16:00-20:00"):
        qj.schedule(needs(need, hours=4, first=8), shifts, max_agents=2)
    with pytest.warns(qj.QjaxWarning, match="least possible"):
        found = qj.schedule(needs(need, hours=4, first=8), shifts, max_agents=6, shrinkage=0.2).intervals
    assert found.available.tolist() == [1, 1, 1]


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


def levels(day, agents, **model):
    return qj.assess(day.assign(agents=agents), within=20, carry_over=True, **model).service_level


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_carry_over_with_shifts_of_one_interval_is_never_dearer_than_staff(seed):
    rng = np.random.default_rng(seed)
    day = calls().assign(calls=rng.choice([1, 3, 10, 25, 40], 8), aht=rng.choice([200, 600, 1500], 8))
    model = {"patience": [None, 300][seed % 2], "initial": "periodic" if seed == 9 else None}
    target = {"service_level": (0.8, 20), "carry_over": True}
    plan = qj.schedule(day, shift_lengths="30min", **target, **model)
    assert plan.lower_bound <= plan.cost <= qj.staff(day, **target, **model).agents.sum() / 2
    assert_allclose(plan.intervals.service_level, levels(day, plan.intervals.agents, **model), rtol=1e-6)
    assert plan.intervals.service_level.min() >= 0.8
    assert not plan.intervals.shortfall.any()
    assert plan.intervals.attrs["assumptions"]["cost"].endswith("hours paid: the least that was found")


@pytest.mark.slow
@pytest.mark.parametrize("shrinkage", [0, 0.25])
def test_with_carry_over_nobody_can_be_spared(shrinkage):
    day = calls(aht=900)
    plan = qj.schedule(day, shift_lengths=["1h", "2h"], **TARGET, carry_over=True, shrinkage=shrinkage)
    clock = day.start.dt.strftime("%H:%M")
    assert plan.intervals.service_level.min() >= 0.8
    assert plan.cost == plan.intervals.agents.sum() / 2
    for shift in plan.shifts.itertuples():
        fewer = plan.intervals.agents - ((clock >= shift.start) & (clock < shift.end))
        assert levels(day, np.floor(fewer * (1 - shrinkage)), patience=180).min() < 0.8


@pytest.mark.slow
def test_with_carry_over_a_shortfall_is_where_a_target_is_missed_and_the_other_rows_meet_theirs():
    day = calls(aht=1200)[:4].assign(calls=[40, 40, 4, 4])
    shifts = pd.DataFrame({"start": [8, 9], "length": "1h", "max": [20, None]})
    with pytest.warns(qj.QjaxWarning, match="the least that was found, and is in 2026-03-02 08:30-09:00"):
        found = qj.schedule(day, shifts, service_level=(0.8, 20), carry_over=True).intervals
    assert (found.service_level < 0.8).tolist() == (found.shortfall > 0).tolist() == [False, True, False, False]
    enough = found.agents + found.shortfall
    assert levels(day, enough - [0, 1, 0, 0])[1] < 0.8 <= levels(day, enough)[1]
    assert levels(day, found.agents - [0, 0, 1, 1])[2] < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("target", [{"service_level": (0.8, 20)}, {"max_mean_wait": 30}])
@pytest.mark.parametrize("most", [1, 20])
def test_with_carry_over_far_too_few_people_still_give_a_schedule(target, most):
    with pytest.warns(qj.QjaxWarning) as caught:
        found = qj.schedule(calls(), shift_lengths="2h", **target, carry_over=True, max_agents=most).intervals
    assert "too few people" in str(caught[0].message)
    meets = found.service_level >= 0.8 if "service_level" in target else found.mean_wait <= 30
    assert found.shortfall.any()
    assert not (meets & (found.shortfall > 0)).any()


QUARTERS = pd.DataFrame({"start": pd.date_range("2026-03-02 08:00", periods=32, freq="15min"), "agents": 6})


@pytest.mark.parametrize("windows", [None, ["1h-2h", ("2.5h", "5.5h"), "6.5h-7.5h"]])
def test_several_breaks_follow_each_other_within_their_windows(windows):
    plan = qj.schedule(QUARTERS, shift_lengths="8h", break_length=["15min", 3600, "15min"], break_after=windows)
    assert plan.cost == 6.5 * plan.shifts.agents.sum()
    assert plan.shifts.agents.sum() == 8 or windows is None  # 6 people for 8 hours, at 6.5 hours each
    allowed = (
        [(1, 2), (2.5, 5.5), (6.5, 7.5)] if windows else [(8 * part / 7, 8 * (part + 1) / 7) for part in (1, 3, 5)]
    )
    for breaks in plan.shifts.breaks:
        hours = np.array([int(time[:2]) + int(time[3:]) / 60 for time in re.findall(r"\d\d:\d\d", breaks)]) - 8
        assert (hours[1::2] - hours[::2]).tolist() == [0.25, 1, 0.25]
        assert all(low <= start <= high for start, (low, high) in zip(hours[::2], allowed))


@pytest.mark.filterwarnings("always::qjax.QjaxWarning")
def test_each_flag_for_a_break_is_a_break_and_any_other_flag_given_twice_warns(cli, tmp_path):
    needs([1, 0, 1, 1, 0, 1], first=8).to_csv(path := tmp_path / "need.csv", index=False)
    flags = "--shift-length 6h --break 1h --break-after 1h --break 1h --break-after 4h --max-agents 0 --max-agents 1"
    _, output, errors = cli("schedule", path, *flags.split())
    assert errors.count("warning") == 1
    assert "--max-agents is given 2 times, but takes one value: the last one holds" in errors
    assert '"09:00-10:00, 12:00-13:00",1' in output


def test_a_shift_that_is_too_short_for_its_window_has_no_break():
    plan = qj.schedule(QUARTERS, shift_lengths=["8h", "3h"], break_length="1h", break_after="3h-4h")
    assert ((plan.shifts["shift"] == "3h") == (plan.shifts.breaks == "")).all()
    assert plan.intervals.attrs["assumptions"]["too short for a break"] == "3h"


def test_a_tables_breaks_and_lunches_all_count():
    columns = {"Start": "8am", "End": "4pm", "Break 1": "09:45", "Break 1 length": 15, "Lunch Length": 60}
    shifts = pd.DataFrame(columns | {"Lunch Start": ["11:00", "noon", "1pm"]})
    shifts["Break 1"] = ["09:45", "10:00", "10:15"]
    plan = qj.schedule(QUARTERS, shifts)
    assert plan.shifts.breaks.tolist()[1] == "10:00-10:15, 12:00-13:00"
    assert (plan.shifts.agents.sum(), plan.cost) == (9, 9 * 6.75)
    with pytest.warns(qj.QjaxWarning, match="'Break 1' have no length, and so are left out"):
        assert qj.schedule(QUARTERS, shifts.drop(columns="Break 1 length")).cost == 9 * 7


@pytest.mark.parametrize(
    ("heading", "cells", "cost"),
    [
        ("Cost", ["$400", "$160", "$160"], 8 * 160),
        ("price (EUR)", ["400,50 €", "160,25 €", "160 €"], 4 * 320.25),
        ("Daily cost per agent", [400, 160, 160], 2 * 8 * 160),
        ("Cost (per hour)", [30, 20, 20], 2 * 8 * 8 * 20),
        ("HourlyRate", [20, 20, 20], 2 * 4 * 12 * 20),
    ],
)
def test_the_ways_of_writing_a_cost(heading, cells, cost):
    starts = [f"{day} {hour}:00" for day in WEEKDAYS[:2] for hour in (8, 12, 16)]
    shifts = pd.DataFrame({"ShiftID": [1, 2, 3], "Start": [8, 8, 12], "ShiftDuration": [12, 8, 8], heading: cells})
    assert qj.schedule(pd.DataFrame({"start": starts, "agents": 4}), shifts, days_on=2).cost == cost


def test_a_column_of_numbers_that_is_not_used_warns_and_can_be_named():
    shifts = pd.DataFrame({"start": [8, 8], "end": [12, 12], "Tariff": [5, 3], "team": "north"})
    with pytest.warns(qj.QjaxWarning, match="'Tariff' holds numbers or times, and is not used.*shift_columns"):
        assert qj.schedule(needs([3] * 4, first=8), shifts).cost == 12
    assert qj.schedule(needs([3] * 4, first=8), shifts, shift_columns={"cost": "tariff"}).cost == 9
    with pytest.warns(qj.QjaxWarning, match="'Cost centre' holds numbers"):
        qj.schedule(needs([3] * 4, first=8), shifts.rename(columns={"Tariff": "Cost centre"}))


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
        ({"shift_lengths": "4h", "break_length": ["30min"] * 2, "break_after": "1h-3h"}, "2 breaks to place.*1 window"),
        (
            {"shift_lengths": "4h", "break_length": ["1h"] * 2, "break_after": [["2h"], ["1h"]]},
            "cannot follow each other",
        ),
        (one_shift(break_start="9:00", break_length=60, lunch_start="9:30", lunch_length=30), "overlaps another"),
        (one_shift() | {"shift_columns": {"cots": "start"}}, "did you mean 'cost'"),
        ({"shifts": pd.DataFrame({"start": 8, "end": 12, "cost": ["$3", "£2"]})}, "one currency"),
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


@pytest.mark.parametrize("days_on", [None, 2])
def test_a_long_schedule_round_the_clock_is_near_the_optimum_and_its_bound_is_below_it(days_on):
    starts = pd.date_range("2026-03-02", periods=6 * 20, freq="4h")
    need = np.random.default_rng(0).integers(0, 30, len(starts))
    shifts = pd.DataFrame({"start": range(0, 24, 4), "length": "12h", "daily cost": [5, 4, 3, 3, 4, 5]})
    table = pd.DataFrame({"start": starts, "agents": need})
    optimum = qj.schedule(table, shifts, days_on=days_on, max_agents=10**6)  # under a limit it is one programme
    assert optimum.gap == 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may save up to")
        plan = qj.schedule(table, shifts, days_on=days_on)
    assert as_printed(plan.shifts, starts, days_on, wraps=False).tolist() == plan.intervals.agents.tolist()
    assert (plan.intervals.agents >= need).all()
    assert 0.9 * optimum.cost < plan.lower_bound <= optimum.cost <= plan.cost < 1.03 * optimum.cost


@pytest.mark.parametrize("agents", [0, 1])
def test_a_shifts_min_holds_on_each_date_whatever_the_need(agents):
    starts = [f"2026-03-0{day} {hour}:00" for day in (2, 3) for hour in (8, 12)]
    need = pd.DataFrame({"start": starts, "agents": agents})
    shifts = pd.DataFrame({"start": [8, 12, 20], "length": 4, "min": [2, 0, 1]})
    assert qj.schedule(need, shifts).cost == 2 * 4 * (2 + agents + 1)
    assert qj.schedule(need, shift_lengths="4h").cost == 16 * agents


def test_too_many_patterns_are_refused_at_once():
    with pytest.raises(ValueError, match="over 1,000,000 ways to work.*narrower windows"):
        qj.schedule(QUARTERS, shift_lengths="8h", break_length=["15min"] * 9, break_after=["0h-8h"] * 9)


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
