"""The options that say how to read a user's file: a forecast, a log, or any table."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from qjax.arguments import Arguments, Text, declared

if TYPE_CHECKING:
    import pandas as pd

    TableOrFile: TypeAlias = pd.DataFrame | str | PathLike
else:
    TableOrFile = Any

FORMATS = "CSV, TSV, xlsx, Parquet, JSON or JSON Lines"
_READING = "Reading the file"


class FileArguments(Arguments, title=_READING):
    """What a file may leave open, and a DataFrame does not."""

    encoding: str | None = declared(
        "The file's encoding, if it is not Unicode and is detected wrongly.", default=None, metavar="NAME"
    )
    decimal: str | None = declared("The file's decimal mark: . or ,", default=None, metavar="MARK")
    sheet: str | None = declared("The sheet of a workbook.", default=None, metavar="NAME")


class DurationArguments(Arguments, title=_READING):
    clock: str | None = declared("How to read a duration such as 3:00: mm:ss or hh:mm.", default=None, metavar="FORM")


class StampArguments(DurationArguments, title=_READING):
    day_first: bool | None = declared(
        "How to read 03/04/2026 or 030426.", Text.SWITCH, default=None, flags=("--day-first/--month-first",)
    )
    timezone: str | None = declared(
        "The zone of stamps without one, and of the hours that are compared and shown: Europe/Berlin, say.",
        default=None,
        metavar="ZONE",
    )


class RowArguments(StampArguments, title=_READING):
    where: str | Iterable[str] | None = declared(
        "Keep only the rows that meet a condition such as skill=sales; also with !=, < and >.",
        Text.REPEATED,
        "NAME=VALUE",
        default=None,
    )


class ClassArguments(Arguments, title="Priority classes"):
    classes: Any = declared(
        "The classes, the most urgent first, with their shares: vip=25%,standard=75%. No service is interrupted.",
        default=None,
        metavar="NAME=SHARE,...",
        in_python='Priority classes, the most urgent first, with their shares: `{"vip": 0.25, "standard": 0.75}`. Each '
        "target is then one for all, a list, or a dict by name, and columns such as `service_level_vip` follow.",
    )


class ClassColumnArguments(ClassArguments):
    class_column: str | None = declared(
        "The column of each row's class. {classes} then lists only their names.", default=None, metavar="NAME"
    )


class GrowthArguments(Arguments, title="Changing the load"):
    growth: float | None = declared(
        "Multiply the arrivals by this, such as 1.2.", Text.QUANTITY, "FACTOR", default=None
    )


class ChangeArguments(GrowthArguments):
    merge: float | str | None = declared(
        "Sum the rows into intervals of this length. Handle times are weighted by calls.",
        Text.QUANTITY,
        "TIME",
        default=None,
    )
    pool: bool = declared("Sum the rows that share a start: queues that one team answers.", Text.SWITCH, default=False)
    open: str | None = declared(
        "Hours such as 08:00-18:00, outside which nobody calls or works. A longer row's calls fall within them.",
        default=None,
        metavar="HH:MM-HH:MM",
    )


class ColumnArguments(Arguments, title="The forecast's columns"):
    interval: float | None = declared(
        "The length of each row. By default the table gives it, or the steps between its starts do.",
        Text.QUANTITY,
        "TIME",
        default=None,
    )
    start_column: str | None = declared("The column of starts, or DATE+TIME for two.", default=None, metavar="NAME")
    calls_column: str | None = declared(
        "The column of offered calls, or A+B for a sum; or one for each class, as in vip=EMG,standard=ADM.",
        default=None,
        metavar="NAME",
    )
    aht_column: str | None = declared("The column of handle times, or A+B for a sum.", default=None, metavar="NAME")
    agents_column: str | None = declared("The column of the agents that you have.", default=None, metavar="NAME")
    aht: float | None = declared("One mean handle time for all rows.", Text.QUANTITY, "TIME", default=None)


class ForecastArguments(ColumnArguments, ChangeArguments, RowArguments):
    """All that says how to read a forecast without classes."""


class UnitArguments(RowArguments):
    unit: str | None = declared(
        "The unit of a log's bare numbers, such as days. They become seconds.", default=None, metavar="UNIT"
    )


class ScaleArguments(Arguments, title=_READING):
    scale: float = declared(
        "Multiply the durations by this. As 30ms, it is the time of each token or item.",
        Text.QUANTITY,
        default=1,
        flags=("--scale", "--service-scale"),
        in_python="Multiplies the durations.",
    )


class SampleArguments(Arguments, title="The log's column"):
    column: str | None = declared(
        "The column of durations or time stamps; or DATE+TIME, or END-START.", default=None, metavar="NAME"
    )
    timestamps: bool = declared("The numbers are points in time. Dates always are.", Text.SWITCH, default=False)


class LogArguments(UnitArguments, title="The log's columns"):
    """A log of customers, with the columns of their arrivals and of their services."""

    log: TableOrFile = declared(
        f"A log with one call or request a row, in {FORMATS}.",
        Text.FILE,
        in_python="One row a call or request: a DataFrame, or the path of a file.",
        kw_only=False,
    )
    arrivals: str = declared(
        "The column of arrival times, or DATE+TIME for two.",
        flags=("--arrivals", "--arrival-column"),
        kw_only=False,
        metavar="NAME",
    )
    durations: str = declared(
        "The column of service times; A+B for a sum, or A-B for the time from B to A.",
        flags=("--durations", "--service-column"),
        kw_only=False,
        metavar="NAME",
    )


class ProfileArguments(LogArguments, title="The profile"):
    interval: float | str = declared("The length of each row.", Text.QUANTITY, "TIME", default=1800)
    hung_up: str | Iterable[str] | None = declared(
        "A condition such as outcome=abandoned for the calls that were never served. They count, but not in aht.",
        Text.REPEATED,
        "NAME=VALUE",
        default=None,
    )
    waits: str | None = declared(
        "The column of all callers' waits, for their mean patience.", default=None, metavar="NAME"
    )
    typical: str | None = declared(
        "week for the mean of each weekday and time, or day for that of each time.", default=None, metavar="week|day"
    )
    within: float | str | Mapping[str, float] | None = declared(
        "With {waits}, add what was observed: the share answered within this time, the share that hung up, and the "
        "mean wait.",
        Text.BY_CLASS,
        "TIME",
        default=None,
    )
    class_column: str | None = declared(
        "The column of priority classes, which get a row each.", default=None, metavar="NAME"
    )
    classes: str | Sequence[str] | None = declared(
        "The classes in that column, as in vip,standard, if you want them checked and in this order.",
        default=None,
        metavar="NAMES",
    )


class PhaseArguments(Arguments, title="The model"):
    phases: int | None = declared(
        "The phases of the fitted law. By default an information criterion chooses them.", Text.WHOLE, default=None
    )


class CheckArguments(PhaseArguments, LogArguments, ScaleArguments):
    servers: int | Sequence[int] | str = declared(
        "The number of servers; or several, as in 8,12,16.",
        metavar="COUNTS",
        in_python="A number of servers, or several.",
    )
    capacity: int | None = declared(
        "The most customers, those in service included. By default there is no limit.",
        Text.QUANTITY,
        "COUNT",
        default=None,
    )
