"""A Dask cluster: reaching it, and noticing when it cannot do the work."""

import contextlib
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any

from qjax.errors import QjaxWarning

_RETRIES = 3
_PATIENCE_SECONDS = 60.0  # with no worker, and none on its way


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
            warnings.warn(f"the cluster has no workers, so the sweep waits: {remedy}", QjaxWarning, stacklevel=2)
        # A cluster that the client manages may have asked a batch system for workers, which can take hours.
        if not getattr(self.client.cluster, "plan", None) and time.monotonic() - self.empty_since > _PATIENCE_SECONDS:
            raise ValueError(f"the cluster has had no workers for {_PATIENCE_SECONDS:g} s: {remedy}, and sweep again")


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Workers]:
    """Yield the workers of a client, a scheduler's address, or "local"."""
    try:
        import distributed
    except ImportError:
        raise ValueError('cluster needs Dask: install the extra with pip install ".[cluster]"') from None
    with contextlib.ExitStack() as stack:
        if cluster == "local":
            settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": None}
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
