"""Keeping compiled programs between runs."""

import functools
import os
import warnings
from pathlib import Path

import jax

from qjax.errors import QjaxWarning
from qjax.numerics.jax_internals import setting

_LEAST_SECONDS = 0.1  # of compiling, for a program to be kept. A script's own small programs are not worth a file each


def private_folder() -> Path | None:
    """Return a folder that only this user can write to, since whoever can write to the cache can run code."""
    chosen = os.environ.get("QJAX_CACHE")
    if chosen in ("", "off"):
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qjax")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        message = f"the compilation cache is off, since other users can write to {folder}: QJAX_CACHE names another"
        warnings.warn(message, QjaxWarning, stacklevel=2)
        return None
    return folder if os.access(folder, os.W_OK) else None


@functools.cache
def keep_programs() -> None:
    """Turn the cache on, unless the user has set up JAX's own, or has turned either off."""
    if setting("jax_compilation_cache_dir") is not None or not setting("jax_enable_compilation_cache"):
        return
    if folder := private_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
