"""The most that a recording may hold."""

from typing import Any

from mne import BaseEpochs

MAX_VALUES = 2_000_000_000  # channels times samples


class TooLargeError(ValueError):
    """A recording would not fit into memory."""


def check_memory(inst: Any) -> None:
    """Refuse a recording that is too large, before it is loaded or copied."""
    n_values = inst.info["nchan"] * len(
        inst.times if isinstance(inst, BaseEpochs) else range(inst.n_times)
    )
    n_values *= len(inst.events) if isinstance(inst, BaseEpochs) else 1
    if n_values > MAX_VALUES:
        raise TooLargeError(
            f"The recording holds {n_values:,} values ({8e-9 * n_values:.0f} "
            "GB), and the "
            f"limit is {MAX_VALUES:,}. Clean each run on its own, or resample first."
        )
