"""What a person sees on a terminal: rounded figures with units, progress, and never nan."""

import io
import re
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from reference import DATA, changed

import qjax as qj
from qjax import progress
from qjax.cli.output import record_text
from qjax.metrics.measures import UNITS
from qjax.units import Unit

ONE = ("solve", "--arrival-rate", 0.5, "--service-mean", 1, "--servers", 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 60
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


@pytest.fixture
def terminal(cli, monkeypatch):
    """Run a command on a terminal, and return its lines with single spaces."""

    def command(*arguments, columns=100):
        monkeypatch.setenv("COLUMNS", str(columns))
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        _, output, errors = cli(*arguments)
        return [" ".join(line.split()) for line in (output + errors).splitlines()]

    return command


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("mean_wait", 7.83596, "7.84 s"),
        ("mean_wait", 0.0, "0 s"),
        ("mean_wait", 3.2e-5, "32 µs"),
        ("wait_p99.9", 1500.0, "25 min"),
        ("mean_response", 5.12 * 86400, "5.12 days"),
        ("throughput", 200 / 3600, "200/h"),
        ("throughput", 99999.9, "100,000/s"),
        ("service_level", 0.88835, "88.8%"),
        ("service_level", 0.9999659, "99.9966%"),
        ("service_level", 1.0, "100%"),
        ("loss_probability", 1.2345e-9, "1.23e-09"),
        ("mean_in_system", 9999.6, "10,000"),
        ("capacity", 1234567, "1234567"),
    ],
)
def test_a_figure_is_rounded_and_has_its_unit(name, value, text):
    units = UNITS | {"wait_p99.9": Unit.TIME}
    assert record_text({name: value}, seconds=True, units=units) == f"{name}  {text}"


def test_times_are_called_seconds_only_if_an_input_had_a_unit(terminal, tmp_path):
    assert {"mean_wait 1 time units", "throughput 0.5 per time unit"} <= set(terminal(*ONE))
    assert "mean_wait 1 time units" in terminal(*changed(ONE, "--arrival-rate", "1/2"))
    assert "mean_wait 1 s" in terminal(*changed(ONE, "--arrival-rate", "30/min"))
    for mean, ending in (("2", "(times are in the unit of your input)"), ('"2s"', " 2 s ")):
        (tmp_path / "grid.toml").write_text(f"load = 0.5\nservers = 1\nservice_mean = {mean}")
        assert ending in "\n".join(terminal("sweep", tmp_path / "grid.toml"))
    (tmp_path / "queues.csv").write_text("load,service_mean,servers\n0.5,20min,1\n")
    assert " 20 min " in terminal("sweep", tmp_path / "queues.csv")[1]


def test_a_pipe_keeps_every_digit(cli):
    printed = pd.read_csv(io.StringIO(cli(*changed(ONE, "--arrival-rate", "1/3s"))[1]))
    assert printed.utilization.item() == pytest.approx(1 / 3, rel=1e-14)


def test_a_narrow_table_still_says_why_a_row_failed(terminal):
    assert any(line.startswith("(row 3: the load per server is 1") for line in terminal("sweep", DATA / "queues.csv"))


def test_users_columns_stay_as_they_are_and_earlier_results_are_rounded(terminal, tmp_path):
    def shown(path):
        return terminal("sweep", path, columns=400)[1]

    queue = "load,service_mean,servers,id,service_level,mean_wait"
    (tmp_path / "own.csv").write_text(f"{queue}\n0.5,1s,1,007.50,80.0,11.53720967210026\n")
    assert " 007.50 80.0 11.53720967210026 " in shown(tmp_path / "own.csv")
    (tmp_path / "earlier.csv").write_text(f"{queue},error_estimate\n0.5,1s,1,007.50,80.0,11.53720967210026,0\n")
    assert " 007.50 80.0 11.5 s " in shown(tmp_path / "earlier.csv")


@pytest.mark.parametrize(
    "arguments",
    [
        changed(ONE, "--arrival-rate", "nan"),
        (*ONE, "--service-cv", "nan"),
        (*ONE, "--tol", "nan"),
        (*ONE, "--wait-quantile", "nan"),
        (*ONE, "--capacity", "nan"),
        (*ONE, "--service-skewness", "nan"),
        changed(ONE, "--service-mean", "1e-320"),
        ("dimension", *ONE[1:5], "--max-mean-wait", "nan"),
        ("dimension", "--arrival-rate", 5, "--service-mean", 1, "--max-mean-wait", 1, "--max-servers", 3),
        ("sweep", DATA / "queues.csv"),
        ("staff", DATA / "forecast.csv", "--service-level", 0.8, "--within", 20),
    ],
)
def test_nothing_prints_nan(terminal, arguments):
    lines = terminal(*arguments)
    assert lines
    assert not re.search(r"\b(nan|nat|none)\b|<na>", "\n".join(lines), re.IGNORECASE)


def test_a_result_and_a_legend_have_words_for_what_is_missing():
    solution = qj.solve(qj.Queue(qj.exponential(rate=2), qj.exponential(rate=1), 1), throw=False)
    assert "nan" not in repr(solution) + solution._repr_html_()
    table = pd.DataFrame({"load": [0.5, 0.6] * 2, "patience": [1, 1, np.nan, np.nan], "mean_wait": 1.0})
    ax = qj.plots.curve(table, "load")
    assert [line.get_label() for line in ax.lines] == ["patience 1.0", "no patience"]
    pyplot.close(ax.figure)


def test_progress_says_when_it_is_compiling_and_counts_rows(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)

    def slow_to_trace(x):
        screen.wait_for(": compiling")
        return x + 1

    with progress.working("Staffing"), progress.counting(2000) as advance:
        jax.jit(slow_to_trace)(1.0)
        advance(1000)
        screen.wait_for(" s: 1,000 of 2,000 rows")
        qj.solve(qj.Queue(qj.exponential(rate=0.5), qj.exponential(rate=1), 1))
        screen.wait_for("; direct")
    assert screen.getvalue().startswith("Staffing, ")
    assert screen.getvalue().endswith("\r\x1b[K")


def test_every_command_shows_progress_on_a_terminal_and_nowhere_else(cli, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    assert cli(*ONE)[2] == ""
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    solve = qj.solve
    monkeypatch.setattr(qj, "solve", lambda *given, **named: screen.wait_for("qjax solve, ") or solve(*given, **named))
    assert cli(*ONE)[0] == 0
    assert screen.getvalue().endswith("\r\x1b[K")


def test_a_warning_under_the_progress_line_names_the_callers_file():
    with pytest.warns(qj.QjaxWarning) as warned:
        qj.simulate(qj.Queue(qj.exponential(rate=0.99), qj.exponential(rate=1), 1), 2000)
        qj.fit(np.random.default_rng(0).uniform(10, 11, 500), 1)
    assert len(warned) >= 2
    assert {each.filename for each in warned} == {__file__}


def test_a_study_is_not_needed_again_once_its_sweep_has_started(terminal, tmp_path, monkeypatch):
    (study := tmp_path / "grid.toml").write_text('load = 0.5\nservers = 1\nservice_mean = "2s"')
    sweep = qj.sweep
    monkeypatch.setattr(qj, "sweep", lambda **settings: study.unlink() or sweep(**settings))
    assert " 2 s " in terminal("sweep", study)[1]


def test_a_target_out_of_reach_says_once_that_the_queue_is_unstable(terminal):
    [line] = terminal("dimension", "--arrival-rate", 5, "--service-mean", 1, "--max-mean-wait", 1, "--max-servers", 3)
    assert line.count("unstable") == 1
    assert "with 3 servers" in line


def test_progress_forecasts_the_time_left(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.counting(1000) as advance:
        advance(100)
        advance(450)
        screen.wait_for("550 of 1,000 rows, about ")
    assert " s left" in screen.getvalue()
