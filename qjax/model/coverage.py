"""Which features `evolve`, priority classes and the simulator cover. Each solver's record says the same of itself.

Whatever is not listed is refused, so a new feature of a queue is never ignored. The manual's table of features is
printed from these sets.
"""

from collections.abc import Iterable
from typing import NamedTuple

from qjax.errors import Refusal, option
from qjax.model import features as f


class Coverage(NamedTuple):
    """The models that one way of solving takes."""

    refusal: str  # the start of a message, which a feature completes
    covers: frozenset[str]
    # Pairs of groups of features. A model may have those of either group, but not of both.
    apart: tuple[tuple[frozenset[str], frozenset[str]], ...] = ()
    is_steady: bool = True  # whether it gives a steady state, as a simulation does

    def uncovered(self, features: frozenset[str]) -> list[str]:
        """Return the features without which a model would be covered. There are none if it is."""
        missing = features - self.covers
        for first, second in self.apart:
            if features & second:
                missing |= features & first
        return sorted(missing - f.IMPLIED) or sorted(missing)

    def require(self, features: frozenset[str]) -> None:
        """Raise a `Refusal` that names the cause and the remedy, unless a model with these features is covered."""
        if not (missing := self.uncovered(features)):
            return
        cause = f"{self.refusal} {' or '.join(missing)}"
        for first, second in self.apart:
            if first.intersection(missing) and features & second:
                cause += f" together with {min(features & second)}"
                break
        advice = remedy(missing)
        if self.is_steady and not SIMULATION.uncovered(features):
            advice += ", or use simulate"
        raise Refusal(f"{cause}: {advice}")


def remedy(missing: Iterable[str]) -> str:
    """Return the nearest way to describe a model without these features."""
    remedies = {
        f.FINITE_ROOM: "leave the room unlimited, or allow no waiting",
        f.ANY_PATIENCE: f"give its mean as {option('patience')}, which takes it to be exponential",
        f.PATIENCE_BY_CLASS: f"give all classes one mean as {option('patience')}",
        f.LAWS_BY_CLASS: "give all classes one law",
        **dict.fromkeys(f.FIXED_TIMES, "take a cv of 0.3"),
    }
    return ", and ".join(dict.fromkeys(remedies.get(feature, f"leave out {feature}") for feature in missing))


CLASSES = Coverage(
    refusal="priority classes are not solved with",
    covers=frozenset({f.PRIORITY_CLASSES, f.LAWS_BY_CLASS, f.UNLIMITED_ROOM, f.PATIENCE}),
    apart=((frozenset({f.LAWS_BY_CLASS}), frozenset({f.PATIENCE})),),
)
CHANGING_LOAD = Coverage(
    refusal="a changing load is not solved with",
    covers=frozenset({f.FINITE_ROOM, f.UNLIMITED_ROOM, f.BLOCKING, f.PATIENCE, f.CORRELATED_ARRIVALS}),
    is_steady=False,
)
SIMULATION = Coverage(
    refusal="simulate does not take",
    covers=f.MARKOVIAN | f.FIXED_TIMES | f.OF_CONSTANTS | f.OF_CLASSES | {f.ANY_PATIENCE},
    # Where times cannot be drawn in advance, the Markov chain itself is simulated.
    apart=((f.FIXED_TIMES | {f.ANY_PATIENCE}, f.REACTIVE),),
)
