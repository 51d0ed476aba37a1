"""The simulator's time courses: artifacts, and brain signals that look like them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mne_smica._core.linalg import Array

STEADY_STATE = 48.0  #: Hz: the fourth harmonic of a flicker, beside the mains


def _pulses(times: Array, onsets: Array, width: float) -> Array:
    """Add up Gaussian pulses."""
    out = np.zeros(len(times))
    for onset in onsets:
        near = slice(*times.searchsorted([onset - 6 * width, onset + 6 * width]))
        out[near] += np.exp(-0.5 * ((times[near] - onset) / width) ** 2)
    return out


def artifact_course(
    name: str, times: Array, line_freq: float, rng: np.random.Generator
) -> Array:
    """Return blinks, heartbeats or the mains, with a peak of 1."""
    n = int(times[-1] / 0.7) + 2
    if name == "blink":
        onsets = np.cumsum(rng.uniform(1, 6, n)) - 0.5
        onsets[0] = min(onsets[0], times[-1] / 2)  # the shortest recording blinks too
        return _pulses(times, onsets, 0.08)
    if name == "heartbeat":  # the R, S and T waves
        beats = np.cumsum(rng.uniform(0.8, 0.92, n)) - 0.5
        waves = (0, 0.012, 1), (0.03, 0.012, -0.3), (0.25, 0.04, 0.2)
        return np.sum(
            [h * _pulses(times, beats + lag, w) for lag, w, h in waves], axis=0
        )
    return np.sin(2 * np.pi * (line_freq * times + rng.uniform()))


def _onsets(times: Array, rng: np.random.Generator, every: float) -> Array:
    return (
        np.cumsum(rng.normal(every, 0.06 * every, int(times[-1] / every) + 2))
        - every
        + 0.8
    )


def _spikes(every: float, times: Array, rng: np.random.Generator) -> Array:
    """Return negative spikes of 70 ms, each with a slow wave after it."""
    onsets = _onsets(times, rng, every)
    return -_pulses(times, onsets, 0.015) - 0.45 * _pulses(times, onsets + 0.16, 0.055)


def _k_complexes(times: Array, rng: np.random.Generator) -> Array:
    onsets = _onsets(times, rng, 9)
    return 0.7 * _pulses(times, onsets + 0.45, 0.18) - _pulses(times, onsets, 0.11)


def _bursts(freq: float, width: float, times: Array, rng: np.random.Generator) -> Array:
    return _pulses(times, _onsets(times, rng, 7), width) * np.sin(
        2 * np.pi * freq * times
    )


def _steady(times: Array, rng: np.random.Generator) -> Array:
    return np.sin(2 * np.pi * (STEADY_STATE * times + rng.uniform()))


Course = Callable[[Array, np.random.Generator], Array]
#: The peak over the RMS of a usual brain source, the direction (right, front, up) in
#: which the dipole lies, and its course.
ACTIVITY: dict[str, tuple[float, tuple[float, float, float], Course]] = {
    "spikes": (30, (-0.9, 0.4, 0), partial(_spikes, 5)),
    "periodic discharges": (25, (0.8, -0.1, 0.5), partial(_spikes, 1)),
    "frontal delta": (20, (0, 0.95, 0.3), partial(_bursts, 2, 0.8)),
    "K-complexes": (25, (0, 0.6, 0.8), _k_complexes),
    "spindles": (8, (0, -0.2, 1), partial(_bursts, 13.5, 0.3)),
    "steady state": (1.2, (0, -1, 0.1), _steady),
}
