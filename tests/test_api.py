"""What is public stays, and imports run one way."""

import ast
import collections
import dataclasses
import inspect
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from reference import ROOT

import qjax as qj
from qjax.cli.main import app

LAYERS = """errors limits numerics progress display validation units distributions presets model metrics solvers
engine arguments transient fitting tables batch simulation sizing workforce plots cli"""


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def described(name, thing):
    if inspect.ismodule(thing):
        return [line for member in thing.__all__ for line in described(f"{name}.{member}", getattr(thing, member))]
    if not inspect.isclass(thing):
        return [name + (signature(thing) if inspect.isfunction(thing) else "")]
    if issubclass(thing, BaseException):
        return [f"{name}: {', '.join(base.__name__ for base in thing.__bases__)}"]
    if thing is qj.Status:
        return [f"Status.{each.name} = {each.value}" for each in thing]
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else thing._fields
    members = sorted(member for member in {*fields, *dir(thing)} if not member.startswith("_"))
    made = (
        [name + signature(thing.__init__)]
        if thing in (qj.Queue, qj.PriorityQueue, qj.PhaseType, qj.MarkovArrivals)
        else []
    )
    return made + [line for member in members for line in described(f"{name}.{member}", getattr(thing, member, None))]


def public_api():
    things = {name: getattr(qj, name) for name in qj.__all__}
    commands = typer.main.get_command(app).commands
    flags = [
        f"qjax {name} {' '.join(each.opts + each.secondary_opts)}"
        for name in commands
        for each in commands[name].params
    ]
    return [line for name, thing in things.items() for line in described(name, thing)] + flags


def test_the_public_surface_is_pinned():
    """The file only gains lines. A function that gains keywords or defaults gets another, which extends its old one."""
    pinned, present = set((ROOT / "tests/public_api.txt").read_text().splitlines()), set(public_api())
    assert present - pinned == set()
    for old in pinned - present:
        extended = re.sub(r"(\\?[,)])", r"(=[^,]+)?\1", re.escape(old)).removesuffix(r"\)") + ", "
        assert any(re.match(extended, line) for line in present), old


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in (ROOT / "qjax").rglob("*.py"):
        own = path.relative_to(ROOT / "qjax").parts[0].removesuffix(".py")
        if own in order:
            used = re.findall(r"^\s*from qjax(?:\.| import )(\w+)", path.read_text(), re.MULTILINE)
            assert all(order.index(other) <= order.index(own) for other in used), path
            imports_pandas = re.search(r"(?<!if TYPE_CHECKING:\n    )import pandas", path.read_text())
            assert not imports_pandas or order.index(own) >= order.index("tables"), path


def test_a_class_name_has_one_meaning():
    sources = (path.read_text() for path in (ROOT / "qjax").rglob("*.py"))
    names = collections.Counter(name for text in sources for name in re.findall(r"(?m)^class _?(\w+)", text))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_function_has_over_twelve_parameters():
    public = {line.partition("(")[0].rpartition(".")[2] for line in public_api() if "(" in line}
    for path in (ROOT / "qjax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef) and node.name not in public:
                assert len(node.args.args + node.args.kwonlyargs) <= 12, (path, node.name)


@pytest.mark.parametrize("function", [qj.staff, qj.assess, qj.schedule, qj.dimension, qj.max_arrival_rate, qj.check])
def test_help_shows_and_explains_every_argument(function):
    explained = re.findall(r"(?m)^\s+(\w+): \S", function.__doc__)
    assert set(inspect.signature(function).parameters) <= set(explained)
    assert len(inspect.signature(function).parameters) > 8


def test_a_mistaken_keyword_is_refused_by_the_functions_name():
    with pytest.raises(TypeError, match=r"staff\(\).*'max_wait'"):
        qj.staff(pd.DataFrame(), max_wait=3)


@pytest.mark.parametrize("command", ["solve", "dimension", "staff", "assess", "schedule", "check"])
def test_a_long_list_of_flags_is_shown_in_groups(cli, command):
    groups = re.findall(r"(?m)^[A-Z][\w ,]+:\n((?:  .*\n)+)", cli(command, "--help")[1])
    sizes = [len(re.findall(r"(?m)^  -", group)) for group in groups]
    assert len(sizes) >= 3
    assert max(sizes) <= 16


@pytest.mark.parametrize(
    ("pattern", "homes"),
    [
        (r"warnings\.warn\(", ["errors.py"]),
        (r"\.patience_rate\b(?!\.shape)", ["model/chain.py"]),
        (r"\blocals\(\)", []),
    ],
)
def test_a_job_is_done_in_one_place(pattern, homes):
    package = ROOT / "qjax"
    users = [path for path in package.rglob("*.py") if re.search(pattern, path.read_text())]
    assert [path.relative_to(package).as_posix() for path in users] == homes


@pytest.mark.parametrize(
    "call",
    [
        lambda: qj.solve(qj.Queue(qj.exponential(rate=3), qj.from_moments(1, 2), 4, 12), "reduced"),
        lambda: qj.sweep(load=0.75, service_mean=1, service_cv=2, servers=4, capacity=12, method="reduced"),
        lambda: qj.assess(pd.DataFrame({"calls": [100], "aht": [180], "agents": [5]}), interval=1800),
        lambda: qj.staff(pd.DataFrame({"calls": [1], "aht": [2000]}), max_utilization=0.5, interval=1800),
        lambda: qj.simulate(qj.Queue(qj.exponential(rate=0.95), qj.exponential(rate=1), 1), 1000),
        lambda: qj.fit([*np.random.default_rng(0).exponential(size=200), np.nan], 1),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(qj.QjaxWarning) as caught:
        call()
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}


@pytest.mark.parametrize(
    ("table", "keywords", "flags", "in_python", "in_command"),
    [
        ("n,aht\n9,60", {"interval": 1800}, ["--interval", 1800], "with calls_column", "with --calls-column"),
        ("calls,aht\n9,3:00", {"interval": 1800}, ["--interval", 1800], "clock='mm:ss' or", "--clock mm:ss or"),
        ("start,calls,aht\n09:00,9,60", {}, [], "as in interval=1800", "as in --interval 1800"),
        ("start,calls,aht\n03/04/2026 09:00,9,60\n04/04/2026 09:00,9,60", {}, [], "day_first=False", "--month-first"),
        (
            "calls,aht\n9,60",
            {"interval": 60, "max_abandon": 2},
            ["--max-abandon", 2],
            "max_abandon m",
            "--max-abandon m",
        ),
    ],
)
def test_an_error_names_the_argument_or_the_flag(cli, tmp_path, table, keywords, flags, in_python, in_command):
    (tmp_path / "forecast.csv").write_text(table)
    with pytest.raises(ValueError, match=in_python) as failure:
        qj.staff(pd.read_csv(tmp_path / "forecast.csv"), max_mean_wait=20, **keywords)
    assert "--" not in str(failure.value)
    assert in_command in cli("staff", tmp_path / "forecast.csv", "--max-mean-wait", 20, *flags)[2]


def test_the_command_line_starts_without_the_slow_imports():
    code = "import sys, qjax.cli.main; assert not {'pandas', 'matplotlib', 'optax', 'scipy.stats'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_results_print_readably():
    solution = qj.solve(qj.Queue(qj.exponential(rate=0.5), qj.exponential(rate=1), 1))
    assert re.search(r"mean_wait +1\n", repr(solution))
    assert "<th>mean_wait</th><td>1</td>" in solution._repr_html_()
