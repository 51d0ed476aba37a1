"""Removing lasting steps on single sensors, such as the flux jumps of a SQUID."""

from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.linalg import Array
from mne_smica._core.spectra.covariances import Span

_SUDDEN = 12  # deviations of a sensor's usual change from sample to sample


def _step(
    canvas: Canvas, span: Span, at: int, repaired: Array
) -> tuple[int, float] | None:
    """Return the sensor and the height of a step at a sample, if one lasts there."""
    n = round(canvas.sfreq)
    start, stop = max(at - n, span[0]), min(at + 8 * n, span[1])
    if at - start < n // 8 + 4 or stop - at < n // 4 + 4:
        return None
    edge = canvas.read(max(at - 5, start), at + 5)
    near = np.median(edge[:, -3:], axis=1) - np.median(edge[:, :-7], axis=1)
    row, common = int(np.argmax(np.abs(near) * repaired)), np.median(near)
    if not np.abs(np.delete(near - common, row)).max() < 0.35 * abs(near[row]):
        return None
    course, at = canvas.read(start, stop)[row], at - start
    before = course[: at - 2]
    late = np.median(course[(at + len(course)) // 2 :]) - np.median(before)
    if abs(late / near[row] - 1) < 0.3 and abs(late) > 8 * before.std():
        return row, float(near[row] - common * (len(near) > 4))
    return None


def remove_jumps(canvas: Canvas, repaired: Array) -> None:
    """Subtract each step from the rest of its span."""
    size = max(2**19 // canvas.n_channels, 64)
    for span in canvas.spans:
        for start in range(span[0], span[1] - 8, size):
            data = canvas.read(max(start - 2, span[0]), min(start + size, span[1]))
            change = np.abs(data[:, 2:] - data[:, :-2])
            usual = 1.5 * np.median(change[:, :: 1 + change.shape[1] // 400], axis=1)
            sudden = (change / (usual + 1e-30)[:, None])[repaired & (usual > 0)].max(
                axis=0, initial=0
            )
            for peak in find_peaks(sudden, _SUDDEN, distance=max(canvas.sfreq / 4, 1))[
                0
            ]:
                at = max(start - 2, span[0]) + int(peak) + 1
                if found := _step(canvas, span, at, repaired):
                    _subtract(canvas, span, at, *found)


def _subtract(canvas: Canvas, span: Span, at: int, row: int, height: float) -> None:
    """Subtract a step, whose rise is taken from the data's own."""
    edge = canvas.read(at - 3, at + 3)[row]
    rise = (edge - edge[0]).clip(min(0, height), max(0, height))
    rise[np.abs(rise) < 0.1 * abs(height)] = 0
    rise[np.abs(rise) > 0.9 * abs(height)] = height
    unit = np.eye(canvas.n_channels)[:, [row]]
    canvas.subtract(at - 3, unit * rise)
    for start, stop in pairwise([*range(at + 3, span[1], 8192), span[1]]):
        canvas.subtract(start, unit * np.full(stop - start, height))
