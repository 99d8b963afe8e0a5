"""Making a command's flags from groups of options, and listing them by group in its help."""

import collections
import functools
import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from qjax.arguments import Arguments, Declared, Text, declared, options_of
from qjax.errors import warn
from qjax.model.class_names import pairs_in
from qjax.tables.laws import load_law
from qjax.units import WithUnit, has_unit, parse_quantity

FILE = "file"  # This is what a command calls its one argument without a flag.


def _quantity(text: Any) -> float:
    try:
        value = parse_quantity("it", str(text))
        return WithUnit(value) if has_unit(str(text)) else value
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _one_or_by_class(text: Any) -> Any:
    if "=" not in str(text):
        return _quantity(text)
    try:
        return {name: _quantity(value) for name, value in pairs_in(text).items()}
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _time_or_law(text: Any) -> Any:
    try:
        return _quantity(text)
    except typer.BadParameter:
        if Path(str(text)).suffix.lower() != ".json" and not Path(str(text)).is_file():
            raise
    try:
        return load_law(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


class _Parser(NamedTuple):
    """How Typer is to read one kind of text."""

    kind: Any
    parser: Callable[[Any], Any] | None = None


_READINGS = {
    Text.PLAIN: _Parser(str),
    Text.REPEATED: _Parser(list[str]),
    Text.SWITCH: _Parser(bool),
    Text.WHOLE: _Parser(int),
    Text.NUMBERS: _Parser(list[float]),
    Text.QUANTITY: _Parser(Any, _quantity),
    Text.BY_CLASS: _Parser(Any, _one_or_by_class),
    Text.TIME_OR_LAW: _Parser(Any, _time_or_law),
    Text.PATH: _Parser(Path),
    Text.FILE: _Parser(Path),
}


class Except(NamedTuple):
    """Annotates a command's record with how its flags differ from the record's options."""

    without: tuple[str, ...] = ()  # options that get no flag
    optional: bool = False  # whether the whole record may be left out, so that even its file has a flag


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _help_of(option: Declared, has_classes: bool) -> str:
    """Return an option's help, with what holds for every option of its kind."""
    sentences, read_as, metavar = [option.help.spelt(flag_of)], option.help.read_as, option.help.metavar
    if metavar == "TIME" and read_as in (Text.QUANTITY, Text.BY_CLASS):
        sentences.append("A unit, as in 20s or 3min, turns it into seconds.")
    if read_as == Text.BY_CLASS and has_classes:
        sentences.append(f"With --classes, also as NAME={metavar},NAME={metavar}.")
    if read_as in (Text.REPEATED, Text.NUMBERS):
        sentences.append("Repeatable.")
    return " ".join(sentences)


def _parameter(option: Declared, optional: bool, has_classes: bool) -> inspect.Parameter:
    """Return the parameter from which Typer makes an option's flag, or the command's argument."""
    (kind, parser), text = _READINGS[option.help.read_as], _help_of(option, has_classes)
    if option.help.read_as == Text.FILE and not optional:
        name = option.help.flags[0] if option.help.flags else FILE
        argument = typer.Argument(metavar="FILE", help=text, show_default=False)
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind, argument])
    default = None if optional and option.default is inspect.Parameter.empty else option.default
    metavar = option.help.metavar or {Text.QUANTITY: "NUMBER", Text.FILE: "FILE"}.get(option.help.read_as)
    flag = typer.Option(
        *(option.help.flags or [flag_of(option.name)]),
        parser=parser,
        metavar=metavar,
        help=text,
        show_default=default is not None and kind is not bool,
        rich_help_panel=option.title,
    )
    annotation: Any = Annotated[kind if kind is Any else kind | None, flag]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command as Typer takes it: with a parameter for each option of the records that it is given.

    Its first parameter is Typer's context. Where two records have an option of one name, they share a flag.
    """
    context, *others = inspect.signature(command).parameters.values()
    records = {other.name: typing.get_args(other.annotation) or (other.annotation, Except()) for other in others}
    has_classes = any(each.name.startswith("class") for kind, _ in records.values() for each in options_of(kind))
    parameters: dict[str, inspect.Parameter] = {}  # by the name of the option
    for kind, differences in records.values():
        for option in options_of(kind):
            if option.name not in (*parameters, *differences.without):
                parameters[option.name] = _parameter(option, differences.optional, has_classes)

    @functools.wraps(command)
    def from_flags(context: typer.Context, **given: Any) -> None:
        values = {name: given[parameter.name] for name, parameter in parameters.items()}
        own_options = {kind: values.keys() & {each.name for each in options_of(kind)} for kind, _ in records.values()}
        command(context, *(kind(**{name: values[name] for name in own_options[kind]}) for kind, _ in records.values()))

    from_flags.__signature__ = inspect.Signature([context, *parameters.values()])  # type: ignore[attr-defined]
    from_flags.__annotations__ = {each.name: each.annotation for each in (context, *parameters.values())}
    return from_flags


def typed_by_user(context: typer.Context, record: Arguments) -> dict[str, Any]:
    """Return the options of a record whose flags are on the command line, even if they are at their defaults."""
    sources = {name: context.get_parameter_source(name) for name in vars(record)}
    return {name: value for name, value in vars(record).items() if getattr(sources[name], "name", "") == "COMMANDLINE"}


class GroupedHelp(TyperCommand):
    """A command whose help lists its flags under the titles of their groups, and which tells of a flag given twice."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, in_order = self.make_parser(ctx).parse_args(args=list(args))
        for flag, count in collections.Counter(in_order).items():
            is_one_value = not (flag.multiple or (getattr(flag, "is_flag", False) and not flag.secondary_opts))
            if count > 1 and is_one_value:
                warn(f"{max(flag.opts, key=len)} is given {count} times, but takes one value: the last one holds")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            is_flag = parameter.param_type_name == "option"
            title = (getattr(parameter, "rich_help_panel", None) or "Output") if is_flag else "Arguments"
            if entry := parameter.get_help_record(ctx):
                sections.setdefault(title, []).append(entry)
        for title in sorted(sections, key=lambda title: title != "Arguments"):
            with formatter.section(title):
                formatter.write_dl(sections[title])


class JsonOutput(Arguments, title="Output"):
    as_json: bool = declared("Print JSON.", Text.SWITCH, default=False, flags=("--json",))


class TableOutput(JsonOutput):
    out: Path | None = declared(
        "Write a .csv, .tsv, .json, .parquet or .xlsx file.", Text.PATH, "FILE", default=None, flags=("--out", "-o")
    )
