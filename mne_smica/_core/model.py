"""The fitted model, from which every path from data to sources is derived."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mne_smica._core.linalg import (
    ROUNDING,
    Array,
    column_dot,
    complement,
    diagonal,
    diagonal_matrices,
    invert,
)
from mne_smica._core.spectra.bands import FADE, pooled
from mne_smica._core.spectra.covariances import Spectra
from mne_smica._core.threads import single_threaded_blas


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """Patterns, source spectra and noise spectra, in the channels' own units.

    Source covariances are full matrices, so that a model remains one of this class
    when its sources are mixed anew by a refining ICA.
    """

    edges: Array  #: in Hz: (B + 1,)
    patterns: Array  #: (p, q)
    source_cov: Array  #: (B, q, q)
    slow_cov: Array  #: the same under the first edge, from `extrapolate`: (q, q)
    noise: Array  #: (B, p) if independent across channels, otherwise (B, p, p)
    lost: Array  #: directions that the data say nothing about: (p, n_lost)
    scale: Array  #: a typical amplitude of each channel's type: (p,)
    fade: float = FADE  #: in Hz: the width of the filter's cross-fade between bands

    @property
    def noise_power(self) -> Array:
        """The noise spectrum of each channel: (B, p)."""
        return self.noise if self.noise.ndim == 2 else diagonal(self.noise)

    def _reduced_noise(self) -> tuple[Array, Array]:
        """Return the map to well-scaled, full-rank coordinates, and the noise there."""
        reduce = complement(self.lost / self.scale[:, None]).T / self.scale
        noise = diagonal_matrices(self.noise) if self.noise.ndim == 2 else self.noise
        return reduce, reduce @ noise @ reduce.T

    def _reduced(self) -> tuple[Array, Array]:
        """Return the same map, and the model's covariances there."""
        reduce, noise = self._reduced_noise()
        mixing = reduce @ self.patterns
        covs = mixing @ self.source_cov @ mixing.T + noise
        diagonal(covs)[:] *= 1 + ROUNDING
        return reduce, covs

    @cached_property
    @single_threaded_blas()
    def filters(self) -> Array:
        """The Wiener filter under the first edge, and then in each band: (B + 1, q, p).

        ``P A' inv(C)`` equals the paper's ``inv(A' inv(S) A + inv(P)) A' inv(S)``,
        and holds for a singular ``P`` too.
        """
        power = np.concatenate([self.slow_cov[None], self.source_cov])
        noise = np.concatenate([extrapolate(self.noise)[None], self.noise])
        reduce, covs = replace(self, source_cov=power, noise=noise)._reduced()
        return power @ ((reduce @ self.patterns).T @ invert(covs)[0] @ reduce)

    def precision(self) -> Array:
        """Return the inverse of the noise, blind to what is lost: (B, p, p)."""
        reduce, noise = self._reduced_noise()
        diagonal(noise)[:] *= 1 + ROUNDING
        return np.asarray(reduce.T @ invert(noise)[0] @ reduce)

    def pooled(self, edges: Array) -> "SpectralModel":
        """Return the model in wider bands, between some of its own edges."""
        source_cov, noise = (
            pooled(stack, self.edges, edges) for stack in (self.source_cov, self.noise)
        )
        return replace(self, edges=edges, source_cov=source_cov, noise=noise)

    def information(self) -> Array:
        """Return ``diag(A' inv(C) A)`` for each band: (B, q)."""
        reduce, covs = self._reduced()
        mixing = reduce @ self.patterns
        return column_dot(invert(covs)[0] @ mixing, mixing)

    def log_likelihood(self, spectra: Spectra) -> Array:
        """Return the mean log-density of a vector of coefficients in each band."""
        reduce, covs = self._reduced()
        inverse, log_det = invert(covs)
        trace = np.einsum("bij,bij->b", inverse, reduce @ spectra.covs @ reduce.T)
        volume = 2 * np.log(np.linalg.svd(reduce, compute_uv=False)).sum()
        return volume - trace - log_det - len(reduce) * np.log(np.pi)

    def source_products(
        self, covs: Array, other: "SpectralModel | None" = None
    ) -> Array:
        """Return the covariance of this model's Wiener sources with another's."""
        left, right = self.filters[1:], (self if other is None else other).filters[1:]
        return np.tensordot(np.diff(self.edges), left @ covs @ right.mT, 1)

    def noiseless(self) -> "SpectralModel":
        """Hand the noise to as many sources as the data have directions.

        The covariances stay the same. At full rank nothing tells noise from sources.
        """
        reduce, covs = replace(self, noise=(1 - 1e-6) * self.noise)._reduced()
        unmixing = np.linalg.inv(reduce @ self.patterns)
        source_cov = unmixing @ covs @ unmixing.T
        slow_cov, noise = extrapolate(source_cov), 1e-6 * self.noise
        return replace(self, source_cov=source_cov, slow_cov=slow_cov, noise=noise)

    def mixed(self, unmixing: Array) -> "SpectralModel":
        """Return the same model of the data, with sources ``unmixing @ sources``."""
        return replace(
            self,
            patterns=np.linalg.solve(unmixing.T, self.patterns.T).T,
            source_cov=unmixing @ self.source_cov @ unmixing.T,
            slow_cov=unmixing @ self.slow_cov @ unmixing.T,
        )


def extrapolate(bands: Array) -> Array:
    """Continue powers or covariances downwards: what rises to the first band rises on.

    Data to be cleaned have drifts that the high-passed data of the fit lacked. A filter
    that expects them keeps them out of a source, such as the heart, that has none.
    """
    powers = bands if bands.ndim == 2 else diagonal(bands)
    first, second = powers[0], powers[:2][-1]
    rise = np.divide(first, second, out=np.ones_like(first), where=second > 0)
    rise = rise.clip(1, 30)
    return bands[0] * (rise if bands.ndim == 2 else np.sqrt(np.outer(rise, rise)))


def canonical(patterns: Array, variance: Array) -> Array:
    """Return the unmixing that fixes the scale, sign and order of sources.

    They get unit variance and a pattern whose largest entry is positive, and come in
    order of the variance that they explain.
    """
    peaks = patterns[np.abs(patterns).argmax(axis=0), np.arange(patterns.shape[1])]
    variance = np.maximum(variance, np.finfo(float).tiny ** 0.25)
    order = np.argsort(-variance * (patterns**2).sum(axis=0), kind="stable")
    return np.diag(np.where(peaks < 0, -1, 1) / np.sqrt(variance))[order]
