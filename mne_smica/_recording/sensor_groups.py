"""The sensors of a recording, in groups whose members can predict each other."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from mne import Info, pick_info

from mne_smica._recording.channels import (
    channel_types,
    find_channels,
    without_compensators,
)
from mne_smica._recording.electrodes import electrode_places
from mne_smica._recording.samples import clean_stretches
from mne_smica._signal.decimated_data import DecimatedData
from mne_smica._signal.prediction import Prediction

INTRACRANIAL = ("ecog", "seeg", "dbs")
FEWEST_RELATED = 8  #: sensors. Among fewer, a focal source may reach only one


class Group(NamedTuple):
    """The sensors of one type."""

    info: Info
    prediction: Prediction

    @property
    def kind(self) -> str:
        """The channels' type."""
        return str(channel_types(self.info)[0])

    @property
    def waves(self) -> DecimatedData:
        """Their signals."""
        return self.prediction.waves

    @property
    def are_related(self) -> bool:
        """Whether each should be like some others. Contacts in the brain need not."""
        return self.info["nchan"] >= FEWEST_RELATED and self.kind not in INTRACRANIAL

    def without(self, names: Collection[str]) -> "Group":
        """Return the other sensors, or all if none would be left."""
        rows = np.flatnonzero([name not in names for name in self.info.ch_names])
        if len(rows) in (0, self.info["nchan"]):
            return self
        prediction = replace(self.prediction, waves=self.waves.pick(rows))
        return Group(pick_info(self.info, rows), prediction)


def read_groups(
    inst: Any, names: Sequence[str], scales: Sequence[float] = ()
) -> list[Group]:
    """Read all that is not BAD of some channels, in given units or fitting ones."""
    picks, groups = find_channels(names, inst.info), []
    types, whole = channel_types(inst.info)[picks], clean_stretches(inst, picks)
    for kind, scale in zip_longest(dict.fromkeys(types), scales, fillvalue=0):
        rows = np.flatnonzero(types == kind)
        info = pick_info(without_compensators(inst.info), picks[rows])
        own = whole if len(rows) == len(picks) else clean_stretches(inst, picks[rows])
        waves = DecimatedData.of(own.read, whole.spans, whole.sfreq, scale)
        paired = np.isfinite(electrode_places(info)[1][:, 0]).mean() > 0.5
        common = kind == "eeg" and not paired and len(rows) >= FEWEST_RELATED
        groups.append(Group(info, Prediction(waves, common)))
    return groups
