"""A line on the terminal that tells what a long job is doing."""

import contextlib
import dataclasses
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

from qjax.numerics.jax_compat import watching_compilations

_QUIET_SECONDS = 1.0  # Nothing is shown for this long.
_TICK_SECONDS = 0.25  # The line is updated this often.
_ERASE = "\x1b[K"  # This erases to the end of the line.
# A forecast needs this share of the rows. The first wait for the compiler, and say little of the rest.
_SHARE_TO_FORECAST = 0.1


@dataclasses.dataclass
class _Rows:
    total: int
    done: int
    first: tuple[float, int] | None = None  # the time of the first count, and `done` after it

    def __str__(self) -> str:
        counted = f"{self.done:,} of {self.total:,} rows"
        if self.first is None or self.done - self.first[1] < _SHARE_TO_FORECAST * (self.total - self.first[1]):
            return counted
        pace = (time.monotonic() - self.first[0]) / max(self.done - self.first[1], 1)
        return f"{counted}, about {pace * (self.total - self.done):.0f} s left"


@dataclasses.dataclass
class _Line:
    """What the line says, and whether it stands on the screen."""

    doing: str = ""
    rows: _Rows | None = None
    compilations: int = 0  # under way
    shown: bool = False

    def parts(self) -> list[str]:
        return [str(part) for part in ("compiling" if self.compilations else "", self.rows, self.doing) if part]


_line = _Line()
_in_use = threading.Lock()  # the outermost task owns the line
_writing = threading.RLock()


def note(doing: str) -> None:
    """Set the end of the line. Users' text does not belong there."""
    _line.doing = doing


def _count_compilations(change: int) -> None:
    with _writing:
        _line.compilations = max(_line.compilations + change, 0)


@contextlib.contextmanager
def out_of_the_way() -> Iterator[None]:
    """Keep the line off the screen while something else is printed."""
    with _writing:
        if _line.shown:
            print(_ERASE, end="", file=sys.stderr, flush=True)
            _line.shown = False
        yield


def _show(task: str, done: threading.Event) -> None:
    start, pause = time.monotonic(), _QUIET_SECONDS
    while not done.wait(pause):
        text = f"{task}, {time.monotonic() - start:.0f} s: {'; '.join(_line.parts())}".removesuffix(": ")
        with _writing:  # the cursor goes back to the start, so that a warning takes the line's place
            print(text[: shutil.get_terminal_size().columns - 1], end=f"{_ERASE}\r", file=sys.stderr, flush=True)
            _line.shown = True
        pause = _TICK_SECONDS


@contextlib.contextmanager
def working(task: str) -> Iterator[None]:
    """Show the task on a terminal while the block runs long, with the latest note and whether JAX is compiling."""
    if not (sys.stderr and sys.stderr.isatty() and _in_use.acquire(blocking=False)):
        yield
        return
    _line.doing, _line.compilations = "", 0
    done = threading.Event()
    shower = threading.Thread(target=_show, args=(task, done), daemon=True)
    shower.start()
    try:
        with watching_compilations(_count_compilations):
            yield
    finally:
        done.set()
        shower.join()
        with out_of_the_way():
            _in_use.release()


@contextlib.contextmanager
def counting(total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts solved rows, which the line shows."""
    rows = _line.rows = _Rows(total=total, done=done)

    def advance(count: int) -> None:
        with _writing:
            rows.done += count
            rows.first = rows.first or (time.monotonic(), rows.done)

    try:
        with working("Solving"):
            yield advance
    finally:
        _line.rows = None
