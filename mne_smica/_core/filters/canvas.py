"""The data that the targeted estimators read, and subtract from."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mne_smica._core.blocks import Reader, Span, cell_means, pieces
from mne_smica._core.filters.band_filter import BandFilter
from mne_smica._core.linalg import Array
from mne_smica._core.threads import each


@dataclass(frozen=True, eq=False)
class Canvas:
    """Channels in units of their type's amplitude. Epochs count as laid end to end.

    A *course* is an array of shape (k, n_times) on the same axis, zero outside spans.
    """

    read: Reader
    write: Callable[[int, Array], None]  #: subtracts (p, n) values, from a sample on
    spans: list[Span]
    usual: list[Span]  #: the spans without huge bursts, from which to learn
    sfreq: float
    n_channels: int
    n_times: int  #: the length of a course
    joins: frozenset[int]  #: the samples at which the data begin, end or jump in time
    types: Array  #: a label for each channel
    #: Projects values onto the directions that the data have, to keep their reference.
    possible: Callable[[Array], Array]

    def mask(self, spans: Sequence[Span]) -> Array:
        """Flag the samples of some spans."""
        flags = np.zeros(self.n_times, bool)
        for start, stop in spans:
            flags[start:stop] = True
        return flags

    def filtered(self, bank: BandFilter) -> Array:
        """Return the courses that a filter gives, each span about its own median."""
        out = np.zeros((bank.matrices.shape[1], self.n_times))
        for span in self.spans:
            part = out[:, slice(*span)]
            part[:] = bank.filtered(self.read, span, self.sfreq)
            part -= np.median(part[:, :: 1 + part.shape[1] // 5000], 1, keepdims=True)
        return out

    def means(self, size: int) -> list[Array]:
        """Return, for each span, the channels' means over each ``size`` samples."""

        def one(piece: Span) -> Array:
            return cell_means(self.read(*piece), size)

        cuts = (pieces([span], self.n_channels, size) for span in self.spans)
        return [np.hstack(list(each(one, some))) for some in cuts]

    def products(self, courses: Array) -> Array:
        """Return the sum over time of each channel times each course: (p, k)."""
        parts = pieces(self.spans, self.n_channels)
        return np.sum(
            list(each(lambda at: self.read(*at) @ courses[:, slice(*at)].T, parts)), 0
        )


def by_span(
    function: Callable[[Array], Array], courses: Array, spans: Sequence[Span]
) -> Array:
    """Apply a function of (..., n) arrays to each span, and to like spans at once."""
    if list(spans) == [(0, courses.shape[-1])]:  # which needs no copy
        return np.asarray(function(courses), float)
    out, starts = np.zeros(courses.shape), defaultdict(list)
    for start, stop in spans:
        starts[stop - start].append(start)
    for length, some in starts.items():
        if len(some) == 1:
            at = slice(some[0], some[0] + length)
            out[..., at] = function(courses[..., at])
        else:
            index = np.add.outer(some, np.arange(length))
            out[..., index] = function(courses[..., index])
    return out


def rising(freqs: Array, edge: float) -> Array:
    """Return a gain that goes smoothly from 0 to 1 over the half octave at an edge."""
    if not 0 < edge < np.inf:
        return np.full(len(freqs), float(edge == 0))
    place = np.clip((freqs / edge - 0.8) / 0.4, 0, 1)
    return np.sin(np.pi / 2 * place) ** 2


def band_pass(
    courses: Array, spans: Sequence[Span], sfreq: float, low: float, high: float
) -> Array:
    """Filter each span, mirrored at its ends. Adjoining bands add up to the whole."""

    def one(data: Array) -> Array:
        n = data.shape[-1]
        size = fft.next_fast_len(n, real=True)
        padded = (
            np.concatenate([data, data[..., : 2 * n - size - 1 : -1]], -1)
            if size > n
            else data
        )
        coefs = fft.dct(padded)
        # The gain is 0 or 1 but for the half octave at each edge.
        step = sfreq / (2 * size)
        a, b, c, d = (
            int(min(f / step + 1, size))
            for f in (0.8 * low, 1.2 * low, 0.8 * high, 1.2 * high)
        )
        coefs[..., : a * (low > 0)] = coefs[..., d:] = 0
        for first, last in [(a, d)] if b > c else [(a, b), (c, d)]:
            freqs = np.arange(first, last) * step
            coefs[..., first:last] *= rising(freqs, low) - rising(freqs, high)
        return np.asarray(fft.idct(coefs, overwrite_x=True))[..., :n]

    return by_span(one, courses, spans)


def smoothed(courses: Array, spans: Sequence[Span], width: float) -> Array:
    """Smooth each span with a bell whose deviation is ``width`` samples."""
    size = 2 * round(width * 1.22) + 1

    def one(data: Array) -> Array:
        return np.asarray(
            ndimage.uniform_filter1d(ndimage.uniform_filter1d(data, size), size)
        )

    return by_span(one, courses, spans)
