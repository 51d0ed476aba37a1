"""A fitted model, made ready to filter the short frames of the data being cleaned."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mne_smica._core.blocks import cut, spread
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.dynamic_filter import BandModel
from mne_smica._core.linalg import Array, diagonal, orthonormal
from mne_smica._signal.frames import Frames

# The usual powers are medians over so many runs of frames, which span 80 s in all.
_SAMPLED_RUNS, _RUN_LENGTH = 40, 8
# No source and no sensor's noise starts under this share of the sensors' usual power.
# A power of zero could never rise.
_LEAST_POWER = 0.02


class Band(NamedTuple):
    """One band of the frames."""

    columns: slice  #: of the coefficients, with real and imaginary parts side by side
    low: float  #: its first frequency, in Hz
    sensor_power: Array  #: the median over time on each sensor: (p,)
    type_power: Array  #: the median of that over the sensors of each one's type: (p,)
    model: BandModel
    sample: Array  #: cells from all over the data: (n_frames, p, n)


class FrameModel:
    """The model in each band between some edges, in Hz.

    ``more_maps`` are those of further sources, which come after the components.
    """

    def __init__(
        self,
        fit: Decomposition,
        frames: Frames,
        edges: Sequence[float],
        more_maps: Array | None = None,
    ) -> None:
        self._maps = fit.patterns / fit.model.scale[:, None]
        if more_maps is not None:
            self._maps = np.hstack([self._maps, more_maps])
        self.frames, self._fit, scaled = frames, fit, frames.scaled
        runs = [
            (span, *run)
            for span in scaled.spans
            for run in cut([(0, frames.count(span))], _RUN_LENGTH, 1)
        ]
        #: Coefficients from all over the data: (n_frames, p, n_freqs).
        self.sample = np.concatenate(
            [frames.analyse(*run) for run in spread(runs, _SAMPLED_RUNS)]
        )
        cuts = np.unique([*frames.freqs.searchsorted(edges), len(frames.freqs)])
        self.bands = [self._band(first, last) for first, last in pairwise(cuts)]

    def _band(self, first: int, last: int) -> Band:
        model, freqs = self._fit.model, self.frames.freqs[first:last]
        scale, types = model.scale[:, None], self.frames.scaled.types
        power = np.mean(np.abs(self.sample[..., first:last]) ** 2, axis=2)
        sensor_power = np.median(power, axis=0).astype(float) + 1e-30
        type_power = np.array([np.median(sensor_power[types == t]) for t in types])
        nearest = (model.edges.searchsorted(freqs) - 1).clip(0, len(model.edges) - 2)
        maps, fitted = self._maps, diagonal(model.source_cov)[nearest].mean(axis=0)
        # A further source starts with the sensors' usual power where it is largest.
        source_power = 1 / (maps**2 / type_power[:, None]).max(axis=0)
        own = source_power[: len(fitted)]
        own[:] = np.maximum(_LEAST_POWER * own, fitted)
        noise_power = model.noise_power[nearest].mean(axis=0) / model.scale**2
        # A huge power makes the filter blind to what a reference has taken away.
        lost = 1e3 * np.sqrt(sensor_power.max()) * orthonormal(model.lost / scale)
        band_model = BandModel(
            np.hstack([maps, lost]),
            np.r_[source_power, np.ones(lost.shape[1])],
            np.maximum(noise_power, _LEAST_POWER * type_power),
            len(source_power),
        )
        columns = slice(2 * first, 2 * last)
        return Band(
            columns,
            freqs[0],
            sensor_power,
            type_power,
            band_model,
            self.sample.view(np.float32)[..., columns],
        )
