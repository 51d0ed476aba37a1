"""Which sources to refine. A non-Gaussian ICA mixes nearly Gaussian ones in again."""

from typing import Any

import numpy as np
from mne import Info

from mne_smica._core.checks import check_choice
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.diversity import (
    ALIKE,
    narrow_band,
    peak_bands,
    spectral_similarity,
)
from mne_smica._core.linalg import Array, diagonal
from mne_smica._core.pulses import excess_kurtosis, skewness
from mne_smica._recording.pass_band import mains_frequencies

_INDEPENDENT = 200  # samples a second, at most: faster ones repeat each other


def _own_spectrum(fit: Decomposition) -> Array:
    similarity = spectral_similarity(fit.model, fit.counts) - np.eye(fit.n_components)
    return np.asarray(similarity.max(axis=0) < ALIKE)


def _mains_bands(edges: Array, mains: tuple[float, ...]) -> Array:
    low, high = edges[:-1], edges[1:]
    return np.logical_or.reduce([high // base * base >= low for base in mains])


def choose(fit: Decomposition, spare: bool, mains: tuple[float, ...]) -> Array:
    """Return the components to refine. ``spare`` omits clean narrow-band ones.

    A sinusoid is nearly Gaussian once noise is added, so a non-Gaussian ICA would
    mix it back in. Mains sources are left alone even if they are alike.
    """
    model, narrow = fit.model, narrow_band(fit.model)
    peak = diagonal(model.source_cov).argmax(axis=0)
    is_mains = _mains_bands(model.edges, mains)[peak]
    return np.flatnonzero(~(narrow & spare & (is_mains | _own_spectrum(fit))))


def _thinned(sources: Array) -> Array:
    return sources[:, :: 1 + sources.shape[1] // 10_000]


def only_skewed(fit: Decomposition, chosen: Array, sources: Array) -> Array:
    """Flag one-sided sources with light tails and a spectrum of their own.

    Blinks that hardly pause are such. A symmetric density takes them for Gaussian.
    """
    some = _thinned(sources)
    skewed = (np.abs(skewness(some)) > 0.7) & (excess_kurtosis(some) < 1.5)
    return np.asarray(skewed & _own_spectrum(fit)[chosen])


def weak_oscillations(
    fit: Decomposition,
    chosen: Array,
    sources: Array,
    sfreq: float,
    mains: tuple[float, ...],
) -> Array:
    """Flag the sources that a peak tells apart, and their tails do not.

    Any source can carry some mains, which lightens its tails too. That is no peak.
    """
    # Among q Gaussian sources, a search finds a kurtosis of about sqrt(24 q / n).
    n = sources.shape[1] * min(_INDEPENDENT / sfreq, 1)
    by_chance = 2.5 * np.sqrt(24 * len(sources) / n)
    gaussian = np.abs(excess_kurtosis(_thinned(sources))) < by_chance
    peaks = peak_bands(fit.model)[~_mains_bands(fit.model.edges, mains)]
    return np.asarray(gaussian & peaks[:, chosen].any(axis=0))


def components_to_refine(
    fit: Decomposition, info: Info, which: Any, spare: bool
) -> Array:
    """Resolve ``components``, given as a word or as checked indices."""
    if isinstance(which, str):
        check_choice("components", which, ("auto", "all"))
        return choose(fit, spare and which == "auto", mains_frequencies(info))
    if len(set(which)) < 2:
        raise ValueError(f"Refining needs 2 components or more, got {which}.")
    return np.unique(which)
