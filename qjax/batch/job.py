"""What to compute for each row of a sweep."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qjax.arguments.queues import QuantileArguments
from qjax.batch.columns import CONTINUOUS, Laws
from qjax.distributions.families import check_means
from qjax.distributions.laws import Law
from qjax.engine.selection import require_answerable
from qjax.errors import option, unknown
from qjax.metrics.measures import METRICS, UNITS
from qjax.metrics.queries import QUANTILE
from qjax.model.class_names import NO_CLASSES, ClassNames
from qjax.model.queue import SIDES
from qjax.solvers.options import Options
from qjax.tables.laws import find_law
from qjax.units import Unit, parse_quantity

# A table has these for each class.
CLASS_COLUMNS = ("mean_wait", "mean_response", "mean_in_queue", "abandon_probability")


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything but the rows. It is sent to workers, so it holds plain data."""

    options: Options
    laws: Laws
    quantiles: Mapping[str, tuple[float, ...]]  # that were asked for, under "wait" and "response"
    means_by_busy: tuple[float, ...] = ()
    gradients: tuple[str, ...] = ()
    when_full: str = "lose"
    steady_from: int | None = None
    device: str | None = None
    patience: Any = None  # a law for all rows, in place of a column of means
    blanks: bool = True  # whether NaN is an empty cell, or a mistake
    classes: ClassNames = NO_CLASSES  # into which every row's arrivals are split
    class_times: tuple[float, ...] = ()  # of each class's service level, in place of a column `answer_within`

    @property
    def settles(self) -> frozenset[str]:
        """The inputs that the job gives all its rows in a form that no column can hold."""
        given = {"patience": self.patience is not None, "answer_within": len(self.class_times) > 0}
        return frozenset(name for name, is_given in given.items() if is_given)

    def outputs(self, names: Any) -> list[str]:
        """Return the metrics computed for rows with these inputs: those of all arrivals, and then each class's."""
        return [*METRICS, *self.answers(names), *self.class_outputs(names)]

    def answers(self, names: Any) -> list[str]:
        """Return the outputs that are points of a distribution."""
        quantiles = [quantile_name(time, q) for time, given in self.quantiles.items() for q in given]
        return ["service_level", *quantiles] if "answer_within" in {*names, *self.settles} else quantiles

    def class_outputs(self, names: Any) -> list[str]:
        metrics = (*CLASS_COLUMNS, *self.answers(names))
        return [column for name in metrics for column in self.classes.columns(name)]

    def units(self, columns: Iterable[str]) -> dict[str, Unit]:
        """Return the units of these columns of the result."""
        quantiles = [quantile_name(time, q) for time, given in self.quantiles.items() for q in given]
        known = self.classes.with_columns(UNITS | dict.fromkeys(quantiles, Unit.TIME))
        slopes = [f"d_{metric}_d_{name}" for metric in self.gradients for name in CONTINUOUS]
        return {name: unit for name, unit in (known | dict.fromkeys(slopes, Unit.NUMBER)).items() if name in columns}

    def check_gradients(self, names: Any) -> None:
        for metric in self.gradients:
            if metric not in self.outputs(names):
                raise unknown("metric in gradients", metric, self.outputs(names))


def quantile_name(time: str, q: float) -> str:
    return f"{time}_p{100 * q:.10g}"


def listed(value: Any) -> tuple:
    """Return nothing, one value or several as a tuple without repeats."""
    return () if value is None else tuple(dict.fromkeys(np.ravel(value).tolist()))


def asked_quantiles(given: QuantileArguments, classes: ClassNames) -> dict[str, tuple[float, ...]]:
    """Return the quantiles that the user has asked for, under "wait" and "response"."""
    by_time = {"wait": listed(given.wait_quantiles), "response": listed(given.response_quantiles)}
    asked = {time: tuple(QUANTILE.check(f"{time}_quantiles", each).tolist()) for time, each in by_time.items() if each}
    require_answerable(classes.features, [f"{time}_quantile" for time in asked])
    return asked


def means_by_busy(given: Any) -> tuple[float, ...]:
    """Return the mean service times in a list, or in text such as 10,12s,15s. None gives none."""
    name = option("service_mean_by_busy")
    if isinstance(given, str):
        given = [parse_quantity(name, each) for each in given.split(",")]
    return () if given is None else check_means(given, name)


def named_laws(**given: Any) -> Laws:
    """Return each side's laws by label. One law alone has the label None, and gets no column."""

    def checked(side: str, law: Any) -> Any:
        law = find_law(law) if isinstance(law, str | os.PathLike) else law
        if not (isinstance(law, Law) or callable(law)):
            raise ValueError(
                f"{side} must be a law, a preset's name, a law's file, or a dict from label to law, not {law!r}"
            )
        if getattr(law, "_batch_shape", ()):
            raise ValueError(f"{side} must be one law, not a batch: use a dict from label to law")
        return law

    laws = {}
    for side in SIDES:
        choices = given.get(side)
        if isinstance(choices, list | tuple):
            choices = {law if isinstance(law, str) else place: law for place, law in enumerate(choices)}
        if choices is not None:
            choices = choices if isinstance(choices, Mapping) else {None: choices}
            laws[side] = {label: checked(side, law) for label, law in choices.items()}
    return laws
