"""How well the other sensors predict each one, whatever their common reference.

The head is a conductor, so the field of any source in it reaches several sensors. What
one sensor shows and no other does is its own fault.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_smica._core.blocks import spread
from mne_smica._core.linalg import Array, diagonal, unit_length
from mne_smica._signal.decimated_data import DecimatedData, cell_power

_RIDGE = 0.02  # of a usual sensor's power: its noise, which keeps the weights small
_LEARNED = 400  # cells from all over a recording: ten samples a sensor for 400 sensors
_SMOOTHED = 0.1  # seconds: a window of this length halves 10 Hz, and stops 20 Hz
_WITNESSED = 0.4  # of their power: two other sensors show more of a source in the head
_SPREAD = 0.08  # of its amplitude, the least that the skull spreads to two neighbours
_QUIET = 0.3  # the quantile over time that is usual: faults may take half of the time


def predictors(cov: Array, common: bool, known: Array | None = None) -> Array:
    """Return (p, p) weights that give each sensor from the known ones but itself.

    With a ``common`` reference each row sums to 1, so that any common signal passes
    whole (ordinary kriging).
    """
    p = len(cov)
    known = np.ones(p, bool) if known is None else known
    cov = cov / (np.median(np.diag(cov)) + 1e-300)
    diagonal(cov)[:] += _RIDGE
    cov = cov + 1e6 * common
    precision = np.linalg.inv(cov[np.ix_(known, known)])
    weights = np.zeros((p, p))
    weights[np.ix_(known, known)] = (
        np.eye(len(precision)) - precision / np.diag(precision)[:, None]
    )
    weights[np.ix_(~known, known)] = cov[np.ix_(~known, known)] @ precision
    return weights


def correlations(data: Array) -> Array:
    """Return those of (p, n) data about zero, with 0 for a sensor and itself."""
    unit = unit_length(data)
    return np.asarray(unit @ unit.T * (1 - np.eye(len(data), dtype=data.dtype)))


def second_best(values: Array) -> Array:
    """Return the second largest along the last axis. The best may share a fault."""
    return np.sort(values, axis=-1)[..., -2]


@dataclass(frozen=True, eq=False)
class Prediction:
    """The sensors of one type. Powers are (p, n_cells), over a usual sensor's."""

    waves: DecimatedData
    common: bool  #: whether all are measured against one reference

    def free(self, data: Array) -> Array:
        """Take the common signal out of (p, n) data, unmoved by a few bad sensors."""
        if not self.common:
            return data
        ordered, p = np.sort(np.ascontiguousarray(data.T)), len(data)
        return np.asarray(data - ordered[:, p // 4 : p - p // 4].mean(axis=1))

    def _slow(self, start: int, stop: int) -> Array:
        """Return what is under 10 Hz or so, where a muscle is no sensor's fault."""
        kernel = np.hanning(round(_SMOOTHED * self.waves.sfreq) | 1)
        return self.waves.filtered(start, stop, kernel / kernel.sum())

    def _powers(self, view: Callable[[Array], Array]) -> Array:
        return self.waves.by_cell(cell_power, lambda *at: view(self._slow(*at)))

    def _weighted(self, cells: Array, power: Array) -> Array:
        """Return a sample of some cells, each over the root of its power."""
        cuts = self.waves.cuts
        parts = [
            self._slow(cuts[k], cuts[k + 1]) / np.sqrt(power[k])
            for k in spread(cells.tolist(), _LEARNED)
        ]
        return self.free(np.hstack(parts))

    @cached_property
    def _own(self) -> Array:
        return self._powers(self.free)

    @cached_property
    def unit(self) -> float:
        """The usual power of a usual sensor, in the units of the waves."""
        return float(np.quantile(np.median(self._own, axis=0), _QUIET)) + 1e-30

    @cached_property
    def power(self) -> Array:
        """What each sensor shows, less the common signal."""
        return np.asarray(self._own / self.unit)

    def covariance(self, usable: Array | None = None) -> Array:
        """Learn from the quieter half of the usable cells, each with equal weight."""
        total = self.power.mean(axis=0)
        usable = total > 0 if usable is None else usable & (total > 0)
        if not usable.any():
            return np.eye(len(self.power))
        cells = np.flatnonzero(usable & (total <= np.median(total[usable])))
        data = self._weighted(cells, total).astype(float)
        return np.asarray(data @ data.T / data.shape[1])

    @cached_property
    def unpredicted(self) -> Array:
        """What each sensor shows, and the others did not predict."""
        errors = np.eye(len(self.power)) - predictors(self.covariance(), self.common)
        errors = errors.astype(np.float32)
        return np.asarray(self._powers(lambda data: errors @ data) / self.unit)

    def is_witnessed(self, row: int, cells: Array) -> bool:
        """Tell whether two other sensors follow one in some cells.

        This learns from those cells alone, and so knows a field that is new to them.
        """
        data = self._weighted(cells, self.power[row])
        norms = np.linalg.norm(data, axis=1) + 1e-30
        slopes = np.delete(data @ data[row] / norms[row] ** 2, row)
        related = slopes * norms[row] / np.delete(norms, row)
        # Two electrodes may share a fault, but not with opposite signs, as of the eyes.
        opposite = min(related.min(), 0) * self.common
        if max(second_best(related**2), opposite**2) > _WITNESSED:
            return True
        # A focal source is a small part of what its neighbours show, but is in them.
        is_loud = self.power[row, cells].mean() > 2 / _SPREAD
        return bool(is_loud and second_best(slopes) > _SPREAD)
