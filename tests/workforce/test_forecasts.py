"""Forecasts as planners' systems export them."""

import datetime
import io

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DATA

import qjax as qj
from qjax.workforce.reading.columns import ForecastOptions, read_forecast

TARGET = ("--service-level", 0.8, "--within", "20s")
EXPORTS = {
    "length_column.csv": [63, 78, 49],
    "dated_ranges.csv": [14, 14, 14],
    "date_time_total.csv": [14, 11, 0],
    "camel_case.csv": [14, 11],
    "thousands_tabs.txt": [132, 105],
    "mixed_lengths.csv": [8, 14, 14],
    "cyrillic.csv": [14, 11],
}


@pytest.fixture
def read(tmp_path):
    def reader(content, clock=None, day_first=None, **options):
        (tmp_path / "file").write_bytes(content.replace("|", "\n").encode() if isinstance(content, str) else content)
        return read_forecast(tmp_path / "file", ForecastOptions(**options, clock=clock, day_first=day_first))

    return reader


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
def test_each_export_gives_its_agents_also_when_its_plan_is_read_again(cli, tmp_path, name):
    for source, plan in ((DATA / "exports" / name, "plan.xlsx"), (tmp_path / "plan.xlsx", "again.csv")):
        code, _, errors = cli("staff", source, *TARGET, "-o", tmp_path / plan)
        assert code == 0
        assert "intervals of" in errors.splitlines()[0]
    again = pd.read_csv(tmp_path / "again.csv")
    assert again.agents.tolist() == again.input_agents.tolist() == EXPORTS[name]
    assert name != "cyrillic.csv" or again.queue.tolist() == ["Продажи", "Поддержка"]


@pytest.mark.parametrize("name", [name for name in EXPORTS if name not in ("thousands_tabs.txt", "cyrillic.csv")])
def test_the_same_from_a_data_frame(name):
    frame = pd.read_csv(DATA / "exports" / name)
    plan = qj.staff(frame, service_level=(0.8, 20))
    assert plan.agents.tolist() == EXPORTS[name]
    pd.testing.assert_frame_equal(plan[frame.columns], frame[: len(plan)])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Date,Time,Calls,AHT|2026-03-16,13:00,100,180|2026-03-16,13:30,60,240", {}),
        ("Date,Time,Calls,AHT|2026-03-16,13:00,100,180|,13:30,60,240|2026-03-16,Total,160,202", {}),
        ("Date,Interval,NCO,AHT (mm:ss)|3/16/26,1:00 PM,100,3:00|3/16/26,1:30 PM,60,4:00|,,160,3:22", {}),
        ("Day,Interval,Offered Calls,AHTSeconds|260316,1:00-1:30 PM,100,180|260316,1:30-2:00 PM,60,240", {}),
        ("Date, Time, Calls, Avg Handle Time|-, -, calls, min|2026-03-16, 13:00, 100, 3|2026-03-16, 13:30, 60, 4", {}),
        ("Date,Time,Calls,AHT|160326,1300,100,180|160326,1330,60,240", {"day_first": True}),
        ("Date,Time,Calls,AHT|20260316,1300-1330,100,180|20260316,1330-1400,60,240", {}),
        ("Date,Time,Calls,AHT|46097,0.541666667,100,180|46097,0.5625,60,240", {}),
        ("Date,Interval,Calls,AHT|16-Mar-2026,13:00 – 13:29,100,180|16-Mar-2026,13:30 – 13:59,60,240", {}),
        ("Date,Time,Interval,Calls,AHT|2026-03-16,13:00,30,100,180|2026-03-16,13:30,30,60,240", {}),
        ("Date,Time,Interval,Calls,AHT|2026-03-16,13:00,27,100,180|2026-03-16,13:30,28,60,240", {}),
        ("Date,Time,Interval,Calls,AHT|2026-03-16,13:00,00:30,100,180|2026-03-16,13:30,00:30,60,240", {}),
        (
            "Start Date,Start Time,End Time,Calls,AHT|16.3.26,13:00,13:29:59,100,180|16.3.26,13:30,13:59:59,60,240",
            {},
        ),
        ("Date,From,To,Calls,AHT|Mon 16/03/2026,13:00,13:30,100,180|Mon 16/03/2026,13:30,14:00,60,240", {}),
        ("Date,Interval Ending,Calls,AHT|2026-03-16,13:30,100,180|2026-03-16,14:00,60,240", {}),
        ("interval,calls,aht|2026-03-16T13:00/2026-03-16T13:30,100,180|2026-03-16T13:30/2026-03-16T14:00,60,240", {}),
        ("start,calls,aht|2026-03-16 08:00-05:00,100,180|2026-03-16 08:30-05:00,60,240", {}),
        ("timestamp,calls,handle_time_ms|1773666000,100,180000|1773667800,60,240000|Exported by the switch", {}),
        ("start,calls,AHT (min)|2026-03-16 13:00,100,3|2026-03-16 13:30,60,00:04:00|Grand Total,160,3.4", {}),
        (
            "Tag,Uhr,Anrufe,Gespräch,Nacharbeit|16.03.2026,13:00,100,150,30|16.03.2026,13:30,60,200,40",
            {"start_column": "Tag+Uhr", "calls_column": "Anrufe", "aht_column": "Gespräch+Nacharbeit"},
        ),
        (
            "start,skill,calls,aht|2026-03-16 13:00,a,100,180|2026-03-16 13:00,Total,9,9|2026-03-16 13:30,A,60,240",
            {"where": "Skill=a"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fewer cells")
def test_layouts_of_the_same_two_half_hours(read, content, options):
    found = read(content, **options)
    assert found.starts.dt.strftime("%F %R").tolist() == ["2026-03-16 13:00", "2026-03-16 13:30"]
    assert_allclose([found.lengths, found.calls, found.aht], [[1800, 1800], [100, 60], [180, 240]])


@pytest.mark.parametrize(
    ("content", "lengths"),
    [
        ("time,calls,aht|23:00-23:45,1,1|23:45-24:00,1,1", [2700, 900]),
        ("time,calls,aht|11:30-12:00 PM,1,1|12:00-1:00 PM,1,1", [1800, 3600]),
        ("start,end,calls,aht|2026-03-16 23:30,00:00,1,1", [1800]),
        ("start,interval,calls,aht|08:00,15,1,1|10:00,15,1,1", [900, 900]),
        ("start,length,calls,aht|08:00,900,1,1|10:00,900,1,1", [900, 900]),
        ("start,Duration (min),calls,aht|08:00,60,1,1|09:00,15,1,1|09:15,30,1,1|12:00,10,1,1", [3600, 900, 1800, 600]),
        ("interval_length,calls,aht|15min,1,1|1h,1,1", [900, 3600]),
        ("date,hour,calls,aht|2026-03-16,8,1,1|2026-03-16,9,1,1", [3600, 3600]),
        ("date,calls,aht|2026-03-16,1,1|2026-03-17,0,#DIV/0!", [86400, 86400]),
        ("day,time,calls,aht|Monday,08:00,1,1|Monday,08:15,1,1|Tuesday,08:00,1,1", [900] * 3),
        ("time,queue,calls,aht|08:00-09:00,a,1,1|08:00-08:30,b,1,1|08:30-09:00,Total,1,1", [3600, 1800, 1800]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as each row's length")
@pytest.mark.filterwarnings("ignore:.*taken as flat")
def test_the_lengths_of_the_rows(read, content, lengths):
    assert read(content).lengths.tolist() == lengths


@pytest.mark.parametrize(
    ("content", "message", "settles"),
    [
        ("start,end,interval_min,calls,aht|08:00,08:30,15,1,1", "30min by 'end', and not by.*with interval", {}),
        ("start,interval_min,calls,aht|08:00,60,1,1|08:30,60,1,1", "row 2 lasts 1h.*runs into.*with interval", {}),
        (
            "date,zeit,calls,aht|2026-03-16,8:00,1,1|2026-03-16,8:30,1,1|2026-03-17,8:00,1,1",
            "start_column",
            {"start_column": "date+zeit"},
        ),
        ("start,calls|08:00,1|08:30,1", "aht_column, or give one handle time with aht", {"aht": 60}),
        ("start,answered,aht|08:00,1,1|08:30,1,1", "calls_column", {"calls_column": "answered"}),
        (
            "start,inbound calls,chats,aht|08:00,1,2,1|08:30,1,2,1",
            "could be.*calls_column",
            {"calls_column": "chats"},
        ),
        ("start\tcalls\taht|08:00\t1.250\t1|08:30\t980\t1", "decimal=", None),
        ("start,calls,aht|08:00,1,|08:30,1,", "row 2, column 'aht'.*where there are calls", None),
    ],
)
def test_a_doubt_stops_and_names_what_settles_it(read, content, message, settles):
    with pytest.raises(ValueError, match=message):
        read(content)
    if settles is not None:
        assert read(content, **settles or {"interval": 1800}).lengths[0] == 1800


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("start,calls,aht|08:00,1,1|08:10,1,1|08:40,1,1|09:10,1,1", {"interval": 1800}, "rows 10min apart"),
        ("start,calls,offered,aht|08:00,1,2,1|08:30,1,2,1", {}, "from 'calls' and not 'offered'"),
        (
            "start,length,calls,aht|08:00,30,1,1|10:00,30,1,1",
            {},
            "'length' is read as each row's length, such as 30min",
        ),
        ("time,calls,aht|08:00-08:15,1,1", {"interval": 1800}, "has rows of 15min"),
        ("date,time,calls,aht|03/02/2026,08:00,1,1|03/02/2026,08:30,1,1", {}, "day_first.*not used"),
        (
            "time,q,calls,aht|8:00,a,1,1|8:30,a,1,1|9:30,a,1,1|10:00,a,1,1|8:00,b,1,1|9:00,b,1,1|10:00,b,1,1",
            {},
            "q=b are 1h apart",
        ),
    ],
)
def test_an_answer_with_a_warning(read, content, options, message):
    with pytest.warns(qj.QjaxWarning, match=message):
        assert read(content, **options).lengths[0] == 1800


def test_rows_that_are_left_out_still_show_the_interval_and_the_order_of_dates(read):
    rows = [f"03/{day}/2026,{time},{calls},180" for day in ("02", "16") for time, calls in (("8:00", 5), ("8:30", 9))]
    content = "|".join(["date,time,calls,aht", *rows])
    for condition, kept in {
        "time=8:30": [9, 9],
        "calls<6": [5, 5],
        "date=03/02/2026": [5, 9],
        "date>2026-03-02": [5, 9],
    }.items():
        found = read(content, where=condition)
        assert found.calls.tolist() == kept
        assert found.lengths.tolist() == [1800, 1800]
        assert set(found.starts.dt.month) == {3}
        assert f"kept 2 of 4 rows with {condition}" in found.sheet.summary()
    with pytest.raises(ValueError, match="no row has calls=7; that column holds values such as '5'"):
        read(content, where="calls=7")


@pytest.mark.parametrize(
    ("cell", "shown"),
    [(datetime.time(3), "h:mm"), (datetime.time(3), "h:mm:ss"), (datetime.timedelta(hours=3), "[h]:mm:ss")],
)
def test_a_workbooks_three_oclock(read, cell, shown):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["start", "calls", "aht"], [datetime.time(8), 100, cell], [datetime.time(14), 100, cell]):
        book.active.append(row)
    for place in ("A2", "C2", "C3"):
        book.active[place].number_format = shown
    book.save(file)
    with pytest.raises(ValueError, match="row 2, column 'aht'.*clock="):
        read(file.getvalue())
    assert [read(file.getvalue(), clock).aht[0] for clock in ("mm:ss", "hh:mm")] == [180, 10800]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Биллинг", "Отдел продаж"]),
        ("gbk", ["技术支持", "售后服务"]),
        ("shift_jis", ["営業", "サポート"]),
        ("cp1252", ["Größe", "Málaga"]),
    ],
)
def test_code_pages(read, encoding, names):
    content = "start,queue,calls,aht\n8:00,{},1,1\n8:30,{},1,1".format(*names).encode(encoding)
    with pytest.warns(qj.QjaxWarning, match="use encoding"):
        assert read(content).tidy.queue.tolist() == names


def test_other_columns_of_a_data_frame_do_not_get_in_the_way():
    frame = pd.DataFrame({"start": pd.date_range("2026-03-02", periods=3, freq="30min"), "calls": [100, 60, 0]})
    frame = frame.assign(aht=[180, 240, None], note=["sum of two", None, "Total"], end=list("xyz"), interval=[1, 2, 3])
    assert qj.staff(frame.set_axis([5, 5, 5]), service_level=(0.8, 20)).agents.tolist() == [14, 11, 0]
    assert qj.staff(frame[:0], service_level=(0.8, 20), interval=1800).agents.tolist() == []


def test_a_plan_in_python_takes_a_file_as_the_command_does(cli):
    path = DATA / "forecast.csv"
    printed = pd.read_csv(io.StringIO(cli("staff", path, "--max-mean-wait", "20s")[1]))
    assert qj.staff(path, max_mean_wait=20).agents.tolist() == printed.agents.tolist()


def test_a_forecast_with_weekdays_as_its_columns_is_a_week(cli, tmp_path):
    wide = pd.DataFrame({"Hour": [9, 10, 11], "Monday": [40, 90, 60], "Tue": [30, 70, 55], "Sunday": [None, 5, None]})
    starts = [f"{day} {hour}:00" for day in ("Monday", "Tuesday") for hour in (9, 10, 11)]
    long = pd.DataFrame({"start": [*starts, "Sunday 10:00"], "calls": [40, 90, 60, 30, 70, 55, 5]})
    expected = qj.staff(long, aht=360, service_level=(0.8, 20)).agents.tolist()
    assert expected[:6] == [7, 13, 9, 6, 10, 9]
    assert qj.staff(wide, aht=360, service_level=(0.8, 20)).agents.tolist() == expected
    wide.to_csv(path := tmp_path / "week.csv", index=False)
    printed = cli("staff", path, "--aht", "6min", "--service-level", 0.8, "--within", 20)[1]
    assert pd.read_csv(io.StringIO(printed)).agents.tolist() == expected
    assert qj.schedule(wide, shift_lengths="1h").cost == 350
