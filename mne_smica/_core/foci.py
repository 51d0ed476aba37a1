"""Sharp waves of one sign that recur with one field, as the spikes of a focus do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from mne_smica._core.blocks import Span
from mne_smica._core.filters.canvas import band_pass
from mne_smica._core.linalg import Array

_LONGEST = 0.2  # seconds: of a sharp wave, by its clinical definition
SHARP = 4.0  #: Hz, above which a wave that short has most of its power
_CLEAR = 5.0  # deviations, which a Gaussian course reaches about once a day
_LIKELY = 3.5  # deviations, along a field that is known to have spikes
_ALIKE = 0.6  # cosine of a clear spike with its field, under the noise of 15 other maps
_FEWEST = 3  # clear spikes: two events may be alike by chance
_ONE_SIDED = 3  # times those of the other sign. Rhythms and glances go both ways
_MOST_COMPARED = 1000  # events: the largest that no field has yet claimed
_MOST_FIELDS = 8  # blinks, glances each way, the heart, and a few foci
_MOST_SAMPLES = 50_000  # which give a covariance to about 1 %


class Focus(NamedTuple):
    """The sharp waves of one source."""

    samples: Array
    sizes: Array  #: of each, in deviations of the background
    field: Array  #: (p,)


def _whitened(sharp: Array) -> Array:
    """Return sums of the rows in which the background is white, with a power of 1."""
    some = sharp[:, :: 1 + sharp.shape[1] // _MOST_SAMPLES].astype(float)
    quiet = some
    for _ in range(2):  # the second time without the loudest tenth, where events are
        powers, axes = np.linalg.eigh(quiet @ quiet.T)
        real = powers > 1e-6 * powers[-1]
        matrix = (axes[:, real] / np.sqrt(powers[real])).T
        size = np.linalg.norm(matrix @ some, axis=0)
        quiet = some[:, size <= np.quantile(size, 0.9)]
    deviation = np.median(np.abs(matrix @ some)) / 0.6745
    return np.asarray((matrix / deviation).astype(sharp.dtype) @ sharp)


def find_foci(data: Array, spans: Sequence[Span], sfreq: float) -> Iterator[Focus]:
    """Yield the foci of some channels, whatever their origin: blinks make one too."""
    sharp = np.empty(data.shape, np.float32)
    for row, course in zip(sharp, data, strict=True):
        row[:] = band_pass(course, spans, sfreq, SHARP, np.inf)
    if sharp.any(axis=0).mean() < 0.9:  # there is no background to compare with
        return
    white, apart = _whitened(sharp), _LONGEST * sfreq
    sizes = np.linalg.norm(white, axis=0)
    at = find_peaks(sizes, _CLEAR, distance=apart)[0]
    at = at[np.argsort(-sizes[at])]
    events, least = white[:, at], np.maximum(_CLEAR, _ALIKE * sizes[at])
    ways, free = events / sizes[at], np.ones(len(at), bool)
    for _ in range(_MOST_FIELDS):
        some = np.flatnonzero(free)[:_MOST_COMPARED]
        alike = ways[:, some].T @ events[:, some] > least[some]
        counts = alike.sum(axis=1)
        if counts.max(initial=0) < _FEWEST:
            return
        seeds = some[alike[counts.argmax()]]
        way = ways[:, seeds].mean(axis=1)
        way /= np.linalg.norm(way)
        members = free & (way @ events > least)
        members[seeds] = True
        free &= ~members
        if members.sum() >= _ONE_SIDED * (-way @ events > least).sum():
            limit = np.maximum(_LIKELY, _ALIKE * sizes)
            field = (sharp[:, at] / sizes[at])[:, members].mean(axis=1, dtype=float)
            samples, peaks = find_peaks(way @ white, limit, distance=apart)
            yield Focus(samples, peaks["peak_heights"], field)
