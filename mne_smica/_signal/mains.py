"""The frequencies at which the mains can appear in sampled data."""

import numpy as np

from mne_smica._core.linalg import Array

#: Grids keep the mains within this share of its nominal frequency (EN 50160).
OFF_NOMINAL = 0.01
# Harmonics up to this one are strong enough to pass an amplifier's filter, and alias.
_HIGHEST_ALIASED = 7


def harmonic_orders(base: float, sfreq: float) -> Array:
    """Return the multiples of the mains that the data may hold, aliased or not."""
    return np.arange(1, max(_HIGHEST_ALIASED, sfreq / 2 / base) + 1)


def aliased(freqs: Array, sfreq: float) -> Array:
    """Return where frequencies appear once they are sampled at some rate."""
    return np.asarray(np.abs((freqs + sfreq / 2) % sfreq - sfreq / 2))
