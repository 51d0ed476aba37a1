"""When and where a targeted removal took something out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mne import Annotations
from mne.io import BaseRaw
from scipy import ndimage

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._mne_private import events_rate

_STEP = 0.25  # seconds
_NOTABLE = 0.1  # of the usual power of a channel's type


@dataclass(frozen=True, eq=False)
class Removal:
    """The power that each estimator removed, in each channel and quarter second."""

    names: list[str]
    sfreq: float
    onsets: Array  #: of the Raw, or of each epoch, in seconds as annotations count them
    length: int  #: of the Raw, or of an epoch, in samples
    orig_time: Any
    power: dict[str, Array] = field(default_factory=dict)  #: each (p, n_cells)

    @classmethod
    def of(cls, inst: Any, picks: Array) -> "Removal":
        """Start an empty record."""
        sfreq, date = inst.info["sfreq"], inst.info["meas_date"]
        if isinstance(inst, BaseRaw):
            onsets = np.array([0.0 if date is None else inst.first_time])
        else:
            onsets = inst.events[:, 0] / events_rate(inst) + inst.times[0]
        names = [inst.ch_names[row] for row in picks]
        return cls(names, sfreq, onsets, len(inst.times), date)

    @property
    def step(self) -> int:
        """The samples in a cell."""
        return max(round(_STEP * self.sfreq), 1)

    @property
    def n_cells(self) -> int:
        """The cells in the Raw, or in an epoch."""
        return -(-self.length // self.step)

    def add(self, kind: str, start: int, values: Array) -> None:
        """Record (p, n) values, in units of each type's amplitude."""
        if kind not in self.power:
            shape = len(self.names), self.n_cells * len(self.onsets)
            self.power[kind] = np.zeros(shape, np.float32)
        epoch, start = divmod(start, self.length)
        cuts = np.arange(-(start % self.step), values.shape[1], self.step).clip(0)
        first = epoch * self.n_cells + start // self.step
        sums = np.add.reduceat(values**2, cuts, axis=1)
        self.power[kind][:, first : first + len(cuts)] += sums / self.step

    def keep(self, span: Span) -> None:
        """Forget what lies outside a span of a Raw."""
        for power in self.power.values():
            power[:, : span[0] // self.step] = power[:, -(-span[1] // self.step) :] = 0

    def annotations(self) -> Annotations:
        """Return one annotation for each run of cells that lost a notable part."""
        rows: list[tuple[Any, ...]] = []
        for kind, power in self.power.items():
            parts = np.split(power > _NOTABLE, len(self.onsets), axis=1)
            for onset, notable in zip(self.onsets, parts, strict=True):
                for (run,) in ndimage.find_objects(
                    ndimage.label(notable.any(axis=0))[0]
                ):
                    start, stop = (
                        run.start * self.step,
                        min(run.stop * self.step, self.length),
                    )
                    names = [
                        self.names[r]
                        for r in np.flatnonzero(notable[:, run].any(axis=1))
                    ]
                    rows.append(
                        (
                            onset + start / self.sfreq,
                            (stop - start) / self.sfreq,
                            f"removed/{kind}",
                            names,
                        )
                    )
        columns = list(zip(*rows, strict=True)) or [()] * 4
        return Annotations(*columns[:3], self.orig_time, columns[3] or None)
