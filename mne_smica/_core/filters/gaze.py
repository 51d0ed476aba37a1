"""Where the eyes rest between their steps, which no mask in time can hold."""

import numpy as np

from mne_smica._core.filters.band_filter import BandFilter
from mne_smica._core.filters.canvas import Canvas, band_pass
from mne_smica._core.filters.steps import SUDDEN, find_steps
from mne_smica._core.filters.subtraction import Estimate
from mne_smica._core.linalg import Array, diagonal
from mne_smica._core.pulses import around

GAZE = 1.0  # Hz: under this, the gaze is removed at all times
_DRIFT = 0.2  # Hz: under this, electrodes drift as much as the eyes move
_RATE = 4  # Hz: of the means from which the slow covariances are learned
# Of each channel's power, the share that counts as its own noise. Without it, a filter
# would use the error of a map to cancel the gaze itself.
_LOADING = 0.1


def gaze_ranges(canvas: Canvas, sources: Array, speed: Array) -> Array:
    """Return the height of each source's large steps, or 0 if those may be chance."""
    usual, sfreq = canvas.mask(canvas.usual), canvas.sfreq
    ranges, n = np.zeros(len(sources)), round(0.06 * sfreq)  # a saccade's length
    for row, course in enumerate(sources):
        steps = find_steps(speed[row] * usual, SUDDEN, sfreq)
        if steps.beyond_chance(usual.sum() / sfreq):
            ends = course[around(steps.samples, canvas.spans, n, n)[0][:, [0, -1]]]
            ranges[row] = np.quantile(np.abs(np.diff(ends)), 0.9)
    return ranges


def estimate_gaze(canvas: Canvas, maps: Array, ranges: Array) -> Estimate | None:
    """Return what the data have along the maps of the gaze, under 1 Hz.

    Each band has the filter of least output, which nulls the drift of an electrode
    and does not copy it to the others. The eyes can turn only as far as they step, so
    of a course that is larger than its range, only a Wiener share counts.
    """
    if not len(ranges):
        return None
    size, total = round(canvas.sfreq / _RATE), np.zeros((len(ranges), canvas.n_times))
    means = [x - x.mean(axis=1, keepdims=True) for x in canvas.means(size)]
    for low, high in (0, _DRIFT), (_DRIFT, GAZE):
        slow = np.hstack(
            [band_pass(x, [(0, x.shape[1])], _RATE, low, high) for x in means]
        )
        cov = slow @ slow.T / slow.shape[1]
        power = diagonal(cov)
        # With few independent samples for each channel, chance can do the same.
        n_samples = 2 * (high - low) * slow.shape[1] / _RATE
        loading = _LOADING + 2 * len(maps) / n_samples
        power += loading * np.maximum(power, np.median(power)) + 1e-30
        weighed = np.linalg.solve(cov, maps).T
        gram = weighed @ maps
        diagonal(gram)[:] *= 1 + 1e-3
        filters = np.linalg.solve(gram, weighed)
        seen = np.mean((filters @ slow) ** 2, axis=1)
        filters *= np.minimum(ranges**2 / (seen + 1e-300), 1)[:, None]
        courses = canvas.filtered(BandFilter(np.array([0, np.inf]), filters[None]))
        total += band_pass(courses, canvas.spans, canvas.sfreq, low, high)
    return Estimate.of(maps, total)
