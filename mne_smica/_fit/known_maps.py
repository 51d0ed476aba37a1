"""Giving sources whose maps are known a component each."""

from dataclasses import replace

import numpy as np

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array, diagonal, diagonal_matrices
from mne_smica._core.rank import onto_range
from mne_smica._core.solver.estimator import Estimator
from mne_smica._core.solver.strategy import Options
from mne_smica._core.threads import single_threaded_blas
from mne_smica._recording.stretches import Stretches


@single_threaded_blas()
def with_known_maps(
    fit: Decomposition, maps: Array, freq: float, stretches: Stretches, options: Options
) -> Decomposition:
    """Put some (p, k) maps in the place of components, and fit the spectra again.

    A source that is rare or weak adds little to the likelihood, so the fit alone blends
    its map with those of others. Each map replaces the component that would take most
    of such a source at ``freq`` Hz. If there are too few, the first maps count.
    """
    model, scale = fit.model, fit.model.scale[:, None]
    if fit.null.size:
        maps = scale * onto_range(maps / scale, model.lost / scale, fit.null)
    wiener = model.filters[model.edges[:-1].searchsorted(freq)]
    patterns, free = fit.patterns.copy(), np.ones(fit.n_components, bool)
    sizes = np.linalg.norm(patterns / scale, axis=0)
    for new in maps.T[: fit.n_components]:
        row = np.argmax(np.abs(wiener @ new) * sizes * free)
        patterns[:, row] = new * sizes[row] / np.linalg.norm(new / model.scale)
        free[row] = False
    source_cov = diagonal_matrices(diagonal(model.source_cov))
    model = replace(model, patterns=patterns, source_cov=source_cov)
    spectra = stretches.resolving(model.edges).spectra(model.edges)
    estimator = Estimator.of(fit, options, independent=True)
    model, _, band_loss = estimator.fit_powers(spectra, model)
    return replace(
        fit,
        model=model,
        correction=None,
        band_loss=band_loss,
        wiener_cov=model.source_products(spectra.covs),
    ).standardized()
