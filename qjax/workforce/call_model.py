"""What a plan assumes of a forecast's calls: their handle times, their patience, and whether a queue carries over."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qjax.distributions.continuous import of_family
from qjax.distributions.laws import Discrete, PhaseType
from qjax.distributions.patience import one_patience
from qjax.errors import Refusal, option, unknown
from qjax.transient.resolution import EMPTY, STARTS
from qjax.validation import non_negative

HandleTimes = PhaseType | Discrete
MODEL_ARGUMENTS = ("service", "service_cv", "service_family", "patience", "patience_cv", "initial")


class CallModel(NamedTuple):
    """What a plan assumes of the calls, besides the forecast."""

    handle_times: HandleTimes  # their shape, which each row rescales to its own mean
    patience: Any
    initial: str | None  # how a day whose queue carries over starts; None if each row is in steady state


def call_model(given: Mapping[str, Any], carry_over: bool) -> CallModel:
    """Return the model that the user's arguments describe. Those in `MODEL_ARGUMENTS` are read, if there."""
    service, service_cv, family, patience, patience_cv, initial = map(given.get, MODEL_ARGUMENTS)
    if service is not None and (service_cv is not None or family is not None or not isinstance(service, HandleTimes)):
        others = f"{option('service_cv')} or {option('service_family')}"
        raise ValueError(
            f"{option('service')} must be a phase-type law or a constant time, and cannot be combined with {others}"
        )
    if initial is not None and initial not in STARTS:
        raise unknown(option("initial"), initial, STARTS)
    if carry_over and given.get("classes") is not None:
        remedy = f"leave out {option('carry_over', True)} for each interval's steady state, or {option('classes')}"
        raise Refusal(f"a changing load is not solved with priority classes: {remedy}")
    if initial is not None and not carry_over:
        raise ValueError(f"{option('initial')} says how a day starts: give {option('carry_over', True)} too")
    return CallModel(
        handle_times=service
        or of_family(family, 1, non_negative("service_cv", 1 if service_cv is None else service_cv)),
        patience=one_patience(patience, patience_cv),
        initial=(initial or EMPTY) if carry_over else None,
    )
