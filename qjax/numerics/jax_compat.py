"""Every use of JAX outside its stable interface. When a new JAX breaks qjax, look here first."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import batching, mlir

# On many small loops, XLA's older CPU code generator compiles a third faster, and its code is as fast.
_COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Without LLVM's optimisations, compiling takes a third of the time, and the code runs five times slower.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}

# For XLA_FLAGS, and so for a whole process. A loop over small blocks becomes one kernel, which halves a day's time.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"

_COMPRESSED = (b"\x28\xb5\x2f\xfd", b"\x78")  # What Zstandard and zlib have packed begins so.
_COMPILE_EVENTS = "/jax/core/compile/"  # Tracing, lowering and compiling each report their start and their duration.


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def known_value(value: Any) -> Any:
    """Return the value without any derivative; or None if it is unknown, as under `jit` and `vmap`."""
    return value.to_concrete_value() if is_tracer(value) else value


def same_transformation(tracer: Any, other: Any) -> bool:
    """Return whether the innermost transformations that follow two values are of one kind, such as a derivative."""
    return type(tracer) is type(other)


def varying_axes(value: object) -> frozenset:
    """Return the axes of an enclosing `shard_map` along which the value varies."""
    return frozenset(jax.typeof(value).manual_axis_type.varying) if is_tracer(value) else frozenset()


def _type_without_varying_axes(array_type: Any) -> Any:
    return array_type.update(manual_axis_type=array_type.manual_axis_type.update(varying=frozenset()))


# The identity, on values. JAX has an operation that adds varying axes to a type, but none that drops them.
_DROP_VARYING_AXES = Primitive("qjax_drop_varying_axes")
_DROP_VARYING_AXES.def_impl(lambda value: value)
_DROP_VARYING_AXES.def_abstract_eval(_type_without_varying_axes)
mlir.register_lowering(_DROP_VARYING_AXES, lambda _, value: [value])
batching.defvectorized(_DROP_VARYING_AXES)


def without_varying_axes(value: Any) -> jax.Array:
    """Return the same value, with a type that no longer says that it varies along the axes of a `shard_map`."""
    return _DROP_VARYING_AXES.bind(value)


def setting(name: str) -> Any:
    """Return one of JAX's settings, as it stands in this thread."""
    return getattr(jax.config, name)


def current_trace() -> object:
    """Return a token that is equal only within one loop body, branch or transformation."""
    return get_opaque_trace_state()


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Return whether this version of XLA takes a compiler option."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(optimised: bool = True) -> dict[str, Any] | None:
    """Return the options for a top-level program, as far as this version of XLA knows each."""
    wanted = _COMPILER_OPTIONS if optimised or jax.default_backend() != "cpu" else _COMPILER_OPTIONS | _UNOPTIMISED
    return {name: value for name, value in wanted.items() if _is_known(name, value)} or None


@contextlib.contextmanager
def watching_compilations(count: Callable[[int], None]) -> Iterator[None]:
    """Call `count` with 1 when a stage of compiling starts in any thread, and with -1 when it ends."""

    def listener(change: int) -> Callable[..., None]:
        return lambda event, *_, **__: count(change) if event.startswith(_COMPILE_EVENTS) else None

    started, ended = listener(1), listener(-1)
    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(ended)


def is_whole_cache_entry(content: bytes) -> bool:
    """Return whether JAX can unpack an entry of its compilation cache; true if this JAX offers no way to tell.

    It cannot tell of an entry that another Python has packed with a compressor that this one lacks.
    """
    module = sys.modules.get("jax._src.compilation_cache")
    pack, unpack = (getattr(module, name, None) for name in ("compress_executable", "decompress_executable"))
    if pack is not None and content.startswith(_COMPRESSED) and content[:1] != pack(b"")[:1]:
        return True
    try:
        return unpack is None or len(unpack(content)) > 0
    except Exception:  # each of its compressors has an error of its own
        return False


def result_shapes(jitted: Callable) -> Any:
    """Return the shapes that a jitted function of no arguments gives, from the trace that its call will reuse."""
    return jitted.eval_shape()  # type: ignore[attr-defined]


@jax.custom_batching.custom_vmap
def any_over_vmaps(flag: jax.Array) -> jax.Array:
    """Return whether the flag is set anywhere, also along the axes that enclosing `vmap`s hide."""
    return jnp.any(flag)


@any_over_vmaps.def_vmap
def _any_over_vmaps_batched(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_over_vmaps(flag), False


@jax.custom_batching.custom_vmap
def max_over_vmaps(values: jax.Array) -> jax.Array:
    """Return each entry's largest value along the axes that enclosing `vmap`s hide."""
    return values


@max_over_vmaps.def_vmap
def _max_over_vmaps_batched(size: int, batched: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return max_over_vmaps(values.max(0)), False
