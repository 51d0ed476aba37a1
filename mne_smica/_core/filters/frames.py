"""Half-overlapping frames of half a second, and the way back from their spectra."""

import numpy as np
from scipy import fft, ndimage

from mne_smica._core.blocks import Span
from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.linalg import Array


def _baseline(means: Array) -> Array:
    """Return each channel's slow course, a value a hop. A median ignores pops."""
    rows = [ndimage.median_filter(row, 15, mode="reflect") for row in means]
    return np.asarray(ndimage.uniform_filter1d(rows, 5))


class Frames:
    """Short-time Fourier transforms that stay inside a canvas's spans."""

    def __init__(self, canvas: Canvas) -> None:
        self.canvas, self.hop = canvas, fft.next_fast_len(round(canvas.sfreq / 4), True)
        self.freqs = fft.rfftfreq(2 * self.hop, 1 / canvas.sfreq)
        self._taper = np.sin(np.pi * (np.arange(2 * self.hop) + 0.5) / (2 * self.hop))
        self._unit = np.sqrt(2 / (canvas.sfreq * self.hop))  # gives densities per Hz
        means = canvas.means(self.hop)
        self._baselines = dict(zip(canvas.spans, map(_baseline, means), strict=True))

    def count(self, span: Span) -> int:
        """Return the number of frames in a span. Frame k is centred k hops into it."""
        length = span[1] - span[0]
        return -(-length // self.hop) + 1 if length >= self.hop else 0

    def _bounds(self, span: Span, first: int, last: int) -> tuple[Span, Span]:
        """Return the samples of some frames, and how far they jut out of the span."""
        begin, end = span[0] + (first - 1) * self.hop, span[0] + last * self.hop
        start, stop = max(begin, span[0]), min(end, span[1])
        return (start, stop), (start - begin, end - stop)

    def analyse(self, span: Span, first: int, last: int) -> Array:
        """Return the coefficients of frames, of shape (n_frames, p, n_freqs)."""
        inner, ends = self._bounds(span, first, last)
        hops = np.pad(self.canvas.read(*inner), [(0, 0), ends], "reflect")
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
