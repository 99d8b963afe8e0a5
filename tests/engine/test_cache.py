import os
import subprocess
import sys
import zlib

import pytest
from reference import KEEP_EVERY_PROGRAM, ROOT

import qjax as qj
from qjax.numerics.compilation import private_folder, tidy

SCRIPT = """
import jax, qjax as qj
jax.numpy.ones(3) + 1  # JAX has compiled before the cache is on
{}
qj.solve(qj.Queue(qj.exponential(rate=1), qj.exponential(mean=1), 1, 1))
"""


@pytest.mark.parametrize(
    ("line", "folders"), [("", ["qjax"]), ("jax.config.update('jax_compilation_cache_dir', {own!r})", ["own"])]
)
def test_a_script_keeps_its_programs_unless_jax_has_a_cache(tmp_path, line, folders):
    environment = {name: value for name, value in os.environ.items() if not name.endswith(("_CACHE_DIR", "QJAX_CACHE"))}
    environment |= KEEP_EVERY_PROGRAM
    code = SCRIPT.format(line.format(own=str(tmp_path / "own")))
    subprocess.run(
        [sys.executable, "-c", code], env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, cwd=ROOT, check=True
    )
    assert [path.name for path in tmp_path.iterdir()] == folders
    assert list(tmp_path.glob("*/*solve_chunk*"))


def test_a_cache_that_is_off_or_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("QJAX_CACHE", "off")
    assert private_folder() is None
    monkeypatch.setenv("QJAX_CACHE", str(tmp_path / "cache"))
    assert private_folder().stat().st_mode & 0o777 == 0o700
    (tmp_path / "cache").chmod(0o777)
    with pytest.warns(qj.QjaxWarning, match="other users can write"):
        assert private_folder() is None


def test_a_script_and_the_command_share_a_cache_that_heals_and_has_a_limit(tmp_path, monkeypatch):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_CACHE_DIR")}
    environment |= KEEP_EVERY_PROGRAM

    def entries_after(*arguments):
        subprocess.run(
            [sys.executable, *arguments], env=environment | {"QJAX_CACHE": str(tmp_path)}, cwd=ROOT, check=True
        )
        return {path: path.stat().st_size for path in tmp_path.glob("*solve_chunk*")}

    ((entry, size),) = entries_after("-c", SCRIPT.format("")).items()
    entry.write_bytes(entry.read_bytes()[: size // 2])
    healed = entries_after("-m", "qjax", "solve", "--arrival-rate=1", "--service-mean=1", "--servers=1", "--capacity=1")
    assert healed == {entry: pytest.approx(size, rel=0.1)}

    older, other = tmp_path / "older-cache", tmp_path / "notes.txt"
    for path in (older, other):
        path.write_bytes(entry.read_bytes())
        os.utime(path, (0, 0))
    monkeypatch.setattr("qjax.limits.CACHE_BYTES", sum(path.stat().st_size for path in tmp_path.glob("*-cache")) - 1)
    tidy(tmp_path)
    assert (entry.exists(), older.exists(), other.exists()) == (True, False, True)


def test_the_entries_of_a_python_with_another_compressor_stay(tmp_path):
    whole = {"zlib-cache": zlib.compress(b"a program"), "zstd-cache": bytes.fromhex("28b52ffd200109000061")}
    for name, content in (whole | {"cut-cache": b""}).items():
        (tmp_path / name).write_bytes(content)
    tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == whole.keys()
