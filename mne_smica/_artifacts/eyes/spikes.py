"""The maps of spikes that could be mistaken for the eyes.

A spike in the temporal lobe has much of the field of a sideways glance, and is too rare
for the fit to give it a component. So sharp waves of one sign that recur with one field
get a column of their own in the filter that removes the eyes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import find_peaks

from mne_smica._artifacts.eyes.events import Events, EyeBand, main_map, mean_event
from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._recording.origins import FEWEST_FOR_A_DIPOLE, SMOOTH_FIELDS, Origins
from mne_smica._signal.filters import band_pass
from mne_smica._signal.scaled_data import ScaledData

_LONGEST = 0.2  # seconds: of a sharp wave, by its clinical definition
_SHARP = 4.0  # Hz, above which a wave that short has most of its power
_MUSCLE = 20.0  # Hz, above which muscle would enter a map
_PEAK = 0.05  # seconds on each side of a spike's peak, which give its map
_CLEAR = 5.0  # deviations, which a Gaussian time course reaches about once a day
_LIKELY = 3.5  # deviations, along a field that is known to have spikes
_ALIKE = 0.6  # cosine of a clear spike with its field, under the noise of 15 other maps
_FEWEST = 3  # clear spikes: two events may be alike by chance
_ONE_SIDED = 3  # times those of the other sign. Rhythms and glances go both ways
_MOST_COMPARED = 1000  # events: the largest that no field has yet claimed
_MOST_FIELDS = 8  # blinks, glances each way, the heart, and a few foci
_MOST_SAMPLES = 50_000  # which give a covariance to about 1 %
# If the eyes explain under this share of a map, then under half of its amplitude looks
# like them, and any filter can tell the two apart.
_LIKE_THE_EYES = 0.25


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


def find_foci(data: Array, spans: Sequence[Span], sfreq: float) -> Iterator[Array]:
    """Yield the samples of each focus, whatever its origin: blinks make one too."""
    sharp = np.empty(data.shape, np.float32)
    for row, time_course in zip(sharp, data, strict=True):
        row[:] = band_pass(time_course, spans, sfreq, _SHARP, np.inf)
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
            yield find_peaks(way @ white, limit, distance=apart)[0]


def spike_maps(scaled: ScaledData, origins: Origins) -> Array:
    """Return the maps of the foci that are the brain's, and like the eyes': (p, k)."""
    band, maps = EyeBand(scaled), np.empty((scaled.n_channels, 0))
    if origins.n_places < FEWEST_FOR_A_DIPOLE:
        return maps
    data = band.channels(origins.rows, origins.smooth(SMOOTH_FIELDS).T)
    for samples in find_foci(data, band.spans, band.sfreq):
        spikes = Events(band.at_full_rate(samples), *np.ones((4, len(samples))))
        maps = np.c_[maps, main_map(mean_event(scaled, spikes, _PEAK, _SHARP, _MUSCLE))]
    shares = origins.shares(maps)
    return np.asarray(maps[:, shares.are_cerebral & (shares.eyes > _LIKE_THE_EYES)])
