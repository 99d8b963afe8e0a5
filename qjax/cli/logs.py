"""The commands that read a log: `qjax fit`, `qjax check` and `qjax profile`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import typer

import qjax
from qjax.arguments import Text, declared
from qjax.arguments.files import (
    FORMATS,
    CheckArguments,
    FileArguments,
    PhaseArguments,
    ProfileArguments,
    SampleArguments,
    ScaleArguments,
    UnitArguments,
)
from qjax.arguments.plans import ReplayArguments
from qjax.batch.single import Record
from qjax.cli.arguments import has_seconds
from qjax.cli.flags import JsonOutput, TableOutput
from qjax.cli.output import say, show_record, show_table
from qjax.tables.files import check_writable
from qjax.tables.laws import as_record

if TYPE_CHECKING:
    from qjax.tables.logs import Sample


class SampleReading(SampleArguments, ScaleArguments, UnitArguments, FileArguments):
    """How to read one column of a log."""

    def sample(self, context: typer.Context, file: Path) -> "Sample":
        """Return that column of a file, as durations or as points in time."""
        from qjax.tables.log_units import LogUnits
        from qjax.tables.logs import read_log, read_sample
        from qjax.tables.sheet import Dialect

        units = LogUnits(self.unit, self.scale, meets_seconds=has_seconds(context))
        return read_sample(read_log(file, [self.column], Dialect.among(self), self.where), self, units)


class Fitting(PhaseArguments):
    log: Path = declared(f"A log with one call or request a row, in {FORMATS}.", Text.FILE)
    max_phases: int | None = declared("The most phases to choose.", Text.WHOLE, default=None)
    markov: bool = declared("Fit Markov-modulated arrivals, which can come in bursts.", Text.SWITCH, default=False)


class LawOutput(JsonOutput):
    out: Path | None = declared(
        "Save the law as JSON, for --arrival or --service.", Text.PATH, "FILE", default=None, flags=("--out", "-o")
    )


def fit(context: typer.Context, given: Fitting, reading: SampleReading, output: LawOutput) -> None:
    """Fit a law to durations, or to the gaps between time stamps."""
    if output.out is not None:
        check_writable(output.out, source=given.log)
    sample = reading.sample(context, given.log)
    fitted = qjax.fit(
        sample.values,
        given.phases,
        max_phases=given.max_phases,
        timestamps=sample.stamped,
        markov=given.markov,
        unit="seconds" if sample.in_seconds else None,
    )
    say(sample.summary)
    # With the law's own keys in it, the printed JSON is a law's file too.
    values = dict(fitted._rows()) | (as_record(fitted.distribution) if output.as_json else {})
    show_record(Record(values, fitted._units), output.as_json, seconds=sample.in_seconds)
    if output.out is not None:
        qjax.save_law(fitted.distribution, output.out)
        say(f"wrote the law to {output.out}")


def check(context: typer.Context, given: CheckArguments, file: FileArguments, output: JsonOutput) -> None:
    """Set fitted models beside a replay of the log itself, and say which to trust."""
    from qjax.simulation.check import check_customers
    from qjax.simulation.reading import read_customers

    log = read_customers(ReplayArguments.among(given), file, has_seconds(context))
    for remark in log.remarks:
        say(remark)
    table = check_customers(log, given)
    show_table(table, output.as_json, seconds=log.unit == "seconds")
    for conclusion in table.attrs["conclusions"]:
        say(conclusion)


class ProfileOutput(TableOutput):
    patience_out: Path | None = declared(
        "Fit the patience to {waits}, and save its law for {patience}.", Text.PATH, "FILE", default=None
    )


def profile(
    context: typer.Context, given: ProfileArguments, scaling: ScaleArguments, file: FileArguments, output: ProfileOutput
) -> None:
    """Turn a log of calls into a forecast: start, calls and aht."""
    from qjax.tables.datetimes import without_dummy_date
    from qjax.tables.writing import check_target
    from qjax.workforce.profile import profile_of

    out, patience_out = output.out, output.patience_out
    if out is not None:
        check_target(out, source=Path(given.log))
    if patience_out is not None:
        check_writable(patience_out, source=Path(given.log))
        if not (given.waits and given.hung_up) or (out is not None and out.resolve() == patience_out.resolve()):
            raise ValueError("--patience-out needs --waits and --hung-up, and a file of its own")
    table, remarks, seen = profile_of(given, file, scaling.scale)
    for remark in remarks:
        say(remark)
    if np.isfinite(patience := table.attrs.get("patience", np.inf)):
        command = "staff --carry-over" if patience_out else "staff"
        say(f"the mean patience is {patience:.4g} s: give --patience {patience:.4g}s to {command}")
    shown = table if given.typical else table.assign(start=without_dummy_date(table.start))
    show_table(shown, output.as_json, out, seconds=True)
    if patience_out is not None and seen is not None:
        law = seen.patience()
        qjax.save_law(law, patience_out)
        longest = float(np.quantile(seen.seconds[~seen.answered], 0.9))
        gone = f"by which {float(law.cdf(longest)):.0%} would hang up within {longest:.3g} s"
        say(f"wrote a law of the patience, {gone}: give --patience {shlex.quote(str(patience_out))} to staff or assess")
