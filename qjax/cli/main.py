"""The `qjax` command. Each subcommand imports what it needs when it runs, so that `qjax solve` starts fast."""

import contextlib
import errno
import functools
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

import qjax
from qjax.cli import logs, plan, plot, solve, staff
from qjax.cli.flags import GroupedHelp, with_flags
from qjax.cli.output import say
from qjax.errors import SolveError, Status, TargetError, spelling_flags
from qjax.numerics.devices import SHARE_THE_GPU, advising_on_memory
from qjax.numerics.jax_compat import WHOLE_LOOPS
from qjax.progress import working

_log = logging.getLogger(qjax.__name__)

_INTERRUPTED, _CLOSED_PIPE = 130, 141  # A shell gives these exit codes for the two signals.


def _is_a_closed_pipe(error: Exception) -> bool:
    """Return whether a write has failed since its reader has gone. Windows calls that an invalid argument."""
    on_windows = os.name == "nt" and isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return on_windows or isinstance(error, BrokenPipeError)


def _closed_pipe() -> int:
    """Return the exit code for a reader that has gone, as `head` does, and keep Python from writing to it again."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return _CLOSED_PIPE


def _ending_on_a_closed_pipe(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command, with its own exit code for a closed pipe. Typer's is that of a solve that failed."""

    @functools.wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        try:
            command(*arguments, **options)
        except OSError as error:
            if not _is_a_closed_pipe(error):
                raise
            raise typer.Exit(_closed_pipe()) from None

    return guarded


app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    solve.solve,
    solve.sweep,
    plan.dimension,
    plan.optimize,
    staff.staff,
    staff.assess,
    staff.schedule,
    logs.fit,
    logs.check,
    logs.profile,
    plot.plot,
):
    app.command(cls=GroupedHelp)(_ending_on_a_closed_pipe(with_flags(command)))


def configure_jax(arguments: list[str]) -> None:
    """Set the process-wide settings that suit a command, and that an import must leave alone.

    The compiler's flags are part of a cached program's key. So only commands that carry a queue through a day get the
    one that halves their time, and all others share their programs with scripts.
    """
    for name, value in SHARE_THE_GPU.items():
        os.environ.setdefault(name, value)
    flags = os.environ.get("XLA_FLAGS", "")
    if {"--carry-over", "check", "plot"} & set(arguments) and WHOLE_LOOPS.partition("=")[0] not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS}".strip()


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log methods, chunks and compilations, and trace a failure.")
    ] = False,
) -> None:
    """Exact multi-server queues with phase-type times.

    Results go to standard output: rounded on a terminal, and with every digit as CSV in a pipe or with --json.
    """
    if version or context.invoked_subcommand is None:
        print(qjax.__version__ if version else context.get_help())
        raise typer.Exit
    group: Any = context.command
    flags = {
        each.name: (next(flag for flag in each.opts if flag.startswith("--")), *each.secondary_opts)
        for each in group.commands[context.invoked_subcommand].params
        if each.param_type_name == "option"
    }
    context.with_resource(spelling_flags(flags))
    context.with_resource(working(f"qjax {context.invoked_subcommand}"))
    if verbose:
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(logging.Formatter("%(relativeCreated)6d ms  %(message)s"))
        _log.addHandler(handler)
        _log.setLevel(logging.INFO)


@contextlib.contextmanager
def _log_restored() -> Iterator[None]:
    """Undo what --verbose does to the log."""
    handlers, level = list(_log.handlers), _log.level
    try:
        yield
    finally:
        _log.handlers = handlers
        _log.setLevel(level)


def _show_warning(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        say(f"warning: {message}")


@_log_restored()
def run(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code: 2 for a user's mistake, 1 for a solve or a write that failed."""
    try:
        with warnings.catch_warnings(), advising_on_memory():
            warnings.showwarning = functools.partial(_show_warning, set())
            code = typer.main.get_command(app).main(arguments, "qjax", standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
        return code if isinstance(code, int) else 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except Exception as error:
        if _is_a_closed_pipe(error):
            return _closed_pipe()
        usage = hasattr(error, "format_message")  # Typer's own errors have no public base class
        if not (usage or isinstance(error, ValueError | SolveError | OSError | MemoryError)):
            raise
        _log.info("the command failed", exc_info=True)
        say(f"error: {error.format_message() if usage else str(error) or 'out of memory'}")  # type: ignore[attr-defined]
        unconverged = getattr(error, "status", None) == Status.NOT_CONVERGED and not isinstance(error, TargetError)
        system = isinstance(error, OSError | MemoryError) and not isinstance(
            error, FileNotFoundError | PermissionError | NotADirectoryError
        )
        return 1 if unconverged or system else 2


def main() -> None:
    """Run the command in `sys.argv`, and exit with its code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe gets UTF-8, whatever the locale
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    configure_jax(sys.argv[1:])
    code = run()
    if code == _INTERRUPTED:  # all is saved, and Python would wait for threads that are still compiling or solving
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
