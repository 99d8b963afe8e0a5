"""The customers of a user's log, read for a replay."""

from typing import NamedTuple

from qjax.arguments.files import FileArguments
from qjax.arguments.plans import ReplayArguments
from qjax.model.class_names import ClassNames, log_classes
from qjax.simulation.bootstrap import Log, log_of
from qjax.tables import logs
from qjax.tables.classes import class_ranks
from qjax.tables.log_units import LogUnits
from qjax.tables.sheet import Dialect
from qjax.validation import positive


class ReadLog(NamedTuple):
    """A log's customers, and how they were read."""

    customers: Log
    classes: ClassNames
    unit: str | None  # of their times: "seconds", a heading's unit, or None for the user's own
    remarks: tuple[str, ...]  # sentences on what was read, and on its load


def read_customers(given: ReplayArguments, file: FileArguments | None = None, meets_seconds: bool = False) -> ReadLog:
    """Return the customers in two columns of a log. `meets_seconds` says that a target's time has a unit."""
    classes = log_classes(given.classes, given.class_column)
    names = [given.arrivals, given.durations, given.class_column]
    sheet = logs.read_log(given.log, names, Dialect.among(given, file or FileArguments()), given.where)
    ranks = class_ranks(sheet, given.class_column, classes)
    units = LogUnits(given.unit, given.scale, meets_seconds)
    times, services = logs.trace(sheet, given.arrivals, given.durations, units)
    log = log_of(times.values.to_numpy(float), services.values.to_numpy(float), ranks)
    if given.growth is not None:
        log = log._replace(arrivals=log.arrivals / positive("growth", given.growth))
        sheet.notes.append(f"arrivals {given.growth:g} times as close together")
    load = logs.load_statement(len(log.arrivals), log.arrivals[-1], log.services.mean(), times.unit)
    return ReadLog(log, classes, times.unit, (sheet.summary(), load))
