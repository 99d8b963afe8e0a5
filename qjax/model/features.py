"""What a model may have that a method may not cover, in the words that a refusal uses."""

FINITE_ROOM = "finite room"
UNLIMITED_ROOM = "unlimited room"
SOURCES = "sources"
BLOCKING = "blocking"
PATIENCE = "patience"
ANY_PATIENCE = "a patience that is not exponential"
CORRELATED_ARRIVALS = "correlated arrivals"
DISCRETE_SERVICE = "discrete service"
DISCRETE_GAPS = "discrete gaps"
CONSTANT_SERVICE = "constant service"
CONSTANT_GAPS = "constant gaps"
GAPS_BESIDE_PHASES = "constant gaps with service in several phases"
ONLY_CONSTANTS = "constant gaps with constant service"
LOSS_SYSTEM = "Poisson arrivals, constant or discrete service and no waiting room"
VARYING_ARRIVALS = "state-dependent arrivals"
VARYING_SERVICE = "state-dependent service"
CHANGING_QUEUE = "service that changes while customers wait"
COUPLED_LAWS = "laws that depend on each other's phases"
PRIORITY_CLASSES = "priority classes"
LAWS_BY_CLASS = "a service law for each class"
PATIENCE_BY_CLASS = "a patience for each class"

ANY_ROOM = frozenset({FINITE_ROOM, UNLIMITED_ROOM, SOURCES, BLOCKING})
# With any of these, times cannot be drawn in advance.
REACTIVE = frozenset({VARYING_ARRIVALS, VARYING_SERVICE, SOURCES, BLOCKING})
MARKOVIAN = ANY_ROOM | {PATIENCE, CORRELATED_ARRIVALS, VARYING_ARRIVALS, VARYING_SERVICE, CHANGING_QUEUE, COUPLED_LAWS}
CONSTANT = frozenset({CONSTANT_SERVICE, CONSTANT_GAPS})
FIXED_TIMES = CONSTANT | {DISCRETE_SERVICE, DISCRETE_GAPS}
OF_CONSTANTS = frozenset({GAPS_BESIDE_PHASES, ONLY_CONSTANTS, LOSS_SYSTEM})  # These come with the constant times.
OF_CLASSES = frozenset({PRIORITY_CLASSES, LAWS_BY_CLASS, PATIENCE_BY_CLASS})
# These come only with another feature, which a user knows better. A message names that one.
IMPLIED = OF_CONSTANTS | {CHANGING_QUEUE, COUPLED_LAWS}
