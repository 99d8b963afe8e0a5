"""The manual's examples and the notebooks run, and its links lead somewhere."""

import doctest
import json
import re
import shlex
import shutil

import pytest
from matplotlib import pyplot
from reference import ROOT, slow, with_approximations

import qjax as qj
from qjax.tables.studies import read_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, cli, tmp_path, monkeypatch):
    text = page.read_text()
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / link).exists(), link
    assert not doctest.testfile(str(page), module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE).failed
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for command in re.findall(r"^\$ qjax (.*)", text, re.MULTILINE):
        code, _, errors = cli(*shlex.split(command))
        assert code == 0, errors


def test_the_formats_shown_are_read(tmp_path):
    text = (ROOT / "docs/formats.md").read_text()
    for kind, name in (("json", "service.json"), ("toml", "study.toml")):
        (tmp_path / name).write_text(re.search(f"```{kind}\n(.*?)```", text, re.DOTALL)[1])
    laws = read_settings(tmp_path / "study.toml")["service"]
    assert laws["measured"].cv == pytest.approx(laws["staged"].cv)


def test_every_public_name_is_in_the_reference():
    assert not set(qj.__all__) - set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))


@pytest.mark.parametrize(
    "path", [slow(path) if "papers" in path.stem else path for path in NOTEBOOKS], ids=lambda path: path.stem
)
@with_approximations
def test_notebook(path):
    names = {}
    for cell in json.loads(path.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    pyplot.close("all")
    assert "qj" in names
