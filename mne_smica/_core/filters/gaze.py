"""Where the eyes rest between their steps, which no mask in time can hold."""

import numpy as np

from mne_smica._core.filters.band_filter import BandFilter
from mne_smica._core.filters.canvas import Canvas, band_pass
from mne_smica._core.filters.subtraction import Estimate
from mne_smica._core.linalg import Array, diagonal
from mne_smica._core.pulses import around

GAZE = 1.0  # Hz: under this, the gaze is removed at all times
_DRIFT = 0.2  # Hz: under this, electrodes drift as much as the eyes move
_RATE = 4  # Hz: of the means from which the slow covariances are learned
_LOADING = 0.05  # of a channel's slow power, which counts as its own drift


def gaze_range(canvas: Canvas, course: Array, steps: Array) -> float:
    """Return the height of a course's large steps."""
    n = round(0.06 * canvas.sfreq)  # a saccade's length
    ends = course[around(steps, canvas.spans, n, n)[0][:, [0, -1]]]
    return float(np.quantile(np.abs(np.diff(ends)), 0.9))


def bridged(courses: Array, flags: Array) -> Array:
    """Replace the flagged samples of courses by straight lines, in place."""
    if flags.any() and not flags.all():
        known, unknown = np.flatnonzero(~flags), np.flatnonzero(flags)
        for course in courses:
            course[unknown] = np.interp(unknown, known, course[known])
    return courses


def estimate_gaze(
    canvas: Canvas, maps: Array, ranges: Array, spared: Array, foreign: Array
) -> Estimate | None:
    """Return what the data have along the maps of the gaze, under 1 Hz.

    Each band's filter trusts an electrode the less, the more it drifts, and so does
    not copy that drift to the others. The eyes can turn only as far as they step, so
    of a course that is larger than its range, only a Wiener share counts. The
    samples that ``foreign`` flags do not count at all.
    """
    if not len(ranges):
        return None
    size, total = round(canvas.sfreq / _RATE), np.zeros((len(ranges), canvas.n_times))
    means = [x - x.mean(axis=1, keepdims=True) for x in canvas.means(size)]

    def covariance(low: float, high: float) -> Array:
        slow = np.hstack(
            [band_pass(x, [(0, x.shape[1])], _RATE, low, high) for x in means]
        )
        return np.asarray(slow @ slow.T / slow.shape[1])

    # The brain's maps are learned above the gaze, or the filter would cancel that too.
    brain = covariance(GAZE, np.inf)
    for low, high in (0, _DRIFT), (_DRIFT, GAZE):
        slow = covariance(low, high)
        power = np.diag(slow)
        cov = brain * np.median(power / (np.diag(brain) + 1e-30))
        diagonal(cov)[:] += _LOADING * np.maximum(power, np.median(power)) + 1e-30
        weighed = np.linalg.solve(cov, maps).T
        gram = weighed @ maps
        diagonal(gram)[:] *= 1 + 1e-3
        filters = np.linalg.solve(gram, weighed)
        seen = np.diag(filters @ slow @ filters.T)
        filters *= np.minimum(ranges**2 / (seen + 1e-300), 1)[:, None]
        courses = canvas.filtered(BandFilter(np.array([0, np.inf]), filters[None]))
        total += band_pass(
            bridged(courses, foreign), canvas.spans, canvas.sfreq, low, high
        )
    return Estimate.of(maps - spared @ maps, total)
