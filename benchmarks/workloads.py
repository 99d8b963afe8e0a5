"""The workloads. Each takes a `turn`, which changes its rates, so that no call can reuse another's answers."""

from __future__ import annotations  # so that `qj.Optimum` imports Optax only where it is used

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import qjax as qj

OPEN_LOADS = np.linspace(0.5, 0.95, 64)


def grid(turn: int, out: str | None = None) -> pd.DataFrame:
    return qj.sweep(
        arrival_rate=np.array([12, 14, 16, 18]) * (1 + turn / 1000),
        arrival_cv=[1.5, 3],
        service_mean=1,
        service_cv=[1.5, 3],
        servers=range(16, 32),
        capacity=range(32, 160, 2),
        out=out,
    )


def scatter(turn: int, method: str = "auto", tol: float = 1e-9) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), 2048
    servers = rng.integers(4, 33, count)
    queues = {
        "arrival_rate": servers * rng.uniform(0.6, 1.1, count) * (1 + turn / 1000),
        "arrival_cv": rng.uniform(1.2, 4, count),
        "service_mean": 1.0,
        "service_cv": rng.uniform(1.2, 4, count),
        "servers": servers,
        "capacity": rng.integers(2 * servers, 5 * servers + 1),
    }
    return qj.solve_table(pd.DataFrame(queues), method, tol=tol)


def rows(turn: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), 20_000
    servers = np.round(np.exp(rng.uniform(np.log(4), np.log(256), count))).astype(int)
    queues = {
        "load": (1 - rng.uniform(0.3, 1.5, count) / np.sqrt(servers + 1)) * (1 - turn / 1000),
        "arrival_cv": rng.uniform(1, 2.5, count),
        "service_mean": 1.0,
        "service_cv": rng.uniform(0.8, 3, count),
        "servers": servers,
    }
    return qj.solve_table(pd.DataFrame(queues), tol=1e-4)


def big(turn: int, method: str = "auto") -> pd.DataFrame:
    rate = 0.9 * 128 * (1 + turn / 1000)
    laws = {"arrival_rate": rate, "arrival_cv": 2, "service_mean": 1, "service_cv": 2}
    return qj.sweep(**laws, servers=128, capacity=512, method=method)


def real(turn: int, most_servers: int = 200, most_capacity: int = 280) -> qj.Optimum:
    def build(p: dict, servers: int, capacity: int) -> qj.Queue:
        service = qj.coxian(jnp.array([p["a"], p["b"]]), jnp.array([p["p"]]))
        return qj.Queue(qj.exponential(rate=100 * (1 + turn / 1000)), service, servers, capacity)

    def cost(p: dict, servers: int, capacity: int, solution: qj.Solution) -> float:
        price = 0.3 + 0.15 * p["a"] ** 2 + 1.5 * p["b"] ** 2 + 0.02 / p["p"]
        return 3 * solution.mean_in_queue + servers * price + 0.05 * (capacity - servers)

    sizes = {"servers": range(50, most_servers + 1), "capacity": range(80, most_capacity + 1)}
    bounds = {"a": (1, 5), "b": (0.2, 2), "p": (0.05, 0.6)}
    return qj.optimize(build, cost, bounds, **sizes, limits={"loss_probability": 1e-4})


def unlimited(turn: int, servers: int) -> pd.DataFrame:
    return qj.sweep(load=OPEN_LOADS * (1 - turn / 1000), arrival_cv=2, service_mean=1, service_cv=2, servers=servers)


def wide(servers: int) -> qj.Solution:
    law = qj.coxian([8, 4, 1, 0.2], [0.8, 0.5, 0.1])
    return qj.solve(qj.Queue(law.with_mean(1 / (0.9 * servers)), law.with_mean(1), servers, 4 * servers))


def fleet(turn: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), 256
    servers = rng.integers(64, 513, count)
    queues = {
        "arrival_rate": servers * rng.uniform(0.9, 1.05, count) * (1 + turn / 1000),
        "arrival_cv": rng.uniform(1.2, 3, count),
        "service_mean": 1.0,
        "service_cv": rng.uniform(1.2, 3, count),
        "servers": servers,
        "capacity": servers + np.round(rng.uniform(2, 6, count) * np.sqrt(servers)).astype(int),
    }
    return qj.solve_table(pd.DataFrame(queues))


def fitted_law(name: str) -> qj.PhaseType:
    """Return the law `six` or `eight`, with a mean of 1."""
    laws = json.loads((Path(__file__).parents[1] / "tests/data/large.json").read_text())["laws"]
    return qj.PhaseType(**laws[name]).with_mean(1)


def huge(turn: int) -> qj.Solution:
    return qj.solve(qj.Queue(qj.exponential(rate=9900 - turn), fitted_law("eight"), 10_000), tol=1e-4)


def phases(turn: int) -> pd.DataFrame:
    rates = np.array([100, 105, 110, 115]) * (1 + turn / 1000)
    return qj.sweep(
        arrival_rate=rates, service=fitted_law("six"), servers=range(112, 144), waiting_room=range(0, 64, 2)
    )


def mixed(turn: int, tol: float = 1e-9) -> pd.DataFrame:
    return qj.sweep(
        load=np.linspace(0.5, 0.95, 10) * (1 - turn / 1000),
        service_mean=1,
        service_cv=[0.5, 1, 2, 4],
        arrival_cv=[1, 2],
        servers=[2, 4, 8, 16],
        waiting_room=[0, 1, 2, 4, 8, 16, 32, 64, 128, np.inf],
        tol=tol,
    )


def shapes(turn: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), 512
    servers = rng.integers(4, 401, count)
    queues = {
        "load": (1 - rng.uniform(0.3, 1.2, count) / np.sqrt(servers)) * (1 - turn / 1000),
        "service_mean": 1.0,
        "service_cv": np.exp(rng.uniform(np.log(0.3), np.log(3), count)),
        "servers": servers,
    }
    return qj.solve_table(pd.DataFrame(queues), tol=1e-4)
