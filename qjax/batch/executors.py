"""Running the parts of a sweep, in threads or on a Dask cluster, with a bounded number in flight."""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qjax.batch.job import Job
from qjax.batch.sources import Part, SolvedPart, Study, solve_part
from qjax.engine.journal import Journal, recording
from qjax.errors import warn
from qjax.numerics.devices import SHARE_THE_GPU, find_devices, is_accelerator

_RETRIES = 3  # A part whose worker has died is tried this many times more.
_PATIENCE_SECONDS = 60.0  # A sweep waits this long for a cluster that has no worker, and none on its way.

_IDLE_SECONDS = 2.0  # The cluster is checked after this long without a finished part.


class Workers:
    """The workers behind a client."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.submit = client.get_executor(pure=False, retries=_RETRIES).submit
        self.empty_since: float | None = None

    def width(self) -> int:
        """Return how many parts to keep in flight."""
        return 2 * sum(self.client.nthreads().values()) + 2

    def watch(self) -> None:
        """Warn once there is no worker, and raise if that lasts."""
        if self.client.nthreads():
            self.empty_since = None
            return
        address = self.client.scheduler.address
        remedy = f"start one with `dask worker {address} --nthreads 1 --memory-limit 0`"
        if self.empty_since is None:
            self.empty_since = time.monotonic()
            warn(f"the cluster has no workers, so the sweep waits: {remedy}")
        # A cluster that the client manages may have asked a batch system for workers, which can take hours.
        if not getattr(self.client.cluster, "plan", None) and time.monotonic() - self.empty_since > _PATIENCE_SECONDS:
            raise ValueError(f"the cluster has had no workers for {_PATIENCE_SECONDS:g} s: {remedy}, and sweep again")


def _local_workers(device: str | None) -> dict[str, Any]:
    """Return the number of local workers and their environment. One fills all GPUs, and plans for their memory."""
    if is_accelerator(device):
        return {"n_workers": 1, "env": SHARE_THE_GPU}
    return {"n_workers": 2, "env": {"JAX_PLATFORMS": "cpu"}}


@contextlib.contextmanager
def connected(cluster: Any, device: str | None = None) -> Iterator[Workers]:
    """Yield the workers of a client, a scheduler's address, or "local"."""
    try:
        import distributed
    except ImportError:
        raise ValueError('cluster needs Dask: install the extra with pip install ".[cluster]"') from None
    with contextlib.ExitStack() as stack:
        if cluster == "local":
            settings = {"threads_per_worker": 1, "memory_limit": None} | _local_workers(device)
            address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            local = distributed.LocalCluster(silence_logs=logging.CRITICAL, **settings, **address)
            cluster = stack.enter_context(local)
        if not isinstance(cluster, distributed.Client):
            try:
                cluster = stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
            except (OSError, TypeError, ValueError) as error:
                raise ValueError(f"cluster {cluster!r} is not a Dask scheduler that answers: {error}") from None
        try:
            yield Workers(cluster)
        except distributed.KilledWorker:
            remedy = "start the workers with --memory-limit 0, or on larger machines, and sweep again"
            raise MemoryError(f"each worker that took a part died, most likely for lack of memory: {remedy}") from None


def part_rows(study: Study, wanted: int) -> int:
    """Return a part's size near `wanted` that keeps the rows that share their work together."""
    return max(wanted // study.run, 1) * study.run if study.run <= 2**16 else wanted


def _as_finished(
    submit: Callable, numbers: Sequence[int], width: Callable[[], int], idle: Callable[[], None] = lambda: None
) -> Iterator[tuple]:
    """Yield each number with its result. `idle` is called now and then while nothing finishes."""
    waiting, running = iter(numbers), dict[Any, int]()
    try:
        while True:
            for number in itertools.islice(waiting, max(width() - len(running), 0)):
                running[submit(number)] = number
            if not running:
                return
            done = concurrent.futures.wait(list(running), timeout=_IDLE_SECONDS, return_when="FIRST_COMPLETED").done
            if not done:
                idle()
            for future in done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def solved_parts(
    study: Study,
    size: int,
    numbers: Sequence[int],
    cluster: Any,
    advance: Callable[[int], None],
    journals: dict[int, Journal],
) -> Iterator[tuple[int, SolvedPart]]:
    """Yield each of these parts with its result, in the order in which they finish.

    `journals` has those of the parts that were begun before, and gets one for each part that is begun in this process.
    """
    job = dataclasses.replace(study.job, options=dataclasses.replace(study.job.options, job_size=study.rows))

    def task(number: int) -> tuple[Part, Job, int, bool]:
        return study.part(number * size, min((number + 1) * size, study.rows)), job, number, study.rows <= size

    def solve_here(number: int) -> SolvedPart:
        with recording(journals.setdefault(number, Journal())):
            return solve_part(*task(number), advance)

    if cluster is not None:
        with connected(cluster, job.device) as workers:
            submitted = _as_finished(
                lambda n: workers.submit(solve_part, *task(n)), numbers, workers.width, workers.watch
            )
            for number, solved in submitted:
                advance(len(solved.frame))
                yield number, solved
    elif len(numbers) <= 1:
        yield from ((number, solve_here(number)) for number in numbers)
    else:
        # With two parts under way, one's Python overlaps the other's compiled calls.
        width = max(2, len(find_devices(study.job.device)))
        pool = concurrent.futures.ThreadPoolExecutor(width)
        try:
            yield from _as_finished(
                lambda n: pool.submit(contextvars.copy_context().run, solve_here, n), numbers, lambda: width
            )
        finally:  # a part that is still under way ends with its present chunk, and is not waited for
            for journal in list(journals.values()):
                journal.close()
            pool.shutdown(wait=False, cancel_futures=True)
