"""Process-wide settings that suit a command, and that an import must leave alone."""

import os

from qjax.numerics.jax_internals import WHOLE_LOOPS


def configure_jax() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if WHOLE_LOOPS.partition("=")[0] not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS}".strip()
