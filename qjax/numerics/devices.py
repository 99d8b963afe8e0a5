"""The devices that compiled calls run on, and running many calls side by side."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from qjax.numerics.jax_compat import setting

Item = TypeVar("Item")
Answer = TypeVar("Answer")

SHARE_THE_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Without this, each process reserves 75% of a GPU's memory.
FULL_LANES = 1024  # So many lanes keep an accelerator busy.
_POLL_SECONDS = 0.2  # Ctrl-C is noticed within this time.
_CALLS_AT_ONCE = 4  # One accelerator runs this many calls at once: two parts of a sweep, each with two threads.
_chosen: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("devices", default=None)


def find_devices(name: str | None) -> tuple:
    """Return the local devices called "cpu", "gpu" or "gpu:1"; for None, all of JAX's default kind."""
    if name is None:
        return tuple(jax.local_devices())
    kind, _, number = str(name).lower().partition(":")
    try:
        of_kind = jax.local_devices(backend=kind or "none")
        return (of_kind[int(number)],) if number else tuple(of_kind)
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        hint = " A GPU needs the `cuda` extra and an NVIDIA driver." if kind in ("gpu", "cuda") else ""
        raise ValueError(f"device {name!r} is not available; this machine has {present}.{hint}") from None


@contextlib.contextmanager
def using_devices(name: str | None, turn: int = 0) -> Iterator[None]:
    """Run the solves inside on these devices. Work that is not shared out goes to the one whose turn it is."""
    devices = current_devices() if name is None else find_devices(name)
    first = turn % len(devices)
    token = _chosen.set(devices[first:] + devices[:first])
    try:
        with jax.default_device(devices[first]):
            yield
    finally:
        _chosen.reset(token)


def current_devices() -> tuple:
    """Return the devices that `using_devices` has chosen, or else JAX's default ones."""
    default = setting("jax_default_device")
    return _chosen.get() or (find_devices(default) if default is None or isinstance(default, str) else (default,))


def is_accelerator(name: str | None) -> bool:
    """Return whether the device of this name, or JAX's default one, is a GPU. A named one need not be here."""
    return jax.default_backend() != "cpu" if name is None else str(name).lower().startswith(("gpu", "cuda"))


def _memory(device: Any) -> int | None:
    return None if device.platform == "cpu" else int((device.memory_stats() or {}).get("bytes_limit", 2**32))


def accelerator_bytes() -> int | None:
    """Return what the buffers of one call may take, so that all stay within half the device's memory. None on a CPU.

    This is the only thing that the planning of work knows of a device.
    """
    memory = _memory(current_devices()[0])
    return memory and memory // (2 * _CALLS_AT_ONCE)


class OutOfDeviceMemory(MemoryError, RuntimeError):
    """A compiled call needed more memory than its device had free."""


@contextlib.contextmanager
def advising_on_memory() -> Iterator[None]:
    """Turn JAX's error for a device that is full into one that says what to do."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the latter, from a program's second call on
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        remedy = "solve fewer queues at once, or ones with fewer phases"
        if accelerator_bytes():
            remedy = "close other programs that use the GPU, or set JAX_PLATFORMS=cpu to solve without it"
        raise OutOfDeviceMemory(f"the device ran out of memory: {remedy}") from error


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_threads(function: Callable[[Item], Answer], items: Sequence[Item], threads: int) -> list[Answer]:
    """Return the function of each item. Every thread sees the devices that the caller has chosen."""
    if len(items) <= 1 or threads == 1:
        return [function(item) for item in items]
    return run_interruptibly(function, items, threads)


def run_interruptibly(function: Callable[[Item], Answer], items: Sequence[Item], threads: int = 1) -> list[Answer]:
    """Return the function of each item, from other threads than the caller's, which Ctrl-C can therefore reach."""
    pool, waits = ThreadPoolExecutor(threads), True
    try:
        running = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        answers = []
        for future in running:
            while not wait([future], _POLL_SECONDS).done:  # on Windows, Ctrl-C does not end a wait without a limit
                pass
            answers.append(future.result())
        return answers
    except KeyboardInterrupt:  # a compiled call cannot be stopped, and is not waited for
        waits = False
        raise
    finally:
        pool.shutdown(wait=waits, cancel_futures=True)


def run_all(function: Callable[[Item], Answer], items: Sequence[Item], side_by_side: bool = True) -> list[Answer]:
    """Return the function of each item. Compiled calls release the GIL, so threads use every core and device."""
    devices = current_devices()
    threads = 2 * len(devices) if accelerator_bytes() else max(len(devices), core_count())

    def run(turn: int) -> Any:
        with jax.default_device(devices[turn % len(devices)]), advising_on_memory():
            return function(items[turn])

    return run_in_threads(run, range(len(items)), threads if side_by_side else 1)
