"""The place of the dipole, or of the mirrored pair, that explains each map best.

At a given place the moment follows by least squares, so only the place is searched for:
on a grid, and from there by the steps of Levenberg and Marquardt, all maps at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mne_smica._core.linalg import Array

# A direction whose field is under this share of the strongest one's is silent, as the
# radial one is in MEG. MNE has the same limit.
_SILENT = 0.2
_NUDGE = 1e-5  # metres, for derivatives
_SETTLED = 2e-5  # metres: a step that ends the search
_LONGEST_STEP = 0.02  # metres, beyond which a field is far from linear in the place
_MOST_STEPS = 40


class Fields(NamedTuple):
    """What some sources give the sensors, at each of n places."""

    maps: Array  #: (n, p, k), whitened. A silent direction has a map of zeros.
    moments: Array  #: the dipoles that make each of those maps: (n, n_dipoles, 3, k)

    @classmethod
    def of(cls, *dipoles: Array) -> "Fields":
        """Join the (n, p, 3) lead fields of one dipole or more."""
        maps, moments = (
            [],
            np.zeros((len(dipoles[0]), len(dipoles), 3, len(dipoles), 3)),
        )
        for index, fields in enumerate(dipoles):
            power, directions = np.linalg.eigh(fields.mT @ fields)
            is_seen = power > _SILENT**2 * power[:, -1:]
            directions *= (is_seen / np.sqrt(power[:, -1:].clip(1e-300)))[:, None]
            maps.append(fields @ directions)
            moments[:, index, :, index] = directions
        return cls(
            np.concatenate(maps, axis=2), moments.reshape(*moments.shape[:3], -1)
        )

    @property
    def inverse(self) -> Array:
        """The pseudo-inverse of the maps: (n, k, p)."""
        gram = self.maps.mT @ self.maps + 1e-10 * np.eye(self.maps.shape[2])
        return np.asarray(np.linalg.solve(gram, self.maps.mT))


class Found(NamedTuple):
    """The best source for each of n maps."""

    places: Array  #: (n, 3)
    moments: Array  #: (n, n_dipoles, 3)
    parts: Array  #: what each of its dipoles gives the sensors: (n, n_dipoles, p)
    residuals: Array  #: (n, p)
    slopes: Array  #: of the residuals, by the place: (n, p, 3)


def _at(places: Array, maps: Array, model: Callable[[Array], Fields]) -> Found:
    """Fit the moments of (n, p) maps at some places, and just beside those."""
    n, nudges = len(places), _NUDGE * np.eye(4, 3, -1)
    fields = model((places + nudges[:, None]).reshape(-1, 3))
    weights = (fields.inverse @ np.tile(maps, (4, 1))[..., None]).mT
    terms = fields.maps * weights
    residuals = maps - terms.sum(axis=2).reshape(4, n, -1)
    return Found(
        places,
        (fields.moments[:n] * weights[:n, None]).sum(axis=3),
        terms[:n].reshape(*maps.shape, -1, 3).sum(axis=3).mT,
        residuals[0],
        (residuals[1:] - residuals[0]).transpose(1, 2, 0) / _NUDGE,
    )


def _step(found: Found, damping: Array, confine: Callable[[Array], Array]) -> Array:
    """Return the next places. One that would leave the brain slides along its edge."""
    normal = found.slopes.mT @ found.slopes
    size = np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300
    normal = normal / size + damping[:, None, None] * np.eye(3)
    downhill = -found.slopes.mT @ found.residuals[..., None] / size
    step = np.linalg.solve(normal, downhill)[..., 0]
    shorter = (_LONGEST_STEP / np.linalg.norm(step, axis=1).clip(1e-12)).clip(max=1)
    wanted = found.places + shorter[:, None] * step
    back = confine(wanted) - wanted
    cheapest = np.linalg.solve(normal, back[..., None])[..., 0]
    share = (back**2).sum(axis=1) / (back * cheapest).sum(axis=1).clip(1e-30)
    return confine(wanted + share[:, None] * cheapest)


def find_dipoles(
    maps: Array,
    model: Callable[[Array], Fields],
    grid: Array,
    confine: Callable[[Array], Array],
) -> Found:
    """Fit (n, p) whitened maps. ``confine`` moves places into the allowed volume."""
    fields = model(grid)
    explained = (fields.maps.mT @ maps.T * (fields.inverse @ maps.T)).sum(axis=1)
    best = _at(grid[explained.argmax(axis=0)], maps, model)
    damping, moving = np.full(len(maps), 1e-3), np.arange(len(maps))
    for _ in range(_MOST_STEPS):
        old = Found(*(values[moving] for values in best))
        new = _at(_step(old, damping[moving], confine), maps[moving], model)
        is_better = (new.residuals**2 - old.residuals**2).sum(axis=1) < 0
        for values, update in zip(best, new, strict=True):
            values[moving[is_better]] = update[is_better]
        damping[moving] *= np.where(is_better, 0.3, 10)
        moving = moving[np.linalg.norm(new.places - old.places, axis=1) > _SETTLED]
        if not moving.size:
            break
    return best
