"""Single cheap passes with no error estimate, for a search that tries many staffings of one day."""

import numpy as np

from qjax.errors import Status
from qjax.transient import ladder, sizing
from qjax.transient.day import Day
from qjax.transient.evolution import Rules, failure
from qjax.transient.measures import Table, tabulate

_HEADROOM = 1.25  # on the servers, and
_SPARE_PLACES = 2  # on the line, so that one program serves the whole search
_ACCURACIES = (1e-10, 1e-5)  # the best and the worst


class RoughPasses:
    def __init__(self, rules: Rules, day: Day, within: float, accuracy: float) -> None:
        self.rules, self.within, self.accuracy = rules, within, float(np.clip(accuracy, *_ACCURACIES))
        places = sizing.rounded(_SPARE_PLACES * sizing.first_places(day, [day], rules.start, self.accuracy / sizing.FLOOR))
        self.sizes = sizing.Sizes(rules.shape, rules.start, 0, places, sizing.deadline_nodes(day, within))

    def table(self, day: Day) -> Table:
        if (servers := day.chain.servers.max()) > self.sizes.servers:
            self.sizes = self.sizes._replace(servers=int(_HEADROOM * servers) + 4)
        while ladder.fits(rung := self.sizes.rough(self.accuracy)):
            done = ladder.run(rung, day, self.within)
            if done.failed:
                raise failure(Status.NOT_CONVERGED)
            if not done.cramped:
                return tabulate(day, done.sums)
            self.sizes = ladder.roomier(self.sizes)
        raise failure(Status.TOO_LARGE)
