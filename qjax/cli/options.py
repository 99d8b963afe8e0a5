"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qjax.model.class_names import pairs_in
from qjax.solvers.registry import CHOICES
from qjax.tables.laws import load_law
from qjax.units import WithUnit, has_unit, parse_quantity


def _parsed(text: Any) -> float:
    try:
        value = parse_quantity("it", str(text))
        return WithUnit(value) if has_unit(str(text)) else value
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _one_or_by_class(text: Any) -> Any:
    if "=" not in str(text):
        return _parsed(text)
    try:
        return {name: _parsed(value) for name, value in pairs_in(text).items()}
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _time_or_law(text: Any) -> Any:
    try:
        return _parsed(text)
    except typer.BadParameter:
        if Path(str(text)).suffix.lower() != ".json" and not Path(str(text)).is_file():
            raise
    try:
        return load_law(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def quantity(text: str, *names: str, metavar: str = "NUMBER") -> Any:
    """Return an option whose value may carry a unit."""
    return typer.Option(*names, parser=_parsed, metavar=metavar, help=text)


def duration(text: str, *names: str) -> Any:
    return quantity(f"{text} A unit, as in 20s or 3min, turns it into seconds.", *names, metavar="TIME")


def by_class(text: str, *names: str, metavar: str) -> Any:
    """Return an option that takes one quantity, or with --classes one for each class."""
    unit = " A unit, as in 20s or 3min, turns it into seconds." * (metavar == "TIME")
    help_text = f"{text}{unit} With --classes, also as NAME={metavar},NAME={metavar}."
    return typer.Option(*names, parser=_one_or_by_class, metavar=metavar, help=help_text)


def file_argument(text: str) -> Any:
    return typer.Argument(metavar="FILE", help=text, show_default=False)


Number = float | None
_TABLE = "CSV, TSV, xlsx, Parquet, JSON or JSON Lines"
Study = Annotated[Path, file_argument("A study in TOML.")]
Queues = Annotated[Path, file_argument(f"A study in TOML, or a table of queues in {_TABLE}.")]
Forecast = Annotated[Path, file_argument(f"A forecast with one interval a row, in {_TABLE}.")]
Log = Annotated[Path, file_argument(f"A log with one call or request a row, in {_TABLE}.")]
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
Patience = Annotated[
    Any,
    typer.Option(
        parser=_time_or_law,
        metavar="TIME|FILE",
        help="Mean time after which a waiting customer leaves, such as 3min; or the file of its law.",
    ),
]
PatienceCv = Annotated[
    Number, quantity("Coefficient of variation of the patience; 1 by default, and 0 for a time-out.")
]
ServiceFamily = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The service times' family, with their cv: lognormal, gamma or weibull."),
]
AnswerWithin = Annotated[
    Any, by_class("Add the share served within this time.", "--answer-within", "--within", metavar="TIME")
]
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

ServiceLevel = Annotated[Any, by_class("Least share to serve in time, such as 0.8. Needs --within.", metavar="SHARE")]
Within = Annotated[Any, by_class("The time of --service-level.", metavar="TIME")]
MaxWait = Annotated[Any, by_class("Longest mean wait.", metavar="TIME")]
MaxUtilization = Annotated[
    Number, quantity("Highest mean share of busy servers.", "--max-utilization", "--max-occupancy", metavar="SHARE")
]
MaxAbandon = Annotated[Any, by_class("Highest share that abandons.", metavar="SHARE")]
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
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="The zone of stamps without one, and of the hours shown: Europe/Berlin, say."),
]
Unit = Annotated[str | None, typer.Option(help="The unit of a log's bare numbers, such as days. They become seconds.")]
ARRIVALS = typer.Option("--arrivals", "--arrival-column", help="The column of arrival times, or DATE+TIME for two.")
DURATIONS = typer.Option(
    "--durations",
    "--service-column",
    help="The column of service times; A+B for a sum, or A-B for the time from B to A.",
)
Arrivals = Annotated[str, ARRIVALS]
Durations = Annotated[str, DURATIONS]
Scale = Annotated[
    float,
    quantity(
        "Multiply the durations by this. As 30ms, it is the time of each token or item.", "--scale", "--service-scale"
    ),
]

StartColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of starts, or DATE+TIME for two.")]
CallsColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of offered calls.")]
AhtColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of handle times, or A+B for a sum.")]
AgentsColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of the agents that you have.")]
Aht = Annotated[Number, duration("One mean handle time for all rows.")]
Merge = Annotated[Number, duration("Sum the rows into intervals of this length.")]
Pool = Annotated[bool, typer.Option("--pool", help="Sum rows that share a start: queues that one team answers.")]
Open = Annotated[
    str | None, typer.Option("--open", metavar="HH:MM-HH:MM", help="The hours outside which nobody calls or works.")
]
Growth = Annotated[Number, quantity("Multiply the calls by this, such as 1.2.", metavar="FACTOR")]
Initial = Annotated[
    str | None, typer.Option(help="How a day with --carry-over starts: empty (the default), steady or periodic.")
]
_CLASSES = (
    "Priority classes, the most urgent first, with their shares: vip=25%,standard=75%. No service is interrupted."
)
Classes = Annotated[str | None, typer.Option("--classes", metavar="NAME=SHARE,...", help=_CLASSES)]
ClassColumn = Annotated[
    str | None, typer.Option(metavar="NAME", help="The column of each row's class. --classes then lists only names.")
]
