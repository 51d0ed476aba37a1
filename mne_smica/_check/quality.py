"""The verdict on a cleaned recording, and the numbers behind it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mne_smica._check.comparison import Comparison
from mne_smica._check.left import LIMITS
from mne_smica._check.sizes import ArtifactSize
from mne_smica._find.bad_times import Fault
from mne_smica._recording.clock import Clock

STATES = ("good", "doubtful", "unusable")
#: The keys of ``log.quality`` that hold one number each, with what they are called.
NUMBERS = {
    "duration": "Duration (s)",
    "usable_share": "Usable time",
    "bad_channel_share": "Bad channels",
    "variance_removed": "Variance removed",
    "brain_like_seconds": "Brain-like removal (s)",
    "residual_eog": "Eyes left",
    "residual_ecg": "Heart left",
    "residual_muscle": "Muscle left",
    "residual_line": "Mains left",
}
# The limits of doubt and of use. Studies commonly exclude a recording with over a
# tenth of its channels interpolated, or over a fifth to a half of its trials rejected.
_BAD_CHANNELS = 0.1, 1 / 3
_LOST_TIME = 0.2, 0.5
_LARGER = 1.05  # An artifact that is left at over this share of its size has grown.
_LARGE = 0.1  # of the time, above which no usual rejection limit leaves enough trials


@dataclass
class Assessment:
    """Collects the numbers of one recording, and the reasons against it."""

    clock: Clock
    compared: Sequence[Comparison]
    numbers: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  #: each with its state

    def _grade(self, share: float, limits: tuple[float, float], text: str) -> None:
        if share > limits[0]:
            self.reasons[text] = STATES[1 + (share >= limits[1])]

    def time(self, faults: Sequence[Fault]) -> None:
        """Count the time that is neither annotated as BAD, nor found to be."""
        usable = np.zeros(self.clock.n_times, bool)
        for start, stop in self.compared[0].waves.stretches:
            usable[start:stop] = True
        for (start, stop), _, channel in faults:
            usable[start:stop] &= channel is not None
        share = float(usable.mean())
        self.numbers |= {
            "duration": len(usable) / self.clock.sfreq,
            "usable_share": share,
        }
        self._grade(
            1 - share,
            _LOST_TIME,
            f"Only {share:.0%} of the time is usable. The rest came marked as BAD, or "
            "holds movement, saturation or gaps: see the bad spans.",
        )
        large = max(
            np.average(one.large, weights=one.waves.seconds) for one in self.compared
        )
        if large > max(_LARGE, 2 * (1 - share)):
            text = (
                f"For {large:.0%} of the time, many channels are larger than an awake "
                "brain's signal. If that is no sleep or seizure, mark it as BAD."
            )
            self.reasons[text] = "doubtful"

    def channels(
        self, bad: Sequence[str], total: int, faults: Collection[Fault], bridged: int
    ) -> None:
        """Count the bad channels. One that fails for a while counts for that share."""
        part = sum(stop - start for (start, stop), _, channel in faults if channel)
        share = (len(bad) + part / self.clock.n_times) / total
        self.numbers |= {
            "n_channels": total,
            "bad_channels": list(bad),
            "bad_channel_share": share,
        }
        count = f"{len(bad)} of {total} channels are bad"
        more = f", and {share:.0%} with those that fail for a while"
        more *= round(100 * share) > round(100 * len(bad) / total)
        self._grade(share, _BAD_CHANNELS, f"{count}{more}. Look at the recording.")
        if bridged > _BAD_CHANNELS[0] * total:
            text = f"{bridged} of {total} electrodes are bridged to another."
            self.reasons[text] = "doubtful"

    def signal(self, kinds: Collection[str], readings: Sequence[ArtifactSize]) -> None:
        """Count what was taken, added and left. Only the kinds asked for give doubt.

        A few events of the eyes weigh little in all of the time, and on a few sensors
        have no field to be told by. So what is left of those found counts too.
        """
        compared, texts = self.compared, []
        self.numbers["variance_removed"] = max(one.variance_removed for one in compared)
        self.numbers["brain_like_seconds"] = max(
            float(one.waves.seconds[one.removed.cerebral].sum()) for one in compared
        )
        for one in compared:
            texts += one.losses(self.clock) + one.additions(self.clock)
            if one.is_noise:
                text = (
                    f"The {one.removed.after.group.kind} channels look like noise. "
                    "Check the amplifier, the file and the channels' types."
                )
                self.reasons[text] = "unusable"
        for kind, (what, most, remedy) in LIMITS.items():
            left = float(np.fmax.reduce([one.left[kind] for one in compared]))
            self.numbers[f"residual_{kind}"] = left
            if left > most and kind in kinds:
                texts.append(
                    f"{what} left, with {left:.0%} of the amplitude of the background. "
                    f"Try {remedy}."
                )
        _, most, remedy = LIMITS["eog"]
        if "eog" in kinds and not self.numbers["residual_eog"] > most:
            texts += [
                f"Of {one.found}, {one.left:.0%} of the size is left. Try {remedy}."
                for one in readings
                if one.label == "eog" and one.left > most
            ]
        texts += [
            f"Of {one.found}, more is left than there was: {one.left:.0%} of the size. "
            "Keep the components of that kind."
            for one in readings
            if one.left > _LARGER and one.label != "eog" and one.label in kinds
        ]
        self.reasons |= dict.fromkeys(texts, "doubtful")

    def quality(self, warnings: Sequence[str]) -> dict[str, Any]:
        """Return the verdict. Each warning is a reason for doubt."""
        reasons = dict.fromkeys(warnings, "doubtful") | self.reasons
        order = sorted(reasons, key=lambda text: -STATES.index(reasons[text]))
        state = reasons[order[0]] if order else "good"
        return {"state": state, "reasons": order, **self.numbers}
