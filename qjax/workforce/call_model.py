"""What a plan assumes of a forecast's calls: their handle times, their patience, and whether a queue carries over."""

from typing import Any, NamedTuple

from qjax.arguments.plans import CallArguments
from qjax.distributions.continuous import of_family
from qjax.distributions.laws import Discrete, PhaseType
from qjax.distributions.patience import one_patience
from qjax.errors import Refusal, option
from qjax.model.class_names import NO_CLASSES, ClassNames
from qjax.model.coverage import CHANGING_LOAD
from qjax.tables.laws import find_law
from qjax.transient.resolution import EMPTY, Start, start_of
from qjax.validation import non_negative

HandleTimes = PhaseType | Discrete


class CallModel(NamedTuple):
    """What a plan assumes of the calls, besides the forecast."""

    handle_times: HandleTimes  # their shape, which each row rescales to its own mean
    patience: Any
    initial: Start | None  # how a day whose queue carries over starts; None if each row is in steady state


def _handle_times(given: CallArguments) -> HandleTimes:
    """Return the shape of the handle times that a user has given as a law, by its name, or by a cv."""
    if given.service is None:
        cv = non_negative("service_cv", 1 if given.service_cv is None else given.service_cv)
        return of_family(given.service_family, 1, cv)
    law = find_law(given.service) if isinstance(given.service, str) else given.service
    if given.service_cv is not None or given.service_family is not None or not isinstance(law, HandleTimes):
        others = f"{option('service_cv')} or {option('service_family')}"
        cause = f"{option('service')} must be a phase-type law or a constant time"
        raise ValueError(f"{cause}, and cannot be combined with {others}")
    return law


def call_model(given: CallArguments, carry_over: bool, classes: ClassNames = NO_CLASSES) -> CallModel:
    """Return the model that the user's arguments describe."""
    start = EMPTY if given.initial is None else start_of(option("initial"), given.initial)
    if carry_over and (uncovered := CHANGING_LOAD.uncovered(classes.features)):
        remedy = f"leave out {option('carry_over', True)} for each interval's steady state, or {option('classes')}"
        raise Refusal(f"{CHANGING_LOAD.refusal} {uncovered[0]}: {remedy}")
    if given.initial is not None and not carry_over:
        raise ValueError(f"{option('initial')} says how a day starts: give {option('carry_over', True)} too")
    return CallModel(
        handle_times=_handle_times(given),
        patience=one_patience(given.patience, given.patience_cv),
        initial=start if carry_over else None,
    )
