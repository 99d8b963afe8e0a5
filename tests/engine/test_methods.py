"""The records of the methods, and what the engine does with them."""

import ast
import importlib
import json
import logging
import operator
import re
import shutil
import subprocess
import sys
import typing

import jax
import jaxtyping
import numpy as np
import pandas as pd
import pytest
from beartype.door import is_bearable
from numpy.testing import assert_allclose
from reference import ROOT

import qjax as qj
from qjax.engine.kernels import screen
from qjax.model.problem import build_chains
from qjax.solvers import conditional, registry

QUEUE = qj.Queue(qj.exponential(rate=3), qj.from_moments(1, 2), 4, 12)


def test_stored_folders_know_the_methods_by_their_released_numbers():
    released = ["auto", "direct", "conditional", "takahashi-takami", "reduced", "decomposition", "le-gall", "expansion"]
    released += ["constant-service", "constant-gaps", "extrapolation"]
    assert [registry.STORED_IDS[name] for name in released] == list(range(len(released)))
    assert registry.STORED_IDS.keys() == set(registry.CHOICES)
    assert len(set(registry.STORED_IDS.values())) == len(registry.CHOICES)


def test_the_functions_that_the_manual_names_are_in_their_files():
    hops = re.findall(r"(?m)^\| \d+ \| `([\w.]+)` \| `(\w+)\.py`", (ROOT / "docs/contributing.md").read_text())
    assert hops
    for name, module in hops:
        assert callable(operator.attrgetter(name)(importlib.import_module(f"qjax.engine.{module}")))


def test_the_engine_names_no_method():
    own_files = {path.stem for path in (ROOT / "qjax/solvers").iterdir()} & {
        name.replace("-", "_") for name in registry.CHOICES
    }
    assert len(own_files) == len(registry.METHODS)
    for path in (ROOT / "qjax/engine").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qjax.solvers"):
                assert own_files.isdisjoint([*node.module.split("."), *(each.name for each in node.names)]), path
            if isinstance(node, ast.Constant):
                assert node.value not in registry.NAMES, path


NEW_METHOD = """
import dataclasses
from qjax.solvers import expansion
METHOD = dataclasses.replace(expansion.METHOD, name="copy", automatic=False)
"""


@pytest.mark.slow
def test_a_new_method_needs_only_its_file_and_a_place_in_the_registry(tmp_path):
    package = shutil.copytree(ROOT / "qjax", tmp_path / "qjax", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "solvers/novel.py").write_text(NEW_METHOD)
    listed = (package / "solvers/registry.py").read_text()
    listed = listed.replace("\nMETHODS = (", "\nfrom qjax.solvers import novel\nMETHODS = (novel.METHOD,")
    (package / "solvers/registry.py").write_text(listed.replace("STORED_IDS = {", 'STORED_IDS = {"copy": 99,'))
    (tmp_path / "grid.toml").write_text(
        'arrival_rate = 3\nservice_mean = 1\nservice_cv = 2\nservers = 4\ncapacity = 12\nmethod = ["direct", "copy"]'
    )

    def command(line):
        run = subprocess.run(
            [sys.executable, "-m", "qjax", *line.split()], cwd=tmp_path, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stderr
        return run.stdout

    laws = "--arrival-rate 3 --service-mean 1 --service-cv 2 --method copy --json"
    exact = float(qj.solve(QUEUE, "direct").mean_wait)
    found = json.loads(command(f"solve {laws} --servers 4 --capacity 12"))
    assert (found["method"], found["exact"], found["mean_wait"]) == ("copy", True, pytest.approx(exact, rel=1e-9))
    assert json.loads(command(f"dimension {laws} --waiting-room 8 --max-mean-wait {1.01 * exact}"))["servers"] == 4
    command("sweep grid.toml -o folder")
    stored = pd.concat(map(pd.read_parquet, (tmp_path / "folder").glob("*.parquet")))
    assert stored.method.tolist() == ["direct", "copy"]
    assert_allclose(stored.mean_wait, exact, rtol=1e-9)


def test_the_log_tells_the_method_its_chunks_and_each_compilation(caplog):
    with caplog.at_level(logging.INFO, "qjax"):
        qj.solve(qj.Queue(qj.erlang(11, mean=[2, 3]), qj.exponential(rate=1), 1, 2), "direct")
    assert "direct: 2 queues of 11 x 1 phases, finite room, 11 states a level, in 1 chunks" in caplog.text
    assert "compiling solve_chunk for direct" in caplog.text


def assert_shapes(record):
    for name, kind in typing.get_type_hints(type(record)).items():
        value = getattr(record, name)
        if isinstance(value, tuple):
            assert_shapes(value)
        else:
            assert is_bearable(value, kind), name


def test_the_records_that_cross_files_have_the_shapes_of_their_types():
    problem = build_chains(qj.Queue(qj.erlang(2, mean=1), qj.erlang(3, mean=1), 4)).take(np.arange(1))
    screened = jax.tree.map(lambda leaf: leaf[0], screen(problem.shape.but(unlimited=True), problem.chain))
    with jaxtyping.jaxtyped("context"):
        assert_shapes(screened)


def test_annotations_are_checked_as_the_tests_run():
    with pytest.raises(jaxtyping.TypeCheckError):
        conditional.update(None, None, np.zeros(3), np.zeros(3))
