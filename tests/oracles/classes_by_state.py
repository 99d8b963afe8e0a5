"""A priority queue solved state by state: every class has its own count, and the room is cut off far out."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def _changed(counts, less=None, more=None):
    return tuple(count - (place == less) + (place == more) for place, count in enumerate(counts))


def _generator(start, moves):
    """Return the states that can be reached from those in `start`, and the generator on them."""
    index, states, entries = {state: place for place, state in enumerate(start)}, list(start), []
    for place, state in enumerate(states):  # which grows
        for target, rate in moves(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(place, index[target], rate), (place, place, -rate)]
    rows, columns, rates = zip(*entries)
    return states, scipy.sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)


class ClassesByState:
    """A state is (the number waiting in each class, the number of servers in each phase)."""

    def __init__(self, rates, law, servers, patience, longest_line):
        self.rates, self.servers, self.longest_line = rates, servers, longest_line
        self.initial, self.generator = np.asarray(law.initial), np.asarray(law.generator)
        self.abandon_rate = 1 / patience if patience else 0
        self.states, generator = _generator([((0,) * len(rates), (0,) * len(self.initial))], self._moves)
        rest = scipy.sparse.linalg.spsolve(generator[1:, 1:].T.tocsc(), -generator[[0], 1:].toarray()[0])
        self.p = np.r_[1, rest] / (1 + rest.sum())

    def _service_moves(self, phases):
        """Yield the phases after a change of phase or a completion, its rate, and whether it is a completion."""
        for phase, other in itertools.permutations(range(len(phases)), 2):
            yield _changed(phases, phase, other), phases[phase] * self.generator[phase, other], False
        for phase, count in enumerate(phases):
            yield _changed(phases, phase), -count * self.generator[phase].sum(), True

    def _line_moves(self, lines, phases, rates):
        """Yield the moves with every server busy. The target is None if a server finds nobody in these lines."""
        for rank, rate in enumerate(rates):
            yield (_changed(lines, more=rank), phases), rate * (sum(lines) < self.longest_line)
            yield (_changed(lines, less=rank), phases), lines[rank] * self.abandon_rate
        for after, rate, completes in self._service_moves(phases):
            if not completes:
                yield (lines, after), rate
            elif any(lines):
                rest = _changed(lines, less=np.flatnonzero(lines)[0])
                yield from (((rest, _changed(after, more=phase)), rate * p) for phase, p in enumerate(self.initial))
            else:
                yield None, rate

    def _moves(self, state):
        lines, phases = state
        if sum(phases) == self.servers:
            yield from (move for move in self._line_moves(lines, phases, self.rates) if move[0] is not None)
        else:
            for phase, p in enumerate(self.initial):
                yield (lines, _changed(phases, more=phase)), sum(self.rates) * p
        for after, rate, completes in self._service_moves(phases):
            if sum(phases) < self.servers or (completes and not any(lines)):
                yield (lines, after), rate

    def mean_waits(self):
        return self.p @ np.array([lines for lines, _ in self.states]) / self.rates

    def wait(self, rank, t):
        """Return the shares of a class's arrivals that still wait at t, and that have started by then."""
        found = {}
        for (lines, phases), p in zip(self.states, self.p):
            if sum(phases) == self.servers:
                found[lines[: rank + 1], phases] = found.get((lines[: rank + 1], phases), 0) + p

        def moves(state):
            if state not in ("started", "left"):
                for target, rate in self._line_moves(*state, [*self.rates[:rank], 0]):
                    yield target or "started", rate
                yield "left", self.abandon_rate

        states, generator = _generator(["started", "left", *found], moves)
        start = np.zeros(len(states))
        start[0], start[2 : 2 + len(found)] = 1 - sum(found.values()), list(found.values())
        later = scipy.sparse.linalg.expm_multiply(generator.T * t, start)
        return later[2:].sum(), later[0]
