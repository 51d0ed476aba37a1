"""Half-overlapping frames of half a second, and the way back from their spectra."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._signal.scaled_data import ScaledData

HOP = 0.25  #: seconds from one frame to the next, which is the length of a blink
_POP = 15  # A running median over so many hops, nearly 4 s, ignores a pop.
_DRIFT = 121  # What a mean over so many hops, 30 s, follows is an electrode's drift.


def running_median(means: Array) -> Array:
    """Return a baseline that follows each channel closely, but not into a pop."""
    rows = [ndimage.median_filter(row, _POP, mode="reflect") for row in means]
    return np.asarray(ndimage.uniform_filter1d(rows, _POP // 3))


def running_mean(means: Array) -> Array:
    """Return a baseline that is linear in the data, and so keeps each source's map."""
    return np.asarray(
        ndimage.uniform_filter1d(ndimage.uniform_filter1d(means, _DRIFT), _DRIFT)
    )


class Frames:
    """Short-time Fourier transforms that stay inside the data's spans.

    They are taken about a ``baseline``, which is computed from the mean of each hop.
    """

    def __init__(self, scaled: ScaledData, baseline: Callable[[Array], Array]) -> None:
        self.scaled, self.hop = (
            scaled,
            fft.next_fast_len(round(HOP * scaled.sfreq), True),
        )
        self.freqs = fft.rfftfreq(2 * self.hop, 1 / scaled.sfreq)
        self._taper = np.sin(np.pi * (np.arange(2 * self.hop) + 0.5) / (2 * self.hop))
        self._unit = np.sqrt(2 / (scaled.sfreq * self.hop))  # gives densities per Hz
        means = scaled.means(self.hop)
        self._baselines = dict(zip(scaled.spans, map(baseline, means), strict=True))

    def count(self, span: Span) -> int:
        """Return the number of frames in a span. Frame k is centred k hops into it."""
        return -(-(span[1] - span[0]) // self.hop) + 1

    def _bounds(self, span: Span, first: int, last: int) -> tuple[Span, Span]:
        """Return the samples of some frames, and how far they jut out of the span."""
        begin, end = span[0] + (first - 1) * self.hop, span[0] + last * self.hop
        start, stop = max(begin, span[0]), min(end, span[1])
        return (start, stop), (start - begin, end - stop)

    def analyse(self, span: Span, first: int, last: int) -> Array:
        """Return the coefficients of frames, of shape (n_frames, p, n_freqs)."""
        inner, ends = self._bounds(span, first, last)
        hops = np.pad(self.scaled.read(*inner), [(0, 0), ends], "reflect")
        hops = hops.reshape(len(hops), -1, self.hop)
        baseline = self._baselines[span]
        near = baseline[
            :, np.arange(first - 2, last + 1).clip(0, baseline.shape[1] - 1)
        ]
        slope = (near[:, 2:] - near[:, :-2])[..., None] / 2
        hops -= near[:, 1:-1, None] + slope * np.linspace(-0.5, 0.5, self.hop)
        hops = hops.transpose(1, 0, 2).astype(np.float32)
        frames = np.concatenate([hops[:-1], hops[1:]], axis=2)
        frames *= (self._taper * self._unit).astype(np.float32)
        return np.asarray(fft.rfft(frames))

    def synthesise(
        self, coefs: Array, span: Span, first: int, last: int
    ) -> tuple[int, Array]:
        """Undo `analyse`. Return the first sample, and the frames' part from there."""
        frames = fft.irfft(coefs) * (self._taper / self._unit).astype(np.float32)
        hops = np.zeros((frames.shape[1], len(frames) + 1, self.hop))
        hops[:, :-1] += frames[..., : self.hop].transpose(1, 0, 2)
        hops[:, 1:] += frames[..., self.hop :].transpose(1, 0, 2)
        (start, stop), (skip, _) = self._bounds(span, first, last)
        return start, hops.reshape(len(hops), -1)[:, skip : skip + stop - start]

    def mapped(
        self, function: Callable[[Array], Array], span: Span, part: Span, reach: int
    ) -> Array:
        """Return a part of a span, with a function applied to the frames' spectra.

        The function may look so many frames to each side.
        """
        first = max((part[0] - span[0]) // self.hop - reach, 0)
        last = min((part[1] - 1 - span[0]) // self.hop + 2 + reach, self.count(span))
        coefs = function(self.analyse(span, first, last))
        start, values = self.synthesise(coefs, span, first, last)
        return values[:, part[0] - start : part[1] - start]
