"""Statuses, exceptions and warnings."""

import difflib
import enum
import math
from collections.abc import Iterable


class Status(enum.IntEnum):
    """How the solve of one queue ended. Every metric of a queue that is not `OK` is NaN."""

    OK = 0
    UNSTABLE = 1
    NOT_CONVERGED = 2
    INVALID = 3
    TOO_LARGE = 4


STATUS_TEXT = tuple(status.name.lower() for status in Status)  # as tables show them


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


def figure(value: float, digits: int) -> str:
    """Return a number for a message, in words if it is not finite."""
    if math.isnan(value):
        return "undefined"
    return f"{value:.{digits}g}".replace("inf", "infinite")


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a misspelt name, with the nearest known one."""
    names = [str(each) for each in known]
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}"
    return ValueError(f"unknown {kind} {name!r}: {hint}")
