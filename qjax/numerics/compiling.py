"""Compiling top-level programs with settings that suit them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from qjax.numerics.arrays import is_traced

# On many small loops, XLA's older CPU code generator compiles a third faster, and its code is as fast.
_SETTINGS = {"xla_cpu_use_fusion_emitters": False}


def staging() -> bool:
    """Return whether calls are being recorded by an enclosing `jit`."""
    return is_traced(jax.device_put(0.0))


@functools.cache
def compiler_options() -> dict[str, Any] | None:
    """Return the settings, if this version of XLA knows them."""
    try:
        jax.jit(lambda: (), compiler_options=_SETTINGS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _SETTINGS


def program(static: int) -> Callable[[Callable], Callable]:
    """Return a `jit` whose first arguments are static. Inside another transformation, that one's settings hold."""

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def jitted(nested: bool) -> Callable:
            return jax.jit(
                function, static_argnums=range(static), compiler_options=None if nested else compiler_options()
            )

        return functools.wraps(function)(lambda *arguments: jitted(is_traced(arguments) or staging())(*arguments))

    return decorate
