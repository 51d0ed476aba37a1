"""Frequency bands: the default edges, and checks of a user's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mne_smica._core.linalg import Array

FADE = 0.25  # Hz: the standard deviation of a filter's cross-fade between bands
_MAINS_GUARD = 0.8  # Hz: over three widths of the cross-fade between bands
_NARROWEST = 0.5  # Hz: the cross-fade would blur default bands narrower than this


def tempo(top: float) -> float:
    """Return how fast signals that end at ``top`` Hz are, from 1 for EEG down to 0.

    Slow signals, such as fNIRS, get bands narrower and windows longer by this factor.
    """
    return 1.0 if top > 10 else top / 40


def check_edges(freqs: Any, sfreq: float = np.inf) -> Array:
    """Return band edges as an array, or say what is wrong with them."""
    try:
        edges = np.array(freqs, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or edges.size < 2:
        raise ValueError(
            "freqs must list band edges in Hz, such as np.linspace(1, 70, 41), got "
            f"{freqs!r}."
        )
    if (bad := ~np.isfinite(edges) | (edges < 0)).any():
        raise ValueError(f"freqs must be finite and >= 0, got {edges[bad][0]:g}.")
    if (unsorted := np.flatnonzero(np.diff(edges) <= 0)).size:
        low, high = edges[unsorted[0] :][:2]
        raise ValueError(
            f"freqs must increase, but {high:g} follows {low:g}. Sort them."
        )
    if edges[-1] > sfreq / 2:
        raise ValueError(
            f"freqs reach {edges[-1]:g} Hz, above the Nyquist frequency of "
            f"{sfreq / 2:g} Hz. End them at or below it."
        )
    return edges


def check_resolution(edges: Array, seconds: float) -> None:
    """Refuse bands that the longest stretch of data cannot resolve."""
    band = np.argmin(np.diff(edges))
    low, high = edges[band : band + 2]
    if (high - low) * seconds < 1 - 1e-9:
        raise ValueError(
            f"The band {low:g}-{high:g} Hz is finer than the data allow: their longest "
            f"clean stretch lasts {seconds:.3g} s, which resolves {1 / seconds:.3g} "
            "Hz. Use wider bands or longer data."
        )


def default_edges(
    pass_band: tuple[float, float],
    window: float,
    duration: float,
    min_count: int,
    mains: Iterable[float],
) -> Array:
    """Return 40 equal bands on 1-70 Hz, adapted to the data.

    The bands stay inside the pass band. They are widened until a ``window`` of so
    many seconds resolves them, and until ``duration`` seconds give each ``min_count``
    Fourier coefficients. No edge is near a multiple of a ``mains`` frequency.
    """
    high, speed = pass_band[1], tempo(pass_band[1])
    low = max(pass_band[0], speed)
    if low <= 35:  # otherwise the user filtered for high frequencies
        high = min(high, 70.0)
    lines = sorted({f for base in mains for f in np.arange(base, high + 1, base)})
    for line in lines:
        low = line + _MAINS_GUARD if abs(low - line) < _MAINS_GUARD else low
        high = line - _MAINS_GUARD if abs(high - line) < _MAINS_GUARD else high
    least = max(_NARROWEST * speed, 1 / window, min_count / duration)
    n_bands = min(40, int((high - low) / least))
    if n_bands < 2:
        raise ValueError(
            f"Too little data: {duration:.3g} s in stretches of {window:.3g} s cannot "
            f"fill two bands of {least:.3g} Hz between {low:g} and {high:g} Hz. Use "
            "more data, a wider pass band or fewer components, or pass freqs."
        )
    edges = np.linspace(low, high, n_bands + 1)
    for line in lines:
        if low < line < high:
            edges = _clear(edges, line, max(1 / window, 0.4 * (high - low) / n_bands))
    return edges


def _clear(edges: Array, line: float, least: float) -> Array:
    """Push inner edges away from a line, and merge any band left too narrow."""
    offset = edges - line
    near = np.abs(offset) < _MAINS_GUARD
    near[[0, -1]] = False
    edges = np.where(near, line + np.where(offset > 0, 1, -1) * _MAINS_GUARD, edges)
    while len(edges) > 3 and np.diff(edges).min() < least - 1e-9:
        band = int(np.argmin(np.diff(edges)))
        inner = [i for i in (band, band + 1) if 0 < i < len(edges) - 1]
        edges = np.delete(edges, max(inner, key=lambda i: abs(edges[i] - line)))
    return edges
