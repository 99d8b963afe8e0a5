"""Cheap passes: for a search that tries many staffings of one day, and for the thousands of windows of a log."""

import dataclasses
from collections.abc import Callable

import numpy as np

from qjax.errors import Status
from qjax.numerics.devices import run_all
from qjax.transient import ladder, sizing
from qjax.transient.day import Day
from qjax.transient.ladder import Found
from qjax.transient.measures import Table, scales, tabulate
from qjax.transient.sizing import Rung, Sizes
from qjax.transient.solving import Rules, failure

_HEADROOM = 1.25  # on the servers, and
_SPARE_PLACES = 2  # on the line, so that one program serves the whole search
_ACCURACIES = (1e-10, 1e-5)  # the best and the worst
_OVERALL_ACCURACY = 1e-6  # of a step, of which there are thousands


def _with_room(
    sizes: Sizes, day: Day, within: float, rungs: Callable[[Sizes], list[Rung]]
) -> tuple[list[Table], Sizes]:
    """Return the tables of some passes, and the sizes at which the line no longer outgrew its places."""
    while all(map(ladder.fits, chosen := rungs(sizes))):
        passes = run_all(lambda rung: ladder.run(rung, day, within), chosen)
        if any(done.failed for done in passes):
            raise failure(Status.NOT_CONVERGED)
        if not any(done.cramped for done in passes):
            return [tabulate(day, done.sums) for done in passes], sizes
        sizes = ladder.roomier(sizes)
    raise failure(Status.TOO_LARGE)


class RoughPasses:
    """Single passes with no error estimate."""

    def __init__(self, rules: Rules, day: Day, within: float, accuracy: float) -> None:
        self.rules, self.within, self.accuracy = rules, within, float(np.clip(accuracy, *_ACCURACIES))
        places = sizing.first_places(day, [day], rules.start, self.accuracy / sizing.FLOOR)
        nodes = sizing.deadline_nodes(day, within)
        self.sizes = Sizes(rules.shape, rules.start, 0, sizing.rounded(_SPARE_PLACES * places), nodes)

    def table(self, day: Day) -> Table:
        if (servers := day.chain.servers.max()) > self.sizes.servers:
            self.sizes = self.sizes._replace(servers=int(_HEADROOM * servers) + 4)
        (table,), self.sizes = _with_room(self.sizes, day, self.within, lambda sizes: [sizes.rough(self.accuracy)])
        return table


def _two_overall_passes(sizes: Sizes) -> list[Rung]:
    """Return a rough pass and a rougher one, which share a program."""
    plan, effort = sizes.rough(_OVERALL_ACCURACY)
    degree = int(effort.degree)
    lower = degree if degree >= sizes.servers else max(degree - degree // 3, 1)
    rougher = sizes.rung(lower, degree, _OVERALL_ACCURACY / 2, turn=1).effort
    no_nodes = {"nodes": np.zeros(0), "node_weights": np.zeros(0)}
    plan = dataclasses.replace(plan, by_interval=False)
    return [Rung(plan, each._replace(**no_nodes)) for each in (effort, rougher)]


def overall(rules: Rules, day: Day) -> Found:
    """Return one row, for the whole day, whose service level means nothing. It is good to about three digits."""
    places = sizing.first_places(day, [day], rules.start, _OVERALL_ACCURACY / sizing.FLOOR)
    sizes = Sizes(rules.shape, rules.start, int(day.chain.servers.max()), places, nodes=0)
    (table, rougher), _ = _with_room(sizes, day, 0.0, _two_overall_passes)
    errors = np.abs(table[-1] - rougher[-1]) / scales(day, table)[-1]
    return Found(table=table[-1], errors=errors, status=np.array(Status.OK))
