"""The phases that each queue of a batch uses.

A batch gives all its laws as many phases as the largest has, and the others never enter the spare ones. Once the
phases in use come first, a queue can be solved with its own number of them, or padded to any larger number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qjax.model.chain import Arrivals, Chain, Service, Shape
from qjax.numerics.arrays import Array, indicator, is_traced, namespace, row_groups


class PhasesInUse(NamedTuple):
    """A flat batch whose phases in use come first, and how many of them each queue has."""

    chain: Chain
    arrival: Int[np.ndarray, " queue"]
    service: Int[np.ndarray, " queue"]


def _entered(start: np.ndarray, moves: np.ndarray) -> Bool[np.ndarray, "queue phase"]:
    """Return the phases that each law can reach."""
    entered, before = start > 0, -1
    while before < entered.sum() < entered.size:
        before = entered.sum()
        for phase in range(entered.shape[1]):
            entered |= entered[:, phase, None] & (moves[:, phase] > 0)
    return entered


def _spare_rate(moves: Array, exits: Array) -> Array:
    """Return a rate of leaving a spare phase. It is the fastest, so that it cannot set the decay of a tail."""
    return 2 * (moves.sum(-1) + exits).max(-1, keepdims=True)


def _in_use_first(start: np.ndarray, moves: np.ndarray, exits: np.ndarray) -> tuple[Service, np.ndarray]:
    """Return phase-type laws, given as [queue, phase], with their entered phases first; and the number of those."""
    entered = _entered(start, moves)
    # A law that ends at one rate from every phase is exponential, as a cv of 1 is beside higher ones.
    memoryless = (np.where(entered, exits, np.inf).min(1) == np.where(entered, exits, 0).max(1))[:, None]
    first = np.arange(entered.shape[1]) == entered.argmax(1)[:, None]
    start, entered = np.where(memoryless, first, start), np.where(memoryless, first, entered)
    if not entered.all():
        moves, exits = np.where((entered & ~memoryless)[..., None], moves, 0), np.where(entered, exits, 0)
        exits = np.where(entered, exits, _spare_rate(moves, exits))
        order, queue = np.argsort(~entered, axis=1, kind="stable"), np.arange(len(start))[:, None]
        start, exits = start[queue, order], exits[queue, order]
        moves = moves[queue[..., None], order[:, :, None], order[:, None]]
    return Service._make(part[:, None, None] for part in (start, moves, exits)), entered.sum(1)


def _is_plain(table: Arrivals | Service, shape: Shape) -> bool:
    """Return whether a side is one known law for each queue. A derivative needs the phases that are never entered."""
    return not (shape.coupled or is_traced(table)) and table.exits.shape[1] == 1


def phases_in_use(chain: Chain, shape: Shape) -> PhasesInUse:
    """Return the flat batch with each law's entered phases first. Other than plain laws keep all theirs."""
    arrival, service = (np.full(len(chain.servers), size) for size in (shape.arrival_phases, shape.service_phases))
    has_starts_by_class = chain.classes is not None and chain.classes.starts is not None  # which fix the phases' order
    if _is_plain(chain.service, shape) and not has_starts_by_class:
        law, service = _in_use_first(*(np.asarray(part)[:, 0, 0] for part in chain.service))
        chain = chain._replace(service=law)
    if _is_plain(chain.arrivals, shape) and shape.channels == 1:
        moves, exits, restart = (np.asarray(part)[:, 0, 0] for part in chain.arrivals)
        law, arrival = _in_use_first(restart[:, 0], moves, exits[..., 0])
        gaps = Arrivals(moves=law.moves, exits=law.exits[..., None], restart=law.start[..., None, :])
        chain = chain._replace(arrivals=gaps)
    return PhasesInUse(chain=chain, arrival=arrival, service=service)


def structures(phases: PhasesInUse, shape: Shape) -> Iterator[tuple[Shape, Int[np.ndarray, " row"]]]:
    """Yield the shape and the rows of the queues whose laws have the same structure."""
    chain, count = phases.chain, len(phases.arrival)

    def moves(table: Arrivals | Service) -> np.ndarray | None:
        return np.asarray(table.moves)[:, 0, 0] != 0 if _is_plain(table, shape) else None

    of_arrivals, of_service = moves(chain.arrivals), moves(chain.service)
    arrival_moves = np.full(count, shape.arrival_moves if of_arrivals is None else of_arrivals.any((1, 2)))
    cycles = np.full(count, shape.arrival_cycles if of_arrivals is None else np.tril(of_arrivals).any((1, 2)))
    progresses = np.full(count, of_service is not None and of_service.any((1, 2)))
    for rows in row_groups(phases.arrival, phases.service, arrival_moves, cycles, progresses):
        pairs = shape.service_moves if of_service is None else np.argwhere(of_service[rows].any(0)).tolist()
        structure = shape.but(
            arrival_phases=int(phases.arrival[rows[0]]),
            service_phases=int(phases.service[rows[0]]),
            arrival_moves=bool(arrival_moves[rows[0]]),
            arrival_cycles=bool(cycles[rows[0]]),
            service_moves=tuple((left, to) for left, to in pairs),
        )
        yield structure, rows


def resized(values: Array, size: int, axes: tuple[int, ...] = (-1,)) -> Array:
    """Return the values with these axes cut to `size`, or padded to it with zeros."""
    for axis in axes:
        if (missing := size - values.shape[axis]) < 0:
            values = values.swapaxes(axis, -1)[..., :size].swapaxes(axis, -1)
        elif missing > 0:
            padding = [(0, missing if each == axis else 0) for each in range(-values.ndim, 0)]
            values = namespace(values).pad(values, padding)
    return values


def with_phases(chain: Chain, shape: Shape) -> Chain:
    """Return a batch whose phases in use come first, with the shape's numbers of them. Only arrivals can gain any."""
    (moves, exits, restart), phases = chain.arrivals, shape.arrival_phases
    if phases > moves.shape[-1]:
        is_spare = np.arange(phases) >= moves.shape[-1]
        exits = resized(exits, phases, (-2,)) + (_spare_rate(moves, exits.sum(-1)) * indicator(is_spare))[..., None]
    arrivals = Arrivals(
        moves=resized(moves, phases, (-2, -1)), exits=resized(exits, phases, (-2,)), restart=resized(restart, phases)
    )
    axes = ((-1,), (-2, -1), (-1,))
    service = Service._make(
        resized(part, shape.service_phases, phase_axes) for part, phase_axes in zip(chain.service, axes)
    )
    return chain._replace(arrivals=arrivals, service=service)
