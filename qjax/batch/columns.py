"""The columns that describe a queue: their names, their rules, and the queues that they make."""

import enum
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qjax import limits, validation
from qjax.distributions.continuous import FAMILIES, lognormal_moments, of_family
from qjax.distributions.families import BY_BUSY, LoadDependentService
from qjax.distributions.laws import Law
from qjax.distributions.moments import SKEWNESS, from_moments, phases_for, three_moment_form
from qjax.errors import Status
from qjax.model.queue import SIDES, Queue
from qjax.numerics.arrays import Array
from qjax.units import Unit
from qjax.validation import NON_NEGATIVE, POSITIVE, POSITIVE_OR_ENDLESS, whole

CONTINUOUS = (
    "arrival_rate",
    "load",
    "arrival_cv",
    "arrival_skewness",
    "service_mean",
    "service_cv",
    "service_skewness",
    "patience",
    "patience_cv",
)
FAMILY = "service_family"  # This column holds places in `FAMILY_NAMES`, or -1 for a name that is unknown.
FAMILY_NAMES = (None, *FAMILIES)
ROOMS = ("capacity", "waiting_room", "capacity_per_server")
PERCENTILES = ("service_median", "service_p95")  # These give a lognormal service, in place of its mean and its cv.
NUMBERS = (*CONTINUOUS, *PERCENTILES, "servers", *ROOMS, "sources", "answer_within")
WHOLE_NUMBERS = ("servers", "capacity", "waiting_room", "sources")
ENDLESS = (*ROOMS, "sources", "patience")  # In these columns, no value means no limit.
DURATIONS = ("service_mean", *PERCENTILES, "patience", "answer_within")
_RULES = {name: whole(validation.LEAST[name], endless=name in ENDLESS) for name in WHOLE_NUMBERS} | {
    "capacity_per_server": POSITIVE_OR_ENDLESS,
    "patience": validation.PATIENCE,
    **dict.fromkeys(("answer_within", "arrival_cv", "service_cv", "patience_cv"), NON_NEGATIVE),
}  # any other number must be positive
_FEW_PHASES = 16  # A batch pads laws of up to this many phases to one size.
_FUNCTION_PHASES = 16  # A law that reads the state is taken to have this many phases, to size its batches.
INPUT_UNITS = dict.fromkeys(DURATIONS, Unit.TIME) | {"arrival_rate": Unit.RATE}

Columns = dict[str, Any]  # arrays, some of which may be traced
Laws = Mapping[str, Mapping[Any, Law | Callable]]  # for each side that has them, the laws by label


class Fault(NamedTuple):
    """The rows of a table that break a rule, and the message for them."""

    rows: Array  # a mask
    message: str
    status: Status = Status.INVALID


def family_codes(names: Iterable[Any]) -> np.ndarray:
    """Return the column `FAMILY` for these names. An empty one stands for `from_moments`."""
    plain = (name.strip().lower() or None if isinstance(name, str) else None for name in names)
    return np.array([FAMILY_NAMES.index(name) if name in FAMILY_NAMES else -1 for name in plain], np.int64)


def check_names(names: set[str], laws: Laws, by_busy: bool, exclusive: bool) -> None:
    """Refuse a set of inputs that cannot describe a queue. Unless `exclusive`, each row picks among alternatives."""
    if not names.isdisjoint(PERCENTILES):
        others = names & {"service_mean", "service_cv", "service_skewness", FAMILY}
        if others or by_busy or "service" in laws or not names.issuperset(PERCENTILES):
            raise ValueError(
                f"{' and '.join(PERCENTILES)} give the whole service law: give both, and no other of its inputs"
            )
        names = names | {"service_mean"}
    if by_busy and ("service_mean" in names or any(map(callable, laws.get("service", {}).values()))):
        raise ValueError(
            f"{BY_BUSY} gives the mean of a service: leave out service_mean, or a law that reads the state"
        )
    names = names | {"service_mean"} if by_busy else names
    missing = [
        f"{' or '.join(needed)} is missing" + (f", and no {side} law is given" if side else "")
        for needed, side in ((("servers",), ""), (("arrival_rate", "load"), "arrival"), (("service_mean",), "service"))
        if not names.intersection(needed) and side not in laws
    ]
    if missing:
        raise ValueError("; ".join(missing))
    for alternatives in (("arrival_rate", "load"), ROOMS) if exclusive else ():
        if len(given := [name for name in alternatives if name in names]) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
    if "patience_cv" in names and "patience" not in names:
        raise ValueError("patience_cv needs patience, as a mean and not as a law")
    for side, choices in laws.items():
        fixed = {f"{side}_cv", f"{side}_skewness", f"{side}_family"}
        if any(map(callable, choices.values())):
            fixed |= {"load", "arrival_rate" if side == "arrival" else "service_mean"}
        if clash := sorted(names & fixed):
            raise ValueError(f"{clash[0]} cannot be combined with this {side} law, which already fixes it")


def with_lognormal_moments(columns: Columns) -> Columns:
    """Return the columns with the mean, the cv and the family that any `PERCENTILES` stand for."""
    if "service_mean" in columns or not columns.keys() >= set(PERCENTILES):
        return columns
    with np.errstate(all="ignore"):
        mean, cv = lognormal_moments(*(columns[name] for name in PERCENTILES))
    family = np.full(len(mean), FAMILY_NAMES.index("lognormal"))
    return columns | {"service_mean": mean, "service_cv": cv, FAMILY: family}


def with_defaults(columns: Columns) -> Columns:
    """Return the columns with their empty cells filled, where an empty cell has a meaning."""
    defaults = dict.fromkeys(("arrival_cv", "service_cv", "patience_cv"), 1.0) | dict.fromkeys(
        ("sources", "patience"), np.inf
    )
    filled = {
        name: np.where(np.isnan(columns[name]), fill, columns[name])
        for name, fill in defaults.items()
        if name in columns
    }
    return columns | filled


def capacity_of(columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's capacity, and whether its ways of giving one disagree."""
    servers, missing = columns["servers"], np.full(np.shape(columns["servers"]), np.nan)
    ways = np.stack(
        [
            columns.get("capacity", missing),
            columns.get("waiting_room", missing) + servers,
            np.ceil(columns.get("capacity_per_server", missing) * servers - 1e-9),
        ]
    )
    least = np.fmin.reduce(ways)
    return np.where(np.isnan(least), np.inf, least), np.fmax.reduce(ways) > least


def faults(columns: Columns, laws: Laws, blanks: bool) -> Iterator[Fault]:
    """Yield the rows that describe no queue. With `blanks`, NaN is an empty cell; without, it is a mistake."""
    if columns.keys() >= set(PERCENTILES):
        median, p95 = (columns[name] for name in PERCENTILES)
        yield Fault(~((median > 0) & (p95 > median)), "service_median must be positive, and service_p95 above it")
    for name in NUMBERS:
        if name not in columns or name.endswith("skewness"):
            continue
        value, side = columns[name], "service" if name == "service_mean" else "arrival"
        rule = _RULES.get(name, POSITIVE)
        optional = name in ROOMS or (name in ("arrival_rate", "load", "service_mean") and side in laws)
        optional |= name in ("arrival_rate", "load") and {"arrival_rate", "load"} <= set(columns)
        empty = np.isnan(value) & (blanks and optional)
        yield Fault(~(rule.holds(value) | empty), f"{name} must be {rule.text}")
    if {"arrival_rate", "load"} <= set(columns):
        has_rate, has_load = np.isfinite(columns["arrival_rate"]), np.isfinite(columns["load"])
        has_none = ~has_rate & ~has_load & ("arrival" not in laws)
        yield Fault((has_rate & has_load) | has_none, "give one of arrival_rate and load")
    capacity, disagree = capacity_of(columns)
    yield Fault(disagree, "capacity and waiting_room disagree")
    holds = validation.HOLDS_THE_SERVERS
    yield Fault(~holds.holds(capacity, columns["servers"]), f"capacity must be {holds.text}")
    sources = columns.get("sources", np.full_like(capacity, np.inf))
    if "load" in columns:
        yield Fault((sources < np.inf) & np.isfinite(columns["load"]), "with sources, give arrival_rate, not load")
    yield Fault(
        columns["servers"] > limits.SERVERS, f"servers is past the limit of {limits.SERVERS:,}", Status.TOO_LARGE
    )
    for name, value in (("capacity", capacity), ("sources", sources)):
        large = (value > limits.CAPACITY) & (value < np.inf)
        yield Fault(large, f"{name} is past the limit of {limits.CAPACITY:,}: leave it unlimited", Status.TOO_LARGE)
    if FAMILY in columns:
        yield Fault(columns[FAMILY] < 0, f"{FAMILY} must be {', '.join(FAMILIES)} or empty")
        has_skewness = ~np.isnan(columns.get("service_skewness", np.nan))
        yield Fault((columns[FAMILY] > 0) & has_skewness, f"{FAMILY} fixes the skewness: give only one of them")
    for side in (*SIDES, "patience"):
        cv = columns.get(f"{side}_cv", np.ones_like(capacity))
        way = f"needs more than {limits.PHASES} phases: use at least {limits.PHASES**-0.5:g}, or 0"
        yield Fault((phases_for(cv) > limits.PHASES) & (cv > 0), f"{side}_cv {way}", Status.TOO_LARGE)
        if (skewness := columns.get(f"{side}_skewness")) is not None:
            yield Fault(
                ~((SKEWNESS.holds(skewness, cv) & (cv > 0)) | np.isnan(skewness)),
                f"{side}_skewness must be {SKEWNESS.text}",
            )


class _Form(enum.IntEnum):
    """The ways in which a row's law is built. Laws of different forms cannot share a batch."""

    GIVEN = enum.auto()
    CONSTANT = enum.auto()
    FEW_PHASES = enum.auto()  # of any cv, padded to one size
    STEADY = enum.auto()  # from a cv below 1
    VARIABLE = enum.auto()
    THREE_MOMENTS = enum.auto()


class _LawKinds(NamedTuple):
    """What must agree between the laws of one side in a batch, with one entry a row."""

    form: np.ndarray
    phases: np.ndarray
    variant: np.ndarray  # a given law's place among the labels; for three moments, the phases that are always passed


def _three_moment_phases(cv: float, skewness: float) -> tuple[int, int]:
    """Return all the phases of a law with these moments, and those that are always passed. Zeros if there is no law."""
    try:
        always, optional, _ = three_moment_form(cv, skewness)
    except ValueError:
        return 0, 0
    return always + optional, always


def _law_kinds(columns: Columns, laws: Laws, side: str, mixed: bool) -> _LawKinds:
    """Return the kind of each row's law on one side."""
    count = len(columns["servers"])
    if side in laws:
        sizes = np.array([getattr(law, "_size", _FUNCTION_PHASES) for law in laws[side].values()])
        return _LawKinds(form=np.full(count, _Form.GIVEN), phases=sizes[columns[side]], variant=columns[side])
    cv, skewness = columns.get(f"{side}_cv", np.ones(count)), columns.get(f"{side}_skewness", np.full(count, np.nan))
    phases = np.array(phases_for(np.where(cv > 0, cv, 1)), np.int64)
    is_padded = mixed & (phases <= _FEW_PHASES) & (cv > 0)
    form = np.select([cv == 0, is_padded, cv < 1], [_Form.CONSTANT, _Form.FEW_PHASES, _Form.STEADY], _Form.VARIABLE)
    phases[is_padded] = phases.max(where=is_padded, initial=1)
    variant = np.zeros(count, np.int64)
    if (has_third := ~np.isnan(skewness)).any():
        pairs, labels = np.unique(np.column_stack([cv, skewness])[has_third], axis=0, return_inverse=True)
        form[has_third] = _Form.THREE_MOMENTS
        phases[has_third], variant[has_third] = np.array([_three_moment_phases(*pair) for pair in pairs])[labels].T
    return _LawKinds(form, phases, variant)


class RowKinds(NamedTuple):
    """What decides which rows one batched `Queue` can hold, and how many of them."""

    keys: list[np.ndarray]  # columns in which all those rows agree
    law_numbers: np.ndarray  # about how many numbers each row's two laws have


def kinds(columns: Columns, laws: Laws, mixed: bool) -> RowKinds:
    """Return the kind of each row.

    If `mixed`, laws with a few phases are one kind, and the engine tells them apart. Under a derivative it cannot.
    """
    arrival, service = (_law_kinds(columns, laws, side, mixed) for side in SIDES)
    ones = np.ones(len(columns["servers"]))
    family = columns.get(FAMILY, np.zeros(len(ones)))
    cv_of_a_family = np.where(family > 0, columns.get("service_cv", ones), 0)  # each of which is fitted by itself
    patience_cv = columns.get("patience_cv", ones)
    optional = ("arrival_rate", "load", "service_mean", "sources", "patience")
    is_given = [np.isfinite(columns[name]) for name in optional if name in columns]
    keys = [*arrival, *service, family, cv_of_a_family, patience_cv == 0, np.sign(patience_cv - 1), *is_given]
    return RowKinds([*keys, np.isfinite(capacity_of(columns)[0])], arrival.phases**2 + service.phases**2)


def queue_of(columns: Columns, laws: Laws, means_by_busy: tuple[float, ...] = (), **fixed: Any) -> Queue:
    """Return rows of one kind as a batch. Columns that these rows leave empty are absent; the others may be traced."""

    def law(side: str, mean: Any) -> Any:
        if side not in laws:
            family = FAMILY_NAMES[columns[FAMILY][0]] if side == "service" and FAMILY in columns else None
            return of_family(family, mean, columns.get(f"{side}_cv", 1.0), columns.get(f"{side}_skewness"))
        given = list(laws[side].values())[columns[side][0]]
        return given if mean is None or callable(given) else given.with_mean(mean)

    mean, servers = columns.get("service_mean"), columns["servers"]
    service = law("service", 1.0 if means_by_busy else mean)
    if means_by_busy:
        service = LoadDependentService(service, means_by_busy, servers)
        mean = service.mean_while(servers)
        if fixed.get("steady_from") is None and not any(map(callable, laws.get("arrival", {}).values())):
            fixed["steady_from"] = 0
    if "load" in columns:
        gap = (service.mean if mean is None else mean) / (columns["load"] * servers)
    else:
        gap = 1 / columns["arrival_rate"] if "arrival_rate" in columns else None
    extras: dict[str, Any] = {name: columns.get(name) for name in ("sources", "patience")}
    if extras["patience"] is not None and "patience_cv" in columns:
        extras["patience"] = from_moments(extras["patience"], columns["patience_cv"])
    extras |= {name: value for name, value in fixed.items() if value is not None}
    return Queue(law("arrival", gap), service, servers, capacity_of(columns)[0], **extras)
