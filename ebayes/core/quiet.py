"""Keeping warnings from the user, while leaving the user's filters as they are.

`warnings.catch_warnings` swaps the whole process's list of filters. In threads, one swap undoes
another, so that filters are lost or stay for good.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_caller_reports = ContextVar("caller_reports", default=False)


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Another library's warning. One filter is added, and that same one is taken out again."""
    entry = ("ignore", re.compile(message), category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another library may have swapped the list for a copy in the meantime.
        lists: list[Any] = [filters] if warnings.filters is filters else [filters, warnings.filters]
        for current in lists:
            if any(other is entry for other in current):
                current.remove(entry)


@contextmanager
def without_new_filters() -> Iterator[None]:
    """For an import that adds filters of its own."""
    before = list(warnings.filters)
    try:
        yield
    finally:
        filters: Any = warnings.filters
        for entry in [entry for entry in filters if entry not in before]:
            filters.remove(entry)


@contextmanager
def reporting_convergence() -> Iterator[None]:
    """For a caller that counts or reports the fits that did not converge, in this thread."""
    token = _caller_reports.set(True)
    try:
        yield
    finally:
        _caller_reports.reset(token)


def warn_unconverged(message: str) -> None:
    if not _caller_reports.get():
        warnings.warn(message, UserWarning, stacklevel=5)
