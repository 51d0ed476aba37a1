"""The Wiener filter of SMICA with powers that vary in time, for maps that are known.

A cell is one band of one frame. Its coefficients are ``x = A s + n``, with the
covariance ``A diag(v) A' + diag(u)``. Each cell has its own source powers ``v`` and
noise powers ``u``. So a source that bursts is expected in that cell, and is kept out of
the estimates of all others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mne_smica._core.linalg import Array, column_dot, diagonal, invert

# Frames overlap by half, so a power is averaged with those of the neighbouring frames.
_NEIGHBOURS = (0.2, 0.6, 0.2)
# A few coefficients can be small by chance. No power falls under this share of its
# usual level, or the filter would trust one sensor without limit.
_LEAST_POWER = 0.1


@dataclass(frozen=True, eq=False)
class BandModel:
    """The maps, and the usual powers in one band."""

    maps: Array  #: (p, r)
    source_power: Array  #: (r,)
    noise_power: Array  #: (p,)
    n_varying: int  #: the first sources, whose powers vary. The others' are fixed

    @cached_property
    def products(self) -> Array:
        """Each sensor's term of ``A' A``, flattened: (p, r * r)."""
        maps = self.maps
        return np.asarray((maps[:, :, None] * maps[:, None]).reshape(len(maps), -1))


class CellEstimate(NamedTuple):
    """The posterior in T cells, each with n real coefficients."""

    sources: Array  #: (T, r, n)
    noise: Array  #: (T, p, n)
    source_power: Array  #: (T, r)
    noise_power: Array  #: (T, p)
    cov: Array  #: of the sources' error: (T, r, r)

    def at_full_size(self, rows: list[int]) -> Array:
        """Return the estimate of some sources, without the filter's shrinkage.

        The filter passes the sources with the gains ``G = I - cov / v``. Each is
        divided by ``(G G)_kk / G_kk``. That is its own gain if no other is like it, and
        the sum of their gains if several have one map, so that none counts twice.
        """
        cov, power = self.cov[:, rows][:, :, rows], self.source_power[:, None, rows]
        gains = np.eye(len(rows)) - cov / power
        factors = diagonal(gains) / diagonal(gains @ gains).clip(1e-300)
        return np.asarray(self.sources[:, rows] * factors[:, :, None])


def _updated_power(estimate: Array, gain: Array, active: Array, usual: Array) -> Array:
    """Take MacKay's step: the power of an estimate, over the gain that it had."""
    power = np.tile(usual, (len(active), 1))
    # The real and the imaginary part of a coefficient each hold half of its power.
    seen = 2 * np.vecdot(estimate, estimate) / estimate.shape[2]
    power[active] = seen / gain.clip(1e-4)
    power = ndimage.correlate1d(power, _NEIGHBOURS, axis=0)
    return np.maximum(power[active], _LEAST_POWER * usual)


def filter_cells(
    model: BandModel, cells: Array, active: Array, n_updates: int
) -> CellEstimate:
    """Fit the powers of the ``active`` ones among (T, p, n) cells, and filter those.

    The cells are of consecutive frames, and those that are not active keep the usual
    powers. Each update reaches one frame further to both sides.
    """
    cells, maps, q = cells[active], model.maps, model.n_varying
    # All cells start from the usual powers, and so share their first filter.
    source_power, noise_power = model.source_power[None], model.noise_power[None]
    for step in range(n_updates + 1):
        precision = (1 / noise_power @ model.products).reshape(-1, *2 * maps.shape[1:])
        diagonal(precision)[:] += 1 / source_power
        cov = invert(precision)[0]
        wiener = np.tensordot(cov, maps, (2, 1))
        wiener /= noise_power[:, None]
        # The filter needs double precision, and its output no more than the cells have.
        sources = wiener.astype(cells.dtype) @ cells
        noise = maps.astype(cells.dtype) @ sources
        np.subtract(cells, noise, out=noise)
        if step < n_updates:
            gain = 1 - diagonal(cov) / source_power
            noise_gain = 1 - column_dot(wiener, maps.T)
            noise_power = _updated_power(noise, noise_gain, active, model.noise_power)
            source_power = np.tile(model.source_power, (len(cells), 1))
            source_power[:, :q] = _updated_power(
                sources[:, :q], gain[:, :q], active, model.source_power[:q]
            )
    return CellEstimate(sources, noise, source_power, noise_power, cov)
