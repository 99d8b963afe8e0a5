"""The parts of the site that are made from the code: the reference, and equations that need no script to show."""

import inspect
from typing import Any

import typer
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import qjax
from qjax.cli.main import app as command_line

RESULTS = (
    "Design",
    "Fit",
    "LimitingDistribution",
    "Optimum",
    "Replay",
    "Schedule",
    "Simulation",
)  # that functions return
NEVER_BUILT_BY_HAND = (
    qjax.Evolution,
    qjax.PrioritySolution,
    qjax.Solution,
    qjax.Status,
)  # so their arguments are not shown


def _autodoc(kind: str, target: str) -> list[str]:
    return ["```{eval-rst}", f".. auto{kind}:: {target}", "```"]


def _python_reference() -> list[str]:
    lines, modules = [], []
    for name in sorted(set(qjax.__all__) - set(RESULTS), key=str.lower):
        thing = getattr(qjax, name)
        if inspect.ismodule(thing):
            modules += [f"## qjax.{name}", *_autodoc("module", f"qjax.{name}")]
        elif thing in NEVER_BUILT_BY_HAND:
            lines += _autodoc("class", f"qjax.{name}()")
        else:
            lines += _autodoc("class" if inspect.isclass(thing) else "function", f"qjax.{name}")
    lines.append("## What functions return")
    for result in RESULTS:
        lines += _autodoc("class", f"qjax.{result}()")
    return lines + modules


def _command_reference() -> list[str]:
    """Return each command's help, with its options as a table, which wraps on a narrow screen."""
    group: Any = typer.main.get_command(command_line)
    lines = []
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"qjax {name}")
        lines += [f"## qjax {name}", f"`{command.get_usage(context)}`", "", *command.help.splitlines(), ""]
        lines += ["| Option | Meaning |", "|---|---|"]
        for spelling, meaning in filter(None, (option.get_help_record(context) for option in command.params)):
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in (f"`{spelling}`", meaning)) + " |")
        lines.append("")
    return lines


class Reference(SphinxDirective):
    """`{reference} python` or `{reference} commands`."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        lines = {"python": _python_reference, "commands": _command_reference}[self.arguments[0]]()
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def _inline_math(translator: Any, node: nodes.math) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(translator: Any, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_directive("reference", Reference)
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
