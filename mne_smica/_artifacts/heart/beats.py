"""Finding the heartbeat in a source, and removing it beat by beat."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.signal import find_peaks
from scipy.signal.windows import tukey

from mne_smica._artifacts.heart.beamformer import beamformer
from mne_smica._artifacts.subtraction import Estimate
from mne_smica._core.blocks import Span, cut, spread
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array, unit_length
from mne_smica._core.moments import excess_kurtosis
from mne_smica._recording.excerpt import Excerpt
from mne_smica._recording.stretches import Stretches
from mne_smica._signal.filters import band_pass, by_span
from mne_smica._signal.pulses import around
from mne_smica._signal.scaled_data import ScaledData

FEWEST_BEATS = 12
# Seconds after the R wave, at one beat a second. They grow as the root of the period
# (Bazett), and a usual QT interval of 0.4 s starts 0.04 s before the R wave.
_T_WAVE_ENDS = (0.32, 0.39)
QRS = 0.06  #: seconds on each side of a beat that its QRS complex takes
_QRS_BAND, _QRS_PEAK = (6, 35), 15  # Hz: where that complex has power, and the most
_PIECES, _PIECE = 4, 10.0  # So many pieces of so many seconds hold some 40 beats.
# Peaks that stand 4.5 times above the median give at least this excess kurtosis.
_SPIKY = 0.5
# Waves that fill a tenth of the time give more than this, and a rhythm's bursts less.
_ONLY_PEAKS = 5.0


class Beats(NamedTuple):
    """The peaks of a time course, and how much they are like a heart's."""

    samples: Array
    period: float  #: in seconds
    regularity: float  #: the share of the time that passes in intervals near the period
    likeness: float  #: the median correlation of a beat with the mean of the others

    @property
    def is_heart(self) -> bool:
        """Whether they have a steady shape, and come 40 to 180 times a minute."""
        return (
            0.33 <= self.period <= 1.5 and self.regularity > 0.6 and self.likeness > 0.6
        )


def _peaks(score: Array, spans: Sequence[Span], sfreq: float) -> Array:
    """Return the peaks that have half the height of a usual beat."""
    peaks = np.concatenate(
        [a + find_peaks(score[a:b], distance=max(0.3 * sfreq, 1))[0] for a, b in spans]
    )
    if not peaks.size:
        return peaks
    # Even a slow heart beats 40 times a minute, so this rank is that of a beat.
    rank = min(int(np.diff(spans).sum() / sfreq / 3), len(peaks) - 1)
    return peaks[score[peaks] > 0.55 * np.sort(score[peaks])[::-1][rank]]


def find_beats(sharp: Array, spans: Sequence[Span], sfreq: float) -> Beats:
    """Look for beats in one time course that `sharpened` gave."""
    none, half = Beats(np.zeros(0, int), 0.0, 0.0, 0.0), max(round(0.1 * sfreq), 2)
    limit = np.quantile(np.abs(sharp), 0.999)
    sharp = sharp * (np.sign(np.sum(sharp.clip(-limit, limit) ** 3)) or 1)
    peaks = _peaks(sharp, spans, sfreq)
    if len(peaks) < FEWEST_BEATS:
        return none
    template = np.median(sharp[around(peaks, spans, half, half)[0]], axis=0)
    match = partial(ndimage.correlate1d, weights=template)
    peaks = _peaks(by_span(match, sharp, spans), spans, sfreq)
    owner = np.array(spans)[:, 0].searchsorted(peaks, "right")
    intervals = np.diff(peaks)[np.diff(owner) == 0] / sfreq
    if len(intervals) < FEWEST_BEATS - 1:
        return none
    period = float(np.median(intervals))
    regularity = (
        intervals[np.abs(intervals / period - 1) < 0.25].sum() / intervals.sum()
    )
    shapes = sharp[around(peaks, spans, half, half)[0]]
    shapes = unit_length(shapes)
    others = shapes.sum(axis=0) - shapes
    likeness = np.median((shapes * others).sum(axis=1) / np.linalg.norm(others, axis=1))
    # Any rhythm has like peaks. Those of a heart also stand far above what is between.
    stands_out = np.median(np.abs(sharp[peaks])) > 4.5 * np.median(
        np.abs(sharp[sharp != 0])
    )
    return Beats(peaks, period, float(regularity), float(likeness) * stands_out)


def sharpened(time_courses: Array, spans: Sequence[Span], sfreq: float) -> Array:
    """Keep the frequencies of the QRS complex."""
    return band_pass(time_courses, spans, sfreq, *_QRS_BAND)


def beating_sources(fit: Decomposition, stretches: Stretches) -> Array:
    """Flag the sources that beat like a heart, in a sample of the data."""
    sfreq, flags = stretches.sfreq, np.zeros(fit.n_components, bool)
    piece = round(_PIECE * sfreq)
    long_parts = cut(stretches.spans, piece, round(_PIECE / 4 * sfreq))
    parts = long_parts or stretches.spans
    if sfreq < 2 * _QRS_BAND[1]:
        return flags
    parts = spread(parts, round(_PIECES * piece / np.diff(parts).mean()))
    spans = Excerpt(parts, sfreq).spans
    filters = fit.model.filters[fit.model.edges[:-1].searchsorted(_QRS_PEAK)]
    sources = np.hstack([filters @ stretches.read(*part) for part in parts])
    sharp = sharpened(sources, spans, sfreq)
    if (
        not long_parts
    ):  # Short epochs show no rhythm of beats, but only their sharpness.
        return np.asarray(excess_kurtosis(sharp) > _ONLY_PEAKS)
    for k in np.flatnonzero(excess_kurtosis(sharp) > _SPIKY):
        flags[k] = find_beats(sharp[k], spans, sfreq).is_heart
    return flags


def _train(scaled: ScaledData, time_course: Array, beats: Beats) -> Array:
    """Return the mean beat of a time course at each of its beats, shifted to fit."""
    sfreq, n = scaled.sfreq, round(min(beats.period, 1) * scaled.sfreq)
    before = round(0.35 * n)
    index, inside = around(beats.samples, scaled.spans, before, n - before)
    learn = inside & scaled.mask(scaled.usual)[index]
    steady = band_pass(time_course, scaled.spans, sfreq, 0.5 / beats.period, np.inf)
    template = (steady[index] * learn).sum(axis=0) / learn.sum(axis=0).clip(1)
    # After the T wave the heart is silent, and what is locked to it is the brain's.
    after = (np.arange(n + 1) - before) / sfreq / np.sqrt(beats.period)
    taper = tukey(n + 1, 0.3) * np.interp(after, _T_WAVE_ENDS, [1, 0])
    ends = 1 - tukey(n + 1, 0.3)
    template = (template - np.average(template, weights=ends + 1e-9)) * taper
    # A beat falls between two samples: its slope takes up the shift.
    slope, sharp = np.gradient(template), np.gradient(steady)[index] * inside
    curve = np.gradient(slope) * (np.abs(np.arange(n + 1) - before) < 0.06 * sfreq)
    shifts = ((sharp - slope) @ curve / (curve @ curve + 1e-300)).clip(-0.5, 0.5)
    train = np.zeros_like(time_course)
    np.add.at(train, index, (template + np.outer(shifts, slope)) * inside)
    return train


def estimate_beats(
    scaled: ScaledData, pattern: Array, source: Array, beats: Beats
) -> Estimate:
    """Return the mean beat at each beat, along the map that it has in the channels."""
    bank, maps = beamformer(scaled, pattern, _train(scaled, source, beats))
    return Estimate.of(maps, _train(scaled, scaled.filtered(bank)[0], beats)[None])
