"""The options of a plan: its targets, its costs, what it assumes of the calls, and the shifts that people may work."""

from collections.abc import Mapping, Sequence
from typing import Any

from qjax.arguments import Arguments, Text, declared
from qjax.arguments.files import (
    FORMATS,
    ClassColumnArguments,
    ForecastArguments,
    GrowthArguments,
    LogArguments,
    ScaleArguments,
    TableOrFile,
)
from qjax.arguments.queues import (
    A_LAW,
    LAWS_TITLE,
    FamilyArguments,
    MethodArguments,
    PatienceArguments,
    PatienceShapeArguments,
    SourceArguments,
)
from qjax.distributions.laws import Discrete, Law, PhaseType
from qjax.model.class_names import ByClass
from qjax.model.priority import AnyQueue
from qjax.model.queue import StateDependent
from qjax.numerics.arrays import Numbers

TIME_LIMIT = 30.0  # In this many seconds, the shifts of a week of half hours come within 1% of their lower bound.


class TargetArguments(Arguments, title="Targets"):
    """With classes, each of these but the utilization is one for all classes, or one for each."""

    service_level: ByClass[tuple[float, float]] = declared(
        "The least share to serve in time, such as 0.8. Needs {within}.",
        Text.BY_CLASS,
        "SHARE",
        default=None,
        in_python="`(0.8, t)` asks that 80% start their service within t.",
    )
    max_mean_wait: ByClass[float] = declared("The longest mean wait.", Text.BY_CLASS, "TIME", default=None)
    max_abandon: ByClass[float] = declared("The highest share that abandons.", Text.BY_CLASS, "SHARE", default=None)
    max_utilization: float | None = declared(
        "The highest mean share of busy servers.",
        Text.QUANTITY,
        "SHARE",
        default=None,
        flags=("--max-utilization", "--max-occupancy"),
    )


class SizeTargetArguments(TargetArguments):
    max_loss: float | None = declared("The highest share that is lost.", Text.QUANTITY, "SHARE", default=None)
    response_level: tuple[float, float] | None = declared(
        "The least share to serve in full in time. Needs {respond_within}.",
        Text.QUANTITY,
        "SHARE",
        default=None,
        in_python="`(0.95, t)` asks that 95% have ended their service within t.",
    )


class CostArguments(Arguments, title="Sizes and costs"):
    server_cost: float = declared("The cost of a server.", Text.QUANTITY, default=1)
    slot_cost: float = declared("The cost of a waiting place.", Text.QUANTITY, default=0)


class SizeArguments(CostArguments):
    max_servers: int | None = declared("The most servers to consider.", Text.WHOLE, default=None)
    waiting_room: int | None = declared(
        "Fix the waiting places, and choose only servers. With 0 nobody waits.", Text.QUANTITY, "COUNT", default=None
    )


class DimensionArguments(SizeTargetArguments, SizeArguments, PatienceArguments, SourceArguments, MethodArguments):
    arrival: Law | Numbers | Mapping[str, float] = declared(
        "A law; or the Poisson rates of priority classes, the most urgent first, as a list or a dict by name.",
        kw_only=False,
    )
    service: Law | StateDependent | Sequence[Law] = declared(
        "A law; a function as in `Queue`, whose n is the count of busy servers; or a law for each class.",
        kw_only=False,
    )


class RateArguments(SizeTargetArguments, PatienceArguments, MethodArguments):
    queue: AnyQueue = declared("One queue, whose arrivals do not depend on the state.", kw_only=False)


class ReplayArguments(LogArguments, ScaleArguments, GrowthArguments, ClassColumnArguments):
    """A log that is to be replayed, and what to change in it."""


class LogDimensionArguments(SizeTargetArguments, SizeArguments, ReplayArguments):
    """A log, and the targets that its replay must meet."""


class CallArguments(PatienceShapeArguments, FamilyArguments, title=LAWS_TITLE):
    service: PhaseType | Discrete | str | None = declared(
        A_LAW,
        default=None,
        metavar="LAW",
        in_python="The shape of the handle times, which is rescaled to each `aht`: a law, a preset's name or a law's "
        "file. Or give `service_cv`.",
    )
    service_cv: float | None = declared(
        "The coefficient of variation of the handle times.",
        Text.QUANTITY,
        default=None,
        flags=("--service-cv", "--aht-cv", "--cv"),
    )
    initial: str | int | None = declared(
        "How a day whose queue carries over starts: empty (the default), steady, periodic, or with so many calls.",
        default=None,
        metavar="STATE",
    )


class DayArguments(CallArguments, ForecastArguments):
    """How to read a forecast without classes, and what to assume of its calls."""


class PlanArguments(DayArguments, ClassColumnArguments, title=LAWS_TITLE):
    """What `staff`, `assess` and `schedule` share."""

    carry_over: bool = declared(
        "Carry the queue from each row to the next, in place of steady states. Gaps and rows without calls are closed: "
        "the last agents stay to finish the queue.",
        Text.SWITCH,
        default=False,
    )
    forecast: TableOrFile = declared(
        f"A forecast with one interval a row, in {FORMATS}.",
        Text.FILE,
        in_python="A DataFrame, or the path of a file, with the columns `start`, `calls` and `aht`, the mean handle "
        "time; or with others that docs/formats.md lists.",
        kw_only=False,
    )


class ShrinkageArguments(Arguments, title="Targets"):
    shrinkage: float = declared(
        "The share of paid time that is not spent on calls, such as 0.3.", Text.QUANTITY, "SHARE", default=0
    )


class StaffArguments(TargetArguments, ShrinkageArguments, PlanArguments):
    """A forecast, and the targets that each of its intervals must meet."""


class AssessArguments(PlanArguments, title="Further results"):
    within: ByClass[float] = declared(
        "Add the share answered within this time.",
        Text.BY_CLASS,
        "TIME",
        default=None,
        flags=("--within", "--answer-within"),
    )


class ScheduleArguments(StaffArguments, title="Shifts"):
    shifts: TableOrFile | None = declared(
        "A table of shifts, with start, and end or length.",
        Text.PATH,
        "FILE",
        default=None,
        in_python="A table, or the path of one, with `start`, and `end` or `length`. It may have `shift`, `cost`, "
        "`min`, `max`, `days`, `break_start` and `break_length`.",
        kw_only=False,
    )
    shift_lengths: float | str | Sequence[float | str] | None = declared(
        "In place of a table, every shift of this length, such as 8h, that starts on an open interval.",
        Text.REPEATED,
        "TIME",
        default=None,
        flags=("--shift-length",),
    )
    shift_columns: Mapping[str, str] | None = declared(
        'Names a column of the table of shifts, as in cost="Daily rate".',
        Text.REPEATED,
        "KIND=NAME",
        default=None,
        flags=("--shift-column",),
        in_python='Names columns of the table of shifts, as in dict(cost="Daily rate").',
    )
    break_length: float | str | Sequence[float | str] | None = declared(
        "An unpaid break in each shift, placed where it costs least. Several follow each other in their order.",
        Text.REPEATED,
        "TIME",
        default=None,
        flags=("--break", "--break-length"),
    )
    break_after: float | str | Sequence[Any] | None = declared(
        "A break's earliest and latest start, such as 3h-5h. By default breaks are spread evenly over the shift.",
        Text.REPEATED,
        "TIME-TIME",
        default=None,
        in_python='A break\'s earliest and latest start, as a pair or as "3h-5h"; or a list of those, one for each '
        "break. By default breaks are spread evenly over the shift.",
    )
    days_on: int | None = declared(
        "A person keeps one shift for this many days in a row, and has the rest of the week off.",
        Text.WHOLE,
        "COUNT",
        default=None,
    )
    max_agents: int | None = declared(
        "The most people on each day, or with {days_on} in each week. With too few, the shortfall is made least.",
        Text.WHOLE,
        "COUNT",
        default=None,
    )
    time_limit: float = declared(
        "The time after which the search gives the best schedule that it has.",
        Text.QUANTITY,
        "TIME",
        default=TIME_LIMIT,
    )
    within: ByClass[float] = declared(
        "The time of {service_level}. Without that target, add the share answered within this time.",
        Text.BY_CLASS,
        "TIME",
        default=None,
        in_python="Without a `service_level`, adds the share answered within this time.",
    )


# The order in which signatures show their keywords, which is that of their release.
SIZING_ORDER = """max_loss max_mean_wait service_level max_utilization max_abandon patience server_cost slot_cost
max_servers method response_level waiting_room sources"""
WORKFORCE_ORDER = """shift_lengths break_length break_after days_on max_agents time_limit within service_level
max_mean_wait max_utilization max_abandon service service_cv patience shrinkage interval start_column calls_column
aht_column agents_column aht where day_first clock carry_over initial merge pool open growth timezone service_family
patience_cv classes class_column"""
