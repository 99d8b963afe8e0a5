"""What a model may have that a method may not cover, in the words that a refusal uses."""

FINITE_ROOM = "finite room"
UNLIMITED_ROOM = "unlimited room"
SOURCES = "sources"
BLOCKING = "blocking"
PATIENCE = "patience"
CORRELATED_ARRIVALS = "correlated arrivals"
DISCRETE_SERVICE = "discrete service"
VARYING_ARRIVALS = "state-dependent arrivals"
VARYING_SERVICE = "state-dependent service"
COUPLED_LAWS = "laws that depend on each other's phases"

ANY_ROOM = frozenset({FINITE_ROOM, UNLIMITED_ROOM, SOURCES, BLOCKING})
REACTIVE = frozenset({VARYING_ARRIVALS, VARYING_SERVICE, SOURCES, BLOCKING})  # times cannot be drawn in advance
MARKOVIAN = ANY_ROOM | {PATIENCE, CORRELATED_ARRIVALS, VARYING_ARRIVALS, VARYING_SERVICE, COUPLED_LAWS}
