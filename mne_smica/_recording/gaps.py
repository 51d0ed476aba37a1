"""Samples that an amplifier did not record, and filled with zeros or a last value."""

import numpy as np

from mne_smica._core.blocks import Block, Reader, Span, blocks, runs
from mne_smica._core.linalg import Array
from mne_smica._core.threads import each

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

    def flags(block: Block) -> Array:
        data = read(*block.context)
        if _is_live(data[0]):
            return np.zeros(data.shape[1], bool)[block.inner]
        finite = np.isfinite(data)
        data = data if finite.all() else np.where(finite, data, 0)
        return np.asarray((_flags(data, sfreq) & finite.any(axis=0))[block.inner])

    planned = blocks([span], n_channels, reach=round(_HELD * sfreq) + 8)
    return runs(np.concatenate(list(each(flags, planned))), span[0])


def _is_live(channel: Array) -> bool:
    """Tell whether a channel is never zero or held, which rules out a gap cheaply."""
    return bool(np.isfinite(channel).all() and channel.all() and np.diff(channel).all())


def has_gap(epoch: Array, sfreq: float) -> bool:
    """Tell whether all channels of an epoch are zero or constant for a while."""
    if _is_live(epoch[0]):
        return False
    return bool(_flags(epoch, sfreq).any())


def dropouts(
    read: Reader, spans: list[Span], n_channels: int, sfreq: float
) -> list[tuple[int, Span]]:
    """Return each channel and span in which that channel holds one value."""
    least = round(_DROPOUT * sfreq)

    def in_block(block: Block) -> list[tuple[int, Span]]:
        is_held, found = np.diff(read(*block.context)) == 0, []
        for row in np.flatnonzero(is_held.sum(axis=1) >= least).tolist():
            for first, last in runs(is_held[row], block.context[0]):
                start, stop = max(first, block.own[0]), min(last + 1, block.own[1])
                if last - first >= least and start < stop:
                    found.append((row, (start, stop)))
        return found

    parts = each(in_block, blocks(spans, n_channels, reach=least))
    return [dropout for part in parts for dropout in part]
