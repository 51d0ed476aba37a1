"""The E-step, which gives the loss and its gradient as well."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mne_smica._core.linalg import (
    Array,
    column_dot,
    diagonal,
    diagonal_matrices,
    inverse_cholesky,
    invert,
)
from mne_smica._core.solver.precision import Precision
from mne_smica._core.solver.problem import Params, Problem

# Woodbury's identity subtracts two terms that each grow with a channel's power over its
# noise. Beyond this ratio, too few digits of their difference are left.
_WOODBURY_RANGE = 1e7


class Moments(Protocol):
    """The result of an E-step."""

    loss: float  #: the weighted mean over bands of twice the KL divergence
    band_loss: Array  #: (B,)
    gamma: Array  #: the covariance of the sources given the data: (B, q, q)
    wiener: Array  #: (B, q, p)
    rsx: Array  #: the expected product of sources and data: (B, q, p)
    rss: Array  #: the expected product of sources and sources: (B, q, q)

    def model_inverse(self) -> Array:
        """Return the inverse of the model's covariances."""

    def band_gradients(self) -> tuple[Array, Array]:
        """Return each band's derivatives in ``A'`` (halved) and in the noise power."""


@dataclass
class _ByNoise:
    """Moments from ``N``, the inverse of the noise covariance."""

    loss: float
    band_loss: Array
    gamma: Array
    wiener: Array
    rsx: Array
    rss: Array
    precision: Precision  #: N
    weighed: Array  #: A' N: (B, q, p)

    def model_inverse(self) -> Array:
        inverse = self.precision.dense()
        inverse -= self.weighed.mT @ self.wiener
        return inverse

    def band_gradients(self) -> tuple[Array, Array]:
        precision, weighed = self.precision, self.weighed
        data_term = precision.weigh(self.rsx)
        mixing = self.rss @ weighed
        mixing -= data_term
        data_term -= mixing
        noise = precision.diagonal - precision.sandwich + column_dot(data_term, weighed)
        return mixing, noise


class _ByModel:
    """Moments from the model's inverse ``K``: slower, but exact at any noise level."""

    def __init__(self, problem: Problem, params: Params) -> None:
        self._inverse, log_det = problem.inverse_model(params)
        self._misfit = self._inverse @ problem.covs  # the identity, at a perfect fit
        self.band_loss = diagonal(self._misfit).sum(axis=1) + log_det - problem.offset
        self.loss = float(problem.weights @ self.band_loss)
        with_data = params.source_power[:, :, None] * params.mixing.T  # P A'
        self.wiener = with_data @ self._inverse
        # Joseph's form of P - W A P, which rounding cannot make negative.
        missed = np.eye(with_data.shape[1]) - self.wiener @ params.mixing
        noise = problem.expand(params.noise_power)[:, None]
        self.gamma = missed * params.source_power[:, None] @ missed.mT
        self.gamma += self.wiener * noise @ self.wiener.mT
        self.rsx = self.wiener @ problem.covs
        self.rss = self.rsx @ self.wiener.mT + self.gamma

    def model_inverse(self) -> Array:
        return self._inverse.copy()

    def band_gradients(self) -> tuple[Array, Array]:
        # The derivative in the model's covariance is K - K C K.
        noise = diagonal(self._inverse) - column_dot(self._misfit.mT, self._inverse)
        return self.wiener - self.rsx @ self._inverse, noise


def e_step(problem: Problem, params: Params) -> Moments:
    """Compute the expected moments of the sources, usually with no p x p inverse."""
    if problem.independent and problem.fits_noise:
        power = params.source_power @ params.mixing.T**2
        power = np.maximum(power, diagonal(problem.covs))
        if (power / problem.expand(params.noise_power)).max() > _WOODBURY_RANGE:
            return _ByModel(problem, params)
    precision = problem.precision(params.noise_power)
    weighed = precision.weigh(np.ascontiguousarray(params.mixing.T))
    gram = weighed @ params.mixing
    if problem.independent:
        diagonal(gram)[:] += 1 / params.source_power
        gamma, log_det = invert(gram)
        log_det += np.log(params.source_power).sum(axis=1)
    else:
        gamma, log_det = _best_gamma(gram, weighed @ problem.covs @ weighed.mT)
    wiener = gamma @ weighed
    rsx = wiener @ problem.covs
    rss = rsx @ wiener.mT + gamma
    # Woodbury's identity gives tr(inv(C) C_hat) + log|C| from the same products.
    bands = precision.loss - np.einsum("bki,bki->b", rsx, weighed) + log_det
    bands -= problem.offset
    loss = float(problem.weights @ bands)
    return _ByNoise(loss, bands, gamma, wiener, rsx, rss, precision, weighed)


def _best_gamma(gram: Array, projected: Array) -> tuple[Array, Array]:
    """Return gamma and ``log|I + P gram|`` at the best full source covariance P.

    Where the noise is white, P is the excess of the data's power over 1.
    """
    whitener = inverse_cholesky(gram)
    power, vectors = np.linalg.eigh(whitener @ projected @ whitener.mT)
    power = np.maximum(power, 1)
    axes = whitener.mT @ vectors
    return (axes * (1 - 1 / power)[:, None, :]) @ axes.mT, np.log(power).sum(axis=1)


def source_covariances(problem: Problem, params: Params) -> Array:
    """Return the model's source covariances, of shape (B, q, q)."""
    if problem.independent:
        return diagonal_matrices(params.source_power)
    moments = e_step(problem, params)
    shrinkage = np.eye(params.mixing.shape[1]) - moments.wiener @ params.mixing
    covs = np.linalg.solve(shrinkage, moments.gamma)
    return (covs + covs.mT) / 2


def gradient(problem: Problem, params: Params, moments: Moments) -> Params:
    """Return the loss's gradient in the mixing matrix and in the log-powers."""
    weights = problem.weights[:, None]
    mixing, noise = moments.band_gradients()
    source, noise_log = params.source_power, params.noise_power  # empty if not fitted
    if problem.independent:
        source = weights * (1 - diagonal(moments.rss) / params.source_power)
    if problem.fits_noise:
        noise_log = problem.total(weights * noise) * params.noise_power
    return Params(2 * np.tensordot(problem.weights, mixing, 1).T, source, noise_log)
