"""Finding the directions that preprocessing removed from the data."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mne_smica._core.linalg import Array, diagonal, orthonormal

_MOST_BAND = 100  # times the upper quartile's power: more than a 1/f spectrum gives


def _count_null(values: Array) -> int:
    """Count the negligible among the ascending eigenvalues of a correlation matrix.

    Rounding to float32 leaves a lost direction far below 1e-9. Rounding to 16 bits
    can leave it higher, but then a wide gap sets it apart from the others.
    """
    n_null = int((values < 1e-9).sum())
    for index in range(n_null, len(values) // 2):
        if values[index] < 1e-5 and values[index + 1] > 300 * values[index]:
            n_null = index + 1
    return n_null


def evened(covs: Array, weights: Array) -> Array:
    """Sum covariances over bands, such that no huge line or drift hides the rest."""
    power = weights[:, None] * diagonal(covs)
    typical = np.quantile(power, 0.75, axis=0)
    excess = np.median(power[:, typical > 0] / typical[typical > 0], axis=1)
    return np.tensordot(weights / np.maximum(excess / _MOST_BAND, 1), covs, 1)


def null_space(cov: Array, rank: int | None = None) -> Array:
    """Return orthonormal columns ``N`` with ``N' x = 0``, to rounding, for all data.

    The tolerance is relative to each channel's variance, so units do not matter.
    A ``rank`` sets the number of columns, unless the data's own rank is lower.
    """
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    n_null = _count_null(values)
    if rank is not None:
        n_null = max(len(cov) - rank, int((values < 1e-9).sum()))
    projector = vectors[:, :n_null] @ vectors[:, :n_null].T
    # Undoing the scale would blow up the rounding errors that tie volts to tesla.
    # So groups of channels that share no null direction are treated one by one.
    labels = connected_components(np.abs(projector) > 1e-6, directed=False)[1]
    null = np.zeros((len(cov), 0))
    for label in np.unique(labels[np.diag(projector) > 1e-6]):
        group = np.flatnonzero(labels == label)
        weights, axes = np.linalg.eigh(projector[np.ix_(group, group)])
        block = np.zeros((len(cov), (weights > 0.5).sum()))
        block[group] = orthonormal(axes[:, weights > 0.5] / scale[group, None])
        null = np.hstack([null, block])
    return null


def onto_range(columns: Array, lost: Array, null: Array) -> Array:
    """Project along the ``lost`` directions onto what is orthogonal to ``null``."""
    return columns - lost @ np.linalg.solve(null.T @ lost, null.T @ columns)


def new_directions(directions: Array, known: Array) -> Array:
    """Return an orthonormal basis of what unit ``directions`` add to ``known`` ones."""
    known = orthonormal(known)
    rest = directions - known @ (known.T @ directions)
    vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    return vectors[:, lengths > 1e-3]
