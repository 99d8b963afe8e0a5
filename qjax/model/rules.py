"""What makes a queue valid, for `Queue`, tables and the command line alike."""

from qjax.errors import unknown
from qjax.numerics.rules import POSITIVE_OR_ENDLESS, Rule

LEAST = {"servers": 1, "capacity": 1, "waiting_room": 0, "sources": 1}  # of each count
PATIENCE = POSITIVE_OR_ENDLESS
HOLDS_THE_SERVERS = Rule(
    "at least servers, since it counts those in service", lambda capacity, servers: capacity >= servers
)
_WHEN_FULL = ("lose", "block")


def check_when_full(value: object) -> None:
    if value not in _WHEN_FULL:
        raise unknown("when_full", value, _WHEN_FULL)
