"""Running the parts of a study, here or on a Dask cluster, with a bounded number in flight."""

import concurrent.futures
import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from qjax.batch.job import Job
from qjax.batch.part import Part, Study, solve_part
from qjax.engine.progress import on_terminal, working

_RETRIES = 3


def part_rows(study: Study, wanted: int) -> int:
    """Return a part's size near `wanted` that keeps the rows that share their work together."""
    return max(wanted // study.run, 1) * study.run if study.run <= 2**16 else wanted


@contextlib.contextmanager
def progress_bar(total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts rows. On a terminal they are shown on standard error."""
    if not on_terminal():
        yield lambda rows: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with working(None), Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Solving", total=total, completed=done)
        yield lambda rows: bar.advance(task, rows)


@contextlib.contextmanager
def _client(cluster: Any) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise ValueError('cluster needs Dask: install the extra with pip install ".[cluster]"') from None
    if isinstance(cluster, distributed.Client):
        yield cluster
        return
    with contextlib.ExitStack() as stack:
        if cluster == "local":
            settings = {
                "n_workers": 2,
                "threads_per_worker": 1,
                "memory_limit": None,
                "dashboard_address": "127.0.0.1:0",
            }
            cluster = stack.enter_context(
                distributed.LocalCluster(host="127.0.0.1", silence_logs=logging.CRITICAL, **settings)
            )
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise ValueError(f"cluster {cluster!r} is not a Dask scheduler that answers: {error}") from None
        yield client


def _as_finished(submit: Callable, numbers: Sequence[int], width: Callable[[], int]) -> Iterator[tuple]:
    waiting, running = iter(numbers), dict[Any, int]()
    try:
        while True:
            for number in itertools.islice(waiting, max(width() - len(running), 0)):
                running[submit(number)] = number
            if not running:
                return
            for future in concurrent.futures.wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def solved_parts(
    study: Study, size: int, numbers: Sequence[int], cluster: Any, advance: Callable[[int], None]
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield each of these parts with its result, in the order in which they finish."""

    def task(number: int) -> tuple[Part, Job, bool]:
        return study.part(number * size, min((number + 1) * size, study.rows)), study.job, study.rows <= size

    if cluster is not None:
        with _client(cluster) as client:
            pool = client.get_executor(pure=False, retries=_RETRIES)

            def width() -> int:
                return 2 * sum(client.nthreads().values()) + 2

            for number, frame in _as_finished(lambda n: pool.submit(solve_part, *task(n)), numbers, width):
                advance(len(frame))
                yield number, frame
    elif len(numbers) <= 1:
        yield from ((number, solve_part(*task(number), advance)) for number in numbers)
    else:
        # With two parts under way, one's Python overlaps the other's compiled calls.
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            yield from _as_finished(lambda n: pool.submit(solve_part, *task(n), advance), numbers, lambda: 2)
