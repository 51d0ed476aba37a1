"""Scoring sources for mains interference."""

from collections.abc import Iterable

import numpy as np
from scipy.signal import welch

from mne_smica._core.linalg import Array


def mean_spectra(
    parts: Iterable[Array], n_window: int, sfreq: float
) -> tuple[Array, Array]:
    """Return frequencies and the mean spectrum of the stretches that fill a window."""
    total, n_samples = 0.0, 0
    for part in parts:
        if part.shape[1] >= n_window:
            freqs, psd = welch(
                part, sfreq, nperseg=n_window, nfft=2 * n_window, detrend="linear"
            )
            total, n_samples = total + part.shape[1] * psd, n_samples + part.shape[1]
    return freqs, np.asarray(total) / n_samples


def line_share(freqs: Array, psd: Array, base: float, lowest: float) -> Array:
    """Return the share of each source's variance in lines at multiples of a base.

    A line is what rises above the spectrum just beside it. A Wiener filter can leave
    a source with one band of noise alone, so a line has to stand well above that.
    """
    width = max(0.4, 4 * freqs[1])  # the main lobe of the window
    excess = np.zeros(len(psd))
    for line in np.arange(base, freqs[-1], base):
        offset = freqs - line
        inside = np.abs(offset) <= width
        sides = [
            ~inside & (sign * offset > 0) & (sign * offset <= 2 * width)
            for sign in (-1, 1)
        ]
        floor = np.max(
            [psd[:, side].mean(axis=1) for side in sides if side.any()], axis=0
        )
        above = (psd[:, inside] - floor[:, None]).sum(axis=1)
        excess += np.where(psd[:, inside].max(axis=1) > 4 * floor, above.clip(0), 0)
    return np.minimum(
        excess / psd[:, freqs >= min(lowest, base - width)].sum(axis=1), 1
    )
