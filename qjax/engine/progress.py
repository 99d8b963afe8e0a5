"""A line on the terminal that tells what a long solve is doing."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator

_QUIET_SECONDS = 2.0  # before anything is shown
_TICK_SECONDS = 0.25
_ERASE = "\x1b[K"  # to the end of the line

_in_use = threading.Lock()  # the outermost task owns the line
_doing = ""


def on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def note(doing: str) -> None:
    global _doing
    _doing = doing


def _show(task: str, done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(_QUIET_SECONDS):
        return
    while not done.is_set():
        line = f"{task}, {time.monotonic() - start:.0f} s: {_doing}"[: shutil.get_terminal_size().columns - 1]
        # The cursor goes back to the start, so that a warning takes the line's place.
        print(f"{line}{_ERASE}", end="\r", file=sys.stderr, flush=True)
        done.wait(_TICK_SECONDS)
    print(_ERASE, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def working(task: str | None) -> Iterator[None]:
    """Show the task and the latest note while the block runs long. A task of None keeps the line free for a bar."""
    if not (on_terminal() and _in_use.acquire(blocking=False)):
        yield
        return
    done = threading.Event()
    shower = threading.Thread(target=_show if task else None, args=(task, done), daemon=True)
    shower.start()
    try:
        yield
    finally:
        done.set()
        shower.join()
        _in_use.release()
