"""Pulses that have the size and the length of blinks, and averages locked to events."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_widths

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array


class Pulses(NamedTuple):
    """The large peaks of a course."""

    samples: Array
    height: float  #: the median, signed
    width: float  #: the median at half height, in seconds
    one_sided: float  #: the share of all large peaks that have this sign

    @property
    def are_blinks(self) -> bool:
        """Whether there are several, mostly of one sign, of 60 to 400 ms."""
        return (
            len(self.samples) >= 2
            and 0.06 <= self.width <= 0.4
            and self.one_sided > 0.7
        )


def imbalance(courses: Array) -> Array:
    """Return 0 for large values of both signs alike, and 1 for those of one sign."""
    cubes = courses * courses * courses
    total = np.abs(cubes).sum(axis=-1)
    return np.asarray((np.abs(cubes.sum(axis=-1)) + 1e-300) / (total + 1e-300))


def skewness(courses: Array) -> Array:
    """Return the third moment of courses of zero mean, over the second."""
    square = courses * courses
    return np.asarray(
        (square * courses).mean(axis=-1) / (square.mean(axis=-1) ** 1.5 + 1e-300)
    )


def excess_kurtosis(courses: Array) -> Array:
    """Return the fourth moment of courses of zero mean, over the second, less 3."""
    square = courses * courses
    return np.asarray(
        (square * square).mean(axis=-1) / (square.mean(axis=-1) ** 2 + 1e-300) - 3
    )


def find_pulses(slow: Array, sfreq: float, least: float = 0) -> Pulses:
    """Find the peaks of a course on 1-10 Hz that are far above its usual size."""
    # The quantile lies between the blinks even if these take up half of the time.
    low, top = np.quantile(np.abs(slow), [0.25, 0.99])
    limit = max(
        min(12 * low, 0.6 * top if abs(skewness(slow)) > 0.8 else np.inf), least
    )
    sides = [
        find_peaks(sign * slow, limit, distance=max(0.3 * sfreq, 1))[0]
        for sign in (1, -1)
    ]
    # Cubes keep the dips beside each high-passed blink from counting for much.
    weights = [
        np.abs(slow[peaks].clip(-8 * limit, 8 * limit) ** 3).sum() for peaks in sides
    ]
    side = int(np.argmax(weights))
    if not (peaks := sides[side]).size:
        return Pulses(peaks, 0.0, 0.0, 0.0)
    # By their power a few blinks outweigh many crests of a rhythm. Two glitches do not.
    heights = np.abs(slow[peaks])
    power = heights.clip(max=8 * limit) ** 2
    usual = np.quantile(heights, 0.5, weights=power, method="inverted_cdf")
    usual = max(min(usual, np.sort(heights)[-3:][0]), np.quantile(heights, 0.75))
    peaks = peaks[heights > 0.3 * usual]
    signed, n = (1 - 2 * side) * slow, len(peaks)
    bounds = signed[peaks], np.zeros(n, np.intp), np.full(n, len(slow) - 1, np.intp)
    widths = peak_widths(signed, peaks, prominence_data=bounds)[0] / sfreq
    return Pulses(
        peaks,
        float(np.median(slow[peaks])),
        float(np.median(widths)),
        float(weights[side] / sum(weights)),
    )


def locked(
    courses: Iterable[Array],
    samples: Array,
    spans: Sequence[Span],
    before: int,
    after: int,
    signs: Array | None = None,
) -> tuple[Array, Array]:
    """Return each course's mean around some samples, and the variance of that mean."""
    index, inside = around(samples, spans, before, after)
    count = inside.sum(axis=0).clip(1)
    weights = inside * (1.0 if signs is None else signs[:, None])
    means, errors = [], []
    for course in courses:
        trials = course[index] * weights
        means.append(trials.sum(axis=0) / count)
        errors.append(
            (
                ((trials**2).sum(axis=0) / count - means[-1] ** 2) / (count - 1).clip(1)
            ).mean()
        )
    return np.array(means), np.array(errors)


def around(
    samples: Array, spans: Sequence[Span], before: int, after: int
) -> tuple[Array, Array]:
    """Return the indices around each sample, and whether each is in its own span."""
    bounds = np.array(spans)
    own = bounds[bounds[:, 0].searchsorted(samples, "right") - 1]
    index = samples[:, None] + np.arange(-before, after + 1)
    inside = (index >= own[:, :1]) & (index < own[:, 1:])
    return index.clip(own[:, :1], own[:, 1:] - 1), inside
