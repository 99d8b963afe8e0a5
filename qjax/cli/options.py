"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qjax.distributions.moments import from_moments
from qjax.distributions.slowing import BY_BUSY, ByBusy, check_means
from qjax.engine.methods import CHOICES
from qjax.numerics.rules import INVERTIBLE, non_negative, positive
from qjax.numerics.units import has_unit, parse_quantity
from qjax.tables.laws import find_law


class _WithUnit(float):
    """A value that was given with a unit of time."""


def _parsed(text: Any) -> float:
    try:
        value = parse_quantity("it", str(text))
        return _WithUnit(value) if has_unit(str(text)) else value
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def quantity(text: str, *names: str, metavar: str = "NUMBER") -> Any:
    """Return an option whose value may carry a unit."""
    return typer.Option(*names, parser=_parsed, metavar=metavar, help=text)


def duration(text: str, *names: str) -> Any:
    return quantity(f"{text} A unit, as in 20s or 3min, turns it into seconds.", *names, metavar="TIME")


Number = float | None
File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write a .csv, .tsv, .json, .parquet or .xlsx file.")]
Method = Annotated[str | None, typer.Option(help=f"{', '.join(CHOICES[:-1])} or {CHOICES[-1]}.")]
Device = Annotated[str | None, typer.Option(help="cpu, gpu, or one such as gpu:1.")]

ArrivalRate = Annotated[
    Number, quantity("Arrivals per unit of time. As 100/30min or 200/h, it is per second.", metavar="RATE")
]
ArrivalCv = Annotated[Number, quantity("Coefficient of variation of the gaps; 1 by default, and 0 for constant ones.")]
ServiceMean = Annotated[Number, duration("Mean service time.")]
ServiceCv = Annotated[
    Number, quantity("Coefficient of variation of the service times; 1 by default, and 0 for constant ones.")
]
Skewness = Annotated[Number, quantity("A third moment to match.")]
Law = Annotated[
    str | None, typer.Option(metavar="LAW", help="A preset, or a file from `qjax fit`. A rate or mean rescales it.")
]
Servers = Annotated[float, quantity("Number of servers.", metavar="COUNT")]
Capacity = Annotated[
    Number, quantity("Most customers, those in service included; unlimited by default.", metavar="COUNT")
]
Patience = Annotated[Number, duration("Mean time after which a waiting customer leaves.")]
AnswerWithin = Annotated[Number, duration("Add the share served within this time.", "--answer-within", "--within")]
Quantiles = Annotated[
    list[float] | None,
    typer.Option("--wait-quantile", "--wait-quantiles", help="Add this quantile of the wait; repeatable."),
]
ResponseQuantiles = Annotated[
    list[float] | None,
    typer.Option(
        "--response-quantile", "--response-quantiles", help="Add this quantile of the response time; repeatable."
    ),
]
Sources = Annotated[Number, quantity("A finite population; the rate is per idle source.", metavar="COUNT")]
MeansByBusy = Annotated[
    str | None,
    typer.Option(metavar="TIMES", help="Mean service times while 1, 2, ... servers are busy, as in 10,12,15."),
]

ServiceLevel = Annotated[
    Number, quantity("Least share to serve in time, such as 0.8. Needs --within.", metavar="SHARE")
]
Within = Annotated[Number, duration("The time of --service-level.")]
MaxWait = Annotated[Number, duration("Longest mean wait.")]
MaxUtilization = Annotated[
    Number, quantity("Highest mean share of busy servers.", "--max-utilization", "--max-occupancy", metavar="SHARE")
]
MaxAbandon = Annotated[Number, quantity("Highest share that abandons.", metavar="SHARE")]
ServerCost = Annotated[float, quantity("Cost of a server.")]
SlotCost = Annotated[float, quantity("Cost of a waiting place.")]

Encoding = Annotated[
    str | None, typer.Option(help="The file's encoding, if it is not Unicode and is detected wrongly.")
]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The file's decimal mark: . or ,")]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read 03/04/2026 or 030426.", show_default=False)
]
Clock = Annotated[str | None, typer.Option(help="How to read a duration such as 3:00: mm:ss or hh:mm.")]
SheetName = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
Where = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Keep only these rows; also !=, < and >. Repeatable.")
]
Unit = Annotated[str | None, typer.Option(help="The unit of bare durations, such as days. They become seconds.")]
ARRIVALS = typer.Option("--arrivals", "--arrival-column", help="The column of arrival times, or DATE+TIME for two.")
DURATIONS = typer.Option("--durations", "--service-column", help="The column of service times, or A+B for a sum.")
Arrivals = Annotated[str, ARRIVALS]
Durations = Annotated[str, DURATIONS]
Scale = Annotated[
    float, quantity("Multiply the durations by this, such as the seconds a token takes.", "--scale", "--service-scale")
]

StartColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of starts, or DATE+TIME for two.")]
CallsColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of offered calls.")]
AhtColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of handle times, or A+B for a sum.")]
AgentsColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of the agents that you have.")]
Aht = Annotated[Number, duration("One mean handle time for all rows.")]


def dialect(given: dict[str, Any]) -> Any:
    """Return how to read a table, from a command's arguments."""
    from qjax.tables.sheet import Dialect

    return Dialect(*(given.get(name) for name in ("encoding", "decimal", "day_first", "clock", "sheet")))


def law(side: str, name: str | None, mean: Number, cv: Number, skewness: Number = None) -> Any:
    """Return one side's law from its options."""
    if name is None:
        if mean is None:
            raise ValueError(
                f"{'--arrival-rate' if side == 'arrival' else '--service-mean'} is missing, and so is --{side}"
            )
        try:
            return from_moments(mean, non_negative("cv", 1 if cv is None else cv), skewness)
        except ValueError as error:
            raise ValueError(f"--{side}-{'skewness' if 'skewness' in str(error) else 'cv'}: {error}") from None
    found = find_law(name)
    if cv is not None or skewness is not None or (callable(found) and mean is not None):
        raise ValueError(f"--{side} already fixes the law's shape: leave out the other --{side} options")
    return found if mean is None else found.with_mean(mean)


def means_by_busy(text: str | None) -> tuple[float, ...] | None:
    flag = "--service-mean-by-busy"
    return None if text is None else check_means([parse_quantity(flag, each) for each in text.split(",")], flag)


def laws(given: dict[str, Any]) -> tuple[Any, Any]:
    """Return the arrival and the service law, from a command's arguments."""
    rate, load, mean = (given.get(name) for name in ("arrival_rate", "load", "service_mean"))
    for flag, value in (("--arrival-rate", rate), ("--load", load), ("--service-mean", mean)):
        if value is not None:
            INVERTIBLE.check(flag, positive(flag, value))
    by_busy = means_by_busy(given[BY_BUSY])
    if by_busy and mean is not None:
        raise ValueError("give only one of --service-mean and --service-mean-by-busy")
    service = law("service", given["service"], 1 if by_busy else mean, given["service_cv"], given["service_skewness"])
    service = ByBusy(service, by_busy) if by_busy else service
    if load is not None:
        if rate is not None or given["sources"] is not None or (callable(service) and not by_busy):
            raise ValueError("--load cannot be combined with --arrival-rate, --sources or state-dependent service")
        servers = positive("--servers", given["servers"])
        rate = load * servers / (service.mean_while(servers) if isinstance(service, ByBusy) else service.mean)
    gap = None if rate is None else 1 / rate
    return law("arrival", given["arrival"], gap, given["arrival_cv"], given.get("arrival_skewness")), service


def in_seconds(given: dict[str, Any], *laws: Any) -> bool:
    """Return whether a command's times are in seconds, since one of its options or laws has a unit."""
    by_busy = given.get(BY_BUSY)
    return (
        any(isinstance(value, _WithUnit) for value in given.values())
        or any(getattr(each, "_in_seconds", False) for each in laws)
        or (isinstance(by_busy, str) and any(map(has_unit, by_busy.split(","))))
    )


def level(
    share: Number, time: Number, flags: tuple[str, str] = ("--service-level", "--within")
) -> tuple[float, float] | None:
    if (share is None) != (time is None):
        raise ValueError(f"{' and '.join(flags)} go together, as in {flags[0]} 0.8 {flags[1]} 20s")
    return None if share is None or time is None else (share, time)
