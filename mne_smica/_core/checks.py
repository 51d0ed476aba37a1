"""Checks of arguments, and the limits on the size of a problem."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

MAX_CHANNELS = 1024
MAX_BANDS = 1000
MAX_ENTRIES = 200_000_000  # of the stack of covariances, which is then 1.6 GB


def check_choice(name: str, value: Any, allowed: Iterable[str]) -> None:
    """Refuse an unknown option."""
    allowed = tuple(allowed)
    if not isinstance(value, str) or value not in allowed:
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {options}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer >= {least}, got {value!r}.")
    return int(value)


def check_size(n_channels: int, n_bands: int, n_stacks: int = 1) -> None:
    """Refuse a problem that is too large, before anything is allocated."""
    if n_channels > MAX_CHANNELS:
        raise ValueError(
            f"Got {n_channels} channels, and the limit is {MAX_CHANNELS}. Pick fewer "
            "channels. Arrays must have one row per channel."
        )
    if n_bands > MAX_BANDS:
        raise ValueError(
            f"Got {n_bands} bands, and the limit is {MAX_BANDS}. Use fewer bands."
        )
    if n_stacks * n_bands * n_channels**2 > MAX_ENTRIES:
        raise ValueError(
            f"{n_stacks * n_bands} covariances of {n_channels} channels exceed the "
            f"limit of {MAX_ENTRIES:,} entries. Use fewer bands, stretches of time or "
            "channels."
        )


def check_rank(n_components: int, rank: int, n_channels: int) -> None:
    """Refuse more components than the data have directions."""
    if n_components > rank:
        raise ValueError(
            f"n_components is {n_components}, but the data have rank {rank} "
            f"({n_channels} channels). Use n_components={rank} or, better, well below."
        )
