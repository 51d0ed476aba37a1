"""Scoring components for mains interference."""

from typing import Any

import numpy as np
from mne.utils import logger

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.spectra.lines import line_share, mean_spectra
from mne_smica._recording.pass_band import mains_frequencies
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.sources import stretch_sources


def mains_scores(
    fit: Decomposition, picks: Array, inst: Any, estimator: str, freq: float | None
) -> Array:
    """Return each source's share of variance at the mains and its harmonics."""
    stretches = clean_stretches(inst, picks)
    sfreq, edges = stretches.sfreq, fit.model.edges
    if freq is not None and not 0 < freq < sfreq / 2:
        raise ValueError(f"freq must lie between 0 and {sfreq / 2:g} Hz, got {freq}.")
    bases = mains_frequencies(inst.info) if freq is None else (float(freq),)
    if not any(edges[0] < base < edges[-1] for base in bases):
        logger.info(f"The fitted {edges[0]:g}-{edges[-1]:g} Hz lack the mains")
    sources = stretch_sources(stretches, fit.filter(estimator), fit.mean)
    freqs, psd = mean_spectra(sources, stretches.window_length, sfreq)
    shares = [line_share(freqs, psd, base, edges[0]) for base in bases]
    return shares[int(np.argmax(np.sum(shares, axis=1)))]
