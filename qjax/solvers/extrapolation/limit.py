"""From the results of a method's approximants to their limit, with its error.

A polynomial in the approximants' variance goes through the logarithms of each metric, since a small probability moves
by factors. The limits are then made to agree with each other, and to keep within what the queue can do.

Constant services that follow each other without a pause keep their distances, which Erlang services of any length
forget. So on several servers that are seldom idle the approximants do not tend to the queue itself, and the estimate
has a term of its own for that. `benchmarks/constants.py` sets it beside the true error, and gives its constants.
"""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from qjax.errors import Refusal, Status
from qjax.metrics.error_estimate import ACCEPTABLE, LEAST_PROBABILITY, ZEROED, floors, is_probability
from qjax.metrics.measures import METRICS, Totals, metrics_from, totals_from
from qjax.metrics.queries import RESPONSES
from qjax.metrics.result import Diagnosis, Points, Result, by_name, column_names
from qjax.model import features
from qjax.model.chain import Chain, Service, gap_law, squared_cv, time_in_phases
from qjax.model.problem import Problem
from qjax.numerics.arrays import Array, clipped, concrete_or_none, namespace, stop_gradient
from qjax.numerics.gth import long_run_shares
from qjax.solvers.extrapolation.approximants import ErlangApproximants, approximants_of
from qjax.solvers.options import AUTO, Evaluate, Need, Options

# The relative errors below which an approximant adds nothing to that of its limit: a power series, or any other.
_SMOOTH_ERROR, _APPROXIMANT_ERROR = 1e-6, 1e-4
_SLOW_CHANGES = 5.0  # Where the orders converge slowly, this many times the change between two may remain.
_ACCIDENT_SHARE = 0.1  # This share of a change is counted, in case the others are small by accident.
_LEAST_APPROXIMANTS = 3  # A limit and its error need this many approximants.
_STEEP = 2.0  # A metric is taken to vanish if it falls by this factor between the two nearest approximants.
_ROUNDING_PROBABILITY = 1e-11  # A smaller probability may be mere rounding.
_LARGEST_LOG_ERROR = 50.0  # The error of a logarithm is capped at this, so that its exponential is finite.
_TINY = 1e-280  # A smaller value has no logarithm to speak of.
# Of servers that keep their distances, and so finish in bunches:
_KEPT_DISTANCES = 3  # This power of the wait probability says how far the servers keep their distances.
# How far the mean queue of a full room may move: so much a server, times the cv of bursty gaps; for many servers so
# much times their root; and at most this share of itself.
_BUNCH_A_SERVER, _BUNCH_A_ROOT, _BUNCH_OF_QUEUE = 0.06, 0.8, 0.2
# Once the delayed wait this share of a service, bunches leave no server idle. That effect fades by this power.
_SHORT_WAIT, _FADING = 0.5, 6
_IDLE_SHARE = 1.5  # The idle servers, and the arrivals who do not wait, may move by this many times themselves.
_FULL_ROOM = 0.1  # The room counts as full from this loss on.
_BUNCHED_WAIT = 0.5  # A quantile of the wait may move by this share of a service, and a probability likewise.


def _need(accurate: float, result: Result) -> np.ndarray:
    """Return how much each approximant needs another width, where this relative error in every column is enough."""
    values, errors = result.columns(result.answers)
    names = column_names(result.answers)
    floors = np.where(is_probability(names), LEAST_PROBABILITY, 0)
    is_close = errors <= accurate * np.maximum(values, floors)
    is_absent = (names == "tail_decay") & np.isnan(values)  # as in a finite room
    return np.where((is_close | is_absent).all(1), Need.NONE, Need.IF_CHEAP)


def _options_of_approximants(options: Options, approximants: ErlangApproximants) -> Options:
    """Return how to solve the approximants. The error of extrapolating hides theirs, and a search needs even less."""
    accurate = _SMOOTH_ERROR if approximants.smooth.all() else _APPROXIMANT_ERROR
    accurate = accurate if options.stopping_rule is None else ACCEPTABLE
    rule = functools.partial(_need, accurate)
    return dataclasses.replace(options, method=AUTO, stopping_rule=rule, convergent_first=not approximants.smooth.all())


def _weights(variances: np.ndarray) -> np.ndarray:
    """Return what each value counts in the polynomial through all of them, at a variance of 0."""
    others = ~np.eye(len(variances), dtype=bool)
    return np.array([np.prod(variances[rest] / (variances[rest] - node)) for node, rest in zip(variances, others)])


def _limit(
    values: Float[Array, "approximant queue column"],
    abs_errors: Array,
    variances: np.ndarray,
    smooth: np.ndarray,
    negligible: np.ndarray,
) -> tuple[Array, Array]:
    """Return the limits and their absolute errors. A value that is `negligible` may be mere rounding."""
    xp, count = namespace(values, abs_errors), len(variances)
    at_most = (values + abs_errors)[:2].max(0)
    positive = (values > _TINY).all(0) & (at_most > negligible)
    logs = xp.log(xp.where(positive, values, 1))

    def through(used: int, power: float = 1) -> Array:
        return xp.tensordot(_weights(variances[:used] ** power), logs[:used], 1)

    log_limit, fewer, fewest = through(count), through(count - 1), through(count - 2)
    if_smooth = 2 * xp.abs(log_limit - fewer) + _ACCIDENT_SHARE * xp.abs(fewer - fewest)
    # Otherwise the metrics have a part that follows the root of the distance, which no polynomial shows.
    by_roots = 2 * xp.abs(through(count - 1, 0.5) - fewer) + _SLOW_CHANGES * xp.abs(fewer - fewest)
    error = xp.where(smooth, if_smooth, by_roots + _ACCIDENT_SHARE * xp.abs(log_limit - logs[0]))
    error += xp.tensordot(np.abs(_weights(variances)), abs_errors / xp.where(positive, values, 1), 1)
    limit = xp.where(positive, xp.exp(log_limit), values[0])
    absolute = xp.where(
        positive, limit * xp.expm1(xp.minimum(error, _LARGEST_LOG_ERROR)), xp.abs(values - values[0]).max(0)
    )
    # What falls steeply towards the limit ends between 0 and its nearest values, however poorly it extrapolates.
    vanishes = (at_most <= negligible) | (_STEEP * (values + abs_errors)[0] < (values - abs_errors)[1])
    limit = xp.where(vanishes & (limit > values[0]), values[0], limit)
    return limit, stop_gradient(xp.where(vanishes, xp.minimum(absolute, at_most), absolute))


def _best_limit(
    values: Array, abs_errors: Array, variances: np.ndarray, smooth: np.ndarray, negligible: np.ndarray
) -> tuple[Array, Array]:
    """Return `_limit`, without the nearest approximants where their own errors would do more harm than they do good."""
    xp = namespace(values, abs_errors)
    limit, error = _limit(values, abs_errors, variances, smooth, negligible)
    for first in range(1, len(variances) - _LEAST_APPROXIMANTS + 1):
        other, its_error = _limit(values[first:], abs_errors[first:], variances[first:], smooth, negligible)
        is_better = (its_error < error) & (abs_errors[first - 1] > ACCEPTABLE * values[first - 1])
        limit, error = xp.where(is_better, other, limit), xp.where(is_better, its_error, error)
    # What has fallen steeply on the way ends below its least value, however poorly that is known.
    least = (values + abs_errors).min(0)
    falls = _STEEP * least < (values - abs_errors)[-1]
    limit = xp.where(falls, xp.minimum(limit, least), limit)
    return limit, stop_gradient(xp.where(falls, xp.minimum(error, least), error))


def _rate_and_mean(problem: Problem, columns: Array, variances: np.ndarray) -> tuple[Array, Array]:
    """Return each queue's rate of offered arrivals and its mean service. Where they read the state, they are limits."""
    chain = problem.actual()
    xp = namespace(columns, chain)
    if not problem.features & features.REACTIVE:
        mean = time_in_phases(Service._make(part[:, 0, 0] for part in chain.service)).sum(-1)
        moves, exits, restart = (part[:, 0, 0] for part in chain.arrivals)
        changes = moves + exits @ restart
        shares = long_run_shares(changes - np.eye(moves.shape[-1]) * changes.sum(-1)[..., None])
        return (shares * exits.sum(-1)).sum(-1), mean
    totals = totals_from(dict(zip(METRICS, xp.moveaxis(columns, -1, 0))), chain.servers)
    rates, means = totals.offered, totals.busy / totals.completions
    return xp.exp(_weights(variances) @ xp.log(rates)), xp.exp(_weights(variances) @ xp.log(means))


def _consistent(chain: Chain, limits: Array, rate: Array, mean: Array) -> Float[Array, "queue metric"]:
    """Return scalar metrics that obey Little's law and the queue's bounds, from limits that were taken one by one."""
    xp, limit = namespace(limits, rate, chain.servers), dict(zip(METRICS, limits.T))
    missed = limit["loss_probability"] + limit["abandon_probability"]
    possible = clipped(missed, 1 - chain.servers / (rate * mean), 1)
    scale = xp.where(missed > 0, possible / xp.where(missed > 0, missed, 1), 1)
    lost, abandoned = scale * limit["loss_probability"], scale * limit["abandon_probability"]
    admitted, waiting = 1 - lost, xp.minimum(limit["wait_probability"], 1)
    totals = Totals(
        time=1 / rate,
        busy=xp.minimum((admitted - abandoned) * mean, chain.servers / rate),
        queued=xp.minimum(admitted * limit["mean_wait"], (chain.capacity - chain.servers) / rate),
        served_at_once=admitted * (1 - waiting),
        delayed=admitted * waiting,
        lost=lost,
        completions=admitted - abandoned,
        abandoned=abandoned,
    )
    metrics = metrics_from(totals, chain.servers) | {"tail_decay": xp.minimum(limit["tail_decay"], 1)}
    return xp.stack([metrics[name] for name in METRICS], 1)


def _bounded(chain: Chain, metrics: Array, query: str, points: Array, answers: Array) -> Float[Array, "queue point"]:
    """Return the answers to a query about the wait, within what the scalar metrics and the longest wait allow."""
    xp, value = namespace(metrics, points, answers), dict(zip(METRICS, metrics.T[:, :, None]))
    longest: Array = np.full((len(metrics), 1), np.inf)
    if chain.constants is not None:  # each service time moves the line on by all the servers
        rounds = -((chain.servers - chain.capacity) // chain.servers)
        longest = rounds[:, None] * chain.constants.values
    if query == "wait_quantile":
        return xp.minimum(answers, longest)
    if query == "wait_tail":
        return xp.where(points < 0, 1, xp.where(points >= longest, 0, xp.minimum(answers, value["wait_probability"])))
    if query == "service_level":
        admitted = 1 - value["loss_probability"]
        at_once, served = admitted * (1 - value["wait_probability"]), admitted - value["abandon_probability"]
        return xp.where(points < 0, 0, xp.where(points >= longest, served, clipped(answers, at_once, served)))
    return answers


def _bunching(problem: Problem, values: Array, names: np.ndarray) -> Float[Array, "queue column"]:
    """Return the absolute errors that come of constant services which keep their distances."""
    chain = stop_gradient(problem.actual())
    xp, value = namespace(values, chain), dict(zip(METRICS, values.T))
    if chain.constants is None:
        return xp.zeros(values.shape)
    service, queued, waiting = chain.constants.values[:, 0], value["mean_in_queue"], value["wait_probability"]
    loss, abandon = value["loss_probability"], value["abandon_probability"]
    rate = value["throughput"] / (1 - loss - abandon)
    # Where every customer is served in the end, the distances do not matter.
    keeps_distances = ((chain.servers > 1) | problem.shape.constant_gaps) & (loss + abandon > 0)
    kept = xp.where(keeps_distances, waiting**_KEPT_DISTANCES, 0)

    of_the_delayed = value["mean_wait"] / xp.maximum(waiting, _TINY)
    emptying = _IDLE_SHARE * kept / (1 + (of_the_delayed / (_SHORT_WAIT * service)) ** _FADING)
    idle = emptying * xp.minimum(chain.servers * (1 - value["utilization"]), rate * service * (loss + abandon))
    spread = xp.minimum(_BUNCH_A_SERVER * chain.servers, _BUNCH_A_ROOT * xp.sqrt(chain.servers))
    spread = spread * xp.sqrt(xp.maximum(squared_cv(gap_law(chain)), 1))
    bunch = kept * xp.minimum(loss / _FULL_ROOM, 1) * xp.minimum(spread, _BUNCH_OF_QUEUE * queued)
    of_abandon = idle / (rate * service) * abandon / xp.maximum(loss + abandon, _TINY)
    in_queue = bunch + queued * of_abandon / xp.maximum(abandon, _TINY)
    between = chain.abandon_rate(bunch) / rate  # who are lost and do not abandon, or the other way round
    by_metric = {
        "mean_in_system": in_queue + idle,
        "mean_in_queue": in_queue,
        "mean_wait": in_queue / (rate * (1 - loss)),
        "mean_response": in_queue / (rate * (1 - loss)),
        "wait_probability": emptying * (1 - waiting),
        "loss_probability": idle / (rate * service) - of_abandon + between,
        "abandon_probability": of_abandon + between,
        "throughput": idle / service,
        "utilization": idle / chain.servers,
        "tail_decay": 0 * idle,
    }
    shares = clipped(values, 0, 1)
    moved = (_BUNCHED_WAIT * kept * xp.minimum((loss + abandon) / _FULL_ROOM, 1))[:, None]
    of_queries = moved * xp.where(is_probability(names), xp.sqrt(shares * (1 - shares)), service[:, None])
    return xp.concatenate([xp.stack([by_metric[name] for name in METRICS], 1), of_queries[:, len(METRICS) :]], 1)


def _as_waits(problem: Problem, queries: Points) -> Points:
    """Return the queries to put to the approximants. A constant service is added to their waits as it is."""
    if problem.chain.constants is None:
        return queries
    service, asked = problem.chain.constants.values, dict[str, list[Array]]()
    for query, points in queries.items():
        for name, wait_points in _parts(query, points, service, bool(problem.impatient.any())):
            asked.setdefault(name, []).append(wait_points)
    return {name: namespace(parts).concatenate(parts, 1) for name, parts in asked.items()}


def _parts(query: str, points: Array, service: Array, impatient: bool) -> list[tuple[str, Array]]:
    """Return the queries about the wait, each with its points, from which a query with constant service follows."""
    if query not in RESPONSES:
        return [(query, points)]
    if query == "response_level":
        return [("service_level", points - service)]
    if query == "response_quantile" and impatient:
        raise Refusal("with constant service and patience, the response time has no quantile here: use response_tail")
    if query == "response_quantile":
        return [("wait_quantile", points)]
    if impatient:  # those who still wait, and those who started within the last service time
        return [("wait_tail", points), ("service_level", points), ("service_level", points - service)]
    return [("wait_tail", points - service)]


def _from_waits(problem: Problem, queries: Points, metrics: Array, of_waits: Points, signed: bool) -> list[Array]:
    """Return the answers to the queries from those to `_as_waits`; or unless `signed`, their errors."""
    if problem.chain.constants is None:
        return list(of_waits.values())
    service, left, answers = problem.chain.constants.values, dict(of_waits), []
    for query, points in queries.items():
        parts = []
        for name, _ in _parts(query, points, service, bool(problem.impatient.any())):
            parts.append(left[name][:, : points.shape[1]])
            left[name] = left[name][:, points.shape[1] :]
        if len(parts) == 3:
            admitted = 1 - metrics[:, METRICS.index("loss_probability"), None]
            waiting, started, started_earlier = parts
            in_service: Array = started - started_earlier if signed else started + started_earlier
            parts = [waiting + in_service / admitted]
        shifted = signed and query == "response_quantile"
        answers.append(parts[0] + service if shifted else parts[0])
    return answers


def _relative(values: Array, errors: Array, names: np.ndarray) -> Float[Array, " queue"]:
    """Return each queue's largest relative error, from values and absolute errors as [queue, column]."""
    xp = namespace(values, errors)
    scale = xp.maximum(xp.maximum(values, floors(values, names)), np.where(is_probability(names), LEAST_PROBABILITY, 0))
    relative = xp.where((errors > 0) & (names != "tail_decay"), errors / scale, 0)
    return xp.where(scale > 0, relative, xp.minimum(relative, ZEROED)).max(1)


def _by_approximant(solved: Result, asked: Points, copies: int) -> tuple[Array, Array, Array, Diagnosis]:
    """Return the approximants' columns, absolute errors, statuses and diagnosis, each as [approximant, queue, ...]."""
    columns, errors = solved.columns(asked)
    xp, stated = namespace(columns, solved.diagnosis), solved.diagnosis.error
    # Only a convergent method has an error for each column. Otherwise the one that it states stands for all.
    overall = xp.where((errors == 0).all(1) & (stated < np.inf), stated, 0)
    errors = errors + xp.abs(stop_gradient(columns)) * overall[:, None]
    parts = columns, errors, solved.status, solved.diagnosis
    return jax.tree.map(lambda part: part.reshape(copies, -1, *part.shape[1:]), parts)


def extrapolate(evaluate: Evaluate, problem: Problem, options: Options, queries: Points) -> Result:
    """Return the result of a flat batch of queues that are `alike`, from those of their approximants."""
    approximants, asked = approximants_of(problem), _as_waits(problem, queries)
    copies = len(approximants.variances)
    tiled = {name: namespace(points).tile(points, (copies, 1)) for name, points in asked.items()}
    solved = evaluate(approximants.problem, _options_of_approximants(options, approximants), tiled)
    if solved.diagnosis.approximate.any():
        raise Refusal("this queue is too large to extrapolate to constant times: use a cv of 0.5, or fewer servers")
    columns, abs_errors, statuses, each = _by_approximant(solved, asked, copies)
    xp, status = namespace(columns, statuses, each), statuses.max(0)
    asked_names, names = column_names(asked), column_names(queries)
    # The wait behind constant services has kinks, which the approximants round off.
    smooth = approximants.smooth[:, None] & (np.isin(asked_names, METRICS) | (problem.chain.constants is None))

    def as_asked(values: Array, metrics: Array, signed: bool) -> Array:
        answers = {query: values[:, asked_names == query] for query in asked}
        return xp.concatenate([values[:, : len(METRICS)], *_from_waits(problem, queries, metrics, answers, signed)], 1)

    with np.errstate(all="ignore"):
        limits, errors = _best_limit(
            columns,
            abs_errors,
            approximants.variances,
            smooth,
            np.where(is_probability(asked_names), _ROUNDING_PROBABILITY, 0),
        )
        limits = xp.where((status == Status.OK)[:, None], limits, np.nan)
        chain = problem.actual()
        metrics = _consistent(chain, limits, *_rate_and_mean(problem, columns, approximants.variances))
        bounded = [_bounded(chain, metrics, query, asked[query], limits[:, asked_names == query]) for query in asked]
        separate, limits = limits, xp.concatenate([metrics, *bounded], 1)
        errors = errors + xp.abs(limits - separate) + _bunching(problem, stop_gradient(limits), asked_names)
        highest = np.where(is_probability(names) | (names == "utilization"), 1, np.inf)
        values, errors = (
            clipped(as_asked(limits, limits, True), 0, highest),
            stop_gradient(as_asked(errors, limits, False)),
        )
        relative = _relative(stop_gradient(values), errors, names)
    diagnosis = Diagnosis(
        method=each.method[0],
        iterations=each.iterations.max(0),
        error=xp.where(status == Status.OK, relative, each.error.max(0)),
        exact=np.zeros(len(status), bool),
        approximate=np.zeros(len(status), bool),
        load=each.load[0],
        truncated=xp.any(each.truncated, 0),
        reason=each.reason.max(0),  # any text is above the empty one
    )
    known = concrete_or_none(errors)
    of_metrics, of_answers = by_name(np.zeros(errors.shape) if known is None else np.nan_to_num(known), names)
    abs_errors_by_name = {name: np.asarray(error) for name, error in (of_metrics | of_answers).items()}
    return Result(*by_name(values, names), abs_errors_by_name, status, chain.servers, diagnosis)
