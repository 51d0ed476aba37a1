"""Reasons to doubt a result: warnings for most callers, and values for `clean`.

Each thread has its own list, so cleanings that run side by side do not mix theirs.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mne.utils import logger, warn

_collected: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(text: str) -> None:
    """Give a reason with its remedy to whoever collects them, or else warn of it."""
    if (texts := _collected.get()) is None:
        warn(text)
    elif text not in texts:
        texts.append(text)


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Yield the list that takes the reasons. They are warned of as the block ends."""
    texts: list[str] = []
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)
        for text in texts if logger.isEnabledFor(logging.WARNING) else ():
            # Past the context manager, clean_with, clean and its decorator: the user.
            warnings.warn(text, RuntimeWarning, stacklevel=6)
