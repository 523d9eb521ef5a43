"""Numba's cache of compiled kernels, with two changes.

Numba's own key knows only the kernel's file, and so would keep old code after an edit to a helper
elsewhere. And a damaged file in its cache stops the program, where compiling again would do.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np


def keep_on_disk(kernel: Any, function: Callable[..., Any]) -> None:
    """Not without a folder to write to, nor if Numba's private names have changed."""
    with suppress(ImportError, AttributeError, RuntimeError):
        if "_cache" in vars(kernel):
            vars(kernel)["_cache"] = _cache_class()(function)


@cache
def _cache_class() -> Any:
    from numba.core.caching import FunctionCache

    class SourceCache(FunctionCache):  # type: ignore[misc]
        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.function, self.plain_key = function, super()._index_key

        @cached_property
        def source(self) -> str:
            """Read at the first call, when all the kernel's helpers have been defined."""
            return source_digest(self.function)

        def _index_key(self, *arguments: Any) -> Any:
            return self.plain_key(*arguments), self.source

        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:  # a damaged pickle can fail in any way
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):  # the next process then compiles again
                super().save_overload(*arguments)

    return SourceCache


def source_digest(function: Callable[..., Any]) -> str:
    """Of the file of each of our functions that it reaches, and of the constants they read."""
    package = function.__module__.partition(".")[0]
    waiting, seen, parts = [function], {id(function)}, {_file_digest(f"{__package__}.compiling")}
    while waiting:
        current = waiting.pop()
        parts.add(_file_digest(current.__module__))
        for name, value in _globals_of(current, package):
            inner = getattr(value, "py_func", None) or getattr(value, "__wrapped__", value)
            if isinstance(value, int | float | str | tuple | np.ndarray):
                parts.add(f"{name} = {value.tolist() if isinstance(value, np.ndarray) else value}")
            elif hasattr(inner, "__code__") and _is_in(inner.__module__, package):
                waiting += [] if id(inner) in seen else [inner]
                seen.add(id(inner))
    return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()


def _globals_of(function: Any, package: str) -> Iterator[tuple[str, Any]]:
    """Those that it names, directly or as members of one of the package's modules."""
    names = set(_names_in(function.__code__))
    for name in names & function.__globals__.keys():
        value = function.__globals__[name]
        if isinstance(value, ModuleType) and _is_in(value.__name__, package):
            yield from ((member, vars(value)[member]) for member in names & vars(value).keys())
        else:
            yield name, value


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _is_in(module: str, package: str) -> bool:
    return module.partition(".")[0] == package


@cache
def _file_digest(module: str) -> str:
    return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).hexdigest()
