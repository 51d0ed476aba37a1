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
    size = np.abs(sources) / sources.std(axis=1, keepdims=True)
    square = size * size
    sparse = np.einsum("ki,ki->k", square, square) / sources.shape[1] - 3 > _SPARSE
    return sparse, np.sign(sources[sparse]) * (size[sparse] - 2).clip(0)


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
    cosine, size = (
        maps.T @ maps / np.outer(length, length),
        length * sources.std(axis=1),
    )
    sparse, large = instruments(sources)
    for main, course in zip(np.flatnonzero(sparse), large, strict=True):
        during = ndimage.maximum_filter1d(course != 0, 2 * reach + 1)
        if size[main] < size[np.abs(cosine[main]) > _LIKE].max() or during.all():
            continue
        for other in np.flatnonzero(
            (np.abs(cosine[main]) > _LIKE) & (size < size[main])
        ):
            near = maps[:, main] ** 3  # the sensors that show the events best
            share = near @ maps[:, other] / (near @ maps[:, main])
            on, off = (
                np.mean(sources[[main, other]][:, at] ** 2, axis=1)
                for at in (during, ~during)
            )
            if on[1] > 1.5 * off[1] and share**2 * (on[1] - off[1]) > 0.08**2 * on[0]:
                mixing[main, other] = share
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
