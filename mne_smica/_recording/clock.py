"""From the samples of a Raw, or of Epochs laid end to end, to times and annotations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne import Annotations
from mne.io import BaseRaw

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._mne_private import events_rate


@dataclass(frozen=True, eq=False)
class Clock:
    """The time axis of a recording."""

    sfreq: float
    onsets: Array  #: of the Raw, or of each epoch, in seconds as annotations count them
    length: int  #: of the Raw, or of an epoch, in samples
    orig_time: Any
    is_raw: bool

    @classmethod
    def of(cls, inst: Any) -> "Clock":
        """Read the axis of a Raw or Epochs."""
        sfreq, date = inst.info["sfreq"], inst.info["meas_date"]
        if is_raw := isinstance(inst, BaseRaw):
            onsets = np.array([0.0 if date is None else inst.first_time])
        else:
            onsets = inst.events[:, 0] / events_rate(inst) + inst.times[0]
        return cls(sfreq, onsets, len(inst.times), date, is_raw)

    @property
    def n_times(self) -> int:
        """The number of samples in all."""
        return self.length * len(self.onsets)

    def words(self, sample: int) -> str:
        """Name a moment as a person would look it up."""
        if self.is_raw:
            return f"{sample / self.sfreq:.0f} s"
        return f"epoch {sample // self.length}"

    def annotations(
        self, rows: Iterable[tuple[Span, str, Sequence[str]]]
    ) -> Annotations:
        """Return spans with their descriptions and channels, as annotations."""
        timed = [
            (
                self.onsets[start // self.length] + start % self.length / self.sfreq,
                (stop - start) / self.sfreq,
                description,
                list(names),
            )
            for (start, stop), description, names in rows
        ]
        columns = list(zip(*timed, strict=True)) or [()] * 4
        return Annotations(*columns[:3], self.orig_time, columns[3] or None)


def window(samples: Array, span: Span) -> Array:
    """Return a view of a span in the array of a Raw, or inside one of some epochs."""
    epoch, first = divmod(span[0], samples.shape[-1])
    source = samples if samples.ndim == 2 else samples[epoch]
    return source[:, first : first + span[1] - span[0]]


def in_seconds(seconds: float) -> str:
    """Write a duration as people do, with three digits and no exponent."""
    return f"{seconds:.0f} s" if seconds >= 100 else f"{seconds:.3g} s"
