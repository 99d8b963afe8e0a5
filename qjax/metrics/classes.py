"""From the result of a queue with all its arrivals as one stream, to the totals and the metrics of its classes.

Arrivals are Poisson, so every class finds the servers busy, and the room full, as often as the stream does. Given each
class's mean queue, the rest follows from Little's law.
"""

import numpy as np
from jaxtyping import Bool, Float

from qjax.errors import Status, figure
from qjax.metrics.measures import MEASURED, Totals, metrics_from
from qjax.metrics.queries import OVERALL_QUANTILE
from qjax.metrics.result import PART_QUEUE, Diagnosis, Result
from qjax.model.chain import Chain, Classes
from qjax.numerics.arrays import Array, clipped, concrete_or_none, is_traced, namespace, unstacked, without_derivatives
from qjax.numerics.control_flow import nan_unless
from qjax.validation import MOST_LOAD, ONE_UNIT

# These are averages over time, so a class without arrivals has them, and they are 0.
_OVER_TIME = ("mean_in_system", "mean_in_queue", "throughput", "utilization")

ByClass = Float[Array, "queue class"]


def _only_where(good: Bool[Array, "..."], values: Array) -> Array:
    """Return the values with NaN where they are not `good`, in their derivatives too."""
    return nan_unless(good, values, values) if is_traced(good, values) else np.where(good, values, np.nan)


def _queued_and_abandoned(chain: Chain, classes: Classes, stream: dict) -> tuple[ByClass, ByClass]:
    """Return each class's mean queue and its rate of giving up, from the stream's columns; or the errors in those."""
    if PART_QUEUE in stream:
        queued = stream[PART_QUEUE]
        abandoned = namespace(queued, chain).where(chain.is_impatient, chain.abandon_rate(queued.T), 0).T
        return queued, abandoned
    # The method has not split the queue, since no class overtakes another.
    shares = classes.rates / classes.rates.sum(1, keepdims=True)
    return shares * stream["mean_in_queue"][:, None], classes.rates * stream["abandon_probability"][:, None]


def _totals(chain: Chain, classes: Classes, stream: Result) -> Totals:
    """Return the totals of each class over one unit of time."""
    xp = namespace(chain, stream.metrics)
    queued, abandoned = _queued_and_abandoned(chain, classes, stream.metrics | stream.answers)
    lost = classes.rates * stream.metrics["loss_probability"][:, None]
    admitted = classes.rates - lost
    abandoned = clipped(abandoned, 0.0, admitted)
    # If any class is unstable, the servers are always busy.
    wait_probability = xp.where(classes.stable[:, -1], stream.metrics["wait_probability"], 1)[:, None]
    return Totals(
        time=np.ones(classes.rates.shape),
        busy=(admitted - abandoned) * classes.means,
        queued=queued,
        served_at_once=admitted * (1 - wait_probability),
        delayed=admitted * wait_probability,
        lost=lost,
        completions=admitted - abandoned,
        abandoned=abandoned,
    )


def _errors(chain: Chain, classes: Classes, stream: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the absolute errors of each class's metrics, from those of the stream's columns."""
    if is_traced(chain):
        return dict.fromkeys(MEASURED, np.zeros(classes.rates.shape))
    rates = np.where(classes.rates > 0, classes.rates, 1)
    with np.errstate(invalid="ignore"):  # a rough solve has no estimate, and so an infinite error
        queued, abandoned = map(np.asarray, _queued_and_abandoned(chain, classes, stream))
    loss = np.broadcast_to(stream["loss_probability"][:, None], rates.shape)
    completions = abandoned + loss * rates
    in_service = np.asarray(completions * classes.means)
    return {
        "mean_in_system": queued + in_service,
        "mean_in_queue": queued,
        "mean_wait": queued / rates,
        "mean_response": (queued + in_service) / rates,
        "wait_probability": np.broadcast_to(stream["wait_probability"][:, None], rates.shape),
        "loss_probability": loss,
        "abandon_probability": abandoned / rates,
        "throughput": completions,
        "utilization": in_service / np.asarray(chain.servers)[:, None],
    }


def _instability(load: float, stable: int) -> str:
    """Return the message for a queue with this load per server, of whose classes this many are stable."""
    remedy = ONE_UNIT.capitalize() if load > MOST_LOAD else "Add servers, or give a patience"
    cause = f"its load per server is {figure(load, 4)}, and must be below 1"
    if stable == 1:
        cause += "; only the most urgent class is stable"
    elif stable > 1:
        cause += f"; only the {stable} most urgent classes are stable"
    return f"the queue is unstable: {cause}. {remedy}"


def _diagnosis(chain: Chain, classes: Classes, stream: Diagnosis) -> Diagnosis:
    """Return the stream's diagnosis with the load of the classes themselves, for which the stream may be a stand-in."""
    load = without_derivatives((classes.rates * classes.means).sum(1) / chain.servers)
    reason, stable = stream.reason.copy(), concrete_or_none(classes.stable)
    if stable is not None:
        for row in np.flatnonzero(~stable[:, -1]).tolist():
            reason[row] = _instability(float(load[row]), int(stable[row].sum()))
    if classes.starts is not None:  # the error of this approximation is unknown
        stream = stream._replace(exact=np.zeros(len(reason), bool), error=stream.error + np.nan)
    return stream._replace(load=load, reason=reason)


def _masked_metrics(totals: Totals, servers: Array, is_known: Bool[Array, "... metric"]) -> dict[str, Array]:
    """Return the `MEASURED` metrics of some totals, with NaN where they are not known."""
    xp = namespace(totals, servers)
    # Without arrivals a metric would be 0 / 0, whose derivative would spoil those of the other metrics.
    totals = totals._replace(served_at_once=xp.where(totals.offered > 0, totals.served_at_once, 1))
    metrics = metrics_from(totals, servers)
    return dict(zip(MEASURED, unstacked(_only_where(is_known, xp.stack([metrics[name] for name in MEASURED], -1)))))


def _whole(classes: Classes, stream: Result, totals: Totals, status: Array, diagnosis: Diagnosis) -> Result:
    """Return the result of all classes together, which has failed if the least urgent class has."""
    is_ok = status[:, -1] == Status.OK
    metrics = _masked_metrics(totals.overall(), stream.servers, is_ok[:, None])
    metrics["tail_decay"] = _only_where(is_ok & (classes.starts is None), stream.metrics["tail_decay"])
    shares = (classes.rates / classes.rates.sum(1, keepdims=True))[..., None]
    answers, errors = {}, {name: stream.errors[name] for name in metrics}
    for query, values in stream.answers.items():
        by_class = (*classes.rates.shape, -1)
        if query == OVERALL_QUANTILE:
            answers["wait_quantile"], errors["wait_quantile"] = values, stream.errors[query]
        elif query == PART_QUEUE or (query.endswith("quantile") and PART_QUEUE in stream.answers):
            continue
        else:
            answers[query] = (values.reshape(by_class) * shares).sum(1)
            errors[query] = stream.errors[query].reshape(by_class).max(1)
    answers = {query: _only_where(is_ok[:, None], values) for query, values in answers.items()}
    return Result(metrics, answers, errors, status[:, -1], stream.servers, diagnosis)


def by_class(chain: Chain, classes: Classes, stream: Result) -> Result:
    """Return the result with an axis of the classes. The stream's answers are at each class's points in turn."""
    status = namespace(classes, stream.status).where(classes.stable, stream.status[:, None], Status.UNSTABLE)
    is_ok, has_arrivals = (status == Status.OK)[..., None], classes.present[..., None]
    totals, diagnosis = _totals(chain, classes, stream), _diagnosis(chain, classes, stream.diagnosis)
    metrics = _masked_metrics(totals, stream.servers[:, None], is_ok & (has_arrivals | np.isin(MEASURED, _OVER_TIME)))
    answers, errors = {}, _errors(*without_derivatives((chain, classes)), stream.errors)
    for query in stream.answers.keys() - {PART_QUEUE, OVERALL_QUANTILE}:
        answers[query] = _only_where(is_ok & has_arrivals, stream.answers[query].reshape(*classes.rates.shape, -1))
        errors[query] = stream.errors[query].reshape(answers[query].shape)
    whole = _whole(classes, stream, totals, status, diagnosis)
    return Result(metrics, answers, errors, status, stream.servers, diagnosis, part_totals=totals, whole=whole)
