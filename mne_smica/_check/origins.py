"""Where a field comes from: the eyes, far away, one sensor, or the brain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mne_smica._core.blocks import pieces
from mne_smica._core.fields import (
    BETTER,
    EYES,
    FOR_A_DIPOLE,
    LIDS,
    brain_fields,
    explained,
    eye_fields,
)
from mne_smica._core.linalg import Array
from mne_smica._recording.channels import active_vectors
from mne_smica._recording.sensor_groups import Group
from mne_smica._recording.source_fields import (
    Scalp,
    meg_brain_fields,
    meg_eye_fields,
    meg_far_fields,
)

_FITS = 0.8  # of a field: what a model of a sphere explains of its own source in a head


class Shares(NamedTuple):
    """How much of each of some fields each origin explains."""

    eyes: Array
    far: Array
    sensor: Array
    brain: Array

    @property
    def are_ocular(self) -> Array:
        """Flags the fields that the eyes explain, and no dipole much better."""
        return np.asarray(
            (self.eyes > _FITS) & (1 - self.eyes < BETTER * (1 - self.brain))
        )

    @property
    def are_far(self) -> Array:
        """Flags the fields of the heart and the room."""
        return np.asarray(self.far > _FITS)

    @property
    def are_cerebral(self) -> Array:
        """Flags what a dipole explains much better than the eyes or one sensor."""
        left = 1 - np.maximum(self.eyes, self.sensor)
        return np.asarray((self.brain > _FITS) & (left > BETTER * (1 - self.brain)))


@dataclass(frozen=True, eq=False)
class Origins:
    """The fields of each origin, at the sensors of one type that have a place."""

    rows: Array
    common: bool  #: whether a constant may be the reference's
    eyes: Array  #: (p, n_sets, k)
    far: Array  #: (p, k)
    brain: Array  #: (p, n_dipoles, 3)

    @classmethod
    def of(cls, group: Group) -> "Origins | None":
        """Return None where too few places are known for a field to prove anything."""
        info, scalp = group.info, Scalp.of(group.info)
        if group.kind in ("mag", "grad"):
            rows, eyes = meg_eye_fields(info)
            if not rows.size:
                return None
            models = eyes[:, None], meg_far_fields(info)[1], meg_brain_fields(info)
            common = False
        elif scalp.n_electrodes >= FOR_A_DIPOLE:
            rows, common = scalp.rows, scalp.second is None
            eyes = scalp.seen(
                lambda at: np.stack([eye_fields(at, e) for e in (EYES, LIDS)], 1)
            )
            far = np.c_[scalp.seen(np.asarray), np.full(len(rows), 0.1 * common)]
            models = eyes, far, scalp.seen(brain_fields)
        else:
            return None
        if not common:  # the projectors of MEG have taken a part of each field
            vectors = active_vectors(info, [info.ch_names[row] for row in rows])
            a, b, c = (m - np.tensordot(vectors @ vectors.T, m, 1) for m in models)
            models = a, b, c
        return cls(rows, common, *models)

    def shares(self, maps: Array) -> Shares:
        """Judge the (p, n) maps of the whole group."""
        maps = maps[self.rows].astype(float)
        free = maps - self.common * maps.mean(axis=0)
        alone = maps - self.common * np.median(maps, axis=0)
        parts = pieces([(0, maps.shape[1])], self.brain[0].size)
        return Shares(
            explained(free, self.eyes),
            explained(maps, self.far),
            (alone**2).max(axis=0) / ((alone**2).sum(axis=0) + 1e-300),
            np.concatenate(
                [[], *(explained(free[:, a:b], self.brain) for a, b in parts)]
            ),
        )

    def without_eyes(self, data: Array) -> Array:
        """Return the placed rows of (p, n) data, less all that the eyes could make."""
        data = data[self.rows] - self.common * data[self.rows].mean(axis=0)
        eyes = self.eyes.reshape(len(data), -1)
        return np.asarray(data - eyes @ np.linalg.lstsq(eyes, data, rcond=1e-3)[0])
