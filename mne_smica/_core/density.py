"""Picard's default density, computed in single precision."""

import numpy as np

from mne_smica._core.linalg import Array


class QuickTanh:
    """Several times as fast as double precision, and exact to a tolerance of 1e-4."""

    def log_lik(self, sources: Array) -> Array:
        """Return ``log(2 cosh(y))``."""
        size = np.abs(sources, dtype=np.float32)
        return np.add(size, np.log(1 + np.exp(-2 * size)), dtype=float)

    def score_and_der(self, sources: Array) -> tuple[Array, Array]:
        """Return its first two derivatives."""
        score = np.tanh(sources, dtype=np.float32).astype(float)
        return score, 1 - score * score
