"""One queue from numbers and names, as a command is given it; and its results as one record."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qjax import limits
from qjax.arguments.queues import AnswerArguments, LawArguments, SystemArguments
from qjax.batch.columns import PERCENTILES
from qjax.batch.job import CLASS_COLUMNS, asked_quantiles, means_by_busy, quantile_name
from qjax.distributions.continuous import lognormal, of_family
from qjax.distributions.families import LoadDependentService
from qjax.distributions.patience import one_patience
from qjax.engine.selection import exactness
from qjax.errors import option
from qjax.metrics.measures import ERROR_COLUMN, METRICS, UNITS
from qjax.model.class_names import ClassNames, class_times
from qjax.model.queue import Queue
from qjax.solvers import Exactness
from qjax.solvers.registry import NAMES
from qjax.tables.laws import find_law
from qjax.units import Unit
from qjax.validation import INVERTIBLE, LEAST, as_counts, non_negative, positive, warn_of_mixed_units


def _law(side: str, given: LawArguments, mean: float | None) -> Any:
    """Return the law of the "arrival" or the "service" with this mean, if it is given one."""
    name, cv, skewness = (getattr(given, side + ending) for ending in ("", "_cv", "_skewness"))
    family = given.service_family if side == "service" else None
    if name is not None:
        law = find_law(name)
        if cv is not None or skewness is not None or family is not None or (callable(law) and mean is not None):
            raise ValueError(
                f"{option(side)} already fixes the law's shape: leave out the other {option(side)} options"
            )
        return law if mean is None else law.with_mean(mean)
    if mean is None:
        scale = "arrival_rate" if side == "arrival" else "service_mean"
        raise ValueError(f"{option(scale)} is missing, and so is {option(side)}")
    try:
        return of_family(family, mean, non_negative("cv", 1 if cv is None else cv), skewness)
    except ValueError as error:
        if "family" in str(error):
            raise
        at_fault = "skewness" if "skewness" in str(error) else "cv"
        raise ValueError(f"{option(f'{side}_{at_fault}')}: {error}") from None


def _invertible(name: str, value: float | None) -> float | None:
    """Return a user's rate or mean, or raise unless both it and its inverse are positive numbers."""
    if value is not None:
        INVERTIBLE.check(option(name), positive(option(name), value))
    return value


def service_law(given: LawArguments) -> Any:
    """Return the law of the service, or the function that gives it for each count of busy servers."""
    if given.service_median is not None or given.service_p95 is not None:
        if {name for name in LawArguments.among(given).given() if name.startswith("service")} != set(PERCENTILES):
            both = " and ".join(map(option, PERCENTILES))
            raise ValueError(f"{both} give the whole service law: give both, and no other of its options")
        return lognormal(median=given.service_median, p95=given.service_p95)
    mean, by_busy = _invertible("service_mean", given.service_mean), means_by_busy(given.service_mean_by_busy)
    if by_busy and mean is not None:
        raise ValueError(f"give only one of {option('service_mean')} and {option('service_mean_by_busy')}")
    return LoadDependentService(_law("service", given, 1), by_busy) if by_busy else _law("service", given, mean)


def arrival_law(given: LawArguments) -> Any:
    """Return the law of the gaps between arrivals."""
    rate = _invertible("arrival_rate", given.arrival_rate)
    return _law("arrival", given, None if rate is None else 1 / rate)


def _rate_for_load(given: SystemArguments, load: float, service: Any) -> float:
    """Return the arrival rate that offers this load to each server."""
    by_busy = isinstance(service, LoadDependentService)
    if given.arrival_rate is not None or given.sources is not None or (callable(service) and not by_busy):
        others = f"{option('arrival_rate')}, {option('sources')} or state-dependent service"
        raise ValueError(f"{option('load')} cannot be combined with {others}")
    servers = positive(option("servers"), given.servers)
    return float(load * servers / (service.mean_while(servers) if by_busy else service.mean))


def one_queue(given: SystemArguments) -> Queue:
    """Return the queue that the user's numbers describe, and warn if its load suggests mixed units."""
    capacity = given.capacity
    if given.waiting_room is not None:
        if capacity is not None:
            raise ValueError(f"give only one of {option('capacity')} and {option('waiting_room')}")
        as_counts(option("waiting_room"), given.waiting_room, LEAST["waiting_room"], limits.CAPACITY, infinite=1)
        capacity = given.servers + given.waiting_room
    service = service_law(given)
    if (load := _invertible("load", given.load)) is not None:
        given = given.but(arrival_rate=_rate_for_load(given, load, service))
    arrival = arrival_law(given)
    queue = Queue(
        arrival,
        service,
        given.servers,
        capacity,
        when_full=given.when_full,
        sources=given.sources,
        patience=one_patience(given.patience, given.patience_cv),
        steady_from=0 if given.service_mean_by_busy else None,
    )
    if load is None and not queue._state_dependent:
        warn_of_mixed_units((given.sources or 1) * float(service.mean / arrival.mean), given.servers)
    return queue


class Record(NamedTuple):
    """One result by name, and the unit of each number that has one."""

    values: dict[str, Any]
    units: Mapping[str, Unit] = UNITS


class Questions(NamedTuple):
    """What is asked of a solution besides its scalar metrics."""

    times: Mapping[str, np.ndarray]  # of each level, in the classes' shape; NaN for a class that has none
    quantiles: Mapping[str, tuple[float, ...]]  # of the "wait" and of the "response"

    @classmethod
    def of(cls, given: AnswerArguments, classes: ClassNames) -> "Questions":
        times = {}
        if given.answer_within is not None:
            times["service_level"] = np.reshape(
                class_times(classes, "answer_within", given.answer_within), classes.shape
            )
        return cls(times, asked_quantiles(given, classes))


NO_QUESTIONS = Questions({}, {})


def _quantiles(solution: Any, questions: Questions) -> dict[str, Any]:
    """Return each quantile by its column's name, in the shape of the solution's metrics."""
    columns: dict[str, Any] = {}
    for time, shares in questions.quantiles.items():
        points = np.expand_dims(shares, tuple(range(1, 1 + np.ndim(solution.status))))
        answers = np.asarray(getattr(solution, f"{time}_quantile")(points))
        columns |= {quantile_name(time, share): answer for share, answer in zip(shares, answers)}
    return columns


def record_of(solution: Any, classes: ClassNames, questions: Questions = NO_QUESTIONS) -> Record:
    """Return the results of one queue: those of all arrivals, their error, and then those of each class."""
    whole = solution.overall
    values = {name: getattr(whole, name, None) for name in (*METRICS, "method", "exact", "iterations")}
    values["status"] = "ok"
    by_class = {name: getattr(solution, name) for name in CLASS_COLUMNS}
    for level, times in questions.times.items():
        by_class[level] = np.where(np.isnan(times), np.nan, getattr(solution, level)(np.nan_to_num(times)))
        values[level] = np.dot(np.ravel(by_class[level]), np.array(classes.shares))
    quantiles = _quantiles(solution, questions)
    values |= quantiles if whole is solution else _quantiles(whole, questions)
    is_approximated = exactness(np.array(NAMES.index(solution.method)), Exactness.APPROXIMATE)
    values[ERROR_COLUMN] = None if is_approximated else solution.error_estimate
    for name, each in (by_class | quantiles).items():
        values |= classes.by_column(name, np.asarray(each))
    return Record(values, classes.with_columns(UNITS | dict.fromkeys(quantiles, Unit.TIME)))
