"""Timing, in this process and in fresh ones."""

import functools
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for `oracles`
os.environ["QJAX_CACHE"] = "off"  # a first call compiles, in this process and in those that it starts

# A process's peak memory starts at its parent's. So a small parent starts it, and adds a last line with the figures.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{status} {time.perf_counter() - start} {usage.ru_maxrss} {usage.ru_utime + usage.ru_stime}", end="")
"""


class Process(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory
    output: str
    cpu_seconds: float


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def warm(call: Callable[[int], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the median time of the calls after the first, and the last one's result."""
    call(0)
    runs = [timed(lambda turn=turn: call(turn)) for turn in range(1, repeats + 1)]
    return sorted(seconds for seconds, _ in runs)[repeats // 2], runs[-1][1]


def python(*arguments: str, **environment: str) -> Process:
    """Run a fresh interpreter in this folder, with no compilation cache unless the environment names one."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    launched = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *arguments],
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parent,
        env=inherited | environment,
        check=False,
    )
    output, _, last_line = launched.stdout.rpartition("\n")
    status, seconds, peak, cpu_seconds = map(float, last_line.split())
    if status:
        raise RuntimeError(f"{arguments} failed")
    return Process(seconds, peak / (1e9 if sys.platform == "darwin" else 1e6), output, cpu_seconds)


@functools.cache
def start_of_jax() -> float:
    """Return the seconds of a process that only imports JAX, by which times are compared between machines."""
    return warm(lambda _: python("-c", "import jax"))[0]


def machine() -> str:
    import jax

    devices = ", ".join(device.device_kind for device in jax.local_devices())
    return f"{os.cpu_count()} cores, {devices}; Python {platform.python_version()}, JAX {version('jax')}"


def report(name: str, figure: str, target: str = "", met: bool = True) -> None:
    print(f"{name:<28}{figure:<71} {target and target + (': met' if met else ': MISSED')}", flush=True)
