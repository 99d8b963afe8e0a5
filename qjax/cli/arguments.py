"""From the values of a command's options to laws, targets and the way to read a file."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import typer

from qjax.cli.options import Number
from qjax.cli.output import say
from qjax.distributions.continuous import of_family
from qjax.distributions.families import BY_BUSY, LoadDependentService, check_means
from qjax.distributions.laws import Law
from qjax.errors import option, warn
from qjax.model.class_names import ClassNames, require_one_value
from qjax.tables.laws import find_law
from qjax.units import WithUnit, has_unit, parse_quantity
from qjax.validation import INVERTIBLE, non_negative, positive

if TYPE_CHECKING:
    from qjax.workforce.call_model import CallModel

_TIMES = ("arrival_rate", "service_mean", "patience", "max_mean_wait", "within", "answer_within", "respond_within")


def law(
    side: str, name: str | None, mean: Number, cv: Number, skewness: Number = None, family: str | None = None
) -> Any:
    """Return one side's law from its options."""
    if name is None:
        if mean is None:
            raise ValueError(
                f"{'--arrival-rate' if side == 'arrival' else '--service-mean'} is missing, and so is --{side}"
            )
        try:
            return of_family(family, mean, non_negative("cv", 1 if cv is None else cv), skewness)
        except ValueError as error:
            if "family" in str(error):
                raise
            raise ValueError(f"--{side}-{'skewness' if 'skewness' in str(error) else 'cv'}: {error}") from None
    named_law = find_law(name)
    if cv is not None or skewness is not None or family is not None or (callable(named_law) and mean is not None):
        raise ValueError(f"--{side} already fixes the law's shape: leave out the other --{side} options")
    return named_law if mean is None else named_law.with_mean(mean)


def means_by_busy(text: str | None) -> tuple[float, ...] | None:
    """Return the mean service times in text such as 10,12s,15s."""
    flag = "--service-mean-by-busy"
    return None if text is None else check_means([parse_quantity(flag, each) for each in text.split(",")], flag)


class LawOptions(NamedTuple):
    """A command's options that describe the arrival and the service law."""

    arrival: str | None
    arrival_rate: Number
    arrival_cv: Number
    arrival_skewness: Number
    service: str | None
    service_mean: Number
    service_cv: Number
    service_skewness: Number
    service_mean_by_busy: str | None
    service_family: str | None
    load: Number = None  # per server, in place of the rate; it needs `servers`, and excludes `sources`
    servers: Number = None
    sources: Number = None

    def laws(self) -> tuple[Any, Any]:
        """Return the arrival law and the service law."""
        rate, load, mean = self.arrival_rate, self.load, self.service_mean
        for flag, value in (("--arrival-rate", rate), ("--load", load), ("--service-mean", mean)):
            if value is not None:
                INVERTIBLE.check(flag, positive(flag, value))
        by_busy = means_by_busy(self.service_mean_by_busy)
        if by_busy and mean is not None:
            raise ValueError("give only one of --service-mean and --service-mean-by-busy")
        shape = self.service_cv, self.service_skewness, self.service_family
        service = law("service", self.service, 1 if by_busy else mean, *shape)
        service = LoadDependentService(service, by_busy) if by_busy else service
        if load is not None:
            if rate is not None or self.sources is not None or (callable(service) and not by_busy):
                raise ValueError("--load cannot be combined with --arrival-rate, --sources or state-dependent service")
            servers = positive("--servers", self.servers)
            service_mean = service.mean_while(servers) if isinstance(service, LoadDependentService) else service.mean
            rate = float(load * servers / service_mean)
        gap = None if rate is None else 1 / rate
        return law("arrival", self.arrival, gap, self.arrival_cv, self.arrival_skewness), service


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


def share_and_time(
    share: Number, time: Number, flags: tuple[str, str] = ("--service-level", "--within")
) -> tuple[float, float] | None:
    """Return a level's target from its two options, or None if neither is given."""
    if (share is None) != (time is None):
        raise ValueError(f"{' and '.join(flags)} go together, as in {flags[0]} 0.8 {flags[1]} 20s")
    return None if share is None or time is None else (share, time)


def service_level_of(context: typer.Context, classes: ClassNames | None) -> Any:
    """Return the target of --service-level and --within: None, a share and a time, or a list of those by class."""
    share, time = context.params["service_level"], context.params["within"]
    if share_and_time(share, time) is None or classes is None:
        require_one_value(service_level=share, within=time)
        return share_and_time(share, time)
    shares, times = classes.spread("service_level", share), classes.spread("within", time)
    for name, own_share, own_time in zip(classes.names, shares, times):
        if own_share is not None and own_time is None:
            raise ValueError(f"--within has no time for the class {name}: give one, or one time for all")
    # A class that has a time and no share gets its service level shown, with no target on it.
    return [None if own_time is None else (own_share or 0, own_time) for own_share, own_time in zip(shares, times)]


def call_model_of(context: typer.Context, carry_over: bool) -> "CallModel":
    """Return what a command's options assume of a forecast's calls."""
    from qjax.workforce.call_model import call_model

    given = context.params
    service = None if given["service"] is None else find_law(given["service"])
    return call_model(given | {"service": service}, carry_over)
