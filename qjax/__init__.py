"""Exact, batched and differentiable multi-server phase-type queues. Importing this switches JAX to 64-bit floats."""

import jax

jax.config.update("jax_enable_x64", True)

from qjax.distributions.families import coxian, discrete, erlang, exponential, hyperexponential
from qjax.distributions.laws import MarkovArrivals, PhaseType
from qjax.distributions.moments import from_moments
from qjax.errors import QjaxWarning, SolveError, Status, TargetError
from qjax.metrics.solution import Solution, solve
from qjax.model.queue import Queue

__version__ = "0.1.0"
