"""Clusters of the components of many recordings, with at most one from each.

Each recording in turn takes its components out, and deals them anew to the clusters of
the others, as a whole. A component that is like none of those begins its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mne_smica._core.linalg import Array

# In metres: one area's dipole scatters between people, and by the template's error.
_SCATTER = 0.03
_MOST_ROUNDS = 8


class Traits(NamedTuple):
    """What components are compared by, with one row for each."""

    maps: Array  #: on the same sensors for all, of unit length
    places: Array  #: in metres
    spectra: Array  #: the square roots of the shares of power, so of unit length too


class Members(NamedTuple):
    """One value for each component of a recording."""

    clusters: Array  #: the largest is 0, and none is -1
    similarities: Array  #: to the other members, or NaN


def _similarities(own: Traits, means: Traits) -> Array:
    """Return the product of three likenesses from 0 to 1, with the maps' sign."""
    squares = (own.places**2).sum(axis=1)[:, None] + (means.places**2).sum(axis=1)
    apart = (squares - 2 * own.places @ means.places.T).clip(0)
    near = np.exp(-apart / (2 * _SCATTER**2))
    return np.asarray(
        (own.maps @ means.maps.T) * near * (own.spectra @ means.spectra.T)
    )


def find_clusters(recordings: Sequence[Traits], threshold: float) -> list[Members]:
    """Cluster so that members are more similar than ``threshold`` to their fellows."""
    total = sum(len(traits.maps) for traits in recordings)
    sums = Traits(*(np.zeros((total, x.shape[1])) for x in recordings[0]))
    counts = np.zeros(total, int)
    labels = [np.zeros(0, int) for _ in recordings]
    signs = [np.ones(len(traits.maps)) for traits in recordings]

    def move(index: int, way: int) -> None:
        own, rows = recordings[index], labels[index]
        if rows.size:
            counts[rows] += way
            aligned = own._replace(maps=own.maps * signs[index][:, None])
            for table, values in zip(sums, aligned, strict=True):
                table[rows] += way * values

    def means(rows: Array) -> Traits:
        return Traits(*(table[rows] / counts[rows, None].clip(1) for table in sums))

    for _ in range(_MOST_ROUNDS):
        before = counts.copy()
        for index, own in enumerate(recordings):
            move(index, -1)
            used = np.flatnonzero(counts)
            signed = _similarities(own, means(used))
            # A larger cluster draws more, or one source would stay split in two.
            gains = (np.abs(signed) - threshold).clip(0) * np.sqrt(counts[used])
            near = np.flatnonzero(gains.any(axis=0))
            rows, columns = linear_sum_assignment(gains[:, near], maximize=True)
            joins = gains[rows, near[columns]] > 0
            rows, columns = rows[joins], near[columns[joins]]
            labels[index] = np.flatnonzero(counts == 0)[: len(own.maps)]
            labels[index][rows] = used[columns]
            signs[index][rows] = np.sign(signed[rows, columns])
            move(index, 1)
        if np.array_equal(np.sort(before), np.sort(counts)):
            break
    similarities, tightness = [], np.zeros(total)
    for index, own in enumerate(recordings):
        move(index, -1)
        similarities.append(np.abs(_similarities(own, means(labels[index])).diagonal()))
        move(index, 1)
        tightness[labels[index]] += similarities[-1]
    numbers = np.where(counts > 1, np.lexsort((-tightness, -counts)).argsort(), -1)
    return [
        Members(numbers[rows], np.where(numbers[rows] < 0, np.nan, values))
        for rows, values in zip(labels, similarities, strict=True)
    ]
