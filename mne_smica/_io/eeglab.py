"""Writing EEGLAB's format. MNE's exporter drops channels, and misplaces events."""

from pathlib import Path
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._io.events import events_of
from mne_smica._mne_private import samples_of
from mne_smica._recording.head import positions, without_position


def write_eeglab(inst: Any, path: Path) -> None:
    """Write a Raw with its annotations, or Epochs with one event each."""
    import eeglabio

    info, rows = inst.info, range(inst.info["nchan"])
    options = {
        "data": samples_of(inst),
        "sfreq": info["sfreq"],
        "ch_names": info.ch_names,
    }
    if len(missing := without_position(info, rows)) < len(rows):
        # EEGLAB's x points to the nose, and its y to the left.
        places = positions(info, rows)[:, [1, 0, 2]] * [1, -1, 1]
        places[np.isin(info.ch_names, missing)] = np.nan
        options["ch_locs"] = places
    if isinstance(inst, BaseRaw):
        if events := events_of(inst):
            onsets, durations, texts, _ = zip(*events, strict=True)
            options["annotations"] = [texts, np.array(onsets), np.array(durations)]
        types = [kind.upper() for kind in info.get_channel_types()]
        eeglabio.raw.export_set(str(path), ch_types=types, **options)
    else:
        options.update(events=inst.events, tmin=inst.tmin, tmax=inst.tmax)
        eeglabio.epochs.export_set(str(path), event_id=inst.event_id, **options)
