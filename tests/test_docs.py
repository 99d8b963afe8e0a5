"""The manual's examples and the notebooks run, and its links lead somewhere."""

import doctest
import json
import re
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from commands import PAGES, Command, commands_in, put_files
from matplotlib import pyplot
from reference import ROOT, with_approximations

import qjax as qj
from qjax.tables.studies import read_settings

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.filterwarnings("default::qjax.QjaxWarning")
def test_page(page, cli, tmp_path, monkeypatch):
    for link in re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / link).exists(), link
    assert not doctest.testfile(str(page), module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE).failed
    put_files(page, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "110")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for command in commands_in(page):
        code, output, errors = cli(*command.arguments)
        assert code == 0, errors
        assert not command.missing_from(output + errors), output + errors
        assert "warning" not in errors or command.arguments[0] in ("check", "sweep"), errors


def test_a_page_that_shows_a_wrong_figure_is_caught():
    command = Command([], ["servers 20", "cost ... 9", "capacity 49"])
    assert command.missing_from("servers   20\ncost 22 9\ncapacity 490") == ["capacity 49"]


def test_the_study_that_a_guide_shows_is_the_example():
    shown = re.search("```toml\n(.*?)```", (ROOT / "docs/guides/sweep.md").read_text(), re.DOTALL)[1]
    assert tomllib.loads(shown) == tomllib.loads((ROOT / "examples/study.toml").read_text())


def test_the_citation_has_this_version():
    assert f"\nversion: {qj.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_formats_shown_are_read(tmp_path):
    text = (ROOT / "docs/formats.md").read_text()
    for kind, name in (("json", "service.json"), ("toml", "study.toml")):
        (tmp_path / name).write_text(re.search(f"```{kind}\n(.*?)```", text, re.DOTALL)[1])
    laws = read_settings(tmp_path / "study.toml").values["service"]
    assert laws["measured"].cv == pytest.approx(laws["staged"].cv)


def test_every_public_name_is_in_the_reference():
    assert not set(qj.__all__) - set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@with_approximations
def test_notebook(path):
    names = {}
    for cell in json.loads(path.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    pyplot.close("all")
    results = [each for each in names.values() if isinstance(each, qj.Solution | qj.Evolution | qj.Design | qj.Optimum)]
    tables = [each for each in names.values() if isinstance(each, pd.DataFrame)]
    assert results or tables
    for result in results:
        assert np.isfinite(getattr(result, "solution", result).mean_in_system).all()
    for table in tables:
        assert set(table.get("status", ["ok"])) <= {"ok", "unstable"}


def test_the_readme_repeats_only_figures_of_speed_that_the_manual_has():
    speed = re.search(r"## Speed\n(.*?)\n## ", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    manual = (ROOT / "docs/performance.md").read_text()
    seconds, ratios = (re.findall(rf"([\d.]+) {unit}\b", " ".join(speed.split())) for unit in ("s", "times as fast"))
    assert seconds
    assert ratios
    assert [time for time in seconds if not re.search(rf"[ |]{re.escape(time)} s\b", manual)] == []
    assert [ratio for ratio in ratios if f"| {ratio} |\n" not in manual] == []


def test_the_warning_of_a_law_for_each_class_has_the_figures_of_the_manual():
    laws = [qj.exponential(mean=1), qj.exponential(mean=2)]
    with pytest.warns(qj.QjaxWarning) as caught:
        qj.solve(qj.PriorityQueue([1, 1], laws, 5))
    median, most, worst = map(int, re.findall(r"(\d+)%", str(caught[0].message)))
    manual = (ROOT / "docs/priorities.md").read_text()
    assert median - 1 < float(re.search(r"Median \| ([\d.]+)%", manual)[1]) <= median
    assert f"| Nine in ten | Within {most}% |" in manual
    assert f" to +{worst}% |" in manual
