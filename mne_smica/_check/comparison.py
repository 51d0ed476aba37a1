"""The check: all of a recording before and after, with no knowledge of the fit.

It asks what is left, what was taken, and what was added.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mne_smica._check.left import heartbeats, residuals
from mne_smica._check.removed_signal import RemovedSignal, Response, is_lost
from mne_smica._check.survey import Survey
from mne_smica._core.blocks import runs
from mne_smica._core.linalg import Array
from mne_smica._find.bad_channels import ChannelSimilarity
from mne_smica._find.bad_times import Fault, bad_stretches, channel_faults, ranges
from mne_smica._recording.channels import good_channels
from mne_smica._recording.clock import Clock
from mne_smica._recording.origins import FEWEST_FOR_A_DIPOLE, Origins
from mne_smica._recording.reading import channel_samples
from mne_smica._recording.stimuli import stimuli
from mne_smica._signal.decimated_data import DecimatedData
from mne_smica._signal.prediction import second_best

_GROWN = 4.0  # times a second's power. An artifact that cancelled the brain gives less
_UNRELATED = 0.2  # a correlation that sensors of any type and spacing exceed on a head
_FALLING = 1.5  # times the density at 14-26 Hz, that any brain has at 2-12 Hz
LOST = "Brain signal may have been lost:"  #: begins each such warning


@dataclass(frozen=True, eq=False)
class Comparison:
    """The sensors of one type, before and after."""

    removed: RemovedSignal
    faults: list[Fault]  #: what is still unusable
    left: dict[str, float]  #: each kind's amplitude over the background
    responses: list[Response]
    large: Array  #: flags the cells in which many sensors exceed any awake brain

    @classmethod
    def of(
        cls, before: Survey, after: Survey, inst: Any, ecg: Any, in_si_units: bool
    ) -> "Comparison":
        """Compare two surveys. ``inst`` gives the stimuli and the ECG."""
        group, waves = after.group, after.group.waves
        stretches = bad_stretches(group, in_si_units)
        usable = ~waves.cells_in(np.array([fault.span for fault in stretches]))
        clear = ndimage.minimum_filter1d(usable, 3)  # of the filters' ringing too
        placed = Origins.of(group.info, group.kind)
        origins = (
            placed
            if placed.has_head and placed.n_places >= FEWEST_FOR_A_DIPOLE
            else None
        )
        leads = [
            _lead(inst, name, waves)
            for name in (good_channels(inst.info, "ecg") if ecg is None else ecg)
        ]
        subtracted = replace(before.group.waves, less=waves.data)
        beats = heartbeats([subtracted, before.group.waves], origins, leads)
        removed = RemovedSignal(before, after, subtracted, origins, clear, beats)
        return cls(
            removed,
            stretches + channel_faults(group, usable),
            residuals(after, origins, beats, clear),
            removed.responses(stimuli(inst)),
            ranges(group) * in_si_units > 1,
        )

    @property
    def waves(self) -> DecimatedData:
        """The cleaned signals."""
        return self.removed.after.group.waves

    @property
    def variance_removed(self) -> float:
        """The power that was subtracted, over that of the recording, on 1-30 Hz."""
        return float(
            self.removed.power.sum() / (self.removed.before.power.sum() + 1e-30)
        )

    @cached_property
    def is_noise(self) -> bool:
        """Whether the sensors share nothing, or have no more slow than fast waves."""
        survey = self.removed.after
        group, freqs = survey.group, survey.freqs
        if group.are_related:
            return bool(
                np.median(second_best(ChannelSimilarity(group).recorded)) < _UNRELATED
            )
        slow, fast = (
            survey.psd[(freqs >= a) & (freqs <= b)] for a, b in ((2, 12), (14, 26))
        )
        is_whole = group.info["highpass"] <= 2 and slow.size and fast.size
        return bool(is_whole and slow.mean() < _FALLING * np.median(fast))

    def _where(self, flags: Array, sizes: Array, clock: Clock) -> str:
        """Name the three times at which (p, n_cells) sizes are largest."""
        peaks = [a + sizes[:, a:b].max(axis=0).argmax() for a, b in runs(flags)]
        peaks.sort(key=lambda cell: -sizes[:, cell].max())
        names = self.removed.after.group.info.ch_names
        return ", ".join(
            f"{names[sizes[:, cell].argmax()]} at "
            f"{clock.words(self.waves.in_recording((cell, cell + 1))[0])}"
            for cell in peaks[:3]
        )

    def losses(self, clock: Clock) -> list[str]:
        """Put into words what was taken that looks like the brain's."""
        removed, texts = self.removed, []
        remedy = "Look at the report, and keep the components or kinds that took it."
        if removed.is_beyond_chance:
            seconds = self.waves.seconds[removed.cerebral].sum()
            where = self._where(removed.cerebral, removed.power, clock)
            texts.append(
                f"for {seconds:.3g} s, what was removed has the field or the rhythm "
                f"of a source in the brain, most on {where}."
            )
        if lines := removed.lines():
            listed = ", ".join(f"{line:.1f}" for line in lines[:10])
            texts.append(f"lines at {listed} Hz were removed, and are not the mains.")
        if lost := [one.lost for one in self.responses if is_lost(one)]:
            texts.append(
                f"{min(max(lost), 1):.0%} of the mean response to a stimulus was "
                "removed, beyond what the eyes explain."
            )
        return [f"{LOST} {text} {remedy}" for text in texts]

    def additions(self, clock: Clock) -> list[str]:
        """Put into words where a sensor has grown."""
        before, after = self.removed.before, self.removed.after
        was, now = (x.power[:, 1:] + x.power[:, :-1] for x in (before, after))
        growth = now / np.maximum(was, 2 * before.usual.clip(before.background))
        if not (grown := (growth > _GROWN).any(axis=0)).any():
            return []
        return [
            f"Cleaning added signal: a channel grew to {growth.max() ** 0.5:.1f} times "
            f"its amplitude, on {self._where(grown, growth, clock)}. Look at those "
            "times, and mark them as BAD before cleaning."
        ]


def _lead(inst: Any, name: str, like: DecimatedData) -> Array:
    samples = np.nan_to_num(channel_samples(inst, name), posinf=0, neginf=0)[None]
    waves = DecimatedData.of(
        lambda a, b: samples[:, a:b], like.stretches, inst.info["sfreq"]
    )
    return np.asarray(waves.data[0])
