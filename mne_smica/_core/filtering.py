"""Filters that differ from band to band, applied block by block.

Neighbouring bands cross-fade through a Gaussian, so the impulse response has a
Gaussian envelope and is over within `REACH` seconds. The first and last band extend
to 0 Hz and to infinity, which makes a filter valid at any sampling rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from .linalg import Array
from .spectra import Reader, Span

_FADE = 0.25  # Hz: the Gaussian's standard deviation
_TAIL = 6.5  # standard deviations, beyond which a Gaussian is under 1e-9
REACH = _TAIL / (2 * np.pi * _FADE)  # 4.1 s
_BLOCK = 5 * REACH


class Block(NamedTuple):
    """One step in filtering a stretch."""

    output: Span
    context: Span  #: what is read for it
    trend: slice  #: the part of the context that the slope at its edge is taken from


@dataclass(frozen=True, eq=False)
class BandFilter:
    """One matrix for each band, from p channels to k sources."""

    edges: Array  #: in Hz: (B + 1,)
    matrices: Array  #: (B, k, p)

    def _gains(self, n: int, sfreq: float) -> Iterator[tuple[Array, slice, Array]]:
        """Yield each band's matrix, the cosines that it touches, and its gain there."""
        freqs = np.arange(n) * sfreq / (2 * n)
        edges = np.minimum(self.edges, sfreq / 2)
        edges[[0, -1]] = 0, sfreq / 2
        for matrix, low, high in zip(self.matrices, edges, edges[1:], strict=False):
            first, last = freqs.searchsorted(
                [low - _TAIL * _FADE, high + _TAIL * _FADE]
            )
            if low < high and first < last:
                # Images in 0 Hz and Nyquist keep the gain smooth across them.
                near = np.array([[1], [-1], [-1]]) * freqs[first:last] + [
                    [0],
                    [0],
                    [sfreq],
                ]
                gain = ndtr((high - near) / _FADE) - ndtr((low - near) / _FADE)
                yield matrix, slice(first, last), gain.sum(axis=0)

    def __call__(self, data: Array, sfreq: float, trend: slice = slice(None)) -> Array:
        """Filter (..., p, n) data, mirrored at both ends. ``data`` is overwritten.

        Mirroring a drift would put a kink at the edge. So a straight line, with the
        slope of the samples in ``trend``, bypasses the mirror at the gain of 0 Hz.
        """
        if len(self.matrices) == 1:
            return self.matrices[0] @ data
        n = data.shape[-1]
        time = np.arange(n) - (n - 1) / 2
        ramp = time[trend] - time[trend].mean()
        slope = data[..., trend] @ (ramp / max(ramp @ ramp, 0.5))
        line = fft.dct(time, norm="ortho")
        coefs = fft.dct(data, norm="ortho", overwrite_x=True)
        out = np.zeros((*data.shape[:-2], self.matrices.shape[1], n))
        steady = np.zeros(out.shape[:-1])
        for matrix, touched, gain in self._gains(n, sfreq):
            drift = slope @ matrix.T
            band = matrix @ coefs[..., touched] - drift[..., None] * line[touched]
            out[..., touched] += gain * band
            if touched.start == 0:
                steady += gain[0] * drift
        out = fft.idct(out, norm="ortho", overwrite_x=True)
        return out + steady[..., None] * time

    def run(self, read: Reader, block: Block, sfreq: float) -> Array:
        """Return the output of one block."""
        offset = block.context[0]
        out = self(read(*block.context), sfreq, block.trend)
        return out[..., block.output[0] - offset : block.output[1] - offset]


def plan(stretch: Span, wanted: Span, sfreq: float) -> Iterator[Block]:
    """Cut the wanted part of a stretch into blocks.

    The result does not depend on the cuts: a block's context covers the filter's
    reach, and no sample is within reach of both ends of a long stretch.
    """
    low, high = stretch
    first, last = max(low, wanted[0]), min(high, wanted[1])
    reach = int(np.ceil(REACH * sfreq))
    if high - low <= 2 * reach:
        if first < last:
            yield Block((first, last), stretch, slice(None))
        return
    middle = (low + high) // 2
    while first < last:
        stop = min(
            first + int(_BLOCK * sfreq), last, middle if first < middle else high
        )
        begin, end = max(first - reach, low), min(stop + reach, high)
        length = min(fft.next_fast_len(end - begin, real=True), high - low)
        begin = min(begin, high - length)
        trend = slice(reach) if first < middle else slice(-reach, None)
        yield Block((first, stop), (begin, begin + length), trend)
        first = stop
