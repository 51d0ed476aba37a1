"""A filter that passes the heart's map unchanged, and as little as it can of all else.

It is learned from the data being cleaned, so it suits its drifts and its filter.
"""

import numpy as np

from mne_smica._core.band_filter import BandFilter
from mne_smica._core.blocks import Span, cut, spread
from mne_smica._core.linalg import Array, diagonal, invert
from mne_smica._core.spectra.covariances import welch
from mne_smica._signal.scaled_data import ScaledData

_ENOUGH = 300  # seconds, or 4 a channel: as many samples as the narrowest band has


def _learned(scaled: ScaledData) -> list[Span]:
    """Return all of a short recording, and pieces from all over a long one."""
    spans = [span for span in scaled.usual if span[1] - span[0] > 3]
    most = max(_ENOUGH, 4 * scaled.n_channels) * scaled.sfreq
    if (total := np.diff(spans).sum()) <= most:
        return spans
    parts = cut(spans, round(most / 30), 4)
    return spread(parts, round(len(parts) * most / total))


def _edges(scaled: ScaledData, spans: list[Span]) -> Array:
    """Return bands of about half an octave that the data resolve and fill."""
    lengths = np.diff(spans)[:, 0] / scaled.sfreq
    least = max(0.5, 1 / lengths.max(), 0.25 * scaled.n_channels / lengths.sum())
    edges, top = [0.0], scaled.sfreq / 2
    while edges[-1] + 1.5 * (width := max(least, 0.45 * edges[-1])) < top:
        edges.append(edges[-1] + width)
    return np.array([*edges, top])


def beamformer(
    scaled: ScaledData, pattern: Array, train: Array
) -> tuple[BandFilter, Array]:
    """Return the filter for a train of mean beats, and the map that this has: (p, 1).

    The background is what ``pattern * train`` leaves. The train owes nothing to it, so
    generalised least squares gives a better map than the fit could.
    """
    spans = _learned(scaled)
    edges, p = _edges(scaled, spans), scaled.n_channels

    def read(start: int, stop: int) -> Array:
        return np.vstack([scaled.read(start, stop), train[start:stop]])

    covs, counts, *_ = welch(read, spans, scaled.sfreq, edges)

    def precisions(maps: Array) -> Array:
        without = np.hstack([np.eye(p), -maps])
        rest = without @ covs @ without.T
        power = diagonal(rest)
        loading = (1e-4 + 0.02 * p / counts)[:, None]
        power += loading * (power + 1e-3 * power.mean(axis=1, keepdims=True)) + 1e-30
        return invert(rest)[0]

    weighted = counts[:, None, None] * precisions(pattern[:, None])
    gram = np.tensordot(covs[:, p, p], weighted, 1)
    maps = np.linalg.solve(gram, (weighted @ covs[:, :p, p:]).sum(axis=0))
    filters = maps.T @ precisions(maps)
    return BandFilter(edges, filters / (filters @ maps)), maps
