"""The slow part of sparse sources, from where they are active and how they decay.

A source is a stationary process z, switched on by a mask M, and then filtered by the
amplifier and the user: ``s = H M z``. It is seen as ``y = s + e``, with a stationary
error e. The posterior mean of s follows a blink's tail far beyond its mask, and takes
next to nothing of the brain's slow waves. It is solved exactly, in short windows.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, toeplitz
from scipy.linalg.blas import dtrmm
from scipy.signal import detrend

from mne_smica._core.blocks import Span
from mne_smica._core.filters.canvas import band_pass, smoothed
from mne_smica._core.linalg import Array, diagonal, invert
from mne_smica._core.pulses import imbalance

RATE = 20.0  # Hz
_LENGTH = 240  # samples in a window
_GRID = 2048
_FREQS = fft.rfftfreq(_GRID, 1 / RATE)
_MOST_TRIED = 12  # windows on which the candidates for H are compared


class Shape(NamedTuple):
    """One candidate for H."""

    steps: bool  #: z is a velocity, as of a moving eye, and not a pulse
    corner: float  #: in Hz: of the amplifier's high-pass, or of a pop's decay
    high_pass: float  #: in Hz: of a zero-phase filter like MNE's default

    def response(self) -> Array:
        """Return H at `_FREQS`."""
        delay = np.exp(-2j * np.pi * _FREQS / RATE)
        decay = np.exp(-2 * np.pi * self.corner / RATE)
        h = (1 + delay) / 2 if self.steps else (1 - delay) * (1 + decay) / 2
        h = h / (1 - decay * delay) if self.corner else np.ones(len(_FREQS))
        if not self.high_pass:
            return h
        width = min(max(self.high_pass / 4, 2), self.high_pass)
        place = ((_FREQS - self.high_pass) / width + 1).clip(0, 1)
        return h * (place - np.sin(2 * np.pi * place) / (2 * np.pi))


def _windows(spans: Sequence[Span]) -> Iterator[tuple[int, Array]]:
    """Yield the onset and the weights of windows that overlap by half or more."""
    for start, stop in spans:
        n = min(_LENGTH, stop - start)
        count = 1 + int(np.ceil(2 * (stop - start - n) / n))
        onsets = np.linspace(0, stop - start - n, count).round().astype(int)
        bell, total = (
            np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 4,
            np.zeros(stop - start),
        )
        for onset in onsets:
            total[onset : onset + n] += bell
        for onset in onsets:
            yield start + onset, bell / total[onset : onset + n]


def _spectra(courses: Array, spans: Sequence[Span]) -> Array:
    """Return smooth cross-spectra at `_FREQS`, of shape (n_freqs, k, k)."""
    total, count = np.zeros((_LENGTH // 2 + 1, len(courses), len(courses))), 0
    for onset, weights in _windows(spans):
        n = len(weights)
        window = courses[:, onset : onset + n]
        taper = np.sin(np.pi * (np.arange(n) + 0.5) / n) * np.sqrt(2)
        coefs = fft.rfft(detrend(window) * taper, _LENGTH).T
        total += (coefs[:, :, None] * coefs[:, None].conj()).real
        count += n
    return np.tensordot(_smoother(), total / count, 1)


@cache
def _smoother() -> Array:
    distance = np.log(
        (_FREQS[:, None] + 0.15) / (fft.rfftfreq(_LENGTH, 1 / RATE) + 0.15)
    )
    kernel = np.exp(-0.5 * (distance / 0.18) ** 2)
    kernel[:, 0] = 0  # the mean was taken out
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))


def _matrix(spectrum: Array, n: int) -> Array:
    """Return the n by n matrix that convolves with a spectrum's kernel."""
    kernel = fft.irfft(spectrum, _GRID)
    return np.asarray(toeplitz(kernel[:n], kernel[-np.arange(n)]))


def _precision(error: Array, n: int) -> Array:
    """Invert the covariance of k stacked errors, with any offset and slope allowed."""
    k, ramp = error.shape[1], np.linspace(-1, 1, n)
    cov = np.block([[_matrix(error[:, i, j], n) for j in range(k)] for i in range(k)])
    free = 100 * (1 + np.outer(ramp, ramp) * (n / _LENGTH) ** 2) + 1e-6 * np.eye(n)
    return invert((cov + np.kron(np.diag(np.diag(cov)[::n]), free))[None])[0][0]


class _Solver:
    """The posterior of k sources in windows of one length."""

    def __init__(
        self, precision: Array, signal: Array, shapes: Sequence[Shape]
    ) -> None:
        n = len(precision) // len(shapes)
        responses = [shape.response() for shape in shapes]
        self.filters = np.array([_matrix(h, n) for h in responses])
        # Under 1 Hz the data say little about z, and its spectrum is taken to be flat.
        known = np.maximum(np.arange(len(_FREQS)), _FREQS.searchsorted(1.0))
        priors = [
            _matrix((power / np.maximum(np.abs(h) ** 2, 1e-2))[known], n)
            for power, h in zip(signal.T, responses, strict=True)
        ]
        self.prior = block_diag(*priors)
        self.weighed = (
            self.filters.mT @ precision.reshape(len(shapes), n, -1)
        ).reshape(len(precision), -1)
        self.gram = (
            self.filters.mT @ self.weighed.T.reshape(len(shapes), n, -1)
        ).reshape(len(precision), -1)

    def __call__(self, seen: Array, masks: Array) -> tuple[Array, float]:
        """Return the sources, and twice their gain in log-likelihood."""
        on = np.flatnonzero(masks > 0.05)
        if not on.size:
            return np.zeros_like(seen), 0.0
        prior = self.prior.take(on, 0).take(on, 1)
        diagonal(prior)[:] *= 1 + 1e-6
        # Symmetric matrices are passed transposed, so that BLAS works in place.
        root = cholesky(prior.T, lower=True, overwrite_a=True, check_finite=False)
        root *= masks.ravel()[on, None]
        system = self.gram.take(on, 0).take(on, 1).T
        system = dtrmm(1, root, system, side=1, lower=1, overwrite_b=1)
        system = dtrmm(1, root, system, lower=1, trans_a=1, overwrite_b=1)
        diagonal(system)[:] += 1
        factor = cho_factor(system, overwrite_a=True, check_finite=False)
        centred = seen - seen.mean(1, keepdims=True)
        target = root.T @ (self.weighed @ centred.ravel())[on]
        solved = cho_solve(factor, target, check_finite=False)
        active = np.zeros(seen.size)
        active[on] = root @ solved
        gain = target @ solved - 2 * np.log(np.diag(factor[0])).sum()
        return (self.filters @ active.reshape(*seen.shape, 1))[..., 0], float(gain)


def _best_shape(
    seen: Array,
    mask: Array,
    spans: Sequence[Span],
    error: Array,
    signal: Array,
    high_pass: float,
) -> Shape:
    """Return the H under which one source is most likely."""
    windows = [slice(a, a + len(w)) for a, w in _windows(spans)]
    n = int(np.median([w.stop - w.start for w in windows]))
    windows = [slice(w.start, w.start + n) for w in windows if w.stop - w.start >= n]
    windows = [w for w in windows if mask[0, w].any()]
    windows = windows[:: 1 + len(windows) * n // (_MOST_TRIED * _LENGTH)]
    precision = _precision(error, n)

    def gain(shape: Shape) -> float:
        solver = _Solver(precision, signal, [shape])
        return sum(solver(seen[:, w], mask[:, w])[1] for w in windows)

    high_pass = min(high_pass, 3) if high_pass >= 0.1 else 0
    shapes = [
        Shape(False, corner, high_pass) for corner in (0, 0.1, 0.2, 0.3, 0.5, 0.8)
    ]
    # Steps can mimic any pulse, so they are tried only for events of either sign.
    if imbalance(band_pass(seen, spans, RATE, 1, np.inf)[mask > 0.5]) < 0.4:
        shapes += [Shape(True, corner, high_pass) for corner in (0.1, 0.3, 1)]
    best = max(shapes, key=gain)
    # A header may record the amplifier's filter, or miss that of another program.
    return max(best, best._replace(high_pass=0 if high_pass else 1), key=gain)


def krige(
    seen: Array,
    masks: Array,
    spans: Sequence[Span],
    usual: Sequence[Span],
    high_pass: float,
) -> Array:
    """Estimate k sources from courses and masks at `RATE`, learning on ``usual``."""
    share = np.hstack([masks[:, a:b] for a, b in usual]).mean(axis=1).clip(0.005, 0.7)
    total = diagonal(_spectra(seen, usual))
    slow = smoothed(seen * (1 - masks), spans, RATE / 2)
    slow /= smoothed(1 - masks, spans, RATE / 2) + 1e-3
    sources = masks * (seen - slow)
    shapes = [Shape(False, 0, high_pass)] * len(seen)
    for step in range(3):
        # The estimate takes the error under its mask along.
        error = _spectra((seen - sources) / np.sqrt(1 - share)[:, None], usual)
        power = diagonal(error)
        power += 1e-6 * total.max(axis=0) + 1e-3 * power + 1e-30
        power[:] = np.where(
            _FREQS[:, None] < 1, np.maximum(power, 0.1 * power[_GRID // 16]), power
        )
        signal = np.maximum(total - power, 0.05 * power) / share
        if step == 1:
            shapes = [
                _best_shape(
                    seen[[k]],
                    masks[[k]],
                    usual,
                    error[:, [k]][:, :, [k]],
                    signal[:, [k]],
                    high_pass,
                )
                for k in range(len(seen))
            ]
        sources, solver = np.zeros_like(seen), None
        for onset, weights in sorted(_windows(spans), key=lambda w: len(w[1])):
            at = slice(onset, onset + len(weights))
            if masks[:, at].any():
                if solver is None or solver.filters.shape[1] != len(weights):
                    solver = _Solver(_precision(error, len(weights)), signal, shapes)
                sources[:, at] += weights * solver(seen[:, at], masks[:, at])[0]
    return sources
