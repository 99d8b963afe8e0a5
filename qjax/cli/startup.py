"""Process-wide settings that suit a command, and that an import must leave alone."""

import os
import warnings
from pathlib import Path

import jax

from qjax.cli.output import say
from qjax.numerics.jax_internals import WHOLE_LOOPS, setting


def _cache_folder() -> Path | None:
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
        say(f"warning: the compilation cache is off, since other users can write to {folder}")
        return None
    return folder if os.access(folder, os.W_OK) else None


def configure_jax() -> None:
    """Keep compiled programs between runs. A cache that the user has given JAX stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    if WHOLE_LOOPS.partition("=")[0] not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS}".strip()
    folder = setting("jax_compilation_cache_dir") or _cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
