"""Files with the traits of real exports: their units, intervals and clocks."""

import io
import json
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DATA

import qjax as qj
import qjax.simulation.check

pytestmark = pytest.mark.filterwarnings("always::qjax.QjaxWarning")
T = "--service-level 80% --within 20s"
TARGET = {"service_level": (0.8, 20)}


@pytest.fixture
def command(cli, monkeypatch, tmp_path):
    """Run a command among the sample files, or on some text as FILE. Return its table, or None; and its messages."""
    monkeypatch.chdir(DATA / "reports")

    def run(line, text=None):
        if text is not None:
            (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        code, output, errors = cli(*(tmp_path / "file" if word == "FILE" else word for word in shlex.split(line)))
        assert code in (0, 2)
        return pd.read_csv(io.StringIO(output)) if code == 0 else None, errors

    return run


@pytest.mark.parametrize(
    ("line", "right", "said"),
    [
        (f"staff five_minute_rows.csv --interval 30min {T}", None, "--merge 30min"),
        (f"staff five_minute_rows.csv --merge 30min {T}", {"agents": [66]}, ""),
        (
            "dimension --log ms_and_tokens.csv --arrivals timestamp --durations tokens --unit ms --scale 30ms "
            "--service-level 95% --within 1s",
            {"servers": [16]},
            "mean duration of 9 s: an offered load of 18.62 erlangs",
        ),
        (
            "dimension --log minutes_beside_dates.csv --arrivals arrived --durations 'stay (min)' --max-loss 1% "
            "--waiting-room 0",
            {"servers": [11]},
            "mean duration of 50 min",
        ),
        (f"staff numbered_queues.csv --where queue=202 {T}", {"agents": [10] * 4}, ""),
        (f"staff numbered_queues.csv --where queue>101 {T}", {"agents": [10] * 4}, ""),
        (
            f"staff numbered_queues.csv --merge 30min {T}",
            {"queue": [101] * 2 + [202] * 4, "agents": [5] * 2 + [10] * 4},
            "",
        ),
        (f"staff numbered_queues.csv --pool {T}", None, "--merge 30min"),
        (
            f"staff numbered_queues.csv --pool --merge 30min {T}",
            {"calls": [82, 82, 60, 60], "agents": [13, 13, 10, 10]},
            "",
        ),
        ("assess spring_naive.csv --within 20s --carry-over", {}, "skip the hour from 2026-03-29 02:00.*--timezone"),
        (
            "assess spring_naive.csv --within 20s --carry-over --timezone Europe/Berlin",
            {"service_level": [0.408, 0.043, 0.011, 0.004]},
            "",
        ),
        ("assess where_zone.csv --where start>=09:00 --where start<12:00", {"calls": [600]}, "in UTC.*--timezone"),
        (
            "assess where_zone.csv --where start>=09:00 --where start<12:00 --timezone America/New_York",
            {"calls": [900, 1000, 1100]},
            "",
        ),
        (
            "profile hangups_without_waits.csv --arrivals date+time --durations talk --hung-up answered=N --waits wait",
            {"calls": [4, 2]},
            "2 of 2 hang-ups have no wait",
        ),
        (f"staff daily_totals.csv --aht 240s {T}", {"agents": [8] * 3}, "flat.*--open"),
        (f"staff daily_totals.csv --aht 240s --open 08:00-18:00 {T}", {"agents": [16, 15, 16]}, ""),
        ("assess ward_already_full.csv --within 4h --carry-over", {}, "warning.*starts empty.*--initial steady"),
        ("assess ward_already_full.csv --within 4h --carry-over --initial steady", {"utilization": [0.75] * 3}, ""),
        (f"staff nobody_answered.csv {T}", {"agents": [6, 2, 5]}, "warning.*row 3 has calls and no handle time"),
        ("profile requests.jsonl --arrivals t_ms --durations tokens --unit ms", {"calls": [4], "aht": [0.1125]}, ""),
        ("profile no_header.csv --arrivals 5 --durations 9", {"calls": [2, 2]}, "--hung-up 'column 10=NO ANSWER'"),
        (
            "profile in_out.csv --arrivals in --durations out-in --interval 1h",
            {"calls": [2, 2], "aht": [9000, 3600]},
            "",
        ),
        (
            "dimension --log in_out.csv --arrivals in --durations out-in --max-mean-wait 0",
            {"servers": [4]},
            "still open",
        ),
        ("staff other_language.csv --service-level 90% --within 10s", None, "'start'.*'aht'"),
        (
            "staff other_language.csv --service-level 90% --within 10s --start-column Início --aht-column TMA",
            {"agents": [33, 38]},
            "",
        ),
        (f"staff pooled_queues.csv --pool {T}", {"agents": [9, 9]}, ""),
        (f"staff weekday_names.csv --carry-over {T}", {"agents": [7, 9, 7, 9]}, ""),
    ],
    ids=lambda value: value[:60] if isinstance(value, str) else "",
)
def test_a_report_gives_its_right_result(command, line, right, said):
    table, errors = command(line)
    assert (table is None) == (right is None), errors
    for name, values in (right or {}).items():
        assert_allclose(table[name], values, atol=5e-4)
    assert re.search(said, errors) if said else "warning" not in errors
    assert "--patience" not in errors
    assert "--carry-over" not in errors


ZONES = ("Europe/Berlin", "America/New_York", "Australia/Sydney")
AUTUMNS = ("2026-10-24 22:00Z", "2026-11-01 03:00Z", "2026-04-04 13:00Z")  # three hours before the clocks go back
SPRINGS = ("2026-03-28 22:00Z", "2026-03-08 04:00Z", "2026-10-03 13:00Z")


def written_log(rng, arrivals, seconds, zone):
    """Return one log as a file's bytes in a random form, and the options that go with it."""
    local, ends = arrivals.tz_convert(zone), (arrivals + pd.to_timedelta(seconds, unit="s")).tz_convert(zone)
    since = (arrivals - pd.Timestamp(0, tz="UTC")).total_seconds()
    stamps, options = [
        ({"at": local.strftime("%F %T")}, f"--timezone {zone}"),
        ({"at": local.strftime("%FT%T%z")}, ""),
        ({"at": local.strftime("%a %b %d %Y %T GMT%z (Local Time)")}, ""),
        ({"at": local.strftime("%F %T UTC%z").str.replace(r"(\d\d)$", r":\1", regex=True)}, ""),
        ({"day": local.strftime("%d.%m.%Y"), "at": local.strftime("%T")}, f"--timezone {zone}"),
        ({"day": local.strftime("%F"), "at": local.strftime("%T%z")}, ""),
        ({"at": since}, ""),
        ({"at": 1000 * since}, ""),
        ({"at_ms": 1000 * (since - since[0] // 1800 * 1800)}, ""),
    ][rng.integers(9)]
    lengths, unit = [
        ({"took (min)": seconds / 60}, ""),
        ({"took_hours": seconds / 3600}, ""),
        ({"took_ms": 1000 * seconds}, ""),
        ({"took (min)": seconds / 60}, "--scale 60"),
        ({"took": 4 * seconds}, "--scale 250ms"),
        ({"took": pd.to_datetime(seconds, unit="s").strftime("%T")}, ""),
        ({"from": local.strftime("%FT%T%z"), "to": ends.strftime("%FT%T%z")}, ""),
        ({"took": seconds / 60}, "--unit min"),
    ][rng.integers(8)]
    frame, place = pd.DataFrame(stamps | lengths), len(stamps)
    text = [
        frame.to_csv(index=False).encode(),
        frame.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
        frame.to_json(orient="records", double_precision=15).encode("utf-8-sig"),
        frame.to_json(orient="records", double_precision=15, lines=True).encode(),
        frame.to_parquet(),
    ][rng.integers(5)]
    return text, frame.columns[place - 1], "to-from" if "to" in frame else "took", f"{options} {unit}"


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 60))])
def test_a_log_gives_one_plan_in_every_unit_zone_and_format(command, seed):
    rng = np.random.default_rng(seed)
    offsets, seconds = np.sort(rng.integers(0, 6 * 3600, 400)), rng.integers(1, 600, 400)
    arrivals = pd.Timestamp((AUTUMNS + SPRINGS)[seed % 6]) + pd.to_timedelta(offsets, unit="s")
    text, at, took, options = written_log(rng, arrivals, seconds, ZONES[seed % 3])
    columns = f"--arrivals {at} --durations {took} {options}"
    fewest = next(count for count in range(1, 30) if qj.replay(offsets, seconds, count).mean_wait <= 10)

    table, errors = command(f"profile FILE {columns}", text)
    assert table is not None, errors
    assert table.calls.tolist() == np.bincount(offsets // 1800).tolist()
    assert np.average(table.aht, weights=table.calls) == pytest.approx(seconds.mean())
    assert command(f"dimension --log FILE {columns} --max-mean-wait 10s")[0].servers[0] == fewest

    table, errors = command(f"dimension --log FILE {columns} --max-utilization 0.9")  # no target has a unit
    unit = 1e-3 if "left in ms" in errors else 1
    assert table.mean_wait[0] * unit == pytest.approx(qj.replay(offsets, seconds, table.servers[0]).mean_wait)
    assert table.mean_wait[0] > 0
    assert f"mean duration of {seconds.mean():.4g} s" in errors

    table, errors = command(f"fit FILE --column {took} --phases 1 {options}")
    left_in = re.search(r"are left in (\w+): --unit", errors)
    assert table["mean"][0] * {"min": 60, "hours": 3600, "ms": 1e-3, None: 1}[left_in and left_in[1]] == pytest.approx(
        seconds.mean()
    )


@pytest.mark.parametrize(
    ("header", "options", "mean", "said"),
    [
        ("t,stay (min)", "--max-mean-wait 5", "120 s", "'t' is taken to be in min too"),
        ("t,stay (min)", "--max-mean-wait 5s", "120 s", "'t' has no unit, and is taken to be in seconds"),
        ("t,stay (min)", "--max-mean-wait 5s --scale 1.5", "180 s", "times 1.5 is taken to be in min"),
        ("t,stay (min)", "--max-mean-wait 5s --scale 90", "180 s", "times 90 is taken to be in seconds"),
        ("t_ms,stay_s", "--max-mean-wait 5 --scale 1000", "2 s", "left in ms"),
        ("t_min,stay_ms", "--max-mean-wait 5", "2 ms", "--max-mean-wait 5 as seconds"),
        ("t_ms,stay", "--max-mean-wait 5s --unit h", "2 h", "arrivals in ms"),
        ("t,stay", "--max-mean-wait 5", "2 time units", "load of 0.3 erlangs"),
        ("t,stay", "--max-mean-wait 5 --growth 2", "2 time units", "load of 0.6 erlangs"),
        ("t,stay", "--max-mean-wait 5s", "2 s", "assumed: --unit"),
    ],
)
def test_what_is_assumed_of_a_unit_is_said(command, header, options, mean, said):
    errors = command(f"dimension --log FILE --arrivals t --durations stay {options}", f"{header}\n0,1\n10,2\n20,3")[1]
    assert f"mean duration of {mean}" in errors
    assert said in errors


def test_a_law_without_a_unit_beside_a_rate_with_one(command):
    law = json.dumps({"format": 1, "kind": "phase-type", "initial": [1], "generator": [[-0.25]]})
    assert "taken as 4 seconds" in command("solve --arrival-rate 20/day --service FILE --servers 1", law)[1]
    assert command("solve --arrival-rate 2/day --service FILE --service-mean 4h --servers 1")[1] == ""


@pytest.mark.parametrize("zone", ["GMT+0200", "UTC+02:00", "GMT+2", "+0200", "GMT+0200 (EET)", "+02:00[Europe/Kyiv]"])
def test_an_offset_is_ahead_of_utc(zone):
    log = pd.DataFrame({"at": [f"2026-03-02 09:00:00 {zone}"], "took": [60]})
    assert qj.profile(log, "at", "took").start[0] == pd.Timestamp("2026-03-02 07:00Z")


@pytest.mark.parametrize("night", [AUTUMNS[0], SPRINGS[0]])
@pytest.mark.parametrize("form", ["start", "range", "end", "by clock", "newest first", "two queues"])
def test_a_forecast_through_a_change_of_the_clocks(night, form):
    starts = pd.date_range(night, periods=12, freq="30min").tz_convert("Europe/Berlin")
    right = pd.DataFrame({"start": starts, "calls": np.arange(12) + 20, "aht": 200})
    local, ends = right.assign(start=starts.strftime("%F %R")), starts + pd.Timedelta("30min")
    table = {
        "range": local.assign(start=local.start + ends.strftime(" - %F %R")),
        "end": local.assign(end=ends.strftime("%F %R")),
        "by clock": local.sort_values("start", kind="stable"),
        "newest first": local[::-1],
        "two queues": pd.concat([local.assign(queue=name, calls=local.calls / 2) for name in "AB"], ignore_index=True),
    }.get(form, local)
    plan = qj.staff(table, **TARGET, timezone="Europe/Berlin", merge="30min", pool=True).sort_values("start")
    assert (plan.start.tolist(), plan.calls.tolist()) == (starts.tolist(), right.calls.tolist())
    assert "end" not in plan
    if form == "start":
        with pytest.warns(qj.QjaxWarning) as caught:
            qj.staff(table, **TARGET)
        assert "timezone='Europe/Berlin'" in str(caught[0].message)


@pytest.mark.parametrize("night", [AUTUMNS[0], SPRINGS[0]])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_log_through_a_change_of_the_clocks_warns(night, is_sorted):
    times = pd.Timestamp(night) + pd.to_timedelta(
        np.sort(np.random.default_rng(0).integers(0, 30 * 3600, 2000)), unit="s"
    )
    stamps = times.tz_convert("Europe/Berlin").strftime("%F %T")
    log = pd.DataFrame({"at": stamps.sort_values() if is_sorted else stamps, "took": 60})
    with pytest.warns(qj.QjaxWarning, match="as when the clocks change.*timezone"):
        qj.profile(log, "at", "took")
    days = qj.profile(log.assign(at=times), "at", "took", interval="1d", timezone="Europe/Berlin")
    assert (days.start.dt.hour == 0).all()
    assert days.calls.tolist() == pd.Series(stamps.str[:10]).value_counts().sort_index().tolist()


def test_the_day_on_which_the_clocks_change_has_its_own_length():
    days = pd.DataFrame({"date": ["2026-03-28", "2026-03-29", "2026-03-30"], "calls": [24, 23, 24], "agents": 30})
    with pytest.warns(qj.QjaxWarning, match="flat"):
        assert_allclose(qj.assess(days, aht=3600, timezone="Europe/Berlin").utilization, 1 / 30)
    with pytest.raises(ValueError, match="row 0.*clocks of Europe/Berlin skip"):
        qj.assess(days.assign(date=["2026-03-29 02:30"] * 3), aht=60, interval=60, timezone="europe/berlin")
    with pytest.raises(ValueError, match="time zone 'Berlin'.*Europe/Berlin"):
        qj.assess(days, aht=60, timezone="Berlin")


QUARTERS = pd.DataFrame(
    {"start": pd.date_range("2026-03-02 07:45", periods=7, freq="15min"), "calls": [5, 10, 30, 0, 20, 20, 40]}
).assign(aht=[100, 100, 200, None, 300, 100, 50], agents=[9, 9, 9, 9, 9, 8, 9], site="North")


def test_merged_rows_keep_their_calls_work_and_hours():
    with pytest.warns(qj.QjaxWarning, match="agents change within"):
        table = qj.assess(QUARTERS, merge="30min", growth=1.5)
    assert table.start.dt.strftime("%R").tolist() == ["07:45", "08:00", "08:30", "09:00"]
    assert table[["site", "input_calls", "calls", "aht", "agents"]].values.tolist()[1] == ["North", 40, 60, 175, 9]
    assert_allclose(
        table.utilization * table.agents, 1.5 * np.array([500 / 900, 7000 / 1800, 6000 / 1800, 4000 / 1800])
    )
    assert table.agents.tolist() == [9, 9, 9, 8]
    assert_allclose(qj.assess(table[["start", "end", "calls", "aht", "agents"]]).mean_wait, table.mean_wait)
    with pytest.raises(ValueError, match="multiple of the rows' length"):
        qj.staff(QUARTERS, **TARGET, merge=1200)


def test_a_filter_that_leaves_gaps_does_not_lengthen_the_rows():
    whole = qj.staff(QUARTERS, **TARGET)
    for condition in ("calls>25", "calls=30", "start=08:15", "aht<60"):
        kept = qj.staff(QUARTERS, **TARGET, where=condition)
        assert kept.agents.tolist() == whole.agents[kept.index].tolist()
    hours = QUARTERS.assign(start=pd.date_range("2026-03-03 08:00", periods=7, freq="h"))
    later = qj.staff(pd.concat([QUARTERS, hours], ignore_index=True), **TARGET, where="start>=2026-03-03")
    assert later.agents.tolist() == qj.staff(hours, **TARGET).agents.tolist()


def test_opening_hours():
    with pytest.warns(qj.QjaxWarning, match="45 calls, from row 0, are outside"):
        assert (qj.staff(QUARTERS, **TARGET, open="8:00-9:15").agents > 0).tolist() == [0, 1, 1, 0, 1, 1, 0]
    weeks = pd.DataFrame({"date": ["2026-03-02", "2026-03-09"], "calls": 7 * 8 * 60, "aht": 60, "agents": 2})
    assert_allclose(qj.assess(weeks, open="22:00-06:00").utilization, 0.5)
    with pytest.raises(ValueError, match="two times of day"):
        qj.assess(weeks, open="always")


def test_weekdays_keep_the_order_of_the_table(command):
    text = "slot,calls,aht,agents\nSun 23:00,70,200,4\nMon 00:00,10,200,4\nMon 01:00,10,200,4"
    table = command("assess FILE --carry-over", text)[0]
    assert table.start.tolist() == ["Sunday 23:00:00", "Monday 00:00:00", "Monday 01:00:00"]
    assert table.mean_wait[1] > 5 * table.mean_wait[2]
    assert qj.staff(QUARTERS, **TARGET, where="start=Monday").calls.sum() == 125


@pytest.mark.parametrize(
    ("text", "columns", "aht"),
    [
        ("at,talk,time,talk-time\n2026-03-02 09:00,9,2,60", "at talk-time", 60),
        ("at,5,x,y,z\n2026-03-02 09:00,60,1,2,3\n2026-03-02 09:01,60,1,2,3", "at 5", 60),
        ("date,in,out\n2026-03-02,23:50,00:10", "in out-in", 1200),
        ("in date,in,out date,out\n2026-03-02,23:50,2026-03-04,00:10", "'in date+in' 'out date+out-in date+in'", 87600),
        ("check-in,check-out\n2026-03-02 09:00,2026-03-02 09:01", "check-in check-out-check-in", 60),
        ("begin_ms,end_ms\n1000,3500", "begin end_ms-begin_ms", 2.5),
        ("2026-03-02 09:00,5\n2026-03-02 09:01,2\n2026-03-02 09:01,2", "1 2", 3),
        ("x;2026-03-02 09:00;4\ny;2026-03-02 09:01;2", "2 3", 3),
    ],
)
def test_ways_to_name_a_column(command, text, columns, aht):
    arrivals, durations = map(shlex.quote, shlex.split(columns))
    table, errors = command(f"profile FILE --arrivals {arrivals} --durations {durations}", text)
    assert table is not None, errors
    assert table.aht.tolist() == [aht]


def test_one_error_names_every_missing_column(command):
    assert re.search("'p'.*'q'.*'r'.*'s'", command("profile in_out.csv --arrivals p --durations q+r --hung-up s=1")[1])
    assert re.search("'start'.*'calls'.*'aht'.*'agents'", command("assess in_out.csv")[1])
    assert re.search("servers is missing.*arrival_rate.*service_mean", command("sweep in_out.csv")[1])
    assert "row 2" in command("profile FILE --arrivals a --durations b", '{"a": 1, "b": 2}\n{"a": 2, "b')[1]


def test_a_row_of_totals_among_queues_warns(command):
    table, errors = command("sweep FILE", "site,arrival_rate,service_mean,servers\nA,1,1,2\nB,1,1,3\nTotal,2,2,5")
    assert len(table) == 3
    assert "row 4 seems to be a total" in errors


def test_patience_leaves_out_hang_ups_that_never_queued():
    log = pd.DataFrame({"at": range(5), "talk": [9, 9, 0, 0, 0], "wait": [10, 20, 30, 0, None]})
    with pytest.warns(qj.QjaxWarning, match="2 of 3 hang-ups have no wait or a wait of 0"):
        assert qj.profile(log, "at", "talk", hung_up="talk=0", waits="wait").attrs["patience"] == 60


@pytest.mark.filterwarnings("error")
def test_a_workbook_gives_no_false_warning(command):
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["start", "calls", "aht", "note"], ["09:00", 9, 60, '=""'], ["09:30", 9, 60]):
        book.active.append(row)
    book.save(saved)
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            content = (
                source.read(name).replace(b'<c r="D2">', b'<c r="D2" t="str">').replace(b"</worksheet>", extension)
            )
            target.writestr(name, re.sub(b"<cellStyles.*</cellStyles>", b"", content))
    assert "warning" not in command(f"staff FILE {T}", changed.getvalue())[1]


def test_an_odd_cell_does_not_make_the_first_call_a_header(cli, tmp_path):
    (tmp_path / "log.csv").write_text("n/a,2026-03-02 09:00:10,120\n555,2026-03-02 09:10:00,60\n")
    output = cli("profile", tmp_path / "log.csv", "--arrivals", 2, "--durations", 3)[1]
    assert output.splitlines()[1].split(",")[1:] == ["2", "90.0"]


def test_json_below_a_comment_is_refused_as_json(cli, tmp_path):
    (tmp_path / "log.jsonl").write_text('// export\n{"t": 0, "took": 1}\n{"t": 1, "took": 1}\n')
    code, _, errors = cli("profile", tmp_path / "log.jsonl", "--arrivals", "t", "--durations", "took")
    assert (code, "JSON" in errors, "line 1" in errors) == (2, True, True)
