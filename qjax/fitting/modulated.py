"""Markov-modulated arrivals by Baum and Welch's algorithm: each gap is exponential, at the rate of a hidden state."""

import numpy as np

from qjax.distributions.laws import MarkovArrivals

_RUN = 256  # Runs of this many gaps are treated as independent, and so side by side.
_STEPS = 150  # Baum and Welch's algorithm takes at most this many steps.


def _forward(
    gaps: np.ndarray, start: np.ndarray, moves: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the filtered states and scaled densities as [step, run, state], and the log-likelihood. NaN is no gap."""
    logs = np.nan_to_num(np.log(rates) - rates * gaps[..., None])
    peak = logs.max(-1, keepdims=True)
    density, filtered, ahead = np.exp(logs - peak), np.empty(logs.shape), start
    sums = np.empty(peak.shape)
    for step, each in enumerate(density):
        joint = ahead * each
        sums[step] = joint.sum(-1, keepdims=True)
        filtered[step] = joint / sums[step]
        ahead = filtered[step] @ moves
    return filtered, density / sums, (np.log(sums) + peak).sum()


def log_likelihood(gaps: np.ndarray, law: MarkovArrivals) -> float:
    """Return the log-likelihood of successive gaps under Markov arrivals."""
    rates = -np.diag(law.d0)
    return float(_forward(gaps[:, None], np.asarray(law._gap.initial), np.asarray(law.d1) / rates[:, None], rates)[2])


def fit_states(gaps: np.ndarray, probs: np.ndarray, rates: np.ndarray) -> MarkovArrivals:
    """Return the likeliest process, starting from a mixture of exponentials whose states tend to last."""
    runs = np.r_[gaps, np.full(-len(gaps) % _RUN, np.nan)].reshape(-1, _RUN).T
    there, lengths = ~np.isnan(runs)[..., None], np.nan_to_num(runs)[..., None]
    moves, best = 0.7 * np.eye(len(probs)) + 0.3 * probs, -np.inf
    fastest = 2 / gaps[gaps > 0].min()
    for _ in range(_STEPS):
        filtered, density, value = _forward(runs, probs, moves, rates)
        if value - best < 1e-6 * len(gaps):
            break
        later, best = np.ones(filtered.shape), value
        for step in range(_RUN - 1, 0, -1):
            later[step - 1] = (density[step] * later[step]) @ moves.T
        states = filtered * later * there
        pairs = moves * np.tensordot(filtered[:-1], (density * later * there)[1:], ((0, 1), (0, 1))) + 1e-9
        visits = states.sum((0, 1)) + 1e-9
        moves, probs = pairs / pairs.sum(1, keepdims=True), visits / visits.sum()
        rates = np.minimum(visits / ((states * lengths).sum((0, 1)) + 1e-9), fastest)
    return MarkovArrivals(-np.diag(rates), rates[:, None] * moves)
