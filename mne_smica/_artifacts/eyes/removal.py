"""Removing the events of some components: first a filter in space, then one in time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mne_smica._artifacts.eyes.transients import find_transients
from mne_smica._artifacts.frame_model import FrameModel
from mne_smica._artifacts.subtraction import Estimate
from mne_smica._core.blocks import Block, blocks
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.dynamic_filter import filter_cells
from mne_smica._core.linalg import Array
from mne_smica._core.threads import for_each
from mne_smica._signal.frames import Frames, running_mean
from mne_smica._signal.scaled_data import ScaledData
from mne_smica._signal.trials import Trials, without_responses

# In Hz: the drift of the electrodes, delta, theta and alpha, beta, and all above.
_EDGES = (0, 1, 5, 13, 30)
# The first update finds what is loud in a cell, and the second which source it is.
_UPDATES = 2


def _time_courses(
    frames: Frames, fit: Decomposition, rows: list[int], spikes: Array
) -> Array:
    """Return some sources at their full size, with the least of all the others."""
    scaled, bands = frames.scaled, FrameModel(fit, frames, _EDGES, spikes).bands

    def sources(coefs: Array) -> Array:
        cells, every, parts = coefs.view(np.float32), np.ones(len(coefs), bool), []
        for band in bands:
            found = filter_cells(band.model, cells[..., band.columns], every, _UPDATES)
            parts.append(found.at_full_size(rows))
        return np.concatenate(parts, axis=-1, dtype=float).view(complex)

    def fill(block: Block) -> None:
        values = frames.mapped(sources, block.stretch, block.own, _UPDATES)
        time_courses[:, slice(*block.own)] = values

    time_courses = np.zeros((len(rows), scaled.n_times))
    for_each(fill, blocks(scaled.spans, scaled.n_channels, reach=4 * frames.hop))
    return time_courses


def estimate_events(
    scaled: ScaledData,
    fit: Decomposition,
    rows: list[int],
    spikes: Array,
    stimuli: Sequence[Trials],
) -> Estimate:
    """Return the blinks, movements or pops of some components.

    ``spikes`` are the maps of sources that are to stay, besides the other components.
    """
    frames, scale = Frames(scaled, running_mean), fit.model.scale[:, None]

    def events(fit: Decomposition) -> tuple[Array, Array]:
        found = [
            find_transients(time_course, scaled.spans, scaled.sfreq)
            for time_course in _time_courses(frames, fit, rows, spikes)
        ]
        return np.array([x.values for x in found]), np.array([x.is_gaze for x in found])

    maps, (values, is_gaze) = fit.patterns[:, rows] / scale, events(fit)
    # Steps go both ways, and so no response to a stimulus has entered their map.
    corrected = without_responses(scaled, maps, values, stimuli, ~is_gaze)
    if corrected is maps:
        return Estimate.of(maps, values)
    correction = fit.patterns - fit.model.patterns
    correction[:, rows] += (corrected - maps) * scale
    values = events(replace(fit, correction=correction))[0]
    return Estimate.of(
        without_responses(scaled, corrected, values, stimuli, ~is_gaze), values
    )
