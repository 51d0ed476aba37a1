"""How much components change when the stretches of time are resampled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mne.parallel import parallel_func
from scipy.optimize import linear_sum_assignment

from mne_smica._core.checks import check_size
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.model import SpectralModel
from mne_smica._core.solver.estimator import Estimator
from mne_smica._core.spectra.covariances import Spectra, pool
from mne_smica._fit.refine import Refiner
from mne_smica._fit.settings import Settings
from mne_smica._fit.spectral import conventional
from mne_smica._recording.stretches import Stretches

_N_PARTS = 20


def agreement(first: SpectralModel, second: SpectralModel, covs: Array) -> Array:
    """Score each source of one model by its match among another's, from 0 to 1.

    As in ICASSO's index, the score is the correlation with the match, less the
    strongest correlation that the match has with any other source. The correlations
    that the first model's sources have among themselves are discounted.
    """
    own = first.source_products(covs)
    deviation = np.sqrt(np.diag(own))
    cross = first.source_products(covs, second) / deviation[:, None]
    cross /= np.sqrt(np.diag(second.source_products(covs)))
    cross = cross[:, linear_sum_assignment(-np.abs(cross))[1]]
    cross *= np.sign(np.diag(cross))
    leak = np.abs(cross - own / np.outer(deviation, deviation))
    np.fill_diagonal(leak, 0)
    return (np.diag(cross) - leak.max(axis=0)).clip(0, 1)


def _refit(
    fit: Decomposition,
    settings: Settings,
    segments: Sequence[Spectra],
    stretches: Stretches,
    refiner: Refiner | None,
) -> SpectralModel:
    """Repeat the whole fit, from the solver's own starts and not from ``fit``."""
    estimator = Estimator.of(fit, settings.options, settings.independent)
    model = estimator.fit(segments, fit.n_components).model
    wiener_cov = model.source_products(pool(segments).covs)
    new = replace(fit, model=model, wiener_cov=wiener_cov, correction=None)
    new = conventional(new, stretches, settings.independent)
    return (new if refiner is None else refiner(new, stretches, settings)).model


def stability(
    fit: Decomposition,
    settings: Settings,
    stretches: Stretches,
    refiner: Refiner | None,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> Array:
    """Return each component's mean agreement with refits on bootstrap samples."""
    model, n_segments = fit.model, settings.n_segments
    per_segment = max(_N_PARTS // n_segments, 4)
    check_size(len(model.scale), len(model.edges) - 1, n_segments * per_segment)
    parts = stretches.resolving(model.edges).split(
        n_segments * per_segment, model.edges
    )
    spectra = [part.spectra(model.edges) for part in parts]
    shape = n_resamples, n_segments, per_segment
    draws = np.random.default_rng(seed).integers(per_segment, size=shape)
    draws += per_segment * np.arange(n_segments)[:, None]  # each stays in its segment

    def resampled(draw: Array) -> Stretches:
        spans = [span for index in draw.ravel() for span in parts[index].spans]
        return replace(stretches, spans=spans)

    parallel, refit, _ = parallel_func(_refit, n_jobs)
    models = parallel(
        refit(
            fit,
            settings,
            [pool([spectra[index] for index in segment]) for segment in draw],
            resampled(draw),
            refiner,
        )
        for draw in draws
    )
    covs = pool(spectra).covs
    return np.mean([agreement(model, other, covs) for other in models], axis=0)
