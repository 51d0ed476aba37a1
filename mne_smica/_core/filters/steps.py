"""Sources that move in sudden steps, as the eyes do when they look sideways.

A small step hardly rises above the brain's slow waves, but its speed does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from mne_smica._core.blocks import Span
from mne_smica._core.filters.canvas import Canvas, by_span, smoothed
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import imbalance

SUDDEN = 6  # times the median speed, which is 4 deviations of Gaussian noise
_FEWEST = 5
STEPS_A_MINUTE = 5  #: the brain waxes and wanes, and has a few that fast


def velocity(courses: Array, spans: Sequence[Span], sfreq: float) -> Array:
    """Return the change from sample to sample, smoothed over a saccade's length."""
    spans = [span for span in spans if span[1] - span[0] > 1]
    smooth = smoothed(courses, spans, 0.02 * sfreq)
    return by_span(lambda part: np.gradient(part, axis=-1), smooth, spans)


class Steps(NamedTuple):
    """The steps of one course."""

    samples: Array
    signs: Array
    speeds: Array  #: unsigned, in the units of the velocity

    def beyond_chance(self, seconds: float) -> bool:
        """Tell whether steps of relative speed are too many or too fast for a brain."""
        minutes, very_fast = seconds / 60, np.sum(self.speeds > 2 * SUDDEN)
        return bool(
            len(self.samples) >= max(_FEWEST, STEPS_A_MINUTE * minutes)
            or very_fast >= max(_FEWEST, STEPS_A_MINUTE * minutes / 20)
        )


def find_steps(speed: Array, least: float, sfreq: float) -> Steps:
    """Return the steps at which one velocity peaks above ``least``."""
    samples = find_peaks(np.abs(speed), least, distance=0.3 * sfreq)[0]
    return Steps(samples, np.sign(speed[samples]), np.abs(speed[samples]))


def relative_speed(canvas: Canvas, sources: Array, slow: Array) -> Array:
    """Return each source's velocity over its median, or zero if it has no steps.

    ``slow`` holds their usual samples at 1-10 Hz.
    """
    usual = canvas.mask(canvas.usual)
    speed = velocity(sources, canvas.spans, canvas.sfreq)
    speed /= np.median(np.abs(speed[:, usual]), axis=1, keepdims=True) + 1e-300
    # High-passed, a step is as much above zero as under it. A blink is not.
    even = imbalance(slow) < 0.3
    counts = [len(find_steps(x, SUDDEN, canvas.sfreq).samples) for x in speed * usual]
    return np.asarray(speed * (even & (np.array(counts) >= _FEWEST))[:, None])


def maps_at_steps(
    canvas: Canvas, maps: Array, sources: Array, speed: Array, masks: Array
) -> Array:
    """Return the maps, with those of stepping sources taken from their steps alone.

    The fit leaves up to half of a step to the noise of the sensors beside the eyes.
    The brain's response has one sign whichever way the eyes move, and so drops out.
    """
    stepping = speed.any(axis=1)
    if not stepping.any():
        return maps
    speed = speed[stepping] * canvas.mask(canvas.usual)
    large = np.sign(speed) * (np.abs(speed) - 4).clip(0)
    # Summing the data against this is summing their velocity against the steps.
    weights = velocity(large, canvas.spans, canvas.sfreq)
    weights = by_span(lambda w: w - w.mean(-1, keepdims=True), weights, canvas.spans)
    with_data = canvas.products(weights)
    with_sources = sources @ weights.T
    change = (with_data - maps @ with_sources) @ np.linalg.pinv(
        with_sources[stepping], rcond=1e-3
    )
    maps = maps.copy()
    maps[:, stepping] += change
    if not stepping.all():  # the eyes move in a blink too, whose sum must stay the same
        during = sources @ (sources[~stepping] * masks[~stepping].max(axis=0)).T
        shares = during[stepping] @ np.linalg.pinv(during[~stepping], rcond=1e-3)
        maps[:, ~stepping] -= change @ shares
    return maps
