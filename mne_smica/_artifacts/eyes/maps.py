"""The maps of the eyes' events, which `clean` makes components of the model."""

import numpy as np

from mne_smica._artifacts.evidence import Evidence
from mne_smica._artifacts.eyes.detection import find_eye_events
from mne_smica._artifacts.eyes.events import BLINK_BAND, Events, main_map, mean_event
from mne_smica._core.linalg import Array
from mne_smica._signal.scaled_data import ScaledData

#: Blinks and high-passed steps have most of their power around this frequency, in Hz.
EYE_FREQ = 2.0
# Maps that correlate by more than this are within 25 degrees, and count as one.
_ALIKE = 0.9
_FEWEST_WAVES = 8  # The mean of so many has about a third of the noise of one.
_BLINK, _STEP = 0.25, 0.08  # seconds on each side of a blink, and of a saccade
_STEP_BAND = (1.0, 20.0)  # Hz: above this, the muscles around the eyes would enter.


def event_map(scaled: ScaledData, events: Events, are_steps: bool) -> Array:
    """Return the map of the mean blink or step, in scaled channels.

    The brain responds with one sign whichever way the eyes step, and so drops out.
    """
    if not are_steps:
        return main_map(mean_event(scaled, events, _BLINK, *BLINK_BAND))
    mean = mean_event(scaled, events, _STEP, *_STEP_BAND)
    return np.asarray(mean @ np.linspace(-1, 1, mean.shape[1]))


def eye_maps(evidence: Evidence) -> Array:
    """Return a vertical and a sideways map, as far as they have events: (p, k).

    Large waves that were left in doubt get a map too. The fit may have blended them
    with the blinks, and without a component they would pass for those.
    """
    found, scaled, maps = find_eye_events(evidence), evidence.scaled, []
    if found is not None:
        vertical = found.upward if found.mostly_steps else found.blinks
        maps = [
            event_map(scaled, verdict.events, verdict is not found.blinks)
            for verdict in (vertical, found.sideways)
            if verdict.weight
        ]
        if maps and len(found.doubtful.samples) >= _FEWEST_WAVES:
            maps.insert(1, event_map(scaled, found.doubtful, are_steps=False))
    distinct: list[Array] = []
    for new in maps:
        if all(abs(np.corrcoef(new, old)[0, 1]) < _ALIKE for old in distinct):
            distinct.append(new)
    scale = evidence.fit.model.scale
    return np.asarray(np.reshape(distinct, (-1, len(scale))) * scale).T
