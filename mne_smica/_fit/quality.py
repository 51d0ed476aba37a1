"""How well a decomposition accounts for data, and which of its sources are alike."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.io import BaseRaw
from mne.utils import logger

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.diversity import spectral_similarity
from mne_smica._core.linalg import Array
from mne_smica._core.spectra.bands import check_edges, check_resolution
from mne_smica._recording.joins import good_spans
from mne_smica._recording.reading import epochs_array, raw_reader
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.sources import epoch_sources, raw_sources


def log_likelihood(fit: Decomposition, picks: Array, inst: Any) -> float:
    """Return the mean log-likelihood of a vector of Fourier coefficients."""
    stretches, model = clean_stretches(inst, picks), fit.model
    n_bands = max(int((model.edges <= stretches.sfreq / 2).sum()) - 1, 1)
    edges = check_edges(model.edges[: n_bands + 1], stretches.sfreq)
    check_resolution(edges, stretches.lengths.max() / stretches.sfreq)
    spectra = stretches.resolving(edges).spectra(edges)
    model = replace(
        model, source_cov=model.source_cov[:n_bands], noise=model.noise[:n_bands]
    )
    return float(np.average(model.log_likelihood(spectra), weights=spectra.counts))


def similar_pairs(fit: Decomposition, threshold: float) -> list[tuple[int, int, float]]:
    """Return the pairs of like spectra that were not refined, most similar first."""
    similarity = spectral_similarity(fit.model, fit.counts)
    listed = np.triu(similarity > threshold, 1) & ~np.outer(fit.refined, fit.refined)
    pairs = [(i, j, float(similarity[i, j])) for i, j in np.argwhere(listed).tolist()]
    if pairs:
        involved = sorted({index for pair in pairs for index in pair[:2]})
        logger.info(
            f"{len(pairs)} pairs of components have like spectra and may be mixed. "
            f"Separate them with refine(inst, components={involved})."
        )
    return sorted(pairs, key=lambda pair: -pair[2])


def explained_variance(
    fit: Decomposition,
    picks: Array,
    inst: Any,
    estimator: str,
    indices: Array,
    groups: dict[str, Array],
) -> dict[str, float]:
    """Return the share of variance that some sources explain in each group of rows."""
    bank = fit.filter(estimator, indices)
    if isinstance(inst, BaseRaw):
        sources = raw_sources(inst, picks, bank, fit.mean, (0, inst.n_times), True)
        read = raw_reader(inst, picks)
        data = np.hstack([read(*span) for span in good_spans(inst)])
    else:
        sources = np.hstack(list(epoch_sources(inst, picks, bank, fit.mean)))
        data = np.hstack(list(epochs_array(inst, picks)))
    rest = data - fit.mean[:, None] - fit.patterns[:, indices] @ sources
    ratios = {}
    for name, rows in groups.items():
        # As in MNE, variance is taken across channels, and then averaged over time.
        axis = 0 if len(rows) > 1 else 1
        left = rest[rows].var(axis).mean() / data[rows].var(axis).mean()
        ratios[name] = float(1 - left)
    return ratios
