"""Showing a plan of `staff`, `assess` or `schedule`: its table for programs, and its summary for a person."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import qjax
from qjax.cli.output import record_text, show_table, table_text
from qjax.progress import out_of_the_way
from qjax.units import readable, spoken

if TYPE_CHECKING:
    import pandas as pd

    from qjax.workforce.call_model import CallModel
    from qjax.workforce.reading.forecast import Forecast
    from qjax.workforce.schedule import Schedule
    from qjax.workforce.shift_patterns import ShiftRules

_MOST_DAYS = 31  # that a terminal shows one by one
STARTS = {
    "empty": "the day starts empty: --initial steady or --initial periodic starts it in use",
    "steady": "the day starts in the steady state of its first row",
    "periodic": "the day starts as it ends: its last row is followed at once by its first",
}


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def _by_class(given: Any, text: Callable[[float], str]) -> str | None:
    """Return an option's one value, or its value for each class."""
    if isinstance(given, Mapping):
        return ", ".join(f"{name} {text(value)}" for name, value in given.items())
    return None if given is None else text(given)


def _assumptions(given: dict[str, Any], forecast: "Forecast", model: "CallModel", has_calls: bool) -> dict[str, Any]:
    """Return in words what a plan rests on. `given` are the command's options."""
    from qjax.distributions.patience import is_law, mean_patience

    lengths = " to ".join(dict.fromkeys(spoken(length) for length in (forecast.lengths.min(), forecast.lengths.max())))
    shape = given["service"] or given["service_family"] or "exponential" * (given["service_cv"] is None)
    queue = "each interval in steady state"
    if model.initial:
        queue = f"carries over; {STARTS[model.initial].partition(':')[0]}"
    patience = "nobody hangs up"
    if model.patience is not None:
        law = "from its law's file" if is_law(model.patience) else "exponential"
        law = law if given["patience_cv"] is None else f"cv {given['patience_cv']:g}"
        patience = f"mean {readable(float(mean_patience(model.patience)))}, {law}"
    of_calls = {
        "growth": given["growth"] and f"calls times {given['growth']:g}",
        "classes": given["classes"],
        "handle times": f"cv {float(model.handle_times.cv):.3g}" + f", {shape}" * bool(shape),
        "patience": patience,
        "queue": queue,
        "least service level": _by_class(given.get("service_level"), _percent),
        "answered within": _by_class(given["within"], readable),
        "longest mean wait": _by_class(given.get("max_mean_wait"), readable),
        "most abandonment": _by_class(given.get("max_abandon"), _percent),
        "highest occupancy": _by_class(given.get("max_utilization"), _percent),
    }
    return {
        "forecast": f"{Path(forecast.sheet.source).name}: {len(forecast.lengths):,} intervals of {lengths}",
        "rows kept": ", ".join(given["where"] or ()) or None,
        "open": given["open"],
        **(of_calls if has_calls else {}),
        "shrinkage": _by_class(given.get("shrinkage") or None, _percent),
    }


def _of_the_schedule(given: dict[str, Any], rules: "ShiftRules", plan: "Schedule") -> dict[str, Any]:
    """Return in words the rules of a schedule, its people and its cost."""
    window = (
        "in the middle third" if rules.break_after is None else "after " + " to ".join(map(spoken, rules.break_after))
    )
    unit = " hours paid" * all(shift.cost is None for shift in rules.shifts or ())
    bound = f"{plan.gap:.2%} above its lower bound of {plan.lower_bound:,.1f}" if plan.gap else "proved cheapest"
    lengths = ", ".join(map(spoken, rules.shift_lengths)) or "whole days"
    told = {"shifts": Path(given["shifts"]).name if given["shifts"] else lengths}
    if rules.break_length:
        told["break"] = f"{spoken(rules.break_length)} unpaid, {window}"
    if rules.max_agents is not None:
        told["most people"] = f"{rules.max_agents:,} a {'week' if rules.days_on else 'day'}"
    days = f", each of {rules.days_on} days in a row" * bool(rules.days_on)
    return told | {"shifts to fill": f"{plan.shifts.agents.sum():,}{days}", "cost": f"{plan.cost:,.10g}{unit}: {bound}"}


def _sheets(assumptions: dict[str, Any], totals: "pd.DataFrame") -> dict[str, list["pd.DataFrame"]]:
    """Return a workbook's summary sheet."""
    import pandas as pd

    from qjax.tables.workbook import SUMMARY

    told = {name: text for name, text in assumptions.items() if text is not None}
    told |= {"times": "in seconds; shares and waits are weighted by calls", "made with": f"qjax {qjax.__version__}"}
    return {SUMMARY: [pd.DataFrame(told.items(), columns=["assumption", "value"]), totals]}


def _show_summary(assumptions: dict[str, Any], totals: "pd.DataFrame") -> None:
    """Print the summary on a terminal. Beside a pipe it goes to standard error."""
    if 1 < len(totals) <= _MOST_DAYS + 1:
        figures = table_text(totals, seconds=True, whole=True)
    else:
        figures = record_text(totals.iloc[-1, 1:].dropna().to_dict(), seconds=True)
    with out_of_the_way():
        texts = "", record_text(assumptions, seconds=True), "", figures
        print(*texts, sep="\n", file=sys.stdout if sys.stdout.isatty() else sys.stderr, flush=True)


def show_plan(context: typer.Context, forecast: "Forecast", model: "CallModel", results: dict[str, Any]) -> None:
    """Print or write the forecast with these columns added. Unless it is printed for a program, add its summary."""
    from qjax.tables.sheet import with_results
    from qjax.workforce.summary import totals

    given, out = context.params, context.params["out"] and Path(context.params["out"])
    table = with_results(forecast.tidy, results)
    if not out and (given["as_json"] or not sys.stdout.isatty()):
        show_table(table, given["as_json"], seconds=True)
        return
    summary = _assumptions(given, forecast, model, has_calls=True), totals(forecast, results)
    show_table(table, False, out, seconds=True, sheets=_sheets(*summary))
    _show_summary(*summary)


def show_schedule(
    context: typer.Context, forecast: "Forecast", model: "CallModel", rules: "ShiftRules", plan: "Schedule"
) -> None:
    """Write the intervals if there is a file for them, and print the summary, and the shifts unless it holds them."""
    from qjax.tables.workbook import SHIFTS
    from qjax.tables.writing import json_records
    from qjax.workforce.summary import totals

    given, out = context.params, context.params["out"] and Path(context.params["out"])
    added = plan.intervals.loc[:, "required":]
    assumptions = _assumptions(given, forecast, model, "mean_wait" in added) | _of_the_schedule(given, rules, plan)
    summary = assumptions, totals(forecast, {name: cells.to_numpy() for name, cells in added.items()})
    if out:
        show_table(plan.intervals, False, out, seconds=True, sheets=_sheets(*summary) | {SHIFTS: [plan.shifts]})
    if given["as_json"]:
        tables = {"shifts": plan.shifts, "intervals": plan.intervals}
        records = {name: list(json_records(table)) for name, table in tables.items()}
        with out_of_the_way():
            print(json.dumps({"cost": plan.cost, "lower_bound": plan.lower_bound} | records), flush=True)
        return
    if not out or out.suffix.lower() != ".xlsx":
        show_table(plan.shifts, False, seconds=True, whole=True)
    _show_summary(*summary)
