"""Keeping the response to a stimulus out of the map of what coincides with it.

If people blink at a stimulus, any ICA takes a part of the brain's response for the
blink, and puts it into the blink's map. The stimuli's times tell the two apart: the
response is in every trial, and the blink in some.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._core.linalg import Array
from mne_smica._signal.pulses import around
from mne_smica._signal.scaled_data import ScaledData

_FEWEST = 10
_MOST = 0.3  # of a map's length


class Trials(NamedTuple):
    """The occurrences of one stimulus."""

    onsets: Array
    length: int


def follows(samples: Array, stimuli: Sequence[Trials], jitter: float) -> bool:
    """Tell whether events come at one delay after a stimulus, within some samples.

    That is so for half of those that chance would not have put there.
    """
    groups = [trials.onsets for trials in stimuli if len(trials.onsets) > 1]
    for onsets in [*groups, np.concatenate(groups)] if groups else ():
        onsets = np.unique(onsets)
        before = onsets.searchsorted(samples + jitter, "right") - 1
        delays = np.sort((samples - onsets[before])[before >= 0])
        alike = delays.searchsorted(delays + 2 * jitter) - np.arange(len(delays))
        chance = np.minimum(np.diff(onsets), 2 * jitter).sum() / (np.ptp(onsets) + 1)
        least = (1 + chance) / 2 * len(samples) if chance < 0.9 else np.inf
        if alike.max(initial=0) > max(least, _FEWEST / 2):
            return True
    return False


def _without_response(
    scaled: ScaledData, maps: Array, sources: Array, trials: Trials, free: Array
) -> Array:
    """Return the maps, less what one stimulus's response has added to them."""
    index, inside = around(trials.onsets, scaled.usual, 0, trials.length - 1)
    onsets = trials.onsets[inside.all(axis=1)]
    if len(onsets) < _FEWEST:
        return maps
    time_courses = sources[:, index[inside.all(axis=1)]].swapaxes(
        0, 1
    )  # (n_trials, k, n)
    time_courses = time_courses - time_courses.mean(axis=2, keepdims=True)
    mean, varying = time_courses.mean(axis=0), time_courses - time_courses.mean(axis=0)
    spread = (varying**2).mean(axis=(0, 2))
    # Without locking there is no bias, and with a blink in every trial no remedy.
    biased = ((mean**2).mean(axis=1) > 6 * spread / len(onsets)) & (
        spread > 0.1 * (mean**2).mean(axis=1)
    )
    if not (biased := biased & free).any():
        return maps
    evoked, products = np.zeros((len(maps), trials.length)), np.zeros(maps.shape)
    for onset, time_course, own in zip(onsets, time_courses, varying, strict=True):
        rest = scaled.read(onset, onset + trials.length) - maps @ time_course
        rest -= rest.mean(axis=1, keepdims=True)
        evoked += rest
        products += rest @ own.T
    excess = products @ np.linalg.pinv(
        np.einsum("tkn,tjn->kj", varying, varying), rcond=1e-6
    )
    # The regression is noisy, so it may act only where the response lies.
    fields = np.linalg.svd(evoked @ mean[biased].T, full_matrices=False)[0]
    change = fields @ (fields.T @ excess)
    # A response is small beside its blink. More is what a stronger source has left.
    biased &= np.linalg.norm(change, axis=0) < _MOST * np.linalg.norm(maps, axis=0)
    return maps + change * biased if biased.any() else maps


def without_responses(
    scaled: ScaledData,
    maps: Array,
    sources: Array,
    stimuli: Sequence[Trials],
    free: Array,
) -> Array:
    """Correct the maps that ``free`` flags, for each stimulus in turn."""
    for trials in stimuli:
        maps = _without_response(scaled, maps, sources, trials, free)
    return maps
