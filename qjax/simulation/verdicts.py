"""Which model of a log to trust, from the table that `check` makes. Its first row is the replay."""

import warnings

import numpy as np
import pandas as pd

from qjax.errors import QjaxWarning

NEAR, ROUGH, TOO_LOW, TOO_HIGH, UNTESTED = "near", "rough", "too low", "too high", "untested"
FITTED, MODULATED, TWO_MOMENTS, EXPONENTIAL = "fitted", "fitted, Markov-modulated", "two moments", "exponential"
CHANGING = "changing load"

_NEAR, _FAR = 1.5, 2.0  # factors between a model and the replay
_TIE = 1.1  # a factor within which the earlier row is preferred to the nearest
_FEW = 10  # customers, whose loss or wait says little of a model
_HOW_TO_PLAN = {
    FITTED: "qjax fit gives its laws, for qjax dimension",
    MODULATED: "qjax fit --markov gives its arrivals, for qjax dimension",
    TWO_MOMENTS: "qjax dimension needs only the means, --arrival-cv and --service-cv",
    EXPONENTIAL: "qjax dimension needs only the means",
    CHANGING: "plan with qjax dimension --log",
}


def _log_ratios(table: pd.DataFrame, customers: int) -> pd.DataFrame:
    """Return each model over the replay, in the mean wait and the loss. NaN is no evidence either way."""
    replay, models = table.iloc[0], table.iloc[1:]
    with np.errstate(all="ignore"):
        wait = np.log(models.mean_wait / replay.mean_wait)
        loss = np.log(models.loss_probability / replay.loss_probability)
    wait = wait.where((replay.mean_wait > 0) | (customers * models.wait_probability >= _FEW))
    loss = loss.where(customers * np.maximum(models.loss_probability, replay.loss_probability) >= _FEW)
    return pd.DataFrame({"mean wait": wait.mask(models.status == "unstable", np.inf), "loss": loss})


def _worst(ratios: pd.DataFrame) -> pd.Series:
    wait, loss = ratios["mean wait"], ratios["loss"]
    return wait.mask(loss.abs() > wait.abs().fillna(-1), loss)


def verdicts(table: pd.DataFrame, customers: int) -> pd.Series:
    """Return a word for each model."""
    worst = _worst(_log_ratios(table, customers))
    cases = [worst.isna(), worst < -np.log(_FAR), worst > np.log(_FAR), worst.abs() > np.log(_NEAR)]
    return pd.Series(np.select(cases, [UNTESTED, TOO_LOW, TOO_HIGH, ROUGH], NEAR), worst.index)


def warn_of_far_models(table: pd.DataFrame, customers: int) -> None:
    ratios, columns = _log_ratios(table, customers), {"mean wait": "mean_wait", "loss": "loss_probability"}
    fitted = table.index[table.model == FITTED][0]
    for name, column in columns.items():
        model, seen = table[column][fitted], table[column][0]
        if abs(ratios[name][fitted]) > np.log(_NEAR) and np.isfinite(model):
            message = f"the fitted model's {name} is {model:.4g} and the replay's is {seen:.4g}: trust the replay"
            warnings.warn(message, QjaxWarning, stacklevel=3)
        far = ratios[name][ratios[name].abs() > np.log(_FAR)]
        sizes = [f"{np.exp(ratio):.2g} times" if ratio < np.inf else "far above" for ratio in far]
        if listed := "; ".join(f"{label} ({size})" for label, size in zip(table.model[far.index], sizes)):
            message = f"do not plan with a model whose {name} is under half or over twice the replay's: {listed}"
            warnings.warn(message, QjaxWarning, stacklevel=3)


def conclusion(table: pd.DataFrame, customers: int) -> str:
    """Return which model to trust, or that none is near."""
    replay, apart = table.iloc[0], _worst(_log_ratios(table, customers)).abs()
    hindered = round(customers * (replay.loss_probability + (1 - replay.loss_probability) * replay.wait_probability))
    if hindered < _FEW:
        return (
            f"{hindered} of {customers:,} customers waited or were lost, too few to trust any model: try fewer servers"
        )
    spread = ""
    if replay.mean_wait > 0 and np.isfinite(replay.mean_wait_high):
        low, high = replay.mean_wait_low / replay.mean_wait, replay.mean_wait_high / replay.mean_wait
        spread = f". Resampling the log moves the replay's mean wait between {low:.2f} and {high:.2f} times"
    if not (apart <= np.log(_NEAR)).any():
        return f"no model is near the replay: trust only the replay, and plan with qjax dimension --log{spread}"
    best = table.loc[apart.index[apart <= min(apart.min() + np.log(_TIE), np.log(_NEAR))][0]]
    at = f", at {best.times_replay:.2f} times the replay's mean wait" if np.isfinite(best.times_replay) else ""
    return f"for this log and these servers, trust the model {best.model!r}{at}: {_HOW_TO_PLAN[best.model]}{spread}"
