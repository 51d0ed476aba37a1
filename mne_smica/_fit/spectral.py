"""From clean stretches of a recording to its decomposition."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from mne import BaseEpochs, Covariance, Info
from mne.cov import compute_whitener
from mne.io import BaseRaw
from mne.utils import logger, warn

from mne_smica._core.checks import check_rank, check_size
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.rank import evened, null_space
from mne_smica._core.solver.estimator import Estimator
from mne_smica._core.solver.selection import SHARE_OF_RISE, Selection, select
from mne_smica._core.spectra.bands import (
    check_edges,
    check_resolution,
    default_edges,
    tempo,
)
from mne_smica._core.spectra.covariances import WINDOW, pool
from mne_smica._core.spectra.lines import find_lines, window_spectra
from mne_smica._core.threads import single_threaded_blas
from mne_smica._fit.empty_room import room_spectra
from mne_smica._fit.progress import log_progress
from mne_smica._fit.settings import Settings
from mne_smica._recording.channels import (
    lost_directions,
    type_scale,
    without_idle_projectors,
    zero_reference,
)
from mne_smica._recording.pass_band import last_signal, mains_frequencies, pass_band
from mne_smica._recording.stretches import Stretches

_DEFAULT_COMPONENTS = 20
_FEW_CHANNELS = 8  # up to here, by default, every direction gets a source
_MOST_TRIED = 40  # by n_components="auto"


def _choose_edges(
    settings: Settings, info: Info, stretches: Stretches, room: Any
) -> Array:
    seconds = stretches.lengths / stretches.sfreq
    if settings.edges is not None:
        edges = check_edges(settings.edges, stretches.sfreq)
        check_resolution(edges, seconds.max())
        return edges
    expected = settings.n_components
    if not isinstance(expected, Integral):
        expected = min(_DEFAULT_COMPONENTS, info["nchan"] // 2)
    low, high = pass_band(info, stretches)
    if isinstance(room, BaseRaw | BaseEpochs):  # it need match only on 1-70 Hz
        low, high = max(low, 1), min(high, max(room.info["lowpass"], 70))
    window = min(stretches.usual_length / stretches.sfreq, WINDOW / tempo(high))
    lines = np.empty(0)
    if (length := round(window * stretches.sfreq)) >= 32:
        freqs, psd, count = window_spectra(
            stretches.windows(length, 24), stretches.sfreq
        )
        lines = find_lines(freqs, psd, count)[0]
        high = min(high, last_signal(freqs, psd))
    return default_edges(
        (low, high),
        window,
        seconds.sum() / settings.n_segments,
        max(20, 2 * int(expected)),
        lines[(lines > low) & (lines < high)],
        {50.0, 60.0, *mains_frequencies(info)},
    )


def _check_total(counts: Array, n_channels: int) -> None:
    """Refuse data so short that they would lack rank by their length alone."""
    if 2 * counts.sum() < 1.25 * n_channels:
        raise ValueError(
            f"Too little data: the bands hold {counts.sum():.0f} Fourier coefficients, "
            f"and {n_channels} channels need {0.625 * n_channels:.0f}. Use more data "
            "or fewer channels."
        )


def _check_counts(edges: Array, counts: Array, n_components: int) -> None:
    """Refuse bands so poor that the sources could match one exactly."""
    band, least = int(np.argmin(counts)), max(n_components // 2 + 1, 4)
    if counts[band] < least:
        raise ValueError(
            f"Too little data: the band {edges[band]:g}-{edges[band + 1]:g} Hz has "
            f"{counts[band]:.0f} Fourier coefficients, and {n_components} components "
            f"need {least}. Use more data, wider bands or fewer components."
        )


def _whitener(noise_cov: Covariance | None, info: Info, scale: Array) -> Array:
    if noise_cov is None:
        return np.diag(1 / scale)
    applied = without_idle_projectors(info)
    return np.asarray(compute_whitener(noise_cov, applied, picks=info.ch_names)[0])


def _select(estimator: Estimator, stretches: Stretches) -> Selection:
    """Hold out every fourth of 12 stretches of time, and trace their likelihood."""
    edges, parts = estimator.edges, stretches.split(12, estimator.edges)
    sets = [
        replace(stretches, spans=[span for part in some for span in part.spans])
        for some in ([p for i, p in enumerate(parts) if i % 4 != 1], parts[1::4])
    ]
    train, test = (some.spectra(edges) for some in sets)
    most = min(_MOST_TRIED, estimator.rank * 4 // 5, int(train.counts.min()))
    likelihood = replace(estimator, weighting="count")
    found = select(likelihood, train, test, max(most, 2), log_progress("Components"))
    if not found.has_peak:
        warn(
            "The held-out likelihood has no peak: it still rises at "
            f"{found.curve[-1, 0]:.0f} components, the most that were tried. Using "
            f"{found.n_sources}, the fewest with {SHARE_OF_RISE:.0%} of the rise. See "
            "plot_selection(), and pass an int to choose otherwise."
        )
    return found


def _count(number: Any, whitened_cov: Array, rank: int) -> int:
    """Resolve any ``n_components`` but "auto"."""
    if number is None:
        return min(_DEFAULT_COMPONENTS, max(rank // 2, min(rank, _FEW_CHANNELS)))
    if isinstance(number, Integral):
        return int(number)
    variance = np.linalg.eigvalsh(whitened_cov)[::-1]
    return int(
        np.clip((np.cumsum(variance) <= number * variance.sum()).sum() + 1, 2, rank)
    )


@single_threaded_blas()
def fit_decomposition(
    settings: Settings,
    info: Info,
    stretches: Stretches,
    rank: int | None,
    empty_room: Any,
) -> Decomposition:
    """Fit the model to the stretches, whose channels ``info`` describes."""
    n_channels = info["nchan"]
    edges = _choose_edges(settings, info, stretches, empty_room)
    check_size(n_channels, len(edges) - 1, settings.n_segments)
    usable = stretches.resolving(edges)
    if (n_short := len(stretches.spans) - len(usable.spans)) > 0:
        logger.info(f"    Skipping {n_short} stretches too short to resolve the bands")
    segments = [
        part.spectra(edges) for part in usable.split(settings.n_segments, edges)
    ]
    spectra = pool(segments)
    _check_total(spectra.counts, n_channels)

    data_cov = np.tensordot(np.diff(edges), spectra.covs, 1)
    reference = zero_reference(info, np.diag(data_cov), spectra.mean)
    data_cov[reference] = data_cov[:, reference] = 0
    scale = type_scale(info, np.diag(data_cov))
    even = evened(spectra.covs, np.diff(edges))
    even[reference] = even[:, reference] = 0
    null = null_space(even / np.outer(scale, scale), rank)
    lost = lost_directions(info, null)
    estimator = Estimator(
        edges,
        scale,
        null,
        lost,
        settings.options,
        settings.independent,
        weighting=settings.weighting,
    )
    whitener = _whitener(settings.noise_cov, info, scale)
    if empty_room is not None:
        room = room_spectra(empty_room, info, estimator, spectra)
        estimator = estimator.with_room(room)

    selection = None
    if isinstance(settings.n_components, str):
        selection = _select(estimator, usable)
        n_components = selection.n_sources
    else:
        whitened = whitener @ data_cov @ whitener.T
        n_components = _count(settings.n_components, whitened, estimator.rank)
    check_rank(n_components, estimator.rank, n_channels)
    if np.linalg.matrix_rank(whitener * scale) < n_components:
        raise ValueError(f"noise_cov has a rank under n_components={n_components}.")
    _check_counts(edges, spectra.counts, n_components)
    logger.info(
        f"    {n_components} components, rank {estimator.rank}, {len(edges) - 1} bands "
        f"on {edges[0]:g}-{edges[-1]:g} Hz, {spectra.n_samples / usable.sfreq:.1f} s"
    )

    model, path, band_loss = estimator.fit(segments, n_components, log_progress())
    if complaint := settings.options.complaint(path):
        warn(complaint)
    fit = Decomposition(
        model=model,
        whitener=whitener,
        mean=spectra.mean,
        data_cov=data_cov,
        null=null,
        counts=spectra.counts,
        band_loss=band_loss,
        losses=np.array(path.losses),
        converged=complaint is None,
        n_samples=spectra.n_samples,
        wiener_cov=model.source_products(spectra.covs),
        refined=np.zeros(n_components, bool),
        weighting=settings.weighting,
        selection=None if selection is None else selection.curve,
    )
    return fit.standardized() if settings.independent else fit.orthonormalized()
