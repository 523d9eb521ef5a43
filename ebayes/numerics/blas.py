"""One thread for BLAS, during searches that make very many small products.

NumPy and SciPy each have a pool of threads, which spin for a while after every call. In such a
search the two pools take the cores from each other and from us, and it runs several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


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
            if not _users:
                _limit.enter_context(_libraries().limit(limits=1))
            _users.add(token)
        yield
    finally:
        with _lock:
            _users.discard(token)
            if not _users:
                _limit.close()
