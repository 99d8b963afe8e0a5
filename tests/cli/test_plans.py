"""From a log to a workbook: the typical week, what was observed, the summary, and the commands with classes."""

import ctypes
import io
import json
import os
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from reference import ROOT

import qjax as qj
from qjax.cli.main import run
from qjax.cli.output import libraries_silenced

TARGET = ["--service-level", "80%", "--within", "20s"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def two_days():
    starts = [f"2026-03-0{day} {hour:02d}:00" for day in (2, 3) for hour in range(8, 12)]
    return pd.DataFrame({"start": starts, "calls": [40, 90, 120, 60, 10, 30, 50, 20], "aht": 300})


def test_a_typical_week_counts_each_time_as_often_as_the_log_covers_it():
    hours = pd.date_range("2026-03-04 12:00", "2026-03-13 09:00", freq="h")  # from a Wednesday to a Friday
    log = pd.DataFrame({"at": hours.repeat(1 + hours.day_of_week), "took": 100})
    week = qj.profile(log, "at", "took", interval="1h", typical="week")
    assert week.start[[0, 167]].tolist() == ["Monday 00:00:00", "Sunday 23:00:00"]
    assert week.calls.tolist() == np.repeat(np.arange(1, 8), 24).tolist()
    day = qj.profile(log, "at", "took", interval="1h", typical="day")
    assert_allclose(day.calls, pd.Series(1 + hours.day_of_week).groupby(hours.hour).mean())


def test_a_profile_says_what_happened():
    log = pd.DataFrame({"at": ["09:01", "09:10", "09:20", "09:25"], "took": [60, 60, 0, 60], "waited": [0, 20, 8, 32]})
    seen = qj.profile(log, "at", "took", hung_up="took=0", waits="waited", within=20).iloc[0]
    assert (seen.observed_service_level, seen.observed_abandon, seen.observed_mean_wait) == (0.5, 0.25, 15)


def test_assess_sets_its_prediction_beside_what_was_observed():
    log = pd.read_csv(ROOT / "examples/synthetic-week.csv")
    monday = qj.profile(
        log,
        "arrived",
        "talked",
        hung_up="outcome=abandoned",
        waits="waited",
        within=20,
        where="arrived=2026-03-09",
    )
    found = qj.assess(monday.assign(agents=16), within=20, patience=200)  # as the log was made
    names = list(found)
    for observed, predicted in (
        ("observed_service_level", "service_level"),
        ("observed_abandon", "abandon_probability"),
    ):
        assert names.index(observed) == names.index(predicted) + 1
    with pytest.warns(
        qj.QjaxWarning, match=r"overall, the predicted service_level is \d\d\.\d%, and \d\d\.\d% was observed"
    ):
        qj.assess(monday.assign(agents=12), within=20, patience=200)
    merged = qj.assess(monday.assign(agents=16), within=20, patience=200, merge="1h")
    assert_allclose(*(np.average(each.observed_abandon, weights=each.calls) for each in (merged, found)))


def test_the_workbook_of_a_schedule(capsys):
    two_days().to_csv("forecast.csv", index=False)
    pd.DataFrame({"shift": ["=1+1", "@late"], "start": ["08:00", "09:00"], "end": ["11:00", "12:00"]}).to_csv(
        "shifts.csv", index=False
    )
    assert (
        run(["schedule", "forecast.csv", "--shifts", "shifts.csv", *TARGET, "--patience", "3min", "-o", "plan.xlsx"])
        == 0
    )
    assert "proved cheapest" in capsys.readouterr().err
    book, results = openpyxl.load_workbook("plan.xlsx"), pd.read_excel("plan.xlsx")
    assert book.sheetnames == ["results", "summary", "shifts"]
    assert [(cell.value, cell.data_type) for cell in book["shifts"]["A"][1:3]] == [("=1+1", "s"), ("@late", "s")]
    level = book["results"].cell(2, list(results).index("service_level") + 1)
    assert level.number_format == "0.0%"
    assert book["results"].column_dimensions[level.column_letter].width >= len("service_level")

    rows = list(book["summary"].values)
    first = next(place for place, row in enumerate(rows) if row[0] == "day")
    assert dict(row[:2] for row in rows[:first])["least service level"] == "80%"
    totals = pd.DataFrame(rows[first + 1 :], columns=rows[first])
    assert totals.calls.tolist() == [310, 110, 420]
    for place, day in enumerate([results[:4], results[4:], results]):
        assert totals.agent_hours[place] == day.agents.sum()
        for name in ("service_level", "abandon_probability"):
            assert_allclose(totals[name][place], np.average(day[name], weights=day.calls))

    assert run(["plot", "plan.xlsx", "--target", "80%", "-o", "plan.png"]) == 0
    assert run(["assess", "plan.xlsx", "--patience", "3min", "--within", "20s"]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err
    assert_allclose(pd.read_csv(io.StringIO(printed.out)).service_level, results.service_level, rtol=1e-9)


def test_schedule_reads_the_workbook_of_staff_and_prints_shifts_or_json(capsys):
    two_days().to_csv("forecast.csv", index=False)
    assert run(["staff", "forecast.csv", *TARGET, "-o", "staff.xlsx"]) == 0
    assert openpyxl.load_workbook("staff.xlsx").sheetnames == ["results", "summary"]
    expected = qj.schedule(two_days(), shift_lengths=["2h", "3h"], service_level=(0.8, 20))
    command = ["schedule", "staff.xlsx", "--shift-length", "2h", "--shift-length", "3h"]
    assert run(command) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).agents.tolist() == expected.shifts.agents.tolist()
    assert run([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["cost"], len(printed["intervals"])) == (expected.cost, 8)


def test_an_unstable_row_counts_as_answering_nobody_in_time(capsys):
    two_days()[:2].assign(agents=[30, 2]).to_csv("day.csv", index=False)
    with pytest.warns(qj.QjaxWarning, match="cannot keep up"):
        qj.assess(pd.read_csv("day.csv"))
    with warnings.catch_warnings(action="ignore"):
        assert run(["assess", "day.csv", "--within", "20s", "-o", "day.xlsx"]) == 0
    names, totals = list(openpyxl.load_workbook("day.xlsx")["summary"].values)[-2:]
    assert_allclose(dict(zip(names, totals))["service_level"], 40 / 130)
    assert dict(zip(names, totals))["mean_wait"] is None


def test_the_commands_take_classes(capsys):
    queue = ["--arrival-rate", "8", "--service-mean", "1", "--classes", "vip=25%,standard=75%", "--json"]
    assert run(["solve", *queue, "--servers", "10", "--within", "vip=0.1,standard=0.5"]) == 0
    solved, solution = (
        json.loads(capsys.readouterr().out),
        qj.solve(qj.PriorityQueue([2, 6], qj.exponential(mean=1), 10)),
    )
    assert_allclose([solved["service_level_vip"], solved["service_level_standard"]], solution.service_level([0.1, 0.5]))
    assert (
        run(["dimension", *queue, "--service-level", "vip=95%,standard=80%", "--within", "vip=0.1,standard=0.5"]) == 0
    )
    design = qj.dimension([2, 6], qj.exponential(mean=1), service_level=[(0.95, 0.1), (0.8, 0.5)])
    assert json.loads(capsys.readouterr().out)["servers"] == design.servers


def test_a_log_with_classes_is_replayed_by_priority(capsys):
    path = ROOT / "examples/synthetic-classes.csv"
    columns = ["--arrivals", "arrived", "--durations", "talked", "--class-column", "tier", "--classes", "vip,standard"]
    assert run(["dimension", "--log", str(path), *columns, "--max-mean-wait", "vip=3s,standard=60s", "--json"]) == 0
    found, log = json.loads(capsys.readouterr().out), pd.read_csv(path, parse_dates=["arrived"])

    def meets(servers):
        return (qj.replay(log.arrived, log.talked, servers, priority=log.tier != "vip").mean_wait <= [3, 60]).all()

    assert meets(found["servers"])
    assert not meets(found["servers"] - 1)
    assert found["servers"] / 2 < found["servers_low"] <= found["servers"] <= found["servers_high"]


@pytest.mark.skipif(os.name != "posix", reason="needs the C library")
def test_what_a_library_prints_stays_out_of_the_results(capfd):
    with libraries_silenced():
        ctypes.CDLL(None).puts(b"debugging")
    print("result")
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out == "result\n"
