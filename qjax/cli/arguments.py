"""What a command's flags say beyond its records: whether times have units, and the levels that take two flags."""

import math
from typing import Any, TypeVar

import typer

from qjax.arguments import Arguments, Text, declared
from qjax.arguments.plans import TargetArguments
from qjax.cli.output import say
from qjax.distributions.families import BY_BUSY
from qjax.distributions.laws import Law
from qjax.errors import option, warn
from qjax.model.class_names import ClassNames
from qjax.units import WithUnit, has_unit

WithTargets = TypeVar("WithTargets", bound=TargetArguments)

_TIMES = (
    "arrival_rate",
    "service_mean",
    "service_median",
    "service_p95",
    "patience",
    "max_mean_wait",
    "within",
    "answer_within",
    "respond_within",
)


class LevelTime(Arguments, title="Targets"):
    within: Any = declared("The time of {service_level}.", Text.BY_CLASS, "TIME", default=None)


class LevelTimes(LevelTime):
    respond_within: float | None = declared("The time of {response_level}.", Text.QUANTITY, "TIME", default=None)


def _values(context: typer.Context) -> list[tuple[str, Any]]:
    """Return the name and the value of each of a command's options. One that is given by class comes once for each."""
    return [
        (name, each)
        for name, value in context.params.items()
        for each in (value.values() if isinstance(value, dict) else [value])
    ]


def has_seconds(context: typer.Context, *laws: Any) -> bool:
    """Return whether a command's times are in seconds, since one of its options or of these laws has a unit."""
    by_busy = context.params.get(BY_BUSY)
    return (
        any(isinstance(value, WithUnit) or getattr(value, "_in_seconds", False) for _, value in _values(context))
        or any(getattr(each, "_in_seconds", False) for each in laws)
        or (isinstance(by_busy, str) and any(map(has_unit, by_busy.split(","))))
    )


def tell_of_bare_numbers(context: typer.Context, *laws: Any) -> None:
    """Say which of a command's times have no unit, and so are taken in seconds since others have one.

    `laws` are those of the arrivals and of the service, if the command has them.
    """
    given = context.params
    times = sorted(
        ((name, value) for name, value in _values(context) if name in _TIMES), key=lambda time: _TIMES.index(time[0])
    )
    bare = [
        (name, value) for name, value in times if not isinstance(value, WithUnit | Law | None) and 0 < value < math.inf
    ]
    if bare:
        taken = (
            f"{option(name)} {value:g} as {'per second' if name == 'arrival_rate' else 'seconds'}"
            for name, value in bare
        )
        say(f"other times have a unit, so bare numbers are taken in seconds: {', and '.join(taken)}")
    if isinstance(patience := given.get("patience"), Law) and not patience._in_seconds:
        warn(f"the law of --patience has no unit, so its mean is taken as {float(patience.mean):.4g} seconds")
    rescalers = {"arrival": ("arrival_rate", "load"), "service": ("service_mean", BY_BUSY)}
    for (side, names), each in zip(rescalers.items(), laws):
        as_stored = given[side] and all(given.get(name) is None for name in names)
        if as_stored and not callable(each) and not each._in_seconds:
            cause = f"the law {given[side]} has no unit, so its mean is taken as {float(each.mean):.4g} seconds"
            warn(f"{cause}: if it is not, give {option(names[0])} with a unit, or fit the law again with --unit")


def share_and_time(share: Any, time: Any, flags: tuple[str, str]) -> tuple[Any, Any] | None:
    """Return a level's target from its two flags, or None if neither is given."""
    if (share is None) != (time is None):
        raise ValueError(f"{' and '.join(flags)} go together, as in {flags[0]} 0.8 {flags[1]} 20s")
    return None if share is None else (share, time)


def with_service_level(given: WithTargets, within: Any, classes: ClassNames) -> WithTargets:
    """Return the targets with the share of --service-level and the time of --within as one, as Python takes them."""
    if share_and_time(given.service_level, within, ("--service-level", "--within")) is None:
        return given
    shares, times = classes.spread("service_level", given.service_level), classes.spread("within", within)
    for name, share, time in zip(classes.names, shares, times):
        if share is not None and time is None:
            raise ValueError(f"--within has no time for the class {name}: give one, or one time for all")
    # A class that has a time and no share gets its service level shown, with no target on it.
    levels = [None if time is None else (share or 0, time) for share, time in zip(shares, times)]
    return given.but(service_level=classes.gathered(levels))
