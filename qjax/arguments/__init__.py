"""The options of the public functions and of the commands, each declared once with its default and its help.

A *group* is a dataclass of options that belong together. A function's keywords are made from a record that inherits
from some groups, by `taking`; a command's flags are made from the same groups, by `cli/flags.py`. The records hold
what the user gave, unchecked. They import nothing slow, so that a command starts fast.
"""

import dataclasses
import enum
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar, dataclass_transform

Parameters = ParamSpec("Parameters")
Given = TypeVar("Given")
Returned = TypeVar("Returned")

_DOCSTRING_WIDTH = 116  # The source's lines have 120 characters, of which a docstring's indent takes four.
_OTHER_OPTION = re.compile(r"\{(\w+)\}")  # This is how one option's help names another.


class Text(enum.Enum):
    """How a command reads an option's text."""

    PLAIN = enum.auto()
    REPEATED = enum.auto()  # plain text, from a flag that may be given several times
    SWITCH = enum.auto()  # a flag without a value
    WHOLE = enum.auto()
    NUMBERS = enum.auto()  # plain numbers, from a flag that may be given several times
    QUANTITY = enum.auto()  # a number, a share such as 80%, or a time or rate with its unit
    BY_CLASS = enum.auto()  # a quantity, or one for each class
    TIME_OR_LAW = enum.auto()  # a time, or a law's file
    PATH = enum.auto()
    FILE = enum.auto()  # the command's one argument without a flag


class Help(NamedTuple):
    """How an option is offered. In its texts, `{name}` stands for another option."""

    text: str
    read_as: Text
    metavar: str | None
    flags: tuple[str, ...]  # if they are not just the option's name
    in_python: str | None  # the text for a function's docstring, if Python takes the option in another form

    def spelt(self, spell: Callable[[str], str], in_python: bool = False) -> str:
        """Return the text, with other options as the function or the command spells them."""
        return _OTHER_OPTION.sub(
            lambda name: spell(name[1]), self.in_python if in_python and self.in_python else self.text
        )


def declared(
    text: str,
    read_as: Text = Text.PLAIN,
    metavar: str | None = None,
    *,
    default: Any = dataclasses.MISSING,
    flags: tuple[str, ...] = (),
    in_python: str | None = None,
    kw_only: bool = True,
) -> Any:
    """Return the field of a group for one option. One without a default must be given."""
    metadata = {Help: Help(text, read_as, metavar, flags, in_python)}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(declared,))
class Arguments:
    """The base of every group and record. A group has a title, under which a command's help lists its options."""

    _title: str

    def __init_subclass__(cls, title: str | None = None) -> None:
        if title is not None:
            cls._title = title
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    @classmethod
    def among(cls, *records: "Arguments", **others: Any) -> Self:
        """Return this group's options from among those of other records. The rest keep their defaults."""
        given = {name: value for record in records for name, value in vars(record).items()}
        own = {option.name: given[option.name] for option in options_of(cls) if option.name in given}
        return cls(**own | others)

    def but(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def given(self) -> dict[str, Any]:
        """Return the options that are not at their defaults."""
        values = {option.name: (getattr(self, option.name), option.default) for option in options_of(type(self))}
        return {name: value for name, (value, default) in values.items() if value is not None and value != default}


class Declared(NamedTuple):
    """One option of a record."""

    name: str
    default: Any  # `inspect.Parameter.empty` if it must be given
    help: Help
    title: str  # of its group


def options_of(record: type) -> Iterator[Declared]:
    """Yield the options of a record, in the order of their groups."""
    fields = {field.name: field for field in dataclasses.fields(record) if Help in field.metadata}
    for group in record.__mro__:
        for name in inspect.get_annotations(group):
            if field := fields.pop(name, None):
                default = inspect.Parameter.empty if field.default is dataclasses.MISSING else field.default
                yield Declared(name, default, field.metadata[Help], getattr(group, "_title", "Options"))


def with_help(docstring: str, record: type) -> str:
    """Return a function's docstring with the help of a record's options in place of its line `Args: ...`."""
    entries = [f"{option.name}: {option.help.spelt('`{}`'.format, in_python=True)}" for option in options_of(record)]
    lines = [
        textwrap.fill(text, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8) for text in entries
    ]
    return inspect.cleandoc(docstring).replace("Args: ...", "\n".join(["Args:", *lines]))


def taking(
    record: Callable[Parameters, Given], order: str = ""
) -> Callable[[Callable[[Given], Returned]], Callable[Parameters, Returned]]:
    """Return a decorator that gives a function of one record the record's options as its own arguments.

    `help`, editors and type checkers then show those. `order` lists the keywords as the signature is to show them.
    """
    parameters, places = list(inspect.signature(record).parameters.values()), order.split()
    keywords = [parameter for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]
    keywords.sort(key=lambda parameter: places.index(parameter.name) if parameter.name in places else len(places))
    parameters[len(parameters) - len(keywords) :] = keywords

    def decorate(function: Callable[[Given], Returned]) -> Callable[Parameters, Returned]:
        signature = inspect.signature(function).replace(parameters=parameters)

        @functools.wraps(function)
        def with_own_arguments(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(record(*arguments, **keywords))

        assert isinstance(record, type)
        with_own_arguments.__signature__ = signature  # type: ignore[attr-defined]
        with_own_arguments.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        with_own_arguments.__annotations__["return"] = signature.return_annotation
        with_own_arguments.__doc__ = with_help(function.__doc__ or "", record)
        return with_own_arguments

    return decorate
