"""What to compute for each row of a sweep."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax.batch.columns import Laws
from qjax.distributions.laws import Law
from qjax.errors import unknown
from qjax.metrics.measures import METRICS
from qjax.metrics.queries import QUANTILE
from qjax.model.class_names import ClassNames
from qjax.model.queue import SIDES
from qjax.solvers.options import Options
from qjax.tables.laws import find_law

CLASS_COLUMNS = ("mean_wait", "mean_response", "mean_in_queue", "abandon_probability")  # that a table has by class


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything but the rows. It is sent to workers, so it holds plain data."""

    options: Options
    laws: Laws
    quantiles: tuple[float, ...] = ()  # of the wait
    response_quantiles: tuple[float, ...] = ()
    means_by_busy: tuple[float, ...] = ()
    gradients: tuple[str, ...] = ()
    when_full: str = "lose"
    steady_from: int | None = None
    device: str | None = None
    patience: Any = None  # a law for all rows, in place of a column of means
    blanks: bool = True  # whether NaN is an empty cell, or a mistake
    classes: ClassNames | None = None  # into which every row's arrivals are split
    class_times: tuple[float, ...] = ()  # of each class's service level, in place of a column `answer_within`

    def outputs(self, names: Any) -> list[str]:
        """Return the metrics computed for rows with these inputs: those of all arrivals, and then each class's."""
        return [*METRICS, *self.answers(names), *self.class_outputs(names)]

    def answers(self, names: Any) -> list[str]:
        """Return the outputs that are points of a distribution."""
        quantiles = [quantile_name(time, q) for time, given in self.asked_quantiles().items() for q in given]
        return [*["service_level"] * ("answer_within" in names or bool(self.class_times)), *quantiles]

    def class_outputs(self, names: Any) -> list[str]:
        metrics = (*CLASS_COLUMNS, *self.answers(names))
        return [] if self.classes is None else [column for name in metrics for column in self.classes.columns(name)]

    def asked_quantiles(self) -> dict[str, tuple[float, ...]]:
        """Return the quantiles that were asked for, under "wait" and "response"."""
        return {
            time: given for time, given in (("wait", self.quantiles), ("response", self.response_quantiles)) if given
        }

    def check_gradients(self, names: Any) -> None:
        for metric in self.gradients:
            if metric not in self.outputs(names):
                raise unknown("metric in gradients", metric, self.outputs(names))


def quantile_name(time: str, q: float) -> str:
    return f"{time}_p{100 * q:.10g}"


def listed(value: Any) -> tuple:
    """Return nothing, one value or several as a tuple without repeats."""
    return () if value is None else tuple(dict.fromkeys(np.ravel(value).tolist()))


def check_quantiles(time: str, values: Any) -> tuple[float, ...]:
    return tuple(QUANTILE.check(f"{time}_quantiles", listed(values)).tolist())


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
