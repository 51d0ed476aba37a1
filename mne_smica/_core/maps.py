"""Maps that are right for refined sources, where the spectral model's are not.

The model takes every source for stationary. So its filter shrinks a blink as if that
were as weak as its mean power, and leaves part of it to the nearest sensor's noise.
Regressing the data on the source where that is large gives the map that removes it all.
"""

import numpy as np
from scipy import ndimage

from mne_smica._core.linalg import Array

_LIKE = 0.5  # cosine between two maps
_SPARSE = 5  # excess kurtosis
_NOTABLE = 0.06  # of a map's length


def instruments(sources: Array) -> tuple[Array, Array]:
    """Flag the sparse among centred sources, and return their large values alone."""
    square = sources * sources
    power, fourth = square.mean(axis=1), np.vecdot(square, square) / sources.shape[1]
    sparse = fourth > (3 + _SPARSE) * power**2
    large = sources[sparse] / np.sqrt(power[sparse, None])
    return sparse, large - large.clip(-2, 2)


def correction(
    patterns: Array, scale: Array, sparse: Array, with_data: Array, with_sources: Array
) -> Array:
    """Return what to add to the patterns, given products with the instruments."""
    change = np.zeros_like(patterns)
    # Regressing what all sources leave keeps two that overlap from each taking both.
    left = with_data - patterns @ with_sources
    change[:, sparse] = left @ np.linalg.pinv(with_sources[sparse])
    # Far from the source, the regression would pick up a brain response to its events.
    size = np.abs(patterns + change) / scale[:, None]
    gain = (change * patterns / scale[:, None] ** 2).sum(axis=0) / (
        (patterns / scale[:, None]) ** 2
    ).sum(axis=0)
    change = np.where(size > 0.5 * size.max(axis=0), change, gain * patterns)
    lengths = [np.linalg.norm(x / scale[:, None], axis=0) for x in (change, patterns)]
    return change * (lengths[0] > _NOTABLE * lengths[1])


def gathering(sources: Array, maps: Array, reach: int) -> Array:
    """Return a mixing that gives a sparse source what its companions have of its map.

    A blink has two dimensions or more, with like maps, and a non-Gaussian ICA shares it
    out among them. A companion is a weaker source with a like map that is active within
    ``reach`` samples of the events.
    """
    mixing, length = np.eye(len(sources)), np.linalg.norm(maps, axis=0)
    cosine, square = maps.T @ maps / np.outer(length, length), sources * sources
    size, (sparse, large) = length * np.sqrt(square.mean(axis=1)), instruments(sources)
    for main, course in zip(np.flatnonzero(sparse), large, strict=True):
        like = np.abs(cosine[main]) > _LIKE
        others = np.flatnonzero(like & (size < size[main]))
        if size[main] < size[like].max() or not others.size:
            continue
        during = ndimage.maximum_filter1d(course != 0, 2 * reach + 1)
        if during.all():
            continue
        on, off = (square @ at / at.sum() for at in (during, ~during))
        near = maps[:, main] ** 3  # the sensors that show the events best
        shares = near @ maps / (near @ maps[:, main])
        moves = (on > 1.5 * off) & (shares**2 * (on - off) > 0.08**2 * on[main])
        mixing[main, others] = (shares * moves)[others]
    return mixing


def parting(sources: Array, spared: Array) -> Array:
    """Return a mixing that parts the sparse among centred sources from the spared ones.

    Each sparse source takes the share of them that makes it sparsest, by reweighted
    least squares. They then give up what they have of it, and nothing to each other.
    """
    mixing, others = np.eye(len(sources)), np.flatnonzero(spared)
    sparse = np.flatnonzero(instruments(sources)[0] & ~spared)
    for main in sparse:
        rows = np.r_[main, others]
        group, course = sources[rows], sources[main]
        for _ in range(8):
            weighted = group / np.sqrt(course**2 + np.median(course**2) + 1e-6)
            shares = np.linalg.lstsq(weighted @ group.T, group @ course)[0]
            course = shares @ group
            deviation = course.std()
            course /= deviation
        mixing[main, rows] = shares / deviation
    courses = mixing[sparse] @ sources
    held = np.linalg.solve(courses @ courses.T, courses @ sources[others].T)
    mixing[others] -= held.T @ mixing[sparse]
    return mixing
