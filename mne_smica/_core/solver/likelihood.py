"""The E-step, which gives the loss and its gradient as well."""

from typing import NamedTuple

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


class Moments(NamedTuple):
    """The result of an E-step. ``N`` is the inverse of the noise covariance."""

    loss: float  #: the weighted mean over bands of twice the KL divergence
    band_loss: Array  #: (B,)
    precision: Precision  #: N
    weighed: Array  #: A' N: (B, q, p)
    gamma: Array  #: the covariance of the sources given the data: (B, q, q)
    wiener: Array  #: (B, q, p)
    rsx: Array  #: the expected product of sources and data: (B, q, p)
    rss: Array  #: the expected product of sources and sources: (B, q, q)

    def model_inverse(self) -> Array:
        """Return the inverse of the model's covariances."""
        inverse = self.precision.dense()
        inverse -= self.weighed.mT @ self.wiener
        return inverse


def e_step(problem: Problem, params: Params) -> Moments:
    """Compute the expected moments of the sources, with no p x p inverse."""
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
    return Moments(loss, bands, precision, weighed, gamma, wiener, rsx, rss)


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


def band_gradients(moments: Moments) -> tuple[Array, Array]:
    """Return each band's derivatives in ``A'`` (halved) and in the noise power."""
    precision, weighed = moments.precision, moments.weighed
    data_term = precision.weigh(moments.rsx)
    mixing = moments.rss @ weighed
    mixing -= data_term
    data_term -= mixing
    noise = precision.diagonal - precision.sandwich + column_dot(data_term, weighed)
    return mixing, noise


def gradient(problem: Problem, params: Params, moments: Moments) -> Params:
    """Return the loss's gradient in the mixing matrix and in the log-powers."""
    weights = problem.weights[:, None]
    mixing, noise = band_gradients(moments)
    source, noise_log = params.source_power, params.noise_power  # empty if not fitted
    if problem.independent:
        source = weights * (1 - diagonal(moments.rss) / params.source_power)
    if problem.fits_noise:
        noise_log = problem.total(weights * noise) * params.noise_power
    return Params(2 * np.tensordot(problem.weights, mixing, 1).T, source, noise_log)
