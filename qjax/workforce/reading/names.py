"""What the columns of a forecast are called."""

import itertools

from qjax.errors import option, warn
from qjax.tables.datetimes import HOURS
from qjax.tables.sheet import Sheet, heading, key


def _names(*parts: str) -> tuple[str, ...]:
    """Return every name made of one word from each part, in which a dash stands for none."""
    return tuple("_".join(words).replace("-", "").strip("_") for words in itertools.product(*map(str.split, parts)))


# Where several columns have these names, the first is taken. For any other name that would be a guess.
PLAIN_CALLS = ("calls", "volume", "contacts", "offered", "calls_offered")
PLAIN_AHT = ("aht", "handle_time")
START: tuple[str, ...] = ("start", "interval_start", "start_time", "interval", "time", "timestamp", "datetime")
START += (*_names("interval period slot", "start_time start_date_time begin"), "start_date_time", "period_start")
START += ("begin", "from", "time_interval", "time_of_day", "time_slot", "half_hour", "period", "slot", *HOURS)
_WORK = "calls contacts interactions chats tickets transactions"
CALLS = (*PLAIN_CALLS, *_names("- total forecast forecasted expected", "- offered incoming inbound", _WORK))
CALLS += (
    *_names(_WORK, "offered received presented forecast"),
    *_names("call contact forecast offered", "volume count"),
)
CALLS += (*_names("number_of no_of num", "calls contacts"), "nco", "arrivals", "received", "forecast")
AHT = (*PLAIN_AHT, *_names("- avg average mean forecast forecasted", "aht handle_time handling_time handle"))
AHT += _names("avg average mean", "call_duration call_length service_time")
AGENTS = ("agents", "agents_staffed", "staffed_agents", "agents_available", "staffed", "staff", "headcount", "servers")
NEEDS = (*AGENTS, "required", "agents_required", "required_agents", "need", "needed", "agents_needed", "demand")
# What happened in each interval, as `profile` writes it, and the metric that predicts each.
OBSERVED = {
    "observed_service_level": "service_level",
    "observed_abandon": "abandon_probability",
    "observed_mean_wait": "mean_wait",
}


def columns_called(sheet: Sheet, kind: str, names: tuple[str, ...]) -> list[str]:
    """Return the columns that have one of these names. Only a handle time may have a unit too."""
    return [name for name in sheet.named(names) if kind == "aht" or heading(name).unit is None]


def the_column(sheet: Sheet, kind: str, names: tuple[str, ...], plain: tuple[str, ...]) -> str:
    """Return the column that has one of these names. Raise if there are several, and none is `plain`."""
    matches = columns_called(sheet, kind, names)
    chooser = option(f"{kind}_column")
    rivals = [name for name in matches[1:] if not sheet.cells[name].equals(sheet.cells[matches[0]])]
    if rivals and heading(matches[0]).key not in map(key, plain):
        raise ValueError(f"{sheet.source}: {kind} could be {matches[0]!r} or {rivals[0]!r}: choose with {chooser}")
    if rivals:
        message = f"{sheet.source}: {kind} is read from {matches[0]!r} and not {rivals[0]!r}; {chooser} chooses"
        warn(message)
    return matches[0]
