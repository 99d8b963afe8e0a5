"""What makes a queue valid, for `Queue`, tables and the command line alike."""

import warnings

from qjax.errors import QjaxWarning, unknown
from qjax.numerics.rules import POSITIVE_OR_ENDLESS, Rule

LEAST = {"servers": 1, "capacity": 1, "waiting_room": 0, "sources": 1}  # of each count
PATIENCE = POSITIVE_OR_ENDLESS
HOLDS_THE_SERVERS = Rule(
    "at least servers, since it counts those in service", lambda capacity, servers: capacity >= servers
)
_WHEN_FULL = ("lose", "block")

# Past these, a rate and a time are more likely to be in different units than to be meant.
_LEAST_ERLANGS = 0.01
_MOST_ERLANGS = 1e5
MOST_LOAD = 30  # per server
ONE_UNIT = "check that the arrival rate and the service time are in the same unit"


def check_when_full(value: object) -> None:
    if value not in _WHEN_FULL:
        raise unknown("when_full", value, _WHEN_FULL)


def warn_of_mixed_units(erlangs: float, servers: float | None = None) -> None:
    """Tell of an offered load that few real systems have."""
    most = _MOST_ERLANGS if servers is None else MOST_LOAD * servers
    if not _LEAST_ERLANGS <= erlangs <= most:
        message = f"the offered load would keep {erlangs:.3g} servers busy, which suggests mixed units: {ONE_UNIT}"
        warnings.warn(message, QjaxWarning, stacklevel=3)
