"""Keeping the warnings of a block of code, which still reach the user."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mne.utils import logger, use_log_level


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that holds the warnings once the block has ended."""
    texts: list[str] = []
    level = logger.getEffectiveLevel()
    quiet = level > logging.WARNING
    caught: list[warnings.WarningMessage] = []
    try:
        # At a quiet level MNE would not issue its warnings at all.
        with (
            warnings.catch_warnings(record=True) as caught,
            use_log_level(min(level, logging.WARNING)),
        ):
            warnings.simplefilter("always", RuntimeWarning)
            yield texts
    finally:
        unique = {str(warning.message): warning for warning in caught}
        texts += [
            text for text, w in unique.items() if issubclass(w.category, RuntimeWarning)
        ]
        for warning in () if quiet else unique.values():
            # Past the context manager, clean_with, clean and its decorator: the user.
            warnings.warn(warning.message, stacklevel=6)
