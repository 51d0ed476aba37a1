"""Channels whose samples alone show that they recorded nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.linalg import Array
from mne_smica._core.threads import each
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import find_channels
from mne_smica._recording.gaps import has_gap
from mne_smica._recording.joins import good_spans
from mne_smica._recording.reading import channel_samples, raw_reader


def _broken(inst: Any, name: str, recorded: Array) -> str | None:
    """Say what is wrong with one channel's samples, taken alone."""
    if isinstance(inst, BaseRaw):
        read = raw_reader(inst, find_channels([name], inst.info), checked=False)
        values = np.hstack([read(*span)[0] for span in good_spans(inst)])
    else:
        values = channel_samples(inst, name).reshape(len(inst), -1)[recorded].ravel()
    finite = np.isfinite(values)
    if finite.mean() < 0.5:
        return f"{1 - finite.mean():.0%} of its samples are not numbers"
    values = values if finite.all() else values[finite]
    low, high = values.min(), values.max()
    if low == high:
        return "flat"
    at_rail = np.count_nonzero((values == low) | (values == high)) / len(values)
    return f"railed for {at_rail:.0%} of the time" if at_rail > 0.2 else None


def broken_channels(inst: Any, names: Sequence[str]) -> dict[str, str]:
    """Return the channels that are flat, railed or mostly NaN, with the reason."""
    recorded = np.empty(0, bool)  # flags the epochs that have no gap
    if not isinstance(inst, BaseRaw):
        rows, sfreq = find_channels(names, inst.info), inst.info["sfreq"]
        recorded = np.array([not has_gap(x[rows], sfreq) for x in samples_of(inst)])
    if not (good_spans(inst) if isinstance(inst, BaseRaw) else recorded.any()):
        return {}
    reasons = each(lambda name: _broken(inst, name, recorded), names)
    return {name: why for name, why in zip(names, reasons, strict=True) if why}
