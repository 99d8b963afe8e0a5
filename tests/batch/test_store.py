"""Sweeps into a folder and on a cluster lose nothing."""

import contextlib
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
from concurrent import futures

import distributed
import filelock
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reference import DATA, ROOT

import qjax as qj
from qjax.batch import executors, store
from qjax.batch.sweep import grid_of

AXES = {"capacity": range(4, 36), "load": [0.5, 0.75, 1, 1.25], "service_mean": 1, "servers": range(1, 5)}
FIXTURE = {"load": [0.5, 1.5], "service": {"steady": "E2"}, "servers": [1, 2], "capacity": range(1, 33)}


@pytest.fixture(scope="module")
def unbroken():
    return qj.sweep(**AXES)


def parts(folder):
    return sorted(folder.glob("part-*"))


def test_a_folder_reads_back_with_qjax_and_with_pandas(tmp_path, unbroken):
    assert_frame_equal(qj.load(qj.sweep(**AXES, out=tmp_path)), unbroken)
    assert_frame_equal(pd.read_parquet(tmp_path).sort_index(), unbroken, check_index_type=False)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_resumes(tmp_path, unbroken, stop):
    code = f"""
import os, pathlib, signal, qjax
signal.signal(signal.SIGINT, signal.default_int_handler)
write, written = pathlib.Path.write_bytes, []
def half(path, content):
    if path.name.startswith(".qjax"):
        written.append(write(path, content[: len(content) // 2]))
    if len(written) == 3:
        os.kill(os.getpid(), {int(stop)})
    write(path, content)
pathlib.Path.write_bytes = half
qjax.sweep(**{AXES}, out={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, timeout=300).returncode == -stop
    kept = {path: path.stat().st_mtime_ns for path in parts(tmp_path)}
    with pytest.warns(qj.QjaxWarning, match="incomplete: it has 128 of 512"):
        assert not qj.load(tmp_path).attrs["complete"]
    assert_frame_equal(qj.load(qj.sweep(**AXES, out=tmp_path)), unbroken)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not list(tmp_path.glob(".*"))


def test_a_failed_write_and_damaged_parts_are_redone(tmp_path, unbroken, monkeypatch):
    def full_disk(_):
        if len(parts(tmp_path)) == 4:
            raise OSError("No space left on device")

    with monkeypatch.context() as patched, pytest.raises(OSError, match="space"):
        patched.setattr(os, "fsync", full_disk)
        qj.sweep(**AXES, out=tmp_path)
    flipped, cut = parts(tmp_path)[:2]
    content = bytearray(flipped.read_bytes())
    content[100] ^= 1
    flipped.write_bytes(content)
    cut.write_bytes(b"")
    with pytest.warns(qj.QjaxWarning, match="2 parts are damaged"):
        assert len(qj.load(tmp_path)) == 128
    with pytest.warns(qj.QjaxWarning, match="2 damaged"):
        assert_frame_equal(qj.load(qj.sweep(**AXES, out=tmp_path)), unbroken)


def test_other_studies_writers_files_and_formats_are_refused(tmp_path):
    qj.sweep(**AXES, out=tmp_path / "study")
    for change in ({"service_mean": 2}, {"tol": 1e-6}):
        with pytest.raises(ValueError, match="different study"):
            qj.sweep(**AXES | change, out=tmp_path / "study")
    with filelock.FileLock(tmp_path / "study/_lock"), pytest.raises(ValueError, match="another sweep"):
        qj.sweep(**AXES, out=tmp_path / "study")
    with pytest.raises(ValueError, match="other files"):
        qj.sweep(**AXES, out=tmp_path)
    (tmp_path / "study/_manifest.json").write_text(json.dumps({"format": store.FORMAT + 1}))
    with pytest.raises(ValueError, match="upgrade"):
        qj.load(tmp_path / "study")


def test_a_format_1_folder_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1", tmp_path / "copy")
    stored = qj.load(folder)
    assert len(stored) == 128
    assert stored.loss_probability[0] == pytest.approx(1 / 3)
    assert stored.columns[-1] == "error_estimate"
    assert qj.load(folder, ["error_estimate"]).error_estimate.isna().all()
    parts(folder)[1].unlink()
    resumed = qj.load(qj.sweep(**FIXTURE, out=folder))
    assert_frame_equal(resumed.iloc[:, :-1], stored.iloc[:, :-1])
    assert resumed.columns[-1] == "error_estimate"
    assert resumed.error_estimate[:64].isna().all()
    assert (resumed.error_estimate[64:].notna() == (resumed.status[64:] == "ok")).all()


def test_a_table_keeps_its_columns_in_a_folder(tmp_path):
    frame = pd.DataFrame({"site": ["b", 7], "load": [0.8, 0.5], "service_mean": 1, "servers": 1})
    table = qj.load(qj.solve_table(frame, out=tmp_path))
    assert table.site.tolist() == ["b", "7"]
    assert table.mean_wait.tolist() == pytest.approx([4, 1])


def test_a_cluster_gives_the_same_table_also_when_a_worker_dies(tmp_path, unbroken, monkeypatch):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert_frame_equal(qj.sweep(**AXES, cluster=cluster.scheduler_address), unbroken)
        victims, add, wait, flying = list(client.run(os.getpid).values())[:1], store.Store.add, futures.wait, []

        def add_and_kill(*arguments):
            add(*arguments)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(store.Store, "add", add_and_kill)
        monkeypatch.setattr(futures, "wait", lambda some, **how: (flying.append(len(some)), wait(some, **how))[1])
        assert_frame_equal(qj.load(qj.sweep(**AXES, cluster=client, out=tmp_path)), unbroken)
    assert not victims
    assert max(flying) == 6


def test_parts_keep_the_rooms_of_a_queue_together():
    study = grid_of(**AXES)
    size = executors.part_rows(study, 70)
    assert study.part(size, 2 * size).shown.groupby(["load", "servers"]).size().tolist() == [32, 32]


def test_a_cluster_without_workers_says_so_and_gives_up(monkeypatch):
    monkeypatch.setattr("qjax.batch.executors._PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(executors, "_IDLE_SECONDS", 0.05)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.warns(qj.QjaxWarning, match="has no workers"),
        pytest.raises(ValueError, match="has had no workers.*dask worker tcp://127.0.0.1"),
    ):
        qj.sweep(**AXES, cluster=cluster.scheduler_address)


def test_a_row_that_is_not_exact_is_the_same_in_memory_in_a_folder_and_on_a_cluster(tmp_path):
    axes = {"load": np.linspace(0.9, 0.7, 65), "service_mean": 1, "service_cv": 0.25, "servers": 20}
    in_memory = qj.sweep(**axes)
    assert not in_memory.exact.any()
    settings = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        others = [qj.load(qj.sweep(**axes, out=tmp_path)), qj.sweep(**axes, cluster=client)]
    for table in others:
        assert table.iterations.tolist() == in_memory.iterations.tolist()
        np.testing.assert_allclose(table.mean_wait, in_memory.mean_wait, rtol=1e-12)
        np.testing.assert_allclose(table.error_estimate, in_memory.error_estimate, rtol=1e-5)


@contextlib.contextmanager
def chunks_solved(caplog, interrupt_after=np.inf):
    """Yield a list that gains an entry for each chunk that is solved. Ctrl-C is pressed after so many."""
    chunks, log = [], logging.getLogger("qjax.engine.batch")

    def watch(record):
        if record.getMessage().startswith("solving a chunk"):
            if len(chunks) >= interrupt_after:
                raise KeyboardInterrupt
            chunks.append(record)
        return True

    log.addFilter(watch)
    try:
        with caplog.at_level(logging.DEBUG, "qjax"):
            yield chunks
    finally:
        log.removeFilter(watch)


def test_an_interrupted_part_keeps_the_chunks_that_it_has_solved(tmp_path, caplog):
    axes = {"load": [0.6, 0.9], "service_mean": 1, "service_cv": 0.5, "servers": 6, "method": "expansion"}
    with chunks_solved(caplog) as needed:
        whole = qj.sweep(**axes)
    with chunks_solved(caplog, interrupt_after=1), pytest.raises(KeyboardInterrupt):
        qj.sweep(**axes, out=tmp_path)
    with chunks_solved(caplog) as rest:
        assert_frame_equal(qj.load(qj.sweep(**axes, out=tmp_path)), whole, check_dtype=False)
    assert len(rest) == len(needed) - 1 > 0
    assert not list(tmp_path.glob("*.npz"))


def test_a_damaged_record_of_unfinished_parts_is_solved_again(tmp_path, unbroken):
    (tmp_path / "_unfinished.npz").write_bytes(b"PK\x03\x04 cut off")
    assert_frame_equal(qj.load(qj.sweep(**AXES, out=tmp_path)), unbroken, check_dtype=False)


@pytest.mark.parametrize(
    ("device", "backend", "workers", "environment"),
    [
        ("gpu", "cpu", 1, {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}),
        (None, "gpu", 1, {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}),
        ("cpu", "gpu", 2, {"JAX_PLATFORMS": "cpu"}),
    ],
)
def test_local_workers_do_not_each_reserve_the_gpu(monkeypatch, device, backend, workers, environment):
    def started(**settings):
        raise LookupError(settings["n_workers"], settings["env"])

    monkeypatch.setattr(distributed, "LocalCluster", started)
    monkeypatch.setattr("jax.default_backend", lambda: backend)
    with pytest.raises(LookupError) as caught:
        qj.sweep(**AXES, cluster="local", device=device)
    assert caught.value.args == (workers, environment)


@pytest.mark.parametrize(
    ("message", "raised"), [("RESOURCE_EXHAUSTED: Out of memory", MemoryError), ("INTERNAL: lost", ValueError)]
)
def test_a_failure_of_the_machine_is_not_stored_as_the_rows_own(tmp_path, caplog, unbroken, message, raised):
    def fail(record):
        if record.getMessage().startswith("solving a chunk"):
            raise ValueError(message)  # as JAX does, from a program's second call on
        return True

    log = logging.getLogger("qjax.engine.batch")
    log.addFilter(fail)
    try:
        with caplog.at_level(logging.DEBUG, "qjax"), pytest.raises(raised):
            qj.sweep(**AXES, out=tmp_path)
    finally:
        log.removeFilter(fail)
    assert_frame_equal(qj.load(qj.sweep(**AXES, out=tmp_path)), unbroken, check_dtype=False)
