"""Exact, batched and differentiable multi-server phase-type queues. Importing this switches JAX to 64-bit floats."""

import importlib as _importlib
import typing as _typing

import jax as _jax

from qjax import presets
from qjax.distributions.continuous import from_distribution, lognormal
from qjax.distributions.families import coxian, discrete, erlang, exponential, hyperexponential
from qjax.distributions.laws import MarkovArrivals, PhaseType
from qjax.distributions.moments import from_moments
from qjax.engine.fractional import FractionalSolution, solve_fractional
from qjax.engine.limiting import LimitingDistribution, limiting_distribution
from qjax.engine.solution import PrioritySolution, Solution, solve
from qjax.errors import QjaxWarning, Refusal, SolveError, Status, TargetError
from qjax.model.priority import PriorityQueue
from qjax.model.queue import Queue
from qjax.tables.laws import load_law, save_law
from qjax.transient.evolution import Evolution, evolve

if _typing.TYPE_CHECKING:
    from qjax import plots
    from qjax.batch.store import load
    from qjax.batch.sweep import solve_table, sweep
    from qjax.fitting.fit import Fit, fit
    from qjax.simulation.check import check
    from qjax.simulation.results import Replay, Simulation
    from qjax.simulation.simulate import replay, simulate
    from qjax.sizing.dimension import Design, dimension
    from qjax.sizing.log_replay import dimension_log
    from qjax.sizing.max_rate import max_arrival_rate
    from qjax.sizing.optimize import Optimum, optimize
    from qjax.sizing.packet_buffer import packet_buffer
    from qjax.workforce.profile import profile
    from qjax.workforce.schedule import Schedule, schedule
    from qjax.workforce.staffing import assess, staff

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

# These need pandas, SciPy, optax or matplotlib, whose imports take longer than solving a queue.
_ON_DEMAND = {
    "load": "batch.store",
    "solve_table": "batch.sweep",
    "sweep": "batch.sweep",
    "fit": "fitting.fit",
    "dimension": "sizing.dimension",
    "optimize": "sizing.optimize",
    "packet_buffer": "sizing.packet_buffer",
    "profile": "workforce.profile",
    "assess": "workforce.staffing",
    "staff": "workforce.staffing",
    "schedule": "workforce.schedule",
    "Schedule": "workforce.schedule",
    "max_arrival_rate": "sizing.max_rate",
    "replay": "simulation.simulate",
    "simulate": "simulation.simulate",
    "plots": "plots",
    "check": "simulation.check",
    "dimension_log": "sizing.log_replay",
    "Design": "sizing.dimension",
    "Fit": "fitting.fit",
    "Optimum": "sizing.optimize",
    "Replay": "simulation.results",
    "Simulation": "simulation.results",
}

__all__ = [
    "Evolution",
    "MarkovArrivals",
    "PhaseType",
    "QjaxWarning",
    "Queue",
    "Solution",
    "SolveError",
    "Status",
    "TargetError",
    "assess",
    "coxian",
    "dimension",
    "discrete",
    "erlang",
    "evolve",
    "exponential",
    "fit",
    "from_distribution",
    "from_moments",
    "hyperexponential",
    "limiting_distribution",
    "load",
    "load_law",
    "lognormal",
    "max_arrival_rate",
    "optimize",
    "packet_buffer",
    "plots",
    "presets",
    "profile",
    "replay",
    "save_law",
    "simulate",
    "solve",
    "solve_table",
    "staff",
    "sweep",
    "Design",
    "Fit",
    "LimitingDistribution",
    "Optimum",
    "Replay",
    "Simulation",
    "PriorityQueue",
    "PrioritySolution",
    "Schedule",
    "schedule",
    "solve_fractional",
    "FractionalSolution",
    "Refusal",
    "check",
    "dimension_log",
]


if not _typing.TYPE_CHECKING:  # with this in sight, a type checker would accept any misspelt name

    def __getattr__(name: str) -> _typing.Any:
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'qjax' has no attribute {name!r}")
        module = _importlib.import_module(f"qjax.{_ON_DEMAND[name]}")
        return module if name == "plots" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
