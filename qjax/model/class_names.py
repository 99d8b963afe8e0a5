"""Priority classes as users name them, and the values that they give for each."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from qjax.distributions.laws import Law, PhaseType
from qjax.distributions.patience import one_patience
from qjax.errors import Refusal, in_command, option, unknown
from qjax.model import features
from qjax.model.coverage import CLASSES, remedy
from qjax.model.priority import AnyQueue, PriorityQueue, check_classes, one_for_each
from qjax.model.queue import Queue
from qjax.units import parse_quantity
from qjax.validation import POSITIVE, one_number

Value = TypeVar("Value")
ByClass: TypeAlias = Value | Sequence[Value | None] | Mapping[str, Value | None] | None  # one for all, or one for each

_NEXT_PAIR = re.compile(r",(?=[^,=]*=)")  # A comma before a name is no decimal mark.
_SHARE_ROUNDING = 1.1e-3  # Shares given to a tenth of a percent may miss a sum of 1 by this, as 33.3% three times does.


class ClassNames(NamedTuple):
    """The classes of a job, the most urgent first. A job without classes has `NO_CLASSES`, and needs no other code."""

    names: tuple[str, ...]
    shares: tuple[float, ...] | None = None  # of the arrivals, unless a table has them

    @property
    def parts(self) -> tuple[int | None, ...]:
        """What a value by class is given for: each class's rank; or without classes None, which is all arrivals."""
        return tuple(range(len(self.names))) or (None,)

    @property
    def shape(self) -> tuple[int, ...]:
        """The last axis of a solution's metrics."""
        return (len(self.names),) if self.names else ()

    @property
    def features(self) -> frozenset[str]:
        return frozenset({features.PRIORITY_CLASSES} if self.names else ())

    def in_words(self) -> str:
        """Return the classes as a user would give them."""
        if self.shares is None:
            return ",".join(self.names)
        return ",".join(f"{name}={100 * share:.6g}%" for name, share in zip(self.names, self.shares))

    def with_columns(self, by_metric: Mapping[str, Value]) -> dict[str, Value]:
        """Return something that is known of each metric, such as its unit, for each class's column of it too."""
        return dict(by_metric) | {name: value for metric, value in by_metric.items() for name in self.columns(metric)}

    def column(self, metric: str, part: int | None) -> str:
        """Return the name in a table of one class's metric, or for None of that of all arrivals."""
        return metric if part is None else f"{metric}_{self.names[part]}"

    def columns(self, metric: str) -> list[str]:
        """Return the names of a metric's columns, one for each class."""
        return [self.column(metric, rank) for rank in range(len(self.names))]

    def by_column(self, metric: str, values: Any) -> dict[str, Any]:
        """Return those columns, from values whose last axis is the class."""
        return {name: values[..., rank] for rank, name in enumerate(self.columns(metric))}

    def split(self, queue: Queue, shares: Any = None) -> AnyQueue:
        """Return a first-come queue with its arrivals split into the classes, by their own shares or by these."""
        if not self.names:
            return queue
        rates = _poisson_rate(queue.arrival)[..., None] * np.asarray(self.shares if shares is None else shares)
        kept = {field.name for field in dataclasses.fields(PriorityQueue)} | {"arrival"}
        for field in dataclasses.fields(queue):
            if field.name not in kept and np.any(getattr(queue, field.name) != field.default):
                raise Refusal(_not_with_classes(field.name))
        if callable(queue.service):
            raise Refusal(_not_with_classes("steady_from"))
        return PriorityQueue(rates, queue.service, queue.servers, queue.capacity, queue.patience)

    def arrivals(self, law: Any) -> Any:
        """Return what `dimension` takes for arrivals with this law: each class's rate by its name, or the law."""
        return dict(zip(self.names, _poisson_rate(law) * np.array(self.shares))) if self.names else law

    def gathered(self, by_part: list) -> Any:
        """Return a value for each of `parts` in the form that `spread` takes."""
        return by_part if self.names else by_part[0]

    def spread(self, argument: str, value: Any, is_pair: bool = False) -> tuple:
        """Return a user's value for each of `parts`. It is one for all, a list, or a dict in which None is the default.

        `is_pair` says that one value is itself two numbers.
        """
        if not self.names:
            if isinstance(value, Mapping):
                raise ValueError(f"{option(argument)} names classes, but there are none: give {option('classes')} too")
            return (value,)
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


NO_CLASSES = ClassNames(names=(), shares=(1.0,))  # Its one part has all the arrivals.


def _not_with_classes(field: str) -> str:
    """Return the message for a field of a `Queue` that a `PriorityQueue` does not have."""
    feature = {"when_full": features.BLOCKING, "steady_from": features.VARYING_SERVICE}.get(field, field)
    return f"{CLASSES.refusal} {feature}: {remedy([feature])}"


def _poisson_rate(arrival: Any) -> Any:
    """Return the rate of arrivals that are to be split into classes."""
    if not isinstance(arrival, PhaseType) or arrival._size > 1:
        raise Refusal("priority classes need Poisson arrivals: give the arrivals a rate alone, with no cv or law")
    return 1 / arrival.mean


def classes_of(queue: AnyQueue) -> ClassNames:
    """Return the classes of a queue, which have no other names than their numbers."""
    if not isinstance(queue, PriorityQueue):
        return NO_CLASSES
    return ClassNames(tuple(str(rank + 1) for rank in range(queue.rates.shape[-1])))


def pairs_in(text: str) -> dict[str, str]:
    """Return the names and the values in text such as vip=25%,standard=75%."""
    pairs = [part.partition("=") for part in _NEXT_PAIR.split(text)]
    names = [name.strip() for name, _, _ in pairs]
    if not all(names) or any("," in name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{text!r} must give each class once, as NAME=VALUE,NAME=VALUE")
    return {name: value.strip() for name, (_, _, value) in zip(names, pairs)}


def class_names(argument: str, given: Any) -> ClassNames:
    """Return the classes in a list of names or of shares, in a dict of shares by name, or in such text."""
    if given is None:
        return NO_CLASSES
    if isinstance(given, ClassNames):
        return given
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
        advice = "give each class its part of all arrivals, so that they sum to 100%, or 1"
        raise ValueError(f"the shares of {option(argument)} sum to {100 * sum(shares):.6g}%: {advice}")
    return ClassNames(names, tuple(share / sum(shares) for share in shares))


def classes_with_shares(argument: str, given: Any) -> ClassNames:
    """Return `class_names` of classes that must have their shares."""
    classes = class_names(argument, given)
    if classes.shares is None:
        example = option(argument, "vip=25%,standard=75%" if in_command() else [0.25, 0.75])
        raise ValueError(f"{option(argument)} needs each class's share of the arrivals, as in {example}")
    return classes


def table_classes(given: Any, column: str | None) -> ClassNames:
    """Return the classes that the user gave for a table. With a column of them, they have no shares."""
    if given is None and column is not None:
        example = option("classes", "vip,standard")
        raise ValueError(f"{option('class_column')} needs the order of the classes, the most urgent first: {example}")
    classes = class_names("classes", given)
    if classes.shares is not None and column is not None:
        raise ValueError(f"{option('class_column')} gives the shares: list only the names in {option('classes')}")
    return classes


def log_classes(given: Any, column: str | None) -> ClassNames:
    """Return the classes that the user gave for a log, which must have a column of them."""
    if given is not None and column is None:
        cause = f"{option('classes')} needs {option('class_column')}"
        raise ValueError(f"{cause}, the column of the log that has each customer's class")
    return table_classes(given, column)


def class_times(classes: ClassNames, argument: str, given: Any) -> tuple[float, ...]:
    """Return the time of the service level for each of the classes' `parts`, all of which must have one."""
    times = classes.spread(argument, given)
    if None in times:
        raise ValueError(f"{option(argument)} has no time for the class {classes.names[times.index(None)]}: give one")
    return tuple(one_number(argument, time) for time in times)


def queue_of_arrivals(arrival: Any, service: Any, patience: Any, sources: int | None) -> tuple[AnyQueue, ClassNames]:
    """Return a queue with one server, and its classes. `arrival` is a law, or their rates in a list or a dict."""
    if not (isinstance(arrival, Mapping | list | tuple) or getattr(arrival, "ndim", 0) > 0):
        for side, law in (("arrival", arrival), ("service", service)):
            if not (callable(law) and side == "service") and (not isinstance(law, Law) or law._batch_shape):
                raise ValueError(f"{side} must be one law, such as from_moments(mean, cv), not {law!r}")
        return Queue(arrival, service, 1, patience=one_patience(patience), sources=sources, steady_from=0), NO_CLASSES
    if sources is not None:
        raise Refusal(_not_with_classes("sources"))
    rates = list(arrival.values()) if isinstance(arrival, Mapping) else arrival
    patience = patience if isinstance(patience, list | tuple) else one_patience(patience)
    queue = PriorityQueue(rates, service, 1, patience=patience)
    if queue._batch_shape():
        raise ValueError("arrival must describe one queue: give one rate for each class, and laws that are no batch")
    return queue, class_names("arrival", list(map(str, arrival))) if isinstance(arrival, Mapping) else classes_of(queue)
