"""Filters that pass some maps unchanged, and as little as they can of all else.

They are learned from the data being cleaned, so they suit its drifts and its filter.
"""

import numpy as np

from mne_smica._core.blocks import Span, cut, spread
from mne_smica._core.filters.band_filter import BandFilter
from mne_smica._core.filters.canvas import Canvas, band_pass
from mne_smica._core.linalg import Array, diagonal, invert
from mne_smica._core.spectra.covariances import welch

_ENOUGH = 300  # seconds, or 4 a channel: as many samples as the narrowest band has
_CLEAR = 4  # times the power beside the masks, which is twice the amplitude


def _learned(canvas: Canvas) -> list[Span]:
    """Return all of a short recording, and pieces from all over a long one."""
    spans = [span for span in canvas.usual if span[1] - span[0] > 3]
    most = max(_ENOUGH, 4 * canvas.n_channels) * canvas.sfreq
    if (total := np.diff(spans).sum()) <= most:
        return spans
    parts = cut(spans, round(most / 30), 4)
    return spread(parts, round(len(parts) * most / total))


def _edges(canvas: Canvas, spans: list[Span]) -> Array:
    """Return bands of about half an octave that the data resolve and fill."""
    lengths = np.diff(spans)[:, 0] / canvas.sfreq
    least = max(0.5, 1 / lengths.max(), 0.25 * canvas.n_channels / lengths.sum())
    edges, top = [0.0], canvas.sfreq / 2
    while edges[-1] + 1.5 * (width := max(least, 0.45 * edges[-1])) < top:
        edges.append(edges[-1] + width)
    return np.array([*edges, top])


def beamformer(
    canvas: Canvas, maps: Array, courses: Array, remap: bool = False
) -> tuple[BandFilter, Array]:
    """Learn from what ``maps @ courses`` leaves. Return the filter, and the maps.

    ``remap`` estimates the one map again, by generalised least squares. That needs a
    course which owes nothing to the noise, such as a train of mean heartbeats.
    """
    spans = _learned(canvas)
    edges, p = _edges(canvas, spans), canvas.n_channels

    def read(start: int, stop: int) -> Array:
        return np.vstack([canvas.read(start, stop), courses[:, start:stop]])

    covs, counts, *_ = welch(read, spans, canvas.sfreq, edges)

    def precisions(maps: Array) -> Array:
        without = np.hstack([np.eye(p), -maps])
        rest = without @ covs @ without.T
        power = diagonal(rest)
        loading = (1e-4 + 0.02 * p / counts)[:, None]
        power += loading * (power + 1e-3 * power.mean(axis=1, keepdims=True)) + 1e-30
        return invert(rest)[0]

    inverse = precisions(maps)
    if remap:
        weighted = counts[:, None, None] * inverse
        gram = np.tensordot(covs[:, p, p], weighted, 1)
        maps = np.linalg.solve(gram, (weighted @ covs[:, :p, p:]).sum(axis=0))
        inverse = precisions(maps)
    weighed = maps.T @ inverse
    gram = weighed @ maps
    diagonal(gram)[:] *= 1 + 1e-9
    return BandFilter(edges, np.linalg.solve(gram, weighed)), maps


def projection(canvas: Canvas, maps: Array) -> Array:
    """Return the courses that fit the channels best, by plain least squares."""
    return canvas.filtered(
        BandFilter(np.array([0, np.inf]), np.linalg.pinv(maps)[None])
    )


def excess(canvas: Canvas, courses: Array, masks: Array, low: float) -> Array:
    """Return what courses have, above ``low`` Hz, more under their masks than beside.

    In each octave, this is the Wiener filter of the masked samples, for what stands
    clear of the rest. Masks favour loud moments, so a slight excess may be the brain's.
    """
    out, usual = np.zeros_like(courses), canvas.mask(canvas.usual)
    quiet = usual & (masks.max(axis=0) < 0.05)
    quiet = quiet if quiet.sum() > canvas.sfreq else usual
    weights = masks * usual
    while low < canvas.sfreq / 2:
        high = 2 * low if 3 * low < canvas.sfreq / 2 else np.inf
        band = band_pass(courses, canvas.spans, canvas.sfreq, low, high)
        error = np.atleast_2d(np.cov(band[:, quiet]))
        inside = np.einsum("kt,kt,kt->k", weights, band, band) / (
            weights.sum(axis=1) + 1e-9
        )
        power = np.diag((inside - _CLEAR * np.diag(error)).clip(0))
        out += power @ np.linalg.pinv(power + error, hermitian=True) @ band
        low = high
        del band
    out *= masks
    return out
