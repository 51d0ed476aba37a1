"""The inverse of the noise covariance, on the directions that the data still have.

A reference, a projector or an interpolation loses directions ``L``. With ``V``
orthogonal to ``L``, the likelihood of what is left is the usual one with
``N = V inv(V' S V) V'`` in the place of ``inv(S)``. The two classes hold the same
``N``, each in the form that is cheap for its case.
"""

from typing import Protocol

import numpy as np

from mne_smica._core.linalg import Array, column_dot, diagonal, inverse_cholesky, invert


class Precision(Protocol):
    """What the E-step needs of ``N``. ``C`` is the sample covariance."""

    loss: Array  #: ``tr(N C) + log|V' S V|``, the loss without sources: (B,)
    diagonal: Array  #: ``diag(N)``: (B, p)
    sandwich: Array  #: ``diag(N C N)``: (B, p)

    def weigh(self, rows: Array) -> Array:
        """Return ``rows @ N``, for rows of shape (k, p) or (B, k, p)."""

    def dense(self) -> Array:
        """Return ``N`` as a new array of shape (B, p, p)."""


class DeflatedPrecision:
    """``N = inv(S) - Z' Z``, for diagonal noise and few lost directions or none."""

    def __init__(self, covs: Array, noise_power: Array, lost: Array) -> None:
        self._inverse = 1 / noise_power[:, None, :]
        self._z: Array | None = None
        self.diagonal = self._inverse[:, 0]
        self.sandwich = diagonal(covs) * self.diagonal**2
        log_det = np.log(noise_power).sum(axis=1)
        if lost.size:
            weighed = lost.T * self._inverse
            factor = inverse_cholesky(weighed @ lost)
            z = self._z = factor @ weighed
            zc = z @ covs
            self.sandwich += column_dot((zc @ z.mT) @ z - 2 * zc * self._inverse, z)
            self.diagonal = self.diagonal - column_dot(z, z)
            log_det -= 2 * np.log(diagonal(factor)).sum(axis=1)
        self.loss = (noise_power * self.sandwich).sum(axis=1) + log_det

    def weigh(self, rows: Array) -> Array:
        """Return ``rows @ N``."""
        weighed = rows * self._inverse
        if self._z is not None:
            along = rows @ self._z.mT
            # Over a single column, NumPy's matrix product is slower than its plain one.
            weighed -= along * self._z if along.shape[-1] == 1 else along @ self._z
        return weighed

    def dense(self) -> Array:
        """Return ``N``."""
        n_bands, _, p = self._inverse.shape
        out = np.zeros((n_bands, p, p)) if self._z is None else -self._z.mT @ self._z
        diagonal(out)[:] = self.diagonal
        return out


class ReducedPrecision:
    """``N`` from matrices in the basis ``V``, for full noise or a low rank."""

    def __init__(self, covs: Array, noise_cov: Array, basis: Array) -> None:
        self._basis = basis
        inverse, log_det = invert(noise_cov)
        self._half = inverse @ basis.T
        self.loss = np.einsum("bij,bij->b", inverse, covs) + log_det
        self.diagonal = column_dot(self._half, basis.T)
        self.sandwich = column_dot(covs @ self._half, self._half)

    def weigh(self, rows: Array) -> Array:
        """Return ``rows @ N``."""
        return (rows @ self._basis) @ self._half

    def dense(self) -> Array:
        """Return ``N``."""
        return self._basis @ self._half
