"""Maximum likelihood over all acyclic laws of a size, from a good start.

Each such law is phases in a row with rising rates, entered anywhere (Cumani, 1982). That form has 2n - 1 parameters.
"""

import numpy as np
import scipy.optimize
from scipy.special import softmax

from qjax.distributions.families import series
from qjax.distributions.laws import PhaseType
from qjax.fitting.samples import Summary
from qjax.numerics.expm import propagate, with_absorption


def _in_a_row(law: PhaseType) -> tuple[np.ndarray, np.ndarray]:
    """Return the same law's entry probabilities and rates in that form, by the similarity that links the two."""
    rates = np.sort(-np.diag(law.generator))
    columns = [-law.generator.sum(1) / rates[-1]]
    for k in range(len(rates) - 1, 0, -1):
        columns.append((law.generator @ columns[-1] + rates[k] * columns[-1]) / rates[k - 1])
    return np.array(columns[::-1]) @ law.initial, rates


def _law(params: np.ndarray) -> PhaseType:
    logits, logs = np.split(params, 2)
    return series(softmax(logits), np.exp(logs), np.ones(len(logs) - 1))


def _loss(params: np.ndarray, summary: Summary) -> tuple[float, np.ndarray]:
    """Return minus the mean log-likelihood and its gradient.

    The derivative of a path's density in the log of a rate on it is that density, less the one with the phase taken
    twice. So each phase gets a twin, which leads to the entries at or before it.
    """
    law, size = _law(params), len(params) // 2
    rates, start = -np.diag(law.generator), law.initial
    through = np.tril(np.ones((size, size))) * start
    twinned = np.block([[law.generator, 0 * through], [rates[:, None] * through, -np.diag(rates)]])
    exits = rates[-1] * np.eye(2 * size + 1)[size - 1]
    once, twice = np.split(
        propagate(exits, np.asarray(with_absorption(twinned)), summary.nodes, backward=True)[:, :-1], 2, 1
    )
    density = np.maximum(once @ start, 1e-200)
    value, expected = summary.likelihood(np.log(density)[:, None])
    once, twice = (expected[:, 0] / density @ part for part in (once, twice))
    gradient = np.r_[start * (once - start @ once), through @ once - twice]
    return -value / summary.counts.sum(), -gradient / summary.counts.sum()


def polish(summary: Summary, law: PhaseType) -> tuple[PhaseType, float]:
    """Return the likeliest law near this one, and its log-likelihood."""
    start, rates = _in_a_row(law)
    # Equal rates and empty entries are saddle points, so the search begins a little off them.
    logits = np.log(np.where(start > 1e-12, start, 1e-2 * rates[0] / rates[-1]))
    params = np.r_[logits, np.log(rates) + np.linspace(-0.1, 0.1, len(rates))]
    fastest = np.log(min(10 * len(rates) / summary.nodes.min(), summary.fastest))
    bounds = [(-40, 10)] * len(rates) + [(-np.log(10 * summary.nodes.max()), fastest)] * len(rates)
    options = {"maxfun": 150, "maxiter": 150, "ftol": 1e-11, "gtol": 1e-7}
    optimum = scipy.optimize.minimize(_loss, params, (summary,), "L-BFGS-B", jac=True, bounds=bounds, options=options)
    return _law(optimum.x), -optimum.fun * summary.counts.sum()
