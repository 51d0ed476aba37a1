"""The data that the targeted estimators read, and subtract from."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mne_smica._core.blocks import Reader, Span, cell_means, pieces
from mne_smica._core.filters.band_filter import BandFilter
from mne_smica._core.linalg import Array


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
        return [
            np.hstack(
                [
                    cell_means(self.read(*piece), size)
                    for piece in pieces([span], self.n_channels, size)
                ]
            )
            for span in self.spans
        ]

    def products(self, courses: Array) -> Array:
        """Return the sum over time of each channel times each course: (p, k)."""
        parts = pieces(self.spans, self.n_channels)
        return np.sum([self.read(a, b) @ courses[:, a:b].T for a, b in parts], axis=0)


def by_span(
    function: Callable[[Array], Array], courses: Array, spans: Sequence[Span]
) -> Array:
    """Apply a function of (..., n) arrays to each span, and to like spans at once."""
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
        freqs = np.arange(size) * sfreq / (2 * size)
        gain = rising(freqs, low) - rising(freqs, high)
        return np.asarray(fft.idct(gain * fft.dct(padded)))[..., :n]

    return by_span(one, courses, spans)


def smoothed(courses: Array, spans: Sequence[Span], width: float) -> Array:
    """Smooth each span with a bell whose deviation is ``width`` samples."""
    size = 2 * round(width * 1.22) + 1

    def one(data: Array) -> Array:
        return np.asarray(
            ndimage.uniform_filter1d(ndimage.uniform_filter1d(data, size), size)
        )

    return by_span(one, courses, spans)
