"""How well sources can be told apart by their spectra."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mne_smica._core.linalg import Array, diagonal, diagonal_matrices
from mne_smica._core.model import SpectralModel, extrapolate

ALIKE = 0.98


def spectral_similarity(model: SpectralModel, counts: Array) -> Array:
    """Return for each pair of sources a number in [0, 1]. Proportional spectra give 1.

    It is the correlation, in the Fisher information, between leaking source k into
    source l and l into k: at 1 the likelihood cannot tell the two apart. Bands count
    only as far as both sources rise above the noise. Differences that sampling error
    could explain do not count.
    """
    power, information = diagonal(model.source_cov), model.information()
    weighted = counts[:, None] * information
    own = weighted.T @ (power**2 * information)
    cross = (weighted * power).T @ (power * information)
    spread = own * own.T / cross**2 - 1  # near the variance of the log-ratio of spectra
    by_chance = 2 * len(counts) / cross
    return 1 / np.sqrt(1 + np.maximum(spread - 2 * by_chance, 0))


def confined_to_lines(model: SpectralModel) -> SpectralModel:
    """Hand what a line's source has far from its lines to the noise.

    The fit lets the mains mop up a little of any band. In the slow ones, which are
    large, that little is more than the line itself leaves behind.
    """
    power = diagonal(model.source_cov)
    around = np.pad(power, [(2, 2), (0, 0)], mode="reflect")
    peaks = power > 10 * np.maximum(around[:-4], around[4:])
    peaks[0] = False
    energy = power * np.diff(model.edges)[:, None]
    is_line = (energy * peaks).sum(axis=0) > 0.5 * energy.sum(axis=0)
    strong = peaks & (energy > 1e-3 * energy.max(axis=0))
    near = ndimage.maximum_filter1d(strong, 3, axis=0)
    freed = (1 - 1e-6) * power * (is_line & ~near)
    if not freed.any() or model.noise.ndim == 3:
        return model
    source_cov = diagonal_matrices(power - freed)
    noise = model.noise + freed @ model.patterns.T**2
    return replace(
        model, source_cov=source_cov, slow_cov=extrapolate(source_cov), noise=noise
    )
