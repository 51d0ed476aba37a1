"""A spectrum's 1/f background, and the highest rhythm above it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import isotonic_regression

from mne_smica._core.linalg import Array
from mne_smica._core.source_spectra import SourceSpectra

#: In Hz. A high-pass bends the spectrum under this range, and the mains lies above it.
RHYTHM_RANGE = (2.0, 40.0)
_FEWEST_FREQS = 8  # A line and a peak have five parameters.
# No real background is an exact power law. It strays from one by about this share.
_MISFIT = 0.1
# A peak must rise so many dB, and so many standard errors. Of the 40 independent
# values of a spectrum, chance lifts one that far in about one of 100 spectra.
_LEAST_HEIGHT, _SIGNIFICANT = 2.0, 4.0
_PEAK_WIDTH = 0.4  # Hz: the deviation of the smoothing, half that of a narrow alpha
# Nearer than so many Hz to an end of the range, a bend looks the same as a peak.
_MARGIN = 1.0
_STEPS = 30


class Rhythms(NamedTuple):
    """One value for each source. NaN stands for none."""

    freq: Array  #: in Hz
    height: Array  #: in dB above the background
    exponent: Array  #: The background is ``f ** -exponent``.


def _hull(freqs: Array, power: Array) -> Array:
    """Return a string that is drawn tight under each spectrum, on logarithmic axes.

    Only a peak stands above it. A spectrum that just levels off lies on it, though its
    two ends stand above any straight line.
    """
    steps = np.diff(np.log(freqs))
    values = ndimage.median_filter(np.log(power), (1, 3), mode="nearest")
    for row in values:
        slopes = isotonic_regression(np.diff(row) / steps, weights=steps).x
        row[1:] = row[0] + np.cumsum(slopes * steps)
    return np.asarray(np.exp(values))


def _background(
    freqs: Array, power: Array, noise: Array, n_windows: float
) -> tuple[Array, Array]:
    """Return each row's power law and its exponent.

    This is a regression with a logarithmic link, in which a frequency counts less as
    the noise hides the source there, and as it rises above the line and the hull.
    """
    design = np.column_stack([np.ones(len(freqs)), -np.log(freqs)])

    def line(values: Array, weights: Array) -> Array:
        normal = np.einsum("kf,fi,fj->kij", weights, design, design) + 1e-9 * np.eye(2)
        return np.linalg.solve(normal, ((weights * values) @ design)[..., None])[..., 0]

    coefs = line(np.log(power), (power / (power + noise)) ** 2)
    hull = _hull(freqs, power)
    for _ in range(_STEPS):
        background = np.exp((coefs @ design.T).clip(-300, 300))
        variance = _MISFIT**2 + (1 + noise / background) ** 2 / n_windows
        peaks = (power / np.maximum(background, hull) - 1) / np.sqrt(variance)
        # A peak's flanks belong to it, though each alone could be chance.
        lifted = ndimage.uniform_filter1d(peaks.clip(-3, 9), 3)
        weights = 1 / variance / (1 + (lifted.clip(0) / 1.5) ** 4)
        coefs += line((power / background - 1).clip(max=2), weights).clip(-1, 1)
    return np.exp((coefs @ design.T).clip(-300, 300)), coefs[:, 1]


def find_rhythms(spectra: SourceSpectra, low: float, high: float) -> Rhythms:
    """Measure each spectrum within `RHYTHM_RANGE`, as far as ``low`` to ``high`` go."""
    low, high = max(low, RHYTHM_RANGE[0]), min(high, RHYTHM_RANGE[1])
    inside = (spectra.freqs >= low) & (spectra.freqs <= high)
    freqs, n_windows = spectra.freqs[inside], spectra.n_windows
    power, noise = spectra.power[:, inside], spectra.noise[:, inside]
    if len(freqs) < _FEWEST_FREQS:
        return Rhythms(*np.full((3, len(power)), np.nan))
    background, exponent = _background(freqs, power, noise, n_windows)
    width = _PEAK_WIDTH / np.median(np.diff(freqs))

    def smooth(values: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter1d(values, width, mode="nearest"))

    floor = np.maximum(background, _hull(freqs, power))
    height, ratio = 10 * np.log10(smooth(power / background)), smooth(power / floor)
    is_peak = height == ndimage.maximum_filter1d(height, 3)
    is_peak &= 10 * np.log10(ratio) > _LEAST_HEIGHT
    is_peak &= ratio - 1 > _SIGNIFICANT * smooth(1 + noise / floor) / np.sqrt(n_windows)
    is_peak &= (freqs >= freqs[0] + _MARGIN) & (freqs <= freqs[-1] - _MARGIN)
    rows, top = np.arange(len(power)), np.where(is_peak, ratio, 0).argmax(axis=1)
    top = top.clip(1, len(freqs) - 2)
    # A parabola through three heights places the peak between two frequencies.
    left, middle, right = (height[rows, top + step] for step in (-1, 0, 1))
    shift = (right - left) / (4 * middle - 2 * left - 2 * right).clip(1e-9)
    freq = np.interp(top + shift, np.arange(len(freqs)), freqs)
    unsmoothed = 10 * np.log10(power / background)[rows, top]
    found = is_peak.any(axis=1)
    return Rhythms(
        np.where(found, freq, np.nan),
        np.where(found, np.maximum(unsmoothed, middle), np.nan),
        exponent,
    )
