"""From a log to a model that can be trusted, or to servers."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.generated_logs import generated

import qjax as qj
from qjax.fitting.arrival_rate import changing_load
from qjax.simulation import check
from qjax.simulation.bootstrap import RANGE, Log, resampled
from qjax.simulation.check import changing_rows

DAYS = generated(lambda time: 5 * np.sin(time * np.pi / 100) ** 4, 3000, 1.3, seed=0)
COLUMNS = ("--arrivals", "at", "--durations", "took")


@pytest.fixture(scope="module")
def log_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    pd.DataFrame({"at": DAYS.arrivals, "took": DAYS.services}).to_csv(path, index=False)
    return path


def test_a_load_keeps_the_work_and_the_swing_but_not_the_noise():
    steady = generated(lambda time: 8 + 0 * time, 5000, 1.0, seed=1)
    for log, variance, allowed in (
        (DAYS, 25 * (35 / 128 - 9 / 64), 0.3),
        (steady, 0, 0.8),
    ):  # the noise's are 2.5 and 8
        load = changing_load(log.arrivals, log.services)
        assert load.lengths @ load.rates == pytest.approx(len(log.arrivals))
        assert np.cov(load.rates, aweights=load.lengths, ddof=0) == pytest.approx(variance, abs=allowed)


@pytest.mark.slow
def test_the_changing_row_is_the_whole_day_of_evolve():
    log = Log(*(column[:600] for column in DAYS[:2]))
    load, service = (
        changing_load(log.arrivals, log.services),
        qj.from_moments(log.services.mean(), log.services.std() / log.services.mean()),
    )
    day = qj.evolve(qj.Queue(qj.exponential(rate=1), service, 3, 20), load.lengths, arrival_scale=load.rates).overall
    (row,) = changing_rows(log, [3], 20)
    for name in ("mean_wait", "wait_probability", "loss_probability", "utilization"):
        assert_allclose(row[name], getattr(day, name), rtol=1e-4, err_msg=name)


def test_the_range_of_a_replay_mostly_holds_the_truth():
    """M/M/1 at a load of 0.6 waits 1.5."""
    rng, held = np.random.default_rng(0), []
    for _ in range(100):
        log = Log(np.cumsum(rng.exponential(1 / 0.6, 5000)), rng.exponential(1, 5000))
        low, high = np.quantile(resampled(log, 1, None, {})[0].drawn["mean_wait"], RANGE)
        held.append(low < 1.5 < high)
    assert 0.78 <= np.mean(held) <= 0.97


def test_a_line_that_never_empties_has_no_range():
    with pytest.warns(qj.QjaxWarning, match="no range"):
        assert not resampled(DAYS, 1, None, {})[0].has_a_range()


@pytest.mark.filterwarnings("default::qjax.QjaxWarning")
@pytest.mark.slow
def test_check_trusts_the_changing_load_of_a_log_of_days(cli, log_file):
    code, output, errors = cli("check", log_file, *COLUMNS, "--servers", 4, "--phases", 2)
    table = pd.read_csv(io.StringIO(output), index_col="model")
    assert code == 0
    assert table.mean_wait["replay"] == pytest.approx(qj.replay(*DAYS[:2], 4).mean_wait)
    assert table.mean_wait_low["replay"] < table.mean_wait["replay"] < table.mean_wait_high["replay"]
    assert table.times_replay["changing load"] == pytest.approx(1, abs=0.25)
    assert table.verdict["fitted"] == "too low"
    assert "trust the model 'changing load'" in errors
    assert "trust the replay" in errors


@pytest.mark.filterwarnings("default::qjax.QjaxWarning")
@pytest.mark.slow
def test_check_of_several_counts_is_that_of_each(cli, log_file):
    both, alone = (
        pd.read_csv(io.StringIO(cli("check", log_file, *COLUMNS, "--servers", servers, "--phases", 2)[1]))
        for servers in ("4,6", "6")
    )
    assert both.columns.tolist() == [*alone.columns, "servers"]
    assert_allclose(both.mean_wait[both.servers == 6], alone.mean_wait, rtol=0.01)
    assert both.mean_wait[0] == pytest.approx(qj.replay(*DAYS[:2], 4).mean_wait)


@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
@pytest.mark.slow
def test_check_in_python_takes_a_file_or_a_table_and_gives_what_the_command_does(cli, log_file):
    printed = pd.read_csv(io.StringIO(cli("check", log_file, *COLUMNS, "--servers", 4, "--phases", 2)[1]))
    for log in (log_file, pd.read_csv(log_file)):
        table = qj.check(log, "at", "took", servers=4, phases=2)
        assert table.verdict.fillna("").tolist() == printed.verdict.fillna("").tolist()
        assert_allclose(table.mean_wait, printed.mean_wait, rtol=1e-6)
        assert "trust the model 'changing load'" in table.attrs["conclusions"][0]


def test_dimension_log_in_python_gives_what_the_command_does(cli, log_file):
    printed = json.loads(cli("dimension", "--log", log_file, *COLUMNS, "--max-mean-wait", 0.05, "--json")[1])
    for log in (log_file, pd.read_csv(log_file)):
        assert qj.dimension_log(log, "at", "took", max_mean_wait=0.05) == pytest.approx(printed)


def test_a_log_with_classes_meets_the_target_of_each():
    tiers = np.where(np.arange(len(DAYS.arrivals)) % 4 == 0, "vip", "standard")
    log = pd.DataFrame({"at": DAYS.arrivals, "took": DAYS.services, "tier": tiers})
    classes = {"class_column": "tier", "classes": ["vip", "standard"]}
    found = qj.dimension_log(log, "at", "took", max_mean_wait={"vip": 0.03, "standard": 1}, **classes)
    waits = {count: qj.replay(*DAYS[:2], count, priority=1 * (tiers != "vip")).mean_wait for count in range(1, 20)}
    assert found["servers"] == min(count for count, wait in waits.items() if (wait <= [0.03, 1]).all())
    loss = qj.dimension_log(log, "at", "took", max_loss=0.01, waiting_room=0, **classes)
    assert loss["servers"] == qj.dimension_log(log, "at", "took", max_loss=0.01, waiting_room=0)["servers"]


def table_of(waits, losses=0.0, delayed=0.5):
    models = ["replay", check.FITTED, check.MODULATED, check.CHANGING]
    table = pd.DataFrame({"model": models, "mean_wait": waits, "loss_probability": losses, "wait_probability": delayed})
    status = np.where(table.mean_wait.isna(), "unstable", "ok")
    return table.assign(status=status, times_replay=table.mean_wait / waits[0], mean_wait_high=np.nan)


@pytest.mark.parametrize(
    ("table", "words", "conclusion", "flagged"),
    [
        (table_of([1, 1.1, 1, 0.9]), "near near near", "trust the model 'fitted'", None),
        (table_of([1, 1.2, 8, 1]), "near too high near", "'changing load'", r"modulated \(8 times"),
        (table_of([12e-4, 1e-4, 7e-4, 21e-4]), "too low rough rough", "no model is near", r"fitted \(0.083 times"),
        (table_of([1, np.nan, 1, 1]), "too high near near", "Markov", r"fitted \(far above"),
        (table_of([0] * 4, [0.1, 0.01, 0.07, 0.1], 0), "too low near near", "'changing load'", "whose loss"),
        (table_of([0, 1e-9, 1e-9, 1e-9], 0, 1e-9), "untested untested untested", "too few", None),
    ],
)
@pytest.mark.filterwarnings("always::qjax.QjaxWarning")
def test_verdicts(table, words, conclusion, flagged, recwarn):
    assert " ".join(check.verdicts(table, 1000)) == words
    assert conclusion in check.conclusion(table, 1000)
    check.warn_of_far_models(table, 1000, "s", "")
    said = pd.Series([str(warning.message) for warning in recwarn], dtype=str)
    assert said.str.contains(flagged).any() if flagged else said.empty


@pytest.mark.parametrize(
    ("options", "room", "met"),
    [
        (("--max-mean-wait", 0.05), None, lambda run: run.mean_wait <= 0.05),
        (("--service-level", 0.95, "--within", 0.2), None, lambda run: run.service_level(0.2) >= 0.95),
        (("--max-utilization", 0.05), None, lambda run: run.utilization <= 0.05),
        (("--max-loss", 0.002, "--waiting-room", 2), 2, lambda run: run.loss_probability <= 0.002),
        (
            ("--response-level", 0.9, "--respond-within", 3),
            None,
            lambda run: np.mean(run.waits + DAYS.services <= 3) >= 0.9,
        ),
    ],
)
def test_dimension_of_a_log_equals_brute_force(cli, log_file, options, room, met):
    found = json.loads(cli("dimension", "--log", log_file, *COLUMNS, *options, "--json")[1])
    runs = ((count, qj.replay(*DAYS[:2], count, room and count + room)) for count in range(1, 99))
    servers, run = next((count, run) for count, run in runs if met(run))
    assert found["servers_low"] <= found["servers"] == servers <= found["servers_high"]
    assert found["mean_wait"] == pytest.approx(run.mean_wait)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ((*COLUMNS,), "at least one target"),
        (("--max-mean-wait", 1), "--arrivals"),
        ((*COLUMNS, "--max-loss", 0.01), "--waiting-room"),
        ((*COLUMNS, "--max-mean-wait", 1, "--patience", 9), "--carry-over"),
        ((*COLUMNS, "--max-mean-wait", 1, "--service-cv", 2), "--service-cv"),
        ((*COLUMNS, "--max-mean-wait", 0.01, "--max-servers", 3), "closest value reached is mean_wait"),
        ((*COLUMNS, "--response-level", 0.99, "--respond-within", 1), "where nobody waits"),
    ],
)
def test_a_log_that_cannot_be_dimensioned_says_why(cli, log_file, options, named):
    code, _, errors = cli("dimension", "--log", log_file, *options)
    assert code == 2
    assert named in errors
