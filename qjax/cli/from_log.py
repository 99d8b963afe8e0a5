"""`qjax dimension --log`."""

from pathlib import Path
from typing import Any

from qjax import limits
from qjax.cli.arguments import has_seconds
from qjax.cli.fitting import read_trace
from qjax.cli.output import say, show_record
from qjax.numerics.rules import as_counts

_OF_A_LOG = ("arrivals", "durations", "scale", "unit", "where", "encoding", "decimal", "day_first", "clock", "sheet")
_TARGETS = ("max_loss", "max_mean_wait", "max_utilization", "service_level", "response_level")
_SHARED = (*_TARGETS, "within", "respond_within", "waiting_room", "max_servers", "server_cost", "slot_cost", "as_json")
_DEFAULTS = {"scale": 1, "frontier": False}  # that are not None


def _given(arguments: dict[str, Any], names: Any) -> list[str]:
    return ["--" + name.replace("_", "-") for name in names if arguments[name] != _DEFAULTS.get(name)]


def check_options(arguments: dict[str, Any]) -> None:
    """Raise if an option would be left unused."""
    if arguments["log"] is None:
        if stray := _given(arguments, _OF_A_LOG):
            raise ValueError(f"{stray[0]} reads a log: give --log FILE too, or leave it out")
        return
    if _given(arguments, ("patience", "max_abandon")):
        raise ValueError("in a replay nobody hangs up: for a patience, use qjax profile and qjax staff --carry-over")
    if stray := _given(arguments, [name for name in arguments if name not in ("log", *_OF_A_LOG, *_SHARED)]):
        raise ValueError(
            f"--log replays the log's own arrivals and durations, and has no use for {stray[0]}: leave it out"
        )
    if None in (arguments["arrivals"], arguments["durations"]):
        raise ValueError("--log needs the names of two columns: give --arrivals and --durations")
    if arguments["max_loss"] is not None and arguments["waiting_room"] is None:
        raise ValueError("--log chooses only servers, so --max-loss needs --waiting-room: with 0 nobody waits")


def dimension(file: Path, asked: dict[str, Any], arguments: dict[str, Any]) -> None:
    from qjax.planning.replaying import fewest_for_log
    from qjax.planning.targets import targets_from

    targets = targets_from(**{name: asked[name] for name in _TARGETS})
    room, most = asked["waiting_room"], asked["max_servers"]
    room = None if room in (None, float("inf")) else int(as_counts("waiting_room", room, 0, limits.CAPACITY))
    most = None if most is None else int(as_counts("max_servers", most, 1, limits.SERVERS))
    log, summary, seconds = read_trace(file, arguments)
    say(summary)
    found = fewest_for_log(log, targets, room, most)
    cost = asked["server_cost"] * found["servers"] + asked["slot_cost"] * (room or 0)
    show_record(found | {"cost": cost}, arguments["as_json"], seconds=seconds or has_seconds(arguments))
    servers, low, high = (found[name] for name in ("servers", "servers_low", "servers_high"))
    if low is not None:
        spread = f"{low:,} or more" if high is None else f"{low:,} to {high:,}"
        say(f"this log needs {servers:,} servers, and nine in ten resamples of it need {spread}")
