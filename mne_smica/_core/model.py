"""The fitted model, from which every path from data to sources is derived."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .linalg import Array, column_dot, complement, diagonal, diagonal_matrices, invert
from .spectra import Spectra
from .threads import single_threaded_blas


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """Patterns, source spectra and noise spectra, in the channels' own units.

    Source covariances are full matrices, so that a model remains one of this class
    when its sources are mixed anew by a refining ICA.
    """

    edges: Array  #: in Hz: (B + 1,)
    patterns: Array  #: (p, q)
    source_cov: Array  #: (B, q, q)
    noise: Array  #: (B, p) if independent across channels, otherwise (B, p, p)
    lost: Array  #: directions that the data say nothing about: (p, n_lost)
    scale: Array  #: a typical amplitude of each channel's type: (p,)

    @property
    def noise_power(self) -> Array:
        """The noise spectrum of each channel: (B, p)."""
        return self.noise if self.noise.ndim == 2 else diagonal(self.noise)

    def _reduced(self) -> tuple[Array, Array]:
        """Return the map to well-scaled, full-rank coordinates, and the model there."""
        reduce = complement(self.lost / self.scale[:, None]).T / self.scale
        noise = diagonal_matrices(self.noise) if self.noise.ndim == 2 else self.noise
        mixing = reduce @ self.patterns
        return reduce, mixing @ self.source_cov @ mixing.T + reduce @ noise @ reduce.T

    @cached_property
    @single_threaded_blas()
    def wiener(self) -> Array:
        """The Wiener filter of each band, ``P A' inv(C)``: (B, q, p).

        This equals the paper's ``inv(A' inv(S) A + inv(P)) A' inv(S)``, and holds for
        a singular ``P`` too.
        """
        reduce, covs = self._reduced()
        return self.source_cov @ ((reduce @ self.patterns).T @ invert(covs)[0] @ reduce)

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
        right = (self if other is None else other).wiener
        return np.tensordot(np.diff(self.edges), self.wiener @ covs @ right.mT, 1)

    def mixed(self, unmixing: Array) -> "SpectralModel":
        """Return the same model of the data, with sources ``unmixing @ sources``."""
        return replace(
            self,
            patterns=np.linalg.solve(unmixing.T, self.patterns.T).T,
            source_cov=unmixing @ self.source_cov @ unmixing.T,
        )


def canonical(patterns: Array, variance: Array) -> Array:
    """Return the unmixing that fixes the scale, sign and order of sources.

    They get unit variance and a pattern whose largest entry is positive, and come in
    order of the variance that they explain.
    """
    peaks = patterns[np.abs(patterns).argmax(axis=0), np.arange(patterns.shape[1])]
    variance = np.maximum(variance, np.finfo(float).tiny ** 0.25)
    order = np.argsort(-variance * (patterns**2).sum(axis=0), kind="stable")
    return np.diag(np.where(peaks < 0, -1, 1) / np.sqrt(variance))[order]
