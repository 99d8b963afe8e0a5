"""How many servers could do at all, from the work that they must carry; and from where on more never hurt."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.distributions.laws import PhaseType
from qjax.model.queue import Queue
from qjax.planning.targets import TIE, Targets

_PAST_FASTEST = 4  # times the servers that serve most are tried, where more only slow each other down
_MOST_SLOWING = 4096  # servers whose law reads the state, which is about what the exact methods can take


class Supply(NamedTuple):
    offered: float  # in erlangs
    least: int
    most: int
    uneven: np.ndarray  # counts from `least` up to `monotone` that can carry the work, and must each be tried
    monotone: int  # from which each further server adds to the speed of all
    fastest: int | None = None  # the count that serves most, if more than that only slow each other down


def mean_services(service: Any, counts: np.ndarray) -> np.ndarray:
    """Return a law's mean with each of these numbers in the system."""
    if not callable(service):
        return np.full(len(counts), float(service.mean))

    def law(n: Any) -> tuple:
        found = service(n, 0 * n)
        if not isinstance(found, PhaseType) or found._batch_shape:
            raise ValueError(f"the service function must return one PhaseType, not {found!r}")
        return found.initial, found.generator

    try:
        initial, generator = map(np.asarray, jax.vmap(law)(counts))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError("the service function must be written with jax.numpy: use jnp.where, not if") from error
    usable = np.isfinite(generator).all((1, 2)) & (np.diagonal(generator, 0, 1, 2) < 0).all(1)
    means = np.full(len(counts), np.inf)  # where the function has ceased to give a law
    means[usable] = PhaseType._trusted(initial[usable], generator[usable], None).mean
    return means


def _least_rate(queue: Queue, targets: Targets, service: float) -> float:
    """Return a lower bound on the rate of arrivals. A source is away for its wait and its service too."""
    gap = float(queue.arrival.mean)  # type: ignore[union-attr]
    if queue.sources is None:
        return 1 / gap
    wait = min(targets.bounds.get("mean_wait", math.inf), queue.patience or math.inf)
    return queue.sources / (gap + wait + service)


def supply(queue: Queue, targets: Targets, may_lose: bool, most: int) -> Supply:
    """Return it for a queue of any size. With `may_lose`, its room is finite also without a target on the loss."""
    counts = np.arange(1, min(most, _MOST_SLOWING) + 1 if callable(queue.service) else 2)
    means = mean_services(queue.service, counts)
    counts, means = (each[np.isfinite(means).cumprod() > 0] for each in (counts, means))
    if len(means) == 0:
        raise ValueError("the service function gives a negative or undefined rate at n = 1")
    alone = means[0] / float(queue.arrival.mean)  # type: ignore[union-attr]
    offered = alone if queue.sources is None else queue.sources * alone / (1 + alone)
    rate = _least_rate(queue, targets, means.max())
    if not callable(queue.service):
        least = int(targets.least_servers(rate * means[0], queue.patience, may_lose))
        return Supply(offered=offered, least=least, most=most, uneven=counts[:0], monotone=least)

    speeds = counts / means
    # With unlimited room and patient customers, the speed of all the servers decides; otherwise their best may do.
    must_be_stable = not (may_lose or "loss_probability" in targets.bounds or queue.patience or queue.sources)
    best = speeds if must_be_stable else np.maximum.accumulate(speeds)
    able = counts[best > rate * targets.least_served(queue.patience, may_lose) * (1 + TIE)]
    slower = counts[1:][speeds[1:] < speeds[:-1] * (1 - TIE)]
    least = int(able.min(initial=most + 1))
    monotone = max(int(slower.max(initial=0)), least)
    ends_slowing = len(slower) > 0 and slower[-1] == counts[-1]
    fastest = int(counts[(speeds >= speeds.max() * (1 - TIE)).argmax()])
    most = (
        min(int(counts[-1]), _PAST_FASTEST * (fastest + 4)) if ends_slowing and not must_be_stable else int(counts[-1])
    )
    return Supply(
        offered=offered,
        least=least,
        most=most,
        uneven=able[(able < monotone + ends_slowing) & (able <= most)],
        monotone=most + 1 if ends_slowing else monotone,
        fastest=fastest if ends_slowing or len(able) == 0 else None,
    )
