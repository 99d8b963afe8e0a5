"""The options that describe a queue by numbers and names, and those that say how to solve it or many like it."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from qjax.arguments import Arguments, Text, declared
from qjax.solvers.options import AUTO, Options
from qjax.solvers.registry import CHOICES

LAWS_TITLE, _SOLVING = "Arrivals and service", "Solving"
A_LAW = "A preset, or a file from `qjax fit`. A rate or a mean rescales it."
_METHODS = f"{', '.join(CHOICES[:-1])} or {CHOICES[-1]}."


class PatienceArguments(Arguments, title="Patience"):
    patience: Any = declared(
        "The mean time after which a waiting customer leaves, such as 3min; or the file of its law.",
        Text.TIME_OR_LAW,
        "TIME|FILE",
        default=None,
        in_python="The mean time after which a waiting customer leaves, or its law, as in `Queue`.",
    )


class PatienceShapeArguments(PatienceArguments):
    patience_cv: float | None = declared(
        "The coefficient of variation of a mean {patience}: 1 by default, and 0 for a time-out.",
        Text.QUANTITY,
        default=None,
    )


class FamilyArguments(Arguments, title=LAWS_TITLE):
    service_family: str | None = declared(
        "The service times' family, with their cv: lognormal, gamma or weibull.", default=None, metavar="NAME"
    )


class BusyArguments(Arguments, title=LAWS_TITLE):
    service_mean_by_busy: Any = declared(
        "The mean service times while 1, 2, ... servers are busy, as in 10,12,15. The last repeats.",
        default=None,
        metavar="TIMES",
    )


class NamedLawArguments(Arguments, title=LAWS_TITLE):
    arrival: Any = declared(
        A_LAW,
        default=None,
        metavar="LAW",
        in_python="A law, a preset's name, or a dict from label to either. A rate or a load rescales it.",
    )
    service: Any = declared(
        A_LAW, default=None, metavar="LAW", in_python="The same for the service, which a mean rescales."
    )


class LawArguments(NamedLawArguments, FamilyArguments, BusyArguments):
    """The arrivals and the service of one queue."""

    arrival_rate: float | None = declared(
        "Arrivals per unit of time. As 100/30min or 200/h, it is per second.", Text.QUANTITY, "RATE", default=None
    )
    arrival_cv: float | None = declared(
        "The coefficient of variation of the gaps: 1 by default, and 0 for constant ones.", Text.QUANTITY, default=None
    )
    arrival_skewness: float | None = declared("A third moment of the gaps to match.", Text.QUANTITY, default=None)
    service_mean: float | None = declared("The mean service time.", Text.QUANTITY, "TIME", default=None)
    service_cv: float | None = declared(
        "The coefficient of variation of the service times: 1 by default, and 0 for constant ones.",
        Text.QUANTITY,
        default=None,
    )
    service_median: float | None = declared(
        "The median of a lognormal service, in place of its mean and cv. Needs {service_p95}.",
        Text.QUANTITY,
        "TIME",
        default=None,
    )
    service_p95: float | None = declared("The 95th percentile of that service.", Text.QUANTITY, "TIME", default=None)
    service_skewness: float | None = declared(
        "A third moment of the service times to match.", Text.QUANTITY, default=None
    )


class SourceArguments(Arguments, title=LAWS_TITLE):
    sources: int | None = declared(
        "A finite population. The arrival rate is then that of one idle source.", Text.QUANTITY, "COUNT", default=None
    )


class BlockingArguments(Arguments, title="The system"):
    when_full: str = declared(
        "What a full system does: lose arrivals, or block their source.", default="lose", metavar="lose|block"
    )


class SystemArguments(BlockingArguments, LawArguments, SourceArguments, PatienceShapeArguments):
    """One whole queue."""

    servers: int = declared("The number of servers.", Text.QUANTITY, "COUNT")
    capacity: int | None = declared(
        "The most customers, those in service included. By default there is no limit.",
        Text.QUANTITY,
        "COUNT",
        default=None,
    )
    waiting_room: int | None = declared(
        "The waiting places, in place of {capacity}.", Text.QUANTITY, "COUNT", default=None
    )
    load: float | None = declared(
        "The offered load per server, in place of {arrival_rate}.", Text.QUANTITY, default=None
    )


class MethodArguments(Arguments, title=_SOLVING):
    method: str = declared(_METHODS, default=AUTO, in_python="As in `solve`.", metavar="NAME")


class SolverArguments(Arguments, title=_SOLVING):
    tol: float = declared("The relative error allowed.", Text.QUANTITY, default=Options.tol)
    max_iterations: int | None = declared(
        "The most iterations of a fixed point, or the highest degree.", Text.WHOLE, default=None
    )
    device: str | None = declared(
        "cpu, gpu, or one such as gpu:1. By default, every device of JAX's default kind.", default=None, metavar="NAME"
    )


class QuantileArguments(Arguments, title="Further results"):
    wait_quantiles: Any = declared(
        "Add this quantile of the wait, as a column such as wait_p95 for 0.95.",
        Text.NUMBERS,
        default=None,
        flags=("--wait-quantile", "--wait-quantiles"),
    )
    response_quantiles: Any = declared(
        "Add this quantile of the response time, as a column such as response_p95.",
        Text.NUMBERS,
        default=None,
        flags=("--response-quantile", "--response-quantiles"),
    )


class AnswerArguments(QuantileArguments):
    answer_within: float | Mapping[str, float] | None = declared(
        "Add the share served within this time, as service_level.",
        Text.BY_CLASS,
        "TIME",
        default=None,
        flags=("--answer-within", "--within"),
    )


class SweepArguments(QuantileArguments, BusyArguments, BlockingArguments, SolverArguments, title="The sweep"):
    """What a grid and a table of queues share."""

    gradients: Any = declared(
        "Add this metric's derivative in each continuous input, as a column such as d_mean_wait_d_load.",
        Text.REPEATED,
        default=None,
        flags=("--gradient", "--gradients"),
    )
    class_shares: Any = declared(
        "Priority classes, the most urgent first, with their shares: vip=25%,standard=75%. No service is interrupted.",
        default=None,
        metavar="NAME=SHARE,...",
        flags=("--classes",),
        in_python="Splits the arrivals into priority classes, the most urgent first. A list adds columns such as "
        "`mean_wait_1`, and a dict by name `mean_wait_vip`. `answer_within` may then be such a dict.",
    )
    out: str | PathLike | None = declared(
        "A .csv, .tsv, .json, .parquet or .xlsx file; or a folder, which resumes.",
        default=None,
        flags=("--out", "-o"),
        in_python="A folder to write Parquet parts to, and to resume from. Its path is returned; `load` reads it.",
    )
    cluster: Any = declared(
        "A Dask scheduler's address, or local.",
        default=None,
        in_python='A Dask client, a scheduler\'s address, or "local".',
        metavar="ADDRESS",
    )
    steady_from: int | None = declared("The n from which state-dependent laws stop changing.", Text.WHOLE, default=None)


class TableArguments(SweepArguments, AnswerArguments, NamedLawArguments, FamilyArguments, PatienceShapeArguments):
    """A table of queues. An option that is named like a column takes that column's place."""

    frame: Any = declared(
        "A study in TOML, or a table of queues in CSV, TSV, xlsx, Parquet, JSON or JSON Lines.",
        Text.FILE,
        in_python="A DataFrame with one queue a row.",
        kw_only=False,
    )
    method: str = declared(_METHODS, default=AUTO, in_python="As in `solve`.", kw_only=False, metavar="NAME")
