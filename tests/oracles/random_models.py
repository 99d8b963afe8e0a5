"""Seeded random models with every feature, and their answers by `state_by_state`."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import qjax as qj
from oracles import state_by_state
from oracles.random_queues import random_law
from qjax.metrics.error_estimate import LEAST_PROBABILITY

TOL = 1e-9
_STEADY_FROM = 9
_ROOMS = (0, 1, 3, 8, 21)
_FIRST_TOP, _LAST_TOP = 128, 8192  # of an unlimited room, which is cut off where
_UNSEEN = 1e-14  # the top level has no more than this share of the queue


class Kind(NamedTuple):
    features: str
    phases: tuple[int, int]  # of a gap and of a service


_ANY_PHASES = ("finite", "unlimited", "finite patience", "unlimited patience", "finite sources patience")
_ANY_PHASES += ("finite varying-arrivals", "unlimited varying-service")
KINDS = [Kind(features, (1 if "sources" in features else 2, 2)) for features in _ANY_PHASES]
KINDS += [Kind(features, (1, 3)) for features in (*_ANY_PHASES[:4], "unlimited sources", "unlimited varying-arrivals")]
KINDS += [Kind(features, (2, 2)) for features in ("finite blocking", "finite correlated", "unlimited correlated")]
KINDS += [Kind("finite coupled", (2, 2)), Kind("unlimited coupled", (2, 2)), Kind("finite varying-service", (3, 1))]
KINDS += [Kind("finite correlated blocking patience", (3, 1))]


def draw(kind: Kind, count: int) -> dict[str, np.ndarray]:
    """Return the numbers that make each queue. Its unit of time is anything from 1e-6 to 1e6."""
    rng, has = np.random.default_rng(KINDS.index(kind)), kind.features.split().__contains__
    (gap_start, d0), (start, generator) = (
        map(np.array, zip(*(random_law(phases, rng, decades=0.75 if has("unlimited") else None) for _ in range(count))))
        for phases in kind.phases
    )
    d1 = np.maximum(-d0.sum(2), 0)[..., None] * gap_start[:, None]
    if has("correlated"):
        d1 = (
            np.maximum(-d0.sum(2), 0)[..., None]
            * (rng.dirichlet(np.ones(kind.phases[0]), d0.shape[:2]) + np.eye(kind.phases[0]))
            / 2
        )
        d0, d1 = qj.MarkovArrivals(d0, d1).with_mean(1)._arrays()
    servers = rng.integers(1, 7 if kind.phases[1] < 3 else 5, count)
    sources = servers + rng.choice(_ROOMS[1:], count) if has("sources") else np.ones(count, int)
    must_be_stable = kind.features.startswith("unlimited") and not (has("patience") or has("sources"))
    load = rng.uniform(0.1, 0.85, count) if must_be_stable else 10 ** rng.uniform(-1, 0.5, count)
    unit = 10 ** rng.uniform(-6, 6, count)
    rate = (load * servers / sources / unit)[:, None, None]

    def slope(*features: str) -> np.ndarray:
        return rng.uniform(0, 0.3, count) * any(map(has, features))

    return {
        "gap_start": gap_start,
        "d0": d0 * rate,
        "d1": d1 * rate,
        "start": start,
        "generator": generator / unit[:, None, None],
        "servers": servers,
        "capacity": servers + rng.choice(_ROOMS, count) if has("finite") else np.full(count, np.inf),
        "sources": sources,
        "patience": unit * 10 ** rng.uniform(-1, 0.7, count) if has("patience") else np.full(count, np.inf),
        "balking": slope("varying-arrivals", "coupled"),
        "hurry": slope("varying-service", "coupled"),
        "by_busy": slope("coupled"),
        "by_phase": slope("coupled"),
    }


def as_queue(kind: Kind, p: dict[str, np.ndarray]) -> qj.Queue:
    has = kind.features.split().__contains__

    def arrival(n: Any, busy: Any) -> qj.PhaseType:
        slowing = 1 + p["balking"] * jnp.minimum(n, _STEADY_FROM) + (p["by_busy"] * busy[1] if has("coupled") else 0)
        return qj.PhaseType(p["gap_start"], p["d0"] / slowing[:, None, None])

    def service(n: Any, phase: Any) -> qj.PhaseType:
        speed = 1 + p["hurry"] * jnp.minimum(n, _STEADY_FROM) + (p["by_phase"] * phase if has("coupled") else 0)
        return qj.PhaseType(p["start"], p["generator"] * speed[:, None, None])

    gaps = qj.MarkovArrivals(p["d0"], p["d1"]) if has("correlated") else qj.PhaseType(p["gap_start"], p["d0"])
    return qj.Queue(
        arrival if has("varying-arrivals") or has("coupled") else gaps,
        service if has("varying-service") or has("coupled") else qj.PhaseType(p["start"], p["generator"]),
        p["servers"],
        p["capacity"],
        when_full="block" if has("blocking") else "lose",
        sources=p["sources"] if has("sources") else None,
        patience=p["patience"],
        steady_from=_STEADY_FROM,
    )


def _as_model(kind: Kind, p: dict[str, np.ndarray], capacity: int) -> state_by_state.Model:
    def arrival(n: int, busy: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        idle = np.maximum(p["sources"] - n, 0) if "sources" in kind.features else 1
        pace = idle / (1 + p["balking"] * min(n, _STEADY_FROM) + p["by_busy"] * busy.count(1))
        return p["d0"] * pace[:, None, None], p["d1"] * pace[:, None, None]

    def service(n: int, phase: int) -> tuple[np.ndarray, np.ndarray]:
        speed = 1 + p["hurry"] * min(n, _STEADY_FROM) + p["by_phase"] * phase
        return p["start"], p["generator"] * speed[:, None, None]

    blocks = "blocking" in kind.features
    return state_by_state.Model(arrival, service, 1 / p["patience"], int(p["servers"][0]), capacity, blocks)


def truth(kind: Kind, p: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return the metrics; NaN for an unlimited room that is too long to list."""
    found, sizes = [], pd.DataFrame({name: p[name] for name in ("servers", "capacity")})
    for (_, capacity), rows in sizes.groupby(["servers", "capacity"]).indices.items():
        top = _FIRST_TOP if capacity == np.inf else int(capacity)
        while len(rows) and top <= _LAST_TOP:
            model = _as_model(kind, {name: value[rows] for name, value in p.items()}, top)
            table = pd.DataFrame(state_by_state.solve(model), rows)
            done = (table.top * top <= _UNSEEN * table.mean_in_queue) | (capacity < np.inf)
            found.append(table[done].assign(loss_probability=table.loss_probability[done] * (capacity < np.inf)))
            rows, top = rows[~done], 2 * top
    return pd.concat(found).drop(columns="top").reindex(sizes.index)


def compare(queue: qj.Queue, right: pd.DataFrame, method: str) -> pd.DataFrame | None:
    """Return each row's verdict; None if the method does not cover the model."""
    try:
        with warnings.catch_warnings(action="ignore", category=qj.QjaxWarning):
            solution = qj.solve(queue, method, tol=TOL, throw=False)
    except ValueError as refusal:
        if "does not cover" not in str(refusal):
            raise
        return None
    exact = np.broadcast_to(solution.exact, len(right))
    ours = pd.DataFrame({name: np.asarray(getattr(solution, name)) for name in right.columns})
    floors = np.where(~exact[:, None] & right.columns.str.endswith("probability"), LEAST_PROBABILITY, 1e-300)
    error = ((ours - right).abs() / np.maximum(right, floors)).max(axis=1)
    ok = (np.asarray(solution.status) == qj.Status.OK) & right.mean_wait.notna()
    outside = ok & ~(error <= np.where(exact, TOL, solution.error_estimate))
    return pd.DataFrame(
        {"method": method, "ok": ok, "exact": ok & exact, "outside": outside, "error": error[ok & exact]}
    )
