"""Channels that show nothing of the head, found before any fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.filters.canvas import band_pass
from mne_smica._core.linalg import Array
from mne_smica._find.evidence import INTRACRANIAL
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types, find_channels
from mne_smica._recording.gaps import has_gap
from mne_smica._recording.joins import good_spans
from mne_smica._recording.reading import channel_samples, raw_reader
from mne_smica._recording.samples import clean_stretches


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
    return {name: why for name in names if (why := _broken(inst, name, recorded))}


def _size_and_likeness(windows: Sequence[Array], sfreq: float) -> tuple[Array, Array]:
    """Return each channel's usual size, and its correlation with its best match."""
    sizes, matches = [], []
    for window in windows:
        data = band_pass(window, [(0, window.shape[1])], sfreq, 1.5, 40)
        sizes.append(np.linalg.norm(data, axis=1) + 1e-300)
        unit = data / sizes[-1][:, None]
        matches.append(np.abs(unit @ unit.T - np.eye(len(unit))).max(axis=1))
    return np.median(sizes, axis=0), np.median(matches, axis=0)


def outlying_channels(inst: Any, names: Sequence[str]) -> dict[str, str]:
    """Return the channels that are unlike all others of their type, with the reason."""
    rows, found = find_channels(names, inst.info), {}
    types = channel_types(inst.info)[rows]
    stretches = clean_stretches(inst, rows)
    length = min(stretches.usual_length, round(2 * stretches.sfreq))
    windows = list(stretches.windows(length, 40))
    for kind in sorted(set(types)) if length >= 32 else ():
        own = np.flatnonzero(types == kind)
        size, likeness = _size_and_likeness([w[own] for w in windows], stretches.sfreq)
        size /= np.median(size)
        # Contacts in the brain differ widely, and few electrodes have no neighbours.
        comparable = kind not in INTRACRANIAL
        alike = comparable and len(own) >= 8 and np.median(likeness) > 0.6
        for row, ratio, match in zip(own.tolist(), size, likeness, strict=True):
            if ratio < 0.01:
                found[names[row]] = f"dead, at {ratio:.1%} of the usual amplitude"
            elif comparable and len(own) > 2 and ratio > 8:
                found[names[row]] = f"noise of {ratio:.0f} times the usual amplitude"
            elif alike and match < min(0.4, 0.5 * np.median(likeness)) and ratio > 0.5:
                found[names[row]] = (
                    "noise or off the head, as its best match with another is "
                    f"r = {match:.2f}"
                )
    return found
