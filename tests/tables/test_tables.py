import csv
import datetime
import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from pandas.testing import assert_frame_equal
from reference import DATA

import qjax as qj
from qjax.batch.files import read_queues
from qjax.tables.log_units import LogUnits
from qjax.tables.logs import durations, in_one_unit, only_column
from qjax.tables.reading import read_table
from qjax.tables.sheet import Dialect
from qjax.tables.writing import write_table
from qjax.units import parse_quantity
from qjax.workforce.reading.columns import ForecastOptions, read_forecast

CLEAN = (DATA / "forecast.csv").read_text()


@pytest.fixture
def forecast(tmp_path):
    def read(content, **dialect):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_forecast(tmp_path / "file", ForecastOptions(**dialect)).tidy

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").upper(),
        "sep=|\n" + CLEAN.replace(",", " | "),
        "Week 10, by site\n\n" + CLEAN.replace("\n", "\n\n"),
        CLEAN.replace(",", ";").replace("44.5", "44,5").replace("1250", "1.250"),
        CLEAN.replace("1250", '"1,250"').replace("646", "10min 46s").replace("205", "0:03:25"),
        CLEAN.replace("2026-03-02 ", "2 Mar 2026 "),
        CLEAN.replace("2026-03-02 ", "2026/03/02T"),
        CLEAN.replace("2026-03-02", "2.3.26"),
    ],
)
def test_other_ways_of_saving_give_the_same_table(forecast, content):
    assert_frame_equal(forecast(content), forecast(CLEAN).set_axis(forecast(content).index))


def test_workbooks_and_parquet(forecast):
    expected, book, file = forecast(CLEAN).reset_index(drop=True), openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Week 10"], [], ["Start", "Calls", "AHT"]):
        sheet.append(row)
    for start, calls, aht in expected.itertuples(index=False):
        sheet.append([start, calls, datetime.timedelta(seconds=aht)])
    book.save(file)
    for content in (file.getvalue(), expected.to_parquet()):
        assert_frame_equal(forecast(content).reset_index(drop=True), expected)


@pytest.mark.parametrize(
    ("content", "message", "settles", "value"),
    [
        ('start,calls,aht\n08:00,"1,234",60', "row 2, column 'calls'.*decimal=", {"decimal": ","}, ("calls", 1.234)),
        ("start;calls;aht\n08:00;1.234;60", "decimal=", {"decimal": ","}, ("calls", 1234)),
        (
            "start,calls,aht\n03/04/2026 08:00,1,60",
            "day_first=",
            {"day_first": True},
            ("start", pd.Timestamp("2026-04-03 08:00")),
        ),
        ("start,calls,aht\n08:00,1,3:00", "clock=", {"clock": "mm:ss"}, ("aht", 180)),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(forecast, content, message, settles, value):
    content += "\n" + content.split("\n")[1].replace("08:00", "08:30")
    with pytest.raises(ValueError, match=message):
        forecast(content)
    assert forecast(content, **settles)[value[0]].iloc[0] == value[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("start,calls,aht\n", "no rows"),
        (CLEAN.replace("44.5", "many"), "row 5, column 'calls': 'many'"),
        (CLEAN.replace("44.5", "44,5"), "row 5: there are more cells"),
        (CLEAN.replace("44.5", '"44.5'), "never closed"),
        (CLEAN.replace("03-02 09:00", "13-02 09:00"), "row 4, column 'start'"),
        (CLEAN.replace("calls", "cals"), "did you mean 'cals'"),
        (CLEAN.replace("aht", "Calls"), "two columns"),
        (b"PK\x03\x04 cut short", "damaged"),
        (CLEAN.replace("aht", "aht,été").encode() + b"\xe9", "line 7.*the right encoding"),
        (b"PAR1 cut short", "damaged"),
        (bytes(range(128)), "not a text file"),
    ],
)
def test_a_broken_file_gets_its_place_named(forecast, content, message):
    with pytest.raises(ValueError, match=message):
        forecast(content)


@pytest.mark.parametrize(
    "content", ["time\n1,5\n2\n0,25\n", "1.5\n2\n0.25\n", "1,5\n2,0\n0,25\n", "Log\n\ntime\n1500ms\n2s\n00:00:00.25\n"]
)
def test_one_column(tmp_path, content):
    (tmp_path / "log").write_text(content)
    sheet = read_table(tmp_path / "log")
    assert in_one_unit(LogUnits(), durations(sheet, only_column(sheet, None), "durations"))[0].values.tolist() == [
        1.5,
        2,
        0.25,
    ]


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=x", "007", "-5", 'say "hi", twice']
    frame = pd.DataFrame({"=site": texts, "servers": 1, "load": -1.0})
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        write_table(frame, tmp_path / name)
        assert read_queues(tmp_path / name, Dialect())[0]["=site"].tolist() == texts
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]} == {"s"}
    cells = [row[0] for row in csv.reader(io.StringIO((tmp_path / "out.csv").read_text()))]
    assert [cell for cell in cells if cell[0] in "=+-@"] == ["-5"]


def test_a_users_own_columns_come_out_as_they_went_in(tmp_path):
    own = {
        "id": [1234567890123456789, None, 7],
        "note": ["bell\a", "one\rtwo", "_x0007_"],
        "share": [0.1 + 0.2, 1 / 3, 1e-300],
        "day": [datetime.datetime(2026, 3, 2, 8, 30)] * 3,
    }
    pyarrow.parquet.write_table(pyarrow.table(own | {"servers": [1] * 3}), tmp_path / "in.parquet")
    (tmp_path / "in.json").write_text(json.dumps([{"id": each, "servers": 1} for each in own["id"]]))
    assert read_queues(tmp_path / "in.json", Dialect())[0].id.tolist() == own["id"]
    for name in ("out.xlsx", "out.csv"):
        write_table(read_queues(tmp_path / "in.parquet", Dialect())[0], tmp_path / name)
        back, *_ = read_queues(tmp_path / name, Dialect())
        assert back[list(own)].map(str).to_dict("list") == {key: list(map(str, cells)) for key, cells in own.items()}
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["D2"].is_date


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("in.csv", f"note,load,service_mean,servers\n{'x' * 40_000},0.5,1,1", "'note', in row 1.*40,000 characters"),
        ("in.csv", "note,load,service_mean,servers\na\uffffb,0.5,1,1", "U\\+FFFF"),
        (
            "in.toml",
            "load = 0.5\nservice_mean = 1\nservers = 1\ncapacity = { from = 1, to = 1048576 }",
            "1,048,576 rows",
        ),
    ],
    ids=["long", "forbidden", "rows"],
)
def test_what_a_workbook_cannot_hold_is_refused_before_the_solving(cli, tmp_path, caplog, name, content, cause):
    caplog.set_level("INFO", "qjax")
    (tmp_path / name).write_text(content, "utf-8")
    code, _, errors = cli("sweep", tmp_path / name, "-o", tmp_path / "out.xlsx")
    assert code == 2
    assert re.search(f"{cause}.*write .parquet", errors)
    assert not (tmp_path / "out.xlsx").exists()
    assert "queues of" not in caplog.text


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("service_mean = 5min", "in quotes"), ("load = 0.6", "each name once"), ("service_mean =\xa05", "no-break space")],
)
def test_a_mistake_in_a_study_is_shown_with_its_remedy(cli, tmp_path, line, remedy):
    (tmp_path / "study.toml").write_text(f"load = 0.5\r\n{line}\r\nservers = 1\r\n", "utf-8", newline="")
    code, _, errors = cli("sweep", tmp_path / "study.toml")
    assert code == 2
    assert repr(line) in errors
    assert remedy in errors


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(ValueError, match="past the limit"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("20s", 20),
        ("3 min", 180),
        ("1h30m", 5400),
        ("80%", 0.8),
        ("90/30min", 0.05),
        ("1e-3", 0.001),
        ("4weeks", 28 * 86400),
        ("1461/year", 4 / 86400),
    ],
)
def test_units(text, value):
    assert parse_quantity("x", text) == value


def test_a_format_1_law_opens_and_a_later_format_is_refused(tmp_path):
    assert qj.load_law(DATA / "law-format-1.json").mean == pytest.approx(1)
    bursts = qj.MarkovArrivals([[-9.1, 0.1], [0.05, -1.05]], np.diag([9, 1]))
    qj.save_law(bursts, tmp_path / "law.json")
    assert (qj.load_law(tmp_path / "law.json").d0 == bursts.d0).all()
    (tmp_path / "law.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="upgrade"):
        qj.load_law(tmp_path / "law.json")


def test_a_hidden_sheet_is_read_only_by_its_name(tmp_path):
    book = openpyxl.Workbook()
    for sheet, calls in ((book.active, 1), (book.create_sheet("this week"), 2)):
        sheet.append(["start", "calls", "aht"])
        sheet.append(["09:00", calls, 60])
    book.active.sheet_state, book.active = "hidden", 1
    book.save(path := tmp_path / "day.xlsx")
    assert read_table(path, ["calls"]).cells.calls.tolist() == [2]
    assert read_table(path, ["calls"], Dialect(sheet="Sheet")).cells.calls.tolist() == [1]


def test_a_workbook_of_a_kind_that_is_not_read_says_how_to_save_it(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504))
    with zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", '<workbook xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>')
    for name, kind in (("old.xls", "old .xls"), ("strict.xlsx", "Strict Open XML")):
        with pytest.raises(ValueError, match=f"{kind}.*save it as"):
            read_table(tmp_path / name)


@pytest.mark.parametrize("ending", ["xlsx", "csv", "json", "parquet"])
def test_arrow_types_and_unused_lists_and_bytes_go_from_parquet_to_any_output(cli, tmp_path, ending):
    columns = {"start": pd.date_range("2026-03-02", periods=2, freq="30min"), "calls": [100, 60], "aht": [180.0, 240]}
    table = pa.table(columns | {"tags": [["a", "b"], None], "key": [b"\xff\x00", b""], "spare": [1, None]})
    table.to_pandas(types_mapper=lambda kind: None if pa.types.is_list(kind) else pd.ArrowDtype(kind)).to_parquet(
        path := tmp_path / "day.parquet"
    )
    out = tmp_path / f"plan.{ending}"
    assert cli("staff", path, "--service-level", 0.8, "--within", 20, "--merge", "30min")[0] == 0
    assert cli("staff", path, "--service-level", 0.8, "--within", 20, "-o", out)[0] == 0
    cells = read_table(out).cells
    assert cells.agents.astype(int).tolist() == [14, 11]
    assert (cells.tags.iloc[0], cells.key.iloc[0]) == ('["a", "b"]', "ff00")
