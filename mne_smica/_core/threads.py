"""Control of BLAS threads, which slow down work on many small matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = Lock()
_limiters: list[Any] = []  # holds the one limit while it is in force
_users: list[int] = []  # for each caller now inside, the user's own thread count


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Limit BLAS to one thread, and yield how many the user had allowed.

    The limit is global to the process, so overlapping callers share one, and the
    last to leave restores the user's setting.
    """
    with _lock:
        if _users:
            allowed = _users[0]
        else:
            allowed = max((lib["num_threads"] for lib in _blas().info()), default=1)
            _limiters.append(_blas().limit(limits=1))
        _users.append(allowed)
    try:
        yield allowed
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limiters.pop().restore_original_limits()
