"""Samples that an amplifier did not record, and filled with zeros or a last value."""

import numpy as np

from mne_smica._core.blocks import Reader, Span, blocks, runs
from mne_smica._core.linalg import Array

_HELD = 0.1  # seconds: the noise of an amplifier changes some channel within this time
_DROPOUT = 0.5  # seconds: a live channel changes sooner, however coarse its steps
_SUDDEN = 10  # times the median change: noise does not reach zero in such a leap


def _flags(data: Array, sfreq: float) -> Array:
    """Flag the samples of (p, n) data at which every channel is zero or held."""
    flags = np.zeros(data.shape[1], bool)
    change = np.abs(np.diff(data)).max(axis=0)
    for first, last in runs(change == 0):
        flags[first : last + 1] = last + 1 - first >= _HELD * sfreq
    # Coarsely quantised channels are all zero by chance, but then they were near it.
    for first, last in runs(np.asarray(~data.any(axis=0))):
        near = change[max(first - 8, 0) : last + 7]
        near = near[near > 0]
        if near.size and near.max() > _SUDDEN * np.median(near):
            flags[first:last] = True
    return flags


def flat_gaps(read: Reader, span: Span, n_channels: int, sfreq: float) -> list[Span]:
    """Return where all channels that hold numbers are zero or constant together."""
    flags, reach = [], round(_HELD * sfreq) + 8
    for block in blocks([span], n_channels, reach=reach):
        data = read(*block.context)
        finite = np.isfinite(data)
        data = data if finite.all() else np.where(finite, data, 0)
        flags.append((_flags(data, sfreq) & finite.any(axis=0))[block.inner])
    return runs(np.concatenate(flags), span[0])


def has_gap(epoch: Array, sfreq: float) -> bool:
    """Tell whether all channels of an epoch are zero or constant for a while."""
    if epoch[0].all() and np.diff(epoch[0]).all():  # the usual case, at little cost
        return False
    return bool(_flags(epoch, sfreq).any())


def dropouts(
    read: Reader, spans: list[Span], n_channels: int, sfreq: float
) -> list[tuple[int, Span]]:
    """Return each channel and span in which that channel holds one value."""
    least, found = round(_DROPOUT * sfreq), []
    for block in blocks(spans, n_channels, reach=least):
        is_held = np.diff(read(*block.context)) == 0
        for row in np.flatnonzero(is_held.sum(axis=1) >= least).tolist():
            for first, last in runs(is_held[row], block.context[0]):
                start, stop = max(first, block.own[0]), min(last + 1, block.own[1])
                found += [(row, (start, stop))] * (
                    last - first >= least and start < stop
                )
    return found
