"""The common case of `optimize`: servers, room and the stages of a Coxian service, at linear costs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax.distributions.families import coxian
from qjax.distributions.laws import Law
from qjax.distributions.moments import from_moments
from qjax.engine.solution import Solution
from qjax.errors import unknown
from qjax.model.queue import Queue
from qjax.numerics.arrays import Array
from qjax.sizing.optimize import Optimum, optimize
from qjax.validation import POSITIVE, SHARE, Rule, non_negative, one_number, positive

_KEYS = (
    "arrival_rate",
    "arrival_cv",
    "arrival",
    "servers",
    "capacity",
    "rates",
    "continue_probs",
    "patience",
    "costs",
    "limits",
    "method",
)
_SINGLE_COSTS = ("server", "slot", "holding", "loss")
_COSTS = (*_SINGLE_COSTS, "speed", "screening")  # The last two may have an entry for each stage.


def _arrival(settings: dict[str, Any]) -> Law:
    law = settings.get("arrival")
    if law is not None and ("arrival_cv" in settings or not isinstance(law, Law)):
        raise ValueError("arrival must be one law, and cannot be combined with arrival_cv")
    if law is not None and "arrival_rate" not in settings:
        return law
    shape = law or from_moments(1, non_negative("arrival_cv", settings.get("arrival_cv", 1)))
    return shape.with_mean(1 / positive("arrival_rate", one_number("arrival_rate", settings.get("arrival_rate"))))


def _bounds(key: str, pair: Any, rule: Rule) -> tuple[float, float]:
    """Return one pair of bounds."""
    ends = rule.check(key, pair)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(f"{key} must hold bounds as [low, high], such as [0.1, 0.6], not {pair!r}")
    return float(ends[0]), float(ends[1])


def _rate_bounds(rates: Any) -> dict[str, tuple[float, float]]:
    """Return the bounds of each stage's rate, by the parameter's name."""
    if not (isinstance(rates, list) and rates and all(isinstance(pair, list) for pair in rates)):
        raise ValueError("rates must hold the bounds of each stage's rate, as in [[1, 6], [0.2, 2]]")
    return {f"rate_{stage}": _bounds("rates", pair, POSITIVE) for stage, pair in enumerate(rates, 1)}


def _continue_probs(given: Any, stages: int) -> dict[str, float | tuple[float, float]]:
    """Return the chance of going on after each stage but the last, or its bounds, by the parameter's name."""
    if not isinstance(given, list) or len(given) != stages - 1:
        cause = f"continue_probs must have one entry fewer than the {stages} rates, not {given!r}"
        raise ValueError(f"{cause}. Each is a chance, as in [0.3], or the bounds of one, as in [[0.1, 0.6]]")
    key = "continue_probs"
    return {
        f"continue_prob_{stage}": _bounds(key, entry, SHARE) if np.ndim(entry) else one_number(key, entry, SHARE)
        for stage, entry in enumerate(given, 1)
    }


def _price_of_each(costs: dict[str, Any], name: str, count: int, things: str) -> Array:
    """Return a cost that is one number, or one for each of several things."""
    price = non_negative(f"the cost {name}", costs.get(name, 0))
    if price.shape not in ((), (count,)):
        raise ValueError(f"the cost {name} must be one number, or one for each of the {count} {things}")
    return price


def optimize_stages(settings: dict[str, Any], time_limit: float | None = None) -> Optimum:
    """Solve the problem that a settings file states. docs/formats.md describes its keys."""
    costs = settings.get("costs", {})
    for kind, given, known in (("key", settings, _KEYS), ("cost", costs, _COSTS)):
        for name in given.keys() - set(known):
            raise unknown(kind, name, known)
    for name in {"servers", "rates", "costs"} - settings.keys():
        raise ValueError(f"{name} is missing")
    arrival, rates = _arrival(settings), _rate_bounds(settings["rates"])
    chances = _continue_probs(settings.get("continue_probs", []), len(rates))
    params = rates | {name: bounds for name, bounds in chances.items() if isinstance(bounds, tuple)}
    speed = _price_of_each(costs, "speed", len(rates), "stages")
    screening = _price_of_each(costs, "screening", len(chances), "continue_probs")
    price = {name: one_number(f"the cost {name}", costs.get(name, 0)) for name in _SINGLE_COSTS}

    def stages(p: dict[str, Array]) -> tuple[Array, Array]:
        return jnp.array([p[name] for name in rates]), jnp.array([p.get(*fixed) for fixed in chances.items()], float)

    def build(p: dict[str, Array], servers: Array, capacity: Array) -> Queue:
        return Queue(arrival, coxian(*stages(p)), servers, capacity, patience=settings.get("patience"))

    def cost(p: dict[str, Array], servers: Array, capacity: Array, solution: Solution) -> Array:
        speeds, going_on = stages(p)
        each_server = (
            price["server"] + (speed * speeds).sum() + (screening / jnp.where(screening > 0, going_on, 1)).sum()
        )
        room = 0 if capacity is None else price["slot"] * (capacity - servers)
        missed = (solution.loss_probability + solution.abandon_probability) / np.asarray(arrival.mean)
        return servers * each_server + room + price["holding"] * solution.mean_in_system + price["loss"] * missed

    asked = {name: settings[name] for name in ("servers", "capacity", "limits", "method") if name in settings}
    return optimize(build, cost, params, **asked, time_limit=time_limit)
