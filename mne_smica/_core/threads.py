"""Threads: ours, which share out blocks, and those of BLAS, which only slow them.

The blocks and the order of their results never depend on the number of threads.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import chain, islice
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker does not inherit this, and so never waits for another.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar(
    "pool", default=None
)
_lock = Lock()
_limiters: list[Any] = []  # holds the one limit while it is in force
_users: list[int] = []  # for each caller now inside, the user's own thread count


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _release_blas() -> None:
    """Let other threads change the limit again.

    From threadpoolctl 3.8 on, the thread that sets a limit owns it until a ``with``
    block ends in that thread. Ours may be lifted by another thread than set it.
    """
    with _blas().limit():
        pass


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
            _release_blas()
        _users.append(allowed)
    try:
        yield allowed
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limiters.pop().restore_original_limits()
                _release_blas()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `each` use so many threads."""
    with ThreadPoolExecutor(count) as pool:
        token = _pool.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the results in order, working only a few items ahead of their use."""
    rest = iter(items)
    first = [] if (shared := _pool.get()) is None else list(islice(rest, 2))
    if shared is None or len(first) < 2:
        yield from map(function, chain(first, rest))
        return
    (pool, count), running = shared, deque[Future[Result]]()
    items = chain(first, rest)
    del first
    for item in items:
        running.append(pool.submit(function, item))
        if len(running) > count:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def for_each(action: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Do something for items that are independent."""
    deque(each(action, items), maxlen=0)
