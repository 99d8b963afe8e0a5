"""The search of `optimize` among its candidate sizes, and the record of all that it has tried.

Few candidates are all descended on, before step 4 below. Many are searched by branch and bound:

1. Descend in the parameters and the real sizes together.
2. Take the counts of servers on either side of that optimum. For each, descend in the parameters and the real capacity,
   which bounds the cost of all its candidates, and then in the parameters alone at the capacities on either side.
3. Go on to the next count of servers for as long as that bound is below the cheapest candidate's cost. This follows a
   valley in which servers trade against speed.
4. Descend at each neighbour of the cheapest candidate, until none is cheaper.
"""

import itertools
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import qmc

from qjax import progress
from qjax.errors import figure
from qjax.numerics.arrays import joined, row_groups, take
from qjax.sizing.descent import Point, descend
from qjax.sizing.objective import Objective, Scorer
from qjax.sizing.search_space import SIZES, Region, SizeGrid, adjacent, either_side

_BLOCKS = (16, 512)  # Where every candidate is tried, so many descend side by side: at first, and at most.
_CALLS_AT_ONCE = 16  # A scorer is called this often between two looks at the clock.
_SEGMENTS = 3  # The servers are cut into this many ranges with a descent each, since the cost may have several valleys.
_NEGLIGIBLE_GAIN = 1e-6  # A valley is not followed further for this share of the cost.
_NEAR_A_BOUND = 1e-6  # A start at a corner of the box lies this far inside it.

Sizes = tuple[float, float]  # servers and capacity, which is infinite if it is unlimited


class OutOfTime(Exception):
    """The time limit has passed."""


class Trials(NamedTuple):
    """The positions that a search has scored."""

    step: Int[np.ndarray, " trial"]  # counts the batches
    servers: Float[np.ndarray, " trial"]
    capacity: Float[np.ndarray, " trial"]
    is_candidate: Bool[np.ndarray, " trial"]  # or else its sizes lie between the candidates
    x: Float[np.ndarray, "trial coordinate"]
    scores: Float[np.ndarray, "trial score"]


def largest_excess(scores: Float[np.ndarray, "trial score"]) -> Float[np.ndarray, " trial"]:
    """Return how far each trial is past its limits: 0 within them, and infinity if it has no solution."""
    return np.where(np.isfinite(scores).all(1), scores[:, 1:].max(1, initial=0), np.inf)


def _feasible_costs(scores: Float[np.ndarray, "trial score"]) -> Float[np.ndarray, " trial"]:
    return np.where(largest_excess(scores) == 0, scores[:, 0], np.inf)


def _stacked(regions: Iterable[Region]) -> Region:
    return Region._make(np.array(list(regions), float).T)


class SizeSearch:
    """Descends at candidates and in regions, and keeps every trial."""

    def __init__(self, objective: Objective, grid: SizeGrid, scorers: dict[bool, Scorer], deadline: float) -> None:
        self.objective, self.grid, self.deadline = objective, grid, deadline
        self.scorers = scorers  # by whether the room is finite
        self.offsets: np.ndarray | float = 0.0  # correct the scores, by what a full solve has shown
        self.batches: list[Trials] = []
        self.solves = 0
        self.cheapest = np.inf  # of the candidates, within the limits
        self.descended: set[Sizes] = set()
        self.is_unsettled = False  # whether a descent that mattered ran out of steps

    def trials(self) -> Trials:
        """Return all trials so far, with their scores corrected."""
        trials = joined(self.batches)
        return trials._replace(scores=trials.scores + self.offsets)

    def best_of_each(self) -> Trials:
        """Return each candidate's best trial, from the best on: by cost within the limits, and then by excess."""
        trials = self.trials()
        ranked = np.lexsort((trials.capacity, trials.servers, trials.scores[:, 0], largest_excess(trials.scores)))
        ranked = ranked[trials.is_candidate[ranked]]
        _, firsts = np.unique(np.column_stack([trials.servers, trials.capacity])[ranked], axis=0, return_index=True)
        return take(trials, ranked[np.sort(firsts)])

    def _score(self, regions: Region, x: np.ndarray, step: int) -> Point:
        """Return the corrected points at these positions, whose rooms are of one kind, and record them."""
        point = self.scorers[bool(regions.most_capacity[0] < np.inf)](regions, x)
        servers, capacity = regions.sizes_at(x)
        is_candidate = np.isin(servers, self.grid.servers) & np.isin(capacity, self.grid.capacities)
        self.batches.append(Trials(np.full(len(x), step), servers, capacity, is_candidate, x, point.values))
        point = point._replace(values=point.values + self.offsets)

        self.solves += len(x)
        self.cheapest = min(self.cheapest, _feasible_costs(point.values)[is_candidate].min(initial=np.inf))
        best = f", least cost {figure(self.cheapest, 6)}" if self.cheapest < np.inf else ""
        progress.note(f"{self.solves:,} solves{best}")
        return point

    def evaluate(self, regions: Region, x: np.ndarray) -> Point:
        """Return the points at these positions. Past the deadline, only the first ones are sure to be solved."""
        step = int(self.batches[-1].step[0]) + 1 if self.batches else 0
        at_once = _CALLS_AT_ONCE * min(scorer.lanes for scorer in self.scorers.values())
        by_room = row_groups(regions.most_capacity < np.inf)
        pieces = [piece for rows in by_room for piece in np.split(rows, range(at_once, len(rows), at_once))]
        points = []
        for piece in pieces:
            if time.monotonic() > self.deadline and (step > 0 or self.cheapest < np.inf):
                raise OutOfTime
            points.append(self._score(take(regions, piece), x[piece], step))
        return take(joined(points), np.argsort(np.concatenate(pieces)))

    def _descend(self, regions: Region, start: Point, to_beat: Callable[[Point], float]) -> Point:
        """Return each region's cheapest point within the limits, or else its nearest to them."""
        best = Point._make(map(np.array, start))

        def evaluate(problems: np.ndarray, x: np.ndarray) -> Point:
            point = self.evaluate(take(regions, problems), x)
            excess, before = largest_excess(point.values), largest_excess(best.values[problems])
            is_better = (excess < before) | ((excess == before) & (point.values[:, 0] < best.values[problems, 0]))
            for kept, found in zip(best, point):
                kept[problems[is_better]] = found[is_better]
            return point

        self.is_unsettled |= not descend(evaluate, start, lambda: to_beat(best))
        return best

    def _parameter_starts(self) -> Float[np.ndarray, "start coordinate"]:
        """Return the middle of the box, two opposite corners, and a few points that are spread over it."""
        size = self.objective.box.size
        even = [self.objective.uniform_position(share) for share in (0.5, 1 - _NEAR_A_BOUND, _NEAR_A_BOUND)]
        if size == 0:
            return even[0][None]
        spread = qmc.Halton(size, scramble=False).random(2 * size + 1)[1:]
        return np.vstack([even, np.pad(spread, ((0, 0), (0, SIZES)))])

    def _best_starts(self, regions: Region, x: Float[np.ndarray, "start coordinate"]) -> Point:
        """Return for each region the best of these starts: the cheapest within the limits, or the nearest to them."""
        count, starts = len(regions.least_servers), len(x)
        points = self.evaluate(take(regions, np.repeat(np.arange(count), starts)), np.tile(x, (count, 1)))
        excess = np.where(points.is_defined, largest_excess(points.values), np.inf)
        best = np.lexsort((points.values[:, 0].reshape(count, -1), excess.reshape(count, -1)))[:, 0]
        return take(points, np.arange(count) * starts + best)

    def try_every_candidate(self, after_a_block: Callable[[int], None]) -> None:
        """Descend in the parameters at every candidate. `after_a_block` is told how many are done."""
        candidates, starts = self.grid.coarse_to_fine(), self._parameter_starts()
        done = 0
        while done < len(candidates):
            block = candidates[done : done + np.clip(done, *_BLOCKS)]
            regions = Region.of_one(*block.T)
            self._descend(regions, self._best_starts(regions, starts), lambda _: self.cheapest)
            done += len(block)
            after_a_block(done)
        if self.objective.box.size:  # from the winner's parameters, a neighbour may reach a better local optimum
            self.settle()

    def _descend_at(self, starts: dict[Sizes, np.ndarray]) -> None:
        """Descend in the parameters at each of these candidates that is new, from the position given for it."""
        if starts := {sizes: x for sizes, x in starts.items() if sizes not in self.descended}:
            self.descended |= starts.keys()
            regions = _stacked(Region.of_one(*sizes) for sizes in starts)
            self._descend(regions, self.evaluate(regions, np.stack(list(starts.values()))), lambda _: self.cheapest)

    def _segments(self, region: Region, count: int) -> list[Region]:
        """Return the region in up to `count` parts, whose servers rise by like factors."""
        servers = self.grid.servers
        wanted = np.geomspace(region.least_servers, region.most_servers, count + 1)
        borders = np.unique(servers[np.abs(servers - wanted[:, None]).argmin(1)])
        pairs = itertools.pairwise(borders) if len(borders) > 1 else [(borders[0], borders[0])]
        return [region._replace(least_servers=least, most_servers=most) for least, most in pairs]

    def _starts_with_sizes(self) -> Float[np.ndarray, "start coordinate"]:
        """Return the starts of a descent in real sizes: at a region's largest candidate, and spread over it."""
        params = self._parameter_starts()
        spread = qmc.Halton(SIZES, scramble=False).random(max(len(params), 4) + 1)[1:]
        # The largest system is the likeliest to be stable, and to keep the limits.
        shares = np.vstack([np.ones((len(params), SIZES)), spread])
        return np.hstack([np.resize(params, (len(shares), params.shape[1]))[:, :-SIZES], shares])

    def _is_worth_trying(self, bound: float) -> bool:
        return bound < np.inf and (self.cheapest == np.inf or bound < self.cheapest - _NEGLIGIBLE_GAIN * abs(bound))

    def _follow_valley(self, region: Region, x: np.ndarray) -> None:
        """Descend at the candidates of a region that the optimum x of its real sizes leaves a chance."""
        servers, capacity = region.sizes_at(x)
        frontier = dict.fromkeys(either_side(self.grid.servers, servers), (x, capacity - servers))
        visited: set[float] = set()
        while frontier:
            visited |= frontier.keys()
            rows = [region._replace(least_servers=count, most_servers=count) for count in frontier]
            starts = [
                row.position(x, count, count + places) for row, (count, (x, places)) in zip(rows, frontier.items())
            ]
            regions = _stacked(rows)
            best = self._descend(regions, self.evaluate(regions, np.stack(starts)), lambda _: self.cheapest)
            bounds, (counts, capacities) = _feasible_costs(best.values), regions.sizes_at(best.x)

            promising = [place for place, bound in enumerate(bounds) if self._is_worth_trying(bound)]
            self._descend_at(
                {
                    (counts[place], room): best.x[place]
                    for place in promising
                    for room in self.grid.rooms(counts[place], capacities[place])
                }
            )
            frontier = {
                count: (best.x[place], capacities[place] - counts[place])
                for place in promising
                if self._is_worth_trying(bounds[place])
                for count in adjacent(self.grid.servers, counts[place])
                if count not in visited and region.least_servers <= count <= region.most_servers
            }

    def branch_and_bound(self, smooth_regions: list[Region]) -> None:
        """Search the candidates by way of real sizes, which may move within each of these regions."""
        count = -(-_SEGMENTS // len(smooth_regions))
        wholes, segments = zip(*((whole, part) for whole in smooth_regions for part in self._segments(whole, count)))
        regions = _stacked(segments)
        start = self._best_starts(regions, self._starts_with_sizes())
        best = self._descend(regions, start, lambda best: _feasible_costs(best.values).min())
        bounds = _feasible_costs(best.values)
        for place in np.argsort(bounds):
            if self._is_worth_trying(bounds[place]):
                x = wholes[place].position(best.x[place], *segments[place].sizes_at(best.x[place]))
                self._follow_valley(wholes[place], x)
        self.settle()

    def settle(self) -> None:
        """Descend at the best candidate and at its neighbours, until none of those is better."""
        before: Sizes | None = None
        while True:
            best = take(self.best_of_each(), 0)
            sizes = float(best.servers), float(best.capacity)
            neighbours = self.grid.neighbours(*sizes)
            if self.descended.issuperset(neighbours):
                return
            # A long way, as along capacities that cost the same, is gone in strides that double.
            further = [] if before is None else self.grid.twice_as_far(before, sizes)
            self._descend_at(dict.fromkeys(neighbours + further, best.x))
            before = sizes

    def correct(self, offsets: np.ndarray) -> None:
        """Correct all scores by these offsets from now on."""
        self.offsets = offsets
        self.cheapest = _feasible_costs(self.best_of_each().scores).min()

    def descend_again(self, count: int) -> None:
        """Descend once more at this many of the best candidates, whose limits a correction has moved, and settle."""
        trials = self.trials()
        were_good = trials.is_candidate & (largest_excess(trials.scores - self.offsets) == 0)
        ranked = np.flatnonzero(were_good)[np.argsort(trials.scores[were_good, 0])]
        starts: dict[Sizes, np.ndarray] = {}
        for row in ranked:
            if len(starts) < count:
                starts.setdefault((trials.servers[row], trials.capacity[row]), trials.x[row])
        self.descended.clear()
        self._descend_at(starts)
        self.settle()

    def round_the_best(self) -> None:
        """Score the candidates around the cheapest real sizes so far, whatever the time."""
        self.deadline, trials = np.inf, self.trials()
        costs = _feasible_costs(trials.scores)
        if not trials.is_candidate[best := int(costs.argmin())] and costs[best] < np.inf:
            around = self.grid.around(trials.servers[best], trials.capacity[best])
            self.evaluate(Region.of_one(*np.transpose(around)), np.tile(trials.x[best], (len(around), 1)))
