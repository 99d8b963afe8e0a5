"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

Lines differ in dash and marker as well as in colour, and probabilities that span decades get a logarithmic axis.
"""

from qjax.plots.days import day, schedule
from qjax.plots.distributions import fit, queue_length, wait
from qjax.plots.optimisation import path
from qjax.plots.sweeps import curve, heatmap

__all__ = ["curve", "day", "fit", "heatmap", "path", "queue_length", "schedule", "wait"]
