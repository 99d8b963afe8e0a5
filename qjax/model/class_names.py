"""Priority classes as users name them, and the values that they give for each."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.errors import Refusal, in_command, option, unknown
from qjax.model.priority import PriorityQueue, check_classes, one_for_each
from qjax.model.queue import Queue
from qjax.units import parse_quantity
from qjax.validation import POSITIVE, one_number

Value = TypeVar("Value")
ByClass: TypeAlias = Value | Sequence[Value | None] | Mapping[str, Value | None] | None  # one for all, or one for each

_NEXT_PAIR = re.compile(r",(?=[^,=]*=)")  # a comma before a name, and so no decimal mark
_SHARE_ROUNDING = 1.1e-3  # of the sum of shares that are given to a tenth of a percent, as 33.3% three times


class ClassNames(NamedTuple):
    """The classes of a job, the most urgent first."""

    names: tuple[str, ...]
    shares: tuple[float, ...] | None = None  # of the arrivals, unless a table has them

    def columns(self, metric: str) -> list[str]:
        """Return the names of a metric's columns, one for each class."""
        return [f"{metric}_{name}" for name in self.names]

    def by_column(self, metric: str, values: Any) -> dict[str, Any]:
        """Return those columns, from values whose last axis is the class."""
        return dict(zip(self.columns(metric), np.moveaxis(np.asarray(values), -1, 0)))

    def spread(self, argument: str, value: Any, is_pair: bool = False) -> tuple:
        """Return a user's value for each class. It is one for all, a list, or a dict in which None is the default.

        `is_pair` says that one value is itself two numbers.
        """
        if isinstance(value, Mapping):
            given = {str(name).casefold(): each for name, each in value.items()}
            for name in value:
                if str(name).casefold() not in map(str.casefold, self.names):
                    raise unknown(f"class in {option(argument)}", name, self.names)
            return tuple(given.get(name.casefold()) for name in self.names)
        value = value.tolist() if isinstance(value, np.ndarray) else value
        is_list = isinstance(value, list | tuple)
        if is_list and (not is_pair or any(each is None or np.ndim(each) for each in value)):
            return one_for_each(argument, value, len(self.names))
        return (value,) * len(self.names)


def pairs_in(text: str) -> dict[str, str]:
    """Return the names and the values in text such as vip=25%,standard=75%."""
    pairs = [part.partition("=") for part in _NEXT_PAIR.split(text)]
    names = [name.strip() for name, _, _ in pairs]
    if not all(names) or any("," in name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{text!r} must give each class once, as NAME=VALUE,NAME=VALUE")
    return {name: value.strip() for name, (_, _, value) in zip(names, pairs)}


def class_names(argument: str, given: Any) -> ClassNames:
    """Return the classes in a list of names or of shares, in a dict of shares by name, or in such text."""
    if isinstance(given, str) and "=" in given:
        given = {name: parse_quantity(f"the share of {name}", share) for name, share in pairs_in(given).items()}
    elif isinstance(given, str):
        given = [name.strip() for name in given.split(",")]
    if not isinstance(given, Mapping) and np.ndim(given) != 1:
        raise ValueError(f"{option(argument)} must list the classes, the most urgent first, not {given!r}")
    if not isinstance(given, Mapping) and not all(isinstance(each, str) for each in given):
        given = dict(enumerate(given, 1))
    names = tuple(map(str, given))
    check_classes(len(names))
    if not all(names) or len(set(map(str.casefold, names))) < len(names):
        raise ValueError(f"{option(argument)} must give each class a name of its own, not {', '.join(names)}")
    if not isinstance(given, Mapping):
        return ClassNames(names)
    shares = [one_number(f"the share of class {name}", share, POSITIVE) for name, share in given.items()]
    if abs(sum(shares) - 1) > _SHARE_ROUNDING:
        remedy = "give each class its part of all arrivals, so that they sum to 100%, or 1"
        raise ValueError(f"the shares of {option(argument)} sum to {100 * sum(shares):.6g}%: {remedy}")
    return ClassNames(names, tuple(share / sum(shares) for share in shares))


def classes_with_shares(argument: str, given: Any) -> ClassNames:
    """Return `class_names` of classes that must have their shares."""
    classes = class_names(argument, given)
    if classes.shares is None:
        example = option(argument, "vip=25%,standard=75%" if in_command() else [0.25, 0.75])
        raise ValueError(f"{option(argument)} needs each class's share of the arrivals, as in {example}")
    return classes


def class_times(classes: ClassNames, argument: str, given: Any) -> tuple[float, ...]:
    """Return the time of each class's service level, which every class must have."""
    times = classes.spread(argument, given)
    if None in times:
        raise ValueError(f"{option(argument)} has no time for the class {classes.names[times.index(None)]}: give one")
    return tuple(one_number(argument, time) for time in times)


def refuse_response_times(quantiles: Any) -> None:
    """Raise if quantiles of the response time are asked of priority classes."""
    if quantiles is not None and np.size(quantiles):
        remedy = f"use {option('wait_quantiles')}, or each class's mean_response"
        raise Refusal(f"priority classes give no distribution of the response time: {remedy}")


def require_one_value(**given: Any) -> None:
    """Raise if a job without classes has one of these arguments by class."""
    for argument, value in given.items():
        if isinstance(value, Mapping):
            raise ValueError(f"{option(argument)} names classes, but there are none: give {option('classes')} too")


def poisson_rate(arrival: Any) -> Any:
    """Return the rate of arrivals that are to be split into classes."""
    if not isinstance(arrival, PhaseType) or arrival._size > 1:
        raise Refusal("priority classes need Poisson arrivals: give the arrivals a rate alone, with no cv or law")
    return 1 / arrival.mean


def split(queue: Queue, shares: Any) -> PriorityQueue:
    """Return a first-come queue with its arrivals split into classes."""
    if queue.sources is not None or queue.when_full != "lose" or callable(queue.service):
        cause = "priority classes do not go with sources, blocking or a service that depends on the state"
        raise Refusal(f"{cause}: leave out the one or the other")
    rates = poisson_rate(queue.arrival)[..., None] * np.asarray(shares)
    return PriorityQueue(rates, queue.service, queue.servers, queue.capacity, queue.patience)
