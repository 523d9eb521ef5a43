"""One thread for BLAS, during searches that make very many small products.

NumPy and SciPy each have a pool of threads, which spin for a while after every call. In such a
search the two pools take the cores from each other and from us, and it runs several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock, _users = threading.Lock(), set[object]()
_before: dict[Any, int] = {}
"""Each limited library's own number of threads."""


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first to ask sets it and the last lifts it."""
    token = object()
    try:
        with _lock:
            for library in () if _users else _libraries().lib_controllers:
                if (count := library.get_num_threads() or 1) > 1:
                    _before[library] = count
                    library.set_num_threads(1)
            _users.add(token)
        yield
    finally:
        with _lock:
            _users.discard(token)
            while _before and not _users:
                library, count = _before.popitem()
                library.set_num_threads(count)
