"""All of a recording, in the small form in which the check compares two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from mne_smica._core.blocks import Span, cut, pieces, spread
from mne_smica._core.linalg import Array
from mne_smica._core.threads import each
from mne_smica._recording.channels import find_channels
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.sensor_groups import Group, read_groups

_WINDOW = 2.0  # seconds: a line is then told from a rhythm, which is 1 Hz wide or more
_KEPT = 6  # windows whose phases are kept, which give the map of a line that was taken
NEAR, _BESIDE = 1.5, 4.0  # Hz: how far a line wanders, and where its floor is read


@dataclass(frozen=True, eq=False)
class Survey:
    """The sensors of one type. Amplitudes are in the units of their waves."""

    group: Group
    freqs: Array
    psd: Array  #: the mean over the sensors and the whole recording
    n_windows: int
    coefs: Array  #: of a few windows: (p, n_freqs, n)

    @cached_property
    def power(self) -> Array:
        """The mean square of each sensor in each cell."""
        return self.group.waves.power()

    @cached_property
    def usual(self) -> Array:
        """The median of that over time: (p, 1)."""
        return np.asarray(np.median(self.power, axis=1, keepdims=True))

    @cached_property
    def background(self) -> float:
        """The usual power of a usual sensor."""
        return float(np.median(self.usual)) + 1e-30

    def line_power(self, freq: float) -> float:
        """Return the power around a frequency that stands above the spectrum there."""
        away = np.abs(self.freqs - freq)
        near = max(NEAR, 2 * self.freqs[1])
        flank = (away > near) & (away <= near * _BESIDE / NEAR)
        sides = [flank & (self.freqs < freq), flank & (self.freqs > freq)]
        # The higher side counts, or the edge of a filter would pass for a line.
        floors = [np.median(self.psd[side]) for side in sides if side.any()]
        excess = (self.psd[away <= near] - max(floors, default=np.inf)).clip(0)
        return float(excess.sum() * self.freqs[1])


def _survey(inst: Any, group: Group) -> Survey:
    stretches = clean_stretches(inst, find_channels(group.info.ch_names, inst.info))
    sfreq, scale = stretches.sfreq, group.waves.scale
    n = max(min(round(_WINDOW * sfreq), stretches.usual_length), 2)
    windows = cut(group.waves.stretches, n, n)
    taper = (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2).astype(np.float32)

    def transform(span: Span) -> Array:
        data = stretches.read(*span)
        data = ((data - data.mean(axis=1, keepdims=True)) / scale).astype(np.float32)
        return np.asarray(fft.rfft(data * taper))

    def power(some: Span) -> Array:
        coefs = map(transform, windows[slice(*some)])
        return np.sum([(x.real**2 + x.imag**2).mean(axis=0) for x in coefs], 0, float)

    total = sum(each(power, pieces([(0, len(windows))], n * group.info["nchan"] // 4)))
    psd = total * 2 / (len(windows) * sfreq * float(taper @ taper))
    kept = np.stack([transform(span) for span in spread(windows, _KEPT)], axis=-1)
    return Survey(
        group, fft.rfftfreq(n, 1 / sfreq), np.asarray(psd), len(windows), kept
    )


def surveys(
    inst: Any, names: Sequence[str], like: Sequence[Survey] = ()
) -> list[Survey]:
    """Read all that is not BAD of some channels, in the units of earlier surveys."""
    groups = read_groups(inst, names, [one.group.waves.scale for one in like])
    return [_survey(inst, group) for group in groups]
