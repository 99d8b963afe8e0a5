"""Statuses, exceptions and warnings."""

import contextlib
import contextvars
import difflib
import enum
import inspect
import math
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence

# Packages whose frames stand between a user's call and the place that warns.
_INTERNAL = frozenset({"qjax", "jax", "jaxtyping", "beartype", "contextlib", "functools"})
_flags: contextvars.ContextVar[Mapping[str, tuple[str, ...]] | None] = contextvars.ContextVar("flags", default=None)


class Status(enum.IntEnum):
    """How the solve of one queue ended. Every metric of a queue that is not `OK` is NaN."""

    OK = 0
    UNSTABLE = 1
    NOT_CONVERGED = 2
    INVALID = 3
    TOO_LARGE = 4


STATUS_TEXT = tuple(status.name.lower() for status in Status)  # Tables show the statuses by these names.


class SolveError(RuntimeError):
    """A queue has no trustworthy answer. The message gives cause and remedy, and `status` the kind."""

    def __init__(self, message: str, status: Status = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = status


class TargetError(SolveError, ValueError):
    """No system meets a planning target. The message names it and the closest value reached."""


class Refusal(ValueError):
    """A method does not cover a model, or cannot answer a question about it."""


class QjaxWarning(UserWarning):
    """A result is approximate, incomplete, or rests on data that the model does not describe."""


def warn(message: str) -> None:
    """Issue a `QjaxWarning` at the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QjaxWarning, stacklevel=level)


@contextlib.contextmanager
def spelling_flags(flags: Mapping[str, tuple[str, ...]]) -> Iterator[None]:
    """Let `option` spell arguments as a command does. Each has its flag, and any flag that means False after it."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def in_command() -> bool:
    """Return whether a command is running, so that a message may advise flags that Python's functions lack."""
    return _flags.get() is not None


def option(name: str, value: object = None) -> str:
    """Return an argument for a message, with a value if one is given: `clock='mm:ss'`, or `--clock mm:ss`."""
    flags = (_flags.get() or {}).get(name)
    if flags is None:
        return name if value is None else f"{name}={value!r}"
    if value is None or isinstance(value, bool):
        return flags[-1 if value is False else 0]
    return f"{flags[0]} {shlex.quote(str(value))}"


def figure(value: float, digits: int) -> str:
    """Return a number for a message, in words if it is not finite."""
    if math.isnan(value):
        return "undefined"
    return f"{value:.{digits}g}".replace("inf", "infinite")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun for a message, as in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(texts: Sequence[str], most: int) -> str:
    """Return a list for a message, which past `most` entries says only how many more there are."""
    listed = ", ".join(texts[:most])
    return f"{listed} and {len(texts) - most:,} more" if len(texts) > most else listed


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a misspelt name, with the nearest known one."""
    names = [str(each) for each in known]
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}"
    return ValueError(f"unknown {kind} {name!r}: {hint}")
