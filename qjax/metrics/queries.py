"""The functions of a `Solution`, by name, and those among them that only count customers."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from qjax.metrics.measures import Levels
from qjax.metrics.waits import Flows
from qjax.model.chain import Chain, Keep, mean_service
from qjax.model.features import PRIORITY_CLASSES
from qjax.model.problem import Problem
from qjax.numerics.arrays import Array, Scalar
from qjax.validation import Rule

COUNTS = frozenset({"pmf", "arrival_pmf", "queue_tail"})
WAITS = frozenset({"wait_tail", "wait_quantile", "service_level"})
# These are the queries about the time in the system.
RESPONSES = frozenset({"response_tail", "response_quantile", "response_level"})
TIMES = WAITS | RESPONSES
# A quantile of all classes together is no mean of theirs, and so has a query of its own.
OVERALL_QUANTILE = "overall_wait_quantile"

# The rules for their arguments.
WHOLE = Rule("a whole number", lambda value: value % 1 == 0)
TIME = Rule("a number", lambda value: value == value)
QUANTILE = Rule("at least 0 and below 1, such as 0.95", lambda value: (value >= 0) & (value < 1))


def of_all_arrivals(problem: Problem, query: str) -> str:
    """Return the query to put to `evaluate`, for its result's `overall` to answer this one."""
    return OVERALL_QUANTILE if query == "wait_quantile" and PRIORITY_CLASSES in problem.features else query


def needs(queries: Iterable[str]) -> Keep:
    """Return what a solve must keep to answer these."""
    return max((Keep.LEVELS if query in COUNTS else Keep.WAITS for query in queries), default=Keep.NOTHING)


def above_zero(query: str, chain: Chain, flows: Flows, mean_wait: Scalar) -> tuple[Scalar, Scalar]:
    """Return the share of admitted arrivals for whom the time that is asked about is above 0, and roughly its mean."""
    if query in RESPONSES:
        return jnp.float64(1), mean_wait + mean_service(chain)
    return flows.delayed / flows.admitted, mean_wait


def count_probability(
    query: str, chain: Chain, levels: Levels, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Return one of `COUNTS` at each of the points."""
    geometric, last = levels.geometric, levels.last
    values: Array
    if query == "queue_tail":
        values = lax.cumsum(jnp.asarray(geometric.summed(levels.mass, last)), reverse=True)
        points = jnp.where(points > 0, points + chain.servers, 0)
    elif query == "arrival_pmf":
        values = levels.offered / geometric.summed(levels.offered, last).sum()
    else:
        values = levels.mass
    beyond = jnp.maximum(points - last, 0)
    decays = geometric.decay > 0
    decayed = jnp.where(decays, jnp.where(decays, geometric.decay, 1) ** beyond, 0)
    nearest = values[jnp.clip(points, 0, last).astype(int)]
    return jnp.where(points >= 0, nearest * jnp.where(beyond > 0, decayed, 1), 0)
