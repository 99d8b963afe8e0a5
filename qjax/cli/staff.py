"""`qjax staff`, `qjax assess` and `qjax schedule`: their tables for programs, and their summaries for a person."""

import functools
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import typer

import qjax
from qjax.arguments.files import FileArguments
from qjax.arguments.plans import AssessArguments, ScheduleArguments, StaffArguments
from qjax.cli.arguments import LevelTime, with_service_level
from qjax.cli.flags import TableOutput
from qjax.cli.output import libraries_silenced, record_text, say, show_table, table_text
from qjax.progress import out_of_the_way

if TYPE_CHECKING:
    import pandas as pd

    from qjax.workforce.reading.forecast import Forecast, ForecastOptions
    from qjax.workforce.summary import Plan

_MOST_DAYS = 31  # A terminal shows the totals of up to this many days one by one.
_OF_A_START: dict[str | int, str] = {
    "empty": ": --initial steady or --initial periodic starts it in use",
    "periodic": ": its last row is followed at once by its first",
}


def _read(out: Path | None, file: Any, options: "ForecastOptions", with_agents: bool) -> "Forecast":
    """Return the forecast in a file, once it is clear that its result can be written to `out`."""
    from qjax.tables.writing import check_content, check_target
    from qjax.workforce.reading.columns import read_forecast

    if out is not None:
        check_target(out, source=file)
    forecast = read_forecast(file, options, with_agents)
    if out is not None:
        check_content(forecast.tidy, out)
    return forecast


def tell_of_reading(forecast: "Forecast", carry_over: bool, initial: str | int | None) -> None:
    """Say how the forecast was read, and how its day starts if the queue carries over."""
    from qjax.transient.resolution import start_of
    from qjax.workforce.summary import start_in_words

    say(forecast.sheet.summary())
    if carry_over:
        start = start_of("--initial", initial or 0)
        say(start_in_words(start) + _OF_A_START.get(start, ""))


def _sheets(plan: "Plan", totals: "pd.DataFrame") -> dict[str, list["pd.DataFrame"]]:
    """Return a workbook's summary sheet."""
    import pandas as pd

    from qjax.tables.workbook import SUMMARY

    made = {"times": "in seconds; shares and waits are weighted by calls", "made with": f"qjax {qjax.__version__}"}
    return {SUMMARY: [pd.DataFrame((plan.assumptions | made).items(), columns=["assumption", "value"]), totals]}


def _show_summary(plan: "Plan", totals: "pd.DataFrame") -> None:
    """Print the summary on a terminal. Beside a pipe it goes to standard error."""
    if 1 < len(totals) <= _MOST_DAYS + 1:
        figures = table_text(totals, seconds=True, whole=True)
    else:
        figures = record_text(plan.table.attrs["totals"], seconds=True, units=totals.attrs["units"])
    with out_of_the_way():
        texts = "", record_text(plan.assumptions, seconds=True), "", figures
        print(*texts, sep="\n", file=sys.stdout if sys.stdout.isatty() else sys.stderr, flush=True)


def _show_plan(plan: "Plan", output: TableOutput) -> None:
    """Print or write a plan's table. Unless it is printed for a program, add its summary."""
    if not output.out and (output.as_json or not sys.stdout.isatty()):
        show_table(plan.table, output.as_json, seconds=True)
        return
    totals = plan.totals()
    show_table(plan.table, False, output.out, seconds=True, sheets=_sheets(plan, totals))
    _show_summary(plan, totals)


def staff(
    context: typer.Context, given: StaffArguments, time: LevelTime, file: FileArguments, output: TableOutput
) -> None:
    """Find the agents for each interval of a forecast.

    Calls are Poisson. Each interval is taken to be in steady state, unless --carry-over is given. FILE has the
    columns start, calls and aht. A time without a unit is in seconds.
    """
    from qjax.workforce.reading.forecast import ForecastOptions
    from qjax.workforce.staffing import staff_plan

    reading = ForecastOptions.of(given, file)
    given = with_service_level(given, time.within, reading.classes)
    plan = staff_plan(given, reading, functools.partial(_read, output.out))
    tell_of_reading(plan.forecast, given.carry_over, given.initial)
    _show_plan(plan, output)


def assess(context: typer.Context, given: AssessArguments, file: FileArguments, output: TableOutput) -> None:
    """Find what the agents of each interval achieve.

    FILE is a forecast as for `qjax staff`, with a column of agents: those on the phones, after any shrinkage.
    """
    from qjax.workforce.reading.forecast import ForecastOptions
    from qjax.workforce.staffing import assess_plan

    plan = assess_plan(given, ForecastOptions.of(given, file), functools.partial(_read, output.out))
    tell_of_reading(plan.forecast, given.carry_over, given.initial)
    _show_plan(plan, output)


def schedule(context: typer.Context, given: ScheduleArguments, file: FileArguments, output: TableOutput) -> None:
    """Find the cheapest shifts that cover a forecast.

    With a target, FILE is a forecast as for `qjax staff`. Without one, its column of agents is the need, as in the
    output of `qjax staff`. -o plan.xlsx writes the intervals, a summary and the shifts.
    """
    from qjax.tables.files import check_writable
    from qjax.tables.workbook import SHIFTS
    from qjax.tables.writing import json_records
    from qjax.workforce.reading.forecast import ForecastOptions
    from qjax.workforce.reading.shifts import read_shifts
    from qjax.workforce.schedule import schedule_plan

    reading, out, table = ForecastOptions.of(given, file), output.out, None
    if given.service_level is not None:
        given = with_service_level(given, given.within, reading.classes).but(within=None)
    if given.break_after:  # each flag is a window of its own, where two times in Python are the ends of one
        given = given.but(break_after=[(window,) for window in cast(list[str], given.break_after)])
    if given.shifts is not None:
        table, summary = read_shifts(given.shifts, given.shift_columns, file)
        say(summary)
        if out is not None:
            check_writable(out, source=Path(given.shifts))

    def read(*how: Any) -> "Forecast":
        forecast = _read(out, *how)
        tell_of_reading(forecast, given.carry_over, given.initial)
        return forecast

    with libraries_silenced():  # some releases of HiGHS leave in a line for debugging
        found, plan = schedule_plan(given, reading, table, read)
    totals = plan.totals()
    if out:
        show_table(found.intervals, False, out, seconds=True, sheets=_sheets(plan, totals) | {SHIFTS: [found.shifts]})
    if output.as_json:
        records = {"shifts": list(json_records(found.shifts)), "intervals": list(json_records(found.intervals))}
        with out_of_the_way():
            print(json.dumps({"cost": found.cost, "lower_bound": found.lower_bound} | records), flush=True)
        return
    if not out or out.suffix.lower() != ".xlsx":
        show_table(found.shifts, False, seconds=True, whole=True)
    _show_summary(plan, totals)
