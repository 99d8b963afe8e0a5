"""Compiling top-level programs with settings that suit them, and keeping them between runs."""

import contextlib
import contextvars
import dataclasses
import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from qjax import limits
from qjax.errors import warn
from qjax.numerics.arrays import is_traced, stop_gradient
from qjax.numerics.jax_compat import compiler_options, is_whole_cache_entry, same_transformation, setting

_LEAST_SECONDS = 0.1  # A program is kept if compiling takes this long. A script's small ones are not worth a file each.
_ENTRIES = "*-cache"  # JAX names the entries of its cache so.
_CHECKED = ".checked"  # This file lists the entries that were found whole, so that each is read for that only once.

Function = TypeVar("Function", bound=Callable)

_log = logging.getLogger(__name__)
_is_brief = contextvars.ContextVar("is_brief", default=False)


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
        warn(message)
        return None
    return folder if os.access(folder, os.W_OK) else None


def tidy(folder: Path) -> None:
    """Remove the entries that were cut off, which JAX would never write again; and the oldest ones past the limit."""
    record, sound, size = folder / _CHECKED, set[str](), 0
    checked = set(record.read_text(errors="replace").splitlines()) if record.exists() else set()
    entries = [(path, path.stat()) for path in folder.glob(_ENTRIES)]
    for path, facts in sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        mark = f"{path.name} {facts.st_size} {facts.st_mtime_ns}"
        if size + facts.st_size <= limits.CACHE_BYTES and (mark in checked or is_whole_cache_entry(path.read_bytes())):
            sound.add(mark)
            size += facts.st_size
        else:
            path.unlink(missing_ok=True)
    if sound != checked:
        record.write_text("\n".join(sorted(sound)))


@functools.cache
def keep_programs() -> None:
    """Turn the cache on, unless the user has set up JAX's own, or has turned either off."""
    if setting("jax_compilation_cache_dir") is not None or not setting("jax_enable_compilation_cache"):
        return
    if folder := private_folder():
        with contextlib.suppress(OSError):  # another process may be doing the same
            tidy(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def staging() -> bool:
    """Return whether calls are being recorded by an enclosing `jit`."""
    return is_traced(jax.device_put(0.0))


@contextlib.contextmanager
def brief(is_brief: bool) -> Iterator[None]:
    """Say whether the programs called inside run too briefly to be worth optimising."""
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Split:
    """A pytree whose leaves are parted into those that have a derivative, and the rest. Each is keyed by its place."""

    moving: dict[int, Any]
    fixed: dict[int, Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, moves: Callable[[Any], bool]) -> "_Split":
        leaves, structure = jax.tree.flatten(tree)
        moving = {place: leaf for place, leaf in enumerate(leaves) if moves(leaf)}
        return cls(moving, {place: leaf for place, leaf in enumerate(leaves) if place not in moving}, structure)

    def tree(self, moving: dict[int, Any]) -> Any:
        """Return the pytree with these leaves in place of its moving ones."""
        leaves = self.fixed | moving
        return jax.tree.unflatten(self.structure, [leaves[place] for place in range(len(leaves))])


def _moves(leaf: Any) -> bool:
    return is_traced(leaf) and leaf.dtype.kind in "fc"


def _linearize(function: Callable, arguments: _Split) -> tuple[_Split, Callable]:
    """Return a function's results, and the linear map from the changes in its moving arguments to those in them."""

    def moving_results(moving: dict[int, Any]) -> tuple[dict[int, Any], _Split]:
        example = next(iter(moving.values()))
        returned = function(*arguments.tree(moving))
        results = _Split.of(returned, lambda leaf: _moves(leaf) and same_transformation(leaf, example))
        return results.moving, dataclasses.replace(results, moving={})

    moving, linear_map, results = jax.linearize(moving_results, arguments.moving, has_aux=True)
    return dataclasses.replace(results, moving=moving), linear_map


@jax.jit
def _apply(linear_map: Callable, changes: dict[int, Any]) -> dict[int, Any]:
    return linear_map(changes)


def _differentiated(linearized: Callable, nested: Callable, arguments: _Split) -> Any:
    """Return a program's results, for arguments whose values are known and that are being differentiated.

    JAX allows no compiler options on a `jit` that it differentiates. So the program is `linearized` within a `jit` of
    the values alone, and only the linear map is left to JAX. Higher derivatives go through the `nested` program.
    """
    results, linear_map = linearized(stop_gradient(arguments))

    def of_moving(moving: dict[int, Any]) -> dict[int, Any]:
        leaves = jax.tree.leaves(nested(*arguments.tree(moving)))
        return {place: leaves[place] for place in results.moving}

    def with_changes(primals: tuple, tangents: tuple) -> tuple[dict[int, Any], dict[int, Any]]:
        if is_traced(primals):
            return jax.jvp(of_moving, primals, tangents)
        return results.moving, _apply(linear_map, *tangents)

    known = jax.custom_jvp(of_moving)
    known.defjvp(with_changes)
    return results.tree(known(arguments.moving))


def program(static: int, optimised: bool = True) -> Callable[[Function], Function]:
    """Return a `jit` whose first arguments are static. Inside another `jit` or a `vmap`, that one's settings hold.

    A program that does very little is ready sooner if it is not `optimised`.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            _log.info("compiling %s for %s", function.__name__, ", ".join(map(str, arguments[:static])))
            return function(*arguments)

        def linearized(*arguments: Any) -> tuple[_Split, Callable]:
            return _linearize(functools.partial(traced, *arguments[:static]), arguments[static])

        linearized.__name__ = f"linearized_{function.__name__}"

        @functools.cache
        def jitted(body: Callable, nested: bool, optimised: bool) -> Callable:
            keep_programs()
            options = None if nested else compiler_options(optimised)
            return jax.jit(body, static_argnums=range(static), compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, data, is_staged = arguments[:static], arguments[static:], staging()
            is_optimised = optimised and not _is_brief.get()
            if not (is_staged or is_traced(data)):
                return jitted(traced, False, is_optimised)(*arguments)
            nested = functools.partial(jitted(traced, True, True), *fixed)
            if is_staged or is_traced(stop_gradient(data)) or not (split := _Split.of(data, _moves)).moving:
                return nested(*data)
            return _differentiated(functools.partial(jitted(linearized, False, is_optimised), *fixed), nested, split)

        return cast(Function, call)

    return decorate
