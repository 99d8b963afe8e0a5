import io
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from reference import DATA, KEEP_EVERY_PROGRAM, ROOT, changed

from qjax.tables.writing import write_table

ONE = ("solve", "--arrival-rate", 0.5, "--service-mean", 1, "--servers", 1)
TARGET = ("--service-level", 0.8, "--within", "20s")


def table(output):
    return pd.read_csv(io.StringIO(output))


def test_solve_prints_csv_json_or_a_table(cli, monkeypatch):
    assert table(cli(*ONE)[1]).mean_wait.item() == pytest.approx(1)
    calls = (
        "--arrival-rate",
        "100/30min",
        "--service-mean",
        "3min",
        "--servers",
        14,
        "--answer-within",
        "20s",
        "--json",
    )
    assert json.loads(cli("solve", *calls)[1])["service_level"] == pytest.approx(0.8883500192)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "unstable" in cli("sweep", DATA / "queues.csv")[1].splitlines()[3]


@pytest.mark.parametrize("name", ["queues.csv", "queues_spreadsheet.txt"])
def test_tables_of_queues(cli, name):
    code, output, errors = cli("sweep", DATA / name)
    assert code == 0
    assert "2 of 4 rows" in errors
    assert table(output).status.tolist() == ["ok", "ok", "unstable", "invalid"]
    assert table(output).iloc[1, 0] == "'=East"
    assert_allclose(table(output).mean_wait[:2], [0.5834065005, 0.5541467508], atol=1e-10)


@pytest.mark.parametrize("name", ["forecast.csv", "forecast_spreadsheet.csv"])
@pytest.mark.filterwarnings("default:.*is not UTF-8")
def test_forecasts(cli, name):
    plan = table(cli("staff", DATA / name, *TARGET, "--shrinkage", "30%")[1])
    assert plan.agents.tolist() == [0, 1, 14, 21, 150]
    assert plan.start[0] == "2026-03-02 08:00:00"
    assert_allclose(plan.service_level, [np.nan, 0.909516, 0.888350, 0.855799, 0.801681], atol=1e-6)
    assert_allclose(plan.scheduled, [0, 1.43, 20, 30, 214.29], atol=5e-3)


def test_a_forecast_with_variable_handle_times(cli, tmp_path):
    (tmp_path / "one.csv").write_text("calls,AHT (min)\n100,3\n")
    plan = table(cli("staff", tmp_path / "one.csv", *TARGET, "--service-cv", 2, "--interval", "30min")[1])
    assert_allclose(plan[["agents", "service_level"]], [[14, 0.870327]], atol=1e-6)


def test_a_fitted_law_goes_into_solve_and_a_study(cli, tmp_path):
    gaps, services = np.random.default_rng(0).exponential([[2], [1]], (2, 4000))
    stamps = pd.Timestamp("2026-03-02") + pd.to_timedelta(np.cumsum(gaps), "s")
    pd.DataFrame({"When": stamps, "Took": services}).to_csv(tmp_path / "log.csv", index=False)
    assert (
        table(cli("fit", tmp_path / "log.csv", "--column", "took", "-o", tmp_path / "law.json")[1]).phases.item() == 1
    )
    (tmp_path / "study.toml").write_text(
        'load = { from = 0.5, to = 0.7, step = 0.1 }\nservice = "law.json"\nservers = 1'
    )
    assert_allclose(table(cli("sweep", tmp_path / "study.toml")[1]).mean_wait / services.mean(), [1, 1.5, 7 / 3])
    assert table(
        cli("solve", "--load", 0.5, "--service", tmp_path / "law.json", "--servers", 1)[1]
    ).mean_wait.item() == pytest.approx(services.mean())
    _, output, errors = cli("check", tmp_path / "log.csv", "--arrivals", "when", "--durations", "took", "--servers", 1)
    assert_allclose(table(output).times_replay, 1, atol=0.2)
    assert errors.startswith("read 4,000 rows")
    assert "warning" not in errors


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (changed(ONE, "--servers", 1.5), "servers"),
        (changed(ONE, "--arrival-rate", 3), "unstable"),
        (changed(ONE, "--arrival-rate", "nan"), "--arrival-rate"),
        ((*ONE, "--service-cv", -1), "--service-cv"),
        ((*ONE, "--patience", "3 fortnights"), "--patience"),
        ((*ONE, "--capcity", 3), "--capacity"),
        ((*ONE, "--device", "tpu"), "not available"),
        (("solve", "--servers", 1), "--service-mean"),
        (("sweep", "missing.toml"), "does not exist"),
        (("sweep", DATA / "forecast.csv"), "servers is missing"),
        (("sweep", DATA / "queues.csv", "-o", "out.doc"), "output format"),
        (("sweep", DATA / "queues.csv", "-o", DATA / "queues.csv"), "it is the input"),
        (("staff", DATA / "forecast.csv", "--service-level", 80, "--within", 20), "such as 0.8"),
        (("staff", DATA / "forecast.csv", "--service-level", 0.8), "--within"),
        (("dimension", "--arrival-rate", 1, "--service-mean", 1), "at least one target"),
        (("optimize", ROOT / "sweeps/demo.toml"), "unknown key"),
        (("fit", DATA / "forecast.csv"), "--column"),
        (("plot", DATA / "queues.csv", "--x", "severs"), "did you mean 'servers'"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_2(cli, arguments, named):
    code, output, errors = cli(*arguments)
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert named in errors


def test_verbose_shows_the_log_and_a_traceback_for_that_command_only(cli):
    code, _, errors = cli("-v", *changed(ONE, "--arrival-rate", 3))
    assert code == 2
    assert "1 queues of 1 x 1 phases" in errors
    assert "Traceback" in errors
    assert cli(*ONE)[2] == ""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, source):
    def run(*command, **options):
        return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout

    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "qjax", copy / "qjax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, copy)
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m copy"):
            run("git", *command.split(), cwd=copy)
    run(*pip, "install", *offline, "--target", site, next(tmp_path.glob("*.whl"), f"git+{copy.as_uri()}"))
    (tmp_path / "grid.toml").write_text("load = 0.5\nservice_mean = 1\nservers = 1\ncapacity = 1")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"PYTHONPATH": str(site), "QJAX_CACHE": str(tmp_path / "cache")} | KEEP_EVERY_PROGRAM
    output = run(site / "bin/qjax", "sweep", "grid.toml", cwd=tmp_path, env=environment)
    assert table(output).loss_probability.item() == pytest.approx(1 / 3)
    assert (site / "qjax/py.typed").exists()
    assert list((tmp_path / "cache").glob("*solve_chunk*"))


def test_a_closed_pipe_is_no_failed_solve():
    command = [sys.executable, "-m", "qjax", *map(str, ONE)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=ROOT) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize("name", ["plan.xlsx", "plan.csv"])
def test_a_file_that_cannot_be_replaced_is_saved_beside(cli, tmp_path, monkeypatch, name):
    def locked(*_):
        raise PermissionError(13, "Access is denied")

    out = tmp_path / name
    for taken in (out, out.with_stem("plan-2")):
        taken.write_text("earlier")
    monkeypatch.setattr(os, "replace", locked)
    code, _, errors = cli("staff", DATA / "forecast.csv", *TARGET, "-o", out)
    beside = out.with_stem("plan-3")
    assert (code, f"saved as {beside}" in errors, out.read_text()) == (1, True, "earlier")
    assert (pd.read_csv if name.endswith("csv") else pd.read_excel)(beside).agents.tolist() == [0, 1, 14, 21, 150]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())], ids=str)
def test_text_in_an_arrow_column_stays_text(cli, tmp_path, kind):
    site = pd.arrays.ArrowExtensionArray(pa.array(["=1+1"], kind))
    frame = pd.DataFrame({"site": site, "calls": 9, "aht": 60})
    write_table(frame, tmp_path / "own.csv")
    assert "\n'=1+1," in (tmp_path / "own.csv").read_text()
    if not pa.types.is_dictionary(kind):  # which pandas does not read back
        frame.to_parquet(tmp_path / "forecast.parquet")
        assert "\n'=1+1," in cli("staff", tmp_path / "forecast.parquet", *TARGET, "--interval", 1800)[1]


def test_a_full_gpu_is_one_line_of_advice(cli, monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")

    monkeypatch.setattr("qjax.engine.batch.solve_chunk", full)
    monkeypatch.setattr("qjax.numerics.devices._memory", lambda _: 2**34)
    code, _, errors = cli(*ONE)
    assert (code, errors.count("\n")) == (1, 1)
    assert "ran out of memory: close other programs that use the GPU" in errors
