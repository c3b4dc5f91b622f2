"""Numba decorators that compile the models' kernels and cache them on disk."""

import logging
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# Division by zero follows NumPy. No C code calls a kernel, so the cfunc wrapper is omitted.
_JIT_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_LIBRARIES = ("numpy", "numba")  # Numba compiles its own implementations of their functions.


def _list_global_names(code: CodeType) -> set[str]:
    nested = (_list_global_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*nested)


def _iter_dependencies(value: Any, names: list[str], visited: set[Any]) -> Iterator[bytes]:
    """Yield the constants and source files that `value` uses. `names` are a module's attributes."""
    value = getattr(value, "py_func", value)
    if isinstance(value, ModuleType):
        if (key := (value, *names)) not in visited and not value.__name__.startswith(_LIBRARIES):
            visited.add(key)
            yield from _iter_dependencies(tuple(map(vars(value).get, names)), names, visited)
    elif isinstance(value, FunctionType):
        if value not in visited and not value.__module__.startswith(_LIBRARIES):
            visited.add(value)
            if (source := Path(value.__code__.co_filename)).is_file():
                yield source.read_bytes()
            names = sorted(_list_global_names(value.__code__))
            used_values = (*map(value.__globals__.get, names), value.__defaults__)
            yield from _iter_dependencies(used_values, names, visited)
    elif isinstance(value, tuple):
        for item in value:
            yield from _iter_dependencies(item, names, visited)
    elif isinstance(value, np.ndarray | np.generic | int | float | complex | str):
        yield f"{np.shape(value)}{np.asarray(value).tolist()!r}".encode()
    elif isinstance(value, type):  # A named tuple's layout is compiled in.
        yield repr(getattr(value, "_fields", None)).encode()


class _DependencyCache(FunctionCache):
    """Numba's cache, keyed also by the constants and helpers that a kernel freezes.

    Numba itself tracks only the file that defines the kernel.
    """

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        dependencies = b"\0".join(_iter_dependencies(self._py_func, [], set()))
        return *super()._index_key(*arguments), sha256(dependencies).hexdigest()


def compile_cached(**options: Any) -> Callable[[Any], Any]:
    """Return an `njit` decorator with `options` and an on-disk cache.

    A kernel that allocates no arrays is faster with `_nrt=False`, which disables reference counts.
    """

    def decorate(function: Any) -> Any:
        kernel = njit(**_JIT_OPTIONS | options)(function)
        try:
            kernel._cache = _DependencyCache(function)
        except RuntimeError:  # No cache directory is writable, as in some containers.
            _compile_listener.is_cache_writable = False
        return kernel

    return decorate


def compile_inline(**options: Any) -> Callable[[Any], Any]:
    """Return a decorator that inlines a helper into kernels; Python still calls it uncompiled.

    The helper must not allocate arrays. Without reference counts or a Python wrapper, it compiles
    much faster. `options` are Numba's.
    """
    return register_jitable(forceinline=True, _nrt=False, **_JIT_OPTIONS | options)


class _CompileListener(event.Listener):
    """Logs once that a kernel is being compiled, which takes several seconds."""

    is_cache_writable = True
    has_logged = False

    def on_start(self, start_event: event.Event) -> None:
        module = start_event.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("collectorlab.") and not self.has_logged:
            self.has_logged = True
            frequency = "once after an install"
            if not self.is_cache_writable:
                frequency = "in every run until NUMBA_CACHE_DIR names a writable directory"
            logging.getLogger(__name__).info("Compiling the model, which is needed %s", frequency)

    def on_end(self, end_event: event.Event) -> None:
        pass


_compile_listener = _CompileListener()
event.register("numba:compile", _compile_listener)
