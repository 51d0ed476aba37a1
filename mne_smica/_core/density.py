"""Picard's default density, computed in single precision."""

import numpy as np

from mne_smica._core.linalg import Array


class QuickTanh:
    """Several times as fast as double precision, and exact to a tolerance of 1e-4."""

    def log_lik(self, sources: Array) -> Array:
        """Return ``log(2 cosh(y))``, averaged over time as Picard would do next."""
        size = np.abs(sources, dtype=np.float32)
        tail = np.exp(-2 * size)
        tail += 1
        size += np.log(tail, out=tail)
        return np.asarray(size.mean(axis=-1, dtype=float))

    def score_and_der(self, sources: Array) -> tuple[Array, Array]:
        """Return the first two derivatives of ``log(2 cosh(y))``."""
        score = np.tanh(sources, dtype=np.float32)
        slope = np.square(score)
        return score, np.subtract(1, slope, out=slope)
