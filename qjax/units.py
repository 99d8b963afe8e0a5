"""Durations written with units or as a clock shows them."""

import enum
import re
from typing import TypeVar

from qjax.errors import option, unknown

Given = TypeVar("Given")

_UNITS = {
    1e-9: "ns",
    1e-6: "us µs μs",
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
    7 * 86400.0: "w wk wks week weeks",
    365.25 * 86400: "y yr yrs year years",
}
SECONDS = {name: seconds for seconds, names in _UNITS.items() for name in names.split()}
# Each unit serves from this many seconds on. Handle times of some minutes are usually given in seconds.
_READABLE_FROM = {"days": 2 * 86400, "h": 2 * 3600, "min": 600, "s": 0.1, "ms": 1e-4, "µs": 0}

_TERM = r"(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|\.\d+)\s*([a-zµμ]+)\.?[\s,]*"
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")


class Unit(enum.StrEnum):
    """What a number in a result measures, which decides how it is shown to a person."""

    TIME = "time"
    RATE = "rate"  # per unit of time
    SHARE = "share"  # from 0 to 1
    CUSTOMERS = "customers"
    NUMBER = "number"  # such as a ratio or a derivative
    ERROR = "relative error"
    STAFF = "staff"  # people or their hours, which need not be whole


class WithUnit(float):
    """A time in seconds, or a rate per second, that the user gave with a unit."""


def unit_seconds(name: str) -> float:
    """Return the seconds in a unit that the user names."""
    if str(name).lower() not in SECONDS:
        raise unknown("unit", name, ("ms", "seconds", "minutes", "hours", "days", "weeks", "years"))
    return SECONDS[name.lower()]


def spoken(seconds: float) -> str:
    """Return a duration as options take it, in the largest unit of which it is a whole number."""
    unit = next((unit for unit in ("d", "h", "min") if seconds and seconds % SECONDS[unit] == 0), "s")
    return f"{seconds / SECONDS[unit]:.6g}{unit}"


def unit_for(seconds: float) -> str:
    """Return the unit in which a time of this size reads best."""
    return next(unit for unit, least in _READABLE_FROM.items() if abs(seconds) >= least)


def readable(time: float, unit: str | None = "seconds") -> str:
    """Return a time for a message, to four digits. Without a `unit` it is in the user's own."""
    if unit is None:
        return f"{time:.4g} time units"
    seconds = time * SECONDS[unit]
    shown = unit_for(seconds) if seconds else "s"
    return f"{seconds / SECONDS[shown]:.4g} {shown}"


def clock_choices() -> str:
    """Return the two ways of reading a duration such as 3:00, for a message."""
    return f"{option('clock', 'mm:ss')} or {option('clock', 'hh:mm')}"


def parse_duration(text: str, clock: str | None = None) -> float | None:
    """Return the seconds in 20s, 1h 30min, PT3M or 00:03:00; or None if the text is not of these kinds."""
    text = re.sub(r"^pt(?=\d)", "", text.strip().lower())
    if match := _CLOCK.fullmatch(text):
        days, first, second, third = (int(part or 0) for part in match.groups()[:4])
        fraction = float((match[5] or "0").replace(",", "."))
        if match[4] is None and clock is None and not match[5]:
            raise ValueError(f"is ambiguous: write hh:mm:ss, or give {clock_choices()}")
        if match[4] is None and (clock == "mm:ss" or match[5]):
            return 60 * first + second + fraction
        return 86400 * days + 3600 * first + 60 * second + third + fraction
    terms = re.findall(_TERM, text) if re.fullmatch(f"(?:{_TERM})+", text) else []
    if not terms or any(unit not in SECONDS for _, unit in terms):
        return None
    if any(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) for number, _ in terms):
        raise ValueError("is ambiguous: write it without the comma")
    return sum(float(number.replace(",", ".")) * SECONDS[unit] for number, unit in terms)


def parse_quantity(name: str, text: str) -> float:
    """Return a number, a share such as 80%, a duration in seconds, or a rate such as 100/30min per second."""
    text = text.strip().lower()
    count, per, period = text.partition("/")
    try:
        if per:
            return float(count) / (SECONDS.get(period.strip()) or parse_duration(period) or float(period))
        if text in ("unlimited", "none"):
            return float("inf")
        if (seconds := parse_duration(text)) is not None:
            return seconds
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f"{name} must be a number, or have a unit as in 20s, 00:03:00 or 100/h, not {text!r}"
        ) from None


def has_unit(text: str) -> bool:
    """Return whether text that `parse_quantity` takes is a duration or a rate with a unit of time."""
    period = text.rpartition("/")[2].strip().lower()
    return period in SECONDS or parse_duration(period) is not None


def in_seconds(name: str, time: Given | str) -> Given | float:
    """Return the seconds in text such as "30min". Any other argument is in seconds already."""
    return parse_quantity(name, time) if isinstance(time, str) else time
