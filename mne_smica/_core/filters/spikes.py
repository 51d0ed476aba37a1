"""Keeping the spikes of the brain out of an estimator's sight.

A spike in the temporal lobe has much of the field of a sideways glance. A filter that
is learned from the whole recording hardly heeds so rare a source, and lets it through.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mne_smica._core.eye_events import Events
from mne_smica._core.filters.beamformer import beamformer, projection
from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.filters.eye_maps import locked_means
from mne_smica._core.filters.gaze import bridged
from mne_smica._core.foci import SHARP
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import around

_PEAK = 0.05  # seconds on each side of a spike's peak, which give its map
_EXTENT = (0.1, 0.45)  # seconds before and after a spike, which hold its slow wave


def _map(canvas: Canvas, samples: Array) -> Array:
    events, n = Events(samples, *np.ones((4, len(samples)))), _PEAK * canvas.sfreq
    mean = locked_means(canvas, events, round(n), round(n), SHARP)[0]
    return np.asarray(np.linalg.svd(mean, full_matrices=False)[0][:, 0])


def without_spikes(canvas: Canvas, foci: Sequence[Array]) -> Canvas:
    """Return a canvas that reads as if some sources were silent around their spikes.

    Each focus is given by the samples of its spikes. What is written to the canvas is
    subtracted from the whole data, in which the spikes stay.
    """
    usable = canvas.mask(canvas.spans)
    foci = [samples[usable[samples]] for samples in foci if usable[samples].any()]
    if not foci:
        return canvas
    maps = np.transpose([_map(canvas, samples) for samples in foci])
    before, after = (round(seconds * canvas.sfreq) for seconds in _EXTENT)
    flags = np.zeros((len(foci), canvas.n_times), bool)
    for row, samples in zip(flags, foci, strict=True):
        row[around(samples, canvas.spans, before, after)[0]] = True

    def at_spikes(courses: Array) -> Array:
        for course, own in zip(courses, flags, strict=True):
            course -= bridged(course[None].copy(), own)[0]
        return courses

    # A filter that had seen the spikes would cancel large ones by the map's error.
    bank = beamformer(canvas, maps, at_spikes(projection(canvas, maps)))[0]
    courses = at_spikes(canvas.filtered(bank))
    return replace(canvas, read=lambda a, b: canvas.read(a, b) - maps @ courses[:, a:b])
